"""What a link would send, and its exact utility. It is worked out only for a link that is about to be taken."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.offers import LITERAL, MARK, MARKS, RELEASED, SHARED, Offers, priority_at
from bp_gym.compiled.engine.queues import Queues
from bp_gym.compiled.graphs import Indices
from bp_gym.compiled.jit import inline, signed, unsigned
from bp_gym.compiled.jit.lanes import all_bits, bits_above, choose, load, lowest_bit, maximum, minimum, prefetch, splat
from bp_gym.constants import GRID

SEND = np.dtype([("arc", "u4"), ("commodity", "u4"), ("packets", "i8"), ("first", "u4"), ("last", "u4")], align=True)
# A sum of rounded products may pass the bound on it.
SHARED_SLACK = 1 + 2.0**-24


class Plan(NamedTuple):
    """A slot's transmissions. They all are chosen before any packet moves."""

    ends: Indices  # (arcs,): each arc's sender
    sends: NDArray[Any]
    pressures: NDArray[np.float64]  # scratch: on one arc, for each commodity that its sender holds
    # The rest is empty unless links are one-way. `claims.py` says what it is for.
    turns: NDArray[Any]  # (links,)
    groups: NDArray[Any]  # (places + nodes,)
    lists: Indices  # (3, links), scratch
    nodes: Indices  # (nodes,), scratch
    joins: Indices  # (sends,)


@inline
def offer(offers: Offers, queues: Queues, plan: Plan, entry: int, link: int, rate: int) -> tuple[float, int]:
    """Note a link's sends from `entry` on. Gives its utility, and the next entry."""
    shared, first, arc = offers.selection == SHARED, entry, _likelier_arc(offers, link)
    best, best_rank = _marked(offers, queues, plan, entry, arc, rate) if offers.mark else (0.0, signed(0))
    entry += best > 0
    for _ in range(0 if best > 0 else 2):
        score, stop = _fill(offers, queues, plan, entry, arc, rate)
        rank = signed(arc) if shared else signed(plan.sends[unsigned(entry)].commodity)
        if score > best or (score == best > 0 and rank < best_rank):
            for beaten in range(first, entry):
                plan.sends[beaten].packets = 0
            best, best_rank, entry = score, rank, stop
        if len(plan.turns):
            break
        arc = unsigned(arc ^ 1)
        bound = minimum(offers.top[arc] * rate, offers.worth[arc]) * SHARED_SLACK if shared else offers.top[arc]
        if bound < best and offers.selection != RELEASED:
            break
    if offers.selection == LITERAL and best > 0 and _outranked(offers, queues, plan, arc, best, best_rank):
        return 0.0, first
    return best if shared else best * rate, entry


@inline
def expect_offer(offers: Offers, queues: Queues, plan: Plan, link: int) -> None:
    """Start to fetch what `offer` will most likely read."""
    row = _mark_of(offers, _likelier_arc(offers, link)) * queues.nodes
    for arc in (2 * link, 2 * link + 1):
        prefetch(offers.height, row + plan.ends[unsigned(arc)])
        prefetch(queues.length, row + plan.ends[unsigned(arc)])


@inline
def _likelier_arc(offers: Offers, link: int) -> int:
    return unsigned(2 * link + (offers.top[unsigned(2 * link + 1)] > offers.top[unsigned(2 * link)]))


@inline
def _mark_of(offers: Offers, arc: int) -> int:
    return MARKS - (signed(offers.top[arc] * (1 / MARK)) & MARKS)


@inline
def _marked(offers: Offers, queues: Queues, plan: Plan, entry: int, arc: int, rate: int) -> tuple[float, int]:
    """Note the send of the commodity that set an arc's bound. Gives its pressure, or 0 if that has fallen, and it."""
    bound, commodity = offers.top[arc], _mark_of(offers, arc)
    if commodity >= queues.holding.shape[1]:
        return 0.0, 0
    row, send = commodity * queues.nodes, plan.sends[unsigned(entry)]
    a, b = unsigned(row + plan.ends[arc]), unsigned(row + plan.ends[unsigned(arc ^ 1)])
    pressure, held = offers.height[a] - offers.height[b], queues.length[a] > 0
    if offers.selection == RELEASED:
        a, arc, pressure = choose(pressure < 0, b, a), unsigned(arc ^ (pressure < 0)), abs(pressure)
    send.arc, send.commodity, send.packets = arc, commodity, minimum(rate, signed(queues.length[a]))
    return pressure if held & (0 < bound - pressure < GRID) else 0.0, commodity


