"""What does not fit is refused when it is given, whichever way the episode would begin, and nothing is lost."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence

import bp_gym
from bp_gym import BpGymError, Failures, Scenario, Scheme, Traffic
from bp_gym.agents import to_sb3

PADDED, LINKS, NETWORK = (f"bp_gym/{name}-v0" for name in ("LinkControlPadded", "LinkControl", "NetworkControl"))
SMALL = {"nodes": 10, "slots": 30, "interval": 10}
LONG = Scenario(nodes=6, slots=100_000)


def started(name=PADDED, count=2, *how, **options):
    envs = gym.make_vec(name, count, *how, **SMALL | options)
    envs.reset(seed=0)
    return envs, np.zeros(envs.action_space.shape, np.float32)


def test_too_many_slots_for_expq_are_refused_however_they_come():
    with pytest.raises(BpGymError, match="expq"):
        gym.make("bp_gym/Routing-v0", scheme="edr-expq", scenario=LONG)
    with pytest.raises(BpGymError, match="expq"):
        gym.make("bp_gym/Routing-v0", scenario=LONG).unwrapped.scheme = Scheme("hops", 1, "expq")
    env = gym.make("bp_gym/Routing-v0", scheme="edr-expq", nodes=6).unwrapped
    with pytest.raises(BpGymError, match="expq"):
        env.scenario = LONG
    with pytest.raises(BpGymError, match="expq"):
        env.reset(options={"instance": LONG.draw(0)})


@pytest.mark.parametrize(
    ("name", "options", "attribute", "value", "cause"),
    [
        (PADDED, {}, "scenario", Scenario(nodes=40), "max_links"),
        (LINKS, {}, "scenario", Scenario(nodes=40), "max_links"),
        (
            "bp_gym/NodeRouting-v0",
            {"max_nodes": 40, "max_commodities": 20},
            "scenario",
            Scenario(nodes=40),
            "max_links",
        ),
        (NETWORK, {"max_links": 400}, "scenario", Scenario(nodes=30), "max_nodes"),
        (NETWORK, {"flows_per_node": 0.1}, "scenario", Scenario(nodes=10), "max_commodities"),
        (PADDED, {"selection": "literal", "max_links": 99}, "scenario", Scenario(nodes=8, wired=True), "two-way"),
        (PADDED, {}, "scenario", "outages", "goes in task"),
    ],
)
def test_a_vector_refuses_what_does_not_fit_and_goes_on_as_before(name, options, attribute, value, cause):
    (ours, zeros), (theirs, _) = started(name, **options), started(name, **options)
    with pytest.raises(BpGymError, match=cause):
        ours.set_attr(attribute, value)
    for _ in range(4):
        assert data_equivalence(ours.step(zeros), theirs.step(zeros), exact=True)


@pytest.mark.parametrize("task", ["outages", ["wired", "outages"]])
def test_a_task_with_more_nodes_is_refused_though_its_links_fit(task):
    env = gym.make(NETWORK, task="wired").unwrapped
    with pytest.raises(BpGymError, match="max_nodes"):
        env.task = task
    assert (env.task, env.scenario.wired) == ("wired", True)


def test_one_action_refuses_a_scenario_whose_links_change():
    with pytest.raises(BpGymError, match="MobileRouting"):
        gym.make("bp_gym/Routing-v0", nodes=10).unwrapped.scenario = Scenario(nodes=10, failures=Failures())


def test_flows_that_share_their_sinks_fit_few_commodities():
    env = gym.make(NETWORK, nodes=10, flows_per_node=0.2).unwrapped
    env.scenario = Scenario(nodes=10, traffic=Traffic(sinks=2))
    assert env.reset(seed=0)[0]["commodity_mask"].sum() == 2


@pytest.mark.parametrize("env_name", ["Routing", "AdaptiveRouting", "LinkControl", "RoutingPadded", "NetworkControl"])
def test_a_scenario_that_exceeds_the_spaces_is_rejected_and_changes_nothing(env_name):
    env = gym.make(f"bp_gym/{env_name}-v0", nodes=10, slots=20).unwrapped
    with pytest.raises(BpGymError, match=r"max_links|max_nodes"):
        env.scenario = Scenario(nodes=40, slots=20)
    env.reset(seed=0)
    env.step(env.action_space.sample())
    assert env.instance.network.num_nodes == 10


def test_a_single_graph_plays_an_instance_with_more_links_than_its_spaces_hold():
    env = gym.make("bp_gym/Routing-v0", nodes=10).unwrapped
    observation, _ = env.reset(options={"instance": Scenario(nodes=40, slots=50).draw(0)})
    link_count = len(observation.nodes)
    assert link_count > env.max_links
    with pytest.raises(BpGymError, match=str(link_count)):
        env.step(env.action_space.sample())
    assert env.step(np.full(link_count, 0.04))[4]["num_links"] == link_count


def test_a_reward_for_duty_cycles_is_rejected_where_the_action_has_none():
    with pytest.raises(BpGymError, match="duty_mse"):
        gym.make("bp_gym/NodeRouting-v0", reward="duty_mse")


def test_listed_conflicts_are_not_replaced_when_nodes_move():
    drawn = Scenario(nodes=10).draw(0).network
    network = bp_gym.Network(10, drawn.links, drawn.conflicts, drawn.positions)
    with pytest.raises(BpGymError, match="conflict_radius="):
        gym.make("bp_gym/MobileRouting-v0", network=network)
    env = gym.make("bp_gym/MobileRouting-v0", network=network, conflict_radius=0, slots=200)
    env.reset(seed=0)
    assert {topology.network.conflict_radius for topology in env.unwrapped.instance.topologies} == {0}


@pytest.mark.parametrize("mode", ["SameStep", "NextStep"])
@pytest.mark.parametrize("by", ["step", "simulation"])
def test_a_vector_refuses_to_step_an_episode_that_ended_behind_its_back(by, mode):
    envs, zeros = started(threads=1, autoreset_mode=mode)
    envs.step(zeros)
    if by == "step":
        envs.envs[0].step(zeros[0]), envs.envs[0].step(zeros[0])
    else:
        envs.envs[0].episode.simulation.advance()
    with pytest.raises(ResetNeeded, match="environment 0"):
        envs.step(zeros)
    assert envs.envs[1].result.slots == 10


@pytest.mark.parametrize("options", [{}, {"wired": True}, {"record": True}])
def test_a_shared_generator_gives_the_same_instances_on_any_number_of_threads(options):
    def links(threads):
        envs, zeros = started(count=16, threads=threads, nodes=20, slots=10, **options)
        envs.set_attr("np_random", np.random.default_rng(1))
        return [envs.step(zeros)[4]["num_links"].tolist() for _ in range(3)]

    rng, scenario = np.random.default_rng(1), Scenario(nodes=20, slots=10, wired=options.get("wired", False))
    assert links(2) == links(1) == [[scenario.draw(rng).network.num_links for _ in range(16)] for _ in range(3)]


@pytest.mark.parametrize("how", [(), ("sync", {"autoreset_mode": "SameStep"})])
def test_to_sb3_keeps_the_frame_rate(how):
    metadata = to_sb3(started(PADDED, 2, *how, render_mode="rgb_array")[0]).metadata
    assert (metadata["render_fps"], "rgb_array" in metadata["render_modes"]) == (2, True)
