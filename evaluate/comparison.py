"""`evaluate`: any agents and schemes on the same instances."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from bp_gym.envs.interface import Timing
from bp_gym.errors import BpGymError, check_choice, check_whole
from bp_gym.evaluate.evaluation import Evaluation
from bp_gym.evaluate.policy_details import describe_policies
from bp_gym.evaluate.ranking import RULE, ranked, with_rules
from bp_gym.evaluate.reports import figures
from bp_gym.evaluate.reports.columns import check_table_columns
from bp_gym.evaluate.reports.delays import save_delays
from bp_gym.evaluate.running.axes import SWEPT, at_loads, swept
from bp_gym.evaluate.running.entries import Agents, entries_of
from bp_gym.evaluate.running.measures import BACKLOG, Metrics, checked_metrics
from bp_gym.evaluate.running.runner import run_sweep
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.evaluate.running.tasks import (
    TASK_CHANGES,
    Tasks,
    chosen_tasks,
    describe_task_changes,
    label_changed_tasks,
    task_conditions,
)
from bp_gym.evaluate.statistics import summarise
from bp_gym.evaluate.statistics.summary import choose_latency_ratio
from bp_gym.evaluate.text import format_options, marked, save_csv, save_latex
from bp_gym.io.files import PathLike
from bp_gym.io.storage import folders
from bp_gym.io.storage.instances import load_instance
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.sim.instance import Instance, checked_instance
from bp_gym.sim.schemes import Scheme
from bp_gym.workers import open_executor

BASELINES = ("bp", "edr", "sp-r-min")


def evaluate(
    agents: Agents = (),
    schemes: Iterable[str | Scheme] = BASELINES,
    *,
    scenario: Scenario | None = None,
    tasks: Tasks | None = None,
    leaderboard: bool = False,
    instances: Iterable[Instance | PathLike] | None = None,
    loads: Iterable[float] | None = None,
    sweep: Mapping[str, Iterable[int]] | None = None,
    selection: str | None = None,
    interval: int | None = None,
    networks: int | None = None,
    draws: int | None = None,
    fresh: bool = False,
    baseline: str | None = None,
    metrics: Metrics | None = None,
    record: bool = False,
    table_columns: Sequence[str] = (),
    seed: int = 0,
    out: PathLike | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Evaluation:
    """Compare agents and schemes on the same instances, by default on the paper's 100 networks.

    Args:
        agents: Callables, names of `Policy.named`, run folders or `Policy` values: a list, or a dict that names them.
            A list in it, as in `{"mine": [run_1, run_2]}`, is one entry, whose intervals cover its training runs.
            Several threads call an agent at once, so one with state or randomness needs a method `reset(seed)`.
        schemes: The baselines. One that needs duty cycles runs with each agent, or with the constant if there is none.
        scenario: The traffic, rates and sizes. If it has networks or a trace, the instances use those. A subclass
            with its own `draw` decides them itself.
        tasks: In place of a scenario, `all` or names in `bp_gym.TASKS`, on their fixed test instances. A dict of
            scenarios by name gives tasks of your own.
        leaderboard: Score as the leaderboard does: on all tasks or those in `tasks`, over the rule of each agent's own
            pace and kind, with geometric means. Only the `schemes` that you list then play.
        instances: In place of a scenario, your own instances or their files. The `network` of a row is its place here.
        loads: Repeat all at each of these shares of the capacity bound, on the same networks and flows.
        sweep: Repeat all at each value of one field of `Signalling`, as in `{"window": [8, 32, 128]}`, on the same
            networks and arrivals. The rows then have a column such as `signalling_window`.
        selection: How a link chooses what to send. The default is an agent's own, or else `held`. Rules and `Policy`
            values keep theirs.
        interval: The slots between an agent's actions. It then sees what `AdaptiveRouting-v0` shows. The default is
            its own.
        networks: How many networks of each size. The default is 10, or 200 in all for a task.
        draws: Draws of traffic and rates on each network. The default is 10, 100 on your own network, or 1 for a task.
        fresh: Draw new networks from the seed, instead of using the paper's. Tasks always do.
        baseline: The policy that latencies are compared with. The default is sp-r-min, or else the first.
        metrics: Your own, by name: functions from a `Result` to a number. Each gives the summary the columns `name` and
            `name_ratio`, with their `_low` and `_high`. A NaN leaves that instance out.
        record: Record each episode, for metrics that read `backlog` or `packet_table()` of a `Result`.
        table_columns: The summary's columns that the printed table and `summary.tex` show, such as `["latency"]`.
        seed: Decides the instances.
        out: A folder for the rows, the summary as CSV and LaTeX, and figures. The same call resumes there.
        workers: Local threads. The default is all cores.
        cluster: The address of a Dask scheduler to run on instead.
        progress: Whether to show a progress bar.
    """
    interval, seed = Timing(interval).interval, check_whole("seed", seed, 0)
    entries = entries_of(agents, () if leaderboard and schemes is BASELINES else schemes, selection, interval)
    metrics = checked_metrics({} if metrics is None else metrics)
    table_columns = check_table_columns(table_columns, list(metrics))
    if leaderboard:
        if any(option is not None for option in (scenario, instances, loads, sweep, baseline)):
            raise BpGymError(
                "The leaderboard has its own tasks and rules. Leave out scenario, instances, loads, sweep and baseline."
            )
        tasks = "all" if tasks is None else tasks
    if instances is not None:
        if any(option is not None for option in (scenario, tasks, networks, draws)) or fresh:
            raise BpGymError("Your instances are the whole test. Leave out scenario, tasks, networks, draws and fresh.")
        conditions = [Condition(Scenario(), entries, instances=_loaded(instances))]
    elif tasks is None:
        scenario = base_scenario(scenario, None)
        draws = draws if draws is not None else 100 if scenario.networks else 10
        conditions = [Condition(scenario, entries, {}, 10 if networks is None else networks, draws, fresh)]
    elif scenario is None:
        conditions = task_conditions(chosen_tasks(tasks, out, entries), entries, networks, draws)
    else:
        raise BpGymError("A task is a scenario. Give tasks= or scenario=, not both.")
    task_changes = {}
    if tasks is not None:
        for condition in conditions:
            task_changes[condition.labels["task"]] = describe_task_changes(condition.labels["task"], condition.scenario)
    notes = _describe_sampling(seed=seed or None, networks=networks, draws=draws) if leaderboard else ()
    if loads is not None:
        conditions = at_loads(conditions, loads)
    if sweep is not None:
        conditions = swept(conditions, sweep)
    conditions = [replace(condition, metrics=metrics, record=bool(record)) for condition in conditions]
    names = [entry.name for entry in entries]
    if leaderboard:
        conditions = [replace(condition, entries=with_rules(entries, condition.scenario)) for condition in conditions]
        baseline = "the rule"
    else:
        baseline = baseline or ("sp-r-min" if "sp-r-min" in names else names[0])
        check_choice("baseline", baseline, dict.fromkeys(names))
    folder = None if out is None else Path(out)
    with folders.locked(folder), open_executor(workers, cluster) as executor:
        rows = run_sweep("evaluate", conditions, seed, folder, executor, progress)
        intervals = {entry.name: entry.policy.interval for one in conditions for entry in one.entries}
        summary = ranked(rows, conditions) if leaderboard else _summary(rows, conditions, baseline)
        summary = _add_details(summary, conditions, task_changes)
        if leaderboard:  # a changed task must not pass for the leaderboard's cell
            summary = label_changed_tasks(summary)
        evaluation = Evaluation(rows, summary, baseline, intervals, tuple(metrics), table_columns, notes)
        if folder:
            save_csv(evaluation.summary, folder / "summary.csv")
            figures.save(_figure(evaluation, conditions), folder / "latency")
            save_latex({"Evaluation": evaluation.table()}, evaluation.caption.splitlines(), folder / "summary.tex")
            save_delays(evaluation.summary, conditions, seed, folder)
            if scenario and scenario.networks:
                _save_first_instance(conditions[0], seed, folder)
    return evaluation


def _describe_sampling(**options: int | None) -> tuple[str, ...]:
    """Return a note if any of these options replaces the leaderboard's instances."""
    changes = format_options(**options)
    return (f"These are not the leaderboard's instances, because of {changes}.",) if changes else ()


