"""The module that the trainers of graphs use on an id for links, unless they are given another."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.neural.models import Architecture

_FIRST_ODDS = 1 / 41  # a duty cycle of 1/42 gives about the weights of sp-r-min, at the paper's rates


class LinkGnn(nn.Module):
    """Two of the paper's graph layers on the conflict graph. `features` names one of `models.FEATURE_SETS`."""

    def __init__(self, width: int, features: str, duty_cycles: bool) -> None:
        super().__init__()
        self.options = {"width": width, "features": features, "duty_cycles": duty_cycles}
        rng = np.random.default_rng(int(torch.randint(2**31, ())))
        self.layers = Architecture("weights", 2, width, features=features).build(rng)

    def forward(self, batch: Any) -> Tensor:
        exponent = self.layers(batch)
        if self.options["duty_cycles"]:
            return (exponent * math.log(16) + math.log(_FIRST_ODDS)).sigmoid()
        return exponent.tanh()
