"""From delimited text, as people save it, to rows of cells."""

import csv
import re
from array import array
from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from bp_gym import limits
from bp_gym.errors import BpGymError
from bp_gym.io.readers.cells import is_number
from bp_gym.io.readers.headings import is_header
from bp_gym.io.readers.reader_options import ReaderOptions
from bp_gym.io.readers.report import Report
from bp_gym.io.readers.sizes import check_size

MAX_TITLE_ROWS = 20
SPACE = " "
_SAMPLE_ROWS = 200
_SAMPLE_CHARACTERS = 2000
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACE}
_DELIMITER_DECLARATION = re.compile(r'"?sep=(.)"?[,;\s]*')  # Excel's
_COMMENT_MARKER = re.compile("#|%|//")
_COMMENT_START = re.compile(r'\s*"?(#|%|//)')
_TRAILING_COMMENT = re.compile(r'\s#\s[^",;\t]*$')
_BLANK_LINE = re.compile(r'[\s,;|"\u200b]*|[|+:\s]*[-=]{3}[-=|+:\s]*')  # or a horizontal rule
_PAGE_BREAK = re.compile(r"(?m)^[\f\v]+|[\f\v]+$")
_UNICODE_SPACE = re.compile("[\xa0\u2000-\u200a\u205f\u3000]")
_DECIMAL_COMMA_WORD = re.compile(r"[^,]*|[+-]?\d+,\d+([eE][+-]?\d+)?")
_NAME_WITH_COMMA = re.compile(r"[^\d,][^,]*,[^,]*[^,]|[^,]+,[^\d,][^,]*")


class Row(NamedTuple):
    line: int
    cells: list[str]  # without trailing empty cells

    def describe(self) -> str:
        return f"{self.line} ({' '.join(self.cells).strip():.200})"


class Rows(Sequence[Row]):
    """The data rows of a text. A row is split on access, which keeps a long log small."""

    def __init__(self, lines: list[str], line_numbers: Sequence[int], delimiter: str, is_terminated: bool) -> None:
        self.lines = lines
        self.line_numbers = line_numbers
        self.delimiter = delimiter
        self.is_terminated = is_terminated  # whether the text ends with a line break

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Rows(self.lines[index], self.line_numbers[index], self.delimiter, self.is_terminated)
        return Row(self.line_numbers[index], _split_line(self.lines[index], self.delimiter, self.line_numbers[index]))

    def __iter__(self) -> Iterator[Row]:
        for line_number, line in zip(self.line_numbers, self.lines, strict=True):
            yield Row(line_number, _split_line(line, self.delimiter, line_number))

    def split_regular_columns(self, column_count: int) -> list[list[str]] | None:
        """Return the cells by column, or None if a row has quotes or another length. It is faster than iterating."""
        text = self.delimiter.join(self.lines)
        delimiter_counts = {line.count(self.delimiter) for line in self.lines}
        if self.delimiter == SPACE or '"' in text or delimiter_counts != {column_count - 1}:
            return None
        cells = list(map(str.strip, text.split(self.delimiter)))
        return [cells[index::column_count] for index in range(column_count)]

    def count_fields(self, index: int) -> int:
        """Return the number of cells of a row, with its trailing empty ones."""
        if self.delimiter == SPACE:
            return len(self[index].cells)
        return re.sub('"[^"]*"', "", self.lines[index]).count(self.delimiter) + 1

    def check_not_truncated(self, column_count: int) -> None:
        if self and not self.is_terminated and self.count_fields(-1) < column_count:
            raise BpGymError(
                f"Line {self[-1].line} has {self.count_fields(-1)} of {column_count} cells and no line break, so the "
                "file may be cut off. Complete or remove that line."
            )


