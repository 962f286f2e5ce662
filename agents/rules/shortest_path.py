"""`shortest-path`: every flow keeps to its shortest path under 1/r, however long the queues on it grow."""

from bp_gym import SCHEMES, Controls, Simulation, first_hops


def shortest_path(simulation: Simulation) -> Controls:
    topology = simulation.topology
    weights = SCHEMES["sp-r-min"].weights(topology.effective_rates)
    next_node, _ = first_hops(topology.network, weights, simulation.instance.destinations)
    return Controls(weights, next_hop=next_node)