@inline
def _fill(offers: Offers, queues: Queues, plan: Plan, entry: int, arc: int, rate: int) -> tuple[float, int]:
    """The offer of one arc. Gives its utility under `shared`, or else its pressure, and the next entry."""
    sender, receiver, utility = plan.ends[arc], plan.ends[unsigned(arc ^ 1)], 0.0
    if offers.rounding == 0 and offers.selection != RELEASED and len(offers.next_hop) == 0:
        chosen, left = _plain_pressures(offers, queues, plan, arc)
    else:
        left = list_pressures(offers, queues, plan, arc)
        chosen = strongest(queues, plan, sender)
    while chosen >= 0:
        pressure, commodity = plan.pressures[unsigned(chosen)], queues.holding[sender, unsigned(chosen)]
        a, b = unsigned(commodity * queues.nodes + sender), unsigned(commodity * queues.nodes + receiver)
        send, entry = plan.sends[unsigned(entry)], entry + 1
        send.arc = arc
        if offers.selection == RELEASED and gap(offers, queues, a, b) < 0:
            a, send.arc = b, arc ^ 1
        send.commodity, send.packets = commodity, minimum(rate, signed(queues.length[a]))
        if offers.selection != SHARED:
            return pressure, entry
        utility, rate, plan.pressures[unsigned(chosen)] = utility + send.packets * pressure, rate - send.packets, 0.0
        left -= 1
        chosen = strongest(queues, plan, sender) if rate and left else -1
    return utility, entry


@inline
def _plain_pressures(offers: Offers, queues: Queues, plan: Plan, arc: int) -> tuple[int, int]:
    """`list_pressures` and `strongest` in one short loop, for episodes in which all heights are exact."""
    sender, receiver = plan.ends[arc], plan.ends[unsigned(arc ^ 1)]
    chosen, first, best, worth, count = signed(-1), unsigned(0), 0.0, 0.0, 0
    for k in range(queues.held[sender]):
        commodity = queues.holding[sender, k]
        a, b = unsigned(commodity * queues.nodes + sender), unsigned(commodity * queues.nodes + receiver)
        plan.pressures[k] = pressure = maximum(priority_at(offers, a) * (offers.height[a] - offers.height[b]), 0.0)
        wins = all_bits(pressure) + (commodity < first) > all_bits(best)
        best, chosen, first = maximum(pressure, best), choose(wins, signed(k), chosen), choose(wins, commodity, first)
        if offers.selection == SHARED:
            worth, count = worth + pressure * queues.length[a], count + (pressure > 0)
    offers.top[arc], offers.worth[arc] = best + offers.mark * (MARKS - first) * (best > 0), worth
    return chosen, count


@inline
def list_pressures(offers: Offers, queues: Queues, plan: Plan, arc: int) -> int:
    """List the pressures that count on an arc, and make its bounds exact. Gives how many are above 0."""
    sender, receiver, top, worth, count = plan.ends[arc], plan.ends[unsigned(arc ^ 1)], 0.0, 0.0, 0
    for k in range(queues.held[sender]):
        row = queues.holding[sender, k] * queues.nodes
        a, b = unsigned(row + sender), unsigned(row + receiver)
        pressure = gap(offers, queues, a, b) * priority_at(offers, a)
        if len(offers.next_hop):
            pressure *= offers.next_hop[a] == receiver
        if offers.selection == RELEASED:
            mark = offers.mark * (MARKS - queues.holding[sender, k])
            # The authors' code looks at the first node's queue if its backlog is higher, and else at the second's.
            ours, theirs, top = queues.backlog[a], queues.backlog[b], maximum(abs(pressure) + mark, top)
            pressure = abs(pressure) * ((ours > theirs) | (ours == theirs) & (arc & 1))
        plan.pressures[k] = pressure = maximum(pressure, 0.0)
        top, worth, count = maximum(pressure, top), worth + pressure * queues.length[a], count + (pressure > 0)
    offers.top[arc], offers.worth[arc] = top, worth
    return count


@inline
def strongest(queues: Queues, plan: Plan, sender: int) -> int:
    """The entry of the highest listed pressure, ties to the lowest commodity, or -1 if none is above 0."""
    chosen, first, best = signed(-1), unsigned(0), signed(0)
    for k in range(queues.held[sender]):
        commodity, pressure = queues.holding[sender, k], all_bits(plan.pressures[k])
        wins = pressure + (commodity < first) > best
        best, chosen, first = maximum(pressure, best), choose(wins, signed(k), chosen), choose(wins, commodity, first)
    return chosen


@inline
def _outranked(offers: Offers, queues: Queues, plan: Plan, arc: int, pressure: float, commodity: int) -> bool:
    """Whether a commodity that is not held comes before the link's best held one. Only a bias could lift it so."""
    i, j, lines = plan.ends[arc], plan.ends[unsigned(arc ^ 1)], offers.by_node.shape[1] >> 3
    for line in range(lines):
        slope = load(offers.by_node, i * lines + line) - load(offers.by_node, j * lines + line)
        steep = 255 & ~bits_above(splat(pressure), maximum(slope, splat(0.0) - slope))
        while steep:
            other, steep = 8 * line + lowest_bit(steep), steep & (steep - 1)
            a, b = unsigned(other * queues.nodes + i), unsigned(other * queues.nodes + j)
            size = abs(gap(offers, queues, a, b)) * priority_at(offers, a)
            if size > pressure or (size == pressure and other < commodity):
                return True
    return False


@inline
def gap(offers: Offers, queues: Queues, a: int, b: int) -> float:
    """The pressure from the place a to the place b, before a's priority."""
    return (queues.backlog[a] - queues.backlog[b]) + (offers.bias[a] - offers.bias[b])
