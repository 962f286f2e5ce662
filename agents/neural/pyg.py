"""Observations as PyTorch Geometric graphs."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from bp_gym.agents.neural.geometric import Batch, Data, HeteroData
from bp_gym.agents.neural.modules import use_default_device
from bp_gym.envs.link_control.view import LINK_FEATURES
from bp_gym.envs.links import CONFLICTS, unpad
from bp_gym.envs.network_control.view import graph_of
from bp_gym.envs.routing.features import scale_features
from bp_gym.errors import BpGymError

Edges = Mapping[tuple[str, str, str], NDArray[np.integer]]


class LastObservation(dict[str, Any]):
    """The arrays of an episode's last observation in a vector of `to_pyg`. `graph()` gives them as a graph."""

    graph: Callable[[], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def to_data(observation: Any, scaled: bool = False) -> Data:
    """One observation of an id for links: `x` is (links, features), and `edge_index` has each conflict both ways.

    With `scaled`, the features of the paper's graph ids are on the logarithmic scale that the shipped networks read.
    All other ids show theirs scaled already. For `NetworkControl-v0` it gives a `HeteroData`, as `to_pyg` does. An id
    with fixed shapes must have been made with `conflicts=True`.
    """
    if isinstance(observation, LastObservation):
        return observation.graph()
    if hasattr(observation, "edge_links"):
        pairs = np.empty((0, 2), np.int64) if observation.edge_links is None else observation.edge_links
        features = _as_read(np.array(observation.nodes, np.float32), scaled)
        return graph({"link": torch.from_numpy(features)}, {CONFLICTS: pairs.T})
    if not isinstance(observation, Mapping) or "conflicts" not in observation:
        raise BpGymError(
            "This is no observation with a conflict graph. Make an id for links, or NetworkControl-v0, with "
            "conflicts=True, or give its vector to to_pyg, which needs no such option."
        )
    parts = {name: np.asarray(part) for name, part in observation.items()}
    if parts["conflicts"].ndim != 1:
        raise BpGymError("These are the observations of a vector. Give them to to_batch.")
    if "features" in parts:
        features, pairs = unpad(parts)
        return graph({"link": torch.from_numpy(features)}, {CONFLICTS: pairs})
    rows, edges = graph_of(parts)
    tables = {kind: own.among(parts[own.part]).copy().reshape(-1, own.columns) for kind, own in rows.items()}
    return graph({kind: torch.from_numpy(table) for kind, table in tables.items()}, edges)


@use_default_device()
def to_batch(observations: Iterable[Any] | Mapping[str, Any], scaled: bool = False) -> Batch:
    """Several observations, such as those of a vector environment, as one graph. They are as for `to_data`.

    Its `batch` (links,) says which observation a row is from. A None, as in `info["final_obs"]`, is left out. To step
    a vector, `to_pyg` is much faster.
    """
    if isinstance(observations, Mapping):
        observations = [dict(zip(observations, own, strict=True)) for own in zip(*observations.values(), strict=True)]
    return Batch.from_data_list(
        [to_data(observation, scaled) for observation in observations if observation is not None]
    )


def _as_read(features: NDArray[np.float32], scaled: bool) -> NDArray[np.float32]:
    """The features of a graph id. Those of `LinkControl-v0` need no scaling."""
    return scale_features(features) if scaled and features.shape[1] != len(LINK_FEATURES) else features


def graph(rows: Mapping[str, Tensor], edges: Edges) -> Any:
    """With one kind of row, a `Data`. With more, a `HeteroData`."""
    indices = {kind: torch.from_numpy(np.array(pairs, np.int64, order="C")) for kind, pairs in edges.items()}
    if len(rows) == 1:
        return Data(rows["link"], indices[CONFLICTS])
    found = HeteroData()
    for kind, x in rows.items():
        found[kind].x = x
    for relation, edge_index in indices.items():
        found[relation].edge_index = edge_index
    return found


def both_ways(found: Any, one_way: bool) -> Any:
    """The graph with every edge in both directions. A link without a direction is `at` both of its ends.

    Graphs of radios and of wires have the same kinds of edges, some of them empty, so that they fit into one batch.
    """
    if not isinstance(found, HeteroData):
        return found
    edges = {relation: index.numpy() for relation, index in found.edge_index_dict.items()}
    ends = ("link", "from", "node"), ("link", "to", "node")
    edges["link", "at", "node"] = np.concatenate([edges[end] for end in ends], axis=1)
    for unused in [("link", "at", "node")] if one_way else ends:
        edges[unused] = edges[unused][:, :0]
    edges |= {(to, f"rev_{name}", kind): pairs[::-1] for (kind, name, to), pairs in edges.items() if kind != to}
    return graph(found.x_dict, edges)
