"""Figures of summaries. A scheme looks the same in all: colour and mark for its bias, dashes for its backlog."""

import io
import itertools
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, MaxNLocator, NullFormatter

from bp_gym.io.storage.atomic import write_atomically

SUFFIXES = (".png", ".pdf", ".svg")
STYLE: Any = {
    "pdf.fonttype": 42,  # publishers reject the default, Type 3
    "svg.hashsalt": "bp-gym",
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.grid": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.25,
    "grid.linewidth": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
}
_FAR, _WIDE = 2.5, 4  # a ratio past the first is off the scale, and means that span the second get a logarithmic axis
_COLUMN, _PAGE, _LABEL_LETTERS = 3.5, 7.16, 22  # inches, in a paper of two columns
# Okabe and Ito's colours and Tol's, which stay apart under colour blindness.
_BIASES = {
    "bp": ("#000000", "x"),
    "edr": ("#E69F00", "s"),
    "sp-x": ("#CC79A7", "v"),
    "sp-x-min": ("#882255", "^"),
    "sp-r-min": ("#009E73", "D"),
    "sp-xr": ("#56B4E9", "p"),
    "sp-xr-min": ("#0072B2", "o"),
}
_OTHER_COLOURS = ("#D55E00", "#332288", "#AA4499", "#999933", "#888888")
_BACKLOGS = {"": "-", "expq": "--", "hol": "-.", "sjb": ":"}
_SOURCES: dict[str, dict[str, Any]] = {"gcn": {"markerfacecolor": "white"}, "mlp": {"marker": "+"}}
_AXES = {
    "nodes": "Network size (nodes)",
    "scale": "Least weight a (mean link rates)",
    "load": "Arrival rate λ (packets/slot per flow)",
    "share": "Share of failed links",
    "latency": "Latency (slots)",
    "mean_backlog": "Mean backlog (packets)",
    "latency_ratio": "Latency ÷ that of {baseline}",
    "latency_geometric_ratio": "Geometric mean of\nlatency ÷ that of {baseline}",
    "delivery_rate": "Delivery rate (%)",
    "throughput": "Throughput (packets/slot)",
    "bids": "Bids a slot",
    "beacons": "Beacons a slot",
    "collided": "Collisions a slot",
    "signalling_beacons": "Slots between a node's beacons",
    "signalling_rounds": "Most rounds of bids",
    "signalling_budget": "Bids that fill a slot",
    "signalling_limit": "Most bids of a link that sends",
    "signalling_window": "Contention window (minislots)",
}


@dataclass(frozen=True)
class Chart:
    """One panel: a metric, of the summary's rows that match `where`."""

    metric: str
    title: str = ""
    where: Mapping[str, Any] = field(default_factory=dict)
    baseline: str = "sp-r-min"  # of a ratio
    slots: int = 1  # of an episode, if the metric is a count that is shown for one slot

    def select(self, summary: pd.DataFrame) -> pd.DataFrame:
        for column, value in self.where.items():
            summary = summary[summary[column] == value]
        return summary

    def values(self, rows: pd.DataFrame) -> Any:
        """The means, and the low and high ends of their intervals."""
        columns = [self.metric, f"{self.metric}_low", f"{self.metric}_high"]
        return rows[columns].to_numpy(float).T * (100 if "delivery" in self.metric else 1) / self.slots

    @property
    def is_ratio(self) -> bool:
        return self.metric.endswith("_ratio")

    @property
    def label(self) -> str:
        return _AXES[re.sub("^(streaming|bursty)_", "", self.metric)].format(baseline=self.baseline.replace("$", r"\$"))


