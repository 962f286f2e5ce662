"""`priority-gnn`: corrections to the weights and priorities of `prices-priority`, once for each topology."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from bp_gym.agents.neural.layers import LAYERS, SLOPE, initialise, normalised_adjacency
from bp_gym.agents.neural.modules import call
from bp_gym.agents.priority_gnn.survey import COMMODITY_COLUMNS, LINK_COLUMNS, PLACE_COLUMNS, Correction, Survey, survey
from bp_gym.sim.controls import Controls
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.sim.simulation import Simulation

# The noise of training in each part of the action, over that in a link's weight.
_SPREADS = np.array([1.0, 1.3, 2.0, 1.5, 1.7])


class PriorityNetwork(nn.Module):
    """Links, commodities and nodes inform each other, and give the action of a `Correction`. Zeros are the rule."""

    interval = None

    def __init__(self, architecture: Any, rng: np.random.Generator | None = None) -> None:
        super().__init__()
        self.architecture = architecture
        width, layer, rounds = architecture.width, LAYERS[architecture.layer], range(architecture.depth)
        self.link_encoder = nn.Linear(LINK_COLUMNS, width)
        self.commodity_encoder = nn.Linear(COMMODITY_COLUMNS, width)
        self.layers = nn.ModuleList(layer(width, width) for _ in rounds)
        self.to_links = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in rounds)
        self.to_commodities = nn.ModuleList(nn.Linear(2 * width, width) for _ in rounds)
        self.node_layer = nn.Linear(width, width)
        self.place_layer = nn.Linear(2 * width + PLACE_COLUMNS, width)
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.heads = nn.ModuleList(nn.Linear(width, outputs) for outputs in (1, 1, 2, 1))
        if rng:
            initialise(self, rng)

    def forward(self, inputs: Survey) -> list[Tensor]:
        """The action's five parts."""
        usage, norm = inputs.usage, self.norm
        adjacency = normalised_adjacency(inputs.edge_index, len(usage))
        of_links, of_routes = usage / (usage.sum(dim=1, keepdim=True) + 0.5), (usage / (usage.sum(dim=0) + 1e-6)).T
        x, y = self.link_encoder(inputs.links), self.commodity_encoder(inputs.commodities)
        for layer, to_links, to_commodities in zip(self.layers, self.to_links, self.to_commodities, strict=True):
            message = layer(norm(x), inputs.edge_index, adjacency) + of_links @ to_links(norm(y))
            x = x + leaky_relu(message, SLOPE) / len(self.layers)
            y = y + leaky_relu(to_commodities(torch.cat([norm(y), of_routes @ norm(x)], 1)), SLOPE) / len(self.layers)
        x, y, busy = norm(x), norm(y), usage.sum(dim=1, keepdim=True) + 0.1
        sums = torch.cat([x * busy, busy], dim=1).repeat_interleave(2, dim=0)
        sums = sums.new_zeros(inputs.nodes, sums.shape[1]).index_add(0, inputs.ends.ravel(), sums)
        nodes = leaky_relu(self.node_layer(sums[:, :-1] / (sums[:, -1:] + 0.1)), SLOPE)
        node, commodity = inputs.place_index
        places = leaky_relu(self.place_layer(torch.cat([nodes[node], y[commodity], 2 * inputs.places], 1)), SLOPE)
        # Adam moves all inputs of a head at once, so a wide one would otherwise overshoot.
        outputs = (head(z) * (3 / z.shape[1] ** 0.5) for head, z in zip(self.heads, (x, nodes, y, places), strict=True))
        return [column for output in outputs for column in output.T]

    def controls(self, simulation: Simulation) -> Controls:
        if simulation.topology.network.num_links == 0:
            return Controls()
        inputs, correction = survey(simulation.instance, simulation.topology)
        with torch.no_grad():
            return correction.controls(torch.cat(call(self, inputs)).numpy())

    def propose(self, instance: Instance, selection: str) -> tuple[Tensor, NDArray[np.float64], Callable[..., Result]]:
        """For training: its action on all topologies, the relative noise in each number, and what routes an action."""
        surveys = [survey(instance, part) for part in instance.topologies if part.network.num_links]
        output = torch.cat([part for inputs, _ in surveys for part in call(self, inputs)])
        corrections = [correction for _, correction in surveys]
        spread = np.concatenate([np.repeat(_SPREADS, each.sizes) for each in corrections])
        return output, spread, partial(route, instance, corrections, selection)


def route(instance: Instance, corrections: list[Correction], selection: str, action: NDArray[np.float64]) -> Result:
    """There is a correction for each topology with links, and the action holds theirs in turn."""
    simulation, remaining = Simulation(instance, selection=selection), iter(corrections)
    while not simulation.done:
        controls = Controls()
        if simulation.topology.network.num_links:
            correction = next(remaining)
            own, action = np.split(action, [sum(correction.sizes)])
            controls = correction.controls(own)
        simulation.advance(controls.weights, priority=controls.priority)
    return simulation.result()
