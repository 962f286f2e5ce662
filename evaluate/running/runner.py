"""Run a sweep, writing rows as it goes. Rows are written in one order, so a resumed run ends the same."""

import dataclasses
import io
import itertools
import os
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

import bp_gym
from bp_gym.errors import BpGymError, BpGymWarning
from bp_gym.evaluate.running import delays
from bp_gym.evaluate.running.measures import BACKLOG, FAIRNESS, MEAN_DELAY, SAW_FUTURE, SLOTS, TAILS, TRANSMISSIONS
from bp_gym.evaluate.running.settings import code_of, has_own_code, is_opaque, settings_of
from bp_gym.evaluate.running.sweep import Condition, Entry, Job, groups_of, jobs_of, run_group
from bp_gym.evaluate.text import csv_lines, unquoted
from bp_gym.io.files import about, expecting
from bp_gym.io.storage import folders
from bp_gym.io.storage.atomic import PARTIAL, cannot_write
from bp_gym.progress import progress_bar
from bp_gym.versions import versions

ROWS = "rows.csv"
_READERS: dict[type, Callable[[str], object]] = {
    str: unquoted,
    int: int,
    float: lambda cell: float(cell or "nan"),
    bool: {"True": True, "False": False}.__getitem__,
}
# An older folder resumes without the later columns.
_ADDED_IN_VERSION = {2: TAILS, 3: (SAW_FUTURE,), 4: (BACKLOG,), 5: (FAIRNESS, TRANSMISSIONS, SLOTS, MEAN_DELAY)}
_FIRST_BATCHED_VERSION = 5
_MAX_PENDING_GROUPS = 512


def run_sweep(
    title: str, conditions: Sequence[Condition], seed: int, out: Path | None, executor: Executor, progress: bool
) -> pd.DataFrame:
    """One row for each instance and entry. With `out`, rows that are already there are not made again.

    The caller holds the folder's lock.
    """
    version = (out and folders.version_of(out)) or folders.FORMAT_VERSION
    jobs = list(jobs_of(conditions, seed, batched=version >= _FIRST_BATCHED_VERSION))
    if out is None:
        return _parse(b"".join(_run(title, jobs, 0, executor, progress)), jobs)
    settings, earlier = settings_of(title, conditions, seed)
    folders.claim(out, settings, dict.fromkeys((1, 2), earlier), versions=versions(), code=code_of(conditions))
    finished, draft = out / ROWS, out / f"{ROWS}{PARTIAL}"
    lacking = [name for since, names in _ADDED_IN_VERSION.items() if since > version for name in names]
    if TAILS[0] in lacking:
        message = f"The rows in {out} are of version 1, without {' and '.join(TAILS)}. For those, use a new folder."
        warnings.warn(message, BpGymWarning, stacklevel=2)
    try:
        if not finished.exists():
            with draft.open("a+b", buffering=0) as file:
                done, kept = _keep_whole_groups(file, jobs)
                if done:
                    stored_rows = _checked(draft, kept, jobs[:done], executor, progress)
                    if MEAN_DELAY not in stored_rows:  # it is optional in version 5
                        lacking.append(MEAN_DELAY)
                with closing(_run(title, jobs, done, executor, progress, lacking, out)) as chunks:
                    for chunk in chunks:
                        while chunk:
                            chunk = chunk[file.write(chunk) :]
                os.fsync(file.fileno())
            delays.tidy(out)
            draft.replace(finished)
            if SAW_FUTURE not in lacking:
                return _parse(finished.read_bytes(), jobs)
        return _checked(finished, finished.read_bytes(), jobs, executor, progress)
    except OSError as error:
        raise cannot_write(draft, error) from None


def _run(
    title: str,
    jobs: list[Job],
    done: int,
    executor: Executor,
    progress: bool,
    left_out: Sequence[str] = (),
    out: Path | None = None,
) -> Generator[bytes]:
    sizes = [job.size for job in jobs]
    groups = groups_of(jobs[done:])
    with (
        progress_bar(title, sum(sizes), sum(sizes[:done]), progress) as advance,
        # `map` returns a generator, and closing it cancels the pending groups.
        closing(cast(Generator, executor.map(run_group, groups, buffersize=_MAX_PENDING_GROUPS))) as answers,
    ):
        for index, (rows, counts) in enumerate(itertools.chain.from_iterable(answers), done):
            if out and SAW_FUTURE not in left_out:  # the counts came with that column
                delays.keep(out, index, counts)
            columns = [name for name in rows[0] if name not in left_out]
            yield csv_lines([columns] * (index == 0) + [[row[name] for name in columns] for row in rows]).encode()
            advance(len(rows))


