"""Networks in delimited text: a matrix, an edge index, Inet, or a table, possibly below a line of counts."""

import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError, checked_array
from bp_gym.io.readers.network_tables import get_value_heading, read_matrix, read_table
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.rows import SPACE, Row, Rows, split_rows
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import Table
from bp_gym.io.readers.text_matrices import parse_cells, parse_matrix
from bp_gym.io.readers.text_tables import parse_table

# networkx.write_edgelist ends each line with a dict.
_EDGE_DATA = re.compile(r"(?m)[ \t,;](\{(?:'.*)?\})[ \t]*$")
_EDGE_ATTRIBUTE = re.compile(r"'([^']{1,100})': (?:np\.\w+\()?'?([^,})']*)")


def read_delimited_text(text: str, options: ReaderOptions, report: Report) -> ParsedNetwork:
    if "{" in text and _EDGE_DATA.search(text):
        return _read_networkx_edge_list(text, options, report)
    rows = split_rows(text, options, report)
    if options.layout == "edge-index":
        width = max(len(row.cells) for row in rows)
        if len(rows) != 2 or len(rows[0].cells) != len(rows[1].cells):
            raise BpGymError(f"layout='edge-index' needs 2 rows of the same length, but the file has {len(rows)} rows.")
        return read_edge_index(parse_cells(list(rows), width, options, rows.delimiter))
    if matrix := parse_matrix(rows, options, report):
        return read_matrix(matrix, options, report)
    if options.counts is not False and (inet := _read_inet(rows, options, report)):
        return inet
    parsed = _read_counted_table(rows, options, report)
    # Rocketfuel's names look like San+Jose,+CA4062.
    parsed.is_wired_format = rows.delimiter == SPACE and any(",+" in str(name) for name in parsed.nodes)
    return parsed


