"""Modules as people write them: with dropout, frozen layers or memory, compiled, in any precision, on any device."""

import copy
import pickle
import warnings
from contextlib import contextmanager

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import requires_pyg_layers
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map
from torch_geometric.nn import GraphSAGE, HGTConv, to_hetero

import bp_gym
from bp_gym import FEATURES, NETWORK_FEATURES, BpGymError, Scenario
from bp_gym.agents import Policy, from_pyg, load, to_batch, to_pyg
from bp_gym.agents.shipped import SHIPPED
from bp_gym.train import (
    ActorCriticConfig,
    EvolutionConfig,
    GraphPpoConfig,
    ImitationConfig,
    LatencyConfig,
    MseConfig,
    train,
)
from bp_gym.train.events import EventFile
from bp_gym.train.monitor import Monitor
from bp_gym.train.run_folder import load_checkpoint

CONTROL = "bp_gym/NetworkControl-v0"
BRIEF = {"nodes": (8,), "slots": 30, "instances": 8, "validate_every": 4, "validation_instances": 1}
OF_GRAPHS = BRIEF | {"task": "outages", "intervals": (10,), "batch": 2}
OPTIONS = {
    GraphPpoConfig: OF_GRAPHS | {"twins": 2},
    ImitationConfig: OF_GRAPHS | {"teacher": "tracking"},
    ActorCriticConfig: OF_GRAPHS | {"directions": 2},
    EvolutionConfig: OF_GRAPHS | {"directions": 2},
    MseConfig: BRIEF,
    LatencyConfig: BRIEF | {"batch": 2, "pairs": 1},
}
every_trainer = pytest.mark.parametrize("kind", OPTIONS, ids=lambda kind: kind.trainer)


class Mine(nn.Module):
    """It takes a batch of NetworkControl-v0, or (x, edge_index). Its output often leaves the range."""

    gain = 0.2

    def __init__(self, middle=nn.Identity):
        super().__init__()
        torch.manual_seed(0)
        shapes = {kind: (len(NETWORK_FEATURES[kind]), 2) for kind in ("link", "queue")} | {"x": (len(FEATURES), 1)}
        self.heads = nn.ModuleDict(
            {kind: nn.Sequential(nn.Linear(n, 8), middle(), nn.Linear(8, k)) for kind, (n, k) in shapes.items()}
        )

    def forward(self, batch, edge_index=None):
        if edge_index is not None:
            return self.gain * self.heads["x"](batch)
        links, queues = (self.heads[kind](batch[kind].x) for kind in ("link", "queue"))
        return {"link": self.gain * links + 0.95, "queue": self.gain * queues / 9}


class Remembering(Mine):
    calls = 0

    def forward(self, *inputs):
        self.calls += 1
        self.gain = 1 / self.calls
        return super().forward(*inputs)


def noisy():
    return nn.Sequential(nn.Dropout(), nn.BatchNorm1d(8))


@contextmanager
def default_of_float64():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


def trained(kind, out, module, **changes):
    train(kind(out=out, **OPTIONS[kind] | changes), model=module)
    return (out / "agent.safetensors").read_bytes()


def vector(name=CONTROL, reverse=False, **options):
    return to_pyg(gym.make_vec(name, 2, **{"nodes": 8, "slots": 30, "interval": 10} | options), reverse=reverse)


@every_trainer
def test_a_resumed_run_with_dropout_and_batch_norm_ends_as_a_whole_one(tmp_path, monkeypatch, kind):
    validate = Monitor.validate
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Monitor, "validate", lambda self, agent, done: 1 / (done - 8) and validate(self, agent, done))
        trained(kind, tmp_path / "cut", Mine(noisy))
    assert trained(kind, tmp_path / "cut", Mine(noisy), resume=True) == trained(kind, tmp_path / "whole", Mine(noisy))


@every_trainer
def test_a_frozen_part_stays_and_no_episode_is_played_with_dropout(tmp_path, kind):
    module, modes = Mine(noisy), []
    frozen = nn.ModuleList(head[:2] for head in module.heads.values()).requires_grad_(False)
    before, whole = copy.deepcopy(frozen.state_dict()), copy.deepcopy(module.state_dict())
    module.register_forward_pre_hook(lambda own, _: modes.append(own.training and not torch.is_grad_enabled()))
    trained(kind, tmp_path, module)
    torch.testing.assert_close(frozen.state_dict(), before, rtol=0, atol=0)
    assert not any(modes) and not all(map(torch.equal, module.state_dict().values(), whole.values(), strict=True))


