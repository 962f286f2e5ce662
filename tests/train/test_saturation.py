"""Modules whose outputs start at or beyond the bounds of an action."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from bp_gym import FEATURES, BpGymError, Scenario
from bp_gym.agents import Policy, load
from bp_gym.train import ActorCriticConfig, EvolutionConfig, GraphPpoConfig, ImitationConfig, LatencyConfig, train
from bp_gym.train.monitor import Monitor

SHORT_RUN = {"nodes": (10,), "slots": 40, "instances": 4, "batch": 2, "validation_instances": 1, "task": "default"}
TRAINER_OPTIONS = {
    GraphPpoConfig: {"twins": 2},
    ActorCriticConfig: {"directions": 2},
    EvolutionConfig: {"directions": 2, "noise": 0.01, "learning_rate": 0.01},
    ImitationConfig: {"teacher": "sp-r-min"},
}


class ConstantOutput(nn.Module):
    def __init__(self, value, activation=None):
        super().__init__()
        self.value = nn.Parameter(torch.tensor(value))
        self.activation = activation or nn.Identity()

    def forward(self, batch, edge_index=None):
        features = batch.x if edge_index is None else batch
        return self.activation(self.value).expand(len(features), *self.value.shape)


class ZeroInitializedMlp(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(len(FEATURES), 32), nn.ReLU(), nn.Linear(32, 1), nn.Tanh())
        nn.init.zeros_(self.layers[2].weight)
        nn.init.zeros_(self.layers[2].bias)

    def forward(self, batch):
        return self.layers(2 * batch.x - 1)


@pytest.mark.parametrize("config_class", TRAINER_OPTIONS, ids=lambda config_class: config_class.trainer)
@pytest.mark.parametrize(
    ("env_name", "values", "directions"),
    [
        ("Routing", 0.0, 1),
        ("Routing", -2.0, 1),
        ("Routing", 1.0, -1),
        ("Routing", 3.0, -1),
        ("LinkControl", [-4.0, 0.0], 1),
    ],
)
def test_a_saturated_output_moves_toward_the_range(tmp_path, config_class, env_name, values, directions):
    module = ConstantOutput(values)
    options = SHORT_RUN | TRAINER_OPTIONS[config_class]
    if config_class is ImitationConfig and env_name == "Routing":
        options["teacher"] = "constant"
    train(config_class(out=tmp_path, env=f"bp_gym/{env_name}-v0", **options), module)
    change = (module.value.detach() - torch.tensor(values)).ravel()[0]
    assert change * directions > 1e-3


@pytest.mark.parametrize("value", [-2.0, 1.5])
def test_the_latency_trainer_moves_a_clipped_output_toward_the_range(tmp_path, value):
    module = ConstantOutput(value)
    train(LatencyConfig(out=tmp_path, pairs=1, **SHORT_RUN), module)
    assert module.value.abs() < abs(value) - 1e-3


def test_an_output_without_any_gradient_is_rejected(tmp_path):
    config = GraphPpoConfig(out=tmp_path / "run", env="bp_gym/Routing-v0", twins=2, **SHORT_RUN)
    with pytest.raises(BpGymError, match="all gradients are 0"):
        train(config, ConstantOutput(-1.0, nn.ReLU()))
    assert not (tmp_path / "run").exists()


def test_a_zero_initialized_module_learns_to_beat_the_heuristic(tmp_path):
    options = {"nodes": (20,), "slots": 300, "instances": 1920, "validate_every": 1920, "validation_instances": 1}
    train(GraphPpoConfig(out=tmp_path, env="bp_gym/Routing-v0", **options), ZeroInitializedMlp())
    agent = load(tmp_path, ZeroInitializedMlp())
    instances = [Scenario(nodes=20, slots=300).draw(seed) for seed in range(60)]
    policies = Policy.of(agent), Policy("sp-r-min", selection="shared")
    actual, baseline = (np.mean([policy.run(instance).latency for instance in instances]) for policy in policies)
    assert actual < 0.95 * baseline
    duty_cycles = agent(gym.make("bp_gym/Routing-v0", nodes=20).reset(seed=0)[0])
    assert duty_cycles.median() > 1e-3 and duty_cycles.std() > 1e-4


def test_a_run_from_zero_resumes_exactly(tmp_path, monkeypatch):
    options = SHORT_RUN | {"env": "bp_gym/Routing-v0", "twins": 2, "instances": 8, "validate_every": 4}
    validate = Monitor.validate
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Monitor, "validate", lambda self, agent, done: 1 / (done - 8) and validate(self, agent, done))
        train(GraphPpoConfig(out=tmp_path / "resumed", **options), ZeroInitializedMlp())
    modules = ZeroInitializedMlp(), ZeroInitializedMlp()
    train(GraphPpoConfig(out=tmp_path / "resumed", resume=True), modules[0])
    train(GraphPpoConfig(out=tmp_path / "whole", **options), modules[1])
    torch.testing.assert_close(modules[0].state_dict(), modules[1].state_dict(), rtol=0, atol=0)
