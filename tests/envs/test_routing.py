import os
import signal

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from support import run_python

import bp_gym
from bp_gym import ADAPTIVE_FEATURES, FEATURES, SCHEMES, BpGymError, Mobility, Scenario, simulate
from bp_gym.envs.links import unpad
from bp_gym.envs.rewards import REWARDS

INSTANCE = Scenario(nodes=30, slots=250).draw(0)
LINKS = INSTANCE.network.num_links
DUTY_CYCLES = np.random.default_rng(0).uniform(0.02, 0.1, LINKS)


def started(name="Routing", instance=INSTANCE, **options):
    env = gym.make(f"bp_gym/{name}-v0", **options)
    return env, env.reset(options={"instance": instance})[0]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_step_simulates_the_scheme(scheme):
    env, _ = started(scheme=scheme, selection="released", reward="duty_mse")
    _, reward, terminated, truncated, info = env.step(DUTY_CYCLES)
    weights = SCHEMES[scheme].weights(INSTANCE.mean_rates, DUTY_CYCLES)
    expected = simulate(INSTANCE, weights, SCHEMES[scheme].backlog, "released")
    assert (terminated, truncated, info["latency"]) == (True, False, expected.latency)
    assert info["duty_cycle"].tolist() == [*expected.duty_cycle, *[0] * (512 - LINKS)]
    assert reward == pytest.approx(-np.mean((DUTY_CYCLES - expected.duty_cycle) ** 2))


def test_zero_is_a_legal_duty_cycle():
    zeros, equal = (started()[0].step(np.full(LINKS, value))[4]["latency"] for value in (0, 0.5))
    assert zeros == equal


