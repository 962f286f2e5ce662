import dataclasses
import json
import os
import signal

import networkx as nx
import pytest
import torch
from support import stop_when
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bp_gym import FEATURES, BpGymError, Scenario, agents
from bp_gym.cli.main import main
from bp_gym.envs.routing.views import observe
from bp_gym.evaluate import evaluate
from bp_gym.scenarios.scenario import TRAINING_SCENARIO
from bp_gym.seeds import Stream, generator
from bp_gym.train import LatencyConfig, MseConfig, PpoConfig, PriorityConfig, train
from bp_gym.train.monitor import Monitor
from bp_gym.train.run_folder import CHECKPOINT, load_checkpoint

TINY = {"nodes": (12,), "slots": 60, "instances": 64, "validate_every": 32, "validation_instances": 3, "width": 8}
CONFIGS = {"mse": MseConfig(**TINY), "ppo": PpoConfig(batch=32, **TINY), "latency": LatencyConfig(pairs=1, **TINY)}


def run(trainer, out, **changes):
    return train(dataclasses.replace(CONFIGS[trainer], out=out, **changes))


def logged(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"scalars": 0}).Reload()


def curve(folder, tag):
    return [value for _, value in sorted({event.step: event.value for event in logged(folder).Scalars(tag)}.items())]


def saved(folder):
    return [(folder / name).read_bytes() for name in ("agent.safetensors", CHECKPOINT)]


@pytest.mark.parametrize("trainer", CONFIGS)
def test_a_run_folder_holds_everything_and_is_never_overwritten(tmp_path, trainer):
    folder = run(trainer, tmp_path / "run", seed=5)
    config, log = json.loads((folder / "config.json").read_text()), logged(folder)
    assert (config["settings"]["seed"], config["settings"]["trainer"]) == (5, trainer)
    assert {"bp-gym", "torch", "numba"} <= set(config["versions"])
    metrics = {f"validation/{name}{whose}" for name in ("latency", "delivery_rate") for whose in ("", "_baseline")}
    assert metrics | {"train/loss"} <= set(log.Tags()["scalars"])
    assert set(log.Tags()["histograms"]) == {"duty_cycle/predicted", "duty_cycle/measured"}
    assert log.PluginTagToContent("hparams")
    assert agents.load(folder).scheme == ("sp-xr-min" if trainer == "mse" else "sp-xr")
    before = saved(folder)
    with pytest.raises(BpGymError, match="--resume"):
        run(trainer, folder, seed=5)
    with pytest.raises(BpGymError, match="seed was 5"):
        run(trainer, folder, resume=True)
    assert saved(folder) == before != saved(run(trainer, tmp_path / "other"))


@pytest.mark.parametrize("model", ["gcn", "mlp"])
def test_the_mse_loss_falls(tmp_path, model):
    errors = curve(run("mse", tmp_path, model=model, instances=320, learning_rate=3e-3), "validation/duty_mse")
    assert errors[-1] < errors[0] / 4


@pytest.mark.parametrize(("trainer", "instances"), [("ppo", 1920), ("latency", 640)])
def test_learning_from_latency_beats_its_starting_point(tmp_path, trainer, instances):
    problem = {"nodes": (20,), "slots": 400, "traffic": "heavy-bursts"}
    folder = run(
        trainer,
        tmp_path,
        instances=instances,
        validate_every=160,
        validation_instances=30,
        learning_rate=0.015,
        depth=1,
        **problem,
    )
    summary = evaluate([folder], ["sp-r-min"], scenario=Scenario(**problem), fresh=True, networks=100, draws=1).summary
    assert summary["latency_geometric_ratio_high"].iloc[1] < 0.98


def test_the_best_weights_are_kept_and_training_can_move_to_another_scenario(tmp_path):
    first = run("latency", tmp_path / "first", learning_rate=3.0, validate_every=16)
    latencies = curve(first, "validation/latency")
    assert min(latencies) < latencies[-1]
    second = run("ppo", tmp_path / "second", init=str(first))
    assert curve(second, "validation/latency")[0] == min(latencies)
    options = {"nodes": (12,), "slots": 60, "instances": 16, "validation_instances": 3, "pairs": 1}
    third = train(LatencyConfig(out=tmp_path / "third", init="latency-gnn", traffic="streaming", **options))
    assert agents.load(third).model.architecture == agents.load("latency-gnn").model.architecture
    recorded = json.loads((third / "config.json").read_text())["settings"]
    assert (recorded["depth"], recorded["width"]) == (4, 48)
    with pytest.raises(BpGymError, match="another kind"):
        run("mse", tmp_path / "fourth", init=str(first))


def test_workers_change_no_weight(tmp_path, cluster):
    places = {"one": {"workers": 1}, "three": {"workers": 3}, "dask": {"cluster": cluster.scheduler_address}}
    one, *others = (saved(run("latency", tmp_path / name, instances=32, **where)) for name, where in places.items())
    assert others == [one, one]


@pytest.mark.parametrize(
    ("trainer", "how"), [("mse", "SIGKILL"), ("latency", "SIGINT"), ("ppo", "SIGKILL"), ("control", "SIGKILL")]
)
def test_a_stopped_process_resumes_to_the_same_weights(tmp_path, trainer, how):
    flags = "--nodes 12 --slots 60 --instances 256 --validate-every 32 --validation-instances 3"
    flags += " --batch 8" if trainer == "control" else " --width 8"
    command = ["train", trainer, *flags.split(), *["--batch", "32"] * (trainer == "ppo"), "--out"]
    broken, whole = tmp_path / "broken", tmp_path / "whole"

    def under_way():
        return (broken / CHECKPOINT).exists() and load_checkpoint(broken)[1] > 0

    code, errors = stop_when([*command, broken], under_way, getattr(signal, how))
    assert code != 0
    assert "Traceback" not in errors
    assert load_checkpoint(broken)[1] < 256
    main(["train", trainer, "--out", str(broken), "--resume"])
    main([*command, str(whole)])
    assert saved(broken) == saved(whole)
    assert curve(broken, "validation/latency") == curve(whole, "validation/latency")


