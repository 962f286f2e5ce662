"""A complete way to route an instance."""

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.agents.player import CONTROLLER_TERMS, Player, as_player, check_callable
from bp_gym.envs.episode import Episode
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, check_whole
from bp_gym.sim.controls import Controls
from bp_gym.sim.instance import Instance, Topology, checked_instance
from bp_gym.sim.result import Result
from bp_gym.sim.schedulers import Scheduler
from bp_gym.sim.schemes import Scheme, by_name
from bp_gym.sim.simulation import Simulation
from bp_gym.sim.stateful import fresh_copies, has_state

Agent = Callable[[Any], Any]
Controller = Callable[[Simulation], Controls | None]


class _Unset(str):
    """A default. Unlike the same name when it is asked for, it gives way to the player's own terms."""


class _Seat(NamedTuple):
    """What a policy keeps of one simulation."""

    policy: uuid.UUID  # unlike an identity, it survives a copy
    episode: Episode
    player: Player | None  # this episode's own copy, if it has one


_SCHEME, _SELECTION, _MAINTENANCE = map(_Unset, ("sp-r-min", "held", "ideal"))
_NOBODY = Player(lambda simulation: None, CONTROLLER_TERMS, "nobody")


@dataclass(frozen=True)
class Policy:
    """A player, the terms on which it plays, and a scheduler.

    The scheme, selection, maintenance and interval that you leave out are the agent's own. An agent, controller or
    scheduler with a method `reset(seed)` is copied and reset for each instance.

    Attributes:
        scheme: A name in `bp_gym.SCHEMES`, or a `Scheme`. An agent without one of its own gets `sp-xr-min`.
        agent: From an observation to an action: unless it says otherwise, a duty cycle for each link.
        selection: How a link chooses what to send.
        maintenance: How the bias follows new weights or links.
        interval: The slots between actions. With it, a plain function sees what `AdaptiveRouting-v0` shows. Without
            any, the player acts once for each topology.
        controller: In place of an agent, a function from the `Simulation` to `Controls`. If those have neither
            weights nor a bias, the scheme's weights hold.
        scheduler: In place of greedy scheduling, as for `Simulation`.
        name: What tables call it, if not by its agent, controller or scheme.
    """

    scheme: str | Scheme = _SCHEME
    agent: Agent | None = None
    selection: str = _SELECTION
    maintenance: str = _MAINTENANCE
    _: KW_ONLY
    interval: int | None = None
    controller: Controller | None = None
    scheduler: Scheduler | None = None
    name: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if self.agent is not None and self.controller is not None:
            raise BpGymError("A controller stands in place of an agent. Give one or the other.")
        for role in ("agent", "controller", "scheduler"):
            if getattr(self, role) is not None:
                check_callable(role, getattr(self, role))
        given = self.controller if self.agent is None else self.agent
        player = None if given is None else as_player(given, self.agent is None, self.interval)
        asked = {name: getattr(self, name) for name in ("scheme", "selection", "maintenance")}
        asked = {name: value for name, value in asked.items() if not isinstance(value, _Unset | None)}
        terms = (player or _NOBODY).terms.changed(self.interval, **asked)
        _check_terms(terms)
        found = {"scheme": by_name(terms.scheme), "selection": terms.selection, "maintenance": terms.maintenance}
        vars(self).update(found | asked)
        vars(self).update(interval=terms.interval, _terms=terms, _player=player, _key=uuid.uuid4())

    @classmethod
    def of(cls, agent: Any, selection: str | None = None, *, interval: int | None = None) -> Policy:
        """An agent on its own terms, which the arguments override."""
        return cls(agent=agent, selection=selection or _SELECTION, interval=interval)

    @classmethod
    def named(cls, name: str) -> Policy:
        """A scheme, a rule or a shipped agent, under the selection that it is meant for."""
        from bp_gym.agents.catalogue import named

        return named(name)

    @property
    def terms(self) -> Terms:
        """What the player sees, what its actions mean, when it acts, and the rules of the simulator."""
        return vars(self)["_terms"]

    @property
    def player(self) -> Any:
        """The agent or controller, or None if the policy is a bare scheme."""
        return self.controller if self.agent is None else self.agent

    def run(self, instance: Instance, *, record: bool = False) -> Result:
        """Route all slots of an instance. With `record`, the result keeps `backlog` and `packet_table()`."""
        with self._started(instance, record) as simulation:
            while not simulation.done:
                self.advance(simulation)
        return simulation.result()

    def start(self, instance: Instance, *, record: bool = False) -> Simulation:
        """A simulation of the instance, at slot 0, for `advance`. `record` is as for `run`."""
        with self._started(instance, record) as simulation:
            return simulation

    def advance(self, simulation: Simulation, slots: int | None = None) -> NDArray[np.float64] | None:
        """Route `slots` slots, or fewer if links change or the episode ends first. None routes until then.

        Gives the duty cycles (links,) that were used last, if there are any. The agent acts only when it is due, so
        the slots may be cut anywhere.
        """
        if simulation.done:
            raise BpGymError("All slots have run. Start a new Simulation.")
        stop = simulation.next_move
        if slots is not None:
            stop = min(stop, simulation.slot + check_whole("slots", slots, 1))
        if (seat := simulation.stepper.driver) is None or seat.policy != vars(self)["_key"]:
            self._take_over(simulation)
        episode, player = episode_of(simulation), self._player_of(simulation)
        # An agent that its owner changes between two calls takes effect at once, unless it keeps a state or a beat.
        eager = self.interval is None and self.terms.gives_duty_cycles and not has_state(player.function)
        with simulation.lent():  # to all of the policy: its player, its scheduler, and its own view or action
            while simulation.slot < stop:
                if episode.is_due or eager:
                    episode.act(player.play(episode))
                episode.advance(stop - simulation.slot)
        return episode.decision.duty_cycles if episode.decision and self.terms.scheme.needs_duty_cycles else None

    def duty_cycles(self, instance: Instance, topology: Topology) -> NDArray[np.float64] | None:
        """(links,): the agent's first action on one of the instance's topologies, or None if it has no duty cycles."""
        if not self.terms.scheme.needs_duty_cycles:
            return None
        standing = instance.fields() | topology.fields() | {"moves": ()}
        simulation = self.start(Instance.unchecked(**standing))
        episode = episode_of(simulation)
        episode.act(self._player_of(simulation).play(episode))
        return episode.decision.duty_cycles if episode.decision else None

    @contextmanager
    def _started(self, instance: Instance, record: bool) -> Iterator[Simulation]:
        functions = self._player_of(None).own_function(), self.scheduler
        with fresh_copies(functions, checked_instance(instance)) as (function, scheduler):
            simulation = Simulation(instance, **self.terms.rules, scheduler=scheduler, record=record)
            self._seat(simulation, function)
            yield simulation

    def _take_over(self, simulation: Simulation) -> None:
        """Go on with a simulation that something else started."""
        for name, rule in self.terms.rules.items():
            if simulation.rules[name] != rule:
                raise BpGymError(
                    f"The simulation has {name}={simulation.rules[name]!r}, but the policy has {name}={rule!r}. "
                    "Create the simulation with policy.start(instance), or give both the same value."
                )
        if self.scheduler is not None and simulation.stepper.scheduler is None:
            raise BpGymError(
                "The simulation uses greedy scheduling, but the policy has a scheduler. "
                "Create the simulation with policy.start(instance)."
            )
        with fresh_copies([self._player_of(None).own_function()], simulation.instance) as (function,):
            self._seat(simulation, function)

    def _seat(self, simulation: Simulation, function: Any) -> None:
        episode, usual = Episode(simulation, self.terms.interface, self.terms.scheme), self._player_of(None)
        simulation.stepper.driver = _Seat(
            vars(self)["_key"], episode, None if function is usual.function else usual.with_function(function)
        )

    def _player_of(self, simulation: Simulation | None) -> Player:
        return (simulation and simulation.stepper.driver.player) or player_of(self)


def player_of(policy: Policy) -> Player:
    """For a bare scheme, one that sets no controls."""
    return vars(policy)["_player"] or _NOBODY


def episode_of(simulation: Simulation) -> Episode:
    """The episode of a simulation that a policy has started or advanced."""
    return simulation.stepper.driver.episode


def _check_terms(terms: Terms) -> None:
    scheme = by_name(terms.scheme)
    if terms.scheme.needs_duty_cycles and not terms.gives_duty_cycles:
        raise BpGymError(f"The scheme {scheme} needs duty cycles. Give it an agent that predicts them.")
    if terms.gives_duty_cycles and not terms.scheme.needs_duty_cycles:
        raise BpGymError(
            f"The scheme {scheme} reads no duty cycles, so the agent would have no effect. Use a scheme with an x, "
            "such as sp-xr-min, or omit the agent."
        )
    if terms.interval is None and getattr(terms.interface.view, "adaptive", False):
        raise BpGymError("This agent reads backlogs, but does not know when it acts. Give interval=.")
