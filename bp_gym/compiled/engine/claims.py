"""One-way links: a node may send on several in a slot, so the links that were taken claim its packets in turn.

The turn is by falling utility, ties to the lower link. It matters only within a *group*: the links that take from one
queue or node, and later those that bring to one. So links go in rounds, each with the first of every group, which makes
long loops without a branch to mispredict.
"""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.offers import SHARED, Offers
from bp_gym.compiled.engine.queues import Queues
from bp_gym.compiled.engine.selection import Plan, list_pressures, strongest
from bp_gym.compiled.jit import inline, signed, unsigned
from bp_gym.compiled.jit.lanes import all_bits, choose, maximum, minimum

# Of a link that was taken: its utility's bits, the commodity that it offers under `held`, its group, and its sends.
TURN = np.dtype([("bits", "i8"), ("commodity", "u4"), ("group", "u4"), ("first", "u4"), ("stop", "u4")], align=True)
# For each place, and then each node: the link that leads it, its utility's bits (0 between rounds), and its packets.
GROUP = np.dtype([("bits", "i8"), ("leader", "u4"), ("unclaimed", "u4")], align=True)
# The rows of a plan's `lists` of links.
WAITING, LEADING, SENDING = range(LISTS := 3)


@inline
def take_turn(plan: Plan, count: int, link: int, utility: float, commodity: int) -> int:
    """Let a link wait behind that many others, unless its utility is 0. Gives how many wait then."""
    turn, plan.lists[WAITING, unsigned(count)] = plan.turns[link], link
    turn.bits, turn.commodity = all_bits(utility), commodity
    return count + (utility > 0)


@inline
def list_holders(plan: Plan, queues: Queues) -> int:
    """Put the nodes that hold packets first in `plan.nodes`, without a branch to mispredict. Gives how many."""
    count = 0
    for node in range(unsigned(queues.nodes)):
        plan.nodes[unsigned(count)] = node
        count += queues.held[node] > 0
    return count


@inline
def claim(
    offers: Offers, queues: Queues, plan: Plan, count: int, rate: NDArray[np.int16], lost: NDArray[np.bool_]
) -> int:
    """For `count` links that wait, write the plan, and in `joins` the order in which packets join. Gives its length."""
    waiting, leading, sending = plan.lists[WAITING], plan.lists[LEADING], plan.lists[SENDING]
    shared, planned, senders = offers.selection == SHARED, signed(0), 0
    _group_by_sender(offers, queues, plan, count)
    while count:
        leaders, count = _next_round(plan, waiting, count)
        for k in range(leaders):
            link = leading[k]
            stop = _claim_for(offers, queues, plan, planned, link, signed(rate[link]))
            sends = (stop > planned) & (not (len(lost) and lost[link]))  # what a failed link claimed stays where it is
            turn, receiver = plan.turns[link], plan.ends[unsigned(2 * link + 1)]
            row = len(queues.length) if shared or len(queues.buffer) else turn.commodity * queues.nodes
            turn.group, turn.first, turn.stop, sending[unsigned(senders)] = row + receiver, planned, stop, link
            planned, senders = choose(sends, stop, planned), senders + sends
        losers, count = count, 0
        for k in range(losers):
            waiting[unsigned(count)] = link = waiting[k]
            count += plan.groups[plan.turns[link].group].unclaimed > 0
    joined = 0
    while senders:
        leaders, senders = _next_round(plan, sending, senders)
        for k in range(leaders):
            for send in range(plan.turns[leading[k]].first, plan.turns[leading[k]].stop):
                plan.joins[unsigned(joined)], joined = send, joined + 1
    return planned


@inline
def _group_by_sender(offers: Offers, queues: Queues, plan: Plan, count: int) -> None:
    """Put each waiting link in the group of the queue that it takes from, or under `shared`, of its node."""
    waiting, places = plan.lists[WAITING], len(queues.length)
    if offers.selection != SHARED:
        for k in range(count):
            turn = plan.turns[waiting[k]]
            turn.group = place = unsigned(turn.commodity * queues.nodes + plan.ends[unsigned(2 * waiting[k])])
            plan.groups[place].unclaimed = signed(queues.length[place])
        return
    for k in range(count):
        plan.turns[waiting[k]].group = places + plan.ends[unsigned(2 * waiting[k])]
    for node in range(unsigned(queues.nodes)):
        plan.groups[unsigned(places + node)].unclaimed = queues.queued[node]
        for k in range(queues.held[node]):
            place = unsigned(queues.holding[node, k] * queues.nodes + node)
            plan.groups[place].unclaimed = signed(queues.length[place])


@inline
def _next_round(plan: Plan, links: NDArray[np.uint32], count: int) -> tuple[int, int]:
    """Let the first link of each group lead this round. Gives how many links lead, and how many still wait."""
    leading, leaders, left = plan.lists[LEADING], signed(0), signed(0)
    for k in range(count):
        link = links[k]
        group, bits = plan.groups[plan.turns[link].group], plan.turns[link].bits
        group.leader = choose(bits + (link < group.leader) > group.bits, link, group.leader)
        group.bits = maximum(bits, group.bits)
    for k in range(count):
        leading[unsigned(leaders)] = links[unsigned(left)] = link = links[k]
        group = plan.groups[plan.turns[link].group]
        group.bits, leaders, left = 0, leaders + (group.leader == link), left + (group.leader != link)
    return leaders, left


@inline
def _claim_for(offers: Offers, queues: Queues, plan: Plan, entry: int, link: int, room: int) -> int:
    """Note a link's sends from `entry` on. Gives the next entry."""
    arc, shared, group = unsigned(2 * link), offers.selection == SHARED, plan.groups[plan.turns[link].group]
    sender, commodity = plan.ends[arc], plan.turns[link].commodity
    left = list_pressures(offers, queues, plan, arc) if shared else 1
    while left and room:
        if shared:
            chosen = unsigned(strongest(queues, plan, sender))
            commodity, plan.pressures[chosen] = queues.holding[sender, chosen], 0.0
        send, queue = plan.sends[unsigned(entry)], plan.groups[unsigned(commodity * queues.nodes + sender)]
        count = minimum(room, signed(queue.unclaimed))
        send.arc, send.commodity, send.packets = arc, commodity, count
        queue.unclaimed -= count
        if shared:
            group.unclaimed -= count
        entry, room, left = entry + (count > 0), room - count, left - 1
    return entry
