"""The tasks with signalling: what distributed agents gain over the rule `local`, and what central ones lose."""

from collections.abc import Sequence

from bp_gym.agents import Policy
from bp_gym.evaluate.policy_details import CENTRAL
from bp_gym.evaluate.ranking import geometric_means, ranked
from bp_gym.evaluate.reports.experiment import Experiment, Findings, Tables
from bp_gym.evaluate.reports.figures import Chart, Figure, dots
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.evaluate.running.tasks import task_conditions
from bp_gym.evaluate.text import marked, with_interval
from bp_gym.scenarios.tasks import SIGNALLING_TASKS
from bp_gym.sim.schemes import Scheme

BASELINES = "local", "sp-r-min", "sp-r-min × 4, shared", "tracking"


def ranking(findings: Findings) -> Tables:
    conditions = [one for one in findings.conditions if one.labels["task"] in SIGNALLING_TASKS]
    if not conditions:
        return {}
    summary = marked(ranked(findings.rows, conditions))
    messages = summary[["bids", "beacons"]].sum(axis=1) / conditions[0].scenario.slots
    cells = [
        f"{cell}; {count:,.0f}"
        for cell, count in zip(with_interval(summary, "latency_ratio", 3), messages, strict=True)
    ]
    table = summary.assign(cell=cells).pivot(index="policy", columns="task", values="cell")[list(SIGNALLING_TASKS)]
    means = geometric_means(summary).iloc[0]
    knowledge = findings.policy_details["knowledge"]
    table = table.assign(**{"Geometric mean": means.map("{:.3f}".format)})
    order = sorted(table.index, key=lambda name: (knowledge.get(name, CENTRAL) == CENTRAL, means[name]))
    caption = "Under signalling: mean latency ÷ that of local, and then the bids and beacons in a slot."
    return {caption: table.loc[order].rename_axis(index="Policy", columns=None).reset_index()}


def _conditions() -> Sequence[Condition]:
    policies = {
        name: Policy.named(name) for name in ("local-gnn", "local", "sp-r-min", "tracking", "network-gnn-every-10")
    }
    policies["sp-r-min × 4, shared"] = Policy(Scheme("1/r", 4), None, "shared")
    return task_conditions(SIGNALLING_TASKS, entries_of(policies, []))


def _figure(findings: Findings) -> Figure:
    return dots(
        marked(findings.summary), [Chart("latency_ratio", task, {"task": task}, "local") for task in SIGNALLING_TASKS]
    )


DISTRIBUTED = Experiment("Distributed agents", _conditions, [ranking], _figure, "local")
