"""Which columns or attributes of the links hold their rates and delivery ratios. Every format is decided here.

A column that the model could use is used, or raises `BpGymError`. All others are reported as unused.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from bp_gym.errors import BpGymError
from bp_gym.io.readers.headings import (
    CHANNEL_HEADINGS,
    QUALITY_PAIRS,
    TIME_HEADINGS,
    Quantity,
    get_quantity,
    has_direction_word,
    has_reverse_word,
    is_percentage,
)
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import NO_RATES, ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.table import Column, Table


@dataclass
class LinkValues:
    """Each list has an entry for each listed link, which is None where the source has no value."""

    rates: list[float | None] | None = None
    reverse_rates: list[float | None] | None = None
    ratios: list[list[float | None]] = field(default_factory=list)  # a list for each column of them
    are_losses: bool = False  # whether `ratios` are losses, rather than delivery ratios
    rate_heading: str = "rate"
    has_unknown_unit: bool = False  # whether the rates are capacities that no option named
    has_samples: bool = False  # whether a repeated link is another sample, rather than a parallel wire


def read_link_values(parsed: ParsedNetwork, options: ReaderOptions, report: Report) -> LinkValues:
    """Take the rates and delivery ratios out of `parsed.link_attributes`, and report the other columns."""
    table = parsed.link_attributes
    sample_headings = TIME_HEADINGS | CHANNEL_HEADINGS
    has_sample_column = any(column.normalized_heading in sample_headings for column in table.columns)
    values = LinkValues(has_samples=parsed.has_samples or has_sample_column or bool(options.quality))
    rate_column = _take_named_column(table, options.rate_column, "rates")
    reverse_heading = None if options.reverse_rates == NO_RATES else options.reverse_rates
    reverse_column = _take_named_column(table, reverse_heading, "reverse_rates")
    loss_column = _take_named_column(table, options.loss_column, "loss_column")
    quality_column = _take_named_column(table, options.quality if isinstance(options.quality, str) else None, "quality")
    _remove_ignored_columns(table, options)

    if rate_column is None and (options.rates is None or isinstance(options.rates, Mapping)):
        rate_column = _take_rate_column(parsed, options)
        values.has_unknown_unit = rate_column is not None and get_quantity(rate_column.heading) is Quantity.CAPACITY
    if rate_column and options.reverse_rates is None:
        _check_no_reverse_rates(table, rate_column, options)
    if reverse_column:
        _check_reverse_rates_apply(parsed, rate_column)
    if quality_column and get_quantity(quality_column.heading) is Quantity.LOSS:
        raise BpGymError(f"quality= names delivery ratios. For losses, pass loss_column={quality_column.heading!r}.")
    named_column = loss_column or quality_column
    ratio_columns = [named_column] if named_column else _take_ratio_columns(table, options)

    if rate_column:
        values.rate_heading = rate_column.heading
        values.rates = _read_rates(table, rate_column, options)
        if values.has_unknown_unit and 0 in values.rates:
            raise BpGymError(
                f"{table.locate_row(values.rates.index(0))}: {rate_column.heading!r} is 0. Pass "
                f"rates={rate_column.heading!r} to remove such links, or rates='none' to draw all rates at random."
            )
    if reverse_column:
        values.reverse_rates = _read_rates(replace(table, allows_missing=True), reverse_column, options)
    values.ratios = [_read_ratios(table, column, options) for column in ratio_columns]
    values.are_losses = any(col is loss_column or get_quantity(col.heading) is Quantity.LOSS for col in ratio_columns)
    table.report_unused(report)
    if options.rates is None and not rate_column:
        candidates = _find_numeric(table, Quantity.CAPACITY, Quantity.POSSIBLE_CAPACITY, Quantity.UNKNOWN)
        if candidates:
            report.notes.append(f"The link rates are drawn at random; rates={candidates[0].heading!r} would set them.")
    return values


def read_trace_values(table: Table, options: ReaderOptions, report: Report) -> LinkValues:
    """Take the delivery ratios that `options.quality` names. A trace has no use for the other columns."""
    column = table.take(table.find_heading(str(options.quality), "quality"))
    values = LinkValues(ratios=[_read_ratios(table, column, options)], has_samples=True)
    table.report_unused(report)
    return values


def _take_named_column(table: Table, heading: str | None, option: str) -> Column | None:
    return None if heading is None else table.take(table.find_heading(heading, option))


def _remove_ignored_columns(table: Table, options: ReaderOptions) -> None:
    """Remove the columns that an option replaces, and weights of 1, which only mark links."""
    for column in list(table.columns):
        quantity = get_quantity(column.heading)
        is_replaced_rate = quantity is Quantity.RATE and options.rates is not None
        is_replaced_rate = is_replaced_rate and not (options.rate_column or isinstance(options.rates, Mapping))
        is_ignored_ratio = quantity in (Quantity.QUALITY, Quantity.LOSS) and options.quality is False
        is_marker = column.heading == "weight" and all(str(cell) in ("1", "1.0", "") for cell in column.cells)
        if is_replaced_rate or is_ignored_ratio or is_marker:
            table.take(column)


def _find_nonempty(table: Table, quantity: Quantity) -> list[Column]:
    return [column for column in table.columns if get_quantity(column.heading) is quantity and column.sample_values()]


def _find_numeric(table: Table, *quantities: Quantity) -> list[Column]:
    columns = [column for quantity in quantities for column in _find_nonempty(table, quantity)]
    return [column for column in columns if column.is_numeric()]


def _take_rate_column(parsed: ParsedNetwork, options: ReaderOptions) -> Column | None:
    """Take the column of rates, if its heading leaves no doubt."""
    table = parsed.link_attributes
    rate_columns = _find_nonempty(table, Quantity.RATE)
    capacity_columns = _find_nonempty(table, Quantity.CAPACITY)
    if len(rate_columns) == 1 and not (options.wired and capacity_columns):
        return table.take(rate_columns[0])
    if isinstance(options.rates, Mapping):
        return None
    candidates = rate_columns + capacity_columns
    accepts_any_unit = options.wired or options.rescales_rates
    if accepts_any_unit and len(candidates) == 1:
        return table.take(candidates[0])
    if parsed.is_wired_format and not accepts_any_unit:
        return None  # the capacity of a cable is not the rate of a radio link
    candidates += _find_numeric(table, Quantity.POSSIBLE_CAPACITY)
    if accepts_any_unit:
        candidates = candidates or _find_numeric(table, Quantity.UNKNOWN)
    if not candidates:
        return None
    reverse_fix = ", with reverse_rates= for the opposite direction" if len(candidates) > 1 else ""
    wired_fix = " For one-way links without conflicts, pass wired=True." if options.wired is None else ""
    raise BpGymError(
        f"The link rates could be in the {table.column_noun} {' or '.join(repr(col.heading) for col in candidates)}. "
        f"Pass rates={candidates[0].heading!r}{reverse_fix} (mean_rate= or rate_scale= converts to packets per slot), "
        f"or rates='none' to draw them at random.{wired_fix}"
    )


def _check_no_reverse_rates(table: Table, rate_column: Column, options: ReaderOptions) -> None:
    for column in _find_numeric(table, Quantity.POSSIBLE_CAPACITY, Quantity.UNKNOWN):
        if get_quantity(column.heading) is Quantity.UNKNOWN:
            is_candidate = has_reverse_word(column.heading)
        else:
            # The Topology Zoo repeats LinkSpeedRaw as LinkSpeed, in the unit of LinkSpeedUnits.
            is_copy = f"{column.normalized_heading}raw" == rate_column.normalized_heading
            is_candidate = has_direction_word(column.heading) or bool(options.wired and not is_copy)
        if is_candidate:
            raise BpGymError(
                f"The {table.column_noun} {column.heading!r} could hold the rates from target to source, beside "
                f"{rate_column.heading!r}. Pass reverse_rates={column.heading!r}, or reverse_rates='none' to ignore it."
            )


def _check_reverse_rates_apply(parsed: ParsedNetwork, rate_column: Column | None) -> None:
    if rate_column is None:
        raise BpGymError("reverse_rates= needs the rates from source to target. Name their column with rates=.")
    if not parsed.has_ordered_endpoints:
        raise BpGymError(
            "reverse_rates= needs each link's source and target, which an undirected NetworkX graph does not keep. "
            "Pass a DiGraph, a data frame or the file."
        )


def _take_ratio_columns(table: Table, options: ReaderOptions) -> list[Column]:
    """Take the columns of delivery ratios or losses, if their headings leave no doubt."""
    if options.quality is False:
        return []
    columns = _find_numeric(table, Quantity.QUALITY)
    if not (options.quality and columns):
        columns += _find_numeric(table, Quantity.LOSS)
        other_columns = _find_numeric(table, Quantity.POSSIBLE_RATIO)
        is_one_measurement = len(columns) == 1 or {column.normalized_heading for column in columns} in QUALITY_PAIRS
        has_other_direction = any(has_direction_word(column.heading) for column in other_columns)
        if (columns or other_columns) and (has_other_direction or not is_one_measurement):
            headings = " or ".join(repr(column.heading) for column in columns + other_columns)
            raise BpGymError(
                f"The link losses could be in the {table.column_noun} {headings}. Name a column of delivery ratios "
                "with quality=, or one of loss ratios with loss_column=, or pass quality=False for no losses."
            )
    if options.quality and not columns:
        raise BpGymError(
            f"quality=True, but no {table.column_noun} has a known name of delivery ratios, such as 'pdr'. Pass its "
            f"name as quality=. Available: {table.describe_columns() or 'none'}."
        )
    return [table.take(column) for column in columns]


def _read_rates(table: Table, column: Column, options: ReaderOptions) -> list[float | None]:
    (rates,) = table.read_numbers([column], options.decimal)
    if (smallest := min((rate for rate in rates if rate is not None), default=0)) < 0:
        raise BpGymError(
            f"{table.locate_cell(column, rates.index(smallest))}: the rate {smallest:g} is negative. Write 0 for no "
            "link, or pass rates='none'."
        )
    return rates


def _read_ratios(table: Table, column: Column, options: ReaderOptions) -> list[float | None]:
    """Return the ratios in `column`, which may hold percentages."""
    has_percent_signs = all(isinstance(cell, str) and cell.endswith("%") for cell in column.sample_values())
    if has_percent_signs:
        column = Column(column.heading, [str(cell).removesuffix("%").rstrip() for cell in column.cells])
    maximum = 100 if has_percent_signs or is_percentage(column.heading) else 1
    (ratios,) = table.read_numbers([column], options.decimal)
    if invalid_ratios := {ratio for ratio in set(ratios) if ratio is not None and not 0 <= ratio <= maximum}:
        row_index = next(index for index, ratio in enumerate(ratios) if ratio in invalid_ratios)
        fix = "" if options.quality or options.loss_column else " To ignore the column, pass quality=False."
        raise BpGymError(
            f"{table.locate_cell(column, row_index)}: {ratios[row_index]:g} is not from 0 to {maximum}. Percentages "
            f"need a % in the heading.{fix}"
        )
    if maximum != 1:
        ratios = [None if ratio is None else ratio / maximum for ratio in ratios]
    return ratios
