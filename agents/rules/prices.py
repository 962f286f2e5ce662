"""`prices`: link weights that balance the offered load over the cliques of conflicts."""

from bp_gym import Controls, Simulation
from bp_gym.sim.prices import balance


def prices(simulation: Simulation) -> Controls:
    return Controls(balance(simulation.instance, simulation.topology).weights)
