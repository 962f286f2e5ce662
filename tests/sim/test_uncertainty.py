"""Losses, fading, on-off traffic, buffers, deadlines and gains."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, awkward_and_uncertain

import bp_gym
from bp_gym import (
    BpGymError,
    Controls,
    Fading,
    Failures,
    Flow,
    Instance,
    Losses,
    Mobility,
    Network,
    Scenario,
    Simulation,
    Traffic,
    load_network,
    local_greedy,
    simulate,
)
from bp_gym.agents import Policy
from bp_gym.constants import BACKLOGS, SELECTIONS

ENGINES = ["compiled", "reference"]
COUNTS = ("delivered", "delay_sum", "scheduled", "failed", "overflowed", "expired")
HARSH = {"losses": Losses((0.1, 0.4), 8), "fading": Fading(0.7, 20), "buffer": (5, 90), "deadline": (0, 30)}
LINK = Network(2, [(0, 1)])


@pytest.mark.parametrize("case", ["lossy", "buffers", "deadlines", "harsh"])
def test_every_run_of_the_cases(case, engine):
    instance = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected = json.loads((DATA / "cases" / f"{case}.unreliable.json").read_text())
    for run in expected["runs"]:
        rules = {"backlog": run["backlog"], "selection": run["selection"], "engine": engine}
        controls = {name: expected[name] for name in ("weights", *run["controls"])}
        simulation, backlog_sum = Simulation(instance, **rules), 0
        while not simulation.done:
            simulation.advance(slots=1, **controls)
            backlog_sum += simulation.queues.sum()
        result = simulation.result()
        assert run | {name: getattr(result, name).tolist() for name in COUNTS} | {"backlog_sum": backlog_sum} == run
        assert_same_result(result, simulate(instance, **rules, **controls))


@pytest.mark.usefixtures("either_loop")
@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("backlog", BACKLOGS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32))
def test_engines_agree_and_account_for_every_packet_at_every_slot(backlog, selection, seed):
    instance, weights, gain = awkward_and_uncertain(seed)
    rules = {"backlog": backlog, "selection": selection}
    ours, theirs = (Simulation(instance, engine=engine, **rules) for engine in ENGINES)
    while not ours.done:
        for simulation in (ours, theirs):
            simulation.advance(weights, 1, gain=gain)
        result = ours.result()
        ended = result.delivered + result.overflowed + result.expired
        assert ended.sum() + result.queued.sum() == instance.arrivals[: ours.slot].sum() == result.arrived.sum()
        assert instance.buffer is None or (result.queued <= instance.buffer).all()
        assert all(
            np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in ("queues", "dropped", "slack")
        )
    assert_same_result(result, theirs.result())
    assert_same_result(result, simulate(instance, weights, gain=gain, **rules))
    assert_same_result(result, simulate(instance, weights, gain=gain, scheduler=local_greedy, **rules))


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize(
    "change",
    [
        {"failures": Failures(15, 0.4)},
        {"mobility": Mobility(20), "traffic": Traffic(0.3, on_share=0.2, on_slots=9, sinks=2)},
        {"nodes": 210, "flows_per_node": 0.5, "slots": 25},
    ],
)
@pytest.mark.usefixtures("either_loop")
def test_engines_agree_through_moves_and_on_large_networks(change, selection):
    instance = Scenario(**{"nodes": 20, "slots": 90} | HARSH | change).draw(0)
    controls = {"weights": lambda now: 300 / now.effective_rates, "gain": lambda now: 1 - now.loss}
    ours, theirs = (simulate(instance, selection=selection, engine=engine, **controls) for engine in ENGINES)
    assert_same_result(ours, theirs)
    assert min(ours.failed.sum(), ours.overflowed.sum(), ours.expired.sum()) > 0


def test_a_scheduler_sees_the_gains(line):
    seen = []
    simulate(line, gain=[0.3, 5, 0], scheduler=lambda utility, conflicts: seen.append(utility) or utility < 0)
    assert seen[0] == pytest.approx([0.3 * 3 * 2, 0, 0], rel=1e-7)


def one_link(arrival_chance, success_chance, slots=1_000_000, **bounds):
    rng = np.random.default_rng(0)
    arrivals, lost = rng.random((2, slots, 1)) < np.reshape([arrival_chance, 1 - success_chance], (2, 1, 1))
    return Instance(LINK, [1], [Flow(0, 1, arrival_chance)], arrivals * 1, np.ones((slots, 1)), lost=lost, **bounds)


@pytest.mark.parametrize(("lam", "mu"), [(0.3, 0.6), (0.1, 0.4)])
def test_the_closed_forms_of_one_link(lam, mu):
    result = simulate(one_link(lam, mu))
    assert result.delay_sum / result.delivered == pytest.approx((1 - mu) / (mu - lam), rel=0.02)
    result = simulate(one_link(lam, mu, buffer=1))
    assert result.overflowed / result.arrived == pytest.approx(lam * (1 - mu) / (lam * (1 - mu) + mu), rel=0.02)
    lone = dataclasses.replace(one_link(lam, mu, deadline=1), arrivals=np.resize([1, 0], (1_000_000, 1)))
    assert simulate(lone).expired / 500_000 == pytest.approx((1 - mu) ** 2, rel=0.02)


def mean_spell(states):
    return states.sum() / (np.diff(states * 1, axis=0, prepend=0) == 1).sum()


@pytest.mark.parametrize(("share", "slots", "spell"), [(0.2, 20, 20), (0.5, 1, 1), (0.3, None, 1 / 0.7)])
def test_losses_have_their_share_and_their_outages_from_the_first_slot(share, slots, spell):
    instance = Scenario(nodes=300, slots=3000, losses=Losses(share, slots)).draw(0)
    assert instance.lost.mean() == pytest.approx(share, rel=0.01)
    assert instance.lost[0].mean() == pytest.approx(share, abs=0.04)
    assert mean_spell(instance.lost) == pytest.approx(spell, rel=0.02)
    assert abs(np.corrcoef(instance.lost[:, :-1].ravel(), instance.lost[:, 1:].ravel())[0, 1]) < 0.03


def test_each_link_has_its_own_share_drawn_or_measured():
    drawn = Scenario(nodes=30, slots=20_000, losses=Losses((0.1, 0.6))).draw(0)
    assert 0.1 <= drawn.loss.min() < 0.15 < 0.55 < drawn.loss.max() <= 0.6
    assert drawn.lost.mean(axis=0) == pytest.approx(drawn.loss, abs=0.015)
    network = Network(5, [(0, 1), (1, 2), (2, 3), (3, 4)], loss=[0, 0.3, 0.9, 1])
    for losses in (None, Losses(None, 4)):
        instance = Scenario(network=network, slots=40_000, losses=losses).draw(0)
        assert instance.lost.mean(axis=0) == pytest.approx(network.loss, abs=0.015)
        assert Policy().run(instance).arrived.sum() > 0


def test_fading_has_its_mean_its_spread_and_its_memory():
    options = {"nodes": 200, "slots": 4000, "rate_deviation": 0, "fading": Fading(0.7, 30)}
    logs = np.log(Scenario(link_rate=1000, **options).draw(0).rates / 1000)
    assert (logs.mean(), logs.std(), logs[0].std()) == pytest.approx((-(0.7**2) / 2, 0.7, 0.7), abs=0.04)
    for lag in (1, 30, 90):
        assert np.corrcoef(logs[:-lag].ravel(), logs[lag:].ravel())[0, 1] == pytest.approx(np.exp(-lag / 30), abs=0.02)
    assert Scenario(link_rate=1, **options).draw(0).rates.mean() == pytest.approx(1, rel=0.02)
    assert Scenario(link_rate=29_000, **options).draw(0).rates.max() == bp_gym.limits.RATE


def test_chains_go_on_through_failures():
    options = {"failures": Failures(10, 0.3), "losses": Losses(0.4, 60), "fading": Fading(0.5, 40)}
    instance = Scenario(nodes=80, link_rate=1000, rate_deviation=0, **options).draw(0)
    for gap in (1, 2):  # the second also holds links that were down in between
        ends = []
        for before, after in zip(instance.topologies, instance.topologies[gap:], strict=False):
            place = bp_gym.sim.network.match_links(before.network.links, after.network.links)
            rows = before.lost[-1, place], after.lost[0], np.log(before.rates[-1, place]), np.log(after.rates[0])
            ends.append(np.array(rows)[:, place >= 0])
        correlation, slots = np.corrcoef(np.hstack(ends)), 10 * gap - 9
        assert correlation[0, 1] == pytest.approx((1 - 1 / (60 * 0.6)) ** slots, abs=0.03)
        assert correlation[2, 3] == pytest.approx(np.exp(-slots / 40), abs=0.03)


def test_streams_go_on_and_off_and_keep_their_mean():
    traffic = Traffic(0.3, 4.0, on_share=0.1, on_slots=50)
    instance = Scenario(nodes=100, slots=20_000, traffic=traffic).draw(0)
    streams = instance.arrivals[:, ~instance.bursty]
    assert (streams.mean(), (streams > 0).mean(), mean_spell(streams > 0)) == pytest.approx((4, 0.1, 50), rel=0.08)
    assert streams[streams > 0].var() == pytest.approx(40, rel=0.05)
    assert instance.packets.tolist() == instance.arrivals.sum(axis=0).tolist()


def test_a_seed_keeps_its_network_flows_and_arrivals_episode_after_episode():
    plain = Scenario(nodes=15, slots=60, failures=Failures(20))
    drawn = [[one.draw(rng) for rng in [np.random.default_rng(0)] * 2][1] for one in (plain, plain.changed(**HARSH))]
    lossy = plain.changed(losses=HARSH["losses"]).draw(0)
    assert all(np.array_equal(*(getattr(one, name) for one in drawn)) for name in ("mean_rates", "arrivals"))
    assert (drawn[0].network, drawn[0].flows) == (drawn[1].network, drawn[1].flows)
    np.testing.assert_array_equal(lossy.rates, plain.draw(0).rates)
    np.testing.assert_array_equal(lossy.lost, plain.changed(**HARSH).draw(0).lost)


@pytest.mark.parametrize("deviation", [0, 0.2, 3, 40])
def test_slow_links_keep_their_mean(deviation):
    means = [0.02, 0.1, 0.5, 1.0, 1.6, 2.5, 4.4, 9.0, 26.0]
    network = load_network([(k, k + 1, mean) for k, mean in enumerate(means)])
    rates = Scenario(network=network, slots=200_000, rate_deviation=deviation, flows=[(0, 1, 0.0)]).draw(0).rates
    assert rates.mean(axis=0) == pytest.approx(means, rel=0.055)
    assert rates.min() == 0


def test_an_uncertain_instance_survives_a_file_and_a_copy(tmp_path):
    network = load_network(Scenario(nodes=9).draw(0).network.to_networkx())
    network = Network(9, network.links, loss=np.full(network.num_links, 0.25))
    instance = Scenario(network=network, slots=30, failures=Failures(10), **HARSH).draw(0)
    instance = dataclasses.replace(instance, deadline=[None, *instance.deadline[1:]])
    bp_gym.save_instance(instance, tmp_path / "instance.json")
    assert json.loads((tmp_path / "instance.json").read_text())["format_version"] == 3
    assert bp_gym.load_instance(tmp_path / "instance.json") == copy.deepcopy(instance) == instance
    assert instance != dataclasses.replace(instance, lost=None) != dataclasses.replace(instance, buffer=None)


def test_controls_keep_their_length_and_their_gain():
    controls = Controls([1], gain=[2])
    assert tuple(controls) == ([1], None, None, None)
    for same in (copy.copy(controls), pickle.loads(pickle.dumps(controls)), controls._replace(weights=[1])):
        assert (same.weights, same.gain) == ([1], [2])


def test_a_forecast_keeps_buffers_and_deadlines_and_imagines_the_losses():
    instance, results = Scenario(nodes=15, slots=80, **HARSH).draw(0), []
    for engine, later in (("compiled", False), ("reference", True)):
        lost = instance.lost | (np.arange(80)[:, None] >= 30) & later
        (simulation := Simulation(dataclasses.replace(instance, lost=lost), engine=engine)).advance(None, 30)
        (ahead := simulation.forecast(0)).advance()
        results.append(ahead.result())
    assert_same_result(*results)
    assert Policy(controller=lambda simulation: simulation.instance.lost.any() and None).run(instance).saw_future


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda line: Losses(1.2), "share of losses must be from 0 to 1"),
        (lambda line: Losses((0.5, 0.1)), "share of losses"),
        (lambda line: Losses(0.9, 2), "at least 9"),
        (lambda line: Losses(0.1, 0), "slots of losses"),
        (lambda line: Fading(np.nan, 5), "deviation of fading"),
        (lambda line: Fading(0.5, 0), "slots of fading"),
        (lambda line: Traffic(on_share=0), "on_share"),
        (lambda line: Traffic(on_slots=5), "on_share"),
        (lambda line: Scenario(losses=0.2), "bp_gym.Losses"),
        (lambda line: Scenario(losses=Losses()), "quality="),
        (lambda line: Scenario(buffer=0), "buffer.*leave it out.*from 1"),
        (lambda line: Scenario(buffer=2.5), "buffer.*whole"),
        (lambda line: Scenario(deadline=-1), "deadline.*from 0"),
        (lambda line: dataclasses.replace(line, buffer=[1, 2]), r"buffer.*shape \(4,\)"),
        (lambda line: dataclasses.replace(line, deadline=-1), "deadline"),
        (lambda line: dataclasses.replace(line, lost=[[0, 1]]), r"lost.*shape \(8, 3\)"),
        (lambda line: dataclasses.replace(line, lost=np.full((8, 3), 0.5)), "lost.*whole"),
        (lambda line: dataclasses.replace(line, loss=[0, 0, 2]), "loss.*from 0 to 1"),
        (lambda line: simulate(line, gain=[1, np.nan, 1]), "gain.*nan"),
        (lambda line: simulate(line, gain=[1, -1, 1]), "gain.*from 0"),
        (lambda line: simulate(line, gain=[1, 1]), r"gain.*shape \(3,\)"),
    ],
)
def test_bad_values_name_the_option_and_the_cure(line, make, message):
    with pytest.raises(BpGymError, match=message):
        make(line)


@pytest.mark.parametrize(
    ("options", "loose"),
    [
        ({"link_rate": 0.1}, 1.5),
        ({"link_rate": 1.6}, 2),
        ({"link_rate": 20, "fading": Fading(1.0, 3)}, 2),
        ({"link_rate": 20, "rate_deviation": 0, "losses": Losses(0.6, 50)}, 3),
    ],
)
def test_no_policy_beats_the_capacity_bound(options, loose):
    star = load_network([(leaf, "hub") for leaf in "abc"])
    flows = [(leaf, "hub", 2 * options["link_rate"]) for leaf in "abc"]
    instance = Scenario(network=star, flows=flows, slots=20_000, **options).draw(0)

    def knows_the_outages(simulation):
        return Controls(gain=None if instance.lost is None else 1.0 - instance.lost[simulation.slot])

    carried = Policy("bp", controller=knows_the_outages, interval=5).run(instance).flow_throughput.min()
    assert carried <= bp_gym.evaluate.capacity_bound(instance) * flows[0][2] <= loose * carried
