"""A policy from any library, as an agent."""

import threading
from functools import partial
from typing import Any

import numpy as np

from bp_gym.agents.adapters.wrappers import Wrapping, unwrap
from bp_gym.agents.copying import copy_independently
from bp_gym.agents.player import Player
from bp_gym.envs.links import by_link
from bp_gym.envs.routing.actions import duty_cycles_of
from bp_gym.envs.routing.features import FEATURES
from bp_gym.envs.routing.views import PaddedView, pad
from bp_gym.errors import BpGymError

# Libraries keep a call's distribution in the policy itself, so calls take turns. Simulations still overlap.
_ONE_AT_A_TIME = threading.RLock()


def adapted(function: Any, wrapping: Wrapping, name: str) -> Player:
    """The player of a function, inside the wrappers that it was trained in."""
    return Player(function, wrapping.terms, name, partial(_through_wrappers, wrapping))


def _through_wrappers(wrapping: Wrapping, player: Player, observation: Any) -> Any:
    view, _, _, padding = player.terms.interface
    if isinstance(view, PaddedView) and padding and hasattr(observation, "edge_links"):
        # An agent of a padded id also serves the id without padding, whose action is duty cycles.
        if observation.nodes.shape[1] < len(view.features):
            raise BpGymError("This agent reads backlogs, so it needs AdaptiveRouting-v0, or an interval to act at.")
        table = observation.nodes[:, : len(view.features)]
        action = player(pad(table, observation.edge_links if view.conflicts else None, padding.links))
        return duty_cycles_of(by_link(action, len(table), padding, -1)[0], table[:, FEATURES.index("rate")])
    value, team = observation, getattr(view, "team", False)  # a vector made a team's agents the rows of a batch
    with _ONE_AT_A_TIME:
        for step in wrapping.observation_steps:
            value = dict(zip(value, step(np.stack([*value.values()])), strict=True)) if team else step(value)
        for step in (player.function, *wrapping.action_steps):
            value = step(value)
    return value


def from_padded(function: Any, env: Any) -> Player:
    """An agent that gets, in `Policy`, `evaluate` and `render`, exactly the latency that `function` gets in `env`.

    Args:
        function: From one observation of `env`, without a batch dimension, to one action. For `parallel_env`, both
            are dicts by agent. A module or any other object is copied as it stands now. A plain function cannot be,
            so it follows the variables that it reads. With a method `reset(seed)`, each instance gets a copy that was
            reset.
        env: Any id, a vector of them, or `parallel_env`. The agent takes over its scheme, selection, interval and
            padding, and repeats what its observation and action wrappers do.
    """
    if isinstance(function, type) or not callable(function):
        raise BpGymError(f"{function!r:.60} is no function from an observation to an action. Give one, or an object.")
    name = getattr(function, "__name__", type(function).__name__)
    return adapted(copy_independently(function), unwrap(env), name)
