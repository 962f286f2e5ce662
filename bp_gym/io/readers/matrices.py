"""Adjacency and demand matrices: their labels, margins and sentinels."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import parse_names
from bp_gym.io.readers.headings import get_role, get_roles, normalize_heading, split_words
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size

_MARGIN_LABELS = ("all", "total", "totals", "sum", "grandtotal")
_SENTINEL_DIGITS = re.compile(r"9{3,}|32767|65535|2147483647|4294967295|922337203685477\d{4}")
_MIN_ROUND_SENTINEL = 10**6
_MAX_FLOW_FIELDS = 5  # source, destination, rate, start and stop


@dataclass(frozen=True)
class Matrix:
    """The entries of a square matrix that are links or demands, in the order of the source."""

    size: int
    source_indices: NDArray[Any]
    target_indices: NDArray[Any]
    values: NDArray[np.float64]
    labels: list[Hashable] | None = None
    line_numbers: Sequence[int] | None = None  # for each entry, if the matrix is from a text file

    def locate_entry(self, entry_index: int) -> str:
        source, target = int(self.source_indices[entry_index]), int(self.target_indices[entry_index])
        labels = self.labels or range(self.size)
        entry = f"entry [{labels[source]!r:.40}, {labels[target]!r:.40}]"
        return f"Matrix {entry}" if self.line_numbers is None else f"Line {self.line_numbers[entry_index]}, {entry}"


def is_unlabeled_matrix(values: NDArray[Any], options: ReaderOptions, allows_slots: bool = False) -> bool:
    """Return whether `values` are a matrix, rather than a row for each link or demand.

    `allows_slots` says whether a row of a demand may have a start and a stop.
    """
    if options.layout:
        return options.layout == "matrix"
    size = len(values)
    if values.shape != (size, size) or values.dtype.kind not in "biuf":
        return False
    check_size(nodes=size)
    has_diagonal = bool(_find_entries(values.diagonal(), options).any())
    if not options.reads_demands:
        # No list of links has an empty diagonal: its third row would have the rate 0.
        if size < 3 or not has_diagonal:
            return size >= 3
        is_symmetric = all(
            np.array_equal(row, column, equal_nan=True) for row, column in zip(values, values.T, strict=True)
        )
        return is_symmetric and (size > 3 or bool(np.isin(values, (0, 1)).all()))
    if not 3 <= size <= _MAX_FLOW_FIELDS or (values[:, :2] % 1 != 0).any():
        return size > 1
    has_self_flow = ((values[:, 0] == values[:, 1]) & (values[:, 2] > 0)).any()
    could_have_slots = allows_slots and has_diagonal and not (values[:, 3:] % 1).any()
    could_be_rows = (size == 3 or could_have_slots) and not has_self_flow
    if could_be_rows != has_diagonal:
        raise BpGymError(
            f"These {size} rows of {size} numbers could be a matrix without labels, or one demand each. Pass "
            "layout='matrix' or layout='rows'."
        )
    return not could_be_rows


def create_matrix(values: Any, options: ReaderOptions, line_numbers: Sequence[int] | None = None) -> Matrix:
    """Return the entries of a square array or SciPy sparse matrix. `line_numbers` has one for each row."""
    if len(values.shape) != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "biuf":
        raise BpGymError(
            f"A matrix without labels must be square and hold real numbers, but this has shape {tuple(values.shape)} "
            f"and dtype {values.dtype}."
        )
    matrix = _extract_entries(values, options, line_numbers)
    check_sentinel(matrix, options)
    return matrix


def create_labeled_matrix(
    values: NDArray[Any],
    row_labels: Sequence[Hashable],
    column_labels: Sequence[Hashable],
    axis_names: tuple[object, object],
    options: ReaderOptions,
    report: Report,
    line_numbers: Sequence[int] | None = None,
) -> Matrix:
    """Return the entries of a matrix or pivot table. Its rows are the sources, unless `axis_names` say otherwise."""
    row_count, column_count = _count_without_margins(values, row_labels, column_labels, report)
    labels = [*row_labels[:row_count], *column_labels[:column_count]]
    # pandas.read_csv leaves column labels as text, whatever the type of the index.
    has_mixed_types = {type(label) for label in labels} == {int, str}
    if line_numbers is not None or has_mixed_types:
        labels = parse_names([str(label) for label in labels], is_text=True)
    else:
        labels = parse_names(labels, is_text=False)
    row_labels, column_labels = labels[:row_count], labels[row_count:]
    for axis, axis_labels in (("rows", row_labels), ("columns", column_labels)):
        if len(set(axis_labels)) < len(axis_labels):
            label = next(label for index, label in enumerate(axis_labels) if label in axis_labels[:index])
            raise BpGymError(f"Two {axis} of the matrix have the label {label!r:.40}. Keep one, or rename one.")
    labels = column_labels if set(row_labels) == set(column_labels) else list(dict.fromkeys(labels))
    check_size(nodes=len(labels))
    index_by_label = {label: index for index, label in enumerate(labels)}
    entries = _extract_entries(values[:row_count, :column_count], options, line_numbers)
    sources = np.array([index_by_label[label] for label in row_labels], int)[entries.source_indices]
    targets = np.array([index_by_label[label] for label in column_labels], int)[entries.target_indices]
    if are_axes_reversed(*axis_names):
        sources, targets = targets, sources
    matrix = replace(entries, size=len(labels), source_indices=sources, target_indices=targets, labels=labels)
    check_sentinel(matrix, options)
    return matrix


def get_axis_role(axis_name: object) -> str | None:
    """Return "source", "target" or None. A corner cell such as `from/to` names the rows first."""
    roles = [get_role(name) for name in (axis_name, *split_words(axis_name))]
    return next((role for role in roles if role in ("source", "target")), None)


def are_axes_reversed(first_name: object, second_name: object) -> bool:
    """Return whether the names of two axes or index levels say that the targets come first."""
    if get_roles([first_name, second_name]) == ["target", "source"]:
        return True
    return get_axis_role(first_name) == "target" or get_axis_role(second_name) == "source"


def is_margin_label(label: object) -> bool:
    return isinstance(label, str) and normalize_heading(label) in _MARGIN_LABELS


def check_sentinel(matrix: Matrix, options: ReaderOptions) -> None:
    """Raise `BpGymError` if a value could stand for "none", as 9999 or -1 do in a matrix of costs."""
    noun = "demand" if options.reads_demands else "link"
    if (matrix.values < 0).any():
        entry_index = int(matrix.values.argmin())
        value = matrix.values[entry_index]
        raise BpGymError(
            f"{matrix.locate_entry(entry_index)}: {value:g} is negative. If it means no {noun}, pass "
            f"sentinel={value:g}."
        )
    is_off_diagonal = matrix.source_indices != matrix.target_indices
    values = np.unique(matrix.values[is_off_diagonal])
    are_ratios = options.quality or options.loss_column
    if options.sentinel is not None or are_ratios or len(values) < 2 or values[-1] == np.inf:
        return
    largest, second_largest = values[-1], values[-2]
    has_sentinel_digits = largest % 1 == 0 and _SENTINEL_DIGITS.fullmatch(f"{largest:.0f}")
    is_round_outlier = largest >= max(_MIN_ROUND_SENTINEL, 10**4 * second_largest) and np.log10(largest) % 1 == 0
    is_suspect = (has_sentinel_digits and largest >= 2 * second_largest) or is_round_outlier
    if not options.reads_demands:
        endpoints = np.sort(np.stack([matrix.source_indices, matrix.target_indices])[:, is_off_diagonal], axis=0)
        pair_count = len(np.unique(endpoints[0].astype(np.int64) * matrix.size + endpoints[1]))
        is_complete = pair_count == matrix.size * (matrix.size - 1) // 2
        is_suspect = is_suspect or (is_complete and (options.rate_column is None or largest >= 2 * second_largest))
    if is_suspect:
        raise BpGymError(
            f"The matrix's largest value, {largest:.17g}, could be a {noun} or mean that there is none. Pass "
            f"sentinel={largest:.17g} if it means no {noun}, or sentinel=0 if it is a {noun}."
        )


def _extract_entries(values: Any, options: ReaderOptions, line_numbers: Sequence[int] | None) -> Matrix:
    size = max(values.shape)
    check_size(nodes=size)
    if hasattr(values, "tocoo"):
        _check_entry_count(values.nnz - size, options)
        entries = values.tocoo(copy=True)
        entries.sum_duplicates()
        mask = _find_entries(entries.data, options)
        return Matrix(size, entries.row[mask], entries.col[mask], entries.data[mask].astype(float))
    _check_entry_count(sum(int(_find_entries(row, options).sum()) for row in values) - size, options)
    rows, columns = np.nonzero(_find_entries(values, options))
    entry_lines = None if line_numbers is None else np.array(line_numbers)[rows].tolist()
    return Matrix(size, rows, columns, values[rows, columns].astype(float), None, entry_lines)


def _check_entry_count(entry_count: int, options: ReaderOptions) -> None:
    if options.reads_demands:
        limits.check("flows", entry_count, limits.FLOWS, "Keep the largest demands.")
    check_size(links=entry_count)


def _find_entries(values: NDArray[Any], options: ReaderOptions) -> NDArray[np.bool_]:
    """Return a mask that excludes 0, NaN and `sentinel`, and for links also infinity."""
    mask = (values != 0) & (values <= np.inf if options.reads_demands else values < np.inf)
    return mask if options.sentinel is None else mask & (values != float(options.sentinel))


def _count_without_margins(
    values: NDArray[Any], row_labels: Sequence[Hashable], column_labels: Sequence[Hashable], report: Report
) -> tuple[int, int]:
    """Return the numbers of rows and columns, without a last row or column of totals."""
    row_count, column_count = values.shape
    if min(values.shape) < 2:
        return row_count, column_count
    last_row, last_column = np.nan_to_num(values[-1]), np.nan_to_num(values[:, -1])
    row_has_sums = np.allclose(last_row, np.nansum(values[:-1], axis=0), rtol=1e-3)
    column_has_sums = np.allclose(last_column, np.nansum(values[:, :-1], axis=1), rtol=1e-3)
    if row_labels[-1] == column_labels[-1]:
        label = row_labels[-1]
        if not last_row[-1]:  # a node has no entry for itself, and margins have a grand total
            return row_count, column_count
        if is_margin_label(label) or (row_has_sums and column_has_sums):
            report.unused.append(f"the margins {label!r:.40}")
            return row_count - 1, column_count - 1
        column_indices = {label: index for index, label in enumerate(column_labels)}
        diagonal = [values[row, column_indices[name]] for row, name in enumerate(row_labels) if name in column_indices]
        if isinstance(label, str) and last_row.all() and last_column.all() and not np.nan_to_num(diagonal[:-1]).any():
            raise BpGymError(
                f"The last row and column, {label!r:.40}, could be margins or a node. Remove them, or set the node's "
                "diagonal entry to 0."
            )
        return row_count, column_count
    for axis, label, has_sums, other_labels in (
        ("row", row_labels[-1], row_has_sums, column_labels),
        ("column", column_labels[-1], column_has_sums, row_labels),
    ):
        if not is_margin_label(label) or label in other_labels:
            continue
        if not has_sums:
            raise BpGymError(f"The last {axis}, {label!r:.40}, could be a margin or a node. Remove it, or rename it.")
        report.unused.append(f"the margin {axis} {label!r:.40}")
        if axis == "row":
            row_count -= 1
        else:
            column_count -= 1
    return row_count, column_count
