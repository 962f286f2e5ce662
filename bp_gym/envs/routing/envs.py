"""The ids of the paper's problem. Each is a choice of view, action and timing."""

from typing import Any

from bp_gym.envs.env import EpisodeEnv
from bp_gym.envs.interface import Interface, Timing
from bp_gym.envs.routing.actions import LOG_ACTION_SCHEME, DutyCycles, LogWeights
from bp_gym.envs.routing.views import GraphView, PaddedView
from bp_gym.scenarios.settings import base_scenario
from bp_gym.sim.mobility import Mobility

ONE_STEP = Interface(GraphView(), DutyCycles(), Timing(once=True))

_DEFAULTS: dict[str, Any] = {"scheme": LOG_ACTION_SCHEME}


class RoutingEnv(EpisodeEnv):
    """By default one step is one episode: the agent gives a duty cycle for each link, and all slots run.

    Observation: The conflict graph, a `GraphInstance` with a node for each link, whose `nodes` (links, 15) has
        `bp_gym.FEATURES`. Two links that cannot send in the same slot are joined.
    Action: `Box(0, 1, (max_links,))`: a duty cycle for each link, which is the share of slots in which the agent
        expects it to send. A higher one gives a lower weight, and so attracts packets.
    Reward: By default, -latency ÷ slots, where the latency is the flows' mean delay in slots.
    End: `terminated` after one step.

    Args:
        scheme: How duty cycles become link weights, and which backlog the queues report.
        selection: How a link chooses what to send.
        maintenance: How biases follow new weights or links.
        reward: A name, or a function from an `Outcome` to the score of the slots so far.
        baseline: The scheme that `Outcome.baseline` simulates.
        engine: `compiled` or `reference`.
        scenario: The distribution of instances. The default is the paper's test distribution.
        task: In place of `scenario`, a name in `bp_gym.TASKS`, or a list from which each episode draws one.
        max_links: A larger padding than the scenario needs.
        render_mode: `rgb_array` or `human`.
        record: Whether `env.unwrapped.result` keeps `backlog` and `packet_table()`.
        scheduler: In place of greedy scheduling, a function as for `Simulation`. Steps then run in Python.
        interface: What is observed, what an action means, and when the agent acts.
        options: Fields of `Scenario`, which override those of `scenario`.
    """

    def __init__(self, *, interface: Interface = ONE_STEP, **options: Any) -> None:
        super().__init__(interface, **options)


class AdaptiveRoutingEnv(RoutingEnv):
    """Every `interval` slots the agent sees backlogs and recent duty cycles, and revises its action.

    Observation: The conflict graph, a `GraphInstance` whose `nodes` (links, 18) has `bp_gym.ADAPTIVE_FEATURES`.
    Action: `Box(0, 1, (max_links,))`: a duty cycle for each link. A higher one attracts packets.
    Reward: By default, the change in -latency ÷ slots.
    End: `terminated` after the last slot.
    """

    def __init__(self, *, interval: int = 100, **options: Any) -> None:
        super().__init__(interface=Interface(GraphView(True), DutyCycles(), Timing.every(interval)), **options)


class MobileRoutingEnv(RoutingEnv):
    """One step for each topology, as nodes move, a trace plays or links fail.

    Observation: The present conflict graph, a `GraphInstance` whose `nodes` (links, 15) has `bp_gym.FEATURES`.
    Action: `Box(0, 1, (max_links,))`: a duty cycle for each link. A higher one attracts packets.
    Reward: By default, the change in -latency ÷ slots.
    End: `terminated` after the last slot.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(interface=Interface(GraphView(), DutyCycles()), **mobile(options))


class RoutingPaddedEnv(RoutingEnv):
    """`Routing-v0` with fixed shapes, for libraries that have no graph spaces.

    Observation: A `Dict` of `features` (max_links × 15,), float16 and on a log scale, a `mask` of the links
        (max_links,), and with `conflicts=True`, the conflicts as packed bits.
    Action: `Box(-1, 1, (max_links,))`: a divides a link's weight by 16^a. Zeros route like sp-r-min.
    Reward: By default, -latency ÷ slots.
    End: `terminated` after one step, which runs all slots.
    """

    def __init__(self, *, conflicts: bool = False, **options: Any) -> None:
        interface = Interface(PaddedView(False, conflicts), LogWeights(), Timing(once=True))
        super().__init__(interface=interface, **_DEFAULTS | options)


class AdaptiveRoutingPaddedEnv(RoutingEnv):
    """`AdaptiveRouting-v0` with fixed shapes: a step is `interval` slots.

    Observation: A `Dict` of `features` (max_links × 18,), float16 and on a log scale, a `mask` of the links
        (max_links,), and with `conflicts=True`, the conflicts as packed bits.
    Action: `Box(-1, 1, (max_links,))`: a divides a link's weight by 16^a. Zeros route like sp-r-min.
    Reward: By default, the change in -latency ÷ slots.
    End: `terminated` after the last slot.
    """

    def __init__(self, *, conflicts: bool = False, interval: int = 100, **options: Any) -> None:
        interface = Interface(PaddedView(True, conflicts), LogWeights(), Timing.every(interval))
        super().__init__(interface=interface, **_DEFAULTS | options)


class MobileRoutingPaddedEnv(RoutingEnv):
    """`MobileRouting-v0` with fixed shapes: a step is one topology.

    Observation: A `Dict` of `features` (max_links × 15,), float16 and on a log scale, a `mask` of the links
        (max_links,), and with `conflicts=True`, the conflicts as packed bits.
    Action: `Box(-1, 1, (max_links,))`: a divides a link's weight by 16^a. Zeros route like sp-r-min.
    Reward: By default, the change in -latency ÷ slots.
    End: `terminated` after the last slot.
    """

    def __init__(self, *, conflicts: bool = False, **options: Any) -> None:
        interface = Interface(PaddedView(False, conflicts), LogWeights())
        super().__init__(interface=interface, **_DEFAULTS | mobile(options))


def mobile(options: dict[str, Any]) -> dict[str, Any]:
    """The options, with the default `Mobility` unless something else changes the links, or they name a task."""
    base = base_scenario(options.get("scenario"), None)
    if base.changes or any(options.get(name) is not None for name in ("failures", "trace", "task")):
        return options
    return {"mobility": Mobility()} | options
