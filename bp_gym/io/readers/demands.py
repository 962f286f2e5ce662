"""`load_flows`: which reader a source of demands needs, and the checks that all of them share."""

import io
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError, check_choice, check_number
from bp_gym.io.files import HAND_OVER, PathLike, about, as_text, read_bytes
from bp_gym.io.readers import markup, sections
from bp_gym.io.readers.cells import is_number
from bp_gym.io.readers.demand_tables import Demands, read_demand_matrix, read_demand_table
from bp_gym.io.readers.formats import detect_format, reject_malformed, remove_code_fence
from bp_gym.io.readers.matrices import Matrix, create_matrix
from bp_gym.io.readers.objects import convert_tensor, is_pandas_object, parse_object
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.rows import Rows, split_rows
from bp_gym.io.readers.table import Table
from bp_gym.io.readers.text_matrices import parse_cells, parse_matrix
from bp_gym.io.readers.text_tables import parse_table
from bp_gym.io.readers.views import convert_view
from bp_gym.sim.traffic import NODE_ORDERS, Flow, NodePlace

_EXPECTED_FORMATS = f"Expected a table of source, target and demand, a matrix, SNDlib or REPETITA. {HAND_OVER}"
_NPY_MAGIC = b"\x93NUMPY"


def load_flows(
    source: Any,
    total: float | None = None,
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    layout: str | None = None,
    columns: str | Sequence[str] | None = None,
    header: bool | None = None,
    comments: bool | None = None,
    sentinel: float | None = None,
    node_order: str | None = None,
) -> list[Flow]:
    """Read demands, for `flows=` of a scenario or an environment. Demands of 0 are omitted.

    Every column is used, or named in a `BpGymWarning`. An ambiguous source raises a `BpGymError` that names the option
    which decides.

    Args:
        source: A dict from (source, destination) to a rate, rows of those three, a data frame, a series, a matrix,
            or a file: a table, a matrix as text or .npy, SNDlib or REPETITA. A matrix's rows are the sources.
        total: Scale the rates so that they sum to this many packets per slot.
        delimiter: A table's delimiter: a character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: For a file in none of UTF-8, UTF-16 and cp1252.
        layout: "rows" for a demand in each row, or "matrix".
        columns: A name for each column, such as "skip,source,target,demand". It replaces the header.
        header: Whether the first row is a header, or holds a matrix's labels.
        comments: Whether #, % and // start comments. With False, they may start node names.
        sentinel: The value that means no demand in a matrix, besides 0 and NaN.
        node_order: For a matrix without labels: "network" if its rows follow `network.names`, or "sorted" if they
            follow the sorted names (n2 before n10). It is needed only where the two orders differ.
    """
    total = None if total is None else check_number("total", total, 1e-9, limits.PACKETS)
    if node_order is not None:
        check_choice("node_order", node_order, NODE_ORDERS)
    options = ReaderOptions(
        reads_demands=True,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        layout=layout,
        columns=columns,
        header=header,
        comments=comments,
        sentinel=sentinel,
    )
    path = source if isinstance(source, str | os.PathLike) else None
    report = Report()
    with nullcontext() if path is None else about(path), reject_malformed("demands"):
        content = _parse_source(source, options, report) if path is None else _parse_file(path, options, report)
        if node_order and not (isinstance(content, Matrix) and content.labels is None):
            report.notes.append("node_order= applies only to a matrix without labels. Remove it.")
        if isinstance(content, Matrix):
            content = read_demand_matrix(content, node_order)
        elif isinstance(content, Table):
            content = read_demand_table(content, options, report)
        flows = _select_flows(content, report)
    report.issue_warning(path)
    if total is None:
        return flows
    factor = total / sum(flow.rate for flow in flows)
    return [flow._replace(rate=flow.rate * factor) for flow in flows]


def needs_loading(flows: Any) -> bool:
    """Return whether `flows=` of a scenario is a source for `load_flows`, rather than pairs and `Flow` values."""
    if isinstance(flows, str | os.PathLike | Mapping) or is_pandas_object(flows):
        return True
    if any(hasattr(flows, name) for name in ("tocoo", "detach", "is_multigraph")) or convert_view(flows) is not flows:
        return True
    if isinstance(flows, np.ndarray):
        if flows.dtype.names or (flows.dtype.kind in "biuf" and (flows.ndim != 2 or flows.shape[1] > 5)):
            return True
        flows = flows.tolist()
    if not isinstance(flows, list | tuple) or not flows:
        return False
    if any(isinstance(row, Mapping) or getattr(row, "_fields", Flow._fields) != Flow._fields for row in flows):
        return True
    is_square = all(isinstance(row, list | np.ndarray) and len(row) == len(flows) for row in flows)
    if not (is_square and all(isinstance(cell, Real) for row in flows for cell in row)):
        return False
    return len(flows) > 2 or not np.nan_to_num(np.array(flows, float).diagonal()).any()


