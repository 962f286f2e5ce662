"""Networks that come as records of nodes and links: NetworkX, PyG, the markup formats and the JSON formats."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bp_gym.errors import BpGymError, check_choice
from bp_gym.io.files import HAND_OVER
from bp_gym.io.readers.headings import Quantity, get_quantity, get_role, normalize_heading
from bp_gym.io.readers.markup import Record, Records
from bp_gym.io.readers.network_text import read_edge_index
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import MISSING, Column, Table, is_missing, normalize_cell
from bp_gym.io.storage.instances import read_name

_RADIO_TYPES = ("wifi", "wireless")
_WIRED_TYPES = ("vpn", "tunnel", "other", "ethernet", "fiber", "fibre", "wired", "cable", "virtual")
_DOCUMENT_KEYS = ("nodes", "links", "edges", "directed", "multigraph", "graph", "type")


@dataclass(frozen=True, repr=False)
class _UnknownNode:
    """An id that no node has. It must not match a node's label."""

    node_id: Any

    def __repr__(self) -> str:
        return repr(self.node_id)


def read_networkx(graph: Any, options: ReaderOptions, report: Report) -> ParsedNetwork:
    check_size(graph.number_of_nodes(), graph.number_of_edges())
    report.add_unused("graph attribute", [key for key, value in graph.graph.items() if _has_content(key, value)])
    parsed = _read_records(list(graph.nodes(data=True)), list(graph.edges(data=True)), options, report)
    parsed.is_directed = graph.is_directed()
    parsed.has_ordered_endpoints = graph.is_directed()
    return parsed


def read_pyg(data: Any, options: ReaderOptions, report: Report) -> ParsedNetwork:
    """The attributes `x` and `y` of a `Data` are features and targets, not coordinates."""
    edge_index = np.empty((2, 0), int) if data.edge_index is None else data.edge_index.cpu().numpy()
    topology = read_edge_index(edge_index, data.num_nodes)
    node_records: list[Record] = [{} for _ in topology.nodes]
    link_records: list[Record] = [{} for _ in topology.sources]
    named_attributes = (options.rate_column, options.reverse_rates, options.quality, options.loss_column, "weight")
    unused_names = []
    for name, value in data.to_dict().items():
        values = value.tolist() if hasattr(value, "tolist") else value
        length = len(values) if isinstance(values, list) else None
        names_link_data = "edge" in name or name in named_attributes or get_quantity(name) is not Quantity.UNKNOWN
        if name in ("edge_index", "num_nodes"):
            continue
        if (name == "pos" or get_role(name) in ("lat", "lon")) and length == len(node_records):
            for record, cell in zip(node_records, values, strict=True):
                record[name] = cell
        elif (
            length == len(link_records) and name not in ("x", "y") and (names_link_data or length != len(node_records))
        ):
            for record, cell in zip(link_records, values, strict=True):
                if isinstance(cell, list) and len(cell) > 1:
                    record.update({f"{name}[{index}]": feature for index, feature in enumerate(cell)})
                else:
                    record[name] = cell[0] if isinstance(cell, list) else cell
        else:
            unused_names.append(name)
    report.add_unused("attribute", unused_names)
    links = list(zip(topology.sources, topology.targets, link_records, strict=True))
    parsed = _read_records(list(enumerate(node_records)), links, options, report)
    parsed.lists_both_directions = True
    return parsed


def read_markup(records: Records, options: ReaderOptions, report: Report) -> ParsedNetwork:
    """Ids in GraphML and GML are often serial numbers, so the labels are the names if they are distinct."""
    check_size(len(records.nodes), len(records.links))
    report.add_unused("graph attribute", records.unused_fields)
    if not all("id" in node for node in records.nodes):
        raise BpGymError("A node has no id.")
    labels = [node.get("label") for node in records.nodes]
    name_key = "label" if all(labels) and len(set(labels)) == len(labels) else "id"
    name_by_id = {node["id"]: node[name_key] for node in records.nodes}
    nodes = [(name_by_id[node["id"]], _omit_keys(node, "id", name_key)) for node in records.nodes]
    arc_flags = [str(link.get("directed", records.is_directed)).lower() == "true" for link in records.links]
    has_arcs = any(arc_flags)
    links = []
    for link, is_arc in zip(records.links, arc_flags, strict=True):
        _check_endpoints(link)
        source, target = (name_by_id.get(link[key], _UnknownNode(link[key])) for key in ("source", "target"))
        attributes = _omit_keys(link, "source", "target", "directed")
        links.append((source, target, attributes))
        if options.wired and has_arcs and not is_arc:  # among arcs, an undirected edge is one arc each way
            links.append((target, source, attributes))
    parsed = _read_records(nodes, links, options, report)
    parsed.is_directed = None if records.is_directed is None else has_arcs
    # The Internet Topology Zoo marks the nodes of a network's operator as internal.
    is_topology_zoo = any("internal" in map(normalize_heading, node) for node in records.nodes[:1])
    parsed.is_wired_format = records.is_wired_format or is_topology_zoo
    parsed.demand_count = records.demand_count
    return parsed


