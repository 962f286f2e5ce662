"""The networks for links. Each maps `to_data(observation, scaled=True)` to one number for each link."""

from dataclasses import dataclass
from itertools import pairwise
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu

from bp_gym.agents.neural.geometric import Data
from bp_gym.agents.neural.layers import LAYERS, SLOPE, initialise, normalised_adjacency
from bp_gym.agents.neural.modules import check_edges_unchanged, get_versions
from bp_gym.envs.link_control.view import LINK_FEATURES
from bp_gym.envs.routing.features import ADAPTIVE_FEATURES, FEATURES
from bp_gym.errors import BpGymError, check_choice, check_whole

# How many of the observation's leading columns a `WeightNetwork` reads.
FEATURE_SETS = {
    "links": FEATURES.index("flows"),
    "traffic": len(FEATURES),
    "queues": len(ADAPTIVE_FEATURES),
    "control": len(LINK_FEATURES),
}
# A user's own module, as the MSE loop and the latency loop read it.
OWN_MODELS = ("own-duty-cycles", "own-weights")
# Networks that read the simulation, each in a folder of its own. They have `controls(simulation)` and an `interval`.
CONTROLLERS = {
    "priority": "bp_gym.agents.priority_gnn.network:PriorityNetwork",
    "control": "bp_gym.agents.control_gnn.network:ControlNetwork",
}


@dataclass(frozen=True)
class Architecture:
    """All that it takes to build a network again. It is stored beside the weights."""

    model: str  # gcn, mlp, weights, one of CONTROLLERS, or one of OWN_MODELS, for which nothing else matters
    depth: int = 1
    width: int = 1
    layer: str = "laplacian"  # this and the next do not matter for gcn and mlp
    features: str = "traffic"

    def __post_init__(self) -> None:
        check_choice("model", self.model, ("gcn", "mlp", "weights", *CONTROLLERS, *OWN_MODELS))
        check_whole("depth", self.depth, 1, 32)
        check_whole("width", self.width, 1, 1024)
        check_choice("layer", self.layer, LAYERS)
        check_choice("feature set", self.features, FEATURE_SETS)

    @property
    def gives_log_action(self) -> bool:
        """That of the padded ids, rather than duty cycles."""
        return self.model.endswith("weights")

    @property
    def is_controller(self) -> bool:
        """Whether it reads the simulation and gives controls, rather than a number for each link."""
        return self.model in CONTROLLERS

    def build(self, rng: np.random.Generator) -> Any:
        if self.is_controller:
            return resolve_name(CONTROLLERS[self.model])(self, rng).float()
        network = (WeightNetwork if self.model == "weights" else DutyCycleNetwork)(self).float()
        initialise(network, rng)
        return network


class DutyCycleNetwork(nn.Module):
    """The paper's featureless GCN, or its MLP on the conflict degree. Gives duty cycles."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        layer = LAYERS["laplacian" if architecture.model == "gcn" else "none"]
        widths = [1, *[architecture.width] * (architecture.depth - 1), 2]
        self.layers = nn.ModuleList(layer(inputs, outputs) for inputs, outputs in pairwise(widths))

    def forward(self, graph: Data) -> Tensor:
        adjacency = normalised_adjacency(graph.edge_index, graph.num_nodes, graph.x.dtype)
        degree = graph.x[:, [FEATURES.index("conflict_degree")]]
        x = torch.ones_like(degree) if self.architecture.model == "gcn" else degree
        for index, layer in enumerate(self.layers):
            x = layer(leaky_relu(x, SLOPE) if index else x, graph.edge_index, adjacency)
        return x.softmax(dim=1)[:, 0]


class WeightNetwork(nn.Module):
    """A residual GNN that gives the logarithmic action of the padded ids, or the table of `LinkControl`, unclipped."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.architecture = architecture
        width, layer = architecture.width, LAYERS[architecture.layer]
        self.encoder = nn.Linear(FEATURE_SETS[architecture.features], width)
        self.layers = nn.ModuleList(layer(width, width) for _ in range(architecture.depth))
        self.norm = nn.LayerNorm(width, elementwise_affine=False)
        self.head = nn.Linear(width, 2 if architecture.features == "control" else 1)

    def embed(self, graph: Data) -> Tensor:
        columns = self.encoder.in_features
        if graph.x.shape[1] < columns:
            raise BpGymError("This agent reads backlogs, so it needs AdaptiveRouting-v0, or an interval to act at.")
        adjacency = normalised_adjacency(graph.edge_index, graph.num_nodes, graph.x.dtype)
        x = self.encoder(graph.x[:, :columns] - 1)
        for layer in self.layers:
            x = x + leaky_relu(layer(self.norm(x), graph.edge_index, adjacency), SLOPE) / len(self.layers)
        return self.norm(x)

    def act(self, embedding: Tensor) -> Tensor:
        # Adam moves all inputs of the head at once, so a wide one would otherwise overshoot.
        return self.head(embedding).squeeze(1) / embedding.shape[1] ** 0.5

    def forward(self, graph: Data) -> Tensor:
        return self.act(self.embed(graph))


class OwnNetwork(nn.Module):
    """A user's `module(x, edge_index)`. For duty cycles, its numbers pass through a sigmoid."""

    def __init__(self, module: nn.Module, architecture: Architecture) -> None:
        super().__init__()
        self.module, self.architecture = module, architecture

    def forward(self, graph: Data) -> Tensor:
        links, name = len(graph.x), f"{type(self.module).__name__}(x, edge_index)"
        edge_versions = get_versions([graph.edge_index])
        try:
            output = self.module(graph.x[:, : len(FEATURES)].clone(), graph.edge_index)
        except (RuntimeError, TypeError) as error:
            raise BpGymError(f"{name} failed: {error}. It must take x of shape (links, {len(FEATURES)}).") from error
        check_edges_unchanged([graph.edge_index], edge_versions)
        if not isinstance(output, Tensor) or output.shape not in ((links,), (links, 1)):
            found = tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__
            raise BpGymError(f"{name} gave {found} for {links} links. It must give one number for each link.")
        output = output.reshape(links).to(torch.float32, copy=True)  # it may be a view of a parameter
        return output if self.architecture.gives_log_action else output.sigmoid()
