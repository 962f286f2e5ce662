"""A compiler pipeline that takes a quarter of numba's time. It changes nothing that other people's functions use."""

import pkgutil
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import binding as llvm
from numba import types
from numba.core import (
    analysis,
    codegen,
    compiler,
    compiler_machinery,
    config,
    datamodel,
    ir,
    llvm_bindings,
    lowering,
    typed_passes,
    untyped_passes,
)
from numba.extending import models


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    """A pass that lets a function return a new array, which numba forbids without reference counts."""

    _name = "bp_gym_typing"

    def run_pass(self, state: Any) -> Any:
        own = state.typingctx, state.targetctx
        state.typingctx, state.targetctx = _Remembering(state.typingctx), state.targetctx.subtarget(enable_nrt=True)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx, state.targetctx = own


class _Remembering:
    """A typing context that resolves each call once. numba tries all forms of an operator at every use."""

    def __init__(self, context: Any) -> None:
        self._context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self._context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not isinstance(function, types.Function):
            return self._context.resolve_function_type(function, arguments, keywords)
        return _known_call(self._context, function, tuple(arguments))


@cache
def _known_call(context: Any, function: Any, arguments: tuple[Any, ...]) -> Any:
    return context.resolve_function_type(function, arguments, {})


class _Lower(lowering.Lower):
    def _find_singly_assigned_variable(self) -> None:
        """A variable that is assigned once needs no memory. numba finds only those within one block."""
        dominators, homes = analysis.compute_cfg_from_blocks(self.blocks).dominators(), dict[str, Any]()
        for label, block in self.blocks.items():
            for statement in block.find_insts(ir.Assign):
                homes[statement.target.name] = None if statement.target.name in homes else label
        for label, names in analysis.compute_use_defs(self.blocks).usemap.items():
            for name in names:
                if homes.get(name) not in dominators[label] or homes[name] >= label:
                    homes[name] = None
        self._singly_assigned_vars = {name for name, home in homes.items() if home is not None}
        self._singly_assigned_vars -= analysis.must_use_alloca(self.blocks)
        self._blk_local_varmap: dict[str, Any] = {}


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name, lowering_class = "bp_gym_lowering", _Lower


# Kernels have no closures, `with`, loops to unroll or references to drop, so the passes for those are left out.
_PASSES = (
    *(untyped_passes.TranslateByteCode, untyped_passes.FixupArgs, untyped_passes.IRProcessing),
    *(untyped_passes.ReconstructSSA, _Typing, typed_passes.PreLowerStripPhis),
    *(_Lowering, typed_passes.NoPythonBackend),
)


class _Flags(compiler.Flags):
    """Compiler flags that compare quickly. numba looks them up for every operator that it tries."""

    def __hash__(self) -> int:
        return len(self._values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Flags) and self._values == other._values


class _Whole(models.TupleModel):
    """A named tuple that is passed as one value, not as hundreds of fields."""

    def get_argument_type(self) -> Any:
        return self.get_value_type()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return value

    get_return_type = get_argument_type
    from_argument = as_return = from_return = as_argument


_MODELS = datamodel.DataModelManager({types.NamedTuple: _Whole}).chain(datamodel.default_manager)
_HELPERS: dict[Any, Any] = {}  # numba's own helper functions, as compiled without reference counts


class Link(NamedTuple):
    """A kernel that another calls by its symbol. Loading the caller from the cache calls this first."""

    name: str
    arguments: tuple[Any, ...]
    symbol: str

    def __call__(self) -> None:
        dispatcher = pkgutil.resolve_name(self.name)
        dispatcher.compile(self.arguments)
        found = dispatcher.overloads[self.arguments]
        llvm.add_symbol(self.symbol, found.library.get_pointer_to_function(found.fndesc.mangled_name))


def offer_links(dispatcher: Any) -> None:
    """Let other kernels call this one's machine code. numba would optimise a copy of it inside each."""
    name = f"{dispatcher.py_func.__module__}:{dispatcher.py_func.__qualname__}"
    for arguments, found in dispatcher.overloads.items():
        found.library.link = Link(name, arguments, found.fndesc.mangled_name)


