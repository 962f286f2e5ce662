"""One-way links, with any conflicts or none."""

import dataclasses
import json

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, one_way_instance, random_controls

import bp_gym
from bp_gym import TASKS, BpGymError, Failures, Flow, Instance, Mobility, Network, Scenario, Simulation, simulate
from bp_gym.agents import Policy
from bp_gym.agents.catalogue import NAMES
from bp_gym.cli.main import main
from bp_gym.constants import BACKLOGS, MAINTENANCE
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate import capacity_bound

ENGINES = ["compiled", "reference"]
pytestmark = pytest.mark.filterwarnings("ignore:next_hop", "ignore:A bias table")


@pytest.mark.parametrize("case", ["wired", "dead-ends", "wired-harsh"])
def test_every_run_of_the_cases(case, engine, tmp_path):
    instance = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected = json.loads((DATA / "cases" / f"{case}.one-way.json").read_text())
    for run in expected["runs"]:
        controls = {name: expected[name] for name in run["controls"]}
        weights = None if run.get("unbiased") else expected["weights"]
        result = simulate(instance, weights, run["backlog"], run["selection"], engine=engine, **controls)
        counts = run.keys() - {"controls", "backlog", "selection", "unbiased"}
        assert {name: np.asarray(getattr(result, name)).tolist() for name in counts} == {
            name: run[name] for name in counts
        }
    bp_gym.save_instance(instance, tmp_path / "again")
    assert bp_gym.load_instance(tmp_path / "again") == instance
    assert json.loads((tmp_path / "again").read_text())["format_version"] == 4


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", ["held", "shared"])
@pytest.mark.parametrize("backlog", BACKLOGS)
@settings(max_examples=30)
@given(seed=st.integers(0, 2**32))
def test_engines_agree_on_random_cases_and_conserve_packets(backlog, selection, seed):
    instance = one_way_instance(rng := np.random.default_rng(seed))
    options = {"maintenance": MAINTENANCE[max(rng.integers(-3, 3), 0)], "record": rng.random() < 0.3}
    options["scheduler"] = bp_gym.local_greedy if rng.random() < 0.3 else None
    ours, theirs = (Simulation(instance, backlog=backlog, selection=selection, engine=e, **options) for e in ENGINES)
    while not ours.done:
        controls, slots = random_controls(rng, instance.network, instance.destinations), int(rng.integers(1, 12))
        ours.advance(slots=slots, **controls), theirs.advance(slots=slots, **controls)
        assert_same_result(result := ours.result(), theirs.result())
        assert result.arrived.sum() == (result.delivered + result.overflowed + result.expired).sum() + ours.queues.sum()
    if options["record"]:
        assert result.packet_table() == theirs.result().packet_table()
        assert sum(packet["fate"] == "overflowed" for packet in result.packet_table()) == result.overflowed.sum()
        assert result.mean_backlog == pytest.approx(result.backlog.sum(axis=1).mean())


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", ["held", "shared"])
def test_engines_agree_on_a_large_network(selection):
    instance = Scenario(nodes=220, flows_per_node=0.5, wired=True, slots=12, link_rate=(1, 9)).draw(0)
    weights = bp_gym.Scheme("1/r", 2).weights(instance.mean_rates)
    assert_same_result(*(simulate(instance, weights, selection=selection, engine=engine) for engine in ENGINES))


def test_wires_come_in_pairs_that_share_their_mean_and_their_failures_alone():
    radio, wired = (
        Scenario(nodes=12, slots=40, wired=wired, losses=bp_gym.Losses(0.3)).draw(3) for wired in (False, True)
    )
    assert wired.network.links.tolist() == [pair for i, j in radio.network.links.tolist() for pair in ([i, j], [j, i])]
    assert wired.mean_rates.tolist() == radio.mean_rates.repeat(2).tolist() and len(wired.network.conflicts) == 0
    assert wired.flows == radio.flows and (wired.lost[:, ::2] != wired.lost[:, 1::2]).any()
    for topology in Scenario(nodes=12, slots=40, wired=True, failures=Failures(10, 0.4)).draw(3).topologies:
        links = set(map(tuple, topology.network.links.tolist()))
        assert links == {link[::-1] for link in links} and len(links) < wired.network.num_links


def test_the_bound_of_one_flow_is_the_maximum_flow():
    graph = nx.gnp_random_graph(9, 0.4, 1, directed=True)
    nx.set_edge_attributes(graph, {link: 1 + sum(link) % 5 for link in graph.edges}, "capacity")
    with pytest.warns(bp_gym.BpGymWarning, match="capacity"):
        instance = Scenario(network=bp_gym.load_network(graph, wired=True), flows=[Flow(0, 8, 2.0)]).draw(0)
    assert capacity_bound(instance) == pytest.approx(nx.maximum_flow_value(graph, 0, 8) / 2)


