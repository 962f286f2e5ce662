"""`tracking`: `prices-priority` again and again, on what the last step showed of the links and the buffers."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import Controls, Simulation, limits, shortest_paths
from bp_gym.agents.rules.prices_priority import least_work_first
from bp_gym.sim.prices import balance

INTERVAL = 10
ROUNDS = 10
FULL_BIAS, FULL_PRIORITY = 200, 8


class Belief(NamedTuple):
    """For every link so far, as of `slot`."""

    slot: int
    next_move: int
    scheduled: NDArray[np.int64]
    failed: NDArray[np.int64]
    dead: NDArray[np.float64]  # the probability that it is out


def updated(simulation: Simulation, old: Belief | None, loss: NDArray[np.float64]) -> Belief:
    """A success shows that a link is alive. Otherwise the belief fades a little, and each failure raises its odds."""
    result, present = simulation.result(), simulation.present
    new = Belief(simulation.slot, simulation.next_move, result.scheduled, result.failed, np.zeros(len(result.links)))
    if old is None:
        return new
    tries, failures, known = new.scheduled.copy(), new.failed.copy(), slice(len(old.dead))
    tries[known], failures[known] = tries[known] - old.scheduled, failures[known] - old.failed
    new.dead[known] = old.dead
    prior = np.clip(new.dead[present] * np.exp(-0.1), 0.02, 0.999)
    dead = prior / (prior + (1 - prior) * np.maximum(loss, 0.01) ** failures[present])
    new.dead[present] = np.where((tries > failures)[present], 0, dead)
    return new


class Seen(NamedTuple):
    """For each present link, what the last step showed."""

    gain: NDArray[np.float64]  # the chance that it gets through now
    rates: NDArray[np.float64]
    duty_cycles: NDArray[np.float64] | None  # None before the first slot


def watch(simulation: Simulation) -> Seen:
    topology, old = simulation.topology, simulation.memo.get("tracking")
    loss = np.zeros(topology.network.num_links) if topology.loss is None else topology.loss
    belief = simulation.memo["tracking"] = updated(simulation, old, loss)
    gain = np.maximum((1 - loss) * (1 - belief.dead[simulation.present]), 0.01)

    recent = simulation.past_rates(0 if old is None else simulation.slot - old.slot)
    # Before the first slot, and for a link that has only just come up, the long-term rate stands in.
    if old is None or not len(recent):
        return Seen(gain, np.maximum(topology.mean_rates, 0.5), None)
    rates, tries = recent.mean(axis=0), belief.scheduled.copy()
    if simulation.next_move != old.next_move:
        rates = np.where(recent.any(axis=0), rates, topology.mean_rates)
    tries[: len(old.scheduled)] -= old.scheduled
    return Seen(gain, np.maximum(rates, 0.5), tries[simulation.present] / len(recent))


def tracking(simulation: Simulation) -> Controls:
    instance, topology, (gain, rates, _) = simulation.instance, simulation.topology, watch(simulation)
    weights = balance(instance, topology, rates * gain, ROUNDS).weights
    distance = shortest_paths(topology.network, weights, instance.destinations)
    lifts, priority = None, least_work_first(instance, weights, distance)

    if instance.buffer is not None:
        full = (simulation.queues.sum(axis=1, keepdims=True) / instance.buffer[:, None]) ** 2
        lifts = FULL_BIAS * full * ((distance > 0) & (distance < limits.NO_ROUTE))  # only a destination is at 0
        priority *= 1 + FULL_PRIORITY * full
    return Controls(weights, lifts, np.maximum(priority, priority.max() / 1e9), gain=gain)
