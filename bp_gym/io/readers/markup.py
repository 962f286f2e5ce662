"""GraphML, GML and the XML of SNDlib as plain node and link records.

NetworkX's readers refuse repeated links, and refuse or invent unknown nodes. Real files have both.
"""

import html
import io
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bp_gym.errors import BpGymError
from bp_gym.io.files import HAND_OVER, check_nesting
from bp_gym.io.readers.cells import parse_field
from bp_gym.io.readers.report import Report

Record = dict[str, Any]


class Records(NamedTuple):
    nodes: list[Record]
    links: list[Record]  # one that has `directed` overrides the next
    is_directed: bool | None = False
    is_wired_format: bool = False
    demand_count: int = 0
    unused_fields: Sequence[str] = ()  # of the file or the graph as a whole


_GML_KEYWORDS = frozenset(
    ("graph", "node", "edge", "id", "label", "source", "target", "directed", "graphics", "pos", "x", "y")
)
_GML_TOKEN = re.compile(r'"[^"]*"|#[^\n]*|[\[\]]|[^\s\[\]"]+|"')


def xml_records(text: str) -> Records:
    root = _parse_xml(text)
    structure, demands = root.find("networkStructure"), len(root.findall("demands/demand"))
    if demands and (structure is None or structure.find("links/link") is None):
        raise BpGymError("This SNDlib file has demands and no links. Open it with load_flows, or give it as flows=.")
    return _graphml_records(root) if structure is None else _parse_sndlib_structure(structure, demands)


def xml_demands(text: str, report: Report) -> list[tuple[int, str, str, float]]:
    """Return the line number, source, target and value of each demand of SNDlib."""
    root = _parse_xml(text)
    text_without_comments = re.sub(r"(?s)<!--.*?-->", lambda comment: re.sub(".", " ", comment[0]), text)
    start_tags = re.finditer(r"<(\w+:)?demand[\s>]", text_without_comments)
    used_tags = ("source", "target", "demandValue")
    demands = []
    line = 1
    offset = 0
    for demand, start_tag in zip(root.iter("demand"), start_tags, strict=False):
        line += text.count("\n", offset, start_tag.start())
        offset = start_tag.start()
        source, target, value = (demand.findtext(tag, "").strip() for tag in used_tags)
        if not (source and target):
            raise BpGymError(f"Line {line}: a demand has no source or no target.")
        demands.append((line, source, target, parse_field(value, line)))
    tags = [child.tag for demand in root.iter("demand") for child in demand]
    report.add_unused("demand attribute", [tag for tag in tags if tag not in used_tags])
    return demands


def _parse_sndlib_structure(structure: Any, demand_count: int) -> Records:
    is_geographic = structure.find("nodes[@coordinatesType='geographical']") is not None
    x_key, y_key = ("lon", "lat") if is_geographic else ("x", "y")
    nodes = [
        {"id": node.get("id"), x_key: node.findtext("coordinates/x"), y_key: node.findtext("coordinates/y")}
        for node in structure.iter("node")
    ]
    links = []
    for link in structure.iter("link"):
        record = {tag: link.findtext(tag, "").strip() or None for tag in ("source", "target")}
        # A link that has only modules to install has the capacity 0, as in the native format.
        if link.find("preInstalledModule") is not None or link.find("additionalModules") is not None:
            record["capacity"] = link.findtext("preInstalledModule/capacity", "0").strip()
        links.append(record)
    tags = [element.tag for element in (*structure.findall("links/link/*"), *structure.findall("links/link/*/cost"))]
    unused_fields = [tag for tag in tags if tag not in ("source", "target", "preInstalledModule")]
    return Records(nodes, links, is_wired_format=True, demand_count=demand_count, unused_fields=unused_fields)


