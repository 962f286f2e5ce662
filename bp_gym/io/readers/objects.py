"""From data in memory to a `Table` or a `Matrix`: frames, series, arrays, mappings and iterables."""

from collections.abc import Iterable, Mapping
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.readers.frames import has_default_index, parse_frame, parse_pair_series
from bp_gym.io.readers.headings import get_role, is_header
from bp_gym.io.readers.matrices import Matrix, create_matrix, is_unlabeled_matrix
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import MISSING, Column, Table, is_missing, normalize_cell


def is_pandas_object(source: Any) -> bool:
    return hasattr(source, "to_csv") and hasattr(source, "index")


def convert_tensor(source: Any) -> Any:
    """Return a PyTorch tensor or an `np.matrix` as a plain array, and anything else unchanged."""
    if hasattr(source, "detach"):
        return source.detach().cpu().to_dense().numpy()
    return np.asarray(source) if isinstance(source, np.ndarray) else source


def parse_object(source: Any, options: ReaderOptions, report: Report) -> Table | Matrix:
    if is_pandas_object(source):
        if source.ndim == 2:
            return parse_frame(source, options, report)
        if source.index.nlevels > 1 and not options.expects_positions:
            return parse_pair_series(source, options, report)
        source = source.tolist() if has_default_index(source) else dict(source.items())
    if hasattr(source, "tocoo"):
        return create_matrix(source, options)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {name: source[name] for name in source.dtype.names}
    if isinstance(source, Mapping):
        table = _parse_mapping(source, options)
    else:
        if not _is_sequence(source):
            raise BpGymError(f"Cannot read {source!r:.40}. Expected a path, a graph, a data frame, a matrix or rows.")
        rows = source if isinstance(source, np.ndarray) else list(islice(source, limits.TEXT_CELLS // 2 + 1))
        if matrix := _parse_matrix(rows, options):
            return matrix
        table = _parse_rows(rows, options)
    if options.column_names and not isinstance(source, Mapping):
        table.rename_columns(options.column_names)
    return table


def _is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes) and getattr(value, "ndim", 1) > 0


def _parse_matrix(rows: Any, options: ReaderOptions) -> Matrix | None:
    if not options.allows_matrix:
        return None
    if isinstance(rows, np.ndarray):
        is_square = rows.shape == (len(rows), len(rows))
    else:
        # A tuple is a record, as `Flow` is.
        row_types = (list, np.ndarray) if options.reads_demands and not options.layout else (list, np.ndarray, tuple)
        is_square = bool(rows) and all(isinstance(row, row_types) and len(row) == len(rows) for row in rows)
        is_square = is_square and all(isinstance(cell, Real | np.bool_) for row in rows for cell in row)
        if options.layout and not is_square:
            raise BpGymError(f"layout='matrix' needs {len(rows)} numbers in each of the {len(rows)} rows.")
    if not (is_square or options.layout):
        return None
    values = np.asarray(rows)
    if is_unlabeled_matrix(values, options, allows_slots=not isinstance(rows, np.ndarray)):
        return create_matrix(values, options)
    return None


def _parse_mapping(mapping: Mapping[Any, Any], options: ReaderOptions) -> Table:
    """Parse columns by heading, positions by name, or values by link."""
    check_size(cells=2 * len(mapping))
    values = list(mapping.values())
    has_columns = all(isinstance(key, str) for key in mapping) and is_header(list(mapping)[:100])
    if has_columns and all(_is_sequence(value) and not isinstance(value, Mapping) for value in values):
        are_positions = options.expects_positions and all(len(value) in (2, 3) for value in values)
        if not are_positions or (all(map(get_role, mapping)) and not isinstance(values[0], tuple)):
            columns = [Column(heading, list(map(normalize_cell, cells))) for heading, cells in mapping.items()]
            if len({len(column.cells) for column in columns}) > 1 or not columns[0].cells:
                raise BpGymError(f"The columns {', '.join(mapping):.200} must have the same length, of at least 1.")
            return Table(columns)

    names = list(mapping)
    if options.expects_positions:
        table = _parse_rows(values, options)
        if options.column_names:
            table.rename_columns([heading for heading in options.column_names if heading != "name"])
        table.columns.insert(0, Column("name", list(map(normalize_cell, names))))
        table.locate_row = lambda row_index: f"Node {names[row_index]!r:.40}"
        return table

    if values and all(isinstance(value, Mapping) for value in values) and not all(map(_is_pair, names)):
        mapping = {(source, target): value for source, row in mapping.items() for target, value in row.items()}
    if not all(map(_is_pair, mapping)):
        key = next(key for key in mapping if not _is_pair(key))
        fix = "" if options.reads_demands else " For positions, pass radio_range=; for neighbors, a networkx.Graph."
        raise BpGymError(f"The key {key!r:.40} is not a pair (source, target).{fix}")
    rows = [(*pair, value) for pair, value in mapping.items() if not is_missing(normalize_cell(value))]
    return _parse_rows(rows, options)


def _is_pair(key: Any) -> bool:
    return isinstance(key, tuple) and len(key) == 2


def _parse_rows(rows: Any, options: ReaderOptions) -> Table:
    check_size(cells=max(2 * len(rows), getattr(rows, "size", 0)))
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    if not rows:
        raise BpGymError("The source has no rows.")

    def locate_row(row_index: int) -> str:
        return f"Row {row_index} {rows[row_index]!r:.60}"

    if all(isinstance(row, Mapping) for row in rows):
        table = Table.from_records(rows, "column", locate_row)
        table.allows_missing = False
        return table
    for row_index, row in enumerate(rows):
        # networkx also takes a link as a string of two one-letter names.
        if not (isinstance(row, tuple | list) or _is_sequence(row) or (isinstance(row, str) and len(row) == 2)):
            raise BpGymError(f"Row {row_index} is {row!r:.40}. Expected a sequence, such as (source, target, rate).")
    headings = list(getattr(rows[0], "_fields", ()))
    rows = [row if isinstance(row, tuple | list) else list(row) for row in rows]
    if options.expects_positions and all(len(row) == 2 and _is_sequence(row[1]) for row in rows):
        return _parse_mapping(dict(rows), options)  # such as positions.items()
    if all(len(row) in (3, 4) and isinstance(row[-1], Mapping) for row in rows):  # such as list(graph.edges(data=True))
        table = Table.from_records([row[-1] for row in rows], "link attribute", locate_row)
        sources = Column("source", [normalize_cell(row[0]) for row in rows])
        targets = Column("target", [normalize_cell(row[1]) for row in rows])
        table.columns = [sources, targets, *table.columns]
        return table

    first_row = list(rows[0])
    has_only_strings = all(isinstance(cell, str) for cell in first_row)
    if not headings and len(rows) > 1 and has_only_strings and is_header(first_row):
        names_nodes = any(isinstance(cell, str) and cell in first_row[:2] for row in rows[1:] for cell in row)
        if options.header or (options.header is None and not names_nodes):  # such as the rows of csv.reader
            headings = first_row
            rows = rows[1:]
    width = max(len(headings), *map(len, rows))
    table = Table(locate_row=locate_row, has_standard_order=True)
    for index in range(width):
        cells = [normalize_cell(row[index]) if index < len(row) else MISSING for row in rows]
        if index < len(headings):
            table.columns.append(Column(headings[index], cells))
        else:
            table.columns.append(Column(f"#{index + 1}", cells, is_positional=True))
    return table
