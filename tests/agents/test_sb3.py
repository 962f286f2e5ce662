from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from support import play

from bp_gym import FEATURES, BpGymError, Instance, Network, Scenario
from bp_gym.agents import GraphPolicy, Policy, from_sb3, load
from bp_gym.evaluate import evaluate

make = partial(gym.make, "bp_gym:bp_gym/RoutingPadded-v0", nodes=12, slots=60)
ON_POLICY = {"n_steps": 8, "batch_size": 8, "n_epochs": 2}
OFF_POLICY = {"buffer_size": 50, "learning_starts": 4, "batch_size": 4}


def predicting(model):
    return lambda observation: model.predict(observation, deterministic=True)[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("conflicts", [False, True])
@pytest.mark.parametrize("kind", ["", "Adaptive", "Mobile"])
def test_sb3s_checker_gives_no_warning(kind, conflicts):
    check_env(gym.make(f"bp_gym/{kind}RoutingPadded-v0", conflicts=conflicts))


@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (PPO, "MultiInputPolicy", ON_POLICY),
        (SAC, "MultiInputPolicy", OFF_POLICY),
        (TD3, "MultiInputPolicy", OFF_POLICY),
        (PPO, GraphPolicy, ON_POLICY),
        (A2C, GraphPolicy, {"policy_kwargs": {"layer": "attention"}}),
    ],
)
def test_algorithms_train_and_become_agents(algorithm, policy, options):
    env, instance = make(conflicts=policy is GraphPolicy), Scenario(nodes=12, slots=60).draw(0)
    model = algorithm(policy, env, seed=0, **options)
    before = model.policy.parameters_to_vector()
    assert (model.learn(16).policy.parameters_to_vector() != before).any()
    assert Policy.of(from_sb3(model)).run(instance).latency == play(env, instance, predicting(model))


@pytest.mark.parametrize("kind", ["Adaptive", "Mobile"])
def test_the_graph_policy_trains_on_the_sequential_environments(kind):
    options = {"nodes": 12, "slots": 250}
    model = PPO(GraphPolicy, gym.make(f"bp_gym/{kind}RoutingPadded-v0", conflicts=True, **options), **ON_POLICY)
    agent = from_sb3(model.learn(8))
    env = gym.make(f"bp_gym/{kind}Routing-v0", scheme=agent.scheme, **options)
    assert env.step(agent(env.reset(seed=0)[0]))[1] < 0


def test_subprocess_environments_work():
    envs = SubprocVecEnv([make] * 2, start_method="fork")
    envs.reset()
    _, rewards, done, infos = envs.step(np.zeros((2, *envs.action_space.shape)))
    envs.close()
    assert done.all()
    assert rewards == pytest.approx([-info["latency"] / 60 for info in infos])


def test_the_graph_policy_is_equivariant_blind_to_padding_and_takes_any_size(tmp_path):
    PPO(GraphPolicy, make(conflicts=True), seed=0, learning_rate=0.01, **ON_POLICY).learn(16).save(tmp_path / "ppo")
    model, instance = PPO.load(tmp_path / "ppo"), Scenario(nodes=12, slots=60).draw(0)
    links = instance.network.num_links
    order = np.random.default_rng(0).permutation(links)
    network = Network(12, instance.network.links[order], None, instance.network.positions, conflict_radius=1)
    shuffled = Instance(
        network, instance.mean_rates[order], instance.flows, instance.arrivals, instance.rates[:, order]
    )
    outputs = []
    for case, max_links in ((instance, 64), (instance, 203), (shuffled, 64)):
        observation = make(conflicts=True, max_links=max_links).reset(options={"instance": case})[0]
        observation["features"][links * len(FEATURES) :] = max_links % 7
        batch = {name: torch.tensor(part[None]) for name, part in observation.items()}
        action = torch.cat([torch.zeros(1, links), torch.rand(1, max_links - links)], dim=1)
        outputs.append((model.policy(batch, True)[0][0, :links], *model.policy.evaluate_actions(batch, action)))
    assert outputs[0][0].std() > 0
    torch.testing.assert_close(outputs[1], outputs[0])
    torch.testing.assert_close(outputs[2], (outputs[0][0][order], *outputs[0][1:]))
    assert Policy.of(from_sb3(model)).run(Scenario(nodes=200, slots=60).draw(0)).throughput > 0
    with pytest.raises(BpGymError, match="conflicts=True"):
        PPO(GraphPolicy, make())