def _select_flows(demands: Demands, report: Report) -> list[Flow]:
    """Return the positive demands between different nodes."""
    flows = []
    for index, flow in enumerate(demands.flows):
        if not 0 <= flow.rate <= 1e300:
            problem = "negative" if flow.rate < 0 else "not finite"
            raise BpGymError(f"{demands.locate_flow(index)}: the demand {flow.rate:g} is {problem}. Write 0 for none.")
        if flow.rate and flow.source == flow.destination:
            report.dropped["demands of a node for itself"] += 1
        elif flow.rate:
            flows.append(flow)
    limits.check("flows", len(flows), limits.FLOWS, "Keep the largest demands.")
    if not flows:
        raise BpGymError(f"There is no demand above 0. {_EXPECTED_FORMATS}")
    if repeat_count := len(flows) - len({flow._replace(rate=0) for flow in flows}):
        report.notes.append(f"{repeat_count} demands repeat a pair of nodes. Each is a flow, so they add up.")
    return flows


def _parse_source(source: Any, options: ReaderOptions, report: Report) -> Table | Matrix:
    source = convert_tensor(convert_view(source))
    if hasattr(source, "is_multigraph"):
        if not source.is_directed():
            raise BpGymError("An undirected graph does not say which end of a demand is its source. Pass a DiGraph.")
        report.add_unused("node attribute", [key for _, attributes in source.nodes(data=True) for key in attributes])
        source = list(source.edges(data=True))
    if isinstance(source, np.ndarray) and source.dtype.kind in "biuf":
        source = _reshape_single_matrix(source, options)
    return parse_object(source, options, report)


def _parse_file(path: PathLike, options: ReaderOptions, report: Report) -> Table | Matrix | Demands:
    content = read_bytes(path)
    if content.startswith(_NPY_MAGIC):
        try:
            array = np.load(io.BytesIO(content), allow_pickle=False)
        except (ValueError, EOFError, MemoryError) as error:
            raise BpGymError(f"The .npy file is damaged, or holds Python objects: {error}") from None
        return _parse_source(array, options, report)
    text = remove_code_fence(as_text(content, options.encoding))
    file_format = detect_format(text)
    if file_format == "SNDlib":
        return _collect_demands(sections.sndlib_demands(text, report))
    if file_format == "XML":
        return _collect_demands(markup.xml_demands(text, report))
    if file_format == "REPETITA":
        return _collect_demands(
            (line, NodePlace(source), NodePlace(target), rate)
            for line, source, target, rate in sections.repetita_demands(text, report)
        )
    if file_format:
        raise BpGymError(f"This is {file_format}, from which no demands are read. {_EXPECTED_FORMATS}")
    rows = split_rows(text, options, report)
    return _parse_one_line(rows, options) or parse_matrix(rows, options, report) or parse_table(rows, options, report)


def _collect_demands(records: Iterable[tuple[int, Any, Any, float]]) -> Demands:
    """Each record has a line number, a source, a target and a rate."""
    record_list = list(records)
    flows = [Flow(source, target, rate) for _, source, target, rate in record_list]
    return Demands(flows, lambda index: f"Line {record_list[index][0]}")


def _parse_one_line(rows: Rows, options: ReaderOptions) -> Matrix | None:
    """Parse a line of n × n numbers, as measured series have for each time."""
    cells = rows[0].cells
    size = math.isqrt(len(cells))
    if not options.allows_matrix or size < 3 or size**2 != len(cells) or not all(map(is_number, cells)):
        return None
    if len(rows) > 1:
        if len(rows[-1].cells) == len(cells) and len(rows) not in (len(cells), len(cells) + 1):
            raise _create_series_error(len(rows), size)
        return None
    values = parse_cells(list(rows), len(cells), options, rows.delimiter)
    return create_matrix(values.reshape(size, size), options, [rows[0].line] * size)


def _reshape_single_matrix(array: NDArray[Any], options: ReaderOptions) -> NDArray[Any]:
    """Return a series of one matrix, or one row of n × n numbers, with shape (n, n), and any other array unchanged."""
    size = math.isqrt(array.size)
    if size > 2 and array.shape in ((size**2,), (1, size**2), (1, size, size)) and options.allows_matrix:
        return array.reshape(size, size)
    if array.ndim == 3:
        raise _create_series_error(len(array), array.shape[-1])
    if array.ndim == 2 and options.allows_matrix:
        size = math.isqrt(array.shape[1])
        if size > 2 and size**2 == array.shape[1] != len(array):
            raise _create_series_error(len(array), size)
    return array


def _create_series_error(matrix_count: int, size: int) -> BpGymError:
    return BpGymError(
        f"The shape fits a series of {matrix_count} matrices of {size} nodes. Pass one of them, or their mean, as an "
        f"array of shape ({size}, {size}). If each row is a demand, pass columns=."
    )
