"""Which of the contending links get the air: by bids in rounds, or by random access."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill
from bp_gym.compiled.graphs import Indices, Rivals
from bp_gym.compiled.jit import inline, kernel, signed, unsigned
from bp_gym.compiled.jit.lanes import all_bits, count_bits, lowest_bit, maximum, minimum
from bp_gym.constants import WAIT_SLACK

Counts = NDArray[np.int64]
UNLIMITED = 2**62


class RivalSets(NamedTuple):
    """Each link's rivals as sets of bits. Link e has the entries `start[e]` to `start[e + 1]`. Its last is 0."""

    start: Indices
    word: Indices  # an entry is about the 64 links from 64 × word on
    bits: Counts


class Access(NamedTuple):
    """The fields of `Signalling` that decide the schedule, and each link's part in one slot's contest."""

    is_counted: bool  # whether bids are
    rounds: int  # UNLIMITED if unset
    limit: int  # likewise
    budget: int  # 0 if unset
    window: int  # likewise
    backoff: NDArray[np.int16]  # (slots, links), or without columns if there is no window
    rivals: RivalSets
    utility: NDArray[np.float64]  # times the gain, and 0 unless the link contends
    contends: NDArray[np.bool_]
    taken: NDArray[np.bool_]
    collided: NDArray[np.bool_]
    bids: Counts
    beaten_by: Indices  # the rival that last beat a link, and so most likely beats it again
    in_time: NDArray[np.bool_]  # scratch, like the rest
    earliness: NDArray[np.float64]
    busy_from: NDArray[np.float64]
    listed: Indices
    winners: Indices
    undecided: Counts  # a bit for each link


