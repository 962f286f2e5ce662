"""From a `Table` or a `Matrix` to a `ParsedNetwork`."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np

from bp_gym.errors import BpGymError
from bp_gym.io.files import HAND_OVER
from bp_gym.io.readers.cells import is_number
from bp_gym.io.readers.headings import (
    TIME_HEADINGS,
    TRACK_HEADINGS,
    Quantity,
    get_quantity,
    get_roles,
    has_coordinates,
    split_words,
)
from bp_gym.io.readers.matrices import Matrix, is_margin_label
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import Column, Table

_LINK_IN_ONE_CELL = re.compile(r"[(\[][^,]+,[^,]+[)\]]|[^,>]+(->|--|→)[^,>]+")
_FRACTION = re.compile(r"[+-]?\d+[.,]\d*[1-9]\d*")


def get_value_heading(options: ReaderOptions) -> str | None:
    """Return the heading that the options give to values without one: a matrix's entries, or a third column."""
    if options.rate_column or options.loss_column:
        return options.rate_column or options.loss_column
    if options.quality:
        return options.quality if isinstance(options.quality, str) else "quality"
    return None


def read_table(table: Table, options: ReaderOptions, report: Report, value_heading: str | None = None) -> ParsedNetwork:
    """Read links or positions. `value_heading` is what the format calls a third column without a heading."""
    if not table.positional_columns:
        roles = set(get_roles(table.headings))
        has_links = {"source", "target"} <= roles or not (has_coordinates(table.headings) or options.expects_positions)
    else:
        has_links = not options.expects_positions
    if not has_links:
        return _read_positions(table, options, report)

    if not table.find_role("source") and not table.find_role("target"):
        _check_endpoints_are_separate(table)
    if table.positional_columns:
        _name_link_columns(table, options, value_heading)
    endpoint_columns = table.take_roles("source", "target")
    sources, targets = table.read_names(*endpoint_columns)
    names: list[Any] = list(dict.fromkeys(name for link in zip(sources, targets, strict=True) for name in link))
    check_size(nodes=len(names))
    # The order of the nodes decides a seed's episode. It is numeric for integers, and otherwise as they first occur.
    has_float_rows = table.has_standard_order and isinstance(endpoint_columns[0].cells[0], float)
    if all(isinstance(name, int) for name in names) and not has_float_rows:
        names.sort()
    return ParsedNetwork(dict.fromkeys(names), sources, targets, table)


def read_matrix(matrix: Matrix, options: ReaderOptions, report: Report, heading: str | None = None) -> ParsedNetwork:
    """Read an adjacency matrix, which may have one triangle or both. `heading` names its entries."""
    names = matrix.labels or list(range(matrix.size))
    pairs = list(zip(matrix.source_indices.tolist(), matrix.target_indices.tolist(), strict=True))
    values = matrix.values.tolist()
    heading = heading or get_value_heading(options) or "weight"
    offsets = matrix.source_indices.astype(np.int64) - matrix.target_indices
    if (offsets < 0).any() and (offsets > 0).any() and not options.wired:
        missing_pairs = sorted({(target, source) for source, target in pairs} - set(pairs))
        if options.quality and not options.rate_column:  # a direction without an entry delivers nothing
            pairs += missing_pairs
            values += [0.0] * len(missing_pairs)
        elif missing_pairs:
            report.notes.append("The matrix is not symmetric. Either entry makes a link, unless you pass wired=True.")
    return ParsedNetwork(
        nodes=dict.fromkeys(names),
        sources=[names[source] for source, _ in pairs],
        targets=[names[target] for _, target in pairs],
        link_attributes=Table([Column(heading, values)], matrix.locate_entry, "link attribute", allows_missing=True),
        lists_both_directions=True,
    )


def _check_endpoints_are_separate(table: Table) -> None:
    for column in table.columns:
        cell = column.cells[-1]
        if isinstance(cell, str) and _LINK_IN_ONE_CELL.fullmatch(cell) and len(table.positional_columns) != 2:
            raise BpGymError(
                f"{table.locate_row(len(column.cells) - 1)}: {cell!r:.40} in column {column.heading!r:.40} seems to "
                "hold both ends of a link. Split that column into source and target."
            )


def _name_link_columns(table: Table, options: ReaderOptions, value_heading: str | None) -> None:
    columns = table.positional_columns
    if table.find_role("source"):  # a data frame with its endpoints in the index
        value_columns = columns
    elif len(columns) in (2, 3):
        table.name_positional_columns(["source", "target"])
        value_columns = columns[2:]
        names = {str(cell) for column in columns[:2] for cell in column.sample_values()}
        if any(map(_FRACTION.fullmatch, names)):
            raise BpGymError(
                "The first two columns hold fractions. If they are positions, pass radio_range=. If they are node "
                "names, pass columns='source,target'."
            )
    else:
        value_columns = columns
    if not table.find_role("source") or len(value_columns) > 1:
        raise BpGymError(
            f"The rows have {len(columns)} cells and no known header. For links, pass columns= with a name for each "
            "(such as 'source,target,rate,skip'), or delimiter=. For positions, pass radio_range=. For a matrix, which "
            "has only numbers and any labels in its first row and column, pass layout='matrix'."
            f" Logs of contacts are not read. {HAND_OVER}"
        )
    if not value_columns:
        return
    heading = get_value_heading(options)
    # The links of a NetworkX multigraph are triples too, whose keys start at 0.
    has_standard_rates = table.has_standard_order and not any(
        type(cell) is int and not cell for cell in value_columns[0].cells
    )
    if heading is None and (has_standard_rates or options.rates is not None or options.rescales_rates):
        heading = "rate"
    if not (heading := heading or value_heading):
        raise BpGymError(
            f"The third column, which starts with {value_columns[0].cells[0]!r:.40}, has no heading. Pass rates='rate' "
            "if it holds link rates, quality=True for delivery ratios, or rates='none' to ignore it."
        )
    table.name_positional_columns([heading])


