"""What link weights alone gain: the schemes and the agents of `Routing-v0`, on fresh networks."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from bp_gym.agents import Policy
from bp_gym.evaluate.policy_details import add_differences
from bp_gym.evaluate.reports import tables
from bp_gym.evaluate.reports.experiment import Experiment, Findings
from bp_gym.evaluate.reports.figures import Chart, Figure, dots
from bp_gym.evaluate.running.entries import get_agent
from bp_gym.evaluate.running.measures import MEAN_DELAY
from bp_gym.evaluate.running.sweep import Condition, Entry
from bp_gym.evaluate.text import with_interval
from bp_gym.io.storage.folders import read_settings
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.schemes import Scheme

_RATES, _TRAFFIC = "link rates", "link rates, conflicts, offered traffic"
_SCHEMES = {"bp": "queues alone", "edr": "hop counts", "sp-r-min": _RATES}
_AGENTS = {
    "random": _RATES,
    "mlp": "link rates, conflict degree",
    "gcn": "link rates, conflicts",
    "latency-gnn-no-traffic": "link rates, conflicts",
    "ppo": _TRAFFIC,
    "latency-gnn": _TRAFFIC,
}
_SHARING_AGENTS = ("latency-gnn", "latency-gnn-shared")
_SCALES = (1.5, 2, 3, 4, 6, 8)
_DEFAULT = "default"
_SETTINGS = {
    _DEFAULT: (Scenario(), 200),
    "300 nodes": (Scenario(nodes=300), 100),
    "interface model": (Scenario(conflict_radius=0), 50),
}
_BEST_SCALE = "sp-r-min, best scale"


def _entry(name: str, policy: Policy, knows: str = "", group: str = "", scheme: str = "") -> Entry:
    """Of the entries in one `group`, tables show the best or the spread."""
    source = name.partition(",")[0] if policy.agent else ""
    return Entry(name, policy, scheme or str(policy.scheme), source, {"knows": knows, "group": group})


def _conditions(runs: Sequence[Path]) -> list[Condition]:
    entries = [_entry(name, Policy(name), knows) for name, knows in _SCHEMES.items()]
    for selection, suffix in (("held", ""), ("shared", ", shared")):
        if suffix:
            entries.append(_entry(f"sp-r-min{suffix}", Policy("sp-r-min", None, selection), _RATES))
        for scale in _SCALES:
            policy = Policy(Scheme("1/r", scale), None, selection)
            entries.append(_entry(f"sp-r-min × {scale}{suffix}", policy, _RATES, _BEST_SCALE + suffix, "sp-r-min"))
        for name in _SHARING_AGENTS if suffix else _AGENTS:
            entries.append(
                _entry(name + suffix, Policy.of(Policy.named(name).agent, selection), _AGENTS.get(name, _TRAFFIC))
            )
    repeats = [_entry(str(run), Policy.of(get_agent(run)), group=recipe_of(run)) for run in runs]
    return [
        Condition(scenario, entries + repeats * (name == _DEFAULT), {"setting": name}, networks, 1, fresh=True)
        for name, (scenario, networks) in _SETTINGS.items()
    ]


def recipe_of(run: Path) -> str:
    """What runs that differ only in their seed have in common."""
    settings = read_settings(run)
    kind = settings.get("model") or f"{settings.get('features', 'traffic')} features"
    kind = "reacting" if settings.get("trainer") in ("control", "imitation", "actor-critic", "evolution") else kind
    return f"train {settings.get('trainer')}: {kind}, {settings.get('instances')} instances"


def _standings(summary: pd.DataFrame) -> pd.DataFrame:
    """Without the repeated runs, and with only the best scale. Choosing it here can only flatter that baseline."""
    scaled = summary[summary["group"].str.startswith(_BEST_SCALE)]
    best = scaled.loc[scaled.groupby(["setting", "group"])["latency"].idxmin()]
    shown = pd.concat([summary[summary["group"] == ""], best]).sort_index()
    return shown.assign(series=shown["group"].where(shown["group"] != "", shown["policy"]))


def _tables(findings: Findings) -> tables.Tables:
    summary = findings.summary
    shown = _standings(summary)
    default = shown[shown["setting"] == _DEFAULT].sort_values("latency")
    main = {
        "Policy": default["policy"],
        "Knows": default["knows"],
        "Latency (slots)": default["latency"].round(1),
        **({"Mean delay": default[MEAN_DELAY].round(1)} if MEAN_DELAY in default else {}),
        "÷ sp-r-min": with_interval(default, "latency_ratio", 3),
        "Delivered (%)": (100 * default["delivery_rate"]).round(2),
        "Packets a slot": default["throughput"].round(2),
    }
    elsewhere = shown[shown["setting"] != _DEFAULT].assign(policy=shown["series"])
    found = {"The default distribution.": pd.DataFrame(main)}
    tabulate = tables.grid("Latency ÷ that of sp-r-min, without retraining.", "setting", "latency_ratio", 3)
    first_policies = shown.drop_duplicates("series")
    series_details = findings.policy_details.loc[first_policies["policy"]].set_axis(first_policies["series"])
    for caption, table in tabulate(dataclasses.replace(findings, summary=elsewhere)).items():
        found[caption] = add_differences(table, series_details)
    repeats = summary[summary["group"].str.startswith("train")].groupby("group", sort=False)["latency_ratio"]
    if len(repeats):
        spread = [(name, ", ".join(f"{r:.3f}" for r in ratios), f"{ratios.std():.3f}") for name, ratios in repeats]
        columns = ["Recipe", "÷ sp-r-min, by seed", "Standard deviation"]
        found["Training seeds, on the default distribution."] = pd.DataFrame(spread, columns=columns)
    return found


def _figure(findings: Findings) -> Figure:
    shown = _standings(findings.summary)
    close = shown[~shown["policy"].isin(["bp", "edr", "random"])].sort_values(["latency_ratio"])
    close = pd.concat([close[close["setting"] == name] for name in _SETTINGS])
    return dots(close, [Chart("latency_ratio", name, {"setting": name}) for name in _SETTINGS])


def weights(runs: Sequence[Path] = ()) -> Experiment:
    """`runs` are further run folders. Those that differ only in their seed show the spread of training."""
    return Experiment("Link weights alone", partial(_conditions, runs), [_tables], _figure)
