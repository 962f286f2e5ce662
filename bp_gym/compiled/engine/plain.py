"""The plain slot loop: arrive, offer, schedule, transmit. Each step is whole before the next begins.

It serves signalling, thresholds, a user's scheduler, `record=True`, and every episode if the private layer is off.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill
from bp_gym.compiled.engine.access import Access, bid, list_by_falling, rate_after_bids, start_at_random
from bp_gym.compiled.engine.beacons import (
    CARRIES_NEWS,
    HEARD_BACKLOG,
    HEARD_BIAS,
    Beacons,
    announce,
    own_bias,
    update_distances,
)
from bp_gym.compiled.engine.deadlines import expire
from bp_gym.compiled.engine.offers import LITERAL, RELEASED, SHARED, priority_at
from bp_gym.compiled.engine.queues import (
    ADMITTED,
    BACKLOG_SUM,
    EARLIEST,
    QUEUE,
    SLOT,
    STEERED,
    WAITING,
    Queues,
    admit,
    aged,
    leave,
    receive,
)
from bp_gym.compiled.engine.selection import gap, strongest
from bp_gym.compiled.engine.state import Demand, State
from bp_gym.compiled.jit import inline, kernel, signed, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum, tail
from bp_gym.constants import BIDS, CARRIED, COLLIDED, FAILED, SCHEDULED

SENDER, RECEIVER, COMMODITY, PACKETS, _FIRST_RUN, _LAST_RUN = range(6)  # the columns of `Slot.sends`
_OWN = np.dtype(
    [("commodity", np.uint32), *((name, np.float64) for name in ("backlog", "bias", "priority"))], align=True
)


class Slot(NamedTuple):
    """The signalling, and what the steps of a slot hand on to each other."""

    beacons: Beacons
    access: Access
    threshold: NDArray[np.float64]  # (links,), or empty if all are 0
    offered: NDArray[np.float64]  # (links,): each link's utility, before its gain
    claimed: NDArray[np.float64]  # (places,): what earlier links of this slot have claimed. Empty on radios.
    sends: NDArray[np.int64]  # in the order of sending
    own: NDArray[np.void]  # (commodities,), scratch: what one sender knows of the queues from which it may offer


def new_slot(state: State, beacons: Beacons, access: Access) -> Slot:
    claimed, sends = (
        np.zeros(len(state.queues.length) if len(state.plan.turns) else 0),
        np.empty((len(state.plan.sends), _LAST_RUN + 1), np.int64),
    )
    own = np.empty(len(state.plan.pressures), _OWN)
    return Slot(beacons, access, np.empty(0), np.zeros(len(access.utility)), claimed, sends, own)


@kernel
def run_slots(state: State, slot: Slot, stop: int) -> None:
    while state.queues.counters[SLOT] < stop:
        open_slot(state, slot)
        schedule(state, slot)
        transmit(state, slot)


@kernel
def open_slot(state: State, slot: Slot) -> None:
    """Arrive and offer. If a scheduler has raised an error, its slot is opened again, but no packet arrives twice."""
    queues, channel, gain, access = state.queues, state.channel, state.contest.gain, slot.access
    now = queues.counters[SLOT]
    is_new = queues.counters[ADMITTED] == now
    if is_new:
        _arrive(queues, state.demand, now)
    if slot.beacons.interval:
        update_distances(slot.beacons, queues, now, is_new)
        if is_new:
            announce(slot.beacons, queues, now)
    rates = channel.rates[now - channel.first]
    _offer(state, slot, rates)
    for link in range(len(rates)):
        factor = gain[link] if len(gain) else 1.0
        contends = (factor > 0) & (slot.offered[link] > (slot.threshold[link] if len(slot.threshold) else 0.0))
        access.contends[link], access.utility[link] = contends, slot.offered[link] * factor * contends


@inline
def _arrive(queues: Queues, demand: Demand, now: int) -> None:
    for place in range(len(queues.length) if len(queues.deadline) else 0):
        if queues.dues[EARLIEST, place] <= now:
            expire(queues, place % queues.nodes, place, now)
    for flow in range(len(demand.source)):
        admit(queues, flow, demand.source[flow], demand.commodity[flow], signed(demand.arrivals[now, flow]), now)
    queues.counters[ADMITTED] = now + 1


@inline
def _offer(state: State, slot: Slot, rates: NDArray[np.int16]) -> None:
    """Note each link's utility. Only the nodes that hold packets take time."""
    queues, selection, graph, best = state.queues, state.offers.selection, slot.beacons.graph, slot.offered
    fill(best, 0.0)
    for sender in range(unsigned(queues.nodes)):
        count = _list_own(state, slot, sender)
        for k in range(graph.start[sender], graph.start[sender + (count > 0)]):
            arc, link = graph.arc[k], unsigned(graph.arc[k] >> 1)
            score = _list_pressures(state, slot, arc, count)
            if selection == SHARED and score > 0:
                score, _ = _share_rate(state, slot, arc, signed(rates[link]), -1)
            best[link] = maximum(score, best[link])
    for link in range(len(best) if selection == LITERAL else 0):
        arc, commodity = _choose(state, slot, link, 0)
        best[link] *= queues.length[commodity * queues.nodes + state.plan.ends[arc]] > 0
    for link in range(len(best) if selection != SHARED else 0):
        best[link] *= rates[link]