@pytest.mark.parametrize("policy", ["MultiInputPolicy", GraphPolicy])
@pytest.mark.parametrize("kind", ["", "Adaptive", "Mobile"])
def test_a_model_keeps_its_terms_also_through_a_save(tmp_path, kind, policy):
    terms = {"scheme": "sp-xr-min-expq", "selection": "shared"} | ({"interval": 40} if kind == "Adaptive" else {})
    env = gym.make(f"bp_gym/{kind}RoutingPadded-v0", conflicts=True, nodes=12, slots=150, link_rate=(2, 9), **terms)
    model = PPO(policy, env, seed=0, learning_rate=0.02, **ON_POLICY).learn(16)
    model.save(tmp_path / "model")
    agents = [from_sb3(model), from_sb3(PPO.load(tmp_path / "model"))]
    if policy is GraphPolicy:
        agents[0].save(tmp_path / "weights")
        agents.append(load(tmp_path / "weights"))
    instance = env.unwrapped.scenario.draw(0)
    assert {Policy.of(agent).run(instance).latency for agent in agents} == {play(env, instance, predicting(model))}
    with pytest.raises(BpGymError, match="from_sb3"):
        load(tmp_path / "model.zip")


def test_threads_change_no_result_and_the_table_names_the_algorithm():
    model = PPO("MultiInputPolicy", make(), seed=0)
    model.policy.action_net.weight.data *= 100
    options = {"scenario": Scenario(nodes=12, slots=20), "networks": 10, "draws": 20}
    one, many = (evaluate([from_sb3(model)], [], workers=count, **options).rows for count in (1, 8))
    assert one.equals(many)
    assert set(one["policy"]) == {"PPO"}


def test_vec_normalize_is_honoured_or_refused_by_name(tmp_path):
    envs, instance = VecNormalize(DummyVecEnv([make])), Scenario(nodes=12, slots=60).draw(0)
    model = PPO("MultiInputPolicy", envs, seed=0, learning_rate=0.02, **ON_POLICY).learn(16)
    model.save(tmp_path / "model")
    envs.save(tmp_path / "statistics")
    played = play(make(), instance, lambda observation: predicting(model)(envs.normalize_obs(observation)))
    assert played != play(make(), instance, predicting(model))
    loaded = PPO.load(tmp_path / "model")
    for agent in (from_sb3(model), from_sb3(loaded, VecNormalize.load(tmp_path / "statistics", DummyVecEnv([make])))):
        assert Policy.of(agent).run(instance).latency == played
    for env in (None, make(), VecNormalize(DummyVecEnv([make]))):
        with pytest.raises(BpGymError, match="VecNormalize"):
            from_sb3(loaded, env)
    with pytest.raises(BpGymError, match="VecFrameStack"):
        from_sb3(PPO("MultiInputPolicy", VecFrameStack(DummyVecEnv([make]), 2)))


def test_normalised_rewards_alone_need_no_statistics(tmp_path):
    model = PPO("MultiInputPolicy", VecNormalize(DummyVecEnv([make]), norm_obs=False), seed=0, **ON_POLICY).learn(8)
    model.save(tmp_path / "model")
    instance = Scenario(nodes=12, slots=60).draw(0)
    agent = from_sb3(PPO.load(tmp_path / "model"))
    assert Policy.of(agent).run(instance).latency == play(make(), instance, predicting(model))


def test_the_graph_policy_gives_its_distribution_and_moves_to_larger_networks():
    small = PPO(GraphPolicy, make(conflicts=True), seed=0, learning_rate=0.01, **ON_POLICY).learn(8)
    observation, _ = small.policy.obs_to_tensor(make(conflicts=True).reset(seed=0)[0])
    action, _, log_probability = small.policy(observation)
    assert small.policy.get_distribution(observation).log_prob(action) == log_probability
    large = PPO(GraphPolicy, make(conflicts=True, nodes=40), **ON_POLICY)
    large.set_parameters(small.get_parameters())
    instance = Scenario(nodes=40, slots=60).draw(0)
    assert Policy.of(from_sb3(large)).run(instance).latency == Policy.of(from_sb3(small)).run(instance).latency
    assert large.learn(8).num_timesteps == 8


def test_a_model_that_does_not_remember_its_environment_needs_env():
    env = gym.make("bp_gym/RoutingPadded-v0", nodes=8, selection="shared")
    model = PPO("MultiInputPolicy", env, n_steps=64)
    model.env = None
    model.observation_space = gym.spaces.Dict(dict(env.observation_space))
    with pytest.raises(BpGymError, match="Give env="):
        from_sb3(model)
    assert from_sb3(model, env).selection == "shared"
