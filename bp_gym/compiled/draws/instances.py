"""A whole instance, drawn in compiled code. It calls the builders of `Scenario.draw`, in the same order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled import graphs
from bp_gym.compiled.arrays import copied, fill
from bp_gym.compiled.draws.generator import Rng, fill_between, fill_uniform
from bp_gym.compiled.draws.tables import Mix, draw_ends, draw_kinds, draw_rates, draw_totals, spread
from bp_gym.compiled.jit import inline
from bp_gym.compiled.jit.arena import USED, Arena, empty, give_up_if, zeros
from bp_gym.compiled.known import Known
from bp_gym.errors import frozen

Wholes = NDArray[np.int32]
Row = NDArray[np.float64]
TRIES = 5000  # to draw a connected network
NO_LIMIT = -1


class Drawn(NamedTuple):
    """An instance of one topology."""

    known: Known
    positions: NDArray[np.float64]
    conflict_radius: float
    rates: NDArray[np.int16]
    lost: NDArray[np.bool_]  # without columns if no slot can be lost
    arrivals: Wholes
    packets: NDArray[np.int64]


class Recipe(NamedTuple):
    """The numbers of a scenario of random radio networks whose links stay."""

    density: float
    most_links: int
    link_rate: tuple[float, float]
    rate_deviation: float
    mix: Mix
    sinks: int  # or 0
    slots: int
    buffer: int  # or NO_LIMIT
    deadline: int
    is_lossy: int


class Draw(NamedTuple):
    """The first stage of a reset: an instance without fading, losses or on-off traffic, which `Luck` adds."""

    recipe: Recipe
    nodes: int
    flows: tuple[int, int]  # the fewest and the most
    conflict_radius: NDArray[np.float64]  # (1,): Python writes it before each draw, like the next
    generator: NDArray[np.int64]  # (1,): its address
    arena: NDArray[np.int64]

    @inline
    def carry_out(self, _nothing: tuple[()]) -> Drawn:
        recipe, nodes, (fewest, most), _, _, arena = self
        radius, rng = self.conflict_radius[0], self.generator[0]
        positions, links, lengths, graph = _connected(rng, nodes, recipe.density, recipe.most_links, arena)
        rivals = graphs.rivals(links, graph, graphs.near_pairs(positions, lengths, radius, arena), arena)
        mean_rates, slots = empty(len(links), np.float64, arena), recipe.slots
        fill_between(rng, mean_rates, recipe.link_rate)
        source, destination = draw_ends(rng, nodes, fewest, most, recipe.sinks, arena)
        rate, start, stop = draw_kinds(rng, recipe.mix, len(source), slots, arena)
        rates = draw_rates(rng, mean_rates, recipe.rate_deviation, slots, arena)
        expected, bursty = empty(len(rate), np.float64, arena), empty(len(rate), np.bool_, arena)
        for flow in range(len(rate)):
            expected[flow], bursty[flow] = rate[flow] * stop[flow], stop[flow] < slots
        totals, packets = draw_totals(rng, expected, arena)
        arrivals = spread(rng, totals, packets, start, stop, slots, arena)
        destinations, commodities = _commodities(destination, nodes, arena)
        known = Known(
            links=links,
            adjacency=graph,
            reverse=graph,
            rivals=rivals,
            mean_rates=frozen(mean_rates),
            effective_rates=frozen(copied(mean_rates, arena)),
            loss=frozen(empty(len(links) * recipe.is_lossy, np.float64, arena)),
            buffer=_for_each(nodes, recipe.buffer, arena),
            deadline=_for_each(len(rate), recipe.deadline, arena),
            source=source,
            destination=destination,
            rate=rate,
            start=start,
            stop=stop,
            expected_packets=frozen(expected),
            bursty=frozen(bursty),
            destinations=destinations,
            commodities=commodities,
            slots=slots,
        )
        return Drawn(known, positions, radius, rates, frozen(empty((slots, 0), np.bool_, arena)), arrivals, totals)


@inline
def _connected(
    rng: Rng, nodes: int, density: float, most_links: int, arena: Arena
) -> tuple[Row, Wholes, Row, graphs.Adjacency]:
    """Draw until a network is connected. Gives its positions, its links, their lengths and its graph."""
    positions, side, tries = empty((nodes, 2), np.float64, arena), math.sqrt(nodes / density), 0
    before = arena[USED]
    while True:
        give_up_if(tries == TRIES)
        arena[USED], tries = before, tries + 1
        fill_uniform(rng, positions)
        for node in range(nodes):
            positions[node, 0], positions[node, 1] = positions[node, 0] * side, positions[node, 1] * side
        links, lengths = graphs.close_pairs(frozen(positions), 1.0, limits.LINKS, arena)
        give_up_if(len(links) > limits.LINKS)
        graph = graphs.adjacency(nodes, links, False, arena)
        if len(links) <= most_links and graph.component[graph.order[nodes - 1]] == 0:
            return frozen(positions), links, lengths, graph


@inline
def _commodities(destination: Wholes, nodes: int, arena: Arena) -> tuple[Wholes, Wholes]:
    """The flows' distinct destinations in rising order, and each flow's index into those."""
    found, count, index = empty((2, len(destination)), np.int32, arena), 0, zeros(nodes, np.int32, arena)
    for flow in range(len(destination)):
        index[destination[flow]] = 1
    for node in range(nodes):
        if index[node]:
            found[0, count], index[node], count = node, count, count + 1
    for flow in range(len(destination)):
        found[1, flow] = index[destination[flow]]
    return frozen(found[0][:count]), frozen(found[1])


@inline
def _for_each(count: int, limit: int, arena: Arena) -> NDArray[np.int64]:
    found = empty(0 if limit == NO_LIMIT else count, np.int64, arena)
    fill(found, limit)
    return found
