"""The page of `bp-gym explain`: a column for each policy, with words, a map, backlogs and delays."""

import dataclasses
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter

from bp_gym.envs import viewer
from bp_gym.errors import BpGymError, check_choice
from bp_gym.evaluate.reports import figures
from bp_gym.evaluate.reports.diagnosis import WORST, Diagnosis, lighter
from bp_gym.evaluate.running.sweep import Entry
from bp_gym.sim.instance import Instance

_FAILED, _LOOPED, _PATH = "#B2182B", "#882255", "#332288"
_FATES = {
    "delivered": ("#009E73", "-"),
    "overflowed": (_FAILED, "--"),
    "expired": ("#000000", "-."),
    "queued": ("#E69F00", ":"),
}
_WIDTH, _LETTERS, _LINE = 7.0, 102, 0.145  # of a column in inches; of a line of text, and its height
_MOST_PATHS = 200


def explain(instance: Instance, entries: Sequence[Entry], path: Path) -> str:
    """Draw the page, and give its words."""
    check_choice("kind of page", path.suffix.lower(), figures.SUFFIXES)
    if len(entries) not in (1, 2):
        raise BpGymError(f"A page holds one policy or two, not {len(entries)}. Name them with --agents and --schemes.")
    panels, found = [], []
    for entry in entries:
        simulation = entry.policy.start(instance, record=True)
        while not simulation.done:
            entry.policy.advance(simulation)
        panels.append(viewer.Panel.of(simulation, entry.key + " (saw the future)" * simulation.result().saw_future))
        without = {part: entry.policy.run(other).latency for part, other in lighter(instance).items()}
        found.append(Diagnosis(panels[-1].result, without))
    figures.write(_page(panels, found), path)
    return "\n\n".join("\n- ".join([panel.title, *own.words()]) for panel, own in zip(panels, found, strict=True))


@rc_context(figures.STYLE)
def _page(panels: list[viewer.Panel], found: list[Diagnosis]) -> Figure:
    texts = [
        [
            line
            for item in own.words()
            for line in textwrap.wrap(item, _LETTERS, initial_indent="• ", subsequent_indent="   ")
        ]
        for own in found
    ]
    heights = [_LINE * max(map(len, texts)) + 0.2, 4.8, 0.55, 1.2, *[0.6] * WORST, 1.5]
    figure = Figure(figsize=(_WIDTH * len(panels), sum(heights) + 2.2), layout="constrained")
    worse = max(found, key=lambda own: own.result.latency)  # its worst nodes are followed under both policies
    grid = figure.subplots(len(heights), len(panels), height_ratios=heights, squeeze=False)
    for (words, network, key, *backlogs, delays), panel, own, text in zip(grid.T, panels, found, texts, strict=True):
        words.set_title(panel.title, fontsize=12, loc="left", weight="bold", parse_math=False)
        words.text(0, 1, "\n".join(text), va="top", parse_math=False, in_layout=False, linespacing=1.3)
        handles = _draw_map(network, panel, own)
        key.legend(handles=handles, ncols=4, frameon=False, loc="center", labelspacing=0.9)
        words.set_axis_off()
        key.set_axis_off()
        _draw_backlogs(backlogs, own, worse)
        _draw_delays(delays, own)
    for row in (grid[3], grid[4:-1].ravel(), grid[-1]):  # the same scales, so that the columns can be compared
        top = max(axes.get_ylim()[1] for axes in row)
        for axes in row:
            axes.set_ylim(0, top)
    return figure


