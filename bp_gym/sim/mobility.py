"""Nodes that move."""

import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError, check_number, check_whole, frozen, plain_numbers
from bp_gym.sim.network import Network, is_connected, links_within, unit_disk

_TRIES = 100


@dataclass(frozen=True)
class Mobility:
    """Random steps of the nodes. The network stays connected.

    Attributes:
        interval: The slots between moves.
        nodes: How many nodes, chosen at random, step at each move.
        deviation: The standard deviation of a step along each axis, in radio ranges.
    """

    interval: int = 100
    nodes: int = 10
    deviation: float = 0.1

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_whole("The interval of moves", self.interval, 1, limits.SLOTS)
        check_whole("The number of moving nodes", self.nodes, 0, limits.NODES)
        check_number("The deviation of steps", self.deviation, 0, 1000)

    def step(
        self,
        rng: np.random.Generator,
        network: Network,
        radio_range: float,
        conflict_radius: float | None = None,
        max_links: int | None = None,
    ) -> Any:
        """One move. A step that would break the network or pass `max_links` is drawn again, and at last given up.

        With all five arguments, it gives the new `Network`. As `step(rng, network, radio_range, max_links)`, it
        gives only the new positions (nodes, 2 or 3) and links (links, 2).
        """
        if network.positions is None:
            raise BpGymError("Nodes can move only if they have positions. Load positions with radio_range.")
        if max_links is None:
            conflict_radius, max_links = None, check_whole("max_links", conflict_radius, 0)
        positions, links = network.positions, network.links
        for node in rng.permutation(network.num_nodes)[: self.nodes]:
            for _ in range(_TRIES):
                moved = positions.copy()
                moved[node] += rng.normal(0, self.deviation * radio_range, moved.shape[1])
                new_links = links_within(frozen(moved), radio_range)
                if len(new_links) <= max_links and is_connected(network.num_nodes, new_links):
                    positions, links = moved, new_links
                    break
        if conflict_radius is None:
            return positions, links
        if positions is network.positions:
            return network
        return unit_disk(positions, radio_range, conflict_radius, network.names) or network


def after_step(
    mobility: Mobility, rng: np.random.Generator, network: Network, radio_range: float, radius: float, max_links: int
) -> Network:
    """The network after a step, also of a subclass that has only the shorter form."""
    if len(inspect.signature(mobility.step).parameters) > 4:
        return mobility.step(rng, network, radio_range, radius, max_links)
    positions, links = mobility.step(rng, network, radio_range, max_links)
    return Network(network.num_nodes, links, None, positions, names=network.names, conflict_radius=radius)


def radio_range_of(network: Network) -> float:
    """The longest link, provided that all nodes so close are linked: only then can links follow moves."""
    if network.positions is not None and network.num_links:
        ends = network.positions[network.links]
        longest = float(np.sqrt(np.square(ends[:, 0] - ends[:, 1]).sum(axis=1)).max())
        if len(links_within(network.positions, longest)) == network.num_links:
            return longest
    raise BpGymError("Nodes can move only where links follow from positions. Load positions with radio_range.")
