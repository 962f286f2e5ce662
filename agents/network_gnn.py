"""A plain PyTorch module for `NetworkControl-v0` and `LocalControl-v0`. Copy this file, change it, and train it.

Each node hears its links, and then chooses the coefficients of four linear rules: for the weights and gains of its
links, and for the lifts and priorities of its queues. So the same parameters can follow one rule beside a full buffer,
and another beside a link that is out. No layer's shape depends on the network, so they serve every size.
"""

from typing import Any, cast

import torch
from torch import Tensor, nn

from bp_gym.envs.local_control.features import LOCAL_FEATURES
from bp_gym.envs.network_control.features import NETWORK_FEATURES

COLUMNS = {kind: len(names) for kind, names in NETWORK_FEATURES.items()}


class NetworkGnn(nn.Module):
    """From a batch of `to_pyg` to its action. Untrained, it gives zeros, which route like sp-r-min × 4.

    If it is `standardised`, it shifts and scales each feature by what `standardise` has measured. If it is `local`, it
    is for `LocalControl-v0`, and has a fifth rule, for thresholds.
    """

    def __init__(self, width: int = 32, standardised: bool = False, local: bool = False) -> None:
        super().__init__()
        self.width, self.layers = width, Layers(width, standardised, local)
        self.options = {"width": width} | (
            {"standardised": standardised, "local": local} if standardised or local else {}
        )

    def standardise(self, batches: list[Any]) -> None:
        for kind, scale in self.layers.scales.items():
            cast(Scale, scale).fit(torch.cat([batch[kind].x for batch in batches]))

    def forward(self, batch: Any) -> dict[str, Tensor]:
        return self.layers(*self.inputs(batch))

    @staticmethod
    def inputs(batch: Any) -> tuple[Tensor, ...]:
        """The plain tensors that `layers` takes, as `torch.export` needs them."""
        edges = ("link", "from", "node"), ("link", "to", "node"), ("queue", "at", "node")
        return *(batch[kind].x for kind in COLUMNS), *(batch[edge].edge_index[1] for edge in edges)


class Layers(nn.Module):
    def __init__(self, width: int, standardised: bool = False, local: bool = False) -> None:
        super().__init__()
        columns = {kind: len(names) for kind, names in LOCAL_FEATURES.items()} if local else COLUMNS
        self.scales = nn.ModuleDict({kind: Scale(count) for kind, count in columns.items() if standardised})
        narrow = width // 2  # there are more links than nodes, so they get fewer features
        self.read_link = nn.Sequential(nn.Linear(columns["link"], narrow), nn.SiLU())
        self.read_node = nn.Sequential(
            nn.Linear(columns["node"] + narrow, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()
        )
        self.weight, self.gain = (Rule(width, columns["link"] + narrow) for _ in range(2))
        self.lift, self.priority = (Rule(width, columns["queue"] + standardised) for _ in range(2))
        self.threshold = Rule(width, columns["link"] + narrow) if local else None

    def forward(
        self, links: Tensor, nodes: Tensor, queues: Tensor, sender: Tensor, receiver: Tensor, holder: Tensor
    ) -> dict[str, Tensor]:
        """Three tables of features, and then the node at each link's start, at its end, and of each queue."""
        if self.scales:
            links, nodes, queues = self.scales["link"](links), self.scales["node"](nodes), self.scales["queue"](queues)
            queues = nn.functional.pad(queues, (0, 1), value=1.0)  # by this, a node moves all its queues alike
        else:
            links, nodes, queues = links - 0.5, 3 * nodes - 1, queues - 0.5  # about centred
        messages = self.read_link(links)
        nodes = self.read_node(torch.cat([nodes, mean_by_node(messages, sender, receiver, nodes.shape[0])], dim=1))
        links = torch.cat([links, messages], dim=1)
        for_links = [rule(links, nodes, sender, receiver) for rule in (self.weight, self.gain, self.threshold) if rule]
        for_queues = [rule(queues, nodes, holder) for rule in (self.lift, self.priority)]
        return {"link": torch.stack(for_links, dim=1).tanh(), "queue": torch.stack(for_queues, dim=1).tanh()}


class Scale(nn.Module):
    """Many features vary by only a tenth, and gradients would take long to find them."""

    def __init__(self, features: int) -> None:
        super().__init__()
        self.centre, self.factor = nn.Buffer(torch.zeros(features)), nn.Buffer(torch.ones(features))

    def fit(self, rows: Tensor) -> None:
        if len(rows) > 1:
            spread = rows.std(dim=0)
            self.centre[:], self.factor[:] = rows.mean(dim=0), torch.where(spread > 1e-4, 1 / (spread + 0.1), 1)

    def forward(self, rows: Tensor) -> Tensor:
        return (rows - self.centre) * self.factor


class Rule(nn.Module):
    """One number for each row: linear in its features, with the coefficients that its nodes choose."""

    def __init__(self, width: int, features: int) -> None:
        super().__init__()
        self.choose = nn.Linear(width, features)
        nn.init.zeros_(self.choose.weight)
        nn.init.zeros_(self.choose.bias)

    def forward(self, rows: Tensor, nodes: Tensor, end: Tensor, other_end: Tensor | None = None) -> Tensor:
        chosen = self.choose(nodes)  # for the few nodes first, and only then handed to their many rows
        coefficients = chosen.index_select(0, end)
        if other_end is not None:
            coefficients += chosen.index_select(0, other_end)
        return (coefficients * rows) @ rows.new_full(rows.shape[1:], 1 / rows.shape[1])  # quicker than mean(dim=1)


def mean_by_node(rows: Tensor, sender: Tensor, receiver: Tensor, nodes: int) -> Tensor:
    """Over the links at each node, whichever way they point. A node without links gets zeros."""
    total, count, ones = rows.new_zeros(nodes, rows.shape[1]), rows.new_zeros(nodes), torch.ones_like(rows[:, 0])
    for end in (sender, receiver):
        total, count = total.index_add(0, end, rows), count.index_add(0, end, ones)
    return total / count.clamp(min=1)[:, None]