@inline
def _choose(state: State, slot: Slot, link: int, rate: int) -> tuple[int, int]:
    """The direction and the commodity of a link's offer. Ties go to the lower commodity, and then to the first arc."""
    queues, ends, selection = state.queues, state.plan.ends, state.offers.selection
    best, direction, chosen = 0.0, signed(2 * link), signed(0)
    for arc in range(2 * link, 2 * link + (1 if len(state.plan.turns) else 2)):  # a one-way link has one direction
        count = _list_own(state, slot, ends[arc])
        _list_pressures(state, slot, arc, count)
        if selection == SHARED:
            utility, _ = _share_rate(state, slot, arc, rate, -1)
            best, direction = maximum(utility, best), arc if utility > best else direction
            continue
        for k in range(count):
            pressure, commodity = state.plan.pressures[k], signed(slot.own[k].commodity)
            if pressure > best or (pressure == best > 0 and commodity < chosen):
                best, direction, chosen = pressure, arc, commodity
    if selection == RELEASED:  # packets go down the pressure, whichever end was looked at
        row = chosen * queues.nodes
        direction ^= gap(state.offers, queues, row + ends[direction], row + ends[direction ^ 1]) < 0
    return direction, chosen


@inline
def _list_own(state: State, slot: Slot, sender: int) -> int:
    """List the sender's queues that hold packets, or under `literal`, all. Gives how many."""
    queues, offers, is_literal = state.queues, state.offers, state.offers.selection == LITERAL
    count = len(slot.own) if is_literal else signed(queues.held[sender])
    for k in range(count):
        own, commodity = slot.own[k], unsigned(k) if is_literal else unsigned(queues.holding[sender, k])
        place = unsigned(commodity * queues.nodes + sender)
        own.commodity, own.backlog, own.priority = commodity, queues.backlog[place], priority_at(offers, place)
        own.bias = own_bias(slot.beacons, queues, sender, commodity) if slot.beacons.interval else offers.bias[place]
    return count


@inline
def _list_pressures(state: State, slot: Slot, arc: int, count: int) -> float:
    """List the pressure on an arc of each queue that `_list_own` has listed. Gives the highest, or at least 0."""
    queues, offers, pressures, best = state.queues, state.offers, state.plan.pressures, 0.0
    sender, receiver = state.plan.ends[unsigned(arc)], state.plan.ends[unsigned(arc ^ 1)]
    if slot.beacons.interval:  # the news lies node by node, and the places lie commodity by commodity
        backlogs, biases, stride = queues.news[HEARD_BACKLOG, receiver], queues.news[HEARD_BIAS, receiver], 1
    else:
        backlogs, biases, stride = tail(queues.backlog, receiver), tail(offers.bias, receiver), queues.nodes
    for k in range(count):
        own, there = slot.own[k], unsigned(slot.own[k].commodity * stride)
        pressures[k] = own.priority * ((own.backlog - backlogs[there]) + (own.bias - biases[there]))
        best = maximum(pressures[k], best)
    if offers.selection == RELEASED or len(offers.next_hop) or len(slot.beacons.has_route):
        best = 0.0
        for k in range(count):
            own, is_open = slot.own[k], True
            if offers.selection == RELEASED:  # the authors' code looks for packets at the end with the higher backlog
                theirs, pressures[k] = backlogs[own.commodity * stride], abs(pressures[k])
                is_open = own.backlog > theirs or (own.backlog == theirs and arc & 1 > 0)
            if len(offers.next_hop):
                is_open &= offers.next_hop[own.commodity * queues.nodes + sender] == receiver
            if slot.beacons.interval and len(slot.beacons.has_route):
                is_open &= slot.beacons.has_route[receiver, own.commodity]
            pressures[k] *= is_open
            best = maximum(pressures[k], best)
    return best


