"""What a player gets in place of the true instance: copies, which note when it reads the future.

Copies, because PyTorch and `numpy.ufunc.at` write through NumPy's read-only flag. Each is made when it is first read.
This catches honest mistakes. It is no sandbox.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from bp_gym.errors import frozen
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.value import Value


class FutureGuard:
    """Notes whether a policy has read the future of its simulation, or of a copy that it made."""

    def __init__(self, saw_future: bool = False) -> None:
        self.saw_future = saw_future
        self.moves = 0  # those that have happened
        self.deciding: set[int] = set()  # the ids of the simulations that a policy is driving now
        self._lent: Instance | None = None

    def lend(self, true: Instance) -> Instance:
        """The copy that players get in place of the true instance."""
        if self._lent is None:
            lent = tuple(
                _LentTopology.unchecked(_true=topology, _guard=self, _index=index)
                for index, topology in enumerate(true.topologies)
            )
            known = {name: getattr(true, name) for name in ("slots", "max_links", "mishaps", "signalling")}
            self._lent = _LentInstance.unchecked(_true=true, _guard=self, topologies=lent, moves=lent[1:], **known)
        return self._lent

    def __deepcopy__(self, memo: dict[int, Any]) -> FutureGuard:
        return self if self.deciding else FutureGuard(self.saw_future)

    def __reduce__(self) -> tuple[Any, ...]:
        self.saw_future |= bool(self.deciding)  # a pickle holds the future, and is out of sight
        return FutureGuard, (self.saw_future,)


def _copied(name: str, by_slot: bool = False) -> Any:
    """A field. One that has a row for each slot is the future until its last slot has run."""

    def read(lent: Any) -> Any:
        own = vars(lent)
        value, moves_ahead = getattr(own["_true"], name), own.get("_index", 0) - own["_guard"].moves
        if value is not None and (moves_ahead > 0 or (by_slot and (moves_ahead == 0 or "_index" not in own))):
            own["_guard"].saw_future = True
        return frozen(value.copy()) if isinstance(value, np.ndarray) else copy.deepcopy(value)

    return cached_property(read)


def _of_first_topology(name: str) -> Any:
    return cached_property(lambda lent: getattr(lent.topologies[0], name))


class _Lent(Value):
    @classmethod
    def _kind(cls) -> type[Value]:
        return cls.__bases__[-1]

    def __deepcopy__(self, memo: dict[int, Any]) -> _Lent:
        return self

    def __copy__(self) -> _Lent:
        return self

    def __repr__(self) -> str:
        true = vars(self).get("_true")
        return super().__repr__() if true is None else repr(true)


class _LentTopology(_Lent, Topology):
    network = _copied("network")
    mean_rates = _copied("mean_rates")
    rates = _copied("rates", by_slot=True)
    loss = _copied("loss")
    lost = _copied("lost", by_slot=True)
    backoff = _copied("backoff", by_slot=True)


class _LentInstance(_Lent, Instance):
    network = _of_first_topology("network")
    mean_rates = _of_first_topology("mean_rates")
    rates = _of_first_topology("rates")
    loss = _of_first_topology("loss")
    lost = _of_first_topology("lost")
    backoff = _of_first_topology("backoff")
    flows = _copied("flows")
    buffer = _copied("buffer")
    deadline = _copied("deadline")
    arrivals = _copied("arrivals", by_slot=True)
