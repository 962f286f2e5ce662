"""What all episodes of an environment have in common, and the checks that every episode passes before it begins."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bp_gym.compiled.jit import HAS_PRIVATE_LAYER
from bp_gym.envs.batch import is_compiled
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.rewards import Reward
from bp_gym.envs.tables import TableAction, TableView, check_links
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, check_choice
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.recipe import Numbers, numbers_of
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.instance import Instance, checked_instance
from bp_gym.sim.schedulers import Scheduler, check_scheduler
from bp_gym.sim.schemes import Scheme
from bp_gym.sim.simulation import Simulation
from bp_gym.sim.stateful import fresh_copies
from bp_gym.sim.stepper import check_rules
from bp_gym.sim.traffic import TRAFFIC

_MOST_BYTES = 2**26  # of an arena. In episodes so large, Python's share of a reset is negligible.


@dataclass(frozen=True, eq=False)
class Setup:
    """An environment's terms, scenario and options. It refuses those that do not fit each other.

    A vector's arrays cannot grow, so `in_vector` also refuses more links than the padding has.
    """

    terms: Terms
    scenario: Scenario
    reward: str | Reward
    baseline: Scheme
    engine: str
    record: bool
    scheduler: Scheduler | None = None
    in_vector: bool = False

    def __post_init__(self) -> None:
        terms, scenario, action = self.terms, self.scenario, self.terms.interface.action
        if not isinstance(scenario, Scenario):
            raise BpGymError(f"scenario must be a bp_gym.Scenario, not {scenario!r:.40}. A task's name goes in task.")
        if isinstance(action, TableAction):
            if "priority" in action.sets:
                check_choice("selection for priorities", terms.selection, ("held", "shared"))
            if terms.scheme.needs_duty_cycles and not terms.gives_duty_cycles:
                raise BpGymError(
                    "This action gives prices, not duty cycles. Use a scheme that needs none, such as sp-r-min."
                )
            if self.reward == "duty_mse" and not terms.gives_duty_cycles:
                raise BpGymError("reward='duty_mse' scores duty cycles, and this action has none. Use another reward.")
        check_scheduler(self.scheduler)
        if self.mixed:
            return
        if scenario.signalling:
            scenario.signalling.check_rules(terms.selection, terms.maintenance, self.scheduler is not None)
        one_way = scenario.wired or any(network.one_way for network in scenario.networks)
        if scenario.has_own_draw:  # its fields say nothing certain about sizes, so each instance is checked alone
            self._check(Padding(0, 0, 0), 1, scenario.wired, scenario.changes)
            return
        sinks = (TRAFFIC[scenario.traffic] if isinstance(scenario.traffic, str) else scenario.traffic).sinks
        ends = len({flow[1] for flow in scenario.flows}) if scenario.flows else sinks or scenario.max_flows
        sizes = Padding(scenario.max_links, scenario.max_nodes, min(ends, scenario.max_flows, scenario.max_nodes))
        self._check(sizes, scenario.slots, one_way, scenario.changes)
        if self.in_vector:
            check_links(self.padding, sizes)

    @property
    def padding(self) -> Padding:
        assert self.terms.interface.padding
        return self.terms.interface.padding

    @cached_property
    def mixed(self) -> list[Setup]:
        """For a list of tasks, the setup of each. Otherwise it is empty."""
        scenarios = self.scenario.scenarios if type(self.scenario) is Mixture else ()
        return [dataclasses.replace(self, scenario=scenario) for scenario in scenarios]

    @cached_property
    def has_users_draws(self) -> bool:
        return any(one.has_users_draws for one in self.mixed) if self.mixed else type(self.scenario) is not Scenario

    @property
    def has_users_code(self) -> bool:
        """Whether a step or a reset calls any."""
        return self.has_users_draws or callable(self.reward) or self.scheduler is not None

    @cached_property
    def numbers(self) -> Numbers | None:
        """The scenario as compiled code draws it, or None if only Python can begin these episodes."""
        (view, action, *_), fits = self.terms.interface, self.scenario.max_links <= self.padding.links
        plain = (
            self.engine == "compiled"
            and not self.record
            and self.scheduler is None
            and self.terms.maintenance == "ideal"
        )
        makers = is_compiled(self.terms.interface) and hasattr(view, "maker") and hasattr(action, "maker")
        numbers = numbers_of(self.scenario) if HAS_PRIVATE_LAYER and plain and makers and fits else None
        return numbers if numbers and numbers.bytes_for(self.scenario.max_nodes) < _MOST_BYTES else None

    def pick(self, rng: np.random.Generator) -> Setup:
        """The setup of the next episode. For a list of tasks, this is the episode's first draw."""
        return self.mixed[self.scenario.pick(rng)].pick(rng) if type(self.scenario) is Mixture else self

    def episode_on(self, instance: Instance) -> Episode:
        with fresh_copies([self.scheduler], checked_instance(instance)) as (scheduler,):
            options: dict[str, Any] = {"engine": self.engine, "scheduler": scheduler, "record": self.record}
            simulation = Simulation(instance, **self.terms.rules, **options)
        sizes = Padding(instance.max_links, instance.network.num_nodes, len(instance.destinations))
        self._check(sizes, instance.slots, instance.network.one_way, bool(instance.moves))
        return self.episode_of(simulation, instance.mishaps)

    def episode_of(self, simulation: Simulation, mishaps: tuple[str, ...] = (), progress: Any = None) -> Episode:
        """An episode on these terms. Its `info` counts the scenario's mishaps, and also the given `mishaps`."""
        terms, mishaps = self.terms, self.scenario.mishaps + mishaps
        return Episode(simulation, terms.interface, terms.scheme, self.reward, self.baseline, mishaps, progress)

    def _check(self, sizes: Padding, slots: int, one_way: bool, links_change: bool) -> None:
        view, _, timing, _ = self.terms.interface
        check_rules(self.terms.scheme.backlog, self.terms.selection, slots, one_way)
        if links_change and timing.once:
            raise BpGymError("One action cannot cover links that change. Use bp_gym/MobileRouting-v0.")
        if isinstance(view, TableView):
            view.fitted(self.padding, sizes)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