def _add_details(summary: pd.DataFrame, conditions: list[Condition], task_changes: dict[str, str]) -> pd.DataFrame:
    details = describe_policies(conditions)
    summary = summary.assign(**{name: summary["policy"].map(values) for name, values in details.items()})
    if any(task_changes.values()):
        summary[TASK_CHANGES] = summary["task"].map(task_changes)
    return summary


def _loaded(instances: Iterable[Instance | PathLike]) -> list[Instance]:
    given = instances if isinstance(instances, Iterable) and not isinstance(instances, str) else [instances]
    found = [load_instance(one) if isinstance(one, str | os.PathLike) else checked_instance(one) for one in given]
    if not found:
        raise BpGymError("instances is empty. Give at least one, or leave it out.")
    return found


def _summary(rows: pd.DataFrame, conditions: list[Condition], baseline: str) -> pd.DataFrame:
    parts = []
    for condition in conditions:
        own = figures.Chart("", where=condition.labels).select(rows)
        given_networks = bool(condition.scenario.networks) and not condition.is_listed
        options = given_networks, not condition.is_listed, list(condition.metrics)
        parts.append(summarise(own, list(condition.labels), baseline, *options))
    return pd.concat(parts, ignore_index=True)


def _figure(evaluation: Evaluation, conditions: list[Condition]) -> figures.Figure:
    summary = label_changed_tasks(marked(evaluation.summary))
    condition = conditions[0]
    if RULE in summary and not (is_rule := summary["policy"] == summary[RULE]).all():
        summary = summary[~is_rule]
    tasks = [(task, {"task": task}) for task in summary["task"].unique()] if "task" in summary else [("", {})]
    for column in SWEPT.keys() & condition.labels:
        charts = []
        scenarios = {condition.labels.get("task"): condition.scenario for condition in conditions}
        for task, scenario in zip(tasks, scenarios.values(), strict=True):
            counts = [name for name in ("bids", "beacons", "collided") if name in scenario.mishaps]
            charts += [
                figures.Chart("latency", *task),
                *(figures.Chart(name, *task, slots=scenario.slots) for name in counts),
            ]
        return figures.lines(summary, column, charts)
    if "load" in summary:
        charts = [figures.Chart(metric, *task) for task in tasks for metric in (BACKLOG, "latency")]
        return figures.lines(summary, "load", charts, bounded=True)
    is_by_size = not ("task" in summary or condition.scenario.networks or condition.is_listed)
    is_by_size = is_by_size and evaluation.rows["nodes"].nunique() > 1
    if is_by_size:
        summary = marked(summarise(evaluation.rows, ["nodes"], evaluation.baseline))
    ratio = partial(figures.Chart, choose_latency_ratio(summary), baseline=evaluation.baseline)
    if "task" in summary:
        return figures.dots(summary, [ratio(*task) for task in tasks])
    charts = [figures.Chart("latency"), ratio(), figures.Chart("delivery_rate")]
    return figures.lines(summary, "nodes", charts) if is_by_size else figures.dots(summary, charts)


def _save_first_instance(condition: Condition, seed: int, folder: Path) -> None:
    """Flows and links under the user's own node names."""
    instance = condition.first_instance(seed)
    results = {entry.key: entry.policy.run(instance) for entry in condition.entries}
    flows = [{"policy": name} | row for name, result in results.items() for row in result.flow_table()]
    links = [{"policy": name} | row for name, result in results.items() for row in result.link_table()]
    save_csv(pd.DataFrame(flows), folder / "flows.csv")
    save_csv(pd.DataFrame(links), folder / "links.csv")
