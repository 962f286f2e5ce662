"""Rewards. Each scores the episode so far, and a step earns the change in that score."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled import scores
from bp_gym.errors import check_choice
from bp_gym.sim.result import Result
from bp_gym.sim.schemes import Scheme
from bp_gym.sim.simulation import Simulation
from bp_gym.sim.stateful import copy_of, has_state
from bp_gym.sim.stepper import Stepper

# One-hop traffic can have no delay at all, which a ratio cannot take.
_LEAST_LATENCY = 0.01


@dataclass(frozen=True)
class Outcome:
    """What a reward may look at.

    Attributes:
        result: The result of the slots so far.
        predicted: (links,): the agent's duty cycles, averaged over those slots.
        baseline: Call it for the baseline scheme's result on the same slots, arrivals and rates.
    """

    result: Result
    predicted: NDArray[np.float64]
    baseline: Callable[[], Result]


class Baseline:
    """A scheme that follows a simulation with the same instance and scheduler. It runs only when it is asked."""

    def __init__(self, leader: Stepper, scheme: Scheme) -> None:
        self._leader, self._scheme, self._scheduler = leader, scheme, leader.scheduler
        if has_state(leader.scheduler):  # the baseline needs a state of its own, as it is in slot 0
            self._scheduler = copy_of(leader.scheduler)
        self._own: Simulation | None = None

    def __call__(self) -> Result:
        leader = self._leader.engine
        rules = {"backlog": self._scheme.backlog, "selection": leader.selection, "maintenance": leader.maintenance}
        own = self._own = self._own or Simulation(leader.instance, **rules, scheduler=self._scheduler)
        while behind := self._leader.slot - own.slot:
            own.advance(self._scheme.weights(own.topology.effective_rates), behind)
        return own.result()


Reward = Callable[[Outcome], float]


def improvement(baseline: Result, result: Result) -> float:
    return math.log(max(baseline.latency, _LEAST_LATENCY) / max(result.latency, _LEAST_LATENCY))


def _mean_square(errors: NDArray[np.float64]) -> float:
    return float(np.square(errors).mean()) if len(errors) else 0.0


_IN_PYTHON: dict[str, Reward] = {
    "improvement": lambda outcome: improvement(outcome.baseline(), outcome.result),
    "duty_mse": lambda outcome: -_mean_square(outcome.predicted - outcome.result.duty_cycle),
}
REWARDS = (*scores.REWARDS, *_IN_PYTHON)


def check_reward(reward: str | Reward) -> None:
    if not callable(reward):
        check_choice("reward", reward, REWARDS)


def compiled_reward(reward: str | Reward) -> int:
    """A reward's place in `scores.REWARDS`, or -1 if Python works it out."""
    return scores.REWARDS.index(reward) if reward in scores.REWARDS else -1


def get_reward(reward: str | Reward) -> Reward:
    """The function of a reward that Python works out, given its name or the function itself."""
    return reward if callable(reward) else _IN_PYTHON[reward]
