"""What a row holds of one result: the package's metrics, and the user's own."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from bp_gym.errors import BpGymError
from bp_gym.sim.instance import MISHAPS
from bp_gym.sim.result import Result

Row = dict[str, Any]
Metrics = Mapping[str, Callable[[Result], float]]
KINDS = ("", "streaming_", "bursty_")
TAILS = ("latency_p95", "worst_flow_latency")
BACKLOG, FAIRNESS, TRANSMISSIONS = "mean_backlog", "fairness", "transmissions_per_delivery"
SLOTS, SAW_FUTURE = "slots", "saw_future"
MEAN_DELAY = "mean_delay"
LATENCY_NOTE = (
    "Latency counts an undelivered packet, in flight or dropped, as the whole episode. Mean delay counts only "
    "delivered packets."
)
_TAKEN = {
    *(kind + name for kind in KINDS for name in ("flows", "latency", "delivery_rate")),
    *(*TAILS, BACKLOG, FAIRNESS, TRANSMISSIONS, SLOTS, SAW_FUTURE, *MISHAPS, "throughput", "win_rate", "instances"),
    *(
        "task",
        "load",
        "policy",
        "scheme",
        "selection",
        "duty_cycles",
        "run",
        "runs",
        "rule",
        "nodes",
        "network",
        "draw",
    ),
    "without_interval",
    MEAN_DELAY,
    "decision_interval",
    "knowledge",
    "backlog_metric",
    "maintenance",
    "scheduler",
    "training",
    "task_changes",
}
_TAKEN_FORMS = re.compile(r"signalling_.*|.*_(low|high|ratio|difference)|latency_geometric")


def checked_metrics(metrics: Any) -> Metrics:
    if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
        raise BpGymError(
            "metrics must map names to functions of a Result, as {'queued': lambda r: r.queued.sum()} does."
        )
    for name in metrics:
        if not (isinstance(name, str) and name.isprintable() and name.strip()[:1].isalpha() and name == name.strip()):
            raise BpGymError(f"A metric's name must be text that starts with a letter, not {name!r}. Rename it.")
        is_count = name.endswith("_instances") and name.removesuffix("_instances") in metrics
        if name in _TAKEN or _TAKEN_FORMS.fullmatch(name) or is_count:
            raise BpGymError(
                f"The metric's name {name!r} could be taken for one of evaluate's own columns, which include all that "
                "end in _low, _high, _ratio or _difference. Rename it."
            )
    return dict(metrics)


def measures(result: Result, mishaps: Sequence[str], metrics: Metrics) -> Row:
    row: Row = {"throughput": result.throughput}
    counted, bursty = result.arrived > 0, result.instance.bursty
    per_flow = {"latency": result.flow_latency, "delivery_rate": result.flow_delivery_rate}
    for kind, flows in zip(KINDS, (counted, counted & ~bursty, counted & bursty), strict=True):
        count = row[f"{kind}flows"] = int(np.count_nonzero(flows))
        for name, values in per_flow.items():
            row[kind + name] = float(values[flows].sum()) / count if count else None
    worst = float(result.flow_latency[counted].max(initial=0))
    row |= dict(zip(TAILS, (result.latency_quantile(0.95), worst), strict=True)) | {BACKLOG: result.mean_backlog}
    shares, delivered = per_flow["delivery_rate"][counted], int(result.delivered.sum())
    row[FAIRNESS] = (
        min(float(shares.mean() ** 2 / np.square(shares).mean()), 1.0) if delivered else None
    )  # Jain's index
    row[TRANSMISSIONS] = int(result.carried.sum()) / delivered if delivered else None
    row[MEAN_DELAY] = int(result.delay_sum.sum()) / delivered if delivered else None
    row |= {name: int(getattr(result, name).sum()) for name in mishaps}
    row |= {name: _own(name, metric, result) for name, metric in metrics.items()}
    return row | {SLOTS: result.slots, SAW_FUTURE: result.saw_future}


def _own(name: str, metric: Callable[[Result], float], result: Result) -> float:
    value: Any = metric(result)
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if value is not None and (not isinstance(value, Real) or math.isinf(value)):
        raise BpGymError(
            f"The metric {name} gave {value!r:.60}. It must give one finite number, or NaN to leave the instance out."
        )
    return math.nan if value is None else float(value)
