"""The benchmark's test instances."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from bp_gym.errors import BpGymError, BpGymWarning, check_choice
from bp_gym.evaluate.running.sweep import Condition, Entry
from bp_gym.io.files import PathLike
from bp_gym.io.storage import folders
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.scenarios.tasks import SIGNALLING_TASKS, TASKS, UNCERTAIN_TASKS, WIRED_TASKS

Tasks = str | Iterable[str] | Mapping[str, Scenario]
TASK_CHANGES = "task_changes"  # the summary's column for `describe_task_changes`
_CHANGED_SUFFIX = " (changed)"
_MAX_VALUE_LENGTH = 30
INSTANCES = 200  # of each task, each on a fresh network
_ADDED_IN_VERSION = {3: UNCERTAIN_TASKS, 4: WIRED_TASKS, 5: SIGNALLING_TASKS}  # of folders


def chosen_tasks(tasks: Tasks, out: PathLike | None = None, entries: Sequence[Entry] = ()) -> dict[str, Scenario]:
    """`all` leaves out the tasks that are newer than the folder `out`, and those whose signalling an entry refuses."""
    names = [tasks] if isinstance(tasks, str) else list(tasks)
    if not names:
        raise BpGymError(f"Give all, or at least one of the tasks: {', '.join(TASKS)}.")
    if isinstance(tasks, Mapping):
        named = {str(name): base_scenario(scenario, None) for name, scenario in tasks.items()}
        if len(named) < len(tasks):
            raise BpGymError(f"Two of the tasks {names} have the same name as text. Rename one.")
        return named
    for name in names:
        check_choice("task", name, ["all", *TASKS])
    if "all" in names:
        version = (out and folders.version_of(Path(out))) or folders.FORMAT_VERSION
        later = [name for since, added in _ADDED_IN_VERSION.items() if since > version for name in added]
        names = [name for name in TASKS if name not in later and _can_play(entries, name)]
    return {name: TASKS[name] for name in names}


def describe_task_changes(name: str, scenario: Scenario) -> str:
    """Return how `scenario` differs from the task of that name, or "" if it does not, or if there is no such task."""
    if name not in TASKS or scenario == TASKS[name]:
        return ""
    changes = []
    for field in dataclasses.fields(Scenario):
        value = getattr(scenario, field.name)
        if value != getattr(TASKS[name], field.name):
            text = str(value[0] if isinstance(value, tuple) and len(value) == 1 else value)
            changes.append(f"{field.name}={text}" if len(text) <= _MAX_VALUE_LENGTH else field.name)
    return ", ".join(changes) or f"the class {type(scenario).__name__}"


def label_changed_tasks(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the summary with "(changed)" after the name of each task that has `TASK_CHANGES`."""
    if TASK_CHANGES not in summary:
        return summary
    labels = summary["task"].str.removesuffix(_CHANGED_SUFFIX) + _CHANGED_SUFFIX
    return summary.assign(task=summary["task"].mask(summary[TASK_CHANGES] != "", labels))


def _can_play(entries: Sequence[Entry], task: str) -> bool:
    if (signalling := TASKS[task].signalling) is None:
        return True
    for entry in entries:
        try:
            signalling.check_rules(entry.policy.selection, entry.policy.maintenance, entry.policy.scheduler is not None)
        except BpGymError as error:
            warnings.warn(f"The task {task} is left out, because of {entry.name}. {error}", BpGymWarning, stacklevel=2)
            return False
    return True


def task_conditions(
    tasks: Tasks, entries: Sequence[Entry], networks: int | None = None, draws: int | None = None
) -> list[Condition]:
    """Fewer networks are the first of the same ones."""
    conditions = []
    for name, scenario in chosen_tasks(tasks).items():
        count = max(INSTANCES // len(set(scenario.sizes)), 1) if networks is None else networks
        own_draws = (INSTANCES if scenario.networks else 1) if draws is None else draws
        conditions.append(Condition(scenario, entries, {"task": name}, count, own_draws, fresh=True))
    return conditions
