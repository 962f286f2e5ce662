"""Models of Stable-Baselines3, as agents."""

import copy
from typing import Any

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize
from torch import Tensor
from torch.optim import Optimizer

from bp_gym.agents.adapters.functions import adapted
from bp_gym.agents.adapters.wrappers import Wrapping, unwrap
from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.sb3_policy import GraphPolicy
from bp_gym.envs.link_control.view import ControlView
from bp_gym.envs.routing.views import GraphView
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError


class _Prediction:
    """A policy's deterministic action, with the hidden state of a recurrent one."""

    def __init__(self, policy: Any, team: bool) -> None:
        self._policy, self._team, self._state = policy, team, None

    def reset(self) -> None:
        self._state = None

    def __call__(self, observation: Any) -> Any:
        batch = np.stack(list(observation.values())) if self._team else observation
        action, self._state = self._policy.predict(batch, self._state, deterministic=True)
        return dict(zip(observation, action, strict=True)) if self._team else action

    def __deepcopy__(self, memo: Any) -> _Prediction:
        return copy.copy(self)


def from_sb3(model: BaseAlgorithm, env: Any = None) -> Any:
    """An agent that gets exactly the latency that the model's deterministic actions get in its environment.

    It has the weights and statistics of this moment: further training does not change it.

    Args:
        model: Trained on a padded id, on `NodeRouting-v0`, or through SuperSuit on `parallel_env`.
        env: That environment, with its wrappers. The default is the model's own. A loaded model remembers the
            scheme, selection and interval, but not the wrappers: with `VecNormalize`, give the loaded one.

    Returns:
        With `GraphPolicy`, an agent for networks of any size, which has `save(path)`. Others keep their padding.
    """
    if not isinstance(model, BaseAlgorithm):
        raise BpGymError(f"{model!r:.60} is no model of Stable-Baselines3. Give one, such as PPO.load(path).")
    env = model.get_env() if env is None else env
    normaliser = unwrap_vec_normalize(env) if isinstance(env, VecEnv) else None
    _check_normaliser(model, normaliser)
    wrapping = Wrapping(_remembered(model)) if env is None else unwrap(env)
    view, action, _, padding = wrapping.terms.interface
    assert padding
    name = type(model).__name__
    if isinstance(model.policy, GraphPolicy):
        if getattr(normaliser, "norm_obs", False):
            raise BpGymError("Observations come scaled, and VecNormalize breaks the mask. Train with norm_obs=False.")
        if len(wrapping.observation_steps) == (normaliser is not None) and not wrapping.action_steps:
            return NeuralAgent(copy.deepcopy(model.policy.actor).cpu(), _unpadded(wrapping.terms), name)
    seen = (getattr(env, "observation_space", None), getattr(env, "action_space", None))
    wrapped = wrapping.observation_steps or wrapping.action_steps
    found = seen if wrapped else (view.space(padding), action.space(padding))
    if (model.observation_space, copy.copy(model.action_space)) != found:
        raise BpGymError("This model has other spaces than that environment. Give env= as in training, with wrappers.")
    return adapted(_Prediction(_frozen(model.policy), getattr(view, "team", False)), wrapping, name)


def _frozen(policy: Any) -> Any:
    """A copy of the weights as they stand. Tensors that a last forward pass left behind cannot be copied, or matter."""
    memo: dict[int, Any] = {}
    for module in policy.modules():
        for part in vars(module).values():
            if isinstance(part, Distribution):
                memo[id(part)] = copy.copy(part)
            elif isinstance(part, Optimizer) or (isinstance(part, Tensor) and not part.is_leaf):
                memo[id(part)] = None
    return copy.deepcopy(policy, memo)


def _unpadded(terms: Terms) -> Terms:
    """A graph policy is blind to the padding, so it can play on networks of any size."""
    padded = terms.interface.view
    view = ControlView() if isinstance(padded, ControlView) else GraphView(getattr(padded, "adaptive", False))
    return terms.changed(interface=terms.interface._replace(view=view, padding=None))


def _check_normaliser(model: BaseAlgorithm, normaliser: Any) -> None:
    """A save holds no statistics of `VecNormalize`, but it does hold the last observation before and after it."""
    cure = "Give from_sb3(model, env=VecNormalize.load(path, venv)), with the statistics that training saved."
    raw, last = (vars(model).get(name) for name in ("_last_original_obs", "_last_obs"))
    if normaliser is None and (model.get_vec_normalize_env() is not None or raw is not None):
        rewards_only = not getattr(model.get_vec_normalize_env(), "norm_obs", True) or _is_raw(last)
        if not rewards_only:
            raise BpGymError(f"This model was trained under VecNormalize. {cure}")
    elif getattr(normaliser, "norm_obs", False) and model.num_timesteps:
        statistics = normaliser.obs_rms.values() if isinstance(normaliser.obs_rms, dict) else [normaliser.obs_rms]
        if any(part.count < 1 for part in statistics):
            raise BpGymError(f"This VecNormalize has seen no observation. {cure}")


def _is_raw(observation: Any) -> bool:
    """Raw features are never negative, and some of the centred ones always are."""
    parts = observation.values() if isinstance(observation, dict) else [observation]
    return observation is not None and all(np.min(part) >= 0 for part in parts)


def _remembered(model: BaseAlgorithm) -> Terms:
    if getattr(model.action_space, "met_other_terms", False):
        raise BpGymError("This model has met environments with different options. Give the last one as env=.")
    if terms := Terms.attached_to(model.observation_space):
        return terms
    raise BpGymError(
        "This model does not remember a padded environment such as bp_gym/RoutingPadded-v0. Give env=, with the "
        "options and wrappers of the training."
    )
