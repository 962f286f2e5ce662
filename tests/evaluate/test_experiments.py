import typing

import pandas as pd
import pytest

from bp_gym import SCHEMES, TASKS
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli import commands
from bp_gym.cli.main import main
from bp_gym.evaluate import reproduce
from bp_gym.evaluate.paper import PAPER_EXPERIMENTS
from bp_gym.train import MseConfig, train


def test_every_experiment_at_a_tiny_size(tmp_path):
    main(["reproduce", "all", "--draws", "1", "--networks", "1", "--slots", "110", "--out", str(tmp_path)])
    report = (tmp_path / "report.md").read_text(encoding="utf-8")
    assert set(typing.get_args(commands.Experiment)) == {
        *PAPER_EXPERIMENTS,
        "all",
        "failures",
        "weights",
        "distributed",
        "leaderboard",
    }
    for name in PAPER_EXPERIMENTS:
        assert f"({name}/{name}.png)" in report
        assert (tmp_path / name / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / name / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert (pd.read_csv(tmp_path / name / "summary.csv")["latency"] > 0).all()
    table2 = pd.read_csv(tmp_path / "table2" / "summary.csv", keep_default_na=False)
    assert {"streaming_latency", "bursty_latency"} <= set(table2)
    assert sorted(zip(table2["scheme"], table2["selection"], table2["duty_cycles"], strict=True)) == sorted(
        (name, selection, source)
        for name, scheme in SCHEMES.items()
        for selection in ("held", "released")
        for source in (["constant", "gcn"] if scheme.needs_duty_cycles else [""])
    )
    assert pd.read_csv(tmp_path / "capacity" / "rows.csv").query("load >= 1")["flows"].nunique() == 1


def test_the_studies_show_the_spread_of_seeds(tmp_path):
    runs = [
        train(MseConfig(out=tmp_path / str(seed), seed=seed, instances=2, validation_instances=1)) for seed in (1, 2)
    ]
    standings, elsewhere, spread = reproduce("weights", tmp_path / "out", networks=1, slots=50, runs=runs).values()
    assert {"sp-r-min", "gcn", "ppo", "latency-gnn", "latency-gnn, shared"} <= set(standings["Policy"])
    assert list(elsewhere) == ["Policy", "Selection", "Knowledge", "300 nodes", "interface model"]
    assert elsewhere.set_index("Policy")["Selection"]["sp-r-min, best scale, shared"] == "shared"
    assert spread["Recipe"].tolist() == ["train mse: gcn, 2 instances"]
    tables = reproduce("leaderboard", tmp_path / "board", networks=1, slots=50, runs=runs)
    every_2, every_10, once, free, local = (table.set_index(table.columns[0]) for table in list(tables.values())[:5])
    assert set(every_2) == {"network-gnn", "control-gnn", "tracking-every-2"} and set(free) == {"local-gnn", "local"}
    assert set(every_10) == {"network-gnn-every-10", "control-gnn-every-10", "ppo-gnn", "tracking"}
    assert local["Knowledge"].tolist()[-2:] == ["central"] * 2
    assert local["Knowledge"]["local-gnn"] == "local, reach 0"
    assert once.loc["Selection", ["gcn", "prices"]].tolist() == ["held", "shared"]
    assert [*once.index[:18], *local.columns[-4:-1]] == list(TASKS) and {str(run) for run in runs} < set(once)
    rows = pd.read_csv(tmp_path / "board" / "rows.csv")
    assert all(set(SHIPPED) < set(own["policy"]) for _, own in rows.groupby("task"))
    harsh = rows.query("task == 'harsh'").set_index("policy")["latency"]
    assert every_2.loc["harsh", "control-gnn"] == f"{harsh['control-gnn'] / harsh['tracking-every-2']:.3f}"
    assert not rows["saw_future"].any()
    assert sum("capacity bound" in caption for caption in tables) == sum(not task.changes for task in TASKS.values())


def test_failing_links_raise_latency_and_lower_delivery(tmp_path):
    reproduce("failures", tmp_path, networks=6, draws=1, slots=400)
    summary = pd.read_csv(tmp_path / "summary.csv").set_index(["share", "policy"])
    for name in ("shortest-path", "sp-r-min", "prices-priority"):
        assert summary.loc[(0.5, name), "latency"] > summary.loc[(0, name), "latency"]
        assert summary.loc[(0.5, name), "delivery_rate"] < summary.loc[(0, name), "delivery_rate"]


def test_mobility_is_near_the_paper_already_at_a_small_size(tmp_path):
    reproduce("mobility", tmp_path, draws=2)
    latency = pd.read_csv(tmp_path / "summary.csv").set_index("policy")["latency"]
    assert latency[["edr, ideal", "sp-xr (constant), ideal"]].tolist() == pytest.approx([278.3, 155.2], rel=0.2)
