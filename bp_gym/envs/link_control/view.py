"""What each link has met of an uncertain network, and where the flows' shortest paths run.

Amounts come on a bounded scale: 0 at 0, 1 at a typical value, and below 2 everywhere. Shares are as they are.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.batch import Now, Row, Table
from bp_gym.compiled.graphs import Adjacency, Indices, median_in_place
from bp_gym.compiled.history import DUTY, FAILING, FAILURES, LONG_ROWS, OUTAGE, RATE, SILENCE, TRIES
from bp_gym.compiled.jit import builder, inline, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, flat, scratch
from bp_gym.compiled.jit.lanes import LANES, bits_above, load, lowest_bit, maximum, minimum, splat
from bp_gym.compiled.known import Known
from bp_gym.compiled.routes import Routes, follow, new_routes
from bp_gym.compiled.scores import pairwise_sum
from bp_gym.envs.links import LinkView
from bp_gym.envs.routing.features import BACKLOG_KNEE, DUTY_KNEE, STATIC_ROW, features_of
from bp_gym.envs.tables import Parts, row_type
from bp_gym.sim.schemes import Constants, Scheme, constants_of, weights_of

LINK_FEATURES = (
    "rate",  # the long-term rate that gets through, over the network's mean
    "loss",
    "conflict_degree",
    "flows",  # whose shortest paths use the link
    "airtime",  # that those paths need of it and its rivals
    "hops_ahead",  # to the destinations of the flows nearby
    "recent_rate",  # in the last step, over its long-term rate
    "backlog",  # packets at its two ends
    "queue_difference",
    "pressure",  # the highest that it would offer under the action 0, in typical weights
    "attempts",  # the share of the last step's slots in which it was scheduled
    "failures",  # the share of those that failed
    "failure_memory",  # the same over earlier steps too. Without attempts, it fades back to `loss`.
    "outage",  # the belief that it is out now
    "silence",  # grows from 0 towards 1 while it is not scheduled
    "fullness_high",  # of the fuller buffer at its ends
    "fullness_low",
    "urgency",  # the largest share of its deadline that a packet at its ends has used
    "progress",
)
_ROW = row_type(LINK_FEATURES)
TYPICAL_RIVALS, _TYPICAL_AIRTIME, TYPICAL_HOPS = 30.0, 0.3, 3.0
_SILENCE_SLOTS = 50


class LinkObserver(NamedTuple):
    rows: NDArray[np.void]
    links: NDArray[np.int32]
    graph: Adjacency
    mean_rates: Row
    loss: Row  # (links,), or empty
    buffer: NDArray[np.int64]  # (nodes,), or empty
    bias: Row  # (places,): that of the action 0, in typical weights
    per_packet: float  # 1 ÷ the typical weight
    amounts: Table  # (5, links), scratch
    holding: Indices  # (places,), scratch

    @kernel
    def update(self, now: Now) -> None:
        queued, history, buffer, amounts = now.queued, now.history, self.buffer, self.amounts
        rate, backlog, difference, pressure, attempts = amounts[0], amounts[1], amounts[2], amounts[3], amounts[4]
        highest_pressures(pressure, self.graph, self.bias, self.per_packet, now.lengths, self.holding)
        for link in range(len(self.links)):
            at_a, at_b = queued[unsigned(self.links[link, 0])], queued[unsigned(self.links[link, 1])]
            backlog[link], difference[link] = (at_a + at_b) * (1 / BACKLOG_KNEE), abs(at_a - at_b) * (1 / BACKLOG_KNEE)
        for link in range(len(self.links)):
            rate[link] = history[RATE, link] / self.mean_rates[link] if now.slot else 1.0
            attempts[link] = history[DUTY, link] * (1 / DUTY_KNEE)
        bound_all(amounts)
        for link in range(len(self.links)):
            row, a, b = self.rows[link], unsigned(self.links[link, 0]), unsigned(self.links[link, 1])
            full_a, full_b = (queued[a] / buffer[a], queued[b] / buffer[b]) if len(buffer) else (0.0, 0.0)
            loss = self.loss[link] if len(self.loss) else 0.0
            row.recent_rate, row.backlog, row.queue_difference = rate[link], backlog[link], difference[link]
            row.pressure, row.attempts = pressure[link], attempts[link]
            row.failures = history[FAILING, link]
            row.failure_memory = (history[FAILURES, link] + loss) / (history[TRIES, link] + 1)
            row.outage = history[OUTAGE, link]
            row.silence = history[SILENCE, link] / (history[SILENCE, link] + _SILENCE_SLOTS)
            row.fullness_high, row.fullness_low = maximum(full_a, full_b), minimum(full_a, full_b)
            row.urgency = 1 - minimum(now.slack[a], now.slack[b])
            row.progress = now.slot / now.slots


class LinkViewMaker(NamedTuple):
    rows: NDArray[np.void]  # of the whole padding
    scheme: Constants

    @builder
    def make(self, known: Known, steering: Any, arena: Arena) -> tuple[LinkObserver, NDArray[np.float32]]:
        usual, static = weights_of(self.scheme, known.effective_rates, arena), features_of(known, arena)
        return link_observer(self.rows[: len(usual)], known, static, usual, arena), static


@dataclass(frozen=True)
class ControlView(LinkView):
    """`LINK_FEATURES` on the conflict graph, or if `padded`, as float32 arrays."""

    padded: bool = False
    conflicts: bool = False
    features, history_rows, highest = LINK_FEATURES, LONG_ROWS, 2

    def maker(self, parts: Parts, scheme: Scheme, interval: int) -> LinkViewMaker:
        return LinkViewMaker(parts["features"].view(_ROW), constants_of(scheme))


@builder
def link_observer(
    rows: NDArray[np.void], known: Known, static: NDArray[np.float32], usual: Row, arena: Arena
) -> LinkObserver:
    """An observer that writes `LINK_FEATURES` into the rows' first columns. `usual` has the weights of the action 0."""
    _describe(rows, flat(static, STATIC_ROW), known.loss, scratch(len(rows), np.float32, arena))
    routes = new_routes(known.adjacency, known.destinations, True, arena)
    bias = empty(len(routes.due) * len(known.destinations), np.float64, arena)
    amounts, holding = empty((5, len(rows)), np.float64, arena), empty(len(bias), np.uint32, arena)
    typical = _fill_bias(bias, routes, usual, amounts[0])
    return LinkObserver(
        rows,
        known.links,
        known.adjacency,
        known.mean_rates,
        known.loss,
        known.buffer,
        bias,
        1 / typical,
        amounts,
        holding,
    )


