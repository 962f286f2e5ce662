"""One bad cell, in any row of a table, gives the right result or a message that names the cell."""

import re
import warnings

import numpy as np
import pytest

from bp_gym import BpGymError, load_flows, load_network, load_trace

BAD_CELLS = ["", "n/a", "#DIV/0!", "10G", "?", "1.2.3", "12 Mbps"]
NAMES = ["ash", "birch", "cedar", "elm", "fir", "oak"]
PAIRS = [(NAMES[k], NAMES[(k + step) % 6]) for step in (1, 5) for k in range(6)]


def listed(header, rng, pairs=PAIRS, scale=1):
    """The rows, and the row and column of each number."""
    rows = [[a, b, scale * int(rng.integers(2, 60))] for a, b in pairs]
    return [header] * bool(header) + rows, [(k + bool(header), 2) for k in range(len(rows))]


def matrix(labelled, rng):
    square = np.triu(rng.integers(2, 60, (6, 6)), 1)
    rows = (square + square.T).tolist()
    rows = [["", *NAMES], *([name, *row] for name, row in zip(NAMES, rows, strict=True))] if labelled else rows
    return rows, [(a + labelled, b + labelled) for a in range(6) for b in range(6) if a != b]


def positions(header, rng):
    rows = [[name, 200 + k + rng.random(), 300 + rng.random()] for k, name in enumerate(NAMES)]
    return [header] * bool(header) + rows, [(k + bool(header), axis) for k in range(6) for axis in (1, 2)]


def k7(rng):
    rows = [[f"2026-05-01 10:00:{k:02}", a, b, 11, 0.5 + rng.integers(4) / 8] for k, (a, b) in enumerate(PAIRS)]
    return [["datetime", "src", "dst", "channel", "pdr"], *rows], [(k + 1, 4) for k in range(len(rows))]


def wires(path, **options):
    return load_network(path, wired=True, **options)


TABLES = {
    "capacities": (lambda rng: listed(["source", "target", "capacity"], rng), wires),
    "rates": (lambda rng: listed(["from", "to", "rate"], rng, PAIRS[:6]), load_network),
    "bare links": (lambda rng: listed([], rng), lambda path: wires(path, rates="rate")),
    "links by columns": (lambda rng: listed([], rng), lambda path: wires(path, columns="source,target,rate")),
    "qualities": (lambda rng: listed(["src", "dst", "prr"], rng, scale=1 / 64), lambda path: wires(path, quality=True)),
    "positions": (lambda rng: positions(["id", "x", "y"], rng), lambda path: load_network(path, radio_range=3)),
    "bare positions": (lambda rng: positions([], rng), lambda path: load_network(path, radio_range=3)),
    "adjacency": (lambda rng: matrix(True, rng), lambda path: wires(path, rates="weight")),
    "bare adjacency": (lambda rng: matrix(False, rng), lambda path: wires(path, rates="weight")),
    "demands": (lambda rng: listed(["source", "target", "demand"], rng), load_flows),
    "bare demands": (lambda rng: listed([], rng), load_flows),
    "demands by columns": (lambda rng: listed([], rng), lambda path: load_flows(path, columns="source,target,demand")),
    "traffic matrix": (lambda rng: matrix(True, rng), load_flows),
    "bare traffic matrix": (lambda rng: matrix(False, rng), load_flows),
    "samples": (k7, load_trace),
}


def write(path, rows, delimiter):
    path.write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return path


@pytest.mark.parametrize("kind", TABLES)
def test_a_spoilt_number_is_named_in_whatever_row_it_stands(tmp_path, kind):
    (make, read), rng = TABLES[kind], np.random.default_rng(list(TABLES).index(kind))
    rows, numbers = make(rng)
    with warnings.catch_warnings(action="ignore"):
        read(write(tmp_path / "whole", rows, ","))
        for row, column in [numbers[0], numbers[-1], *rng.permutation(numbers)[:8].tolist()]:
            for cell in BAD_CELLS[("adjacency" in kind or "matrix" in kind) :]:  # there, an empty cell means none
                spoilt = [list(cells) for cells in rows]
                spoilt[row][column] = cell
                if column == 0 and cell.startswith("#"):  # that makes the line a remark
                    continue
                with pytest.raises(BpGymError) as refusal:
                    read(write(tmp_path / "spoilt", spoilt, rng.choice([",", ";", "\t"])))
                message = str(refusal.value)
                assert re.search(rf"[Ll]ine {row + 1}\b", message) and cell in message, (row, column, cell, message)
