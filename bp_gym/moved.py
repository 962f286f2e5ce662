"""Modules that are not where their names say. Importing this makes Python find them."""

import importlib
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any

# In a checkout, these stand beside the package rather than inside it.
BESIDE = ("agents", "evaluate", "train")
_LINK_VIEWS = ["envs.links", "envs.routing.views"]
_ACTIONS = ["envs.routing.actions", "envs.link_control.action", "envs.node_routing.action", "envs.direct"]
_IDS = ["envs.routing.envs", "envs.link_control.envs", "envs.node_routing.envs"]
# Modules of earlier releases, which programs, stored specs and pickled models still name, and where their names went.
MOVED = {
    "agents.graph_policy": ["agents.neural.sb3_policy"],
    "agents.graphs": ["agents.neural.pyg"],
    "agents.layers": ["agents.neural.layers"],
    "agents.loading": ["agents.neural.loading"],
    "agents.models": ["agents.neural.models", "agents.priority_gnn.network"],
    "agents.neural.control": ["agents.control_gnn.network"],
    "agents.neural.survey": ["agents.priority_gnn.survey"],
    "agents.sb3": ["agents.adapters.sb3"],
    "agents.state": ["sim.stateful"],
    "agents.tensors": ["agents.neural.tensors"],
    "envs.actions": _ACTIONS,
    "envs.actions.direct": ["envs.direct"],
    "envs.actions.links": _ACTIONS,
    "envs.actions.nodes": ["envs.node_routing.action", "envs.node_routing.envs"],
    "envs.features": ["envs.routing.features"],
    "envs.ids": _IDS,
    "envs.node_view": ["envs.node_routing.view", "envs.node_routing.action", "envs.node_routing.envs"],
    "envs.nodes": _IDS,
    "envs.observation": [*_LINK_VIEWS, "envs.direct"],
    "envs.padded": _IDS,
    "envs.padding": _LINK_VIEWS,
    "envs.parallel": ["envs.node_routing.team"],
    "envs.sequential": _IDS,
    "envs.settings": ["scenarios.settings"],
    "envs.team": ["envs.node_routing.team"],
    "envs.views": [],
    "envs.views.control": ["envs.link_control.view"],
    "envs.views.features": ["envs.routing.features"],
    "envs.views.graph": _LINK_VIEWS,
    "envs.views.nodes": ["envs.node_routing.view"],
    "envs.views.padded": _LINK_VIEWS,
    "envs.views.simulation": ["envs.direct"],
    "evaluate.statistics.capacity": ["sim.capacity"],
    "io.instances": ["io.storage.instances"],
    "io.networks": ["io.readers.networks"],
    "sim.fixed": ["scenarios.fixed"],
    "sim.graphs": ["compiled.graphs"],
    "sim.scenario": ["scenarios.scenario"],
    "sim.tasks": ["scenarios.tasks"],
    "train.twins": ["train.evolution"],
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        package, _, inside = name.partition(".")
        if package != "bp_gym":
            return None
        if inside in BESIDE and not (here := Path(__file__).parent).joinpath(inside).is_dir():
            return PathFinder.find_spec(name, [str(here.parent)])
        is_package = any(other.startswith(f"{inside}.") for other in MOVED)
        return ModuleSpec(name, self, is_package=is_package) if inside in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.partition(".")[2]]:
            names = vars(importlib.import_module(f"bp_gym.{home}"))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


sys.meta_path.insert(0, _Finder())
