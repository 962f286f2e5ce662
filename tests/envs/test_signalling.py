"""Signalling, and users' schedulers, in every id and vector."""

import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from support import assert_same_result

import bp_gym
from bp_gym import TASKS, BpGymError, Controls, Failures, Signalling
from bp_gym.agents import Policy, Teacher
from bp_gym.agents.catalogue import NAMES
from bp_gym.envs.batch import pin_of
from bp_gym.envs.registration import ENTRY_POINTS

SMALL = {"nodes": 10, "slots": 60}
CONTROL = "bp_gym/LinkControl-v0"


def small(name, **options):
    options |= {"failures": Failures(25, 0.3)} if "Mobile" in name or "Control" in name else {}
    return SMALL | options | ({"interval": 7} if "Adaptive" in name or "Control" in name else {})


def play(env, steps=12):
    rng, found = np.random.default_rng(0), [env.reset(seed=0)]
    for _ in range(steps):
        found.append(env.step(rng.uniform(0.01, 0.4, env.action_space.shape).astype(np.float32)))
        if not hasattr(env, "num_envs") and found[-1][2]:
            break
    return found


@pytest.mark.parametrize("task", ["bidding-outages", "csma"])
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_batch_gives_the_reference_engines_episode_and_info_has_its_counts(name, task):
    ours, theirs = (gym.make(name, engine=engine, **small(name, task=task)) for engine in ("compiled", "reference"))
    assert data_equivalence(steps := play(ours), play(theirs), exact=True)
    assert_same_result(result := ours.unwrapped.result, theirs.unwrapped.result)
    counts = {"failed", "beacons", "collided" if task == "csma" else "bids"}
    assert steps[-1][4].keys() - {"latency", "delivery_rate", "throughput", "duty_cycle", "num_links"} == counts
    assert all(steps[-1][4][count] == getattr(result, count).sum() > 0 for count in counts)
    ours.reset()
    assert pin_of(ours.unwrapped.episode)


@pytest.mark.parametrize("name", ["bp_gym/RoutingPadded-v0", "bp_gym/LinkControlPadded-v0"])
def test_a_vector_that_mixes_tasks_equals_gymnasiums(name):
    options = small(name, task=["default", "bidding", "csma"]) | {"failures": None}
    ours = gym.make_vec(name, 4, threads=2, autoreset_mode="NextStep", **options)
    assert data_equivalence(play(ours), play(gym.make_vec(name, 4, "sync", **options)), exact=True)


@pytest.mark.parametrize("name", NAMES)
def test_every_rule_and_agent_plays_under_signalling(name):
    for task in "bidding", "csma":
        result = Policy.named(name).run(TASKS[task].changed(nodes=8, slots=150).draw(1))
        assert result.beacons.all() and result.bids.any() == (task == "bidding") and not result.saw_future


def test_rules_that_do_not_go_with_the_signalling_are_refused_when_the_environment_is_made():
    for options in {"maintenance": "neighbour"}, {"selection": "literal"}, {"scheduler": bp_gym.local_greedy}:
        with pytest.raises(BpGymError, match=r"Leave|Use"):
            gym.make("bp_gym/AdaptiveRouting-v0", task=["default", "csma"], **options)
    env = gym.make(CONTROL, signalling={"beacons": 4})
    assert env.unwrapped.scenario.signalling == Signalling(beacons=4)
    with pytest.raises(BpGymError, match="sets thresholds"):
        env.reset(seed=0)
        quiet = Policy(controller=lambda own: Controls(threshold=np.ones(len(own.present))), selection="shared")
        Teacher(quiet, env)()


class Lottery:
    """One link at random."""

    threads = frozenset()

    def reset(self, seed):
        self.rng = np.random.default_rng(seed)

    def __call__(self, utility, conflicts):
        Lottery.threads |= {threading.get_ident()}
        return np.arange(len(utility)) == (utility * self.rng.random(len(utility))).argmax()


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_the_greedy_scheduler_in_python_gives_the_usual_episode(name):
    episodes = (
        play(gym.make(name, scheduler=own, **small(name, task="default"))) for own in (None, bp_gym.local_greedy)
    )
    assert data_equivalence(*episodes, exact=True)


def test_a_scheduler_with_state_trains_as_it_is_scored_and_also_runs_the_baseline():
    options = SMALL | {"scheduler": Lottery(), "reward": "improvement", "signalling": Signalling(beacons=3)}
    envs = gym.make_vec(CONTROL, 3, threads=2, autoreset_mode="NextStep", interval=60, **options)
    envs.reset(seed=0)
    rewards = envs.step(np.zeros(envs.action_space.shape))[1]
    for result, reward in zip(envs.get_attr("result"), rewards, strict=True):
        schemes = bp_gym.Scheme("1/r", 4), "sp-r-min"
        ours, baseline = (Policy(own, None, "shared", scheduler=Lottery()).run(result.instance) for own in schemes)
        assert_same_result(result, ours)
        assert reward == pytest.approx(np.log(baseline.latency / ours.latency)) and result.scheduled.sum() <= 60
    assert Lottery.threads == {threading.get_ident()}
    with pytest.raises(BpGymError, match="Give an object of it"):
        gym.make(CONTROL, scheduler=Lottery)
