"""No public call may crash the interpreter, or leave an object that gives wrong results."""

import copy
import errno
import itertools
import os
import pickle
import signal
import threading
import time
from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from support import assert_same_result, run_python
from tensorboard.summary.writer.record_writer import RecordWriter

import bp_gym
from bp_gym import BpGymError, Failures, Mobility, Scenario, Scheme, Simulation, Traffic
from bp_gym.agents import Policy
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.train import MseConfig, train

WHOLE = [int, np.uint8, np.int8, np.int16, np.uint16, np.uint64, np.int64]
REAL = [float, np.float16, np.float32, np.longdouble, Fraction]
CLONES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value, 5)), lambda value: value]


class Mixer:
    """Gives each value in a random type or as a random kind of copy. Without a seed, it gives it as it is."""

    def __init__(self, seed=None):
        self.rng = None if seed is None else np.random.default_rng(seed)

    def __call__(self, value):
        kinds = {int: WHOLE, float: REAL}.get(type(value), CLONES)
        return value if self.rng is None else kinds[self.rng.integers(len(kinds))](value)

    def array(self, values):
        if self.rng is None:
            return values
        strided = np.repeat(values, 2)[::2]
        return [strided, values.astype(">f8"), values.astype(np.float16), values.tolist()][self.rng.integers(4)]


def scenario_of(odd, seed):
    changes = [{}, {"failures": Failures(odd(100), odd(0.25))}, {"mobility": Mobility(odd(90), odd(3), odd(0.125))}]
    traffic = odd(Traffic(odd(0.5), burst_slots=odd(100), sinks=odd(3)))
    return odd(Scenario(odd(20), traffic=traffic, rate_deviation=odd(100), slots=odd(127), **changes[seed % 3]))


@pytest.mark.parametrize("seed", range(12))
def test_copies_and_odd_numbers_change_no_simulation(seed):
    def result(odd):
        scheme = odd(Scheme("1/r", odd(100), ["queue", "hol", "sjb", "expq"][seed % 4]))
        policy = odd(Policy(scheme, selection=["held", "shared"][seed % 2], interval=odd(120)))
        simulation = policy.start(odd(scenario_of(odd, seed).draw(odd(seed))))
        while not simulation.done:
            spare, simulation = simulation, odd(simulation)
            simulation.forecast(odd(1)).advance(None, odd(127))
            assert len(simulation.past_rates(odd(127))) == simulation.slot
            if simulation is not spare:
                spare.advance(odd.array(np.ones(spare.topology.network.num_links)), odd(127))
            odd(policy).advance(simulation, odd(45))
        return odd(simulation.result())

    assert_same_result(result(Mixer(seed)), result(Mixer()))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_copies_resets_and_odd_numbers_change_no_environment(name, seed):
    def rewards(odd):
        options = {"interval": odd(100)} if gym.make(name).unwrapped.terms.interval else {}
        env, found = gym.make(name, nodes=odd(12), slots=300, max_links=odd(127), **options).unwrapped, []
        for steps in (1, 9, 9):
            env.reset(seed=seed + steps)
            for _ in range(steps):
                env = odd(env)
                _, reward, done, *_ = env.step(odd.array(np.resize([0.25, 0.5, 0.125], env.action_space.shape)))
                found.append(reward)
                if done:
                    break
        return found

    assert rewards(Mixer(seed)) == rewards(Mixer())


def test_a_simulation_refuses_a_second_driver(line):
    def scheduler(utility, conflicts):
        simulation.advance()

    simulation = Simulation(line, scheduler=scheduler)
    with pytest.raises(BpGymError, match="running in another call"):
        simulation.advance()


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs signals to a thread")
@pytest.mark.parametrize("threads", [1, 2])
def test_a_reset_after_ctrl_c_gives_the_right_episode(threads):
    def reward(outcome):
        if armed and armed.pop():
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.2)
        return -outcome.result.latency

    armed, envs = [], gym.make_vec("bp_gym/RoutingPadded-v0", 3, nodes=12, slots=50, reward=reward, threads=threads)
    envs.reset(seed=0)
    right = envs.step(zeros := np.zeros(envs.action_space.shape, np.float32))[1]
    armed.append(True)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        envs.step(zeros)
    signal.signal(signal.SIGINT, before)
    with pytest.raises(ResetNeeded):
        envs.step(zeros)
    envs.reset(seed=0)
    time.sleep(0.3)
    assert envs.step(zeros)[1].tolist() == right.tolist()


INTERRUPTED = """
import gc, signal, numpy as np, gymnasium as gym, bp_gym
signal.signal(signal.SIGALRM, signal.default_int_handler)
def job(seed, delays):
    envs = gym.make_vec("bp_gym/RoutingPadded-v0", 2, threads=2, nodes=(20, 150), slots=3000)
    envs.reset(seed=seed)
    envs.step(action := np.zeros(envs.action_space.shape))
    try:
        signal.setitimer(signal.ITIMER_REAL, *delays)
        while True:
            envs.step(action)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
for seed in range(16):
    try:
        job(seed, (0.002 + 0.004 * (seed // 2), 0.001 * (seed % 2)))
    except KeyboardInterrupt:
        signal.setitimer(signal.ITIMER_REAL, 0)
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer's signal")
def test_ctrl_c_frees_no_memory_under_a_running_thread():
    """Every other job is interrupted again while it waits for its threads. The C library spoils what is freed."""
    run_python(INTERRUPTED, env=os.environ | {"MALLOC_PERTURB_": "165"})


def test_a_full_disk_under_the_log_stops_a_run_that_can_go_on(tmp_path, monkeypatch):
    def full(self, record):
        if next(writes) > 60:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(self, record)

    settings = {"nodes": (9,), "slots": 20, "instances": 60, "validate_every": 10, "validation_instances": 1}
    whole, writes, write = train(MseConfig(out=tmp_path / "whole", **settings)), itertools.count(), RecordWriter.write
    with monkeypatch.context() as patch, pytest.raises(bp_gym.BpGymError, match=r"tensorboard.*Free some space"):
        patch.setattr(RecordWriter, "write", full)
        train(MseConfig(out=tmp_path / "cut", **settings))
    resumed = train(MseConfig(out=tmp_path / "cut", resume=True))
    assert (resumed / "agent.safetensors").read_bytes() == (whole / "agent.safetensors").read_bytes()


@pytest.mark.parametrize("kind", [float, np.float32, lambda share: Fraction(str(share))])
def test_a_quantile_takes_its_share_as_written(kind):
    arrivals = np.r_[100, np.zeros(199, int)][:, None]  # one leaves in each slot, so the delays are 0 to 99
    link = bp_gym.Network(2, [(0, 1)])
    result = bp_gym.simulate(bp_gym.Instance(link, [1.0], [bp_gym.Flow(0, 1, 1.0)], arrivals, np.ones((200, 1), int)))
    assert [result.latency_quantile(kind(k / 100)) for k in range(1, 101)] == list(range(100))
