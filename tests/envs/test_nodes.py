import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from support import play, requires_pettingzoo, run_python

import bp_gym
from bp_gym import COMMODITY_FEATURES, NODE_FEATURES, BpGymError, Scenario, Scheme
from bp_gym.agents import Policy, from_padded, from_sb3

SMALL = {"nodes": [12, 16], "slots": 230}


@requires_pettingzoo
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [SMALL, {"task": "failures", "reward": "local"}])
def test_pettingzoos_own_tests(options):
    from pettingzoo.test import parallel_api_test, parallel_seed_test

    parallel_api_test(bp_gym.parallel_env(**options))
    parallel_seed_test(lambda: bp_gym.parallel_env(**options))


def test_zeros_route_like_four_times_sp_r_min_under_shared():
    env, instance = gym.make("bp_gym/NodeRouting-v0", **SMALL), Scenario(**SMALL).draw(0)
    expected = Policy(Scheme("1/r", 4), None, "shared").run(instance).latency
    assert play(env, instance, lambda _: np.zeros(env.action_space.shape)) == expected


@requires_pettingzoo
def test_a_team_gets_the_latency_of_the_central_agent_and_rewards_that_add_up():
    team, central = bp_gym.parallel_env(**SMALL), gym.make("bp_gym/NodeRouting-v0", **SMALL)
    size, instance = team.action_space("node_0").shape[0], Scenario(nodes=12, slots=230).draw(0)

    def each(observations):
        return {name: np.sin(own[size : 2 * size] + own.sum()) for name, own in observations.items()}

    def all_at_once(observation):
        return np.concatenate(list(each(dict(enumerate(observation.reshape(16, -1)))).values()))

    (observations, _), total = team.reset(options={"instance": instance}), 0
    while team.agents:
        observations, rewards, _, _, infos = team.step(each(observations))
        total += rewards["node_3"]
    latency = play(central, instance, all_at_once)
    assert infos["node_0"]["latency"] == latency == Policy.of(from_padded(each, team)).run(instance).latency
    assert total == pytest.approx(-latency / 230)


@requires_pettingzoo
def test_a_node_sees_its_own_queues_and_padding_is_zero(line):
    team = bp_gym.parallel_env(nodes=6, interval=1, reward="local")
    team.reset(options={"instance": line})
    observations, rewards, *_ = team.step(dict.fromkeys(team.agents, np.zeros(4)))
    blocks = [own[: -len(NODE_FEATURES)].reshape(len(COMMODITY_FEATURES), 3) for own in observations.values()]
    seen = dict(zip(COMMODITY_FEATURES, np.stack(blocks, axis=1), strict=True))
    assert seen["mask"].tolist() == [[1, 0, 0]] * 4 + [[0, 0, 0]] * 2
    assert 10 * np.expm1(seen["queue"][:, 0]) == pytest.approx([1, 2, 0, 0, 0, 0])
    assert np.expm1(seen["distance"][:4, 0]) == pytest.approx([3, 2, 1, 0])
    assert not observations["node_5"].any()
    assert list(rewards.values()) == pytest.approx([-1 / 24, -2 / 24, 0, 0, 0, 0])
    with pytest.raises(BpGymError, match="node_1"):
        team.step({"node_0": np.zeros(4)})


def test_without_pettingzoo_the_error_says_what_to_install():
    code = "import sys, bp_gym; sys.modules['pettingzoo'] = None\ntry: bp_gym.parallel_env()\n"
    message = run_python(code + "except bp_gym.BpGymError as error: print(error)").stdout
    assert "bp-gym[pettingzoo]" in message
    assert "Python 3.14" in message


@requires_pettingzoo
def test_a_model_trained_through_supersuit_becomes_a_team(tmp_path):
    import supersuit

    team, instance = bp_gym.parallel_env(**SMALL), Scenario(**SMALL).draw(0)
    envs = supersuit.concat_vec_envs_v1(supersuit.pettingzoo_env_to_vec_env_v1(team), 2, base_class="stable_baselines3")
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=32, learning_rate=0.01).learn(128)
    model.save(tmp_path / "model")
    observations, _ = team.reset(options={"instance": instance})
    while team.agents:
        actions, _ = model.predict(np.stack(list(observations.values())), deterministic=True)
        observations, *_, infos = team.step(dict(zip(observations, actions, strict=True)))
    for agent in (from_sb3(model), from_sb3(PPO.load(tmp_path / "model")), from_sb3(model, team)):
        assert Policy.of(agent).run(instance).latency == infos["node_0"]["latency"]


@requires_pettingzoo
@pytest.mark.filterwarnings("ignore:PettingZoo in TorchRL")
def test_torchrl_steps_the_team_and_reads_its_state():
    from torchrl.envs import PettingZooWrapper, check_env_specs

    team, central = bp_gym.parallel_env(**SMALL), gym.make("bp_gym/NodeRouting-v0", **SMALL)
    team.reset(seed=0)
    assert team.state() in team.state_space
    np.testing.assert_array_equal(team.state(), central.reset(seed=0)[0])
    check_env_specs(env := PettingZooWrapper(team, return_state=True))
    assert env.rollout(9)["next", "state"].shape == (3, *team.state_space.shape)
