"""What a release stored must open in every later one. The samples are never made again."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from support import DATA, requires_pyg_layers
from torch_geometric.nn import GCNConv

import bp_gym
from bp_gym.cli.main import main
from bp_gym.envs.routing.views import observe
from bp_gym.evaluate import evaluate
from bp_gym.train.run_folder import load_checkpoint

V1, V2, V3, V4, V5 = (DATA / f"v{version}" for version in (1, 2, 3, 4, 5))
EXPECTED = json.loads((V1 / "expected.json").read_text())
SINCE_VERSION_5 = ["fairness", "transmissions_per_delivery", "mean_delay"]


def test_a_mobile_instance_with_names():
    instance = bp_gym.load_instance(V1 / "instance.json")
    assert (instance.network.names, len(instance.moves)) == (("a", "b", "c", "d", "e"), 1)
    assert bp_gym.simulate(instance).delay_sum.tolist() == EXPECTED["delay_sum"]


@pytest.mark.parametrize("trainer", ["mse", "ppo", "latency"])
def test_a_run_folder_acts_as_it_did_and_resumes(tmp_path, trainer):
    observation = observe(bp_gym.load_instance(V1 / "instance.json"))
    assert bp_gym.agents.load(V1 / trainer)(observation) == pytest.approx(EXPECTED[trainer], rel=1e-4)
    folder = shutil.copytree(V1 / trainer, tmp_path / trainer)
    assert load_checkpoint(folder)[1] == 32
    main(["train", trainer, "--out", str(folder), "--resume"])
    assert load_checkpoint(folder)[1] == 64


def test_a_folder_of_results_resumes_to_the_same_rows(tmp_path):
    folder = shutil.copytree(V1 / "results", tmp_path / "results")
    rows = (folder / "rows.csv").read_text()
    (folder / "rows.csv").unlink()
    (folder / "rows.csv.partial").write_text(rows[: len(rows) * 4 // 5])
    evaluate(["constant"], ["edr"], scenario=bp_gym.Scenario(nodes=8, slots=40), networks=3, draws=1, out=folder)
    assert (folder / "rows.csv").read_text() == rows


def test_the_samples_of_version_2(tmp_path):
    expected, apart = json.loads((V2 / "expected.json").read_text()), bp_gym.load_instance(V2 / "instance.json")
    assert (apart.network.is_connected, bp_gym.simulate(apart).delay_sum.tolist()) == (False, expected["delay_sum"])
    instance, load = bp_gym.load_instance(V1 / "instance.json"), bp_gym.agents.load
    observation, _ = gym.make("bp_gym/AdaptiveRouting-v0").reset(options={"instance": instance})
    policy = load(V2 / "graph-policy.safetensors")
    assert (policy.interval, policy.selection) == (20, "shared")
    assert policy(observation) == pytest.approx(expected["graph-policy"], rel=1e-4)
    np.testing.assert_allclose(load(V2 / "priority")(bp_gym.Simulation(instance)).priority, expected["priority"], 1e-4)
    main(["train", "priority", "--out", str(shutil.copytree(V2 / "priority", tmp_path / "run")), "--resume"])
    tasks = {"small": bp_gym.Scenario(nodes=8, slots=40, failures=bp_gym.Failures(20, 0.2))}
    folder = shutil.copytree(V2 / "results", tmp_path / "results")
    stored, fresh = (evaluate(["prices"], ["edr"], tasks=tasks, networks=3, out=out).rows for out in (folder, None))
    pd.testing.assert_frame_equal(stored, fresh.drop(columns=["mean_backlog", *SINCE_VERSION_5]))


@requires_pyg_layers
def test_the_custom_module_of_version_2():
    expected = json.loads((V2 / "expected.json").read_text())
    instance = bp_gym.load_instance(V1 / "instance.json")
    observation, _ = gym.make("bp_gym/AdaptiveRouting-v0").reset(options={"instance": instance})
    agent = bp_gym.agents.load(V2 / "own.safetensors", GCNConv(15, 1))
    assert agent(observation) == pytest.approx(expected["own"], rel=1e-4)


def test_the_samples_of_version_3(tmp_path):
    expected, instance = json.loads((V3 / "expected.json").read_text()), bp_gym.load_instance(V3 / "instance.json")
    assert bp_gym.simulate(instance).delay_sum.tolist() == expected["delay_sum"]
    assert (
        bp_gym.agents.Policy.of(bp_gym.agents.load(V3 / "control")).run(instance).delay_sum.tolist()
        == expected["control"]
    )
    main(["train", "control", "--out", str(shutil.copytree(V3 / "control", tmp_path / "run")), "--resume"])
    scenario = bp_gym.TASKS["harsh"].changed(nodes=8, slots=40, buffer=6, deadline=9, traffic="streaming")
    options = {"scenario": scenario, "fresh": True, "networks": 3, "draws": 1}
    folder = shutil.copytree(V3 / "results", tmp_path / "results")
    stored, fresh = (
        evaluate({"rules": ["prices", "tracking"]}, ["edr"], **options, out=out).rows for out in (folder, None)
    )
    pd.testing.assert_frame_equal(stored, fresh.drop(columns=["mean_backlog", *SINCE_VERSION_5]))
    assert (folder / "delays.pdf").exists()


def test_the_samples_of_version_5(tmp_path):
    expected, instance = json.loads((V5 / "expected.json").read_text()), bp_gym.load_instance(V4 / "instance.json")
    observation, _ = gym.make("bp_gym/Routing-v0").reset(options={"instance": instance})
    np.testing.assert_allclose(bp_gym.agents.load(V5 / "graph-ppo")(observation), expected["action"], rtol=1e-4)
    assert bp_gym.agents.load(V5 / "reverse.safetensors", torch.nn.Linear(1, 1)).reverse
    run = shutil.copytree(V5 / "graph-ppo", tmp_path / "run")
    assert load_checkpoint(run)[1] == 4
    main(["train", "graph-ppo", "--out", str(run), "--resume"])
    assert load_checkpoint(run)[1] == 8


def test_the_samples_of_version_5_with_signalling(tmp_path):
    expected, instance = json.loads((V5 / "expected.json").read_text()), bp_gym.load_instance(V5 / "instance.json")
    result = bp_gym.simulate(instance)
    assert (result.collided.tolist(), result.delay_sum.tolist()) == (expected["collided"], expected["delay_sum"])
    observation, _ = gym.make("bp_gym/LocalControl-v0", conflicts=True).reset(options={"instance": instance})
    np.testing.assert_allclose(bp_gym.agents.load(V5 / "local")(observation)["link"], expected["link"], atol=1e-5)
    main(["train", "graph-ppo", "--out", str(run := shutil.copytree(V5 / "local", tmp_path / "run")), "--resume"])
    assert load_checkpoint(run)[1] == 8
    changes = {"traffic": "streaming", "failures": bp_gym.Failures(10, 0.2), "signalling": instance.signalling}
    options = {"scenario": bp_gym.Scenario(nodes=6, slots=20, **changes), "sweep": {"window": [2, 8]}, "networks": 2}
    folder = shutil.copytree(V5 / "results", tmp_path / "results")
    stored, fresh = (evaluate([], ["edr"], **options, draws=1, out=out).rows for out in (folder, None))
    pd.testing.assert_frame_equal(stored, fresh.drop(columns="mean_delay"))  # the sample predates that column


def test_the_samples_of_version_4(tmp_path):
    expected, instance = json.loads((V4 / "expected.json").read_text()), bp_gym.load_instance(V4 / "instance.json")
    assert instance.network.one_way and bp_gym.simulate(instance).delay_sum.tolist() == expected["delay_sum"]
    agent = bp_gym.agents.load(V4 / "imitation")
    observation, _ = gym.make("bp_gym/NetworkControl-v0", conflicts=True).reset(options={"instance": instance})
    np.testing.assert_allclose(agent(observation)["link"], expected["link"], atol=1e-5)
    run = shutil.copytree(V4 / "imitation", tmp_path / "run")
    assert (agent.interval, load_checkpoint(run)[1]) == (5, 2)
    main(["train", "imitation", "--out", str(run), "--resume"])
    assert load_checkpoint(run)[1] == 4
    options = {
        "scenario": bp_gym.TASKS["wired"].changed(nodes=6, slots=30),
        "loads": [0.5, 1],
        "networks": 2,
        "draws": 1,
    }
    folder = shutil.copytree(V4 / "results", tmp_path / "results")
    stored, fresh = (evaluate([], ["edr"], **options, out=out).rows for out in (folder, None))
    pd.testing.assert_frame_equal(stored, fresh.drop(columns=SINCE_VERSION_5))
