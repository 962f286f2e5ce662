"""Every public name and signature. `python tests/surface.py` prints them, for `data/surface/RELEASE.json`."""

import dataclasses
import importlib
import inspect
import json

import gymnasium as gym
from gymnasium.envs.registration import load_env_creator

import bp_gym
from bp_gym.cli import commands

MODULES = ["bp_gym", "bp_gym.agents", "bp_gym.evaluate", "bp_gym.train"]
DOCUMENTED = {"bp_gym.envs.interface": ["Decision", "Interface", "Padding", "Timing"]}
COMMANDS = ["Demo", "Evaluate", "Reproduce", "Render", "Bench", "Explain"]


def parameters(function):
    """[name, kind, default] for each. A default that is not a plain value is only known to exist."""
    found = []
    for name, one in inspect.signature(function).parameters.items():
        plain = isinstance(one.default, str | int | float | tuple | None)
        default = "required" if one.default is one.empty else json.dumps(one.default, default=str) if plain else "some"
        found.append([name, one.kind.name, default])
    return found


def described(name, value):
    if not inspect.isclass(value):
        return {name: parameters(value) if inspect.isfunction(value) else sorted(value) if len_of(value) else None}
    own = [kind for kind in value.__mro__ if kind.__module__.startswith("bp_gym")]
    found = {name: None if issubclass(value, BaseException) else parameters(value)}
    for member in sorted({member for kind in own for member in vars(kind) if not member.startswith("_")}):
        method = getattr(value, member)
        found[f"{name}.{member}"] = (
            parameters(method) if inspect.isfunction(method) or inspect.ismethod(method) else None
        )
    return found


def len_of(value):
    return len(value) if isinstance(value, tuple) or hasattr(value, "keys") else 0


def surface():
    found = {}
    names = {module: importlib.import_module(module).__all__ for module in MODULES}
    names |= {module: listed for module, listed in DOCUMENTED.items() if importlib.util.find_spec(module)}
    for module, listed in names.items():
        for name in listed:
            found |= described(f"{module}.{name}", getattr(importlib.import_module(module), name))
    for name, spec in gym.registry.items():
        if name.startswith("bp_gym/"):
            points = spec.entry_point, spec.vector_entry_point
            found |= described(name, load_env_creator(spec.entry_point))
            found |= {f"entry {point}": None for point in points if isinstance(point, str)}
    for name in COMMANDS:
        if hasattr(commands, name):
            found[f"flags of {name}"] = sorted(field.name for field in dataclasses.fields(getattr(commands, name)))
    return found


if __name__ == "__main__":
    assert bp_gym.__all__
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(surface().items()))
    print(f"{{\n{lines}\n}}")
