"""PyTorch Geometric through the vectors, and teachers."""

import dataclasses
import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from support import play

import bp_gym
from bp_gym import TASKS, BpGymError, Controls, Failures, Scenario, Scheme
from bp_gym.agents import GraphPolicy, Policy, Teacher, from_pyg, from_sb3, load, to_batch, to_pyg, to_sb3
from bp_gym.agents.neural.tensors import unpack
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate import evaluate
from bp_gym.scenarios.tasks import UNCERTAIN_TASKS

NETWORK, LINKS = "bp_gym/NetworkControl-v0", "bp_gym/LinkControl-v0"
GRAPH_IDS = [name for name in ENTRY_POINTS if "Node" not in name]
SMALL = {"nodes": [9, 14], "slots": 40}


class Module(torch.nn.Module):
    """It reads the rows and the conflicts of any id."""

    def __init__(self, name):
        super().__init__()
        columns, queue = (
            1 + ("Control" in name) + ("Local" in name),
            bp_gym.LOCAL_FEATURES if "Local" in name else bp_gym.NETWORK_FEATURES,
        )
        self.link, self.queue = torch.nn.LazyLinear(columns), torch.nn.Linear(len(queue["queue"]), 2)

    def forward(self, batch):
        whole = hasattr(batch, "node_types") and "queue" in batch.node_types
        x = (batch["link"] if whole else batch).x.log1p()
        a, b = (batch["link", "conflicts", "link"] if whole else batch).edge_index
        links = self.link(x.index_add(0, a, x[b] / 9)).sigmoid()
        return {"link": links, "queue": self.queue(batch["queue"].x).tanh()} if whole else links


def options_of(name):
    changing = {} if "/Routing" in name else {"failures": Failures(15, 0.2)}
    return SMALL | changing | {"losses": bp_gym.Losses(0.2, 9)}


def assert_same_graphs(ours, theirs):
    for own, other in zip(ours.stores, theirs.stores, strict=True):
        assert set(own.keys()) == set(other.keys()) and all(own[key].equal(other[key]) for key in list(own.keys()))


@pytest.mark.parametrize("name, version", [(LINKS, 4), (NETWORK, 4), ("bp_gym/LocalControl-v0", 5)])
def test_a_users_module_is_stored_in_the_first_version_that_knew_its_id(name, version):
    envs, module = to_pyg(gym.make_vec(name, 1, **SMALL)), Module(name)
    module(envs.reset(seed=0)[0])
    assert unpack(from_pyg(module, envs).to_bytes(), "weights")[1]["format_version"] == version


@pytest.mark.parametrize("mode", ["vector_entry_point", "async"])
@pytest.mark.parametrize("name", GRAPH_IDS)
def test_a_vector_gives_the_batches_of_its_observations_and_takes_a_modules_output(name, mode):
    fixed, own = not isinstance(gym.make(name).observation_space, gym.spaces.Graph), {"autoreset_mode": "SameStep"}
    keywords = own | {"shared_memory": False} if mode == "async" else None
    envs, module = to_pyg(gym.make_vec(name, 3, mode, keywords, **options_of(name)), scaled=True), Module(name)
    plain = gym.make_vec(name, 3, "sync", own, **options_of(name), **{"conflicts": True} if fixed else {})
    batch, seen = envs.reset(seed=0)[0], plain.reset(seed=0)[0]
    for _ in range(24 if name == NETWORK else 6):
        assert_same_graphs(batch, to_batch(seen, scaled=True))
        output = module(batch)
        if isinstance(output, dict):
            rows = [output[kind].split(batch[kind].ptr.diff().tolist()) for kind in output]
            each = [dict(zip(output, own, strict=True)) for own in zip(*rows, strict=True)]
        else:
            each = output.split(batch.ptr.diff().tolist())
        (batch, rewards, *_), (seen, expected, *_) = envs.step(output), plain.step(each)
        assert rewards.tolist() == expected.tolist()
    assert_same_graphs(batch[1], to_batch(seen, scaled=True)[1])
    envs.close()