def _checked(path: Path, content: bytes, jobs: list[Job], executor: Executor, progress: bool) -> pd.DataFrame:
    """The stored rows, once those in doubt have been made again.

    A user's code may have been edited, so all its rows are. Another release may have simulated otherwise, so the first
    job on each of its scenarios and own networks is, but for neural networks: their last bits vary with the machine.
    """
    with about(path):
        rows = _parse(content, jobs)
    again, doubted, other_release = [], [], folders.release_of(path.parent) != bp_gym.__version__
    for job in jobs:
        condition = job.condition
        sampled = other_release and job.draws[0] == 0 and (job.network == 0 or bool(condition.scenario.networks))
        has_code = has_own_code(condition.scenario) or bool(condition.metrics)
        marks = [
            has_code or is_opaque(entry.policy) or (sampled and not _is_neural(entry)) for entry in condition.entries
        ]
        doubted += marks * len(job.draws)
        if entries := list(itertools.compress(condition.entries, marks)):
            again.append(job._replace(condition=dataclasses.replace(condition, entries=entries)))
    rows[SAW_FUTURE] = rows.get(SAW_FUTURE, False)
    if not again:
        return rows
    stored, fresh = rows[doubted], _parse(b"".join(_run("check stored rows", again, 0, executor, progress)), again)
    columns = ["throughput", "latency", "delivery_rate", *jobs[0].condition.metrics]
    same = np.isclose(stored[columns], fresh[columns], rtol=1e-12, atol=0, equal_nan=True).all(axis=1)
    if not same.all():
        raise folders.FolderTaken(
            f"{path.parent} was made with other settings: {stored['policy'][~same].iloc[0]} no longer gives the stored "
            "rows. Choose another folder with --out. An agent with state or randomness needs a method reset(seed)."
        )
    rows.loc[doubted, SAW_FUTURE] = fresh[SAW_FUTURE].to_numpy()
    return rows


def _is_neural(entry: Entry) -> bool:
    return getattr(entry.policy.player, "is_all_weights", False)


def _keep_whole_groups(file: io.FileIO, jobs: list[Job]) -> tuple[int, bytes]:
    """Cut off what a kill left unfinished. Gives the number of jobs that remain on file, and their lines."""
    file.seek(0)
    lines = file.readall().partition(b"\0")[0].split(b"\n")[:-1]
    done, kept = 0, 1
    for group in groups_of(jobs):
        if kept + (size := sum(job.size for job in group)) > len(lines):
            break
        done, kept = done + len(group), kept + size
    content = b"".join(line + b"\n" for line in lines[:kept]) if done else b""
    file.truncate(len(content))
    return done, content


def _parse(content: bytes, jobs: list[Job]) -> pd.DataFrame:
    with expecting("table of rows"):
        cells = pd.read_csv(io.BytesIO(content), dtype=str, na_filter=False)
        if len(cells) != sum(job.size for job in jobs) or not content.endswith(b"\n"):
            raise BpGymError("Rows are missing or damaged. Delete this file to make them again.")
        # Types come from the sweep, not from guessing: an agent may be called NA or 007.
        condition = jobs[0].condition
        labels = {**condition.labels, **condition.entries[0].columns(), "nodes": 0, "network": 0, "draw": 0}
        labels |= (
            {SAW_FUTURE: False, SLOTS: 0} | dict.fromkeys(jobs[0].mishaps, 0) | dict.fromkeys(condition.metrics, 0.0)
        )
        kinds = {name: type(labels.get(name, 0 if name.endswith("flows") else 0.0)) for name in cells}
        rows = pd.DataFrame({name: list(map(_READERS[kind], cells[name])) for name, kind in kinds.items()})
    if SLOTS not in rows:  # it bounds the intervals of latencies
        slots = [own.instances[0].slots if own.instances else own.scenario.slots for own, *_ in jobs]
        rows.insert(len(rows.columns) - (SAW_FUTURE in rows), SLOTS, np.repeat(slots, [job.size for job in jobs]))
    return rows