@rc_context(STYLE)
def lines(summary: pd.DataFrame, x: str, charts: Sequence[Chart], bounded: bool = False) -> Figure:
    """Each metric against the column `x`, with interval bands. If `bounded`, x is a share of the capacity bound."""
    summary = summary.assign(series=summary.get("series", summary["policy"]))
    styles = styles_of(summary, "series", distinct=True)
    handles: dict[str, Any] = {}
    figure, panels = sheet(len(charts), 2.0 if len(charts) > 1 else 3.0, legend=list(styles))
    for axes, chart in zip(panels, charts, strict=True):
        chosen, far = chart.select(summary), _far_off(chart, summary)
        for name, series in chosen.sort_values(x, kind="stable").groupby("series", sort=False):
            mean, low, high = chart.values(series)
            if name in far:
                handles.setdefault(name, Line2D([], [], **styles[name]))
                continue
            (handles[name],) = axes.plot(series[x], mean, **styles[name])
            axes.fill_between(series[x], low, high, color=styles[name]["color"], alpha=0.12, linewidth=0)
        axes.set(xlabel="Load ÷ the capacity bound" if bounded else _AXES[x], ylabel=chart.label)
        if x.startswith("signalling") and 0 < 4 * summary[x].min() < summary[x].max():
            axes.set_xscale("log")
            axes.set_xticks(values := summary[x].unique(), map(str, values))
            axes.set_xticks([], minor=True)
        if bounded:
            handles["capacity bound"] = axes.axvline(1, color="#888888", linestyle="--", linewidth=0.8, zorder=0)
        if far:
            notes = [f"{name}: {_range_of(means)}" for name, means in far.items()]
            note = textwrap.fill(f"Off the scale: {'; '.join(notes)}", 3 * _LABEL_LETTERS)
            axes.set_title(note, loc="right", fontsize=7, color="#555555", parse_math=False)
        _finish(axes, "y", chart, _is_wide(chart, charts, summary))
    add_legend(figure, handles)
    return figure


@rc_context(STYLE)
def dots(summary: pd.DataFrame, charts: Sequence[Chart]) -> Figure:
    """A row for each policy, with its mean and interval in each panel."""
    summary = summary.assign(series=summary.get("series", summary["policy"]))
    styles = styles_of(summary, "series")
    names, labels = list(styles), [textwrap.fill(name, _LABEL_LETTERS) for name in styles]
    row = 0.05 + 0.12 * max(label.count("\n") + 1 for label in labels)
    figure, panels = sheet(len(charts), 0.75 + row * len(names), across=3, sharey=True)
    for axes, chart in zip(panels, charts, strict=True):
        chosen, far = chart.select(summary), _far_off(chart, summary)
        for name, mean, low, high in zip(chosen["series"], *chart.values(chosen), strict=True):
            if name in far:
                where: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "ha": "right", "va": "center"}
                axes.text(1, names.index(name), f"{mean:.3g} →", color=styles[name]["color"], **where)
                continue
            axes.plot([low, high], [names.index(name)] * 2, color=styles[name]["color"])
            axes.plot(mean, names.index(name), **styles[name])
        axes.set_xlabel(chart.label)
        axes.set_yticks(range(len(names)), labels, parse_math=False)
        _finish(axes, "x", chart, _is_wide(chart, charts, summary))
    panels[0].set_ylim(len(names) - 0.5, -0.5)
    return figure


def sheet(
    count: int, height: float, across: int = 2, legend: Sequence[str] = (), sharey: bool = False
) -> tuple[Figure, list[Axes]]:
    """Up to three panels of that height fill a column of a paper, and more its whole width. Add a `legend` later."""
    columns = 1 if count <= 3 else min(across, math.ceil(count / 2))
    rows, width = math.ceil(count / columns), _COLUMN if columns == 1 else _PAGE
    below = 0.17 * math.ceil(len(legend) / _legend_columns(width, legend))
    figure = Figure(figsize=(width, rows * height + below + 0.1), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharey=sharey, squeeze=False).ravel())
    for unused in panels[count:]:
        unused.set_axis_off()
    return figure, panels[:count]


