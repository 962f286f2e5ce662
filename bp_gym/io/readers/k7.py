"""K7, the format of the 6TiSCH testbeds: a line of JSON, and then a delivery ratio for a time, a link and a channel."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.errors import BpGymError
from bp_gym.io.readers.building import build_measured_network
from bp_gym.io.readers.cells import is_number
from bp_gym.io.readers.headings import CHANNEL_HEADINGS, TIME_HEADINGS, normalize_heading
from bp_gym.io.readers.link_attributes import read_trace_values
from bp_gym.io.readers.network_tables import read_table
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.rows import MAX_TITLE_ROWS, split_rows
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import Column
from bp_gym.io.readers.text_tables import parse_table
from bp_gym.sim.measurements import Measurements

_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2099
_METADATA_LINE = re.compile(r'(?m)^[ \t"]*\{.*$')
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)\b(.*)")
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_NAMED_MONTH = re.compile(r"(?:(\d\d?)[-. ]+([a-z]{3,9})|([a-z]{3,9})\.? (\d\d?))[-., ]+(\d{4})(.*)", re.IGNORECASE)
_CLOCK = re.compile(
    r"[T_ ,]*(?:(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?)? *([AP]M)? *(Z|UTC|[+-]\d\d:?\d\d)?", re.IGNORECASE
)


class Samples(NamedTuple):
    """`time_column` and `channels` have an entry for each link that `network` lists."""

    network: ParsedNetwork
    time_column: Column
    channels: list[str]


def has_k7_header(text: str) -> bool:
    for line in text.split("\n", 2 * MAX_TITLE_ROWS)[: 2 * MAX_TITLE_ROWS]:
        headings = {normalize_heading(word) for word in re.split(r"[\s,;|]+", line[:1000])}
        if {"src", "dst", "pdr"} <= headings and headings & TIME_HEADINGS:
            return True
    return False


def read_k7(text: str, options: ReaderOptions, report: Report) -> Samples:
    """Read the table below the line of JSON. Its time and channel identify the samples of a link."""
    table = parse_table(split_rows(_METADATA_LINE.sub("", text, count=1), options, report), options, report)
    time_columns = [column for column in table.columns if column.normalized_heading in TIME_HEADINGS]
    channel_columns = [column for column in table.columns if column.normalized_heading in CHANNEL_HEADINGS]
    endpoint_columns = table.find_role("source") + table.find_role("target")
    if not time_columns or len(endpoint_columns) < 2:
        raise BpGymError("This K7 file has no header with datetime, src, dst and pdr.")
    has_endpoints = list(map(all, zip(*(column.cells for column in endpoint_columns), strict=True)))
    if not any(has_endpoints):
        raise BpGymError("No row of this K7 file has both src and dst.")
    if not all(has_endpoints):
        report.dropped["rows without a source or a destination"] += has_endpoints.count(False)
        table.keep_rows(has_endpoints)
    time_column = table.take(time_columns[0])
    channels = table.take(channel_columns[0]).cells if channel_columns else [""] * len(time_column.cells)
    parsed = replace(read_table(table, options, report), lists_both_directions=True, has_samples=True)
    return Samples(parsed, time_column, channels)


def read_k7_trace(text: str, report: Report) -> Measurements:
    options = ReaderOptions(quality="pdr")
    parsed, time_column, channels = read_k7(text, options, report)
    del text
    table = parsed.link_attributes
    values = read_trace_values(table, options, report)
    network = build_measured_network(parsed, values, report)
    index_by_name = {name: index for index, name in enumerate(network.names)}
    endpoints = np.array(
        [np.fromiter(map(index_by_name.get, names), np.int32, len(names)) for names in (parsed.sources, parsed.targets)]
    )
    channel_indices, copy_counts = _channels(channels)
    return Measurements(
        network,
        np.repeat(endpoints.T, copy_counts, axis=0),
        channel_indices,
        np.repeat(_parse_times(time_column, table.locate_row), copy_counts),
        np.repeat(np.array(values.ratios[0], float), copy_counts),
    )


def _parse_times(column: Column, locate_row: Callable[[int], str]) -> NDArray[np.float64]:
    """Return the seconds since 1970."""
    cells = column.cells
    is_day_first = _is_day_first(cells)
    seconds = np.empty(len(cells))
    for row_index, cell in enumerate(cells):
        if row_index and cell == cells[row_index - 1]:
            seconds[row_index] = seconds[row_index - 1]
            continue
        try:
            seconds[row_index] = _parse_time(cell, is_day_first)
        except ValueError, OverflowError:
            raise BpGymError(
                f"{locate_row(row_index)}: {cell!r:.40} is no date and time. Write it as 2024-05-01 10:00:00."
            ) from None
    if (
        "date" in column.normalized_heading
        and _SPREADSHEET_DAYS[0] < seconds.min() <= seconds.max() < _SPREADSHEET_DAYS[1]
    ):
        raise BpGymError(
            f"{locate_row(0)}: {cells[0]!r:.40} in the column {column.heading!r:.40} could be a spreadsheet's count of "
            "days. Write dates as 2024-05-01 10:00:00, or if these are seconds, rename the column to 'seconds'."
        )
    return seconds


def _channels(cells: list[str]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The index of each channel that the samples hold for, one sample after another, and how many each sample has.

    Older files list a sample's channels, as in [11] or [11;12]. A sample without a channel holds for all.
    """
    listed = {cell: re.findall(r"[^\[\];,\s]+", cell) for cell in dict.fromkeys(cells)}
    index = {name: k for k, name in enumerate(dict.fromkeys(chain.from_iterable(listed.values())))}
    own = {cell: [index[name] for name in names] or list(range(len(index) or 1)) for cell, names in listed.items()}
    copies = np.fromiter((len(own[cell]) for cell in cells), np.int64, len(cells))
    check_size(cells=int(copies.sum()))
    return np.fromiter(chain.from_iterable(map(own.__getitem__, cells)), np.int64, copies.sum()), copies


