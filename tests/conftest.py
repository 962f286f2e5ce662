import gc
import os

import pytest
from hypothesis import settings

import bp_gym
import bp_gym.workers

settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
settings.load_profile("seeded")
# Tests run side by side, and so would the threads of each one's libraries.
os.environ.setdefault("OMP_NUM_THREADS", "1")
bp_gym.workers.process_cpu_count = lambda: 1  # a test of several workers asks for them


def pytest_collection_finish():
    gc.freeze()  # the libraries' objects all stay, so searching them for garbage only takes time


def pytest_unconfigure():
    gc.unfreeze()  # otherwise Triton reports its frozen objects as leaks at exit


@pytest.fixture
def line():
    """0 - 1 - 2 - 3, two packets a slot on each link, and three packets from 0 to 3 in slot 0."""
    network = bp_gym.Network(4, [(0, 1), (1, 2), (2, 3)])
    arrivals = [[3]] + [[0]] * 7
    return bp_gym.Instance(network, [2, 2, 2], [bp_gym.Flow(0, 3, 3.0, 0, 1)], arrivals, [[2, 2, 2]] * 8)


@pytest.fixture
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}, **options
    ) as cluster:
        yield cluster
