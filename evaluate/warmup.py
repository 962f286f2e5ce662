"""`bp-gym compile`: a little of everything, so that all compiled code is in the cache afterwards."""

from itertools import product
from typing import Any

import gymnasium

from bp_gym.agents import Policy, to_pyg
from bp_gym.agents.catalogue import NAMES
from bp_gym.compiled.jit import HAS_PRIVATE_LAYER, cache
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.errors import BpGymError
from bp_gym.evaluate.benchmark import best_link
from bp_gym.scenarios.tasks import TASKS
from bp_gym.sim.simulation import simulate

# Networks of over 500 links have a schedule of their own.
_SAMPLES = ("harsh", 10), ("mobility", 10), ("wired", 10), ("csma", 10), ("default", 150)


def compile_all() -> list[str]:
    """Gives the folders that hold the code."""
    if not all(folders := [cache.folder(engine, HAS_PRIVATE_LAYER) for engine in (True, False)]):
        raise BpGymError("The cache of compiled code cannot be written. Set NUMBA_CACHE_DIR to a writable folder.")
    for task, name in product(("default", "csma", "harsh"), ENTRY_POINTS):
        options: dict[str, Any] = {"task": task, "nodes": 10, "slots": 20}
        env, envs = gymnasium.make(name, **options), gymnasium.make_vec(name, 2, threads=1, **options)
        for one in (env, envs):
            one.reset(seed=0)
            one.step(one.action_space.sample())
    graphs = to_pyg(envs)
    graphs.reset(seed=0)
    graphs.step(graphs.collator.output(envs.action_space.sample()))
    instances = [TASKS[task].changed(nodes=nodes, slots=110).draw(0) for task, nodes in _SAMPLES]
    for run, instance in product([*(Policy.named(name).run for name in NAMES), simulate], instances):
        run(instance)
    for instance in instances:
        if instance.signalling is None:  # a scheduler would replace its random access
            simulate(instance, scheduler=best_link)
    return folders