def read_edge_index(edge_index: Any, node_count: int | None = None) -> ParsedNetwork:
    """Read an array of shape (2, links)."""
    check_size(node_count or 0, np.size(edge_index) // 2)
    max_index = 2**53 if node_count is None else node_count - 1
    endpoints = checked_array("An edge index", edge_index, np.int64, (2, None), 0, max_index)
    names = np.unique(endpoints).tolist() if node_count is None else range(node_count)
    return ParsedNetwork(dict.fromkeys(names), endpoints[0].tolist(), endpoints[1].tolist(), lists_both_directions=True)


def _read_networkx_edge_list(text: str, options: ReaderOptions, report: Report) -> ParsedNetwork:
    rows = split_rows(_EDGE_DATA.sub("", text), options, report)
    lines = text.splitlines()
    matches = [_EDGE_DATA.search(lines[line_number - 1]) for line_number in rows.line_numbers]
    records = [dict(_EDGE_ATTRIBUTE.findall(match[1])) if match else {} for match in matches]
    table = parse_table(rows, replace(options, header=False), report)
    if len(table.columns) != 2:
        raise BpGymError(f"Expected 2 node names before the attributes in each line, got {len(table.columns)}.")
    parsed = read_table(table, options, report)
    parsed.link_attributes = Table.from_records(records, "link attribute", table.locate_row)
    return parsed


def _parse_counts(row: Row) -> list[int]:
    """Return the cells as integers, or an empty list if any is not a count."""
    if all(cell.isdecimal() and len(cell) < 16 for cell in row.cells):
        return [int(cell) for cell in row.cells]
    return []


def _read_inet(rows: Rows, options: ReaderOptions, report: Report) -> ParsedNetwork | None:
    """Inet has a line of counts, a line `id x y` for each node, and a line `source target weight` for each link."""
    counts = _parse_counts(rows[0])
    if len(counts) != 2 or min(counts) < 1 or len(rows) - 1 <= counts[0] or len(rows) - 1 == counts[1]:
        return None
    node_count, link_count = counts
    node_rows = rows[1 : min(node_count, limits.NODES + 1) + 1]
    link_rows = rows[node_count + 1 :]
    node_ids = [row.cells[0] if len(row.cells) == 3 else "" for row in node_rows]
    if not any(node_ids == [str(first + index) for index in range(len(node_ids))] for first in (0, 1)):
        return None
    if len(link_rows) != link_count:
        raise BpGymError(f"The Inet file announces {link_count} links, but has {len(link_rows)}.")
    link_options = replace(options, header=False, columns=["source", "target", get_value_heading(options) or "length"])
    node_options = replace(options, header=False, columns=["name", "x", "y"])
    parsed = read_table(parse_table(link_rows, link_options, report), link_options, report)
    parsed.nodes = read_table(parse_table(node_rows, node_options, report), node_options, report).nodes
    return replace(parsed, is_diagram=True, is_wired_format=True, is_directed=False)  # Inet places nodes at random


def _read_counted_table(rows: Rows, options: ReaderOptions, report: Report) -> ParsedNetwork:
    """Read a table whose first one or two rows may hold the numbers of nodes and links."""
    counts, count_row_count = _find_counts(rows, options, report)
    table = parse_table(rows[count_row_count:], options, report)
    # In the formats that start with counts, a third column is a weight, such as a length.
    parsed = read_table(table, options, report, value_heading="weight" if counts else None)
    if not counts or options.counts:
        return parsed
    node_count, link_count = len(parsed.nodes), len(parsed.sources)
    readings = [counts, counts[::-1]] if len(counts) == 2 else [[counts[0], link_count], [node_count, counts[0]]]
    if not any(nodes == node_count and link_count in (links, 2 * links) for nodes, links in readings):
        raise BpGymError(
            f"The table starts with the counts {' and '.join(map(str, counts))}, but has {node_count} nodes and "
            f"{link_count} links. Correct them, or pass counts=True to skip them unchecked."
        )
    return parsed


def _find_counts(rows: Rows, options: ReaderOptions, report: Report) -> tuple[list[int], int]:
    """Return the counts at the start of `rows`, and the number of rows that hold them."""
    if options.counts is False:
        return [], 0
    first_counts = _parse_counts(rows[0])
    if not first_counts or len(rows) < 2:
        if options.counts:
            raise BpGymError(f"counts=True, but line {rows[0].describe()} holds no counts above a table.")
        return [], 0
    if len(first_counts) == 1:
        second_counts = _parse_counts(rows[1])
        return (first_counts + second_counts, 2) if len(second_counts) == 1 and len(rows) > 2 else (first_counts, 1)
    if len(first_counts) == 3 and first_counts[0] == first_counts[1] and first_counts[2] == len(rows) - 1:
        return first_counts[1:], 1  # Matrix Market: rows, columns and entries
    if options.counts or (len(first_counts) == 2 and len(rows[-1].cells) > 2):
        return first_counts, 1
    if len(first_counts) == 2 and not (options.expects_positions or options.header) and _is_counts_row(rows, report):
        return first_counts, 1
    return [], 0


def _is_counts_row(rows: Rows, report: Report) -> bool:
    """Return whether two integers above other pairs are counts rather than a link."""
    node_count, link_count = _parse_counts(rows[0])
    first_pair = tuple(rows[0].cells)
    if not node_count - 1 <= link_count <= 2 * math.comb(node_count, 2):
        return False
    pairs = {tuple(row.cells) for row in rows[1:]}
    names = {name for pair in pairs for name in pair}
    nodes_match = node_count == len(names)
    links_match = link_count in (len(rows) - 1, len({frozenset(pair) for pair in pairs}))
    is_new_link = node_count != link_count and first_pair not in pairs and first_pair[::-1] not in pairs
    if nodes_match and links_match:
        is_ambiguous = names.issuperset(first_pair) and is_new_link
    else:  # a truncated file, or one with isolated nodes
        is_ambiguous = (nodes_match or links_match) and node_count >= len(names) and not names.issuperset(first_pair)
    if is_ambiguous:
        raise BpGymError(
            f"Line {rows[0].describe()} could be a link, or the numbers of nodes and links. Pass counts=True or "
            "counts=False."
        )
    if nodes_match and links_match:
        report.notes.append(f"Line {rows[0].describe()} counts the nodes and links. For a link, pass counts=False.")
    return nodes_match and links_match
