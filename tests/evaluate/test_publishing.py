"""Several runs as one entry, the files for a paper, pictures and `explain`."""

import shutil

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import bp_gym
from bp_gym import BpGymError, Flow, Instance, Losses, Scenario, load_network
from bp_gym.agents import Policy
from bp_gym.cli.main import main
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.running import delays
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.sweep import Condition, jobs_of
from bp_gym.evaluate.text import latex

SMALL = {"scenario": Scenario(nodes=15, slots=80), "networks": 4, "draws": 1, "fresh": True}
RUNS = ["gcn", "mlp", "latency-gnn"]


@pytest.mark.usefixtures("any_sample_size")
def test_several_runs_are_one_row_with_their_mean_and_a_wider_interval(tmp_path):
    apart = evaluate(RUNS, ["sp-r-min"], **SMALL).summary.set_index("policy")
    found = evaluate({"mine": RUNS}, ["sp-r-min", "sp-x"], **SMALL, out=tmp_path)
    summary = found.summary.set_index("policy")
    assert summary["runs"].to_dict() == {"sp-r-min": 1, "sp-x (mine)": 3, "mine": 3}
    assert summary.loc["mine", "latency"] == pytest.approx(apart.loc[RUNS, "latency"].mean())
    assert summary.loc["sp-r-min", "latency_high"] == pytest.approx(apart.loc["sp-r-min", "latency_high"])
    assert summary.loc["mine", "latency_ratio_high"] > apart.loc[RUNS, "latency_ratio"].max()
    assert evaluate({"mine": RUNS}, ["sp-r-min", "sp-x"], **SMALL, out=tmp_path).rows.equals(found.rows)
    with pytest.raises(BpGymError, match="other settings"):
        evaluate({"mine": ["gcn", "ppo", "latency-gnn"]}, ["sp-r-min", "sp-x"], **SMALL, out=tmp_path)
    for runs in ([], ["gcn", "gcn"]):
        with pytest.raises(BpGymError, match="each training run once"):
            evaluate({"mine": runs}, **SMALL)


@pytest.mark.parametrize("words", [["mine=gcn,mlp"], ["mine=gcn", "mine=mlp"]])
def test_several_runs_on_the_command_line(words, tmp_path):
    small = ["--nodes", "20", "--slots", "50", "--draws", "1", "--networks", "2"]
    main(["evaluate", "--agents", *words, *small, "--out", str(tmp_path)])
    assert pd.read_csv(tmp_path / "summary.csv").set_index("policy").loc["mine", "runs"] == 2


def test_names_stay_text_in_latex():
    names = ["a_b & 5%", r"[1] $\x{#}~^", "x--y", "λ 中"]
    assert latex(pd.DataFrame({"Policy": names, "÷": "1.0 (0.9–1.1)"})).splitlines()[4:-2] == [
        rf"{name} & 1.0 (0.9--1.1) \\"
        for name in (
            r"a\_b \& 5\%",
            r"{[}1] \$\textbackslash{}x\{\#\}\textasciitilde{}\textasciicircum{}",
            "x-{}-y",
            r"$\lambda$ \ifdefined\Umathcode{}中\else{}U+4E2D\fi{}",
        )
    ]


def test_a_folder_has_a_table_and_figures_without_type_3_fonts(tmp_path):
    evaluate({"a_b & 5%": "prices", "_$x$": "tracking"}, **SMALL, out=tmp_path)
    assert r"a\_b \& 5\% & " in (tmp_path / "summary.tex").read_text(encoding="utf-8")
    for name in ("delays.pdf", "latency.pdf"):
        content = (tmp_path / name).read_bytes()
        assert b"/Type3" not in content and b"/FontFile2" in content


def test_the_delays_are_those_of_all_packets_also_after_a_kill(tmp_path):
    instances = [Scenario(nodes=15, slots=80).draw(seed) for seed in range(3)]
    whole, cut = tmp_path / "whole", tmp_path / "cut"
    evaluate([], ["edr"], instances=instances, out=whole)
    jobs = list(jobs_of([Condition(Scenario(), entries_of([], ["edr"]), instances=instances)], 0))
    ((_, shares),) = delays.pooled(whole, jobs)
    results = [Policy("edr").run(instance) for instance in instances]
    expected = sum(result.delays for result in results).cumsum() / sum(result.arrived.sum() for result in results)
    assert shares["edr"].loc[:79].tolist() == pytest.approx(expected[shares.loc[:79].index])

    shutil.copytree(whole, cut)
    lines = (cut / "rows.csv").read_text().splitlines(keepends=True)
    (cut / "rows.csv").unlink()
    (cut / "rows.csv.partial").write_text("".join(lines[:2]))
    (cut / delays.FILE).write_text((whole / delays.FILE).read_text()[:-20])
    evaluate([], ["edr"], instances=instances, out=cut)
    assert all((cut / name).read_bytes() == (whole / name).read_bytes() for name in (delays.FILE, "delays.pdf"))


@pytest.mark.parametrize(("suffix", "start"), [("pdf", b"%PDF"), ("svg", b"<?xml"), ("png", b"\x89PNG")])
def test_pictures_with_names_weights_and_a_busy_moment(suffix, start, tmp_path):
    flags = "render --nodes 12 --slots 60 --agents prices tracking --schemes bp --names --weights --slot busiest --out"
    main([*flags.split(), str(path := tmp_path / f"picture.{suffix}")])
    assert path.read_bytes().startswith(start) and b"/Type3" not in path.read_bytes()
    if suffix == "svg":
        assert b"Link weight" in path.read_bytes() and b"slot 60" not in path.read_bytes()


def explained(instance, tmp_path, capsys, *flags):
    bp_gym.save_instance(instance, tmp_path / "instance.json")
    main(["explain", "--instance", str(tmp_path / "instance.json"), "--out", str(tmp_path / "page.png"), *flags])
    assert imread(tmp_path / "page.png").std() > 0.05
    return capsys.readouterr().out


LINE = load_network([("barn", "roof"), ("roof", "$gate$")])


def steady(**options):
    flows = [Flow("barn", "$gate$", 2.0)]
    drawn = Scenario(network=LINE, flows=flows, slots=100).draw(0)
    return Instance(drawn.network, [10, 10], drawn.flows, np.full((100, 1), 2), np.full((100, 2), 10), **options)


def test_explain_names_the_link_that_is_out(tmp_path, capsys):
    lost = np.zeros((100, 2), bool)
    lost[20:80, 1] = True
    words = explained(steady(lost=lost), tmp_path, capsys)
    assert "Flow 0, from barn to $gate$" in words and "Its link roof–$gate$ failed" in words
    assert "keeps scheduling links that are out" in words


def test_explain_names_the_buffer_that_overflows(tmp_path, capsys):
    words = explained(steady(buffer=[50, 1, 1]), tmp_path, capsys, "--schemes", "edr", "bp")
    assert "100% were sent to a node that was full" in words and "Node roof" in words.split("Node barn")[0]


@pytest.mark.parametrize(
    "options", [{"flows": [Flow(0, 1, 0.0)]}, {"failures": bp_gym.Failures(10, 0.3), "deadline": 5}]
)
def test_explain_without_packets_and_with_changing_links(options, tmp_path, capsys):
    network = Scenario(nodes=10).draw(0).network
    instance = Scenario(network=network, slots=40, losses=Losses(0.2), **options).draw(0)
    assert ("No packet" if "flows" in options else "expired") in explained(instance, tmp_path, capsys)
