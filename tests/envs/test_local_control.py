"""`LocalControl-v0` shows only what a node can know."""

import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from stable_baselines3 import PPO

import bp_gym
from bp_gym import LOCAL_FEATURES, TASKS, BpGymError, Flow, Instance, Network, Scenario, Signalling
from bp_gym.agents import Policy, Teacher, from_sb3, load, to_data, to_pyg, to_sb3
from bp_gym.agents.rules.local import local
from bp_gym.evaluate import reach
from bp_gym.scenarios.tasks import SIGNALLING_TASKS
from bp_gym.train import ActorCriticConfig, EvolutionConfig, GraphPpoConfig, ImitationConfig, train

ID = "bp_gym/LocalControl-v0"
NODES, SLOTS = 7, 40
SIGNALLINGS = [None, Signalling(), Signalling(3, budget=30), Signalling(5, window=4), Signalling(2, rounds=1, limit=6)]


def column(graph, kind, name):
    return graph[kind].x[:, LOCAL_FEATURES[kind].index(name)].numpy()


def two_parts(rng, signalling):
    """Two copies of a network. Each has a flow to every node, so the commodities stay whatever the traffic."""
    part = Scenario(nodes=NODES, slots=1).draw(rng).network
    links, conflicts = (
        np.concatenate([one, one + n]) for one, n in ((part.links, NODES), (part.conflicts, part.num_links))
    )
    network, rates = Network(2 * NODES, links, conflicts, partitioned=True), rng.uniform(1, 9, len(links))
    fixed = {"loss": np.full(len(links), 0.2), "buffer": 30, "signalling": signalling}

    def draw():
        sources = [node // NODES * NODES + (node + rng.integers(1, NODES)) % NODES for node in range(2 * NODES)]
        flows = [Flow(source, node, rng.uniform(0.1, 3), rng.integers(SLOTS)) for node, source in enumerate(sources)]
        arrivals = [[rng.poisson(flow.rate) * (slot >= flow.start) for flow in flows] for slot in range(SLOTS)]
        shape, window = (SLOTS, len(links)), signalling and signalling.window
        luck = {"lost": rng.random(shape) < 0.2, "backoff": window and rng.integers(window, size=shape)}
        deadline = rng.integers(5, 30, len(flows))
        return Instance(network, rates, flows, arrivals, rng.poisson(rates, shape), deadline=deadline, **fixed, **luck)

    return draw(), draw()


def with_flows_of(ours, theirs, chosen):
    flows = [other if taken else own for own, other, taken in zip(ours.flows, theirs.flows, chosen, strict=True)]
    tables = {name: np.where(chosen, getattr(theirs, name), getattr(ours, name)) for name in ("arrivals", "deadline")}
    return dataclasses.replace(ours, flows=flows, **tables)


def graphs_of(instance, steps):
    """Each row's action follows from the row itself, so that a leak through the controls shows too."""
    envs = to_pyg(gym.make_vec(ID, 1, interval=4))
    graphs = [envs.reset(options={"instance": instance})[0]]
    for _ in range(steps):
        links, queues = (graphs[-1][kind].x.double().cumsum(dim=1).mul(99).sin() / 2 for kind in ("link", "queue"))
        graphs.append(envs.step({"link": links[:, -3:], "queue": queues[:, -2:] * torch.tensor([0.3, 1])})[0])
    return graphs


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), signalling=st.sampled_from(SIGNALLINGS))
def test_no_traffic_or_luck_in_another_part_changes_a_row(seed, signalling):
    ours, theirs = two_parts(np.random.default_rng(seed), signalling)
    is_far = ours.network.links[:, 0] >= NODES
    names = [name for name in ("rates", "lost", "backoff") if getattr(ours, name) is not None]
    luck = {name: np.where(is_far, getattr(theirs, name), getattr(ours, name)) for name in names}
    mixed = dataclasses.replace(with_flows_of(ours, theirs, ours.flows.destination >= NODES), **luck)
    for one, other in zip(graphs_of(ours, 9), graphs_of(mixed, 9), strict=True):
        for kind in LOCAL_FEATURES:
            assert torch.equal(one[kind].x.chunk(2)[0], other[kind].x.chunk(2)[0])
    assert not torch.equal(one["link"].x, other["link"].x)


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), signalling=st.sampled_from(SIGNALLINGS))
def test_no_flow_that_has_yet_to_begin_changes_a_row(seed, signalling):
    ours, theirs = two_parts(np.random.default_rng(seed), signalling)
    mixed = with_flows_of(ours, theirs, np.minimum(ours.flows.start, theirs.flows.start) >= 16)
    for one, other in zip(graphs_of(ours, 4), graphs_of(mixed, 4), strict=True):
        torch.testing.assert_close(one.x_dict, other.x_dict, rtol=0, atol=0)


