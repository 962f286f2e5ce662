"""A weight and a gain for each link, and a lift and a priority for each queue."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import copied
from bp_gym.compiled.batch import Now, Row
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.graphs import median_in_place
from bp_gym.compiled.jit import builder, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena
from bp_gym.compiled.jit.lanes import tail
from bp_gym.compiled.known import Known
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.link_control.action import WeightsAndGains, set_links
from bp_gym.envs.links import centred, power_of_16, usual_weights
from bp_gym.envs.tables import TableAction, check_nodes
from bp_gym.errors import BpGymError, checked_array
from bp_gym.sim.controls import Controls, shortest_paths
from bp_gym.sim.schemes import Constants, Scheme, constants_of, weights_of

LIFT_SPAN = 5  # the action l lifts a queue by sinh(5 l) units
_TO_POWER_OF_16 = LIFT_SPAN / np.log(16)


class NetworkDecoder(NamedTuple):
    usual: Row  # (links,): the weights of the action 0
    lift_unit: float
    destinations: NDArray[np.int32]
    padding: Padding
    usual_threshold: float  # that of the action 0, or 0 if the action has no thresholds

    @kernel
    def decode(self, steering: Steering, values: Row, now: Now) -> None:
        (links, padded_nodes, width), nodes = self.padding, len(now.queued)
        set_links(steering, self.usual, values, tail(values, links))
        lifts, priority = steering.lifts, steering.priority
        for link in range(len(steering.threshold)):
            steering.threshold[link] = self.usual_threshold * power_of_16(values[unsigned(2 * links + link)])
        for_lifts = tail(values, (2 + (self.usual_threshold > 0)) * links)
        for_priorities = tail(for_lifts, padded_nodes * width)
        for commodity in range(len(self.destinations)):
            for node in range(nodes):
                place, given = unsigned(commodity * nodes + node), unsigned(node * width + commodity)
                lifts[place], priority[place] = for_lifts[given], for_priorities[given]
            lifts[unsigned(commodity * nodes + self.destinations[commodity])] = 0.0
        for place in range(len(lifts)):
            rising, priority[place] = power_of_16(_TO_POWER_OF_16 * lifts[place]), power_of_16(priority[place])
            lifts[place] = self.lift_unit * 0.5 * (rising - 1 / rising)


class NetworkActionMaker(NamedTuple):
    scheme: Constants
    padding: Padding

    @builder
    def make(self, known: Known, arena: Arena) -> NetworkDecoder:
        usual = weights_of(self.scheme, known.effective_rates, arena)
        return NetworkDecoder(usual, _median_weight(usual, arena), known.destinations, self.padding, 0.0)


@dataclass(frozen=True)
class NetworkAction(TableAction):
    """Flat: weights, gains, lifts and priorities. Or by rows: `link` (links, 2) and `queue` (queues, 2)."""

    sets: ClassVar[tuple[str, ...]] = "gain", "lifts", "priority"
    columns: ClassVar[dict[str, tuple[str, ...]]] = {"link": ("weights", "gains"), "queue": ("lifts", "priorities")}

    def length(self, padding: Padding) -> int:
        return len(self.columns["link"]) * padding.links + 2 * padding.nodes * padding.commodities

    def places(self, episode: Episode) -> dict[str, NDArray[np.intp]]:
        sizes, (links, nodes, width) = episode.sizes, episode.padding
        queues = width * np.arange(sizes.nodes)[:, None] + np.arange(sizes.commodities)
        firsts = links * np.arange(len(self.columns["link"]) + 1)
        own = firsts[-1] + queues.reshape(-1, 1) + [0, nodes * width]
        return {"link": np.arange(sizes.links)[:, None] + firsts[:-1], "queue": own}

    def values(self, episode: Episode, action: Any) -> NDArray[np.float64]:
        padding = check_nodes(episode.padding, episode.sizes)
        links, queues, length = padding.links, padding.nodes * padding.commodities, self.length(padding)
        parts = dict.fromkeys(self.columns["link"], links) | dict.fromkeys(self.columns["queue"], queues)
        if isinstance(action, Mapping):
            values, places = np.zeros(length), episode.kept(self.places, episode)
            if action.keys() != places.keys():
                raise BpGymError(f"The action has the keys {list(action)}. Give link and queue.")
            for kind, own in places.items():
                values[own] = _numbers(
                    f"The action's {kind} ({', '.join(self.columns[kind])})", action[kind], own.shape
                )
        else:
            cure = " and ".join(", ".join(f"{count} {name}" for name, count in parts.items()).rsplit(", ", 1))
            values = _numbers(f"The action ({cure})", action, (length,)).copy()
        if length and not -1 <= values.item(values.argmin()) <= values.item(values.argmax()) <= 1:
            place = int(np.argmax(~(np.abs(values) <= 1)))
            column = list(parts)[np.cumsum(list(parts.values())).searchsorted(place, "right")]
            cure = "Look for what made it NaN." if np.isnan(values[place]) else "Clip them, or end in a tanh."
            raise BpGymError(f"The action's {column} must be from -1 to 1, but one is {values[place]}. {cure}")
        return values

    def maker(self, scheme: Scheme, padding: Padding) -> NetworkActionMaker:
        return NetworkActionMaker(constants_of(scheme), padding)

    def within_range(self, episode: Episode, controls: Controls) -> Controls:
        """The controls, with the nearest weights that an action can give."""
        if controls.weights is None:
            return controls
        usual = usual_weights(episode)
        return controls._replace(weights=np.clip(controls.weights, usual / 16, usual * 16))

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        """The action that comes nearest to the controls. Its lifts also make up for weights that are out of range."""
        network, ends = episode.stepper.topology.network, episode.stepper.instance.destinations
        usual = usual_weights(episode)
        aim = controls if controls.weights is not None else controls._replace(weights=usual)
        wanted = WeightsAndGains().encode(episode, aim)["link"]
        links = np.nan_to_num(wanted).clip(-1, 1)
        lifts = np.zeros((network.num_nodes, len(ends))) if controls.bias is None else np.array(controls.bias)
        if controls.weights is None or (links[:, 0] != wanted[:, 0]).any():
            reached = shortest_paths(network, np.minimum(usual / 16 ** links[:, 0], limits.WEIGHT), ends)
            lifts += (0 if controls.weights is None else shortest_paths(network, controls.weights, ends)) - reached
            lifts *= reached < limits.NO_ROUTE
        unit = episode.kept(self.decoder, episode).lift_unit
        lifts = np.arcsinh((lifts - lifts[ends, np.arange(len(ends))]) / unit) / LIFT_SPAN
        priorities = np.broadcast_to(0 if controls.priority is None else centred(controls.priority), lifts.shape)
        return {"link": links, "queue": np.column_stack([lifts.ravel(), priorities.ravel()])}


@builder
def _median_weight(usual: Row, arena: Arena) -> float:
    """The median of the weights of the action 0, or 1 if that median is not positive."""
    median = median_in_place(copied(usual, arena)) if len(usual) else 0.0
    return median if median > 0 else 1.0


def _numbers(what: str, given: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    return checked_array(what, given, np.float64, shape, -np.inf, np.inf, nan=True)
