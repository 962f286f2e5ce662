"""From the rows of a text to a `Table`: the title, the header and the columns."""

import sys
from array import array
from collections import Counter
from collections.abc import Sequence

from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import is_number
from bp_gym.io.readers.headings import get_role, get_roles, is_header, is_known_heading, is_unambiguous_header
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.rows import MAX_TITLE_ROWS, Row, Rows
from bp_gym.io.readers.table import MISSING, Column, Table

_SAMPLE_ROWS = 1000
_BATCH_ROWS = 500


def parse_table(rows: Rows, options: ReaderOptions, report: Report) -> Table:
    """Return the table in `rows`, with the headings of `columns=`, or else of its header, or else placeholders."""
    header_index = _find_header(rows, options, report)
    if header_index is None:
        header = None
        widths = Counter(len(row.cells) for row in rows[:_SAMPLE_ROWS])
        headings = [f"#{index + 1}" for index in range(widths.most_common(1)[0][0])]
        rows = _skip_title_without_header(rows, len(headings), report)
    else:
        header = rows[header_index]
        headings = header.cells
        skip_title(rows[:header_index], rows[header_index + 1 :], report)
        rows = rows[header_index + 1 :]
    if len(options.column_names) > len(headings) or (options.column_names and header is None):
        headings = options.column_names
    table = Table(delimiter=rows.delimiter)
    table.columns = [Column(heading, [], is_positional=header is None) for heading in headings]
    line_numbers = _fill_columns(table.columns, rows, header)
    if not line_numbers:
        raise BpGymError(f"There are no rows below the header in line {header.describe() if header else 1}.")
    if len(rows) > 1 and rows.count_fields(-2) >= len(headings):
        rows.check_not_truncated(len(headings))
    table.locate_row = lambda row_index: f"Line {line_numbers[row_index]}"
    if options.column_names:
        table.rename_columns(options.column_names)
    elif header and not is_header(header.cells) and not any(get_roles(header.cells)) and options.header:
        report.unused.append(f"the header in line {header.describe()}")
        table.columns = [
            Column(f"#{index + 1}", column.cells, is_positional=True) for index, column in enumerate(table.columns)
        ]
    return table


def skip_title(title_rows: Sequence[Row], data_rows: Sequence[Row], report: Report) -> None:
    """Report `title_rows` as unused. Raises `BpGymError` if one could be data, or a row of another table."""
    if not title_rows:
        return
    sample = [row.cells for row in data_rows[:_SAMPLE_ROWS]]
    widths = set(map(len, sample))
    names = {cell for cells in sample for cell in cells[:2]}
    numeric_indices = _find_numeric_indices(sample)
    numeric_row_count = 0
    for row in title_rows:
        cells = row.cells
        is_row_count = len(cells) <= 2 and all(map(str.isdecimal, cells)) and str(len(data_rows)) in cells
        has_data_shape = len(cells) in widths and all(is_number(cells[index]) for index in numeric_indices)
        resembles_data = has_data_shape and (numeric_indices or not names.isdisjoint(cells[:2]))
        if len(cells) > 2 and is_number(cells[-1]):
            numeric_row_count += 1
        if (resembles_data and not is_row_count) or numeric_row_count > 2:
            raise BpGymError(
                f"Line {row.describe()} looks like data, but is above the header. Move the header up, or start the "
                "line with '# '."
            )
        if not is_row_count:
            report.unused.append(f"the title in line {row.describe()}")


def _skip_title_without_header(rows: Rows, column_count: int, report: Report) -> Rows:
    """Return `rows` without leading lines of one cell of text, which names no node."""
    cells = Counter(cell for row in rows[:_SAMPLE_ROWS] for cell in row.cells)
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        is_prose = all(cells[cell] == 1 and not is_number(cell) for cell in row.cells)
        if len(row.cells) >= column_count or not is_prose:
            return rows[index:]
        if len(row.cells) > 1:
            raise BpGymError(
                f"Line {row.describe()} has {len(row.cells)} of {column_count} cells. Complete it, or if it is a "
                "title, start it with '# '."
            )
        report.unused.append(f"the title in line {row.describe()}")
    return rows[MAX_TITLE_ROWS:]