@cache
def _machine(triple: str, processor: str, features: str) -> Any:
    """The processor as the optimiser sees it. Gathers and scatters are hidden, since they are slower than loops."""
    if "+avx2" in features and llvm.llvm_version_info >= (18,):
        features += ",+prefer-no-gather,+prefer-no-scatter"
    return llvm.Target.from_triple(triple).create_target_machine(processor, features, int(config.OPT))


class _Library(codegen.JITCodeLibrary):
    links: list[Link]  # the kernels that it calls, also through inline functions

    def add_linking_library(self, library: Any) -> None:
        called = [library.link] if hasattr(library, "link") else getattr(library, "links", [])
        self.links += [link for link in called if link not in self.links]
        if not hasattr(library, "link"):
            for needed in (library, *getattr(library, "needs", ())):
                self.add_inline(needed)

    def add_inline(self, library: Any) -> None:
        super().add_linking_library(library)

    def pass_builder(self) -> Any:
        vectorising = config.LOOP_VECTORIZE, config.SLP_VECTORIZE
        return llvm_bindings.create_pass_builder(_machine(*self.codegen.magic_tuple()), config.OPT, *vectorising)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = str(self.codegen.target_data)
        for function in (function for function in module.functions if not function.is_declaration):
            _tidying(llvm.create_new_function_pass_manager()).run(function, self.pass_builder())

    def _optimize_final_module(self) -> None:
        """Optimise once. numba does it twice, to prune reference counts, which kernels do not have."""
        builder = self.pass_builder()
        _leave_plain(function for function in self._final_module.functions if function.name.startswith("_ZN7cpython"))
        builder.getModulePassManager().run(self._final_module, builder)


class _GlueLibrary(_Library):
    """The code of a kernel that only hands memory to others is long and runs once, so it is hardly optimised."""

    def _optimize_final_module(self) -> None:
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        _tidying(passes).run(self._final_module, self.pass_builder())
        _leave_plain(self._final_module.functions)


def _tidying(passes: Any) -> Any:
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    return passes


def _leave_plain(functions: Iterable[Any]) -> None:
    for function in functions if _can_mark_functions() else ():
        if not function.is_declaration:
            function.add_function_attribute("noinline")
            function.add_function_attribute("optnone")


@cache
def _can_mark_functions() -> bool:
    """Whether llvmlite can give a function an attribute. Older versions give it to the function's result."""
    module = llvm.parse_assembly("define void @probe() { ret void }")
    (function := module.get_function("probe")).add_function_attribute("noinline")
    return b"noinline" in function.attributes


class _InlineLibrary(_Library):
    """An inline function only runs inside kernels, so it needs no linking, optimising or machine code by itself."""

    needs: tuple[Any, ...] = ()

    def add_inline(self, library: Any) -> None:
        self.needs += () if library in self.needs else (library,)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "linkonce_odr"  # so that it is dropped
        self._shared_module, passes = self._final_module.clone(), llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self.pass_builder())


class _Compiler(compiler.Compiler):
    library = _Library

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = _Flags(self.state.flags)
        self.state.targetctx = self.state.targetctx.subtarget(data_model_manager=_MODELS, cached_internal_func=_HELPERS)
        self.state.library = self.library(self.state.targetctx.codegen(), "bp_gym")
        self.state.library.enable_object_caching()
        self.state.library.links = self.state.reload_init

    def define_pipelines(self) -> list[Any]:
        pipeline = compiler_machinery.PassManager("bp_gym")
        for stage in _PASSES:
            pipeline.add_pass(stage)
        pipeline.finalize()
        return [pipeline]


class _InlineCompiler(_Compiler):
    library = _InlineLibrary


class _GlueCompiler(_Compiler):
    library = _GlueLibrary


def unchecked(dispatcher: Any) -> Any:
    """The machine code of a kernel that has been compiled for one set of types, or else the kernel itself."""
    compiled = list(dict.values(dispatcher.overloads))  # its own `values` would hash all those types
    return compiled[0].entry_point if len(compiled) == 1 else dispatcher


_SHARED = {"_nrt": False, "no_cfunc_wrapper": True, "no_rewrites": True}
# The options of `numba.njit` for kernels, for inline functions and for glue.
OPTIONS: tuple[dict[str, Any], ...] = (
    _SHARED | {"pipeline_class": _Compiler},
    _SHARED | {"pipeline_class": _InlineCompiler, "no_cpython_wrapper": True},
    _SHARED | {"pipeline_class": _GlueCompiler},
)
