"""Routing schemes: link distance × scaling × backlog."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bp_gym import limits
from bp_gym.compiled.jit import builder, compiled_as, inline, kernel
from bp_gym.compiled.jit.arena import Arena, zeros
from bp_gym.compiled.jit.lanes import all_bits, from_bits, maximum, minimum
from bp_gym.compiled.scores import pairwise_sum
from bp_gym.constants import BACKLOGS
from bp_gym.errors import BpGymError, check_choice, check_number, checked_array, plain_numbers

LEAST_DUTY_CYCLE = 1e-4
# The padded action 1 divides the weights of sp-r-min by this, and -1 multiplies them by it.
LOG_ACTION_SPAN = 16.0

DISTANCES = ("none", "hops", "1/x", "1/r", "r/(xr)")
NO_DISTANCE, _HOPS, _BY_DUTY_CYCLE, _BY_RATE, _BY_BOTH = range(len(DISTANCES))


@builder
def link_distance(kind: int, duty_cycle: Any, rate: Any, mean_rate: float) -> Any:
    """One of DISTANCES. NumPy runs it on arrays, and compiled code on one link at a time."""
    if kind == _BY_BOTH:
        return mean_rate / (duty_cycle * rate)
    if kind == _BY_DUTY_CYCLE:
        return 1 / duty_cycle
    if kind == _BY_RATE:
        return 1 / rate
    return 0 * rate + (kind == _HOPS)


class Constants(NamedTuple):
    """A scheme as compiled code takes it. NaN stands for None."""

    distance: int  # of DISTANCES
    scale: float
    mean_rate: float


class Weighing(NamedTuple):
    """A scheme's constants on one topology."""

    distance: int  # of DISTANCES
    rates: NDArray[np.float64]  # (links,)
    fastest: float
    mean_rate: float
    least_duty_cycle: float
    least_weight: float  # NaN leaves the distances as they are


@inline
def _compiled_totals(rates: NDArray[np.float64]) -> tuple[float, float]:
    highest = 0.0
    for link in range(len(rates)):
        highest = maximum(rates[link], highest)
    return highest, pairwise_sum(rates)


@compiled_as(_compiled_totals)
def _highest_and_sum(rates: NDArray[np.float64]) -> tuple[float, float]:
    return rates.item(rates.argmax()), float(np.add.reduce(rates))


@builder
def weighing_of(scheme: Constants, rates: NDArray[np.float64]) -> Weighing:
    fastest, total = _highest_and_sum(rates) if len(rates) else (1.0, 0.0)
    mean = total / max(len(rates), 1) if math.isnan(scheme.mean_rate) else scheme.mean_rate
    floor = min(LEAST_DUTY_CYCLE, 1 / (LOG_ACTION_SPAN * fastest))  # on fast links, the padded action goes lower
    return Weighing(scheme.distance, rates, fastest, mean, floor, scheme.scale * mean)


@kernel
def weigh(weights: NDArray[np.float64], weighing: Weighing) -> None:
    """Turn duty cycles into weights in place, as `Scheme.weights` does."""
    (distance, rates, _, mean_rate, least_duty_cycle, least_weight), least = weighing, all_bits(np.inf)
    for link in range(len(rates)):  # one loop for each stage, so that they vectorise
        weights[link] = link_distance(distance, maximum(weights[link], least_duty_cycle), rates[link], mean_rate)
    for link in range(len(rates)):
        least = minimum(all_bits(weights[link]), least)
    for link in range(len(rates) if least_weight >= 0 and distance != NO_DISTANCE else 0):
        weights[link] = weights[link] / from_bits(least) * least_weight
    for link in range(len(rates)):
        weights[link] = minimum(weights[link], np.float64(limits.WEIGHT))


@builder
def weights_of(scheme: Constants, rates: NDArray[np.float64], arena: Arena) -> NDArray[np.float64]:
    """Under a scheme that needs no duty cycles. Without a distance, they are 0."""
    weights = zeros(len(rates), np.float64, arena)
    weigh(weights, weighing_of(scheme, rates))
    return weights


