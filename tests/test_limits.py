"""Past a limit the package refuses before it allocates. A cap on memory turns anything else into a failure."""

import sys

import pytest
from support import run_python

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space")
CAPPED = """
import gzip, os, resource, scipy.sparse, struct, zlib
import gymnasium as gym, networkx as nx, numpy as np
from bp_gym import *
simulate(Scenario(nodes=10).draw(0)), load_network(nx.path_graph(3))
def packed(content, times, tail=b""):
    open("packed", "wb").write(gzip.compress(content, 1) * times + gzip.compress(tail, 1))
    return "packed"
def matlab(size):
    packer = zlib.compressobj(1)
    body = b"".join([packer.compress(bytes(2**24)) for _ in range(size >> 24)] + [packer.flush()])
    open("mat", "wb").write(b"MATLAB 5.0".ljust(126) + b"IM" + struct.pack("<II", 15, len(body)) + body)
    return "mat"
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 900 * 2**20,) * 2)
"""
PAST = {
    "bytes": "open('big', 'wb').truncate(2**33); load_network('big')",
    "many bytes": "load_network(packed(b'0' * 2**24, 40))",
    "a shorter trace": "load_trace(packed(b'0 0 0 ' * 2**22, 40))",
    "one tag": "load_trace(packed(b'<a b', 1, b'c' * 2**25))",
    "unpacked bytes": "load_network(matlab(2**29))",
    "many cells": "open('table', 'w').write('0,' * 2 * 10**7); load_network('table')",
    "a sparse matrix": "open('table', 'w').write('0 ' * 2 * 10**7); load_network('table')",
    "listed links": "load_network(np.broadcast_to(1.0, (9000, 9000)))",
    "1,000,000,000 is": "load_network(scipy.sparse.coo_array((10**9, 10**9)))",
    "999,999,999 is": "open('net', 'w').write('*Vertices 999999999'); load_network('net')",
    "moves × nodes": "Scenario(trace=load_trace(packed(b'0 0 0 1 1 1\\n', 1, b'0 0 0\\n' * 5000)), radio_range=1, "
    "slot_seconds=1, trace_interval=1)",
    "nesting": "open('deep', 'w').write('[' * 10**6); load_instance('deep')",
    "brackets and tags": "open('wide', 'w').write('[' + '{},' * 2 * 10**7); load_network('wide')",
    "nodes must": "gym.make('bp_gym/Routing-v0', nodes=10**9)",
    "number of nodes": "Network(10**12, [(0, 1)])",
    "many nodes": "load_network(nx.path_graph(10_001))",
    "many links": "load_network(np.zeros((10_000, 2)), radio_range=1)",
    "lower density": "Scenario(nodes=10_000, density=1000)",
    "many conflicts": "load_network(nx.star_graph(9000))",
    "nodes in conflict": "Scenario(nodes=5000, conflict_radius=500).draw(0)",
    "conflict_hops": "load_network(nx.path_graph(9000), conflict_hops=9000)",
    "slots must": "Scenario(slots=10**12)",
    "slots × links": "Scenario(nodes=5000, slots=10**6)",
    "slots × flows": "Scenario(nodes=2, flows=[(0, 1)] * 1000, slots=10**6)",
    "links × flows": "Scenario(nodes=10_000, density=4)",
    "nodes × flows": "Scenario(nodes=10_000, density=2)",
    "moves × links": "Scenario(slots=10**5, mobility=Mobility(interval=1))",
    "many flows": "Scenario(nodes=2, flows=[(0, 1)] * 10_001)",
    "many packets": "Scenario(traffic=Traffic(0, streaming_rate=10**6)).draw(0)",
    "link_rate": "Scenario(link_rate=1e9)",
    "expq": "simulate(Scenario(nodes=2, slots=100_000).draw(0), backlog='expq')",
    "pad conflicts": "gym.make('bp_gym/RoutingPadded-v0', nodes=5000, conflicts=True)",
}


def test_each_limit_is_refused_under_a_cap_on_memory(tmp_path):
    tries = "".join(f"try: {code}\nexcept BpGymError as error: print(error)\n" for code in PAST.values())
    messages = run_python(CAPPED + tries, cwd=tmp_path).stdout.splitlines()
    for cause, message in zip(PAST, messages, strict=True):
        assert cause in message


def test_five_thousand_nodes_work_under_the_same_cap():
    episode = "env = gym.make('bp_gym/Routing-v0', nodes=5000); env.reset(seed=0)\n"
    episode += "print(env.step(np.full(env.action_space.shape, 0.04))[4]['throughput'])"
    assert float(run_python(CAPPED + episode).stdout) > 1


def test_an_environment_of_a_vector_reserves_only_a_few_megabytes():
    """Schedulers of clusters often limit the address space, whether or not it is touched."""
    vector = "envs = gym.make_vec('bp_gym/RoutingPadded-v0', {}, threads=1, nodes=50); envs.reset(seed=0)\n"
    code = CAPPED.replace("used = ", vector.format(1) + "used = ") + vector.format(300)
    assert run_python(code + "print(envs.step(envs.action_space.sample())[2].sum())").stdout == "300\n"
