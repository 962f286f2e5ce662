"""What each node decides: a priority for each commodity, and then a price on its links."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.batch import Now, Row
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.jit import kernel, unsigned
from bp_gym.compiled.jit.lanes import minimum
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.links import centred, log_16, power_of_16, usual_weights
from bp_gym.envs.node_routing.view import agent_names
from bp_gym.envs.tables import TableAction, check_nodes
from bp_gym.errors import BpGymError, checked_array
from bp_gym.sim.controls import Controls


class NodeDecoder(NamedTuple):
    usual: Row  # (links,): the weights of the action 0
    links: NDArray[np.int32]
    row: int  # the values of a node: a priority for each commodity and, last, its price

    @kernel
    def decode(self, steering: Steering, values: Row, now: Now) -> None:
        (usual, links, row), nodes = self, len(now.queued)
        for link in range(len(usual)):
            price = (
                values[unsigned((links[link, 0] + 1) * row - 1)] + values[unsigned((links[link, 1] + 1) * row - 1)]
            ) / 2
            steering.weights[link] = minimum(usual[link] * power_of_16(price), np.float64(limits.WEIGHT))
        for commodity in range(len(steering.priority) // nodes):
            for node in range(nodes):
                value = values[unsigned(node * row + commodity)]
                steering.priority[unsigned(commodity * nodes + node)] = power_of_16(value)


@dataclass(frozen=True)
class NodeActions(TableAction):
    """Exponents of 16, in [-1, 1]: a priority is that power, and a link's weight gets that of its ends' mean price."""

    team: bool = False
    sets = ("priority",)

    def length(self, padding: Padding) -> int:
        """The length of the action, or for a team, of each agent's action."""
        return (1 if self.team else padding.nodes) * (padding.commodities + 1)

    def values(self, episode: Episode, action: Any) -> NDArray[np.float64]:
        padding, nodes = check_nodes(episode.padding, episode.sizes), episode.sizes.nodes
        shape: tuple[int, ...] = (nodes if self.team else padding.nodes), padding.commodities + 1
        if self.team:
            action = _rows(action, agent_names(padding), nodes)
        elif len(getattr(action, "shape", ())) != 2:
            shape = (self.length(padding),)
        return checked_array("The nodes' actions", action, np.float64, shape, -1, 1).flatten()

    def decoder(self, episode: Episode) -> NodeDecoder:
        links = episode.stepper.topology.network.links
        return NodeDecoder(usual_weights(episode), links, episode.padding.commodities + 1)

    def places(self, episode: Episode) -> dict[str, NDArray[np.intp]]:
        sizes, row = episode.sizes, episode.padding.commodities + 1
        columns = np.append(np.arange(sizes.commodities), row - 1)
        return {"node": row * np.arange(sizes.nodes)[:, None] + columns}

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        values, usual = np.zeros(self.places(episode)["node"].shape), usual_weights(episode)
        values[:, :-1] = 0 if controls.priority is None else centred(controls.priority)
        values[:, -1] = (
            log_16(np.asarray(controls.weights).sum() / usual.sum()) if usual.any() else 0
        )  # one price for all
        return {"node": values}


def _rows(actions: Any, names: list[str], nodes: int) -> list[Any]:
    if not hasattr(actions, "keys"):
        raise BpGymError("A team's action is a dict from node_0, node_1, ... to each one's action. Give that.")
    if wrong := [name for name in names[:nodes] if name not in actions] or list(actions.keys() - set(names)):
        raise BpGymError(f"Give one action for each of node_0 to node_{nodes - 1}. {wrong[0]!r} is missing or unknown.")
    return [actions[name] for name in names[:nodes]]
