"""The leaderboard's command, the user's own metrics and tables, and what a folder says of its code."""

import json
from functools import partial
from unittest import mock

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.collections import LineCollection

import bp_gym
from bp_gym import TASKS, BpGymError, Scenario
from bp_gym.agents import Policy, from_pyg, load, to_pyg
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli.main import main
from bp_gym.envs.viewer import Panel, figure_of
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.ranking import rule_for
from bp_gym.evaluate.reports.figures import Chart, dots, lines

SMALL = {"scenario": Scenario(nodes=10, slots=80), "networks": 4, "draws": 1, "fresh": True, "progress": False}
MODULE = """
import torch
class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.zeros(2))
    def forward(self, batch):
        return (batch.x[:, 3:5] * self.weight).tanh()
def queued(result):
    return result.queued.sum()
"""


@pytest.mark.parametrize(
    "name, task, rule",
    [
        ("gcn", "wired", "prices-priority"),
        ("ppo-gnn", "default", "tracking"),
        ("network-gnn", "outages", "tracking-every-2"),
        ("network-gnn", "csma", "local"),
        ("local-gnn", "outages", "local"),
    ],
)
def test_a_policy_meets_the_rule_of_its_pace_and_kind(name, task, rule):
    assert rule_for(Policy.named(name), TASKS[task]) == Policy.named(rule)


def test_the_leaderboards_cells_are_ratios_to_those_rules():
    tasks = {name: TASKS[name].changed(nodes=10, slots=60) for name in ("wired", "wired-harsh", "csma")}
    agents = {"once": "gcn", "often": Policy.of(load("network-gnn"), interval=5)}
    with mock.patch("bp_gym.evaluate.running.tasks.TASKS", tasks):  # smaller tasks that count as unchanged
        found = evaluate(agents, tasks=tasks, leaderboard=True, networks=3, progress=False)
    rows = (
        found.rows.assign(total=found.rows["latency"] * found.rows["flows"]).groupby(["policy", "task"])["total"].sum()
    )
    ratios = found.summary.set_index(["policy", "task"])["latency_ratio"]
    for name, rule in ("once", "prices-priority"), ("often", "tracking-every-5"):
        expected = [rows[name, task] / rows["local" if task == "csma" else rule, task] for task in tasks]
        assert [ratios[name, task] for task in tasks] == pytest.approx(expected)
        cells = found.table().set_index(["Policy", "Task"])["÷ the rule"]
        assert cells[name, "wired tasks, geometric mean"] == f"{np.prod(expected[:2]) ** (1 / 2):.3f}"
        assert cells[name, "all 3 tasks, geometric mean"] == f"{np.prod(expected) ** (1 / 3):.3f}"
    assert "bp" not in set(found.rows["policy"])


def test_the_leaderboard_refuses_another_baseline_and_an_agent_with_a_rules_name():
    with pytest.raises(BpGymError, match="own tasks and rules"):
        evaluate(["gcn"], leaderboard=True, baseline="edr")
    with pytest.raises(BpGymError, match="Give your agent another"):
        evaluate({"prices-priority": "gcn"}, leaderboard=True)


def test_the_command_loads_weights_into_your_module_and_takes_your_metric(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "scored_module.py").write_text(MODULE)
    module = __import__("scored_module").Mine()
    torch.nn.init.constant_(module.weight, -0.5)
    agent = from_pyg(module, to_pyg(gym.make_vec("bp_gym/LinkControl-v0", 1)))
    agent.save("mine.safetensors")
    flags = (
        "evaluate --leaderboard --tasks outages --nodes 10 --slots 50 --networks 1 --out out --agents mine.safetensors"
    )
    with pytest.raises(SystemExit):
        main(flags.split())
    assert "--model" in capsys.readouterr().err
    more = "gcn --model scored_module:Mine --metrics scored_module:queued --table-columns latency_ratio queued"
    main([*flags.split(), *more.split()])
    rows = pd.read_csv("out/rows.csv").set_index("policy")
    assert set(rows.index) == {"mine.safetensors", "gcn", "tracking", "prices-priority"}
    own = evaluate({"mine": agent}, [], tasks={"t": TASKS["outages"].changed(nodes=10, slots=50)}, networks=1).rows
    assert rows["latency"]["mine.safetensors"] == pytest.approx(own["latency"][0])
    assert "Rule & $\\div$ the rule & queued \\\\" in (tmp_path / "out" / "summary.tex").read_text()
    code = json.loads((tmp_path / "out" / "config.json").read_text())["code"]
    assert code == {
        "metrics": {"queued": "scored_module:queued"},
        "policy mine.safetensors": {"agent": "scored_module:Mine"},
    }


@pytest.mark.usefixtures("any_sample_size")
def test_your_metric_gets_the_interval_and_the_ratio_of_the_packages_own():
    summary = evaluate([], ["edr", "sp-r-min"], metrics={"my flows": lambda result: result.throughput}, **SMALL).summary
    for suffix in "", "_low", "_high", "_ratio", "_ratio_low", "_ratio_high":
        assert summary[f"my flows{suffix}"].tolist() == pytest.approx(summary[f"throughput{suffix}"].tolist())


