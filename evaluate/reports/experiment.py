"""What it takes to declare an experiment."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from bp_gym.evaluate.reports.figures import Figure
from bp_gym.evaluate.running.sweep import Condition


@dataclass(frozen=True)
class Findings:
    conditions: Sequence[Condition]
    seed: int
    rows: pd.DataFrame
    summary: pd.DataFrame  # over all sizes
    by_size: pd.DataFrame | None
    policy_details: pd.DataFrame  # from `describe_policies`


Tables = dict[str, pd.DataFrame]  # by their captions
Tabulate = Callable[[Findings], Tables]


@dataclass(frozen=True)
class Experiment:
    title: str
    conditions: Callable[[], Sequence[Condition]]
    tables: Sequence[Tabulate]
    figure: Callable[[Findings], Figure]
    baseline: str | None = "sp-r-min"  # the policy of the paired comparisons
    by_size: bool = False  # whether the figure needs a summary for each size
