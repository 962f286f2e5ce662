"""Agents that learn nothing."""

import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bp_gym.envs.links import Observation
from bp_gym.errors import check_number, check_whole, plain_numbers
from bp_gym.sim.schemes import DEFAULT_SCHEME


@dataclass(frozen=True)
class Constant:
    """One duty cycle for all links. The default is what the authors' trained model gives nearly everywhere."""

    duty_cycle: float = 0.039
    scheme: str = DEFAULT_SCHEME

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_number("duty_cycle", self.duty_cycle, 0, 1)

    def __call__(self, observation: Observation) -> NDArray[np.float32]:
        return np.full(len(observation.nodes), self.duty_cycle, np.float32)


@dataclass(frozen=True)
class Random:
    """Uniform duty cycles. They follow from the seed and the observation, not from the order of calls."""

    seed: int = 0
    scheme: str = DEFAULT_SCHEME

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_whole("seed", self.seed, 0)

    def __call__(self, observation: Observation) -> NDArray[np.float32]:
        rng = np.random.default_rng([self.seed, zlib.crc32(observation.nodes.tobytes())])
        return rng.random(len(observation.nodes), np.float32)
