"""The paths by which programs and pickles name a release's classes and functions.

`python tests/import_paths.py` prints them. Each `data/paths/RELEASE.json` is that release's own output.
"""

import importlib
import inspect
import json

import gymnasium as gym

import bp_gym

MODULES = ["bp_gym", "bp_gym.agents", "bp_gym.evaluate", "bp_gym.train"]


def classes_in(value, seen):
    """Those that a pickle of the value would name."""
    if id(value) not in seen:
        seen[id(value)] = value
        yield type(value)
        parts = value if isinstance(value, tuple) else getattr(value, "__dict__", {}).values()
        for part in () if inspect.isroutine(value) or inspect.isclass(value) else parts:
            yield from classes_in(part, seen)


def import_paths():
    modules = map(importlib.import_module, MODULES)
    found = [getattr(module, name) for module in modules for name in getattr(module, "__all__", ())]
    held = [bp_gym.Scenario(nodes=8, slots=4).draw(0), bp_gym.Scenario(), bp_gym.agents.load("gcn")]
    for name in [name for name in gym.registry if name.startswith("bp_gym/")]:
        env = gym.make(name).unwrapped
        held += [env.observation_space, env.action_space, getattr(env, "interface", None)]
        found += [type(env), type(gym.make_vec(name, 1))]
    found += classes_in(tuple(held), {})
    named = [value for value in found if inspect.isclass(value) or inspect.isfunction(value)]
    return sorted({f"{value.__module__}:{value.__name__}" for value in named if value.__module__.startswith("bp_gym")})


if __name__ == "__main__":
    print(json.dumps(import_paths(), indent=0))
