"""In every state, a vector behaves like Gymnasium's sync one. `make test` also runs this with bounds checks."""

import copy
import os
import pickle
import signal
import threading

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from gymnasium.utils.env_checker import data_equivalence
from support import play

from bp_gym import BpGymError, Failures, Losses, Scenario, Scheme
from bp_gym.agents import Policy, from_padded, to_sb3
from bp_gym.envs import threads

CONTROL, COUNT = "bp_gym/LinkControlPadded-v0", 3
SMALL = {"nodes": 9, "slots": 24}
SCENARIOS = [
    Scenario(**SMALL),
    Scenario(**SMALL, losses=Losses(0.3, 5), buffer=20, deadline=9),
    Scenario(**SMALL, failures=Failures(10, 0.3)),
]


class Unlucky(Scenario):
    def draw(self, seed):
        if (rng := np.random.default_rng(seed)).random() < 0.2:
            raise ArithmeticError
        return super().draw(rng)


def fragile(outcome):
    """It fails in some steps, and in the same ones in both vectors."""
    return np.nan if outcome.result.arrived.sum() % 9 == 1 else -outcome.result.latency


def outcome_of(call, *arguments, **keywords):
    try:
        return copy.deepcopy(call(*arguments, **keywords))
    except (BpGymError, ArithmeticError, ResetNeeded) as error:
        return type(error)


class Pair:
    """Our vector and Gymnasium's. Each public method is a move that holds them equal."""

    def __init__(self, name, mode, rng, **options):
        self.ours = gym.make_vec(name, COUNT, threads=2, autoreset_mode=mode, **SMALL, **options)
        self.theirs = gym.make_vec(name, COUNT, "sync", {"autoreset_mode": mode}, **SMALL, **options)
        self.mode, self.rng, self.steps = mode, rng, 0
        self._both(lambda envs: envs.reset(seed=0))

    def _both(self, call):
        found, expected = outcome_of(call, self.ours), outcome_of(call, self.theirs)
        assert found is expected if isinstance(expected, type) else data_equivalence(found, expected, exact=True)
        for env in self.theirs.envs:  # a reset that fails keeps the episode, but Gymnasium's limit forgets its steps
            if isinstance(env, gym.wrappers.TimeLimit) and expected is ArithmeticError:
                env._elapsed_steps = int(env.unwrapped.episode.clock[-1])
        return not isinstance(expected, type)

    def _actions(self):
        space = self.ours.action_space
        return self.rng.uniform(space.low, space.high).astype(np.float32)

    def _resting(self):
        return self.theirs._autoreset_envs & (self.mode == "NextStep")

    def step(self):
        actions = self._actions()
        over = np.array([episode.simulation.done for episode in self.theirs.get_attr("episode")]) & ~self._resting()
        if over.any() or (self.mode == "Disabled" and self.theirs._autoreset_envs.any()):
            # Gymnasium's would step the environments before that one, and then stop.
            assert outcome_of(self.ours.step, actions) is ResetNeeded
        else:
            self.steps += self._both(lambda envs: envs.step(actions))

    def refused_step(self):
        actions, index = self._actions(), self.rng.integers(COUNT)
        actions[index, 0] = self.rng.choice([np.nan, 2])
        if not self._resting()[index]:
            assert outcome_of(self.ours.step, actions) in (BpGymError, ResetNeeded)

    def partial_reset(self):
        mask, seed = self.rng.random(COUNT) < 0.5, int(self.rng.integers(99))
        mask[self.rng.integers(COUNT)] = True
        chosen = {"instance": SCENARIOS[self.rng.integers(3)].draw(seed)} if seed % 3 == 0 else {}
        # After an error or a member's own reset, Gymnasium's shows an observation that is out of date.
        self.theirs._env_obs = [episode.observe() for episode in self.theirs.get_attr("episode")]
        self._both(lambda envs: envs.reset(seed=seed, options={"reset_mask": mask.copy()} | chosen))

    def reset_members(self):
        self._both(lambda envs: envs.call("reset"))

    def copy(self):
        self.ours = copy.deepcopy(self.ours) if self.rng.random() < 0.5 else pickle.loads(pickle.dumps(self.ours))

    def set_attr(self):
        scenarios, schemes = [*SCENARIOS, Unlucky(**SMALL)], [Scheme("1/r", 2), Scheme("hops", 1, "expq")]
        name, choices = ("scenario", scenarios) if self.rng.random() < 0.7 else ("scheme", schemes)
        values = [choices[index] for index in self.rng.integers(len(choices), size=COUNT)]
        self.ours.set_attr(name, values), self.theirs.set_attr(name, values)


