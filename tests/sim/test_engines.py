import copy
import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, awkward_episode

import bp_gym
from bp_gym import Flow, Instance, Network, Scenario, Simulation, Traffic, simulate
from bp_gym.compiled.engine import loops, plain
from bp_gym.compiled.jit.pins import kind_of
from bp_gym.constants import BACKLOGS, SELECTIONS

ENGINES = ["compiled", "reference"]


@pytest.mark.parametrize("case", ["unit-disk", "interface", "common-sink"])
def test_every_run_of_the_cases(case, engine):
    instance = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected = json.loads((DATA / "cases" / f"{case}.expected.json").read_text())
    assert {run["selection"] for run in expected["runs"]} == set(SELECTIONS)
    for run in expected["runs"]:
        result = simulate(
            instance, expected["weights"][run["weights"]], run["backlog"], run["selection"], engine=engine
        )
        assert run | {key: getattr(result, key).tolist() for key in ("delivered", "delay_sum", "scheduled")} == run


def test_the_line_as_worked_on_paper(line, engine):
    # Pressures are 10 + the queue difference. Slot 0: two packets to node 1. Slot 1: link 1 beats link 0.
    # Slot 2: links 0 and 2 send together, and two packets arrive. The third follows in slots 3 and 4.
    result = simulate(line, [10, 10, 10], engine=engine)
    assert (result.delivered.tolist(), result.delay_sum.tolist()) == ([3], [2 + 2 + 4])
    assert (result.scheduled.tolist(), result.carried.tolist()) == ([2, 2, 2], [3, 3, 3])
    assert (result.latency, result.delivery_rate, result.throughput) == (8 / 3, 1, 3 / 8)
    assert result.duty_cycle.tolist() == [0.25] * 3


def test_an_undelivered_packet_counts_as_the_horizon_and_an_empty_flow_not_at_all():
    flows = [Flow(0, 1, 1.0), Flow(1, 0, 0.0)]
    instance = Instance(Network(2, [(0, 1)]), [1], flows, [[0, 0]] * 4 + [[2, 0]], [[1]] * 5)
    result = simulate(instance)
    assert (result.latency, result.delivery_rate) == ((0 + 5) / 2, 0.5)


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("backlog", BACKLOGS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32))
def test_engines_agree_and_conserve_packets(backlog, selection, seed):
    instance, weights = awkward_episode(seed)
    result = simulate(instance, weights, backlog, selection)
    assert_same_result(result, simulate(instance, weights, backlog, selection, engine="reference"))
    assert result.delivered.sum() + result.queued.sum() == instance.arrivals.sum()


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("backlog", ["queue", "expq"])
def test_engines_agree_with_many_blocks_of_commodities_and_links(backlog, selection):
    instance = Scenario(nodes=180, flows_per_node=0.5, slots=40).draw(1)
    weights = bp_gym.SCHEMES["sp-r-min"].weights(instance.mean_rates)
    assert_same_result(*(simulate(instance, weights, backlog, selection, engine=engine) for engine in ENGINES))


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("links", [15, 16, 496, 511, 512, 513, 1030])
def test_engines_agree_on_ties_at_the_sizes_where_scheduling_changes_its_method(links):
    rng = np.random.default_rng(links)
    nodes = links // 3 + 3
    ring = {(node, node + 1) for node in range(nodes - 1)}
    chords = [(a, b) for a in range(nodes) for b in range(a + 2, nodes)]
    pairs = sorted(ring | {chords[k] for k in rng.permutation(len(chords))[: links - len(ring)]})
    flows = [Flow(node, (node + 3) % nodes, 1.0) for node in range(nodes)]
    arrivals, rates = rng.integers(0, 3, (12, nodes)), np.full((12, links), 2)
    instance = Instance(Network(nodes, pairs), [2] * links, flows, arrivals, rates)
    assert_same_result(*(simulate(instance, [2] * links, engine=engine) for engine in ENGINES))


@pytest.mark.usefixtures("either_loop")
def test_engines_agree_when_few_packets_wander_for_long():
    # Their runs are split and merged far more often than there are packets.
    instance = Scenario(nodes=12, traffic=Traffic(1, burst_rate=8, burst_slots=2), link_rate=3, slots=1500).draw(0)
    assert_same_result(*(simulate(instance, engine=engine) for engine in ENGINES))


@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from(BACKLOGS), st.sampled_from(SELECTIONS))
def test_slot_by_slot_equals_all_at_once_and_never_schedules_rivals(seed, backlog, selection):
    instance, weights = awkward_episode(seed)
    simulation, before = Simulation(instance, backlog=backlog, selection=selection), 0
    while not simulation.done:
        simulation.advance(weights, 1)
        scheduled = simulation.result().scheduled
        assert not (scheduled - before)[instance.network.conflicts].all(axis=1).any()
        before = scheduled
    assert_same_result(simulation.result(), simulate(instance, weights, backlog, selection))


