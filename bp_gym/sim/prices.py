"""Link weights that balance the offered load over the cliques of conflicts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.graphs import median_in_place
from bp_gym.compiled.prices import balanced, demand_of
from bp_gym.errors import frozen
from bp_gym.sim.instance import Instance, Topology

ROUNDS = 30


class Balance(NamedTuple):
    weights: NDArray[np.float64]  # (links,)
    loads: NDArray[np.float64]  # (links, flows), packets a slot
    busiest: NDArray[np.float64]  # (links,): the airtime of the busiest clique that a link is in


def demands(instance: Instance) -> NDArray[np.float64]:
    """(flows,), packets a slot."""
    return demand_of(instance.expected_packets, instance.bursty, instance.slots)


def balance(
    instance: Instance, topology: Topology, rates: NDArray[np.float64] | None = None, rounds: int = ROUNDS
) -> Balance:
    """Route all flows on their shortest paths, move the loads that way, price them, and repeat.

    A link's price is the cube of its busiest clique's airtime, and its weight is (0.7 + price ÷ the mean price) ÷ rate.
    """
    network, rates = topology.network, topology.effective_rates if rates is None else frozen(rates.astype(np.float64))
    flows = instance.flows.source, instance.commodities, instance.destinations, demands(instance)
    weights, loads, busiest = balanced(network.adjacency, network.cliques, rates, *flows, rounds)
    return Balance(weights, np.ascontiguousarray(loads.T), busiest)


def median(values: NDArray[np.float64]) -> float:
    return median_in_place(values.copy())
