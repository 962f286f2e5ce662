"""The paper's experiments, with the settings of its authors' code."""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from bp_gym.agents import Policy
from bp_gym.constants import MAINTENANCE
from bp_gym.envs.viewer import Panel, draw_legend, draw_network
from bp_gym.evaluate.paper import tables
from bp_gym.evaluate.reports.experiment import Experiment, Findings
from bp_gym.evaluate.reports.figures import Chart, Figure, dots, lines
from bp_gym.evaluate.reports.tables import grid, metrics
from bp_gym.evaluate.running.entries import get_agent
from bp_gym.evaluate.running.sweep import Condition, Entry
from bp_gym.scenarios.fixed import paper_network
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.capacity import capacity_bound
from bp_gym.sim.mobility import Mobility
from bp_gym.sim.schemes import SCHEMES, get_scheme
from bp_gym.sim.traffic import Flow, Traffic

_MEAN_RATE = 26.0
_SELECTIONS = ("released", "held")
_TRAFFIC = ("streaming", "light-bursts", "heavy-bursts")
_KINDS = ("streaming", "bursty")
_SCALES = (0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 2.0, 3.0)
_LOADS = (0.1, 0.5, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 10.0, 12.0)
_SETTINGS: dict[str, dict[str, Any]] = {
    "as in the paper": {},
    "density 12/π": {"density": 12 / math.pi},
    "interface model": {"conflict_radius": 0},
}


def _scenario(**options: Any) -> Scenario:
    return Scenario(rate_deviation=2, **options)


def _entries(schemes: Iterable[str], sources: Iterable[str] = ("constant",), **variant: Any) -> list[Entry]:
    """Each scheme, with each source of duty cycles if it needs one. `variant` tells otherwise equal entries apart."""
    entries, agents = [], {source: get_agent(source) for source in sources}
    for name in schemes:
        scheme = dataclasses.replace(get_scheme(name), mean_rate=_MEAN_RATE)
        scheme = dataclasses.replace(scheme, scale=variant.get("scale", scheme.scale))
        rules = variant.get("selection", "released"), variant.get("maintenance", "ideal")
        for source, agent in agents.items() if scheme.needs_duty_cycles else [("", None)]:
            series = f"{name} ({source})" if source else name
            labels = {key: value for key, value in variant.items() if key != "selection"} | {"series": series}
            full_name = ", ".join(map(str, [series, *variant.values()]))
            entries.append(Entry(full_name, Policy(scheme, agent, *rules), name, source, labels))
    return entries


def _routes() -> list[Condition]:
    network = paper_network(60, 0)
    assert network.positions is not None
    diagonal = network.positions.sum(axis=1)
    flow = Flow(int(np.argmin(diagonal)), int(np.argmax(diagonal)), rate=1.0)
    return [Condition(_scenario(network=network, flows=[flow], slots=500), _entries(["bp", "edr"]))]


def _draw_routes(findings: Findings) -> Figure:
    (condition,), figure = findings.conditions, Figure(figsize=(10, 5.6), layout="constrained")
    for axes, entry in zip(figure.subplots(1, 2), condition.entries, strict=True):
        simulation = entry.policy.start(condition.first_instance(findings.seed))
        entry.policy.advance(simulation)
        draw_network(axes, Panel.of(simulation, entry.name))
    draw_legend(figure, condition.scenario.max_nodes, loc="outside lower center")
    return figure


def _scaling() -> list[Condition]:
    variants = itertools.product(_SELECTIONS, _SCALES)
    entries = [e for s, a in variants for e in _entries(["edr", "sp-xr-min"], selection=s, scale=a)]
    return [Condition(_scenario(nodes=100, traffic=kind), entries, {"traffic": kind}) for kind in _TRAFFIC[:2]]


def _size() -> list[Condition]:
    entries = _entries(name for name in SCHEMES if not name.startswith("sp"))
    entries += _entries(["sp-xr-expq"]) + _entries(["sp-xr", "sp-xr-min"], ["constant", "gcn"])
    return [Condition(_scenario(traffic=kind), entries, {"traffic": kind}) for kind in _TRAFFIC]


def _mixed() -> list[Condition]:
    schemes = "edr", "edr-expq", "sp-x", "sp-r-min", "sp-r-min-expq", "sp-xr", "sp-xr-min-expq"
    return [Condition(_scenario(), _entries(schemes) + _entries(["sp-x-min", "sp-xr-min"], ["gcn", "mlp"]))]


