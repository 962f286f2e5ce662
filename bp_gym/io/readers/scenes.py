"""The scenes of ns-2's `setdest`, and BonnMotion's movements."""

import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.readers.formats import CONTACTS_FIX
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.waypoints import Waypoints, check_waypoints

_COMMAND = re.compile(
    r"(?:\$ns_?\s+at\s+(\S+)\s+)?\\?\$node_\((\d{1,9})\)\s+(?:setdest\s+(\S+)\s+(\S+)\s+(\S+)|set\s+([XYZ])_\s+(\S+))"
)
_PUNCTUATION = str.maketrans('"{};', "    ")
_SETDEST = 3.0  # beside the axes 0, 1 and 2, which a node can be set along


def read_ns2(text: str, report: Report) -> Waypoints:
    events: dict[int, array] = defaultdict(lambda: array("d"))  # second, kind, x, y and speed of each in turn
    found, skipped, count = Waypoints(), 0, 0
    for line, content in _lines(text):
        if match := _COMMAND.fullmatch(content.partition("#")[0].translate(_PUNCTUATION).strip(" \t,")):
            second, node, *goal, axis, value = match.groups()
            when = -1.0 if second is None and axis else _number(second or "0", line, 0)
            values = (
                [_number(value, line), 0, 0]
                if axis
                else [*(_number(at, line) for at in goal[:2]), _number(goal[2], line, 0)]
            )
            events[int(node)].extend((when, "XYZ".index(axis) if axis else _SETDEST, *values))
            limits.check("nodes in a trace", len(events), limits.TRACE_NODES, "Use a smaller trace.")
            check_waypoints(count := count + 1)
        elif re.search(r"setdest|set\s+[XYZ]_", content) or not re.search(r"\$(god|ns|node)_|^set\s", content):
            raise BpGymError(f"Line {line} ({content:.60}) is no position or setdest of ns-2. Mend or remove it.")
        else:
            skipped += 1
    for name in sorted(events):
        _walk(found, found.add_node(name), np.frombuffer(events.pop(name)).reshape(-1, 5))
    report.dropped["lines that neither place nor move a node"] += skipped
    return found


def _walk(found: Waypoints, node: int, events: NDArray[np.float64]) -> None:
    """A new setdest starts from wherever the node is, even if it has not arrived."""
    events, here = events[np.argsort(events[:, 0], kind="stable")], [math.nan, math.nan, 0.0]
    placing = (events[:, 0] <= 0) & (events[:, 1] != _SETDEST)
    for _, axis, value, _, _ in events[placing].tolist():
        here[int(axis)] = value
    if math.isnan(sum(here)):
        raise BpGymError(f"Node {found.names[node]} has no first position. Add its lines with set X_ and set Y_.")
    now, goal, arrival = 0.0, here, 0.0
    found.add(node, now, *here)
    for second, kind, x, y, speed in events[~placing].tolist():
        if now < arrival < second:
            found.add(node, arrival, *goal)
        share = 1.0 if second >= arrival else (second - now) / (arrival - now)
        now, here = second, goal if share == 1 else [a + share * (b - a) for a, b in zip(here, goal, strict=True)]
        found.add(node, now, *here)
        if kind == _SETDEST:
            goal = [x, y, here[2]] if speed else here
            arrival = now + math.dist(here, goal) / speed if speed else now
        else:
            goal = here = [x if axis == kind else at for axis, at in enumerate(here)]
            arrival = now
            found.add(node, now, *here)
    if arrival > now:
        found.add(node, arrival, *goal)


def read_bonnmotion(text: str, dimensions: int | None) -> Waypoints:
    """A line for each node: a second and its coordinates, and again."""
    tracks: dict[int, NDArray[np.float64]] = {}
    count = 0
    for line, content in _lines(text):
        content = content.strip(',;" \t')
        # Commas part numbers only if nothing else does, or if a space follows them.
        pattern = r'[^\s;"]+' if re.search(r"[\d\"][\s;]", content) else r'[^\s,"]+'
        numbers = array("d")
        for word in re.finditer(pattern, content):
            numbers.append(_number(word[0], line))
            if (count := count + 1) > 4 * limits.WAYPOINTS:
                check_waypoints(count / 4)
        tracks |= {line: np.frombuffer(numbers)} if numbers else {}
        limits.check("nodes in a trace", len(tracks), limits.TRACE_NODES, "Use a smaller trace.")
    if dimensions is None:
        _check_tracks_move(list(tracks.values()))
    width = 1 + _dimensions(tracks, dimensions or (3 if re.match(r"\s*#\s*3D", text) else None))
    found = Waypoints()
    for name, track in enumerate(tracks.values()):
        node = found.add_node(name)
        for row in track.reshape(-1, width):
            found.add(node, *row)
    return found


def _check_tracks_move(tracks: list[NDArray[np.float64]]) -> None:
    """Raise `BpGymError` for rows that could be a table of another type, which BonnMotion's format would accept."""
    fix = "If each row is a node's waypoints, pass dimensions=."
    lengths = {len(track) for track in tracks}
    if lengths in ({3}, {4}):
        raise BpGymError(
            f"Every row has {lengths.pop()} numbers, so no node would move. Links and positions open with "
            f"load_network, and a log of contacts is not read. {fix}"
        )
    if lengths == {6} and len(tracks) > 2:
        observer, peer, start, stop, count, gap = np.array(tracks).T
        is_ordered = (observer != peer).all() and (start <= stop).all() and (count >= 1).all()
        if is_ordered and set(gap[count == 1].tolist()) == {0} and not (np.array(tracks) % 1).any():
            raise BpGymError(
                f"The rows fit a log of contacts in Haggle's format, which is not read. {CONTACTS_FIX} {fix}"
            )


def _dimensions(tracks: dict[int, NDArray[np.float64]], given: int | None) -> int:
    def first_misfit(dimensions: int, least_step: float) -> int | None:
        width = dimensions + 1
        return next(
            (k for k, row in tracks.items() if len(row) % width or (np.diff(row[::width]) < least_step).any()), None
        )

    tried = [given] if given else [2, 3]
    for least_step in (1e-300, 0):
        fitting = [dimensions for dimensions in tried if first_misfit(dimensions, least_step) is None]
        if len(fitting) > 1 and tracks:
            raise BpGymError("The waypoints could have 2 or 3 coordinates. Say which with dimensions=.")
        if fitting:
            return fitting[0]
    line = max(first_misfit(dimensions, 0) or 0 for dimensions in tried)
    raise BpGymError(f"Line {line} is no row of BonnMotion: a second and its coordinates, in order of time. Mend it.")


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Those that hold more than a remark."""
    limits.check("lines", text.count("\n"), 2 * limits.WAYPOINTS, "Use a shorter trace.")
    line = start = 0
    while start < len(text):
        stop = text.find("\n", start) % (len(text) + 1)
        line, content, start = line + 1, text[start:stop].strip(), stop + 1
        if content.strip(',;" \t') and not content.lstrip('"').startswith("#"):
            yield line, content


def _number(word: str, line: int, least: float = -limits.COORDINATE) -> float:
    try:
        value = float(word.replace(",", "."))
    except ValueError:
        value = math.nan
    if not least <= value <= limits.COORDINATE or "_" in word:
        kind = "a number" if least else "a number of at least 0"
        raise BpGymError(f"Line {line}: {word!r:.40} is not {kind}. Give a trace of ns-2, BonnMotion, SUMO FCD or K7.")
    return value
