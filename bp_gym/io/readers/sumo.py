"""SUMO's floating car data, read as a stream."""

import codecs
import math
import re
from collections.abc import Iterable
from typing import Any
from xml.parsers import expat

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.files import check_nesting
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.waypoints import Waypoints

_MOVERS = ("vehicle", "person", "container")
_GEO = re.compile(r"""fcd-output\.geo\s+value=["']true""")
_LONGEST_TAG = 2**23


def read_sumo(pieces: Iterable[bytes], encoding: str, report: Report) -> Waypoints:
    reader, parser = _Reader(), expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = reader.start, reader.end
    parser.CommentHandler, parser.StartDoctypeDeclHandler = reader.comment, _refuse_doctype
    try:
        decoder, fed = codecs.getincrementaldecoder(encoding)(), 0
        for piece in pieces:
            text = decoder.decode(piece)
            text = text if fed else text.lstrip("\ufeff \t\r\n")
            parser.Parse(text, False)
            fed += len(text.encode())
            limits.check("bytes in one tag", fed - max(parser.CurrentByteIndex, 0), _LONGEST_TAG, "Restore the file.")
        parser.Parse("", True)
    except (expat.ExpatError, UnicodeError) as error:
        raise BpGymError(f"The XML is damaged, cut short or not UTF-8: {error}. Mend it, or let SUMO finish.") from None
    except BpGymError as error:
        raise BpGymError(f"Line {parser.CurrentLineNumber}: {error}") from None
    except (KeyError, ValueError) as error:
        cure = "A timestep needs a time, and what moves an id, x and y. Export with --fcd-output."
        raise BpGymError(f"Line {parser.CurrentLineNumber} lacks a value or a number ({error}). {cure}") from None
    except LookupError as error:
        raise BpGymError(f"The XML declares an {error}. Save it as UTF-8.") from None
    report.add_unused("attribute", [name for name in reader.attribute_names if name not in ("id", "x", "y", "z")])
    return reader.found


class _Reader:
    def __init__(self) -> None:
        self.found = Waypoints(holds=False)
        self._nodes: dict[tuple[str, str], int] = {}
        self.attribute_names: dict[str, None] = {}  # of each node's first sample
        self._ids: set[str] = set()
        self._last_step: list[int] = []  # for each node
        self._depth, self._step = 0, 0
        self._second = self._second_before = -math.inf

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if tag in _MOVERS and self._depth > 2 and self._step:
            self._place(tag, attributes)
        elif tag == "timestep":
            self._second_before, self._second = self._second, _seconds(attributes["time"])
            if not self._second_before < self._second <= limits.COORDINATE:
                raise BpGymError(f"The time {attributes['time']:.40} is not after the one before. Sort the timesteps.")
            self.found.start, self._step = self.found.start if self._step else self._second, self._step + 1
        if self._depth > limits.NESTING:
            check_nesting(self._depth)

    def end(self, tag: str) -> None:
        self._depth -= 1

    def comment(self, text: str) -> None:
        """SUMO writes its options there."""
        self.found.degrees |= bool(_GEO.search(text))

    def _place(self, tag: str, attributes: dict[str, str]) -> None:
        name, found = attributes["id"], self.found
        x, y, z = float(attributes["x"]), float(attributes["y"]), float(attributes.get("z", 0))
        if not abs(x) + abs(y) + abs(z) <= limits.COORDINATE:
            raise BpGymError(f"The position of {name!r:.40} is not finite, or too far. Mend it.")
        node = self._nodes.get((tag, name))
        if node is None:
            # A person and a vehicle may have the same id.
            node = self._nodes[tag, name] = found.add_node(f"{tag} {name}" if name in self._ids else name)
            self._ids.add(name)
            self.attribute_names.update(dict.fromkeys(attributes))
            self._last_step.append(self._step - 1)
        if self._last_step[node] == self._step:
            raise BpGymError(f"{name!r:.40} is in one timestep twice. Remove one.")
        if self._last_step[node] < self._step - 1:
            found.add(node, self._second_before, math.nan, math.nan, math.nan)
        self._last_step[node] = self._step
        found.add(node, self._second, x, y, z)


def _seconds(text: str) -> float:
    """A number, or days, hours, minutes and seconds between colons."""
    return sum(float(part) * unit for part, unit in zip(text.split(":")[::-1], (1, 60, 3600, 86400), strict=False))


def _refuse_doctype(*_: Any) -> None:
    raise BpGymError("The XML has a DOCTYPE, whose entities are never expanded. Remove it.")