def test_a_full_disk_loses_no_checkpoint(tmp_path, monkeypatch):
    syncs = iter(range(100))

    def fill_up(_):
        if next(syncs) >= 6:
            raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(BpGymError, match="No space left"):
        patch.setattr(os, "fsync", fill_up)
        run("mse", tmp_path / "broken")
    assert load_checkpoint(tmp_path / "broken")[1] == 32
    assert saved(run("mse", tmp_path / "broken", resume=True)) == saved(run("mse", tmp_path / "whole"))
    (tmp_path / "whole" / CHECKPOINT).write_bytes(saved(tmp_path / "whole")[1][:-9])
    with pytest.raises(BpGymError, match="checkpoint is damaged"):
        run("mse", tmp_path / "whole", resume=True)


def test_what_was_logged_after_the_checkpoint_is_replaced(tmp_path, monkeypatch):
    config = CONFIGS["mse"]
    for start, steps, value in ((0, [1, 2, 3, 4], 0.0), (2, [3], 1.0)):
        monkeypatch.setattr("time.time", lambda start=start: 1e9 + start)  # logs are read in the order of their names
        monitor = Monitor(tmp_path / "tensorboard", config, {}, config.scenario(), start)
        for step in steps:
            monitor.log({"loss": value}, step)
        monitor.close()
    assert [event.value for event in logged(tmp_path).Scalars("loss")] == [0, 0, 1]


@pytest.mark.parametrize("trainer", CONFIGS)
def test_training_goes_on_from_small_networks_to_large_and_changing_ones(tmp_path, trainer):
    small = run(trainer, tmp_path / "small", instances=32)
    large = run(trainer, tmp_path / "large", init=str(small), task="failures", nodes=(30,), slots=120, instances=32)
    assert load_checkpoint(large)[1] == 32
    assert saved(large)[1] != saved(small)[1]


def test_resuming_notices_that_a_file_holds_another_network(tmp_path):
    options = {"nodes": None, "network": str(tmp_path / "mesh"), "instances": 4}
    nx.write_edgelist(nx.path_graph(9), tmp_path / "mesh")
    assert run("mse", tmp_path / "run", **options) == run("mse", tmp_path / "run", resume=True, **options)
    nx.write_edgelist(nx.star_graph(8), tmp_path / "mesh")
    with pytest.raises(BpGymError, match="content of the network"):
        run("mse", tmp_path / "run", resume=True, **options)


def test_the_priority_learner_starts_as_the_rule_and_moves(tmp_path):
    config = PriorityConfig(out=tmp_path, failures=0.3, pairs=1, **TINY | {"slots": 120})
    network = agents.load(train(config)).model
    scenario = config.scenario()
    instances = [scenario.draw(generator(0, Stream.VALIDATION, index)) for index in range(3)]
    rule = [flow for one in instances for flow in agents.Policy.named("prices-priority").run(one).flow_latency]
    first, *later = curve(tmp_path, "validation/latency")
    assert first == pytest.approx(sum(rule) / len(rule))
    assert first not in later
    assert network.architecture.width == 8


class Own(torch.nn.Module):
    def __init__(self, outputs=1):
        super().__init__()
        torch.manual_seed(0)
        layers = (
            torch.nn.Linear(len(FEATURES), 8),
            torch.nn.BatchNorm1d(8),
            torch.nn.Dropout(),
            torch.nn.LazyLinear(outputs),
        )
        self.layers = torch.nn.Sequential(*layers)

    def forward(self, x, edge_index):
        assert self.training == torch.is_grad_enabled()
        return self.layers(x) / 10


@pytest.mark.parametrize("trainer", ["mse", "latency"])
def test_an_own_module_trains_reproducibly_and_is_filled_again(tmp_path, trainer):
    config = dataclasses.replace(CONFIGS[trainer], out=tmp_path / "a", learning_rate=0.02)
    threads = {"workers": 3} if trainer == "latency" else {}
    folder, twin = train(config, Own()), train(dataclasses.replace(config, out=tmp_path / "b", **threads), Own())
    assert saved(folder) == saved(twin)
    agent, scenario = agents.load(folder, model=Own()), config.scenario(TRAINING_SCENARIO if trainer == "mse" else None)
    agent.model.train()
    instances = [scenario.draw(generator(0, Stream.VALIDATION, index)) for index in range(3)]
    flows = [flow for one in instances for flow in agents.Policy.of(agent).run(one).flow_latency]
    logged_latency = curve(folder, "validation/latency")
    assert sum(flows) / len(flows) == pytest.approx(logged_latency[-1] if trainer == "mse" else min(logged_latency))
    assert (agent(observe(instances[0])) == agent(observe(instances[0]))).all()
    with pytest.raises(BpGymError, match="model=module"):
        agents.load(folder)
    with pytest.raises(BpGymError, match="differs"):
        agents.load(folder, model=torch.nn.Linear(2, 2))
    with pytest.raises(BpGymError, match="one number for each link"):
        train(dataclasses.replace(config, out=tmp_path / "c"), Own(2))
    assert not (tmp_path / "c").exists()
