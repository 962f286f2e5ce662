"""Recorded movements of nodes."""

import hashlib
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError, check_number, frozen
from bp_gym.sim.network import Network, unit_disk


def rounding_of(seconds: Any, start: float = 0.0) -> Any:
    """Times this close are the same time: 3 × 0.1 is not quite 0.3."""
    return 8 * np.spacing(np.abs(seconds) + abs(start))


class Trace:
    """Where every node is at every moment. `bp_gym.load_trace` reads one from a file.

    Attributes:
        names: (nodes,): numbers from 0 for ns-2 and BonnMotion, and the ids for SUMO.
        start: The second at which the trace begins. Slot 0 of an episode is then.
        stop: The second of its last waypoint.
        holds: Whether nodes stand still before their first waypoint and after their last, rather than being absent.
    """

    def __init__(
        self,
        names: Sequence[Hashable],
        node: NDArray[np.int32],
        seconds: NDArray[np.float64],
        places: NDArray[np.float64],
        start: float,
        holds: bool,
    ) -> None:
        """A waypoint is a row of `node`, `seconds` and `places`. A node's are in order of time, and NaN is a gap."""
        order = np.argsort(node, kind="stable")
        self.names, self.start, self.stop, self.holds = names, float(start), float(seconds.max()), holds
        self._first = np.concatenate([[0], np.bincount(node, minlength=len(names)).cumsum()])
        self._seconds, self._places = seconds[order], places[order]

    def positions(self, seconds: float) -> NDArray[np.float64]:
        """(nodes, 2 or 3): where they are at that second, moving straight between waypoints. NaN while absent."""
        seconds = check_number("seconds", seconds, -limits.COORDINATE, limits.COORDINATE)
        early, late = seconds - rounding_of(seconds, self.start), seconds + rounding_of(seconds, self.start)
        first, stop, times = self._first[:-1], self._first[1:], self._seconds
        # A binary search in every node's waypoints at once, for the first that is later.
        low, high = first, stop
        while (searching := low < high).any():
            middle = np.minimum((low + high) // 2, len(times) - 1)
            reached = times[middle] <= late
            low, high = np.where(searching & reached, middle + 1, low), np.where(searching & ~reached, middle, high)
        before, after = np.maximum(low - 1, first), np.minimum(low, stop - 1)
        moving = (before < after) & (times[before] < early)
        share = (seconds - times[before]) / np.where(moving, times[after] - times[before], 1)
        here = self._places[before]
        places = np.where(moving[:, None], here + share[:, None] * (self._places[after] - here), here)
        if not self.holds:
            places[(late < times[first]) | (early > times[stop - 1])] = np.nan
        return places

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"Trace({len(self.names)} nodes, {self.start:g} to {self.stop:g} s, {self._digest})"

    @cached_property
    def _digest(self) -> str:
        digest = hashlib.sha256(repr((list(self.names), self.start, self.holds)).encode())
        for array in (self._first, self._seconds, self._places):
            digest.update(array.data)
        return digest.hexdigest()[:12]


def snapshots(trace: Trace, seconds: Sequence[float], radio_range: float, conflict_radius: float) -> list[Network]:
    """The network at each of those seconds. Nodes that are absent at all of them are left out."""
    seen = np.zeros(len(trace.names), bool)
    for moment in seconds:
        seen |= ~np.isnan(trace.positions(moment)[:, 0])
    count, cure = int(seen.sum()), "Use fewer slots, a longer trace_interval or a smaller trace."
    if count < 2:
        raise BpGymError("Fewer than two nodes of the trace appear in the episode. Raise slots or slot_seconds.")
    limits.check("nodes", count, limits.NODES, cure)
    limits.check("moves × nodes", len(seconds) * count, limits.MOVED_LINKS, cure)
    names = trace.names if seen.all() else tuple(trace.names[node] for node in np.flatnonzero(seen).tolist())
    networks, links, conflicts = [], 0, 0
    for moment in seconds:
        network = unit_disk(frozen(trace.positions(moment)[seen]), radio_range, conflict_radius, names)
        assert network is not None
        networks.append(network)
        links, conflicts = links + network.num_links, conflicts + len(network.rivals.link) // 2
        limits.check("moves × links", links, limits.MOVED_LINKS, cure)
        limits.check("moves × conflicts", conflicts, limits.MOVED_CONFLICTS, cure)
    if links == 0:
        raise BpGymError(f"No two nodes of the trace come within {radio_range:g} of each other. Raise radio_range=.")
    return networks
