"""The rounds of the rule `prices`: Frank and Wolfe's method on the cliques of conflicts."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.graphs import Adjacency, median_in_place
from bp_gym.compiled.jit import builder, inline, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, zeros
from bp_gym.compiled.jit.lanes import maximum, minimum
from bp_gym.compiled.routes import Routes, Row, follow, new_routes, next_hop
from bp_gym.compiled.scores import pairwise_sum

Indices = NDArray[np.int32]
BURST_SLOTS = 150  # about the time that a burst takes to drain
BASE_PRICE = 0.7
SCALE = 4  # the median weight, over that of sp-r-min
_LEAST_WEIGHT = 64  # large enough for the grid to keep the costs apart


@builder
def balanced(
    graph: Adjacency,
    cliques: Indices,
    rates: Row,
    source: Indices,
    commodity: Indices,
    destinations: Indices,
    demand: Row,
    rounds: int,
    arena: Arena = None,
) -> tuple[Row, NDArray[np.float64], Row]:
    """Each link's weight, the loads (flows, links), and the airtime of each link's busiest clique."""
    cost, busiest = empty(len(rates), np.float64, arena), zeros(len(rates), np.float64, arena)
    loads, routes = zeros((len(demand), len(rates)), np.float64, arena), new_routes(graph, destinations, False, arena)
    spare = empty((2, len(rates)), np.float64, arena)
    distances = empty(len(graph.order) * len(destinations), np.float64, arena)
    if len(rates):
        _rounds(cost, loads, busiest, routes, cliques, source, commodity, demand, rounds, rates, spare, distances)
        _scale(cost, rates, spare[0])
    return cost, loads, busiest


@builder
def demand_of(packets: Any, bursty: Any, slots: int) -> Any:
    """A flow's packets a slot: a stream's rate, or a burst over the time in which it drains. It takes arrays too."""
    return packets / (slots + bursty * (min(BURST_SLOTS, slots) - slots))


@kernel
def _scale(cost: Row, rates: Row, spare: Row) -> None:
    """Turn the links' costs into weights, in place."""
    mean, fastest = pairwise_sum(rates) / len(rates), 0.0
    for link in range(len(rates)):
        fastest, spare[link] = maximum(rates[link], fastest), cost[link]
    typical = median_in_place(spare)
    for link in range(len(rates)):
        spare[link] = mean * fastest / rates[link]
    factor = SCALE * median_in_place(spare) / typical
    for link in range(len(rates)):
        cost[link] = minimum(cost[link] * factor, np.float64(limits.WEIGHT))


@kernel
def _rounds(
    cost: Row,
    loads: NDArray[np.float64],
    busiest: Row,
    routes: Routes,
    cliques: Indices,
    source: Indices,
    commodity: Indices,
    demand: Row,
    rounds: int,
    rates: Row,
    scratch: NDArray[np.float64],
    distances: Row,
) -> None:
    load, spare = scratch[0], scratch[1]
    for link in range(len(cost)):
        cost[link] = 1 / rates[link]
    for k in range(rounds):
        least = np.inf
        for link in range(len(cost)):
            least, load[link] = minimum(cost[link], least), 0.0
        for link in range(len(cost)):
            spare[link] = minimum(cost[link] * (_LEAST_WEIGHT / least), np.float64(limits.WEIGHT))
        follow(distances, routes, spare)
        for flow in range(len(demand)):
            own = loads[flow]
            for link in range(len(cost)):
                own[link] *= k / (k + 2)
            add_route(
                own, routes, distances, unsigned(commodity[flow]), unsigned(source[flow]), demand[flow] * 2 / (k + 2)
            )
            for link in range(len(cost)):
                load[link] += own[link]
        for link in range(len(cost)):
            spare[link] = load[link] / rates[link]
        find_busiest(busiest, spare, cliques)
        paid = total = 0.0
        for link in range(len(cost)):
            paid, total = paid + load[link] * busiest[link] ** 3, total + load[link]
        for link in range(len(cost) if paid > 0 else 0):
            cost[link] = (BASE_PRICE + busiest[link] ** 3 / (paid / total)) / rates[link]


@inline
def add_route(load: Row, routes: Routes, distances: Row, commodity: int, node: int, amount: float) -> None:
    """Put that amount on every link of the shortest path from a node, if there is one."""
    graph, end = routes.graph, unsigned(routes.destinations[commodity])
    while node != end and distances[unsigned(commodity * len(routes.due) + node)] < limits.NO_ROUTE:
        k = next_hop(routes, distances, commodity, node)
        load[unsigned(graph.arc[k] >> 1)] += amount
        node = graph.neighbour[k]


@inline
def find_busiest(busiest: Row, airtime: Row, cliques: Indices) -> None:
    """For each link, the highest total airtime of a clique that it is in. `cliques` is as in `Network`."""
    for link in range(len(busiest)):
        busiest[link] = 0.0
    first, total = 0, 0.0
    for k in range(len(cliques)):
        total += airtime[unsigned(cliques[k, 1])]
        if k + 1 == len(cliques) or cliques[unsigned(k + 1), 0] != cliques[k, 0]:
            for member in range(unsigned(first), unsigned(k + 1 if total else first)):
                link = unsigned(cliques[member, 1])
                busiest[link] = maximum(total, busiest[link])
            first, total = k + 1, 0.0
