"""A weight and a gain for each link."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.batch import Now, Row
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.jit import builder, inline, kernel
from bp_gym.compiled.jit.arena import Arena
from bp_gym.compiled.jit.lanes import minimum, tail
from bp_gym.compiled.known import Known
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.envs.links import LinkAction, centred, log_16, power_of_16, usual_weights
from bp_gym.sim.controls import Controls
from bp_gym.sim.schemes import Constants, Scheme, constants_of, weights_of


class LinkDecoder(NamedTuple):
    usual: Row  # (links,): the weights of the action 0

    @kernel
    def decode(self, steering: Steering, values: Row, now: Now) -> None:
        set_links(steering, self.usual, values, tail(values, len(values) // 2))


class LinkActionMaker(NamedTuple):
    scheme: Constants

    @builder
    def make(self, known: Known, arena: Arena) -> LinkDecoder:
        return LinkDecoder(weights_of(self.scheme, known.effective_rates, arena))


@dataclass(frozen=True)
class WeightsAndGains(LinkAction):
    """Two values in [-1, 1] for each link, all a and then all b. Its weight is divided by 16^a. Its gain is 16^b."""

    sets, columns = ("gain",), 2

    def maker(self, scheme: Scheme, padding: Padding) -> LinkActionMaker:
        return LinkActionMaker(constants_of(scheme))

    def encode(self, episode: Episode, controls: Controls) -> dict[str, NDArray[np.float64]]:
        usual = usual_weights(episode)
        gains = np.ones(len(usual)) if controls.gain is None else np.asarray(controls.gain)
        # Under random access, a gain divides a wait, so its size matters too.
        gains = log_16(np.maximum(gains, 1 / 16)) if "collided" in episode.stepper.instance.mishaps else centred(gains)
        return {
            "link": np.column_stack(
                [np.where(usual == controls.weights, 0, log_16(usual / np.asarray(controls.weights))), gains]
            )
        }


@inline
def set_links(steering: Steering, usual: Row, for_weights: Row, for_gains: Row) -> None:
    for link in range(len(usual)):
        steering.weights[link] = minimum(usual[link] / power_of_16(for_weights[link]), np.float64(limits.WEIGHT))
        steering.gain[link] = np.float32(power_of_16(for_gains[link]))