@pytest.mark.parametrize("mode", ["SameStep", "NextStep", "Disabled"])
@pytest.mark.parametrize("options", [{}, {"max_episode_steps": 3, "reward": "improvement"}, {"reward": fragile}])
@pytest.mark.parametrize("name", [CONTROL, "bp_gym/LinkControl-v0", "bp_gym/NodeRouting-v0"])
def test_random_moves_keep_both_vectors_equal(name, options, mode, monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1e-9)
    pair = Pair(name, mode, rng := np.random.default_rng([len(name), len(options), len(mode)]), interval=7, **options)
    moves = (
        [pair.step] * 8 + [pair.partial_reset] * 3 + [pair.refused_step, pair.reset_members, pair.copy, pair.set_attr]
    )
    for index in rng.integers(len(moves), size=150):
        moves[index]()
    assert pair.steps > 15


def started(name=CONTROL, count=COUNT, **options):
    envs = gym.make_vec(name, count, **SMALL | options)
    envs.reset(seed=0)
    return envs, np.zeros(envs.action_space.shape, np.float32)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_has_threads_of_its_own():
    envs, zeros = started(threads=2, interval=24)
    envs.step(zeros)
    expected = copy.deepcopy(envs).step(zeros)
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            os._exit(not data_equivalence(envs.step(zeros), expected, exact=True))
        finally:
            os._exit(1)
    assert os.waitpid(child, 0)[1] == 0


@pytest.mark.parametrize("kind", ["reward", "window"])
def test_windows_and_users_code_stay_on_the_callers_thread(kind, monkeypatch):
    seen = set()

    def note(*_):
        return seen.add(threading.get_ident()) or 0.0

    monkeypatch.setattr("bp_gym.envs.env.EpisodeEnv.render", note)
    envs, zeros = started(count=8, threads=2, **{"reward": note} if kind == "reward" else {"render_mode": "human"})
    for _ in range(4):
        envs.step(zeros)
    assert seen == {threading.get_ident()}


def test_an_option_that_cannot_be_set_says_so_and_a_task_can():
    envs, _ = started(task=["lossy", "buffers"])
    with pytest.raises(BpGymError, match="nodes cannot be set"):
        envs.set_attr("nodes", 5)
    envs.set_attr("task", "deadlines")
    envs.reset()
    assert {(one.network.num_nodes, one.mishaps) for one in envs.get_attr("instance")} == {(9, ("expired",))}
    with pytest.raises(BpGymError, match="list of all the tasks"):
        gym.make(CONTROL, task="lossy").set_wrapper_attr("task", "large")


def test_sb3_gets_statistics_from_a_vectors_wrapper_and_gives_each_its_options():
    envs, zeros = started()
    venv, instances = to_sb3(gym.wrappers.vector.RecordEpisodeStatistics(envs)), [one.draw(1) for one in SCENARIOS]
    venv.set_options([{"instance": instances[0]}, {"instance": instances[1]}, {}])
    venv.reset()
    assert venv.get_attr("instance")[:2] == instances[:2] and venv.get_attr("instance")[2] not in instances
    steps = [venv.step(zeros) for _ in range(3)]
    assert [info["episode"]["l"] for info in steps[-1][3]] == [3] * COUNT
    assert [info["episode"]["r"] for info in steps[-1][3]] == pytest.approx(sum(step[1] for step in steps))


@pytest.mark.parametrize(
    "wrap",
    [
        gym.wrappers.vector.ClipAction,
        lambda envs: gym.wrappers.vector.RescaleAction(envs, np.float32(0), np.float32(4)),
        lambda envs: gym.wrappers.vector.TransformAction(envs, np.tanh),
        lambda envs: gym.wrappers.vector.TransformObservation(envs, np.square),
        lambda envs: gym.wrappers.vector.DtypeObservation(envs, np.float16),
    ],
)
def test_a_vectors_wrappers_are_repeated(wrap):
    def act(seen):
        return np.resize(seen[..., ::3], envs.single_action_space.shape).clip(0, 1).astype(np.float32) * scale

    envs = wrap(gym.make_vec("bp_gym/NodeRouting-v0", 1, interval=6, autoreset_mode="NextStep", **SMALL))
    scale, instance = 1 if isinstance(envs, gym.vector.VectorObservationWrapper) else 3, SCENARIOS[0].draw(0)
    assert Policy.of(from_padded(act, envs)).run(instance).latency == play(envs, instance, lambda x: act(x)[None])[0]
