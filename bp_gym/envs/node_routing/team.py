"""An agent at every node, as a PettingZoo `ParallelEnv`."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from bp_gym.envs.node_routing.envs import NodeRoutingEnv
from bp_gym.envs.node_routing.view import NodeView, agent_names
from bp_gym.errors import BpGymError, check_choice

try:
    from pettingzoo import ParallelEnv
except ImportError:
    raise BpGymError(
        "parallel_env needs PettingZoo, which does not support Python 3.15. "
        "On Python 3.14, install the extra: bp-gym[pettingzoo]."
    ) from None


class _TeamEnv(NodeRoutingEnv):
    team = True


class NodeParallelEnv(ParallelEnv):
    """The episode of `NodeRouting-v0`, a node at a time. See `bp_gym.parallel_env`."""

    metadata = {"name": "bp_gym_nodes_v0", **NodeRoutingEnv.metadata}  # noqa: RUF012

    def __init__(self, **options: Any) -> None:
        self._local = options.get("reward") == "local"
        if self._local:
            del options["reward"]
        self.central = _TeamEnv(**options)
        assert self.central.interface.padding
        self.possible_agents = agent_names(self.central.interface.padding)
        self.agents: list[str] = []
        self.render_mode = self.central.render_mode
        self.state_space = NodeView().space(self.central.interface.padding)

    @property
    def np_random(self) -> np.random.Generator:
        """The generator that draws the instances. SuperSuit's wrappers draw from it too."""
        return self.central.np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self.central.np_random = generator

    def state(self) -> NDArray[np.float32]:
        """For a central critic: all nodes' observations in one array, as `NodeRouting-v0` shows them."""
        return NodeView().observe(self.central.episode)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.central.observation_space

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.central.action_space

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, Any]:
        # PettingZoo's own test passes an option called "options".
        options = {name: value for name, value in (options or {}).items() if name != "options"}
        for name in options:
            check_choice("reset option", name, ["instance"])
        observations, info = self.central.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return observations, {agent: dict(info) for agent in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[Any, Any, Any, Any, Any]:
        agents, start = self.possible_agents, self.central.episode.simulation.slot
        observations, reward, done, _, info = self.central.step(actions)
        rewards = self._local_rewards(start).tolist() if self._local else [reward] * len(agents)
        self.agents = [] if done else self.agents
        ends = dict.fromkeys(agents, done), dict.fromkeys(agents, False)
        return observations, dict(zip(agents, rewards, strict=True)), *ends, {agent: dict(info) for agent in agents}

    def render(self) -> Any:
        return self.central.render()

    def close(self) -> None:
        self.central.close()

    def _local_rewards(self, start: int) -> NDArray[np.float64]:
        """Minus each node's share of the latency, as if its queues had stood as they do now for the whole step.

        A packet that a node dropped goes on waiting there, so dropping does not pay.
        """
        simulation = self.central.episode.simulation
        instance, rewards = simulation.instance, np.zeros(len(self.possible_agents))
        offered, flows = np.bincount(instance.commodities, instance.expected_packets), np.bincount(instance.commodities)
        waiting = (simulation.queues + simulation.dropped) @ (flows / flows.sum() / np.maximum(offered, 1))
        rewards[: len(waiting)] -= waiting * (simulation.slot - start) / instance.slots
        return rewards