def is_graph_document(document: Any) -> bool:
    keys = set(document) if isinstance(document, Mapping) else set()
    return {"type", "collection"} <= keys or ("nodes" in keys and bool({"links", "edges"} & keys))


def read_json(document: Any, options: ReaderOptions, report: Report) -> ParsedNetwork:
    """Read node-link JSON, NetJSON or meshviewer JSON."""
    if isinstance(document, dict) and (options.member is not None or "collection" in document):
        document = _select_member(document.get("collection", [document]), options.member)
    if not is_graph_document(document):
        raise BpGymError(
            "This JSON has no 'nodes' and 'links'. Expected node-link JSON, a NetJSON NetworkGraph or "
            f"meshviewer.json. {HAND_OVER} Instances open with load_instance."
        )
    nodes, links = document["nodes"], document["links" if "links" in document else "edges"]
    if not (isinstance(nodes, list) and isinstance(links, list)):
        raise BpGymError("The JSON's 'nodes' and 'links' must be lists.")
    check_size(len(nodes), len(links))
    graph_attributes = _omit_keys(document, *_DOCUMENT_KEYS)
    if isinstance(document.get("graph"), dict):
        graph_attributes |= document["graph"]
    report.add_unused("graph attribute", [key for key, value in graph_attributes.items() if _has_content(key, value)])
    nodes = [node if isinstance(node, dict) else {"id": node} for node in nodes]
    name_key = next((key for key in ("node_id", "id", "name") if any(key in node for node in nodes)), None)
    if name_key and not all(name_key in node for node in nodes):
        raise BpGymError(f"A node has no {name_key!r}, but others have one.")
    names = [read_name(node[name_key]) for node in nodes] if name_key else list(range(len(nodes)))
    for link in links:
        _check_endpoints(link)
    name_by_reference = _map_references(nodes, names, links, name_key)

    def resolve_endpoint(reference: Any) -> Hashable:
        name = read_name(reference)
        return name_by_reference.get(name, name_by_reference.get(str(name), _UnknownNode(name)))

    is_meshviewer = name_key == "node_id"
    links = [_flatten_record(link) | {"source": link["source"], "target": link["target"]} for link in links]
    kept_links = [link for link in links if options.wired or _is_radio_link(link, is_meshviewer)]
    if not kept_links and (links or is_meshviewer):
        link_types = ", ".join(sorted({str(link.get("type")) for link in links})) or "none"
        raise BpGymError(
            f"The file has no radio links. Its link types are: {link_types:.100}. Pass wired=True for those."
        )
    report.dropped["non-radio links"] += len(links) - len(kept_links)
    link_keys = ("source", "target") if options.wired else ("source", "target", "type")
    parsed = _read_records(
        [(name, _omit_keys(node, name_key, "local_addresses")) for name, node in zip(names, nodes, strict=True)],
        [
            (resolve_endpoint(link["source"]), resolve_endpoint(link["target"]), _omit_keys(link, *link_keys))
            for link in kept_links
        ],
        options,
        report,
    )
    parsed.is_directed = document.get("directed")
    if document.get("type") == "NetworkGraph" and options.rate_column is None:
        # NetJSON defines `cost` as a routing metric, so it is no candidate for the rates.
        for column in [column for column in parsed.link_attributes.columns if column.heading == "cost"]:
            report.add_unused("link attribute", [parsed.link_attributes.take(column).heading])
    if is_meshviewer:
        _remove_unlinked_nodes(parsed, report)
    return parsed


def _map_references(
    nodes: list[Record], names: Sequence[Hashable], links: list[Record], name_key: str | None
) -> dict[Any, Hashable]:
    """Return the node of each value by which a link may refer to one."""
    # D3 refers to nodes without an id by their index.
    name_by_reference: dict[Any, Hashable] = {} if name_key in ("id", "node_id") else dict(enumerate(names))
    references = {str(link[key]) for link in links for key in ("source", "target")}
    for name, node in zip(names, nodes, strict=True):
        for address in map(str, node.get("local_addresses") or ()):
            if name_by_reference.setdefault(address, name) != name and address in references:
                raise BpGymError(f"A link names the address {address!r:.40}, which two nodes have. Remove it from one.")
    return name_by_reference | {str(name): name for name in names} | {name: name for name in names}


def _remove_unlinked_nodes(parsed: ParsedNetwork, report: Report) -> None:
    """meshviewer lists every device of a community, also gateways and those that are offline."""
    linked_names = {
        name
        for link in zip(parsed.sources, parsed.targets, strict=True)
        if link[0] != link[1] and link[0] in parsed.nodes and link[1] in parsed.nodes
        for name in link
    }
    if linked_names:
        report.dropped["nodes without a radio link"] += len(parsed.nodes) - len(linked_names)
        parsed.nodes = {name: position for name, position in parsed.nodes.items() if name in linked_names}


