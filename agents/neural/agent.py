"""Neural networks as agents."""

import dataclasses
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import torch
from numpy.typing import NDArray

from bp_gym.agents.copying import copy_independently
from bp_gym.agents.link_gnn import LinkGnn
from bp_gym.agents.network_gnn import NetworkGnn
from bp_gym.agents.neural.batches import Collator, skeleton_of
from bp_gym.agents.neural.geometric import Data, HeteroData
from bp_gym.agents.neural.models import OwnNetwork
from bp_gym.agents.neural.modules import call_on_graph, each_tensor, is_from_a_library, weights_of
from bp_gym.agents.neural.pyg import to_batch, to_data
from bp_gym.agents.neural.tensors import pack
from bp_gym.agents.player import ADAPTIVE_TERMS, CONTROLLER_TERMS, GRAPH_TERMS, Player
from bp_gym.agents.shipped import get_shipped_selection
from bp_gym.envs.episode import Episode
from bp_gym.envs.links import Observation
from bp_gym.envs.local_control.envs import LocalView
from bp_gym.envs.routing.actions import LogWeights, duty_cycles_of
from bp_gym.envs.routing.features import FEATURES
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.sim.schemes import Scheme
from bp_gym.sim.simulation import Simulation
from bp_gym.sim.stateful import has_state

GRAPH_MODULES: dict[str, Any] = {"network_gnn": NetworkGnn, "link_gnn": LinkGnn}  # a file can build these by itself
_HOOKS = "_forward_hooks", "_forward_pre_hooks"
_FIRST_VERSIONS = {"gcn": 1, "mlp": 1, "weights": 1, "control": 3}  # the others came with version 2


