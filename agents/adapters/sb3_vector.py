"""A Gymnasium vector environment, as Stable-Baselines3 wants it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv

from bp_gym.errors import BpGymError
from bp_gym.sim.instance import MISHAPS

_OF_MISHAPS = dict.fromkeys(MISHAPS)


class SB3Vector(VecEnv):
    """`env` does the stepping, for all episodes at once."""

    def __init__(self, env: Any) -> None:
        self.env = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata = dict(env.metadata) | self.metadata  # videos need the frame rate

    def reset(self) -> Any:
        seeds, first = list(self._seeds), self._options[0]
        observations, infos = self.env.reset(seed=seeds, options=first or None)
        self.reset_infos = _each(infos, self.num_envs)
        for index, options in enumerate(self._options):
            if options != first:  # Gymnasium gives all the same options, so this one is reset again by itself
                mask = {"reset_mask": np.arange(self.num_envs) == index}
                observations, infos = self.env.reset(seed=seeds, options=options | mask)
                self.reset_infos[index] = _each(infos, self.num_envs)[index]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, found = self.env.step(self._actions)
        done, infos = terminated | truncated, _each(found, self.num_envs)
        finals = _each(found["final_info"], self.num_envs) if "final_info" in found else []
        for index in np.flatnonzero(done).tolist():
            # A vector's wrappers, such as RecordEpisodeStatistics, report on the ended episode outside `final_info`.
            added = {name: value for name, value in infos[index].items() if name not in finals[index] | _OF_MISHAPS}
            self.reset_infos[index] = infos[index]
            infos[index] = finals[index] | added | {"terminal_observation": found["final_obs"][index]}
        for info, cut in zip(infos, (truncated & ~terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = cut
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Sequence[Any]:
        return self.env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [env.get_wrapper_attr(attr_name) for env in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        for env in self._chosen(indices):
            env.set_wrapper_attr(attr_name, value)

    def env_method(self, method_name: str, *arguments: Any, indices: Any = None, **keywords: Any) -> list[Any]:
        return [method(*arguments, **keywords) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._chosen(indices)]

    def _chosen(self, indices: Any) -> list[Any]:
        return [self.env.unwrapped.envs[index] for index in self._get_indices(indices)]


def to_sb3(envs: VectorEnv[Any, Any, Any]) -> VecEnv:
    """A `VecEnv` of Stable-Baselines3 that keeps the speed of `envs`, which come from `gym.make_vec`.

    It works with `VecNormalize`, `VecMonitor` and `from_sb3`.
    """
    own = isinstance(envs, VectorEnv) and hasattr(envs.unwrapped, "envs")
    if not own or envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
        raise BpGymError("Give a vector of a padded id with its default autoreset_mode, as gym.make_vec(id, 64) does.")
    if not getattr(envs.single_observation_space, "is_np_flattenable", False):
        raise BpGymError("Stable-Baselines3 has no graph spaces. Use the id with Padded in its name.")
    return SB3Vector(envs)


def _each(infos: dict[str, Any], count: int, mask: Any = None) -> list[dict[str, Any]]:
    """`mask` is that of a nested dict, whose keys may have none of their own."""
    if mask is not None:
        infos = {f"_{name}": mask for name in infos if not name.startswith("_")} | infos
    found: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, values in infos.items():
        if f"_{name}" in infos and not name.startswith("final_"):
            values = _each(values, count, infos[f"_{name}"]) if isinstance(values, dict) else values
            for info, value, there in zip(found, values, infos[f"_{name}"].tolist(), strict=True):
                if there:
                    info[name] = value
    return found
