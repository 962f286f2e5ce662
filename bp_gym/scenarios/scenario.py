"""Distributions of routing instances."""

import copy
import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.generator import uniform
from bp_gym.compiled.draws.instances import TRIES
from bp_gym.compiled.draws.tables import MOST_DEVIATION, draw_ends, draw_rates
from bp_gym.errors import BpGymError, check_choice, check_number, check_whole, frozen, plain_numbers
from bp_gym.io.readers.demands import load_flows, needs_loading
from bp_gym.scenarios.checks import Unset, check_together
from bp_gym.seeds import own_stream
from bp_gym.sim.directions import cables_of
from bp_gym.sim.failures import Failures, with_failures
from bp_gym.sim.instance import Instance, Topology, mishaps_of
from bp_gym.sim.measurements import Measurements
from bp_gym.sim.mobility import Mobility, after_step, radio_range_of
from bp_gym.sim.network import Network, as_wired, match_links, unit_disk, with_conflict_radius
from bp_gym.sim.signalling import Signalling, draw_backoff
from bp_gym.sim.trace import Trace, rounding_of, snapshots
from bp_gym.sim.traffic import (
    TRAFFIC,
    Flow,
    Flows,
    Traffic,
    check_node_indices,
    checked_flows,
    checked_range,
    draw_arrivals,
    ends_by_name,
    flow_counts,
    on_and_off,
)
from bp_gym.sim.uncertainty import Fading, Losses, with_fading, with_losses

PAPER_SIZES = tuple(range(20, 111, 10))
PAPER_DENSITY = 8 / math.pi
# The fields of a scenario that are values of their own. JSON has dicts in their place.
NESTED: dict[str, Any] = {
    "traffic": Traffic,
    "mobility": Mobility,
    "failures": Failures,
    "losses": Losses,
    "fading": Fading,
    "signalling": Signalling,
}


_ENDS = tuple[float, ...]


def _flag(kind: Any, text: str) -> dict[str, Any]:
    """For a field that the commands and the trainers' configurations offer as it is: its type there, and its help."""
    return {"flag": kind, "help": text}


_Unset = Unset  # the name by which pickles know it


