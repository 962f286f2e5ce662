"""The graphs of some episodes as one PyTorch Geometric batch, and a module's output as their actions."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from bp_gym.agents.neural.geometric import Batch
from bp_gym.agents.neural.modules import use_default_device
from bp_gym.agents.neural.pyg import both_ways, graph
from bp_gym.compiled.jit import kernel, unsigned
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Interface
from bp_gym.envs.links import LinkAction, LinkView
from bp_gym.envs.network_control.action import NetworkAction
from bp_gym.envs.network_control.view import GraphOfRows
from bp_gym.envs.routing.features import scale_features
from bp_gym.envs.routing.views import GraphView
from bp_gym.envs.tables import Parts, Rows
from bp_gym.errors import BpGymError, as_array

Tables = dict[str, list[NDArray[Any]]]  # for each kind of row, those of each episode


class Skeleton(NamedTuple):
    """All of an episode's graph that lasts as long as its topology."""

    graph: Any  # its rows have no columns
    rows: dict[str, Rows]
    places: dict[str, NDArray[np.intp]]  # of the action
    is_raw: bool  # whether its features are still to be scaled
    one_way: bool  # whether its links have a direction


def check_graphs(interface: Interface) -> None:
    kinds = (LinkView, LinkAction), (GraphOfRows, NetworkAction)
    if not any(isinstance(interface.view, view) and isinstance(interface.action, action) for view, action in kinds):
        raise BpGymError("This environment is no graph of links. Use an id for links, or bp_gym/NetworkControl-v0.")


def skeleton_of(episode: Episode) -> Skeleton:
    episode.follow_moves()
    return episode.kept(_skeleton, episode)


class Collator:
    """Makes the batches of some episodes while their skeletons hold. One episode's flat action has that `length`.

    Its tensors are ordinary ones even under `torch.inference_mode`, so that a gradient can pass through them later.
    """

    @torch.inference_mode(False)
    @use_default_device()
    def __init__(self, skeletons: Sequence[Skeleton], length: int, scaled: bool, reverse: bool = False) -> None:
        self.skeletons, self._shape, self._reverse = list(skeletons), (len(skeletons), length), reverse
        self._scaled = scaled and skeletons[0].is_raw
        graphs = [both_ways(one.graph, one.one_way) if reverse else one.graph for one in skeletons]
        self._template, self._displayed = Batch.from_data_list(graphs), Tables()
        self._places = {
            kind: np.concatenate([one.places[kind] + row * length for row, one in enumerate(skeletons)])
            for kind in skeletons[0].places
        }

    def batch(self, observations: Any) -> Batch:
        """From a vector's observations: graphs, or arrays with a row for each episode. Batches share their edges."""
        if not isinstance(observations, Mapping):
            return self._of({"link": [one.nodes for one in observations]})
        names, count = {rows.part for rows in self.skeletons[0].rows.values()}, len(self.skeletons)
        parts = {name: observations[name].reshape(count, -1) for name in names}
        return self._of(self._tables({name: part[k] for name, part in parts.items()} for k in range(count)))

    def displayed(self, episodes: Iterable[Episode]) -> Batch:
        """From the displays of the skeletons' own episodes, which must be up to date."""
        self._displayed = self._displayed or self._tables(one.display.parts for one in episodes)
        return self._of(self._displayed)

    @use_default_device()
    def graph(self, index: int, observation: Any) -> Any:
        """The graph of one observation of the episode at that index."""
        alone = Collator(self.skeletons[index : index + 1], self._shape[1], self._scaled, self._reverse)
        return alone.batch(observation if isinstance(observation, Mapping) else [observation]).get_example(0)

    def actions(self, output: Any) -> NDArray[np.float64]:
        """(episodes, length), from a module's output."""
        values = np.zeros(self._shape)
        for kind, table in self.check(output).items():
            places = self._places[kind].reshape(-1)
            _scatter(values.reshape(-1), places, np.require(table, _number_type(table), ["C", "A", "W"]).reshape(-1))
        return values

    def check(self, output: Any) -> dict[str, NDArray[Any]]:
        """Refuse a wrong form or shape. Gives a table for each kind of row."""
        tables = {}
        if len(self._places) == 1:
            output = {"link": output}
        elif not isinstance(output, Mapping) or output.keys() != self._places.keys():
            found = list(output) if isinstance(output, Mapping) else type(output).__name__
            wanted = " and ".join(f"{kind} ({kind}s, {places.shape[1]})" for kind, places in self._places.items())
            raise BpGymError(f"The action must be a dict of {wanted}, not {found}.")
        for kind, places in self._places.items():
            given = output[kind]
            table = as_array(given)
            if table.dtype.kind not in "iuf" or places.shape not in (table.shape, (*table.shape, 1)):
                shape = table.shape if table.dtype.kind in "iuf" else type(given).__name__
                raise BpGymError(
                    f"The action for the {kind}s must have shape {places.shape}, a row for each of x, not {shape}."
                )
            tables[kind] = table.reshape(places.shape)
        return tables

    @torch.inference_mode(False)
    def output(self, actions: NDArray[Any]) -> Any:
        """The other way round. A single column is flat."""
        found = {kind: torch.from_numpy(actions.take(places)).squeeze(1) for kind, places in self._places.items()}
        return found if len(found) > 1 else found["link"]

    def _tables(self, parts: Iterable[Parts]) -> Tables:
        found: Tables = {kind: [] for kind in self.skeletons[0].rows}
        for skeleton, own in zip(self.skeletons, parts, strict=True):
            for kind, rows in skeleton.rows.items():
                found[kind].append(table := rows.among(own[rows.part]))
                if len(table) < rows.groups:
                    raise BpGymError("A wrapper has cut the observation short. Give to_pyg the vector inside it.")
        return found

    @torch.inference_mode(False)
    def _of(self, tables: Tables) -> Batch:
        batch = copy.copy(self._template)
        for kind, rows in self.skeletons[0].rows.items():
            store = batch if len(tables) == 1 else batch[kind]
            # PyTorch aligns its memory, so sums are repeatable.
            x = store.x = torch.empty(len(store.x), rows.columns, dtype=torch.float32, device="cpu")
            np.concatenate(tables[kind], axis=None, out=(table := x.numpy()).reshape(-1))
            if self._scaled:
                table[:] = scale_features(table)
        return batch


@torch.inference_mode(False)
def _skeleton(episode: Episode) -> Skeleton:
    view: Any = episode.interface.view
    action: Any = episode.interface.action
    rows = view.rows(episode)
    if (links := rows["link"].size) > episode.padding.links:
        raise BpGymError(
            f"This network has {links} links, but the actions hold {episode.padding.links}. Raise max_links."
        )
    bare = graph({kind: torch.empty(own.size, 0, device="cpu") for kind, own in rows.items()}, view.edges(episode))
    known = episode.stepper.known.adjacency
    one_way = len(known.start) > len(known.order) + 1  # such links have a second row of `start` for each node
    return Skeleton(bare, rows, action.places(episode), isinstance(view, GraphView) and not view.padded, one_way)


def _number_type(table: NDArray[Any]) -> type:
    return np.float32 if table.dtype == np.float32 else np.float64


@kernel
def _scatter(values: NDArray[np.float64], places: NDArray[np.intp], given: NDArray[np.floating]) -> None:
    for k in range(len(places)):
        values[unsigned(places[k])] = given[k]
