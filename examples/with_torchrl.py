"""PPO from TorchRL on the padded id. Usage: python with_torchrl.py [EPISODES]"""

import sys

import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import GymEnv
from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss

import bp_gym
from bp_gym.agents import from_padded
from bp_gym.evaluate import evaluate

BATCH, episodes = 64, int(sys.argv[1]) if sys.argv[1:] else 4096


class PerLink(nn.Module):
    """One small network serves every link. Features come as float16."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(len(bp_gym.FEATURES), 32), nn.Tanh(), nn.Linear(32, 1))

    def forward(self, features):
        return self.layers(features.float().unflatten(-1, (-1, len(bp_gym.FEATURES))))[..., 0] / 4


class Actor(PerLink):
    def forward(self, features):
        mean = super().forward(features)
        return mean, torch.full_like(mean, 0.1)


class Critic(PerLink):
    def forward(self, features):
        return super().forward(features).mean(dim=-1, keepdim=True)


torch.manual_seed(0)
env, network = GymEnv("bp_gym/RoutingPadded-v0", nodes=20, reward="improvement"), Actor()
env.set_seed(0)
module = TensorDictModule(network, ["features"], ["loc", "scale"])
options = {"distribution_class": TanhNormal, "return_log_prob": True, "default_interaction_type": "random"}
actor = ProbabilisticActor(module, ["loc", "scale"], **options)
ppo = ClipPPOLoss(actor, ValueOperator(Critic(), ["features"]), entropy_bonus=False, normalize_advantage=True)
optimiser = torch.optim.Adam(ppo.parameters(), 3e-3)
for _ in range(episodes // BATCH):
    with torch.no_grad():
        batch = env.rollout(BATCH, actor, break_when_any_done=False)
    losses = ppo(batch)
    optimiser.zero_grad()
    (losses["loss_objective"] + losses["loss_critic"]).backward()
    optimiser.step()


@torch.no_grad()
def torchrl_ppo(observation):
    return network(torch.as_tensor(observation["features"]))[0].tanh()


print(evaluate([from_padded(torchrl_ppo, env.unwrapped)], scenario=bp_gym.Scenario(nodes=20)))