@dataclass(frozen=True)
class Scenario:
    """A distribution of instances. The defaults are the paper's test distribution.

    A pair (low, high) stands for a uniform draw.

    Attributes:
        nodes: The size of random networks, or sizes to choose from.
        density: Nodes per square radio range.
        conflict_radius: In median link lengths; 0 is the interface model. If it is given beside `network`, it
            replaces that network's conflicts.
        traffic: `mixed`, `streaming`, `light-bursts`, `heavy-bursts`, or a `Traffic`.
        flows_per_node: The number of flows, over that of nodes.
        link_rate: Long-term link rates in packets a slot, for networks that bring none.
        rate_deviation: The standard deviation of real-time link rates, in packets a slot.
        slots: The length of an episode.
        network: In place of random networks, one from `load_network`, or a list from which each instance draws one.
        flows: By node name: `Flow` values, or (source, destination) pairs that get their rates from `traffic`, or
            any source of `load_flows`.
        mobility: Random steps of the nodes.
        failures: Links that go down and come back.
        trace: In place of random networks, the movements or the link quality from `load_trace`.
        radio_range: For a trace of movements: nodes this close are linked, in the unit of its positions.
        slot_seconds: For a trace: the length of a slot.
        trace_interval: For a trace: the slots between two looks at it. Each look starts a new topology.
        losses: Transmissions that fail. A network with a measured `loss` has independent ones unless this is given.
        fading: Link rates that drift.
        buffer: The most packets that a node holds. A pair is drawn for each node.
        deadline: The most slots that a packet may be under way. A pair is drawn for each flow.
        wired: Whether each link is two one-way links, and none conflict. A network of one-way links stays as it is.
        load: Scale all flows' rates by one factor, so that the mean traffic is this share of the first network's
            capacity bound.
        signalling: What it costs to know the neighbours' queues and to agree on a schedule. None is free.
    """

    nodes: int | Sequence[int] = field(
        default=PAPER_SIZES,
        metadata=_flag(
            tuple[int, ...],
            "Sizes of the random networks. Unset: 20 to 110, but 20 to 60 for `train mse` and 50 for pictures.",
        ),
    )
    density: float = field(default=PAPER_DENSITY, metadata=_flag(float, "Nodes per square radio range. Unset: 8/π."))
    conflict_radius: float | tuple[float, float] = field(
        default=Unset((1.0, 1.0)),
        metadata=_flag(
            float, "In median link lengths. 0 is the interface model. Unset: 1, but 0 to 0.8 for `train mse`."
        ),
    )
    traffic: str | Traffic = field(
        default="mixed",
        metadata=_flag(
            Literal["mixed", "streaming", "light-bursts", "heavy-bursts"],
            "The kind of flows. Unset: mixed, but streaming for `train mse`.",
        ),
    )
    flows_per_node: float | tuple[float, float] = field(
        default=(0.3, 0.5),
        metadata=_flag(_ENDS, "Flows over nodes: one number, or the ends of a uniform draw. Unset: 0.3 0.5."),
    )
    link_rate: float | tuple[float, float] = field(
        default=(10.0, 42.0),
        metadata=_flag(_ENDS, "Long-term link rates in packets a slot: one number, or two ends. Unset: 10 42."),
    )
    rate_deviation: float = field(
        default=3.0, metadata=_flag(float, "Standard deviation of real-time link rates, in packets a slot. Unset: 3.")
    )
    slots: int = field(
        default=1000, metadata=_flag(int, "The length of an episode. Unset: 1,000, but 200 for `train mse`.")
    )
    network: Network | Sequence[Network] | None = None
    flows: Any = None
    mobility: Mobility | None = None
    failures: Failures | None = None
    trace: Trace | None = None
    radio_range: float | None = None
    slot_seconds: float | None = field(default=None, metadata=_flag(float, "For --trace: the length of a slot."))
    trace_interval: int = field(
        default=10, metadata=_flag(int, "For --trace: the slots between two looks at it. Unset: 10.")
    )
    losses: Losses | None = None
    fading: Fading | None = None
    buffer: int | tuple[int, int] | None = field(
        default=None, metadata=_flag(int, "The most packets that a node holds. The rest overflow.")
    )
    deadline: int | tuple[int, int] | None = field(
        default=None, metadata=_flag(int, "The most slots that a packet may be under way. Then it expires.")
    )
    wired: bool = field(
        default=False,
        metadata=_flag(bool, "Links are one-way and do not conflict. --network keeps its directions and capacities."),
    )
    load: float | None = field(
        default=None, metadata=_flag(float, "Scale the traffic to this share of the capacity bound.")
    )
    signalling: Signalling | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        sizes: Any = self.nodes
        sizes = tuple(sizes) if isinstance(sizes, list | tuple | range | np.ndarray) else (sizes,)
        for size in sizes or [None]:
            check_whole("nodes", size, 2, limits.NODES)
        check_number("density", self.density, 0.01, 10_000)
        check_number("rate_deviation", self.rate_deviation, 0, MOST_DEVIATION)
        check_whole("slots", self.slots, 1, limits.SLOTS)
        if not isinstance(self.traffic, Traffic):
            check_choice("traffic", self.traffic, TRAFFIC)
        for name, kind in (NESTED | {"trace": Trace}).items():
            if name != "traffic" and not isinstance(getattr(self, name), kind | None):
                raise BpGymError(f"{name} must be a bp_gym.{kind.__name__}, not {getattr(self, name)!r:.40}.")
        if not isinstance(self.conflict_radius, Unset):
            vars(self)["conflict_radius"] = checked_range("conflict_radius", self.conflict_radius, 0, 1000)
        flows = list(self.flows) if isinstance(self.flows, Iterator) else self.flows
        if needs_loading(flows):
            flows = load_flows(flows)
        vars(self).update(
            nodes=tuple(map(int, sizes)),
            flows_per_node=checked_range("flows_per_node", self.flows_per_node, 0, 0.5),
            link_rate=checked_range("link_rate", self.link_rate, limits.LEAST_MEAN_RATE, limits.RATE),
            flows=None if flows is None else checked_flows(flows),
        )
        check_together(self)
        for network in self.networks:
            check_node_indices(self.flows or (), network.first_dropped_index)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The sizes of random networks."""
        return tuple(self.nodes)  # type: ignore[arg-type]

    @property
    def networks(self) -> tuple[Network, ...]:
        """The networks on which instances start, or none if they are random."""
        if self.trace:
            return (self.trace.network if isinstance(self.trace, Measurements) else self._snapshots[0],)
        return (self.network,) if isinstance(self.network, Network) else tuple(self.network or ())

    @property
    def changes(self) -> bool:
        """Whether links change during an episode."""
        return bool(self.mobility or self.failures or self._has_movements)

    @cached_property
    def mishaps(self) -> tuple[str, ...]:
        """Which of a result's `failed`, `overflowed`, `expired`, `bids`, `beacons` and `collided` can be above 0."""
        lossy = bool(self.losses) or any(network.loss is not None for network in self.networks)
        return mishaps_of(lossy, self.buffer, self.deadline, self.signalling)

    @property
    def digest(self) -> str | None:
        """A short hash of the content of its networks or its trace, or None if its networks are random."""
        if not self.networks:
            return None
        digest = hashlib.sha256(repr(self.trace).encode())
        for network in self.networks:
            # Positions in degrees pass through a projection, whose last digits depend on the processor.
            places = None if network.positions is None else network.positions.astype(np.float32)
            digest.update(b"one-way" * network.one_way)
            for array in (network.links, network.conflicts, network.mean_rates, places):
                digest.update(b"none" if array is None else array.tobytes())
            digest.update(b"" if network.loss is None else network.loss.tobytes())
        return digest.hexdigest()[:12]

    @cached_property
    def max_nodes(self) -> int:
        """No instance has more nodes."""
        return max([network.num_nodes for network in self.networks] or self.sizes)

    @cached_property
    def max_flows(self) -> int:
        """No instance has more flows."""
        return len(self.flows) if self.flows else max(flow_counts(self.max_nodes, self._range("flows_per_node"))[1], 1)

    @cached_property
    def max_links(self) -> int:
        """No instance has more links. It is over four deviations above the mean, so few are drawn again."""
        known = self._snapshots if self._has_movements else self.networks
        given = [network.num_links * (1 + (self.wired and not network.one_way)) for network in known]
        if given and not self.mobility:
            return max(given)
        nodes = self.max_nodes
        reach = min(math.sqrt(self.density / nodes), 1)
        chance = math.pi * reach**2 - 8 / 3 * reach**3 + reach**4 / 2  # that two points of a square link
        pairs = nodes * (nodes - 1) // 2
        mean = max(given) if given else pairs * chance
        spread = math.sqrt(mean * max(mean / nodes, 3.5))
        return min(64 * math.ceil((mean + 3.4 * spread) / 64), pairs) * (1 + self.wired)

    def changed(self, **fields: Any) -> Self:
        """A copy with other values of these fields. Unlike `dataclasses.replace`, it keeps all that a subclass adds."""
        if not fields:
            return self
        for name in fields:
            check_choice("field of a scenario", name, self.__dataclass_fields__)
        other = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        vars(other).update(fields)
        other.__post_init__()
        return other

    @property
    def has_own_draw(self) -> bool:
        """Whether a subclass decides the instances, so that the fields say nothing certain about them."""
        return type(self).draw is not Scenario.draw

    def draw(self, seed: int | Sequence[int] | np.random.Generator) -> Instance:
        """One instance. The same seed gives the same one."""
        rng = np.random.default_rng(seed)
        (radius, nodes), networks = draw_radius_and_size(self, rng), self.networks
        network = networks[rng.integers(len(networks))] if networks else random_network(self, rng, nodes, radius)
        return self.draw_on(rng, network, radius)

    def draw_on(self, rng: np.random.Generator, network: Network, conflict_radius: float) -> Instance:
        """The rates, traffic and changes of an instance whose first network and conflict radius are drawn."""
        if self.network and not isinstance(self.conflict_radius, Unset):
            network = with_conflict_radius(network, conflict_radius)
        network = as_wired(network) if self.wired else network
        if (mean_rates := network.mean_rates) is None:
            cables = cables_of(network)
            mean_rates = frozen(uniform(rng, self._range("link_rate"), int(cables.max(initial=-1)) + 1)[cables])
        flows = self._draw_flows(rng, network)
        rates = draw_rates(rng, mean_rates, self.rate_deviation, min(self._interval, self.slots))
        topologies = [Topology.unchecked(network=network, mean_rates=mean_rates, rates=rates)]
        if self.load is None:
            arrivals, packets = draw_arrivals(rng, flows, self.slots)
        else:  # the arrivals take nothing from `rng`, so at every load the links have the same luck
            whole = self._with_luck(rng, topologies)
            from bp_gym.sim.capacity import at_load  # SciPy's solvers are slow to import

            flows = at_load(self.load, flows, whole[0], self.slots)
            arrivals, packets = draw_arrivals(own_stream(rng, "load"), flows, self.slots)
        if self._interval < self.slots:
            topologies += self._draw_moves(rng, network, mean_rates, conflict_radius)
        if self.failures:
            topologies = with_failures(self.failures, rng, topologies)
        topologies = whole if self.load is not None and not self.changes else self._with_luck(rng, topologies)
        if isinstance(self.traffic, Traffic) and self.traffic.on_share:
            arrivals, packets = on_and_off(own_stream(rng, "on-off"), self.traffic, flows, arrivals)
        if self.signalling and self.signalling.window:
            stream = own_stream(rng, "backoff")
            backoffs = [{"backoff": draw_backoff(stream, self.signalling, one.rates.shape)} for one in topologies]
            topologies = [Topology.unchecked(**vars(one) | own) for one, own in zip(topologies, backoffs, strict=True)]
        drawn: dict[str, Any] = {"arrivals": arrivals, "packets": packets, "signalling": self.signalling}
        for name, count in (("buffer", network.num_nodes), ("deadline", len(flows))):
            if isinstance(ends := getattr(self, name), tuple):
                drawn[name] = frozen(own_stream(rng, name).integers(ends[0], ends[1] + 1, count, np.int32))
            elif ends is not None:
                drawn[name] = frozen(np.full(count, ends, np.int32))
        drawn |= {"flows": flows, "topologies": tuple(topologies), "moves": tuple(topologies[1:])}
        return Instance.unchecked(**vars(topologies[0]), **drawn)

    def _with_luck(self, rng: np.random.Generator, topologies: list[Topology]) -> list[Topology]:
        """With fading and losses, which take nothing from `rng`."""
        if self.fading:
            topologies = with_fading(self.fading, own_stream(rng, "fading"), topologies)
        if isinstance(self.trace, Measurements):
            topologies = self.trace.replayed(own_stream(rng, "losses"), topologies, self.slot_seconds or 0)
        elif self.losses or topologies[0].network.loss is not None:
            topologies = with_losses(self.losses or Losses(), own_stream(rng, "losses"), topologies)
        return topologies

    def _range(self, name: str) -> tuple[float, float]:
        return getattr(self, name)

    @property
    def _has_movements(self) -> bool:
        return bool(self.trace) and not isinstance(self.trace, Measurements)

    @property
    def _interval(self) -> int:
        """The slots between moves."""
        if self._has_movements:
            return self.trace_interval
        return self.mobility.interval if self.mobility else self.slots

    @cached_property
    def _snapshots(self) -> list[Network]:
        assert self.trace and self.radio_range and self.slot_seconds
        seconds = [self.trace.start + slot * self.slot_seconds for slot in range(0, self.slots, self.trace_interval)]
        if seconds[-1] - rounding_of(seconds[-1], self.trace.start) > self.trace.stop and not self.trace.holds:
            raise BpGymError(
                f"The trace ends at {self.trace.stop:g} s, but the episode at {seconds[-1]:g} s, so all nodes would be "
                f"absent at its end. Lower slots={self.slots} or slot_seconds={self.slot_seconds:g}."
            )
        return snapshots(self.trace, seconds, self.radio_range, self._range("conflict_radius")[0])

    def _draw_flows(self, rng: np.random.Generator, network: Network) -> Flows:
        traffic = self.traffic if isinstance(self.traffic, Traffic) else TRAFFIC[self.traffic]
        if self.flows is None:
            counts = flow_counts(network.num_nodes, self._range("flows_per_node"))
            ends = draw_ends(rng, network.num_nodes, *counts, traffic.sinks or 0)
            return traffic.draw(rng, np.array(ends), self.slots)
        pairs = zip(traffic.draw(rng, ends_by_name(self.flows, network.names), self.slots), self.flows, strict=True)
        flows = [Flow(*ours[:2], *given[2:]) if given[2:] else ours for ours, given in pairs]
        if self.load is not None and (most := max(flow.rate for flow in flows)) > limits.PACKETS:
            unit = 10.0 ** math.floor(math.log10(most))  # such as bits a second. The load undoes any power of ten.
            flows = [flow._replace(rate=flow.rate / unit) for flow in flows]
        return Flows.of(flows, self.slots)

    def _draw_moves(
        self, rng: np.random.Generator, network: Network, mean_rates: NDArray[np.float64], radius: float
    ) -> Iterator[Topology]:
        radio_range = radio_range_of(network) if self.network else 1.0
        radius = radius if network.conflict_radius is None else network.conflict_radius
        for move, start in enumerate(range(self._interval, self.slots, self._interval), 1):
            if self.mobility:
                moved = after_step(self.mobility, rng, network, radio_range, radius, self.max_links)
            else:
                moved = self._snapshots[move]
            if moved is not network:
                fresh, old = (
                    uniform(rng, self._range("link_rate"), moved.num_links),
                    match_links(network.links, moved.links),
                )
                fresh[old >= 0] = mean_rates[old[old >= 0]]
                network, mean_rates = moved, frozen(fresh)
            rates = draw_rates(rng, mean_rates, self.rate_deviation, min(self._interval, self.slots - start))
            yield Topology.unchecked(network=network, mean_rates=mean_rates, rates=rates)


TRAINING_SCENARIO = Scenario(
    nodes=(20, 30, 40, 50, 60), conflict_radius=(0.0, 0.8), traffic="streaming", flows_per_node=(0.15, 0.3), slots=200
)


def draw_radius_and_size(scenario: Scenario, rng: np.random.Generator) -> tuple[float, int]:
    """The first draws of an instance: its conflict radius, and its number of nodes if its network is random."""
    radius, sizes = uniform(rng, scenario.conflict_radius), scenario.sizes
    return radius, sizes[rng.integers(len(sizes))] if len(sizes) > 1 else sizes[0]


def random_network(scenario: Scenario, rng: np.random.Generator, nodes: int, conflict_radius: float) -> Network:
    """Nodes uniform in a square and linked within distance 1, drawn again until connected."""
    for _ in range(TRIES):
        positions = frozen(rng.random((nodes, 2)) * math.sqrt(nodes / scenario.density))
        if network := unit_disk(
            positions, 1.0, conflict_radius, range(nodes), scenario.max_links // (1 + scenario.wired)
        ):
            return network
    raise never_connected(nodes)


def never_connected(nodes: int) -> BpGymError:
    return BpGymError(f"No connected network of {nodes} nodes in {TRIES} tries. Raise the density.")
