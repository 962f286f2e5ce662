"""What every reader of a trace collects."""

from array import array
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

from bp_gym import limits

_SMALLER = "Use a shorter trace, or one that is sampled less often."


@dataclass
class Waypoints:
    """A node's waypoints come in order of time. NaN as a place is a gap."""

    names: list[Hashable] = field(default_factory=list)
    start: float = 0.0
    holds: bool = True  # as for `Trace`
    degrees: bool = False  # whether the file says so
    node: array = field(default_factory=partial(array, "i"))
    rows: array = field(default_factory=partial(array, "d"))  # second, x, y and z of each in turn

    def add_node(self, name: Hashable) -> int:
        limits.check("nodes in a trace", len(self.names) + 1, limits.TRACE_NODES, _SMALLER)
        self.names.append(name)
        return len(self.names) - 1

    def add(self, node: int, second: float, x: float, y: float, z: float = 0.0) -> None:
        self.node.append(node)
        self.rows.extend((second, x, y, z))
        if len(self.node) > limits.WAYPOINTS:
            check_waypoints(len(self.node))


def check_waypoints(count: float) -> None:
    limits.check("waypoints", count, limits.WAYPOINTS, _SMALLER)
