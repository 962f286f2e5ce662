"""The benchmark's named scenarios. A task's instances never change: a change ships under a new name."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.failures import Failures
from bp_gym.sim.mobility import Mobility
from bp_gym.sim.signalling import Signalling
from bp_gym.sim.traffic import Traffic
from bp_gym.sim.uncertainty import Fading, Losses

_OUTAGES, _FADING = Losses(0.2, 100), Fading(0.7, 200)
_BIDDING = Signalling(beacons=10, budget=100)
_WIRES: dict[str, Any] = {"nodes": 30, "wired": True, "link_rate": (1, 4), "rate_deviation": 0}
TASKS: Mapping[str, Scenario] = MappingProxyType(
    {
        "default": Scenario(),
        "streaming": Scenario(traffic="streaming"),
        "heavy-bursts": Scenario(traffic="heavy-bursts"),
        "overload": Scenario(nodes=100, traffic=Traffic(bursty_share=0, streaming_rate=4.0)),
        "one-sink": Scenario(nodes=50, traffic=Traffic(0.5, (0.1, 0.5), (3.3, 16.5), sinks=1)),
        "large": Scenario(nodes=300),
        "interface": Scenario(conflict_radius=0),
        "mobility": Scenario(nodes=50, traffic="streaming", mobility=Mobility()),
        "failures": Scenario(nodes=50, failures=Failures(share=0.2)),
        "lossy": Scenario(nodes=50, losses=Losses((0, 0.6))),
        "outages": Scenario(nodes=50, traffic="streaming", losses=_OUTAGES),
        "fading": Scenario(nodes=50, traffic="streaming", fading=_FADING),
        "on-off": Scenario(nodes=50, traffic=Traffic(0, (0.4, 2.0), on_share=0.1, on_slots=50)),
        "buffers": Scenario(nodes=50, buffer=200),
        "deadlines": Scenario(nodes=50, traffic=Traffic(0, (0.4, 2.0)), deadline=30),
        "harsh": Scenario(
            nodes=50,
            traffic=Traffic(0, on_share=0.1, on_slots=50),
            losses=_OUTAGES,
            fading=_FADING,
            buffer=200,
            deadline=100,
        ),
        "wired": Scenario(**_WIRES, traffic="streaming", load=0.9),
        "wired-harsh": Scenario(
            **_WIRES, traffic=Traffic(0, on_share=0.3, on_slots=50), losses=Losses(0.1, 100), load=0.6
        ),
        "bidding": Scenario(nodes=50, signalling=_BIDDING),
        "csma": Scenario(nodes=50, traffic="streaming", signalling=Signalling(beacons=10, window=32)),
        "bidding-outages": Scenario(nodes=50, traffic="streaming", losses=_OUTAGES, signalling=_BIDDING),
    }
)
UNCERTAIN_TASKS = ("lossy", "outages", "fading", "on-off", "buffers", "deadlines", "harsh")
WIRED_TASKS = ("wired", "wired-harsh")
SIGNALLING_TASKS = ("bidding", "csma", "bidding-outages")
