from itertools import pairwise

import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import assert_same_result

from bp_gym import SCHEMES, Flow, Instance, Mobility, Network, Scenario, Simulation, Topology, shortest_paths, simulate
from bp_gym.constants import MAINTENANCE

MOBILE = Scenario(nodes=25, slots=95, mobility=Mobility(interval=20, nodes=10, deviation=0.3))


def weights(topology):
    return SCHEMES["sp-r-min"].weights(topology.mean_rates)


def rate_of_link(topology):
    return dict(zip(map(tuple, topology.network.links.tolist()), topology.mean_rates, strict=True))


def test_links_follow_the_moves_and_old_links_keep_their_rates():
    instance = MOBILE.draw(0)
    assert [len(topology.rates) for topology in instance.topologies] == [20, 20, 20, 20, 15]
    for old, new in pairwise(instance.topologies):
        positions = new.network.positions
        assert (positions != old.network.positions).any(axis=1).sum() == 10
        np.testing.assert_array_equal(new.network.links, np.argwhere(np.triu(cdist(positions, positions) <= 1, 1)))
        assert new.network == Network(25, new.network.links, None, positions, conflict_radius=1)
        before, after = rate_of_link(old), rate_of_link(new)
        assert before.keys() != after.keys()
        assert all(
            (rate == before[link]) if link in before else rate not in before.values() for link, rate in after.items()
        )


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("backlog", ["queue", "hol"])
@pytest.mark.parametrize("maintenance", MAINTENANCE)
def test_engines_agree_and_packets_stay(maintenance, backlog):
    instance = MOBILE.draw(1)
    result = simulate(instance, weights, backlog, maintenance=maintenance)
    assert_same_result(result, simulate(instance, weights, backlog, maintenance=maintenance, engine="reference"))
    assert result.delivered.sum() + result.queued.sum() == instance.arrivals.sum()


def test_the_three_kinds_of_maintenance_differ():
    assert len({simulate(MOBILE.draw(1), weights, maintenance=kind).latency for kind in MAINTENANCE}) == 3


@pytest.mark.parametrize("maintenance", MAINTENANCE)
def test_without_moves_it_equals_the_static_result(maintenance):
    static = Scenario(nodes=25, slots=90).draw(2)
    first, *rest = np.split(static.rates, 3)
    moves = tuple(Topology(static.network, static.mean_rates, rates) for rates in rest)
    still = Instance(static.network, static.mean_rates, static.flows, static.arrivals, first, moves)
    assert_same_result(simulate(still, weights, maintenance=maintenance), simulate(static, weights))


def test_the_neighbour_rule_converges_to_shortest_paths_also_after_a_link_breaks(engine):
    ring = Network(20, sorted(map(sorted, nx.cycle_graph(20).edges)))
    broken, lengths = Network(20, ring.links[1:]), np.random.default_rng(0).integers(1, 9, 20).astype(float)
    stages = [(ring, lengths), (broken, lengths[1:]), (ring, lengths)]
    first, *moves = (Topology(network, length, np.ones((200, len(length)))) for network, length in stages)
    flows = [Flow((node + 1) % 20, node, 0.0) for node in range(20)]
    instance = Instance(ring, lengths, flows, np.zeros((600, 20)), first.rates, moves)
    simulation = Simulation(instance, maintenance="neighbour", engine=engine)
    for stage, (network, length) in enumerate(stages):
        graph = nx.Graph((i, j, {"weight": w}) for (i, j), w in zip(network.links.tolist(), length, strict=True))
        expected = nx.floyd_warshall_numpy(graph, range(20))
        simulation.advance(length, 1)
        assert np.array_equal(simulation.stepper.engine.distances[:, :20], expected) == (stage == 0)
        simulation.advance(length)
        np.testing.assert_array_equal(simulation.stepper.engine.distances[:, :20], expected)
        np.testing.assert_array_equal(shortest_paths(network, length, range(20)), expected)
