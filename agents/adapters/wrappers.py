"""What an agent met in training: the terms of the innermost environment, and what wrappers did on the way."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Number
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper, VectorWrapper
from gymnasium.wrappers.utils import RunningMeanStd

from bp_gym.agents.adapters.steps import Step, cannot_repeat, frozen_step, is_same
from bp_gym.envs.routing import RoutingEnv
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, BpGymWarning

# These touch neither observations nor actions. They are known by name, so that no library is imported.
_BYSTANDERS = {
    "gymnasium": {
        *("Autoreset", "OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "NormalizeReward", "DictInfoToList"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
    },
    "stable_baselines3": {"Monitor", "VecMonitor", "VecCheckNan", "VecVideoRecorder"},
    "supersuit": {"SB3VecEnvWrapper", "MarkovVectorEnv", "aec_reward_lambda", "black_death_par"},
    "pettingzoo": {"aec_to_parallel_wrapper", "parallel_to_aec_wrapper", "OrderEnforcingWrapper"},
    "bp_gym": {"NodeParallelEnv", "SB3Vector", "PygVector"},
}
_PASSIVE = gymnasium.Wrapper, gymnasium.RewardWrapper, VectorWrapper, VectorRewardWrapper
_INNER = "central", "env", "venv", "par_env", "aec_env"
_GIVE_ONE = "Give one such environment as env=, with the options and wrappers of the training."


class Wrapping(NamedTuple):
    terms: Terms
    observation_steps: tuple[Step, ...] = ()  # in the order in which they apply
    action_steps: tuple[Step, ...] = ()


def unwrap(env: Any) -> Wrapping:
    """Takes Gymnasium's, PettingZoo's and Stable-Baselines3's environments. Refuses what it cannot repeat."""
    if isinstance(env, RoutingEnv):
        return Wrapping(env.terms)
    parts = getattr(env, "__dict__", {})
    if members := parts.get("envs") or parts.get("vec_envs"):
        return _common([unwrap(member) for member in members])
    inner = next((parts[name] for name in _INNER if name in parts), None)
    if inner is None:
        return _in_other_processes(env)
    terms, observation_steps, action_steps = unwrap(inner)
    if isinstance(env, gymnasium.ActionWrapper | VectorActionWrapper):
        action_steps = (frozen_step(env), *action_steps)
    elif isinstance(env, gymnasium.ObservationWrapper | VectorObservationWrapper) or "norm_obs" in parts:
        observation_steps = (*observation_steps, frozen_step(env))
    elif not _is_bystander(type(env)):
        raise cannot_repeat(type(env).__name__)
    return Wrapping(terms, observation_steps, action_steps)


def layers_of(env: Any) -> Iterator[Any]:
    """It, and all environments inside it that run in this process, from the outside in."""
    yield env
    parts = {} if isinstance(env, RoutingEnv) else getattr(env, "__dict__", {})
    for inner in parts.get("envs") or [parts[name] for name in _INNER if name in parts][:1]:
        yield from layers_of(inner)


def members_of(env: Any) -> list[RoutingEnv]:
    return [layer for layer in layers_of(env) if isinstance(layer, RoutingEnv)]


def _is_bystander(kind: Any) -> bool:
    bases = [base for base in kind.__mro__ if base.__name__ in _BYSTANDERS.get(base.__module__.split(".")[0], ())]
    return any(_methods(kind) == _methods(base) for base in (*_PASSIVE, *bases))


def _methods(kind: type) -> list[Any]:
    return [getattr(kind, name, None) for name in ("step", "step_wait", "reset")]


def _common(members: Sequence[Wrapping]) -> Wrapping:
    first = members[0]
    has_different_statistics = False
    for other in members[1:]:
        ours, theirs = ([*member.observation_steps, *member.action_steps] for member in (first, other))
        if not is_same([first.terms, *map(str, ours)], [other.terms, *map(str, theirs)]):
            raise BpGymError(f"The environments of this vector differ in their options or wrappers. {_GIVE_ONE}")
        for step, other_step in zip(ours, theirs, strict=True):
            if is_same([step], [other_step]):
                continue
            if not isinstance(step.wrapper, gymnasium.wrappers.NormalizeObservation):
                raise BpGymError(f"The wrapper {step} differs between the environments of this vector. {_GIVE_ONE}")
            has_different_statistics = True
    if has_different_statistics:  # each is an estimate of the same mean and variance
        message = "Each environment of this vector normalizes observations with statistics of its own."
        warnings.warn(f"{message} The agent gets those of the first.", BpGymWarning, stacklevel=4)
    return first


@dataclass
class _Meddling:
    """To `isinstance`, any wrapper that may change observations or actions. It works in another process too."""

    name: str | None = None  # of the wrapper's class, if only that one counts

    def __instancecheck__(self, wrapper: Any) -> bool:
        return self.name in (None, type(wrapper).__name__) and not _is_bystander(type(wrapper))


def _in_other_processes(env: Any) -> Wrapping:
    if isinstance(env, gymnasium.vector.AsyncVectorEnv):
        return _common([unwrap(twin) for twin in _twins(env)])
    terms = Terms.attached_to(getattr(env, "observation_space", None))
    if terms and hasattr(env, "env_method"):  # Stable-Baselines3 keeps nothing to make a twin from
        if any(env.env_is_wrapped(_Meddling())):
            names = (kind.__name__ for kind in _subclasses(gymnasium.Wrapper))
            name = next((name for name in names if any(env.env_is_wrapped(_Meddling(name)))), "around it")
            raise BpGymError(f"The wrapper {name} runs in another process. {_GIVE_ONE}")
        return _common([Wrapping(Terms.attached_to(space) or terms) for space in env.get_attr("observation_space")])
    if type(env).__name__ == "ProcConcatVec":
        raise BpGymError(f"The wrappers in SuperSuit's worker processes cannot be inspected. {_GIVE_ONE}")
    raise BpGymError(f"{env!r:.60} is no environment of bp-gym that can be looked into. {_GIVE_ONE}")


def _twins(vector: Any) -> list[Any]:
    """Its environments, made again here, with the numbers that their wrappers have reached over there."""
    twins = [make() for make in vector.env_fns]
    seen = set()
    layers = [list(layers_of(twin))[:-1] for twin in twins]
    if len({tuple(map(type, own)) for own in layers}) > 1:
        return twins
    for wrappers in zip(*layers, strict=True):
        changing = isinstance(wrappers[0], gymnasium.ObservationWrapper | gymnasium.ActionWrapper)
        for name, value in list(vars(wrappers[0]).items()):
            if changing and isinstance(value, Number | np.ndarray | RunningMeanStd):
                if name not in seen:
                    for wrapper, reached in zip(wrappers, vector.get_attr(name), strict=True):
                        vars(wrapper)[name] = reached
                elif isinstance(value, RunningMeanStd):  # only the outermost of a name can be asked for
                    raise BpGymError(f"Two wrappers keep statistics in other processes. {_GIVE_ONE}")
            seen.add(name)
    return twins


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
