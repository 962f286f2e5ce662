"""Deep copies of modules and other callables that share no state with the original."""

import copy
import functools
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from types import CellType, FunctionType, MethodType
from typing import Any

from bp_gym.errors import BpGymError


def copy_independently[T](original: T) -> T:
    """Return a deep copy of `original`, or raise `BpGymError`. A plain function is returned as it is.

    Unlike `copy.deepcopy`, it copies non-leaf tensors, such as the weight that `weight_norm` caches. A closure that
    refers to a part of `original`, such as a lambda that uses `self`, refers to the same part of the copy.
    """
    memo: dict[int, Any] = {}
    try:
        with _allow_non_leaf_tensors():
            duplicate = copy.deepcopy(original, memo)
    except (TypeError, RuntimeError, ValueError, copy.Error) as error:
        raise BpGymError(
            f"Cannot copy the {type(original).__name__}, and an agent needs its own copy: {error}. Remove the "
            "attribute that cannot be copied, such as a lock or an open file, or omit it in __getstate__."
        ) from None
    _rebind_closures(memo)
    if "torch" in sys.modules:
        from bp_gym.agents.neural.modules import check_no_shared_tensors

        check_no_shared_tensors(original, duplicate)
    return duplicate


def _allow_non_leaf_tensors() -> AbstractContextManager[Any]:
    if "torch" not in sys.modules:
        return nullcontext()
    from bp_gym.agents.neural.modules import allow_non_leaf_copies

    return allow_non_leaf_copies()


def _rebind_closures(memo: dict[int, Any]) -> None:
    """Rebind the functions in the attributes, dicts and lists of the copies in `memo`."""
    # The entry under id(memo) is no copy, but the list that keeps the originals alive.
    for duplicate in [value for key, value in memo.items() if key != id(memo)]:
        container = duplicate if isinstance(duplicate, dict | list) else getattr(duplicate, "__dict__", None)
        if not isinstance(container, dict | list):
            continue
        items = container.items() if isinstance(container, dict) else enumerate(container)
        for key, value in list(items):
            if (rebound := _rebind_value(value, memo)) is not value:
                container[key] = rebound


def _rebind_value(value: Any, memo: dict[int, Any]) -> Any:
    """Return `value` with each reference to a copied object replaced by its copy, or itself if it has none."""
    if id(value) in memo:
        return memo[id(value)]
    if isinstance(value, FunctionType):
        return _rebind_function(value, memo)
    if isinstance(value, MethodType):
        return _rebuild_if_changed(value, (value.__func__, value.__self__), MethodType, memo)
    if type(value) is tuple:
        return _rebuild_if_changed(value, value, lambda *items: items, memo)
    if type(value) is functools.partial:
        create_partial = functools.partial(functools.partial, **value.keywords)
        return _rebuild_if_changed(value, (value.func, *value.args), create_partial, memo)
    return value


def _rebuild_if_changed(value: Any, items: tuple[Any, ...], build: Any, memo: dict[int, Any]) -> Any:
    rebound_items = [_rebind_value(item, memo) for item in items]
    is_unchanged = all(rebound is item for rebound, item in zip(rebound_items, items, strict=True))
    return value if is_unchanged else build(*rebound_items)


def _rebind_function(function: FunctionType, memo: dict[int, Any]) -> FunctionType:
    memo[id(function)] = function  # ends the recursion of a closure that refers to itself
    original_cells = function.__closure__ or ()
    cells = tuple(_rebind_cell(cell, memo) for cell in original_cells)
    defaults = _rebind_value(function.__defaults__, memo)
    has_same_cells = all(cell is original for cell, original in zip(cells, original_cells, strict=True))
    if has_same_cells and defaults is function.__defaults__:
        return function
    rebound = FunctionType(function.__code__, function.__globals__, function.__name__, defaults, cells)
    rebound.__kwdefaults__ = function.__kwdefaults__
    memo[id(function)] = rebound
    return rebound


def _rebind_cell(cell: CellType, memo: dict[int, Any]) -> CellType:
    with suppress(ValueError):  # the cell is empty
        if (rebound := _rebind_value(cell.cell_contents, memo)) is not cell.cell_contents:
            return CellType(rebound)
    return cell
