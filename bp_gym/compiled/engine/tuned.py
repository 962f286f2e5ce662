"""The tuned slot loop. It keeps bounds on the links' offers, and works out only the offers of links that may win."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill
from bp_gym.compiled.engine.claims import claim, list_holders
from bp_gym.compiled.engine.deadlines import expire
from bp_gym.compiled.engine.greedy import schedule
from bp_gym.compiled.engine.offers import (
    RELEASED,
    SHARED,
    Offers,
    age,
    cover_fall,
    cover_rise,
    measure,
    settle,
    with_margins,
)
from bp_gym.compiled.engine.queues import (
    ADMITTED,
    BACKLOG_SUM,
    QUEUE,
    SLOT,
    STEERED,
    UNUSED,
    WAITING,
    Queues,
    admit,
    leave,
    receive,
)
from bp_gym.compiled.engine.selection import Plan
from bp_gym.compiled.engine.state import Demand, State
from bp_gym.compiled.jit import inline, int32, signed, unsigned
from bp_gym.compiled.jit.lanes import (
    all_bits,
    bits_above,
    from_bits,
    load,
    lowest_bit,
    maximum,
    minimum,
    prefetch,
    splat,
)
from bp_gym.compiled.jit.pins import warm
from bp_gym.constants import BARRED, CARRIED

# Past this many places, the tables outgrow a core's own cache.
MANY_PLACES = 20_000
_WARMED_SLOTS = 16


@inline
def warm_slots(state: State, slots: int) -> None:
    """Bring what the next `slots` will use into the cache, or the loop would wait for one line after another."""
    queues, demand, channel, offers, contest, plan, _ = state
    slot, slots = queues.counters[SLOT], minimum(slots, _WARMED_SLOTS)
    row = slot - channel.first
    warm((offers.bias, offers.priority, offers.height, offers.drive, offers.fans, offers.top, offers.worth))
    warm((contest.masks, contest.utility, contest.keys, contest.counts, plan.ends))
    warm((queues.length, queues.ends, queues.holding, queues.held, queues.queued, queues.by_flow, queues.dues))
    warm((queues.runs[: queues.counters[UNUSED]], queues.buffer, queues.deadline, demand.source, demand.commodity))
    warm((demand.arrivals[slot : slot + slots], channel.rates[row : row + slots], channel.lost[row : row + slots]))


@inline
def run_slots(state: State, stop: int) -> None:
    """Run until the slot `stop`."""
    queues, demand, channel, _, contest, plan, _ = state
    if queues.counters[STEERED]:
        _take_bias(state)
    offers = with_margins(state.offers, queues, state.largest_bias[0], demand.most_backlog)
    if queues.counters[STEERED]:
        _measure_all(offers, queues)
    for slot in range(queues.counters[SLOT], stop):
        _admit(queues, offers, demand, plan, slot)
        if queues.counters[WAITING]:
            row = unsigned(slot - channel.first)
            for line in range(0, channel.rates.shape[1], 32):  # in a batch, the next slot's rates are far from the core
                prefetch(channel.rates, (row + 1) * channel.rates.shape[1] + line)
            planned = schedule(contest, offers, queues, plan, channel.rates[row], channel.lost[row])
            if len(plan.turns):
                planned = claim(offers, queues, plan, planned, channel.rates[row], channel.lost[row])
            _transmit(queues, offers, demand, plan, contest.counts, planned, slot)
        queues.counters[SLOT] = slot + 1


@inline
def _take_bias(state: State) -> None:
    """Set each height to the bias, which is right for empty queues, and note the largest bias."""
    bias, height, largest = state.offers.bias, state.offers.height, signed(0)
    for place in range(len(bias)):
        height[place] = bias[place]
        size = abs(bias[place]) * (bias[place] < BARRED)
        largest = maximum(all_bits(size), largest)  # as whole numbers, the loop vectorises
    state.largest_bias[0] = from_bits(largest)


@inline
def _measure_all(offers: Offers, queues: Queues) -> None:
    """Measure all heights and bounds, after the controls or the links have changed."""
    for node in range(unsigned(queues.nodes)):
        for k in range(queues.held[node]):
            settle(offers, queues, unsigned(node), queues.holding[node, k])
    for node in range(unsigned(queues.nodes)):
        measure(offers, queues, unsigned(node))
    queues.counters[STEERED] = 0


@inline
def _admit(queues: Queues, offers: Offers, demand: Demand, plan: Plan, slot: int) -> None:
    """Drop what is due, and queue the slot's arrivals.

    On one-way links most queues change in every slot, so the bounds are not kept up, but measured anew here.
    """
    for line in range(queues.dues.shape[1] >> 4):
        due = bits_above(splat(int32(slot + 1)), load(queues.dues, line))
        while due:
            place, due = unsigned(16 * line + lowest_bit(due)), due & (due - 1)
            commodity, node = unsigned(place // queues.nodes), unsigned(place % queues.nodes)
            gone, fall = expire(queues, node, place, slot)
            if gone:
                settle(offers, queues, node, commodity)
                cover_fall(offers, queues, node, commodity, fall)
                if offers.selection == RELEASED:  # there a lower backlog can raise the bounds on its own arcs too
                    measure(offers, queues, node)
    flows, one_way, queues.counters[ADMITTED] = 0, len(plan.turns) > 0, slot + 1
    for flow in range(len(demand.source)):
        demand.arriving[unsigned(flows)] = flow
        flows += demand.arrivals[unsigned(slot), flow] > 0
    for k in range(flows):
        flow = demand.arriving[k]
        node, commodity = demand.source[flow], demand.commodity[flow]
        count, rise = admit(queues, flow, node, commodity, signed(demand.arrivals[unsigned(slot), flow]), slot)
        if count:
            settle(offers, queues, node, commodity)
            if not one_way:
                cover_rise(offers, queues, node, commodity, count, rise)
    if one_way:
        fill(offers.top, 0.0)  # where that is 0, `worth` is not read
        for k in range(list_holders(plan, queues)):
            measure(offers, queues, plan.nodes[k])


@inline
def _transmit(
    queues: Queues, offers: Offers, demand: Demand, plan: Plan, counts: NDArray[np.int64], planned: int, slot: int
) -> None:
    """Let the slot pass, and carry out the plan. On one-way links, all packets leave before any joins."""
    if queues.kind != QUEUE:
        age(offers, queues)
    one_way, fall = len(plan.turns) > 0, 0.0
    for step in range(planned << one_way):
        if len(queues.length) > MANY_PLACES and step < planned:
            _look_ahead(queues, offers, plan, step, planned)
        send = plan.sends[unsigned(step) if step < planned else plan.joins[unsigned(step - planned)]]
        arc, commodity, count = send.arc, send.commodity, send.packets
        if count == 0:
            continue
        sender, receiver, first, last = plan.ends[arc], plan.ends[unsigned(arc ^ 1)], send.first, send.last
        if step < planned:
            first, last, fall = leave(queues, sender, commodity, count, slot)
            settle(offers, queues, sender, commodity)
            counts[CARRIED, unsigned(arc >> 1)] += count
            if one_way:
                send.first, send.last = first, last
                continue
        delivered = receiver == demand.destination[commodity]
        joined, rise = receive(queues, sender, receiver, commodity, first, last, count, delivered)
        if joined:
            settle(offers, queues, receiver, commodity)
            if not one_way:
                cover_rise(offers, queues, receiver, commodity, joined, rise)
        if not one_way:
            cover_fall(offers, queues, sender, commodity, fall)
            if step + 1 == planned or plan.sends[unsigned(step + 1)].arc != arc:
                measure(offers, queues, sender)
    queues.counters[BACKLOG_SUM] += queues.counters[WAITING]


@inline
def _look_ahead(queues: Queues, offers: Offers, plan: Plan, now: int, planned: int) -> None:
    """Prefetch the queues of the sends that come next, and what `measure` will read after the present send."""
    for ahead in (4, 2):
        if now + ahead < planned:
            send = plan.sends[unsigned(now + ahead)]
            for end in range(2):
                node = plan.ends[unsigned(send.arc ^ end)]
                place = unsigned(send.commodity * queues.nodes + node)
                if ahead == 2:
                    prefetch(queues.runs, queues.ends[place].tail if end else queues.ends[place].head)
                else:
                    for table in (queues.length, offers.bias, offers.height, offers.drive):
                        prefetch(table, place)
                    prefetch(queues.ends, place)
                    prefetch(queues.holding, node * queues.holding.shape[1])
    sender = plan.ends[plan.sends[now].arc]
    for k in range(queues.held[sender] if offers.selection != SHARED else 0):
        prefetch(offers.height, queues.holding[sender, k] * queues.nodes + sender)
