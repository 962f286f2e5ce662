"""What one wrapper does to observations or actions, apart from its environment and fixed as it stands."""

import copy
from collections import deque
from collections.abc import Hashable, Mapping
from numbers import Number
from types import SimpleNamespace
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import VectorActionWrapper, VectorWrapper
from gymnasium.vector.utils import concatenate, create_empty_array, iterate
from gymnasium.wrappers.vector import NormalizeObservation

from bp_gym.errors import BpGymError, as_array

_DEEPEST = 6
_SCRATCH = "_cached_spec", "out"  # attributes of Gymnasium's wrappers that hold no state
_OF_A_VECTOR = "num_envs", "action_space", "single_action_space", "observation_space", "single_observation_space"


class Step:
    """A method of a wrapper. It is refused as soon as it shows a memory, randomness or a look into its environment."""

    def __init__(self, wrapper: Any, method: str) -> None:
        self.wrapper, self._method = wrapper, method

    def __call__(self, value: Any) -> Any:
        before, call = _content(self.wrapper), getattr(self.wrapper, self._method)
        try:
            first, second = copy.deepcopy(call(copy.deepcopy(value))), call(value)
        except ResetNeeded, AttributeError:  # it reached for its environment
            raise cannot_repeat(str(self)) from None
        if _content(self.wrapper) != before or not is_same(first, second):
            raise cannot_repeat(str(self))
        return second

    def __str__(self) -> str:
        return type(self.wrapper).__name__


class _VectorStep(Step):
    """The wrapper gets a batch of equal values, and must treat all alike."""

    spaces: tuple[Any, Any]  # of one value that it takes, and of the batch that it gives
    count: int

    def __call__(self, value: Any) -> Any:
        single, batched = self.spaces
        blank: Any = create_empty_array(single, self.count)
        batch = concatenate(single, [value] * self.count, blank)
        first, *others = iterate(batched, super().__call__(batch))
        if not all(is_same(first, other) for other in others):
            raise cannot_repeat(str(self))
        return first


def frozen_step(wrapper: Any) -> Step:
    """Takes a wrapper of observations or actions, or SB3's `VecNormalize`. Running statistics stop."""
    if "norm_obs" in vars(wrapper):
        if not type(wrapper).step_wait.__module__.startswith("stable_baselines3."):
            raise cannot_repeat(type(wrapper).__name__)
        # Not `deepcopy`: to look for a hook, it would ask the wrappers inside, and SuperSuit's then recurse for ever.
        own = object.__new__(type(wrapper))
        own.__setstate__(copy.deepcopy(wrapper.__getstate__() | {"old_obs": None}))
        return Step(own, "normalize_obs")
    if isinstance(wrapper, VectorWrapper):
        return _of_a_vector(wrapper)
    base = gymnasium.ActionWrapper if isinstance(wrapper, gymnasium.ActionWrapper) else gymnasium.ObservationWrapper
    kind = type(wrapper)
    if kind.step is not base.step or kind.reset is not base.reset:
        raise cannot_repeat(kind.__name__)
    try:
        own = copy.deepcopy(wrapper, {id(wrapper.env): _without_episode(wrapper.env)})
    except TypeError, RuntimeError, copy.Error:
        raise cannot_repeat(kind.__name__) from None
    if isinstance(own, gymnasium.wrappers.NormalizeObservation):
        own.update_running_mean = False
    return Step(own, "action" if base is gymnasium.ActionWrapper else "observation")


def _of_a_vector(wrapper: Any) -> Step:
    acting, kind = isinstance(wrapper, VectorActionWrapper), type(wrapper)
    if not all(method.__module__.startswith("gymnasium.") for method in (kind.step, kind.reset)):
        raise cannot_repeat(kind.__name__)
    try:
        own = copy.deepcopy(wrapper, {id(wrapper.env): wrapper.env})
    except TypeError, RuntimeError, copy.Error:
        raise cannot_repeat(kind.__name__) from None
    if isinstance(own, NormalizeObservation):
        own.update_running_mean = False
    inner, outer = wrapper.env, wrapper
    spaces = (
        (outer.single_action_space, inner.action_space)
        if acting
        else (inner.single_observation_space, outer.observation_space)
    )
    step = _VectorStep(own, "actions" if acting else "observations")
    step.spaces, step.count = spaces, wrapper.num_envs
    own.env = SimpleNamespace(**{name: getattr(inner, name) for name in _OF_A_VECTOR}, close=dict)
    return step


def cannot_repeat(name: str) -> BpGymError:
    return BpGymError(
        f"The wrapper {name} may change observations or actions in a way that cannot be repeated outside it. "
        "Do its work in an agent for from_padded, with reset(seed) for any state, and give the environment without it."
    )


def is_same(ours: Any, theirs: Any) -> bool:
    return _content(ours) == _content(theirs)


def _without_episode(env: Any) -> Any:
    """It has the environment's spaces and settings, and raises `ResetNeeded` if asked for more."""
    core = copy.copy(env.unwrapped)
    core.episode, core.np_random = None, np.random.default_rng(0)
    shell: Any = gymnasium.Wrapper(core)
    shell.observation_space, shell.action_space = env.observation_space, env.action_space
    return shell


def _content(value: Any, depth: int = 0) -> Hashable:
    """The numbers in a value, so that two can be compared."""
    if isinstance(value, np.ndarray):
        return value.shape, value.tobytes()
    if isinstance(value, Number | str | bool | None):
        return repr(value)
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if hasattr(type(value), "detach"):
        return _content(as_array(value))
    if isinstance(value, gymnasium.Env) and not isinstance(value, gymnasium.Wrapper):
        return _content(value.np_random)
    if depth > _DEEPEST or isinstance(value, gymnasium.Space | type):
        return None
    if isinstance(value, Mapping):
        return tuple((repr(key), _content(part, depth + 1)) for key, part in value.items() if key not in _SCRATCH)
    if isinstance(value, list | tuple | set | deque):
        return tuple(_content(part, depth + 1) for part in value)
    return type(value).__name__, _content(getattr(value, "__dict__", None), depth + 1)