@every_trainer
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
def test_an_unbounded_module_of_another_precision_trains_and_is_scored(tmp_path, kind, dtype):
    module = Mine().to(dtype)
    with torch.no_grad(), default_of_float64():
        trained(kind, tmp_path, module)
    assert not all(map(torch.equal, module.parameters(), Mine().to(dtype).parameters(), strict=True))
    agent = load(tmp_path, Mine().to(dtype))
    assert {parameter.dtype for parameter in agent.model.parameters()} == {dtype}
    assert Policy.of(agent).run(Scenario(nodes=8, slots=200).draw(0)).delivery_rate > 0


@pytest.mark.parametrize(("stored", "actual"), [(torch.float64, torch.float32), (torch.bfloat16, torch.float16)])
def test_a_module_that_would_round_the_stored_weights_is_rejected(tmp_path, stored, actual):
    from_pyg(Mine().to(stored), vector()).save(tmp_path / "weights")
    with pytest.raises(BpGymError, match=f"round it to {actual}"):
        load(tmp_path / "weights", Mine().to(actual))


@every_trainer
def test_a_compiled_module_gets_the_weights_of_a_plain_one(tmp_path, kind):
    with warnings.catch_warnings(action="ignore"):
        compiled = trained(kind, tmp_path / "compiled", torch.compile(Mine(), backend="eager", dynamic=True))
    assert compiled == trained(kind, tmp_path / "plain", Mine())
    assert load(tmp_path / "plain", torch.compile(Mine(), backend="eager")).to_bytes() == compiled


@every_trainer
def test_a_module_with_memory_is_refused(tmp_path, kind):
    resetting = type("Resetting", (Mine,), {"reset": lambda self: None})
    for module, cause in (Remembering(), "two outputs"), (resetting(), "reset method"):
        with pytest.raises(BpGymError, match=cause):
            trained(kind, tmp_path / "run", module)
    assert not (tmp_path / "run").exists()


def test_each_scored_episode_starts_with_a_fresh_memory():
    policy, instance = Policy.of(from_pyg(Remembering(), vector())), Scenario(nodes=12, slots=200).draw(1)
    assert policy.run(instance).latency == policy.run(instance).latency


class Elsewhere(torch.Tensor):
    """A stand-in for a tensor on a GPU. It says that it is on the device `meta`, but has values."""

    def __new__(cls, inner):
        made = cls._make_wrapper_subclass(cls, inner.shape, inner.stride(), dtype=inner.dtype, device="meta")
        made.held = inner
        return made

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        keywords, tensors = dict(keywords or {}), [own for own in tree_leaves(arguments) if torch.is_tensor(own)]
        away = any(isinstance(own, Elsewhere) for own in tensors)
        if away and operation is not torch.ops.aten.copy_.default:
            assert all(isinstance(own, Elsewhere) or own.ndim == 0 for own in tensors), f"{operation} mixes devices"
        if keywords.get("device") is not None:
            away, keywords["device"] = keywords["device"].type == "meta", torch.device("cpu")
        result = operation(*tree_map(lambda own: getattr(own, "held", own), arguments), **keywords)
        if operation.__name__.partition(".")[0].endswith("_"):
            return arguments[0]
        return tree_map(lambda own: Elsewhere(own) if away and torch.is_tensor(own) else own, result)


class WithAnotherDevice(TorchDispatchMode):
    def __torch_dispatch__(self, *call):
        return Elsewhere.__torch_dispatch__(*call)


@every_trainer
def test_another_device_gives_the_same_weights(tmp_path, monkeypatch, kind):
    # The stand-in works on this thread only.
    monkeypatch.setattr("concurrent.futures.ThreadPoolExecutor.map", lambda _, function, tasks: map(function, tasks))
    with WithAnotherDevice():
        trained(kind, tmp_path / "elsewhere", module := Mine(), device="meta")
    assert all(isinstance(parameter, Elsewhere) for parameter in module.parameters())
    trained(kind, tmp_path / "here", Mine())
    torch.testing.assert_close(*(load_checkpoint(tmp_path / name)[0] for name in ("elsewhere", "here")))


def test_a_device_that_is_not_there_is_named(tmp_path):
    with pytest.raises(BpGymError, match="cannot use the device 'cuda:99'"):
        trained(GraphPpoConfig, tmp_path, None, device="cuda:99")


@pytest.mark.parametrize("name", SHIPPED)
def test_a_default_of_float64_changes_no_shipped_agent(name):
    instance = Scenario(nodes=10, slots=30).draw(0)
    expected = Policy.named(name).run(instance).latency
    with default_of_float64():
        assert Policy.named(name).run(instance).latency == expected


