"""A graph policy for PPO and A2C of Stable-Baselines3."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor, nn
from torch.distributions import Normal

from bp_gym.agents.neural.geometric import Data, global_mean_pool
from bp_gym.agents.neural.models import FEATURE_SETS, Architecture, WeightNetwork
from bp_gym.envs.links import unpad
from bp_gym.errors import BpGymError


class _NoExtractor(BaseFeaturesExtractor):
    def __init__(self, observation_space: spaces.Space[Any]) -> None:
        super().__init__(observation_space, 1)


class _MaskedGaussian(DiagGaussianDistribution):
    """Padding has the action 0, and adds nothing to log-probabilities or entropy."""

    def __init__(self, mean: Tensor, log_std: Tensor, mask: Tensor) -> None:
        super().__init__(mean.shape[1])
        self.distribution, self._mask = Normal(mean, log_std.exp()), mask

    def log_prob(self, actions: Tensor) -> Tensor:
        return (self.distribution.log_prob(actions) * self._mask).sum(dim=1)

    def entropy(self) -> Tensor:
        return (self.distribution.entropy() * self._mask).sum(dim=1)

    def sample(self) -> Tensor:
        return self.distribution.sample() * self._mask


class GraphPolicy(ActorCriticPolicy):
    """A GNN on the conflict graph of a padded environment that was made with `conflicts=True`.

    It has a mean for each value of a link, and one standard deviation. Padding never enters the graph or the sums.
    `policy_kwargs` may set `layer`, `features`, `depth`, `width` and `log_std_init`. Its parameters fit any padding.
    """

    def __init__(
        self,
        observation_space: spaces.Dict,
        action_space: spaces.Box,
        lr_schedule: Any,
        *,
        layer: str = "laplacian",
        features: str | None = None,
        depth: int = 3,
        width: int = 32,
        log_std_init: float = math.log(0.1),
        **options: Any,
    ) -> None:
        if not {"features", "conflicts"} <= getattr(observation_space, "spaces", {}).keys():
            raise BpGymError(
                "GraphPolicy needs a padded id for links: gym.make('bp_gym/RoutingPadded-v0', conflicts=True)."
            )
        columns = spaces.flatdim(observation_space["features"]) // spaces.flatdim(observation_space["mask"])
        if features and (features == "control") != (columns == FEATURE_SETS["control"]):
            raise BpGymError(f"This id has other columns than the feature set {features}. Leave out features.")
        features = features or max(FEATURE_SETS, key=lambda name: FEATURE_SETS[name] == columns)
        self._architecture = Architecture("weights", depth, width, layer, features)
        options |= {"features_extractor_class": _NoExtractor, "log_std_init": log_std_init}
        super().__init__(observation_space, action_space, lr_schedule, **options)

    def _build(self, lr_schedule: Any) -> None:
        # SB3 has seeded PyTorch by now.
        actor = self._architecture.build(np.random.default_rng(int(torch.randint(2**31, ()))))
        assert isinstance(actor, WeightNetwork)
        width = self._architecture.width
        self.actor = actor
        self.critic = nn.Sequential(nn.Linear(width + 1, width), nn.Tanh(), nn.Linear(width, 1))
        self.log_std = nn.Parameter(torch.tensor([self.log_std_init]))
        options: dict[str, Any] = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | policy_options(self._architecture)

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._evaluate(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._evaluate(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> _MaskedGaussian:
        return self._evaluate(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._evaluate(obs)[1]

    def _evaluate(self, obs: dict[str, Tensor]) -> tuple[_MaskedGaussian, Tensor]:
        mask = obs["mask"] > 0
        links = mask.sum(dim=1)
        embedding = self.actor.embed(_unpadded_batch(obs).to(self.device))
        means = self.actor.act(embedding).reshape(len(embedding), self.actor.head.out_features)
        mean = torch.cat([means.new_zeros(mask.shape).masked_scatter(mask, column) for column in means.T], dim=1)
        pooled = global_mean_pool(embedding.detach(), torch.repeat_interleave(links), len(links))
        values = self.critic(torch.cat([pooled, (links[:, None].clamp(min=1) / 200).log()], dim=1))
        return _MaskedGaussian(mean, self.log_std, mask.repeat(1, means.shape[1])), values


def policy_options(architecture: Architecture) -> dict[str, Any]:
    """The keywords that give a `GraphPolicy` this architecture."""
    return {name: getattr(architecture, name) for name in ("layer", "features", "depth", "width")}


def _unpadded_batch(obs: dict[str, Tensor]) -> Data:
    arrays = {name: tensor.cpu().numpy() for name, tensor in obs.items()}
    features, pairs, first = [], [], 0
    for index in range(len(arrays["mask"])):
        own_features, own_pairs = unpad({name: array[index] for name, array in arrays.items()})
        features.append(own_features)
        pairs.append(own_pairs + first)
        first += len(own_features)
    return Data(torch.from_numpy(np.concatenate(features)), torch.from_numpy(np.concatenate(pairs, axis=1)))