def _read_positions(table: Table, options: ReaderOptions, report: Report) -> ParsedNetwork:
    if table.positional_columns:
        table.name_positional_columns(_get_position_headings(table))
    is_geographic = bool(table.find_role("lat") and table.find_role("lon"))
    if not is_geographic and not table.find_role("x") and not table.find_role("y"):
        is_geographic = bool(table.find_role("lat") or table.find_role("lon"))
    name_column = _take_name_column(table)
    axes = ["lat", "lon"] if is_geographic else ["x", "y"]
    if table.find_role("z"):
        axes.append("z")
    coordinates = table.read_numbers(table.take_roles(*axes), options.decimal)
    row_count = len(coordinates[0])
    names: list[Hashable] = table.read_names(name_column)[0] if name_column else list(range(row_count))
    _check_not_tracks(table, names if name_column else None)
    if is_margin_label(names[-1]):
        raise BpGymError(
            f"{table.locate_row(row_count - 1)}: {names[-1]!r} could be a row of totals. Remove it, or rename the node."
        )
    nodes: dict[Hashable, tuple[float, ...] | None] = {}
    for row_index, (name, position) in enumerate(zip(names, zip(*coordinates, strict=True), strict=True)):
        if nodes.setdefault(name, position) != position:
            raise BpGymError(f"{table.locate_row(row_index)}: the node {name!r:.40} has two positions. Keep one.")
        check_size(nodes=len(nodes))
    report.dropped["repeated nodes"] += row_count - len(nodes)
    table.report_unused(report)
    return ParsedNetwork(nodes, is_geographic=is_geographic)


def _get_position_headings(table: Table) -> list[str]:
    columns = table.positional_columns
    if len(columns) == 2:
        return ["x", "y"]
    if len(columns) == 4 and not table.find_role("name"):
        return ["name", "x", "y", "z"]
    if len(columns) != 3:
        raise BpGymError(
            f"The positions have {len(columns)} cells in a row and no known header. Pass columns= with a name for "
            "each, such as 'name,x,y,skip', or delimiter=."
        )
    cells = columns[0].cells
    if table.find_role("name"):
        return ["x", "y", "z"]
    if not all(map(is_number, cells)):
        return ["name", "x", "y"]
    texts = [str(cell) if table.delimiter else str(cell).removesuffix(".0") for cell in cells]
    if not all(map(str.isdecimal, texts)):
        return ["x", "y", "z"]
    is_numbering = sorted(map(int, texts)) in (list(range(len(cells))), list(range(1, len(cells) + 1)))
    other_coordinates = {str(pair) for pair in zip(columns[1].cells, columns[2].cells, strict=True)}
    if is_numbering and table.has_standard_order and len(other_coordinates) < len(cells):
        return ["x", "y", "z"]  # nodes on a line, which would otherwise coincide
    if is_numbering != table.has_standard_order:
        return ["name", "x", "y"] if is_numbering else ["x", "y", "z"]
    raise BpGymError("The first column could be names or x. Pass columns='name,x,y' or columns='x,y,z'.")


def _take_name_column(table: Table) -> Column | None:
    """Take the first column whose heading says that it holds names, or else an index that pandas wrote."""
    if name_columns := table.find_role("name"):
        return table.take(name_columns[0])
    candidates = [
        column
        for column, role in zip(table.columns, get_roles(table.headings), strict=True)
        if role is None and _could_be_names(column)
    ]
    if not candidates:
        return None
    if candidates[0] is table.columns[0] and (candidates[0].is_unnamed or not candidates[0].is_numeric()):
        return table.take(candidates[0])
    raise BpGymError(
        f"The column {candidates[0].heading!r:.60} could hold the node names. Pass columns= with a name for each "
        "column: 'name' or 'skip' for that one."
    )


def _could_be_names(column: Column) -> bool:
    texts = list(map(str, column.cells))
    is_identifier = column.is_unnamed or not {"id", "name", "label"}.isdisjoint(split_words(column.heading))
    is_unknown = get_quantity(column.heading) is Quantity.UNKNOWN
    has_name_cells = not column.is_numeric() or all(map(str.isdecimal, texts))
    return (is_identifier or is_unknown) and has_name_cells and len(set(texts) - {""}) == len(texts)


def _check_not_tracks(table: Table, names: list[Hashable] | None) -> None:
    """Raise `BpGymError` if the rows could be the positions of the same nodes at several times."""
    time_columns = [column for column in table.columns if column.normalized_heading in TIME_HEADINGS]
    time_columns = [column for column in time_columns if len(set(map(str, column.cells))) > 1]
    identifiers = [column.cells for column in table.columns if column.normalized_heading in TRACK_HEADINGS]
    if names is not None:
        identifiers.append(names)
    has_repeats = not identifiers or any(len(set(map(str, cells))) < len(cells) for cells in identifiers)
    if time_columns and has_repeats:
        raise BpGymError(
            f"The column {time_columns[0].heading!r:.40} has several times, as in GPS tracks, a format that is not "
            "read. Keep the rows of one time, or if each row is a node, pass columns= with 'skip' for that column."
        )