def test_edges_are_built_once_for_each_topology_and_wrong_outputs_move_nothing():
    envs = to_pyg(gym.make_vec(LINKS, 2, **SMALL, failures=Failures(20, 0.2)))
    batches = [envs.reset(seed=0)[0]]
    for wrong in (torch.zeros(len(batches[0].x)), torch.zeros(2, len(batches[0].x)), {"link": 0}):
        with pytest.raises(BpGymError, match=r"must have shape \(\d+, 2\)"):
            envs.step(wrong)
    for _ in range(2):
        batches.append(envs.step(torch.zeros(len(batches[-1].x), 2))[0])
    assert batches[0].edge_index is batches[1].edge_index is not batches[2].edge_index
    assert not batches[0].x.equal(batches[1].x)
    with pytest.raises(BpGymError, match="NetworkControl"):
        to_pyg(gym.make_vec("bp_gym/NodeRouting-v0", 2))


@pytest.mark.parametrize("name", GRAPH_IDS)
def test_a_module_keeps_its_latency_as_an_agent_at_any_size_and_through_a_file(name, tmp_path):
    torch.manual_seed(0)
    module, scenario = Module(name), Scenario(**options_of(name) | {"nodes": 25})
    small = to_pyg(gym.make_vec(name, 2, **SMALL), scaled=True)
    module(small.reset(seed=0)[0])
    envs, done = to_pyg(gym.make_vec(name, 1, scenario=scenario), scaled=True), [False]
    batch, _ = envs.reset(options={"instance": (instance := scenario.draw(0))})
    while not done[0]:
        batch, _, done, _, info = envs.step(module(batch))
    from_pyg(module, small).save(tmp_path / "mine")
    for agent in (from_pyg(module, small), load(tmp_path / "mine", model=Module(name))):
        assert Policy.of(agent).run(instance).latency == info["final_info"]["latency"][0]


def test_a_folder_of_results_knows_a_module_by_its_weights(tmp_path):
    module, envs = Module(NETWORK), to_pyg(gym.make_vec(NETWORK, 1, **SMALL))
    module(envs.reset(seed=0)[0])
    options = {"scenario": Scenario(**SMALL), "networks": 1, "draws": 1, "out": tmp_path}
    evaluate({"mine": (agent := from_pyg(module, envs))}, [], **options)
    recorded = json.loads((tmp_path / "config.json").read_text())["settings"]["policy mine"]
    assert bp_gym.sim.digests.digest([agent.to_bytes()]) in recorded
    module.queue.bias.data += 1e-6
    with pytest.raises(BpGymError, match="policy mine was"):
        evaluate({"mine": from_pyg(module, envs)}, [], **options)


def test_the_graph_policy_sets_weights_and_gains(tmp_path):
    env, instance = gym.make("bp_gym/LinkControlPadded-v0", conflicts=True, **SMALL), Scenario(**SMALL).draw(1)
    model = PPO(GraphPolicy, env, n_steps=8, batch_size=8, n_epochs=1, learning_rate=0.05, seed=0).learn(16)
    from_sb3(model).save(tmp_path / "mine")
    played = play(env, instance, lambda seen: model.predict(seen, deterministic=True)[0])
    assert Policy.of(load(tmp_path / "mine")).run(instance).latency == played


def own_table(simulation):
    weights = Scheme("hops", 3).weights(simulation.topology.effective_rates)
    distances = bp_gym.shortest_paths(simulation.topology.network, weights, simulation.instance.destinations)
    return Controls(bias=distances**1.1 + np.random.default_rng(0).uniform(0, 9, distances.shape))


