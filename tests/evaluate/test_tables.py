"""A table shows whatever differs between its rows, and says what its numbers count."""

import shutil

import numpy as np
import pytest
import torch
from support import DATA

import bp_gym
from bp_gym import LOCAL_FEATURES, TASKS, BpGymError, Flow, Instance, Network, Scenario, Scheme
from bp_gym.agents import Policy, from_pyg, load
from bp_gym.envs.local_control.envs import LocalControlEnv
from bp_gym.evaluate import evaluate, reproduce
from bp_gym.train import MseConfig, train

SMALL = {"scenario": Scenario(nodes=10, slots=40), "networks": 2, "draws": 1, "progress": False}


class PoolingModule(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(len(LOCAL_FEATURES["link"]), 3)

    def forward(self, batch):
        features = batch["link"].x
        return {"link": self.head(features - features.mean()).tanh(), "queue": torch.zeros(len(batch["queue"].x), 2)}


def read_latex(directory):
    """Return what LaTeX typesets of summary.tex, on one line."""
    lines = (directory / "summary.tex").read_text(encoding="utf-8").splitlines()
    return " ".join(line for line in lines if not line.startswith("%"))


@pytest.mark.parametrize(
    ("policy", "expected"),
    [
        (Policy("edr"), {}),
        (Policy(selection="shared"), {"Selection": ["held", "shared"]}),
        (Policy(interval=5), {"Acts": ["once", "every 5"]}),
        (Policy(maintenance="neighbour"), {"Maintenance": ["ideal", "neighbour"]}),
        (Policy(Scheme("1/r", 1, "hol")), {"Backlog metric": ["queue", "hol"]}),
        (
            Policy(scheduler=bp_gym.max_weight),
            {"Knowledge": ["local", "central"], "Scheduler": ["greedy", "max_weight"]},
        ),
        ("gcn", {"Knowledge": ["local", "central"]}),
    ],
)
def test_a_table_has_a_column_for_each_difference(policy, expected):
    table = evaluate({"mine": policy}, ["sp-r-min"], **SMALL).table(["latency"])
    assert table.iloc[:, 1:-1].to_dict("list") == expected


def test_latex_typesets_the_differences_and_the_notes(tmp_path):
    evaluate({"mine": Policy(selection="shared")}, ["sp-r-min"], out=tmp_path, **SMALL)
    text = read_latex(tmp_path)
    assert "mine & shared &" in text
    assert "as the whole episode" in text


def test_an_agent_of_the_local_id_is_central_if_it_pools():
    agents = {"pooling": from_pyg(PoolingModule(), LocalControlEnv()), "shipped": "local-gnn"}
    summary = evaluate(agents, ["local"], **SMALL).summary
    assert summary["knowledge"].tolist() == ["local", "central", "local, reach 0"]


def test_an_entry_lists_the_selections_of_all_its_runs():
    table = evaluate({"mine": ["latency-gnn", "latency-gnn-shared"]}, ["edr"], **SMALL).table()
    assert table["Selection"].tolist() == ["held", "held / shared"]


@pytest.mark.parametrize("leaderboard", [False, True])
def test_a_changed_task_is_labeled(leaderboard, tmp_path):
    tasks = {"outages": TASKS["outages"].changed(nodes=10, slots=40), "mine": SMALL["scenario"]}
    evaluation = evaluate(["prices"], [], tasks=tasks, leaderboard=leaderboard, networks=2, out=tmp_path)
    assert evaluation.table()["Task"].tolist()[:2] == ["outages (changed)", "mine"]
    assert "nodes=10, slots=40" in read_latex(tmp_path)
    assert ("outages" in set(evaluation.summary["task"])) != leaderboard


def test_the_leaderboard_says_when_its_instances_are_replaced():
    evaluation = evaluate(["shortest-path"], leaderboard=True, tasks=["lossy"], networks=1, seed=3)
    assert evaluation.table()["Task"].tolist() == ["lossy"]
    assert "not the leaderboard's instances, because of seed=3, networks=1" in evaluation.caption
    assert "The rule prices-priority has Selection: shared" in evaluation.caption


def test_the_leaderboard_chooses_the_baseline_by_the_scenario_and_not_by_its_name():
    tasks = {"mine": TASKS["csma"].changed(nodes=10, slots=40), "csma": SMALL["scenario"]}
    summary = evaluate(["prices"], leaderboard=True, tasks=tasks, networks=1).summary
    assert summary.query("policy == 'prices'")["rule"].tolist() == ["local", "prices-priority"]


def test_an_experiment_shows_its_differences_and_its_changes(tmp_path):
    tables = reproduce("failures", tmp_path, networks=1, draws=1, slots=20, progress=False)
    caption, table = next(iter(tables.items()))
    assert table.set_index("Policy")["Selection"].to_dict()["prices-priority"] == "shared"
    assert "slots=20" in caption
    assert "slots=20" in read_latex(tmp_path)


def test_mean_delay_counts_only_delivered_packets():
    """On a line, a packet makes one hop in each slot. Those of the last slot do not arrive."""
    network = Network(4, [(0, 1), (1, 2), (2, 3)])

    def create_instance(destination, packet_count):
        arrivals = [[packet_count]] + [[0]] * 8 + [[1]]
        return Instance(network, [9] * 3, [Flow(0, destination, 1.0)], arrivals, np.full((10, 3), 9))

    instances = [create_instance(3, 1), create_instance(2, 3)]
    evaluation = evaluate(["shortest-path"], [], instances=instances, progress=False)
    assert evaluation.summary["mean_delay"].item() == pytest.approx((1 * 2 + 3 * 1) / 4)
    assert evaluation.summary["latency"].item() == pytest.approx(((2 + 10) / 2 + (3 * 1 + 10) / 4) / 2)
    headings = list(evaluation.table())
    assert headings[headings.index("Latency (slots)") + 1] == "Mean delay"


def test_a_name_of_both_a_run_and_a_baseline_is_rejected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "v1" / "mse", "edr")
    with pytest.raises(BpGymError, match=r"'\./edr'"):
        evaluate(["edr"], [], **SMALL)
    assert evaluate(["./edr"], ["edr"], **SMALL).summary["knowledge"].tolist() == ["local", "central"]


