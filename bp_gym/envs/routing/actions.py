"""A duty cycle for each link, as it is or as a logarithm."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.batch import Now, Row
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.jit import builder, kernel
from bp_gym.compiled.jit.arena import Arena
from bp_gym.compiled.jit.lanes import minimum
from bp_gym.compiled.known import Known
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.links import LinkAction, log_16, power_of_16
from bp_gym.sim.controls import Controls
from bp_gym.sim.schemes import (
    LOG_ACTION_SPAN,
    Constants,
    Scheme,
    Weighing,
    constants_of,
    link_distance,
    weigh,
    weighing_of,
)

LOG_ACTION_SCHEME = "sp-xr"


class DutyCycleDecoder(NamedTuple):
    weighing: Weighing
    logarithmic: bool  # then 0 stands for 1 ÷ the highest rate

    @kernel
    def decode(self, steering: Steering, values: Row, now: Now) -> None:
        weights, duty_cycles, fastest = steering.weights, steering.duty_cycles, self.weighing.fastest
        for link in range(len(weights)):  # one loop for each stage, so that they vectorise
            weights[link] = power_of_16(values[link]) / fastest if self.logarithmic else values[link]
        for link in range(len(weights)):
            duty_cycles[link] = minimum(weights[link], 1.0)
        weigh(weights, self.weighing)


class DutyCycleMaker(NamedTuple):
    scheme: Constants
    logarithmic: bool

    @builder
    def make(self, known: Known, arena: Arena) -> DutyCycleDecoder:
        return DutyCycleDecoder(weighing_of(self.scheme, known.effective_rates), self.logarithmic)


@dataclass(frozen=True)
class DutyCycles(LinkAction):
    """A duty cycle in [0, 1] for each link, which the scheme turns into its weight."""

    sets, low = ("duty_cycles",), 0

    def maker(self, scheme: Scheme, padding: Padding) -> DutyCycleMaker:
        return DutyCycleMaker(constants_of(scheme), False)

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        return {"link": _duty_cycles_for(episode, controls)[:, None]}


@dataclass(frozen=True)
class LogWeights(LinkAction):
    """A value in [-1, 1] for each link. Under `sp-xr`, 1 divides the weight of sp-r-min by 16, and -1 multiplies it."""

    sets = ("duty_cycles",)

    def maker(self, scheme: Scheme, padding: Padding) -> DutyCycleMaker:
        return DutyCycleMaker(constants_of(scheme), True)

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        fastest = episode.stepper.topology.effective_rates.max(initial=1e-9)
        return {"link": log_16(_duty_cycles_for(episode, controls) * fastest)[:, None]}


def _duty_cycles_for(episode: Episode, controls: Controls) -> NDArray[np.float64]:
    """The duty cycles that give the controls' weights. Every scheme's weight is inverse to the duty cycle."""
    weighing = episode.scheme.weighing(episode.stepper.topology.effective_rates)
    return (
        link_distance(weighing.distance, np.ones(len(weighing.rates)), weighing.rates, weighing.mean_rate)
        / controls.weights
    )


def duty_cycles_of(log_action: NDArray[Any], rates: NDArray[Any]) -> NDArray[np.float64]:
    """Duty cycles that mean what `LogWeights` does, unless links carry under 16 packets a slot: they stop at 1."""
    return np.minimum(LOG_ACTION_SPAN ** log_action.astype(np.float64) / float(rates.max(initial=1e-9)), 1)
