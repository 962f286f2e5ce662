"""Stable-Baselines3's PPO with the graph policy."""

import math
from concurrent.futures import Executor
from functools import partial
from typing import Any

import gymnasium
from stable_baselines3 import PPO
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env import DummyVecEnv

from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.sb3_policy import GraphPolicy, policy_options
from bp_gym.envs.routing.actions import LOG_ACTION_SCHEME
from bp_gym.errors import BpGymError
from bp_gym.scenarios.scenario import Scenario
from bp_gym.seeds import Stream, generator
from bp_gym.train.config import PpoConfig
from bp_gym.train.loop import Learner, first_network

# Instances in one pass of the network: also the number of environments.
_MINIBATCH = 32


class PpoLearner(Learner):
    def __init__(self, config: PpoConfig, scenario: Scenario, module: None, executor: Executor) -> None:
        if config.batch % _MINIBATCH:
            raise BpGymError(f"batch must be a multiple of {_MINIBATCH}, not {config.batch}.")
        self.config, self.scenario = config, scenario
        first = first_network(config, module, self.scenario)
        options: dict[str, Any] = {"scenario": self.scenario, "selection": config.selection, "reward": "improvement"}
        name = "bp_gym/MobileRoutingPadded-v0" if self.scenario.changes else "bp_gym/RoutingPadded-v0"
        make = partial(gymnasium.make, name, conflicts=True, **options)
        self.steps = config.batch * len(self.scenario.draw(0).topologies)
        self.ppo = PPO(
            GraphPolicy,
            DummyVecEnv([make] * _MINIBATCH),
            n_steps=self.steps // _MINIBATCH,
            batch_size=_MINIBATCH,
            n_epochs=config.epochs,
            policy_kwargs=policy_options(first.architecture) | {"log_std_init": math.log(config.noise)},
            seed=self._seed(0),
            device=config.device or "cpu",
        )
        self.ppo.set_logger(Logger(None, []))
        assert isinstance(self.ppo.policy, GraphPolicy)
        self.ppo.policy.actor.load_state_dict(first.state_dict())
        self.agent = NeuralAgent(self.ppo.policy.actor, LOG_ACTION_SCHEME)
        self.module, self.optimiser = self.ppo.policy, self.ppo.policy.optimizer

    def learn(self, done: int) -> tuple[int, dict[str, float]]:
        # Seeding each rollout makes it independent of where a run was resumed.
        self.ppo.set_random_seed(self._seed(done))
        self.ppo.lr_schedule = lambda _: self.config.learning_rate_after(done)
        self.ppo.learn(self.steps, log_interval=2**31)
        logged = self.ppo.logger.name_to_value
        scalars = {tag: float(logged[tag]) for tag in ("train/loss", "train/approx_kl", "train/std")}
        return self.config.batch, scalars | {"train/reward": float(self.ppo.rollout_buffer.rewards.mean())}

    def _seed(self, done: int) -> int:
        return int(generator(self.config.seed, Stream.TRAINING, done).integers(2**31))
