"""Tables as CSV, Markdown, LaTeX and terminal text. Whatever users have named stays text in each."""

import csv
import io
import re
import textwrap
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bp_gym.io.storage.atomic import write_atomically

_NOTE_WIDTH = 110  # characters, which fit on a page in the notes' font
_NUMERIC_CELL = r"(?:[-–+\d.,()% ]|to|n=|\de)*"
# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
_ACTIVE = ("=", "+", "-", "@", "\t", "\r", "'")
_LATEX = {letter: rf"\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after the end of a row, these two would be read as its options
    "*": "{*}",
    "–": "--",
    "×": r"$\times$",
    "÷": r"$\div$",
}
_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon "
    "varphi chi psi omega"
)
_LATEX |= {chr(0x3B1 + k): rf"$\{name}$" for k, name in enumerate(_GREEK.split()) if name != "-"}


def csv_lines(rows: Iterable[Iterable[Any]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
    return buffer.getvalue()


def unquoted(cell: str) -> str:
    return cell.removeprefix("'")


def save_csv(table: pd.DataFrame, path: Path) -> None:
    write_atomically(path, csv_lines([table.columns, *table.itertuples(index=False)]))


def markdown(table: pd.DataFrame) -> str:
    head, *body = (map(_markdown_cell, row) for row in [table.columns, *table.itertuples(index=False)])
    return "".join(f"| {' | '.join(row)} |\n" for row in [head, ["---"] * table.shape[1], *body])


def latex(table: pd.DataFrame, notes: Sequence[str] = ()) -> str:
    """A `tabular` for the package booktabs, with `notes` below its rows. Names are aligned left, and numbers right."""
    head, *body = (
        " & ".join(map(_latex_cell, row)) + r" \\" for row in [table.columns, *table.itertuples(index=False)]
    )
    is_numeric = table.astype(str).apply(lambda cells: cells.str.fullmatch(_NUMERIC_CELL).all())
    alignment = "".join(is_numeric.map({True: "r", False: "l"}))
    note_rows = [
        rf"\multicolumn{{{table.shape[1]}}}{{l}}{{\footnotesize {_latex_cell(line)}}} \\"
        for note in notes
        for line in textwrap.wrap(note, _NOTE_WIDTH)
    ]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", head, r"\midrule", *body, r"\bottomrule", *note_rows]
    return "".join(f"{line}\n" for line in [*lines, r"\end{tabular}"])


def save_latex(tables: Mapping[str, pd.DataFrame], notes: Sequence[str], path: Path) -> None:
    """Write each table under its title, which is a comment, and with the `notes`, which are typeset."""
    parts = [f"% {' '.join(title.split())}\n{latex(table, notes)}" for title, table in tables.items()]
    write_atomically(path, "% This needs the package booktabs.\n" + "\n".join(parts))


def plain(table: pd.DataFrame) -> str:
    """Never wrapped or cut, however narrow the terminal."""
    drawn = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=0)
    for heading in table.columns:
        drawn.add_column(Text(f"{heading} "))
    for row in table.itertuples(index=False):
        drawn.add_row(*(Text(f"{cell} ") for cell in row))
    buffer = io.StringIO()
    Console(file=buffer, width=10_000, color_system=None).print(drawn)
    # Windows' code pages lack the character for lines.
    return "\n".join(line.rstrip() for line in buffer.getvalue().replace("─", "-").splitlines())


def marked(summary: pd.DataFrame) -> pd.DataFrame:
    """The summary to show: a policy that saw the future says so in its name."""
    names = summary["policy"]
    return summary.assign(policy=names.where(~names.isin(names[summary["saw_future"]]), names + " (saw the future)"))


def format_options(**options: int | None) -> str:
    """Return the options that are not None, as in "seed=3, networks=1"."""
    return ", ".join(f"{name}={value}" for name, value in options.items() if value is not None)


def format_decision_interval(interval: int | None) -> str:
    """How often a policy acts. Without an interval, that is once for each topology."""
    return "once" if interval is None else f"every {interval}"


def with_interval(
    summary: pd.DataFrame, metric: str, digits: int = 1, scale: float = 1, notation: str = "f"
) -> list[str]:
    """Cells such as 12.3 (11.0–13.5). `notation` is f or e, as for `format`."""
    specification = f".{digits}{notation}"

    def format_cell(value: float, low: float, high: float) -> str:
        if pd.isna(value):
            return ""
        if not low < high:
            return format(value, specification)
        separator = " to " if low < 0 or notation == "e" else "–"
        return f"{value:{specification}} ({low:{specification}}{separator}{high:{specification}})"

    return [format_cell(*row) for row in summary[[metric, f"{metric}_low", f"{metric}_high"]].to_numpy(float) * scale]


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_ACTIVE) or value.lstrip().startswith("=") else value
    return None if isinstance(value, float) and pd.isna(value) else value


def _markdown_cell(value: Any) -> str:
    return re.sub(r"([\\|`*_<>\[\]$&~])", r"\\\1", " ".join(str(value).split()))


def _latex_cell(value: Any) -> str:
    letters = re.sub("(?<=-)-", "\0-", " ".join(str(value).split()))  # two hyphens would become a dash
    return "".join(
        "{}" if letter == "\0" else _latex_letter(letter) for letter in unicodedata.normalize("NFC", letters)
    )


def _latex_letter(letter: str) -> str:
    """pdfLaTeX stops at a letter that it does not know, so there it prints the letter's number."""
    if (
        letter in _LATEX
        or ord(letter) < 0x80
        or (letter.isalpha() and 0xC0 <= ord(letter) < 0x100 and letter not in "ÐðÞþ")
    ):
        return _LATEX.get(letter, letter)
    return rf"\ifdefined\Umathcode{{}}{letter}\else{{}}U+{ord(letter):04X}\fi{{}}"
