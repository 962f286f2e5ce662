"""What all views and actions with a row for each link share: the conflict graph, padded or not."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

import numpy as np
from gymnasium import spaces
from gymnasium.spaces import GraphInstance
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.graphs import conflict_pairs
from bp_gym.compiled.jit import inline
from bp_gym.compiled.jit.lanes import all_bits, from_bits
from bp_gym.compiled.jit.pins import whole
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.tables import Part, Parts, Rows, TableAction, TableView
from bp_gym.errors import BpGymError, checked_array
from bp_gym.sim.schemes import constants_of, weights_of

CONFLICTS = "link", "conflicts", "link"
_HIGHEST_FEATURE = 2.0**60
_TO_WHOLE = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the last bits
_TAYLOR = tuple(math.log(2) ** power / math.factorial(power) for power in range(13, -1, -1))  # of 2^x


class Observation(Protocol):
    """A `GraphInstance`, as the environments fill it."""

    nodes: NDArray[np.float32]  # (links, features)
    edge_links: NDArray[np.int32]  # (2 × conflicts, 2)


class ConflictGraphSpace(spaces.Graph):
    """A `Graph` space whose `contains` looks at whole arrays, not at one edge after another."""

    def __init__(self, columns: int) -> None:
        super().__init__(spaces.Box(0, _HIGHEST_FEATURE, (columns,), np.float32), spaces.Discrete(1))

    def contains(self, x: Any) -> bool:
        if not isinstance(x, GraphInstance) or not isinstance(x.nodes, np.ndarray):
            return False
        if x.nodes.shape[1:] != self.node_space.shape or x.nodes.dtype != np.float32:
            return False
        if not ((x.nodes >= 0) & (x.nodes <= _HIGHEST_FEATURE)).all():
            return False
        if x.edges is None or x.edge_links is None:
            return x.edges is None and x.edge_links is None
        edges = np.asarray(x.edges)
        return bool(
            x.edge_links.shape == (len(edges), 2)
            and x.edge_links.dtype.kind in "iu"
            and not edges.any()
            and ((x.edge_links >= 0) & (x.edge_links < len(x.nodes))).all()
        )


class LinkView(TableView):
    """The conflict graph, or if `padded`, flat arrays: `features`, link after link, a `mask` of the links, and if
    asked for, their `conflicts` as packed bits."""

    padded: bool
    conflicts: bool
    numbers: ClassVar[Any] = np.float32  # the type of padded features
    flags: ClassVar[Any] = np.float32  # and that of the rest
    highest: ClassVar[float]

    @property
    @abstractmethod
    def features(self) -> tuple[str, ...]:
        """The names of a link's columns."""

    def parts(self, padding: Padding) -> dict[str, Part]:
        links, cells = padding.links, padding.links * len(self.features)
        if not self.padded:
            return {"features": Part(cells, np.float32, _HIGHEST_FEATURE)}
        parts = {"features": Part(cells, self.numbers, self.highest), "mask": Part(links, self.flags, 1)}
        return parts | ({"conflicts": conflicts_part(links, self.flags)} if self.conflicts else {})

    def fitted(self, padding: Padding, sizes: Padding) -> Padding:
        return (
            super().fitted(padding, sizes) if self.padded else padding._replace(links=max(padding.links, sizes.links))
        )

    def space(self, padding: Padding) -> spaces.Space[Any]:
        return super().space(padding) if self.padded else ConflictGraphSpace(len(self.features))

    def finish(self, episode: Episode, parts: Parts, static: NDArray[np.float32]) -> None:
        if self.padded:
            parts["mask"][: episode.num_links] = 1
        if "conflicts" in parts:
            parts["conflicts"][:] = packed(conflicts_of(episode), len(parts["mask"]))

    def observation(self, parts: Parts, episode: Episode) -> Any:
        return super().observation(parts, episode) if self.padded else self._graph(parts["features"], episode)

    def observations(self, parts: Parts, episodes: Sequence[Episode]) -> Any:
        return parts if self.padded else tuple(map(self._graph, parts["features"], episodes, strict=True))

    def rows(self, episode: Episode) -> dict[str, Rows]:
        return {"link": Rows("features", len(self.features), episode.num_links)}

    def edges(self, episode: Episode) -> dict[tuple[str, str, str], NDArray[np.integer]]:
        return {CONFLICTS: conflicts_of(episode).T}

    def _table(self, features: NDArray[Any], links: int) -> NDArray[Any]:
        return features[: links * len(self.features)].reshape(links, len(self.features))

    def _graph(self, features: NDArray[Any], episode: Episode) -> GraphInstance:
        table = self._table(features, episode.num_links)
        return as_graph(table.copy(), conflicts_of(episode).copy())


