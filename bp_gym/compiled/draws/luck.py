"""Fading, losses and on-off traffic, for an instance that compiled code has drawn."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.chains import draw_chain, faded, memory_of, switched
from bp_gym.compiled.draws.generator import fill_between
from bp_gym.compiled.draws.instances import Drawn
from bp_gym.compiled.jit import builder, inline, numpy_random
from bp_gym.compiled.jit.arena import empty, thawed

STREAMS = "fading", "losses", "on-off"


class Chances(NamedTuple):
    """The numbers of a scenario's fading, losses and on-off traffic, as `chains` takes them."""

    normal_levels: NDArray[np.float32]
    drift: tuple[float, float]
    loss: tuple[float, float]  # the ends of a uniform draw
    outage_length: float
    switching: tuple[float, float]


class Luck(NamedTuple):
    """The second stage of a reset. It has the address of a generator for each of STREAMS, or 0 if unused."""

    chances: Chances
    generators: NDArray[np.int64]
    arena: NDArray[np.int64]

    @inline
    def carry_out(self, drawn: Drawn) -> Drawn:
        chances, (for_fading, for_losses, for_switching), arena = self
        known, positions, radius, rates, lost, arrivals, packets = drawn
        if for_fading:
            z, (deviation, kept) = empty(len(known.links), np.float64, arena), chances.drift
            numpy_random.fill_normal(for_fading, len(z), z.ctypes)
            rates = faded(for_fading, rates, z, chances.normal_levels, deviation, kept, arena)
        if for_losses:
            loss, effective_rates = thawed(known.loss), thawed(known.effective_rates)
            fill_between(for_losses, loss, chances.loss)
            for link in range(len(loss)):
                effective_rates[link] = rate_through(known.mean_rates[link], loss[link])
            memory = memory_of(known.loss, chances.outage_length, arena)
            lost = draw_chain(for_losses, known.loss, known.loss, memory, known.slots, arena)
        if for_switching:
            share, length = chances.switching
            arrivals, packets = switched(for_switching, arrivals, known.rate, known.bursty, share, length, arena)
        return Drawn(known, positions, radius, rates, lost, arrivals, packets)


@builder
def rate_through(mean_rate: Any, loss: Any) -> Any:
    """The long-term rate that gets through, of one link or of arrays."""
    return np.maximum(mean_rate * (1 - loss), limits.LEAST_MEAN_RATE)
