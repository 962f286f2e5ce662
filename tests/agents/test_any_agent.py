"""An agent gets the same latency through `Policy` and `evaluate` as in its environment."""

import dataclasses

import gymnasium as gym
import networkx as nx
import numpy as np
import pytest
from support import assert_same_result, play

from bp_gym import ADAPTIVE_FEATURES, SCHEMES, BpGymError, BpGymWarning, Scenario, simulate
from bp_gym.agents import Policy, from_padded
from bp_gym.agents.catalogue import NAMES
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate import evaluate
from bp_gym.scenarios.fixed import fixed_instance

SMALL = {"nodes": 14, "slots": 230}
RUN = {"networks": 4, "draws": 2, "progress": False}


class Forgetful:
    """Its action depends on the seed, on all that it saw before, and on the observation."""

    def __init__(self, size, seeds):
        self.size, self.tell = size, seeds.append  # a copy still tells the same list

    def reset(self, seed):
        self.rng, self.memory = np.random.default_rng(seed), 0.0
        self.tell(seed)

    def __call__(self, observation):
        is_dict = isinstance(observation, dict)
        values = np.concatenate([*observation.values()]) if is_dict else getattr(observation, "nodes", observation)
        self.memory += float(values.astype(float).sum())
        return (self.rng.random(self.size) + self.memory) % 1


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_a_stateful_agent_gets_its_environments_latency_on_any_number_of_threads(name):
    terms = {
        "selection": "shared",
        "maintenance": "neighbour",
        "signalling": None,
        "scheme": "edr-expq" if "Node" in name or "Control" in name else "sp-xr-expq",
    }
    env, seeds = gym.make(name, **SMALL | terms | ({"interval": 70} if "Adapt" in name else {})), []
    agent, scenario = Forgetful(env.action_space.shape[0], seeds), env.unwrapped.scenario
    one, four = (evaluate([from_padded(agent, env)], [], scenario=scenario, workers=k, **RUN).rows for k in (1, 4))
    assert one.equals(four)
    instance_seeds = seeds[: len(one)]  # later ones include those of the receptive field's probes
    assert len(set(instance_seeds)) == len(one)
    for row, seed in zip(one.itertuples(), instance_seeds, strict=True):
        agent.reset(seed)
        latency = play(env, fixed_instance(scenario, False, 0, 14, row.network, row.draw), agent)
        assert row.latency == pytest.approx(latency, rel=1e-12)


def test_a_plain_agent_acts_at_its_interval_wherever_the_slots_are_cut():
    def agent(observation):
        return 1 / np.sqrt(100 + observation.nodes[:, ADAPTIVE_FEATURES.index("backlog")])

    instance, policy = Scenario(**SMALL).draw(1), Policy("sp-xr-min", agent, interval=50)
    assert policy.run(instance).latency == play(gym.make("bp_gym/AdaptiveRouting-v0", interval=50), instance, agent)
    simulation = policy.start(instance)
    while not simulation.done:
        policy.advance(simulation, 17)
    assert_same_result(simulation.result(), policy.run(instance))
    given = evaluate([agent], [], scenario=Scenario(**SMALL), interval=50, **RUN).rows
    agent.interval = 50
    assert evaluate([agent], [], scenario=Scenario(**SMALL), **RUN).rows.equals(given)


def test_state_that_cannot_be_copied_makes_instances_take_turns():
    state = {}

    def agent(observation):
        return state["rng"].random(len(observation.nodes))

    agent.reset = lambda seed: state.update(rng=np.random.default_rng(seed))
    one, four = (evaluate([agent], [], scenario=Scenario(**SMALL), interval=5, workers=k, **RUN).rows for k in (1, 4))
    assert one.equals(four)


