"""Named columns: the form in which every reader holds the columns or attributes of its source.

A reader *takes* each column that it uses out of the table, and `report_unused` reports all that remain. So no column
can be lost silently.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, compress, islice
from typing import Any

from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import (
    create_number_error,
    detect_decimal_mark,
    has_unit,
    is_number,
    parse_names,
    parse_number,
)
from bp_gym.io.readers.headings import get_roles, normalize_heading
from bp_gym.io.readers.report import Report

MISSING = ""  # an empty cell, NaN, None or an absent attribute
_SAMPLE_CELLS = 1000
_UNNAMED_HEADING = re.compile(r"|Unnamed: \d+")  # as pandas writes and reads an index without a name


def is_missing(cell: Any) -> bool:
    return isinstance(cell, str) and not cell


@dataclass(eq=False)
class Column:
    heading: str
    cells: list[Any]
    is_positional: bool = False  # whether the source has no heading for it, so that `heading` is a placeholder

    @property
    def normalized_heading(self) -> str:
        return normalize_heading(self.heading)

    @property
    def is_unnamed(self) -> bool:
        return bool(_UNNAMED_HEADING.fullmatch(self.heading))

    def sample_values(self) -> list[Any]:
        """Return the first cells that are not missing."""
        return list(islice((cell for cell in self.cells if not is_missing(cell)), _SAMPLE_CELLS))

    def is_numeric(self) -> bool:
        """Return whether at least half of the values are numbers, with or without a unit."""
        values = self.sample_values()
        return bool(values) and 2 * sum(is_number(value) or has_unit(value) for value in values) >= len(values)

    def is_row_numbers(self) -> bool:
        return self.is_unnamed and all(str(cell) == str(index) for index, cell in enumerate(self.cells))


@dataclass
class Table:
    columns: list[Column] = field(default_factory=list)
    locate_row: Callable[[int], str] = lambda row_index: f"Row {row_index}"  # for error messages
    column_noun: str = "column"
    has_standard_order: bool = False  # whether it is from rows in memory, whose columns have a documented order
    delimiter: str | None = None  # None unless the table is from a text file
    allows_missing: bool = False  # whether a row may lack a number, as a graph's link may lack an attribute

    @classmethod
    def from_records(
        cls, records: Sequence[Mapping[Any, Any]], column_noun: str, locate_row: Callable[[int], str]
    ) -> Table:
        """Return a table with a column for each key of `records`."""
        keys = dict.fromkeys(chain.from_iterable(records))
        if len(keys) * len(records) > 10 * sum(map(len, records)) + 10**7:
            raise BpGymError(f"There are {len(keys):,} different {column_noun}s. Remove those that are not needed.")
        columns = [Column(str(key), [normalize_cell(record.get(key)) for record in records]) for key in keys]
        return cls(columns, locate_row, column_noun, allows_missing=True)

    @property
    def headings(self) -> list[str]:
        return [column.heading for column in self.columns]

    @property
    def positional_columns(self) -> list[Column]:
        return [column for column in self.columns if column.is_positional]

    def describe_columns(self, columns: Iterable[Column] | None = None) -> str:
        return ", ".join(f"{column.heading!r:.60}" for column in islice(columns or self.columns, 50))

    def rename_columns(self, headings: Sequence[str]) -> None:
        """Apply `columns=`. A column that is renamed to "skip" is removed."""
        if len(headings) < len(self.columns):
            raise BpGymError(
                f"columns= has {len(headings)} names, but the table has {len(self.columns)} columns. Name each "
                "column, with 'skip' for those to ignore."
            )
        empty_cells = [MISSING] * len(self.columns[0].cells)
        self.columns += [Column("", empty_cells) for _ in headings[len(self.columns) :]]
        self.columns = [
            Column(heading, column.cells)
            for heading, column in zip(headings, self.columns, strict=True)
            if heading != "skip"
        ]

    def name_positional_columns(self, headings: Sequence[str]) -> None:
        """Give `headings` to the first columns that have none."""
        for column, heading in zip(self.positional_columns, headings, strict=False):
            column.heading = heading
            column.is_positional = False

    def keep_rows(self, mask: Sequence[bool]) -> None:
        row_indices = list(compress(range(len(mask)), mask))
        locate_original_row = self.locate_row
        self.locate_row = lambda row_index: locate_original_row(row_indices[row_index])
        for column in self.columns:
            column.cells = list(compress(column.cells, mask))

    def find_role(self, role: str) -> list[Column]:
        """Return the columns that have a role of `headings.get_roles`."""
        return [column for column, other in zip(self.columns, get_roles(self.headings), strict=True) if other == role]

    def find_heading(self, heading: str, option: str) -> Column:
        """Return the column that the keyword `option` names."""
        matches = [column for column in self.columns if column.heading == heading]
        matches = matches or [col for col in self.columns if col.normalized_heading == normalize_heading(heading)]
        if len(matches) != 1:
            available = self.describe_columns() or "none"
            raise BpGymError(
                f"{option}={heading!r} matches {len(matches)} {self.column_noun}s, expected 1. Available: {available}."
            )
        return matches[0]

    def take(self, column: Column) -> Column:
        """Mark `column` as used."""
        self.columns.remove(column)
        return column

    def take_roles(self, *roles: str) -> list[Column]:
        """Take the one column of each role."""
        candidates = [self.find_role(role) for role in roles]
        for role, columns in zip(roles, candidates, strict=True):
            if not columns:
                raise BpGymError(
                    f"There is no {role} column among {self.describe_columns()}. Rename that column, or pass "
                    "columns= with a name for each column. For a matrix with labels, pass layout='matrix'."
                )
            if len(columns) > 1:
                fix = (
                    "Remove the others, or in a table, pass columns= with a name for each column and 'skip' for those."
                )
                raise BpGymError(
                    f"Any of the {self.column_noun}s {self.describe_columns(columns)} could be the {role}. {fix}"
                )
        return [self.take(columns[0]) for columns in candidates]

    def read_names(self, *columns: Column) -> list[list[Hashable]]:
        """Return the node names in each of `columns`."""
        cells = [cell for column in columns for cell in column.cells]
        row_count = len(columns[0].cells)
        try:
            names = parse_names(cells, is_text=self.delimiter is not None)
        except TypeError:
            raise BpGymError(
                f"The node names in {self.describe_columns(columns)} must be hashable, such as strings or tuples."
            ) from None
        if MISSING in names:
            column_index, row_index = divmod(names.index(MISSING), row_count)
            raise BpGymError(
                f"{self.locate_cell(columns[column_index], row_index)}: the node name is missing. Add it, or remove "
                "the row."
            )
        return [names[index * row_count : (index + 1) * row_count] for index in range(len(columns))]

    def read_numbers(self, columns: Sequence[Column], decimal: str | None) -> list[list[Any]]:
        """Return the floats in each of `columns`, with None for a missing one if the table allows that."""
        texts = dict.fromkeys(cell for column in columns for cell in column.cells if isinstance(cell, str))

        def locate_text(text: str) -> str:
            column = next(column for column in columns if text in column.cells)
            return self.locate_cell(column, column.cells.index(text))

        decimal = decimal or detect_decimal_mark(texts, self.delimiter, locate_text)
        parsed_texts = {text: parse_number(text, decimal) for text in texts}
        results = []
        for column in columns:
            values = [
                parsed_texts[cell] if isinstance(cell, str) else parse_number(cell, decimal) for cell in column.cells
            ]
            for row_index in [index for index, value in enumerate(values) if value is None]:
                if not (self.allows_missing and is_missing(column.cells[row_index])):
                    raise create_number_error(column.cells[row_index], self.locate_cell(column, row_index))
            results.append(values)
        return results

    def report_unused(self, report: Report) -> None:
        """Report the columns that were not taken. Unnamed columns that are empty or number the rows hold no data."""
        unnamed_columns = [column for column in self.columns if column.is_unnamed]
        report.add_unused(self.column_noun, [column.heading for column in self.columns if not column.is_unnamed])
        for column in unnamed_columns:
            if (values := column.sample_values()) and not column.is_row_numbers():
                report.unused.append(f"the index or unnamed {self.column_noun} that starts with {values[0]!r:.40}")

    def locate_cell(self, column: Column, row_index: int) -> str:
        return f"{self.locate_row(row_index)}, {self.column_noun} {column.heading!r:.60}"


def normalize_cell(value: Any) -> Any:
    """Return a value from memory as a Python scalar where it is one, and `MISSING` for None and NaN."""
    if getattr(value, "ndim", None) == 0 and hasattr(value, "item"):
        value = value.item()
    return MISSING if value is None or (isinstance(value, float) and value != value) else value
