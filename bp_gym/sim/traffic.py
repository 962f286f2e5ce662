"""Flows, the kinds of traffic, and packet arrivals."""

import math
import re
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.chains import switched
from bp_gym.compiled.draws.tables import Mix, draw_kinds, draw_totals, spread
from bp_gym.errors import BpGymError, check_number, check_whole, checked_array, frozen, plain_numbers
from bp_gym.sim.spells import check_spells, spell_length
from bp_gym.sim.value import Value


class Flow(NamedTuple):
    """Poisson arrivals of `rate` packets a slot, for `start <= slot < stop`. No stop means to the end.

    `source` and `destination` are node indices in an `Instance`, and node names in a `Scenario`.
    """

    source: Any
    destination: Any
    rate: float
    start: int = 0
    stop: int | None = None


NODE_ORDERS = ("network", "sorted")


class NodePlace(int):
    """The end of a flow as an index into the network's nodes, whatever their names."""

    among: int | None  # the size of the matrix that it is from, or None if the format defines the indices
    order: str | None = "network"  # one of NODE_ORDERS, or None if they must agree

    def __new__(cls, place: int, among: int | None = None, order: str | None = "network") -> Self:
        end = super().__new__(cls, place)
        end.among = among
        end.order = order
        return end

    def __repr__(self) -> str:
        # Results identify a scenario by its repr.
        return f"sorted[{self:d}]" if self.order == "sorted" else f"{self:d}"


@dataclass(frozen=True, eq=False)
class Flows(Value):
    """An instance's flows as columns, each of shape (flows,). Iterating gives one `Flow` at a time."""

    source: NDArray[np.int32]
    destination: NDArray[np.int32]
    rate: NDArray[np.float64]
    start: NDArray[np.int32]
    stop: NDArray[np.int32]

    def __post_init__(self) -> None:
        count = len(self.source)
        limits.check("flows", count, limits.FLOWS, "Use fewer flows.")
        for name, dtype, high in _COLUMNS:
            column = checked_array(f"The {name} of flows", getattr(self, name), dtype, (count,), 0, high)
            object.__setattr__(self, name, column)
        if count == 0:
            raise BpGymError("There is no flow. Give at least one.")
        if (self.source == self.destination).any():
            raise BpGymError("A flow ends at its own source. Give it another destination.")
        if (self.start > self.stop).any():
            raise BpGymError("A flow stops before it starts. It is active for start <= slot < stop.")

    @classmethod
    def of(cls, flows: Iterable[Flow], slots: int) -> Flows:
        rows = [flow._replace(stop=slots) if flow.stop is None else flow for flow in flows]
        columns: list[Any] = [[row[k] for row in rows] for k in range(len(Flow._fields))]
        return cls(*columns)

    def active_slots(self, slots: int) -> NDArray[np.int32]:
        if self.stop.item(self.stop.argmax()) <= slots:
            return self.stop - self.start
        return np.minimum(self.stop, slots) - np.minimum(self.start, slots)

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, index: int) -> Flow:
        return Flow(*(getattr(self, name)[index].item() for name in Flow._fields))

    def __iter__(self) -> Iterator[Flow]:
        return map(self.__getitem__, range(len(self)))


_COLUMNS = (
    ("source", np.int32, limits.NODES),
    ("destination", np.int32, limits.NODES),
    ("rate", np.float64, limits.PACKETS),
    ("start", np.int32, limits.SLOTS),
    ("stop", np.int32, limits.SLOTS),
)


def checked_range(what: str, value: Any, low: float, high: float) -> tuple[float, float]:
    """A number, or the ends of a uniform distribution, as (low, high)."""
    ends = tuple(value) if isinstance(value, list | tuple) else (value, value)
    if len(ends) != 2:
        raise BpGymError(f"{what} must be a number or a pair (low, high), not {value!r}.")
    least = check_number(what, ends[0], low, high)
    return float(least), float(check_number(f"The upper end of {what}", ends[1], least, high))


