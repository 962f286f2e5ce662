import json

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, awkward_episode

import bp_gym
from bp_gym import BpGymError, Failures, Mobility, Scenario, Simulation, simulate
from bp_gym.constants import BACKLOGS, MAINTENANCE, SELECTIONS

ENGINES = ["compiled", "reference"]
pytestmark = pytest.mark.filterwarnings("ignore:next_hop", "ignore:A bias table")  # the controls here are random


def test_a_bias_table_adds_to_the_shortest_paths_of_weights(engine):
    instance = Scenario(nodes=12, slots=80).draw(0)
    rng, ends = np.random.default_rng(0), instance.destinations
    weights, lifts = rng.integers(1, 40, instance.network.num_links), rng.integers(-30, 30, (12, len(ends)))
    whole = bp_gym.shortest_paths(instance.network, weights, ends) + lifts
    assert_same_result(simulate(instance, weights, bias=lifts, engine=engine), simulate(instance, bias=whole))


@pytest.mark.parametrize("case", ["unit-disk", "interface", "common-sink"])
def test_every_run_of_the_cases_at_once_and_in_uneven_steps(case, engine):
    instance = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected, rng = json.loads((DATA / "cases" / f"{case}.control.json").read_text()), np.random.default_rng(0)
    for run in expected["runs"]:
        rules = {"backlog": run["backlog"], "selection": run["selection"], "engine": engine}
        controls = {run["route"]: expected[run["route"]], "priority": expected["priorities"][run["priority"]]}
        result, stepped = simulate(instance, **rules, **controls), Simulation(instance, **rules)
        found = {key: getattr(result, key).tolist() for key in ("delivered", "delay_sum", "scheduled")}
        assert run | found | {"quantiles": {q: result.latency_quantile(float(q)) for q in run["quantiles"]}} == run
        while not stepped.done:
            stepped.advance(slots=int(rng.integers(1, 30)), **controls)
        assert_same_result(stepped.result(), result)


def random_controls(rng, simulation, selection):
    network, destinations = simulation.topology.network, simulation.instance.destinations
    shape, weights = (network.num_nodes, len(destinations)), rng.uniform(0, rng.choice([3, 80]), network.num_links)
    routes = [{}, {"weights": weights}, {"bias": rng.integers(-5, 9, shape)}, {"bias": rng.normal(0, 50, shape)}]
    priorities = [None, rng.integers(1, 4, shape[1]), rng.integers(1, 1025, shape), np.exp(rng.normal(0, 3, shape))]
    controls = routes[rng.integers(len(routes))]
    if selection in ("held", "shared"):
        controls["priority"] = priorities[rng.integers(len(priorities))]
        controls["next_hop"] = bp_gym.first_hops(network, weights, destinations)[0] if rng.random() < 0.2 else None
    return controls


def assert_engines_agree(instance, rng, longest=12, **rules):
    ours, theirs = (Simulation(instance, engine=engine, **rules) for engine in ENGINES)
    while not ours.done:
        controls, slots = random_controls(rng, ours, rules["selection"]), int(rng.integers(1, longest))
        for simulation in (ours, theirs):
            simulation.advance(slots=slots, **controls)
        np.testing.assert_array_equal(ours.queues, theirs.queues)
        assert ours.queues.sum() + ours.result().delivered.sum() == instance.arrivals[: ours.slot].sum()
    assert_same_result(ours.result(), theirs.result())


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("backlog", BACKLOGS)
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_engines_agree_under_controls_that_change(backlog, selection, seed):
    assert_engines_agree(awkward_episode(seed)[0], np.random.default_rng(seed), backlog=backlog, selection=selection)


def coming_and_going(rng):
    """Nodes that wander, and are absent for a third of the time."""
    node, second = np.indices((12, 8)).reshape(2, -1)
    places = np.where(rng.random((96, 1)) < 0.2, np.nan, rng.uniform(0, 3, (96, 2)))
    trace = bp_gym.Trace(range(12), node, second * 1.0, places, 0, False)
    return {"trace": trace, "radio_range": 1.2, "slot_seconds": 0.1, "trace_interval": 7}


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("change", ["mobility", "failures", "both", "trace"])
@settings(max_examples=30)
@given(st.integers(0, 2**32), *map(st.sampled_from, (BACKLOGS, SELECTIONS, MAINTENANCE)), st.booleans())
def test_engines_agree_and_lose_nothing_while_links_change(change, seed, backlog, selection, maintenance, scheduled):
    rng = np.random.default_rng(seed)
    moving = {"nodes": 15, "mobility": Mobility(interval=20, nodes=8, deviation=0.3)}
    failing = {"nodes": 15, "failures": Failures(9, rng.choice([0.2, 0.7, 1]))}
    options = {"mobility": moving, "failures": failing, "both": moving | failing, "trace": coming_and_going(rng)}
    rules = {"backlog": backlog, "selection": selection, "maintenance": maintenance}
    instance = Scenario(slots=60, **options[change]).draw(rng)
    assert_engines_agree(instance, rng, scheduler=bp_gym.local_greedy if scheduled else None, **rules)


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize(("selection", "scheduler"), [("shared", None), ("held", bp_gym.local_greedy)])
def test_engines_agree_on_a_large_network(selection, scheduler):
    instance = Scenario(nodes=240, flows_per_node=0.5, slots=16, failures=Failures(8, 0.4)).draw(0)
    rules = {"selection": selection, "scheduler": scheduler, "maintenance": "neighbour"}
    assert_engines_agree(instance, np.random.default_rng(1), 3, **rules)


