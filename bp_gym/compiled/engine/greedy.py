"""Greedy scheduling without a sort.

A link may be taken as soon as no live rival beats it: the order of such picks does not change the schedule. A link
has a key: its utility's leading bits, or none once it is out, followed by its index. So a maximum of keys names the
link, and only where two keys share those bits are the utilities compared.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.claims import WAITING, take_turn
from bp_gym.compiled.engine.offers import MARK, MARKS, SHARED, Offers
from bp_gym.compiled.engine.queues import Queues
from bp_gym.compiled.engine.selection import SHARED_SLACK, Plan, expect_offer, offer
from bp_gym.compiled.graphs import Rivals, in_lines
from bp_gym.compiled.jit import builder, inline, int32, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, aligned_zeros, empty
from bp_gym.compiled.jit.lanes import (
    INT32_LANES,
    Lanes,
    all_bits,
    bits_above,
    gather,
    largest,
    leading_bits,
    load,
    maximum,
    minimum,
    only,
    prefetch,
    scatter,
    splat,
    store,
)
from bp_gym.constants import FAILED, GRID, SCHEDULED

# Candidates come from this many lines of keys at a time, so that a pick costs no more in a large network.
_GROUP = 32
_SIGN = -(2**31)


class Contest(NamedTuple):
    """The arrays of the scheduler. A taken link puts its rivals out: by one mask if links are few, else one by one."""

    index_bits: int  # the mask of a key's low bits
    utility: NDArray[np.float64]  # (links,): a bound, or exact once the link has been a candidate
    keys: NDArray[np.int32]  # (links,), padded to whole lines
    rivals: Rivals  # without masks, each list is padded to whole lines with a link whose key stays 0
    masks: NDArray[np.int32]  # (links, 16): the link and its rivals. A lane's top bit stands for the first line's key.
    gain: NDArray[np.float64]  # (links,), or empty if all are 1
    counts: NDArray[np.int64]  # (LINK_COUNTS, links)


@builder
def new_contest(rivals: Rivals, counts: NDArray[np.int64], gain: NDArray[np.float64], arena: Arena = None) -> Contest:
    links, lines, index_bits = counts.shape[1], counts.shape[1] // INT32_LANES + 1, 0
    while index_bits < links:
        index_bits += index_bits + 1
    keys = aligned_zeros(lines * INT32_LANES, np.int32, arena)
    masks = aligned_zeros((links if lines <= _GROUP else 0, INT32_LANES), np.int32, arena)
    if len(masks):
        _fill_masks(masks, rivals)
    else:
        rivals = in_lines(rivals, INT32_LANES, links, arena)
    return Contest(index_bits, empty(links, np.float64, arena), keys, rivals, masks, gain, counts)


@kernel
def _fill_masks(masks: NDArray[np.int32], rivals: Rivals) -> None:
    # Conflict is symmetric. Marking a link in its rivals' masks spares each write the wait for the last.
    for link in range(len(masks)):
        lane, bit = unsigned(link & 15), int32(-_SIGN >> (link >> 4))
        masks[link, lane] |= bit
        for k in range(rivals.start[link], rivals.start[link + 1]):
            masks[rivals.link[k], lane] |= bit


@inline
def schedule(
    contest: Contest, offers: Offers, queues: Queues, plan: Plan, rate: NDArray[np.int16], lost: NDArray[np.bool_]
) -> int:
    """Take links greedily, and note what they send. Gives the length of the plan. `lost` is empty if none can be.

    One-way links only line up to claim packets, and it gives how many.
    """
    low, utility, keys, rivals, masks, gain, _ = contest
    if offers.mark and len(plan.turns) and len(rivals.link) == 0:
        return _take_all(contest, offers, plan, rate, lost)
    _open(contest, offers, rate)
    # `key` is the candidate's, if there is one. None of its rivals has a key above `threat`.
    planned = group = key = threat = signed(0)
    free = _list_live(keys, low, len(utility)) if len(rivals.link) == 0 else -1
    beaten = splat(int32(0))
    while group < len(keys) >> 4:
        if free == 0:
            break
        if free > 0:  # without conflicts, any order will do
            key, free = signed(keys[unsigned(free - 1)]), free - 1
        elif key <= low:
            key, threat = _best_left(keys, beaten) if len(masks) else _local_best(contest, offers, queues, plan, group)
            if key <= low:
                group += _GROUP
                continue
        link = unsigned(~key & low)
        exact, entries = offer(offers, queues, plan, planned, link, signed(rate[link]))
        exact *= gain[link] if len(gain) else 1.0
        own, key = (leading_bits(exact) | low) - link, 0
        if free < 0 and threat | low >= own:
            utility[link], keys[link] = exact, own
            key = threat = _challenger(contest, link) if exact > 0 else 0
        if exact > 0 and key == 0:
            if len(masks):
                beaten = load(masks, link)
            elif free < 0:
                for line in range(rivals.start[link] >> 4, rivals.start[link + 1] >> 4):
                    scatter(keys, rivals.link, line, splat(int32(0)))
                keys[link] = 0
            planned = take(contest, plan, link, exact, lost, planned, entries)
    return planned


@inline
def take(
    contest: Contest, plan: Plan, link: int, utility: float, lost: NDArray[np.bool_], planned: int, entries: int
) -> int:
    """Count a link as scheduled. Its offer ends at `entries`. Gives the plan's new length."""
    failed = len(lost) > 0 and lost[link]
    contest.counts[SCHEDULED, link] += 1
    if failed:
        contest.counts[FAILED, link] += 1
    if len(plan.turns):
        return take_turn(plan, planned, link, utility, plan.sends[unsigned(planned)].commodity)
    return planned if failed else entries


