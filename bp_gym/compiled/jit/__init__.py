"""How the package compiles. No other folder imports numba or llvmlite.

A *kernel* is a serial function that releases the GIL and is kept in a cache. It owns no memory, which spares it
reference counts and most of the compile time. To numba, a read-only array is another type than a writable one, so each
argument of a kernel must always be the one or the other.

`tuning`, `arena`, `pins` and `numpy_random` are the *private layer*: they use names that numba and NumPy do not
document. If that layer fails its `trial`, none of it is compiled. Python then begins and steps every episode, on the
plain slot loop, with the same results.
"""

import contextlib
import functools
import gc
import os
import sys
import threading
from collections.abc import Callable, Iterator
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import intrinsic

from bp_gym.compiled.jit import cache
from bp_gym.errors import BpGymError

# Casts in compiled code. An unsigned index spares the test for negative ones.
unsigned: Callable[[Any], int] = np.uint32  # type: ignore[assignment]
signed: Callable[[Any], int] = np.int64  # type: ignore[assignment]
int32: Callable[[Any], int] = np.int32  # type: ignore[assignment]

_SWITCH = "BP_GYM_PRIVATE_LAYER"
_DECORATING, _THREAD = threading.Lock(), threading.local()


@functools.cache
def _say_once(message: str) -> None:
    print(f"bp-gym: {message}", file=sys.stderr, flush=True)


def _private_layer() -> Any:
    """The module `tuning`, or None if the private layer is switched off or fails its trial."""
    if os.environ.get(_SWITCH) == "0" or numba.config.DISABLE_JIT:
        return None
    try:
        from bp_gym.compiled.jit import trial, tuning

        cache.run_once(trial.run)
    except Exception as error:  # a private name can fail in any way
        cause = f"{type(error).__name__}: {str(error).strip().splitlines()[:1]}"
        _say_once(f"the fast path fails with this numba or NumPy ({cause}), so the same episodes take longer.")
        return None
    return tuning


