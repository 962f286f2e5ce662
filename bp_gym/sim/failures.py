"""Links that fail, and come back."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bp_gym import limits
from bp_gym.errors import check_number, check_whole, frozen, plain_numbers
from bp_gym.sim.directions import cables_of
from bp_gym.sim.instance import Topology
from bp_gym.sim.network import match_links, with_links


@dataclass(frozen=True)
class Failures:
    """In each `interval` slots, from the first on, a fresh random `share` of the links is down.

    The network may fall apart. Links that are up have the rates and conflicts that they would have without failures.
    The two directions of a wire go down together.
    """

    interval: int = 100
    share: float = 0.05

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_whole("The interval of failures", self.interval, 1, limits.SLOTS)
        check_number("The share of failed links", self.share, 0, 1)


def with_failures(failures: Failures, rng: np.random.Generator, topologies: list[Topology]) -> list[Topology]:
    """The same slots, cut at every interval, and without the links that are down."""
    start, found, down = 0, [], topologies[0].network.links[:0]
    for topology in topologies:
        cables, links, stop = cables_of(topology.network), topology.network.links, start + len(topology.rates)
        cuts = range(start - start % failures.interval + failures.interval, stop, failures.interval)
        for first, last in pairwise([start, *cuts, stop]):
            if first % failures.interval == 0:
                # Rounding at random keeps the share right on average, also in a small network.
                count = cables.max(initial=-1) + 1
                down = links[np.isin(cables, rng.permutation(count)[: int(failures.share * count + rng.random())])]
            up = match_links(down, links) < 0
            rates = np.ascontiguousarray(topology.rates[first - start : last - start, up])
            found.append(Topology(with_links(topology.network, up), topology.mean_rates[up], frozen(rates)))
        start = stop
    return found
