"""`load_network`: from a file, a graph or a table to a `Network`."""

import os
import unicodedata
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from bp_gym.errors import BpGymError, BpGymWarning
from bp_gym.io.files import about
from bp_gym.io.readers.building import ConflictOptions, build_network
from bp_gym.io.readers.formats import reject_malformed
from bp_gym.io.readers.headings import is_header
from bp_gym.io.readers.link_attributes import LinkValues
from bp_gym.io.readers.rates import compute_mean_rates
from bp_gym.io.readers.reader_options import Link, ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sources import read_file, read_object
from bp_gym.sim.network import Network, as_wired, assembled, with_mean_rates

_MAX_EXAMPLES = 3


class UnusedDemands(BpGymWarning):
    """A network's file also lists demands. `load_networks` omits this warning if there are flows."""


def load_network(
    source: Any,
    *,
    radio_range: float | None = None,
    largest_component: bool = False,
    conflict_radius: float | None = None,
    conflict_hops: int | None = None,
    conflicts: Iterable[tuple[Link, Link]] | None = None,
    rates: str | float | Mapping[Link, float] | None = None,
    rate_scale: float | None = None,
    mean_rate: float | None = None,
    coordinates: str | None = None,
    layout: str | None = None,
    counts: bool | None = None,
    member: str | int | None = None,
    columns: str | Sequence[str] | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    quality: str | bool | None = None,
    wired: bool | None = None,
    two_way: bool | None = None,
    reverse_rates: str | None = None,
    loss_column: str | None = None,
    sentinel: float | None = None,
    comments: bool | None = None,
) -> Network:
    """Read a network from a file, a graph, a matrix, links or positions. docs/networks.md lists the formats.

    Every column, row and attribute is used, or named in a `BpGymWarning`. An ambiguous source raises a `BpGymError`
    that names the option which decides.

    Args:
        source: A path, a NetworkX graph or view, a PyG graph, a data frame, an adjacency matrix, an edge index
            (2, links), rows of (a, b) or (a, b, rate), an array of positions, or a dict from names to positions.
        radio_range: Link the nodes that are at most this far apart. Metres for latitude and longitude.
        largest_component: Keep the largest component of a disconnected network, instead of raising an error.
        conflict_radius: Links conflict if their ends are closer than this many median link lengths.
            The default is 1 where all nodes have positions. 0 leaves only conflicts at shared nodes.
        conflict_hops: Links conflict if their ends are at most this many hops apart.
        conflicts: Pairs of links, by node name, that conflict besides those that share a node.
        rates: Packets per slot: the name of a column or attribute, one number, or a dict from links to numbers.
            "none" ignores those of the source.
        rate_scale: Multiply the rates by this.
        mean_rate: Rescale the rates so that this is their mean.
        coordinates: "degrees" or "plane". Under `pos`, or as x and y, degrees are longitude and then latitude.
        layout: What a table of numbers is: "links", "matrix" or "edge-index".
        counts: Whether a table starts with the numbers of its nodes and links.
        member: The variable of a MATLAB file, or the index in a NetJSON collection, where there are several.
        columns: A name for each column, such as "source,target,rate" or "name,lat,lon,skip". It replaces the header.
        header: Whether the first row is a header, or holds a matrix's labels.
        delimiter: A table's delimiter: a character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: For a file in none of UTF-8, UTF-16 and cp1252.
        quality: The column or attribute of delivery ratios, from 0 to 1, which give the links' `loss`. By default it
            is the one with a known name, such as `pdr` or `loss`. True requires one, and False ignores all.
        wired: True gives one-way links without conflicts. It keeps the source's directions, and each one's own rate or
            capacity. False gives radio links, as the default does, but without a warning for a wired source.
        two_way: With `wired`: whether a link that is listed in one direction works in both. The default is what the
            source says, or else that it does unless some link is listed both ways.
        reverse_rates: The column or attribute of the rates from target to source. "none" ignores it.
        loss_column: The column or attribute of loss ratios, from 0 to 1, in place of `quality`.
        sentinel: The value that means no link in a matrix, besides 0, NaN and infinity.
        comments: Whether #, % and // start comments. With False, they may start node names.
    """
    options = ReaderOptions(
        radio_range=radio_range,
        coordinates=coordinates,
        rates=rates,
        reverse_rates=reverse_rates,
        rate_scale=rate_scale,
        mean_rate=mean_rate,
        quality=quality,
        loss_column=loss_column,
        wired=True if wired is None and isinstance(source, Network) and source.one_way else wired,
        two_way=two_way,
        layout=layout,
        sentinel=sentinel,
        counts=counts,
        member=member,
        columns=columns,
        header=header,
        comments=comments,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
    )
    conflict_options = ConflictOptions(radius=conflict_radius, hops=conflict_hops, pairs=conflicts)
    if _is_network_list(source):
        raise BpGymError("This is a list of networks. Load each, or pass the list to an environment as network=.")
    if two_way is not None and not options.wired:
        raise BpGymError("Radio links always work both ways. Pass wired=True too, or remove two_way.")
    report = Report()
    if isinstance(source, Network):
        network = _reload_network(source, options, conflict_options, largest_component, report)
        report.issue_warning(None)
        return network

    path = source if isinstance(source, str | os.PathLike) else None
    with nullcontext() if path is None else about(path):
        with reject_malformed("network"):
            parsed = read_object(source, options, report) if path is None else read_file(path, options, report)
        _report_similar_names(parsed.nodes, report)
        try:
            network = build_network(parsed, options, conflict_options, largest_component, report)
        except BpGymError as error:
            raise BpGymError(" ".join([str(error), *report.notes])) from None
    report.issue_warning(path)
    if parsed.demand_count:
        message = f"Its {parsed.demand_count} demands are not used. To route them, pass the file as flows= too."
        warnings.warn(f"{path}: {message}", UnusedDemands, stacklevel=2)
    return network


