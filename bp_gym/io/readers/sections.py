"""Pajek, SNDlib and REPETITA as plain node and link records.

NetworkX reads Pajek only with a line for every vertex, and skips lists of edges without a word.
"""

import re
import sys
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import is_number, parse_field
from bp_gym.io.readers.markup import Record, Records
from bp_gym.io.readers.matrices import Matrix, check_sentinel
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size

_WORD = re.compile(r'"([^"]*)"|([^\s;]+)')
_PAJEK_NODE_DATA = ("*partition", "*vector", "*cluster", "*permutation")
_PAJEK_SHAPES = ("ellipse", "box", "diamond", "triangle", "cross", "empty")
_SNDLIB_ENDS = r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)\s*"
_REPETITA = {"NODES": ("label", "x", "y"), "EDGES": ("src", "dest"), "DEMANDS": ("src", "dest", "bw")}
_SNDLIB = {
    "NODES": re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?"),
    "LINKS": re.compile(_SNDLIB_ENDS + r"([^\s()]+)?(.*)"),  # its capacity, and its costs and modules
    "DEMANDS": re.compile(_SNDLIB_ENDS + r"\S+\s+(\S+)(?:\s+(\S+))?"),  # a unit, its value and a limit
}


def pajek_records(text: str, options: ReaderOptions) -> Records:
    nodes: dict[str, Record] = {}
    links: list[Record] = []
    unused_fields = []
    section = ""
    row_number = 0
    for line, content in _lines(text, "%"):
        words = [quoted or bare for quoted, bare in _WORD.findall(content)] or [""]
        if words[0].startswith("*"):
            # A partition or a vector has a *Vertices line of its own.
            if section not in _PAJEK_NODE_DATA or words[0].lower() != "*vertices":
                section = words[0].lower()
            row_number = 0
            if section in _PAJEK_NODE_DATA:
                unused_fields.append(section)
            elif section == "*vertices":
                if nodes:
                    raise BpGymError(f"Line {line} starts a second network. Keep one in the file.")
                if len(words) < 2 or not words[1].isdecimal():
                    raise BpGymError(f"Line {line}: *Vertices must be followed by the number of nodes.")
                check_size(nodes=int(words[1]))
                nodes = {str(number): {"id": number} for number in range(1, int(words[1]) + 1)}
        elif section == "*vertices":
            _vertex(nodes, words[0], line).update(_pajek_node(words, line))
        elif section not in _PAJEK_NODE_DATA:
            row_number += 1
            for source, target, weight in _pajek_links(section, words, row_number, line):
                link = {"source": _vertex(nodes, source, line)["id"], "target": _vertex(nodes, target, line)["id"]}
                link["directed"] = section.startswith("*arcs")
                if is_number(weight):
                    link["weight"] = parse_field(weight, line)
                if section in ("*edges", "*arcs"):  # pairs of a name and a value follow the weight
                    extra_words = words[3:] if is_number(weight) else words[2:]
                    link = dict(zip(extra_words[::2], extra_words[1::2], strict=False)) | link
                links.append(link)
            check_size(links=len(links))
    if len({str(node.get("graphics")) for node in nodes.values()}) == 1:  # writers put every node at 0 0 or 0.5 0.5
        nodes = {name: node | {"graphics": None} for name, node in nodes.items()}
    if section == "*matrix":
        links = [link for link in links if link.get("weight", 1) != options.sentinel]
        sources, targets = (np.array([link[key] for link in links], int) - 1 for key in ("source", "target"))
        weights = np.array([link.get("weight", 1) for link in links], float)
        check_sentinel(Matrix(len(nodes), sources, targets, weights, list(nodes)), options)
    is_directed = None if section == "*matrix" else any(link["directed"] for link in links)
    return Records(list(nodes.values()), links, is_directed, unused_fields=unused_fields)


def _vertex(nodes: dict[str, Record], word: str, line: int) -> Record:
    if word not in nodes:
        raise BpGymError(f"Line {line}: {word!r:.40} is not one of the vertices 1 to {len(nodes)}. Mend it.")
    return nodes[word]


def _pajek_node(words: list[str], line: int) -> Record:
    drawn = len(words) > 3 and all(map(is_number, words[2:4]))
    position = {"graphics": {"x": parse_field(words[2], line), "y": parse_field(words[3], line)}} if drawn else {}
    extra_words = words[4:] if drawn else words[2:]
    while extra_words and (is_number(extra_words[0]) or extra_words[0] in _PAJEK_SHAPES):
        extra_words = extra_words[1:]
    attributes = dict(zip(extra_words[::2], extra_words[1::2], strict=False))
    attributes.pop("id", None)
    return attributes | {"label": words[1] if len(words) > 1 else None} | position


def _pajek_links(section: str, words: list[str], row: int, line: int) -> list[tuple[str, str, str]]:
    if section in ("*edges", "*arcs") and len(words) > 1:
        return [(words[0], words[1], words[2] if len(words) > 2 else "")]
    if section in ("*edgeslist", "*arcslist"):
        return [(words[0], other, "") for other in words[1:]]
    if section == "*matrix":
        return [(str(row), str(column), word) for column, word in enumerate(words, 1) if parse_field(word, line)]
    raise BpGymError(f"Line {line} is no link of *Edges, *Arcs, their lists or *Matrix. Mend or remove it.")


def sndlib_demands(text: str, report: Report) -> list[tuple[int, str, str, float]]:
    """Return the line number, source, target and value of each demand."""
    rows = _sndlib_sections(text)["DEMANDS"]
    if any(is_number(max_path_length) for *_, max_path_length in rows):
        report.add_unused("demand attribute", ["max_path_length"])
    return [(line, source, target, parse_field(value, line)) for line, source, target, value, _ in rows]