@dataclass(frozen=True)
class Traffic:
    """How flows get their rates. A rate is a number, or the ends of a uniform draw.

    Attributes:
        bursty_share: The chance that a flow is a burst rather than a stream.
        streaming_rate: Packets a slot, for the whole episode.
        burst_rate: Packets a slot, during the burst.
        burst_slots: The length of a burst. It starts with the episode.
        sinks: How many destinations the random flows share. None gives each its own.
        on_share: The share of slots in which a stream is on. It then sends at its rate ÷ this, so its mean stays.
        on_slots: The mean length of a time on. With None, each slot is on independently.
    """

    bursty_share: float = 0.5
    streaming_rate: float | tuple[float, float] = (0.2, 1.0)
    burst_rate: float | tuple[float, float] = (6.6, 33.0)
    burst_slots: int = 30
    sinks: int | None = None
    on_share: float | None = None
    on_slots: float | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_number("bursty_share", self.bursty_share, 0, 1)
        check_whole("burst_slots", self.burst_slots, 1, limits.SLOTS)
        if self.sinks is not None:
            check_whole("sinks", self.sinks, 1, limits.NODES)
        if self.on_share is not None:
            check_spells("on_slots", check_number("on_share", self.on_share, 1e-6, 1), self.on_slots)
        elif self.on_slots is not None:
            raise BpGymError("on_slots says how long a stream stays on. Give on_share too, from 0 to 1.")
        for name in ("streaming_rate", "burst_rate"):
            object.__setattr__(self, name, checked_range(name, getattr(self, name), 0, limits.PACKETS))

    def __repr__(self) -> str:
        # Folders of results know their traffic by this text, and those without the later fields must still match.
        shown = {name: value for name, value in vars(self).items() if value is not None}
        return f"Traffic({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def draw(self, rng: np.random.Generator, ends: NDArray[Any], slots: int) -> Flows:
        """Flows between the (sources, destinations) in `ends`."""
        source, destination = frozen(ends.astype(np.int32))
        rate, start, stop = draw_kinds(rng, mix_of(self), len(source), slots)
        return Flows.unchecked(source=source, destination=destination, rate=rate, start=start, stop=stop)


TRAFFIC = {
    "mixed": Traffic(),
    "streaming": Traffic(bursty_share=0),
    "light-bursts": Traffic(bursty_share=1, burst_rate=(2.0, 10.0)),
    "heavy-bursts": Traffic(bursty_share=1),
}


def mix_of(traffic: Any) -> Mix:
    return Mix(float(traffic.bursty_share), traffic.streaming_rate, traffic.burst_rate, traffic.burst_slots)


def flow_counts(nodes: int, flows_per_node: tuple[float, float]) -> tuple[int, int]:
    """The fewest and the most. Rounding first keeps 0.3 × 10 from counting as more than 3."""
    fewest, most = flows_per_node
    return math.floor(round(fewest * nodes, 9)), math.ceil(round(most * nodes, 9))


def draw_arrivals(rng: np.random.Generator, flows: Flows, slots: int) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """(slots, flows) independent Poisson counts, and their totals: a total is spread over the active slots."""
    active = frozen(flows.active_slots(slots))
    limits.check_packets(sum((expected := flows.rate * active).tolist()))
    totals, packets = draw_totals(rng, expected)
    limits.check_packets(packets)
    return spread(rng, totals, packets, flows.start, active, slots), totals


