"""Each statistic of a summary, as a function of totals over units."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bp_gym.evaluate.running.measures import BACKLOG, FAIRNESS, KINDS, MEAN_DELAY, SLOTS, TAILS, TRANSMISSIONS
from bp_gym.evaluate.running.sweep import RUN
from bp_gym.evaluate.statistics.coverage import CUSTOM
from bp_gym.evaluate.statistics.intervals import Scale, Statistic, Table
from bp_gym.sim.instance import MISHAPS

GEOMETRIC = "latency_geometric_ratio"
INSTANCE = ["nodes", "network", "draw"]  # the columns that identify an instance
_FLOW_COUNTS = {f"{prefix}{name}": f"{prefix}flows" for prefix in KINDS for name in ("latency", "delivery_rate")}
_BUILTIN_METRICS = (*_FLOW_COUNTS, MEAN_DELAY, "throughput", *TAILS, BACKLOG, FAIRNESS, TRANSMISSIONS, *MISHAPS)
_RATIO_METRICS = ("latency", *TAILS, "throughput")


class Estimate(NamedTuple):
    """One statistic of one policy."""

    name: str
    coverage_key: str
    statistic: Statistic
    table: Table  # (units, columns): a weighted sum and its weight, and for a comparison, those of the baseline
    run_tables: list[Table]  # for each policy with several runs, the table without each: (runs, units, columns)
    scale: Scale
    is_comparison: bool = False


class _Pooled(NamedTuple):
    """A metric of one policy: its weighted sum and its weight on each unit."""

    by_unit: Table  # (units, 2)
    without_each_run: Table  # (runs, units, 2), with no runs if there is only one


class PolicyRows:
    """The rows of one policy. `units` has the values of the columns that identify each unit."""

    def __init__(self, rows: pd.DataFrame, units: pd.MultiIndex) -> None:
        self.rows = rows
        self._unit_count = len(units)
        self._unit_index = units.get_indexer(pd.MultiIndex.from_frame(rows[units.names]))
        self._run_index = pd.factorize(rows[RUN])[0] if RUN in rows else np.zeros(len(rows), np.intp)

    def pool_metric(self, metric: str, excluded_instances: pd.MultiIndex | None = None) -> _Pooled:
        """Sum a metric on each unit, without its NaN values and without `excluded_instances`."""
        values = self.rows[metric].to_numpy(float)
        is_included = ~np.isnan(values)
        if excluded_instances is not None and len(excluded_instances):
            is_included &= ~pd.MultiIndex.from_frame(self.rows[INSTANCE]).isin(excluded_instances)
        weights = np.where(is_included, self._get_weights(metric), 0)
        terms = np.column_stack([np.where(is_included, values, 0) * weights, weights])
        by_run = np.zeros((self._run_index.max() + 1, self._unit_count, 2))
        np.add.at(by_run, (self._run_index, self._unit_index), terms)
        by_unit = by_run.sum(axis=0)
        return _Pooled(by_unit, by_unit - by_run if len(by_run) > 1 else by_run[:0])

    def find_nan_instances(self, metric: str) -> pd.MultiIndex:
        """Return the instances on which the metric is NaN in any training run."""
        return pd.MultiIndex.from_frame(self.rows.loc[self.rows[metric].isna(), INSTANCE])

    def _get_weights(self, metric: str) -> Any:
        if metric in _FLOW_COUNTS:
            return self.rows[_FLOW_COUNTS[metric]].to_numpy(float)
        if metric == MEAN_DELAY:  # the delivered packets
            return (self.rows["throughput"] * self.rows[SLOTS]).to_numpy(float)
        return 1.0


def create_estimates(
    policy: PolicyRows, baseline: PolicyRows | None, slots: float, custom_metrics: Sequence[str]
) -> Iterator[Estimate]:
    """Yield the means of `policy`, and then its comparisons with `baseline`. No delay exceeds `slots`."""

    def get_key(metric: str) -> str:
        return CUSTOM if metric in (*custom_metrics, *MISHAPS) else metric

    for metric in (*_BUILTIN_METRICS, *custom_metrics):
        if metric in policy.rows:
            table, without_each_run = policy.pool_metric(metric)
            yield Estimate(metric, get_key(metric), _compute_mean, table, [without_each_run], _get_scale(metric, slots))
    if baseline is None:
        return
    logarithmic = Scale(is_logarithmic=True)
    for metric in (*_RATIO_METRICS, *custom_metrics):
        table, run_tables = _pair_metric(policy, baseline, metric, is_custom=metric in custom_metrics)
        key = f"{get_key(metric)}_ratio"
        yield Estimate(f"{metric}_ratio", key, _compute_ratio, table, run_tables, logarithmic, is_comparison=True)
    table, run_tables = _pair_metric(policy, baseline, "latency")
    table, *run_tables = map(_compute_log_ratios, (table, *run_tables))
    yield Estimate(GEOMETRIC, GEOMETRIC, _compute_geometric_mean, table, run_tables, logarithmic, is_comparison=True)
    for metric, max_difference in ("latency", slots), ("delivery_rate", 1):
        table, run_tables = _pair_metric(policy, baseline, metric)
        name = f"{metric}_difference"
        scale = Scale(min_value=-max_difference, max_value=max_difference)
        yield Estimate(name, name, _compute_difference, table, run_tables, scale, is_comparison=True)


def _get_scale(metric: str, slots: float) -> Scale:
    """Delays are skewed, and the episode's length caps them. Without a cap, a logarithm allows any upper bound."""
    if metric not in _BUILTIN_METRICS:
        return Scale()
    if "latency" in metric or metric == MEAN_DELAY:
        return Scale(is_logarithmic=True, min_value=0, max_value=slots)
    if metric == FAIRNESS or metric.endswith("delivery_rate"):
        return Scale(min_value=0, max_value=1)
    return Scale(min_value=1 if metric == TRANSMISSIONS else 0)


