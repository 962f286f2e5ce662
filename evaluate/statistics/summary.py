"""Pooled means with 95% intervals.

Draws on one network are not independent, so the unit is a whole network, and each size is a stratum. All policies leave
out the same units, which pairs their comparisons. The training runs of a policy are the units of one more stratum.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bp_gym.evaluate.running.measures import BACKLOG, SAW_FUTURE, SLOTS, TAILS
from bp_gym.evaluate.running.sweep import RUN
from bp_gym.evaluate.statistics.coverage import get_min_units
from bp_gym.evaluate.statistics.estimates import GEOMETRIC, INSTANCE, Estimate, PolicyRows, create_estimates
from bp_gym.evaluate.statistics.intervals import compute_bounds

WITHOUT_INTERVAL = "without_interval"
# The reasons that the column WITHOUT_INTERVAL gives.
SINGLE_UNIT = "a single network or draw of its size shows no spread"
TOO_FEW_UNITS = "the sample is too small for 90% coverage"
TOO_SKEWED = "the metric is too skewed for 90% coverage"
CONSTANT = "it is the same on every network or draw"
TOO_FEW_POSITIVE = "too few networks or draws are above 0"
REASONS = SINGLE_UNIT, TOO_FEW_UNITS, TOO_SKEWED, CONSTANT, TOO_FEW_POSITIVE


class Sample(NamedTuple):
    """How some rows divide into independent units."""

    units: pd.MultiIndex
    strata: NDArray[np.intp]  # (units,)
    draws_per_unit: float
    slots: float  # of the longest episode


class _Interval(NamedTuple):
    low: float = np.nan
    high: float = np.nan
    missing_reason: str = ""


def summarise(
    rows: pd.DataFrame,
    by: Sequence[str] = (),
    baseline: str | None = None,
    given_networks: bool = False,
    by_size: bool = True,
    metrics: Sequence[str] = (),
) -> pd.DataFrame:
    """Return a row for each policy and each value of the columns `by`. `x_low` and `x_high` bound each metric x.

    Where the sample supports no interval, the bounds are NaN, and `without_interval` says why.

    Args:
        rows: One for each instance and policy.
        by: The columns to group by.
        baseline: The policy that `x_ratio`, `x_difference` and `win_rate` compare with.
        given_networks: Whether the networks are no sample, so that only their draws vary.
        by_size: Whether the sizes were fixed beforehand, and so are strata.
        metrics: Further columns. Each gets a mean, a ratio, and `x_instances`, the count of those without NaN.
    """
    label_columns = [name for name in rows.loc[:, "policy":"nodes"].columns[:-1] if name != RUN]
    rows = rows.assign(**{name: np.nan for name in (*TAILS, BACKLOG) if name not in rows})
    if not by_size:
        rows = rows.assign(nodes=0)
    summary = []
    for labels, group in rows.groupby(list(by), sort=False) if by else [((), rows)]:
        sample = describe_sample(group, given_networks)
        policies = {name: PolicyRows(frame, sample.units) for name, frame in group.groupby("policy", sort=False)}
        for policy in policies.values():
            row = dict(zip(by, labels, strict=True)) | dict(policy.rows[label_columns].iloc[0])
            summary.append(row | _summarise_policy(policy, policies.get(baseline), sample, metrics))
    return pd.DataFrame(summary)


def describe_sample(rows: pd.DataFrame, given_networks: bool) -> Sample:
    """The units are the networks. If those are given, or if there is one of each size, they are the draws."""
    unit_columns = INSTANCE if given_networks or rows["network"].nunique() == 1 else INSTANCE[:2]
    units = rows.groupby(unit_columns).size().index
    return Sample(
        units=units,
        strata=pd.factorize(units.droplevel(-1))[0],
        draws_per_unit=len(rows.drop_duplicates(INSTANCE)) / len(units),
        slots=rows[SLOTS].max() if SLOTS in rows else np.inf,
    )


def list_missing_reasons(summary: pd.DataFrame, statistics: Sequence[str]) -> list[str]:
    """Return the reasons why any of `statistics` has no interval in some row of `summary`."""
    groups = [group.rpartition(": ") for text in summary[WITHOUT_INTERVAL].unique() for group in text.split("; ")]
    reasons = {reason for names, _, reason in groups if set(names.split(", ")) & set(statistics)}
    return [reason for reason in REASONS if reason in reasons]


def choose_latency_ratio(summary: pd.DataFrame) -> str:
    """Return the column to lead with: `latency_ratio`, or its geometric mean if only that has intervals."""
    has_only_geometric = summary["latency_ratio_low"].isna() & summary[f"{GEOMETRIC}_low"].notna()
    return GEOMETRIC if has_only_geometric.any() else "latency_ratio"


def _summarise_policy(
    policy: PolicyRows, baseline: PolicyRows | None, sample: Sample, metrics: Sequence[str]
) -> dict[str, Any]:
    rows = policy.rows
    run_count = rows[RUN].nunique() if RUN in rows else 1
    summary: dict[str, Any] = {"instances": len(rows) // run_count}
    names_by_reason = defaultdict(list)
    for estimate in create_estimates(policy, baseline, sample.slots, metrics):
        with np.errstate(all="ignore"):
            value = float(estimate.statistic(estimate.table.sum(axis=0)))
        if not np.isfinite(value):
            value = np.nan
            interval = _Interval()
        elif policy is baseline and estimate.is_comparison:  # it equals itself, whatever the sample
            interval = _Interval(value, value)
        else:
            interval = _compute_interval(estimate, sample)
        name = estimate.name
        summary |= {name: value, f"{name}_low": interval.low, f"{name}_high": interval.high}
        if interval.missing_reason:
            names_by_reason[interval.missing_reason].append(name)
    for metric in metrics:
        summary[f"{metric}_instances"] = len(rows[rows[metric].notna()].drop_duplicates(INSTANCE))
    summary[SAW_FUTURE] = bool(np.any(rows.get(SAW_FUTURE, False)))
    if baseline is not None:
        summary["win_rate"] = np.nan if policy is baseline else _compute_win_rate(rows, baseline.rows)
    summary[WITHOUT_INTERVAL] = "; ".join(f"{', '.join(names)}: {reason}" for reason, names in names_by_reason.items())
    if RUN in rows:
        summary["runs"] = run_count
    return summary


def _compute_interval(estimate: Estimate, sample: Sample) -> _Interval:
    if np.bincount(sample.strata).min() < 2:
        return _Interval(missing_reason=SINGLE_UNIT)
    min_units = get_min_units(estimate.coverage_key, sample.draws_per_unit)
    if min_units is None:
        return _Interval(missing_reason=TOO_SKEWED)
    if np.count_nonzero(estimate.table[:, 1]) < min_units:
        return _Interval(missing_reason=TOO_FEW_UNITS)
    run_totals = [tables.sum(axis=1).T for tables in estimate.run_tables if len(tables)]
    low, high = compute_bounds(estimate.statistic, estimate.table, sample.strata, estimate.scale, run_totals)
    if not np.isfinite([low, high]).all():
        return _Interval(missing_reason=TOO_FEW_POSITIVE)
    if low == high:
        return _Interval(missing_reason=CONSTANT)
    return _Interval(float(low), float(high))


def _compute_win_rate(rows: pd.DataFrame, baseline_rows: pd.DataFrame) -> float:
    """Return the fraction of instances with the lower latency, over all pairs of runs. A tie is no win."""
    pairs = rows[[*INSTANCE, "latency"]].merge(baseline_rows[[*INSTANCE, "latency"]], on=INSTANCE).dropna()
    return float((pairs["latency_y"] - pairs["latency_x"] > 1e-9).mean())
