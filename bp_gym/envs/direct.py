"""The view and the action of a controller: the simulation itself, and the controls themselves."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gymnasium import spaces

from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Decision, Padding, Storable
from bp_gym.errors import BpGymError, check_choice
from bp_gym.sim.controls import CONTROLS, Controls
from bp_gym.sim.simulation import Simulation


@dataclass(frozen=True)
class SimulationView(Storable):
    """The `Simulation` itself."""

    def space(self, padding: Padding) -> spaces.Space[Any]:
        raise BpGymError("A simulation has no Gymnasium space. Give the controller to a Policy.")

    def observe(self, episode: Episode) -> Simulation:
        return episode.simulation


@dataclass(frozen=True)
class Direct(Storable):
    """`Controls`, a dict of its fields, or None. Without weights or a bias, the scheme's weights hold."""

    def space(self, padding: Padding) -> spaces.Space[Any]:
        raise BpGymError("Controls have no Gymnasium space. Give them through a Policy.")

    def decide(self, episode: Episode, action: Any) -> Decision:
        if action is None or isinstance(action, Mapping):
            for name in action or ():
                check_choice("control", name, CONTROLS)
            action = Controls(**action or {})
        if not isinstance(action, Controls):
            raise BpGymError(
                f"A controller must return bp_gym.Controls, such as Controls(weights), not {action!r:.40}."
            )
        if action.weights is None and action.bias is None:
            action = action._replace(weights=episode.scheme.weights(episode.stepper.topology.effective_rates))
        return Decision(action)
