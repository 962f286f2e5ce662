"""What `NetworkControl-v0` shows: its parts, its graph, and the features that last as long as the topology."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import in_whole_lines
from bp_gym.compiled.batch import Row, Table
from bp_gym.compiled.cliques import maximal_cliques
from bp_gym.compiled.engine.steering import Steering, flags_of, steering_for
from bp_gym.compiled.graphs import bundled, median_in_place
from bp_gym.compiled.history import FULL_ROWS
from bp_gym.compiled.jit import builder, inline, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, give_up_if, zeros
from bp_gym.compiled.jit.lanes import maximum
from bp_gym.compiled.known import Known
from bp_gym.compiled.prices import balanced, demand_of
from bp_gym.compiled.scores import pairwise_sum
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.link_control.view import bounded, link_observer
from bp_gym.envs.links import CONFLICTS, conflicts_of, conflicts_part, packed, unpacked
from bp_gym.envs.network_control.features import NETWORK_FEATURES, FlowColumns, NetworkObserver
from bp_gym.envs.routing.features import features_of
from bp_gym.envs.tables import Part, Parts, Rows, TableAction, TableView, check_nodes, row_type
from bp_gym.errors import frozen
from bp_gym.sim.schemes import Constants, Scheme, constants_of, weights_of

_row_type = cache(row_type)
TYPICAL_DEGREE, TYPICAL_INTERVAL, _PRICE_ROUNDS = 6, 10, 10
Made = tuple[NetworkObserver, NDArray[np.float32]]


class NetworkViewMaker(NamedTuple):
    """The maker of the view's observer. Its tables have the rows of the whole padding."""

    links: NDArray[np.void]
    nodes: NDArray[np.void]
    queues: NDArray[np.void]  # (nodes, commodities)
    scheme: Constants
    interval: int

    @inline
    def make(self, known: Known, steering: Steering, arena: Arena) -> Made:
        """The observer and the static features of a compiled reset. Python calls `_made` with its own cliques."""
        held = len(arena) // 4
        cliques, complete = maximal_cliques(known.rivals, limits.CLIQUE_WORK, limits.CLIQUE_MEMBERS, held, arena)
        give_up_if(not complete)
        return _made(self, known, steering, frozen(cliques), arena)


