import copy
import dataclasses
import pickle

import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import bp_gym
from bp_gym import BpGymError, Flow, Network, Scenario, Traffic
from bp_gym.compiled.draws.tables import draw_rates
from bp_gym.scenarios.fixed import paper_network
from bp_gym.scenarios.scenario import PAPER_SIZES, TRAINING_SCENARIO


def test_the_papers_networks_match_their_checksums():
    networks = [paper_network(nodes, index) for nodes in PAPER_SIZES for index in range(10)]
    assert sum(network.num_links for network in networks) == 20_734
    assert sum(len(network.conflicts) for network in networks) == 380_385
    for index, seed in enumerate([500, 502, 505, 508, 510, 512, 514, 515, 516, 517]):
        expected = np.random.RandomState(seed).uniform(0, np.sqrt(100 * np.pi / 8), (100, 2))
        np.testing.assert_allclose(paper_network(100, index).positions, expected)


@pytest.mark.parametrize("radius", [0, 0.5, 1, 2])
def test_links_and_conflicts_follow_their_definitions(radius):
    network = Scenario(nodes=40, conflict_radius=radius, slots=1).draw(3).network
    distance = cdist(network.positions, network.positions)
    np.testing.assert_array_equal(network.links, np.argwhere(np.triu(distance <= 1, 1)))
    assert nx.is_connected(network.to_networkx())
    i, j = network.links.T
    near = (distance < radius * np.median(distance[i, j])) | np.eye(40, dtype=bool)
    reach = near[i] | near[j]
    np.testing.assert_array_equal(network.conflicts, np.argwhere(np.triu(reach[:, i] | reach[:, j], 1)))


@pytest.mark.parametrize(
    ("scenario", "counts", "kinds"),
    [
        (Scenario(nodes=20), range(6, 11), {1000: (0.2, 1), 30: (6.6, 33)}),
        (Scenario(nodes=20, traffic="streaming"), range(6, 11), {1000: (0.2, 1)}),
        (Scenario(nodes=20, traffic="light-bursts"), range(6, 11), {30: (2, 10)}),
        (Scenario(nodes=20, traffic="heavy-bursts"), range(6, 11), {30: (6.6, 33)}),
        (dataclasses.replace(TRAINING_SCENARIO, nodes=20), range(3, 7), {200: (0.2, 1)}),
    ],
)
def test_flows_are_drawn_as_in_the_paper(scenario, counts, kinds):
    instances = [scenario.draw(seed) for seed in range(100)]
    assert {len(instance.flows) for instance in instances} == set(counts)
    assert all(len({*i.flows.source, *i.flows.destination}) == 2 * len(i.flows) for i in instances)
    flows = [flow for instance in instances for flow in instance.flows]
    for stop, (low, high) in kinds.items():
        rates = [flow.rate for flow in flows if flow.stop == stop]
        assert len(rates) / len(flows) == pytest.approx(1 / len(kinds), abs=0.06)
        assert stats.kstest(rates, stats.uniform(low, high - low).cdf).pvalue > 0.001
    assert stats.kstest(np.concatenate([i.mean_rates for i in instances]), stats.uniform(10, 32).cdf).pvalue > 0.001


def assert_distributed(sample, cdf):
    values = np.arange(sample.min(), sample.max() + 1)
    chances = np.diff([0, *cdf(values[:-1]), 1])
    assert stats.chisquare(np.bincount(sample - sample.min()), chances * len(sample)).pvalue > 0.001


def assert_independent(table):
    """No correlation between columns, at lags 0 to 2, beyond five standard errors."""
    scores = (table - table.mean(axis=0)) / table.std(axis=0)
    for lag in range(3):
        # einsum avoids BLAS: with OPENBLAS_CORETYPE=Haswell, this product crashes NumPy's Windows build under Wine.
        correlation = np.einsum("ti,tj->ij", scores[lag:], scores[: len(scores) - lag]) / len(scores)
        assert np.abs(correlation - np.eye(table.shape[1]) * (lag == 0)).max() < 5 / np.sqrt(len(table))


@pytest.mark.parametrize(("mean", "deviation"), [(10, 3), (26.37, 3), (41.5, 3), (17.8, 2), (4.6, 3), (5.5, 0.4)])
def test_rates_are_a_rounded_normal_cut_at_three_deviations(mean, deviation):
    rates = draw_rates(np.random.default_rng(0), np.full(70, float(mean)), deviation, 5000).ravel()
    assert rates.min() == max(np.floor(mean - 3 * deviation + 0.5), 0)
    assert rates.max() == np.ceil(mean + 3 * deviation - 0.5)
    assert_distributed(rates, lambda rate: stats.norm.cdf(rate + 0.5, mean, deviation))


