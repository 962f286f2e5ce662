"""Helpers that several test modules use."""

import dataclasses
import gzip
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

from bp_gym import Flow, Instance, Network, Scenario, first_hops

ROOT = Path(__file__).parent.parent
DATA = Path(__file__).parent / "data"
COMMAND = [sys.executable, "-m", "bp_gym"]
SAVED = {
    "as it is": str.encode,
    "by Notepad": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "as UTF-16": lambda text: text.encode("utf-16"),
    "gzipped": lambda text: gzip.compress(text.encode()),
}

requires_pyg_layers = pytest.mark.skipif(
    sys.version_info >= (3, 15), reason="PyTorch Geometric's message-passing layers do not support Python 3.15"
)
requires_pettingzoo = pytest.mark.skipif(sys.version_info >= (3, 15), reason="PettingZoo does not support Python 3.15")


def assert_same_result(ours, theirs):
    mishaps = "failed", "overflowed", "expired", "bids", "collided", "beacons", "waiting_sum", "backlog_sum"
    for field in ("arrived", "delivered", "delay_sum", "links", "scheduled", "carried", "queued", "delays", *mishaps):
        np.testing.assert_array_equal(getattr(ours, field), getattr(theirs, field), field)


def run_python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stderr
    return done


def stop_when(arguments, ready, how):
    """Run the command in another process, and send it the signal as soon as `ready()`. Gives its exit code and stderr.

    The processes are forked from one server, so that PyTorch is imported only once.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["bp_gym.cli.main", "bp_gym.train.loop", "bp_gym.evaluate.comparison"])
    with tempfile.NamedTemporaryFile("r") as errors:
        process = context.Process(target=_run_command, args=([*map(str, arguments)], errors.name))
        process.start()
        while not ready():
            assert process.is_alive(), errors.read()
            time.sleep(0.005)
        os.kill(process.pid, how)
        process.join()
        return process.exitcode, errors.read()


def _run_command(arguments, errors):
    from bp_gym.cli.main import main

    os.dup2(os.open(errors, os.O_WRONLY), 2)
    # A background job of a script inherits an ignored SIGINT, and Python then never raises KeyboardInterrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    main(arguments)


def damage(content, rng):
    """Cut, repeat, overwrite or insert something."""
    start = int(rng.integers(len(content)))
    stop = start + int(rng.integers(1, 12))
    junk = [b"-1", b"1e999", b"NaN", b"null", b"[]", b"{}", b'"', b",", b"\n", b"9" * 30, b"true", b"]", b"<", b"0.5"]
    middles = [b"", content[start:stop] * 2, rng.bytes(stop - start), junk[rng.integers(len(junk))]]
    kind = rng.integers(len(middles) + 2)
    if kind == len(middles):
        return content[:start]
    if kind > len(middles):
        return content[:start] + middles[-1] + content[start:]
    return content[:start] + middles[kind] + content[stop:]


def awkward_episode(seed):
    """Shuffled links, shared ends, dead links, and weights from tied to enormous."""
    rng = np.random.default_rng(seed)
    nodes, slots = int(rng.choice([2, 3, 8, 20, 45])), int(rng.integers(1, 40))
    drawn = Scenario(nodes=nodes, slots=1).draw(rng).network
    network = Network(nodes, rng.permutation(drawn.links), None, drawn.positions, conflict_radius=rng.uniform(0, 1.5))
    flows = [Flow(*rng.choice(nodes, 2, replace=False), 1.0) for _ in range(rng.integers(1, 2 * nodes))]
    arrivals = rng.poisson(rng.choice([0.1, 1, 8], len(flows)), (slots, len(flows))) * (rng.random((slots, 1)) < 0.6)
    rates = rng.integers(0, rng.choice([2, 5, 40]), (slots, network.num_links))
    size = network.num_links
    weights = [None, np.full(size, 2.6), rng.integers(0, 4, size), rng.uniform(0, 40, size), 1e5 + rng.random(size)]
    return Instance(network, np.ones(size), flows, arrivals, rates), weights[rng.integers(len(weights))]


def awkward_and_uncertain(seed):
    instance, weights = awkward_episode(seed)
    rng, (flows, links) = np.random.default_rng([seed, 1]), (len(instance.flows), instance.network.num_links)
    options = {
        "lost": rng.random(instance.rates.shape) < rng.choice([0.1, 0.6]),
        "buffer": rng.integers(1, rng.choice([3, 20, 200]), instance.network.num_nodes),
        "deadline": [None if rng.random() < 0.2 else rng.integers(rng.choice([2, 9, 30])) for _ in range(flows)],
    }
    gains = [None, rng.integers(0, 4, links), rng.random(links), 10 ** rng.uniform(-20, 12, links)]
    chosen = {name: value for name, value in options.items() if rng.random() < 0.7}
    return dataclasses.replace(instance, **chosen), weights, gains[rng.integers(4)]


def one_way_instance(rng):
    """Dead ends, flows without a route, hubs that send on many links at once, and all kinds of mishaps."""
    nodes, slots = int(rng.choice([2, 3, 7, 14, 30])), int(rng.integers(1, 30))
    links = rng.permutation(
        np.argwhere((rng.random((nodes, nodes)) < rng.choice([0.15, 0.5, 1])) & ~np.eye(nodes, dtype=bool))
    )
    conflicts = np.argwhere(np.triu(rng.random((len(links),) * 2) < rng.choice([0, 0, 0.02, 0.4]), 1))
    flows = [Flow(*rng.choice(nodes, 2, replace=False), 1.0) for _ in range(rng.integers(1, 2 * nodes))]
    rates = rng.integers(0, rng.choice([2, 5, 40]), (slots, len(links)))
    options = {
        "lost": rng.random(rates.shape) < 0.3,
        "buffer": rng.integers(1, rng.choice([3, 20, 200]), nodes),
        "deadline": rng.integers(rng.choice([2, 9, 30]), size=len(flows)),
    }
    network = Network(nodes, links, conflicts, one_way=True, partitioned=True)
    arrivals = rng.poisson(rng.choice([0.1, 1, 20], len(flows)), (slots, len(flows)))
    chosen = {name: value for name, value in options.items() if rng.random() < 0.4}
    return Instance(network, np.ones(len(links)), flows, arrivals, rates, **chosen)


def random_controls(rng, network, destinations):
    links, shape = network.num_links, (network.num_nodes, len(destinations))
    controls = {
        "weights": rng.integers(0, 4, links) if rng.random() < 0.5 else rng.uniform(0, 40, links),
        "bias": rng.integers(-9, 9, shape) * rng.choice([1, 2**32]),
        "priority": rng.integers(1, 4, shape),
        "gain": rng.integers(0, 3, links),
        "next_hop": first_hops(network, rng.random(links), destinations)[0],
    }
    return {name: value for name, value in controls.items() if rng.random() < (0.15 if name == "next_hop" else 0.5)}


def play(env, instance, agent):
    """The latency that the agent gets in the environment itself."""
    (observation, _), done = env.reset(options={"instance": instance}), False
    while not done:
        observation, _, done, _, info = env.step(agent(observation))
    return info["latency"]
