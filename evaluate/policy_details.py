"""The conditions under which each policy plays. A table shows those that differ between its policies."""

import math
from collections.abc import Iterable

import pandas as pd

from bp_gym.agents import Constant, Policy, Random
from bp_gym.agents.catalogue import RULES
from bp_gym.agents.policy import player_of
from bp_gym.envs.local_control.envs import LocalView
from bp_gym.errors import BpGymError
from bp_gym.evaluate.locality import reach
from bp_gym.evaluate.running.sweep import Condition, Entry
from bp_gym.evaluate.text import format_decision_interval
from bp_gym.sim.schedulers import local_greedy

CENTRAL = "central"
# The summary's columns, and their headings in tables.
DETAIL_HEADINGS = {
    "selection": "Selection",
    "decision_interval": "Acts",
    "knowledge": "Knowledge",
    "backlog_metric": "Backlog metric",
    "maintenance": "Maintenance",
    "scheduler": "Scheduler",
    "training": "Training",
}


def describe_policies(conditions: Iterable[Condition]) -> pd.DataFrame:
    """Return the columns of `DETAIL_HEADINGS` by policy name. A cell lists each value among a policy's runs."""
    entries = {entry.key: entry for condition in conditions for entry in condition.entries}
    details = pd.DataFrame(map(_describe_entry, entries.values()), [entry.name for entry in entries.values()])
    return details.groupby(level=0, sort=False).agg(lambda values: " / ".join(filter(None, values.unique())))


def select_differences(details: pd.DataFrame) -> pd.DataFrame:
    """Return, under their headings, the columns whose values differ. Unfinished training is always among them."""
    names = [name for name in DETAIL_HEADINGS if name in details and details[name].nunique() > 1]
    if "training" in details and "training" not in names and details["training"].str.len().any():
        names.append("training")
    return details[names].rename(columns=DETAIL_HEADINGS)


def add_differences(table: pd.DataFrame, details: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with what differs between its policies: as columns if they are its rows, and otherwise as rows."""
    if "Policy" in table:
        policies = table["Policy"]
        differences = select_differences(details.reindex(policies).set_axis(table.index))
        differences = differences.drop(columns=table.columns, errors="ignore").fillna("")
        position = table.columns.get_loc("Policy") + 1
        return pd.concat([table.iloc[:, :position], differences, table.iloc[:, position:]], axis=1)
    differences = select_differences(details.loc[details.index.intersection(table.columns)])
    if differences.empty:
        return table
    return pd.concat([table, differences.T.rename_axis(table.columns[0]).reset_index()], ignore_index=True).fillna("")


def _describe_entry(entry: Entry) -> dict[str, str]:
    policy = entry.policy
    return {
        "selection": policy.selection,
        "decision_interval": format_decision_interval(policy.interval),
        "knowledge": _describe_knowledge(policy),
        "backlog_metric": policy.terms.scheme.backlog,
        "maintenance": policy.maintenance,
        "scheduler": _describe_scheduler(policy),
        "training": _describe_training(policy),
    }


def _describe_knowledge(policy: Policy) -> str:
    """A policy is central if it can read facts of the whole network, through its observation or its receptive field."""
    if policy.scheduler not in (None, local_greedy):
        return CENTRAL
    player = policy.player
    if player is None or player is RULES["local"].player or type(player) in (Constant, Random):
        return "local"
    if not isinstance(policy.terms.interface.view, LocalView):
        return CENTRAL
    try:
        hops = reach(policy)
    except BpGymError:
        return "unverified"
    return CENTRAL if hops == math.inf else f"local, reach {hops}"


def _describe_scheduler(policy: Policy) -> str:
    if policy.scheduler is None:
        return "greedy"
    function = getattr(policy.scheduler, "func", policy.scheduler)
    return getattr(function, "__name__", type(function).__name__)


def _describe_training(policy: Policy) -> str:
    progress = player_of(policy).unfinished_training
    if progress is None:
        return ""
    return f"unfinished: {progress.completed:,} of {progress.planned:,} instances"