def add_legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    columns = _legend_columns(figure.get_figwidth(), list(handles))
    labels = [textwrap.fill(name, 2 * _LABEL_LETTERS) for name in handles]
    style: dict[str, Any] = {"frameon": False, "handlelength": 2.6, "columnspacing": 1}
    legend = figure.legend(handles.values(), [""] * len(labels), loc="outside lower center", ncols=columns, **style)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)


def save(figure: Figure, stem: Path) -> None:
    for suffix in (".png", ".pdf"):
        write(figure, stem.with_suffix(suffix))


@rc_context(STYLE)
def write(figure: Figure, path: Path, dpi: int = 150) -> None:
    """In the format of its suffix, and without a date, so that the same figure gives the same file."""
    buffer, suffix = io.BytesIO(), path.suffix.lower()
    undated = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}.get(suffix)
    figure.savefig(buffer, format=suffix[1:], dpi=dpi, metadata=undated)
    write_atomically(path, buffer.getvalue())


def _legend_columns(width: float, names: Sequence[str]) -> int:
    return max(int(width / (0.5 + 0.065 * max(map(len, names), default=0))), 1)


def styles_of(summary: pd.DataFrame, key: str, distinct: bool = False) -> dict[str, dict[str, Any]]:
    """Return a style for each value of the column `key`. With `distinct`, series of the same scheme differ too."""
    styles: dict[str, dict[str, Any]] = {}
    others = zip(itertools.cycle(_OTHER_COLOURS), itertools.cycle("*hP<>d"))
    for _, row in summary.drop_duplicates(key).iterrows():
        bias, _, backlog = re.split("(-(?=expq|hol|sjb)|$)", row["scheme"], maxsplit=1)
        known = bias in _BIASES and row["duty_cycles"] in ("", "constant", *_SOURCES)
        colour, marker = _BIASES[bias] if known else next(others)
        style = {"color": colour, "marker": marker, "linestyle": _BACKLOGS.get(backlog, "-")}
        style |= _SOURCES.get(row["duty_cycles"], {})
        if distinct and style in styles.values():
            style["color"], style["marker"] = next(others)
        styles[row[key]] = style
    return styles


def _far_off(chart: Chart, summary: pd.DataFrame) -> dict[str, Any]:
    """The series whose ratios are all so high that they would hide the others' differences, and their means."""
    if not chart.is_ratio:
        return {}
    ratios = dict(list(chart.select(summary).groupby("series", sort=False)[chart.metric]))
    far = {name: means for name, means in ratios.items() if means.min() > _FAR}
    return far if any((means != 1).any() for name, means in ratios.items() if name not in far) else {}


def _range_of(means: Any) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (means.min(), means.max())))


def _is_wide(chart: Chart, charts: Sequence[Chart], summary: pd.DataFrame) -> bool:
    """Whether the axis is logarithmic. All panels of the same quantity decide that together."""
    shown = []
    for other in (other for other in charts if other.label == chart.label):
        rows = other.select(summary)
        shown.append(rows[other.metric][~rows["series"].isin(list(_far_off(other, summary)))].dropna())
    is_skewed = re.search("latency|backlog|bids|beacons|collided", chart.metric) is not None
    return is_skewed and all((own > 0).all() for own in shown) and any(_WIDE * own.min() < own.max() for own in shown)


def _finish(axes: Axes, axis: str, chart: Chart, logarithmic: bool) -> None:
    if logarithmic:
        axes.set(**{f"{axis}scale": "log"})
        ticks = axes.xaxis if axis == "x" else axes.yaxis
        ticks.set_label_text(f"{chart.label}, log")
        low, high = axes.get_xlim() if axis == "x" else axes.get_ylim()
        ticks.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > _WIDE * low else MaxNLocator(5))
        ticks.set_major_formatter(FormatStrFormatter("%g"))
        ticks.set_minor_formatter(NullFormatter())
    if chart.is_ratio:
        (axes.axvline if axis == "x" else axes.axhline)(1, color="#888888", linewidth=0.8, zorder=0)
    axes.set_title(chart.title, parse_math=False, loc="left" if axes.get_title("right") else "center")
