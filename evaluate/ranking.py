"""How the leaderboard ranks a policy: on each task, by its latency over that of the rule of its own pace and kind."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bp_gym.agents import Policy
from bp_gym.envs.local_control.envs import LocalView
from bp_gym.errors import BpGymError
from bp_gym.evaluate.running.sweep import RUN, Condition, Entry
from bp_gym.evaluate.statistics import summarise
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import SIGNALLING_TASKS, TASKS, UNCERTAIN_TASKS, WIRED_TASKS

RULE = "rule"  # the summary's column that names a row's baseline
_FAMILIES = {"uncertain": UNCERTAIN_TASKS, "wired": WIRED_TASKS, "signalling": SIGNALLING_TASKS}
FAMILIES = {"ideal": tuple(name for name in TASKS if not any(name in own for own in _FAMILIES.values())), **_FAMILIES}


def is_local(policy: Policy) -> bool:
    """Whether it is an agent of `LocalControl-v0`, or the rule `local`."""
    return isinstance(policy.terms.interface.view, LocalView) or policy.player is Policy.named("local").player


def rule_for(policy: Policy, scenario: Scenario) -> Policy:
    """Under signalling, every policy meets `local`. Elsewhere, a policy that knows the whole network meets its like."""
    if not is_local(policy) and scenario.signalling:
        return Policy.named("local")
    rule = Policy.named("local" if is_local(policy) else "tracking" if policy.interval else "prices-priority")
    if rule.interval == policy.interval or policy.interval is None:
        return rule
    return dataclasses.replace(rule, interval=policy.interval, name=f"{rule.name}-every-{policy.interval}")


def with_rules(entries: Sequence[Entry], scenario: Scenario) -> list[Entry]:
    """The entries, and after them each of their rules that is not among them."""
    found = list(entries)
    for entry in entries:
        rule = rule_for(entry.policy, scenario)
        if not (namesakes := [other for other in found if other.name == rule.name]):
            labels = {name: 0 if name == RUN else "" for name in entry.labels}
            found.append(Entry(str(rule.name), rule, str(rule.scheme), str(rule.name), labels))
        elif namesakes[0].policy != rule:
            raise BpGymError(f"{rule.name} is the name of one of the leaderboard's rules. Give your agent another.")
    return found


def ranked(rows: pd.DataFrame, conditions: Sequence[Condition]) -> pd.DataFrame:
    """A summary in which each policy is compared with its rule. A policy whose rule did not play is left out."""
    parts = []
    for condition in conditions:
        own = rows[rows["task"] == condition.labels["task"]]
        rules = pd.Series({entry.name: rule_for(entry.policy, condition.scenario).name for entry in condition.entries})
        for rule in rules[rules.isin(rules.index)].unique():
            summary = summarise(own[own["policy"].map(rules) == rule], ["task"], rule, metrics=list(condition.metrics))
            parts.append(summary.assign(**{RULE: rule}))
    return pd.concat(parts, ignore_index=True)


def geometric_means(summary: pd.DataFrame) -> pd.DataFrame:
    """The geometric means of each policy's latency ratios: a row for each whole family of tasks, and one for all."""
    logarithms = np.log(summary.pivot(index="task", columns="policy", values="latency_ratio"))
    groups = {f"{name} tasks": list(tasks) for name, tasks in FAMILIES.items() if set(tasks) <= set(logarithms.index)}
    if len(logarithms) > max(map(len, groups.values()), default=1):
        groups[f"all {len(logarithms)} tasks"] = list(logarithms.index)
    means = {f"{name}, geometric mean": logarithms.loc[tasks].mean(skipna=False) for name, tasks in groups.items()}
    return np.exp(pd.DataFrame(means, logarithms.columns, dtype=float).T)
