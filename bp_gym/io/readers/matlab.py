"""MATLAB's files up to version 7: their real matrices, and those in single structures.

SciPy's `loadmat` can crash the process on a damaged file, and unpacks without a limit.
"""

import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError, check_choice
from bp_gym.io.files import check_nesting
from bp_gym.io.readers.matrices import create_matrix
from bp_gym.io.readers.network_tables import get_value_heading, read_matrix
from bp_gym.io.readers.parsed_network import ParsedNetwork
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size
from bp_gym.io.readers.table import Column

_NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_STRUCTURE, _SPARSE, _NUMERIC, _COMPLEX = 2, 5, range(6, 16), 0x800
_ADJACENCY = re.compile(r"(.*\.)?(a|adj\w*)", re.IGNORECASE)
_POSITIONS = re.compile(r"(.*\.)?(pos|xy|coord)\w*", re.IGNORECASE)
_MOST_VARIABLES = 10_000


def is_matlab(content: bytes) -> bool:
    return content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI")


def read_matlab(content: bytes, options: ReaderOptions, report: Report) -> ParsedNetwork:
    """Read the adjacency matrix. Every other matrix of its shape is an attribute of the links."""
    if content.startswith(b"MATLAB 7.3"):
        raise BpGymError("MATLAB 7.3 files are HDF5, which is not read. Save it with save(..., '-v7').")
    try:
        variables = dict(_variables(memoryview(content)[128:], "<" if content[126:128] == b"IM" else ">"))
    except (struct.error, zlib.error) as error:
        raise BpGymError(f"The MATLAB file is damaged: {error}. Restore it.") from None
    arrays = {name: array for name, array in variables.items() if array is not None}
    adjacency_name = _adjacency(arrays, options.member)
    matrix = create_matrix(arrays.pop(adjacency_name), options)
    attribute_names = [name for name, array in arrays.items() if array.shape == (matrix.size, matrix.size)]
    position_names = [
        name
        for name, array in arrays.items()
        if _POSITIONS.fullmatch(name) and array.shape in ((matrix.size, 2), (matrix.size, 3))
    ]
    if len(position_names) > 1:
        raise BpGymError(f"Any of {', '.join(position_names)} could be the positions. Keep one in the file.")
    attribute_names = [name for name in attribute_names if name not in position_names]
    heading = get_value_heading(options)
    if heading != adjacency_name and not (options.quality is True and not attribute_names):
        heading = "weight"
    parsed = read_matrix(matrix, options, report, heading)
    for name in attribute_names:
        values = arrays[name] if isinstance(arrays[name], np.ndarray) else arrays[name].tocsr()
        forward = np.asarray(values[parsed.sources, parsed.targets], float)
        backward = np.asarray(values[parsed.targets, parsed.sources], float)
        link_values = np.where(forward == 0, backward, forward) if _is_triangular(values) else forward
        parsed.link_attributes.columns.append(Column(name, link_values.tolist()))
    parsed.link_attributes.column_noun = "link attribute"
    for name in position_names:
        positions = arrays[name] if isinstance(arrays[name], np.ndarray) else arrays[name].toarray()
        parsed.nodes = dict(enumerate(map(tuple, positions.tolist())))
    used_names = {adjacency_name, *attribute_names, *position_names}
    report.add_unused("variable", [name for name in variables if name not in used_names])
    if "link_rate" in variables.keys() - used_names and options.rates is None:
        report.notes.append("link_rate does not say which link has which rate. Pass rates= a dict to use them.")
    return parsed


def _is_triangular(values: Any) -> bool:
    rows, columns = values.nonzero()
    return bool((rows <= columns).all() or (rows >= columns).all())


def _adjacency(arrays: dict[str, Any], member: str | int | None) -> str:
    squares = [name for name, array in arrays.items() if array.shape[0] == array.shape[1] > 1]
    if not squares:
        raise BpGymError(
            f"No variable is a square matrix ({', '.join(arrays):.200}). Save the adjacency matrix as adj."
        )
    if member is not None:
        check_choice("square matrix", member, squares)
        return str(member)
    likely = [name for name in squares if _ADJACENCY.fullmatch(name)] or squares
    if len(likely) > 1:
        raise BpGymError(f"Any of {', '.join(likely):.200} could be the adjacency matrix. Say which with member=.")
    return likely[0]


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    for _ in range(_MOST_VARIABLES):
        if at >= len(data):
            return
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element shares one word with its size
            kind, size, start, at = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, at = at + 8, at + 8 + size + (kind != _COMPRESSED) * (-size % 8)
        if start + size > len(data):
            raise struct.error("it ends inside a variable")
        yield kind, data[start : start + size]
    raise BpGymError(f"The file has over {_MOST_VARIABLES:,} variables. Save only the network's.")


def _variables(data: memoryview, order: str) -> Iterator[tuple[str, Any]]:
    unpacked = 0
    for kind, body in _elements(data, order):
        if kind == _COMPRESSED:
            inflater = zlib.decompressobj()
            content = inflater.decompress(body, limits.FILE_BYTES - unpacked + 1)
            limits.check("unpacked bytes", unpacked := unpacked + len(content), limits.FILE_BYTES, "Save it sparse.")
            if not (inflater.eof and content):
                raise zlib.error("a variable is cut short")
            kind, body = next(_elements(memoryview(content), order))
        if kind == _MATRIX:
            yield from _arrays(body, order, "", 0)


def _arrays(data: memoryview, order: str, path: str, depth: int) -> Iterator[tuple[str, Any]]:
    from scipy.sparse import coo_array

    check_nesting(depth)
    parts = list(_elements(data, order))

    def numbers(index: int) -> Any:
        return np.frombuffer(parts[index][1], order + _NUMBERS[parts[index][0]])

    if len(parts) < 3:
        return
    flags = int(numbers(0)[0])
    name = path or bytes(parts[2][1]).decode("latin-1")
    is_supported = not flags & _COMPLEX and flags & 0xFF in (_STRUCTURE, _SPARSE, *_NUMERIC)
    shape = numbers(1).tolist() if is_supported else []
    if len(shape) != 2 or (flags & 0xFF == _STRUCTURE and math.prod(shape) != 1):
        yield name, None  # not a real matrix, so it is only reported
    elif flags & 0xFF in _NUMERIC:
        yield name, numbers(3).reshape(shape, order="F")
    elif flags & 0xFF == _SPARSE:
        rows, starts = numbers(3), numbers(4).astype(np.int64)
        check_size(max(shape) if shape[0] == shape[1] else 0, int(starts[-1]) - max(shape))
        if len(starts) != shape[1] + 1 or starts[0] or not 0 <= starts.min() <= starts.max() <= len(rows):
            raise struct.error(f"the columns of {name} do not add up")
        # MATLAB labels the bytes of a logical matrix as doubles.
        values = np.frombuffer(parts[5][1], "u1") if len(parts[5][1]) <= len(rows) else numbers(5)
        columns = np.repeat(np.arange(shape[1]), np.diff(starts))
        yield (
            name,
            coo_array(
                (values[: len(columns)].astype(float), (rows[: len(columns)].astype(np.int64), columns)), tuple(shape)
            ),
        )
    else:
        width, fields = int(numbers(3)[0]), bytes(parts[4][1])
        for k, (_, body) in enumerate(parts[5:]):
            field = fields[k * width : (k + 1) * width].rstrip(b"\0").decode("latin-1")
            yield from _arrays(body, order, f"{name}.{field}", depth + 1)
