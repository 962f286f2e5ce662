"""Links that lose transmissions, and links that fade."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.chains import faded, normal_levels
from bp_gym.compiled.draws.generator import uniform
from bp_gym.errors import BpGymWarning, check_number, frozen, plain_numbers
from bp_gym.sim.instance import Topology
from bp_gym.sim.network import match_links
from bp_gym.sim.spells import check_spells, draw_spells
from bp_gym.sim.traffic import checked_range

MOST_FADING = 3
# A topology, the numbers of its links among all, and the slots since each of them was last there.
Period = tuple[Topology, NDArray[np.intp], NDArray[np.float64]]


@dataclass(frozen=True)
class Losses:
    """In a lost slot, a scheduled link fails: it silences its rivals, and its packets stay where they were.

    Attributes:
        share: The long-term share of lost slots, from 0 to 1: a number, the ends of a uniform draw for each link, or
            None for the network's own `loss`.
        slots: The mean length of an outage, a run of lost slots. With None, each slot is lost independently.
    """

    share: float | tuple[float, float] | None = None
    slots: float | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        most = 0.0 if self.share is None else checked_range("The share of losses", self.share, 0, 1)[1]
        vars(self)["share"] = tuple(self.share) if isinstance(self.share, list) else self.share
        check_spells("The slots of losses", most, self.slots)


@dataclass(frozen=True)
class Fading:
    """Each link's real-time rate drifts by a log-normal factor whose mean is 1.

    Attributes:
        deviation: The standard deviation of the factor's logarithm, from 0 to 3.
        slots: The time in which the factor's correlation falls to 1/e.
    """

    deviation: float
    slots: float

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_number("The deviation of fading", self.deviation, 0, MOST_FADING)
        check_number("The slots of fading", self.slots, 0.001, 1000 * limits.SLOTS)


def with_losses(losses: Losses, rng: np.random.Generator, topologies: Sequence[Topology]) -> list[Topology]:
    """A link keeps its share and its chain through moves and failures. A measured share is that of each network."""
    count, steps = _by_link(topologies)
    measured = topologies[0].network.loss
    if losses.share is not None:
        shares = uniform(rng, checked_range("The share of losses", losses.share, 0, 1), count)
    else:  # these stay only for the links that appear as nodes move
        shares = rng.choice(measured if measured is not None and len(measured) else [0.0], count)
    down, found = np.zeros(count, bool), []
    for topology, index, since in steps:
        if losses.share is None and topology.network.loss is not None:
            shares[index] = topology.network.loss
        lost = draw_spells(rng, loss := frozen(shares[index]), losses.slots, len(topology.rates), down[index], since)
        down[index] = lost[-1]
        found.append(Topology.unchecked(**topology.fields() | {"loss": loss, "lost": lost}))
    return found


def with_fading(fading: Fading, rng: np.random.Generator, topologies: Sequence[Topology]) -> list[Topology]:
    count, steps = _by_link(topologies)
    z, found = np.zeros(count), []
    if is_capped(fading, float(topologies[0].mean_rates.max(initial=1))):
        cause = f"Rates stop at {limits.RATE:,} packets a slot, so this fading lowers the mean of the fastest links."
        warnings.warn(f"{cause} Use lower rates, or less fading.", BpGymWarning, stacklevel=1)
    for topology, index, since in steps:
        kept = np.exp(-(since - 1) / fading.slots)
        own = kept * z[index] + np.sqrt(1 - kept**2) * rng.standard_normal(len(index))
        rates = faded(rng, topology.rates, own, normal_levels(), *drift_of(fading))
        z[index] = own
        found.append(Topology.unchecked(**topology.fields() | {"rates": rates}))
    return found


def drift_of(fading: Fading) -> tuple[float, float]:
    """Its deviation, and the share of its state that it keeps from slot to slot."""
    return float(fading.deviation), math.exp(-1 / fading.slots)


def is_capped(fading: Fading, rate: float) -> bool:
    """Whether the limit on rates takes over 1% off that mean. For a log-normal rate, this has a closed form."""
    if not (deviation := fading.deviation):
        return False
    room, normal = limits.RATE / rate, NormalDist(sigma=deviation).cdf
    return normal(math.log(room) - deviation**2 / 2) + room * (1 - normal(math.log(room) + deviation**2 / 2)) < 0.99


def _by_link(topologies: Sequence[Topology]) -> tuple[int, Iterator[Period]]:
    """How many links there are in all, and a `Period` for each topology."""
    links = topologies[0].network.links
    if len(topologies) == 1:
        return len(links), iter([(topologies[0], np.arange(len(links)), np.full(len(links), np.inf))])
    links = np.unique(np.concatenate([topology.network.links for topology in topologies]), axis=0)

    def steps() -> Iterator[Period]:
        last, slot = np.full(len(links), -np.inf), 0
        for topology in topologies:
            index = match_links(links, topology.network.links)
            yield topology, index, slot - last[index]
            slot += len(topology.rates)
            last[index] = slot - 1

    return len(links), steps()
