"""From words on the command line to the user's own agents, modules and metrics."""

import importlib
import sys
from pathlib import Path
from typing import Any

from bp_gym.agents.catalogue import NAMES
from bp_gym.errors import BpGymError


def agents_of(words: tuple[str, ...], model: str | None) -> dict[str, list[Any]]:
    """`mine=a,b,c` makes one entry of several runs. A path that exists means itself, whatever it holds."""
    found: dict[str, list[Any]] = {}
    for word in dict.fromkeys(words):
        name, _, runs = ("", "", word) if Path(word).exists() or "=" not in word else word.partition("=")
        found.setdefault(name or word, []).extend(map(_agent, [runs] if Path(runs).exists() else runs.split(",")))
    if model is None:
        return found
    filled = {name: [_in_module(run, model) for run in runs] for name, runs in found.items()}
    if filled == found:
        raise BpGymError("None of the agents was trained with a module of your own. Leave out --model.")
    return filled


def metrics_of(words: tuple[str, ...]) -> dict[str, Any]:
    found = {}
    for word in dict.fromkeys(words):
        name, _, place = word.rpartition("=")
        if (name := name or place.rpartition(":")[2]) in found:
            raise BpGymError(f"Two metrics are called {name}. Name them apart, as in --metrics other={place}.")
        found[name] = _imported("metric", place)
    return found


def _agent(word: str) -> Any:
    return _imported("agent", word) if ":" in word and not Path(word).exists() else word


def _in_module(run: Any, model: str) -> Any:
    """The agent in a fresh module if its weights need one, and otherwise the run as it is."""
    from bp_gym.agents.neural.loading import NeedsModule, load

    if not isinstance(run, str) or run in NAMES:
        return run
    try:
        load(run)
    except NeedsModule:
        return load(run, create_module(model))
    return run


def create_module(import_path: str) -> Any:
    """Return the PyTorch module that `file:name` names, or that the class or function of that name creates."""
    from torch import nn

    factory = _imported("module", import_path)
    try:
        module = factory if isinstance(factory, nn.Module) else factory()
    except TypeError as error:
        raise BpGymError(
            f"Cannot call {import_path}: {error}. Give a function without arguments that builds it."
        ) from None
    if not isinstance(module, nn.Module):
        raise BpGymError(f"{import_path} gave {module!r:.40}. It must give a torch.nn.Module.")
    return module


def _imported(kind: str, word: str) -> Any:
    location, _, attribute = word.rpartition(":")
    path = Path(location.removesuffix(".py"))
    sys.path.append(str(path.parent.resolve()))
    try:
        return getattr(importlib.import_module(path.name), attribute)
    except (ImportError, AttributeError, ValueError, TypeError, SyntaxError) as error:
        raise BpGymError(f"Cannot import the {kind} {word}: {error}. Give module:name, from this folder.") from None
