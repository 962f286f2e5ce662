"""Ordinary PyTorch code either works in the trainers and in agents, or raises an error that names the cause."""

import functools
import shutil
import sys
import threading
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from torch import nn
from torch.nn.utils import parametrizations

from bp_gym import FEATURES, BpGymError, Scenario
from bp_gym.agents import GraphPolicy, Policy, from_padded, from_pyg, from_sb3, load, to_batch, to_pyg
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli.main import main
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.train import EvolutionConfig, GraphPpoConfig, ImitationConfig, MseConfig, train

pytestmark = pytest.mark.filterwarnings("ignore:`torch.nn.utils.weight_norm` is deprecated")

SHORT_RUN = {"nodes": (8,), "slots": 30, "instances": 4, "validation_instances": 1, "task": "default"}
GRAPH_RUN = SHORT_RUN | {"env": "bp_gym/AdaptiveRouting-v0", "intervals": (10,), "batch": 2}
TRAINER_OPTIONS = {
    MseConfig: SHORT_RUN,
    GraphPpoConfig: GRAPH_RUN | {"twins": 2},
    ImitationConfig: GRAPH_RUN | {"teacher": "constant"},
    EvolutionConfig: GRAPH_RUN | {"directions": 2},
}
every_trainer = pytest.mark.parametrize("config_class", TRAINER_OPTIONS, ids=lambda config_class: config_class.trainer)
INSTANCE = Scenario(nodes=12, slots=60).draw(0)


