"""The user's own instances and scenarios are what is scored, trained on and resumed."""

import dataclasses
import json
import shutil

import networkx as nx
import pytest
from support import DATA

import bp_gym
from bp_gym import BpGymError, Flow, Scenario, load_network, save_instance
from bp_gym.agents import Policy
from bp_gym.cli.main import main
from bp_gym.evaluate import evaluate
from bp_gym.io.storage import folders
from bp_gym.train import LatencyConfig, MseConfig, PpoConfig, PriorityConfig, train
from bp_gym.train.run_folder import load_checkpoint

INSTANCES = [Scenario(nodes=nodes, slots=60).draw(nodes) for nodes in (16, 10, 12)]
TINY = {"instances": 4, "validate_every": 2, "validation_instances": 1, "width": 4, "depth": 1}


class Slow(Scenario):
    def __init__(self, divisor, **fields):
        super().__init__(**fields)
        vars(self).update(divisor=divisor, drawn=[])

    def draw(self, seed):
        instance = super().draw(seed)
        self.drawn.append(dataclasses.replace(instance, rates=instance.rates // self.divisor))
        return self.drawn[-1]


@pytest.mark.usefixtures("any_sample_size")
def test_own_instances_in_order_from_python_and_the_command_line(tmp_path):
    found = evaluate([], ["edr"], instances=iter(INSTANCES))
    assert found.rows["latency"].tolist() == pytest.approx([Policy("edr").run(one).latency for one in INSTANCES])
    assert found.rows["nodes"].tolist() == [16, 10, 12]
    assert found.summary["latency_low"][0] < found.summary["latency"][0] < found.summary["latency_high"][0]
    files = [str(tmp_path / f"{index}.json") for index in range(3)]
    list(map(save_instance, INSTANCES, files, strict=True))
    command = ["evaluate", "--agents", "--schemes", "edr", "--out", str(tmp_path / "out"), "--instances", *files]
    main(command)
    assert evaluate([], ["edr"], instances=files, out=tmp_path / "out").rows.equals(found.rows)
    with pytest.raises(BpGymError, match="content of the instances"):
        evaluate([], ["edr"], instances=[*INSTANCES[:2], INSTANCES[0]], out=tmp_path / "out")
    with pytest.raises(SystemExit):
        main([*command, "--slots", "9"])
    for options in ({"instances": []}, {"instances": [3]}, {"instances": INSTANCES, "draws": 2}):
        with pytest.raises(BpGymError, match="nstance"):
            evaluate([], ["edr"], **options)


@pytest.mark.parametrize("as_task", [False, True])
def test_a_subclass_draws_what_is_scored(tmp_path, as_task):
    def rows(scenario):
        options = {"tasks": {"slow": scenario}} if as_task else {"scenario": scenario}
        return evaluate([], ["edr"], networks=2, draws=2, workers=1, out=tmp_path, **options).rows

    found = rows(slow := Slow(4, nodes=12, slots=60))
    assert found["latency"].tolist() == pytest.approx([Policy("edr").run(one).latency for one in slow.drawn[-4:]])
    assert found["latency"].nunique() == 4
    for other in (Slow(2, nodes=12, slots=60), Scenario(nodes=12, slots=60)):
        with pytest.raises(BpGymError, match="other settings"):
            rows(other)


def test_rows_are_not_reused_when_names_stand_for_other_nodes(tmp_path):
    def run(order):
        scenario = Scenario(network=load_network(nx.path_graph(order)), flows=[Flow("a", "b", 1.0)], slots=50)
        return evaluate([], ["edr"], scenario=scenario, draws=2, out=tmp_path)

    run("abcde")
    assert json.loads((tmp_path / "config.json").read_text())["versions"]["bp-gym"] == bp_gym.__version__
    with pytest.raises(BpGymError, match="other settings"):
        run("aecdb")


def test_another_releases_rows_are_checked(tmp_path):
    folder = shutil.copytree(DATA / "v1" / "results", tmp_path / "results")
    head, first, *rest = (folder / "rows.csv").read_text().splitlines(keepends=True)
    cells = first.split(",")
    cells[head.split(",").index("latency")] = "1.5"
    (folder / "rows.csv").write_text("".join([head, ",".join(cells), *rest]))
    with pytest.raises(BpGymError, match="no longer gives"), pytest.warns(match="version 1"):
        evaluate(["constant"], ["edr"], scenario=Scenario(nodes=8, slots=40), networks=3, draws=1, out=folder)


@pytest.mark.parametrize(
    "work", [lambda out: evaluate(instances=INSTANCES, out=out), lambda out: train(MseConfig(out=out))]
)
def test_two_runs_cannot_write_one_folder(tmp_path, work):
    with folders.locked(tmp_path / "out"), pytest.raises(BpGymError, match="Another run is writing"):
        work(tmp_path / "out")
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("kind", [MseConfig, LatencyConfig, PpoConfig, PriorityConfig])
def test_every_trainer_draws_from_a_subclass_and_asks_for_it_again(tmp_path, kind):
    train(kind(out=tmp_path, slots=30, **TINY), scenario=(slow := Slow(4, nodes=8)))
    assert len(slow.drawn) > 12
    assert {instance.slots for instance in slow.drawn} == {30}
    with pytest.raises(BpGymError, match="scenario="):
        train(kind(out=tmp_path, resume=True))
    with pytest.raises(BpGymError, match="other settings"):
        train(kind(out=tmp_path, resume=True), scenario=Slow(2, nodes=8))
    assert train(kind(out=tmp_path, resume=True), scenario=slow) == tmp_path


@pytest.mark.parametrize("source", ["scenario", "file"])
def test_resuming_needs_only_the_folder(tmp_path, monkeypatch, source):
    nx.write_edgelist(nx.cycle_graph(7), tmp_path / "ring")
    start = train(LatencyConfig(out=tmp_path / "start", nodes=(8,), slots=30, **TINY))
    options = TINY | {"seed": 3, "batch": 1, "init": str(start), "slots": 40, "failures": 0.2}
    options |= {"network": str(tmp_path / "ring")} if source == "file" else {}
    grid = Scenario(network=load_network(nx.grid_2d_graph(3, 3)), flows=[((0, 0), (2, 2), 9.0)])
    scenario = grid if source == "scenario" else None
    whole = train(LatencyConfig(out=tmp_path / "whole", **options), scenario=scenario)
    learn = bp_gym.train.pairs.PairsLearner.learn
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr("bp_gym.train.pairs.PairsLearner.learn", lambda self, done: 1 / (done - 3) and learn(self, done))
        train(LatencyConfig(out=tmp_path / "broken", **options), scenario=scenario)
    assert load_checkpoint(tmp_path / "broken")[1] == 2
    shutil.rmtree(start)
    (tmp_path / "ring").unlink()
    resumed = train(LatencyConfig(out=tmp_path / "broken", resume=True))
    assert (resumed / "checkpoint.safetensors").read_bytes() == (whole / "checkpoint.safetensors").read_bytes()
    with pytest.raises(BpGymError, match="seed was 3"):
        train(LatencyConfig(out=tmp_path / "broken", resume=True, seed=0))
