"""The baselines, the rules and the shipped agents on every task, each ranked beside its like."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from bp_gym.agents import Policy
from bp_gym.agents.catalogue import PACED
from bp_gym.agents.shipped import SHIPPED
from bp_gym.evaluate.ranking import RULE, geometric_means, ranked, with_rules
from bp_gym.evaluate.reports import tables
from bp_gym.evaluate.reports.experiment import Experiment, Findings
from bp_gym.evaluate.reports.figures import Chart, Figure, dots
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.measures import MEAN_DELAY
from bp_gym.evaluate.running.sweep import Condition, Entry
from bp_gym.evaluate.running.tasks import chosen_tasks, task_conditions
from bp_gym.evaluate.studies import distributed
from bp_gym.evaluate.studies.weights import recipe_of
from bp_gym.evaluate.text import marked, with_interval
from bp_gym.io.storage.folders import FORMAT_VERSION, version_of
from bp_gym.scenarios.tasks import SIGNALLING_TASKS, UNCERTAIN_TASKS, WIRED_TASKS
from bp_gym.seeds import Stream, generator
from bp_gym.sim.capacity import capacity_bound
from bp_gym.sim.schemes import Scheme

_PLANNING = (
    *("bp", "edr", "sp-r-min", "shortest-path", "gcn", "latency-gnn", "latency-gnn-shared"),
    *("prices", "prices-priority", "priority-gnn"),
)
_REACTING = "tracking", "control-gnn"
_SINCE_VERSION_4 = "tracking-every-2", "control-gnn-every-10", "network-gnn", "network-gnn-every-10"
_BOUNDED_NETWORKS = 10


def _conditions(runs: Sequence[Path], out: Path | None) -> list[Condition]:
    """Every shipped agent plays every task. A folder of an earlier version resumes with the policies that it had."""
    version, conditions = (out and version_of(out)) or FORMAT_VERSION, []
    planning = {name: Policy.named(name) for name in _PLANNING}
    planning["sp-r-min × 4, shared"] = Policy(Scheme("1/r", 4), None, "shared")
    reacting = {name: Policy.named(name) for name in _REACTING + _SINCE_VERSION_4 * (version >= 4)}
    if version < 4:
        from bp_gym.agents.neural import NeuralAgent
        from bp_gym.agents.neural.models import Architecture

        untrained = Architecture("control").build(generator(0, Stream.TRAINING))
        reacting["control-gnn, untrained"] = Policy.of(NeuralAgent(untrained, "sp-r-min"))
    reacts = {run: entry.policy.interval is not None for run, entry in zip(runs, entries_of(runs, []), strict=True)}
    once = _entries(planning, [run for run in runs if not reacts[run]])
    often = _entries(reacting, [run for run in runs if reacts[run]])
    shipped = _entries({name: Policy.named(name) for name in SHIPPED if name not in planning | reacting}, [])
    for name, scenario in chosen_tasks("all", out).items():
        is_hard = name in UNCERTAIN_TASKS + WIRED_TASKS
        entries = once + often * is_hard
        if version >= 5:
            # The other pace of an agent costs as much again, and says little where nothing is uncertain.
            own_pace = [entry for entry in often if is_hard or entry.name not in PACED]
            entries = once + own_pace + shipped
            entries = with_rules(
                [entry for entry in entries if name not in SIGNALLING_TASKS or _meets_signalling(entry)], scenario
            )
        conditions += task_conditions({name: scenario}, entries)
    return conditions


def _meets_signalling(entry: Entry) -> bool:
    return entry.name in (*SHIPPED, *distributed.BASELINES) or bool(entry.labels["recipe"])


def _entries(policies: dict[str, Policy], runs: Sequence[Path]) -> list[Entry]:
    recipes = [""] * len(policies) + [recipe_of(run) for run in runs]
    entries = entries_of(policies, []) + entries_of(runs, [])
    return [dataclasses.replace(entry, labels={"recipe": own}) for entry, own in zip(entries, recipes, strict=True)]


def _rankings(findings: Findings) -> tables.Tables:
    summary, found = marked(ranked(findings.rows, findings.conditions)), {}
    paces = {entry.name: entry.policy.interval for condition in findings.conditions for entry in condition.entries}
    groups = summary[~summary["task"].isin(SIGNALLING_TASKS)].groupby(RULE)
    for rule, own in sorted(groups, key=lambda group: (group[0] == "local", paces[group[0]] or math.inf)):
        cells, means = own.assign(cell=with_interval(own, "latency_ratio", 3)), geometric_means(own)
        table = cells.pivot(index="task", columns="policy", values="cell").loc[own["task"].unique()]
        order = np.log(own["latency_ratio"]).groupby(own["policy"]).mean().sort_values().index
        table = pd.concat([table, means.map("{:.3f}".format).where(means.notna())])[order].fillna("")
        who = "Local policies" if rule == "local" else "Policies"
        frequency = f"every {paces[rule]} slots" if paces[rule] else "once"
        caption = f"{who} that act {frequency}: mean latency ÷ that of {rule}."
        found[caption] = table.rename_axis(index="Task", columns=None).reset_index()
    return found


def _by_task(findings: Findings) -> tables.Tables:
    found = {}
    for condition in findings.conditions:
        name, summary = condition.labels["task"], findings.summary
        rows = summary[(summary["task"] == name) & (summary["recipe"] == "")].sort_values("latency")
        base = rows.set_index("policy").loc["sp-r-min"]
        columns = {
            "Policy": rows["policy"],
            "Mean ÷": with_interval(rows, "latency_ratio", 3),
            "p95 ÷": with_interval(rows, "latency_p95_ratio", 2),
            "Worst flow ÷": with_interval(rows, "worst_flow_latency_ratio", 2),
            "Delivered, points more": with_interval(rows, "delivery_rate_difference", 1, 100),
        }
        if MEAN_DELAY in rows:
            columns["Mean delay"] = with_interval(rows, MEAN_DELAY)
        if name in UNCERTAIN_TASKS:
            columns["Delivered (%)"] = with_interval(rows, "delivery_rate", 1, 100)
        if name == "overload":
            columns["Packets a slot"] = with_interval(rows, "throughput")
        caption = (
            f"{name}. {_load(condition, findings.seed)}sp-r-min has the mean {base['latency']:.0f}, the p95 "
            f"{base['latency_p95']:.0f} and the worst flow {base['worst_flow_latency']:.0f} slots, and delivers "
            f"{base['delivery_rate']:.1%}."
        )
        found[caption] = pd.DataFrame(columns)
    return found


def _load(condition: Condition, seed: int) -> str:
    if condition.scenario.changes:
        return ""
    shares = [1 / capacity_bound(instance, averaged=True) for instance in condition.sample(seed, _BOUNDED_NETWORKS)]
    return f"The mean load is {np.median(shares):.2f} of the capacity bound. "


def _figure(findings: Findings) -> Figure:
    """The policies that react, each over its rule, on the tasks where reacting counts."""
    hard = [one for one in findings.conditions if one.labels["task"] in UNCERTAIN_TASKS + WIRED_TASKS]
    summary = ranked(findings.rows, hard or findings.conditions)
    summary = summary[(summary["recipe"] == "") & (summary["policy"] != summary[RULE])]
    summary = marked(summary[summary[RULE].str.startswith("tracking")] if hard else summary)
    charts = [Chart("latency_ratio", task, {"task": task}, baseline="the rule") for task in summary["task"].unique()]
    return dots(summary, charts)


def leaderboard(runs: Sequence[Path] = (), out: Path | None = None) -> Experiment:
    """`runs` are further run folders. Those that differ only in their seed show the spread of training."""
    return Experiment(
        "Leaderboard", partial(_conditions, runs, out), [_rankings, distributed.ranking, _by_task], _figure
    )
