"""One policy for all nodes, with SuperSuit and Stable-Baselines3. Usage: python shared_policy.py [EPISODES]"""

import sys

if sys.version_info >= (3, 15):
    sys.exit("PettingZoo does not support Python 3.15. Use Python 3.14.")

import numpy as np
import supersuit
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import nn

import bp_gym
from bp_gym.agents import from_padded
from bp_gym.evaluate import evaluate

NODES, BATCH, episodes = 70, 64, int(sys.argv[1]) if sys.argv[1:] else 6400
BLOCKS, OWN = len(bp_gym.COMMODITY_FEATURES), len(bp_gym.NODE_FEATURES)


class PerCommodity(nn.Module):
    """The order of commodities means nothing, so one layer sets the priority of each. The price stays 0."""

    latent_dim_pi = latent_dim_vf = OWN

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(BLOCKS))

    def forward_actor(self, observation):
        blocks = observation[:, :-OWN].unflatten(1, (BLOCKS, -1))
        mask = blocks[:, :1]
        mean = blocks.sum(dim=2, keepdim=True) / mask.sum(dim=2, keepdim=True).clip(min=1)
        return nn.functional.pad(self.weights @ ((blocks - mean) * mask), (0, 1))

    def forward_critic(self, observation):
        return observation[:, -OWN:]

    def forward(self, observation):
        return self.forward_actor(observation), self.forward_critic(observation)


class SharedPolicy(ActorCriticPolicy):
    def _build_mlp_extractor(self):
        self.mlp_extractor = PerCommodity()

    def _build(self, lr_schedule):
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.log_std.requires_grad_(False)[-1] = -5  # no exploration of the price


team = bp_gym.parallel_env(nodes=NODES, interval=1000, reward="improvement", baseline=bp_gym.Scheme("1/r", 4))
envs = supersuit.pettingzoo_env_to_vec_env_v1(team)
envs = supersuit.concat_vec_envs_v1(envs, 1, base_class="stable_baselines3")
envs.venv.reset(seed=0)
torch.manual_seed(0)
options = {"n_steps": BATCH, "batch_size": BATCH * NODES, "n_epochs": 1, "policy_kwargs": {"log_std_init": -2.3}}
model = PPO(SharedPolicy, envs, learning_rate=lambda left: 0.02 * left, **options).learn(episodes * NODES)


@torch.no_grad()
def shared_policy(observations):
    rows = torch.as_tensor(np.stack(list(observations.values())))
    return dict(zip(observations, model.policy.mlp_extractor.forward_actor(rows).clip(-1, 1), strict=True))


# The layer fits any number of commodities, so the team can play on the default sizes.
print(evaluate([from_padded(shared_policy, bp_gym.parallel_env(interval=1000))], fresh=True, networks=30, draws=1))