def _is_day_first(cells: list[str]) -> bool:
    """For dates with the year last. Points, or a number above 12, show the order."""
    dates = {match.groups()[:3] for cell in set(cells) if (match := _YEAR_LAST.match(cell))}
    day_first = any(mark == "." or int(first) > 12 for first, mark, _ in dates)
    if day_first or len(dates) < 2 or any(int(second) > 12 for _, _, second in dates):
        return day_first
    raise BpGymError("The dates could have the day or the month first. Write them as 2024-05-01 10:00:00.")


def _parse_time(cell: str, is_day_first: bool) -> float:
    """A time without a zone counts as UTC, which keeps the differences."""
    if is_number(cell):
        return float(cell.replace(",", "."))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        moment = _spelt_otherwise(cell, is_day_first)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _spelt_otherwise(cell: str, day_first: bool) -> datetime:
    if match := _YEAR_FIRST.fullmatch(cell):
        year, month, day, rest = match.groups()
    elif match := _YEAR_LAST.fullmatch(cell):
        month, _, day, year, rest = match.groups()
        year, month, day = f"20{year}"[-4:], *((day, month) if day_first else (month, day))
    elif match := _NAMED_MONTH.fullmatch(cell):
        day, name, year, rest = match[1] or match[4], (match[2] or match[3]).lower(), match[5], match[6]
        month = str([known.startswith(name) for known in _MONTHS].index(True) + 1)
    if not match or not (clock := _CLOCK.fullmatch(rest)):
        raise ValueError(cell)
    hour, minute, second, half, zone = clock.groups("")
    hours = int(hour or 0) % 12 + 12 * (half.upper() == "PM") if half else int(hour or 0)
    zone = zone if zone[:1] in "+-" else ""
    return datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{hours:02}:{minute or '00'}:{second or '00'}{zone}")