def on_and_off(
    rng: np.random.Generator, traffic: Traffic, flows: Flows, arrivals: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """The arrivals, with those of the streams drawn again as they go on and off, and their totals."""
    bursty = frozen(flows.active_slots(len(arrivals)) < len(arrivals))
    found, totals = switched(rng, arrivals, flows.rate, bursty, *switching_of(traffic))
    limits.check_packets(totals.sum().item())
    return found, totals


def switching_of(traffic: Traffic) -> tuple[float, float]:
    return float(traffic.on_share or 1), spell_length(traffic.on_slots)


def checked_flows(flows: Any) -> tuple[tuple[Any, ...], ...]:
    try:
        checked = tuple(tuple(flow) for flow in flows if not isinstance(flow, str | dict))
        if checked and len(checked) == len(flows) and all(2 <= len(flow) <= 5 for flow in checked):
            hash(checked)
            return checked
    except TypeError:
        pass
    raise BpGymError("flows must list (source, destination) pairs, or bp_gym.Flow(source, destination, rate).")


def check_offered(flows: Sequence[tuple[Any, ...]], slots: int) -> None:
    given = [Flow(*flow) for flow in flows if len(flow) > 2]
    for flow in given:
        check_number(f"The rate of the flow from {flow.source!r} to {flow.destination!r}", flow.rate, 0)
    packets = sum(flow.rate * (slots if flow.stop is None else min(slots, flow.stop - flow.start)) for flow in given)
    limits.check(
        "packets", packets, limits.PACKETS, "Rates are packets a slot: scale them with load=, or total= of load_flows."
    )


def ends_by_name(flows: Sequence[tuple[Any, ...]], names: Sequence[Hashable]) -> NDArray[np.int64]:
    """Return the indices of the nodes that the flows name, with shape (2, flows)."""
    # A file's names are text, so node 7 may be requested as 7 or "7".
    index_by_name: dict[Hashable, int] = {str(name): index for index, name in enumerate(names)}
    index_by_name |= {name: index for index, name in enumerate(names)}
    ends = [end for flow in flows for end in flow[:2]]
    sorted_indices = None
    indices = []
    for end in ends:
        if not isinstance(end, NodePlace):
            index = index_by_name.get(end)
            indices.append(_find_node(str(end), index_by_name, names) if index is None else index)
            continue
        _check_node_index(end, names)
        if end.order != "network" and sorted_indices is None:
            sorted_indices = _sort_nodes(tuple(map(str, names)))
            if end.order is None:
                _check_order_is_unambiguous(names, sorted_indices)
        indices.append(sorted_indices[end] if sorted_indices and end.order == "sorted" else int(end))
    return np.array(indices).reshape(-1, 2).T


def _find_node(name: str, index_by_name: dict[Hashable, int], names: Sequence[Hashable]) -> int:
    if name in index_by_name:
        return index_by_name[name]
    name_by_key = {str(known_name).casefold(): known_name for known_name in names}
    matches = get_close_matches(name.casefold(), name_by_key, 1, 0.5)
    suggestion = f" Did you mean {name_by_key[matches[0]]!r}?" if matches else ""
    examples = ", ".join(map(str, names[:5]))
    raise BpGymError(f"A flow names the unknown node {name!r}.{suggestion} Nodes are named {examples}, ...")


def _check_node_index(end: NodePlace, names: Sequence[Hashable]) -> None:
    if end >= len(names) or end.among not in (None, len(names)):
        size = f"are for {end.among} nodes" if end.among else f"name the node index {end:d}"
        raise BpGymError(
            f"The demands have no node names and {size}, but the network has {len(names)} nodes. Pass the whole "
            "network that they were made for."
        )


@lru_cache(maxsize=16)
def _sort_nodes(names: tuple[str, ...]) -> tuple[int, ...]:
    """Return the node indices in the natural order of `names`, in which n2 comes before n10."""

    def get_sort_key(index: int) -> list[Any]:
        parts = re.split(r"(^-\d{1,100}|\d{1,100})", names[index])
        return [int(part) if position % 2 else part for position, part in enumerate(parts)]

    return tuple(sorted(range(len(names)), key=get_sort_key))


def _check_order_is_unambiguous(names: Sequence[Hashable], sorted_indices: Sequence[int]) -> None:
    for row, index in enumerate(sorted_indices):
        if row != index:
            raise BpGymError(
                f"The demand matrix has no labels, so its row {row} could be node {names[row]!r:.40}, in the "
                f"network's order, or node {names[index]!r:.40}, in sorted order. Label its rows and columns, or pass "
                "node_order='network' or node_order='sorted' to load_flows (--flows-node-order)."
            )


def check_node_indices(flows: Sequence[tuple[Any, ...]], first_dropped_index: int | None) -> None:
    """Raise `BpGymError` if a flow's end is an index that moved when a reader dropped nodes."""
    if first_dropped_index is None:
        return
    # A matrix states its number of nodes, which `ends_by_name` checks.
    indices = [end for flow in flows for end in flow[:2] if isinstance(end, NodePlace) and end.among is None]
    if any(index >= first_dropped_index for index in indices):
        raise BpGymError(
            f"The demands refer to nodes by index, but node {first_dropped_index} was dropped from the network, which "
            "shifts the indices. Pass the whole network, or demands with node names."
        )