@inline
def _share_rate(state: State, slot: Slot, arc: int, rate: int, sends: int) -> tuple[float, int]:
    """Fill an arc's rate by its listed pressures. Gives the utility and the number of sends, which -1 leaves out."""
    queues, pressures, sender, utility = state.queues, state.plan.pressures, state.plan.ends[arc], 0.0
    while rate:
        k = strongest(queues, state.plan, sender)
        if k < 0:
            break
        commodity = signed(queues.holding[sender, k])
        count = minimum(rate, signed(queues.length[commodity * queues.nodes + sender]))
        if sends >= 0:
            count, sends = _claim(state, slot, arc, commodity, rate, sends)
        utility, rate, pressures[k] = utility + count * pressures[k], rate - count, 0.0
    return utility, sends


@kernel
def schedule(state: State, slot: Slot) -> None:
    if slot.access.window:
        start_at_random(slot.access, state.queues.counters[SLOT] - state.channel.first, state.contest.gain)
    else:
        bid(slot.access)


@kernel
def transmit(state: State, slot: Slot) -> int:
    """The taken links claim packets in turn. All packets then leave before any joins. Gives the number of sends."""
    queues, channel, counts, sends = state.queues, state.channel, state.contest.counts, signed(0)
    now, access = queues.counters[SLOT], slot.access
    rates, lost = channel.rates[now - channel.first], channel.lost[now - channel.first]
    for link in range(len(rates) if access.is_counted else 0):
        counts[BIDS, link] += access.bids[link]
    fill(slot.claimed, 0.0)
    for link in access.listed[: list_by_falling(access.utility, access.taken, access.listed)]:
        # Under a negative threshold, a link may have won without an offer.
        rate = rate_after_bids(access, link, signed(rates[link])) if slot.offered[link] > 0 else 0
        before, (arc, commodity) = sends, _choose(state, slot, signed(link), signed(rates[link]))
        if state.offers.selection == SHARED:
            _list_pressures(state, slot, arc, _list_own(state, slot, state.plan.ends[arc]))
            _, sends = _share_rate(state, slot, arc, rate, sends)
        else:
            _, sends = _claim(state, slot, arc, commodity, rate, sends)
        counts[SCHEDULED, link] += 1
        counts[COLLIDED, link] += access.collided[link]
        if access.collided[link] or (len(lost) and lost[link]):  # what a failed link has claimed stays in its queue
            counts[FAILED, link], sends = counts[FAILED, link] + 1, before
        for send in range(before, sends):
            counts[CARRIED, link] += slot.sends[send, PACKETS]
    for node in range(0 if queues.kind == QUEUE else queues.nodes):
        for k in range(queues.held[node]):
            place = queues.holding[node, k] * queues.nodes + node
            queues.backlog[place] = aged(queues, place)
    for k in range(sends):
        send = slot.sends[k]
        send[_FIRST_RUN], send[_LAST_RUN], _ = leave(queues, send[SENDER], send[COMMODITY], send[PACKETS], now)
    for k in range(sends):
        sender, receiver, commodity, packets, first, last = slot.sends[k]
        delivered = receiver == state.demand.destination[commodity]
        receive(queues, sender, receiver, commodity, unsigned(first), unsigned(last), packets, delivered)
        if slot.beacons.interval:
            queues.by_node[CARRIES_NEWS, sender] = queues.by_node[CARRIES_NEWS, receiver] = now + 1
    queues.counters[BACKLOG_SUM] += queues.counters[WAITING]
    queues.counters[SLOT], queues.counters[STEERED] = now + 1, 1  # the tuned loop's bounds are now out of date
    return sends


@inline
def _claim(state: State, slot: Slot, arc: int, commodity: int, most: int, sends: int) -> tuple[int, int]:
    """List a send of the packets that earlier links have left. Gives its packets, and the new number of sends."""
    ends, send = state.plan.ends, slot.sends[sends]
    place = commodity * state.queues.nodes + ends[arc]
    count = minimum(most, signed(state.queues.length[place]))
    if len(slot.claimed):  # a radio that is on two taken links collides with itself, so only wires share a queue
        count = minimum(count, signed(state.queues.length[place] - slot.claimed[place]))
        slot.claimed[place] += count
    send[SENDER], send[RECEIVER], send[COMMODITY], send[PACKETS] = ends[arc], ends[arc ^ 1], commodity, count
    return count, sends + (count > 0)
