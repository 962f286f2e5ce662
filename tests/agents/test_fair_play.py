import copy
import dataclasses
import pickle

import numpy as np
import pytest
import torch
from support import assert_same_result

from bp_gym import BpGymError, Controls, Failures, Scenario, Scheme, Simulation, shortest_paths
from bp_gym.agents import Policy
from bp_gym.evaluate import evaluate

INSTANCE = Scenario(nodes=14, slots=120, failures=Failures(50, 0.2)).draw(0)
PEEKS = {
    "arrivals": lambda simulation: simulation.instance.arrivals,
    "totals": lambda simulation: simulation.instance.packets,
    "rates": lambda simulation: simulation.topology.rates,
    "first rates": lambda simulation: simulation.instance.rates,
    "moves": lambda simulation: simulation.instance.moves[-1].network,
    "through a result": lambda simulation: simulation.result().instance.arrivals,
    "a copy's": lambda simulation: copy.deepcopy(simulation).instance.arrivals,
    "running a copy": lambda simulation: copy.copy(simulation).advance(None, 1),
    "a policy on a copy": lambda simulation: Policy().advance(copy.deepcopy(simulation), 1),
    "a pickle": lambda simulation: pickle.dumps(simulation.instance),
    "a new simulation": lambda simulation: Simulation(simulation.instance),
}
FAIR = {
    "the past": lambda simulation: (simulation.past_rates(9), simulation.past_arrivals(9), simulation.result().latency),
    "the plan": lambda simulation: (
        simulation.instance.expected_packets,
        simulation.instance.slots,
        repr(simulation.instance),
    ),
    "the links": lambda simulation: (simulation.topology.network.conflicts, simulation.instance.mean_rates),
    "a copy's queues": lambda simulation: copy.deepcopy(simulation).queues,
    "rollouts": lambda simulation: (Policy().advance(ahead := simulation.forecast(0)), ahead.instance.arrivals),
}


@pytest.mark.parametrize("name", [*PEEKS, *FAIR])
def test_a_look_at_the_future_is_marked_and_changes_nothing(name):
    def controller(simulation):
        (PEEKS | FAIR)[name](simulation)

    result = Policy(controller=controller, interval=30).run(INSTANCE)
    assert result.saw_future == (name in PEEKS)
    assert result.instance is INSTANCE
    assert_same_result(result, Policy().run(INSTANCE))


def test_the_mark_is_in_the_summary_the_table_and_a_resumed_folder(tmp_path):
    entries = {
        "oracle": Policy(controller=lambda simulation: Controls(priority=1 + simulation.instance.packets)),
        "rule": "prices",
    }
    for _ in range(2):
        found = evaluate(entries, [], instances=[INSTANCE], out=tmp_path, progress=False)
        assert found.summary["saw_future"].tolist() == [True, False]
        assert ["saw the future" in line for line in str(found).splitlines()[2:4]] == [True, False]


def test_the_past_is_what_happened_on_the_present_links():
    simulation = Simulation(INSTANCE)
    assert simulation.past_rates(5).shape == (0, INSTANCE.network.num_links)
    simulation.advance()
    simulation.advance(None, 3)
    before, now = INSTANCE.topologies[:2]
    earlier = dict(zip(map(tuple, before.network.links.tolist()), before.rates[-2:].T.tolist(), strict=True))
    expected = [earlier.get(tuple(link), [0, 0]) for link in now.network.links.tolist()]
    np.testing.assert_array_equal(simulation.past_rates(5), np.vstack([np.transpose(expected), now.rates[:3]]))
    np.testing.assert_array_equal(simulation.past_arrivals(1000), INSTANCE.arrivals[:53])


@pytest.mark.parametrize("backlog", ["queue", "expq", "hol", "sjb"])
@pytest.mark.parametrize("slots", [0, 20, 50, 70])
def test_a_forecast_goes_on_from_the_present_and_knows_no_future(backlog, slots):
    def forecast(instance, engine, seed=0):
        simulation = Simulation(instance, backlog=backlog, engine=engine)
        while simulation.slot < slots:
            simulation.advance(None, slots - simulation.slot)
        ahead = simulation.forecast(seed)
        np.testing.assert_array_equal(ahead.queues, simulation.queues)
        ahead.advance()
        assert (simulation.slot, ahead.done) == (slots, True)
        return ahead.result()

    later = np.arange(INSTANCE.slots)[:, None] >= slots
    other = dataclasses.replace(INSTANCE, arrivals=INSTANCE.arrivals + 7 * later)
    result = forecast(INSTANCE, "compiled")
    assert_same_result(result, forecast(other, "compiled"))
    assert_same_result(result, forecast(INSTANCE, "reference"))
    assert result.arrived.tolist() != forecast(INSTANCE, "compiled", 1).arrived.tolist()


@pytest.mark.parametrize(
    "meddle",
    [
        lambda simulation: setattr(simulation, "slot", 30),
        lambda simulation: setattr(simulation, "instance", None),
        lambda simulation: setattr(simulation, "lasts", 9),
        lambda simulation: simulation.advance(None, 5),
    ],
)
def test_a_controller_cannot_move_the_clock_or_swap_the_instance(meddle):
    with pytest.raises((AttributeError, BpGymError)):
        Policy(controller=meddle).run(INSTANCE)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
def test_writing_through_the_read_only_flag_reaches_nobody():
    def vandal(simulation):
        instance, topology = simulation.instance, simulation.topology
        arrays = topology.mean_rates, topology.rates, topology.network.links, instance.arrivals, instance.flows.rate
        for array in (*arrays, instance.destinations, simulation.present, simulation.result().links):
            torch.as_tensor(array).zero_()

    def scheduler(utility, conflicts):
        torch.as_tensor(conflicts).zero_()
        return np.zeros(len(utility), bool)

    instance = copy.deepcopy(INSTANCE)
    assert_same_result(Policy(controller=vandal, interval=30).run(instance), Policy().run(INSTANCE))
    Policy(scheduler=scheduler).run(instance)
    assert instance == INSTANCE


class Growing:
    def reset(self, seed):
        self.calls = 0

    def __call__(self, simulation):
        assert simulation.memo == {}
        self.calls += 1
        topology = simulation.topology
        weights = Scheme("1/r", self.calls).weights(topology.mean_rates)
        return Controls(bias=shortest_paths(topology.network, weights, simulation.instance.destinations))


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_a_copy_in_mid_episode_carries_its_controllers_state(clone):
    policy = Policy(controller=Growing(), interval=20)
    policy.advance(original := policy.start(INSTANCE), 30)
    for simulation, driver in ((clone(original), clone(policy)), (original, policy)):
        while not simulation.done:
            driver.advance(simulation)
        assert_same_result(simulation.result(), policy.run(INSTANCE))
