"""The corrections of `priority-gnn`, learned from ± pairs of noise."""

from typing import Any

import numpy as np
from torch import Tensor

from bp_gym.sim.instance import Instance
from bp_gym.train.pairs import PairsLearner, Route


class PriorityLearner(PairsLearner):
    scheme = "sp-r-min"

    def propose(self, instance: Instance, rng: np.random.Generator) -> tuple[Tensor, Any, Route]:
        return self.module.propose(instance, self.config.selection)