@kernel
def _describe(rows: NDArray[np.void], static: NDArray[np.void], loss: Row, rates: NDArray[np.float32]) -> None:
    """Write the columns that last as long as the topology. `rates` is scratch."""
    for link in range(len(rows)):
        rates[link] = static[link].rate
    per_mean = np.float32(len(rows)) / pairwise_sum(rates)
    for link in range(len(rows)):
        row, own = rows[link], static[link]
        row.rate, row.loss = _beside(own.rate * per_mean, 1.0), loss[link] if len(loss) else 0.0
        row.conflict_degree, row.flows = _beside(own.conflict_degree, TYPICAL_RIVALS), _beside(own.flows, 1.0)
        row.airtime = _beside(own.streaming_airtime + own.burst_airtime, _TYPICAL_AIRTIME)
        row.hops_ahead = _beside(own.hops_ahead, TYPICAL_HOPS)


@kernel
def _fill_bias(bias: Row, routes: Routes, usual: Row, spare: Row) -> float:
    """Write the distances into `bias`, in typical weights. Gives the typical weight: the upper median, at least 1."""
    for link in range(len(usual)):
        spare[link] = usual[link]
    typical = 1.0
    if len(usual):
        median_in_place(spare)
        typical = maximum(spare[len(usual) >> 1], typical)
    follow(bias, routes, usual)
    for place in range(len(bias)):
        bias[place] /= typical
    return typical


@inline
def _beside(amount: np.float32, typical: float) -> np.float32:
    """`bounded(amount ÷ typical)`, in float32."""
    root = np.float32(math.sqrt(amount / np.float32(typical)))
    return (root + root) / (root + np.float32(1))


@inline
def bounded(ratio: float) -> float:
    """A ratio on the bounded scale, which is 0 at 0, 1 at 1, and below 2 everywhere."""
    root = math.sqrt(ratio)
    return 2 * root / (root + 1)


@inline
def bound_all(ratios: Table) -> None:
    """Put a table of ratios on the bounded scale, in place. The roots vectorise here, unlike in an observation."""
    for k in range(len(ratios)):
        row = ratios[k]
        for column in range(len(row)):
            row[column] = bounded(row[column])


@inline
def list_holding(holding: Indices, lengths: Row) -> int:
    """Put the places that hold packets first. Gives how many. Most are empty, so it looks at 64 at a time."""
    count = 0
    for word in range(len(lengths) >> 6):
        mask = 0
        for line in range(LANES):
            mask |= bits_above(load(lengths, LANES * word + line), splat(0.0)) << LANES * line
        while mask:
            bit = lowest_bit(mask)
            holding[unsigned(count)], count, mask = 64 * word + bit, count + 1, mask ^ 1 << bit
    for place in range(len(lengths) & ~63, len(lengths)):
        holding[unsigned(count)] = place
        count += lengths[unsigned(place)] > 0
    return count


@inline
def highest_pressures(
    pressures: Row, graph: Adjacency, bias: Row, per_packet: float, lengths: Row, holding: Indices
) -> None:
    """Write each link's highest pressure, in either direction, among the commodities that the sender holds."""
    for link in range(len(pressures)):
        pressures[link] = 0.0
    for held in range(list_holding(holding, lengths)):
        place = holding[held]
        node = unsigned(place % unsigned(len(graph.order)))
        for k in range(graph.start[node], graph.start[node + 1]):
            other, link = unsigned(place - node + graph.neighbour[k]), unsigned(graph.arc[k] >> 1)
            pressure = (lengths[place] - lengths[other]) * per_packet + (bias[place] - bias[other])
            pressures[link] = maximum(pressure, pressures[link])
