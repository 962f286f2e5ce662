import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.env_checker import check_env
from support import play

from bp_gym import LINK_FEATURES, TASKS, Flow, Instance, Network, Scheme, simulate
from bp_gym.scenarios.tasks import UNCERTAIN_TASKS

GRAPH, PADDED = "bp_gym/LinkControl-v0", "bp_gym/LinkControlPadded-v0"
HARSH = TASKS["harsh"].changed(nodes=16, slots=300, deadline=40, buffer=30)


def columns(observation):
    return dict(zip(LINK_FEATURES, observation.nodes.T, strict=True))


def bounded(ratios):
    return pytest.approx(2 * np.sqrt(ratios) / (np.sqrt(ratios) + 1), rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, {"task": "harsh", "conflicts": True}])
def test_sb3s_checker_gives_no_warning(options):
    check_env(gym.make(PADDED, **options))


def test_the_action_divides_weights_and_sets_gains():
    instance, env = HARSH.draw(0), gym.make(GRAPH, scenario=HARSH)
    links, half = instance.network.num_links, env.action_space.shape[0] // 2
    a, b = np.random.default_rng(0).integers(-4, 5, (2, half)) / 4
    weights = Scheme("1/r", 4).weights(instance.effective_rates) / 16 ** a[:links]
    expected = simulate(instance, weights, selection="shared", gain=16 ** b[:links]).latency
    for action in (np.r_[a, b], np.r_[a[:links], b[:links]]):
        assert play(env, instance, lambda _, action=action: action) == expected
    nodes = gym.make("bp_gym/NodeRouting-v0", scenario=HARSH)
    zeros = [play(one, instance, lambda _, one=one: np.zeros(one.action_space.shape)) for one in (env, nodes)]
    assert zeros[0] == zeros[1]


def test_features_of_a_line_as_worked_on_paper(line):
    # Slot 0 moves two of the three packets to node 1. In slot 1, link 1 tries and fails.
    lost = np.zeros((8, 3), bool)
    lost[1, 1] = True
    instance = dataclasses.replace(
        line, lost=lost, loss=[0, 0.5, 0], buffer=4, deadline=7, rates=line.rates * [1, 1, 2]
    )
    env = gym.make(GRAPH, interval=2, scheme=Scheme("hops", 6))
    env.reset(options={"instance": instance})
    seen = columns(env.step(np.zeros(6))[0])
    assert seen["rate"] == bounded(np.array([2, 1, 2]) / (5 / 3))
    assert seen["recent_rate"] == bounded([1, 1, 2])
    assert seen["backlog"] == bounded(np.array([3, 2, 0]) / 30)
    assert seen["queue_difference"] == bounded(np.array([1, 2, 0]) / 30)
    assert seen["pressure"] == bounded([(10 - 1) / 10, (10 + 2) / 10, 0])
    assert seen["attempts"] == bounded([10, 10, 0])
    shares = {
        "loss": [0, 0.5, 0],
        "failures": [0, 1, 0],
        "failure_memory": [0, 1.5 / 2, 0],
        "outage": [0, 0.02 / (0.02 + 0.98 * 0.5), 0.02],
        "silence": [0, 0, 2 / 52],
        "fullness_high": [0.5, 0.5, 0],
        "fullness_low": [0.25, 0, 0],
        "urgency": [0.25, 0.25, 0],
        "progress": [0.25] * 3,
    }
    assert {name: seen[name].tolist() for name in shares} == {name: pytest.approx(row) for name, row in shares.items()}


def test_a_failure_is_remembered_and_fades_while_the_link_is_silent():
    arrivals, lost = np.zeros((400, 1), int), np.ones((400, 1), bool)
    arrivals[0] = 5
    instance = Instance(
        Network(2, [(0, 1)]), [1], [Flow(0, 1, 1.0)], arrivals, np.ones((400, 1)), lost=lost, deadline=9
    )
    env = gym.make(GRAPH)
    env.reset(options={"instance": instance})
    seen = [columns(env.step([0, 0])[0]) for _ in range(40)]
    for name in ("failure_memory", "outage"):
        curve = np.array([step[name][0] for step in seen])
        assert curve[0] > 0.9 > 0.5 < curve[4] and curve[-1] < 0.05
        assert (np.diff(curve) <= 0).all()
    assert [step["failures"][0] for step in seen[:2]] == [1, 0]


def test_observations_hold_no_future_and_the_padded_ones_are_the_same():
    instance = HARSH.draw(0)
    later = np.arange(300)[:, None] >= 100
    changes = {
        "arrivals": instance.arrivals + later,
        "rates": instance.rates + 3 * later,
        "lost": instance.lost ^ later,
    }
    graph, padded = gym.make(GRAPH, scenario=HARSH), gym.make(PADDED, scenario=HARSH)
    (
        graph.reset(options={"instance": instance}),
        padded.reset(options={"instance": dataclasses.replace(instance, **changes)}),
    )
    for step in range(11):
        action = graph.action_space.sample()
        table, flat = graph.step(action)[0].nodes, padded.step(action)[0]
        assert np.array_equal(table.ravel(), flat["features"][: table.size]) == (step < 10)
    assert flat["mask"].sum() == len(table)


@pytest.mark.parametrize("task", [*UNCERTAIN_TASKS, "overload"])
def test_features_are_near_unit_scale_and_the_reward_sums_to_the_latency(task):
    env, done, rewards = gym.make(GRAPH, task=task, interval=50), False, []
    env.reset(seed=0)
    while not done:
        observation, reward, done, _, info = env.step(np.zeros(env.action_space.shape))
        assert 0 <= observation.nodes.min() <= observation.nodes.max() < 2
        rewards.append(reward)
    assert max(rewards) <= 0
    assert sum(rewards) == pytest.approx(-info["latency"] / 100)


def test_the_reward_comes_as_packets_wait_or_are_dropped(line):
    def rewards(instance):
        env = gym.make(GRAPH, interval=1)
        env.reset(options={"instance": instance})
        return [300 * env.step(np.zeros(6))[1] for _ in range(8)]

    assert rewards(line) == pytest.approx([-3, -3, -1, -1, 0, 0, 0, 0])
    assert rewards(dataclasses.replace(line, buffer=2)) == pytest.approx([-2 - 8, -2, 0, 0, 0, 0, 0, 0])
