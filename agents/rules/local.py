"""`local`: the rule for networks that pay for their signalling. A node uses only what it has, measures or has heard."""

import numpy as np

from bp_gym import Controls, Simulation, limits, shortest_paths
from bp_gym.agents.rules.tracking import watch
from bp_gym.sim.signalling import units_of

MOST_FACTOR, EXPONENT, TYPICAL_HOPS = 8, -0.75, 3


def local(simulation: Simulation) -> Controls:
    topology, units = simulation.topology, units_of(simulation.topology.effective_rates)
    gain, rates, duty_cycles = watch(simulation)
    # Without losses, every failure was a collision, and says nothing of an outage.
    gain = np.ones(len(gain)) if topology.loss is None else np.where(topology.loss > 0, gain, 1)

    factor = np.clip(topology.effective_rates / (rates * gain), 1 / MOST_FACTOR, MOST_FACTOR)
    weights = np.minimum(units.utility / topology.effective_rates * factor, limits.WEIGHT)

    # A link with little to send keeps quiet while the air is busy. So the last packets go when it is free.
    busy = np.ones(len(gain))
    if duty_cycles is not None:
        pairs = topology.network.conflicts
        busy = np.minimum(np.bincount(pairs.ravel(), duty_cycles[pairs[:, ::-1].ravel()], len(gain)), 1)

    distances = simulation.distances
    if distances is None:
        distances = shortest_paths(topology.network, weights, simulation.instance.destinations)
    hops = np.where(distances < limits.NO_ROUTE, distances, 0) / units.weight
    priority = ((hops + 1) / (TYPICAL_HOPS + 1)) ** EXPONENT
    return Controls(weights, priority=priority, gain=gain, threshold=units.utility / 2 * busy)
