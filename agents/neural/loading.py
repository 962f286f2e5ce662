"""From a name, a run folder or a weights file to its agent."""

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bp_gym.agents.copying import copy_independently
from bp_gym.agents.neural.agent import GRAPH_MODULES, NeuralAgent
from bp_gym.agents.neural.models import OWN_MODELS, Architecture, OwnNetwork
from bp_gym.agents.neural.modules import is_extra_state, load_weights, uncompiled, use_default_device, weights_of
from bp_gym.agents.neural.tensors import unpack
from bp_gym.agents.player import TrainingProgress
from bp_gym.agents.shipped import SHIPPED, get_shipped_selection
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike, about, expecting, read_bytes
from bp_gym.io.storage.folders import CHECKPOINT, CONFIG, WEIGHTS_FILE, read_settings

_ZIP = b"PK\x03\x04"


class NeedsModule(BpGymError):
    """The weights are those of a user's module, which no file can build."""


def load(name: PathLike, model: nn.Module | None = None) -> Any:
    """A trained agent. No pickle is opened.

    Args:
        name: A shipped agent's name, a run folder or a weights file. Write a folder with a shipped name as `./ppo`.
        model: If the agent has your own module, from `from_pyg` or `train(config, model=...)`, a module like that one.
            It is filled in place, and the agent keeps a copy.
    """
    path = Path(name)
    if name in SHIPPED:
        if path.is_file() or (path / WEIGHTS_FILE).exists():
            raise BpGymError(
                f"{name!r} names both a shipped agent and a path in the working directory. Write './{name}' for yours. "
                f"For the shipped agent, rename yours, or write '{SHIPPED[str(name)]}'."
            )
        path = SHIPPED[str(name)]
    if not path.exists() and Path(f"{path}.zip").exists():
        path = Path(f"{path}.zip")
    if not path.exists():
        raise BpGymError(
            f"There is no agent {str(name)!r} with weights. Give a run folder, or one of: {', '.join(SHIPPED)}. "
            "Schemes and rules come from Policy.named."
        )
    # Read first, since a newer release may keep the weights elsewhere.
    beside = path.parent if path.name == WEIGHTS_FILE else path
    settings = read_settings(beside) if (beside / CONFIG).exists() else {}
    # The weights are written before the checkpoint, so in this order they are at least as far as the progress.
    unfinished_training = _read_unfinished_training(beside, settings)
    label = path.stem if path in SHIPPED.values() else str(name)
    path = path / WEIGHTS_FILE if path.is_dir() else path
    with about(path):
        agent = _from_bytes(read_bytes(path), model, label, settings.get("selection"))
    agent.unfinished_training = unfinished_training
    return agent


def _read_unfinished_training(run_directory: Path, settings: dict[str, Any]) -> TrainingProgress | None:
    """Return the progress of a run whose checkpoint is short of `settings["instances"]`, and otherwise None."""
    with suppress(BpGymError, KeyError):  # the weights load without a checkpoint, and outside a run
        planned = settings["instances"]
        _, description = unpack(read_bytes(run_directory / CHECKPOINT), "checkpoint")
        if description["instances"] < planned:
            return TrainingProgress(description["instances"], planned)
    return None


@use_default_device()
def _from_bytes(content: bytes, module: nn.Module | None, name: str, selection: str | None) -> Any:
    """`selection` is that of the run, for a file without terms."""
    if content.startswith(_ZIP):
        raise BpGymError(
            "This is a zip, as Stable-Baselines3 (SB3) and torch.save write. Pickles are never opened "
            "here. If you trust it, use bp_gym.agents.from_sb3(PPO.load(path)) in Python."
        )
    weights, description = unpack(content, "weights file")
    with expecting("weights file"):
        if "graphs" in description:
            terms = Terms.from_document(description["terms"])
            for kind in GRAPH_MODULES.keys() & description.keys() if module is None else ():
                # Loading must not advance the user's random generator.
                with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
                    module = GRAPH_MODULES[kind](**description[kind]).to(next(iter(weights.values())).dtype)
            scaled, reverse = bool(description["graphs"]["scaled"]), bool(description["graphs"].get("reverse"))
            return NeuralAgent(copy_independently(_filled(module, weights)), terms, name, scaled, reverse)
        architecture = Architecture(**description["architecture"])
        if architecture.model in OWN_MODELS:
            model = OwnNetwork(copy_independently(_filled(module, weights)), architecture)
        elif module is not None:
            raise BpGymError("This agent has one of the package's own networks. Leave out model=.")
        elif not all(tensor.isfinite().all() for tensor in weights.values()):
            raise BpGymError("Some weights are not finite: training diverged. Train with a lower learning rate.")
        else:
            with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
                model = architecture.build(np.random.default_rng(0))
            model.load_state_dict(weights)
        if "terms" in description:
            return NeuralAgent(model, Terms.from_document(description["terms"]), name)
        agent = NeuralAgent(model, description["scheme"], name)
        agent.selection = selection or get_shipped_selection(content)
        return agent


def _filled(module: Any, weights: dict[str, Tensor]) -> nn.Module:
    if not isinstance(module, nn.Module):
        raise NeedsModule(
            "This agent has your own module. Give a fresh one: load(path, model=module), or --model file:Class."
        )
    weights = uncompiled(weights)
    _check_compatible(weights_of(module), weights)  # PyTorch would fill the entries that fit before it raises
    load_weights(module, weights)
    return module.eval()


def _check_compatible(module_weights: dict[str, Tensor], stored_weights: dict[str, Tensor]) -> None:
    """Raise `BpGymError` unless a module with `module_weights` can hold `stored_weights` exactly."""
    for name in sorted(module_weights.keys() | stored_weights.keys()):
        mismatch = BpGymError(f"The module differs from the trained one at {name}. Build it as for the training.")
        if name not in module_weights or name not in stored_weights:
            raise mismatch
        actual = module_weights[name]
        stored = stored_weights[name]
        has_any_shape = nn.parameter.is_lazy(actual) or is_extra_state(name)
        if not has_any_shape and actual.shape != stored.shape:
            raise mismatch
        if torch.promote_types(actual.dtype, stored.dtype) != actual.dtype:
            raise BpGymError(
                f"{name} is stored as {stored.dtype}, and the module would round it to {actual.dtype}. "
                f"Pass module.to({stored.dtype})."
            )
