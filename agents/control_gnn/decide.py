"""One decision: read the past, let nodes and links inform each other, and set biases, priorities and gains."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.agents.control_gnn import layout as m
from bp_gym.agents.control_gnn.layout import Row, Table, exp2, log2
from bp_gym.compiled import history as seen
from bp_gym.compiled.batch import Now
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.jit import inline, int32, kernel, signed, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum, tail
from bp_gym.compiled.prices import add_route, find_busiest
from bp_gym.compiled.routes import follow
from bp_gym.constants import ARRIVED, DELIVERED, EXPIRED, GRID, OVERFLOWED

Parameters = NDArray[np.float64]

_RATE_STEP = 0.2  # of the recent rate towards that of the last step
_DRAIN_SLOTS, _LAST_SLOTS, _QUEUE = 50, 30, 30


class ControlDecoder(NamedTuple):
    """What the network keeps from one decision to the next, on one topology. `layout` names the tables' rows."""

    links: NDArray[np.int32]
    cliques: NDArray[np.int32]
    source: NDArray[np.int32]  # (flows,)
    commodity: NDArray[np.int32]
    by_link: Table
    by_node: Table
    by_commodity: Table
    by_flow: Table
    numbers: Row
    settings: Row
    link_layers: Table  # (LINK_INPUTS + WIDTH + 2, links): inputs, hidden values and outputs
    node_layers: Table  # (NODE_INPUTS + 2 × WIDTH + 2, nodes)

    @kernel
    def decode(self, steering: Steering, parameters: Parameters, now: Now) -> None:
        ends, cliques, source, commodity, by_link, by_node, by_commodity, by_flow, numbers, settings, links, nodes = (
            self
        )
        weights, _, gain, lifts, priority, _, routes, distances, _ = steering
        _read_queues(by_node, by_commodity, now.lengths, now.slack)
        _read_links(by_link, numbers, now.history)
        _choose_settings(settings, parameters, by_link, by_commodity, numbers, len(now.slack), now.slots - now.slot)
        _find_prices(by_link, cliques, settings)
        _pass_messages(links, nodes, parameters, ends, by_link, by_node, now.history)
        weight = _weigh(weights, gain, by_link, settings, links, ends, by_node, numbers[m.TYPICAL_WEIGHT])
        follow(distances, routes, weights)
        step, load, counts = minimum(exp2(settings[m.PRICE_STEP]), 1.0), by_link[m.LOAD], now.by_flow
        for link in range(len(load)):
            load[link] *= 1 - step
        for flow in range(len(source)):
            queued = counts[ARRIVED, flow] - counts[DELIVERED, flow] - counts[OVERFLOWED, flow] - counts[EXPIRED, flow]
            demand = by_flow[m.DEMAND, flow] * (now.slot < by_flow[m.STOP, flow])
            demand += exp2(settings[m.DEMAND_FROM_BACKLOG]) * queued / _DRAIN_SLOTS
            add_route(load, routes, distances, unsigned(commodity[flow]), unsigned(source[flow]), step * demand)
        _steer(lifts, priority, distances, now.lengths, settings, nodes, by_node, by_commodity, weight)
        for flow in range(len(source)):
            node, sending = unsigned(source[flow]), now.slot < by_flow[m.STOP, flow]
            place = unsigned(commodity[flow] * len(now.slack) + node)
            priority[place] += settings[m.OF_FULL_SOURCES] * by_node[m.FULLNESS, node] * sending
        for place in range(len(priority)):
            priority[place] = exp2(minimum(maximum(priority[place], -15.0), 15.0))


@inline
def _read_queues(by_node: Table, by_commodity: Table, lengths: Row, slack: Row) -> None:
    backlog = by_node[m.BACKLOG]
    for node in range(len(slack)):
        backlog[node] = 0.0
    for commodity in range(by_commodity.shape[1]):
        row, total = tail(lengths, commodity * len(slack)), 0
        for node in range(len(slack)):
            backlog[node] += row[node]
            total += int32(row[node])
        by_commodity[m.COMMODITY_BACKLOG, commodity] = total
    for node in range(len(slack)):
        by_node[m.FULLNESS, node], by_node[m.URGENCY, node] = backlog[node] / by_node[m.BUFFER, node], 1 - slack[node]
        backlog[node] = log2(1 + backlog[node] / _QUEUE)


@inline
def _read_links(by_link: Table, numbers: Row, history: Table) -> None:
    """A failure that follows a failure is the sign of outages, as against scattered losses."""
    for link in range(by_link.shape[1]):
        by_link[m.RECENT_RATE, link] += _RATE_STEP * (history[seen.RATE, link] - by_link[m.RECENT_RATE, link])
    for link in range(by_link.shape[1]):
        loss = by_link[m.LOSS, link]
        surprise = (history[seen.FAILING, link] - loss) * (history[seen.DUTY, link] > 0)
        numbers[m.REPEATS] += surprise * by_link[m.SURPRISE, link]
        numbers[m.CHANCES] += loss * (1 - loss) * (surprise * by_link[m.SURPRISE, link] != 0)
        by_link[m.SURPRISE, link] = surprise


