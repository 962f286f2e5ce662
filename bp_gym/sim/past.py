"""What has happened so far, and a future that follows from it alone."""

import copy
import dataclasses

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.draws.tables import MOST_DEVIATION, draw_rates
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.network import match_links
from bp_gym.sim.signalling import draw_backoff
from bp_gym.sim.traffic import draw_arrivals

_SLOTS_TO_JUDGE_BY = 200


def past_rates(instance: Instance, moves: int, start: int, stop: int) -> NDArray[np.int16]:
    """(stop - start, links of the topology after that many moves). A link that was not there had the rate 0."""
    links, first = instance.topologies[moves].network.links, 0
    rates = np.zeros((stop - start, len(links)), np.int16)
    for topology in instance.topologies[: moves + 1]:
        begin, end = max(start, first), min(stop, first + len(topology.rates))
        if begin < end:
            rows, own = rates[begin - start : end - start], topology.rates[begin - first : end - first]
            if topology.network.links is links:
                rows[:] = own
            else:
                place = match_links(topology.network.links, links)
                rows[:, place >= 0] = own[:, place[place >= 0]]
        first += len(topology.rates)
    return rates


def imagined(instance: Instance, moves: int, slot: int, slots: int, rng: np.random.Generator) -> Instance:
    """A new instance of that many `slots`, the same before `slot`. In the rest, the links stay as they are."""
    earlier, now = copy.deepcopy(instance.topologies[:moves]), instance.topologies[moves]
    lasted = slot - sum(len(topology.rates) for topology in earlier)
    errors = now.rates[max(lasted - _SLOTS_TO_JUDGE_BY, 0) : lasted] - now.mean_rates
    deviation = min(float(np.sqrt(np.square(errors).sum() / max(errors.size, 1))), MOST_DEVIATION)
    rates = np.concatenate([now.rates[:lasted], draw_rates(rng, now.mean_rates, deviation, slots - slot)])
    lost = None if now.lost is None and now.loss is None else np.zeros(rates.shape, bool)
    if lost is not None:
        lost[:lasted] = False if now.lost is None else now.lost[:lasted]
        lost[lasted:] = False if now.loss is None else rng.random(lost[lasted:].shape) < now.loss
    known = copy.deepcopy({name: getattr(now, name) for name in ("network", "mean_rates", "loss")})
    arrivals = np.concatenate([instance.arrivals[:slot], draw_arrivals(rng, instance.flows, slots)[0][slot:]])
    if now.backoff is not None:
        future = draw_backoff(rng, instance.signalling, rates[lasted:].shape)
        known["backoff"] = np.concatenate([now.backoff[:lasted], future])
    first, *later = *earlier, Topology(**known, rates=rates, lost=lost)
    own = copy.deepcopy({name: getattr(instance, name) for name in ("flows", "buffer", "deadline")})
    return dataclasses.replace(instance, **first.fields(), **own, arrivals=arrivals, moves=tuple(later))
