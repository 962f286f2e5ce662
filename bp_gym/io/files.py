"""Reading files: bytes, text and JSON, within limits. Nothing here unpickles or evaluates."""

import codecs
import gzip
import json
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError

PathLike = str | os.PathLike[str]

HAND_OVER = (
    "Or read it yourself, and hand it over as a NetworkX graph, or as a data frame with the columns source and target, "
    "and rate or demand."
)
_GZIP = b"\x1f\x8b\x08"
_PIECE_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,100}encoding=["'](?!(?i:utf))([\w-]+)""")
# Western text has neither long runs of accented letters nor the byte pairs of UTF-8.
_NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{3}|[\xc2\xc3][\x80-\xbf]")
_JSON_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


@contextmanager
def about(path: PathLike) -> Iterator[None]:
    """Put the file's name before any error."""
    try:
        yield
    except BpGymError as error:
        raise type(error)(f"{path}: {error}") from None


@contextmanager
def _opened(path: PathLike, most_bytes: int) -> Iterator[Any]:
    if not isinstance(path, str | os.PathLike):
        raise BpGymError("That is no path. Give the path of a readable file.")
    try:
        with Path(path).open("rb") as file:
            limits.check("bytes", os.fstat(file.fileno()).st_size, most_bytes, "Use a smaller file.")
            yield file
    except gzip.BadGzipFile as error:
        raise EOFError(error) from None
    except OSError as error:
        raise BpGymError(f"{error.strerror}. Give the path of a readable file.") from None


@contextmanager
def unpacking(path: PathLike, most_bytes: int) -> Iterator[Iterator[bytes]]:
    """A file's content in pieces, unpacked if it is gzipped. The limit applies to what comes out."""

    def pieces(file: Any) -> Iterator[bytes]:
        source, count = gzip.GzipFile(fileobj=file) if file.peek(3).startswith(_GZIP) else file, 0
        while piece := source.read(_PIECE_BYTES):
            limits.check("bytes", count := count + len(piece), most_bytes, "Use a smaller file.")
            yield piece

    try:
        with _opened(path, most_bytes) as file:
            yield pieces(file)
    except (EOFError, zlib.error) as error:
        raise BpGymError(f"The gzip file is damaged: {error}. Restore it.") from None


def read_bytes(path: PathLike) -> bytes:
    with unpacking(path, limits.FILE_BYTES) as pieces:
        return b"".join(pieces)


def read_text(path: PathLike) -> str:
    return as_text(read_bytes(path))


def as_text(content: bytes, encoding: str | None = None) -> str:
    if re.match(rb"\x80[\x02-\x05]", content) and content.endswith(b"."):
        raise BpGymError(
            f"This is a pickle, which is never opened, since that can run code. Save it as text. {HAND_OVER}"
        )
    try:
        text = content.decode(encoding) if encoding else _decode(content)
    except (UnicodeError, LookupError) as error:
        raise BpGymError(
            f"The text is damaged or in another encoding ({error}). Save it as UTF-8, or give encoding=."
        ) from None
    if "\0" in text:
        raise BpGymError(f"This is not a text file. Unpack it, or export it as text such as CSV. {HAND_OVER}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def shown_encoding(start: bytes) -> str | None:
    """The encoding that the first bytes of a text show, if they do."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return declared[1].decode() if (declared := _DECLARED.match(start)) else None


def _decode(content: bytes) -> str:
    if encoding := shown_encoding(content[:2000]):
        return content.decode(encoding)
    try:
        return content.decode()
    except UnicodeDecodeError:
        if _NOT_WESTERN.search(content):
            raise
        return content.decode("cp1252")


def check_nesting(depth: int) -> None:
    limits.check("levels of nesting", depth, limits.NESTING, "The file is damaged, or of another kind.")


def parse_json(text: str) -> Any:
    brackets = np.frombuffer(_JSON_STRING.sub("", text).encode(errors="replace").translate(None, _NOT_BRACKETS), "S1")
    steps = np.where((brackets == b"[") | (brackets == b"{"), np.int8(1), np.int8(-1))
    check_nesting(int(steps.cumsum(dtype=np.int32).max(initial=0)))
    try:
        return json.loads(text)
    except ValueError as error:
        raise BpGymError(f"The JSON is damaged: {error}. Mend it there, or restore the file.") from None


def check_version(document: Any, what: str, newest: int) -> None:
    version = document.get("format_version") if isinstance(document, dict) else None
    if type(version) is not int or version < 1:
        raise BpGymError(f"This is damaged, or not a bp-gym {what}: it has no valid format_version.")
    if version > newest:
        raise BpGymError(
            f"This {what} has the newer format version {version}, and this bp-gym reads up to {newest}. Upgrade bp-gym."
        )


@contextmanager
def expecting(what: str) -> Iterator[None]:
    """Report a document of the wrong structure as damaged."""
    try:
        yield
    except BpGymError:
        raise
    except (KeyError, IndexError, TypeError, AttributeError, ValueError, OverflowError, RuntimeError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)[:300]
        raise BpGymError(f"This {what} is damaged: {cause}. Mend it, or restore the file.") from None
