"""What any policy would do now, as an environment's own action."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import numpy as np
from gymnasium import ActionWrapper, wrappers
from gymnasium.vector import VectorActionWrapper
from numpy.typing import NDArray

from bp_gym.agents.adapters.wrappers import layers_of, members_of
from bp_gym.agents.player import Player
from bp_gym.agents.policy import Policy, player_of
from bp_gym.envs.episode import Episode
from bp_gym.envs.network_control.action import NetworkAction
from bp_gym.envs.tables import TableAction
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError, BpGymWarning
from bp_gym.sim.controls import Controls, checked_controls, on_grid
from bp_gym.sim.simulation import Simulation, around
from bp_gym.sim.stateful import fresh_copies

_WIDEST = "Use bp_gym/NetworkControl-v0, which has weights, gains, biases and priorities."
_CLIPPING = wrappers.ClipAction, wrappers.vector.ClipAction


class _Desk(NamedTuple):
    """What the teacher keeps of one episode."""

    episode: Episode
    shadow: Episode  # the same slots, as the policy meets them
    player: Player


class Teacher:
    """Call it for the action that a policy would take now, in the form that `envs.step` takes.

    It changes nothing in the environments, so another agent may drive them. Call it before every step: a policy that
    remembers the past knows only the moments at which it was asked. One that acts less often than the environment
    repeats its last action until it is due.

    Args:
        policy: A `Policy`, an agent, or a name of `Policy.named`. A name plays under the environment's selection.
        envs: An environment, a vector, or what `to_sb3` or `to_pyg` made of one.
        exact: In `NetworkControl-v0`, whether lifts make up for weights beyond the action's range. Such lifts depend
            on whole routes, so a module learns better without them.
    """

    def __init__(self, policy: Any, envs: Any, exact: bool = True) -> None:
        self._layers, self._members = list(layers_of(envs)), members_of(envs)
        action = self._members[0].interface.action if self._members else None
        if not isinstance(action, TableAction) or getattr(action, "team", False):
            raise BpGymError("A teacher needs an id of bp-gym that runs in this process. Use gym.make or gym.make_vec.")
        for layer in self._layers:
            if isinstance(layer, ActionWrapper | VectorActionWrapper) and not isinstance(layer, _CLIPPING):
                raise BpGymError(f"A teacher cannot undo {type(layer).__name__}. Give the environment inside it.")
        terms = self._members[0].terms
        if isinstance(policy, str):
            self.policy = dataclasses.replace(Policy.named(policy), selection=terms.selection)
        else:
            self.policy = policy if isinstance(policy, Policy) else Policy.of(policy)
        self._name = self.policy.name or player_of(self.policy).name
        self._check_rules(terms)
        self._desks: dict[int, _Desk] = {}
        self._actions: dict[int, NDArray[np.float32]] = {}
        self._exact, self._warned = exact, False
        if isinstance(policy, str):  # the package's own have no side effects, so a refusal need not wait
            simulation = Simulation(self._members[0].scenario.draw(0), **terms.rules)
            self._action(self._desk(Episode(simulation, terms.interface, terms.scheme)))

    def __call__(self) -> Any:
        actions = np.stack([self._of(index, env.episode) for index, env in enumerate(self._members)])
        for layer in self._layers:
            if hasattr(type(layer), "collator"):
                return layer.collator.output(actions)
        return actions if "num_envs" in dir(self._layers[0]) else actions[0]

    def _of(self, index: int, episode: Episode) -> NDArray[np.float32]:
        action: Any = episode.interface.action
        if episode.stepper.done:  # the vector is about to reset it
            return np.zeros(action.length(episode.padding), np.float32)
        if index not in self._desks or self._desks[index].episode is not episode:
            self._desks[index] = self._desk(episode)
        if (desk := self._desks[index]).shadow.is_due:
            try:
                self._actions[index] = self._action(desk)
            except Exception:
                del self._desks[index]  # or the next call would repeat an action that is not its own
                raise
        return self._actions[index]

    def _desk(self, episode: Episode) -> _Desk:
        self._check_rules(
            Terms(
                episode.interface, episode.scheme, episode.stepper.engine.selection, episode.stepper.engine.maintenance
            )
        )
        terms, player = self.policy.terms, player_of(self.policy)
        shadow = Episode(around(episode.stepper, episode.simulation), terms.interface, terms.scheme)
        with fresh_copies([player.function], episode.stepper.instance) as (function,):
            return _Desk(episode, shadow, player.with_function(function))

    @np.errstate(divide="ignore", invalid="ignore")
    def _action(self, desk: _Desk) -> NDArray[np.float32]:
        episode, shadow, player = desk
        if shadow.decision is not None:
            shadow.end_step()
        if shadow.interval == episode.interval and len(shadow.history) <= len(episode.history):
            shadow.history[:] = episode.history[: len(shadow.history)]  # it misses nothing, whenever it is asked
        with shadow.simulation.lent():
            shadow.act(given := player.play(shadow))
        action: Any = episode.interface.action
        values, places = np.zeros(action.length(episode.padding)), episode.kept(action.places, episode)
        if (shadow.interface.action, shadow.scheme) == (action, episode.scheme):
            own = action.values(shadow, given)
            rows = {kind: own[index] for kind, index in action.places(shadow).items()}
        else:
            controls = self._controls(shadow, action)
            if isinstance(action, NetworkAction) and not self._exact:
                controls = action.within_range(episode, controls)
            rows = action.encode(episode, controls)
        for kind, index in places.items():
            values[index] = rows[kind]
        if (shadow.interface.action, shadow.scheme) != (action, episode.scheme) and "lifts" not in action.sets:
            self._check_weights(episode, action, values, controls)
        return values.clip(action.low, 1).astype(np.float32)

    def _controls(self, shadow: Episode, action: TableAction) -> Controls:
        """Checked, and without those that change nothing. Only a bias table may lack weights."""
        assert shadow.decision
        controls, instance = shadow.decision.controls, shadow.stepper.instance
        if controls.next_hop is not None:
            raise BpGymError(f"{self._name} sets next hops, which no id offers. Run it with Policy.run or evaluate.")
        network = shadow.stepper.topology.network
        checked, links = checked_controls(controls, network, len(instance.destinations)), network.num_links
        parts = {
            "lifts": checked.bias,
            "priority": checked.priority,
            "gain": checked.gain,
            "threshold": checked.threshold,
        }
        # The same value everywhere changes nothing, unless its size matters too.
        neutral = {"threshold": 0} | ({"gain": 1} if "collided" in instance.mishaps else {})
        neutral |= {"priority": 1} if checked.threshold is not None and checked.threshold.any() else {}
        parts = {
            name: part
            for name, part in parts.items()
            if part is not None and part.size and (part != neutral.get(name, part.flat[0])).any()
        }
        if lacking := [name for name in parts if name not in action.sets]:
            words = {"lifts": "biases", "priority": "priorities", "gain": "gains", "threshold": "thresholds"}
            cure = "Use bp_gym/LocalControl-v0." if "threshold" in lacking else _WIDEST
            raise BpGymError(
                f"{self._name} sets {' and '.join(map(words.__getitem__, lacking))}, which this id lacks. {cure}"
            )
        weights = None if controls.weights is None and "lifts" in parts else on_grid(controls.weights, links)
        return Controls(
            weights, parts.get("lifts"), parts.get("priority"), None, parts.get("gain"), parts.get("threshold")
        )

    def _check_weights(self, episode: Episode, action: TableAction, values: Any, controls: Controls) -> None:
        steering = action.steering(episode)
        episode.kept(action.decoder, episode).decode(steering, values, episode.now())
        if not (np.isfinite(values).all() and np.allclose(steering.weights, np.asarray(controls.weights), rtol=1e-3)):
            raise BpGymError(f"No action of this id and scheme gives the weights of {self._name}. {_WIDEST}")
        if not self._warned and np.abs(values).max() > 1 + 1e-6:
            message = f"Some controls of {self._name} lie beyond this id's range, and are clipped. {_WIDEST}"
            warnings.warn(message, BpGymWarning, stacklevel=2)
            self._warned = True

    def _check_rules(self, terms: Terms) -> None:
        if self.policy.scheduler is not None and self._members[0].setup.scheduler is None:
            raise BpGymError(f"{self._name} has a scheduler. Make the environment with the same, as scheduler=.")
        for name, rule in self.policy.terms.rules.items():
            if terms.rules[name] != rule:
                option = f"a scheme with the backlog {rule}" if name == "backlog" else f"{name}={rule!r}"
                raise BpGymError(
                    f"{self._name} plays with the {name} {rule}, and this environment with {terms.rules[name]}. Make "
                    f"bp_gym/NetworkControl-v0 or this id with {option}, or give the policy the environment's."
                )
