"""Episodes a second, the cost of each mode, and memory."""

import itertools
import math
import os
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bp_gym import agents
from bp_gym.agents.batching import BATCH, run_all
from bp_gym.agents.policy import Policy, episode_of, player_of
from bp_gym.agents.rules.prices_priority import least_work_first
from bp_gym.errors import check_number
from bp_gym.progress import progress_bar
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import TASKS
from bp_gym.sim.controls import shortest_paths
from bp_gym.sim.instance import Instance
from bp_gym.sim.schemes import NODE_SCHEME, SCHEMES
from bp_gym.sim.simulation import simulate
from bp_gym.sim.traffic import Flow, Traffic
from bp_gym.sim.uncertainty import Fading, Losses

_ID = "bp_gym/Routing-v0"
_DUTY_CYCLE = 0.04
_ENVS_PER_THREAD = 16
_INSTANCES = 8
_UNCERTAIN = {"losses": Losses(0.2, 100), "fading": Fading(0.7, 200), "buffer": 200, "deadline": 100}
_WIRED: dict[str, Any] = {"wired": True, "traffic": "streaming", "link_rate": (2, 8), "rate_deviation": 0}
_VARIANTS: dict[str, dict[str, Any]] = {
    **{scheme: {"scheme": scheme} for scheme in ("bp", "edr-expq", "edr-hol", "edr-sjb")},
    **{selection: {"selection": selection} for selection in ("literal", "released", "shared")},
    "shared, uncertain": {"selection": "shared", **_UNCERTAIN},
    "acting every 10 slots": {"interval": 10},
    "wired": _WIRED,
    "light bursts": {"traffic": "light-bursts"},
    "overload (12 a slot)": {"traffic": Traffic(bursty_share=0, streaming_rate=12)},
    "reference engine": {"engine": "reference"},
}
_ADAPTIVE, _CONTROL, _NETWORK = "AdaptiveRoutingPadded", "LinkControlPadded", "NetworkControl"
_HARSH: dict[str, Any] = {"nodes": 50, "interval": 2, "task": "harsh"}
# The id, whether only the gains change, and the options.
_BATCHES: dict[str, tuple[str, bool, dict[str, Any]]] = {
    "1 slot a step": (_ADAPTIVE, False, {"nodes": 20, "interval": 1}),
    "1 slot a step, only gains change": (_CONTROL, True, {"nodes": 20, "interval": 1}),
    "10 slots a step": (_ADAPTIVE, False, {"nodes": 20, "interval": 10}),
    "10 slots a step, larger": (_ADAPTIVE, False, {"nodes": 100, "interval": 10}),
    "the same on two threads": (_ADAPTIVE, False, {"nodes": 100, "interval": 10, "threads": 2}),
    "10 slots a step, harsh": (_CONTROL, False, {"nodes": 50, "interval": 10, "task": "harsh"}),
    "the same as graphs": ("LinkControl", False, {"nodes": 50, "interval": 10, "task": "harsh", "graphs": True}),
    "links and queues, 2 slots a step, harsh": (_NETWORK, False, _HARSH),
    "links and queues, as graphs": (_NETWORK, False, _HARSH | {"graphs": True}),
    "links and queues, wired": (_NETWORK, False, {"nodes": 30, "interval": 2, "task": "wired"}),
    "whole episodes": ("RoutingPadded", False, {"nodes": 20}),
    "whole episodes on two threads": ("RoutingPadded", False, {"nodes": 20, "threads": 2}),
    "whole episodes, larger": ("RoutingPadded", False, {"nodes": 100}),
}
_LOADED: dict[str, dict[str, Any]] = {
    "30 wired nodes": {"nodes": 30, **_WIRED},
    "70 wired nodes, with flows between all pairs": {
        "nodes": 70,
        **_WIRED,
        "flows": [Flow(a, b, 0.01) for a, b in itertools.permutations(range(70), 2)],
    },
    "100 radio nodes": {"nodes": 100, "traffic": "streaming"},
}
_ENVS = 32
_PAYING = "bidding", "csma"  # tasks, whose signalling is measured
_DECIDING = ("prices-priority", "priority-gnn", "tracking", "control-gnn", "network-gnn")
_FIRST_STEP = (
    f"import bp_gym, gymnasium; e = gymnasium.make_vec('bp_gym/{_CONTROL}-v0', {_ENVS}); e.reset(seed=0); "
    "e.step(e.action_space.sample())"
)
_FIRST_RESULT = (
    f"import bp_gym, gymnasium; e = gymnasium.make('{_ID}'); e.reset(seed=0); e.step(e.action_space.sample())"
)


