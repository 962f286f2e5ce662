"""The same conditions again at other loads, or under other signalling."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bp_gym.errors import BpGymError, check_choice, check_number, check_whole
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.signalling import Signalling

# For each field that can be swept, the column of its values. The plain name `beacons` is that of a count.
SWEPT = {f"signalling_{name}": name for name in vars(Signalling())}


def at_loads(conditions: list[Condition], loads: Iterable[float]) -> list[Condition]:
    if conditions[0].instances:
        raise BpGymError("Your instances have their traffic already. Give loads with a scenario or tasks.")
    if not isinstance(loads, Iterable) or not (shares := sorted({float(check_number("A load", x, 0)) for x in loads})):
        raise BpGymError("loads must list shares of the capacity bound, such as [0.5, 0.9, 1.1].")
    return [
        replace(one, scenario=one.scenario.changed(load=share), labels={**one.labels, "load": share})
        for one in conditions
        for share in shares
    ]


def swept(conditions: list[Condition], sweep: Mapping[str, Iterable[int]]) -> list[Condition]:
    if conditions[0].instances or "load" in conditions[0].labels:
        raise BpGymError("A sweep changes the signalling of a scenario or of tasks. Leave out instances and loads.")
    ((name, given),) = sweep.items() if isinstance(sweep, Mapping) and len(sweep) == 1 else [(None, None)]
    if not isinstance(given, Iterable) or not (values := sorted({check_whole(f"A {name}", x, 0) for x in given})):
        raise BpGymError("A sweep is one field of Signalling and its values, such as {'window': [8, 32, 128]}.")
    check_choice("field of Signalling", name, SWEPT.values())
    return [
        replace(
            one,
            scenario=_with_signalling(one.scenario, name, value),
            labels={**one.labels, f"signalling_{name}": value},
        )
        for one in conditions
        for value in values
    ]


def _with_signalling(scenario: Scenario, name: Any, value: int) -> Scenario:
    if isinstance(scenario, Mixture):
        return Mixture.of([_with_signalling(one, name, value) for one in scenario.scenarios])
    return scenario.changed(signalling=replace(scenario.signalling or Signalling(), **{name: value}))
