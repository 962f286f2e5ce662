"""The Gymnasium environment around an episode. Every id is this, with an interface of its own."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
from gymnasium.error import ResetNeeded

from bp_gym import limits
from bp_gym.envs.batch import show_alone, step_alone
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Interface, Padding
from bp_gym.envs.resets import Workspace, begin_next
from bp_gym.envs.rewards import Reward, check_reward
from bp_gym.envs.setup import Setup
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, BpGymWarning, check_choice, check_whole
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario, check_keywords, keywords_of, with_options
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.sim.schedulers import Scheduler
from bp_gym.sim.schemes import DEFAULT_SCHEME, SCHEMES, Scheme, get_scheme
from bp_gym.sim.stepper import ENGINES


class EpisodeEnv(gymnasium.Env[Any, Any]):
    """The base of every id. `RoutingEnv` documents the options."""

    metadata = {"render_modes": ["rgb_array", "human"], "render_fps": 2}  # noqa: RUF012
    features: tuple[str, ...] = ()  # the names of the observation's columns, if it has a row for each link
    _episode: Episode | None = None
    _count, _is_stepping = 0, False
    _window: Any = None

    def __init__(
        self,
        interface: Interface,
        *,
        scheme: str | Scheme = DEFAULT_SCHEME,
        selection: str = "held",
        maintenance: str = "ideal",
        reward: str | Reward = "latency",
        baseline: str | Scheme = "sp-r-min",
        engine: str = "compiled",
        scenario: Scenario | Mapping[str, Any] | None = None,
        task: str | Sequence[str] | None = None,
        max_links: int | None = None,
        render_mode: str | None = None,
        record: bool = False,
        scheduler: Scheduler | None = None,
        **options: Any,
    ) -> None:
        check_keywords(type(self), options)
        check_choice("engine", engine, ENGINES)
        check_reward(reward)
        if render_mode is not None:
            check_choice("render mode", render_mode, self.metadata["render_modes"])
        if (baseline := get_scheme(baseline)).needs_duty_cycles:
            raise BpGymError("The baseline must be a scheme without duty cycles, such as sp-r-min or edr.")
        scenario = with_options(base_scenario(scenario, task), dict(options))
        if max_links is not None:
            max_links = check_whole("For this scenario, max_links", max_links, scenario.max_links, limits.LINKS)
        self.render_mode, self.max_links, self._task, self._options = (
            render_mode,
            max_links or scenario.max_links,
            task,
            options,
        )
        padding = self.choose_padding(Padding(self.max_links, scenario.max_nodes, scenario.max_flows))
        terms = Terms(interface._replace(padding=padding), get_scheme(scheme), selection, maintenance)
        self.setup = Setup(terms, scenario, reward, baseline, engine, record, scheduler)
        self.workspace: Workspace | None = None
        self._warn_of_idle_options()
        self.features = getattr(interface.view, "features", ())
        self.observation_space, self.action_space = terms.spaces()
        self.metadata = dict(self.metadata)  # vector environments write into it

    def choose_padding(self, least: Padding) -> Padding:
        """The padding of the spaces, given the least that holds the scenario."""
        return least

    @property
    def terms(self) -> Terms:
        """How an agent plays here: the interface, the scheme, the selection and the maintenance."""
        return self.setup.terms

    @property
    def interface(self) -> Interface:
        """What is observed, what an action means, and when the agent acts."""
        return self.terms.interface

    @property
    def scheme(self) -> Scheme:
        """How duty cycles become link weights."""
        return self.terms.scheme

    @scheme.setter
    def scheme(self, scheme: Scheme) -> None:
        self.setup = dataclasses.replace(self.setup, terms=self.terms.changed(scheme=scheme))
        self.terms.attach_to(self.observation_space, self.action_space)

    @property
    def scenario(self) -> Scenario:
        """The distribution of the next episodes. Setting one that does not fit the spaces or the rules is refused."""
        return self.setup.scenario

    @scenario.setter
    def scenario(self, scenario: Scenario) -> None:
        setup = dataclasses.replace(self.setup, scenario=scenario)
        if scenario.max_links > self.max_links and not scenario.has_own_draw:
            raise BpGymError(
                f"The scenario has up to {scenario.max_links} links, but the spaces hold {self.max_links}. Make the "
                f"environment with max_links={scenario.max_links}."
            )
        self.setup = setup

    @property
    def task(self) -> str | Sequence[str] | None:
        """Set it to draw the next episodes from another task, with the options that the environment was made with."""
        return self._task

    @task.setter
    def task(self, task: str | Sequence[str]) -> None:
        scenario = with_options(base_scenario(None, task), dict(self._options))
        if scenario.max_links > self.max_links:
            raise BpGymError(
                f"The task {task} needs room for {scenario.max_links} links, and there is {self.max_links}. "
                "Make the environment with a list of all the tasks that it will meet."
            )
        self.scenario, self._task = scenario, task

    @property
    def selection(self) -> str:
        """How a link chooses what to send."""
        return self.terms.selection

    @property
    def episode(self) -> Episode:
        """The present episode."""
        if self._episode is None:
            raise ResetNeeded("There is no episode yet. Call reset() first.")
        return self._episode

    @episode.setter
    def episode(self, episode: Episode | None) -> None:
        self._episode, self._count, self._is_stepping = episode, self._count + 1, False

    @property
    def instance(self) -> Instance:
        """The present episode's instance."""
        return self.episode.stepper.instance

    @property
    def result(self) -> Result:
        """The present episode's result so far."""
        return self.episode.simulation.result()

    @property
    def topology_mark(self) -> tuple[int, int]:
        """A value that changes whenever the episode or its topology does. Another process can compare it."""
        return self._count, self.episode.stepper.moves

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode: on a drawn instance, or on `options["instance"]`."""
        super().reset(seed=seed)
        for name in options or ():
            check_choice("reset option", name, ("instance",))
        if options:
            self.begin(options["instance"])
        else:
            begin_next({0: self})
        if self.render_mode == "human":
            self.render()
        return show_alone(self.episode)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        """Route until the agent is due again. The reward is the change in the episode's score."""
        if self.episode.done:
            raise ResetNeeded("The episode is over. Call reset() to start the next.")
        if self._is_stepping:
            raise BpGymError("This episode is running in another call, or was stopped by Ctrl-C. Call reset().")
        self._is_stepping = True  # only a Ctrl-C leaves this set
        try:
            observation, reward, info = step_alone(self.episode, action)
        except Exception:
            self._is_stepping = False
            raise
        self._is_stepping = False
        if self.render_mode == "human":
            self.render()
        return observation, reward, self.episode.done, False, info

    def render(self) -> Any:
        """The network and its duty cycles, as an array (height, width, 3) or in a window."""
        if self.render_mode is None:
            raise BpGymError("To draw, make the environment with render_mode='rgb_array' or 'human'.")
        from bp_gym.envs import viewer

        simulation = self.episode.simulation
        image = viewer.picture([viewer.Panel.of(simulation, predicted=self.episode.predicted[simulation.present])])
        if self.render_mode == "rgb_array":
            return image
        self._window = self._window or viewer.Window()
        return self._window.show(image, 1 / self.metadata["render_fps"])

    def close(self) -> None:
        if self._window:
            self._window.close()
        self._window = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"workspace": None, "_window": None}

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        if not hasattr(self, name) and name in keywords_of(type(self)):
            raise BpGymError(
                f"{name} cannot be set on an environment. Make the environment with it, or set `scenario` or `task`."
            )
        return super().set_wrapper_attr(name, value, force=force)

    def begin(self, instance: Instance) -> None:
        """Start an episode on that instance, without observing it."""
        self.episode = self.setup.episode_on(instance)

    def _warn_of_idle_options(self) -> None:
        terms, reward = self.terms, self.setup.reward
        idle = {
            "With one action and one topology, maintenance changes nothing. Use an id that acts again.": (
                terms.maintenance != "ideal" and terms.interface.timing.once
            ),
            f"The reward {reward} reads no baseline. Use improvement, or leave baseline out.": (
                self.setup.baseline != SCHEMES["sp-r-min"] and isinstance(reward, str) and reward != "improvement"
            ),
        }
        for message in filter(idle.get, idle):
            warnings.warn(message, BpGymWarning, stacklevel=3)