@pytest.mark.parametrize("task", ["default", "harsh", "wired", "wired-harsh"])
def test_a_load_is_that_share_of_the_bound_and_keeps_all_else(task):
    plain, loaded = (TASKS[task].changed(nodes=15, load=load).draw(0) for load in (0.3, 0.7))
    assert capacity_bound(loaded, averaged=True) == pytest.approx(1 / 0.7, rel=1e-3)
    assert np.ptp(loaded.flows.rate / plain.flows.rate) < 1e-12 and np.array_equal(loaded.rates, plain.rates)
    assert loaded.packets.sum() == pytest.approx(loaded.expected_packets.sum(), rel=0.5)


@pytest.mark.parametrize("seed", range(3))
def test_queues_are_stable_just_below_the_bound_and_grow_just_above(seed):
    growth = {}
    for load in (0.96, 1.04):
        scenario = TASKS["wired"].changed(nodes=10, link_rate=3, slots=40_000, load=load)
        simulation, queued = Simulation(instance := scenario.draw(seed), selection="shared"), []
        for _ in range(2):
            simulation.advance(None, 20_000)
            queued.append(simulation.queues.sum())
        growth[load] = (queued[1] - queued[0]) / 20_000 / instance.flows.rate.min()
    assert growth[0.96] < 0.01 and growth[1.04] > 0.03  # at least 4% of the least flow cannot be carried


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_id_runs_its_cases_on_wires_in_the_batch_as_in_python(name):
    changing = {} if "/Routing" in name else {"failures": Failures(25, 0.3)}
    options = {
        "task": "wired-harsh",
        "nodes": 10,
        "slots": 60,
        "buffer": 9,
        "deadline": 20,
        "reward": "backlog",
    } | changing
    ours, theirs = (
        gym.make_vec(name, 2, **options),
        gym.make_vec(name, 2, "sync", {"autoreset_mode": "SameStep"}, **options),
    )
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0), exact=True)
    ours.action_space.seed(0)
    earned, result = 0, None
    while result is None:
        episode, actions = ours.envs[0].episode, ours.action_space.sample()
        found = ours.step(actions)
        assert data_equivalence(found, theirs.step(actions), exact=True)
        assert found[0] in ours.observation_space
        earned, result = earned + found[1][0], episode.result if found[2][0] else None
    assert earned == pytest.approx(-result.mean_backlog)


@pytest.mark.parametrize("name", NAMES)
def test_every_policy_routes_past_a_dead_end(name):
    network = Network(5, [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 4)], [], one_way=True)
    instance = Scenario(network=network, flows=[Flow(0, 3, 0.5), Flow(2, 1, 0.5)], slots=300).draw(0)
    result = Policy.named(name).run(instance)
    assert result.delivery_rate > 0.7 and result.carried[-1] == 0


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Scenario(wired=True, mobility=Mobility()), "failures="),
        (lambda: gym.make("bp_gym/MobileRouting-v0", wired=True), "failures="),
        (lambda: Scenario(wired=True, conflict_radius=1), "do not conflict"),
        (lambda: gym.make("bp_gym/Routing-v0", task="wired", selection="literal"), "held"),
        (lambda: simulate(TASKS["wired"].draw(0), selection="released"), "two-way"),
        (lambda: Scenario(network=bp_gym.load_network(nx.DiGraph(["ab", "bc"]), wired=True)), "'b' to 'a'.*two_way"),
        (lambda: dataclasses.replace(one_link(), flows=[Flow(1, 0, 1.0)]), "no route from 1 to 0"),
        (lambda: simulate(one_link(), next_hop=[[1], [0]]), "can send to"),
        (lambda: Scenario(load=-1), "load"),
    ],
)
def test_what_does_not_apply_is_refused_with_a_cure(make, words):
    with pytest.raises(BpGymError, match=words):
        make()


def one_link():
    return Instance(Network(2, [(0, 1)], [], one_way=True), [1], [Flow(0, 1, 1.0)], [[1]], [[1]])


def test_the_commands_sweep_the_load_and_draw_wires(tmp_path, capsys):
    small = ["--wired", "--nodes", "10", "--slots", "200", "--link-rate", "2", "--traffic", "streaming"]
    sweep = ["--loads", "1.5", "0.5", "--networks", "3", "--draws", "1", "--agents", "prices", "--schemes", "edr"]
    main(["evaluate", *small, *sweep, "--out", str(tmp_path)])
    summary = np.genfromtxt(tmp_path / "summary.csv", delimiter=",", names=True, usecols=range(40))
    assert summary["load"].tolist() == [0.5, 0.5, 1.5, 1.5] and (tmp_path / "latency.png").exists()
    assert summary["mean_backlog"][2:].min() > 3 * summary["mean_backlog"][:2].max()
    main(["explain", *small, "--losses", "0.2", "--out", str(tmp_path / "why.png")])
    assert " to " in capsys.readouterr().out.rpartition("Its link")[2]