def _sndlib_sections(text: str) -> dict[str, list[Any]]:
    found: dict[str, list[Any]] = {name: [] for name in _SNDLIB}
    section, line = "", 0
    for line, content in _lines(text, "#?"):
        content = content.partition("#")[0].strip()
        if not section:
            section = content.removesuffix("(").strip().upper() if content.endswith("(") else ""
        elif content == ")":
            section = ""
        elif section in found:
            if not (match := _SNDLIB[section].fullmatch(content)):
                raise BpGymError(f"Line {line} is not one of SNDlib's {section}. Mend or remove it.")
            found[section].append((line, *match.groups()))
    if section in found:
        raise BpGymError(f"Line {line}: the file ends inside its {section}, so it is cut off. Restore it.")
    return found


def sndlib_records(text: str) -> Records:
    """Of the native format."""
    found = _sndlib_sections(text)
    positions = {name: (parse_field(x, line), parse_field(y, line)) for line, name, x, y in found["NODES"] if x}
    # The format calls them longitude and latitude, but many of its networks have a drawing's coordinates there.
    degrees = all(abs(x) <= 180 and abs(y) <= 90 for x, y in positions.values())
    axes = ("lon", "lat") if degrees else ("x", "y")
    nodes = [{"id": name, **dict(zip(axes, positions.get(name, ()), strict=False))} for _, name, _, _ in found["NODES"]]
    links = [{"source": a, "target": b, "capacity": capacity} for _, a, b, capacity, _ in found["LINKS"]]
    has_costs = any(re.search("[1-9]", link[-1]) for link in found["LINKS"])
    return Records(
        nodes=nodes,
        links=links,
        is_wired_format=True,
        demand_count=len(found["DEMANDS"]),
        unused_fields=["costs and modules"] if has_costs else [],
    )


def repetita_records(text: str) -> Records:
    found = _repetita_sections(text)
    if not {"NODES", "EDGES"} <= found.keys():
        raise BpGymError("This REPETITA file lacks NODES or EDGES. If it holds demands, give it to load_flows.")
    positions = [(parse_field(row["x"], line), parse_field(row["y"], line)) for line, row in found["NODES"]]
    has_positions = len(set(positions)) > 1
    nodes = [
        # Many have made-up coordinates, so they are only drawn. In a diagram, y points down.
        {name: cell for name, cell in row.items() if name not in ("x", "y")}
        | {"id": k, "graphics": {"x": x, "y": -y} if has_positions else None}
        for k, ((_, row), (x, y)) in enumerate(zip(found["NODES"], positions, strict=True))
    ]
    links = [
        {name: cell for name, cell in row.items() if name not in ("label", "src", "dest")}
        | dict(zip(("source", "target"), _repetita_ends(row, line), strict=True))
        | {name: parse_field(row[name], line) for name in ("weight", "bw", "delay") if name in row}
        for line, row in found["EDGES"]
    ]
    return Records(nodes, links, is_directed=True, is_wired_format=True, demand_count=len(found.get("DEMANDS", ())))


def repetita_demands(text: str, report: Report) -> list[tuple[int, int, int, float]]:
    """Return the line number, source index, target index and value of each demand."""
    rows = _repetita_sections(text).get("DEMANDS")
    if rows is None:
        raise BpGymError("This REPETITA file has no DEMANDS. Pass the second file, which holds them.")
    headings = [heading for _, row in rows[:1] for heading in row]
    report.add_unused("column", [heading for heading in headings if heading not in ("label", *_REPETITA["DEMANDS"])])
    return [(line, *_repetita_ends(row, line), parse_field(row["bw"], line)) for line, row in rows]


def _repetita_sections(text: str) -> dict[str, list[tuple[int, dict[str, str]]]]:
    """Each is a line with its name and its count, a header, and that many rows."""
    spaced = len(re.findall(r"(?im)^label[ \t;]", text)) > 0
    lines = ((line, re.split(r"[\s;]+" if spaced else ",", content)) for line, content in _lines(text, "#%"))
    found: dict[str, list[tuple[int, dict[str, str]]]] = {}
    for line, (name, *count) in lines:
        if name.upper() not in _REPETITA or name.upper() in found or len(count) != 1 or not count[0].isdecimal():
            raise BpGymError(f"Line {line} starts no section of REPETITA, or the count above is too low. Mend it.")
        header = [word.lower() for word in next(lines, (0, []))[1]]
        if lacking := [column for column in _REPETITA[name.upper()] if column not in header]:
            raise BpGymError(f"Line {line}: the header of {name} lacks {lacking[0]}. Restore it.")
        rows = list(islice(lines, min(int(count[0]), sys.maxsize)))
        if wrong := [number for number, words in rows if len(words) != len(header)]:
            raise BpGymError(f"Line {wrong[0]} is no row of {' '.join(header)}. Mend it, or the count of {name}.")
        if len(rows) < int(count[0]):
            raise BpGymError(
                f"Line {line} announces {count[0]} rows, but the file is cut off after {len(rows)}. Restore it."
            )
        found[name.upper()] = [(number, dict(zip(header, words, strict=True))) for number, words in rows]
    return found


def _repetita_ends(row: dict[str, str], line: int) -> tuple[int, int]:
    if not (row["src"].isdecimal() and row["dest"].isdecimal()):
        raise BpGymError(f"Line {line}: src and dest must count the nodes from 0. Mend it.")
    return int(row["src"]), int(row["dest"])


def _lines(text: str, remarks: str) -> Iterator[tuple[int, str]]:
    check_size(links=text.count("\n") // 2, cells=sum(map(text.count, " \t;")))
    for line, content in enumerate(text.split("\n"), 1):
        content = content.strip().rstrip(",;\t ")
        if content and content[0] not in remarks:
            yield line, content
