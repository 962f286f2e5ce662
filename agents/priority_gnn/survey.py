"""What `priority-gnn` reads: the plan of `prices-priority`, and where in it the commodities contend."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.sparse import csr_array
from torch import Tensor

from bp_gym import limits
from bp_gym.agents.neural.pyg import to_data
from bp_gym.agents.rules.prices_priority import least_work_first
from bp_gym.envs.routing.views import observe
from bp_gym.sim.controls import Controls, shortest_paths
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.prices import balance

Table = NDArray[np.float64]
Columns = list[Table]
LINK_COLUMNS, COMMODITY_COLUMNS, PLACE_COLUMNS = 23, 7, 5
# No action moves a weight or a priority by more than e to this power.
_REACH = 4.0


class Survey(NamedTuple):
    """The inputs of a `PriorityNetwork`. A *place* is a commodity at a node that the plan sends it through."""

    links: Tensor  # (links, LINK_COLUMNS)
    edge_index: Tensor  # (2, 2 × conflicts)
    ends: Tensor  # (links, 2)
    commodities: Tensor  # (commodities, COMMODITY_COLUMNS)
    usage: Tensor  # (links, commodities): the share of a commodity's packets that the plan puts on a link
    places: Tensor  # (places, PLACE_COLUMNS)
    place_index: Tensor  # (2, places): node and commodity
    nodes: int


class Correction(NamedTuple):
    """The rule's weights, and all that it takes to turn a network's action into controls."""

    instance: Instance
    topology: Topology
    weights: NDArray[np.float64]
    progress: NDArray[np.float64]  # (nodes, commodities): the log of the distance left, over that from the sources
    place_index: NDArray[np.int64]

    @property
    def sizes(self) -> list[int]:
        """An action is logarithms: for each link, each node, each commodity, its progress, and each place."""
        nodes, commodities = self.progress.shape
        return [len(self.weights), nodes, commodities, commodities, self.place_index.shape[1]]

    def controls(self, action: NDArray[np.floating]) -> Controls:
        parts = np.split(action.astype(np.float64), np.cumsum(self.sizes[:-1]))
        by_link, by_node, by_commodity, by_progress, by_place = parts
        weights = np.minimum(self.weights * np.exp(by_link.clip(-_REACH, _REACH)), limits.WEIGHT)
        change = by_node[:, None] + by_commodity + by_progress * self.progress
        change[tuple(self.place_index)] += by_place
        distance = shortest_paths(self.topology.network, weights, self.instance.destinations)
        priority = least_work_first(self.instance, weights, distance) * np.exp(change.clip(-_REACH, _REACH))
        return Controls(weights, priority=np.maximum(priority, priority.max() * 1e-9))


def survey(instance: Instance, topology: Topology) -> tuple[Survey, Correction]:
    """The network must have a link. Constants only bring each column near 0 ± 1."""
    network, rates, commodity = topology.network, topology.effective_rates, instance.commodities
    weights, by_flow, busiest = balance(instance, topology)
    graph, flows = to_data(observe(instance, topology), scaled=True), np.bincount(commodity)
    loads = by_flow @ _ones(np.arange(len(commodity)), commodity, len(commodity), len(flows))
    through = _ones(network.links.ravel(), np.arange(len(rates)).repeat(2), network.num_nodes, len(rates)) @ loads
    sinks = instance.destinations, np.arange(len(flows))
    demand = np.maximum(through[sinks], 1e-9)
    usage, passing = loads / demand, through / demand / 2
    passing[sinks] = 0

    distance = shortest_paths(network, weights, instance.destinations)
    left = np.log1p(np.where(distance < limits.NO_ROUTE, distance, 0) / np.median(weights))
    start = np.bincount(commodity, left[instance.flows.source, commodity]) / flows
    packets = np.log(np.maximum(np.bincount(commodity, instance.expected_packets), 1) / 500)
    bursty = np.bincount(commodity, instance.bursty) / flows
    rivals = _ones(graph.edge_index[0].numpy(), graph.edge_index[1].numpy(), len(rates), len(rates))
    on_links, on_routes = _contention(usage, loads / rates[:, None], rivals, bursty, packets + start - 1.5)
    progress, is_source = left - start, np.zeros(left.shape)
    is_source[instance.flows.source, commodity] = 1
    node, column = place_index = np.array(np.nonzero(passing > 0.05))

    prices = [np.log(weights * rates / np.median(weights * rates)), np.log1p(3 * busiest) - 1]
    inputs = Survey(
        torch.cat([graph.x - 1, _table([*prices, *on_links])], dim=1),
        graph.edge_index,
        torch.from_numpy(network.links.astype(np.int64)),
        _table([packets, 2 * bursty - 1, start - 1.5, *on_routes]),
        torch.from_numpy(usage).float(),
        _table([table[node, column] for table in (passing, progress, left - 1, is_source, np.exp(-2 * left) * 4)]),
        torch.from_numpy(place_index),
        network.num_nodes,
    )
    return inputs, Correction(instance, topology, weights, progress, place_index)


def _contention(usage: Table, airtime: Table, rivals: csr_array, bursty: Table, work: Table) -> tuple[Columns, Columns]:
    """Columns for the links and for the commodities. `work` is the logarithm of a commodity's packets × distance."""
    nearby = rivals @ airtime + airtime  # what each commodity takes from a link and its rivals
    on_links = [
        np.log1p(10 * airtime @ bursty),
        np.log1p(30 * airtime @ (1 - bursty)),
        np.log1p(2 * usage @ bursty),
        np.log1p(2 * usage @ (1 - bursty)),
        usage @ work / (usage.sum(axis=1) + 0.2),
        nearby @ work / (nearby.sum(axis=1) + 0.05),
    ]
    # Along a commodity's routes: the airtime of those with less work, of those with more, and its own.
    hops, taken = usage.sum(axis=0) + 1e-9, (nearby @ (work[:, None] < work), nearby @ (work[:, None] > work), nearby)
    return on_links, [np.log1p(hops) - 1.5, *(np.log1p(3 * ((part * usage).sum(axis=0) / hops)) for part in taken)]


def _ones(rows: NDArray[np.integer], columns: NDArray[np.integer], height: int, width: int) -> csr_array:
    return csr_array((np.ones(len(rows)), (rows, columns)), (height, width))


def _table(columns: Columns) -> Tensor:
    return torch.from_numpy(np.stack(columns, axis=1)).float()