def _pair_metric(
    policy: PolicyRows, baseline: PolicyRows, metric: str, is_custom: bool = False
) -> tuple[Table, list[Table]]:
    """Return the columns of both policies side by side, on the instances where both have the metric."""
    # A built-in metric of a comparison is NaN only on an instance without packets, and so for both policies.
    excluded = policy.find_nan_instances(metric).append(baseline.find_nan_instances(metric)) if is_custom else None
    left = policy.pool_metric(metric, excluded)
    right = baseline.pool_metric(metric, excluded)

    def join_columns(*tables: Table) -> Table:
        return np.concatenate(np.broadcast_arrays(*tables), axis=-1)

    run_tables = [
        join_columns(left.without_each_run, right.by_unit),
        join_columns(left.by_unit, right.without_each_run),
    ]
    return join_columns(left.by_unit, right.by_unit), run_tables


@np.errstate(all="ignore")
def _compute_log_ratios(paired: Table) -> Table:
    """Return for each unit the logarithm of its ratio and a weight of 1. A unit without packets has 0 and 0."""
    has_packets = paired[..., 1] > 0
    logarithms = np.log(_compute_ratio(np.moveaxis(paired, -1, 0)))
    logarithms = np.where(np.isfinite(logarithms), logarithms, np.nan)
    return np.stack([np.where(has_packets, logarithms, 0), has_packets], axis=-1)


def _compute_mean(totals: Any) -> Any:
    return totals[0] / totals[1]


def _compute_ratio(totals: Any) -> Any:
    return _compute_mean(totals) / _compute_mean(totals[2:])


def _compute_difference(totals: Any) -> Any:
    return _compute_mean(totals) - _compute_mean(totals[2:])


def _compute_geometric_mean(totals: Any) -> Any:
    return np.exp(_compute_mean(totals))
