"""The long networks on which `reach` probes an agent, and an episode that shows the agent arbitrary features."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from bp_gym.agents.player import Player
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, as_array
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.sim.network import Network
from bp_gym.sim.simulation import Simulation
from bp_gym.sim.traffic import Flow

Tables = dict[str, NDArray[Any]]  # by node type: link, node or queue

_COMMODITY_COUNT = 4
_LINK_RATE = 26
_NODES_PER_RADIO_RANGE = 4  # along the strip, which is one radio range wide
_NAN_ACTION = 0.7182818  # replaces NaN, which no action space accepts


def create_strip(node_count: int) -> Network:
    """Return a unit-disk radio network in a long strip. Its nodes are numbered from one end to the other."""
    rng = generator(0, Stream.EVALUATION)
    offsets = rng.random((node_count, 2))
    x = (np.arange(node_count) + offsets[:, 0]) / _NODES_PER_RADIO_RANGE
    in_range = KDTree(np.column_stack([x, offsets[:, 1]])).query_pairs(1.0)
    consecutive = {(node, node + 1) for node in range(node_count - 1)}
    return create_network(node_count, np.array(sorted(in_range | consecutive)))


def create_chain(node_count: int) -> Network:
    """Return a chain with a one-way link in each direction. Its nodes are numbered in random order."""
    order = generator(0, Stream.EVALUATION).permutation(node_count)
    forward = np.column_stack([order[:-1], order[1:]])
    return create_network(node_count, np.vstack([forward, forward[:, ::-1]]), one_way=True)


def create_network(node_count: int, links: NDArray[np.integer], one_way: bool = False) -> Network:
    """Two links conflict if they share a node or have neighboring ends, as in the paper's networks."""
    link_indices = np.arange(len(links)).repeat(2)
    incidence = sparse.csr_array((np.ones(links.size), (link_indices, links.ravel())), (len(links), node_count))
    touching = incidence @ incidence.T
    conflicts = np.transpose(sparse.triu(touching @ touching, 1).nonzero())
    return Network(node_count, links, conflicts, one_way=one_way)


def fit_network(create: Callable[[int], Network], max_node_count: int, padding: Padding | None) -> Network:
    """Return the largest network of `create` that has at most `max_node_count` nodes and fits into `padding`."""
    if padding is None:
        return create(max_node_count)
    for node_count in range(min(max_node_count, padding.nodes), 3, -1):
        network = create(node_count)
        if network.num_links <= padding.links:
            return network
    raise BpGymError(f"reach needs a larger padding than {padding}. Raise max_nodes and max_links.")


def compute_hops(network: Network, sources: NDArray[np.integer]) -> NDArray[np.float64]:
    """Return (nodes,): the hops from the nearest of `sources`, in either direction of a link."""
    adjacency = sparse.csr_array((np.ones(network.num_links), network.links.T), (network.num_nodes,) * 2)
    return csgraph.dijkstra(adjacency, directed=False, indices=sources, unweighted=True, min_only=True)


def choose_destinations(network: Network, padding: Padding | None) -> list[int]:
    """Return the destinations of several commodities, all in the first half of the node indices."""
    half = network.num_nodes // 2
    count = min(_COMMODITY_COUNT, half, padding.commodities if padding else math.inf)
    return np.linspace(0, half - 1, int(count), dtype=int).tolist()


class Probe(Episode):
    """An episode of `LocalControl-v0` in its first slot.

    Attributes:
        row_nodes: For each node type, (rows, 1 or 2): the network nodes that each row belongs to.
        features: For each node type, (rows, columns): the real features.
    """

    def __init__(self, terms: Terms, network: Network, destinations: list[int]) -> None:
        rates = np.full(network.num_links, _LINK_RATE)
        flows: Any = [Flow(destination + 1, destination, 1.0) for destination in destinations]
        tables: Any = np.zeros((1, len(flows)), int), rates[None]
        super().__init__(Simulation(Instance(network, rates, flows, *tables)), terms.interface, terms.scheme)
        view: Any = terms.interface.view
        nodes = np.arange(network.num_nodes)[:, None]
        self.network = network
        self.row_nodes: Tables = {"link": network.links, "node": nodes, "queue": nodes.repeat(len(flows), axis=0)}
        self._layouts = view.rows(self)
        self._observation = super().observe()
        self.features: Tables = {
            node_type: self._get_cells(node_type).reshape(len(row_nodes), -1).copy()
            for node_type, row_nodes in self.row_nodes.items()
        }

    def observe(self) -> Tables:
        return {name: array.copy() for name, array in self._observation.items()}

    def compute_action(self, player: Player, features: Tables) -> Tables:
        """Return the action of `player` on these features: (rows, columns) for the links and for the queues."""
        for node_type, table in features.items():
            cells = self._get_cells(node_type)
            cells[:] = table.reshape(cells.shape)
        action_type: Any = self.interface.action
        values = action_type.values(self, _replace_nan(player.play(self)))
        return {node_type: values[indices] for node_type, indices in action_type.places(self).items()}

    def _get_cells(self, node_type: str) -> NDArray[Any]:
        layout = self._layouts[node_type]
        return layout.among(self._observation[layout.part])


def _replace_nan(action: Any) -> Any:
    if isinstance(action, Mapping):
        return {node_type: _replace_nan(table) for node_type, table in action.items()}
    return np.nan_to_num(as_array(action), nan=_NAN_ACTION)
