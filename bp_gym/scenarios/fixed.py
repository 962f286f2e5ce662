"""Fixed networks to compare on: the paper's hundred, or fresh ones that follow from a seed."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.draws.generator import uniform
from bp_gym.errors import frozen
from bp_gym.scenarios.scenario import PAPER_DENSITY, TRIES, Scenario, never_connected, random_network
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.sim.network import Network, is_connected, links_within

_FIRST_SEED = 500


def paper_network(nodes: int, index: int, density: float = PAPER_DENSITY, conflict_radius: float = 1) -> Network:
    """The paper has indices 0 to 9 of each size. Its recipe extends to others."""
    seed = _FIRST_SEED - 1
    for _ in range(index + 1):
        seed, positions = _next_connected(nodes, density, seed)
    return Network(nodes, links_within(positions, 1), positions=positions, conflict_radius=conflict_radius)


def fixed_instance(scenario: Scenario, fresh: bool, seed: int, nodes: int, network: int, draw: int) -> Instance:
    """Draw number `draw` of traffic and rates, on network number `network` of that size or of the scenario's own."""
    rng = generator(seed, Stream.EVALUATION, nodes, network)
    radius = uniform(rng, scenario.conflict_radius)
    if scenario.networks:
        chosen = scenario.networks[network]
    elif fresh:
        chosen = random_network(scenario, rng, nodes, radius)
    else:
        chosen = paper_network(nodes, network, scenario.density, radius)
    return scenario.draw_on(generator(seed, Stream.EVALUATION, nodes, network, draw), chosen, radius)


def own_instance(scenario: Scenario, seed: int, index: int) -> Instance:
    """Instance number `index` of a scenario with a `draw` of its own."""
    return scenario.draw(generator(seed, Stream.EVALUATION, 0, index))


@cache
def _next_connected(nodes: int, density: float, after: int) -> tuple[int, NDArray[np.float64]]:
    for seed in range(after + 1, after + TRIES):
        # The authors' generator: no other gives their networks.
        positions = frozen(np.random.RandomState(seed).uniform(0, math.sqrt(nodes / density), (nodes, 2)))
        if is_connected(nodes, links_within(positions, 1)):
            return seed, positions
    raise never_connected(nodes)
