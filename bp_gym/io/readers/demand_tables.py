"""From a `Table` or a `Matrix` to demands."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

from bp_gym.errors import BpGymError
from bp_gym.io.files import HAND_OVER
from bp_gym.io.readers.cells import create_number_error, is_number
from bp_gym.io.readers.headings import TIME_HEADINGS, is_demand_heading, split_words
from bp_gym.io.readers.matrices import Matrix
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.table import MISSING, Column, Table
from bp_gym.sim.traffic import Flow, NodePlace

_STANDARD_HEADINGS = ("source", "target", "demand", "start", "stop")
_START_HEADINGS = ("start", "startslot")
_STOP_HEADINGS = ("stop", "end", "stopslot", "endslot")
_SCHEDULE_WORDS = frozenset(("start", "begin", "stop", "end", "finish", "duration", "until"))
# These are demands only in a table without other unknown numbers.
_GENERIC_HEADINGS = ("value", "weight")
_COLUMNS_FIX = "Pass columns= with a name for each column, from source, target, demand, start, stop and skip."


class Demands(NamedTuple):
    flows: list[Flow]
    locate_flow: Callable[[int], str]  # for error messages


def read_demand_matrix(matrix: Matrix, node_order: str | None) -> Demands:
    nodes: list[Hashable] = matrix.labels or [NodePlace(index, matrix.size, node_order) for index in range(matrix.size)]
    entries = zip(matrix.source_indices.tolist(), matrix.target_indices.tolist(), matrix.values.tolist(), strict=True)
    return Demands([Flow(nodes[source], nodes[target], rate) for source, target, rate in entries], matrix.locate_entry)


def read_demand_table(table: Table, options: ReaderOptions, report: Report) -> Demands:
    if table.positional_columns:
        if table.delimiter and options.layout is None and options.header is None:
            _check_not_pivot_table(table)
        _name_demand_columns(table)
    sources, targets = table.read_names(*table.take_roles("source", "target"))
    start_column = _take_slot_column(table, _START_HEADINGS, len(sources))
    stop_column = _take_slot_column(table, _STOP_HEADINGS, len(sources))
    demand_column = _take_demand_column(table)
    table.allows_missing = True
    rates, starts, stops = table.read_numbers([demand_column, start_column, stop_column], options.decimal)
    if None in rates:
        raise create_number_error(MISSING, table.locate_cell(demand_column, rates.index(None)))
    starts = _convert_to_slots(table, start_column, starts)
    stops = _convert_to_slots(table, stop_column, stops)
    _check_no_schedule(table)
    table.report_unused(report)
    rows = zip(sources, targets, rates, starts, stops, strict=True)
    flows = [Flow(source, target, rate, start or 0, stop) for source, target, rate, start, stop in rows]
    return Demands(flows, table.locate_row)


def _check_not_pivot_table(table: Table) -> None:
    """Raise `BpGymError` if the only cell of text among the sources could be the name of a pivot table's index."""
    first_cell, *other_cells = table.columns[0].cells
    if other_cells and not is_number(first_cell) and all(map(is_number, other_cells)):
        raise BpGymError(
            f"{table.locate_row(0)}: {first_cell!r:.40} could be a node, or the corner of a matrix with labels. Pass "
            "layout='rows' or layout='matrix'."
        )


def _name_demand_columns(table: Table) -> None:
    headings = _STANDARD_HEADINGS[2:] if table.find_role("source") else _STANDARD_HEADINGS
    min_count = headings.index("demand") + 1
    max_count = len(headings) if table.has_standard_order else min_count
    column_count = len(table.positional_columns)
    if not min_count <= column_count <= max_count:
        raise BpGymError(
            f"{table.locate_row(0)}: expected 3 columns (source, target, demand) or a header, got {column_count} "
            f"columns. {_COLUMNS_FIX} A matrix has only numbers, and any labels in its first row and column. "
            f"{HAND_OVER}"
        )
    table.name_positional_columns(headings[:column_count])


def _take_demand_column(table: Table) -> Column:
    candidates = [column for column in table.columns if is_demand_heading(column.heading)]
    if len(candidates) == 1 and candidates[0].normalized_heading in _GENERIC_HEADINGS:
        candidates = [
            column
            for column in table.columns
            if column is candidates[0]
            or (column.is_numeric() and not column.is_unnamed and "id" not in split_words(column.heading))
        ]
    if len(candidates) > 1:
        raise BpGymError(f"Any of the columns {table.describe_columns(candidates)} could be the demand. {_COLUMNS_FIX}")
    if not candidates:
        raise BpGymError(
            f"No column is named as a demand; the others are: {table.describe_columns() or 'none'}. Name it 'demand'. "
            f"{_COLUMNS_FIX}"
        )
    return table.take(candidates[0])


def _take_slot_column(table: Table, headings: tuple[str, ...], row_count: int) -> Column:
    """Take the column that has one of `headings`, or return an empty one."""
    column = next((column for column in table.columns if column.normalized_heading in headings), None)
    if column is None:
        return Column(headings[0], [MISSING] * row_count)
    if units := {"s", "ms", "sec", "seconds", "min", "h"}.intersection(split_words(column.heading)):
        raise BpGymError(f"The column {column.heading!r:.40} is in {min(units)}. Convert it to slots, and rename it.")
    return table.take(column)


def _convert_to_slots(table: Table, column: Column, values: list[float | None]) -> list[int | None]:
    for row_index, value in enumerate(values):
        if value is not None and (value < 0 or not value.is_integer()):
            raise BpGymError(f"{table.locate_cell(column, row_index)}: a slot must be an integer >= 0, not {value:g}.")
    return [None if value is None else int(value) for value in values]


def _check_no_schedule(table: Table) -> None:
    """Raise `BpGymError` for an unused column that says when a demand is active, since flows could follow it."""
    for column in table.columns:
        has_several_times = column.normalized_heading in TIME_HEADINGS and len(set(map(str, column.cells))) > 1
        has_schedule = not _SCHEDULE_WORDS.isdisjoint(split_words(column.heading)) and column.sample_values()
        if has_several_times or has_schedule:
            raise BpGymError(
                f"The column {column.heading!r:.40} could say when each demand is active, but flows take only 'start' "
                f"and 'stop', in slots. Keep the rows of one time, or convert it. {_COLUMNS_FIX}"
            )
