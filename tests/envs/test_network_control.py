import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.env_checker import check_env
from support import play

import bp_gym
from bp_gym import NETWORK_FEATURES, TASKS, BpGymError, Scheme, Simulation
from bp_gym.agents import Policy, from_sb3, to_data, to_sb3

NAME, SMALL = "bp_gym/NetworkControl-v0", {"nodes": 14, "slots": 60}
HARSH = TASKS["harsh"].changed(**SMALL, buffer=15, deadline=20).draw(0)


def episode_of(env, instance, actions):
    steps = [env.reset(options={"instance": instance})]
    return steps + [env.step(action) for action in actions]


def random_actions(env, count):
    return np.random.default_rng(0).uniform(-1, 1, (count, *env.action_space.shape)).astype(np.float32)


@pytest.mark.filterwarnings("error")
def test_sb3_checks_it_trains_on_it_and_keeps_its_latency():
    check_env(env := gym.make(NAME, **SMALL))
    model = PPO("MultiInputPolicy", to_sb3(gym.make_vec(NAME, 2, **SMALL)), n_steps=8, batch_size=16).learn(16)
    model.policy.action_net.weight.data *= 100
    played = play(env, HARSH, lambda seen: model.predict(seen, deterministic=True)[0])
    assert Policy.of(from_sb3(model)).run(HARSH).latency == played


def test_the_action_means_what_the_manual_says():
    env = gym.make(NAME, **SMALL, max_nodes=16, max_commodities=9)
    actions, simulation = random_actions(env, 30), Simulation(HARSH, selection="shared", engine="reference")
    usual, ends, most = Scheme("1/r", 4).weights(HARSH.effective_rates), HARSH.destinations, env.unwrapped.max_links
    for action in actions.astype(float):
        a, b = action[: 2 * most].reshape(2, -1)[:, : len(usual)]
        lifts, priorities = action[2 * most :].reshape(2, 16, 9)[:, :14, : len(ends)]
        lifts = np.median(usual) * np.sinh(5 * lifts) * (np.arange(14)[:, None] != ends)
        simulation.advance(usual / 16**a, 2, bias=lifts, priority=16**priorities, gain=16**b)
    assert episode_of(env, HARSH, actions)[-1][4]["latency"] == simulation.result().latency


def test_zeros_route_like_those_of_link_control():
    envs = gym.make(NAME, **SMALL), gym.make("bp_gym/LinkControl-v0", **SMALL)
    assert len({play(env, HARSH, lambda _, env=env: np.zeros(env.action_space.shape)) for env in envs}) == 1


def test_another_future_changes_no_observation():
    rng, env = np.random.default_rng(0), gym.make(NAME, **SMALL, conflicts=True)
    changed = {name: getattr(HARSH, name).copy() for name in ("arrivals", "rates", "lost")}
    for table in changed.values():
        table[30:] = rng.integers(0, 9, table[30:].shape)
    ours, theirs = (
        episode_of(env, one, random_actions(env, 17)) for one in (HARSH, dataclasses.replace(HARSH, **changed))
    )
    same = [data_equivalence(a[0], b[0], exact=True) for a, b in zip(ours, theirs, strict=True)]
    assert same == [True] * 16 + [False] * 2


