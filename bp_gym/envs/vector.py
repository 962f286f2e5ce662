"""What `gym.make_vec` gives: one compiled call for all episodes where it can be, and threads in any case."""

import dataclasses
import os
from collections.abc import Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
from gymnasium.envs.registration import load_env_creator
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.vector.utils import concatenate, iterate
from numpy.typing import NDArray

from bp_gym.compiled.batch import NUM_STEPS, STEPS
from bp_gym.envs.batch import Batch, is_compiled, pin_of
from bp_gym.envs.env import EpisodeEnv
from bp_gym.envs.episode import Episode
from bp_gym.envs.output import infos_of
from bp_gym.envs.resets import begin_next, share_a_generator
from bp_gym.envs.threads import Threads
from bp_gym.errors import BpGymError, as_array, check_choice, check_whole

Mask = NDArray[np.bool_]
Steps = tuple[Any, NDArray[np.float64], Mask, Mask, dict[str, Any]]

_UNLIMITED = 2**62


class ThreadedVectorEnv(SyncVectorEnv):
    """A vector with the results of Gymnasium's sync vector. By default, the step that ends an episode also resets it.

    A refused action moves no episode. A user's own code runs on the caller's thread, for one environment after another.
    `disable_env_checker` is accepted and has nothing to disable.
    """

    def __init__(
        self,
        entry_point: str,
        num_envs: int = 1,
        threads: int | None = None,
        autoreset_mode: str | AutoresetMode = AutoresetMode.SAME_STEP,
        max_episode_steps: int | None = None,
        disable_env_checker: bool | None = None,
        **options: Any,
    ) -> None:
        num_envs = check_whole("num_envs", num_envs, 1)
        if threads is None:
            threads = os.process_cpu_count() or 1
        self._threads = Threads(min(check_whole("threads", threads, 1), num_envs))
        mode = getattr(autoreset_mode, "value", autoreset_mode)
        check_choice("autoreset_mode", mode, [known.value for known in AutoresetMode])
        unlimited = max_episode_steps in (None, -1)
        self._most_steps = _UNLIMITED if unlimited else check_whole("max_episode_steps", max_episode_steps, 1)
        self._stepping = False
        super().__init__([partial(_make, entry_point, options)] * num_envs, autoreset_mode=AutoresetMode(mode))
        first, kind = self._members[0], type(self.envs[0])
        self._is_plain = issubclass(kind, EpisodeEnv) and (kind.step, kind.reset) == (EpisodeEnv.step, EpisodeEnv.reset)
        self._interface: Any = first.interface if self._is_plain and is_compiled(first.interface) else None
        for env in self._members if issubclass(kind, EpisodeEnv) else ():
            terms = first.terms if env.terms == first.terms else env.terms  # one object is quick to compare
            env.setup = dataclasses.replace(env.setup, terms=terms, in_vector=True)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        mask = (options or {}).get("reset_mask")
        if self._stepping:
            self._threads.stop()
            if mask is not None and not np.all(mask):
                raise ResetNeeded("The last step was cut short, so reset all environments, without a mask.")
        if isinstance(mask, np.ndarray) and mask.shape == (self.num_envs,) and self._is_plain:
            for index in np.flatnonzero(mask == 0).tolist():
                self._env_obs[index] = self._members[index].episode.observe()
        self._stepping = False
        if options and isinstance(options.get("instance"), list | tuple):
            return self._reset_each(seed, **options)
        return super().reset(seed=seed, options=options)

    def step(self, actions: Any, gathered: bool = True) -> Steps:
        """Unless `gathered`, the observations may be None. They are then in each episode's display."""
        if len(actions) != self.num_envs:
            raise BpGymError(f"Give one action for each of the {self.num_envs} environments, not {len(actions)}.")
        if self._stepping:
            raise ResetNeeded("The last step was cut short, so only some environments took it. Call reset().")
        if self._autoreset_envs.any() and self.autoreset_mode == AutoresetMode.DISABLED:
            index = self._autoreset_envs.argmax()
            raise ResetNeeded(f"The episode of environment {index} is over. Call reset() with a reset_mask.")
        next_step = self.autoreset_mode == AutoresetMode.NEXT_STEP
        resting = set(self._autoreset_envs.nonzero()[0].tolist() if next_step else ())
        episodes, pins = self._pinned(resting)
        values = self._checked(actions, resting, compiled=bool(pins))
        self._stepping = True  # only a Ctrl-C leaves this set
        try:
            found = (
                self._step_batch(Batch(episodes, pins, gathered), values, resting)
                if pins
                else self._step_each(actions, resting)
            )
        except Exception:
            self._stepping = False
            raise
        self._autoreset_envs, self._stepping = found[2] | found[3], False
        return found

    def close_extras(self, **options: Any) -> None:
        super().close_extras(**options)
        self._threads.stop()

    @property
    def _members(self) -> list[Any]:
        return self.envs

    def _reset_each(self, seed: Any, instance: Sequence[Any], **options: Any) -> tuple[Any, dict[str, Any]]:
        """Reset each environment on an instance of its own."""
        if len(instance) != self.num_envs or options:
            raise BpGymError(f"A list needs an instance for each of the {self.num_envs} environments, and no mask.")
        seeds = seed if isinstance(seed, list) else [seed if seed is None else seed + k for k in range(self.num_envs)]
        infos: dict[str, Any] = {}
        for index, (env, own) in enumerate(zip(self.envs, seeds, strict=True)):
            self._env_obs[index], info = env.reset(seed=own, options={"instance": instance[index]})
            infos = self._add_info(infos, info, index)
        self._autoreset_envs[:] = False
        return self._joined(), infos

    def _joined(self) -> Any:
        # Graphs need no buffers, and to copy the last ones would hold the GIL for long.
        blank: Any = deepcopy(self._observations) if isinstance(self._observations, dict | np.ndarray) else None
        return concatenate(self.single_observation_space, self._env_obs, blank)

    def _pinned(self, resting: set[int]) -> tuple[list[Episode], list[Any]]:
        """The episodes and their pins. There are no pins unless one compiled batch can take this step for all."""
        episodes, pins = [], []
        for index, env in enumerate(self._members if self._interface else ()):
            episodes.append(episode := env.episode)
            pins.append(pin := None if index in resting else pin_of(episode))
            if episode.interface is not self._interface or env.render_mode == "human" or callable(episode.reward):
                return [], []
            if not (pin or index in resting) or (env.setup.has_users_draws and (not pin or self._may_end(episode))):
                return [], []
        return episodes, pins if any(pins) else []

    def _may_end(self, episode: Episode) -> bool:
        stepper = episode.stepper
        return stepper.slot + episode.interval >= stepper.slots or episode.clock[STEPS] + 1 >= self._most_steps

    def _checked(self, actions: Any, resting: set[int], compiled: bool) -> Any:
        """Refuse what any episode would. For a `compiled` step, give the actions as one table."""
        if self._interface is None:
            return None
        action, shape = self._interface.action, self.action_space.shape or ()
        if compiled and getattr(actions, "shape", None) == shape:
            values = as_array(actions)
            if (
                values.dtype.kind in "iuf"
                and action.low <= values.item(values.argmin()) <= values.item(values.argmax()) <= 1
            ):
                return values.astype(np.float64, "C", copy=not (values.flags.writeable and values.flags.aligned))
        values, each = np.zeros(shape), list(iterate(self.action_space, actions))

        def check(index: int) -> None:
            if (episode := self._members[index].episode).done:
                raise ResetNeeded("The episode is over. Call reset() to start the next.")
            own = action.values(episode, each[index]) if episode.interface == self._interface else None
            if compiled:
                values[index] = own

        self._threads.for_each(check, [index for index in range(self.num_envs) if index not in resting], alone=True)
        return values

    def _step_batch(self, batch: Batch, values: NDArray[np.float64], resting: set[int]) -> Steps:
        terminated, truncated, final = np.zeros(self.num_envs, bool), np.zeros(self.num_envs, bool), {}
        if ended := batch.step(values, self._threads):
            terminated[ended] = True
        if self._most_steps < _UNLIMITED:
            truncated = batch.output.counts[NUM_STEPS] >= self._most_steps
            truncated[list(resting)] = False
            ended = np.flatnonzero(terminated | truncated).tolist()
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            ended = sorted(resting)
        elif ended:
            final = _final_infos(batch, terminated | truncated)
        if ended:
            batch.release(ended)
            begin_next({index: self._members[index] for index in ended}, self._threads)
            batch.replace({index: self._members[index].episode for index in ended})
        return batch.observations(), batch.output.rewards, terminated, truncated, infos_of(batch.output) | final

    def _step_each(self, actions: Any, resting: set[int]) -> Steps:
        each, steps = list(iterate(self.action_space, actions)), {}

        def step(index: int) -> None:
            env = self._members[index]
            if index in resting:
                (observation, info), ends = env.reset(), (0.0, False, False)
            else:
                clock = env.unwrapped.episode.clock
                taken = clock[STEPS] + 1  # a subclass's step may take several of the episode's
                observation, reward, terminated, truncated, info = env.step(each[index])
                clock[STEPS], ends = taken, (float(reward), terminated, truncated or taken >= self._most_steps)
            if self.autoreset_mode == AutoresetMode.SAME_STEP and any(ends[1:]):
                final = {"final_obs": observation, "final_info": info}
                observation, info = env.reset()
                info |= final
            self._env_obs[index], steps[index] = observation, (*ends, info)

        self._threads.for_each(step, range(self.num_envs), alone=self._needs_order())
        rewards, terminated, truncated, reports = zip(*map(steps.get, range(self.num_envs)), strict=True)
        infos: dict[str, Any] = {}
        for index, report in enumerate(reports):
            infos = self._add_info(infos, report, index)
        return self._joined(), np.array(rewards), np.array(terminated), np.array(truncated), infos

    def _needs_order(self) -> bool:
        """Whether the environments must take their steps in order, on the caller's thread. Windows need that too."""
        if self._interface is None or share_a_generator(self._members):
            return True
        return any(env.render_mode == "human" or env.setup.has_users_code for env in self._members)


def _final_infos(batch: Batch, mask: Mask) -> dict[str, Any]:
    """The last observations and `info` of the episodes that this step has ended, before they start again."""
    last, observations = batch.output, np.full(len(mask), None, object)
    for index in np.flatnonzero(mask).tolist():
        observations[index] = batch.observation(index)
    metrics, duty_cycles = (np.where(mask[:, None], table, 0) for table in (last.metrics, last.duty_cycles))
    info = infos_of(last._replace(metrics=metrics, duty_cycles=duty_cycles, counts=last.counts * mask), mask)
    return {"final_obs": observations, "final_info": info, "_final_obs": mask, "_final_info": mask.copy()}


def vector_entry_point(entry_point: str) -> str:
    """The vector's entry point as text, so that a spec can be stored as JSON. `__getattr__` below resolves it."""
    return f"{__name__}:{entry_point.replace(':', '/')}"


def __getattr__(name: str) -> Any:
    if "/" not in name:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return partial(ThreadedVectorEnv, name.replace("/", ":"))


def _make(entry_point: str, options: dict[str, Any]) -> Any:
    create: Any = load_env_creator(entry_point)
    return create(**options)
