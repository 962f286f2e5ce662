"""What follows from the directions of links: who can reach whom, and which links are one cable."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError, frozen
from bp_gym.sim.network import Network, match_links, reaching


def cables_of(network: Network) -> NDArray[np.intp]:
    """(links,): the same number for the two directions between two nodes, counted as they first appear."""
    if not network.one_way:
        return np.arange(network.num_links)
    own, back = np.arange(network.num_links), match_links(network.links, network.links[:, ::-1])
    first = np.where(back < 0, own, np.minimum(own, back))
    return (np.cumsum(first == own) - 1)[first]


def routes_to(network: Network, destinations: NDArray[np.int32]) -> NDArray[np.bool_]:
    """(nodes, destinations): whether there is a route."""
    component = network.adjacency.component
    return (
        reaching(network.adjacency, destinations) if network.one_way else component[:, None] == component[destinations]
    )


def check_routes(network: Network, sources: NDArray[np.integer], destinations: NDArray[np.integer], cure: str) -> None:
    if network.one_way and not (network.partitioned or network.is_connected):
        ends, column = np.unique(destinations, return_inverse=True)
        if (lacking := np.flatnonzero(~routes_to(network, frozen(ends.astype(np.int32)))[sources, column])).size:
            a, b = (network.names[int(nodes[lacking[0]])] for nodes in (sources, destinations))
            raise BpGymError(
                f"There is no route from {a!r} to {b!r} along the one-way links. {cure} If the source lists each cable "
                "once, load it with two_way=True."
            )