def test_wrappers_are_repeated_or_refused_by_name():
    env = gym.wrappers.FlattenObservation(gym.make("bp_gym/AdaptiveRoutingPadded-v0", **SMALL))
    env = normaliser = gym.wrappers.NormalizeObservation(env)
    env = gym.wrappers.RecordEpisodeStatistics(gym.wrappers.ClipAction(env))
    instance = env.unwrapped.scenario.draw(0)

    def function(flat):
        return 3 * flat[: env.action_space.shape[0]]

    play(env, env.unwrapped.scenario.draw(1), function)
    agent, normaliser.update_running_mean = from_padded(function, env), False
    assert Policy.of(agent).run(instance).latency == play(env, instance, function)
    with pytest.raises(BpGymError, match="FrameStackObservation"):
        from_padded(function, gym.wrappers.FrameStackObservation(env, 2))


@pytest.mark.parametrize("mode", [None, "sync", "async"])
def test_a_vector_environment_gives_its_terms(mode):
    envs = gym.make_vec("bp_gym/AdaptiveRoutingPadded-v0", 2, mode, interval=30, scheme="sp-x", **SMALL)
    agent = from_padded(lambda observation: observation["mask"] * 0.0, envs)
    envs.close()
    assert (agent.scheme, agent.interval) == ("sp-x", 30)


@pytest.mark.parametrize("link_rate", [(1, 4), (10, 42), (2000, 8000)])
def test_the_log_action_holds_at_any_rate(link_rate):
    env = gym.make("bp_gym/RoutingPadded-v0", link_rate=link_rate, **SMALL)
    instance, action = env.unwrapped.scenario.draw(0), np.resize([-1.0, 1.0, 0.25], env.action_space.shape)
    weights = SCHEMES["sp-r-min"].weights(instance.mean_rates) / 16 ** action[: instance.network.num_links]
    assert play(env, instance, lambda _: action) == simulate(instance, weights).latency


def test_a_table_of_duty_cycles_and_a_class_get_their_cure():
    with pytest.raises(BpGymError, match=r"shape \(\d+, 2\).*one for each"):
        Policy("sp-xr", lambda observation: observation.nodes[:, :2] * 0).run(Scenario(**SMALL).draw(0))
    with pytest.raises(BpGymError, match=r"Forgetful\(\)"):
        evaluate([Forgetful])


@pytest.mark.parametrize("name", NAMES)
def test_every_name_routes(name):
    assert Policy.named(name).run(Scenario(**SMALL).draw(0)).delivery_rate > 0.2


def test_the_rules_and_the_learner_reach_their_ratios_on_fresh_instances():
    names = ["prices", "prices-priority", "priority-gnn"]
    found = evaluate(names, ["sp-r-min"], fresh=True, seed=1, networks=20, draws=1, baseline="prices-priority")
    summary = found.summary.set_index("policy")
    assert (summary.loc[names, "latency"] / summary.loc["sp-r-min", "latency"] < [0.71, 0.57, 0.55]).all()
    assert summary.loc["priority-gnn", "latency_geometric_ratio_high"] < 1
    assert summary.loc["priority-gnn", "delivery_rate"] >= summary.loc["sp-r-min", "delivery_rate"]


def test_shortest_path_keeps_to_it_and_a_rule_keeps_its_selection():
    scenario = Scenario(nodes=30, flows=[(0, 29, 40.0)], slots=100)
    instance, policy = scenario.draw(0), Policy.named("shortest-path")
    graph = instance.network.to_networkx()
    for (i, j), rate in zip(instance.network.links.tolist(), instance.mean_rates, strict=True):
        graph.edges[i, j]["weight"] = 1 / rate
    path = nx.shortest_path(graph, 0, 29, "weight")
    for selection in ("held", "shared"):
        result = dataclasses.replace(policy, selection=selection).run(instance)
        assert set(result.links[result.carried > 0].ravel()) == set(path)
    with pytest.warns(BpGymWarning, match="keeps the selection shared"):
        evaluate(["prices"], [], scenario=scenario, selection="literal", **RUN)