@pytest.mark.parametrize(
    "policy",
    [
        *("sp-r-min", "prices", "prices-priority", "tracking", "priority-gnn", "control-gnn", "latency-gnn-shared"),
        Policy(controller=own_table, selection="shared"),
    ],
    ids=lambda policy: policy if isinstance(policy, str) else "table",
)
def test_a_policy_keeps_its_latency_when_a_teacher_plays_it(policy):
    envs = gym.make_vec(NETWORK, len(UNCERTAIN_TASKS), nodes=20, slots=200)
    envs.set_attr("task", list(UNCERTAIN_TASKS))
    teacher, _ = Teacher(policy, envs), envs.reset(seed=0)
    own = [teacher.policy.run(instance).latency for instance in envs.get_attr("instance")]
    info = [envs.step(teacher())[4] for _ in range(100)][-1]
    assert np.exp(np.log(info["final_info"]["latency"] / own).mean()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("name", "policy"),
    [
        ("Routing", "gcn"),
        ("MobileRouting", "sp-r-min"),
        ("RoutingPadded", "latency-gnn"),
        ("AdaptiveRoutingPadded", "prices"),
        ("LinkControl", "prices"),
        ("NodeRouting", "sp-r-min"),
    ],
)
def test_the_other_ids_play_what_they_can_express(name, policy):
    env, instance = gym.make(f"bp_gym/{name}-v0", nodes=20), Scenario(nodes=20).draw(0)
    teacher = Teacher(policy, env)
    assert play(env, instance, lambda _: teacher()) == pytest.approx(teacher.policy.run(instance).latency, rel=0.03)


@pytest.mark.parametrize(
    ("name", "policy", "words"),
    [
        (LINKS, "tracking", "priorities.*NetworkControl"),
        ("bp_gym/Routing-v0", "prices", "weights.*NetworkControl"),
        ("bp_gym/NodeRouting-v0", "prices", "weights.*NetworkControl"),
        (NETWORK, "shortest-path", "next hops"),
        (NETWORK, "edr-expq", "backlog expq"),
        (NETWORK, Policy("edr"), "selection='held'"),
    ],
)
def test_an_id_refuses_what_it_cannot_express(name, policy, words):
    with pytest.raises(BpGymError, match=words):
        Teacher(policy, gym.make(name, **SMALL))


@pytest.mark.parametrize("name", ["tracking", "control-gnn"])
def test_a_teacher_labels_the_states_of_another_agent_and_changes_none(name):
    """A policy that is only asked gives the same priorities as the teacher's labels."""
    instance, asked = TASKS["harsh"].changed(nodes=14, slots=60).draw(0), []
    policy, env = Policy.named(name), gym.make(NETWORK, nodes=14, max_commodities=len(instance.destinations) + 7)

    def driver(simulation):
        asked.append(policy.player(simulation))
        return Controls()

    watched = Policy(Scheme("1/r", 4), controller=driver, selection="shared", interval=policy.interval).run(instance)
    teachers, labels = [Teacher(name, env), Teacher(dataclasses.replace(policy), env)], []

    def zeros(_):
        labels.append(teachers[0]())
        assert all(np.array_equal(teacher(), labels[-1]) for teacher in teachers)
        return np.zeros(env.action_space.shape)

    assert play(env, instance, zeros) == watched.latency
    usual = Scheme("1/r", 4).weights(instance.effective_rates)
    for label, controls in zip(labels[:: policy.interval // 2], asked, strict=True):
        expected = (np.log2(usual / controls.weights) / 4).clip(-1, 1)
        assert label[: len(usual)] == pytest.approx(expected, abs=1e-4)


def test_a_teacher_answers_in_the_form_that_each_wrapper_takes():
    wraps, rewards = (lambda envs: envs, to_sb3, to_pyg), []
    for envs in (wrap(gym.make_vec(NETWORK, 2, task="harsh", **SMALL)) for wrap in wraps):
        envs.reset(seed=0) if isinstance(envs, gym.vector.VectorEnv) else (envs.seed(0), envs.reset())
        teacher = Teacher("tracking", envs)
        rewards.append([envs.step(teacher())[1].astype(np.float32).tolist() for _ in range(25)])
    assert rewards[0] == rewards[1] == rewards[2]


def test_lifts_make_up_for_weights_out_of_range_only_if_the_teacher_is_exact():
    envs = to_pyg(gym.make_vec("bp_gym/NetworkControl-v0", 1, **SMALL))
    envs.reset(seed=0)
    exact, clipped = (
        Teacher(Policy(bp_gym.Scheme("1/r", 100), None, "shared"), envs, flag)() for flag in (True, False)
    )
    assert (exact["link"][:, 0] == -1).all() and exact["link"].allclose(clipped["link"])
    assert exact["queue"][:, 0].max() > 0.5 and clipped["queue"].abs().max() < 1e-3
