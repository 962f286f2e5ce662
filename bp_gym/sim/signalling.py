"""What it costs to know the neighbours' queues, and to agree on a schedule. docs/signalling.md explains the model."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError, check_whole, frozen, plain_numbers

_OF_BIDS = ("rounds", "budget", "limit")


@dataclass(frozen=True)
class Signalling:
    """The rules by which nodes share news, and links share the air. `Signalling()` changes nothing, and counts bids.

    Attributes:
        beacons: A node announces its backlogs and distances every so many slots, and whenever it has carried packets.
            Its neighbours know only what it last announced. With None, they know everything at once.
        rounds: The greedy scheduler stops after so many rounds of bids.
        budget: So many bids fill a whole slot. A link that has paid a quarter of them loses a quarter of its rate.
        limit: A link that has paid more bids than this in a slot sends nothing.
        window: In place of bids, random access with a contention window of so many minislots. Rivals that start in
            the same minislot collide.
    """

    beacons: int | None = None
    rounds: int | None = None
    budget: int | None = None
    limit: int | None = None
    window: int | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        for name, value in vars(self).items():
            if value is not None:
                most = limits.WINDOW if name == "window" else limits.MESSAGES
                check_whole(f"Signalling's {name} (None leaves it out)", value, int(name != "limit"), most)
        if self.window and (given := [name for name in _OF_BIDS if getattr(self, name) is not None]):
            raise BpGymError(
                f"Random access has no bids, so {given[0]} does not apply. Leave out window or {given[0]}."
            )

    @property
    def counts(self) -> tuple[str, ...]:
        """Which of a result's counts it can raise above 0. A collision is a failure too."""
        return (("failed", "collided") if self.window else ("bids",)) + ("beacons",) * bool(self.beacons)

    def check_rules(self, selection: str, maintenance: str, has_scheduler: bool) -> None:
        """Refuse the rules of a simulation that do not go with this signalling."""
        if selection not in ("held", "shared"):
            raise BpGymError(f"The selection {selection!r} is not defined under signalling. Use 'held' or 'shared'.")
        if self.beacons and maintenance != "ideal":
            raise BpGymError(
                f"Beacons spread the distances, so the maintenance {maintenance!r} does not apply. Leave it out: "
                "beacons=1 equals the maintenance 'neighbour'."
            )
        if has_scheduler and (given := [name for name in (*_OF_BIDS, "window") if getattr(self, name) is not None]):
            raise BpGymError(
                f"Your scheduler replaces bids and random access, so the signalling's {given[0]} does not apply. "
                "Leave out the scheduler, or keep only the beacons."
            )


class Units(NamedTuple):
    """The only facts about the whole network that a node is told, as in the paper's Table II."""

    rate: float  # the mean of the rates that get through
    weight: float  # four times the highest. It is the weight that sp-r-min × 4 gives a link of the mean rate.
    utility: float  # their product, which is every link's weight × rate under that scheme


def units_of(rates: NDArray[np.float64]) -> Units:
    mean, highest = (math.fsum(rates.tolist()) / len(rates), float(rates.max())) if len(rates) else (1.0, 1.0)
    return Units(mean, 4 * highest, 4 * highest * mean)


def draw_backoff(rng: np.random.Generator, signalling: Any, shape: tuple[int, ...]) -> NDArray[np.int16]:
    return frozen(rng.integers(signalling.window, size=shape, dtype=np.int16))
