"""Outputs at or beyond the bounds of an action. The environment clips them, so exploration changes no reward."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

# The smallest output that counts as a duty cycle above 0.
MIN_DUTY_CYCLE = 1e-6
# How far inside its range a saturated output is moved. As a duty cycle, it gives about the weights of sp-r-min.
_MARGIN = 1 / 42
_MAX_ITERATIONS = 30
_MAX_RELATIVE_CHANGE = 0.025  # of the duty cycles in one update, as a root mean square
_MIN_REFERENCE = 1e-3  # a smaller duty cycle changes relative to this one


def find_saturated_columns(table: Tensor, low: float) -> Tensor:
    """Return a mask (columns,) of the columns of `table` that have no entry strictly between `low` and 1."""
    is_outside = (table <= low + MIN_DUTY_CYCLE) | (table >= 1)
    return is_outside.all(dim=0) & (len(table) > 0)


def is_saturated(action: dict[str, Tensor], low: float) -> bool:
    return any(find_saturated_columns(table, low).any() for table in action.values())


def fit_into_range(module: nn.Module, compute_action: Callable[[], dict[str, Tensor]], low: float) -> None:
    """Fit `module` so that the saturated columns of `compute_action()` lie inside (`low`, 1), and the others stay.

    A column with some entries inside the range is not saturated, because those entries give it a gradient.
    """
    with torch.no_grad():
        action = compute_action()
        if not is_saturated(action, low):
            return
        targets = {
            node_type: torch.where(find_saturated_columns(table, low), table.clamp(low + _MARGIN, 1 - _MARGIN), table)
            for node_type, table in action.items()
        }
    parameters = [parameter for parameter in module.parameters() if parameter.requires_grad]
    optimizer = torch.optim.LBFGS(parameters, max_iter=_MAX_ITERATIONS, line_search_fn="strong_wolfe")

    def compute_loss() -> Tensor:
        optimizer.zero_grad()
        errors = [(table - targets[node_type]).reshape(-1) for node_type, table in compute_action().items()]
        loss = torch.cat(errors).square().mean()
        loss.backward()
        return loss

    optimizer.step(compute_loss)
    optimizer.zero_grad()


@contextmanager
def limit_duty_cycle_change(module: nn.Module, compute_duty_cycles: Callable[[], Tensor]) -> Iterator[None]:
    """Shorten the update of `module` in the block, if it changes `compute_duty_cycles()` by too large a factor.

    Good duty cycles are about 0.01. Without a final sigmoid, one step of Adam changes them by more than that.
    """
    with torch.no_grad():
        old_values = [parameter.clone() for parameter in module.parameters()]
        old_duty_cycles = compute_duty_cycles().clone()
    yield
    with torch.no_grad():
        changes = (compute_duty_cycles() - old_duty_cycles) / old_duty_cycles.abs().clamp(min=_MIN_REFERENCE)
        relative_change = changes.square().mean().sqrt().item()
        if relative_change > _MAX_RELATIVE_CHANGE:
            for parameter, old_value in zip(module.parameters(), old_values, strict=True):
                if parameter.requires_grad:
                    parameter.lerp_(old_value, 1 - _MAX_RELATIVE_CHANGE / relative_change)
