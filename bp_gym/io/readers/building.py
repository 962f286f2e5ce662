"""From a `ParsedNetwork` to a `Network`: its links, its largest component, its positions and its conflicts."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.graphs import conflict_pairs
from bp_gym.errors import BpGymError, check_number, check_whole, frozen
from bp_gym.io.readers.geography import LOOKS_LIKE_DEGREES, check_coordinates, looks_like_degrees, to_metres
from bp_gym.io.readers.link_attributes import LinkValues, read_link_values
from bp_gym.io.readers.links import (
    Links,
    LinkSamples,
    add_reverse_links,
    convert_to_wires,
    merge_links,
    remove_dead_links,
    report_wired_source,
    resolve_direction,
)
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.rates import compute_mean_rates, get_link_key
from bp_gym.io.readers.reader_options import Link, ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.sim.network import Network, assembled, checked_positions, links_within, rivals_of


@dataclass(frozen=True)
class ConflictOptions:
    """The keywords `conflict_radius`, `conflict_hops` and `conflicts` of `load_network`."""

    radius: float | None = None
    hops: int | None = None
    pairs: Iterable[tuple[Link, Link]] | None = None

    @property
    def set_count(self) -> int:
        return sum(value is not None for value in (self.radius, self.hops, self.pairs))


def build_network(
    parsed: ParsedNetwork, options: ReaderOptions, conflicts: ConflictOptions, largest_component: bool, report: Report
) -> Network:
    check_size(nodes=len(parsed.nodes))
    if conflicts.set_count > 1:
        raise BpGymError("Pass only one of conflict_radius, conflict_hops and conflicts.")
    if options.wired and (conflicts.radius is not None or conflicts.hops is not None):
        raise BpGymError("Wires do not conflict. Remove conflict_radius and conflict_hops, or wired=True.")
    if parsed.sources and options.radio_range is not None:
        raise BpGymError("This source lists its links, so radio_range does not apply. Remove it.")
    _apply_coordinates(parsed, options.coordinates, report)
    names = list(parsed.nodes)
    values = read_link_values(parsed, options, report)
    parsed, values = add_reverse_links(parsed, values)
    if options.wired:
        resolve_direction(parsed, report)
    report_wired_source(parsed, values, options, report)
    listed_links = merge_links(parsed, values, bool(options.wired), report)
    positions = None
    if parsed.sources:
        links = remove_dead_links(listed_links, names, values, report)
    else:
        positions = _get_positions(parsed, names, report)
        links = _find_links_in_range(parsed, positions, options)
    if not links:
        raise BpGymError("The network has no links. Add some, or for positions use a longer radio_range.")
    if options.wired:
        links = convert_to_wires(links, listed_links, parsed, options.two_way, report)

    dead_nodes = {node for pair in listed_links for node in pair} - {node for pair in links for node in pair}
    kept_nodes = _select_component(names, np.array(list(links)), largest_component, dead_nodes, report)
    new_index = {node: index for index, node in enumerate(kept_nodes)}
    sorted_pairs = sorted(links, key=lambda pair: (*sorted(pair), pair))
    links = {(new_index[pair[0]], new_index[pair[1]]): links[pair] for pair in sorted_pairs if pair[0] in new_index}
    first_dropped_index = next((node for node in range(len(names)) if node not in new_index), None)
    names = [names[node] for node in kept_nodes]
    positions = _get_positions(parsed, names, report) if positions is None else positions[kept_nodes]
    network = _create_network(parsed, names, positions, links, values, options, conflicts, report)
    if first_dropped_index is None:
        return network
    return assembled(vars(network), first_dropped_index=first_dropped_index)


def build_measured_network(parsed: ParsedNetwork, values: LinkValues, report: Report) -> Network:
    """Return the network of a trace of delivery ratios, which need not be connected."""
    names = list(parsed.nodes)
    links = remove_dead_links(merge_links(parsed, values, False, report), names, values, report)
    if not links:
        raise BpGymError("No link ever delivers: every pdr is 0.")
    links = dict(sorted(links.items()))
    return Network(len(names), list(links), names=names, partitioned=True, loss=_compute_losses(links, values))


def _create_network(
    parsed: ParsedNetwork,
    names: list[Hashable],
    positions: NDArray[np.float64] | None,
    links: Links,
    values: LinkValues,
    options: ReaderOptions,
    conflicts: ConflictOptions,
    report: Report,
) -> Network:
    link_names = [(names[source], names[target]) for source, target in links]
    rate_samples = [samples.rates for samples in links.values()]
    fields: dict[str, Any] = {
        "num_nodes": len(names),
        "links": list(links),
        "positions": positions,
        "names": None if names == list(range(len(names))) else names,
        "mean_rates": compute_mean_rates(link_names, rate_samples, values, options, report),
        "loss": _compute_losses(links, values) if values.ratios else None,
    }
    conflict_indices = _index_conflicts(conflicts.pairs, link_names, bool(options.wired), report)
    if options.wired:
        return Network(conflicts=conflict_indices, one_way=True, **fields)

    radius = conflicts.radius
    if radius is None:
        radius = 1.0 if positions is not None and not parsed.is_diagram and not conflicts.set_count else 0.0
    has_known_coordinates = options.coordinates or parsed.is_geographic or parsed.is_diagram
    uses_distances = radius or options.expects_positions
    if positions is not None and uses_distances and not has_known_coordinates and looks_like_degrees(positions):
        raise BpGymError(LOOKS_LIKE_DEGREES)
    network = Network(conflict_radius=radius, **fields)
    if conflicts.hops is not None:
        return Network(conflicts=_find_conflicts_within(network, conflicts.hops), **fields)
    if conflicts.pairs is not None:
        return Network(conflicts=np.concatenate([network.conflicts, conflict_indices]), **fields)
    return network


def _compute_losses(links: Links, values: LinkValues) -> list[float]:
    mean_ratios = [sum(samples.ratios) / len(samples.ratios) for samples in links.values()]
    return mean_ratios if values.are_losses else [1 - ratio for ratio in mean_ratios]


def _apply_coordinates(parsed: ParsedNetwork, coordinates: str | None, report: Report) -> None:
    check_coordinates(coordinates)
    if coordinates and not any(parsed.nodes.values()):
        report.notes.append("coordinates= does not apply, since no node has a position. Remove it.")
    if coordinates and parsed.is_geographic != (coordinates == "degrees"):
        y_sign = -1 if parsed.is_diagram else 1
        parsed.nodes = {
            name: position and (y_sign * position[1], position[0], *position[2:])
            for name, position in parsed.nodes.items()
        }
        parsed.is_geographic = not parsed.is_geographic
        parsed.is_diagram = False


def _get_positions(parsed: ParsedNetwork, names: list[Hashable], report: Report) -> NDArray[np.float64] | None:
    coordinates = [position for name in names if (position := parsed.nodes[name])]
    if len(coordinates) < len(names) or not coordinates:
        report.dropped[f"positions (since {len(names) - len(coordinates)} nodes have none)"] += len(coordinates)
        return None
    if len(set(map(len, coordinates))) > 1:
        raise BpGymError("Positions differ in their number of coordinates. All must have 2, or all 3.")
    positions = checked_positions(coordinates, None)
    return frozen(to_metres(positions)) if parsed.is_geographic else positions


def _find_links_in_range(parsed: ParsedNetwork, positions: NDArray[np.float64] | None, options: ReaderOptions) -> Links:
    if positions is None:
        raise BpGymError("The source has neither links nor a position for every node.")
    if options.radio_range is None:
        unit = "metres" if parsed.is_geographic else "the unit of the positions"
        raise BpGymError(f"These are node positions. Pass radio_range=, in {unit}, to link them.")
    check_number("radio_range", options.radio_range, 0)
    could_be_degrees = not (parsed.is_geographic or options.coordinates) and 1 < np.abs(positions[:, :2]).max() <= 180
    if could_be_degrees and np.ptp(positions[:, :2], axis=0).max() < min(1, options.radio_range / 50):
        raise BpGymError(
            "radio_range covers all nodes many times over, and the positions look like degrees. If they are, pass "
            "coordinates='degrees' (longitude first), or columns= with lat and lon. If not, pass coordinates='plane'."
        )
    pairs = links_within(positions, options.radio_range).tolist()
    return {(source, target): LinkSamples([], []) for source, target in pairs}


def _create_sparse_graph(node_count: int, links: NDArray[Any]) -> Any:
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(links)), links.T.astype(np.int32)), shape=(node_count, node_count))


def _select_component(
    names: list[Hashable], links: NDArray[Any], largest_component: bool, dead_nodes: set[int], report: Report
) -> list[int]:
    """Return the indices of the nodes to keep. `dead_nodes` have only links that never deliver, and are dropped."""
    from scipy.sparse.csgraph import connected_components

    component_count, labels = connected_components(_create_sparse_graph(len(names), links), directed=False)
    sizes = np.bincount(labels)
    is_kept = labels == sizes.argmax()
    if component_count - len(dead_nodes) > 1 and not largest_component:
        size_list = ", ".join(map(str, np.sort(sizes)[::-1][:20])) + (", ..." if component_count > 20 else "")
        outside_name = next(name for node, name in enumerate(names) if not is_kept[node] and node not in dead_nodes)
        raise BpGymError(
            f"The network is not connected: its {component_count} components have {size_list} nodes, and "
            f"{outside_name!r:.40} is outside the largest. Pass largest_component=True to keep that one."
        )
    report.dropped["nodes outside the largest component"] += int((~is_kept).sum()) - len(dead_nodes)
    report.dropped["nodes whose links never deliver"] += len(dead_nodes)
    report.dropped["links outside the largest component"] += int((~is_kept[links[:, 0]]).sum())
    return np.flatnonzero(is_kept).tolist()


def _find_conflicts_within(network: Network, hops: int) -> NDArray[np.int32]:
    from scipy.sparse.csgraph import dijkstra

    check_whole("conflict_hops", hops, 0, limits.NODES)
    graph = _create_sparse_graph(network.num_nodes, network.links)
    near_pairs = []
    pair_count = 0
    for first_node in range(0, network.num_nodes, 256):
        sources = np.arange(first_node, min(first_node + 256, network.num_nodes))
        distances = dijkstra(graph, directed=False, indices=sources, unweighted=True, limit=hops)
        pairs = np.argwhere(np.isfinite(distances)) + np.array([first_node, 0])
        near_pairs.append(pairs[pairs[:, 0] < pairs[:, 1]].astype(np.int32))
        pair_count += len(near_pairs[-1])
        limits.check("pairs of nodes in conflict", pair_count, limits.CONFLICTS, "Use a smaller conflict_hops.")
    pairs = conflict_pairs(rivals_of(network.links, network.adjacency, np.concatenate(near_pairs)))
    return pairs[pairs[:, 0] < pairs[:, 1]]


def _index_conflicts(
    conflicts: Iterable[tuple[Link, Link]] | None, links: list[Link], is_one_way: bool, report: Report
) -> NDArray[np.int32]:
    """Return the pairs of link indices of `conflicts`, which names each link by its nodes."""
    if conflicts is None:
        return np.empty((0, 2), np.int32)
    index_by_key = {get_link_key(link, is_one_way): index for index, link in enumerate(links)}
    try:
        pairs = [
            [index_by_key.get(get_link_key((source, target), is_one_way)) for source, target in (first, second)]
            for first, second in conflicts
        ]
    except TypeError, ValueError:
        raise BpGymError("conflicts must list pairs of links, such as [(('a', 'b'), ('c', 'd'))].") from None
    known_pairs = [pair for pair in pairs if None not in pair]
    report.dropped["conflicts of unknown links"] += len(pairs) - len(known_pairs)
    return np.array([pair for pair in known_pairs if pair[0] != pair[1]], np.int32).reshape(-1, 2)
