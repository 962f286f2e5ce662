"""The trainers."""

import dataclasses
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from bp_gym.errors import BpGymError
from bp_gym.scenarios.scenario import Scenario
from bp_gym.train.config import (
    CONFIGS,
    ActorCriticConfig,
    ControlConfig,
    EvolutionConfig,
    GraphPpoConfig,
    ImitationConfig,
    LatencyConfig,
    MseConfig,
    PpoConfig,
    PriorityConfig,
    TrainConfig,
)
from bp_gym.workers import open_executor

if TYPE_CHECKING:
    from torch import nn

__all__ = [
    "ActorCriticConfig",
    "ControlConfig",
    "EvolutionConfig",
    "GraphPpoConfig",
    "ImitationConfig",
    "LatencyConfig",
    "MseConfig",
    "PpoConfig",
    "PriorityConfig",
    "train",
]


def train(
    config: TrainConfig,
    model: "nn.Module | None" = None,  # noqa: UP037 (unquoted, inspect.signature would raise NameError)
    scenario: Scenario | None = None,
) -> Path:
    """Run the trainer that the configuration is for, and give its run folder.

    Args:
        config: Its fields are the flags of `bp-gym train`. To resume, `out` and `resume=True` are enough.
        model: Your own module, which is trained in place. For the trainers of graphs, `model(batch)`
            gets what `to_pyg(envs, scaled=True)` gives, and gives its action. For MSE and latency,
            `model(x, edge_index)` gets scaled features (links, len(FEATURES)) and conflicts (2, 2 × conflicts), and
            gives a number for each link: the logit of its duty cycle for MSE, and the action of the padded ids for
            latency.
        scenario: The instances to train and validate on: any `Scenario`, also a subclass with its own `draw`. Scenario
            options in `config` change it.
    """
    if not isinstance(config, CONFIGS):
        raise BpGymError(f"{config!r:.60} is no configuration. Give one such as bp_gym.train.MseConfig().")
    if model is not None and not config.takes_modules:
        names = ", ".join(kind.__name__ for kind in CONFIGS if kind.takes_modules)
        raise BpGymError(f"Only {names} take your own module. Use one of them, or leave out model=.")
    # Imported here, so that reading the flags does not wait for PyTorch.
    from bp_gym.train.loop import check_module, run, usual_torch
    from bp_gym.train.plan import plan_run

    with usual_torch():
        check_module(model)
        plan = plan_run(config, model, scenario)
        learner_class = resolve_name(f"{__name__}.{config.method}")
        learner_config = dataclasses.replace(plan.config, seed=plan.training_seed)
        with open_executor(getattr(config, "workers", 1), getattr(config, "cluster", None)) as executor:
            return run(plan, learner_class(learner_config, plan.scenario, model, executor))
