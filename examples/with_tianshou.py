"""PPO from Tianshou on the padded id. Usage: python with_tianshou.py [EPISODES]"""

import sys

if sys.version_info >= (3, 15):
    sys.exit("Tianshou requires pandas 2, which has no build for Python 3.15. Use Python 3.14.")

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from torch import nn
from torch.distributions import Independent, Normal

import bp_gym
from bp_gym.agents import from_padded
from bp_gym.evaluate import evaluate

BATCH, episodes = 64, int(sys.argv[1]) if sys.argv[1:] else 4096


class PerLink(nn.Module):
    """One small network serves every link. Features come as float16."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(len(bp_gym.FEATURES), 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, observation):
        features = torch.as_tensor(observation["features"]).float()
        return self.layers(features.unflatten(-1, (-1, len(bp_gym.FEATURES))))[..., 0] / 4


class Actor(PerLink):
    def forward(self, observation, state=None, info=None):
        return super().forward(observation), state


class Critic(PerLink):
    def forward(self, observation):
        return super().forward(observation).mean(dim=-1, keepdim=True)


torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 (Tianshou shuffles with the global generator)
env, actor = gym.make("bp_gym/RoutingPadded-v0", nodes=20, reward="improvement"), Actor()
envs = DummyVectorEnv([lambda: env])
envs.seed(0)
policy = ProbabilisticActorPolicy(
    actor=actor,
    dist_fn=lambda mean: Independent(Normal(mean, 0.1), 1),
    action_space=env.action_space,
    action_scaling=False,
)
ppo = PPO(policy=policy, critic=Critic(), optim=AdamOptimizerFactory(lr=3e-3), ent_coef=0)
ppo.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(ppo, envs, VectorReplayBuffer(BATCH, 1)),
        max_epochs=1,
        epoch_num_steps=episodes,
        collection_step_num_env_steps=BATCH,
        batch_size=BATCH,
        update_step_num_repetitions=1,
        show_progress=False,
    )
)


@torch.no_grad()
def tianshou_ppo(observation):
    return actor(observation)[0].clip(-1, 1)


print(evaluate([from_padded(tianshou_ppo, env)], scenario=bp_gym.Scenario(nodes=20)))