def _graphml_records(root: Any) -> Records:
    if root.tag != "graphml" or len(root.findall("graph")) != 1:
        found = f"This is XML with the root <{root.tag:.40}>, and neither SNDlib nor GraphML with exactly one graph."
        raise BpGymError(f"{found} Export the network as GraphML. {HAND_OVER}")
    if root.find(".//hyperedge") is not None:
        raise BpGymError("The graph has hyperedges. Replace each by links between two nodes.")
    keys = {key.get("id"): key for key in root.iter("key")}

    def record(element: Any) -> Record:
        applying = [key for key in keys.values() if key.get("for", "all") in (element.tag, "all")]
        values = {key.get("attr.name"): key.findtext("default") for key in applying}
        for data in element.findall("data"):
            values[keys.get(data.get("key"), {}).get("attr.name", data.get("key"))] = data.text
        if element.tag == "node":
            if (shape := element.find("data//Geometry")) is not None:
                values["graphics"] = dict(shape.attrib)
            values["label"] = values.get("label") or element.findtext("data//NodeLabel")
        stripped = {name: value.strip() if isinstance(value, str) else value for name, value in values.items()}
        return {name: value for name, value in stripped.items() if name and value} | element.attrib

    # A node that holds a graph is a group, not a device.
    nodes = [record(node) for node in root.iter("node") if node.find("graph") is None]
    graph = root.find("graph")
    return Records(
        nodes=nodes,
        links=[record(edge) for edge in root.iter("edge")],
        is_directed=graph.get("edgedefault") == "directed",
        unused_fields=[name for name in record(graph) if name not in graph.attrib and name != "name"],
    )


def _parse_xml(text: str) -> Any:
    from defusedxml import DefusedXmlException, ElementTree

    depth, declared = 0, re.sub(r"^\s*<\?xml[^>]*>", "", text)
    try:
        for event, element in ElementTree.iterparse(io.StringIO(declared), ("start", "end")):
            depth += 1 if event == "start" else -1
            check_nesting(depth)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise BpGymError("The XML declares entities, which are never expanded. Remove its DOCTYPE.") from None
    except ElementTree.ParseError as error:
        raise BpGymError(f"The XML is damaged: {error}. Mend it there, or restore the file.") from None
    return element


def gml_records(text: str) -> Records:
    tokens = (match[0] for match in _GML_TOKEN.finditer(text) if not match[0].startswith("#"))
    graphs = _gml_list(tokens, 0).get("graph", [])
    if len(graphs) != 1:
        raise BpGymError(f"The GML holds {len(graphs)} graphs. It needs exactly one.")
    nodes, links = ([_flatten(item) for item in graphs[0].get(kind, [])] for kind in ("node", "edge"))
    unused_fields = [key for key in graphs[0] if key not in ("node", "edge", "directed", "multigraph", "name")]
    return Records(nodes, links, graphs[0].get("directed") == ["1"], unused_fields=unused_fields)


def _gml_list(tokens: Iterator[str], depth: int) -> dict[str, list[Any]]:
    check_nesting(depth)
    items: dict[str, list[Any]] = {}
    for key in tokens:
        if key == "]" and depth:
            return items
        value = next(tokens, "]")
        if not key.isidentifier() or value in ("]", '"'):
            raise BpGymError(f"The GML is damaged near {key!r:.40}. Mend it there, or restore the file.")
        parsed = _gml_list(tokens, depth + 1) if value == "[" else html.unescape(value.strip('"'))
        items.setdefault(key.lower() if key.lower() in _GML_KEYWORDS else key, []).append(parsed)
    if depth:
        raise BpGymError("The GML is damaged: it ends inside a list. Restore the file.")
    return items


def _flatten(item: dict[str, list[Any]]) -> Record:
    """A key that repeats is a list, which is how NetworkX writes `pos`."""
    values = {key: [_flatten(v) if isinstance(v, dict) else v for v in found] for key, found in item.items()}
    return {key: found[0] if len(found) == 1 else found for key, found in values.items()}
