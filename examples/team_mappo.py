"""MAPPO from TorchRL, with an agent at every node and a central critic. Usage: python team_mappo.py [EPISODES]"""

import sys

if sys.version_info >= (3, 15):
    sys.exit("PettingZoo does not support Python 3.15. Use Python 3.14.")

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import PettingZooWrapper
from torchrl.modules import ProbabilisticActor, TanhNormal, ValueOperator
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import bp_gym
from bp_gym.agents import from_padded
from bp_gym.evaluate import evaluate

NODES, BATCH, episodes = 30, 32, int(sys.argv[1]) if sys.argv[1:] else 4800
BLOCKS, OWN = len(bp_gym.COMMODITY_FEATURES), len(bp_gym.NODE_FEATURES)


class Actor(nn.Module):
    """Each node sees only its own row. One layer sets the priority of every commodity, and the price stays near 0."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(BLOCKS))

    def forward(self, observation):
        blocks = observation[..., :-OWN].unflatten(-1, (BLOCKS, -1))
        mask = blocks[..., :1, :]
        usual = blocks.sum(-1, keepdim=True) / mask.sum(-1, keepdim=True).clip(min=1)
        priorities = self.weights @ ((blocks - usual) * mask)
        spread = nn.functional.pad(torch.full_like(priorities, 0.1), (0, 1), value=0.01)
        return nn.functional.pad(priorities, (0, 1)), spread


class Critic(nn.Module):
    """It sees the state of the whole team, and gives every node the same value."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(OWN, 1)

    def forward(self, state):
        rows = state.unflatten(-1, (NODES, -1))[..., -OWN:]
        return self.layer(rows.mean(-2, keepdim=True)).expand(*rows.shape[:-1], 1) / 10


torch.manual_seed(0)
team = bp_gym.parallel_env(nodes=NODES, interval=1000, reward="improvement", baseline=bp_gym.Scheme("1/r", 4))
env, network = PettingZooWrapper(team, return_state=True, seed=0), Actor()  # it groups the agents under "node"
parameters = [("node", "loc"), ("node", "scale")]
options = {"distribution_class": TanhNormal, "return_log_prob": True, "default_interaction_type": "random"}
module = TensorDictModule(network, [("node", "observation")], parameters)
actor = ProbabilisticActor(module, parameters, [env.action_key], **options)
critic = ValueOperator(Critic(), ["state"], [("node", "state_value")])
ppo = ClipPPOLoss(actor, critic, entropy_bonus=False, normalize_advantage=False)
ends = {name: ("node", name) for name in ("done", "terminated")}
ppo.set_keys(reward=env.reward_key, action=env.action_key, value=("node", "state_value"), **ends)
ppo.make_value_estimator(ValueEstimators.TD0, gamma=1.0)
optimiser = torch.optim.Adam(ppo.parameters(), 0.02)
for update in range(updates := episodes // BATCH):
    with torch.no_grad():
        batch = env.rollout(BATCH, actor, break_when_any_done=False)
    losses = ppo(batch)
    optimiser.param_groups[0]["lr"] = 0.02 * (1 - update / updates)
    optimiser.zero_grad()
    (losses["loss_objective"] + losses["loss_critic"]).backward()
    optimiser.step()


@torch.no_grad()
def team_ppo(observations):
    means, _ = network(torch.as_tensor(np.stack(list(observations.values()))))
    return dict(zip(observations, means.tanh(), strict=True))


print(evaluate([from_padded(team_ppo, team)], scenario=bp_gym.Scenario(nodes=NODES), fresh=True, networks=100, draws=1))
