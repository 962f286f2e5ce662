"""Agents, controllers and schedulers with state: each instance gets a copy of its own, reset with a seed."""

import copy
import functools
import inspect
import random
import sys
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from bp_gym.sim.instance import Instance

_SHARED_STATE = threading.RLock()


@contextmanager
def fresh_copies(functions: Sequence[Any], instance: Instance) -> Iterator[list[Any]]:
    """The callables, with those that have `reset` copied and reset. Methods of one object still share it.

    State that cannot be copied, such as a closure's or a global generator's, makes instances take turns.
    """
    if not any(map(has_state, functions)):
        yield list(functions)
        return
    seed = zlib.crc32(instance.arrivals.tobytes(), zlib.crc32(instance.rates.tobytes()))
    with _SHARED_STATE:
        before, stateful = _global_generators(), [function for function in functions if has_state(function)]
        memo: dict[int, Any] = {}
        own = {id(function): copy_of(function, memo) for function in stateful}
        owners = {id(owner_of(function)): owner_of(function) for function in own.values()}
        for owner in owners.values():
            _reset(owner, seed)
        copies = [own.get(id(function), function) for function in functions]
        if any(id(owner_of(function)) in owners for function in stateful) or _global_generators() != before:
            yield copies
            return
    yield copies


def has_state(function: Any) -> bool:
    return callable(getattr(owner_of(function), "reset", None))


def owner_of(function: Any) -> Any:
    """The object that holds a callable's state: that of a bound method, also inside a partial, or else itself."""
    inner = function
    while isinstance(inner, functools.partial) and not hasattr(inner, "reset"):
        inner = inner.func
    return inner.__self__ if inspect.ismethod(inner) and not isinstance(inner.__self__, type) else inner


def copy_of(function: Any, memo: dict[int, Any] | None = None) -> Any:
    """A deep copy, or the callable itself if there can be none. A plain function is always itself."""
    try:
        return copy.deepcopy(function, memo)
    except TypeError, RuntimeError, copy.Error:  # locks, open files, tensors in a graph of gradients
        if memo:
            memo.clear()  # it holds half-made copies
        return function


def _reset(player: Any, seed: int) -> None:
    """`reset(seed)`, or the nearest call that its signature allows."""
    signature = inspect.signature(player.reset)
    calls: list[Any] = [((), {"seed": seed})] * ("seed" in signature.parameters) + [((seed,), {}), ((), {})]
    for arguments, keywords in calls:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            continue
        player.reset(*arguments, **keywords)
        return


def _global_generators() -> tuple[Any, ...]:
    torch, state = sys.modules.get("torch"), np.random.get_state(legacy=False)["state"]  # noqa: NPY002
    numpy_state = [np.asarray(part).tobytes() for part in state.values()]
    return random.getstate(), numpy_state, torch and torch.get_rng_state().numpy().tobytes()
