"""An agent is scored as it plays, or refused. An option that can have no effect says so."""

import copy
import dataclasses
import warnings

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from support import play

import bp_gym
from bp_gym import TASKS, BpGymError, BpGymWarning, Controls, Fading, Flow, Losses, Scenario, load_network
from bp_gym.agents import Policy, load
from bp_gym.envs.terms import Terms
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.reports.diagnosis import Diagnosis
from bp_gym.options import ScenarioOptions
from bp_gym.train import ControlConfig

SMALL = Scenario(nodes=12, slots=60)
OUTAGES = TASKS["outages"].changed(nodes=15, slots=200).draw(0)


@pytest.mark.parametrize("copies", [2, 3])
def test_several_values_for_each_link_are_no_duty_cycles_but_a_padding_is(copies):
    links = OUTAGES.network.num_links
    with pytest.raises(BpGymError, match="from_padded"):
        Policy.of(lambda seen: np.full(copies * len(seen.nodes), 0.1)).run(OUTAGES)
    padded, exact = (
        Policy.of(lambda _, size=size: np.full(size, 0.1)).run(OUTAGES) for size in (copies * links, links)
    )
    assert padded.latency == exact.latency


@pytest.mark.parametrize("padded", [False, True])
def test_a_table_of_actions_has_a_row_for_each_link(padded):
    env = gym.make("bp_gym/LinkControl-v0", nodes=15)
    table = np.random.default_rng(0).uniform(-1, 1, (env.unwrapped.max_links if padded else OUTAGES.max_links, 2))
    assert play(env, OUTAGES, lambda _: table) == play(env, OUTAGES, lambda _: table.T.ravel())


def test_the_spaces_that_a_model_saves_follow_a_scheme_that_is_set():
    envs = gym.make_vec("bp_gym/RoutingPadded-v0", 2, nodes=12)
    envs.set_attr("scheme", "sp-x")
    assert Terms.attached_to(envs.single_observation_space).scheme == bp_gym.SCHEMES["sp-x"]
    with pytest.raises(BpGymError, match="duty cycles"):
        gym.make("bp_gym/LinkControl-v0").set_wrapper_attr("scheme", "sp-x")


@pytest.mark.parametrize("edit", ["subclass", "hook"])
def test_an_edited_shipped_agent_gets_no_old_rows(edit, tmp_path):
    def score(spread):
        agent = copy.deepcopy(load("gcn"))

        def tilted(output):
            return output * output.new_tensor(np.linspace(1, spread, len(output)))

        if edit == "hook":
            agent.model.register_forward_hook(lambda _, __, output: tilted(output))
        else:
            own = {"__call__": lambda self, seen: np.linspace(1, spread, len(seen.nodes))}
            agent.__class__ = type("Mine", (type(agent),), own)
        return evaluate({"mine": agent}, [], scenario=SMALL, networks=2, draws=1, out=tmp_path)

    score(1)
    with pytest.raises(BpGymError, match="other settings"):
        score(0.01)


@pytest.mark.parametrize(("field", "marked"), [("lost", True), ("rates", True), ("loss", False)])
def test_a_scheduler_that_looks_ahead_is_marked(field, marked):
    kept = []

    def schedule(utility, conflicts):
        getattr(kept[0].topology, field)
        return bp_gym.local_greedy(utility, conflicts)

    assert Policy(controller=kept.append, scheduler=schedule).run(OUTAGES).saw_future == marked


@pytest.mark.parametrize("name", ["tracking", "control-gnn"])
def test_the_reacting_policies_obey_the_maintenance(name):
    ideal = Policy.named(name)
    assert dataclasses.replace(ideal, maintenance="neighbour").run(OUTAGES).latency != ideal.run(OUTAGES).latency


RING = Scenario(network=load_network(nx.cycle_graph(6)), flows=[Flow(1, 0, 0.1)], slots=50).draw(0)
IDLE = {
    "maintenance": lambda: Policy(controller=lambda _: Controls(bias=np.ones((6, 1))), maintenance="neighbour").run(
        RING
    ),
    "bias": lambda: Policy(controller=lambda _: Controls(next_hop=[[-1], [2], [3], [4], [5], [0]])).run(RING),
    "one topology": lambda: gym.make("bp_gym/Routing-v0", maintenance="neighbour"),
    "baseline": lambda: gym.make("bp_gym/Routing-v0", baseline="edr"),
    "lowers the mean": lambda: Scenario(nodes=5, slots=5, fading=Fading(2, 9), link_rate=3000).draw(0),
}


@pytest.mark.parametrize("words", IDLE)
def test_what_cannot_have_its_effect_says_so(words):
    with pytest.warns(BpGymWarning, match=words):
        IDLE[words]()


def test_the_tasks_and_rules_warn_of_nothing():
    with warnings.catch_warnings(action="error"):
        assert Policy.named("shortest-path").run(TASKS["harsh"].changed(slots=20).draw(0)).slots == 20


def test_controls_are_equal_only_with_the_same_gain():
    assert Controls(gain=(1, 2)) == Controls(gain=[1, 2]) != Controls(gain=(2, 1)) != Controls()


def test_a_flag_at_its_usual_value_counts():
    drawn = ControlConfig(traffic="mixed", slots=1000).scenario(ControlConfig.usual_scenario)
    assert {scenario.traffic for scenario in drawn.scenarios} == {"mixed"}
    assert ScenarioOptions(link_rate=(5,), flows_per_node=(0.1, 0.2)).scenario() == Scenario(
        link_rate=5, flows_per_node=(0.1, 0.2)
    )
    with pytest.raises(BpGymError, match="Leave out"):
        ScenarioOptions(slots=1000).refuse_scenario("--instance")


@pytest.mark.parametrize("names", [(0, 0.2), (True, None), ((1, 2), "x")])
def test_tasks_may_have_any_names(names, tmp_path):
    found = evaluate([], ["edr"], tasks=dict.fromkeys(names, SMALL), networks=2, out=tmp_path)
    assert found.summary["task"].tolist() == list(map(str, names))


@pytest.mark.parametrize(("outage_slots", "blamed"), [(None, False), (60, True)])
def test_a_policy_is_blamed_only_for_failures_that_it_could_foresee(outage_slots, blamed):
    line = nx.path_graph(6)
    nx.set_edge_attributes(line, {link: 0.5 if link == (2, 3) else 1.0 for link in line.edges}, "pdr")
    network = load_network(line, quality="pdr")
    instance = Scenario(network=network, flows=[Flow(1, 4, 0.2)], losses=Losses(None, outage_slots)).draw(0)
    assert ("keeps scheduling" in " ".join(Diagnosis(Policy().run(instance, record=True)).words())) == blamed


def test_a_forecast_draws_only_the_slots_that_it_is_asked_for():
    (simulation := bp_gym.Simulation(OUTAGES)).advance(None, 50)
    (forecast := simulation.forecast(0, slots=20)).advance()
    assert forecast.done and forecast.slot == len(forecast.instance.rates) == 70