class PlainModule(nn.Module):
    """Takes a batch of a Routing id, or (x, edge_index)."""

    def __init__(self, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.head = nn.Linear(len(FEATURES), 1)

    def forward(self, batch, edge_index=None):
        features = self.preprocess(batch if edge_index is None else _Inputs(batch, edge_index))
        return self.apply_head(features[:, : len(FEATURES)]).sigmoid()

    def preprocess(self, batch):
        return 2 * batch.x

    def apply_head(self, features):
        return self.head(features)


class _Inputs:
    def __init__(self, x, edge_index):
        self.x = x
        self.edge_index = edge_index


class AssigningModule(PlainModule):
    def preprocess(self, batch):
        batch.x = 2 * batch.x
        batch.edge_index = batch.edge_index[:, :1]
        return batch.x


class InPlaceModule(PlainModule):
    def preprocess(self, batch):
        return batch.x.mul_(2)


class EdgeEditingModule(PlainModule):
    def preprocess(self, batch):
        batch.edge_index.zero_()
        return batch.x


class AlwaysDropoutModule(PlainModule):
    def preprocess(self, batch):
        return nn.functional.dropout(batch.x)


class ExtraStateModule(PlainModule):
    def __init__(self, state):
        super().__init__()
        self.state = state

    def get_extra_state(self):
        return self.state

    def set_extra_state(self, state):
        self.state = state


def add_attribute(name, value, seed=0):
    module = PlainModule(seed)
    setattr(module, name, value)
    return module


def wrap_head(wrapper, seed):
    module = PlainModule(seed)
    module.head = wrapper(module.head)
    return module.eval()


def create_closure_module(seed):
    module = PlainModule(seed)
    module.apply_head = lambda features: module.head(features)
    return module


def create_hooked_module(seed):
    module = PlainModule(seed)
    head = module.head
    head.register_forward_hook(lambda _, inputs, output, weight=head.weight: output + 3 * weight.sum())
    return module


def create_caching_module(seed):
    module = PlainModule(seed)
    module.cache = {"norms": [module.head.weight.norm()]}
    return module


MODULE_FACTORIES = {
    "weight_norm": functools.partial(wrap_head, nn.utils.weight_norm),
    "spectral_norm": functools.partial(wrap_head, nn.utils.spectral_norm),
    "parametrization": functools.partial(wrap_head, parametrizations.weight_norm),
    "closure": create_closure_module,
    "hook": create_hooked_module,
    "cache": create_caching_module,
}


def create_vector(env_id="bp_gym/Routing-v0"):
    return to_pyg(gym.make_vec(env_id, 2, nodes=8, slots=30), scaled=True)


def train_module(config_class, output_directory, module):
    return train(config_class(out=output_directory, **TRAINER_OPTIONS[config_class]), module)


@pytest.mark.parametrize("create_module", MODULE_FACTORIES.values(), ids=MODULE_FACTORIES)
def test_agents_share_no_state_with_the_template_or_each_other(tmp_path, create_module):
    envs = create_vector()
    batch, _ = envs.reset(seed=0)
    expected_actions = []
    for seed in 0, 1:
        module = create_module(seed)
        expected_actions.append(module(batch).detach())  # this leaves non-leaf tensors in the module
        from_pyg(module, envs).save(tmp_path / str(seed))
    template = create_module(2)
    template(batch)
    agents = [load(tmp_path / str(seed), template) for seed in (0, 1)]
    agents += [from_pyg(template, envs), from_padded(template, gym.make("bp_gym/Routing-v0")).function]
    for parameter in template.parameters():
        nn.init.constant_(parameter, 0.5)
    for agent, expected in zip(agents, [expected_actions[0], *[expected_actions[1]] * 3], strict=True):
        torch.testing.assert_close(agent(batch), expected)


@pytest.mark.parametrize("name", ["weight_norm", "closure"])
def test_evolution_perturbs_copies_that_are_independent_of_the_module(tmp_path, name):
    module = MODULE_FACTORIES[name](0)
    train_module(EvolutionConfig, tmp_path, module)
    assert not torch.equal(module.head.bias, PlainModule().head.bias)


def test_a_module_that_cannot_be_copied_is_rejected(tmp_path):
    envs = create_vector()
    from_pyg(PlainModule(), envs).save(tmp_path / "weights")
    self_returning = type("SelfReturning", (PlainModule,), {"__deepcopy__": lambda self, memo: self})()
    for module in add_attribute("lock", threading.Lock()), self_returning:
        for create_agent in from_pyg, from_padded, lambda module, _: load(tmp_path / "weights", module):
            with pytest.raises(BpGymError, match="needs its own copy"):
                create_agent(module, envs)


@every_trainer
def test_forward_may_change_the_features_of_its_batch(tmp_path, config_class):
    weights = [
        (train_module(config_class, tmp_path / cls.__name__, cls()) / "agent.safetensors").read_bytes()
        for cls in (PlainModule, AssigningModule, InPlaceModule)
    ]
    assert weights[0] == weights[1] == weights[2]


@pytest.mark.parametrize("config_class", [MseConfig, GraphPpoConfig])
@pytest.mark.parametrize("state", [{"temperature": 0.5, "steps": [1, 2]}, "annealed", torch.arange(3.0)], ids=type)
def test_extra_state_is_stored(tmp_path, config_class, state):
    train_module(config_class, tmp_path, ExtraStateModule(state))
    template = ExtraStateModule(torch.zeros(1) if torch.is_tensor(state) else None)
    train(config_class(out=tmp_path, resume=True), template)
    assert repr(template.state) == repr(state)
    template = ExtraStateModule(torch.zeros(1) if torch.is_tensor(state) else None)
    load(tmp_path, template)
    assert repr(template.state) == repr(state)


@pytest.mark.parametrize("config_class", [MseConfig, GraphPpoConfig])
def test_a_module_that_cannot_be_trained_or_stored_is_rejected_before_any_file(tmp_path, config_class):
    with torch.inference_mode():
        inference_module = PlainModule()
    modules = {
        "edits edge_index in place": EdgeEditingModule(),
        "training=self.training": AlwaysDropoutModule(),
        "get_extra_state": ExtraStateModule({"mean": torch.zeros(2)}),
        "JSON data": ExtraStateModule({1: (2, 3)}),
        "unused.weight is uninitialized": add_attribute("unused", nn.LazyLinear(2)),
        "only dense tensors": add_attribute("mask", nn.Buffer(torch.eye(2).to_sparse())),
        "inference_mode": inference_module,
    }
    for message, module in modules.items():
        with pytest.raises(BpGymError, match=message):
            train_module(config_class, tmp_path / "run", module)
    assert not (tmp_path / "run").exists()


def test_an_uninitialized_lazy_module_is_no_agent():
    with pytest.raises(BpGymError, match="uninitialized"):
        from_pyg(add_attribute("head", nn.LazyLinear(1)), create_vector())


@every_trainer
def test_tied_weights_buffers_and_unused_parameters_are_restored(tmp_path, config_class):
    def create_module(seed):
        module = add_attribute("unused", nn.Linear(len(FEATURES), 1), seed)
        module.unused.weight = module.head.weight
        module.unused.bias = nn.Parameter(torch.full((1,), float(seed)))
        module.counts = nn.Buffer(torch.tensor([seed, 7]))
        module.is_ready = nn.Buffer(torch.tensor(bool(seed)))
        return module

    module = create_module(1)
    template = create_module(0)
    load(train_module(config_class, tmp_path, module), template)
    torch.testing.assert_close(template.state_dict(), module.state_dict(), rtol=0, atol=0)


@contextmanager
def set_default_device_to_meta():
    """The device `meta` stands in for a GPU."""
    torch.set_default_device("meta")
    try:
        yield
    finally:
        torch.set_default_device(None)


CONTEXTS = {
    "device": lambda: torch.device("meta"),
    "set_default_device": set_default_device_to_meta,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
}


@every_trainer
def test_the_callers_context_changes_no_weight(tmp_path, config_class):
    expected = load(train_module(config_class, tmp_path / "plain", None)).to_bytes()
    for name, create_context in CONTEXTS.items():
        with create_context():
            assert load(train_module(config_class, tmp_path / name, None)).to_bytes() == expected, name


@pytest.mark.parametrize("env_id", [env_id for env_id in ENTRY_POINTS if "Node" not in env_id])
def test_vectors_ignore_the_default_device(env_id):
    with torch.device("meta"):
        envs = to_pyg(gym.make_vec(env_id, 2, nodes=8, slots=20, max_episode_steps=1), reverse=True)
        envs.reset(seed=0)
        batch, *_, info = envs.step(np.zeros(envs.action_space.shape))
        batches = batch, to_batch(info["final_obs"])
    assert all(tensor.is_cpu for batch in batches for store in batch.stores for tensor in store.values())


@pytest.mark.parametrize("name", SHIPPED)
def test_shipped_agents_ignore_the_default_device(name):
    expected = Policy.named(name).run(INSTANCE).latency
    with set_default_device_to_meta():
        assert Policy.named(name).run(INSTANCE).latency == expected


def test_every_adapted_agent_saves_or_says_how(tmp_path):
    env = gym.make("bp_gym/RoutingPadded-v0", nodes=8, conflicts=True)
    for agent in from_sb3(PPO("MultiInputPolicy", env, n_steps=64)), from_padded(lambda _: 0, env):
        with pytest.raises(BpGymError, match=r"model\.save\(path\)"):
            agent.save(tmp_path / "weights")
    assert not (tmp_path / "weights").exists()
    agent = from_sb3(PPO(GraphPolicy, env, n_steps=64))
    agent.save(tmp_path / "weights")
    assert load(tmp_path / "weights").terms.rules == agent.terms.rules


def test_a_shipped_agent_and_its_copies_keep_their_selection(tmp_path):
    for name in SHIPPED:
        expected = "held" if name in ("gcn", "mlp", "ppo", "latency-gnn", "latency-gnn-no-traffic") else "shared"
        assert load(name).selection == load(shutil.copy(SHIPPED[name], tmp_path / "copy")).selection == expected
    agent = load("latency-gnn-shared")
    for selection in "shared", "held":
        agent.selection = selection
        agent.save(tmp_path / "saved")
        assert load(tmp_path / "saved").selection == selection


MODULE_SOURCE = """
import torch

class Mine(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(15, 1)

    def forward(self, batch, edge_index=None):
        return self.head(batch.x if edge_index is None else batch).sigmoid()
"""


@pytest.mark.parametrize(
    "trainer",
    [
        "mse",
        "latency --pairs 1",
        "graph-ppo --env bp_gym/Routing-v0 --batch 4",
        "imitation --env bp_gym/Routing-v0 --batch 2 --teacher constant",
        "actor-critic --env bp_gym/Routing-v0 --batch 2 --directions 2",
        "evolution --env bp_gym/Routing-v0 --batch 1 --directions 2",
    ],
)
def test_the_command_trains_resumes_and_continues_a_custom_module(tmp_path, monkeypatch, capsys, trainer):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", sys.path.copy())
    (tmp_path / "models").mkdir()
    (tmp_path / "models" / "command_module.py").write_text(MODULE_SOURCE)
    command = f"train {trainer.split()[0]} --model models/command_module.py:Mine"
    flags = (
        " ".join(trainer.split()[1:]) + " --task default --nodes 8 --slots 20 --instances 4 --validation-instances 1"
    )
    for name in "first", "repeated":
        main(f"{command} {flags} --out {name}".split())
    assert "--agents ./first --model models/command_module.py:Mine" in capsys.readouterr().out
    main(f"{command} --out first --resume".split())
    main(f"{command} --init first --out second".split())
    first, repeated, second = (
        (tmp_path / name / "checkpoint.safetensors").read_bytes() for name in ("first", "repeated", "second")
    )
    assert first == repeated != second
    with pytest.raises(SystemExit):
        main(["train", trainer.split()[0], "--out", "first", "--resume"])
    assert "--model file:Class" in capsys.readouterr().err
