"""From the keywords of `gym.make` to a scenario."""

import dataclasses
import difflib
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from bp_gym.errors import BpGymError, BpGymWarning, UnknownOption, check_choice
from bp_gym.io.readers.networks import load_networks
from bp_gym.io.readers.traces import load_trace
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import NESTED, Scenario
from bp_gym.scenarios.tasks import TASKS
from bp_gym.sim.trace import Trace

_FIELDS = tuple(field.name for field in dataclasses.fields(Scenario))


def base_scenario(scenario: Scenario | Mapping[str, Any] | None, task: str | Sequence[str] | None) -> Scenario:
    if task is not None:
        names: list[Any] = list(task) if isinstance(task, list | tuple) else [task]
        for name in names or [task]:
            check_choice("task", name, TASKS)
        if scenario is not None:
            raise BpGymError("A task is a scenario. Give task= or scenario=, not both.")
        return TASKS[names[0]] if len(names) == 1 else Mixture.of([TASKS[name] for name in names])
    if isinstance(scenario, Mapping):
        return with_options(Scenario(), dict(scenario))
    if not isinstance(scenario, Scenario | None):
        raise BpGymError(f"scenario must be a bp_gym.Scenario, not {scenario!r:.40}. A task's name goes in task=.")
    return scenario or Scenario()


def keywords_of(kind: type) -> list[str]:
    """What an environment's class takes, with the fields of `Scenario`."""
    makers = [vars(parent)["__init__"] for parent in kind.__mro__[:-1] if "__init__" in vars(parent)]
    own = [option for maker in makers for option in inspect.getfullargspec(maker).kwonlyargs]
    return [option for option in dict.fromkeys([*own, *_FIELDS]) if option != "interface"]


def check_keywords(kind: type, options: Mapping[str, Any]) -> None:
    """Refuse what neither an environment's class nor `Scenario` takes."""
    for name in options.keys() - _FIELDS:
        known = keywords_of(kind)
        hint = "".join(f" Did you mean {close!r}?" for close in difflib.get_close_matches(name, known, n=1))
        raise UnknownOption(
            f"Unknown option {name!r}: {kind.__name__} got an unexpected keyword argument {name!r}.{hint} "
            f"Choose from: {', '.join(known)}."
        )


def with_options(scenario: Scenario, options: dict[str, Any]) -> Scenario:
    """The scenario with these fields replaced. Networks and traces may still have to be read."""
    check_keywords(object, options)
    for name, kind in NESTED.items():
        if isinstance(options.get(name), Mapping):
            for field in options[name]:
                check_choice(f"field of {name}", field, [known.name for known in dataclasses.fields(kind)])
            options[name] = kind(**options[name])
    if not isinstance(options.get("trace"), Trace | None):
        options["trace"] = load_trace(options["trace"])
    if options.get("network") is not None:
        reach = options.pop("radio_range", None) if options.get("trace") is None else None
        reading = {"radio_range": reach, "wired": options.get("wired", scenario.wired or None)}
        options["network"] = load_networks(options["network"], options.get("flows") is not None, **reading)
    changed = scenario.changed(**options)
    unused: list[str] = [name for name in ("nodes", "density") if name in options and changed.networks]
    if "link_rate" in options and not changed.mobility and changed.networks:
        unused += ["link_rate"] * all(network.mean_rates is not None for network in changed.networks)
    if unused:
        message = f"Your network or trace decides what {' and '.join(unused)} would. Leave that out."
        warnings.warn(message, BpGymWarning, stacklevel=2)
    return changed
