"""The simulator and the capacity bound against queueing and scheduling theory, with constant rates."""

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linprog

from bp_gym import SCHEMES, BpGymError, Failures, Network, Scenario, load_network, simulate
from bp_gym.agents import Policy
from bp_gym.evaluate import capacity_bound


def steady(network, flows, slots, link_rate=10):
    return Scenario(network=network, flows=flows, link_rate=link_rate, rate_deviation=0, slots=slots).draw(0)


@pytest.mark.parametrize("load", [0.3, 0.6, 0.8])
def test_one_link_is_a_discrete_md1_queue(load):
    result = simulate(steady(Network(2, [(0, 1)]), [(0, 1, load)], 800_000, link_rate=1))
    assert result.delay_sum[0] / result.delivered[0] == pytest.approx(load / (2 * (1 - load)), rel=0.03)


@pytest.mark.parametrize(("hops", "share"), [(0, 1 / 2), (1, 1 / 3)])
def test_a_long_line_carries_a_half_or_a_third(hops, share):
    instance = steady(load_network(nx.path_graph(12), conflict_hops=hops), [(0, 11, 10 * share * 1.05)], 100_000)
    assert Policy().run(instance).throughput == pytest.approx(10 * share, rel=0.02)
    assert capacity_bound(instance) == pytest.approx(1 / 1.05)


def test_a_ring_of_five_carries_less_than_its_cliques_allow():
    instance = steady(load_network(nx.cycle_graph(5)), [(k, (k + 1) % 5, 4.5) for k in range(5)], 50_000)
    assert Policy().run(instance).flow_throughput == pytest.approx([10 * 2 / 5] * 5, rel=0.02)
    assert capacity_bound(instance) * 4.5 == pytest.approx(10 / 2)


def growth(policy, multiple):
    """Packets a slot that pile up in the second half, over those that arrive."""
    base = Scenario(nodes=15, traffic="streaming", rate_deviation=0).draw(3)
    flows = [flow._replace(rate=flow.rate * multiple * capacity_bound(base), stop=20_000) for flow in base.flows]
    network = load_network(
        base.network, rates=dict(zip(map(tuple, base.network.links), base.mean_rates.round(), strict=True))
    )
    simulation = policy.start(steady(network, flows, 20_000))
    policy.advance(simulation, 10_000)
    halfway = simulation.queues.sum()
    policy.advance(simulation)
    return (simulation.queues.sum() - halfway) / simulation.instance.arrivals[10_000:].sum()


@pytest.mark.parametrize(
    "name", [*SCHEMES, "shortest-path", "prices", "prices-priority", "latency-gnn", "priority-gnn"]
)
def test_above_the_bound_queues_grow_under_every_policy(name):
    assert growth(Policy.named(name), 1.2) > 0.03


def test_well_below_the_bound_they_stay_bounded():
    assert abs(growth(Policy("sp-r-min"), 0.6)) < 0.003


def full_programme(instance):
    """Every arc's flow of every flow as a variable, and NetworkX's cliques."""
    links, flows, nodes = instance.network.links, instance.flows, instance.network.num_nodes
    incidence = np.eye(nodes)[links[:, 0]].T - np.eye(nodes)[links[:, 1]].T
    supply = (np.eye(nodes)[flows.source] - np.eye(nodes)[flows.destination]) * flows.rate[:, None]
    ways = [incidence] if instance.network.one_way else [incidence, -incidence]
    balance = np.column_stack([-supply.ravel(), np.kron(np.eye(len(flows)), np.hstack(ways))])
    conflicts = nx.empty_graph(len(links))
    conflicts.add_edges_from(instance.network.conflicts.tolist())
    cliques = nx.find_cliques(conflicts)
    airtime = np.array([np.isin(range(len(links)), clique) / instance.mean_rates for clique in cliques])
    airtime = np.column_stack([0 * airtime[:, 0], np.tile(airtime, len(ways) * len(flows))])
    return -linprog(-np.eye(balance.shape[1])[0], airtime, np.ones(len(airtime)), balance, 0 * supply.ravel()).fun


@pytest.mark.parametrize(("nodes", "rates"), [(5, 2), (20, (1, 4)), (20, (0.01, 1000)), (45, (1, 4))])
def test_on_wires_the_bound_equals_the_full_linear_programme(nodes, rates):
    for seed in range(3):
        instance = Scenario(nodes=nodes, wired=True, link_rate=rates, slots=5).draw(seed)
        assert capacity_bound(instance) == pytest.approx(full_programme(instance), rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_equals_the_full_linear_programme(seed):
    instance = Scenario(nodes=25, conflict_radius=seed % 3 / 2, slots=50).draw(seed)
    assert capacity_bound(instance) == pytest.approx(full_programme(instance), rel=1e-5)
    assert capacity_bound(instance, averaged=True) > capacity_bound(instance)


def test_fewer_cliques_still_give_a_bound(monkeypatch):
    exact = capacity_bound(Scenario(nodes=40, slots=5).draw(0))
    monkeypatch.setattr("bp_gym.limits.CLIQUE_WORK", 100)
    assert exact < capacity_bound(Scenario(nodes=40, slots=5).draw(0)) < np.inf


def test_the_bound_without_traffic_and_with_changing_links():
    assert capacity_bound(steady(Network(2, [(0, 1)]), [(0, 1, 0.0)], 5)) == np.inf
    with pytest.raises(BpGymError, match="one network"):
        capacity_bound(Scenario(nodes=20, failures=Failures()).draw(0))
