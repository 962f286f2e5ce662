"""Agents. An agent is any callable from an observation to an action.

Names that need PyTorch load it on first use.
"""

import importlib
from typing import TYPE_CHECKING, Any

from bp_gym.agents.adapters.functions import from_padded
from bp_gym.agents.baselines import Constant, Random
from bp_gym.agents.policy import Agent, Policy
from bp_gym.agents.teacher import Teacher

if TYPE_CHECKING:
    from bp_gym.agents.adapters.pyg import from_pyg, to_pyg
    from bp_gym.agents.adapters.sb3 import from_sb3
    from bp_gym.agents.adapters.sb3_vector import to_sb3
    from bp_gym.agents.neural.loading import load
    from bp_gym.agents.neural.pyg import to_batch, to_data
    from bp_gym.agents.neural.sb3_policy import GraphPolicy

__all__ = [
    "Agent",
    "Constant",
    "GraphPolicy",
    "Policy",
    "Random",
    "Teacher",
    "from_padded",
    "from_pyg",
    "from_sb3",
    "load",
    "to_batch",
    "to_data",
    "to_pyg",
    "to_sb3",
]
_MODULES = {
    "to_batch": "neural.pyg",
    "to_data": "neural.pyg",
    "load": "neural.loading",
    "GraphPolicy": "neural.sb3_policy",
    "from_pyg": "adapters.pyg",
    "to_pyg": "adapters.pyg",
    "from_sb3": "adapters.sb3",
    "to_sb3": "adapters.sb3_vector",
}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