class NeuralAgent(Player):
    """A player whose function is a PyTorch module, which is its `model`. It can be saved.

    The paper's networks take a conflict graph, and give duty cycles (links,) for their `scheme`. The priority and
    control networks are controllers. For all of those, a scheme in place of `terms` gives their usual terms.

    A module of `to_pyg` takes a batch or one observation, and its action is clipped to the id's range. `scaled` and
    `reverse` are then as for `to_pyg`. For any other module, `scaled` is None.
    """

    scaled: bool | None = None
    reverse = False

    def __init__(
        self,
        model: Any,
        terms: Terms | str | Scheme,
        name: str | None = None,
        scaled: bool | None = None,
        reverse: bool = False,
    ) -> None:
        terms = terms if isinstance(terms, Terms) else _usual_terms(model).changed(scheme=terms)
        if scaled is not None:  # its edges come with the episode, so it plays on networks of any size
            view: Any = terms.interface.view
            view = dataclasses.replace(view, conflicts=False) if view.conflicts else view
            terms = terms.changed(interface=terms.interface._replace(view=view, padding=None))
        super().__init__(model, terms, name or (model.architecture.model if scaled is None else None))
        self.scaled, self.reverse = scaled, reverse

    @property
    def model(self) -> Any:
        return self.function

    def __call__(self, observation: Any) -> Any:
        if self.scaled is not None:
            if self.reverse and isinstance(observation, Mapping):
                raise BpGymError("This agent reads the edges of to_pyg(envs, reverse=True). Give it such a batch.")
            if isinstance(observation, Data | HeteroData):
                return self.compute_action(observation, is_reused=True)
            return self.compute_action(to_batch([observation], self.scaled))
        if self.model.architecture.is_controller:
            if not isinstance(observation, Simulation):
                raise BpGymError(f"{self.name} sets priorities, not duty cycles. Run it with Policy.of or evaluate.")
            return self.model.controls(observation)
        output: NDArray[np.floating] = self._for_links(observation)
        if self.model.architecture.features == "control":
            return output.clip(-1, 1).T.ravel()
        if self.model.architecture.gives_log_action:
            output = duty_cycles_of(output.clip(-1, 1), observation.nodes[:, FEATURES.index("rate")])
        return output.astype(np.float32)

    def compute_action(self, graph: Any, *, is_reused: bool = False) -> Any:
        """Return the clipped action of a module of `to_pyg`. Unless `is_reused`, the module may change `graph`."""
        low = cast(Any, self.terms.interface.action).low
        return each_tensor(self._forward(graph, is_reused), lambda table: table.clamp(low, 1))

    def play(self, episode: Episode) -> Any:
        if self.scaled is not None:
            collator, observation = episode.kept(self._collator, episode), episode.observe()
            return collator.actions(
                self(collator.batch(observation if isinstance(observation, dict) else [observation]))
            )[0]
        if isinstance(self.terms.interface.action, LogWeights):  # it was trained on a padded id, in float16
            return self._for_links(episode.observe(), torch.float16).clip(-1, 1)
        return super().play(episode)

    def own_function(self) -> Any:
        """A user's module of graphs may remember its last batch, so each episode gets a copy."""
        if self.scaled is None or is_from_a_library(self.model):
            return self.model
        return copy_independently(self.model)

    @property
    def is_plain_graph_agent(self) -> bool:
        """Whether it is a module of `to_pyg` without a `reset`, which no subclass or patch plays in its own way."""
        is_patched = type(self) is not NeuralAgent or "play" in vars(self)
        return self.scaled is not None and not (is_patched or has_state(self.model))

    @property
    def is_all_weights(self) -> bool:
        """Whether `to_bytes` decides all that it does, as it cannot for a user's own module, subclass or hook."""
        patched = any(name in vars(one) for one in (self, self.model) for name in ("play", "forward", "controls"))
        hooked = any(vars(module)[name] for module in self.model.modules() for name in _HOOKS)
        known = type(self).__module__.startswith("bp_gym.") and is_from_a_library(self.model)
        own = (
            not isinstance(self.model, OwnNetwork)
            if self.scaled is None
            else type(self.model) in GRAPH_MODULES.values()
        )
        return own and known and not (patched or hooked)

    def save(self, path: PathLike) -> None:
        """Write a file for `agents.load`."""
        write_atomically(path, self.to_bytes())

    def to_bytes(self, whole: bool = True) -> bytes:
        """The content of that file, in the first version that holds it. Unless `whole`, it may leave the terms out."""
        description: dict[str, Any]
        if self.scaled is not None:
            graphs = {"scaled": self.scaled} | ({"reverse": True} if self.reverse else {})
            description = {"graphs": graphs, "terms": self.terms.to_document()}
            description |= {name: self.model.options for name, own in GRAPH_MODULES.items() if type(self.model) is own}
            is_new_module = "link_gnn" in description or len(description.get("network_gnn", ())) > 1
            is_newer = self.reverse or is_new_module or isinstance(self.terms.interface.view, LocalView)
            return pack(weights_of(self.model), description, 5 if is_newer else 4)
        architecture, scheme = self.model.architecture, self.scheme
        scheme = scheme if isinstance(scheme, str) else dataclasses.asdict(scheme)
        description = {"architecture": dataclasses.asdict(architecture), "scheme": scheme}
        version = _FIRST_VERSIONS.get(architecture.model, 2)
        graph_policy = isinstance(self.terms.interface.action, LogWeights)
        if graph_policy or (whole and self.terms != _usual_terms(self.model).changed(scheme=scheme)):
            description["terms"], version = self.terms.to_document(), 2 if graph_policy else 3
        if architecture.features == "control":
            description["terms"], version = self.terms.to_document(), 4
        module = self.model.module if isinstance(self.model, OwnNetwork) else self.model
        content = pack(weights_of(module), description, version)
        if whole and get_shipped_selection(content):  # `load` would replace the selection of this content
            return pack(weights_of(module), description | {"terms": self.terms.to_document()}, 3)
        return content

    def _forward(self, graph: Any, is_reused: bool = False) -> Any:
        with torch.no_grad():
            return call_on_graph(self.model.eval(), graph, is_reused=is_reused)

    def _for_links(self, observation: Observation, dtype: torch.dtype = torch.float32) -> NDArray[np.float32]:
        if not hasattr(observation, "edge_links"):
            raise BpGymError("This agent reads one conflict graph, as bp_gym/Routing-v0 gives it, without padding.")
        if len(observation.nodes) == 0:
            return np.zeros(0, np.float32)
        graph = to_data(observation, scaled=True)
        graph.x = graph.x.to(dtype).float()
        return self._forward(graph).float().numpy()

    def _collator(self, episode: Episode) -> Collator:
        action: Any = episode.interface.action
        return Collator([skeleton_of(episode)], action.length(episode.padding), bool(self.scaled), self.reverse)


def _usual_terms(model: Any) -> Terms:
    """Those of a file that stores only a scheme."""
    if model.architecture.is_controller:
        return CONTROLLER_TERMS.changed(model.interval, selection="shared")
    return ADAPTIVE_TERMS if model.architecture.features == "queues" else GRAPH_TERMS