def test_weights_may_change_between_ranges_of_slots():
    instance = Scenario(nodes=20, slots=60).draw(0)
    simulations = [Simulation(instance, engine=engine) for engine in ENGINES]
    for scale in (26, 1e6, 0.5):
        for simulation in simulations:
            simulation.advance(scale * 26 / instance.mean_rates, 20)
    assert_same_result(*(simulation.result() for simulation in simulations))


@pytest.mark.parametrize(("weight", "turns_back"), [(26, False), (40, False), (25, True)])
def test_lemma_1(engine, weight, turns_back):
    """The last packets turn back exactly if the weight is below the rate. The link ahead is dead."""
    network = Network(3, [(0, 1), (1, 2)])
    instance = Instance(network, [26, 26], [Flow(0, 2, 26.0, 0, 1)], [[26], [0]], [[26, 0]] * 2)
    assert simulate(instance, [weight] * 2, engine=engine).queued.tolist() == ([26, 0, 0] if turns_back else [0, 26, 0])


def test_equal_pressures_tie_whatever_the_order_of_the_sum():
    # In floats, 0.1 + 0.2 + 0.3 depends on the order. The tie must go to the lower link either way.
    network = Network(6, [(0, 1), (0, 3), (1, 2), (2, 5), (3, 4), (4, 5)])
    instance = Instance(network, [1] * 6, [Flow(0, 5, 1.0)], [[1]], [[1] * 6])
    for weights in ([0.1, 0.1, 0.2, 0.3, 0.3, 0.2], [0.1, 0.1, 0.3, 0.2, 0.2, 0.3]):
        assert simulate(instance, weights).scheduled.tolist() == [1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("scheduler", [None, bp_gym.local_greedy])
def test_every_mode_passes_the_kernels_the_same_types(scheduler, monkeypatch):
    """The engine checks them only at its first call, and another type would mean another compilation."""
    kinds, pin = set(), loops._pin
    monkeypatch.setattr(loops, "_pin", lambda words, state: kinds.add(kind_of(state)) or pin(words, state))
    monkeypatch.setattr("bp_gym.sim.engine._open", plain.open_slot)
    for nodes, backlog, selection in zip([250, 2, 8, 30], BACKLOGS, SELECTIONS, strict=True):
        uncertain = {"losses": bp_gym.Losses(0.2), "buffer": 9, "deadline": 5} if nodes > 8 else {}
        instance = Scenario(nodes=nodes, slots=30, failures=bp_gym.Failures(10, 0.5), **uncertain).draw(0)
        simulation = Simulation(instance, backlog=backlog, selection=selection, scheduler=scheduler)
        while not simulation.done:
            table = np.asfortranarray(simulation.queues + 1)
            gain = np.ones(2 * simulation.topology.network.num_links, np.float32)[::2]
            more = {"priority": table, "next_hop": 0 * table - 1} if selection in ("held", "shared") else {}
            simulation.advance(slots=1)
            simulation = copy.deepcopy(simulation)
            simulation.advance(slots=4, bias=1e6 * table, gain=gain, **more)
    assert len(plain.open_slot.signatures if scheduler else kinds) == 1


def test_any_callable_can_schedule(line):
    calls = Counter()

    def first_only(utility, conflicts):
        calls["slots"] += 1
        return np.arange(len(utility)) == 0

    assert simulate(line, [10] * 3, scheduler=first_only).carried.tolist() == [3, 0, 0]
    assert calls["slots"] == line.slots
    with pytest.raises(bp_gym.BpGymError, match="no two that conflict"):
        simulate(line, scheduler=lambda utility, conflicts: np.ones(3, bool))


@settings(max_examples=30)
@given(st.integers(0, 2**32))
def test_schedulers_against_a_sort_and_against_all_subsets(seed):
    rng = np.random.default_rng(seed)
    utility, conflicts = (rng.integers(0, 6, 9).astype(float), np.argwhere(np.triu(rng.random((9, 9)) < 0.3, 1)))
    taken = []
    for link in np.argsort(-utility, kind="stable"):
        if utility[link] and not any(sorted([link, other]) in conflicts.tolist() for other in taken):
            taken.append(link)
    assert np.flatnonzero(bp_gym.local_greedy(utility, conflicts)).tolist() == sorted(taken)
    subsets = (np.arange(512)[:, None] >> np.arange(9) & 1).astype(bool)
    allowed = subsets[~subsets[:, conflicts].all(axis=2).any(axis=1)]
    best = bp_gym.max_weight(utility, conflicts)
    assert utility[best].sum() == (allowed @ utility).max()
    assert not best[conflicts].all(axis=1).any()


@pytest.mark.parametrize("bad", [[1, np.nan, 1], [1, -1, 1], [1, np.inf, 1], [1, 1e30, 1], [1, 1], "abc", [[1] * 3]])
def test_bad_weights_never_reach_the_engine(line, bad):
    with pytest.raises(bp_gym.BpGymError, match="Weights"):
        simulate(line, bad)
