"""`NodeRouting-v0`."""

from typing import Any

from bp_gym.envs.interface import Interface, Padding, Timing
from bp_gym.envs.node_routing.action import NodeActions
from bp_gym.envs.node_routing.view import NodeView
from bp_gym.envs.routing import RoutingEnv
from bp_gym.sim.schemes import NODE_SCHEME


class NodeRoutingEnv(RoutingEnv):
    """Every `interval` slots, each node gets a priority for each commodity and a price on its links.

    Observation: A flat `Box` with a row for each node: a block for each of `bp_gym.COMMODITY_FEATURES`, with an
        entry for each commodity, and then `bp_gym.NODE_FEATURES`.
    Action: A flat `Box(-1, 1)` with a row for each node: a for each commodity, whose priority is 16^a, and then the
        price. Zeros route like sp-r-min × 4 under `shared`.
    Reward: By default, the change in -latency ÷ slots.
    End: `terminated` after the last slot.

    `max_nodes` and `max_commodities` widen the padding, so that an agent can later meet larger networks.
    """

    team = False

    def __init__(
        self, *, interval: int = 100, max_nodes: int | None = None, max_commodities: int | None = None, **options: Any
    ) -> None:
        self._wanted = max_nodes, max_commodities
        interface = Interface(NodeView(self.team), NodeActions(self.team), Timing.every(interval))
        options = {"scheme": NODE_SCHEME, "selection": "shared", **options}
        super().__init__(interface=interface, **options)

    def choose_padding(self, least: Padding) -> Padding:
        return least.widened(*self._wanted)