def _draw_map(axes: Axes, panel: viewer.Panel, own: Diagnosis) -> list[Line2D]:
    """The usual picture with the mean backlogs, and what went wrong on top of it. Gives the legend's entries."""
    result, places = own.result, viewer.places_of(panel.network, own.instance)
    viewer.draw_network(axes, dataclasses.replace(panel, waiting=own.waiting / result.slots, names=False))
    axes.set_title("Where packets went, and their mean backlog")
    handles = viewer.legend_handles(panel.network.num_nodes)
    if own.worst_flows:
        paths = own.paths(own.worst_flows[0]).most_common(_MOST_PATHS)
        shift = 0.008 * viewer.extent_of(places)  # beside the links, not over them
        widths = 0.3 + 2 * np.array([count for _, count in paths]) / paths[0][1]
        lines = [places[list(path)] + shift for path, _ in paths]
        axes.add_collection(LineCollection(lines, linewidths=widths, colors=_PATH, alpha=0.6, zorder=3))
        handles.append(Line2D([], [], color=_PATH, label=f"paths of flow {own.worst_flows[0]}"))
    if (failing := np.flatnonzero(own.losses)).size:
        style: dict[str, Any] = {"colors": _FAILED, "linestyles": [(0, (1, 0.8))], "zorder": 3}
        widths = 14 * own.losses[failing] / result.slots
        axes.add_collection(
            LineCollection(
                viewer.segments_of(places, result.links[failing], panel.network.one_way), linewidths=widths, **style
            )
        )
        handles.append(
            Line2D([], [], color=_FAILED, linewidth=2.8, linestyle=(0, (1, 0.8)), label="failed in 20% of slots")
        )
    if result.collided.any():
        viewer.draw_collisions(axes, result, places)
        handles.append(viewer.collision_handle())
    marks = (own.returns, "o", _LOOPED, "came back"), (own.dropped["overflowed"], "x", _FAILED, "overflowed")
    for counts, marker, colour, verb in (*marks, (own.dropped["expired"], "+", "k", "expired")):
        if counts.any():
            style = {"marker": marker, "color": colour, "fillstyle": "none", "linestyle": "", "markeredgewidth": 1.3}
            for node in np.flatnonzero(counts).tolist():
                axes.plot(*places[node], markersize=_size(counts[node]), zorder=5, **style)
            handles.append(Line2D([], [], markersize=_size(300), label=f"300 {verb}", **style))
    flows, box = own.instance.flows, {"facecolor": "white", "edgecolor": "#888888", "linewidth": 0.4, "pad": 1}
    for node in {*own.worst_nodes, *flows.source[own.worst_flows], *flows.destination[own.worst_flows]}:
        style = {"weight": "bold" if node in own.worst_nodes else "normal", "bbox": box, "parse_math": False}
        axes.annotate(own.name(node)[:24], places[node], (7, 7), textcoords="offset points", zorder=6, **style)
    return handles


def _size(packets: int) -> float:
    return 1.5 * packets ** (1 / 3)


def _draw_backlogs(strips: list[Axes], own: Diagnosis, worse: Diagnosis) -> None:
    backlog, buffer = own.result.backlog, own.instance.buffer
    strips[0].plot(backlog.sum(axis=1), color="k")
    strips[0].set(title="Packets queued", ylabel="All nodes")
    for axes, node in zip(strips[1:], worse.worst_nodes, strict=False):
        axes.plot(backlog[:, node], color="k", linewidth=0.9)
        axes.set_ylabel(f"Node\n{own.name(node)[:10]}", parse_math=False)
        if (link := worse.failing_link(node)) is not None:
            label = f"link {own.name(*own.result.links[link])} is out".replace("$", r"\$")
            span: dict[str, Any] = {"step": "post", "transform": axes.get_xaxis_transform(), "linewidth": 0}
            axes.fill_between(range(len(backlog)), 0, own.lost(link), color=_FAILED, alpha=0.2, label=label, **span)
        if buffer is not None:
            axes.axhline(buffer[node], color=_FAILED, linestyle="--", linewidth=0.8, label="buffer")
        if link is not None or buffer is not None:
            axes.legend(loc="lower right", bbox_to_anchor=(1, 0.92), ncols=2, frameon=False, borderaxespad=0)
    for axes in strips:
        axes.set_xlim(0, len(backlog))
        axes.tick_params(labelbottom=axes is strips[-1])
    strips[-1].set_xlabel("Slot")


def _draw_delays(axes: Axes, own: Diagnosis) -> None:
    slots = own.result.slots
    for fate, (colour, dashes) in _FATES.items():
        ages = [(slots if p["ended"] is None else p["ended"]) - p["born"] for p in own.packets if p["fate"] == fate]
        if ages:
            shares = 100 * np.bincount(ages, minlength=slots + 1).cumsum() / len(own.packets)
            axes.plot(shares, color=colour, linestyle=dashes, drawstyle="steps-post", label=fate)
    axes.set_xscale("symlog", linthresh=1, linscale=0.3)
    axes.xaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.set(
        title="Delays",
        xlabel="Slots under way (log scale)",
        ylabel="Packets up to then (%)",
        xlim=(0, slots),
        ylim=(0, 101),
    )
    if own.packets:
        axes.legend(frameon=False, loc="upper left")
