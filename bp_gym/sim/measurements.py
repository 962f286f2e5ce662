"""The measured quality of a network's links over time."""

import hashlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError, frozen
from bp_gym.sim.instance import Topology
from bp_gym.sim.network import Network, match_links
from bp_gym.sim.trace import Trace, rounding_of


class Measurements(Trace):
    """A trace in which the links stay, and their delivery ratios change. `bp_gym.load_trace` reads one from K7.

    A link's quality is the mean of the latest sample of each direction and channel, and before any, of the first.

    Attributes:
        network: The links that ever deliver. Their `loss` is the mean over all samples.
    """

    def __init__(
        self,
        network: Network,
        ends: NDArray[np.int32],
        channel: NDArray[np.int64],
        seconds: NDArray[np.float64],
        ratios: NDArray[np.float64],
    ) -> None:
        """A sample is a row of the last four. `ends` (samples, 2) has its sender and receiver."""
        self.network, self.names, self.holds = network, network.names, True
        self.start, self.stop = 0.0, float(np.ptp(seconds))
        # Dates are kept to the microsecond, which a float holds only roughly when it counts from 1970.
        link, seconds = match_links(network.links, np.sort(ends, axis=1)), np.round(seconds - seconds.min(), 6)
        series = 2 * channel + (ends[:, 0] > ends[:, 1])
        order = np.lexsort((seconds, series, link))[np.count_nonzero(link < 0) :]
        link, series, seconds, ratios = link[order], series[order], seconds[order], ratios[order]
        first = (np.diff(link, prepend=-1) != 0) | (np.diff(series, prepend=-1) != 0)
        # Each sample changes its link's quality by a step. A series' first counts from the start.
        steps = np.where(first, ratios, np.diff(ratios, prepend=0)) / np.bincount(link, first)[link]
        order = np.lexsort((seconds := np.where(first, 0, seconds), link))
        self._first = link.searchsorted(np.arange(network.num_links + 1))
        self._seconds, self._steps = seconds[order], steps[order]

    def quality(self, link: int, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
        """That link's delivery ratio at those seconds since the first sample."""
        own = slice(self._first[link], self._first[link + 1])
        latest = self._seconds[own].searchsorted(np.maximum(seconds, 0) + rounding_of(seconds), "right") - 1
        return self._steps[own].cumsum().round(9).clip(0, 1)[latest]

    def positions(self, seconds: float) -> NDArray[np.float64]:
        raise BpGymError("This trace has link quality and no positions. Look at its network and its quality.")

    def replayed(self, rng: np.random.Generator, topologies: Sequence[Topology], slot_seconds: float) -> list[Topology]:
        """The topologies, in which each slot is lost with the chance that was measured for its time."""
        seconds = np.arange(sum(len(topology.rates) for topology in topologies), dtype=np.float64) * slot_seconds
        lost = np.array(
            [rng.random(len(seconds)) >= self.quality(link, seconds) for link in range(self.network.num_links)]
        )
        first, found = 0, []
        for topology in topologies:
            own = lost[match_links(self.network.links, topology.network.links), first : first + len(topology.rates)]
            changes = {"loss": topology.network.loss, "lost": frozen(np.ascontiguousarray(own.T))}
            found.append(Topology.unchecked(**topology.fields() | changes))
            first += len(topology.rates)
        return found

    def __repr__(self) -> str:
        return f"Measurements({self.network}, {self.stop:g} s, {self._digest})"

    @cached_property
    def _digest(self) -> str:
        parts = self.network.links, self._first, self._seconds, self._steps
        return hashlib.sha256(
            b"".join([repr(list(self.names)).encode(), *(part.tobytes() for part in parts)])
        ).hexdigest()[:12]
