"""Views and actions that are tables of numbers. Their kernels serve a single environment and a compiled batch alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from bp_gym.compiled.arrays import rounded_up
from bp_gym.compiled.engine.steering import Steering, flags_of, steering_for
from bp_gym.compiled.history import SHORT_ROWS
from bp_gym.compiled.jit.lanes import CACHE_LINE
from bp_gym.compiled.jit.pins import whole
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Decision, Padding, Storable
from bp_gym.errors import BpGymError
from bp_gym.sim.controls import Controls

Parts = dict[str, NDArray[Any]]


class Part(NamedTuple):
    """One flat array of an observation."""

    length: int
    dtype: Any
    high: float
    low: float = 0

    def space(self) -> spaces.Box:
        return spaces.Box(self.low, self.high, (self.length,), self.dtype)


class Rows(NamedTuple):
    """Where the rows of one kind stand in an observation: the first `width` in each of the first `groups`."""

    part: str
    columns: int
    groups: int
    width: int = 1
    padded_width: int = 1

    @property
    def size(self) -> int:
        return self.groups * self.width

    def among(self, part: NDArray[Any]) -> NDArray[Any]:
        """(groups, width × columns): these rows, as a view of one episode's part."""
        return part.reshape(-1, self.padded_width * self.columns)[: self.groups, : self.width * self.columns]


class Layout:
    """How the parts of an observation lie in one buffer. A vector's buffer has all its episodes in each part."""

    def __init__(self, parts: dict[str, Part]) -> None:
        self.size, self._places = 0, {}
        for name, part in parts.items():
            size = part.length * np.dtype(part.dtype).itemsize
            self._places[name] = self.size, size, part.dtype
            self.size += rounded_up(size, CACHE_LINE)
        self.places = np.array([place[:2] for place in self._places.values()], np.int64).reshape(-1, 2)

    def split(self, memory: NDArray[np.uint8], *count: int) -> Parts:
        """The parts, as views of the buffer. With a `count`, each has a row for each of that many episodes."""
        rows = count[0] if count else 1
        return {
            name: memory[first * rows : (first + size) * rows].view(dtype).reshape(*count, -1)
            for name, (first, size, dtype) in self._places.items()
        }


class Display(NamedTuple):
    """The observation of an episode, which its observer keeps up to date."""

    memory: NDArray[np.uint8]
    parts: Parts
    observer: Any


class TableView(Storable, ABC):
    """A view whose observation is flat arrays, its *parts*. An observer, as `compiled.batch` describes it, fills them.

    For compiled resets, a subclass has the method `maker(parts, scheme, interval)`, as `compiled.begin` describes it.
    Otherwise it overrides `observer`.
    """

    maker: Callable[..., Any]
    bytes_per_link: ClassVar[int] = 600  # enough for an episode's arrays by link, the engine's included

    history_rows: ClassVar[int] = SHORT_ROWS  # how much of `compiled.history` it reads

    @abstractmethod
    def parts(self, padding: Padding) -> dict[str, Part]: ...

    def finish(self, episode: Episode, parts: Parts, static: NDArray[np.float32]) -> None:
        """Write what the maker has left to Python. `static` is the table of link features that the maker gave."""

    def observer(self, episode: Episode, parts: Parts) -> Any:
        """Write all that lasts as long as the topology into the empty parts, and give the observer of the rest."""
        observer, static = self.maker(parts, episode.scheme, episode.interval).make(episode.known, None, None)
        self.finish(episode, parts, static)
        return observer

    def fitted(self, padding: Padding, sizes: Padding) -> Padding:
        """The padding with which this view shows an episode of those sizes. It refuses sizes that it cannot show."""
        return check_links(padding, sizes)

    def space(self, padding: Padding) -> spaces.Space[Any]:
        return spaces.Dict({name: part.space() for name, part in self.parts(padding).items()})

    def observation(self, parts: Parts, episode: Any) -> Any:
        """The observation in one episode's parts. It shares no memory with them."""
        return {name: part.copy() for name, part in parts.items()}

    def observations(self, parts: Parts, episodes: Sequence[Any]) -> Any:
        """A vector's observations, from parts that have a row for each episode. It may keep those arrays."""
        return parts

    def rows(self, episode: Episode) -> dict[str, Rows]:
        """Where each kind of row stands, for `to_pyg`. A view that is no graph has no rows."""
        return {}

    def edges(self, episode: Episode) -> dict[tuple[str, str, str], NDArray[np.integer]]:
        """Each kind of edge between the rows, as an array (2, edges)."""
        return {}

    def observe(self, episode: Episode) -> Any:
        display = self.display(episode)
        whole(display.observer).update(episode.now())
        return self.observation(display.parts, episode)

    def display(self, episode: Episode) -> Display:
        if episode.display is None:
            layout = layout_of(self, self.fitted(episode.padding, episode.sizes))
            parts = layout.split(memory := np.zeros(layout.size, np.uint8))
            episode.display = Display(memory, parts, self.observer(episode, parts))
        return episode.display


