"""What an agent sees: the conflict graph, with a row of features for each link."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.batch import Now
from bp_gym.compiled.engine.steering import without_last_bits
from bp_gym.compiled.graphs import conflict_pairs
from bp_gym.compiled.history import DUTY
from bp_gym.compiled.jit import builder, inline, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, flat
from bp_gym.compiled.jit.lanes import leading_bits
from bp_gym.compiled.known import Known
from bp_gym.envs.episode import Episode
from bp_gym.envs.links import LinkView, as_graph, packed
from bp_gym.envs.routing.features import (
    ADAPTIVE_FEATURES,
    BACKLOG_KNEE,
    DUTY_KNEE,
    FEATURES,
    HIGHEST_SCALED,
    PROGRESS_KNEE,
    features_of,
    link_features,
    scale_features,
)
from bp_gym.envs.tables import Parts, row_type
from bp_gym.errors import BpGymError
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.schemes import Scheme

_PLAIN, _HALVES = row_type(ADAPTIVE_FEATURES), row_type(ADAPTIVE_FEATURES, np.uint16)
_NO_PLAIN, _NO_HALVES = np.empty(0, _PLAIN), np.empty(0, _HALVES)
_BACKLOGS = np.log1p(np.arange(1024, dtype=np.float32) / BACKLOG_KNEE).astype(np.float16).view(np.uint16)


class RoutingObserver(NamedTuple):
    """Keeps the adaptive columns up to date, in `plain` rows or in scaled `halves`, which hold the bits of float16."""

    links: NDArray[np.int32]
    plain: NDArray[np.void]
    halves: NDArray[np.void]

    @kernel
    def update(self, now: Now) -> None:
        links, plain, halves = self
        for link in range(len(plain)):
            plain[link].backlog = now.queued[unsigned(links[link, 0])] + now.queued[unsigned(links[link, 1])]
            plain[link].recent_duty_cycle, plain[link].progress = now.history[DUTY, link], now.slot / now.slots
        progress = _scaled(now.slot / now.slots, PROGRESS_KNEE)
        for link in range(len(halves)):
            row, backlog = halves[link], now.queued[unsigned(links[link, 0])] + now.queued[unsigned(links[link, 1])]
            row.backlog = _BACKLOGS[unsigned(backlog)] if backlog < len(_BACKLOGS) else _scaled(backlog, BACKLOG_KNEE)
            row.recent_duty_cycle, row.progress = _scaled(now.history[DUTY, link], DUTY_KNEE), progress


class RoutingMaker(NamedTuple):
    """The maker of a `RoutingObserver`. Its tables have the rows of the whole padding."""

    plain: NDArray[np.void]
    halves: NDArray[np.void]

    @builder
    def make(self, known: Known, steering: Any, arena: Arena) -> tuple[RoutingObserver, NDArray[np.float32]]:
        links = known.links
        return RoutingObserver(links, self.plain[: len(links)], self.halves[: len(links)]), features_of(known, arena)


@dataclass(frozen=True)
class GraphView(LinkView):
    """`FEATURES`, or if `adaptive`, `ADAPTIVE_FEATURES`, on the conflict graph."""

    adaptive: bool = False
    padded = conflicts = False

    @property
    def features(self) -> tuple[str, ...]:
        return ADAPTIVE_FEATURES if self.adaptive else FEATURES

    def maker(self, parts: Parts, scheme: Scheme, interval: int) -> RoutingMaker:
        if not self.adaptive:
            return RoutingMaker(_NO_PLAIN, _NO_HALVES)
        if self.padded:
            return RoutingMaker(_NO_PLAIN, flat(parts["features"], _HALVES))
        return RoutingMaker(flat(parts["features"], _PLAIN), _NO_HALVES)

    def finish(self, episode: Episode, parts: Parts, static: NDArray[np.float32]) -> None:
        """Write the scaled static features. NumPy scales them, since no other logarithm has the same last digits."""
        super().finish(episode, parts, static)
        table = self._table(parts["features"], len(static))
        table[:, : len(FEATURES)] = scale_features(static) if self.padded else static


@dataclass(frozen=True)
class PaddedView(GraphView):
    """The same features, scaled and padded, as float16."""

    conflicts: bool = False
    padded = True
    numbers, flags, highest = np.float16, np.uint8, HIGHEST_SCALED


def observe(instance: Instance, topology: Topology | None = None) -> Any:
    """The observation of `Routing-v0`, or of `MobileRouting-v0` at one of the instance's topologies."""
    topology = topology or instance.topologies[0]
    return as_graph(link_features(instance, topology), conflict_pairs(topology.network.rivals))


def pad(table: NDArray[np.float32], pairs: NDArray[np.int32] | None, max_links: int) -> Parts:
    """What `PaddedView` shows of a graph with these features (links, columns) and perhaps conflicts."""
    links, columns = table.shape
    if links > max_links:
        raise BpGymError(f"This network has {links} links, but the padding holds {max_links}. Raise max_links.")
    features, mask = np.zeros((max_links, columns), np.float16), np.zeros(max_links, np.uint8)
    features[:links], mask[:links] = scale_features(table), 1
    conflicts: Parts = {} if pairs is None else {"conflicts": packed(pairs, max_links).astype(np.uint8)}
    return {"features": features.ravel(), "mask": mask, **conflicts}


@inline
def logarithmic(ratio: np.float32) -> np.float32:
    return np.float32(math.log1p(ratio)) if ratio else ratio


@inline
def _scaled(value: float, knee: float) -> int:
    """The bits of the float16 that is nearest to what `scale_features` gives."""
    scaled = logarithmic(np.float32(value) / np.float32(knee))
    if scaled < 2.0**-14:
        return signed(np.rint(scaled * 2.0**24))
    return without_last_bits(signed(leading_bits(np.float64(scaled))) - ((127 - 15) << 23), 13)
