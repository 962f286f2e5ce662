"""The distribution of packet delays, which rows do not hold. A folder keeps a line of counts for each job."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from bp_gym.evaluate.running.sweep import DELAYS, Job
from bp_gym.io.storage.atomic import write_atomically

FILE = "delays.jsonl"


def keep(folder: Path, index: int, counts: list[list[int]]) -> None:
    """The line break comes first, so that a line which a kill cut short spoils no other."""
    with (folder / FILE).open("a") as file:
        file.write("\n" + _line(index, counts))


def tidy(folder: Path) -> None:
    """Leave each job once, as an unbroken run would."""
    if counts := _read(folder):
        write_atomically(folder / FILE, "".join(f"{_line(*job)}\n" for job in sorted(counts.items())))


def pooled(folder: Path, jobs: Sequence[Job]) -> list[tuple[str, pd.DataFrame]]:
    """For each condition, a title, and for each policy the share of its packets that were delivered within a delay.

    It is empty unless every job has its counts, which those of earlier versions have not.
    """
    counts = _read(folder)
    if set(counts) != set(range(len(jobs))):
        return []
    totals: dict[str, dict[str, np.ndarray]] = {}
    for index, job in enumerate(jobs):
        title = ", ".join(
            f"{value}" if name == "task" else f"{name} {value}" for name, value in job.condition.labels.items()
        )
        own = totals.setdefault(title, {})
        for entry, row in zip(job.condition.entries, counts[index], strict=True):
            own.setdefault(entry.name, np.zeros(1 + len(DELAYS), np.int64))[: len(row)] += row
    return [
        (title, pd.DataFrame({name: row[1:].cumsum() / max(row[0], 1) for name, row in own.items()}, DELAYS))
        for title, own in totals.items()
    ]


def _line(index: int, counts: list[list[int]]) -> str:
    return json.dumps([index, counts], separators=(",", ":"))


def _read(folder: Path) -> dict[int, list[list[int]]]:
    found = {}
    for line in (folder / FILE).read_bytes().splitlines() if (folder / FILE).exists() else ():
        with suppress(ValueError, TypeError):
            index, counts = json.loads(line)
            found[index] = counts
    return found
