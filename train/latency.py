"""Link weights, learned from ± pairs of noise."""

from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bp_gym.agents.neural.modules import call
from bp_gym.agents.neural.pyg import to_data
from bp_gym.envs.routing.actions import LOG_ACTION_SCHEME, duty_cycles_of
from bp_gym.envs.routing.views import observe
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.sim.schemes import SCHEMES
from bp_gym.sim.simulation import Simulation
from bp_gym.train.config import LatencyConfig
from bp_gym.train.pairs import PairsLearner, Route


def route(instance: Instance, selection: str, action: NDArray[np.float64]) -> Result:
    """The action holds each topology's in turn."""
    simulation = Simulation(instance, selection=selection)
    while not simulation.done:
        rates = simulation.topology.effective_rates
        own, action = np.split(action, [len(rates)])
        simulation.advance(SCHEMES[LOG_ACTION_SCHEME].weights(rates, duty_cycles_of(own.clip(-1, 1), rates)))
    return simulation.result()


class LatencyLearner(PairsLearner):
    config: LatencyConfig
    scheme = LOG_ACTION_SCHEME

    def propose(self, instance: Instance, rng: np.random.Generator) -> tuple[Tensor, float, Route]:
        selection = "shared" if rng.random() < self.config.shared_share else self.config.selection
        outputs = [call(self.module, to_data(observe(instance, part), scaled=True)) for part in instance.topologies]
        return torch.cat(outputs), 1.0, partial(route, instance, selection)

    def correct_gradient(self, action: Tensor, gradient: Tensor) -> Tensor:
        """If the whole action is clipped, the reward has no gradient, so return the direction into the range."""
        if not (action.abs() > 1).all():
            return gradient
        return -action.sign() / max(len(action), 1)