def test_the_columns_and_the_threshold_on_paper(line):
    """R = 2 and U = 16, so each weight is 8. The first link offers (3 packets + 8) × 2, and 22 = 4 × 16^0.615."""
    env = gym.make(ID, interval=2, conflicts=True, max_nodes=60)
    for exponent, carried in (0.62, 0), (0.61, 2):
        env.reset(options={"instance": dataclasses.replace(line, signalling=Signalling(beacons=5))})
        graph = to_data(env.step({"link": [[0, 0, exponent], [0, 0, 1], [0, 0, 1]], "queue": np.zeros((4, 2))})[0])
        assert env.unwrapped.result.carried.tolist() == [carried, 0, 0]
    ratios = {
        ("queue", "distance"): [1, 2 / 3, 1 / 3, 0],
        ("queue", "age"): [2 / 20, 2 / 20, 0, 0],
        ("queue", "flow_rate"): [0.3, 0.3, 0, 0],
        ("node", "news_age"): [1 / 5, 1 / 5, 2 / 5, 2 / 5],
    }
    for place, expected in ratios.items():
        assert column(graph, *place) == pytest.approx(2 * np.sqrt(expected) / (np.sqrt(expected) + 1))
    assert column(graph, "link", "busy")[:2].tolist() == [0, 0.5]
    with pytest.raises(BpGymError, match="thresholds must be from -1 to 1"):
        env.step({"link": [[0, 0, 2]] * 3, "queue": np.zeros((4, 2))})


@pytest.mark.parametrize("task, name, count", [("bidding", "bids", "bids"), ("csma", "collisions", "collided")])
def test_a_link_shows_its_bids_and_collisions(task, name, count):
    env = gym.make(ID, task=task, nodes=30, traffic=bp_gym.Traffic(0, 20.0), conflicts=True)
    env.reset(seed=0)
    shown, result = (
        column(to_data(env.step(np.zeros(env.action_space.shape) - 0.1)[0]), "link", name),
        env.unwrapped.result,
    )
    found = shown * result.scheduled if task == "csma" else 100 * (shown / (2 - shown)) ** 2
    assert found == pytest.approx(getattr(result, count), rel=1e-4) and found.any()


@pytest.mark.parametrize("task", SIGNALLING_TASKS)
def test_local_beats_the_formula(task):
    instances = [TASKS[task].changed(nodes=30, slots=400).draw(seed) for seed in range(6)]
    policies = Policy.named("local"), Policy(bp_gym.Scheme("1/r", 4), None, "shared")
    own, formula = (np.mean([policy.run(one).latency for one in instances]) for policy in policies)
    assert own < 0.9 * formula


@pytest.mark.parametrize("task", ["bidding", "csma"])
def test_a_teacher_gives_the_controls_of_local_as_far_as_the_range_allows(task):
    wanted, env = [], gym.make(ID, task=task, nodes=15, losses=bp_gym.Losses(0.3, 20) if task == "csma" else None)
    rule = dataclasses.replace(Policy.named("local"), controller=lambda own: wanted.append(local(own)) or wanted[-1])
    env.reset(seed=0)
    teacher, episode = Teacher(rule, env), env.unwrapped.episode
    for _ in range(8):
        found = episode.interface.action.decide(episode, action := teacher()).controls
        for name, least in {
            "weights": 0,
            "priority": 0,
            "gain": 1 / 16,
            "threshold": wanted[0].threshold[0] / 32,
        }.items():
            np.testing.assert_allclose(getattr(found, name), np.maximum(getattr(wanted[-1], name), least), rtol=1e-4)
        assert not found.bias.any()
        env.step(action)


@pytest.mark.parametrize(
    "kind, options",
    [
        (GraphPpoConfig, {"twins": 2, "low_variance": True, "smooth_share": 0.8}),
        (ImitationConfig, {"teacher": "local"}),
        (ActorCriticConfig, {"directions": 2}),
        (EvolutionConfig, {"directions": 2}),
    ],
)
def test_every_trainer_of_graphs_trains_a_local_agent_on_the_signalling_tasks(tmp_path, kind, options):
    sizes = {"nodes": (8,), "slots": 40, "instances": 4, "batch": 2, "validation_instances": 1}
    agent = load(train(kind(env=ID, out=tmp_path, **sizes, **options)))
    assert kind(env=ID).scenario(kind.usual_scenario).scenarios == tuple(TASKS[task] for task in SIGNALLING_TASKS)
    assert agent.model.layers.threshold.choose.weight.any() and reach(tmp_path) == 0


def test_stable_baselines_trains():
    envs = to_sb3(gym.make_vec(ID, 2, nodes=12, slots=30))
    agent = from_sb3(PPO("MultiInputPolicy", envs, n_steps=4, batch_size=8, n_epochs=1, seed=0).learn(8))
    assert Policy.of(agent).run(TASKS["csma"].changed(nodes=10, slots=30).draw(0)).slots == 30