class TableAction(Storable, ABC):
    """An action that is one flat array. A decoder, as `compiled.batch` describes it, turns the array into controls.

    For compiled resets, a subclass has the method `maker(scheme, padding)`. Otherwise it overrides `decoder`.
    """

    maker: Callable[..., Any]

    sets: ClassVar[tuple[str, ...]] = ()  # the fields of a `Steering` that it writes beside the weights
    low: ClassVar[float] = -1

    @abstractmethod
    def length(self, padding: Padding) -> int: ...

    @abstractmethod
    def values(self, episode: Episode, action: Any) -> NDArray[np.float64]:
        """Check an action, and give it as a new array with the layout of the action space."""

    def decoder(self, episode: Episode) -> Any:
        return self.maker(episode.scheme, episode.padding).make(episode.known, None)

    def places(self, episode: Episode) -> dict[str, NDArray[np.intp]]:
        """For each kind of row, where its values (rows, columns) stand in the action. The rest is padding."""
        return {}

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        """The action that comes nearest to checked controls, in the form of `places`. It may be out of range."""
        return {}

    def space(self, padding: Padding) -> spaces.Space[Any]:
        return spaces.Box(self.low, 1, (self.length(padding),), np.float32)

    def steering(self, episode: Episode) -> Steering:
        """The arrays into which a batch decodes this action. Queues without a route also need lifts and priorities."""
        known, stepper = episode.known, episode.stepper
        sets = self.sets if stepper.topology.network.is_connected else (*self.sets, "lifts", "priority")
        return episode.kept(
            steering_for,
            known.adjacency,
            known.destinations,
            flags_of(sets),
            stepper.engine.selection == "literal",
            None,
        )

    def decide(self, episode: Episode, action: Any) -> Decision:
        values, steering, nodes = self.values(episode, action), self.steering(episode), episode.sizes.nodes
        episode.kept(self.decoder, episode).decode(steering, values, episode.now())
        duty_cycles = steering.duty_cycles.copy() if "duty_cycles" in self.sets else None
        return Decision(controls_of(steering, self.sets, nodes), duty_cycles)


def controls_of(steering: Steering, sets: tuple[str, ...], nodes: int) -> Controls:
    """The controls that a decoder has written, as copies."""
    lifts, priority = (
        getattr(steering, name).reshape(-1, nodes).T.copy() if name in sets else None for name in ("lifts", "priority")
    )
    by_link = {name: getattr(steering, name).copy() for name in ("gain", "threshold") if name in sets}
    return Controls(steering.weights.copy(), lifts, priority, **by_link)


@lru_cache(maxsize=64)
def layout_of(view: TableView, padding: Padding) -> Layout:
    return Layout(view.parts(padding))


def row_type(columns: Any, dtype: Any = np.float32) -> np.dtype[Any]:
    """A row whose columns kernels and NumPy reach by name."""
    return np.dtype([(name, dtype) for name in columns])


def check_links(padding: Padding, sizes: Padding) -> Padding:
    """Give the padding, or refuse it if it has too few links."""
    if sizes.links > padding.links:
        raise BpGymError(
            f"A network here has up to {sizes.links} links, but the padding holds {padding.links}. Raise max_links."
        )
    return padding


def check_nodes(padding: Padding, sizes: Padding) -> Padding:
    """Give the padding, or refuse it if it has too few nodes or commodities."""
    _, nodes, commodities = sizes
    if nodes > padding.nodes or commodities > padding.commodities:
        raise BpGymError(
            f"An instance has {nodes} nodes and {commodities} commodities, but the padding holds {padding.nodes} and "
            f"{padding.commodities}. Make the environment with max_nodes= and max_commodities= that large."
        )
    return padding
