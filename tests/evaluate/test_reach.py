"""`reach` equals the known depth of a module, and is never less than its receptive field."""

import math

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from torch import nn
from torch_geometric.utils import scatter, softmax

from bp_gym import LOCAL_FEATURES, BpGymError
from bp_gym.agents import from_padded, from_pyg, from_sb3, to_pyg
from bp_gym.evaluate import reach

ENV_ID = "bp_gym/LocalControl-v0"
LINK_FROM = ("link", "from", "node")
LINK_TO = ("link", "to", "node")
QUEUE_AT = ("queue", "at", "node")
WIDTH = 4


def get_edges(batch):
    """Return the senders and receivers of messages between neighboring nodes."""
    source = batch[LINK_FROM].edge_index[1]
    target = batch[LINK_TO].edge_index[1]
    return torch.cat([source, target]), torch.cat([target, source])


def average_neighbors(hidden, batch):
    senders, receivers = get_edges(batch)
    return scatter(hidden[senders], receivers, 0, len(hidden), "mean")


def sum_predecessors(hidden, batch):
    return scatter(hidden[batch[LINK_FROM].edge_index[1]], batch[LINK_TO].edge_index[1], 0, len(hidden))


def create_adjacency(batch):
    adjacency = torch.zeros(len(batch["node"].x), len(batch["node"].x))
    adjacency[get_edges(batch)] = 1
    return adjacency


def attend_to_neighbors(hidden, batch):
    senders, receivers = get_edges(batch)
    weights = softmax((hidden[senders] * hidden[receivers]).sum(dim=1), receivers, num_nodes=len(hidden))
    return scatter(weights[:, None] * hidden[senders], receivers, 0, len(hidden))


def attend_with_dense_mask(hidden, batch):
    scores = (hidden @ hidden.T).masked_fill(create_adjacency(batch) == 0, -math.inf)
    return scores.softmax(dim=1) @ hidden


def average_with_manual_relu(hidden, batch):
    messages = average_neighbors(hidden, batch)
    return torch.where(messages > 0, messages, 0)


def average_by_commodity(hidden, batch):
    node_index = batch[QUEUE_AT].edge_index[1]
    distances = batch["queue"].x[:, LOCAL_FEATURES["queue"].index("distance")].view(len(hidden), -1)
    means = distances.mean(dim=0)
    return scatter((means - means.mean()).repeat(len(hidden)), node_index, reduce="max")[:, None]


def average_hubs(hidden, batch):
    is_hub = get_edges(batch)[0].bincount() > 4
    return hidden[is_hub].sum(dim=0) / 100


class MessagePassing(nn.Module):
    """Each round adds `aggregate(hidden, batch)` to the hidden features of the nodes."""

    def __init__(self, round_count, aggregate=average_neighbors):
        super().__init__()
        torch.manual_seed(0)
        self.aggregate = aggregate
        self.encoder = nn.Linear(len(LOCAL_FEATURES["node"]), WIDTH)
        self.layers = nn.ModuleList(nn.Linear(WIDTH, WIDTH) for _ in range(round_count))
        self.head = nn.Linear(WIDTH, 3)

    def encode(self, batch):
        hidden = self.encoder(batch["node"].x)
        for layer in self.layers:
            hidden = layer(hidden + self.aggregate(hidden, batch)).tanh()
        return hidden

    def forward(self, batch):
        output = self.head(self.encode(batch))
        link_output = output[batch[LINK_FROM].edge_index[1]] + output[batch[LINK_TO].edge_index[1]]
        return {"link": link_output.tanh(), "queue": output[batch[QUEUE_AT].edge_index[1], :2].tanh()}


class Recurrent(MessagePassing):
    """Every `period` steps, the hidden state passes through `aggregate`."""

    def __init__(self, aggregate, period=1, keeps_inputs_only=False):
        super().__init__(0, aggregate)
        self.period = period
        self.keeps_inputs_only = keeps_inputs_only
        self.state = None
        self.step_count = 0

    def encode(self, batch):
        inputs = super().encode(batch)
        self.step_count += 1
        hidden = inputs
        if self.state is not None:
            is_due = self.step_count % self.period == 0
            hidden = inputs + 1e-3 * (self.aggregate(self.state, batch) if is_due else self.state)
        self.state = (inputs if self.keeps_inputs_only else hidden).detach()
        return hidden


@pytest.mark.parametrize("round_count", [0, 1, 5, 30])
def test_reach_equals_the_number_of_rounds(round_count):
    assert reach(MessagePassing(round_count)) == round_count


LOCAL_AGGREGATIONS = {
    "one direction": sum_predecessors,
    "sparse attention": attend_to_neighbors,
    "dense adjacency": lambda hidden, batch: create_adjacency(batch) @ hidden,
    "sparse adjacency": lambda hidden, batch: create_adjacency(batch).to_sparse() @ hidden,
    "masked attention": attend_with_dense_mask,
    "tiny messages": lambda hidden, batch: 1e-30 * average_neighbors(hidden, batch),
    "binary messages": lambda hidden, batch: average_neighbors((hidden > 5).float(), batch),
    "manual relu": average_with_manual_relu,
    "nan_to_num": lambda hidden, batch: 1e-9 * average_neighbors(hidden, batch).nan_to_num(),
}


