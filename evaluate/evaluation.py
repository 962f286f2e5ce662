"""What `evaluate` returns, and its table."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from bp_gym.evaluate.policy_details import select_differences
from bp_gym.evaluate.ranking import RULE, geometric_means
from bp_gym.evaluate.reports.columns import check_table_columns, create_columns
from bp_gym.evaluate.running.axes import SWEPT
from bp_gym.evaluate.running.measures import BACKLOG, LATENCY_NOTE, MEAN_DELAY
from bp_gym.evaluate.running.tasks import TASK_CHANGES, label_changed_tasks
from bp_gym.evaluate.statistics.estimates import GEOMETRIC
from bp_gym.evaluate.statistics.summary import choose_latency_ratio, list_missing_reasons
from bp_gym.evaluate.text import marked, plain
from bp_gym.sim.instance import MISHAPS

_DEFAULT_COLUMNS = (
    "latency",
    MEAN_DELAY,
    "latency_ratio",
    GEOMETRIC,
    "win_rate",
    "latency_p95",
    "delivery_rate",
    "throughput",
    BACKLOG,
    *MISHAPS,
)
_LEADERBOARD_COLUMNS = "latency", MEAN_DELAY, "latency_ratio", "delivery_rate"


@dataclass(frozen=True, repr=False)
class Evaluation:
    """The result of `evaluate`. Printing it gives a table. docs/evaluation.md lists the columns of the data frames."""

    rows: pd.DataFrame  # one for each instance and policy
    summary: pd.DataFrame  # one for each policy, and task if there are any
    baseline: str
    intervals: Mapping[str, int | None] = field(default_factory=dict)  # each policy's slots between actions
    metrics: tuple[str, ...] = ()  # the names of the user's own
    table_columns: tuple[str, ...] = ()  # those that `table` shows, unless it shows the default ones
    notes: tuple[str, ...] = ()  # further lines of the caption

    def table(self, columns: Sequence[str] = ()) -> pd.DataFrame:
        """The summary as text, as it is printed and written to `summary.tex`.

        Whatever differs between the rows, such as the selection, always has a column.

        Args:
            columns: The summary's columns to show beside the policy, such as `["latency", "fairness"]`.
        """
        summary = label_changed_tasks(marked(self.summary))
        table = _create_label_columns(summary)
        available = create_columns(self.baseline, self.metrics)
        for name in self._select_columns(columns):
            heading, format_cells, is_custom = available[name]
            builtin_headings = [column.heading for column in available.values() if not column.is_custom]
            while is_custom and (heading in table or heading in builtin_headings):
                heading += " (custom)"
            table[heading] = format_cells(summary, name) if name in summary else ""
        return self._arrange_ranking(table, summary) if RULE in summary else table

    @property
    def caption(self) -> str:
        """What the table's numbers rest on, with one statement on each line."""
        return "\n".join([self._describe_sample(), *self.notes, *self._describe_rows(), *self._describe_columns()])

    def __repr__(self) -> str:
        return f"{plain(self.table())}\n{self.caption}"

    def _select_columns(self, columns: Sequence[str] = ()) -> list[str]:
        if requested := check_table_columns(columns, self.metrics) or self.table_columns:
            return list(requested)
        summary = self.summary
        defaults = _LEADERBOARD_COLUMNS if RULE in summary else _DEFAULT_COLUMNS
        names = [name for name in defaults if name in summary and (name != BACKLOG or summary[name].notna().any())]
        if choose_latency_ratio(summary) == GEOMETRIC:
            names = list(dict.fromkeys([GEOMETRIC, *names]))
        for metric in self.metrics:
            # Means over different instances cannot be compared, so the paired ratio stands beside them.
            names += [metric, f"{metric}_ratio"] if self._has_nan(metric) else [metric]
        return names

    def _has_nan(self, metric: str) -> bool:
        return bool((self.summary[f"{metric}_instances"] < self.summary["instances"]).any())

    def _arrange_ranking(self, table: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
        """Policy by policy: its tasks, and then its geometric means. The baselines' rows would all say 1."""
        is_baseline = self.summary["policy"] == self.summary[RULE]
        parts = []
        for policy, policy_table in table[~is_baseline | is_baseline.all()].groupby("Policy", sort=False):
            means = geometric_means(summary.loc[policy_table.index]).iloc[:, 0]
            cells = {"Task": means.index, "Policy": policy, f"÷ {self.baseline}": list(means.map("{:.3f}".format))}
            parts += [policy_table, pd.DataFrame(cells)]
        return pd.concat(parts, ignore_index=True).fillna("")

    def _describe_sample(self) -> str:
        summary = self.summary
        sample_size = f"{' or '.join(map(str, summary['instances'].unique()))} instances"
        if "task" in summary:
            sample_size += " for each task"
        if "load" in summary:
            sample_size += " at each load"
        if any(name in summary for name in SWEPT):
            sample_size += " at each value"
        description = f"{sample_size}. In brackets: 95% intervals, paired for the ratio."
        return f"{description} They cover training runs too." if "runs" in summary else description

    def _describe_rows(self) -> Iterator[str]:
        summary = label_changed_tasks(self.summary)
        if TASK_CHANGES in summary:
            for task, changes in summary[["task", TASK_CHANGES]].drop_duplicates().to_numpy():
                if changes:
                    yield f"{task} differs from the task of that name in: {changes}."
        differences = select_differences(summary)
        if RULE in summary and not differences.empty:
            is_baseline = summary["policy"] == summary[RULE]
            for name, rows in differences.set_index(summary["policy"])[is_baseline.to_numpy()].groupby(level=0):
                cells = [f"{heading}: {value}" for heading, value in rows.iloc[0].items()]
                yield f"The rule {name} has {'; '.join(cells)}."
        if "Knowledge" in differences:
            yield "A central policy can read facts of the whole network, and a local one only those of nearby nodes."

    def _describe_columns(self) -> Iterator[str]:
        names = self._select_columns()
        if any("latency" in name or name == MEAN_DELAY for name in names):
            yield LATENCY_NOTE
        if GEOMETRIC in names:
            yield "The geometric mean is that of each network's latency ratio, so no single network dominates it."
        if "win_rate" in names:
            yield f"A win is an instance with a lower latency than that of {self.baseline}."
        if any(self._has_nan(metric) for metric in self.metrics if metric in names):
            yield "n counts the instances on which a metric is not NaN. Its ratio uses those that both policies have."
        if counted := [name.capitalize() for name in MISHAPS if name in names]:
            yield f"These columns are counts in an episode: {', '.join(counted)}."
        with_brackets = [name for name in ("latency", "latency_ratio", GEOMETRIC, *self.metrics) if name in names]
        if reasons := list_missing_reasons(self.summary, with_brackets):
            yield f"A number has no interval where {', or where '.join(reasons)}."


def _create_label_columns(summary: pd.DataFrame) -> pd.DataFrame:
    """Return the columns that say what each row is."""
    labels = {}
    if "task" in summary:
        labels["Task"] = summary["task"]
    if "load" in summary:
        labels["Load"] = summary["load"].map("{:g}".format)
    labels |= {f"Signalling's {field}": summary[name] for name, field in SWEPT.items() if name in summary}
    labels["Policy"] = summary["policy"]
    if "runs" in summary:
        labels["Runs"] = summary["runs"]
    labels |= dict(select_differences(summary).items())
    if RULE in summary:
        labels["Rule"] = summary[RULE]
    return pd.DataFrame(labels)