def test_the_rows_show_the_simulation():
    env = gym.make(NAME, **SMALL, conflicts=True)
    actions = random_actions(env, 12)
    graph, simulation = to_data(episode_of(env, HARSH, actions)[-1][0]), env.unwrapped.episode.simulation

    def amount(kind, name):
        shown = graph[kind].x[:, NETWORK_FEATURES[kind].index(name)].double().numpy()
        return (shown / (2 - shown)) ** 2

    usual = Scheme("1/r", 4).weights(HARSH.effective_rates)
    weights, queues = usual / 16.0 ** actions[-1, : len(usual)], simulation.queues
    distances = bp_gym.shortest_paths(HARSH.network, weights, HARSH.destinations) / np.sort(usual)[len(usual) // 2]
    assert amount("queue", "length") == pytest.approx(queues.ravel() / 10, rel=1e-4)
    assert amount("queue", "distance") == pytest.approx(distances.ravel() / 3, rel=1e-4)
    assert amount("queue", "commodity_backlog") == pytest.approx(np.tile(queues.sum(axis=0), 14) / 30, rel=1e-4)
    assert amount("node", "backlog") == pytest.approx(queues.sum(axis=1) / 30, rel=1e-4)
    assert amount("link", "last_weight") == pytest.approx(weights / usual, rel=1e-4)
    assert graph["link", "to", "node"].edge_index.tolist() == [
        list(range(len(usual))),
        HARSH.network.links[:, 1].tolist(),
    ]
    assert graph["queue", "at", "node"].edge_index[1].tolist() == np.indices(queues.shape)[0].ravel().tolist()


def test_the_rows_show_rivals_and_deadlines():
    env, reference = (gym.make(NAME, **SMALL, conflicts=True, engine=engine) for engine in ("compiled", "reference"))
    graph, plain = (to_data(episode_of(one, HARSH, random_actions(env, 12))[-1][0]) for one in (env, reference))
    assert all(graph[kind].x.equal(plain[kind].x) for kind in NETWORK_FEATURES)
    links, nodes, queues = (
        dict(zip(names, graph[kind].x.double().numpy().T, strict=True)) for kind, names in NETWORK_FEATURES.items()
    )
    amounts = {name: (shown / (2 - shown)) ** 2 for name, shown in links.items()}
    link, rival = graph["link", "conflicts", "link"].edge_index.numpy()
    assert amounts["contenders"] * 8 == pytest.approx(np.bincount(link, links["pressure"][rival] > 0), rel=1e-4)
    assert amounts["rival_attempts"] == pytest.approx(np.bincount(link, amounts["attempts_50"][rival] * 0.05), rel=1e-4)
    assert queues["urgency"].reshape(14, -1).max(axis=1).tolist() == nodes["urgency"].tolist()
    assert queues["urgency"].any() and not queues["urgency"][queues["length"] == 0].any()


@pytest.mark.parametrize("task", TASKS)
def test_features_are_near_unit_scale_on_every_task(task):
    env = gym.make(NAME, task=task, slots=120, interval=40)
    for observation, *_ in [env.reset(seed=0), *map(env.step, random_actions(env, 3))]:
        assert observation in env.observation_space
        assert all(0.1 < part[part > 0].mean() < 1.5 for name, part in observation.items())


def test_the_reward_sums_to_the_latency_and_the_last_step_holds_little_of_it():
    shares = {}
    for reward in ("smooth_waiting", "waiting"):
        env = gym.make(NAME, task="outages", reward=reward)
        _, *steps = episode_of(env, TASKS["outages"].draw(0), np.zeros((500, *env.action_space.shape)))
        assert sum(step[1] for step in steps) == pytest.approx(-steps[-1][4]["latency"] / 100)
        shares[reward] = steps[-1][1] / sum(step[1] for step in steps)
    assert shares["smooth_waiting"] < 0.02 and shares["waiting"] > 0.3


@pytest.mark.parametrize(("value", "cure"), [(np.nan, "NaN"), (1.5, "tanh"), (-np.inf, "tanh")])
@pytest.mark.parametrize("part", ["weights", "gains", "lifts", "priorities"])
def test_a_wrong_value_names_its_part_and_moves_no_episode(part, value, cure):
    envs = gym.make_vec(NAME, 3, **SMALL)
    envs.reset(seed=0)
    links, actions = envs.envs[0].max_links, np.zeros(envs.action_space.shape)
    actions[2, {"weights": links - 1, "gains": links, "lifts": 2 * links, "priorities": -1}[part]] = value
    with pytest.raises(BpGymError, match=f"environment 2: The action's {part} .*{cure}"):
        envs.step(actions)
    with pytest.raises(BpGymError, match=r"lifts and \d+ priorities\) must have shape"):
        envs.step(actions[:, 1:])
    assert [result.slots for result in envs.get_attr("result")] == [0] * 3