@pytest.mark.parametrize("selection", SELECTIONS)
def test_a_python_scheduler_sees_exact_utilities(selection):
    instance = Scenario(nodes=20, slots=60).draw(0)
    weights, seen = 900 / instance.mean_rates, {engine: [] for engine in ENGINES}
    for engine, log in seen.items():

        def scheduler(utility, conflicts, log=log):
            log.append(utility)
            return bp_gym.local_greedy(utility, conflicts)

        result = simulate(instance, weights, selection=selection, scheduler=scheduler, engine=engine)
        assert_same_result(result, simulate(instance, weights, selection=selection))
    np.testing.assert_array_equal(*seen.values())


def test_a_schedule_with_rivals_is_refused_by_slot_and_links(line):
    schedules = iter([[True, False, True], [False, True, True]])
    with pytest.raises(BpGymError, match=r"slot 1.* links 1 and 2 \(1-2 and 2-3\)"):
        simulate(line, scheduler=lambda utility, conflicts: next(schedules))


def test_only_the_ratios_of_priorities_matter():
    instance = Scenario(nodes=20, slots=200).draw(0)
    whole = np.arange(len(instance.destinations)) % 3 + 1
    first, *others = (simulate(instance, selection="shared", priority=whole * k) for k in (1, 0.1, 1e-200, 7e9))
    for other in others:
        assert_same_result(first, other)


def test_quantiles_are_numpys_with_undelivered_packets_at_the_horizon():
    result = simulate(Scenario(nodes=20, slots=100).draw(0))
    delays = np.append(np.repeat(np.arange(100), result.delays), [100] * result.queued.sum())
    assert delays[delays < 100].sum() == result.delay_sum.sum()
    for share in np.linspace(0, 1, 41):
        assert result.latency_quantile(share) == np.quantile(delays, share, method="inverted_cdf")


@pytest.mark.parametrize(
    ("controls", "cause"),
    [
        ({"bias": np.zeros((1, 4))}, r"shape \(4, 1\)"),
        ({"bias": np.full((4, 1), np.nan)}, "nan"),
        ({"bias": np.full((4, 1), 1e300)}, "bias table"),
        ({"priority": [1, 1]}, "shape"),
        ({"priority": [0]}, "positive"),
        ({"priority": [np.inf]}, "finite"),
        ({"priority": [[1], [1], [1e-200], [1]]}, "ratio"),
        ({"next_hop": [[3], [2], [3], [-1]]}, "no neighbour"),
    ],
)
def test_bad_controls_are_refused_and_change_nothing(line, controls, cause):
    simulation = Simulation(line)
    with pytest.raises(BpGymError, match=cause):
        simulation.advance(**controls)
    simulation.advance([10] * 3)
    assert_same_result(simulation.result(), simulate(line, [10] * 3))


@pytest.mark.parametrize("selection", ["literal", "released"])
def test_other_selections_refuse_priorities_by_name(line, selection):
    with pytest.raises(BpGymError, match=selection):
        simulate(line, selection=selection, priority=[1])


def test_packets_wait_out_a_partition_and_go_on(line):
    apart = bp_gym.Network(4, [(0, 1), (2, 3)], partitioned=True)
    back = bp_gym.Topology(line.network, line.mean_rates, line.rates)
    instance = bp_gym.Instance(apart, [2, 2], line.flows, [[3]] + [[0]] * 12, [[2, 2]] * 5, [back])
    result = simulate(instance, lambda topology: [10] * topology.network.num_links)
    assert result.delay_sum.tolist() == [simulate(line, [10] * 3).delay_sum[0] + 3 * 5]


def test_failures_take_a_fresh_share_down_and_leave_the_rest_as_it_was():
    whole, failing = (Scenario(nodes=60, failures=failures).draw(0) for failures in (None, Failures(250, 0.25)))
    column, downs = {tuple(link): k for k, link in enumerate(whole.network.links.tolist())}, set()
    for step, topology in enumerate(failing.topologies):
        up = [column[tuple(link)] for link in topology.network.links.tolist()]
        assert len(up) == pytest.approx(0.75 * len(column), abs=1)
        np.testing.assert_array_equal(topology.rates, whole.rates[250 * step :][:250, up])
        conflicts = nx.Graph(whole.network.conflicts.tolist()).subgraph(up)
        assert len(topology.network.conflicts) == conflicts.number_of_edges()
        downs.add(tuple(up))
    assert len(downs) == 4


@pytest.mark.parametrize("seed", range(3))
def test_instances_that_fall_apart_save_and_load(tmp_path, seed):
    instance = Scenario(slots=60, failures=Failures(20, 0.5 * seed), **coming_and_going(np.random.default_rng(0))).draw(
        0
    )
    bp_gym.save_instance(instance, tmp_path / "instance.json")
    assert bp_gym.load_instance(tmp_path / "instance.json") == instance
