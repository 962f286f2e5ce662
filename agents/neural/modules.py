"""PyTorch modules as people write them: on any device, in any precision, compiled or not."""

import copy
import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode, has_torch_function

from bp_gym.errors import BpGymError
from bp_gym.io.files import parse_json

_COMPILED = "_orig_mod."  # what `torch.compile` puts before the names of a module's weights
_JSON_SUFFIX = ":json"  # after the name of a `state_dict` entry that is stored as the bytes of its JSON
_CPU = torch.device("cpu")


@contextmanager
def use_default_device(device: torch.device = _CPU) -> Iterator[None]:
    """Create new tensors on `device`, whatever `torch.set_default_device` or a `torch.device` context has set."""
    with nullcontext() if torch.get_default_device() == device else device:  # the context slows every operation
        yield


def call(module: nn.Module, *inputs: Any) -> Any:
    """The module's output, on the CPU. Its inputs go to its device, and to its precision if it has only one."""
    first = next(module.parameters(), None)
    is_default_layout = first is not None and first.is_cpu and first.dtype == torch.float32
    # The usual case needs no look at the rest. A default device would make `has_torch_function` true.
    if is_default_layout and not has_torch_function((first,)):
        return module(*inputs)
    device = _CPU
    dtype = torch.float32
    if not is_default_layout:
        tensors = list(itertools.chain(module.parameters(), module.buffers()))
        precisions = {tensor.dtype for tensor in tensors if tensor.is_floating_point()}
        device = tensors[0].device if tensors else _CPU
        dtype = precisions.pop() if len(precisions) == 1 else torch.float32
    with use_default_device(device):
        if device == _CPU and dtype == torch.float32:
            return module(*inputs)
        moved = each_tensor(inputs, lambda tensor: tensor.to(device, dtype if tensor.is_floating_point() else None))
        return each_tensor(module(*moved), Tensor.cpu)


def call_on_graph(module: nn.Module, graph: Any, *, is_reused: bool = True) -> Any:
    """Like `call`, but a custom module may assign the attributes of `graph`, and edit its features `x` in place.

    If the caller still needs `graph`, as `is_reused` says, such a module gets a copy.
    """
    if type(module).__module__.startswith("bp_gym."):
        return call(module, graph)
    edge_indices = [store["edge_index"] for store in graph.edge_stores if "edge_index" in store]
    versions = get_versions(edge_indices)
    if is_reused:
        graph = copy.copy(graph)
        for store in graph.node_stores:
            if "x" in store:
                store["x"] = store["x"].clone()
    output = call(module, graph)
    check_edges_unchanged(edge_indices, versions)
    # The output may be a view of a parameter, which the next update would change.
    return each_tensor(output, Tensor.clone) if is_reused else output


def get_versions(tensors: list[Tensor]) -> list[int]:
    """Return the number of in-place edits of each tensor that counts them."""
    return [tensor._version for tensor in tensors if not tensor.is_inference()]  # noqa: SLF001


def check_edges_unchanged(edge_indices: list[Tensor], versions: list[int]) -> None:
    """Raise `BpGymError` if a module has written into `edge_indices`, which are too large to copy in every step."""
    if get_versions(edge_indices) != versions:
        raise BpGymError(
            "The module's forward edits edge_index in place, but successive batches share that tensor. "
            "Edit edge_index.clone() instead."
        )


class _DetachNonLeafTensors(TorchFunctionMode):
    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if function is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **(kwargs or {}))


@contextmanager
def allow_non_leaf_copies() -> Iterator[None]:
    """Make `copy.deepcopy` detach non-leaf tensors. The copies can be trained, also if made in inference mode."""
    with torch.inference_mode(False), _DetachNonLeafTensors():
        yield


def check_no_shared_tensors(original: Any, duplicate: Any) -> None:
    """Raise `BpGymError` if both are modules that share a parameter or buffer, as a `__deepcopy__` can cause."""
    if not isinstance(original, nn.Module):
        return
    original_ids = set(map(id, itertools.chain(original.parameters(), original.buffers())))
    for name, tensor in itertools.chain(duplicate.named_parameters(), duplicate.named_buffers()):
        if id(tensor) in original_ids:
            raise BpGymError(
                f"A deep copy of the {type(original).__name__} shares {name} with the original, and an agent needs "
                "its own copy. Correct or remove the module's __deepcopy__."
            )


def check_initialized(module: nn.Module) -> None:
    """Raise `BpGymError` if a lazy layer of `module` has no weights yet."""
    for name, tensor in itertools.chain(module.named_parameters(), module.named_buffers()):
        if nn.parameter.is_lazy(tensor):
            raise BpGymError(
                f"The module's lazy parameter {name} is uninitialized. Call the module on one batch first, or remove "
                "that layer if forward does not use it."
            )


def each_tensor(value: Any, change: Any) -> Any:
    """A tensor, or a graph, dict, list or tuple of them, with `change` applied to each. The value stays as it is."""
    if isinstance(value, Tensor):
        return change(value)
    if hasattr(value, "stores"):
        return copy.copy(value).apply(change)
    if isinstance(value, Mapping):
        return {name: each_tensor(item, change) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))([each_tensor(item, change) for item in value])
    return value


def weights_of(module: nn.Module) -> dict[str, Tensor]:
    """The module's `state_dict`, with the names that it would have if nothing in it were compiled.

    An entry that is no tensor, as from `get_extra_state`, is encoded as JSON, and its name gets a suffix.
    """
    weights = {}
    for name, value in uncompiled(module.state_dict()).items():
        if not isinstance(value, Tensor):
            weights[name + _JSON_SUFFIX] = _encode_json(name, value)
        elif value.layout == torch.strided:
            weights[name] = value
        else:
            raise BpGymError(
                f"The module's {name} has the layout {value.layout}, but a weights file stores only dense tensors. "
                "Make it dense, or register it as a buffer with persistent=False."
            )
    return weights


def is_extra_state(name: str) -> bool:
    """Return whether the entry `name` of `weights_of` is extra state, whose shape may change in training."""
    return name.endswith((_JSON_SUFFIX, "_extra_state"))


def _encode_json(name: str, value: Any) -> Tensor:
    with suppress(TypeError, ValueError):
        text = json.dumps(value)
        if json.loads(text) == value:
            return torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)
    raise BpGymError(
        f"The module's state_dict has {name}={value!r:.60}, which cannot be stored without pickle. Make "
        "get_extra_state return one tensor, or JSON data: numbers, strings, lists, and dicts with string keys."
    )


def uncompiled(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.replace(_COMPILED, ""): tensor for name, tensor in weights.items()}


def load_weights(module: nn.Module, weights: Mapping[str, Tensor]) -> None:
    """The inverse of `weights_of`. The module keeps its device and its precision."""
    names = {name.replace(_COMPILED, ""): name for name in module.state_dict()}
    state = {}
    for stored_name, tensor in uncompiled(weights).items():
        name = stored_name.removesuffix(_JSON_SUFFIX)
        is_json = name != stored_name
        state[names.get(name, name)] = parse_json(tensor.numpy().tobytes().decode()) if is_json else tensor
    module.load_state_dict(state)


def is_from_a_library(module: nn.Module) -> bool:
    """Whether all its classes are from this package, PyTorch or PyTorch Geometric."""
    return all(type(one).__module__.startswith(("bp_gym.", "torch.", "torch_geometric.")) for one in module.modules())
