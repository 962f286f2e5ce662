"""A network and its conflict graph."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bp_gym import limits
from bp_gym.compiled import graphs, paths
from bp_gym.compiled.cliques import maximal_cliques
from bp_gym.errors import BpGymError, check_number, check_whole, checked_array, frozen

if TYPE_CHECKING:
    import networkx

_FEWER_CONFLICTS = "Use a smaller conflict radius or hop distance, or a sparser network."


class Network:
    """An immutable network. `bp_gym.load_network` makes one from files and graphs.

    Args:
        num_nodes: Nodes are 0 to `num_nodes - 1`.
        links: (links, 2): distinct pairs i < j, or if `one_way`, of a sender and a receiver.
        conflicts: (conflicts, 2): the pairs of links that cannot send together. Without it, links conflict if they
            share a node, or if they have ends closer than `conflict_radius` × the median link length.
        positions: (nodes, 2 or 3), in any unit.
        names: (nodes,): what tables and pictures call the nodes.
        mean_rates: (links,), packets a slot. None lets each instance draw them.
        conflict_radius: See `conflicts`.
        partitioned: Accept a network that has fallen apart, and NaN as the position of an absent node.
        loss: (links,): the measured share of transmissions that fail, from 0 to 1, or None.
        one_way: Whether each link has a direction. Any pairs may then conflict, and with `conflicts=[]` none do, as in
            a wired network. It need not be connected, but unless it is `partitioned`, every flow must have a route.
    """

    num_nodes: int
    links: NDArray[np.int32]
    positions: NDArray[np.float64] | None
    names: Sequence[Hashable]
    mean_rates: NDArray[np.float64] | None
    loss: NDArray[np.float64] | None = None
    one_way: bool = False
    partitioned: bool = False  # whether flows on one-way links may lack a route
    first_dropped_index: int | None = None  # of the first node of the source that `load_network` dropped
    conflict_radius: float | None  # None if the conflicts were listed
    # The same links and conflicts, as compiled code reads them.
    adjacency: graphs.Adjacency
    rivals: graphs.Rivals

    def __init__(
        self,
        num_nodes: int,
        links: ArrayLike,
        conflicts: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        *,
        names: Sequence[Hashable] | None = None,
        mean_rates: ArrayLike | None = None,
        conflict_radius: float = 0.0,
        partitioned: bool = False,
        loss: ArrayLike | None = None,
        one_way: bool = False,
    ) -> None:
        num_nodes = check_whole("The number of nodes", num_nodes, 2, limits.NODES)
        conflict_radius = check_number("conflict_radius", conflict_radius, 0)
        links = _checked_links(links, num_nodes, one_way := bool(one_way))
        graph = graphs.adjacency(num_nodes, links, one_way)
        if not (partitioned or one_way) and (reached := np.count_nonzero(graph.component == 0)) < num_nodes:
            raise BpGymError(
                f"The network is not connected: node 0 reaches {reached} of {num_nodes} nodes. "
                "Add links, or use load_network with largest_component=True."
            )
        if positions is not None:
            positions = checked_positions(positions, num_nodes, partitioned)
            if np.isnan(positions[links]).any():
                raise BpGymError("A link ends at a node that is absent: its position is NaN. Remove the link.")
        if conflicts is None:
            rivals = rivals_of(links, graph, _near_pairs(positions, links, None, conflict_radius))
        else:
            rivals = _checked_rivals(conflicts, links, graph)
        vars(self).update(
            num_nodes=num_nodes,
            links=links,
            positions=positions,
            names=range(num_nodes) if names is None else _checked_names(names, num_nodes),
            mean_rates=None if mean_rates is None else checked_mean_rates(mean_rates, len(links)),
            loss=None if loss is None else checked_loss(loss, len(links)),
            conflict_radius=float(conflict_radius) if conflicts is None else None,
            adjacency=graph,
            rivals=rivals,
            one_way=one_way,
            partitioned=bool(partitioned and one_way),
        )

    @property
    def num_links(self) -> int:
        """The number of links."""
        return len(self.links)

    @property
    def degrees(self) -> NDArray[np.intp]:
        """(nodes,): how many links each can send on."""
        return np.diff(self.adjacency.start[: self.num_nodes + 1]).astype(np.intp)

    @cached_property
    def is_connected(self) -> bool:
        """Whether every node can reach every other."""
        if not self.one_way:
            return self.adjacency.is_connected()
        first = frozen(np.zeros(1, np.int32))
        return all(reaching(graph, first).all() for graph in (self.adjacency, reversed_graph(self)))

    @cached_property
    def conflicts(self) -> NDArray[np.int32]:
        """(conflicts, 2): pairs e < f of link indices, in order."""
        pairs = graphs.conflict_pairs(self.rivals)
        return frozen(pairs[pairs[:, 0] < pairs[:, 1]])

    @cached_property
    def cliques(self) -> NDArray[np.int32]:
        """(memberships, 2): pairs of a clique, in rising order, and one of its links. One link of each sends at a time.

        They are the maximal cliques of conflicts. On a network too dense to list those, they are some of them, and
        the links at each node, or each one-way link by itself.
        """
        found, complete = maximal_cliques(self.rivals, limits.CLIQUE_WORK, limits.CLIQUE_MEMBERS, limits.CLIQUE_MEMBERS)
        if not complete:
            ends = np.arange(self.num_links).repeat(2) if self.one_way else self.links.ravel()
            _, node = np.unique(ends, return_inverse=True)
            order, first = node.argsort(kind="stable"), found[-1, 0] + 1 if len(found) else 0
            found = np.concatenate(
                [found, np.stack([first + node[order], order // 2], axis=1)[:: 1 + self.one_way]], dtype=np.int32
            )
        return frozen(found)

    def to_networkx(self) -> "networkx.Graph":  # noqa: UP037 (unquoted, inspect.signature would raise NameError)
        """A graph on the node names, with `pos` on nodes and `rate` and `quality` on edges, where they are known."""
        import networkx

        graph = networkx.DiGraph() if self.one_way else networkx.Graph()
        for node, name in enumerate(self.names):
            place = {} if self.positions is None else {"pos": tuple(self.positions[node].tolist())}
            graph.add_nodes_from([(name, place)])
        for link, (i, j) in enumerate(self.links.tolist()):
            rate = {} if self.mean_rates is None else {"rate": float(self.mean_rates[link])}
            quality = {} if self.loss is None else {"quality": float(1 - self.loss[link])}
            graph.add_edge(self.names[i], self.names[j], **rate, **quality)
        return graph

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Network)
            and self.one_way == other.one_way
            and tuple(self.names) == tuple(other.names)
            and all(
                _same(getattr(self, field), getattr(other, field))
                for field in ("links", "conflicts", "positions", "mean_rates", "loss")
            )
        )

    def __hash__(self) -> int:
        return hash(self.links.tobytes())

    def __repr__(self) -> str:
        links = "one-way links" if self.one_way else "links"
        return f"Network({self.num_nodes} nodes, {self.num_links} {links}, {len(self.conflicts)} conflicts)"

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Network is immutable. Make a new one.")

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Copies of read-only arrays come back writable.
        vars(self).update({k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in state.items()})
        # Lists that came through a pickle may be read-only, and would have the kernels compiled again.
        vars(self).update({k: type(state[k])(*map(np.array, state[k])) for k in ("adjacency", "rivals")})


def unit_disk(
    positions: NDArray[np.float64],
    radio_range: float,
    conflict_radius: float,
    names: Sequence[Hashable],
    connected_within: int | None = None,
) -> Network | None:
    """The network of nodes in range of each other, from positions that the package made itself.

    With `connected_within`, it is None unless it is connected and has at most that many links.
    """
    links, lengths = _in_range(positions, radio_range)
    graph = graphs.adjacency(len(positions), links)
    if connected_within is not None and (len(links) > connected_within or not graph.is_connected()):
        return None
    rivals = rivals_of(links, graph, _near_pairs(positions, links, lengths, conflict_radius))
    fields = {"num_nodes": len(positions), "positions": positions, "names": names, "conflict_radius": conflict_radius}
    return assembled(fields, links=links, mean_rates=None, adjacency=graph, rivals=rivals)


def with_conflict_radius(network: Network, radius: float) -> Network:
    if radius == network.conflict_radius:
        return network
    rivals = rivals_of(network.links, network.adjacency, _near_pairs(network.positions, network.links, None, radius))
    return assembled(vars(network), rivals=rivals, conflict_radius=radius)


def with_mean_rates(network: Network, rates: ArrayLike | None) -> Network:
    return assembled(vars(network), mean_rates=None if rates is None else checked_mean_rates(rates, network.num_links))


def with_links(network: Network, kept: NDArray[np.bool_]) -> Network:
    """Only the links of a mask, with the conflicts that they had."""
    links, index = frozen(network.links[kept]), (np.cumsum(kept) - 1).astype(np.uint32)
    link, rival = graphs.conflict_pairs(network.rivals).T
    both = kept[link] & kept[rival]
    start = np.searchsorted(index[link[both]], np.arange(len(links) + 1)).astype(np.uint32)
    return assembled(
        vars(network),
        links=links,
        mean_rates=None if network.mean_rates is None else frozen(network.mean_rates[kept]),
        loss=None if network.loss is None else frozen(network.loss[kept]),
        conflict_radius=None,
        partitioned=network.one_way,
        adjacency=graphs.adjacency(network.num_nodes, links, network.one_way),
        rivals=graphs.Rivals(start, index[rival[both]]),
    )


def as_wired(network: Network) -> Network:
    """Each two-way link becomes one from i to j and then one back, and none conflict. One-way links stay."""
    if network.one_way:
        return network
    links = frozen(np.hstack([network.links, network.links[:, ::-1]]).reshape(-1, 2))
    rates, loss = (
        None if values is None else frozen(values.repeat(2)) for values in (network.mean_rates, network.loss)
    )
    return assembled(
        vars(network),
        **{"links": links, "mean_rates": rates, "loss": loss, "conflict_radius": None, "one_way": True},
        partitioned=not network.is_connected,
        adjacency=graphs.adjacency(network.num_nodes, links, one_way=True),
        rivals=graphs.Rivals(np.zeros(len(links) + 1, np.uint32), np.empty(0, np.uint32)),
    )


def reversed_graph(network: Network) -> graphs.Adjacency:
    """Distances to a node in it are those from that node in the network."""
    if not network.one_way:
        return network.adjacency
    return graphs.adjacency(network.num_nodes, np.ascontiguousarray(network.links[:, ::-1]), one_way=True)


def reaching(graph: graphs.Adjacency, destinations: NDArray[np.int32]) -> NDArray[np.bool_]:
    return paths.distances(graph, np.zeros(len(graph.arc) // 2), destinations)[:, : len(destinations)] < np.inf


def links_within(positions: NDArray[np.float64], radio_range: float) -> NDArray[np.int32]:
    return _in_range(positions, radio_range)[0]


def is_connected(num_nodes: int, links: NDArray[np.int32]) -> bool:
    return graphs.adjacency(num_nodes, links).is_connected()


def match_links(old: NDArray[np.int32], new: NDArray[np.int32]) -> NDArray[np.intp]:
    """For each of the `new` links, its index among the `old` ones, or -1."""
    if len(old) == 0:
        return np.full(len(new), -1)
    old_codes, new_codes = (links[:, 0] * np.int64(limits.NODES) + links[:, 1] for links in (old, new))
    order = old_codes.argsort()
    index = order[np.minimum(old_codes.searchsorted(new_codes, sorter=order), len(old) - 1)]
    return np.where(old_codes[index] == new_codes, index, -1)


def rivals_of(links: NDArray[np.int32], graph: graphs.Adjacency, near: NDArray[np.int32]) -> graphs.Rivals:
    """The conflicts of links that share a node, or whose ends form one of the `near` pairs."""
    graph = graphs.adjacency(len(graph.order), links) if graph.is_one_way() else graph
    rivals = graphs.rivals(links, graph, near)
    if len(rivals.link) > 2 * limits.CONFLICTS:
        raise BpGymError(f"Too many conflicts: they pass the limit of {limits.CONFLICTS:,}. {_FEWER_CONFLICTS}")
    return rivals


def checked_positions(positions: ArrayLike, num_nodes: int | None, absent: bool = False) -> NDArray[np.float64]:
    far = limits.COORDINATE
    array = checked_array("Positions", positions, np.float64, (num_nodes, None), -far, far, nan=absent)
    if array.shape[1] not in (2, 3):
        raise BpGymError(f"Positions must have 2 or 3 coordinates, not {array.shape[1]}.")
    return array


def checked_mean_rates(rates: ArrayLike, num_links: int) -> NDArray[np.float64]:
    what = "Mean link rates (packets a slot)"
    return checked_array(what, rates, np.float64, (num_links,), limits.LEAST_MEAN_RATE, limits.RATE)


def checked_loss(loss: ArrayLike, num_links: int) -> NDArray[np.float64]:
    return checked_array("loss (the share of lost slots, for each link)", loss, np.float64, (num_links,), 0, 1)


def assembled(fields: dict[str, Any], **changes: Any) -> Network:
    network = object.__new__(Network)
    vars(network).update(fields, **changes)
    for name in ("conflicts", "cliques", "is_connected"):
        vars(network).pop(name, None)
    return network


def _same(ours: NDArray[Any] | None, theirs: NDArray[Any] | None) -> bool:
    return ours is theirs if ours is None or theirs is None else np.array_equal(ours, theirs, equal_nan=True)


def _in_range(positions: NDArray[np.float64], radio_range: float) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    links, lengths = graphs.close_pairs(_for_kernels(positions), float(radio_range), limits.LINKS)
    limits.check("links", len(links), limits.LINKS, "Use a shorter radio range or a lower density.")
    return links, lengths


def _near_pairs(
    positions: NDArray[np.float64] | None, links: NDArray[np.int32], lengths: NDArray[np.float64] | None, radius: float
) -> NDArray[np.int32]:
    if radius and positions is None:
        raise BpGymError("conflict_radius needs a position for every node. Give them, or use conflict_hops.")
    if radius == 0 or positions is None or len(links) == 0:
        return np.empty((0, 2), np.int32)
    if lengths is None:
        lengths = np.sqrt(np.square(positions[links[:, 0]] - positions[links[:, 1]]).sum(axis=1))
    pairs = graphs.near_pairs(_for_kernels(positions), lengths, float(radius))
    limits.check("pairs of nodes in conflict", len(pairs), limits.CONFLICTS, _FEWER_CONFLICTS)
    return pairs


def _for_kernels(positions: NDArray[np.float64]) -> NDArray[np.float64]:
    return frozen(np.array(positions, np.float64, order="C"))


def _checked_links(links: ArrayLike, num_nodes: int, one_way: bool) -> NDArray[np.int32]:
    array = checked_array("The nodes of links", links, np.int32, (None, 2), 0, num_nodes - 1)
    limits.check("links", len(array), limits.LINKS, "Use a smaller network.")
    low, high = array.T
    codes = np.sort(low * np.int64(num_nodes) + high)
    if (low == high if one_way else low >= high).any() or (codes[1:] == codes[:-1]).any():
        form = "of two nodes" if one_way else "i < j, unless one_way=True"
        raise BpGymError(f"Links must be distinct pairs {form}. load_network brings other forms into that one.")
    return array


def _checked_names(names: Sequence[Hashable], num_nodes: int) -> tuple[Hashable, ...]:
    if len(names) != num_nodes or len(set(names)) != num_nodes:
        raise BpGymError(f"Give {num_nodes} distinct node names, one for each node.")
    return tuple(names)


def _checked_rivals(conflicts: ArrayLike, links: NDArray[np.int32], graph: graphs.Adjacency) -> graphs.Rivals:
    count = len(links)
    pairs = checked_array("The links of conflicts", conflicts, np.int64, (None, 2), 0, count - 1)
    limits.check("conflicts", len(pairs), limits.CONFLICTS, _FEWER_CONFLICTS)
    e, f = pairs.T
    if (e == f).any():
        raise BpGymError(f"Link {e[e == f][0]} conflicts with itself. Remove that pair.")
    e, f = np.divmod(np.unique(np.concatenate([e * count + f, f * count + e])), count)
    ends, others = links[e], links[f]
    sharing = np.count_nonzero(ends == others) + np.count_nonzero(ends == others[:, ::-1])
    degrees = np.diff(graph.start).astype(np.int64)
    if not graph.is_one_way() and (missing := (degrees @ (degrees - 1) - sharing) // 2):
        raise BpGymError(
            f"A node has one radio, so links that share a node must conflict, but {missing} such pairs are "
            "missing from the conflicts. Add them, or for wires, list each direction and give one_way=True."
        )
    return graphs.Rivals(np.searchsorted(e, np.arange(count + 1)).astype(np.uint32), f.astype(np.uint32))
