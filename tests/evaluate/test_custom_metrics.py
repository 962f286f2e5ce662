"""A user's metric stays paired, works in any unit, and overwrites no column."""

import numpy as np
import pandas as pd
import pytest

from bp_gym import BpGymError, Scenario
from bp_gym.agents import Policy
from bp_gym.cli.main import main
from bp_gym.evaluate import evaluate

BASELINE = "sp-r-min"
SMALL = {"scenario": Scenario(nodes=10, slots=60), "draws": 1, "fresh": True, "progress": False}


def get_throughput_or_nan(result):
    return result.throughput if result.carried.sum() % 4 else np.nan


@pytest.mark.parametrize("agent", [Policy("edr"), [Policy("edr"), Policy("bp")]], ids=["one run", "two runs"])
def test_a_ratio_uses_the_instances_on_which_both_policies_have_the_metric(agent):
    evaluation = evaluate({"mine": agent}, ["bp", BASELINE], metrics={"x": get_throughput_or_nan}, networks=30, **SMALL)
    rows = evaluation.rows.assign(run=evaluation.rows.get("run", 0))
    values = rows.pivot(index="network", columns=["policy", "run"], values="x")
    paired = values[["mine", BASELINE]].dropna()
    assert 0 < len(paired) < values[BASELINE].count().item()
    summary = evaluation.summary.set_index("policy")
    assert summary.loc["mine", "x_ratio"] == pytest.approx(
        paired["mine"].mean(axis=None) / paired[BASELINE].mean(axis=None)
    )
    table = evaluation.table().set_index("Policy")
    assert table.loc["bp", "x"].endswith(f" n={values['bp'].count().item()}")
    assert table.loc["mine", f"x ÷ {BASELINE}"] == f"{summary.loc['mine', 'x_ratio']:.3f}"


def test_nan_instances_do_not_count_towards_the_sample_size():
    metrics = {"complete": lambda result: result.throughput, "partial": get_throughput_or_nan}
    summary = evaluate([], [BASELINE], metrics=metrics, networks=200, **SMALL).summary.iloc[0]
    assert summary["complete_low"] < summary["complete_high"]
    assert pd.isna(summary["partial_low"])


@pytest.mark.usefixtures("any_sample_size")
@pytest.mark.parametrize("unit", [1e-200, 1e-12, -1e-3, 1e15, 1e200])
def test_the_unit_of_a_metric_only_scales_its_results(unit):
    metrics = {"plain": lambda result: result.throughput, "scaled": lambda result: unit * result.throughput}
    evaluation = evaluate([], ["edr", BASELINE], metrics=metrics, networks=5, **SMALL)
    summary = evaluation.summary.iloc[0]
    expected = summary[["plain_low", "plain", "plain_high"]].tolist()
    assert sorted(summary[["scaled_low", "scaled", "scaled_high"]] / unit) == pytest.approx(expected)
    assert summary["scaled_ratio_high"] == pytest.approx(summary["plain_ratio_high"])
    value, bounds = evaluation.table()["scaled"][0].split(" ", 1)
    assert float(value) / unit == pytest.approx(summary["plain"], rel=1e-3)
    assert len(bounds) < 30


def test_a_metric_named_like_any_column_overwrites_none():
    options = {"agents": ["tracking"], "schemes": [BASELINE], "networks": 2, **SMALL}
    plain = evaluate(**options)
    for name in {*plain.rows, *plain.summary}:
        with pytest.raises(BpGymError, match="Rename"):
            evaluate(metrics={name: len}, **options)
    expected = plain.table()
    names = [heading for heading in expected if heading[0].isalpha()]
    actual = evaluate(metrics=dict.fromkeys(names, lambda result: 7), **options).table()
    pd.testing.assert_frame_equal(actual[list(expected)], expected)
    assert (actual[[f"{name} (custom)" for name in names]] == "7.000").all(axis=None)


def test_a_metric_reads_the_recording():
    metrics = {"backlog": lambda result: result.backlog.sum() / result.slots}
    with pytest.raises(BpGymError, match="record=True"):
        evaluate([], ["edr"], metrics=metrics, networks=2, **SMALL)
    rows = evaluate(["ppo-gnn"], ["edr"], metrics=metrics, record=True, networks=2, **SMALL).rows
    assert rows["backlog"].tolist() == pytest.approx(rows["mean_backlog"].tolist())


def test_the_command_records_for_a_metric(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "packet_metrics.py").write_text("def packets(result):\n    return len(result.packet_table())\n")
    flags = "--agents edr --nodes 10 --slots 20 --networks 1 --draws 1 --out out"
    main(["evaluate", "--record", "--metrics", "packet_metrics:packets", *flags.split()])
    rows = pd.read_csv("out/rows.csv")
    assert rows["packets"].nunique() == 1
    assert (rows["packets"] >= rows["throughput"] * 20).all()