@inline
def _choose_settings(
    settings: Row,
    parameters: Parameters,
    by_link: Table,
    by_commodity: Table,
    numbers: Row,
    nodes: int,
    slots_left: int,
) -> None:
    loss = drift = queued = of_bursts = 0.0
    for link in range(by_link.shape[1]):
        loss += by_link[m.LOSS, link]
        drift += minimum(abs(by_link[m.RECENT_RATE, link] / by_link[m.MEAN_RATE, link] - 1), 1.0)
    for commodity in range(by_commodity.shape[1]):
        queued += by_commodity[m.COMMODITY_BACKLOG, commodity]
        of_bursts += by_commodity[m.COMMODITY_BACKLOG, commodity] * by_commodity[m.BURSTY, commodity]
    state = (
        1.0,
        numbers[m.HAS_BUFFERS],
        numbers[m.HAS_DEADLINES],
        minimum(3 * loss / by_link.shape[1], 1.5),
        minimum(maximum(numbers[m.REPEATS] / (numbers[m.CHANCES] + 1), 0.0), 1.0),
        2 * drift / by_link.shape[1],
        of_bursts / (queued + 1),
        2 * queued / (queued + 20 * nodes) - 0.5,
        _LAST_SLOTS / (_LAST_SLOTS + slots_left) * 2,
    )
    for setting in range(len(settings)):
        change = 0.0
        for k in range(m.GLOBALS):
            change += parameters[unsigned(m.SETTINGS_AT + setting * m.GLOBALS + k)] * state[k]
        settings[setting] = m.STARTS[setting] + m.REACH[setting] * change


@inline
def _find_prices(by_link: Table, cliques: NDArray[np.int32], settings: Row) -> None:
    """Leaves in BUSIEST each link's price, over the mean that the load pays."""
    load, airtime, price = by_link[m.LOAD], by_link[m.AIRTIME], by_link[m.BUSIEST]
    for link in range(len(load)):
        through = by_link[m.RECENT_RATE, link] * (1 - by_link[m.LOSS, link])
        airtime[link] = load[link] / maximum(through, 0.05 * by_link[m.MEAN_RATE, link])
    find_busiest(price, airtime, cliques)
    paid = total = 1e-30
    for link in range(len(load)):
        price[link] = exp2(settings[m.PRICE_POWER] * log2(price[link] + 1e-3) + 4)
    for link in range(len(load)):
        paid, total = paid + load[link] * price[link], total + load[link]
    for link in range(len(load)):
        price[link] *= total / paid


@inline
def _pass_messages(
    links: Table,
    nodes: Table,
    parameters: Parameters,
    ends: NDArray[np.int32],
    by_link: Table,
    by_node: Table,
    history: Table,
) -> None:
    """From nodes to their links, and back. The last two rows of either table get the outputs."""
    for node in range(nodes.shape[1]):
        full = by_node[m.FULLNESS, node]
        nodes[0, node], nodes[1, node], nodes[2, node] = 1.0, 2 * full, 2 * full * full * full * full
        nodes[3, node], nodes[4, node] = 0.5 * by_node[m.BACKLOG, node], 2 * by_node[m.URGENCY, node]
    for link in range(links.shape[1]):
        links[0, link] = log2(maximum(by_link[m.RECENT_RATE, link] / by_link[m.MEAN_RATE, link], 0.02))
    for link in range(links.shape[1]):
        links[1, link] = log2(maximum(1 - history[seen.OUTAGE, link], 0.01))
    for link in range(links.shape[1]):
        links[2, link] = log2(1 + by_link[m.BUSIEST, link])
    for link in range(links.shape[1]):
        links[3, link], links[4, link] = by_link[m.RATE, link], 0.2 * history[seen.TRIES, link]
        links[5, link] = 2 * history[seen.FAILURES, link] / (history[seen.TRIES, link] + 1)
    hidden, heard = m.NODE_INPUTS, m.NODE_INPUTS + m.WIDTH
    _layer(nodes, hidden, m.WIDTH, 0, m.NODE_INPUTS, parameters, m.NODES_IN)
    _layer(links, m.LINK_INPUTS, m.WIDTH, 0, m.LINK_INPUTS, parameters, m.LINKS_IN)
    for k in range(m.WIDTH):
        own, back, link_values = nodes[hidden + k], nodes[heard + k], links[m.LINK_INPUTS + k]
        for node in range(len(own)):
            own[node], back[node] = _squashed(own[node]), 0.0
        for link in range(len(ends)):
            link_values[link] += own[unsigned(ends[link, 0])] + own[unsigned(ends[link, 1])]
        for link in range(len(ends)):
            link_values[link] = _squashed(link_values[link])
        for link in range(len(ends)):
            back[unsigned(ends[link, 0])] += link_values[link]
            back[unsigned(ends[link, 1])] += link_values[link]
        for node in range(len(own)):
            back[node] *= by_node[m.PER_LINK, node]
    _layer(links, m.LINK_INPUTS + m.WIDTH, 2, m.LINK_INPUTS, m.WIDTH, parameters, m.LINKS_OUT)
    _layer(nodes, heard + m.WIDTH, 2, hidden, 2 * m.WIDTH, parameters, m.NODES_OUT)


