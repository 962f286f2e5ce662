"""Stable-Baselines3's PPO learns to route around outages. Usage: python sequential_ppo.py [EPISODES]"""

import sys

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.policies import MultiInputActorCriticPolicy
from torch import nn

import bp_gym
from bp_gym.agents import from_padded, from_sb3, to_sb3
from bp_gym.evaluate import evaluate

ENVS, STEPS, COLUMNS, episodes = 32, 25, len(bp_gym.LINK_FEATURES), int(sys.argv[1]) if sys.argv[1:] else 6400


class PerLink(nn.Module):
    """The order of the links means nothing, so one layer acts for each, and the critic reads their mean."""

    latent_dim_pi = latent_dim_vf = 64

    def __init__(self):
        super().__init__()
        self.actor = nn.Linear(COLUMNS, 2, bias=False)
        nn.init.zeros_(self.actor.weight)
        self.critic = nn.Sequential(nn.Linear(2 * COLUMNS, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh())

    def forward_actor(self, flat):
        rows, mask = self.links(flat)
        usual = rows.sum(1, keepdim=True) / mask.sum(1, keepdim=True)
        return (self.actor(rows - usual) * mask).transpose(1, 2).flatten(1)  # all weights, and then all gains

    def forward_critic(self, flat):
        rows, mask = self.links(flat)
        return self.critic(torch.cat([rows.sum(1), rows.square().sum(1)], 1) / mask.sum(1))

    def forward(self, flat):
        return self.forward_actor(flat), self.forward_critic(flat)

    @staticmethod
    def links(flat):
        """SB3 has laid the features and the mask end to end."""
        count = flat.shape[1] // (COLUMNS + 1)
        return flat[:, :-count].unflatten(1, (count, COLUMNS)), flat[:, -count:, None]


class LinkPolicy(MultiInputActorCriticPolicy):
    def _build_mlp_extractor(self):
        self.mlp_extractor = PerLink()

    def _build(self, lr_schedule):
        super()._build(lr_schedule)
        self.action_net = nn.Identity()
        self.log_std.requires_grad_(False)


torch.set_num_threads(1)
envs = to_sb3(gym.make_vec("bp_gym/LinkControlPadded-v0", ENVS, task="outages"))
model = PPO(
    LinkPolicy,
    envs,
    learning_rate=lambda left: 0.004 * left,
    n_steps=STEPS,
    batch_size=ENVS * STEPS,
    n_epochs=1,
    gamma=0.9,
    gae_lambda=0.8,
    policy_kwargs={"log_std_init": -1.8, "ortho_init": False},
    seed=0,
).learn(100 * episodes)  # an episode has 100 steps

zeros = from_padded(lambda observation: np.zeros(envs.action_space.shape), envs)
entries = {"sequential_ppo": from_sb3(model), "zero action": zeros}
found = evaluate(entries, [], tasks="outages", networks=min(episodes // 8, 200), baseline="zero action")
print(found)
print(f"PPO's latency over that of the zero action: {found.summary['latency_ratio'][0]:.3f}")
