"""The commands `bp-gym train ...`."""

import shlex
from dataclasses import dataclass
from typing import Any

from bp_gym.cli.own_code import create_module
from bp_gym.errors import BpGymError
from bp_gym.train import train
from bp_gym.train.config import MseConfig, TrainConfig

_MSE_MODELS = ("gcn", "mlp")


@dataclass(frozen=True, kw_only=True)
class _ModelFlag:
    model: str | None = None
    """Your PyTorch module, as file:Class or file:function. Unset: the package's network."""


@dataclass(frozen=True, kw_only=True)
class _MseModelFlag:
    model: str = "gcn"
    """gcn, the featureless GCN; mlp, the MLP on conflict degree; or your module, as file:Class or file:function."""


def add_model_flag(config_class: type[TrainConfig]) -> Any:
    """Return a dataclass with the flags of a trainer: the fields of its config, and `model` if it takes a module."""
    if not config_class.takes_modules:
        return config_class
    flag_class = _MseModelFlag if config_class is MseConfig else _ModelFlag
    combined_class = type(config_class.__name__, (flag_class, config_class), {"__doc__": config_class.__doc__})
    return dataclass(frozen=True, kw_only=True)(combined_class)


def run_training(config_class: type[TrainConfig], options: dict[str, Any]) -> None:
    """Train with the `options` that have flags on the command line, and print the commands that use the run."""
    is_builtin_model = config_class is MseConfig and options.get("model") in _MSE_MODELS
    import_path = None if is_builtin_model else options.pop("model", None)
    config = config_class(**options)
    module = None if import_path is None else _create_seeded_module(import_path, config)
    run_directory = train(config, model=module)
    # With ./, the path is never the name of a shipped agent.
    path = shlex.quote(f"./{run_directory}" if len(run_directory.parts) == 1 else str(run_directory))
    model_flag = "" if import_path is None else f" --model {shlex.quote(import_path)}"
    print(f"Agent:       bp-gym evaluate --agents {path}{model_flag}\nTensorBoard: tensorboard --logdir {path}")


def _create_seeded_module(import_path: str, config: TrainConfig) -> Any:
    """Return a module whose initial weights follow from the run's seed."""
    if ":" not in import_path:
        builtin_models = f"{', '.join(_MSE_MODELS)} or " if isinstance(config, MseConfig) else ""
        raise BpGymError(f"--model must be {builtin_models}file:Class, such as mine:Mine, not {import_path!r}.")
    from bp_gym.train.loop import seeded_torch

    with seeded_torch(config.completed().seed, 0):
        return create_module(import_path)
