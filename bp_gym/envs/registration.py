"""The environment ids. An id's results never change: a change ships as the next version."""

from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from bp_gym.envs.shared_memory import register_float16_allocator
from bp_gym.envs.vector import vector_entry_point

ENTRY_POINTS = {
    "bp_gym/Routing-v0": "bp_gym.envs.routing:RoutingEnv",
    "bp_gym/AdaptiveRouting-v0": "bp_gym.envs.routing.envs:AdaptiveRoutingEnv",
    "bp_gym/MobileRouting-v0": "bp_gym.envs.routing.envs:MobileRoutingEnv",
    "bp_gym/RoutingPadded-v0": "bp_gym.envs.routing.envs:RoutingPaddedEnv",
    "bp_gym/AdaptiveRoutingPadded-v0": "bp_gym.envs.routing.envs:AdaptiveRoutingPaddedEnv",
    "bp_gym/MobileRoutingPadded-v0": "bp_gym.envs.routing.envs:MobileRoutingPaddedEnv",
    "bp_gym/NodeRouting-v0": "bp_gym.envs.node_routing.envs:NodeRoutingEnv",
    "bp_gym/LinkControl-v0": "bp_gym.envs.link_control.envs:LinkControlEnv",
    "bp_gym/LinkControlPadded-v0": "bp_gym.envs.link_control.envs:LinkControlPaddedEnv",
    "bp_gym/NetworkControl-v0": "bp_gym.envs.network_control.envs:NetworkControlEnv",
    "bp_gym/LocalControl-v0": "bp_gym.envs.local_control.envs:LocalControlEnv",
}
# Stored terms name views and actions by their classes, which must therefore be known before any id is made.
for _entry_point in ENTRY_POINTS.values():
    load_env_creator(_entry_point)


def register_environments() -> None:
    register_float16_allocator()
    for name, entry_point in ENTRY_POINTS.items():
        gymnasium.register(name, entry_point, vector_entry_point=vector_entry_point(entry_point))


def parallel_env(**options: Any) -> Any:
    """A PettingZoo `ParallelEnv` with an agent at every node: `node_0`, `node_1` and so on.

    It takes the options and reset options of `bp_gym/NodeRouting-v0`, and every agent gets that id's `info` and reward.
    With `reward="local"`, each gets instead minus the waiting in its own queues. It needs the `pettingzoo` extra.
    """
    from bp_gym.envs.node_routing.team import NodeParallelEnv

    return NodeParallelEnv(**options)
