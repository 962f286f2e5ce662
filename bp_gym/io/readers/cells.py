"""From cells to numbers and node names."""

import math
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from numbers import Real
from typing import Any

from bp_gym.errors import BpGymError

_NUMBER = re.compile(r"[+-]?(\d[\d.,]{0,40}|[.,]\d{1,40})([eE][+-]?\d{1,3})?")
_PLAIN_NUMBER = re.compile(r"-?\d{1,40}(\.\d{1,40})?")
_NUMBER_WITH_UNIT = re.compile(
    r"(?i)[+-]?\d[\d.,]{0,40} ?([kmgt%]|[kmgt]?i?(b|bits?|bytes?|p|pkts?|packets?)(ps|/s|/sec)?)"
)
_GROUPING_SPACE = re.compile(r"(?<=\d)[ \u202f](?=\d{3}(\D|$))")
_AMBIGUOUS_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED_INTEGER = re.compile(r"[+-]?\d{1,3}([.,]\d{3})+")
_GROUPED_NUMBERS = {
    ".": re.compile(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?\d{1,3}(\.\d{3})+(,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
_INTEGER_NAME = re.compile(r"(0|-?[1-9]\d{0,14})([.,]0+)?|\d\.\d{18}e\+0\d")  # the last is numpy.savetxt's format


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_PLAIN_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_normalize_number(cell)))
    return isinstance(cell, Real) and not isinstance(cell, bool)


def has_unit(cell: Any) -> bool:
    """Return whether `cell` is a number with a unit, such as 10G, 1.5 Mbit/s or 3%."""
    return isinstance(cell, str) and bool(_NUMBER_WITH_UNIT.fullmatch(_normalize_number(cell)))


def detect_decimal_mark(cells: Iterable[Any], delimiter: str | None, locate: Callable[[str], str]) -> str:
    """Return the decimal mark of `cells`. `locate` returns the position of a cell, for the error message."""
    certain: dict[str, str] = {}  # an example for each mark
    ambiguous: dict[str, str] = {}  # 1,234 and 1.234
    for cell in cells:
        if not isinstance(cell, str) or cell.isdecimal() or ("." in certain and "," not in cell):
            continue
        text = _normalize_number(cell)
        marks = re.findall("[.,]", text)
        if not (marks and _NUMBER.fullmatch(text)):
            continue
        if _AMBIGUOUS_NUMBER.fullmatch(text):
            ambiguous.setdefault(marks[0], cell)
        elif len(marks) == 1 or len(set(marks)) > 1:
            certain.setdefault(marks[-1], cell)
        elif _GROUPED_INTEGER.fullmatch(text):
            certain.setdefault(_OTHER_MARK[marks[0]], cell)
    default_mark = "," if delimiter == ";" else "."
    if len(certain) == 1 and ambiguous.keys() <= certain.keys():
        return next(iter(certain))
    if not certain and ambiguous.keys() <= {default_mark}:
        return default_mark
    examples = " and ".join(f"{cell!r} ({locate(cell)})" for cell in (certain | ambiguous).values())
    raise BpGymError(f"The decimal mark of {examples} is ambiguous. Pass decimal='.' or decimal=','.")


def parse_number(cell: Any, decimal: str) -> float | None:
    """Return `cell` as a finite number, or None if it is not one."""
    if isinstance(cell, str):
        if decimal == "." and _PLAIN_NUMBER.fullmatch(cell):
            return float(cell)
        text = _normalize_number(cell)
        if _GROUPED_NUMBERS[decimal].fullmatch(text):
            text = text.replace(_OTHER_MARK[decimal], "")
        if not _NUMBER.fullmatch(text) or _OTHER_MARK[decimal] in text or text.count(decimal) > 1:
            return None
        cell = text.replace(decimal, ".")
    try:
        value = float(cell)
    except TypeError, ValueError, OverflowError:
        return None
    return value if math.isfinite(value) and not isinstance(cell, bool) else None


def create_number_error(cell: Any, location: str) -> BpGymError:
    if isinstance(cell, str) and not cell:
        return BpGymError(f"{location}: a number is missing.")
    if has_unit(cell):
        return BpGymError(f"{location}: {cell!r:.40} has a unit. Write all numbers in one unit, without its symbol.")
    if isinstance(cell, str) and is_number(cell):
        return BpGymError(f"{location}: {cell!r:.40} is not a finite number with the decimal mark of the other cells.")
    return BpGymError(f"{location}: {cell!r:.40} is not a finite number.")


def parse_field(text: str, line: int) -> float:
    """Return a number of a format whose numbers have no thousands separator."""
    value = parse_number(text, "," if "," in text else ".")
    if value is None:
        raise create_number_error(text, f"Line {line}")
    return value


def parse_names(cells: Sequence[Any], is_text: bool) -> list[Hashable]:
    """Return the node names in `cells`.

    Names from a text file become integers if all are integers; 007 and 1.10 stay text. In memory, where an array or a
    column has a single type, 7.0 and "7" are the node 7 if that is how they differ from the other cells.
    """
    distinct = set(cells)
    if is_text:
        if not all(map(_INTEGER_NAME.fullmatch, distinct)):
            return list(cells)
        values = {cell: float(cell.replace(",", ".")) for cell in distinct}
        if not all(value.is_integer() for value in values.values()):
            return list(cells)
        names = {cell: int(value) for cell, value in values.items()}
    else:
        names = {cell: int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in distinct}
        integers: dict[Hashable, int] = {str(name): name for name in names.values() if type(name) is int}
        names = {cell: integers.get(name, name) for cell, name in names.items()}
    return [names[cell] for cell in cells]


def _normalize_number(text: str) -> str:
    return _GROUPING_SPACE.sub("", text.strip()).replace("−", "-").removesuffix("°")
