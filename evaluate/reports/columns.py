"""The metrics that a table of an evaluation can show: the heading and the cells of each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bp_gym.errors import BpGymError, check_choice
from bp_gym.evaluate.running.measures import BACKLOG, FAIRNESS, MEAN_DELAY, TRANSMISSIONS
from bp_gym.evaluate.statistics.estimates import GEOMETRIC
from bp_gym.evaluate.text import with_interval
from bp_gym.sim.instance import MISHAPS

_SIGNIFICANT_DIGITS = 4
_FIXED_POINT_EXPONENTS = range(-3, 9)  # other magnitudes are written in scientific notation


class Column(NamedTuple):
    heading: str
    format_cells: Callable[[pd.DataFrame, str], list[str]]  # from a summary and the name of one of its columns
    is_custom: bool = False


def create_columns(baseline: str, custom_metrics: Sequence[str]) -> dict[str, Column]:
    """Return the columns by their names in a summary."""
    ratio = partial(with_interval, digits=3)
    percentage = partial(with_interval, scale=100)
    columns = {
        "latency": Column("Latency (slots)", with_interval),
        MEAN_DELAY: Column("Mean delay", partial(_format_values, ".1f")),
        "latency_ratio": Column(f"÷ {baseline}", ratio),
        GEOMETRIC: Column(f"Geometric mean ÷ {baseline}", ratio),
        "win_rate": Column("Wins (%)", partial(_format_values, ".0f", scale=100)),
        "latency_p95": Column("p95", partial(_format_values, ".0f")),
        "delivery_rate": Column("Delivered (%)", percentage),
        "throughput": Column("Packets a slot", partial(_format_values, ".2f")),
        BACKLOG: Column("Backlog", partial(_format_values, ",.0f")),
        **{name: Column(name.capitalize(), partial(_format_values, ",.0f")) for name in MISHAPS},
        FAIRNESS: Column("Fairness", ratio),
        TRANSMISSIONS: Column("Transmissions per delivery", partial(with_interval, digits=2)),
        "worst_flow_latency": Column("Worst flow (slots)", with_interval),
        "latency_p95_ratio": Column(f"p95 ÷ {baseline}", ratio),
        "worst_flow_latency_ratio": Column(f"Worst flow ÷ {baseline}", ratio),
        "throughput_ratio": Column(f"Throughput ÷ {baseline}", ratio),
        "latency_difference": Column(f"Slots more than {baseline}", with_interval),
        "delivery_rate_difference": Column(f"Delivered, points more than {baseline}", percentage),
    }
    for flow_type in "streaming", "bursty":
        columns[f"{flow_type}_latency"] = Column(f"Latency, {flow_type} (slots)", with_interval)
        columns[f"{flow_type}_delivery_rate"] = Column(f"Delivered, {flow_type} (%)", percentage)
    for name in custom_metrics:
        columns[name] = Column(name, _format_custom_metric, is_custom=True)
        columns[f"{name}_ratio"] = Column(f"{name} ÷ {baseline}", ratio, is_custom=True)
    return columns


def check_table_columns(columns: Sequence[str], custom_metrics: Sequence[str]) -> tuple[str, ...]:
    """Return the names as a tuple, or raise `BpGymError` if a table cannot show one of them."""
    if isinstance(columns, str):
        columns = [columns]
    if not isinstance(columns, Sequence):
        raise BpGymError(f"The table's columns must be a list of names, such as ['latency'], not {columns!r:.40}.")
    for name in columns:
        check_choice("column of the table", name, create_columns("", custom_metrics))
    return tuple(dict.fromkeys(columns))


def _format_values(specification: str, summary: pd.DataFrame, name: str, scale: float = 1) -> list[str]:
    return ["" if pd.isna(value) else format(scale * value, specification) for value in summary[name]]


def _format_custom_metric(summary: pd.DataFrame, name: str) -> list[str]:
    """The unit is unknown, so the largest value decides the notation. A mean over fewer instances has their count."""
    exponent = int(np.floor(np.log10(np.nan_to_num(summary[name].abs().max()) or 1)))
    if exponent in _FIXED_POINT_EXPONENTS:
        cells = with_interval(summary, name, max(_SIGNIFICANT_DIGITS - 1 - exponent, 0))
    else:
        cells = with_interval(summary, name, _SIGNIFICANT_DIGITS - 1, notation="e")
    counts = zip(cells, summary[f"{name}_instances"], summary["instances"], strict=True)
    return [cell if count == total else f"{cell} n={count}".strip() for cell, count, total in counts]