@pytest.mark.parametrize("name", [CONTROL, "bp_gym/LinkControl-v0"])
def test_batches_from_inference_mode_take_a_gradient_later(name):
    envs = vector(name)
    with torch.inference_mode():
        batch, _ = envs.reset(seed=0)
    assert not any(tensor.is_inference() for store in batch.stores for tensor in store.values())


@pytest.mark.parametrize("name", [CONTROL, "bp_gym/LinkControl-v0", "bp_gym/LinkControlPadded-v0"])
@pytest.mark.parametrize("options", [{}, {"failures": bp_gym.Failures(10, 0.5), "max_episode_steps": 1}])
def test_flat_actions_are_taken_and_the_last_observation_is_a_graph(name, options):
    ours, theirs = vector(name, **options), vector(name, autoreset_mode="NextStep", **options)
    ours.reset(seed=0), theirs.reset(seed=0)
    action, info = torch.zeros(ours.action_space.shape, dtype=torch.bfloat16), {}
    while "final_obs" not in info:
        info, batch = ours.step(action)[4], theirs.step(np.zeros(action.shape))[0]
    torch.testing.assert_close(to_batch(info["final_obs"]).to_dict(), batch.to_dict())
    assert len(pickle.loads(pickle.dumps(info["final_obs"]))) == 2


class Stock(nn.Module):
    def __init__(self, kind):
        super().__init__()
        torch.manual_seed(0)
        metadata = vector(reverse=True).reset(seed=0)[0].metadata()
        self.gnn = to_hetero(GraphSAGE(-1, 2, 2), metadata) if kind == "to_hetero" else HGTConv(-1, 2, metadata)

    def forward(self, batch):
        found = self.gnn(batch.x_dict, batch.edge_index_dict)
        return {kind: found[kind].tanh() for kind in ("link", "queue")}


@requires_pyg_layers
@pytest.mark.parametrize("kind", ["to_hetero", "HGTConv"])
def test_stock_layers_train_on_reverse_edges_and_play_on_radios_and_wires(tmp_path, kind):
    trained(GraphPpoConfig, tmp_path, module := Stock(kind), reverse=True)
    instance = Scenario(nodes=8, slots=30, wired=True).draw(0)
    envs = to_pyg(gym.make_vec(CONTROL, 1, nodes=8, wired=True, interval=10), reverse=True)
    batch, _ = envs.reset(options={"instance": instance})
    for _ in range(3):
        batch, *_, info = envs.step(module(batch))
    assert Policy.of(load(tmp_path, Stock(kind))).run(instance).latency == info["final_info"]["latency"][0]


def test_reverse_edges_tell_the_ends_of_a_wire_apart_but_not_those_of_a_radio_link():
    for wired in False, True:
        plain, both = (vector(reverse=reverse, wired=wired).reset(seed=0)[0] for reverse in (False, True))
        ends = [{*map(tuple, plain["link", end, "node"].edge_index.T.tolist())} for end in ("from", "to")]
        found = [{*map(tuple, both["link", end, "node"].edge_index.T.tolist())} for end in ("from", "to", "at")]
        assert found == ([*ends, set()] if wired else [set(), set(), ends[0] | ends[1]])
        for (kind, name, to), edges in both.edge_index_dict.items():
            assert name[:4] != "rev_" or torch.equal(edges.flip(0), both[to, name[4:], kind].edge_index)


def test_a_teacher_of_your_own_teaches_like_its_name_and_must_be_given_again(tmp_path):
    own = trained(ImitationConfig, tmp_path / "own", Mine(), teacher=Policy.named("tracking"))
    assert own == trained(ImitationConfig, tmp_path / "named", Mine())
    with pytest.raises(BpGymError, match="your own teacher"):
        train(ImitationConfig(out=tmp_path / "own", resume=True), model=Mine())


def test_training_for_longer_is_led_to_init(tmp_path):
    trained(MseConfig, tmp_path, None)
    with pytest.raises(BpGymError, match="new run with --init"):
        train(MseConfig(out=tmp_path, resume=True, instances=16))


def test_tensorboards_loader_forgets_what_a_resumed_run_repeats(tmp_path):
    for resumed_at, steps in (0, [1, 2, 3]), (1, [2, 3]):
        events = EventFile(tmp_path, resumed_at)
        for step in steps:
            events.add(torch.utils.tensorboard.summary.scalar("loss", step), step)
        events.close()
    assert [event.step for event in EventAccumulator(str(tmp_path)).Reload().Scalars("loss")] == [1, 2, 3]
