"""Two-state Markov chains, for outages and on-off traffic. A *spell* is a run of slots in the state."""

import math

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.chains import INDEPENDENT, draw_chain, memory_of
from bp_gym.errors import BpGymError, check_number, frozen


def check_spells(what: str, share: float, length: float | None) -> None:
    """A gap between spells lasts at least a slot, so short spells cannot fill a large share."""
    if length is None:
        return
    if check_number(what, length, 1, 1000 * limits.SLOTS) * (1 - share) < share - 1e-9 and share < 1:
        least = math.ceil(share / (1 - share) - 1e-9)
        raise BpGymError(f"{what} must be at least {least} for the share {share:g}, not {length}. Or lower the share.")


def draw_spells(
    rng: np.random.Generator,
    share: NDArray[np.float64],
    length: float | None,
    slots: int,
    before: NDArray[np.bool_],
    since: NDArray[np.float64],
) -> NDArray[np.bool_]:
    """(slots, chains): whether each is in a spell. Those have that mean `length`, or with None, slots are independent.

    `since` slots before the first, the chains were as `before`.
    """
    memory = memory_of(share, spell_length(length))
    first = share + (before - share) * np.where(since < np.inf, memory ** np.minimum(since, limits.SLOTS), 0)
    return draw_chain(rng, frozen(first), share, memory, slots)


def spell_length(length: float | None) -> float:
    """As compiled code takes it."""
    return INDEPENDENT if length is None else float(length)
