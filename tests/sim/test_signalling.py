"""Beacons, bids, random access and thresholds, against the cases, the reference engine and theory."""

import contextlib
import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DATA, assert_same_result, awkward_and_uncertain, one_way_instance, random_controls

import bp_gym
from bp_gym import (
    TASKS,
    BpGymError,
    Controls,
    Failures,
    Flow,
    Mobility,
    Network,
    Scenario,
    Signalling,
    Simulation,
    simulate,
)
from bp_gym.agents import Policy
from bp_gym.constants import BACKLOGS

ENGINES = ["compiled", "reference"]
pytestmark = pytest.mark.filterwarnings("ignore:next_hop")


def weights_of(topology):
    return 1000 / topology.mean_rates


@pytest.mark.parametrize("case", ["common-sink", "dead-ends", "harsh"])
@pytest.mark.parametrize("engine", ENGINES)
def test_every_run_of_the_cases(case, engine):
    plain = bp_gym.load_instance(DATA / "cases" / f"{case}.json")
    expected = json.loads((DATA / "cases" / f"{case}.signalling.json").read_text())
    for run in expected["runs"]:
        backoff = expected["backoff"] if "window" in run["signalling"] else None
        instance = dataclasses.replace(plain, signalling=Signalling(**run["signalling"]), backoff=backoff)
        simulation = Simulation(instance, backlog=run["backlog"], selection=run["selection"], engine=engine)
        controls = {name.replace("lifts", "bias"): expected[name] for name in run["controls"]}
        simulation.advance(expected["weights"], expected["switch"], **controls)
        simulation.advance(expected["later_weights"], **controls)
        result, counts = simulation.result(), run.keys() - {"signalling", "controls", "backlog", "selection"}
        assert run | {name: np.asarray(getattr(result, name)).tolist() for name in counts} == run


def random_signalling(rng):
    fields = {"window": rng.choice([1, 3, 20])} if rng.random() < 0.4 else {}
    fields = fields or {name: rng.integers(1, most) for name, most in {"rounds": 4, "budget": 60, "limit": 30}.items()}
    fields["beacons"] = rng.choice([1, 2, 7, 50])
    return Signalling(**{name: value for name, value in fields.items() if rng.random() < 0.7})


def random_instance(rng):
    """One-way links, awkward radios, or links that move and fail. One in eight has thresholds without signalling."""
    signalling = random_signalling(rng) if rng.random() < 7 / 8 else None
    if rng.random() < 0.4:
        changes = {"mobility": Mobility(interval=7, deviation=0.3)} if rng.random() < 0.5 else {"wired": True}
        changes |= {"failures": Failures(5, 0.4), "link_rate": (1, 6), "losses": bp_gym.Losses(0.2, 5)}
        return Scenario(nodes=10, slots=30, signalling=signalling, **changes).draw(rng)
    instance = one_way_instance(rng) if rng.random() < 0.5 else awkward_and_uncertain(rng.integers(2**32))[0]
    window = signalling and signalling.window
    return dataclasses.replace(
        instance, signalling=signalling, backoff=window and rng.integers(window, size=instance.rates.shape)
    )


def with_thresholds(rng, simulation):
    network = simulation.topology.network
    controls = random_controls(rng, network, simulation.instance.destinations)
    if rng.random() < 0.6:
        controls["threshold"] = rng.choice([-1, 0, 3, 40.5, np.inf], network.num_links)
    return controls | {
        name: rng.uniform(0.1, 3, controls[name].shape)
        for name in ("priority", "gain")
        if name in controls and rng.random() < 0.5
    }


@pytest.mark.parametrize("selection", ["held", "shared"])
@pytest.mark.parametrize("backlog", BACKLOGS)
@settings(max_examples=25)
@given(seed=st.integers(0, 2**32))
def test_engines_agree_under_random_signalling_and_conserve_packets(backlog, selection, seed):
    instance = random_instance(rng := np.random.default_rng(seed))
    options = {"backlog": backlog, "selection": selection, "record": rng.random() < 0.3}
    if rng.random() < 0.5 and dataclasses.replace(instance.signalling or Signalling(), beacons=None) == Signalling():
        options["scheduler"] = bp_gym.local_greedy
    ours, theirs = (Simulation(instance, engine=engine, **options) for engine in ENGINES)
    while not ours.done:
        controls, slots = with_thresholds(rng, ours), int(rng.integers(1, 12))
        ours.advance(slots=slots, **controls), theirs.advance(slots=slots, **controls)
        assert_same_result(result := ours.result(), theirs.result())
        assert result.arrived.sum() == (result.delivered + result.overflowed + result.expired).sum() + ours.queues.sum()
        assert (result.collided <= result.failed).all() and (result.failed <= result.scheduled).all()
        ours = pickle.loads(pickle.dumps(ours)) if rng.random() < 0.2 else ours
    if options["record"]:
        assert sum(packet["fate"] == "delivered" for packet in result.packet_table()) == result.delivered.sum()


