"""`load=`, against a linear programme that is written out in full."""

import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from bp_gym import BpGymError, Flow, Network, Scenario, load_network
from bp_gym.evaluate import capacity_bound
from bp_gym.sim import capacity, concurrent_flow


def full_programme(instance):
    """A variable for each destination and arc, and then the multiple."""
    network, flows, nodes = instance.network, instance.flows, instance.network.num_nodes
    arcs = network.links if network.one_way else np.vstack([network.links, network.links[:, ::-1]])
    out = np.eye(nodes)[arcs[:, 0]].T - np.eye(nodes)[arcs[:, 1]].T
    supply = np.zeros((nodes, nodes))
    np.add.at(supply, (flows.destination, flows.source), flows.rate)
    np.add.at(supply, (flows.destination, flows.destination), -flows.rate)
    members = np.eye(network.num_links)
    if not network.one_way:
        members = sparse.coo_array((np.ones(len(network.cliques)), tuple(network.cliques.T))).toarray()
    airtime = np.tile(members / instance.mean_rates, nodes * len(arcs) // network.num_links)
    conserved = np.column_stack([np.kron(np.eye(nodes), out), -supply.ravel()])
    limits = np.pad(airtime, ((0, 0), (0, 1))), np.ones(len(airtime)), conserved, np.zeros(len(conserved))
    return -linprog(-np.eye(conserved.shape[1])[-1], *limits).fun


@pytest.mark.parametrize("wired", [False, True])
@pytest.mark.parametrize("pairs", [1, 5, 132])
def test_the_bound_is_that_of_the_full_programme(wired, pairs):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        ends = rng.permutation(list(itertools.permutations(range(12), 2)))[:pairs].tolist()
        flows = [Flow(a, b, rng.lognormal()) for a, b in ends]
        instance = Scenario(nodes=12, wired=wired, flows=flows, slots=3, rate_deviation=0).draw(seed)
        assert capacity_bound(instance) == pytest.approx(full_programme(instance), rel=2e-6)


def test_one_flow_among_many_links_has_a_load():
    scenario = Scenario(nodes=30, density=10, flows=[(0, 1)], wired=True, traffic="streaming", load=0.5, slots=3)
    assert [capacity_bound(scenario.draw(seed)) for seed in range(12)] == pytest.approx([2] * 12, rel=1e-3)


def test_a_fixed_network_is_solved_once(monkeypatch):
    solved, solve = [], concurrent_flow.ConcurrentFlow.solve
    monkeypatch.setattr(concurrent_flow.ConcurrentFlow, "solve", lambda self: solved.append(1) or solve(self))
    monkeypatch.setattr(capacity, "_SOLVED", {})
    network = load_network([(0, 1, 20), (1, 2, 30), (2, 0, 40)], wired=True, two_way=True)
    scenario = Scenario(network=network, flows=[Flow(0, 2, 1.0)], load=0.5, slots=3)
    rates = [scenario.changed(load=load).draw(seed).flows.rate[0] for load in (0.5, 1) for seed in range(3)]
    assert rates == [30] * 3 + [60] * 3 and len(solved) == 1
    assert scenario.changed(flows=[Flow(0, 1, 1.0)]).draw(0).flows.rate[0] == 25


def test_past_the_limit_of_work_a_load_is_refused_and_the_bound_is_looser(monkeypatch):
    scenario = Scenario(nodes=60, traffic="streaming", slots=3)
    exact = capacity_bound(scenario.draw(0))
    monkeypatch.setattr(capacity, "_SOLVED", {})
    monkeypatch.setattr(concurrent_flow, "_MOST_WORK", 10**5)
    assert exact < capacity_bound(scenario.draw(0)) < 2 * exact
    with pytest.raises(BpGymError, match=r"limit of work.*between"):
        scenario.changed(load=0.5).draw(0)


@pytest.mark.parametrize("unit", [1e-9, 1e8, 1e12])
def test_the_unit_of_demands_does_not_matter(unit):
    scenarios = [Scenario(nodes=8, flows={(0, 2): 3 * own, (1, 3): own}, load=0.8, slots=3) for own in (unit, 1)]
    np.testing.assert_allclose(*(scenario.draw(0).flows.rate for scenario in scenarios))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"traffic": "light-bursts"},
        {"wired": True},
        {"flows": [Flow(0, 1, 2.0, 0, 100), Flow(2, 3, 1.0, 500, 5000)]},
    ],
)
def test_the_load_is_the_mean_over_the_episode(options):
    instance = Scenario(nodes=10, load=0.5, **options).draw(0)
    assert instance.bursty.any()
    assert 1 / capacity_bound(instance, averaged=True) == pytest.approx(0.5, rel=1e-3)


def test_a_burst_on_one_wire_brings_the_packets_of_its_load():
    wire = Network(2, [(0, 1)], conflicts=[], one_way=True, mean_rates=[10])
    scenario = Scenario(network=wire, flows=[Flow(0, 1, 1.0, 100, 200)], rate_deviation=0, load=0.8)
    assert scenario.draw(0).expected_packets.item() == pytest.approx(0.8 * 10 * scenario.slots)
