"""Schedulers in plain Python. Each takes utilities (links,) and conflicts (conflicts, 2), and gives a mask of links."""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError

Mask = NDArray[np.bool_]
Scheduler = Callable[[NDArray[np.float64], NDArray[np.int32]], NDArray[np.bool_]]
MAX_WEIGHT_LINKS = 64


def check_scheduler(scheduler: object) -> None:
    if scheduler is not None and (isinstance(scheduler, type) or not callable(scheduler)):
        cure = "Give an object of it." if isinstance(scheduler, type) else "Give one."
        raise BpGymError(f"The scheduler {scheduler!r:.40} is no function of (utility, conflicts). {cure}")


def local_greedy(utility: NDArray[np.float64], conflicts: NDArray[np.int32]) -> NDArray[np.bool_]:
    """The paper's scheduler. In each round, a link that beats all its undecided rivals is taken, and they withdraw.

    Args:
        utility: (links,). Only links above 0 are taken, and ties go to the lower index.
        conflicts: (conflicts, 2): pairs e < f of links.

    Returns:
        (links,): whether each is taken.
    """
    return bidding(utility, utility > 0, conflicts)[0]


def bidding(
    utility: NDArray[np.float64], contends: Mask, conflicts: NDArray[np.int32], rounds: int | None = None
) -> tuple[Mask, NDArray[np.int64]]:
    """`local_greedy` among the links that contend, for at most so many rounds. Also gives the bids that each pays."""
    (low, high), links = conflicts.T, len(utility)
    loser = np.where(utility[low] >= utility[high], high, low)
    taken, undecided, bids = np.zeros(links, bool), contends.copy(), np.zeros(links, np.int64)
    for _ in range(min(rounds or links, links)):
        if not undecided.any():
            break
        winners, open_pairs = undecided.copy(), undecided[low] & undecided[high]
        winners[loser[open_pairs]] = False
        rivals = np.bincount(conflicts[open_pairs].ravel(), minlength=links)
        bids += rivals + (winners & (rivals > 0))  # a winner pays once more, to silence its rivals
        taken |= winners
        undecided &= ~winners & ~_beside(winners, conflicts)
    return taken, bids


def random_access(wait: NDArray[np.float64], window: int, conflicts: NDArray[np.int32]) -> tuple[Mask, Mask]:
    """A link starts after its wait, unless a rival has or the window is over. Gives which start, and which collide."""
    started = np.zeros(len(wait), bool)
    for minislot in np.unique(wait[wait < window]):
        started |= (wait == minislot) & ~_beside(started, conflicts)
    return started, started & _beside(started, conflicts)


def _beside(links: Mask, conflicts: NDArray[np.int32]) -> Mask:
    """Which links conflict with any of these."""
    (low, high), found = conflicts.T, np.zeros(len(links), bool)
    found[high[links[low]]] = found[low[links[high]]] = True
    return found


def max_weight(utility: NDArray[np.float64], conflicts: NDArray[np.int32]) -> NDArray[np.bool_]:
    """The conflict-free set of the highest total utility, from the arguments of `local_greedy`.

    It is exact, and exponential in the worst case, so at most 64 links may have a utility above 0.
    """
    candidates = np.flatnonzero(utility > 0).tolist()
    if len(candidates) > MAX_WEIGHT_LINKS:
        raise BpGymError(
            f"Exact MaxWeight handles {MAX_WEIGHT_LINKS} links with an offer, not {len(candidates)}. "
            "Use a smaller network, or local_greedy."
        )
    rivals: list[set[int]] = [set() for _ in utility]
    for e, f in conflicts.tolist():
        rivals[e].add(f)

    @cache
    def best(links: tuple[int, ...]) -> tuple[float, tuple[int, ...]]:
        if not links:
            return 0.0, ()
        first, rest = links[0], links[1:]
        total, others = best(tuple(link for link in rest if link not in rivals[first]))
        return max((total + utility[first], (first, *others)), best(rest), key=lambda choice: choice[0])

    return np.isin(np.arange(len(utility)), best(tuple(candidates))[1])