class LinkAction(TableAction):
    """Some values for each link: flat, one column after another, or as a table (links, columns)."""

    columns: ClassVar[int] = 1

    def length(self, padding: Padding) -> int:
        return self.columns * padding.links

    def values(self, episode: Any, action: Any) -> NDArray[np.float64]:
        links, padding = episode.num_links, episode.interface.padding
        values = np.zeros((self.columns, _room_for_links(episode)))
        values[:, :links] = by_link(action, links, padding, self.low, self.columns)
        return values.reshape(-1)

    def places(self, episode: Episode) -> dict[str, NDArray[np.intp]]:
        links = np.arange(episode.num_links)
        return {"link": links[:, None] + _room_for_links(episode) * np.arange(self.columns)}


def by_link(action: Any, links: int, padding: Padding | None, low: float, columns: int = 1) -> NDArray[np.float64]:
    """(columns, links): the values that count. Without a padding, the surplus of a single flat column is ignored."""
    shape = tuple(getattr(action, "shape", ())) or (None,)
    values = checked_array("An action's values", action, np.float64, shape, low, 1)
    for rows in (links, max(padding.links, links) if padding else links):
        if values.shape == (columns * rows,):
            return values.reshape(columns, rows)[:, :links]
        if values.shape == (rows, columns):
            return values.T[:, :links]
    if not padding and columns == values.ndim == 1 and len(values) > links:
        return values[None, :links]
    found = f"{len(values)} values" if values.ndim == 1 else f"shape {values.shape}"
    wanted = "one" if columns == 1 else f"a table ({links}, {columns}), or column after column, {columns}"
    padded = f", or the action space's {columns * padding.links}" if padding else ""
    raise BpGymError(f"The action has {found}. Give {wanted} for each of the {links} links{padded}.")


@inline
def power_of_16(exponent: float) -> float:
    """16^exponent, to the last digit or two. Unlike `**`, it vectorises, and is the same on every machine."""
    shifted = 4 * exponent + _TO_WHOLE
    fraction, series = 4 * exponent - (shifted - _TO_WHOLE), 0.0
    for term in _TAYLOR:
        series = series * fraction + term
    return series * from_bits((all_bits(shifted) + 1023) << 52)


def log_16(values: Any) -> NDArray[np.float64]:
    return np.log2(values) / 4


def centred(factors: Any) -> NDArray[np.float64]:
    """The factors as exponents of 16, shifted to lie within ±1 as far as they can. Only their ratios are kept."""
    exponents = log_16(np.maximum(factors, 1 / limits.GAIN))
    if exponents.size == 0:
        return exponents
    exponents -= np.median(exponents)
    min_shift, max_shift = sorted((-1 - exponents.min(), 1 - exponents.max()))
    return exponents + np.clip(0, min_shift, max_shift)


def usual_weights(episode: Episode) -> NDArray[np.float64]:
    """(links,): the weights of the episode's scheme, which must need no duty cycles. The action 0 gives them."""
    return episode.kept(weights_of, constants_of(episode.scheme), episode.stepper.topology.effective_rates, None)


def conflicts_of(episode: Episode) -> NDArray[np.int32]:
    """(2 × conflicts, 2): the pairs of present links that conflict, each in both directions."""
    return episode.kept(conflict_pairs, whole(episode.stepper.known.rivals))


def as_graph(features: NDArray[np.float32], pairs: NDArray[np.int32]) -> GraphInstance:
    return GraphInstance(features, np.zeros(len(pairs), np.int64), pairs)


def conflicts_part(links: int, dtype: Any) -> Part:
    limits.check("links to pad conflicts for", links, limits.PADDED_LINKS, "Use the id without padding.")
    return Part(links * _row_bytes(links), dtype, 255)


def packed(pairs: NDArray[np.int32], max_links: int) -> NDArray[Any]:
    """The conflicts as a matrix of bits, with a row for each link, flattened."""
    (link, rival), width = pairs.T, _row_bytes(max_links)
    # Each conflict has a bit of its own, so adding them sets them.
    return np.bincount(link * width + (rival >> 3), 128 >> (rival & 7), max_links * width)


def unpacked(conflicts: NDArray[Any], max_links: int, links: int) -> NDArray[np.intp]:
    """(2, 2 × conflicts): the pairs of links that a `packed` matrix holds, each in both directions."""
    rows = conflicts.reshape(max_links, -1)[:links].astype(np.uint8, copy=False)
    return np.stack(np.divmod(np.flatnonzero(np.unpackbits(rows, axis=1, count=links).view(bool)), max(links, 1)))


def unpad(padded: Parts) -> tuple[NDArray[np.float32], NDArray[np.intp]]:
    """The features (links, columns) as they were shown, and the conflicts as `unpacked` gives them."""
    max_links, links = len(padded["mask"]), int(np.count_nonzero(padded["mask"]))
    table = padded["features"].reshape(max_links, -1)[:links].astype(np.float32)
    return table, unpacked(padded["conflicts"], max_links, links)


def _room_for_links(episode: Episode) -> int:
    return max(episode.padding.links, episode.num_links)


def _row_bytes(max_links: int) -> int:
    return -(-max_links // 8)
