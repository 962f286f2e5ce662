"""From the rows of a text to a `Matrix`, if they hold one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import (
    create_number_error,
    detect_decimal_mark,
    has_unit,
    is_number,
    parse_names,
    parse_number,
)
from bp_gym.io.readers.headings import is_header, is_known_heading, is_unambiguous_header
from bp_gym.io.readers.matrices import (
    Matrix,
    create_labeled_matrix,
    create_matrix,
    get_axis_role,
    is_margin_label,
    is_unlabeled_matrix,
)
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.rows import SPACE, Row, Rows
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.text_tables import skip_title

_EMPTY_CELLS = dict.fromkeys(("", "-", "–", "nan", "na"), 0.0) | dict.fromkeys(("inf", "infinity", "∞"), math.inf)
_MAX_TITLE_ROWS = 5


def parse_matrix(rows: Rows, options: ReaderOptions, report: Report) -> Matrix | None:
    """Return the matrix in `rows`, or None if they are a table."""
    if not options.allows_matrix:
        return None
    for start in range(min(_MAX_TITLE_ROWS, len(rows) - 1)):
        body = rows[start:]
        if matrix := _parse_labeled(body, options, report) or _parse_partly_labeled(body, options):
            title_rows = [row for row in rows[:start] if not _is_size_row(row, matrix.size)]
            skip_title([row for row in title_rows if row.cells[0]], body[1:], report)
            report.unused += [f"the column level in line {row.describe()}" for row in title_rows if not row.cells[0]]
            return matrix
        if not _could_be_title(body, options):
            break
    if options.layout == "matrix":
        raise BpGymError("layout='matrix' needs a square of numbers, or numbers with labels on rows and columns.")
    return None


def parse_cells(rows: Sequence[Row], width: int, options: ReaderOptions, delimiter: str) -> NDArray[np.float64]:
    """Return an array of shape (len(rows), width), with 0 for each empty cell."""
    check_size(cells=len(rows) * width)
    line_by_cell = {cell: row.line for row in reversed(rows) for cell in dict.fromkeys(row.cells)}
    decimal = options.decimal or detect_decimal_mark(line_by_cell, delimiter, lambda cell: f"line {line_by_cell[cell]}")
    value_by_cell = {cell: _EMPTY_CELLS.get(cell.lower(), parse_number(cell, decimal)) for cell in line_by_cell}
    if invalid_cells := [cell for cell, value in value_by_cell.items() if value is None]:
        cell = min(invalid_cells, key=line_by_cell.__getitem__)
        raise create_number_error(cell, f"Line {line_by_cell[cell]}")
    values = np.zeros((len(rows), width))
    for row_values, row in zip(values, rows, strict=True):
        row_values[: len(row.cells)] = [value_by_cell[cell] for cell in row.cells]
    return values


def _could_be_title(rows: Rows, options: ReaderOptions) -> bool:
    cells = rows[0].cells
    if options.counts is not False and any(_is_size_row(rows[0], len(rows) - offset) for offset in (1, 2)):
        return len(cells) != len(rows[-1].cells)
    if is_header(cells) or all(map(is_number, cells)):
        return False
    return len(cells) != len(rows[-1].cells) or _is_column_level(cells)


def _is_size_row(row: Row, size: int) -> bool:
    return len(row.cells) <= 2 and row.cells[0] == str(size) and all(map(str.isdecimal, row.cells))


def _is_column_level(cells: list[str]) -> bool:
    """As pandas writes the upper level of MultiIndex columns: `,demand,demand`."""
    return len(cells) > 1 and not cells[0] and (len(cells) == 2 or len(set(cells[1:])) < len(cells) - 1)


def _is_value(cell: str) -> bool:
    return cell.lower() in _EMPTY_CELLS or is_number(cell)


def _find_invalid_cells(rows: list[Row]) -> list[str]:
    distinct_cells = set(chain.from_iterable(row.cells for row in rows))
    invalid_cells = {cell for cell in distinct_cells if not _is_value(cell)}
    return [cell for row in rows for cell in row.cells if cell in invalid_cells] if invalid_cells else []


def _is_nearly_square(rows: Rows) -> bool:
    """A quick test that spares a long table further ones."""
    return len(rows) <= max(rows.count_fields(0), rows.count_fields(-1)) + 2


def _parse_labeled(rows: Rows, options: ReaderOptions, report: Report) -> Matrix | None:
    """Parse a matrix with labels on both its rows and its columns."""
    head = rows[0].cells
    if options.header is False or _is_column_level(head) or len(head) < 2:
        return None
    if is_number(head[0]) and len(set(head[1:])) < len(head) - 1:
        return None  # labels do not repeat
    axis_names = (head[0], "")
    body = rows[1:]
    if len(body) > 1 and len(body[0].cells) == 1 and get_axis_role(head[0]) and get_axis_role(body[0].cells[0]):
        axis_names = (body[0].cells[0], head[0])  # pandas can write the name of the index in a row of its own
        body = body[1:]
    could_be_pivot = (not head[0] or get_axis_role(head[0])) and not any(map(is_known_heading, head[1:]))
    has_only_column_labels = len(head) == len(body) and not any(map(_is_value, head)) and _is_value(body[0].cells[0])
    is_forced = options.layout == "matrix" and not (head[0] and _is_value(head[0])) and not has_only_column_labels
    if not (_is_nearly_square(rows) or (could_be_pivot and not is_header(head)) or is_forced):
        return None

    body_rows = list(body)
    row_labels = [row.cells[0] for row in body_rows]
    has_corner = len(head) >= max(len(row.cells) for row in body_rows)
    column_labels = head[1:] if has_corner else head
    if not has_corner and len(head) + 1 < max(len(row.cells) for row in body_rows):
        return None
    value_rows = [Row(row.line, row.cells[1:]) for row in body_rows]
    if len(row_labels) > 1 and sorted(row_labels) == sorted(column_labels) and len(set(row_labels)) == len(row_labels):
        if has_corner and not options.header and not _has_label_corner(head, value_rows):
            return None
    elif not is_forced:
        is_numeric = not _find_invalid_cells(value_rows)
        if is_number(head[0]) or (is_header(head) and head[0]) or not is_numeric:
            return None
        if len(column_labels) < 2 and not (axis_names[1] or (head[0] and is_number(head[1]))):
            return None  # two columns are a list of links
        if not _is_pivot_table(row_labels, column_labels, axis_names[0], has_corner):
            if (head[0] and set(row_labels).isdisjoint(column_labels)) or is_header(head):
                return None
            raise _create_label_error(body_rows, column_labels)
    _check_row_lengths(body, len(column_labels), label_count=1)
    values = parse_cells(value_rows, len(column_labels), options, rows.delimiter)
    axis_names = axis_names if has_corner else ("", "")
    return create_labeled_matrix(values, row_labels, column_labels, axis_names, options, report, body.line_numbers)


def _is_pivot_table(row_labels: list[str], column_labels: list[str], corner: str, has_corner: bool) -> bool:
    """Return whether rows and columns may have different labels: the corner names an endpoint, or one is a margin."""
    if {label for label in set(row_labels) ^ set(column_labels) if not is_margin_label(label)} == set():
        return True
    if not (has_corner and get_axis_role(corner)) or len(set(row_labels)) < len(row_labels):
        return False
    if not set(row_labels).isdisjoint(column_labels):
        return True
    # Otherwise these could be the headings of a table, above a column of targets that are named as the sources are.
    if any(map(is_known_heading, column_labels)):
        return False
    return all(map(is_number, column_labels)) or not any(map(is_number, row_labels))


def _create_label_error(body_rows: list[Row], column_labels: list[str]) -> BpGymError:
    fix = "If the rows and columns list different nodes, as in a pivot table, pass layout='matrix'."
    if all(map(_is_value, column_labels)):
        fix += " If the matrix has no labels, pass header=False."
    for row in body_rows:
        if row.cells[0] not in column_labels:
            return BpGymError(f"Line {row.line}: no column has this row's label {row.cells[0]!r:.40}. {fix}")
    row_labels = [row.cells[0] for row in body_rows]
    if missing_labels := [label for label in column_labels if label not in row_labels]:
        last_line = body_rows[-1].line
        return BpGymError(f"Line {last_line} is the last, but there is no row for {missing_labels[0]!r:.40}. {fix}")
    return BpGymError("Two rows or two columns of the matrix have the same label. Keep one, or rename one.")


def _has_label_corner(head: list[str], value_rows: list[Row]) -> bool:
    """Return whether a first row that equals the first column holds labels. That of a symmetric matrix does too."""
    corner, labels = head[0], head[1:]
    if not all(map(is_number, labels)):
        return True
    numbers = [int(label[:18]) for label in labels if label.isdecimal()]
    are_integers = len(numbers) == len(labels)
    steps = {after - before for before, after in pairwise(numbers)}
    if corner and _is_value(corner):
        empty_count = sum(cell in ("0", *_EMPTY_CELLS) for row in value_rows for cell in row.cells)
        has_label_order = are_integers and (steps == {1} or (min(steps) > 0 and empty_count > len(value_rows)))
        if len(labels) < 3 or not has_label_order:
            return False
    else:
        has_empty_diagonal = not corner and not any(
            any(row.cells[index : index + 1]) for index, row in enumerate(value_rows)
        )
        is_unordered = bool(steps) and min(steps) < 0
        if get_axis_role(corner) or (are_integers and not (has_empty_diagonal and is_unordered)):
            return True
    raise BpGymError(
        f"The first row and column, which start with {corner!r:.40}, could be node labels or entries of the matrix. "
        "Pass header=True or header=False."
    )


def _check_row_lengths(rows: Rows, size: int, label_count: int) -> None:
    """Raise `BpGymError` if a row is short, unless the rows are a lower triangle."""
    lengths = [rows.count_fields(index) - label_count for index in range(len(rows))]
    is_lower_triangle = all(len(row.cells) - label_count <= index + 1 for index, row in enumerate(rows))
    if is_lower_triangle and all(length >= index for index, length in enumerate(lengths)):
        return
    rows.check_not_truncated(size + label_count)
    for line, length in zip(rows.line_numbers, lengths, strict=True):
        if length < size:
            raise BpGymError(f"Line {line} has {length} entries of the matrix, expected {size}. Write 0 for none.")


def _parse_partly_labeled(rows: Rows, options: ReaderOptions) -> Matrix | None:
    """Parse a square matrix with labels on its columns, on its rows, or on neither."""
    head = rows[0].cells
    if not _is_nearly_square(rows) or is_unambiguous_header(head):
        return None
    value_rows = list(rows)
    size = len(rows)
    widths = [len(row.cells) for row in value_rows]
    first_cells = [row.cells[0] for row in value_rows]
    is_numbering = head in ([str(index) for index in range(size - 1)], [str(index) for index in range(1, size)])
    has_column_labels = options.header or is_numbering or not any(map(_is_value, head))
    labels = None
    if options.header is not False and len(head) == size - 1 == max(widths) > 1 and has_column_labels:
        labels = head
        rows = rows[1:]
        value_rows = value_rows[1:]
    elif size > 2 and max(widths) == size + 1 and len(set(first_cells)) == size:
        labels = first_cells
        value_rows = [Row(row.line, row.cells[1:]) for row in value_rows]
    elif size > 2 and [rows.count_fields(index) for index in range(size)] == list(range(size, 0, -1)):
        if len(set(first_cells)) > 1:  # an upper triangle starts each row with the diagonal
            return None
        value_rows = [Row(row.line, [""] * index + row.cells) for index, row in enumerate(value_rows)]
        rows = Rows([], [], SPACE, True)
    elif max(widths) > size or min(max(rows.count_fields(0), rows.count_fields(-1)), size) != size:
        return None

    size = len(value_rows)
    if labels is None and len(head) < size and not any(map(_is_value, head)):
        return None  # the first row is a title
    invalid_cells = _find_invalid_cells(value_rows)
    if invalid_cells and (size < 4 or (len(invalid_cells) >= size - 1 and not all(map(has_unit, invalid_cells)))):
        return None
    values = parse_cells(value_rows, size, options, rows.delimiter)
    could_be_table = (options.reads_demands and labels) or is_header(head)
    if (could_be_table and not options.layout and values.diagonal().any()) or not is_unlabeled_matrix(values, options):
        return None
    _check_row_lengths(rows, size, label_count=int(labels is first_cells))
    matrix = create_matrix(values, options, [row.line for row in value_rows])
    if labels and len(set(labels)) < size:
        raise BpGymError("Two columns of the matrix have the same label. Rename one.")
    return replace(matrix, labels=labels and parse_names(labels, is_text=True))
