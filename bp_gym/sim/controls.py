"""What a controller may set, and the checks that it passes on its way to an engine."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bp_gym import limits
from bp_gym.compiled import paths
from bp_gym.compiled.engine.steering import round_each, round_priorities
from bp_gym.compiled.jit import builder
from bp_gym.constants import GRID
from bp_gym.errors import BpGymError, checked_array, frozen
from bp_gym.sim.network import Network

_KEYWORDS = "gain", "threshold"  # the controls that are no part of the tuple


class _Tables(NamedTuple):
    weights: ArrayLike | None
    bias: ArrayLike | None
    priority: ArrayLike | None
    next_hop: ArrayLike | None


class Controls(_Tables):
    """All that steers the next slots. Commodities are in the order of `Instance.destinations`.

    As a tuple it has the first four.

    Attributes:
        weights: (links,), in packets. The bias is the shortest-path distance under them. None is no bias.
        bias: (nodes, commodities), in packets: any table. It adds to the shortest paths of `weights`, and without
            those it is the whole bias.
        priority: (commodities,) or (nodes, commodities), positive: multiplies the sender's pressures.
        next_hop: (nodes, commodities): the one neighbour to which each queue may send, or -1 to hold it back.
        gain: (links,), at least 0: multiplies each link's utility, and so steers the schedule.
        threshold: (links,): a link contends for the air only if its utility, before its gain, is above this. None is 0.
            Beside a positive threshold, the size of the priorities matters, and not only their ratios.
    """

    gain: ArrayLike | None = None
    threshold: ArrayLike | None = None

    def __new__(
        cls,
        weights: ArrayLike | None = None,
        bias: ArrayLike | None = None,
        priority: ArrayLike | None = None,
        next_hop: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        threshold: ArrayLike | None = None,
    ) -> Self:
        controls = super().__new__(cls, weights, bias, priority, next_hop)
        controls.gain, controls.threshold = gain, threshold
        return controls

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | {name: getattr(self, name) for name in _KEYWORDS if getattr(self, name) is not None}

    def _replace(self, /, **changes: Any) -> Self:
        return type(self)(**self._asdict() | changes)

    def __eq__(self, other: object) -> bool:
        equal = super().__eq__(other)
        pairs: Any = [(getattr(self, name), getattr(other, name, None)) for name in _KEYWORDS]
        return all(np.array_equal(*pair) for pair in pairs) if equal is True else equal

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = _Tables.__hash__

    def __repr__(self) -> str:
        return f"Controls({', '.join(f'{name}={value!r}' for name, value in self._asdict().items())})"


CONTROLS = (*Controls._fields, *_KEYWORDS)


class Checked(NamedTuple):
    """`Controls` as the engines take them: checked and rounded. `weights` is None only beside a `bias`."""

    weights: NDArray[np.float64] | None
    bias: NDArray[np.float64] | None
    priority: NDArray[np.float64] | None  # one row stands for all nodes
    next_hop: NDArray[np.int32] | None
    gain: NDArray[np.float64] | None
    threshold: NDArray[np.float64] | None


def checked_controls(controls: Controls, network: Network, commodities: int) -> Checked:
    (weights, bias, priority, next_hop), shape = controls, (network.num_nodes, commodities)
    threshold = None if controls.threshold is None else _checked_threshold(controls.threshold, network.num_links)
    keeps_size = threshold is not None and bool((threshold > 0).any())
    return Checked(
        None if weights is None and bias is not None else on_grid(weights, network.num_links),
        None if bias is None else _checked_bias(bias, shape),
        None if priority is None else _checked_priority(priority, shape, keeps_size),
        None if next_hop is None else _checked_next_hop(next_hop, network, commodities),
        None if controls.gain is None else _checked_gain(controls.gain, network.num_links),
        threshold,
    )


def shortest_paths(network: Network, weights: ArrayLike | None, destinations: ArrayLike) -> NDArray[np.float64]:
    """The bias that link weights give.

    Args:
        network: Usually `simulation.topology.network`.
        weights: (links,), as for `simulate`. They are rounded to multiples of 2^-16, so sums are exact.
        destinations: Node indices, usually `instance.destinations`.

    Returns:
        (nodes, destinations): distances, with `limits.NO_ROUTE` in place of infinity.
    """
    ends = checked_array("Destinations", destinations, np.int32, (None,), 0, network.num_nodes - 1)
    table = paths.distances(network.adjacency, on_grid(weights, network.num_links), ends)[:, : len(ends)]
    return table if network.is_connected else np.where(table < np.inf, table, limits.NO_ROUTE)


def first_hops(
    network: Network, weights: ArrayLike | None, destinations: ArrayLike
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """How the shortest paths start. The arguments are those of `shortest_paths`, but a weight counts as at least 2^-16.

    Returns:
        The next node and the link to it, each (nodes, destinations). Ties go to the lowest link. Both are -1 at the
        destination, and where there is no route.
    """
    ends = checked_array("Destinations", destinations, np.int32, (None,), 0, network.num_nodes - 1)
    arcs = paths.first_arcs(network.adjacency, np.maximum(on_grid(weights, network.num_links), GRID), ends)
    return np.append(network.links[:, ::-1], -1)[arcs], arcs >> 1


def on_grid(weights: ArrayLike | None, num_links: int) -> NDArray[np.float64]:
    """Checked link weights, rounded to the grid. None means no bias."""
    if weights is None:
        return np.zeros(num_links)
    return rounded(checked_array("Weights", weights, np.float64, (num_links,), 0, limits.WEIGHT))


def _checked_bias(bias: ArrayLike, shape: tuple[int, int]) -> NDArray[np.float64]:
    what = "The bias table (nodes × commodities)"
    return rounded(checked_array(what, bias, np.float64, shape, -limits.NO_ROUTE, limits.NO_ROUTE))


def _checked_priority(priority: ArrayLike, shape: tuple[int, int], keeps_size: bool) -> NDArray[np.float64]:
    """(1 or nodes, commodities), with the same ratios, but so few digits that products with pressures are exact."""
    what, rows = "Priorities (commodities, or nodes × commodities)", _rows(priority)
    wanted = shape[1:] if rows is None else (1, shape[1]) if rows == 1 else shape
    table = np.atleast_2d(checked_array(what, priority, np.float64, wanted, -1e300, 1e300))
    least, most = table.min(), table.max()
    if least <= 0:
        raise BpGymError(f"Priorities must be positive, but one is {least}. Give a small one to what should wait.")
    if least < most / limits.PRIORITY_RATIO:
        raise BpGymError(
            f"Priorities span {least:.3g} to {most:.3g}. Keep their ratio within {limits.PRIORITY_RATIO:g}."
        )
    if keeps_size and not 1 / limits.GAIN <= least <= most <= limits.GAIN:
        raise BpGymError(f"Beside thresholds, keep priorities from {1 / limits.GAIN:g} to {limits.GAIN:g}.")
    table = table.copy()
    (round_each if keeps_size else round_priorities)(table.reshape(-1))
    return table


def _checked_threshold(threshold: ArrayLike, num_links: int) -> NDArray[np.float64]:
    return checked_array("threshold (one for each link)", threshold, np.float64, (num_links,), -np.inf, np.inf).copy()


def _checked_gain(gain: ArrayLike, num_links: int) -> NDArray[np.float64]:
    """With the digits of a float32, so that the last bits of a power or an exponential decide no tie."""
    gains = checked_array("gain (one for each link)", gain, np.float64, (num_links,), 0, limits.GAIN)
    return np.maximum(gains, (gains > 0) / limits.GAIN).astype(np.float32).astype(np.float64)


def _checked_next_hop(next_hop: ArrayLike, network: Network, commodities: int) -> NDArray[np.int32]:
    nodes = network.num_nodes
    table = checked_array("next_hop (nodes × commodities)", next_hop, np.int32, (nodes, commodities), -1, nodes - 1)
    node = np.arange(nodes)[:, None]
    codes = node * nodes + table if network.one_way else np.minimum(node, table) * nodes + np.maximum(node, table)
    if (unlinked := (table >= 0) & ~np.isin(codes, network.links @ (nodes, 1))).any():
        a, c = np.argwhere(unlinked)[0]
        raise BpGymError(
            f"next_hop[{a}, {c}] is {table[a, c]}, which is no neighbour that node {a} can send to. Give one, or -1."
        )
    return frozen(table)


@builder
def rounded(values: Any) -> Any:
    return np.rint(values * (1 / GRID)) * GRID


def _rows(table: Any) -> int | None:
    try:
        return len(table) if np.ndim(table[0]) else None
    except TypeError, IndexError, KeyError, ValueError:
        return None
