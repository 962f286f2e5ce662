"""`load_trace`: from a file of movements or of link quality to a `Trace`."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike, about, as_text, shown_encoding, unpacking
from bp_gym.io.readers import formats
from bp_gym.io.readers.geography import LOOKS_LIKE_DEGREES, check_coordinates, looks_like_degrees, to_metres
from bp_gym.io.readers.headings import has_coordinates
from bp_gym.io.readers.k7 import has_k7_header, read_k7_trace
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.scenes import read_bonnmotion, read_ns2
from bp_gym.io.readers.sumo import read_sumo
from bp_gym.io.readers.waypoints import Waypoints
from bp_gym.sim.trace import Trace


def load_trace(path: PathLike, *, coordinates: str | None = None, dimensions: int | None = None) -> Trace:
    """Read an ns-2 `setdest` scene, BonnMotion's movements, SUMO's floating car data, or the link quality of K7.

    Args:
        path: The file. Its content tells the format, and it may be gzipped.
        coordinates: "degrees" (x is the longitude) or "plane", where that cannot be told. Degrees become metres.
        dimensions: 2 or 3: the coordinates of BonnMotion's waypoints, where that cannot be told. With the other
            formats, 2 drops the altitude.
    """
    check_coordinates(coordinates)
    if dimensions not in (None, 2, 3):
        raise BpGymError(f"dimensions must be 2 or 3, not {dimensions!r:.40}.")
    report = Report()
    with about(path):
        with unpacking(path, limits.TRACE_BYTES) as pieces:
            content = _read_content(pieces, dimensions, report)
        trace = _assembled(content, coordinates, dimensions) if isinstance(content, Waypoints) else content
    report.issue_warning(path)
    return trace


def _read_content(pieces: Iterator[bytes], dimensions: int | None, report: Report) -> Waypoints | Trace:
    """Each form of the content is released as the next is made, which bounds the memory."""
    first_piece = next(pieces, b"")
    if re.match(rb"[\xef\xbb\xbf\xff\xfe\0\s]*<", first_piece):
        formats.detect_format(first_piece[: formats.SAMPLE_CHARACTERS].replace(b"\0", b"").decode(errors="ignore"))
        encoding = shown_encoding(first_piece[:2000]) or "utf-8"
        return read_sumo(itertools.chain([first_piece], pieces), encoding, report)
    content = bytearray(first_piece)
    for piece in pieces:
        content += piece
        limits.check("bytes", len(content), limits.FILE_BYTES, "Use a shorter trace.")
    text = formats.remove_code_fence(as_text(content))  # type: ignore[arg-type]
    del content
    file_format = "ns-2" if "$node_(" in text else formats.detect_format(text)
    if file_format == "ns-2":
        return read_ns2(text, report)
    sample = text[: formats.SAMPLE_CHARACTERS]
    if file_format == "K7" or (file_format is None and has_k7_header(sample)):
        return read_k7_trace(text, report)
    if file_format:
        raise BpGymError(
            f"This is {file_format}, not a trace of ns-2, BonnMotion, SUMO FCD or K7. Open a network with load_network."
        )
    header_lines = [line for line in sample.split("\n")[:20] if not line.lstrip().startswith("#")]
    if any(has_coordinates(re.split(r"[\s,;|]+", line)) for line in header_lines):
        raise BpGymError(
            f"This is a table of positions, as GPS tracks are, which is not read as a trace. {formats.TRACKS_FIX}"
        )
    return read_bonnmotion(text, dimensions)


def _assembled(found: Waypoints, coordinates: str | None, dimensions: int | None) -> Trace:
    if not found.node:
        raise BpGymError("There is no position in it. Give a trace of ns-2, BonnMotion, SUMO FCD or K7.")
    rows = np.frombuffer(found.rows).reshape(-1, 4)
    if not np.isfinite(rows[:, 0]).all():
        raise BpGymError("A node moves too slowly ever to arrive. Mend its speed.")
    known = ~np.isnan(rows[:, 1])
    places = rows[:, 1 : 1 + (dimensions or (3 if rows[known, 3].any() else 2))]
    if coordinates == "degrees" or (found.degrees and not coordinates):
        places[known] = to_metres(places[known][:, [1, 0, 2][: places.shape[1]]])
    elif not coordinates and looks_like_degrees(places[known], widest=1):
        raise BpGymError(LOOKS_LIKE_DEGREES)
    names = range(len(found.names)) if found.names == list(range(len(found.names))) else tuple(found.names)
    return Trace(names, np.frombuffer(found.node, np.int32), rows[:, 0], places, found.start, found.holds)