@pytest.mark.parametrize("name", LOCAL_AGGREGATIONS)
def test_reach_is_exact_for_any_aggregation_of_neighbors(name):
    assert reach(MessagePassing(3, LOCAL_AGGREGATIONS[name])) == 3


GLOBAL_AGGREGATIONS = {
    "mean": lambda hidden, batch: hidden.mean(dim=0),
    "maximum": lambda hidden, batch: hidden.amax(dim=0),
    "median": lambda hidden, batch: hidden.nanmedian(dim=0).values,
    "tiny mean": lambda hidden, batch: 1e-20 * hidden.mean(dim=0).detach(),
    "threshold": lambda hidden, batch: (hidden.mean(dim=0) > 100).float(),
    "any": lambda hidden, batch: (batch["queue"].x > 1.5).any().float(),
    "numpy": lambda hidden, batch: torch.tensor(float((batch["link"].x.numpy() > 1.999).any())),
    "branch": lambda hidden, batch: hidden.exp() if batch["link"].x.mean() > 50 else hidden,
    "one node": lambda hidden, batch: hidden[len(hidden) // 2],
    "next index": lambda hidden, batch: torch.cat([hidden[1:], hidden[-1:]]),
    "commodity": average_by_commodity,
    "hubs": average_hubs,
    "closed gate": lambda hidden, batch: (hidden - 100).relu() * hidden.mean(),
    "network size": lambda hidden, batch: len(hidden) / 1000,
    "mean degree": lambda hidden, batch: get_edges(batch)[0].bincount().float().mean(),
}


@pytest.mark.parametrize("name", GLOBAL_AGGREGATIONS)
def test_any_global_aggregation_has_an_infinite_reach(name):
    assert reach(MessagePassing(1, GLOBAL_AGGREGATIONS[name])) == math.inf


def test_a_zero_initialization_hides_no_dependency():
    module = MessagePassing(1, GLOBAL_AGGREGATIONS["mean"])
    nn.init.zeros_(module.head.weight)
    assert reach(module) == math.inf


def test_a_module_beyond_the_limit_has_an_infinite_reach():
    assert reach(MessagePassing(70)) == math.inf


@pytest.mark.parametrize("period", [1, 30])
def test_a_hidden_state_that_travels_has_an_infinite_reach(period):
    assert reach(Recurrent(average_neighbors, period)) == math.inf


def test_a_hidden_state_that_travels_a_bounded_distance_has_a_finite_reach():
    assert reach(Recurrent(lambda state, batch: state)) == 0
    assert reach(Recurrent(average_neighbors, keeps_inputs_only=True)) == 1


def test_reach_uses_the_reverse_edges_of_the_agent():
    def average_over_radio_links(hidden, batch):
        link_index, node_index = batch["link", "at", "node"].edge_index
        return scatter(scatter(hidden[node_index], link_index)[link_index], node_index, 0, len(hidden))

    class ReverseEdges(MessagePassing):
        def forward(self, batch):
            queue_output = self.encode(batch)[batch[QUEUE_AT].edge_index[1], :2]
            return {"link": torch.zeros(len(batch["link"].x), 3), "queue": queue_output}

    envs = to_pyg(gym.make_vec(ENV_ID, 1), reverse=True)
    assert reach(from_pyg(ReverseEdges(2, average_over_radio_links), envs)) == 2


@pytest.mark.parametrize(("pooling_weight", "expected"), [(None, 0), (1e-20, math.inf)])
def test_reach_of_a_numpy_function(pooling_weight, expected):
    env = gym.make(ENV_ID)

    def act(observation):
        rates = observation["links"].reshape(-1, len(LOCAL_FEATURES["link"]))[:, 0]
        action = np.zeros(env.action_space.shape)
        action[: len(rates)] = rates / 4 + (pooling_weight * rates.sum() if pooling_weight else 0)
        return action

    assert reach(from_padded(act, env)) == expected


def test_a_flat_policy_of_stable_baselines_has_an_infinite_reach():
    assert reach(from_sb3(PPO("MultiInputPolicy", gym.make(ENV_ID, nodes=12), seed=0))) == math.inf


def test_reach_of_shipped_agents():
    assert reach("local-gnn") == 0
    assert reach("mlp") == reach("network-gnn") == math.inf  # their features describe the whole network
    with pytest.raises(BpGymError, match="reads no rows"):
        reach("tracking")


def test_an_agent_that_cannot_be_probed_is_rejected():
    def reject_nan(hidden, batch):
        if np.isnan(batch["node"].x.numpy()).any():
            raise ValueError("bad features")
        return hidden

    rng = np.random.default_rng(0)
    with pytest.raises(BpGymError, match="bad features"):
        reach(MessagePassing(1, reject_nan))
    with pytest.raises(BpGymError, match="two actions for the same features"):
        reach(MessagePassing(1, lambda hidden, batch: rng.random()))