def benchmark(
    nodes: tuple[int, ...], threads: tuple[int, ...], seconds: float, slots: int, cold: bool = False
) -> dict[str, pd.DataFrame]:
    """Each size with the defaults, then the variants at the size nearest to 100. Each runs for about `seconds`."""
    check_number("seconds", seconds, 0, 3600)
    size = min(nodes or (100,), key=lambda size: abs(size - 100))
    cases = [("default", {"nodes": own}) for own in nodes] + [(k, {"nodes": size} | v) for k, v in _VARIANTS.items()]
    calls: list[Any] = [("default", Scenario(nodes=own, slots=slots), _plain) for own in nodes]
    calls += [("wired", Scenario(nodes=size, slots=slots, **_WIRED), _on_wires)]
    calls += [(name, Scenario(nodes=size, slots=slots, signalling=TASKS[name].signalling), _plain) for name in _PAYING]
    calls += [(name, Scenario(nodes=size, slots=slots), prepare) for name, prepare in _controls()]
    episodes, simulations, scaling, batches = [], [], [], []
    with progress_bar("bench", len(cases) + len(calls) + len(threads) + len(_BATCHES)) as advance:
        for name, options in cases:
            episodes.append({"Case": name, "Nodes": options["nodes"], **_episodes(options | {"slots": slots}, seconds)})
            advance(1)
        for name, scenario, prepare in calls:
            simulations.append((name, scenario.max_nodes, _simulate_time(scenario, prepare, seconds)))
            advance(1)
        for count in threads:
            scaling.append(_vector_rate({"nodes": size, "slots": slots}, count, seconds))
            advance(1)
        for name, (kind, gains, options) in _BATCHES.items():
            rate = _batch_rate(kind, gains, {"threads": 1, "slots": slots} | options, seconds)
            batches.append({"Case": name, "Id": f"{kind}-v0", "Nodes": options["nodes"], "Steps/s": f"{rate:,.0f}"})
            advance(1)
    rates = np.array(scaling)
    parallel = {"Threads": threads, "Episodes/s": rates.round(), "Speed-up": (rates / rates[:1]).round(2)}
    factor = simulations[-1][2] / simulations[-2][2]
    tables = {
        "One thread. Times are medians, and memory is what an episode allocates at its peak.": pd.DataFrame(episodes),
        f"simulate alone. The Python scheduler runs {factor:.0f} times faster on the compiled engine.": pd.DataFrame(
            simulations, columns=["Case", "Nodes", "simulate (ms)"]
        ).round(2),
        f"gym.make_vec at {size} nodes.": pd.DataFrame(parallel),
        f"Vectors of {_ENVS}, with a new action at every step. Resets and observations count.": pd.DataFrame(batches),
        "Decisions on the task harsh.": _decisions(slots, seconds),
        "What a user waits for, on one thread.": _waits(slots, seconds),
    }
    return tables | ({"From the start of Python to the first result.": _start_times()} if cold else {})


def best_link(utility: NDArray[np.float64], conflicts: NDArray[np.int32]) -> NDArray[np.bool_]:
    """A cheap scheduler, so that the time is the engine's."""
    return np.arange(len(utility)) == utility.argmax()


def _plain(instance: Instance) -> dict[str, Any]:
    return {"weights": SCHEMES["sp-r-min"].weights(instance.mean_rates)}


def _on_wires(instance: Instance) -> dict[str, Any]:
    return {"weights": NODE_SCHEME.weights(instance.mean_rates)}


def _controls() -> Iterator[tuple[str, Callable[[Instance], dict[str, Any]]]]:
    def steered(instance: Instance, table: bool = False, priority: bool = False) -> dict[str, Any]:
        weights = _plain(instance)["weights"]
        bias = shortest_paths(instance.network, weights, instance.destinations)
        route = {"bias": bias} if table else {"weights": weights}
        return route | {
            "selection": "shared",
            "priority": least_work_first(instance, weights, bias) if priority else None,
        }

    yield "shared", steered
    yield "shared, bias table", partial(steered, table=True)
    yield "shared, priorities", partial(steered, priority=True)
    yield "Python scheduler", lambda instance: _plain(instance) | {"scheduler": best_link}
    yield (
        "Python scheduler, reference",
        lambda instance: _plain(instance) | {"scheduler": best_link, "engine": "reference"},
    )


def _medians(timed: Callable[[int], tuple[float, ...]], seconds: float) -> list[float]:
    """The first call only warms up."""
    timed(0)
    end, times = time.perf_counter() + seconds, [timed(0)]
    while time.perf_counter() < end:
        times.append(timed(len(times)))
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _seconds(call: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    start = time.perf_counter()
    call(*arguments, **keywords)
    return time.perf_counter() - start


def _simulate_time(scenario: Scenario, prepare: Callable[[Instance], dict[str, Any]], seconds: float) -> float:
    runs = [partial(simulate, instance, **prepare(instance)) for instance in map(scenario.draw, range(_INSTANCES))]
    return 1e3 * _medians(lambda index: (_seconds(runs[index % _INSTANCES]),), seconds)[0]


def _episodes(options: dict[str, Any], seconds: float) -> dict[str, str]:
    env, unused = (
        gymnasium.make("bp_gym/AdaptiveRouting-v0" if "interval" in options else _ID, **options) for _ in range(2)
    )
    action = np.full(env.action_space.shape or (), _DUTY_CYCLE, np.float32)

    def play(env: Any) -> None:
        while not env.step(action)[2]:
            pass

    reset, step = _medians(lambda seed: (_seconds(env.reset, seed=seed), _seconds(play, env)), seconds)
    tracemalloc.start()
    unused.reset(seed=0)  # later episodes would use the first one's memory again
    play(unused)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "Episodes/s": f"{1 / (reset + step):.1f}",
        "reset (ms)": f"{1e3 * reset:.2f}",
        "step (ms)": f"{1e3 * step:.2f}",
        "Peak (MB)": f"{peak / 1e6:.1f}",
    }


