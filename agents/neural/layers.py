"""Graph layers."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.neural.geometric import softmax, sort_edge_index

SLOPE = 0.2  # of the leaky ReLUs

# PyTorch says once that its sparse tensors are new. Let it say so here, where nobody hears it.
with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    torch.zeros(1, 1, device="cpu").to_sparse_csr()


def initialise(network: nn.Module, rng: np.random.Generator) -> None:
    """Glorot's initialisation. Heads are zeros, so that a network starts as the rule that it corrects."""
    with torch.no_grad():
        for name, parameter in network.named_parameters():
            zero = parameter.ndim == 1 or name.startswith("head")
            bound = 0 if zero else (6 / sum(parameter.shape[-2:])) ** 0.5
            parameter.copy_(torch.from_numpy(rng.uniform(-bound, bound, parameter.shape)))


def normalised_adjacency(edge_index: Tensor, nodes: int, dtype: torch.dtype = torch.float32) -> Tensor:
    """D^-1/2 A D^-1/2 of an undirected graph, as a sparse matrix."""
    if (edge_index[0].diff() < 0).any():
        edge_index = sort_edge_index(edge_index, num_nodes=nodes)
    row, column = edge_index
    degree = torch.bincount(row, minlength=nodes)
    scale = degree.to(dtype).rsqrt()
    values = scale.index_select(0, row) * scale.index_select(0, column)
    start = nn.functional.pad(degree.cumsum(0), (1, 0))
    return torch.sparse_csr_tensor(start.int(), column.int(), values, (nodes, nodes), check_invariants=False)


class _SymmetricProduct(torch.autograd.Function):
    """A sparse product whose gradient skips the transpose, which costs more than the product."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, x: Tensor) -> Tensor:
        context.matrix = matrix
        return matrix @ x

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, Tensor]:
        return None, context.matrix @ gradients[0]


class LaplacianConv(nn.Module):
    """The paper's layer X Θ0 + L X Θ1, with the bias term of its code. PyG's ChebConv has L − I instead of L."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.own = nn.Linear(inputs, outputs)
        self.contrast = nn.Linear(inputs, outputs, bias=False)

    def forward(self, x: Tensor, edge_index: Tensor, adjacency: Tensor) -> Tensor:
        return self.own(x) + self.contrast(x - _SymmetricProduct.apply(adjacency, x))


class GraphAttention(nn.Module):
    """Single-head graph attention (Veličković et al., 2018) with a linear residual term.

    It computes PyG's `GATConv(inputs, outputs, add_self_loops=False, residual=True)`, which cannot be constructed on
    Python 3.15. Weights files store that layer's parameter names and shapes.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.att_src = nn.Parameter(torch.zeros(1, 1, outputs))
        self.att_dst = nn.Parameter(torch.zeros(1, 1, outputs))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.lin = nn.Linear(inputs, outputs, bias=False)
        self.res = nn.Linear(inputs, outputs, bias=False)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        source, target = edge_index
        projected = self.lin(x)
        source_scores = (projected * self.att_src[0]).sum(dim=1, keepdim=True)
        target_scores = (projected * self.att_dst[0]).sum(dim=1, keepdim=True)
        edge_scores = source_scores.index_select(0, source) + target_scores.index_select(0, target)
        coefficients = softmax(nn.functional.leaky_relu(edge_scores, SLOPE), target, num_nodes=len(x))
        messages = coefficients * projected.index_select(0, source)
        aggregated = torch.zeros_like(projected).scatter_add(0, target[:, None].expand_as(messages), messages)
        return aggregated + self.res(x) + self.bias


class AttentionConv(nn.Module):
    """Graph attention over the conflicting links, beside a term for the link itself."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.attention = GraphAttention(inputs, outputs)

    def forward(self, x: Tensor, edge_index: Tensor, adjacency: Tensor) -> Tensor:
        return self.attention(x, edge_index)


class PerLink(nn.Linear):
    """A layer that ignores the graph."""

    def forward(self, x: Tensor, *graph: Tensor) -> Tensor:
        return super().forward(x)


LAYERS = {"laplacian": LaplacianConv, "attention": AttentionConv, "none": PerLink}