def _fill_columns(columns: list[Column], rows: Rows, header: Row | None) -> Sequence[int]:
    """Append the cells of `rows`, except repetitions of `header`, and return their line numbers."""
    line_numbers = array("i")
    for start in range(0, len(rows), _BATCH_ROWS):
        batch = rows[start : start + _BATCH_ROWS]
        cells_by_column = batch.split_regular_columns(len(columns))
        if cells_by_column is None or (header and header.cells[-1] in cells_by_column[len(header.cells) - 1]):
            data_rows = [row for row in batch if header is None or row.cells != header.cells]
            line_numbers.extend(row.line for row in data_rows)
            cells_by_column = zip(*(_pad_cells(row, len(columns)) for row in data_rows), strict=True)
        else:
            line_numbers.extend(batch.line_numbers)
        for column, cells in zip(columns, cells_by_column, strict=False):
            column.cells.extend(map(sys.intern, cells))  # equal cells share memory
    return line_numbers


def _pad_cells(row: Row, column_count: int) -> list[str]:
    if len(row.cells) > column_count:
        raise BpGymError(
            f"Line {row.describe()} has {len(row.cells)} cells, expected {column_count}. Quote names that contain the "
            "delimiter, start a comment with '# ', or pass delimiter= or columns=."
        )
    return row.cells + [MISSING] * (column_count - len(row.cells))


def _find_header(rows: Rows, options: ReaderOptions, report: Report) -> int | None:
    """Return the index of the header, or None if all rows are data."""
    if options.header is False:
        return None
    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if not is_header(row.cells):
            continue
        if options.header or _is_header_row(rows, index):
            return index
    if options.header:
        return next(index for index, row in enumerate(rows) if len(row.cells) >= len(rows[-1].cells))

    for index, row in enumerate(rows[:MAX_TITLE_ROWS]):
        if len(row.cells) < len(rows[-1].cells) and not any(map(is_number, row.cells[1:])) and index + 1 < len(rows):
            continue  # a title, if a header follows
        sample = _sample_rows_below(rows, index)
        if not sample or any(not set(row.cells[:2]).isdisjoint(set(cells) - {MISSING}) for cells in sample):
            return None
        if any(map(is_number, row.cells)):
            return None
        has_endpoint = not {"source", "target"}.isdisjoint(map(get_role, row.cells))
        if has_endpoint or (_is_text_above_numbers(row, sample) and sum(map(is_known_heading, row.cells)) > 1):
            return index
        if not _is_text_above_numbers(row, sample):
            return None
        if options.column_names:
            report.unused.append(f"the header in line {row.describe()}")
            return index
        raise BpGymError(
            f"Line {row.describe()} could be a header, but its names are unknown. Pass columns= with a name for each "
            "column, such as 'source,target,skip', or header=False if it is data. A link's source and target must be "
            "separate columns."
        )
    return None


def _is_header_row(rows: Rows, index: int) -> bool:
    """Return whether a row of known headings is a header. Nodes may have such names too, but then they recur."""
    row = rows[index]
    sample = _sample_rows_below(rows, index)
    role_cells = {cell for cell, role in zip(row.cells, get_roles(row.cells), strict=True) if role}
    rows_above = [other.cells for other in rows[:index] if len(other.cells) == len(row.cells)]
    recurs = any(not role_cells.isdisjoint(cells) for cells in rows_above + sample)
    if any(map(is_number, row.cells)):
        return is_unambiguous_header(row.cells) and not recurs
    if not recurs or _is_text_above_numbers(row, sample):
        return True
    if rows_above or all(len(cell) <= 2 for cell in role_cells):
        return False
    raise BpGymError(
        f"Line {row.describe()} could be a header, or a link between nodes that occur again below. Pass header=True "
        "or header=False."
    )


def _sample_rows_below(rows: Rows, index: int) -> list[list[str]]:
    header_cells = rows[index].cells
    return [row.cells for row in rows[index + 1 : index + _SAMPLE_ROWS] if row.cells != header_cells]


def _is_text_above_numbers(row: Row, sample: list[list[str]]) -> bool:
    return not any(map(is_number, row.cells)) and any(index < len(row.cells) for index in _find_numeric_indices(sample))


def _find_numeric_indices(sample: list[list[str]]) -> list[int]:
    width = min(map(len, sample), default=0)
    return [index for index in range(width) if all(is_number(cells[index]) for cells in sample)]
