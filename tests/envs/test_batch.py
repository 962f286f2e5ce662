"""The compiled batch gives what Gymnasium's own sync vector gives."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize
from support import play

from bp_gym import BpGymError, Fading, Failures, Losses, Mobility, Scenario, Scheme, Traffic
from bp_gym.agents import Policy, from_sb3, to_sb3
from bp_gym.envs import threads as vector_threads
from bp_gym.envs.registration import ENTRY_POINTS

CONTROL = "bp_gym/LinkControlPadded-v0"
SMALL = {"nodes": [9, 14, 20], "slots": 60}
HARSH = {"losses": Losses((0.1, 0.4), 8), "fading": Fading(0.7, 20), "buffer": 40, "deadline": 12}
CASES = {
    "plain": {},
    "harsh": HARSH | {"reward": "waiting", "selection": "shared"},
    "moves": HARSH | {"mobility": Mobility(25), "reward": "improvement"},
    "failures": {"failures": Failures(20, 0.6), "losses": Losses(0.2), "reward": "duty_mse"},
    "no links": {"failures": Failures(30, 1), "reward": "delivery"},
    "many runs": {"traffic": Traffic(0, 40.0, sinks=1), "scheme": Scheme("hops", 1, "hol"), "slots": 400},
    "truncated": {"max_episode_steps": 2, "scheme": "edr-expq", "reward": "throughput"},
}


@pytest.fixture(autouse=True)
def threads_for_any_work(monkeypatch):
    monkeypatch.setattr(vector_threads, "_WORTH_A_THREAD", 1e-9)


def options_of(name, case="plain"):
    if "/Routing" in name and case in ("moves", "failures", "no links"):
        conflicts = {"conflicts": case == "moves"} if "Padded" in name else {}
        return SMALL | {"selection": {"moves": "literal"}.get(case, "released")} | conflicts
    terms = gym.make(name).unwrapped.terms
    timing = {"interval": 150 if case == "many runs" else 13} if terms.interval else {}
    options = SMALL | timing | CASES[case]
    if options.get("reward") == "duty_mse" and not terms.gives_duty_cycles:
        options["reward"] = "latency"
    return options


def refuse_python(envs):
    def refuse(action):
        raise AssertionError("It left the compiled path.")

    for env in envs.envs:
        env.step = refuse


@pytest.mark.parametrize(("threads", "mode"), [(1, "SameStep"), (2, "SameStep"), (2, "NextStep")])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_batch_equals_the_sync_vector_and_writes_no_array_twice(name, case, threads, mode):
    options = options_of(name, case)
    ours = gym.make_vec(name, 5, threads=threads, autoreset_mode=mode, **options)
    theirs, kept = gym.make_vec(name, 5, "sync", {"autoreset_mode": mode}, **options), []
    refuse_python(ours)
    assert data_equivalence(ours.reset(seed=1), theirs.reset(seed=1), exact=True)
    ours.action_space.seed(0)
    for step in range(12):
        if step % 3 != 2:  # every third repeats the last
            actions = ours.action_space.sample()
        kept.append((ours.step(actions), copy.deepcopy(theirs.step(actions))))
    for found, expected in kept:
        assert data_equivalence(found, expected, exact=True)
    ours.close()


@pytest.mark.parametrize("selection", ["literal", "released"])
def test_the_other_selections_and_gains_alone(selection):
    options = options_of(CONTROL, "failures") | {"selection": selection, "conflicts": True}
    ours, theirs = (
        gym.make_vec(CONTROL, 3, **options),
        gym.make_vec(CONTROL, 3, "sync", {"autoreset_mode": "SameStep"}, **options),
    )
    ours.reset(seed=0), theirs.reset(seed=0), ours.action_space.seed(0), refuse_python(ours)
    for _ in range(8):
        actions = ours.action_space.sample() * np.repeat([0, 1], ours.action_space.shape[1] // 2)
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


@pytest.mark.parametrize("name", [name for name in ENTRY_POINTS if "/Routing" not in name])
def test_python_and_compiled_code_can_take_turns_on_an_episode(name):
    options = options_of(name, "moves")
    ours, theirs = (
        gym.make_vec(name, 3, **options),
        gym.make_vec(name, 3, "sync", {"autoreset_mode": "SameStep"}, **options),
    )
    ours.reset(seed=0), theirs.reset(seed=0), ours.action_space.seed(0)
    meddling = [
        lambda envs: envs.envs[1].reset(seed=9),
        lambda envs: envs.envs[1].step(actions[1]),
        lambda envs: envs.reset(seed=3, options={"reset_mask": np.array([True, False, False])}),
        lambda envs: envs.envs[2].unwrapped.result.latency,
    ]
    for step in range(12):
        actions = ours.action_space.sample()
        assert data_equivalence(meddling[step % 4](ours), meddling[step % 4](theirs), exact=True)
        ours = pickle.loads(pickle.dumps(ours)) if step % 5 == 4 else ours
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


@pytest.mark.parametrize("name", [CONTROL, "bp_gym/NetworkControl-v0"])
def test_a_large_network_stays_in_the_batch_though_python_would_renumber_it(name):
    options = {"nodes": 230, "flows_per_node": 0.5, "slots": 15, "interval": 6, "buffer": (20, 60)}
    ours, theirs = (
        gym.make_vec(name, 2, **options),
        gym.make_vec(name, 2, "sync", {"autoreset_mode": "SameStep"}, **options),
    )
    ours.reset(seed=0), theirs.reset(seed=0), ours.action_space.seed(0), refuse_python(ours)
    for actions in [ours.action_space.sample()] * 4:
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


@pytest.mark.parametrize("options", [{"engine": "reference"}, {"maintenance": "neighbour"}])
def test_what_leaves_the_compiled_path_still_equals_the_sync_vector(options):
    options = {"nodes": 9, "slots": 15} | options
    ours, theirs = (
        gym.make_vec(CONTROL, 2, **options),
        gym.make_vec(CONTROL, 2, "sync", {"autoreset_mode": "SameStep"}, **options),
    )
    ours.reset(seed=0), theirs.reset(seed=0)
    for actions in [ours.action_space.sample()] * 3:
        assert data_equivalence(ours.step(actions), theirs.step(actions), exact=True)


@pytest.mark.parametrize("threads", [1, 2])
def test_an_error_names_its_episode_and_a_reset_mends_it(threads):
    def reward(outcome):
        return 1 / (outcome.result.instance is not doomed)

    envs, doomed = gym.make_vec(CONTROL, 4, threads=threads, reward=reward, **SMALL), None
    with pytest.raises(ResetNeeded, match="reset"):
        envs.step(zeros := np.zeros(envs.action_space.shape))
    envs.reset(seed=0)
    with pytest.raises(BpGymError, match=r"environment 2.*nan"):
        envs.step(np.where(np.arange(4)[:, None] == 2, np.nan, zeros))
    expected, doomed = envs.step(zeros), envs.envs[3].instance
    with pytest.raises(ZeroDivisionError, match="environment 3"):
        envs.step(zeros)
    envs.reset(seed=0)
    assert data_equivalence(envs.step(zeros), expected, exact=True)


def test_each_environment_can_start_on_an_instance_of_its_own():
    envs, instances = gym.make_vec(CONTROL, 3, **SMALL), [Scenario(**SMALL).draw(seed) for seed in range(3)]
    envs.reset(seed=0, options={"instance": instances})
    for _ in range(6):
        info = envs.step(np.zeros(envs.action_space.shape))[4]
    alone = [
        play(gym.make(CONTROL, **SMALL), one, lambda seen: np.zeros(envs.action_space.shape[1])) for one in instances
    ]
    assert info["final_info"]["latency"].tolist() == alone
    with pytest.raises(BpGymError, match="each of the 3"):
        envs.reset(options={"instance": instances[1:]})


@pytest.mark.parametrize("threads", [1, 2])
def test_a_draw_that_fails_leaves_no_episode_half_run(threads):
    envs = gym.make_vec("bp_gym/RoutingPadded-v0", 3, threads=threads, **SMALL)
    envs.reset(seed=0)
    envs.envs[1].scenario = Scenario(nodes=30, density=0.02)
    with pytest.raises(BpGymError, match=r"environment 1.*connected"):
        envs.step(zeros := np.zeros(envs.action_space.shape))
    assert [env.result.slots for env in envs.envs] == [0, SMALL["slots"], 0]
    with pytest.raises(ResetNeeded):
        envs.step(zeros)


def test_sb3_gets_the_steps_of_its_own_vector():
    ours, theirs = to_sb3(gym.make_vec(CONTROL, 3, **SMALL)), make_vec_env(lambda: gym.make(CONTROL, **SMALL), 3)
    ours.seed(5), theirs.seed(5)
    assert data_equivalence(ours.reset(), dict(theirs.reset()), exact=True)
    for _ in range(8):
        actions = ours.env.action_space.sample()
        (seen, *ends, infos), (expected, *expected_ends, their_infos) = ours.step(actions), theirs.step(actions)
        assert data_equivalence((seen, ends), (dict(expected), expected_ends), exact=True)
        for info, their_info in zip(infos, their_infos, strict=True):
            assert info.keys() == their_info.keys() - {"episode"}
            np.testing.assert_equal(info, {name: their_info[name] for name in info})


def test_a_model_trained_on_the_batch_under_sb3s_wrappers_keeps_its_latency():
    envs = VecNormalize(VecMonitor(to_sb3(gym.make_vec(CONTROL, 4, **SMALL | HARSH))))
    model = PPO("MultiInputPolicy", envs, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(32)
    model.policy.action_net.weight.data *= 100
    instance = Scenario(**SMALL | HARSH).draw(0)
    played = play(
        gym.make(CONTROL, **SMALL),
        instance,
        lambda seen: model.predict(envs.normalize_obs(seen), deterministic=True)[0],
    )
    assert Policy.of(from_sb3(model)).run(instance).latency == played
    assert [episode["l"] for episode in model.ep_info_buffer] == [6] * 4
    with pytest.raises(BpGymError, match="Padded"):
        to_sb3(gym.make_vec("bp_gym/LinkControl-v0", 2))
