"""`NetworkControl-v0`."""

from typing import Any

from bp_gym.envs.interface import Interface, Padding, Timing
from bp_gym.envs.network_control.action import NetworkAction
from bp_gym.envs.network_control.view import NetworkView
from bp_gym.envs.routing import RoutingEnv
from bp_gym.sim.schemes import NODE_SCHEME


class NetworkControlEnv(RoutingEnv):
    """Every `interval` slots, each link gets a weight and a gain, and each queue a lift of its bias and a priority.

    Observation: A `Dict` of flat float32 arrays. `links`, `nodes` and `queues` hold rows of `bp_gym.NETWORK_FEATURES`,
        with the queues node by node. `link_mask`, `node_mask` and `commodity_mask` tell rows from padding. `ends` has
        each link's two nodes, over max_nodes, and with `conflicts=True`, `conflicts` has packed bits.
    Action: A flat `Box(-1, 1)`: a and b for each link, as for `LinkControl-v0`, and then l and p for each queue. l adds
        sinh(5 l) median weights to its bias, and its priority is 16^p. Zeros route like sp-r-min × 4 under `shared`.
    Reward: `smooth_waiting`, which comes as packets wait or are dropped, and sums to -latency ÷ 100.
    End: `terminated` after the last slot.

    `max_nodes` and `max_commodities` widen the padding, so that an agent can later meet larger networks.
    """

    view_class: Any = NetworkView
    action = NetworkAction()

    def __init__(
        self,
        *,
        interval: int = 2,
        conflicts: bool = False,
        max_nodes: int | None = None,
        max_commodities: int | None = None,
        **options: Any,
    ) -> None:
        self._wanted = max_nodes, max_commodities
        options = {"scheme": NODE_SCHEME, "selection": "shared", "reward": "smooth_waiting", **options}
        super().__init__(
            interface=Interface(self.view_class(conflicts), self.action, Timing.every(interval)), **options
        )

    def choose_padding(self, least: Padding) -> Padding:
        return least._replace(commodities=min(least.commodities, least.nodes)).widened(*self._wanted)