def split_rows(text: str, options: ReaderOptions, report: Report) -> Rows:
    """Return the rows of `text`, without blank lines and comments."""
    delimiter = _DELIMITER_NAMES.get(options.delimiter or "", options.delimiter)
    check_size(cells=max(2 * text.count("\n"), *map(text.count, ",;|\t" + (delimiter or "")[:1])))
    if not text.isascii():
        text = _UNICODE_SPACE.sub(SPACE, text).replace("\ufeff", "")
    if "\f" in text or "\v" in text:
        text = _PAGE_BREAK.sub("", text)
    lines: list[str] = []
    line_numbers = array("i")
    marked_lines: dict[int, str] = {}  # those that start with a comment marker
    for line_number, line in enumerate(text.splitlines(), 1):
        is_plain = line[:1].isalnum() and line[0] != delimiter  # spares most lines the regular expressions
        if line_number == 1 and (declaration := _DELIMITER_DECLARATION.fullmatch(line)):
            delimiter = delimiter or declaration[1]
        elif options.comments is not False and not is_plain and _COMMENT_START.match(line):
            marked_lines[line_number] = line
        elif is_plain or not _BLANK_LINE.fullmatch(line.strip(delimiter)):
            lines.append(line)
            line_numbers.append(line_number)
    quoted_lines = [line for line in marked_lines.values() if line.lstrip().startswith('"')]
    delimiter = delimiter or _detect_delimiter((lines or quoted_lines)[-_SAMPLE_ROWS:])
    if len(delimiter) != 1 or delimiter in '"\n\r':
        raise BpGymError(f"delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    if delimiter == SPACE and text.count(SPACE) > limits.TEXT_CELLS:
        check_size(cells=sum(1 for _ in islice(re.finditer(r"\S+", text), limits.TEXT_CELLS + 1)))
    if delimiter == "|" and all(line.lstrip().startswith("|") for line in lines[-_SAMPLE_ROWS:][-2:]):
        lines = [line.lstrip().removeprefix("|") for line in lines]  # the border of a Markdown table
    rows = Rows(lines, line_numbers, delimiter, text.rstrip(SPACE).endswith("\n"))
    if options.comments is not False and "#" in text:
        _remove_trailing_comments(rows, options)
    for line_number, line in _find_marked_rows(rows, marked_lines, options, report).items():
        index = bisect(line_numbers, line_number)
        lines.insert(index, line)
        line_numbers.insert(index, line_number)
    if not lines:
        fix = " If the lines that start with #, % or // are data, pass comments=False." if marked_lines else ""
        raise BpGymError(f"The file has no rows. Expected links, positions or demands, one to a line.{fix}")
    for index in range(min(MAX_TITLE_ROWS, len(lines) - 1)):
        lines_below = lines[index + 1 : index + limits.NODES + 2]
        lines[index] = _convert_header_delimiter(lines[index], lines_below, delimiter)
    return rows


def _remove_trailing_comments(rows: Rows, options: ReaderOptions) -> None:
    for index, line in enumerate(rows.lines):
        if "#" not in line or not (comment := _TRAILING_COMMENT.search(line)):
            continue
        data = line[: comment.start()]
        last_cell = (data + comment[0][0]).rpartition(rows.delimiter)[2].strip()
        if options.comments is None and last_cell and not is_number(last_cell):
            raise BpGymError(
                f"Line {rows.line_numbers[index]}: {comment[0].strip()!r:.40} could be a comment, or part of the cell "
                f"{last_cell!r:.40}. Pass comments=True or comments=False."
            )
        if not _BLANK_LINE.fullmatch(data):
            rows.lines[index] = data


def _find_marked_rows(
    rows: Rows, marked_lines: dict[int, str], options: ReaderOptions, report: Report
) -> dict[int, str]:
    """Return those of `marked_lines` that are data or the header, by line number."""
    if not marked_lines:
        return {}
    delimiter = rows.delimiter
    marked_cells = {number: _split_marked_line(line, delimiter) for number, line in marked_lines.items()}
    # A name that also occurs where no comment can start is a node, such as #1.
    names = {
        cell for line in rows.lines if _COMMENT_MARKER.search(line) for cell in _split_marked_line(line, delimiter)
    }
    data_lines = {}
    for line_number, cells in marked_cells.items():
        is_quoted = marked_lines[line_number].lstrip().startswith('"')
        if len(cells) > 1 and (is_quoted or (cells[0] in names and options.comments is None)):
            data_lines[line_number] = marked_lines[line_number]
    if not rows:
        return data_lines

    # NumPy and SNAP write the header as the last comment above the data.
    first_line_number = min([rows.line_numbers[0], *data_lines])
    header_number = max((number for number in marked_lines if number < first_line_number), default=None)
    if header_number is not None:
        header = marked_lines[header_number].lstrip('"#%/ \t').replace('"', "")
        header = _convert_header_delimiter(header, [], delimiter)
        headings = _split_marked_line(header, delimiter)
        first_cells = _split_marked_line(data_lines.get(first_line_number, rows.lines[0]), delimiter)
        if len(headings) == len(first_cells) and is_header(headings) and not is_header(first_cells):
            data_lines[header_number] = header

    sample = [_split_marked_line(line, delimiter) for line in rows.lines[-_SAMPLE_ROWS:]]
    sample_names = {cell for cells in sample for cell in cells}
    max_width = max(map(len, sample))
    numeric_indices = [index for index, cell in enumerate(sample[-1]) if index > 1 and is_number(cell)]
    for line_number, cells in marked_cells.items():
        has_numbers = all(index < len(cells) and is_number(cells[index]) for index in numeric_indices)
        if line_number in data_lines or not (has_numbers and 2 <= len(cells) <= max_width):
            continue
        resembles_row = bool(numeric_indices) or cells[1] in sample_names
        if delimiter == SPACE and not (resembles_row or re.search(r"\d", cells[0])):
            continue  # prose with as many words as a row has cells
        has_space_after_marker = re.match(r"\s*[#%/]+ ", marked_lines[line_number])
        if options.comments is None and not has_space_after_marker:
            raise BpGymError(
                f"Line {Row(line_number, cells).describe()} could be a comment, or a row that starts with the name "
                f"{cells[0]!r:.40}. Pass comments=True to skip it, or comments=False to read it."
            )
        if options.comments is None and resembles_row:
            report.unused.append(f"the comment in line {Row(line_number, cells).describe()}")
    return data_lines


def _split_marked_line(line: str, delimiter: str) -> list[str]:
    """Split a line that may be prose, whose quotes need not be balanced."""
    try:
        return _split_line(_TRAILING_COMMENT.sub("", line.lstrip(SPACE)), delimiter, 0)
    except BpGymError:
        return []


def _convert_header_delimiter(line: str, lines_below: list[str], delimiter: str) -> str:
    """Counts, a header or the labels of a matrix may have another delimiter than the rows below them."""
    if '"' in line or len(_split_line(line, delimiter, 0)) != 1:
        return line
    for other_delimiter in "\t;|, ".replace(delimiter, ""):
        cells = _split_line(line, other_delimiter, 0)
        are_integers = all(map(str.isdecimal, cells))
        are_counts = len(cells) <= 3 and are_integers and any(delimiter in row.strip() for row in lines_below)
        are_labels = len(cells) > 2 and len(lines_below) in (len(cells), len(cells) - 1)
        if are_labels and not are_integers:
            row_labels = [row.strip().partition(delimiter)[0].strip() for row in lines_below]
            are_labels = sorted(cells[-len(lines_below) :]) == sorted(row_labels)
        if len(cells) > 1 and (are_counts or are_labels or is_header(cells)):
            return delimiter.join(f'"{cell}"' for cell in cells)
    return line


def _detect_delimiter(lines: list[str]) -> str:
    lines = [_TRAILING_COMMENT.sub("", re.sub('"[^"]*"', "q", line[:_SAMPLE_CHARACTERS])).strip() for line in lines]
    if len(lines) > 1 and re.fullmatch(r"\d+( +\d+){0,2}", lines[0]):
        lines = lines[1:]  # counts may have their own delimiter
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line for line in lines) > len(lines):
            return delimiter
    word_rows = [line.split() for line in lines]
    if 2 * sum("," in line for line in lines) <= len(lines) or _has_commas_in_names(word_rows):
        return SPACE
    data_words = (word for words in word_rows[len(lines) // 2 :] for word in words)
    has_spaces = all(len(words) > 1 for words in word_rows)
    return SPACE if has_spaces and all(map(_DECIMAL_COMMA_WORD.fullmatch, data_words)) else ","


def _has_commas_in_names(word_rows: list[list[str]]) -> bool:
    """As in Rocketfuel's `San+Jose,+CA4062 Anaheim,+CA4101 2.5`."""
    if not all(len(words) == 2 or (len(words) == 3 and is_number(words[2])) for words in word_rows):
        return False
    sources = {words[0] for words in word_rows if _NAME_WITH_COMMA.fullmatch(words[0])}
    targets = {words[1] for words in word_rows if _NAME_WITH_COMMA.fullmatch(words[1])}
    all_have_commas = all(len(words) == 3 and words[0] in sources and words[1] in targets for words in word_rows)
    return bool(sources & targets) or all_have_commas


def _split_line(line: str, delimiter: str, line_number: int) -> list[str]:
    if delimiter == SPACE:
        line = line.replace("\t", SPACE).strip()
    if '"' in line:
        reader = csv.reader([line, ""], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            raise BpGymError(f"Line {line_number} is not valid CSV: {error}.") from None
        if reader.line_num > 1:
            raise BpGymError(f"Line {line_number} opens a quote that it does not close. Keep each cell on one line.")
    else:
        cells = [cell.strip() for cell in line.split(delimiter) if cell or delimiter != SPACE]
    while cells and not cells[-1]:
        cells.pop()
    return cells
