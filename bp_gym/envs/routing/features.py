"""The feature columns of a link. They follow from the topology and the flows' rates, never from the future.

A flow's *route* is its shortest path under the weights of sp-r-min. Its *nearness* to a link is 1 on the route,
and falls to 0 where passing through the link would add four typical hops. Loads are means over the episode.
"""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import in_whole_lines
from bp_gym.compiled.graphs import Adjacency, Indices, Rivals
from bp_gym.compiled.jit import builder, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena, flat, scratch, zeros
from bp_gym.compiled.jit.lanes import load, maximum, minimum, splat, total
from bp_gym.compiled.known import Known
from bp_gym.compiled.paths import Table, distances
from bp_gym.envs.tables import row_type
from bp_gym.sim.controls import rounded
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.known import known_of
from bp_gym.sim.schemes import SCHEMES, constants_of, weigh, weighing_of

# Each name with a typical small value, at which `scale_features` turns from linear to logarithmic.
BACKLOG_KNEE, DUTY_KNEE, PROGRESS_KNEE = 30, 0.05, 0.5
_STATIC = {
    "rate": 5,  # long-term, packets a slot
    "conflict_degree": 10,
    "flows": 1,  # routes that use the link
    "streaming_load": 0.5,  # packets a slot on those routes
    "burst_load": 0.5,
    "streaming_airtime": 0.2,  # load / rate, summed over the link and those that it conflicts with
    "burst_airtime": 0.2,
    "airtime_behind": 0.3,  # the highest airtime earlier on a route, averaged over the routes
    "airtime_ahead": 0.3,
    "nearby_streaming_load": 0.5,  # the loads of all flows, weighted by nearness
    "nearby_burst_load": 0.5,
    "ending_streams": 0.3,  # the sum of nearness / (1 + typical hops to the destination)
    "ending_bursts": 0.3,
    "hops_behind": 2,  # typical hops from the sources, averaged by nearness
    "hops_ahead": 2,
}
_ADAPTIVE = {
    "backlog": BACKLOG_KNEE,  # packets queued at its two ends
    "recent_duty_cycle": DUTY_KNEE,  # during the last step
    "progress": PROGRESS_KNEE,  # the share of the episode's slots that have run
}
FEATURES = tuple(_STATIC)
ADAPTIVE_FEATURES = (*_STATIC, *_ADAPTIVE)
HIGHEST_SCALED = 50.0

_KNEES = np.array([*_STATIC.values(), *_ADAPTIVE.values()], np.float32)
STATIC_ROW, _COLUMNS, _USUAL = row_type(FEATURES), len(FEATURES), constants_of(SCHEMES["sp-r-min"])
_STREAMING, _BURSTY, _FLOW_LOAD, _LENGTH = range(4)  # the rows of the table by flow
_DETOUR_HOPS = 4
# In place of an infinite distance: finite, so that it vanishes when multiplied by a nearness of 0.
_FAR = 2.0**60


def scale_features(features: NDArray[np.float32]) -> NDArray[np.float32]:
    """Feature rows on a logarithmic scale, mostly within 0 to 3: fit for a neural network."""
    return np.log1p(features / _KNEES[: features.shape[1]])


def link_features(instance: Instance, topology: Topology) -> NDArray[np.float32]:
    """(links, len(FEATURES)): the features of the links in one of an instance's topologies."""
    return features_of(known_of(instance, topology), None)


@builder
def features_of(known: Known, arena: Arena) -> NDArray[np.float32]:
    links, graph, rates, source = known.links, known.adjacency, known.effective_rates, known.source
    table, weights = zeros((len(links), _COLUMNS), np.float32, arena), zeros(len(links), np.float64, arena)
    rows, usual = flat(table, STATIC_ROW), weighing_of(_USUAL, rates)
    weigh(weights, usual)
    _round(weights)
    behind = distances(known.reverse, weights, source, arena)
    ahead = distances(graph, weights, known.destination, arena)
    by_flow, own = in_whole_lines(4, len(source), arena), zeros((len(links), 2), np.float64, arena)
    _list_flows(by_flow, source, known.expected_packets, known.bursty, known.slots, behind, ahead)
    route = scratch(len(ahead), np.uint32, arena)
    _on_routes(rows, graph, known.rivals, rates, weights, ahead, source, by_flow, own, route)
    # A link of the mean rate has the highest rate as its weight.
    _near_routes(rows, links, len(graph.start) > len(ahead) + 1, weights, usual.fastest, behind, ahead, by_flow)
    return table


@kernel
def _round(weights: NDArray[np.float64]) -> None:
    for link in range(len(weights)):
        weights[link] = rounded(weights[link])


