"""An id is a choice of three small values: what is observed, what an action means, and when the agent acts."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import check_whole, plain_numbers
from bp_gym.sim.controls import Controls


class Padding(NamedTuple):
    """The most links, nodes and commodities that fixed shapes hold."""

    links: int
    nodes: int
    commodities: int

    def widened(self, nodes: int | None, commodities: int | None) -> Padding:
        """The padding, raised to a user's `max_nodes` and `max_commodities` where those are given."""
        wanted = {"nodes": nodes, "commodities": commodities}
        return self._replace(
            **{
                name: check_whole(f"For this scenario, max_{name}", size, getattr(self, name), limits.NODES)
                for name, size in wanted.items()
                if size is not None
            }
        )


class Decision(NamedTuple):
    """What an action comes to: the controls of the next slots, and any duty cycles that the agent predicted."""

    controls: Controls
    duty_cycles: NDArray[np.float64] | None = None  # (links,), if the action predicts them


class Storable:
    """A view or an action of the package: a frozen dataclass, which stored terms name by its class."""

    kinds: ClassVar[dict[str, type]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("bp_gym."):
            cls.kinds[cls.__name__] = cls


def is_own(value: Any) -> bool:
    """Whether a view or an action is the package's, and not a user's class or subclass."""
    return Storable.kinds.get(type(value).__name__) is type(value)


class View(Protocol):
    """What is observed."""

    def space(self, padding: Padding) -> spaces.Space[Any]:
        """The observation space."""

    def observe(self, episode: Any) -> Any:
        """A new observation of an `Episode`, which shares no memory with an earlier one."""


class Action(Protocol):
    """What an action means."""

    def space(self, padding: Padding) -> spaces.Space[Any]:
        """The action space."""

    def decide(self, episode: Any, action: Any) -> Decision:
        """Check the action, and turn it into the controls of an `Episode`."""


@dataclass(frozen=True)
class Timing:
    """The agent acts at the start, whenever links change, and `interval` slots after it last did, if that is given.

    With `once`, an environment refuses instances whose links change.
    """

    interval: int | None = None
    once: bool = False

    def __post_init__(self) -> None:
        plain_numbers(self)
        if self.interval is not None:
            check_whole("interval", self.interval, 1, limits.SLOTS)

    @classmethod
    def every(cls, interval: int) -> Timing:
        return cls(check_whole("interval", interval, 1, limits.SLOTS))


def most_slots(timing: Timing) -> int:
    """The most slots between two actions."""
    return timing.interval or limits.SLOTS


class Interface(NamedTuple):
    """All that stands between an agent and the simulation. An environment fills in the `padding`."""

    view: View
    action: Action
    timing: Timing = Timing()
    padding: Padding | None = None