def _table2() -> list[Condition]:
    entries = [e for s in _SELECTIONS for e in _entries(SCHEMES, ["constant", "gcn"], selection=s)]
    return [Condition(_scenario(), entries)]


def _capacity() -> list[Condition]:
    entries = _entries(SCHEMES) + _entries(["sp-xr-min"], ["gcn"])
    traffic = {load: Traffic(bursty_share=0, streaming_rate=load) for load in _LOADS}
    return [Condition(_scenario(nodes=100, traffic=traffic[load]), entries, {"load": load}) for load in _LOADS]


def _draw_capacity(findings: Findings) -> Figure:
    figure, condition = lines(findings.summary, "load", [Chart("throughput")]), findings.conditions[0]
    bounds = [capacity_bound(instance) * condition.labels["load"] for instance in condition.sample(findings.seed, 10)]
    axes, load = figure.axes[0], float(np.median(bounds))
    axes.axvline(load, color="#555555", linewidth=1, linestyle="--")
    axes.set_title(f"Median capacity bound (dashed): λ = {load:.2f}", fontsize=8)
    return figure


def _mobility() -> list[Condition]:
    entries = [e for rule in MAINTENANCE for e in _entries(["edr", "sp-xr"], ["constant", "gcn"], maintenance=rule)]
    return [Condition(_scenario(nodes=100, traffic="streaming", mobility=Mobility()), entries)]


def _transfer() -> list[Condition]:
    entries = _entries(["edr", "sp-r-min"]) + _entries(["sp-xr"], ["gcn"]) + _entries(["sp-xr-min"], ["gcn", "mlp"])
    return [Condition(_scenario(**options), entries, {"setting": name}) for name, options in _SETTINGS.items()]


def _against_size(charts: list[Chart]) -> Any:
    return lambda findings: lines(findings.by_size, "nodes", charts)


_METRICS = ("latency", "delivery_rate")
PAPER_EXPERIMENTS = {
    "routes": Experiment(
        "Fig. 1: one flow's routes",
        _routes,
        [metrics("The paper shows BP delivering nothing in 500 slots.", *_METRICS)],
        _draw_routes,
        baseline="edr",
    ),
    "scaling": Experiment(
        "Fig. 4: bias scaling",
        _scaling,
        [tables.scaling],
        lambda findings: lines(
            findings.summary,
            "scale",
            [
                Chart("latency", f"{kind}, {selection}", {"traffic": kind, "selection": selection})
                for selection in _SELECTIONS
                for kind in _TRAFFIC[:2]
            ],
        ),
        baseline="edr, released, 1.0",
    ),
    "size": Experiment(
        "Fig. 5: network size and traffic",
        _size,
        [grid("Latency in slots, over all sizes.", "traffic", "latency")],
        _against_size([Chart(metric, kind, {"traffic": kind}) for metric in _METRICS for kind in _TRAFFIC]),
        baseline="edr",
        by_size=True,
    ),
    "mixed": Experiment(
        "Fig. 6: mixed traffic, and the GCN against an MLP",
        _mixed,
        [
            metrics(
                "Over all sizes. Latency is in slots, and its ratio is to sp-r-min.",
                "streaming_latency",
                "bursty_latency",
                "latency_ratio",
            )
        ],
        _against_size([Chart(f"{kind}_{metric}", f"{kind} flows") for metric in _METRICS for kind in _KINDS]),
        by_size=True,
    ),
    "table2": Experiment(
        "Table II: the 15 schemes",
        _table2,
        [tables.table2],
        lambda findings: dots(
            findings.summary,
            [Chart(f"{k}_latency", f"{k} flows, {s}", {"selection": s}) for k in _KINDS for s in _SELECTIONS],
        ),
        baseline="sp-r-min, released",
    ),
    "capacity": Experiment(
        "Fig. 7 and Table II: network capacity",
        _capacity,
        [tables.capacity],
        _draw_capacity,
    ),
    "mobility": Experiment(
        "Table III: node mobility",
        _mobility,
        [tables.mobility],
        lambda findings: dots(findings.summary.drop(columns="series"), [Chart(metric) for metric in _METRICS]),
        baseline="edr, ideal",
    ),
    "transfer": Experiment(
        "Other densities and conflicts, without retraining",
        _transfer,
        [grid("Latency ÷ that of sp-r-min.", "setting", "latency_ratio", 3)],
        _against_size([Chart("latency", name, {"setting": name}) for name in _SETTINGS]),
        by_size=True,
    ),
}
