"""`tracking` and `control-gnn`, and that no shipped policy depends on the future."""

import dataclasses

import numpy as np
import pytest
from support import assert_same_result

from bp_gym import TASKS, Failures, Flow, Instance, Losses, Simulation, load_network
from bp_gym.agents import Policy, load
from bp_gym.agents.catalogue import NAMES
from bp_gym.evaluate import evaluate
from bp_gym.train import ControlConfig, train
from bp_gym.train.control import play


def queues_until(policy, instance, stop):
    simulation, seen = policy.start(instance), []
    while simulation.slot < stop:
        policy.advance(simulation, 1)
        seen.append(simulation.queues)
    assert not simulation.result().saw_future
    return np.array(seen)


@pytest.mark.parametrize("name", NAMES)
def test_another_future_changes_no_queue_before_it(name):
    instance, cut = TASKS["harsh"].changed(nodes=16, slots=90, losses=Losses(0.3, 15)).draw(0), 47

    def changed(table, other):
        return np.concatenate([table[:cut], other[cut:]])

    other = dataclasses.replace(
        instance,
        arrivals=changed(instance.arrivals, instance.arrivals + 3),
        rates=changed(instance.rates, instance.rates // 2 + 1),
        lost=changed(instance.lost, ~instance.lost),
    )
    ours, theirs = (queues_until(Policy.named(name), one, cut + 1) for one in (instance, other))
    assert np.array_equal(ours[:cut], theirs[:cut]) and not np.array_equal(ours[cut], theirs[cut])


@pytest.mark.parametrize("name", ["tracking", "control-gnn"])
def test_a_reacting_policy_goes_around_a_dead_link(name):
    network = load_network([("s", "a"), ("a", "t"), ("s", "b"), ("b", "c"), ("c", "t")])
    lost = np.zeros((300, 5), bool)
    lost[50:, [set(link) == {1, 2} for link in network.links.tolist()]] = True
    luck = np.ones((300, 1)), np.full((300, 5), 20)
    instance = Instance(network, [20] * 5, [Flow(0, 2, 1.0)], *luck, loss=[0.2] * 5, lost=lost)
    assert Policy.named(name).run(instance).latency < 0.2 * Policy.named("prices").run(instance).latency


def test_tracking_believes_as_bayes_does():
    network = load_network([(0, 1)])
    luck = np.ones((20, 1)), np.full((20, 1), 9)
    simulation = Simulation(Instance(network, [9], [Flow(0, 1, 1.0)], *luck, loss=[0.5], lost=np.ones((20, 1), bool)))
    tracking = Policy.named("tracking").controller
    assert tracking(simulation).gain == pytest.approx([0.5])
    simulation.advance(slots=4)
    odds = 0.02 / 0.98 / 0.5**4
    assert tracking(simulation).gain == pytest.approx([0.5 / (1 + odds)])


@pytest.mark.parametrize("change", [{}, {"failures": Failures(25, 0.5)}, {"nodes": 210, "flows_per_node": 0.5}])
def test_training_plays_exactly_what_is_scored(change):
    instance, agent = TASKS["harsh"].changed(**{"nodes": 20, "slots": 81} | change).draw(0), load("control-gnn")
    played = play(agent.model.flat.detach().numpy(), instance, "shared")
    assert_same_result(played, Policy.named("control-gnn").run(instance))


def test_the_shipped_learner_beats_the_rule_which_beats_a_fixed_plan():
    found = evaluate(["prices-priority", "tracking", "control-gnn"], [], tasks="outages", networks=8, seed=1)
    fixed, rule, learner = found.summary["latency"]
    assert learner < 0.9 * rule < 0.3 * fixed


def test_training_improves_on_its_start_and_workers_change_nothing(tmp_path):
    scenario = TASKS["deadlines"].changed(nodes=20, slots=150, deadline=10)
    config = ControlConfig(instances=640, batch=16, learning_rate=0.02, validate_every=320, validation_instances=4)
    start, one, two = (
        load(train(dataclasses.replace(config, out=tmp_path / str(index), **own), scenario=scenario))
        for index, own in enumerate([{"instances": 1, "learning_rate": 1e-9}, {"workers": 1}, {"workers": 2}])
    )
    assert one.to_bytes() == two.to_bytes()
    found = evaluate({"start": start, "trained": one}, [], scenario=scenario, fresh=True, networks=60, draws=1)
    assert found.summary["latency_geometric_ratio_high"][1] < 1