@dataclass(frozen=True)
class GraphOfRows(TableView):
    """Links, nodes and queues with their masks, the `ends` of the links, and if asked for, their `conflicts`."""

    conflicts: bool = False
    columns: ClassVar[dict[str, tuple[str, ...]]]  # for each kind of row

    def parts(self, padding: Padding) -> dict[str, Part]:
        links, nodes, commodities = padding
        limits.check("nodes × flows to observe", nodes * commodities, limits.QUEUES // 4, "Use fewer.")
        counts = {"link": links, "node": nodes, "queue": nodes * commodities}
        parts = {f"{kind}s": Part(counts[kind] * len(row), np.float32, 2) for kind, row in self.columns.items()}
        flags = {"link_mask": links, "node_mask": nodes, "commodity_mask": commodities, "ends": 2 * links}
        parts |= {name: Part(length, np.float32, 1) for name, length in flags.items()}
        return parts | ({"conflicts": conflicts_part(links, np.float32)} if self.conflicts else {})

    def fitted(self, padding: Padding, sizes: Padding) -> Padding:
        return super().fitted(check_nodes(padding, sizes), sizes)

    def rows(self, episode: Episode) -> dict[str, Rows]:
        return _rows(*episode.sizes, episode.padding.commodities, [len(names) for names in self.columns.values()])

    def edges(self, episode: Episode) -> dict[tuple[str, str, str], NDArray[np.integer]]:
        return _edges(episode.stepper.known.links, *episode.sizes[1:], conflicts_of(episode).T)

    def tables(self, parts: Parts) -> tuple[NDArray[np.void], NDArray[np.void], NDArray[np.void]]:
        """The rows of the whole padding, with named columns: links, nodes, and queues (nodes, commodities)."""
        links, nodes, queues = (parts[f"{kind}s"].view(_row_type(names)) for kind, names in self.columns.items())
        return links, nodes, queues.reshape(len(nodes), -1)

    def finish(self, episode: Episode, parts: Parts, static: NDArray[np.float32]) -> None:
        for kind, size in zip(("link", "node", "commodity"), episode.sizes, strict=True):
            parts[f"{kind}_mask"][:size] = 1
        parts["ends"][: 2 * episode.num_links] = episode.stepper.known.links.ravel() / episode.padding.nodes
        if self.conflicts:
            parts["conflicts"][:] = packed(conflicts_of(episode), episode.padding.links)


@dataclass(frozen=True)
class NetworkView(GraphOfRows):
    """The rows of `NETWORK_FEATURES`."""

    columns, history_rows, bytes_per_link = NETWORK_FEATURES, FULL_ROWS, 3000

    def maker(self, parts: Parts, scheme: Scheme, interval: int) -> NetworkViewMaker:
        return NetworkViewMaker(*self.tables(parts), constants_of(scheme), interval)

    def observer(self, episode: Episode, parts: Parts) -> NetworkObserver:
        known, action = episode.known, episode.interface.action
        if isinstance(action, TableAction) and "lifts" in action.sets:
            steering = action.steering(episode)
        else:
            steering = steering_for(known.adjacency, known.destinations, flags_of(()), False, None)
        cliques = episode.stepper.topology.network.cliques
        observer, static = _made(self.maker(parts, episode.scheme, episode.interval), known, steering, cliques, None)
        self.finish(episode, parts, static)
        return observer


def graph_of(observation: Parts) -> tuple[dict[str, Rows], dict[tuple[str, str, str], NDArray[np.integer]]]:
    """The rows and edges of an observation that has the conflicts."""
    masks = [observation[f"{kind}_mask"] for kind in ("link", "node", "commodity")]
    links, nodes, commodities = (int(np.count_nonzero(mask)) for mask in masks)
    ends = np.rint(observation["ends"][: 2 * links].astype(np.float64) * len(masks[1])).astype(np.intp).reshape(-1, 2)
    conflicts = unpacked(observation["conflicts"], len(masks[0]), links)
    padded = {"links": len(masks[0]), "nodes": len(masks[1]), "queues": len(masks[1]) * len(masks[2])}
    columns = [len(observation[name]) // rows for name, rows in padded.items()]
    return _rows(links, nodes, commodities, len(masks[2]), columns), _edges(ends, nodes, commodities, conflicts)


def _rows(links: int, nodes: int, commodities: int, width: int, columns: list[int]) -> dict[str, Rows]:
    shapes = {"link": (links,), "node": (nodes,), "queue": (nodes, commodities, width)}
    return {kind: Rows(f"{kind}s", count, *shapes[kind]) for kind, count in zip(shapes, columns, strict=True)}


def _edges(
    ends: NDArray[np.integer], nodes: int, commodities: int, conflicts: NDArray[np.integer]
) -> dict[tuple[str, str, str], NDArray[np.integer]]:
    links, queues = np.arange(len(ends)), np.arange(nodes * commodities)
    return {
        ("link", "from", "node"): np.stack([links, ends[:, 0]]),
        ("link", "to", "node"): np.stack([links, ends[:, 1]]),
        ("queue", "at", "node"): np.stack([queues, queues // commodities]),
        CONFLICTS: conflicts,
    }


@builder
def _prices(known: Known, cliques: NDArray[np.int32], arena: Arena) -> Row:
    """The weights of the rule `prices`, after fewer rounds."""
    graph, rates, demand = known.adjacency, known.effective_rates, empty(len(known.rate), np.float64, arena)
    for flow in range(len(demand)):
        demand[flow] = demand_of(known.expected_packets[flow], known.bursty[flow], known.slots)
    weights, _, _ = balanced(
        graph, cliques, rates, known.source, known.commodities, known.destinations, demand, _PRICE_ROUNDS, arena
    )
    return weights


@builder
def _made(maker: NetworkViewMaker, known: Known, steering: Steering, cliques: NDArray[np.int32], arena: Arena) -> Made:
    """Write the lasting features, and give the observer. It shares the steering's routes, to find no path twice."""
    usual, static = weights_of(maker.scheme, known.effective_rates, arena), features_of(known, arena)
    count, commodities = len(known.adjacency.order), len(known.destinations)
    links, nodes, queues = maker.links[: len(usual)], maker.nodes[:count], maker.queues[:count]
    _describe_network(links, nodes, known, _prices(known, cliques, arena), usual, maker.interval)
    _describe_commodities(queues, known, zeros((4, commodities), np.float64, arena))
    observer = NetworkObserver(
        of_links=link_observer(links, known, static, usual, arena),
        nodes=nodes,
        queues=queues,
        usual=usual,
        flows=FlowColumns(known.source, known.commodities, known.rate, known.start, known.stop, known.bursty),
        rivals=bundled(known.rivals, arena),
        routes=steering.routes,
        distances=steering.distances,
        weights=empty(len(usual), np.float64, arena),
        by_commodity=empty(commodities, np.float64, arena),
        hops=empty(count * commodities, np.float64, arena),
        sums=in_whole_lines(2, len(usual), arena),
    )
    return observer, static


@kernel
def _describe_network(
    links: NDArray[np.void], nodes: NDArray[np.void], known: Known, prices: Row, usual: Row, interval: int
) -> None:
    start, mean_loss = known.adjacency.start, pairwise_sum(known.loss) / maximum(len(links), 1)
    whole = len(known.buffer) > 0, len(known.deadline) > 0, bounded(interval / TYPICAL_INTERVAL), mean_loss
    for link in range(len(links)):
        row = links[link]
        row.price = bounded(prices[link] / usual[link] if usual[link] > 0 else 1.0)
        row.has_buffers, row.has_deadlines, row.interval, row.mean_loss = whole
    for node in range(len(nodes)):
        row = nodes[node]
        row.degree = bounded((signed(start[node + 1]) - signed(start[node])) / TYPICAL_DEGREE)
        row.has_buffers, row.has_deadlines, row.interval, row.mean_loss = whole


@kernel
def _describe_commodities(queues: NDArray[np.void], known: Known, sums: Table) -> None:
    """Write the queues' columns that depend only on the commodity. `sums` (4, commodities) is scratch, all zeros."""
    flows, packets, bursts, spare = sums[0], sums[1], sums[2], sums[3]
    for flow in range(len(known.commodities)):
        commodity = unsigned(known.commodities[flow])
        flows[commodity] += 1
        packets[commodity] += known.expected_packets[flow]
        bursts[commodity] += known.bursty[flow]
    for commodity in range(len(flows)):
        spare[commodity] = packets[commodity] = maximum(packets[commodity] / flows[commodity], 1.0)
    typical = median_in_place(spare)
    for commodity in range(len(flows)):
        amount, share = bounded(packets[commodity] / typical), bursts[commodity] / flows[commodity]
        for node in range(len(queues)):
            queues[node, commodity].packets, queues[node, commodity].bursty = amount, share
        queues[unsigned(known.destinations[commodity]), commodity].is_destination = 1.0
