"""`delays.pdf`: how many packets each policy delivers within a delay."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter

from bp_gym.evaluate.reports import figures
from bp_gym.evaluate.running.delays import pooled
from bp_gym.evaluate.running.sweep import Condition, jobs_of
from bp_gym.evaluate.text import marked

_DASHES = ("-", "--", "-.", ":")


def save_delays(summary: pd.DataFrame, conditions: Sequence[Condition], seed: int, folder: Path) -> None:
    if panels := pooled(folder, list(jobs_of(conditions, seed))):
        figures.write(_curves(summary, panels), folder / "delays.pdf")


@rc_context(figures.STYLE)
def _curves(summary: pd.DataFrame, panels: list[tuple[str, pd.DataFrame]]) -> Figure:
    shown = dict(zip(summary["policy"], marked(summary)["policy"], strict=True))
    dashes = dict(zip(shown, itertools.cycle(_DASHES)))
    figure, all_axes = figures.sheet(len(panels), 2.1, legend=list(shown.values()))
    styles, handles = figures.styles_of(summary, "policy"), {}
    for axes, (title, shares) in zip(all_axes, panels, strict=True):
        longest = max(shares.index[shares.diff().gt(0).any(axis=1)].to_numpy().max(initial=0), 10)
        shares = shares.loc[:longest]
        for index, name in enumerate(shares):
            style: Any = styles[name] | {"linestyle": dashes[name], "markevery": (index % 8, 8)}
            (handles[shown[name]],) = axes.plot(shares.index, 100 * shares[name], **style)
        axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.set(
            xlabel="Delay (slots, log scale)", ylabel="Packets delivered by then (%)", xlim=(0, longest), ylim=(0, 101)
        )
        axes.set_title(title, parse_math=False)
    figures.add_legend(figure, handles)
    return figure
