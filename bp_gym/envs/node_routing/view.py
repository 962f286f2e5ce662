"""What each node can know by itself and from its neighbours.

A node's observation is a block of `commodities` numbers for each of `COMMODITY_FEATURES`, and then `NODE_FEATURES`.
All are 0 for the nodes and commodities of the padding.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.batch import Now, Row, Table
from bp_gym.compiled.graphs import Adjacency
from bp_gym.compiled.history import DUTY
from bp_gym.compiled.jit import kernel, signed, unsigned
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.routing.features import BACKLOG_KNEE, HIGHEST_SCALED
from bp_gym.envs.routing.views import logarithmic
from bp_gym.envs.tables import Part, Parts, TableView, check_nodes
from bp_gym.sim.controls import shortest_paths
from bp_gym.sim.schemes import Scheme

QUEUE_KNEE = 10
# Each name with the value at which its scale turns from linear to logarithmic. A mask or a share is not scaled.
_BY_COMMODITY = {
    "mask": None,  # 1 if the commodity exists and the node has a route for it
    "queue": QUEUE_KNEE,  # packets
    "distance": 1,  # to the destination under the weights of sp-r-min, in links of the mean rate
    "offered": 300,  # the packets that its flows are expected to bring in the whole episode
    "rate": 1,  # the packets a slot that they offer now
    "neighbour_queue": QUEUE_KNEE,  # the mean over the neighbours
}
_BY_NODE = {
    "present": None,
    "degree": 5,
    "link_rate": 10,  # the mean of its links' long-term rates
    "backlog": BACKLOG_KNEE,  # all its packets
    "airtime": None,  # the share of the last step's slots in which one of its links was scheduled
    "neighbour_backlog": BACKLOG_KNEE,
    "neighbour_airtime": None,
    "progress": None,  # the share of the episode's slots that have run
}
COMMODITY_FEATURES, NODE_FEATURES = tuple(_BY_COMMODITY), tuple(_BY_NODE)
_QUEUE, _RATE, _NEIGHBOUR_QUEUE = map(COMMODITY_FEATURES.index, ("queue", "rate", "neighbour_queue"))
_BACKLOG, _AIRTIME, _NEIGHBOUR_BACKLOG, _NEIGHBOUR_AIRTIME, _PROGRESS = (
    NODE_FEATURES.index(name) - len(NODE_FEATURES)
    for name in ("backlog", "airtime", "neighbour_backlog", "neighbour_airtime", "progress")
)


class NodeObserver(NamedTuple):
    rows: NDArray[np.float32]  # (nodes of the padding, row)
    width: int  # the commodities of the padding
    links: NDArray[np.int32]
    graph: Adjacency
    flows: Table  # (flows, 4): commodity, rate, start and stop
    per_link: Row  # (nodes,): 1, but one-way links can all send at once, so there the airtime is their mean
    airtime: Row  # (nodes,), scratch
    offered: Row  # (commodities,), scratch

    @kernel
    def update(self, now: Now) -> None:
        rows, width, links, graph, flows, per_link, airtime, offered = self
        nodes = len(airtime)
        for node in range(nodes):
            airtime[node] = 0.0
        for link in range(len(links)):
            airtime[unsigned(links[link, 0])] += now.history[DUTY, link]
            airtime[unsigned(links[link, 1])] += now.history[DUTY, link]
        for node in range(nodes):
            airtime[node] *= per_link[node]
        for commodity in range(len(offered)):
            offered[commodity] = 0.0
        for flow in range(len(flows)):
            offered[unsigned(flows[flow, 0])] += flows[flow, 1] * (flows[flow, 2] <= now.slot < flows[flow, 3])
        for commodity in range(len(offered)):
            offered[commodity] = logarithmic(np.float32(offered[commodity]))
        for node in range(nodes):
            row, first, stop = rows[node], graph.start[node], graph.start[node + 1]
            share, backlog, busy = 1 / (signed(stop) - signed(first)), 0.0, 0.0
            for commodity in range(len(offered)):
                around, held = 0.0, now.lengths[unsigned(commodity * nodes + node)]
                for k in range(first, stop):
                    around += share * now.lengths[unsigned(commodity * nodes + graph.neighbour[k])]
                row[unsigned(_QUEUE * width + commodity)] = logarithmic(np.float32(held / QUEUE_KNEE))
                row[unsigned(_RATE * width + commodity)] = offered[commodity]
                row[unsigned(_NEIGHBOUR_QUEUE * width + commodity)] = logarithmic(np.float32(around / QUEUE_KNEE))
            for k in range(first, stop):
                backlog += share * now.queued[graph.neighbour[k]]
                busy += share * airtime[graph.neighbour[k]]
            row[_BACKLOG], row[_AIRTIME] = logarithmic(np.float32(now.queued[node] / BACKLOG_KNEE)), airtime[node]
            row[_NEIGHBOUR_BACKLOG], row[_NEIGHBOUR_AIRTIME] = logarithmic(np.float32(backlog / BACKLOG_KNEE)), busy
            row[_PROGRESS] = now.slot / now.slots


@dataclass(frozen=True)
class NodeView(TableView):
    """All nodes' observations in one flat array, or for a `team`, in a dict by agent."""

    team: bool = False

    def parts(self, padding: Padding) -> dict[str, Part]:
        limits.check("nodes × flows to observe", padding.nodes * padding.commodities, limits.QUEUES // 4, "Use fewer.")
        row = len(_BY_COMMODITY) * padding.commodities + len(_BY_NODE)
        return {"rows": Part(padding.nodes * row, np.float32, HIGHEST_SCALED)}

    def fitted(self, padding: Padding, sizes: Padding) -> Padding:
        return check_nodes(padding, sizes)

    def space(self, padding: Padding) -> spaces.Box:
        """The observation space, or for a team, each agent's observation space."""
        rows = self.parts(padding)["rows"]
        return (rows._replace(length=rows.length // padding.nodes) if self.team else rows).space()

    def observation(self, parts: Parts, episode: Episode) -> Any:
        rows, padding = parts["rows"].copy(), episode.padding
        return dict(zip(agent_names(padding), rows.reshape(padding.nodes, -1), strict=True)) if self.team else rows

    def observations(self, parts: Parts, episodes: Sequence[Episode]) -> Any:
        return parts["rows"]

    def observer(self, episode: Episode, parts: Parts) -> NodeObserver:
        instance, topology, padding = episode.stepper.instance, episode.stepper.topology, episode.padding
        network, rates, rows = topology.network, topology.effective_rates, parts["rows"].reshape(padding.nodes, -1)
        nodes, degree = network.num_nodes, network.degrees
        distance = shortest_paths(network, Scheme("1/r", 1).weights(rates), instance.destinations)
        routed, senders = distance < limits.NO_ROUTE, network.links[:, : 2 - network.one_way]
        known: dict[str, Any] = {
            "mask": routed,
            "distance": distance * routed / rates.max(initial=1e-9),
            "offered": np.bincount(instance.commodities, instance.expected_packets),
            "present": 1,
            "degree": degree,
            "link_rate": np.bincount(senders.ravel(), rates.repeat(senders.shape[1]), nodes) / np.maximum(degree, 1),
        }
        for name, values in known.items():
            knee = (_BY_COMMODITY | _BY_NODE)[name]
            scaled = values if knee is None else np.log1p(np.float32(values / knee))
            if name in _BY_NODE:
                rows[:nodes, NODE_FEATURES.index(name) - len(_BY_NODE)] = scaled
            else:
                rows[:nodes, COMMODITY_FEATURES.index(name) * padding.commodities :][:, : routed.shape[1]] = scaled
        flows = np.column_stack([instance.commodities, instance.flows.rate, instance.flows.start, instance.flows.stop])
        per_link = 1 / np.maximum(np.bincount(network.links.ravel(), minlength=nodes) * network.one_way, 1)
        scratch = np.empty(nodes), np.empty(routed.shape[1])
        return NodeObserver(rows, padding.commodities, network.links, network.adjacency, flows, per_link, *scratch)


def agent_names(padding: Padding) -> list[str]:
    return [f"node_{node}" for node in range(padding.nodes)]
