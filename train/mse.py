"""The paper's Algorithm 1: route with the predicted duty cycles, and fit the measured ones.

It uses the environment's public interface alone, so `MseLearner.learn` is a pattern for your own loop.
"""

from collections import deque
from concurrent.futures import Executor
from typing import NamedTuple

import gymnasium
import torch
from torch import Tensor, nn

from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.geometric import Data
from bp_gym.agents.neural.modules import call
from bp_gym.agents.neural.pyg import to_data
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import MseConfig
from bp_gym.train.loop import Learner, check_gradient, first_network, part, training_mode


class Experience(NamedTuple):
    seed: int  # gives the graph again, so a checkpoint need not hold it
    graph: Data
    measured: Tensor


class MseLearner(Learner):
    keeps_best = False

    def __init__(self, config: MseConfig, scenario: Scenario, module: nn.Module | None, executor: Executor) -> None:
        self.config, self.scenario = config, scenario
        # If links change, only the first step is learned from.
        name = "bp_gym/MobileRouting-v0" if self.scenario.changes else "bp_gym/Routing-v0"
        self.env = gymnasium.make(
            name, scenario=self.scenario, scheme=config.rollout_scheme, selection=config.selection
        )
        self.module = first_network(config, module, self.scenario)
        self.agent = NeuralAgent(self.module, config.scheme)
        self.optimiser = torch.optim.Adam(
            self.module.parameters(), config.learning_rate, weight_decay=config.weight_decay
        )
        self.memory: deque[Experience] = deque(maxlen=config.memory)

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        rng = generator(self.config.seed, Stream.TRAINING, done)
        seed = int(rng.integers(2**62))
        observation, _ = self.env.reset(seed=seed)
        self.env.step(self.agent(observation))
        duty_cycles = self.env.get_wrapper_attr("result").duty_cycle
        measured = torch.tensor(duty_cycles[: len(observation.nodes)], dtype=torch.float32)
        self.memory.append(Experience(seed, to_data(observation, scaled=True), measured))
        with training_mode(self.module):
            for index in rng.integers(len(self.memory), size=self.config.replays):
                _, graph, measured = self.memory[index]
                # The paper sums over both softmax outputs, whose errors are equal.
                loss = 2 * (call(self.module, graph) - measured).square().mean()
                check_gradient(loss)
                self.optimiser.zero_grad()
                loss.backward()
                self.optimiser.step()
        return 1, {"train/loss": loss.item()}

    def state(self) -> dict[str, Tensor]:
        memory = {f"memory/{k}/{kept.seed}": kept.measured for k, kept in enumerate(self.memory)}
        return super().state() | memory

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        memory = {tuple(map(int, name.split("/"))): measured for name, measured in part(state, "memory").items()}
        for index, seed in sorted(memory):
            self.memory.append(
                Experience(seed, to_data(self.env.reset(seed=seed)[0], scaled=True), memory[index, seed])
            )
