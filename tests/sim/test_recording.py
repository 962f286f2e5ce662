import copy
import json
import pickle
from collections import Counter
from itertools import pairwise

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, awkward_and_uncertain

import bp_gym
from bp_gym import BpGymError, Failures, Losses, Mobility, Scenario, Simulation, local_greedy, simulate
from bp_gym.agents import Policy
from bp_gym.constants import BACKLOGS, SELECTIONS


def assert_consistent(result):
    """The packets account for every count of the result, and for the backlog of each node at the end."""
    instance, packets = result.instance, result.packet_table()
    fates, delays, hops, queued = Counter(), Counter(), Counter(), Counter()
    for packet in packets:
        flow, path = packet["flow"], packet["path"]
        fates[packet["fate"], flow] += 1
        hops.update(tuple(sorted(hop)) for hop in pairwise(path))
        assert path[0] == instance.flows.source[flow]
        assert (path[-1] == instance.flows.destination[flow]) == (packet["fate"] == "delivered")
        if packet["fate"] == "delivered":
            delays[flow] += packet["ended"] - packet["born"]
        queued[path[-1]] += packet["ended"] is None
    flows = range(len(instance.flows))
    for fate in ("delivered", "overflowed", "expired"):
        assert [fates[fate, flow] for flow in flows] == getattr(result, fate).tolist()
    assert len(packets) == result.arrived.sum()
    assert [delays[flow] for flow in flows] == result.delay_sum.tolist()
    assert hops == Counter(dict(zip(map(tuple, result.links.tolist()), result.carried.tolist(), strict=True)))
    assert [queued[node] for node in range(len(result.queued))] == result.queued.tolist() == result.backlog[-1].tolist()
    assert result.backlog.sum() == sum(
        (result.slots if p["ended"] is None else p["ended"]) - p["born"] for p in packets
    )


def test_three_packets_on_a_line_by_hand(line):
    result = simulate(line, [100, 100, 100], record=True)
    assert result.backlog[0].tolist() == [1, 2, 0, 0]
    assert result.packet_table()[0] == {"flow": 0, "born": 0, "ended": 2, "fate": "delivered", "path": [0, 1, 2, 3]}


@pytest.mark.parametrize("case", ["lossy", "buffers", "deadlines", "harsh"])
def test_the_cases(case):
    instance = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected = json.loads((DATA / "cases" / f"{case}.unreliable.json").read_text())
    for run in expected["runs"]:
        options = {name: run[name] for name in ("backlog", "selection")}
        options |= {name: expected[name] for name in ("weights", *run["controls"])}
        result = simulate(instance, **options, record=True)
        assert_same_result(result, simulate(instance, **options))
        assert result.backlog.sum() == run["backlog_sum"]
        assert_consistent(result)


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.sampled_from(BACKLOGS), st.sampled_from(SELECTIONS))
def test_both_engines_and_a_users_scheduler_record_the_same(seed, backlog, selection):
    instance, weights, gain = awkward_and_uncertain(seed)
    ours, *others = (
        simulate(instance, weights, backlog, selection, gain=gain, record=True, **options)
        for options in ({}, {"engine": "reference"}, {"scheduler": local_greedy})
    )
    assert_consistent(ours)
    for other in others:
        assert np.array_equal(ours.backlog, other.backlog) and ours.packet_table() == other.packet_table()


@pytest.mark.parametrize(
    "change", [{"failures": Failures(15, 0.4)}, {"mobility": Mobility(20)}, {"nodes": 210, "flows_per_node": 0.5}]
)
@pytest.mark.parametrize("policy", [Policy.named("tracking"), Policy("edr", maintenance="neighbour")])
def test_policies_through_moves_and_on_large_networks(policy, change):
    instance = Scenario(**{"nodes": 20, "slots": 50, "losses": Losses(0.2, 8), "buffer": 60} | change).draw(0)
    result = policy.run(instance, record=True)
    assert_same_result(result, policy.run(instance))
    assert_consistent(result)
    assert not result.saw_future


def test_results_copies_and_forecasts_each_keep_their_own():
    simulation = Simulation(Scenario(nodes=12, slots=40).draw(0), record=True)
    simulation.advance(slots=10)
    early, others = simulation.result(), [copy.copy(simulation), pickle.loads(pickle.dumps(simulation))]
    simulation.forecast(0).advance()
    for scale, one in enumerate([simulation, *others]):
        one.advance(np.full(len(early.links), 30 * scale))
    for result in (early, *(one.result() for one in (simulation, *others))):
        assert len(result.backlog) == result.slots
        assert_consistent(result)


@pytest.mark.parametrize("name", [name for name in gym.registry if name.startswith("bp_gym/")])
def test_environments(name):
    plain, recording = (gym.make_vec(name, 1, nodes=12, slots=30, record=record) for record in (False, True))
    env = gym.make(name, nodes=12, slots=30, record=True)
    for one in (plain, recording, env):
        one.reset(seed=0)
    action = np.full(env.action_space.shape, 0.5, np.float32)
    assert plain.step(action[None])[1] == recording.step(action[None])[1] == env.step(action)[1]
    assert_consistent(env.unwrapped.result)


def test_refusals(line):
    with pytest.raises(BpGymError, match="record=True"):
        simulate(line).packet_table()
    heavy = bp_gym.Instance(line.network, [2, 2, 2], line.flows, [[5_000_000]] * 8, line.rates)
    with pytest.raises(BpGymError, match="megabytes to record"):
        Simulation(heavy, record=True)