def load_networks(source: Any, has_flows: bool = False, **options: Any) -> list[Network]:
    """Call `load_network` on one source, or on each of a list of them."""
    if isinstance(source, list | tuple) and not source:
        raise BpGymError("The list of networks or links is empty. Pass at least one.")
    with warnings.catch_warnings(action="ignore", category=UnusedDemands) if has_flows else nullcontext():
        return [load_network(item, **options) for item in (source if _is_network_list(source) else [source])]


def _is_network_list(source: Any) -> bool:
    """Return whether `source` lists networks, rather than the rows of one."""
    if not isinstance(source, list | tuple) or not source:
        return False
    if all(isinstance(item, str) and len(item) == 2 and not os.path.lexists(item) for item in source):
        return False  # links between one-letter names
    return any(map(_is_network_source, source))


def _is_network_source(item: Any) -> bool:
    if isinstance(item, list | tuple):
        # Two nodes of a grid are one link, although they look like two links.
        is_nested = bool(item) and all(isinstance(part, list | tuple) for part in item)
        return is_nested and (len(item) != 2 or isinstance(item[0], list))
    if isinstance(item, Mapping):
        is_record = isinstance(item, dict) and not any(isinstance(value, list | dict) for value in item.values())
        return not (is_record and is_header(list(item)))
    is_graph = hasattr(item, "is_multigraph") or hasattr(item, "edge_index") or getattr(item, "ndim", 0) == 2
    return is_graph or isinstance(item, Network | str | os.PathLike)


def _reload_network(
    network: Network, options: ReaderOptions, conflicts: ConflictOptions, largest_component: bool, report: Report
) -> Network:
    """Apply the options to a loaded network. Changing only its rates keeps its conflicts."""
    structural_options = (
        options.radio_range,
        options.coordinates,
        options.quality,
        options.loss_column,
        options.reverse_rates,
        options.two_way,
    )
    loses_direction = network.one_way and not options.wired
    if conflicts.set_count or loses_direction or any(option is not None for option in structural_options):
        if options.coordinates is None and network.positions is not None:
            options = replace(options, coordinates="plane")
        parsed = read_object(network.to_networkx(), options, report)
        rebuilt = build_network(parsed, options, conflicts, largest_component, report)
        dropped_indices = {network.first_dropped_index, rebuilt.first_dropped_index}
        first_index = min((index for index in dropped_indices if index is not None), default=None)
        return assembled(vars(rebuilt), first_dropped_index=first_index)

    report.notes += options.describe_inapplicable([])
    if options.wired:
        network = as_wired(network)
    if options.rates is None and not options.rescales_rates:
        return network
    links = [(network.names[source], network.names[target]) for source, target in network.links.tolist()]
    samples = [[]] * len(links) if network.mean_rates is None else network.mean_rates[:, None].tolist()
    return with_mean_rates(network, compute_mean_rates(links, samples, LinkValues(), options, report))


def _report_similar_names(names: Iterable[Hashable], report: Report) -> None:
    groups: dict[str, list[Hashable]] = {}
    for name in names:
        folded_name = unicodedata.normalize("NFKC", str(name)).casefold()
        key = "".join(character for character in folded_name if character.isprintable() and character != " ")
        groups.setdefault(key, []).append(name)
    examples = [
        " and ".join(f"{name!r:.40}" for name in group[:_MAX_EXAMPLES]) for group in groups.values() if len(group) > 1
    ]
    if len(examples) > _MAX_EXAMPLES:
        examples[_MAX_EXAMPLES:] = [f"and {len(examples) - _MAX_EXAMPLES} more"]
    if examples:
        report.notes.append(
            f"These names differ only in case, spacing or Unicode form, and are separate nodes: {'; '.join(examples)}."
        )
