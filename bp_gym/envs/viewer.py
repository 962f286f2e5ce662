"""Pictures of an episode. Matplotlib loads only when one is drawn, and needs no display."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar
from numpy.typing import NDArray

from bp_gym.sim.instance import Instance
from bp_gym.sim.network import Network
from bp_gym.sim.result import Result
from bp_gym.sim.simulation import Simulation

_USED, _IDLE, _SOURCE, _SINK, _QUEUE = "#009E73", "#C8C8C8", "#D55E00", "#0072B2", "#E69F00"
_FULL, _NEARLY_FULL = "#CC0066", 0.9
_COLLISION, _COLLISION_AREA = "#882255", 2500  # in square points, for a link that always collides
_MOST_ARROWS = 60
_MOST_STRESS_NODES = 300


@dataclass(frozen=True)
class Panel:
    """One scheme at one slot."""

    result: Result
    network: Network
    present: NDArray[np.intp]  # the network's links in the result's arrays
    title: str = ""
    predicted: NDArray[np.float64] | None = None  # (links,), duty cycles
    weights: NDArray[np.float64] | None = None  # (links,): they colour the links
    waiting: NDArray[np.float64] | None = None  # (nodes,): in place of the packets that are queued now
    names: bool | None = None  # whether to write the nodes' names. The default is to, unless they are 0, 1, …
    out: NDArray[np.bool_] | None = None  # (links,): which lost the last slot

    @classmethod
    def of(cls, simulation: Simulation, title: str = "", predicted: NDArray[np.float64] | None = None) -> Panel:
        stepper = simulation.stepper
        lost, last = stepper.topology.lost, stepper.slot - stepper.first - 1
        out = None if lost is None or last < 0 else lost[last]
        return cls(simulation.result(), simulation.topology.network, simulation.present, title, predicted, out=out)


def picture(panels: Sequence[Panel]) -> NDArray[np.uint8]:
    """(height, width, 3): the pixels of `figure_of`."""
    canvas = FigureCanvasAgg(figure_of(panels))
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def figure_of(panels: Sequence[Panel]) -> Figure:
    """The panels side by side, each a network above its duty cycles."""
    figure = Figure(figsize=(6.4 * len(panels), 8), dpi=100)
    weights = np.concatenate([[] if panel.weights is None else panel.weights for panel in panels])
    for column, panel in enumerate(panels):
        left, width = column / len(panels), 1 / len(panels)
        draw_network(figure.add_axes((left + 0.02 * width, 0.31, 0.96 * width, 0.62)), panel, weights)
        _draw_duty_cycles(figure.add_axes((left + 0.11 * width, 0.06, 0.85 * width, 0.17)), panel)
    draw_legend(figure, panels[0].network.num_nodes, loc="center", bbox_to_anchor=(0.5, 0.272))
    return figure


def draw_network(axes: Axes, panel: Panel, all_weights: NDArray[np.float64] | None = None) -> None:
    """`all_weights` has those of all the panels that share one scale of colours."""
    result, network, flows = panel.result, panel.network, panel.result.instance.flows
    places, carried = places_of(network, result.instance), result.carried[panel.present]
    x, y = places.T
    small = _shrinking(network.num_nodes)
    widths = small * _width(carried)
    links = LineCollection(segments_of(places, network.links, network.one_way), linewidths=widths, alpha=0.8)
    axes.add_collection(links)
    if panel.weights is None or not panel.weights.any():
        links.set_color(np.where(carried > 0, _USED, _IDLE).tolist())
    else:
        _colour_by_weight(axes, links, panel.weights, panel.weights if all_weights is None else all_weights)
    waiting = result.queued if panel.waiting is None else panel.waiting
    axes.scatter(x, y, s=small * 8, color="#555555", linewidths=0, zorder=3)
    axes.scatter(x, y, s=small * _area(waiting), color=_QUEUE, alpha=0.7, linewidths=0, zorder=2)
    for nodes, marker, colour in ((flows.source, "^", _SOURCE), (flows.destination, "s", _SINK)):
        axes.scatter(x[nodes], y[nodes], s=small * 34, marker=marker, color=colour, linewidths=0, zorder=4)
    _draw_mishaps(axes, panel, places)
    if len(flows) <= _MOST_ARROWS:
        arrow = {"arrowstyle": "->", "color": _SINK, "alpha": 0.25, "lw": 0.7, "connectionstyle": "arc3,rad=0.15"}
        for source, destination in zip(places[flows.source], places[flows.destination], strict=True):
            if np.isfinite([source, destination]).all():
                axes.annotate("", destination, source, arrowprops=arrow, zorder=1)
    if network.positions is not None:
        _draw_scale(axes, places)
    if not isinstance(network.names, range) if panel.names is None else panel.names:
        _draw_names(axes, network, places)
    figures = f"slot {result.slots}: latency {result.latency:.0f} slots, {result.delivery_rate:.0%} delivered"
    dropped = {
        name: getattr(result, name).sum() for name in ("overflowed", "expired") if name in result.instance.mishaps
    }
    if dropped:
        figures += "\n" + ", ".join(f"{count:,} {name}" for name, count in dropped.items())
    heading = [panel.title, figures if result.slots else "slot 0"]
    axes.set_title("\n".join(filter(None, heading)), fontsize=11, parse_math=False)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()


def _draw_mishaps(axes: Axes, panel: Panel, places: NDArray[np.float64]) -> None:
    """Mark the links that are out or collide, and the nodes that drop packets. Means over time get no marks."""
    network, result, small = panel.network, panel.result, _shrinking(panel.network.num_nodes)
    if panel.waiting is not None:
        return
    if panel.out is not None:
        middles = places[network.links[panel.out]].mean(axis=1)
        axes.scatter(
            middles[:, 0],
            middles[:, 1],
            s=small * 16,
            marker="x",
            color="k",
            linewidths=0.8,
            zorder=3,
            label="link out",
        )
    if result.instance.buffer is not None:
        full = places[result.queued >= _NEARLY_FULL * result.instance.buffer]
        style: dict[str, Any] = {"facecolors": "none", "edgecolors": _FULL, "linewidths": 1.5, "zorder": 5}
        axes.scatter(full[:, 0], full[:, 1], s=small * 150, label=f"buffer {_NEARLY_FULL:.0%} full", **style)
    handles = axes.get_legend_handles_labels()[0]
    if "collided" in result.instance.mishaps:
        draw_collisions(axes, result, places)
        handles.append(collision_handle())
    if handles:
        style = {"ncols": 3, "frameon": False, "fontsize": 9, "borderaxespad": 0}
        axes.legend(handles=handles, loc="upper right", bbox_to_anchor=(1, 0.04), **style)


def draw_collisions(axes: Axes, result: Result, places: NDArray[np.float64]) -> None:
    """A star on each link, whose area shows the share of slots in which the link collided."""
    middles = places[result.links].mean(axis=1)
    areas = _COLLISION_AREA * result.collided / max(result.slots, 1)
    axes.scatter(middles[:, 0], middles[:, 1], s=areas, marker="*", color=_COLLISION, linewidths=0, zorder=3)


def collision_handle() -> Line2D:
    size = (0.05 * _COLLISION_AREA) ** 0.5
    return Line2D([], [], linestyle="", marker="*", color=_COLLISION, ms=size, mew=0, label="collided in 5% of slots")


def segments_of(places: NDArray[np.float64], links: NDArray[np.int32], one_way: bool) -> list[Any]:
    """The line of each link. A one-way link keeps to the right, and ends in half an arrowhead."""
    if not one_way:
        return list(places[links])
    start, end = places[links[:, 0]], places[links[:, 1]]
    ahead = (end - start) * (0.006 * extent_of(places) / np.maximum(np.hypot(*(end - start).T), 1e-300))[:, None]
    right = ahead[:, ::-1] * (1, -1)
    return list(np.stack([start + right, end + right - 2 * ahead, end + 2.2 * right - 5 * ahead], axis=1))


def _colour_by_weight(
    axes: Axes, links: LineCollection, weights: NDArray[np.float64], scale: NDArray[np.float64]
) -> None:
    low, high = scale[scale > 0].min(), scale.max()
    links.set(array=np.maximum(weights, low), cmap="cividis", norm=LogNorm(low / 1.05, high * 1.05), alpha=1)
    bar = axes.figure.colorbar(links, ax=axes, fraction=0.1, pad=0.03, aspect=30, shrink=0.6, label="Link weight")
    ticks = np.unique(np.geomspace(low, high, 4)).tolist()
    bar.set_ticks(ticks, labels=[f"{float(f'{tick:.3g}'):g}" for tick in ticks])  # 1030, not 1.03e+03
    bar.minorticks_off()
    bar.ax.yaxis.set_label_position("left")


def _shrinking(nodes: int) -> float:
    return min(1.0, (100 / nodes) ** 0.5)


def _width(packets: Any) -> Any:
    return 0.5 + np.cbrt(packets) / 4


def _area(packets: Any) -> Any:
    return 14 * np.sqrt(packets)


def extent_of(places: NDArray[np.float64]) -> float:
    present = places[np.isfinite(places[:, 0])]
    return float(np.ptp(present, axis=0).max()) if len(present) else 0.0


def _draw_scale(axes: Axes, places: NDArray[np.float64]) -> None:
    """A bar of a round length, in the unit of the positions."""
    if extent := extent_of(places):
        length = 10 ** np.floor(np.log10(extent / 3))
        bar = AnchoredSizeBar(axes.transData, length, f"distance {length:g}", "lower left", 0, 0, frameon=False)
        bar.txt_label.get_children()[0].set(fontsize=8)
        axes.add_artist(bar)


def _draw_names(axes: Axes, network: Network, places: NDArray[np.float64]) -> None:
    """All names that have room, those of the best-connected nodes first."""
    size = 8 if network.num_nodes < 40 else 6
    # About one letter, in the unit of the positions.
    letter = extent_of(places) * size / 350 * np.array([0.65, 1.1])
    written = np.empty((0, 3))
    for node in np.argsort(-np.bincount(network.links.ravel(), minlength=len(places)), kind="stable").tolist():
        if np.isnan(places[node, 0]):
            continue
        text = _label(network.names[node])
        across, down = np.abs(written[:, :2] - places[node]).T
        if not ((across < letter[0] * (written[:, 2] + len(text)) / 2) & (down < letter[1])).any():
            written = np.vstack([written, [*places[node], len(text)]])
            style: dict[str, Any] = {"fontsize": size, "ha": "center", "parse_math": False}
            axes.annotate(text, places[node], (0, 5), textcoords="offset points", **style)


def draw_legend(figure: Figure, nodes: int, **place: Any) -> None:
    figure.legend(handles=legend_handles(nodes), ncols=4, frameon=False, fontsize=9, labelspacing=0.9, **place)


def legend_handles(nodes: int) -> list[Line2D]:
    """The marks of `draw_network`, at the sizes that they have on a network of that many nodes."""
    small, dot = _shrinking(nodes), partial(Line2D, [], [], linestyle="")
    handles = [dot(color=_SOURCE, marker="^", label="source"), dot(color=_SINK, marker="s", label="destination")]
    for count in (10, 1000):
        size = (small * _area(count)) ** 0.5
        handles.append(dot(color=_QUEUE, marker="o", ms=size, mew=0, alpha=0.7, label=f"{count:,} waiting"))
    for count in (10, 1000):
        handles.append(Line2D([], [], color=_USED, linewidth=small * _width(count), label=f"{count:,} carried"))
    handles.append(Line2D([], [], color=_IDLE, linewidth=small * _width(0), label="idle link"))
    handles.append(Line2D([], [], color=_SINK, alpha=0.4, linewidth=0.7, label="flow"))
    return handles


def _draw_duty_cycles(axes: Axes, panel: Panel) -> None:
    measured = panel.result.duty_cycle[panel.present]
    order, rank = np.argsort(-measured, kind="stable"), np.arange(len(measured) + 1) + 0.5
    axes.stairs(measured[order], rank, fill=True, color=_USED, alpha=0.7, label="measured")
    if panel.predicted is not None and panel.predicted.any():
        axes.plot(rank[1:] - 0.5, panel.predicted[order], ".", ms=3, color="k", label="predicted")
    axes.set(xlabel="Links, busiest first", ylabel="Duty cycle (√ scale)", xlim=(0.5, max(rank[-1], 1.5)), ylim=(0, 1))
    axes.set_yscale("function", functions=(lambda y: np.sqrt(np.abs(y)), np.square))
    axes.set_yticks([0, 0.05, 0.2, 0.5, 1])
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=2, loc="upper right")


def _label(name: object) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in str(name)[:24])


def places_of(network: Network, instance: Instance) -> NDArray[np.float64]:
    """(nodes, 2): positions seen from above, or a layout that stays as it is while links fail."""
    if network.positions is not None:
        return network.positions[:, :2]
    links = np.unique(np.concatenate([topology.network.links for topology in instance.topologies]), axis=0)
    return _layout(network.num_nodes, tuple(map(tuple, links.tolist())))


@lru_cache(maxsize=4)
def _layout(nodes: int, links: tuple[tuple[int, int], ...]) -> NDArray[np.float64]:
    """Positions for a network that has none, in which distances show hops."""
    import networkx

    graph = networkx.empty_graph(nodes)
    graph.add_edges_from(links)
    if nodes <= _MOST_STRESS_NODES and networkx.is_connected(graph):
        layout = networkx.kamada_kawai_layout(graph)
    else:
        layout = networkx.spring_layout(graph, seed=0, iterations=30)
    return np.array([layout[node] for node in range(nodes)])


class Window:
    """The window of `render_mode="human"`."""

    def __init__(self) -> None:
        from matplotlib import pyplot

        self._pyplot, self._figure = pyplot, pyplot.figure("bp-gym", figsize=(6.4, 8))
        self._visible = self._figure.canvas.required_interactive_framework is not None
        if not self._visible:
            print("bp-gym: there is no display to draw on. render_mode='rgb_array' needs none.", file=sys.stderr)

    def show(self, image: NDArray[np.uint8], seconds: float) -> None:
        self._figure.clear()
        axes = self._figure.add_axes((0, 0, 1, 1))
        axes.imshow(image)
        axes.set_axis_off()
        if self._visible:
            self._pyplot.pause(seconds)

    def close(self) -> None:
        self._pyplot.close(self._figure)
