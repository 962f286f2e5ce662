"""Which reader the source of a network needs. A file's content gives its format, since its name often does not."""

from collections.abc import Callable, ItemsView, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike, as_text, parse_json, read_bytes
from bp_gym.io.readers import graphs, markup, matlab, sections
from bp_gym.io.readers.formats import detect_format, remove_code_fence
from bp_gym.io.readers.frames import has_default_columns, has_default_index
from bp_gym.io.readers.k7 import read_k7
from bp_gym.io.readers.matrices import Matrix
from bp_gym.io.readers.network_tables import read_matrix, read_table
from bp_gym.io.readers.network_text import read_delimited_text, read_edge_index
from bp_gym.io.readers.objects import convert_tensor, is_pandas_object, parse_object
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.views import convert_view

_RECORD_PARSERS: dict[str | None, Callable[[str], markup.Records]] = {
    "SNDlib": sections.sndlib_records,
    "REPETITA": sections.repetita_records,
    "GML": markup.gml_records,
    "XML": markup.xml_records,
}


def read_file(path: PathLike, options: ReaderOptions, report: Report) -> ParsedNetwork:
    content = read_bytes(path)
    if matlab.is_matlab(content):
        report.notes += options.describe_inapplicable(["member", "sentinel"])
        return matlab.read_matlab(content, options, report)
    text = remove_code_fence(as_text(content, options.encoding))
    del content
    limits.check("brackets and tags", sum(map(text.count, "[{<")), limits.MARKUP_ELEMENTS, "Use a smaller network.")
    file_format = detect_format(text)
    if file_format in ("SUMO", "ns-2"):
        raise BpGymError("This is a trace of movements. Open it with load_trace, or pass it as trace=.")
    if file_format == "JSON":
        report.notes += options.describe_inapplicable(["encoding", "member"])
        return graphs.read_json(parse_json(text), options, report)
    if file_format == "Pajek":
        report.notes += options.describe_inapplicable(["encoding", "sentinel"])
        return graphs.read_markup(sections.pajek_records(text, options), options, report)
    if file_format in _RECORD_PARSERS:
        report.notes += options.describe_inapplicable(["encoding"])
        return graphs.read_markup(_RECORD_PARSERS[file_format](text), options, report)
    table_options = ["encoding", "columns", "header", "comments", "delimiter"]
    if file_format == "K7":
        report.notes += options.describe_inapplicable(table_options)
        return read_k7(text, options, report).network
    report.notes += options.describe_inapplicable([*table_options, "layout", "sentinel", "counts"])
    return read_delimited_text(text, options, report)


def read_object(source: Any, options: ReaderOptions, report: Report) -> ParsedNetwork:
    if isinstance(source, Iterator | ItemsView):
        source = list(islice(source, limits.TEXT_CELLS // 2 + 1))
        if source and all(
            isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping) for item in source
        ):
            source = dict(source)  # such as graph.adjacency()
    source = convert_view(source)
    if hasattr(source, "is_multigraph"):
        report.notes += options.describe_inapplicable([])
        return graphs.read_networkx(source, options, report)
    if isinstance(source, Mapping) and graphs.is_graph_document(source):
        report.notes += options.describe_inapplicable(["member"])
        return graphs.read_json(dict(source), options, report)
    if hasattr(source, "edge_index") and not is_pandas_object(source):
        report.notes += options.describe_inapplicable([])
        return graphs.read_pyg(source, options, report)
    report.notes += options.describe_inapplicable(["layout", "sentinel", "columns", "header"])
    if _is_edge_index(source, options):
        return read_edge_index(np.asarray(convert_tensor(source)))
    content = parse_object(convert_tensor(source), options, report)
    if isinstance(content, Matrix):
        return read_matrix(content, options, report)
    return read_table(content, options, report)


def _is_edge_index(source: Any, options: ReaderOptions) -> bool:
    if options.layout or not options.allows_matrix:
        return options.layout == "edge-index"
    if is_pandas_object(source) and not (
        source.ndim == 2 and has_default_index(source) and has_default_columns(source)
    ):
        return False
    if isinstance(source, list | tuple):
        if len(source) != 2 or not all(isinstance(row, list | tuple | np.ndarray) for row in source):
            return False
        are_integers = all(isinstance(cell, int | np.integer) for row in source for cell in row)
        return are_integers and len(source[0]) == len(source[1]) > 3
    if len(getattr(source, "shape", ())) != 2 or source.shape[0] != 2 or hasattr(source, "tocoo"):
        return False
    if np.asarray(convert_tensor(source)).dtype.kind not in "iu":
        return False
    if hasattr(source, "detach"):  # PyG's convention
        return True
    if source.shape[1] == 3:
        raise BpGymError(
            "An array of shape (2, 3) could be an edge index, or two links with rates. Pass layout='edge-index' or "
            "layout='links'."
        )
    return source.shape[1] > 3
