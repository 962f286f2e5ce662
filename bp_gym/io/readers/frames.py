"""From a pandas data frame or series to a `Table` or a `Matrix`, by its labels."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import create_number_error, parse_names, parse_number
from bp_gym.io.readers.headings import (
    Quantity,
    get_quantity,
    get_role,
    get_roles,
    has_coordinates,
    has_endpoints,
    is_header,
    is_known_heading,
    is_unambiguous_header,
)
from bp_gym.io.readers.matrices import (
    Matrix,
    are_axes_reversed,
    create_labeled_matrix,
    create_matrix,
    get_axis_role,
    is_margin_label,
    is_unlabeled_matrix,
)
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import MISSING, Column, Table, normalize_cell


def parse_frame(frame: Any, options: ReaderOptions, report: Report) -> Table | Matrix:
    if frame.empty or frame.isna().all(axis=None):
        raise BpGymError(f"The data frame of shape {frame.shape} has no values.")
    if frame.columns.nlevels > 1:
        frame = _flatten_column_levels(frame, report)
    could_be_matrix = options.allows_matrix and frame.index.nlevels == 1
    if could_be_matrix and (matrix := _parse_matrix(_move_labels_to_index(frame, options), options, report)):
        return matrix
    check_size(cells=frame.size)
    return _parse_table(frame, options)


def parse_pair_series(series: Any, options: ReaderOptions, report: Report) -> Table | Matrix:
    """Parse a series whose MultiIndex holds the endpoints, as `stack` and `groupby` return it. NaN is no entry."""
    series = series.dropna()
    totals = series[series.index.get_level_values(0).astype(object) == series.index.get_level_values(1).astype(object)]
    for label in [key[0] for key, total in totals.items() if is_margin_label(key[0]) and total]:
        series = series[[label not in key for key in series.index]]
        report.unused.append(f"the margins {label!r:.40}")
    if options.reads_demands:
        return parse_frame(series.to_frame("demand"), options, report)
    # In a stacked matrix 0 is no link, unless the series is named as a measurement, such as a loss.
    has_zero_weights = get_quantity(series.name) is Quantity.UNKNOWN and (series == 0).any()
    is_matrix = series.index.nlevels == 2 and series.dtype.kind in "biuf" and (series.name is None or has_zero_weights)
    if not is_matrix:
        return parse_frame(series.to_frame("weight" if series.name is None else series.name), options, report)

    from scipy.sparse import coo_array

    table = _parse_table(series.to_frame("weight"), options)
    sources, targets = table.read_names(*table.take_roles("source", "target"))
    index_by_label = {label: index for index, label in enumerate(dict.fromkeys(sources + targets))}
    indices = [index_by_label[name] for name in sources], [index_by_label[name] for name in targets]
    entries = coo_array((series.to_numpy(float), indices), shape=(len(index_by_label),) * 2)
    return replace(create_matrix(entries, options), labels=list(index_by_label))


def has_default_index(frame: Any) -> bool:
    index = frame.index
    return type(index).__name__ == "RangeIndex" and index.name is None and (index.start, index.step) == (0, 1)


def has_default_columns(frame: Any) -> bool:
    return frame.columns.name is None and frame.columns.tolist() == list(range(frame.shape[1]))


def _flatten_column_levels(frame: Any, report: Report) -> Any:
    """Drop the levels that have one label, as `pivot_table(values=[...])` adds them, or join those of a table."""
    levels = [frame.columns.get_level_values(level).unique() for level in range(frame.columns.nlevels)]
    joined_headings = ["_".join(str(label) for label in labels if label != "") for labels in frame.columns]
    if frame.index.nlevels > 1 or is_header(joined_headings):
        return frame.set_axis(joined_headings, axis=1)
    varying_levels = [level for level, labels in enumerate(levels) if len(labels) > 1] or [len(levels) - 1]
    if len(varying_levels) > 1:
        labels = ", ".join(f"{label!r:.40}" for label in levels[varying_levels[0]][:20])
        raise BpGymError(f"The data frame holds a matrix for each of {labels}. Select one, as in frame[label].")
    constant_levels = [level for level in range(len(levels)) if level not in varying_levels]
    report.add_unused("column level", [levels[level][0] for level in constant_levels])
    return frame.droplevel(constant_levels, axis=1)


def _move_labels_to_index(frame: Any, options: ReaderOptions) -> Any:
    """Make the first column the index if it holds a matrix's labels, as after `read_csv` or `reset_index`."""
    headings = [str(label) for label in frame.columns]
    if not has_default_index(frame) or has_default_columns(frame) or len(headings) < 2:
        return frame
    first_column = Column(headings[0], frame.iloc[: len(headings), 0].tolist())
    has_same_labels = len(frame) == len(headings) - 1 > 1 and set(map(str, first_column.cells)) == set(headings[1:])
    is_corner = first_column.is_unnamed or get_axis_role(headings[0]) or frame.columns.name is not None
    is_forced = options.layout and len(frame) != len(headings)
    if not (has_same_labels or is_forced or (is_corner and not is_header(headings))):
        return frame
    index = frame.set_index(frame.iloc[:, 0].rename(None if first_column.is_unnamed else headings[0])).index
    return frame.iloc[:, 1:].set_axis(index)


