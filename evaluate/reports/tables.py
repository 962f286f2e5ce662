"""Tables that several experiments use."""

import pandas as pd

from bp_gym.evaluate.reports.experiment import Findings, Tables, Tabulate
from bp_gym.evaluate.text import with_interval


def grid(caption: str, across: str, metric: str, digits: int = 1) -> Tabulate:
    """A row for each policy, and a column for each value of `across`."""

    def tabulate(findings: Findings) -> Tables:
        summary = findings.summary
        cells = summary.assign(cell=with_interval(summary, metric, digits))
        table = cells.pivot(index="policy", columns=across, values="cell")
        return {
            caption: table.loc[cells["policy"].unique(), cells[across].unique()].rename_axis("Policy").reset_index()
        }

    return tabulate


def metrics(caption: str, *names: str) -> Tabulate:
    """A row for each policy, and a column for each metric."""

    def tabulate(findings: Findings) -> Tables:
        summary = findings.summary
        columns = {
            name.replace("_", " ").capitalize(): with_interval(summary, name, 1 if name.endswith("latency") else 3)
            for name in names
        }
        return {caption: pd.DataFrame({"Policy": summary["policy"], **columns})}

    return tabulate