@kernel
def _list_flows(
    by_flow: Table,
    source: NDArray[np.int32],
    packets: NDArray[np.float64],
    bursty: NDArray[np.bool_],
    slots: int,
    behind: Table,
    ahead: Table,
) -> None:
    """Write each flow's kind and load, and cap its distances. A flow without a route counts for nothing."""
    for flow in range(len(source)):
        if ahead[source[flow], flow] < np.inf:
            by_flow[_BURSTY if bursty[flow] else _STREAMING, flow], by_flow[_FLOW_LOAD, flow] = 1, packets[flow] / slots
    for node in range(len(ahead)):
        for flow in range(len(source)):
            behind[node, flow], ahead[node, flow] = minimum(behind[node, flow], _FAR), minimum(ahead[node, flow], _FAR)


@kernel
def _on_routes(
    rows: NDArray[np.void],
    graph: Adjacency,
    rivals: Rivals,
    rates: NDArray[np.float64],
    weights: NDArray[np.float64],
    ahead: Table,
    source: NDArray[np.int32],
    by_flow: Table,
    own: Table,
    route: Indices,
) -> None:
    """Walk every route twice: to add up the loads, and once the airtimes are known, to look behind and ahead."""
    for walk in range(2):
        for flow in range(len(source)):
            node, hops, kind = unsigned(source[flow]), 0, unsigned(by_flow[_BURSTY, flow])
            by_flow[_LENGTH, flow] = ahead[node, flow] if ahead[node, flow] < _FAR else 0.0
            while 0 < ahead[node, flow] < _FAR:
                k = graph.start[node]
                while ahead[graph.neighbour[k], flow] + weights[unsigned(graph.arc[k] >> 1)] != ahead[node, flow]:
                    k = unsigned(k + 1)
                route[unsigned(hops)], node, hops = graph.arc[k] >> 1, graph.neighbour[k], hops + 1
            earlier = later = 0.0
            for hop in range(hops):
                link = route[hop]
                row, last = rows[link], rows[route[unsigned(hops - 1 - hop)]]
                if walk == 0:
                    row.flows += 1
                    row.streaming_load += by_flow[_FLOW_LOAD, flow] * (kind == 0)
                    row.burst_load += by_flow[_FLOW_LOAD, flow] * kind
                    own[link, kind] += by_flow[_FLOW_LOAD, flow] / rates[link]
                else:
                    row.airtime_behind += earlier / row.flows
                    last.airtime_ahead += later / last.flows
                    earlier = maximum(earlier, row.streaming_airtime + row.burst_airtime)
                    later = maximum(later, last.streaming_airtime + last.burst_airtime)
        for e in range(0 if walk else len(rates)):
            streaming, burst = own[e, 0], own[e, 1]
            for k in range(rivals.start[e], rivals.start[e + 1]):
                streaming, burst = streaming + own[rivals.link[k], 0], burst + own[rivals.link[k], 1]
            rows[e].streaming_airtime, rows[e].burst_airtime = streaming, burst
            rows[e].rate, rows[e].conflict_degree = rates[e], rivals.start[e + 1] - rivals.start[e]


@kernel
def _near_routes(
    rows: NDArray[np.void],
    links: NDArray[np.int32],
    one_way: bool,
    weights: NDArray[np.float64],
    typical_weight: float,
    behind: Table,
    ahead: Table,
    by_flow: Table,
) -> None:
    blocks, zero, one, per_hop = by_flow.shape[1] >> 3, splat(0.0), splat(1.0), splat(1 / typical_weight)
    for link in range(len(links)):
        streams = bursts = ending_streams = ending_bursts = gone = left = nearness = zero
        for block in range(blocks):
            i, j = links[link, 0] * blocks + block, links[link, 1] * blocks + block
            through = load(behind, i) + load(ahead, j)
            through = through if one_way else minimum(through, load(behind, j) + load(ahead, i))
            detour = (through + splat(weights[link]) - load(by_flow, _LENGTH * blocks + block)) * per_hop
            near = maximum(one - detour * splat(1 / _DETOUR_HOPS), zero)
            near = near * near * near * near
            stream, burst = near * load(by_flow, block), near * load(by_flow, _BURSTY * blocks + block)
            hops_behind = minimum(load(behind, i), load(behind, j)) * per_hop
            hops_ahead = minimum(load(ahead, i), load(ahead, j)) * per_hop
            flow_load, ending = load(by_flow, _FLOW_LOAD * blocks + block), one / (one + hops_ahead)
            streams, bursts = streams + stream * flow_load, bursts + burst * flow_load
            ending_streams, ending_bursts = ending_streams + stream * ending, ending_bursts + burst * ending
            near = stream + burst
            gone, left, nearness = gone + near * hops_behind, left + near * hops_ahead, nearness + near
        row = rows[link]
        row.nearby_streaming_load, row.nearby_burst_load = total(streams), total(bursts)
        row.ending_streams, row.ending_bursts = total(ending_streams), total(ending_bursts)
        # The added tenth lets the averages fade where no flow is near.
        count = total(nearness) + 0.1
        row.hops_behind, row.hops_ahead = total(gone) / count, total(left) / count
