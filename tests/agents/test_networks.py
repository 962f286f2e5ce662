import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.spaces import GraphInstance
from support import damage, requires_pyg_layers
from torch_geometric.nn import GATConv

from bp_gym import BpGymError, Scenario, agents
from bp_gym.agents import tensors
from bp_gym.agents.neural.agent import NeuralAgent
from bp_gym.agents.neural.layers import GraphAttention, initialise
from bp_gym.agents.neural.models import Architecture
from bp_gym.agents.shipped import SHIPPED
from bp_gym.envs.routing.views import observe
from bp_gym.evaluate import evaluate

OBSERVATION = observe(Scenario(nodes=20, slots=50).draw(0))
LINKS = len(OBSERVATION.nodes)
ARCHITECTURES = [
    Architecture("gcn", 5, 32),
    Architecture("mlp", 5, 32),
    Architecture("weights", 2, 8),
    Architecture("weights", 2, 8, "attention", "links"),
]


def random_agent(architecture):
    rng = np.random.default_rng(0)
    model = architecture.build(rng)
    for parameter in model.parameters():
        parameter.data += torch.tensor(rng.normal(0, 0.05, parameter.shape), dtype=torch.float32)
    return NeuralAgent(model, "sp-xr")


def test_the_gcn_and_its_gradient_equal_the_dense_formula():
    model, adjacency = random_agent(ARCHITECTURES[0]).model, torch.zeros(LINKS, LINKS)
    adjacency[tuple(torch.tensor(OBSERVATION.edge_links.T))] = 1
    scale = adjacency.sum(dim=1).rsqrt()
    laplacian, x = torch.eye(LINKS) - scale[:, None] * adjacency * scale, torch.ones(LINKS, 1)
    assert [layer.own.out_features for layer in model.layers] == [32, 32, 32, 32, 2]
    for layer in model.layers:
        x = x @ layer.own.weight.T + laplacian @ x @ layer.contrast.weight.T + layer.own.bias
        x = x.softmax(dim=1) if layer is model.layers[-1] else torch.maximum(x, 0.2 * x)
    ours, dense = model(agents.to_data(OBSERVATION)), x[:, 0]
    torch.testing.assert_close(ours, dense)
    gradients = (torch.autograd.grad(y.square().mean(), list(model.parameters())) for y in (ours, dense))
    torch.testing.assert_close(*gradients)


@requires_pyg_layers
@pytest.mark.parametrize("edge_count", [0, 5, 200])
def test_graph_attention_equals_gatconv_in_initial_weights_output_and_gradient(edge_count):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(20, 3, generator=generator)
    edge_index = torch.randint(20, (2, edge_count), generator=generator)
    results = []
    for layer in (GraphAttention(3, 4), GATConv(3, 4, add_self_loops=False, residual=True)):
        initialise(layer, np.random.default_rng(0))
        torch.nn.init.constant_(layer.bias, 0.5)
        output = layer(x, edge_index)
        gradients = torch.autograd.grad(output.square().sum(), list(layer.parameters()))
        results.append((layer.state_dict(), output, gradients))
    actual, expected = results
    torch.testing.assert_close(actual, expected)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_permutation_equivariance(architecture):
    agent, rng = random_agent(architecture), np.random.default_rng(1)
    order = rng.permutation(LINKS)
    edges = rng.permutation(np.argsort(order)[OBSERVATION.edge_links])
    shuffled = GraphInstance(OBSERVATION.nodes[order], OBSERVATION.edges, edges)
    assert agent(OBSERVATION).std() > 1e-5
    np.testing.assert_allclose(agent(shuffled), agent(OBSERVATION)[order], rtol=1e-4)


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_a_batch_equals_its_graphs_one_by_one(architecture):
    model, graphs = (random_agent(architecture).model, [OBSERVATION, observe(Scenario(nodes=2).draw(0)), OBSERVATION])
    separate = torch.cat([model(agents.to_data(graph, scaled=True)) for graph in graphs])
    torch.testing.assert_close(model(agents.to_batch(graphs, scaled=True)), separate)


def test_the_gcn_ignores_all_features():
    agent = agents.load("gcn")
    np.testing.assert_array_equal(agent(OBSERVATION), agent(OBSERVATION._replace(nodes=OBSERVATION.nodes * 0)))


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_save_then_load_is_the_identity(tmp_path, architecture):
    agent = random_agent(architecture)
    agent.save(tmp_path / "agent.safetensors")
    for twin in (agents.load(tmp_path), pickle.loads(pickle.dumps(agent))):
        assert twin.scheme == "sp-xr"
        np.testing.assert_array_equal(twin(OBSERVATION), agent(OBSERVATION))


def test_damaged_weights_are_never_read_as_other_weights(tmp_path):
    content, rng = random_agent(Architecture("mlp", 2, 4)).to_bytes(), np.random.default_rng(0)
    for _ in range(400):
        (tmp_path / "agent.safetensors").write_bytes(damage(content, rng))
        try:
            assert agents.load(tmp_path).to_bytes() == content
        except BpGymError as error:
            assert "damaged" in str(error) or "newer" in str(error)


def test_pickles_newer_files_and_unknown_names_are_refused(tmp_path, monkeypatch):
    torch.save({"weight": torch.ones(1)}, tmp_path / "model.pt")
    with pytest.raises(BpGymError, match="Pickles are never opened"):
        agents.load(tmp_path / "model.pt")
    with monkeypatch.context() as patch:
        patch.setattr(
            "bp_gym.agents.neural.agent.pack", lambda *parts: tensors.pack(*parts[:2], tensors.FORMAT_VERSION + 1)
        )
        random_agent(ARCHITECTURES[1]).save(tmp_path / "agent.safetensors")
    with pytest.raises(BpGymError, match="newer format version 6"):
        agents.load(tmp_path)
    (tmp_path / "config.json").write_text('{"format_version": 6}')
    with pytest.raises(BpGymError, match="newer format version 6"):
        agents.load(tmp_path)
    with pytest.raises(BpGymError, match="one of: control-gnn, gcn"):
        agents.load("gnc")


@pytest.mark.parametrize("name", ["Routing", "AdaptiveRouting", "MobileRouting"])
def test_every_agent_acts_in_every_graph_environment(name):
    for agent in [
        *map(agents.load, SHIPPED.keys() - {"priority-gnn", "control-gnn", "network-gnn", "ppo-gnn", "local-gnn"}),
        agents.Constant(),
        agents.Random(),
    ]:
        env = gym.make(f"bp_gym/{name}-v0", nodes=20, scheme=agent.scheme)
        assert env.step(agent(env.reset(seed=0)[0]))[4]["delivery_rate"] > 0.1


def test_the_shipped_agents_hold_their_leaderboard_ratios_on_other_instances():
    contestants = {name: name for name in ("gcn", "ppo", "latency-gnn")}
    contestants["shared"] = agents.Policy.of(agents.load("latency-gnn"), "shared")
    summary = evaluate(contestants, ["sp-r-min"], fresh=True, networks=50, draws=1, seed=1).summary.set_index("policy")
    for name, ratio in {"gcn": 0.966, "ppo": 0.839, "latency-gnn": 0.822, "shared": 0.719}.items():
        # About three standard errors of this smaller sample.
        assert summary.loc[name, "latency_ratio"] == pytest.approx(ratio, abs=0.02)
        assert name == "gcn" or summary.loc[name, "delivery_rate"] >= summary.loc["sp-r-min", "delivery_rate"]
