"""Gymnasium environments for backpressure routing in wireless multi-hop networks.

Importing the package registers the environments. `agents`, `train` and `evaluate` load on first use, so
that an environment never pays for PyTorch, pandas or Matplotlib.
"""

import importlib
from types import ModuleType

from bp_gym import moved
from bp_gym.envs.link_control.view import LINK_FEATURES
from bp_gym.envs.local_control.features import LOCAL_FEATURES
from bp_gym.envs.network_control.features import NETWORK_FEATURES
from bp_gym.envs.node_routing.view import COMMODITY_FEATURES, NODE_FEATURES
from bp_gym.envs.registration import parallel_env, register_environments
from bp_gym.envs.rewards import Outcome
from bp_gym.envs.routing.features import ADAPTIVE_FEATURES, FEATURES
from bp_gym.errors import BpGymError, BpGymWarning
from bp_gym.io.readers.demands import load_flows
from bp_gym.io.readers.networks import load_network
from bp_gym.io.readers.traces import load_trace
from bp_gym.io.storage.instances import load_instance, save_instance
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import TASKS
from bp_gym.sim.controls import Controls, first_hops, shortest_paths
from bp_gym.sim.failures import Failures
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.mobility import Mobility
from bp_gym.sim.network import Network
from bp_gym.sim.result import Result
from bp_gym.sim.schedulers import local_greedy, max_weight
from bp_gym.sim.schemes import SCHEMES, Scheme
from bp_gym.sim.signalling import Signalling
from bp_gym.sim.simulation import Simulation, simulate
from bp_gym.sim.trace import Trace
from bp_gym.sim.traffic import Flow, Traffic
from bp_gym.sim.uncertainty import Fading, Losses

__version__ = "0.5.0"
__all__ = [
    "ADAPTIVE_FEATURES",
    "COMMODITY_FEATURES",
    "FEATURES",
    "LINK_FEATURES",
    "LOCAL_FEATURES",
    "NETWORK_FEATURES",
    "NODE_FEATURES",
    "SCHEMES",
    "TASKS",
    "BpGymError",
    "BpGymWarning",
    "Controls",
    "Fading",
    "Failures",
    "Flow",
    "Instance",
    "Losses",
    "Mobility",
    "Network",
    "Outcome",
    "Result",
    "Scenario",
    "Scheme",
    "Signalling",
    "Simulation",
    "Topology",
    "Trace",
    "Traffic",
    "first_hops",
    "load_flows",
    "load_instance",
    "load_network",
    "load_trace",
    "local_greedy",
    "max_weight",
    "parallel_env",
    "save_instance",
    "shortest_paths",
    "simulate",
]


def __getattr__(name: str) -> ModuleType:
    if name in moved.BESIDE:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


register_environments()
