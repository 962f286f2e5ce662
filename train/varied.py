"""What the graph trainers meet unless they are told otherwise."""

from itertools import permutations

import numpy as np

from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import TASKS, UNCERTAIN_TASKS, WIRED_TASKS
from bp_gym.sim.traffic import Flow


def _backbone(load: float, wired: bool) -> Scenario:
    """Sparse, with a flow between every two of ten nodes. As in a gravity model, a few nodes have most traffic."""
    sizes = np.geomspace(1, 30, 10).round(2).tolist()
    flows = [Flow(a, b, sizes[a] * sizes[b] / 1000) for a, b in permutations(range(len(sizes)), 2)]
    return Scenario(nodes=(10, 14, 20), density=1.5, flows=flows, load=load, wired=wired)


VARIED_SCENARIO = Mixture.of(
    [
        *(TASKS[name].changed(nodes=(30, 50, 50)) for name in UNCERTAIN_TASKS),
        *(TASKS[name].changed(nodes=(20, 30)) for name in WIRED_TASKS),
        Mixture.of([_backbone(load, wired) for load in (0.6, 0.9) for wired in (False, True)]),
    ]
)