def new_access(signalling: Any, backoff: NDArray[np.int16], rivals: Rivals) -> Access:
    """`signalling` is the instance's, or None."""
    rounds, limit, budget, window = (getattr(signalling, name, None) for name in Access._fields[1:5])
    rules = signalling is not None, rounds or UNLIMITED, UNLIMITED if limit is None else limit, budget or 0, window or 0
    kinds = float, bool, bool, bool, np.int64, np.uint32, bool, float, float, np.uint32, np.uint32
    links, most = len(rivals.start) - 1, len(rivals.link) + len(rivals.start)
    sets = RivalSets(np.zeros(links + 1, np.uint32), np.zeros(most, np.uint32), np.zeros(most, np.int64))
    _fill_sets(sets, rivals)
    by_link = [np.zeros(links, kind) for kind in kinds]
    access = Access._make([*rules, backoff, sets, *by_link, np.zeros(links // 64 + 1, np.int64)])
    access.beaten_by[:] = np.arange(len(access.beaten_by))  # no link beats itself
    return access


@kernel
def _fill_sets(sets: RivalSets, rivals: Rivals) -> None:
    entries = 0
    for link in range(len(rivals.start) - 1):
        last = -1
        for rival in rivals.link[rivals.start[link] : rivals.start[link + 1]]:
            entries, last = entries + (signed(rival >> 6) != last), signed(rival >> 6)
            sets.word[entries - 1] = last
            sets.bits[entries - 1] |= _bit(rival)
        sets.start[link + 1] = entries = entries + 1


@inline
def bid(access: Access) -> None:
    """The local greedy scheduler. In each round, a link that beats all undecided rivals is taken, and they withdraw."""
    (start, word, bits), undecided, listed, left = access.rivals, access.undecided, access.listed, 0
    fill(undecided, 0)
    for link in range(len(listed)):
        access.taken[link], access.bids[link] = False, 0
    for link in range(len(listed)):
        listed[unsigned(left)], left = link, left + access.contends[link]
    for link in listed[:left]:
        undecided[unsigned(link >> 6)] |= _bit(link)
    for _ in range(access.rounds):
        hopeful = won = 0
        for link in listed[:left]:
            access.bids[link], rival = access.bids[link] + _undecided_rivals(access, link), access.beaten_by[link]
            is_beaten = _is_undecided(access, rival) & _outbids(access, rival, link)
            access.winners[unsigned(hopeful)], hopeful = link, hopeful + (not is_beaten)
        for link in access.winners[:hopeful]:
            if not _is_beaten(access, link):
                access.bids[link] += _undecided_rivals(access, link) > 0  # a winner pays once more, to silence them
                access.winners[unsigned(won)], won = link, won + 1
        for link in access.winners[:won]:
            access.taken[link] = True
            undecided[unsigned(link >> 6)] &= ~_bit(link)
            for k in range(start[link], start[link + 1]):
                undecided[word[k]] &= ~bits[k]
        before, left = left, 0
        for link in listed[:before]:
            listed[unsigned(left)], left = link, left + _is_undecided(access, link)
        if not left:
            return


@inline
def _undecided_rivals(access: Access, link: int) -> int:
    (start, word, bits), count = access.rivals, 0
    k = start[link]
    while bits[k]:  # a loop with a known end would be vectorised, which is slower for so few entries
        count, k = count + count_bits(access.undecided[word[k]] & bits[k]), unsigned(k + 1)
    return count


@inline
def _is_beaten(access: Access, link: int) -> bool:
    """Whether an undecided rival beats the link."""
    start, word, bits = access.rivals
    for k in range(start[link], start[link + 1]):
        left = access.undecided[word[k]] & bits[k]
        while left:
            rival, left = unsigned(64 * word[k] + lowest_bit(left)), left & (left - 1)
            if _outbids(access, rival, link):
                access.beaten_by[link] = rival
                return True
    return False


@inline
def _outbids(access: Access, link: int, other: int) -> bool:
    """Ties go to the lower link. No utility is negative, so their bits keep their order."""
    return all_bits(access.utility[link]) + (link < other) > all_bits(access.utility[other])


@inline
def _is_undecided(access: Access, link: int) -> bool:
    return access.undecided[unsigned(link >> 6)] & _bit(link) != 0


@inline
def _bit(link: int) -> int:
    return signed(1) << (signed(link) & 63)


@inline
def rate_after_bids(access: Access, link: int, rate: int) -> int:
    if access.bids[link] > access.limit:
        return 0
    return rate * maximum(access.budget - access.bids[link], 0) // access.budget if access.budget else rate


@inline
def start_at_random(access: Access, row: int, gain: NDArray[np.float64]) -> None:
    """Each contender waits, and starts unless a rival has. Rivals that start in the same minislot collide."""
    (start, word, bits), earliness, busy_from = access.rivals, access.earliness, access.busy_from
    for link in range(len(earliness)):
        wait = np.floor(access.backoff[row, link] * WAIT_SLACK / (gain[link] if len(gain) else 1.0))
        access.in_time[link] = access.contends[link] and wait < access.window
        earliness[link], busy_from[link], access.taken[link] = -wait, np.inf, False
    for link in access.listed[: list_by_falling(earliness, access.in_time, access.listed)]:
        if -earliness[link] <= busy_from[link]:
            access.taken[link] = True
            for k in range(start[link], start[link + 1]):
                left = bits[k]
                while left:
                    rival, left = unsigned(64 * word[k] + lowest_bit(left)), left & (left - 1)
                    busy_from[rival] = minimum(-earliness[link], busy_from[rival])
    for link in range(len(earliness)):
        access.collided[link] = access.taken[link] and busy_from[link] == -earliness[link]


@inline
def list_by_falling(values: NDArray[np.float64], chosen: NDArray[np.bool_], listed: Indices) -> int:
    """List the chosen links by falling value, ties to the lower, with Shell's sort. Gives how many there are."""
    count = 0
    for link in range(len(listed)):
        listed[unsigned(count)], count = link, count + chosen[link]
    gap = count
    while gap > 1:
        gap = gap // 3 + 1
        for k in range(gap, count):
            while k >= gap and _beats(values, listed[k], listed[k - gap]):
                listed[k], listed[k - gap], k = listed[k - gap], listed[k], k - gap
    return count


@inline
def _beats(values: NDArray[np.float64], link: int, other: int) -> bool:
    return (values[link] > values[other]) | (values[link] == values[other]) & (link < other)
