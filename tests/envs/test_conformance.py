"""One suite over every id, with warnings as failures."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode

from bp_gym import TASKS, BpGymError, Scheme, Traffic
from bp_gym.agents import Policy
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.envs.rewards import REWARDS

SMALL = {"nodes": [12, 16], "slots": 230}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=ENTRY_POINTS)
def name(request):
    return request.param


def play(env, seed=None):
    """One episode's transitions, under a fixed action."""
    steps = [env.reset(seed=seed)]
    while len(steps) == 1 or not steps[-1][2]:
        steps.append(env.step(np.linspace(0.02, 0.2, env.action_space.shape[0])))
    return steps


def test_gymnasiums_checker_gives_no_warning(name):
    check_env(gym.make(name).unwrapped)


def test_one_seed_gives_one_episode_and_successive_resets_differ(name):
    env = gym.make(name, **SMALL)
    first, second = play(env, 3), play(env)
    assert data_equivalence(first, play(gym.make(name, **SMALL), 3), exact=True)
    assert first[-1][4]["latency"] != second[-1][4]["latency"]
    assert first[0][1].keys() == first[-1][4].keys()
    assert all(step[0] in env.observation_space for step in first)


def test_engines_give_the_same_episode(name):
    episodes = (play(gym.make(name, engine=engine, **SMALL), 0) for engine in ("compiled", "reference"))
    assert data_equivalence(*episodes, exact=True)


@pytest.mark.parametrize(
    ("reward", "metric"),
    [
        ("latency", lambda info: -info["latency"] / 230),
        ("delivery", lambda info: info["delivery_rate"]),
        ("throughput", lambda info: info["throughput"]),
        (lambda outcome: outcome.result.latency**2, lambda info: info["latency"] ** 2),
    ],
)
def test_rewards_add_up_to_the_episodes_metric(name, reward, metric):
    _, *steps = play(gym.make(name, reward=reward, **SMALL), 0)
    assert sum(step[1] for step in steps) == pytest.approx(metric(steps[-1][4]))


def test_improvement_adds_up_to_the_log_ratio_on_the_same_luck(name):
    _, *steps = play(gym.make(name, reward="improvement", baseline="edr", **SMALL), 0)
    env = gym.make(name, **SMALL).unwrapped
    env.reset(seed=0)
    baseline = Policy("edr", selection=env.selection).run(env.instance).latency
    assert sum(step[1] for step in steps) == pytest.approx(np.log(baseline / steps[-1][4]["latency"]))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("reward", REWARDS)
def test_a_copy_goes_on_like_the_original(name, clone, reward):
    if reward == "duty_mse" and not gym.make(name).unwrapped.terms.gives_duty_cycles:
        with pytest.raises(BpGymError, match="duty_mse"):
            gym.make(name, reward=reward)
        return
    env = gym.make(name, reward=reward, **SMALL)
    action = np.full(env.action_space.shape, 0.1)
    env.reset(seed=0)
    done = False
    while not done:
        twin, step = clone(env), env.step(action)
        assert data_equivalence(twin.step(action), step, exact=True)
        done = step[2]
    assert data_equivalence(play(clone(env)), play(env), exact=True)


def test_bad_actions_are_refused_and_lose_nothing(name):
    env = gym.make(name, **SMALL)
    expected, good = play(env, 0)[1], np.linspace(0.02, 0.2, env.action_space.shape[0])
    links = env.reset(seed=0)[1]["num_links"]
    enough = len(good) if "/N" in name or "Local" in name else links * (1 + ("Control" in name))
    for bad in (
        good[: enough - 1],
        np.resize(good, enough + 1),
        good * np.nan,
        good + 1,
        good - 2,
        good[None],
        "fast",
        None,
    ):
        with pytest.raises(ValueError, match="action"):
            env.step(bad)
    good = good.reshape(2, -1)[:, :links].ravel() if "LinkControl" in name else good
    assert data_equivalence(env.step(good[:enough]), expected, exact=True)


def test_a_step_needs_a_running_episode(name):
    env = gym.make(name, **SMALL).unwrapped
    with pytest.raises(ResetNeeded, match="reset"):
        env.step(env.action_space.sample())
    play(env, 0)
    with pytest.raises(ResetNeeded, match="over"):
        env.step(env.action_space.sample())


@pytest.mark.parametrize("option", ["scheme", "selection", "reward", "traffic", "engine", "baseline"])
def test_an_unknown_name_lists_the_known(name, option):
    with pytest.raises(BpGymError, match=r"Unknown .* 'nonsense'.* Choose from"):
        gym.make(name, **{option: "nonsense"})


@pytest.mark.parametrize("mode", ["sync", "async"])
def test_the_threaded_vector_env_equals_gymnasiums(name, mode):
    threaded = gym.make_vec(name, 3, **SMALL)
    options = {"autoreset_mode": AutoresetMode.SAME_STEP}
    if mode == "async" and isinstance(threaded.single_observation_space, gym.spaces.Graph):
        options["shared_memory"] = False
    reference = gym.make_vec(name, 3, mode, options, **SMALL)
    assert data_equivalence(threaded.reset(seed=0), reference.reset(seed=0), exact=True)
    threaded.action_space.seed(0)
    for _ in range(4):
        actions = threaded.action_space.sample()
        actual, expected = threaded.step(actions), reference.step(actions)
        assert data_equivalence(actual[:4], expected[:4], exact=True)
        assert actual[4].keys() == expected[4].keys()
        assert "latency" in actual[4].get("final_info", actual[4])
    twin = pickle.loads(pickle.dumps(threaded))
    assert data_equivalence(twin.step(actions)[:4], threaded.step(actions)[:4], exact=True)
    for envs in (threaded, reference, twin):
        envs.close()


@pytest.mark.parametrize("options", [{}, {"traffic": Traffic(0.2), "scheme": Scheme("1/r", 2)}, {"task": "interface"}])
def test_a_spec_passes_through_json(name, options):
    env = gym.make(name, **SMALL | options)
    assert data_equivalence(play(gym.make(EnvSpec.from_json(env.spec.to_json())), 0), play(env, 0), exact=True)


def test_a_mistyped_option_gets_its_cure_and_pythons_own_wording(name):
    with pytest.raises(TypeError, match=r"unexpected keyword argument 'rewrad'. Did you mean 'reward'") as caught:
        gym.make(name, rewrad="delivery")
    assert isinstance(caught.value, BpGymError)


@pytest.mark.parametrize("autoreset", ["NextStep", "SameStep"])
def test_make_vec_takes_gymnasiums_keywords(name, autoreset):
    options = {"max_episode_steps": 2, **SMALL}
    ours = gym.make_vec(name, 2, autoreset_mode=autoreset, **options)
    theirs = gym.make_vec(name, 2, "sync", {"autoreset_mode": autoreset}, **options)
    assert data_equivalence(ours.reset(seed=0), theirs.reset(seed=0), exact=True)
    for _ in range(5):
        actions = np.full(ours.action_space.shape, 0.1, np.float32)
        assert data_equivalence(ours.step(actions)[:4], theirs.step(actions)[:4], exact=True)


@pytest.mark.parametrize("task", ["interface", "failures"])
def test_a_task_is_the_same_scenario_under_every_id(name, task):
    if task == "failures" and name.startswith("bp_gym/Routing"):
        with pytest.raises(BpGymError, match="MobileRouting"):
            gym.make(name, task=task)
    else:
        assert gym.make(name, task=task).unwrapped.scenario == TASKS[task]