@dataclass(frozen=True)
class Scheme:
    """How duty cycles x and long-term rates r become link weights, and which backlog the queues report.

    Attributes:
        distance: `none`, `hops`, `1/x`, `1/r` or `r/(xr)`.
        scale: The paper's a: the least weight becomes a × the mean rate. None leaves the distances as they are.
        backlog: `queue`, `expq`, `hol` or `sjb`.
        mean_rate: In packets a slot. None takes the mean of the instance's long-term rates.
    """

    distance: str = "none"
    scale: float | None = None
    backlog: str = "queue"
    mean_rate: float | None = None

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_choice("distance", self.distance, DISTANCES)
        check_choice("backlog", self.backlog, BACKLOGS)
        if self.scale is not None:
            check_number("scale", self.scale, 0, 1000)
        if self.mean_rate is not None:
            check_number("mean_rate", self.mean_rate, limits.LEAST_MEAN_RATE, limits.RATE)

    @property
    def needs_duty_cycles(self) -> bool:
        """Whether an agent must supply duty cycles."""
        return "x" in self.distance

    def weights(
        self, mean_rates: NDArray[np.float64], duty_cycles: ArrayLike | None = None
    ) -> NDArray[np.float64] | None:
        """(links,) weights for `simulate`, or None for no bias, from `mean_rates` and `duty_cycles`, both (links,)."""
        mean_rates = np.asarray(mean_rates)
        if mean_rates.dtype not in (np.float32, np.float64):
            mean_rates = mean_rates.astype(np.float64)
        if self.needs_duty_cycles:
            if duty_cycles is None:
                raise BpGymError(f"The distance {self.distance} needs duty cycles. Give one for each link.")
            duty_cycles = checked_array("Duty cycles", duty_cycles, np.float64, (len(mean_rates),), 0, 1)
        return self.weights_unchecked(mean_rates, duty_cycles)

    def weights_unchecked(self, mean_rates: NDArray[np.float64], duty_cycles: Any) -> NDArray[np.float64] | None:
        """`weights`, for an array of duty cycles that is known to be sound. They may pass 1."""
        if len(mean_rates) == 0 or self.distance == "none":
            return None
        weighing = self.weighing(mean_rates)
        if self.needs_duty_cycles:
            duty_cycles = np.maximum(duty_cycles, weighing.least_duty_cycle)
        weights = link_distance(weighing.distance, duty_cycles, mean_rates, weighing.mean_rate)
        if self.scale is not None:
            weights = weights / weights.item(weights.argmin()) * weighing.least_weight
        return np.minimum(weights, limits.WEIGHT)

    def weighing(self, mean_rates: NDArray[np.float64]) -> Weighing:
        """Its constants on links of these rates."""
        return weighing_of(constants_of(self), mean_rates)


def constants_of(scheme: Scheme) -> Constants:
    scale, mean_rate = (math.nan if number is None else float(number) for number in (scheme.scale, scheme.mean_rate))
    return Constants(DISTANCES.index(scheme.distance), scale, mean_rate)


SCHEMES = {
    "bp": Scheme(),
    "bp-hol": Scheme(backlog="hol"),
    "bp-sjb": Scheme(backlog="sjb"),
    "edr": Scheme("hops", 1),
    "edr-expq": Scheme("hops", 1, "expq"),
    "edr-hol": Scheme("hops", 1, "hol"),
    "edr-sjb": Scheme("hops", 1, "sjb"),
    "sp-x": Scheme("1/x"),
    "sp-x-expq": Scheme("1/x", None, "expq"),
    "sp-r-min": Scheme("1/r", 1),
    "sp-r-min-expq": Scheme("1/r", 1, "expq"),
    "sp-xr": Scheme("r/(xr)"),
    "sp-xr-expq": Scheme("r/(xr)", None, "expq"),
    "sp-xr-min": Scheme("r/(xr)", 1),
    "sp-xr-min-expq": Scheme("r/(xr)", 1, "expq"),
}
DEFAULT_SCHEME = "sp-xr-min"
NODE_SCHEME = Scheme("1/r", 4)  # what the action 0 means, where actions change weights and give no duty cycles
# The paper uses this one in its MLP ablation only.
NAMED_SCHEMES = SCHEMES | {"sp-x-min": Scheme("1/x", 1)}


def get_scheme(scheme: str | Scheme | dict[str, Any]) -> Scheme:
    """A scheme, from itself, its name, or its fields as JSON holds them."""
    if isinstance(scheme, Scheme):
        return scheme
    if isinstance(scheme, dict):
        for name in scheme:
            check_choice("field of a scheme", name, vars(Scheme()))
        return Scheme(**scheme)
    check_choice("scheme", scheme, NAMED_SCHEMES)
    return NAMED_SCHEMES[scheme]


def by_name(scheme: Scheme) -> str | Scheme:
    """Its name, if it has one."""
    return next((name for name, named in NAMED_SCHEMES.items() if named == scheme), scheme)