@kernel
def _layer(
    table: Table, first_output: int, outputs: int, first_input: int, inputs: int, parameters: Parameters, at: int
) -> None:
    for output in range(outputs):
        row = table[first_output + output]
        for k in range(len(row)):
            row[k] = 0.0
        for given in range(inputs):
            factor, values = parameters[at + output * inputs + given], table[first_input + given]
            for k in range(len(row)):
                row[k] += factor * values[k]


@inline
def _squashed(value: float) -> float:
    return value / (1 + abs(value))


@inline
def _weigh(
    weights: Row,
    gain: Row,
    by_link: Table,
    settings: Row,
    layers: Table,
    ends: NDArray[np.int32],
    by_node: Table,
    typical: float,
) -> float:
    """Sets the weights and the gains. Gives the weight of an ordinary link."""
    base, mean = exp2(settings[m.BASE_PRICE]), 0.0
    for link in range(len(gain)):
        weights[link] = log2(base + by_link[m.BUSIEST, link])
    for link in range(len(gain)):
        a, b, recent, up = unsigned(ends[link, 0]), unsigned(ends[link, 1]), layers[0, link], layers[1, link]
        weight = weights[link] + settings[m.BY_RATE] * by_link[m.RATE, link] + settings[m.BY_RECENT_RATE] * recent
        weight += settings[m.BY_SUCCESS] * by_link[m.SUCCESS, link]
        mean += weight / len(gain)
        weight += settings[m.BY_BACKLOG] * 0.25 * (by_node[m.BACKLOG, a] + by_node[m.BACKLOG, b])
        weight += settings[m.BY_FULLNESS] * maximum(by_node[m.FULLNESS, a], by_node[m.FULLNESS, b])
        weights[link] = weight + settings[m.BY_BEING_UP] * up + 2 * layers[-2, link]
        own = settings[m.GAIN_BY_SUCCESS] * by_link[m.SUCCESS, link] + settings[m.GAIN_BY_BEING_UP] * up
        own += settings[m.GAIN_BY_RECENT_RATE] * recent + settings[m.GAIN_BY_RIVALS] * by_link[m.RIVALS, link]
        gain[link] = own + 3 * layers[-1, link]
    ordinary = typical * exp2(settings[m.WEIGHT])
    for link in range(len(gain)):
        weights[link] = minimum(maximum(ordinary * exp2(weights[link] - mean), 2.0**-10), np.float64(limits.WEIGHT))
    for link in range(len(gain)):
        gain[link] = exp2(gain[link])
    return ordinary


@inline
def _steer(
    lifts: Row,
    priority: Row,
    distances: Row,
    lengths: Row,
    settings: Row,
    layers: Table,
    by_node: Table,
    by_commodity: Table,
    weight: float,
) -> None:
    """Sets the lifts, and the logarithms of the priorities."""
    nodes, lift, favour = layers.shape[1], layers[-2], layers[-1]
    for node in range(nodes):
        full = by_node[m.FULLNESS, node] ** 2
        height = settings[m.BIAS_BY_FULLNESS] * full + settings[m.BIAS_WHEN_FULL] * full**4 + 0.5 * lift[node]
        lift[node] = np.rint(weight * height * (1 / GRID)) * GRID
        favour[node] = 3 * favour[node] + settings[m.OF_FULL] * full + settings[m.OF_URGENT] * by_node[m.URGENCY, node]
    by_distance, by_queue = settings[m.BY_DISTANCE], settings[m.BY_QUEUE]
    for commodity in range(by_commodity.shape[1]):
        own = (
            settings[m.BY_PACKETS] * by_commodity[m.PACKETS, commodity]
            + settings[m.OF_BURSTS] * by_commodity[m.BURSTY, commodity]
        )
        own += settings[m.BY_COMMODITY_BACKLOG] * log2(1 + by_commodity[m.COMMODITY_BACKLOG, commodity] / _QUEUE)
        first = signed(commodity * nodes)
        left, held, heights, favours = (
            tail(distances, first),
            tail(lengths, first),
            tail(lifts, first),
            tail(priority, first),
        )
        for node in range(nodes):
            heights[node] = (
                minimum(left[node] + lift[node] * (left[node] > 0), np.float64(limits.NO_ROUTE)) - left[node]
            )
        for node in range(nodes):
            favours[node] = by_distance * log2(1 + minimum(left[node] / weight, 1e3)) + by_queue * log2(
                1 + held[node] * 0.2
            )
        for node in range(nodes):
            favours[node] += own + favour[node]