def _select_member(collection: list[Any], member: str | int | None) -> Any:
    graphs = {str(index): item for index, item in enumerate(collection) if is_graph_document(item)}
    if member is not None:
        check_choice("member", str(member), graphs)
        return graphs[str(member)]
    if len(graphs) > 1:
        descriptions = ", ".join(
            f"{index} ({item.get('label') or item.get('protocol') or 'no label'})" for index, item in graphs.items()
        )
        raise BpGymError(f"The collection holds the graphs {descriptions:.300}. Select one with member=.")
    return next(iter(graphs.values()), None)


def _is_radio_link(link: Record, is_meshviewer: bool) -> bool:
    link_type = str(link.get("type", "wifi")).strip().lower()
    return link_type in _RADIO_TYPES if is_meshviewer else link_type not in _WIRED_TYPES


def _check_endpoints(link: Any) -> None:
    if not (isinstance(link, dict) and "source" in link and "target" in link):
        raise BpGymError(f"The link {link!r:.100} has no 'source' or no 'target'.")


def _has_content(key: Any, value: Any) -> bool:
    """Return whether a graph attribute is more than the graph's name, or an empty placeholder."""
    return key != "name" and not (value is None or (isinstance(value, dict | list | str) and not value))


def _omit_keys(record: Record, *keys: str | None) -> Record:
    return {key: value for key, value in record.items() if key not in keys}


def _flatten_record(record: Record) -> Record:
    """Return `record` with the entries of its `properties` and `location` at the top level."""
    for key in ("properties", "location"):
        if isinstance(record.get(key), dict):
            record = _omit_keys(record, key) | record[key]
    return record


def _read_records(
    nodes: list[tuple[Hashable, Record]],
    links: list[tuple[Hashable, Hashable, Record]],
    options: ReaderOptions,
    report: Report,
) -> ParsedNetwork:
    names = [name for name, _ in nodes]
    if None in names:
        raise BpGymError("A node has no id.")
    node_table = Table.from_records(
        [_flatten_record(record) for _, record in nodes], "node attribute", lambda index: f"Node {names[index]!r:.40}"
    )
    parsed = ParsedNetwork(
        nodes=dict.fromkeys(names),
        sources=[source for source, _, _ in links],
        targets=[target for _, target, _ in links],
        link_attributes=Table.from_records(
            [_flatten_record(record) for _, _, record in links],
            "link attribute",
            lambda index: f"Link {links[index][0]!r:.40} to {links[index][1]!r:.40}",
        ),
    )
    report.dropped["repeated nodes"] += len(names) - len(parsed.nodes)
    coordinate_columns = _take_coordinates(node_table, parsed)
    for name, *coordinates in zip(names, *node_table.read_numbers(coordinate_columns, options.decimal), strict=True):
        if coordinates and None not in coordinates[:2]:
            if parsed.is_diagram:
                coordinates[1] = -coordinates[1]  # y points down in a drawing
            parsed.nodes[name] = tuple(value for value in coordinates if value is not None)
    node_table.report_unused(report)
    return parsed


def _take_coordinates(node_table: Table, parsed: ParsedNetwork) -> list[Column]:
    """Take a column for each axis from the first of: latitude and longitude, `pos`, x and y, a drawing's x and y."""
    node_table.columns = [column for column in node_table.columns if column.sample_values()]
    column_by_heading = {column.heading: column for column in node_table.columns}
    if node_table.find_role("lat") and node_table.find_role("lon"):
        parsed.is_geographic = True
        return node_table.take_roles("lat", "lon")
    if vector_column := column_by_heading.get("pos") or column_by_heading.get("position"):
        return _split_vectors(node_table, node_table.take(vector_column), "xyz")
    if node_table.find_role("x") and node_table.find_role("y"):
        return node_table.take_roles(*("xyz" if node_table.find_role("z") else "xy"))
    graphics_column = column_by_heading.get("graphics")
    if graphics_column and all(isinstance(value, dict) for value in graphics_column.sample_values()):
        parsed.is_diagram = True
        return _split_vectors(node_table, node_table.take(graphics_column), "xy")
    return []


def _split_vectors(node_table: Table, column: Column, axes: str) -> list[Column]:
    axis_columns = [Column(column.heading, []) for _ in axes]
    for row_index, cell in enumerate(column.cells):
        if isinstance(cell, Mapping):
            vector: list[Any] = [cell.get(axis) for axis in axes]
        elif isinstance(cell, str):
            vector = cell.strip("()[]! ").replace(",", " ").split()
        else:
            vector = list(cell) if hasattr(cell, "__iter__") else [cell]
        if not (is_missing(cell) or len(vector) in (0, 2, len(axes))):
            raise BpGymError(f"{node_table.locate_cell(column, row_index)}: {cell!r:.40} must have 2 or 3 coordinates.")
        for axis_index, axis_column in enumerate(axis_columns):
            axis_column.cells.append(normalize_cell(vector[axis_index]) if axis_index < len(vector) else MISSING)
    return axis_columns