def _parse_matrix(frame: Any, options: ReaderOptions, report: Report) -> Matrix | None:
    row_labels, column_labels = frame.index.tolist(), frame.columns.tolist()
    axis_names = (frame.index.name, frame.columns.name)
    is_square = len(row_labels) == len(column_labels)
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    has_row_labels, has_column_labels = not has_default_index(frame), not has_default_columns(frame)
    differing_labels = set(map(str, row_labels)) ^ set(map(str, column_labels))
    has_same_labels = all(map(is_margin_label, differing_labels))
    is_pivot_table = frame.columns.name is not None and frame.index.name is not None
    headings = [frame.index.name, *column_labels]
    is_table = not is_numeric or is_unambiguous_header(headings)
    is_table = is_table or (is_header(headings) and not _has_empty_diagonal(frame))

    if has_column_labels and (has_same_labels or is_pivot_table):
        is_labeled = True
    elif is_table and not options.layout:
        return None
    elif has_row_labels and has_same_labels:
        is_labeled = is_unlabeled_matrix(_convert_to_array(frame.sort_index()), options) or len(frame) > 5
    elif has_row_labels and (has_column_labels or frame.index.name is not None) and not has_same_labels:
        if not options.layout and any(map(is_known_heading, column_labels)):
            return None
        are_disjoint = len(differing_labels) == len(set(row_labels)) + len(column_labels)
        names_endpoint = any(map(get_axis_role, axis_names)) and frame.index.is_unique
        has_same_type = str(row_labels[0]).isdecimal() == str(column_labels[0]).isdecimal()
        is_labeled = bool(options.layout) or (names_endpoint and has_same_type and has_column_labels)
        if not is_labeled and has_column_labels and not are_disjoint:
            raise BpGymError(
                f"The label {min(differing_labels)!r:.40} is on only one axis of the data frame. If the rows and "
                "columns list different nodes, as in a pivot table, pass layout='matrix'."
            )
    else:
        is_labeled = False
    if is_labeled:
        return create_labeled_matrix(_convert_to_array(frame), row_labels, column_labels, axis_names, options, report)

    if not (is_square or options.layout) or (has_row_labels and has_column_labels):
        return None
    values = _convert_to_array(frame)
    if has_column_labels and not options.layout and values.diagonal().any() and options.reads_demands:
        return None
    if not is_unlabeled_matrix(values, options, allows_slots=True):
        return None
    if not (has_row_labels or has_column_labels) or not is_square:
        return create_matrix(values, options)
    labels = row_labels if has_row_labels else column_labels
    return create_labeled_matrix(values, labels, labels, axis_names, options, report)


def _has_empty_diagonal(frame: Any) -> bool:
    return len(frame) == frame.shape[1] > 2 and not np.nan_to_num(_convert_to_array(frame).diagonal()).any()


def _convert_to_array(frame: Any) -> NDArray[np.float64]:
    if all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return frame.to_numpy(float, na_value=np.nan)
    values = np.zeros(frame.shape)
    for column_index, (label, series) in enumerate(frame.items()):
        for row_index, cell in enumerate(_get_cells(series)):
            value = 0.0 if cell in (MISSING, "-") else parse_number(cell, ".")
            if value is None:
                raise create_number_error(cell, f"Row {frame.index[row_index]}, column {label!r:.40}")
            values[row_index, column_index] = value
    return values


def _parse_table(frame: Any, options: ReaderOptions) -> Table:
    index = frame.index
    levels = [] if has_default_index(frame) else [index.get_level_values(level) for level in range(index.nlevels)]
    index_columns = [Column("" if level.name is None else str(level.name), _get_cells(level)) for level in levels]
    if has_default_columns(frame):
        columns = [Column(f"#{label + 1}", _get_cells(series), is_positional=True) for label, series in frame.items()]
    else:
        columns = [Column(str(label), _get_cells(series)) for label, series in frame.items()]
    table = Table(columns, lambda row_index: f"Row {index[row_index : row_index + 1].tolist()[0]!r:.60}")
    if len(options.column_names) == len(index_columns) + len(columns):
        table.columns = index_columns + columns
        index_columns = []
    if options.column_names:
        table.rename_columns(options.column_names)

    # set_index(drop=False) leaves a copy of the column.
    index_columns = [
        level
        for level in index_columns
        if not any(level.heading == column.heading and level.cells == column.cells for column in table.columns)
    ]
    headings = [column.heading for column in index_columns + table.columns]
    has_pair_index = len(index_columns) == 2 and {"source", "target"}.isdisjoint(get_roles(table.headings))
    if not has_endpoints(headings) and (options.expects_positions or has_coordinates(headings)):
        index_columns = _convert_index_to_names(index_columns, table)
    elif has_pair_index and not has_endpoints(headings):
        is_reversed = are_axes_reversed(*headings[:2])
        index_columns[0].heading, index_columns[1].heading = (
            ("target", "source") if is_reversed else ("source", "target")
        )
    table.columns = index_columns + table.columns
    is_stacked_matrix = has_pair_index and len(columns) == 1 and options.reads_demands  # NaN is no demand
    is_blank = frame.isna().all(axis=1).to_numpy()
    if is_blank.any() and (is_stacked_matrix or all(level.is_unnamed for level in index_columns)):
        table.keep_rows((~is_blank).tolist())
    return table


def _convert_index_to_names(index_columns: list[Column], table: Table) -> list[Column]:
    """The index of a frame of positions holds the names, unless a column or a level says that it does."""
    if not index_columns or table.find_role("name") or any(get_role(level.heading) for level in index_columns):
        return index_columns
    if len(index_columns) == 1:
        return [Column("name", index_columns[0].cells)]
    level_names = [parse_names(level.cells, is_text=False) for level in index_columns]
    return [Column("name", list(zip(*level_names, strict=True)))]


def _get_cells(values: Any) -> list[Any]:
    """Return the cells of a series or an index. Strings lose the spaces that `read_csv` leaves after a comma."""
    cells = values.tolist()
    if values.dtype.kind not in "biuf":
        cells = [cell.strip() if isinstance(cell, str) else normalize_cell(cell) for cell in cells]
    for row_index in np.flatnonzero(values.isna()).tolist():
        cells[row_index] = MISSING
    return cells
