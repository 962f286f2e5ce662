"""A policy gradient on latency itself, with ± pairs of noise on the same arrivals and rates."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.envs.rewards import improvement
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.train.config import PairsConfig
from bp_gym.train.loop import Learner, check_gradient, first_network, seeded_torch, training_mode

Route = Callable[[NDArray[np.float64]], Result]
_MOST_GRADIENT_NORM = 1.0
_TYPICAL_FLOWS = 26


class Trial(NamedTuple):
    """The simulations of one instance, which a worker runs."""

    route: Route
    mean: NDArray[np.float32]  # (actions,)
    spread: Any  # the standard deviation of the noise: one, or one for each action
    noise: NDArray[np.float64]  # (pairs, actions), standard normal


def estimate(trial: Trial) -> tuple[NDArray[np.float64], float]:
    """The slope of the reward in the action, and the mean reward. The action 0 has the reward 0."""
    route, mean, spread, noise = trial
    baseline = route(np.zeros(len(mean)))
    plus, minus = (
        np.array([improvement(baseline, route(mean + sign * spread * row)) for row in noise]) for sign in (1, -1)
    )
    slope = ((plus - minus)[:, None] * noise).mean(axis=0) / (2 * spread)
    # The latency of a set of instances pools their flows, so an instance counts by its flows.
    return slope * (len(baseline.instance.flows) / _TYPICAL_FLOWS), float((plus + minus).mean() / 2)


class PairsLearner(Learner):
    """The network runs in the calling thread, so dropout and batch norm do not depend on the workers."""

    scheme: str

    def __init__(self, config: PairsConfig, scenario: Scenario, module: nn.Module | None, executor: Executor) -> None:
        self.config, self.scenario, self.executor = config, scenario, executor
        self.module: Any = first_network(config, module, scenario)
        self.agent = NeuralAgent(self.module, self.scheme)
        self.optimiser = torch.optim.Adam(self.module.parameters(), maximize=True)

    @abstractmethod
    def propose(self, instance: Instance, rng: np.random.Generator) -> tuple[Tensor, Any, Route]:
        """The network's action, the relative spread of the noise around it, and what routes an action."""

    def correct_gradient(self, action: Tensor, gradient: Tensor) -> Tensor:
        """Return the direction of ascent in `action`, from the estimated `gradient` of the reward."""
        return gradient

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        config, outputs = self.config, []

        def trials() -> Iterator[Trial]:
            for index in range(done, min(done + config.batch, config.instances)):
                rng = generator(config.seed, Stream.TRAINING, index)
                with seeded_torch(config.seed, index), training_mode(self.module):
                    output, spread, route = self.propose(self.scenario.draw(rng), rng)
                check_gradient(output)
                outputs.append(output)
                noise = rng.standard_normal((config.pairs, len(output)))
                yield Trial(route, output.detach().numpy(), config.noise * spread, noise)

        self.optimiser.zero_grad()
        rewards = []
        for index, (slope, reward) in enumerate(self.executor.map(estimate, trials())):
            outputs[index].backward(self.correct_gradient(outputs[index].detach(), torch.from_numpy(slope).float()))
            rewards.append(reward)
        for parameter in self.module.parameters():
            if parameter.grad is not None:
                parameter.grad /= len(rewards)
        torch.nn.utils.clip_grad_norm_(self.module.parameters(), _MOST_GRADIENT_NORM)
        self.optimiser.param_groups[0]["lr"] = config.learning_rate_after(done)
        self.optimiser.step()
        return len(rewards), {"train/loss": -float(np.mean(rewards)), "train/reward": float(np.mean(rewards))}