def test_an_unfinished_run_is_labeled_however_it_is_passed(tmp_path):
    unfinished = DATA / "v1" / "mse"  # it stopped at 32 of 64 instances
    finished = train(MseConfig(out=tmp_path / "run", instances=2, validation_instances=1))
    agents = {
        "directory": unfinished,
        "weights": unfinished / "agent.safetensors",
        "loaded": Policy.of(load(unfinished)),
        "runs": [finished, unfinished],
        "finished": finished,
    }
    label = "unfinished: 32 of 64 instances"
    assert evaluate(agents, [], **SMALL).table()["Training"].tolist() == [label] * 4 + [""]
    evaluate([unfinished], [], out=tmp_path / "results", **SMALL)
    assert label in read_latex(tmp_path / "results")
    assert "Training" not in evaluate([finished], ["edr"], **SMALL).table()


def test_a_directory_without_mean_delay_resumes_without_it(tmp_path):
    directory = shutil.copytree(DATA / "v5" / "results", tmp_path / "results")
    rows = (directory / "rows.csv").read_text()
    (directory / "rows.csv").unlink()
    (directory / "rows.csv.partial").write_text(rows[: len(rows) * 4 // 5])
    signalling = bp_gym.load_instance(DATA / "v5" / "instance.json").signalling
    failures = bp_gym.Failures(10, 0.2)
    scenario = Scenario(nodes=6, slots=20, traffic="streaming", failures=failures, signalling=signalling)
    evaluation = evaluate([], ["edr"], scenario=scenario, sweep={"window": [2, 8]}, networks=2, draws=1, out=directory)
    assert (directory / "rows.csv").read_text() == rows
    assert "Mean delay" not in evaluation.table()