@inline
def _take_all(contest: Contest, offers: Offers, plan: Plan, rate: NDArray[np.int16], lost: NDArray[np.bool_]) -> int:
    """Wires do not conflict, and their bounds were just measured, so marked bounds are the offers themselves."""
    top, waiting, counts, pressing, count = offers.top, plan.lists[WAITING], contest.counts, 0, signed(0)
    for link in range(len(rate)):
        waiting[unsigned(pressing)] = link
        pressing += all_bits(top[2 * link]) >= all_bits(GRID)
    for k in range(pressing):
        link = waiting[k]
        marks = signed(top[unsigned(2 * link)] * (1 / MARK))
        utility = (marks & ~MARKS) * MARK * rate[link] * (contest.gain[link] if len(contest.gain) else 1.0)
        count = take_turn(plan, count, link, utility, unsigned(~marks & MARKS))
        counts[SCHEDULED, link] += utility > 0
        if len(lost):
            counts[FAILED, link] += (utility > 0) & lost[link]
    return count


@inline
def _open(contest: Contest, offers: Offers, rate: NDArray[np.int16]) -> None:
    """Give every link the bound on its utility, and its key."""
    low, utility, keys = int32(contest.index_bits), contest.utility, contest.keys
    top, worth = offers.top, offers.worth
    if offers.selection == SHARED:
        for link in range(len(utility)):
            there, back = minimum(top[2 * link] * rate[link], worth[2 * link]), top[2 * link + 1] * rate[link]
            utility[link] = bound = maximum(there, minimum(back, worth[2 * link + 1])) * SHARED_SLACK
            keys[link] = int32(leading_bits(bound) | low) - int32(link)
    else:
        for link in range(len(utility)):
            utility[link] = bound = maximum(top[2 * link], top[2 * link + 1]) * rate[link]
            keys[link] = int32(leading_bits(bound) | low) - int32(link)
    for link in range(len(contest.gain)):
        utility[link] = bound = utility[link] * contest.gain[link]
        keys[link] = int32(leading_bits(bound) | low) - int32(link)


@inline
def _list_live(keys: NDArray[np.int32], low: int, links: int) -> int:
    """Move the keys of the links that may have an offer to the front, without a branch. Gives how many."""
    count = 0
    for link in range(links):
        keys[unsigned(count)] = key = keys[link]
        count += key > low
    return count


@inline
def _best_left(keys: NDArray[np.int32], beaten: Lanes) -> tuple[int, int]:
    """Put the links of a mask out, by their sign. Gives the two highest keys that are left."""
    best = second = splat(int32(0))
    for line in range(len(keys) >> 4):
        left = load(keys, line) | beaten & splat(int32(_SIGN))
        store(keys, line, left)
        best, second, beaten = maximum(best, left), maximum(second, minimum(best, left)), beaten + beaten
    return _top_two(best, second)


@inline
def _local_best(contest: Contest, offers: Offers, queues: Queues, plan: Plan, group: int) -> tuple[int, int]:
    """Climb from a group's best link to a link that no rival clearly beats. Gives its key and its best rival's."""
    low, keys, rivals = contest.index_bits, contest.keys, contest.rivals
    best = second = splat(int32(0))
    for line in range(group, minimum(group + _GROUP, len(keys) >> 4)):
        best, second = maximum(best, load(keys, line)), maximum(second, minimum(best, load(keys, line)))
    key, (threat, later) = signed(0), _top_two(best, second)
    for line in range(3 if later > low else 0):
        prefetch(rivals.link, rivals.start[unsigned(~later & low)] + INT32_LANES * line)
    while threat > key | low:
        key, link, best = threat, unsigned(~threat & low), splat(int32(0))
        if offers.mark:
            expect_offer(offers, queues, plan, link)
        for line in range(rivals.start[link] >> 4, rivals.start[link + 1] >> 4):
            best = maximum(best, gather(keys, rivals.link, line))
        threat = signed(largest(best))
    return key, threat


@inline
def _top_two(best: Lanes, second: Lanes) -> tuple[int, int]:
    """The two highest of all keys, given the two highest in each lane."""
    key = largest(best)
    return signed(key), signed(largest(maximum(second, only(bits_above(splat(key), best), best))))


@inline
def _challenger(contest: Contest, link: int) -> int:
    """The key of the live rival that beats the link by most, or 0."""
    low, utility, keys, rivals = contest.index_bits, contest.utility, contest.keys, contest.rivals
    winner = link
    for k in range(rivals.start[link], rivals.start[link + 1]):
        rival = rivals.link[k]
        if keys[rival] | low >= keys[winner] and (
            utility[rival] > utility[winner] or (utility[rival] == utility[winner] and rival < winner)
        ):
            winner = rival
    return 0 if winner == link else signed(keys[winner])
