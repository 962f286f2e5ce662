"""Every trainer on each device. The CUDA cases are skipped without a GPU, and the CPU cases always run."""

import gymnasium as gym
import pytest
import torch

from bp_gym import Scenario
from bp_gym.agents import Policy, from_pyg, load, to_pyg
from bp_gym.evaluate import evaluate
from bp_gym.train import CONFIGS, train
from bp_gym.train.monitor import Monitor
from bp_gym.train.run_folder import load_checkpoint

COMMON_OPTIONS = {"nodes": (8,), "slots": 30, "instances": 8, "validate_every": 4, "validation_instances": 1}
GRAPH_OPTIONS = {"task": "outages", "intervals": (10,), "batch": 2}
TRAINER_OPTIONS = {
    "mse": {},
    "ppo": {"batch": 32, "instances": 64, "validate_every": 32},
    "latency": {"batch": 2, "pairs": 1},
    "priority": {"batch": 2, "pairs": 1},
    "control": {"batch": 2},
    "graph-ppo": GRAPH_OPTIONS | {"twins": 2},
    "imitation": GRAPH_OPTIONS | {"teacher": "tracking"},
    "actor-critic": GRAPH_OPTIONS | {"directions": 2},
    "evolution": GRAPH_OPTIONS | {"directions": 2},
}
requires_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
every_device = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=requires_gpu)])
every_trainer = pytest.mark.parametrize("config_class", CONFIGS, ids=lambda config_class: config_class.trainer)


class Interruption(Exception):
    """Stops a run before its last checkpoint."""


def create_config(config_class, output_directory, **overrides):
    return config_class(out=output_directory, **COMMON_OPTIONS | TRAINER_OPTIONS[config_class.trainer] | overrides)


def count_gpu_allocations():
    return torch.cuda.memory_stats().get("allocation.all.allocated", 0)


@every_device
@every_trainer
def test_weights_trained_on_a_device_load_on_the_cpu(tmp_path, config_class, device):
    allocation_count = count_gpu_allocations()
    agent = load(train(create_config(config_class, tmp_path, device=device)))
    has_used_gpu = count_gpu_allocations() > allocation_count + 5
    assert has_used_gpu == (device == "cuda")
    assert all(parameter.is_cpu for parameter in agent.model.parameters())
    assert Policy.of(agent).run(Scenario(nodes=8, slots=200).draw(0)).delivery_rate > 0


@every_trainer
@pytest.mark.parametrize(
    ("first_device", "second_device"),
    [("cpu", "cpu"), pytest.param("cuda", "cpu", marks=requires_gpu), pytest.param("cpu", "cuda", marks=requires_gpu)],
)
def test_a_run_resumes_on_any_device(tmp_path, monkeypatch, config_class, first_device, second_device):
    config = create_config(config_class, tmp_path, device=first_device)
    validate = Monitor.validate

    def interrupt_last_validation(monitor, agent, instance_count):
        if instance_count == config.instances:
            raise Interruption
        return validate(monitor, agent, instance_count)

    with monkeypatch.context() as patch, pytest.raises(Interruption):
        patch.setattr(Monitor, "validate", interrupt_last_validation)
        train(config)
    assert load_checkpoint(tmp_path)[1] == config.validate_every
    train(create_config(config_class, tmp_path, device=second_device, resume=True))
    assert load_checkpoint(tmp_path)[1] == config.instances


@every_device
@pytest.mark.parametrize("name", ["gcn", "latency-gnn", "priority-gnn", "control-gnn", "network-gnn"])
def test_a_shipped_agent_scores_about_the_same_on_any_device(name, device):
    agent = load(name)
    agent.model.to(device)
    agents = {"actual": agent, "expected": load(name)}
    evaluation = evaluate(agents, [], scenario=Scenario(nodes=10), networks=8, draws=1, baseline="expected")
    assert evaluation.summary["latency_ratio"].tolist() == pytest.approx([1, 1], abs=0.05)


@every_device
def test_a_vector_takes_actions_on_any_device(device):
    module = load("network-gnn").model
    envs = to_pyg(gym.make_vec("bp_gym/NetworkControl-v0", 2, nodes=8))
    batch, _ = envs.reset(seed=0)
    expected_rewards = envs.step(module(batch))[1]
    module.to(device)
    batch, _ = envs.reset(seed=0)
    assert envs.step(module(batch.to(device)))[1] == pytest.approx(expected_rewards)
    assert Policy.of(from_pyg(module, envs)).run(Scenario(nodes=8, slots=200).draw(0)).delivery_rate > 0