@pytest.mark.parametrize(
    "metrics, words",
    [
        ({"latency": len}, "Rename"),
        ({"x_low": len}, "Rename"),
        ({"=x": len}, "Rename"),
        ({"mean_delay": len}, "Rename"),
        ({"knowledge": len}, "Rename"),
        ({"x": len, "x_instances": len}, "Rename"),
        ([len], "map names"),
        ({"x": lambda result: result.queued}, "one finite number"),
        ({"x": lambda result: np.inf}, "one finite number"),
    ],
)
def test_a_bad_metric_is_refused(metrics, words):
    with pytest.raises(BpGymError, match=words):
        evaluate([], ["edr"], metrics=metrics, **SMALL)


def test_a_folder_notices_an_edited_metric(tmp_path):
    first = evaluate([], ["edr"], metrics={"x": lambda result: result.latency}, out=tmp_path, **SMALL)
    assert evaluate([], ["edr"], metrics={"x": lambda own: own.latency}, out=tmp_path, **SMALL).rows.equals(first.rows)
    for metrics in {"x": lambda result: -result.latency}, {"y": lambda result: result.latency}:
        with pytest.raises(BpGymError, match="other settings"):
            evaluate([], ["edr"], metrics=metrics, out=tmp_path, **SMALL)


def test_fairness_and_transmissions_on_a_line():
    """Two packets make three hops each. The one that arrives in the last slot makes one, and is not delivered."""
    flows, arrivals = [bp_gym.Flow(0, 3, 2.0, 0, 1), bp_gym.Flow(3, 0, 1.0, 7, 8)], [[2, 0]] + [[0, 0]] * 6 + [[0, 1]]
    instance = bp_gym.Instance(bp_gym.Network(4, [(0, 1), (1, 2), (2, 3)]), [2, 2, 2], flows, arrivals, [[2] * 3] * 8)
    found = evaluate(["shortest-path"], [], instances=[instance], progress=False)
    assert found.table(["fairness", "transmissions_per_delivery"]).iloc[0].tolist() == [
        "shortest-path",
        "0.500",
        "3.50",
    ]
    with pytest.raises(BpGymError, match="fairness"):
        found.table(["farness"])


def test_a_folder_names_its_libraries_and_schedulers(tmp_path):
    def some_links(utility, conflicts, most):
        return (np.arange(len(utility)) == utility.argmax()) & (utility.max() < most)

    agents = {"a": Policy(scheduler=partial(some_links, most=900)), "b": Policy(scheduler=bp_gym.local_greedy)}
    evaluate(agents, [], out=tmp_path, **SMALL)
    config = json.loads((tmp_path / "config.json").read_text())
    assert config["code"]["policy a"]["scheduler"].endswith("some_links(most=900)")
    assert config["code"]["policy b"]["scheduler"].endswith(":local_greedy")
    assert config["versions"]["numpy"] == np.__version__
    # A CUDA wheel has its local version label, such as +cu132, in torch.__version__ but not in its metadata.
    assert config["versions"]["torch"] in (torch.__version__, torch.__version__.partition("+")[0])


@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_name_means_one_thing(name):
    assert Policy.of(load(name)).terms == Policy.named(name).terms


def test_every_command_stands_apart_from_its_help(capsys):
    main(["--help"])
    listed = [line.strip() for line in capsys.readouterr().out.splitlines() if line.startswith("  ")]
    assert len(listed) > 12 and all("  " in line for line in listed)


def summary_of(ratios):
    rows = [(name, task, nodes, ratio) for (name, task), ratio in ratios.items() for nodes in (20, 30)]
    table = pd.DataFrame(rows, columns=["policy", "task", "nodes", "latency_ratio"]).assign(scheme="", duty_cycles="")
    return table.assign(
        latency_ratio_low=0.99 * table["latency_ratio"], latency_ratio_high=1.01 * table["latency_ratio"]
    )


def test_a_far_worse_policy_is_named_and_leaves_the_axis_to_the_others():
    summary = summary_of({("gcn", "a"): 0.96, ("sp-r-min", "a"): 1, ("bp", "a"): 20})
    (axes,) = lines(summary, "nodes", [Chart("latency_ratio")]).axes
    assert axes.get_ylim()[1] < 1.1 and "bp: 20" in axes.get_title("right")
    (axes,) = dots(summary, [Chart("latency_ratio")]).axes
    assert axes.get_xlim()[1] < 1.1 and axes.texts[0].get_text() == "20 →"


def test_two_policies_of_one_scheme_get_different_lines():
    summary = summary_of({("held", "a"): 1, ("shared", "a"): 0.9}).assign(scheme="sp-r-min")
    (axes,) = lines(summary, "nodes", [Chart("latency_ratio")]).axes
    assert axes.lines[0].get_color() != axes.lines[1].get_color()


def test_panels_side_by_side_share_their_kind_of_axis_and_their_colours():
    summary = summary_of({("x", "a"): 0.2, ("y", "a"): 2, ("x", "b"): 0.9, ("y", "b"): 1.1})
    figure = dots(summary, [Chart("latency_ratio", where={"task": task}) for task in "ab"])
    assert [axes.get_xscale() for axes in figure.axes] == ["log", "log"]
    result = Policy().run(instance := Scenario(nodes=8, slots=10).draw(0))
    links = np.arange(instance.network.num_links)
    figure = figure_of([Panel(result, instance.network, links, weights=scale * (1.0 + links)) for scale in (1, 5)])
    norms = [one.norm for axes in figure.axes[:] for one in axes.collections if type(one) is LineCollection]
    assert len({(norm.vmin, norm.vmax) for norm in norms if norm.vmin}) == 1