@pytest.mark.parametrize("selection", ["literal", "released"])
@pytest.mark.parametrize("seed", range(8))
def test_engines_agree_on_thresholds_under_the_papers_selections(selection, seed):
    instance, weights, gain = awkward_and_uncertain(seed)
    options = {"gain": gain, "threshold": np.random.default_rng(seed).choice([-1, 0, 30], instance.network.num_links)}
    assert_same_result(*(simulate(instance, weights, "queue", selection, engine=one, **options) for one in ENGINES))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "changes", [{"mobility": Mobility(interval=20, deviation=0.5)}, {"wired": True, "failures": Failures(20, 0.4)}]
)
def test_a_beacon_in_every_slot_is_the_maintenance_neighbour(engine, changes):
    def changing(topology):
        return 1 + topology.rates[0] % 7 * 20

    scenario, options = Scenario(nodes=15, slots=100, **changes), {"selection": "shared", "engine": engine}
    announced = simulate(scenario.changed(signalling=Signalling(beacons=1)).draw(1), changing, **options)
    repaired = simulate(scenario.draw(1), changing, maintenance="neighbour", **options)
    assert_same_result(dataclasses.replace(announced, bids=None, beacons=None), repaired)
    assert repaired.latency != simulate(scenario.draw(1), changing, **options).latency


@pytest.mark.parametrize("task", ["harsh", "wired", "mobility"])
def test_signalling_keeps_a_seeds_instance_and_counting_changes_nothing(task):
    scenario = TASKS[task].changed(nodes=15, slots=250)
    plain, counted = (
        Policy.named("tracking").run(scenario.changed(signalling=own).draw(2)) for own in (None, Signalling())
    )
    assert_same_result(dataclasses.replace(counted, bids=0 * counted.bids), plain)
    assert counted.bids.any() == (task != "wired")
    csma = scenario.changed(signalling=Signalling(window=8)).draw(2)
    moves = [dataclasses.replace(move, backoff=None) for move in csma.moves]
    assert dataclasses.replace(csma, signalling=None, backoff=None, moves=moves) == plain.instance


def clique(links, signalling, slots):
    """Links that all conflict, and always have packets to send."""
    conflicts = np.argwhere(np.triu(np.ones((links, links)), 1))
    network = Network(2 * links, np.arange(2 * links).reshape(-1, 2), conflicts, partitioned=True)
    flows = [Flow(a, b, 20.0) for a, b in network.links.tolist()]
    return Scenario(
        network=network, flows=flows, link_rate=10, rate_deviation=0, slots=slots, signalling=signalling
    ).draw(0)


@pytest.mark.parametrize("links, window", [(2, 4), (5, 16), (12, 32)])
def test_collisions_in_a_saturated_clique_have_their_closed_form(links, window):
    """A link starts if no backoff is below its own, and is alone if all others are above."""
    result = simulate(clique(links, Signalling(window=window), slots := 20_000))
    starts, alone = (np.mean(((np.arange(window) + own) / window) ** (links - 1)) for own in (1, 0))
    assert result.collided.sum() / result.scheduled.sum() == pytest.approx(1 - alone / starts, abs=0.012)
    assert result.carried.sum() == 10 * (result.scheduled - result.collided).sum()
    assert result.scheduled.sum() / slots == pytest.approx(links * starts, rel=0.015)


def test_bids_in_a_saturated_clique_take_their_share_of_the_rate(engine):
    """Each of 5 links bids to 4 rivals, and the winner pays a fifth bid: a quarter of a budget of 20."""
    result = simulate(clique(5, Signalling(budget=20), 50), engine=engine)
    assert (result.bids.sum(), result.carried.sum()) == (50 * (5 * 4 + 1), 50 * 7)
    assert simulate(clique(5, Signalling(limit=4), 50), engine=engine).carried.sum() == 0