def test_features_against_networkx():
    observation, graph = started()[1], INSTANCE.network.to_networkx()
    links = INSTANCE.network.links.tolist()
    conflicts = nx.to_numpy_array(nx.Graph(INSTANCE.network.conflicts.tolist()), range(LINKS))
    expected = {name: np.zeros(LINKS) for name in FEATURES}
    expected |= {"rate": INSTANCE.mean_rates, "conflict_degree": conflicts.sum(axis=1)}
    weights, routes = SCHEMES["sp-r-min"].weights(INSTANCE.mean_rates) / INSTANCE.mean_rates.max(), []
    nx.set_edge_attributes(graph, dict(zip(map(tuple, links), weights, strict=True)), "weight")
    hops, nearness = nx.floyd_warshall_numpy(graph), 0.1
    for flow in INSTANCE.flows:
        behind, ahead = hops[flow.source][INSTANCE.network.links], hops[flow.destination][INSTANCE.network.links]
        detour = (behind + ahead[:, ::-1]).min(axis=1) + weights - hops[flow.source, flow.destination]
        near, bursty = np.maximum(1 - detour / 4, 0) ** 4, flow.stop == 30
        expected["nearby_burst_load" if bursty else "nearby_streaming_load"] += near * flow.rate * flow.stop / 250
        expected["ending_bursts" if bursty else "ending_streams"] += near / (1 + ahead.min(axis=1))
        expected["hops_behind"] += near * behind.min(axis=1)
        expected["hops_ahead"] += near * ahead.min(axis=1)
        nearness += near
        route = nx.shortest_path(graph, flow.source, flow.destination, "weight")
        used = [links.index(sorted(hop)) for hop in nx.utils.pairwise(route)]
        expected["flows"][used] += 1
        expected["burst_load" if flow.stop == 30 else "streaming_load"][used] += flow.rate * flow.stop / 250
        routes.append(used)
    for kind in ("streaming", "burst"):
        expected[f"{kind}_airtime"] = (conflicts + np.eye(LINKS)) @ (expected[f"{kind}_load"] / INSTANCE.mean_rates)
    airtime = expected["streaming_airtime"] + expected["burst_airtime"]
    for used in routes:
        for hop, link in enumerate(used):
            expected["airtime_behind"][link] += airtime[used[:hop]].max(initial=0) / expected["flows"][link]
            expected["airtime_ahead"][link] += airtime[used[hop + 1 :]].max(initial=0) / expected["flows"][link]
    expected["hops_behind"] /= nearness
    expected["hops_ahead"] /= nearness
    np.testing.assert_allclose(observation.nodes, np.column_stack(list(expected.values())), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(observation.edge_links, np.argwhere(conflicts))


def test_the_observation_holds_no_future():
    other = bp_gym.Instance(
        INSTANCE.network, INSTANCE.mean_rates, INSTANCE.flows, INSTANCE.arrivals * 0, INSTANCE.rates * 2
    )
    np.testing.assert_array_equal(started()[1].nodes, started(instance=other)[1].nodes)


@pytest.mark.parametrize("reward", REWARDS)
def test_repeating_one_action_equals_the_one_step_environment(reward):
    env, _ = started("AdaptiveRouting", interval=60, reward=reward)
    steps = [env.step(DUTY_CYCLES) for _ in range(5)]
    _, expected, _, _, info = started(reward=reward)[0].step(DUTY_CYCLES)
    assert [step[2] for step in steps] == [False] * 4 + [True]
    assert sum(step[1] for step in steps) == pytest.approx(expected)
    assert steps[-1][4]["latency"] == info["latency"]


def test_the_adaptive_agent_sees_backlogs_and_recent_duty_cycles(line):
    env, first = started("AdaptiveRouting", line, interval=1, scheme="sp-x")
    seen = [first] + [env.step([0.1] * 3)[0] for _ in range(2)]
    state = [observation.nodes[:, len(FEATURES) :].T.tolist() for observation in seen]
    assert ADAPTIVE_FEATURES[len(FEATURES) :] == ("backlog", "recent_duty_cycle", "progress")
    assert state[0] == [[0, 0, 0]] * 3
    assert state[1] == [[3, 2, 0], [1, 0, 0], [1 / 8] * 3]
    assert state[2] == [[1, 2, 2], [0, 1, 0], [2 / 8] * 3]


def test_the_mobile_agent_sees_each_topology():
    env = gym.make("bp_gym/MobileRouting-v0", nodes=30, scheme="edr", maintenance="never-rising")
    observation, _ = env.reset(seed=0)
    instance = env.unwrapped.instance
    assert len(instance.topologies) == 10
    for topology in instance.topologies:
        np.testing.assert_allclose(observation.nodes[:, 0], topology.mean_rates, rtol=1e-6)
        observation, _, terminated, _, info = env.step(np.ones(len(observation.nodes)))
    expected = simulate(instance, lambda t: SCHEMES["edr"].weights(t.mean_rates), maintenance="never-rising")
    assert (terminated, info["latency"]) == (True, expected.latency)
    with pytest.raises(BpGymError, match="MobileRouting"):
        started(instance=instance)


def test_a_mobile_episode_without_moves_equals_the_static_one():
    env = gym.make("bp_gym/MobileRouting-v0", nodes=20, mobility=Mobility(nodes=0), rate_deviation=0)
    static = gym.make("bp_gym/Routing-v0", nodes=20, rate_deviation=0)
    action = np.linspace(0.02, 0.2, env.reset(seed=1)[1]["num_links"])
    static.reset(seed=1)
    assert sum(env.step(action)[1] for _ in range(10)) == pytest.approx(static.step(action)[1])


def test_padded_zeros_route_like_sp_r_min_and_the_scale_is_logarithmic():
    for action, scale in ((0, 1), (-0.5, 4), (0.25, 0.5)):
        latency = started("RoutingPadded")[0].step(np.full(512, action))[4]["latency"]
        assert latency == simulate(INSTANCE, bp_gym.Scheme("1/r", scale).weights(INSTANCE.mean_rates)).latency


def test_padding_keeps_the_graph_and_is_small():
    graph, padded = started()[1], started("RoutingPadded", conflicts=True)[1]
    assert padded["mask"].tolist() == [1] * LINKS + [0] * (512 - LINKS)
    np.testing.assert_array_equal(unpad(padded)[1].T, graph.edge_links)
    assert sum(part.nbytes for part in started("RoutingPadded")[1].values()) < 16_000
    with pytest.raises(BpGymError, match="max_links"):
        started("RoutingPadded", nodes=10)


def test_own_network_rates_and_many_flows_to_one_sink():
    graph = nx.Graph([("a", "hub", {"rate": 5}), ("b", "hub", {"rate": 7}), ("c", "b", {"rate": 9})])
    env = gym.make("bp_gym/Routing-v0", network=graph, flows=[(name, "hub", 0.5) for name in "abc"])
    assert sorted(env.reset(seed=0)[0].nodes[:, 0]) == [5, 7, 9]
    env.step([1] * 3)
    flows = env.unwrapped.result.flow_table()
    assert [(flow["source"], flow["destination"]) for flow in flows] == [(name, "hub") for name in "abc"]
    assert all(flow["delivery_rate"] > 0.98 for flow in flows)
    with pytest.raises(BpGymError, match="unknown node 'z'"):
        gym.make("bp_gym/Routing-v0", network=graph, flows=[("a", "z")])


@pytest.mark.filterwarnings("error")
def test_pictures_need_no_positions_and_names_stay_text():
    env = gym.make("bp_gym/Routing-v0", network=[("$\\nope{$", "b"), ("b", "c")], render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step([0.1, 0.2])
    assert before.shape == env.render().shape == (800, 640, 3)
    assert (before != env.render()).any()


def test_an_episode_loads_no_heavy_library_and_compiles_nothing_again():
    started()[0].step(DUTY_CYCLES)
    gym.make("bp_gym/Routing-v0").reset()
    done = run_python(
        "import sys, gymnasium, bp_gym\n"
        "env = gymnasium.make('bp_gym/Routing-v0'); env.reset(); env.step(env.action_space.sample())\n"
        "print({'torch', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert (done.stdout, done.stderr) == ("set()\n", "")


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_stays_a_keyboard_interrupt_wherever_it_lands():
    done = run_python(
        "import signal, gymnasium, bp_gym\n"
        "env, caught = gymnasium.make('bp_gym/Routing-v0', nodes=100, slots=20), 0\n"
        "env.reset(); env.step(env.action_space.sample())\n"
        "signal.signal(signal.SIGALRM, signal.default_int_handler)\n"
        "for k in range(300):\n"
        "    try:\n"
        "        signal.setitimer(signal.ITIMER_REAL, 1e-5 * (k + 1))\n"
        "        for _ in range(100): env.reset(); env.step(env.action_space.sample())\n"
        "    except KeyboardInterrupt: caught += 1\n"
        "print(caught)"
    )
    assert int(done.stdout) > 280  # Python itself drops a few, such as those in finalisers


def test_it_works_without_a_cache_folder_and_says_that_it_compiles(tmp_path):
    (tmp_path / "file").touch()
    blocked = {"NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    done = run_python("import bp_gym; print(bp_gym.Network(3, [(0, 1), (1, 2)]))", env=os.environ | blocked)
    assert "1 conflicts" in done.stdout
    assert done.stderr.count("compiling the simulator") == 1
