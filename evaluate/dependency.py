"""Dependency tracking through PyTorch operations, by comparing a perturbed call with an unperturbed one.

After each operation of the perturbed call, every element that differs from the unperturbed call becomes NaN. NaN cannot
round away or saturate, and it survives `detach`, NumPy and a hidden state. An operation that discards a NaN, such as
`nan_to_num`, leaves a difference, which becomes NaN again.
"""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.utils._python_dispatch import TorchDispatchMode

_aten = torch.ops.aten
_MATRIX_PRODUCTS = (_aten.mm, _aten.bmm, _aten.mv)
_CASTS = (_aten._to_copy, _aten.bucketize)  # noqa: SLF001


class ControlFlowDiverged(Exception):
    """The perturbed call ran other operations, so every later result may depend on the perturbation."""


class _Operation(NamedTuple):
    """One operation of the unperturbed call."""

    operator: Any
    outputs: list[Tensor]
    nan_mask: Tensor | None  # see `_get_nan_mask`


def track_dependency[Output](
    call_unperturbed: Callable[[], Output], call_perturbed: Callable[[], Output]
) -> tuple[Output, Output]:
    """Return the outputs of both calls. They differ wherever the second depends on its perturbed inputs.

    Both calls draw the same numbers from PyTorch's generator, whose state does not change.

    Raises:
        ControlFlowDiverged: If the calls run different sequences of operations.
    """
    recorder = _Recorder()
    with _allow_nan_in_distributions():
        with torch.random.fork_rng(devices=[]), recorder:
            unperturbed_output = call_unperturbed()
        with torch.random.fork_rng(devices=[]), _Amplifier(recorder.operations):
            perturbed_output = call_perturbed()
    if recorder.operations:
        raise ControlFlowDiverged
    return unperturbed_output, perturbed_output


class _Recorder(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: deque[_Operation] = deque()

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        result = operator(*arguments, **(keywords or {}))
        if not operator.is_view:
            outputs = [output.clone() for output in _get_dense_tensors(result)]
            self.operations.append(_Operation(operator, outputs, _get_nan_mask(operator, arguments, result)))
        return result


class _Amplifier(TorchDispatchMode):
    def __init__(self, operations: deque[_Operation]) -> None:
        super().__init__()
        self.operations = operations

    def __torch_dispatch__(self, operator: Any, types: Any, arguments: Any = (), keywords: Any = None) -> Any:
        if operator.is_view:
            return operator(*arguments, **(keywords or {}))
        if not self.operations or self.operations[0].operator is not operator:
            raise ControlFlowDiverged
        recorded = self.operations.popleft()
        if _may_multiply_by_adjacency(operator, arguments):
            result = _multiply_matrices(operator, *arguments)
        else:
            result = operator(*arguments, **(keywords or {}))
        nan_mask = _get_nan_mask(operator, arguments, result)
        for actual, expected in zip(_get_dense_tensors(result), recorded.outputs, strict=True):
            if actual.shape != expected.shape:  # as after indexing by a mask
                continue
            if actual.is_floating_point():
                actual.masked_fill_(actual != expected, torch.nan)
            elif nan_mask is not None and recorded.nan_mask is not None:
                # A boolean or an integer cannot hold NaN, so it gets a different value: 1 for 0, and otherwise 0.
                is_dependent = nan_mask & ~recorded.nan_mask
                actual.copy_(torch.where(is_dependent, expected == 0, actual))
        return result


def _get_dense_tensors(value: Any) -> list[Tensor]:
    items = value if isinstance(value, list | tuple) else [value]
    return [item for item in items if isinstance(item, Tensor) and item.layout == torch.strided]


def _get_nan_mask(operator: Any, arguments: Any, result: Any) -> Tensor | None:
    """For an elementwise operation from floats to booleans or integers, return where an operand is NaN."""
    is_elementwise = torch.Tag.pointwise in operator.tags or operator.overloadpacket in _CASTS
    if not is_elementwise or not isinstance(result, Tensor) or result.is_floating_point():
        return None
    operands = _get_dense_tensors(arguments[:1] if operator.overloadpacket in _CASTS else arguments)
    masks = [operand.isnan() for operand in operands if operand.is_floating_point()]
    return torch.stack(torch.broadcast_tensors(*masks)).any(dim=0) if masks else None


def _may_multiply_by_adjacency(operator: Any, arguments: Any) -> bool:
    """Whether it is a dense matrix product of which no factor is a parameter. A parameter of 0 still counts."""
    if operator.overloadpacket not in _MATRIX_PRODUCTS or len(_get_dense_tensors(arguments)) != 2:
        return False
    bases = [factor if factor._base is None else factor._base for factor in arguments]  # noqa: SLF001
    return not any(isinstance(base, nn.Parameter) for base in bases)


def _multiply_matrices(operator: Any, left: Tensor, right: Tensor) -> Tensor:
    """Return the product with 0 × NaN = 0, so that a dense adjacency matrix passes NaN only along its edges."""
    left_nan = left.isnan()
    right_nan = right.isnan()
    product = operator(left.masked_fill(left_nan, 0), right.masked_fill(right_nan, 0))
    nan_count = operator(left_nan.float(), (right != 0).float()) + operator((left != 0).float(), right_nan.float())
    return product.masked_fill(nan_count > 0, torch.nan)


@contextmanager
def _allow_nan_in_distributions() -> Iterator[None]:
    was_validating = Distribution._validate_args  # noqa: SLF001
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(was_validating)