_tuning = _private_layer()
HAS_PRIVATE_LAYER = _tuning is not None
_KERNEL, _INLINE, _GLUE = _tuning.OPTIONS if _tuning else ({}, {}, {})


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that Python calls."""
    return _compiled(function, function.__module__.startswith("bp_gym.compiled."), _KERNEL)


def specialised(function: Any, *classes: type, glue: bool = False) -> Any:
    """Compile a function that serves many types of arguments, for the types that follow from `classes`.

    A kernel that is `glue` only hands memory to other kernels, and is not worth the optimiser's time.
    """
    return _specialised(function, classes, glue)


@functools.cache
def _specialised(function: Any, classes: tuple[type, ...], glue: bool) -> Any:
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__qualname__ = "_".join(own.__name__ for own in (function, *classes))  # this names its file in the cache
    return fixed_types(_compiled(twin, False, _GLUE if glue else _KERNEL))


def _compiled(function: Any, engine: bool, options: dict[str, Any]) -> Any:
    if numba.config.DISABLE_JIT:
        return _needs_jit
    # numba reads this setting only while it decorates, so other libraries keep their own. All threads share it.
    with _DECORATING:
        folder = cache.folder(engine, HAS_PRIVATE_LAYER)
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            dispatcher = numba.njit(function, nogil=True, cache=bool(folder), error_model="numpy", **options)
        finally:
            numba.config.CACHE_DIR = previous
    dispatcher.compile = functools.partial(_compile, dispatcher, dispatcher.compile)
    return dispatcher


def _compile(dispatcher: Any, load_or_compile: Callable[[Any], Any], arguments: Any) -> Any:
    arguments, misses = _without_constants(arguments), dispatcher.stats.cache_misses.total()
    place, name = dispatcher.stats.cache_path, dispatcher.py_func.__qualname__
    with _announced(dispatcher):
        try:
            found = load_or_compile(arguments)
            if arguments not in dispatcher.signatures:  # two processes stored code for other types under one name
                cache.remove(place, name)
                found = load_or_compile(arguments)
        except OSError as error:
            _say_once(
                f"the compiled simulator cannot be stored ({error.strerror}), so each run compiles it again. "
                "Free some space, or set NUMBA_CACHE_DIR to another folder."
            )
            found = load_or_compile(arguments)  # numba keeps the machine code in memory before it writes it
    if place and dispatcher.stats.cache_misses.total() > misses:
        cache.seal(place, name)
    if _tuning:
        _tuning.offer_links(dispatcher)
    return found


@contextlib.contextmanager
def _announced(dispatcher: Any) -> Iterator[None]:
    """Tell the user if this kernel has to be compiled. The kernels that it calls say nothing more."""
    if getattr(_THREAD, "is_compiling", False):
        yield
        return
    _THREAD.is_compiling, collecting = True, gc.isenabled()
    gc.disable()  # the compiler makes millions of objects, and searching them finds little
    try:
        with event.install_listener("numba:compile", _Notice(dispatcher)):
            yield
    finally:
        _THREAD.is_compiling = False
        if collecting:
            gc.enable()


class _Notice(event.Listener):
    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, compilation: Any) -> None:
        if compilation.data["dispatcher"] is self._dispatcher:
            _, package, folder, *_ = self._dispatcher.py_func.__module__.split(".")
            known = {"batch": "the step of an environment", "begin": "the reset of an environment"}
            other = f"the kernels of {package}/{folder}" if package in ("envs", "agents") else "the simulator"
            later = "once" if self._dispatcher.stats.cache_path else "set NUMBA_CACHE_DIR to a writable folder"
            _say_once(f"compiling {known.get(folder, other)} ({later})...")

    def on_end(self, compilation: Any) -> None:
        pass


def method(name: str) -> Any:
    """Compiled code has no methods. In it, `method(name)(value)` is that function of a named tuple's class."""

    @intrinsic
    def found(_: Any, value: Any) -> Any:
        kind = numba.typeof(getattr(getattr(value, "instance_type", value).instance_class, name))
        return kind(value), lambda context, *_: context.get_dummy_value()

    return found


def inline[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only kernels call. Each kernel gets a copy of its code."""
    dispatcher = numba.njit(function, forceinline=True, error_model="numpy", **_INLINE)
    if not numba.config.DISABLE_JIT:
        compile_for = dispatcher.compile
        dispatcher.compile = lambda arguments: compile_for(_without_constants(arguments))
    return dispatcher


def _without_constants(arguments: Any) -> tuple[Any, ...]:
    """To numba each constant is a type of its own, for which it would compile a function again."""
    return tuple(map(numba.types.unliteral, arguments))


def builder[Function: Callable[..., Any]](function: Function) -> Function:
    """Mark a function that both Python and kernels call. Python runs it uncompiled, so it may make arrays."""
    return compiled_as(inline(function))(function)


def compiled_as[Function: Callable[..., Any]](twin: Any) -> Callable[[Function], Function]:
    """Let kernels call a Python function. In its place they run `twin`: an inline function, or a C function."""

    def mark(function: Function) -> Function:
        if not numba.config.DISABLE_JIT:
            kind = twin if isinstance(twin, numba.types.Type) else numba.typeof(twin)
            vars(function).update(_numba_type_=kind, twin=twin)  # the type alone would not keep the twin alive
        return function

    return mark


def _needs_jit(*arguments: Any) -> None:
    raise BpGymError("bp-gym runs on compiled code that has no Python form. Unset NUMBA_DISABLE_JIT.")


def fixed_types[Function: Callable[..., Any]](function: Function) -> Function:
    """Check a kernel's argument types at its first call only. For the engine's state, that takes longer than a slot."""
    known: list[Any] = []

    def call(*arguments: Any) -> Any:
        if known:
            return known[0](*arguments)
        result = function(*arguments)
        known.append(_tuning.unchecked(function) if _tuning else function)
        return result

    return call  # type: ignore[return-value]
