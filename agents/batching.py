"""One policy on many instances. An agent of graphs plays them side by side, with one forward pass for each step."""

import operator
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np

from bp_gym.agents.copying import copy_independently
from bp_gym.agents.policy import Policy, player_of
from bp_gym.envs.batch import Batch, pin_of
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Padding
from bp_gym.sim.instance import Instance
from bp_gym.sim.result import Result
from bp_gym.sim.simulation import Simulation
from bp_gym.workers import one_torch_thread

BATCH = 16  # episodes. More would push the module's tables out of the processor's cache.
_MOST_ROWS, _MOST_CELLS = 100_000, 20_000_000  # links and queues, and slots × links, after which a batch is full
_CHECK_EVERY = 4  # steps
_ROUNDING = 1e-5  # a batch's size moves an action by less than this


def in_batches(instances: Iterable[Instance]) -> Iterator[list[Instance]]:
    """The instances in their order, in groups that fit into memory. The groups follow from their sizes alone."""
    batch: list[Instance] = []
    for instance in instances:
        batch.append(instance)
        rows = sum(one.max_links + one.network.num_nodes * len(one.destinations) for one in batch)
        if rows > _MOST_ROWS or sum(one.slots * one.max_links for one in batch) > _MOST_CELLS:
            yield batch
            batch = []
    if batch:
        yield batch


def gains_by_batches(policy: Policy) -> bool:
    """Whether it is a module of `to_pyg` that acts often, with no other code of a user's around it."""
    is_plain = type(policy) is Policy and policy.scheduler is None and policy.interval is not None
    return is_plain and getattr(policy.player, "is_plain_graph_agent", False)


def run_all(policy: Policy, instances: Sequence[Instance]) -> list[Result]:
    """`policy.run` on each instance, except that a batch may round the module's sums differently."""
    with one_torch_thread():
        results = _side_by_side(policy, instances) if len(instances) > 1 and gains_by_batches(policy) else None
        return results or [policy.run(instance) for instance in instances]


def _side_by_side(policy: Policy, instances: Sequence[Instance]) -> list[Result] | None:
    """The results, or None if these episodes must run one by one.

    A user's module may remember its inputs, or mix the graphs of a batch. So a second copy, the *witness*, now and then
    acts on one graph alone, and must agree.
    """
    from bp_gym.agents.neural.batches import Collator, skeleton_of

    agent: Any = player_of(policy)
    witness: Any = None if agent.is_all_weights else agent.with_function(copy_independently(agent.model))
    agent, terms = agent.with_function(agent.own_function()), policy.terms
    sizes = [(one.max_links, one.network.num_nodes, len(one.destinations)) for one in instances]
    interface: Any = terms.interface._replace(padding=Padding(*np.max(sizes, axis=0).tolist()))
    episodes = [Episode(Simulation(instance, **terms.rules), interface, terms.scheme) for instance in instances]
    if not all(pins := [pin_of(episode) for episode in episodes]):
        return None
    (batch := Batch(episodes.copy(), pins, gathered=False)).show(range(len(episodes)))
    length, collator = interface.action.length(interface.padding), None
    for step in count():
        skeletons = [skeleton_of(episode) for episode in batch.episodes]
        if collator is None or not all(map(operator.is_, skeletons, collator.skeletons, strict=True)):
            collator = Collator(skeletons, length, agent.scaled, agent.reverse)
        try:
            actions = collator.actions(agent.compute_action(collator.displayed(batch.episodes)))
            for index in _to_check(step, len(actions)) if witness else ():
                if not np.allclose(witness.play(batch.episodes[index]), actions[index], rtol=0, atol=_ROUNDING):
                    return None
        except Exception:  # the module may be written for one graph. If not, the episode alone raises the error again.
            return None
        if np.isnan(actions).any():
            return None
        if batch.step(actions):
            if not (running := [episode for episode in batch.episodes if not episode.done]):
                break
            batch, collator = Batch(running, list(map(pin_of, running)), gathered=False), None
    return [episode.result for episode in episodes]


def _to_check(step: int, episodes: int) -> Iterable[int]:
    """All episodes in the first step, and then each in turn."""
    if step == 0:
        return range(episodes)
    return [step // _CHECK_EVERY % episodes] * (step % _CHECK_EVERY == 0)
