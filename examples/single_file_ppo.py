"""PPO in one file, in the manner of CleanRL. Usage: python single_file_ppo.py [EPISODES]"""

import sys

import gymnasium as gym
import torch
from torch import nn
from torch.distributions import Normal

import bp_gym
from bp_gym.agents import from_padded
from bp_gym.evaluate import evaluate

ENVS, EPOCHS, CLIP, NOISE = 64, 2, 0.2, 0.1
episodes, columns = int(sys.argv[1]) if sys.argv[1:] else 4096, len(bp_gym.FEATURES)
torch.manual_seed(0)
wrappers = [gym.wrappers.FlattenObservation, gym.wrappers.ClipAction]
envs = gym.make_vec(
    "bp_gym/RoutingPadded-v0", ENVS, "sync", {"autoreset_mode": "SameStep"}, wrappers, nodes=20, reward="improvement"
)
links = envs.single_action_space.shape[0]
per_link = nn.Sequential(nn.Linear(columns, 32), nn.Tanh(), nn.Linear(32, 1))
optimiser = torch.optim.Adam(per_link.parameters(), 3e-3)


def mean_and_mask(flat):
    features, mask = torch.as_tensor(flat).float().split([links * columns, links], dim=-1)
    return per_link(features.unflatten(-1, (links, columns)))[..., 0] / 4, mask


def log_probability(observations, actions):
    mean, mask = mean_and_mask(observations)
    return (Normal(mean, NOISE).log_prob(actions) * mask).sum(dim=-1)


observations, _ = envs.reset(seed=0)
for _ in range(episodes // ENVS):
    with torch.no_grad():
        actions = Normal(mean_and_mask(observations)[0], NOISE).sample()
        before = log_probability(observations, actions)
    following, rewards, *_ = envs.step(actions.numpy())
    # An episode is one step, so the batch's mean serves as the critic.
    advantages = torch.as_tensor((rewards - rewards.mean()) / (rewards.std() + 1e-8))
    for _ in range(EPOCHS):
        ratio = (log_probability(observations, actions) - before).exp()
        optimiser.zero_grad()
        (-torch.minimum(ratio * advantages, ratio.clip(1 - CLIP, 1 + CLIP) * advantages)).mean().backward()
        optimiser.step()
    observations = following


@torch.no_grad()
def single_file_ppo(flat):
    return mean_and_mask(flat)[0].numpy()


print(evaluate([from_padded(single_file_ppo, envs)], scenario=bp_gym.Scenario(nodes=20)))
