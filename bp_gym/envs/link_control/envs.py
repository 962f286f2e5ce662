"""`LinkControl-v0`, and its padded form."""

from typing import Any

from bp_gym.envs.interface import Interface, Timing
from bp_gym.envs.link_control.action import WeightsAndGains
from bp_gym.envs.link_control.view import ControlView
from bp_gym.envs.routing import RoutingEnv
from bp_gym.sim.schemes import NODE_SCHEME


class LinkControlEnv(RoutingEnv):
    """For uncertain networks: every `interval` slots, each link gets a weight and a gain.

    Observation: The conflict graph, a `GraphInstance` whose `nodes` (links, 19) has `bp_gym.LINK_FEATURES`.
    Action: `Box(-1, 1, (2 × max_links,))`: first a for each link, which divides its weight by 16^a, and then b, for the
        gain 16^b. A table (links, 2) is taken too. Zeros route like sp-r-min × 4 under `shared`.
    Reward: `waiting`, which comes as packets wait or are dropped, and sums to -latency ÷ 100.
    End: `terminated` after the last slot.
    """

    def __init__(self, *, interval: int = 10, **options: Any) -> None:
        self._start(ControlView(), interval, options)

    def _start(self, view: ControlView, interval: int, options: dict[str, Any]) -> None:
        options = {"scheme": NODE_SCHEME, "selection": "shared", "reward": "waiting", **options}
        super().__init__(interface=Interface(view, WeightsAndGains(), Timing.every(interval)), **options)


class LinkControlPaddedEnv(LinkControlEnv):
    """`LinkControl-v0` with fixed shapes.

    Observation: A `Dict` of float32 arrays: `features` (max_links × 19,), a `mask` of the links (max_links,), and with
        `conflicts=True`, the conflicts as packed bits.
    Action: `Box(-1, 1, (2 × max_links,))`: the weights and then the gains, as for `LinkControl-v0`.
    Reward: `waiting`, which sums to -latency ÷ 100.
    End: `terminated` after the last slot.
    """

    def __init__(self, *, conflicts: bool = False, interval: int = 10, **options: Any) -> None:
        self._start(ControlView(True, conflicts), interval, options)