def _vector_rate(options: dict[str, Any], threads: int, seconds: float) -> float:
    envs = gymnasium.make_vec(_ID, _ENVS_PER_THREAD * max(threads, 2), threads=threads, **options)
    envs.reset(seed=0)
    actions = np.full(envs.action_space.shape or (), _DUTY_CYCLE, np.float32)
    (step,) = _medians(lambda _: (_seconds(envs.step, actions),), seconds)
    envs.close()
    return envs.num_envs / step


def _batch_rate(kind: str, only_gains: bool, options: dict[str, Any], seconds: float) -> float:
    graphs = options.pop("graphs", False)
    envs: Any = gymnasium.make_vec(f"bp_gym/{kind}-v0", _ENVS, **options)
    plan = np.random.default_rng(0).uniform(-0.05, 0.05, (7, *(envs.action_space.shape or ()))).astype(np.float32)
    plan[..., : plan.shape[-1] // 2 * only_gains] = 0
    steps = math.ceil(options["slots"] / options.get("interval", options["slots"]))

    def episodes() -> None:
        actions = [envs.collator.output(action) for action in plan] if graphs else plan
        for step in range(steps):
            envs.step(actions[step % len(plan)])

    envs = agents.to_pyg(envs) if graphs else envs
    envs.reset(seed=0)
    (taken,) = _medians(lambda _: (_seconds(episodes),), seconds)
    envs.close()
    return _ENVS * steps / taken


def _decisions(slots: int, seconds: float) -> pd.DataFrame:
    instances, rows = [TASKS["harsh"].changed(slots=slots).draw(seed) for seed in range(_INSTANCES)], []
    for name in _DECIDING:
        policy = Policy.named(name)
        decision, episode = _medians(partial(_decision_and_episode, policy, instances), seconds)
        times = {"Decision (µs)": round(1e6 * decision), "Episode (ms)": round(1e3 * episode, 1)}
        rows.append({"Policy": name, "Acts every (slots)": policy.interval or slots, **times})
    return pd.DataFrame(rows)


def _decision_and_episode(policy: Policy, instances: list[Instance], index: int) -> tuple[float, float]:
    """The decision is one in the middle of the episode."""
    simulation = policy.start(instance := instances[index % len(instances)])
    policy.advance(simulation, max(instance.slots // 2, 1))
    return _seconds(player_of(policy).play, episode_of(simulation)), _seconds(policy.run, instance)


def _waits(slots: int, seconds: float) -> pd.DataFrame:
    instances, policy = (
        [TASKS["harsh"].changed(slots=slots).draw(seed) for seed in range(BATCH)],
        Policy.named("network-gnn"),
    )
    (batch,) = _medians(lambda _: (_seconds(run_all, policy, instances),), seconds)
    rows = [(f"an episode of network-gnn on harsh, in a batch of {BATCH}", batch / BATCH)]
    rows += [
        (f"load= on {name}", _load_time(Scenario(slots=slots, **options), seconds)) for name, options in _LOADED.items()
    ]
    return pd.DataFrame([(name, round(1e3 * taken, 1)) for name, taken in rows], columns=["Case", "Time (ms)"])


def _load_time(scenario: Scenario, seconds: float) -> float:
    """What `load=` adds to a draw. Each draw has a new seed, since a network's load is solved only once."""
    loaded, seeds = scenario.changed(load=0.8), itertools.count()
    return _medians(lambda _: (_seconds(loaded.draw, seed := next(seeds)) - _seconds(scenario.draw, seed),), seconds)[0]


def _start_times() -> pd.DataFrame:
    table: dict[str, Any] = {"Cache": ["empty", "filled"]}
    for title, code in (("One episode (s)", _FIRST_RESULT), ("One step of a vector (s)", _FIRST_STEP)):
        with tempfile.TemporaryDirectory() as cache:
            options = {"env": os.environ | {"NUMBA_CACHE_DIR": cache}, "check": True, "capture_output": True}
            table[title] = [
                round(_seconds(subprocess.run, [sys.executable, "-c", code], **options), 1) for _ in range(2)
            ]
    return pd.DataFrame(table)