@pytest.mark.parametrize("rate", [0.3, 12])
def test_arrivals_are_poisson(rate):
    arrivals = Scenario(nodes=20, traffic=Traffic(0, streaming_rate=rate), slots=20_000).draw(0).arrivals
    low, high = stats.poisson.ppf([0.001, 0.999], rate).astype(int)
    assert_distributed(arrivals.ravel().clip(low, high), stats.poisson(rate).cdf)


def test_links_flows_slots_and_instances_are_independent():
    scenario = Scenario(network=paper_network(30, 0), traffic="streaming", slots=8000)
    first, second = scenario.draw(0), scenario.draw(1)
    assert_independent(np.hstack([first.rates, first.arrivals, second.rates, second.arrivals]))


def test_packets_arrive_only_while_a_flow_is_active():
    instance = Scenario(nodes=10, flows=[Flow(0, 9, 50.0, 5, 8), (1, 9)], slots=20).draw(0)
    assert np.flatnonzero(instance.arrivals[:, 0]).tolist() == [5, 6, 7]
    assert instance.packets.tolist() == instance.arrivals.sum(axis=0).tolist()


def test_an_instance_is_immutable_and_so_are_its_copies():
    instance = Scenario(nodes=10, slots=20).draw(0)
    for twin in (
        instance,
        copy.deepcopy(instance),
        pickle.loads(pickle.dumps(instance)),
        dataclasses.replace(instance),
    ):
        assert twin == instance != Scenario(nodes=10, slots=20).draw(1)
        for array in (twin.rates, twin.arrivals, twin.mean_rates, twin.network.links, twin.flows.source):
            assert not array.flags.writeable
        with pytest.raises(AttributeError):
            twin.network.num_nodes = 3


def test_an_instance_does_not_follow_its_callers_arrays(line):
    rates = np.full((8, 3), 2, np.int16)
    instance = dataclasses.replace(line, rates=rates)
    rates[:] = -5
    assert instance == line


@pytest.mark.parametrize(
    "change",
    [
        {"rates": [[2, -1, 2]] * 8},
        {"rates": [[2, 10**6, 2]] * 8},
        {"rates": [[2, 1.5, 2]] * 8},
        {"rates": [[2, 2]] * 8},
        {"mean_rates": [2, np.nan, 2]},
        {"arrivals": [[2**31]] * 8},
        {"arrivals": [[40_000_000]] * 8},
        {"arrivals": [[1]] * 7},
        {"flows": [Flow(0, 4, 1.0)]},
        {"flows": [Flow(-1, 2, 1.0)]},
        {"flows": [Flow(1, 1, 1.0)]},
    ],
)
def test_bad_instances_are_refused(line, change):
    with pytest.raises(BpGymError):
        dataclasses.replace(line, **change)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((3, [(0, 1), (1, 3)]), "from 0 to 2"),
        ((3, [(0, 1), (2, 1)]), "i < j"),
        ((4, [(0, 1), (2, 3)]), "largest_component"),
        ((3, [(0, 1), (1, 2)], []), "share a node"),
        ((3, [(0, 1), (1, 2)], [(0, 2)]), "from 0 to 1"),
    ],
)
def test_bad_networks_are_refused(arguments, message):
    with pytest.raises(BpGymError, match=message):
        Network(*arguments)


def test_the_presets_give_the_weights_of_table_2():
    r, x = np.array([10.0, 20, 30]), np.array([0.1, 0.5, 0.2])
    expected = {
        "edr": [20, 20, 20],
        "sp-x": 1 / x,
        "sp-r-min": 20 * 30 / r,
        "sp-xr": 20 / (x * r),
        "sp-xr-min": (x * r).max() * 20 / (x * r),
    }
    assert len(bp_gym.SCHEMES) == 15
    for name, scheme in bp_gym.SCHEMES.items():
        bias = name.removesuffix(f"-{scheme.backlog}")
        assert scheme.weights(r, x) == (None if bias == "bp" else pytest.approx(expected[bias]))
    assert bp_gym.Scheme("hops", scale=1.5, mean_rate=26).weights(r).tolist() == [39] * 3