def test_a_gain_of_a_tenth_makes_the_wait_ten_times_as_long(line, engine):
    for window, scheduled in (10, False), (11, True):
        instance = dataclasses.replace(line, signalling=Signalling(window=window), backoff=np.ones((8, 3)))
        assert simulate(instance, gain=[0.1] * 3, engine=engine).scheduled.any() == scheduled


def test_a_threshold_is_held_against_the_priorities_as_they_were_given(line, engine):
    """The first link's utility is 3 packets × the rate 2 × the priority."""
    for priority, sends in (0.25, False), (0.26, True), (2000, True):
        assert simulate(line, priority=[priority], threshold=[1.5] * 3, engine=engine).scheduled.any() == sends
    assert Controls(threshold=[1]) != Controls() and Controls(threshold=[1])._replace(gain=[2]).threshold == [1]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_schedulers_error_costs_no_beacon(engine):
    instance, calls = Scenario(nodes=12, slots=40, signalling=Signalling(beacons=3)).draw(0), []

    def unsteady(*arguments):
        calls.append(1)
        return bp_gym.local_greedy(*arguments) if len(calls) % 5 else None

    simulation = Simulation(instance, scheduler=unsteady, engine=engine)
    while not simulation.done:
        with contextlib.suppress(BpGymError):
            simulation.advance(weights_of(instance))
    assert_same_result(simulation.result(), simulate(instance, weights_of, scheduler=bp_gym.local_greedy))


def test_a_forecast_keeps_the_news_and_draws_other_backoffs():
    instance = TASKS["csma"].changed(nodes=12, slots=60, failures=Failures(20, 0.2)).draw(0)
    results = []
    for engine in ENGINES:
        simulation = Simulation(instance, engine=engine)
        for slots in 20, 7:
            simulation.advance(weights_of(simulation.topology), slots)
        (forecast := copy.copy(simulation).forecast(1)).advance(weights_of(simulation.topology))
        results.append(forecast.result())
    assert_same_result(*results)
    imagined, true = forecast.topology.backoff, simulation.topology.backoff
    assert np.array_equal(imagined[:7], true[:7]) and not np.array_equal(imagined[7:20], true[7:])


def test_reading_the_backoffs_is_a_look_at_the_future():
    instance = TASKS["csma"].changed(nodes=8, slots=10).draw(0)
    for read, is_future in (lambda own: own.topology.backoff, True), (lambda own: own.instance.signalling, False):
        assert (
            Policy(controller=lambda own, read=read: {} if read(own) is not None else 0).run(instance).saw_future
            == is_future
        )


@pytest.mark.parametrize("signalling", [Signalling(), Signalling(3, window=5), Signalling(4, 2, 60, 0)])
def test_an_instance_is_stored_whole(tmp_path, signalling):
    instance = Scenario(nodes=8, slots=30, failures=Failures(10), signalling=signalling).draw(0)
    bp_gym.save_instance(instance, tmp_path / "file")
    assert bp_gym.load_instance(tmp_path / "file") == instance
    assert json.loads((tmp_path / "file").read_text())["format_version"] == 5


def test_what_does_not_apply_is_refused_with_a_cure(line):
    def under(**fields):
        return dataclasses.replace(line, signalling=Signalling(**fields))

    refusals = {
        "Leave out window or budget": lambda: Signalling(window=4, budget=9),
        "beacons .* must be from 1": lambda: Signalling(beacons=0),
        "whole number": lambda: Signalling(rounds=1.5),
        "needs a backoff": lambda: under(window=4),
        "of 0 to 3": lambda: dataclasses.replace(line, signalling=Signalling(window=4), backoff=np.full((8, 3), 4)),
        "Only random access": lambda: dataclasses.replace(line, backoff=np.zeros((8, 3))),
        "must be a bp_gym.Signalling": lambda: dataclasses.replace(line, signalling={"beacons": 1}),
        "Use 'held' or 'shared'": lambda: simulate(under(), selection="released"),
        "beacons=1 equals": lambda: simulate(under(beacons=2), maintenance="neighbour"),
        "keep only the beacons": lambda: simulate(under(limit=0), scheduler=bp_gym.local_greedy),
        "threshold .* but one is nan": lambda: simulate(line, threshold=[0, np.nan, 0]),
        "Beside thresholds": lambda: simulate(line, priority=[1e200], threshold=[1, 1, 1]),
    }
    for cure, attempt in refusals.items():
        with pytest.raises(BpGymError, match=cure):
            attempt()
