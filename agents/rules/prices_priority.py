"""`prices-priority`: the weights of `prices`, and the least remaining work goes first."""

import numpy as np
from numpy.typing import NDArray

from bp_gym import Controls, Instance, Simulation, limits, shortest_paths
from bp_gym.sim.prices import balance, median

EXPONENT = -0.75


def least_work_first(
    instance: Instance, weights: NDArray[np.float64], distance: NDArray[np.float64]
) -> NDArray[np.float64]:
    """(nodes, commodities): priorities that fall with the distance left and with a commodity's packets."""
    packets = np.bincount(instance.commodities, instance.expected_packets)
    hop = median(weights) if len(weights) else 1.0
    work = (np.where(distance < limits.NO_ROUTE, distance, 0) + hop) * np.maximum(packets, 1)
    return work**EXPONENT


def prices_priority(simulation: Simulation) -> Controls:
    instance, topology = simulation.instance, simulation.topology
    weights = balance(instance, topology).weights
    distance = shortest_paths(topology.network, weights, instance.destinations)
    return Controls(weights, priority=least_work_first(instance, weights, distance))
