"""`reproduce`: run declared experiments, and write their summaries, figures and report."""

import dataclasses
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path

from bp_gym.errors import BpGymError, check_choice, check_whole
from bp_gym.evaluate.paper import PAPER_EXPERIMENTS
from bp_gym.evaluate.policy_details import add_differences, describe_policies
from bp_gym.evaluate.reports import figures
from bp_gym.evaluate.reports.delays import save_delays
from bp_gym.evaluate.reports.experiment import Experiment, Findings, Tables
from bp_gym.evaluate.running.measures import LATENCY_NOTE
from bp_gym.evaluate.running.runner import run_sweep
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.evaluate.statistics import summarise
from bp_gym.evaluate.studies.distributed import DISTRIBUTED
from bp_gym.evaluate.studies.failures import FAILURES
from bp_gym.evaluate.studies.leaderboard import leaderboard
from bp_gym.evaluate.studies.weights import weights
from bp_gym.evaluate.text import format_options, markdown, save_csv, save_latex
from bp_gym.io.files import PathLike
from bp_gym.io.storage import folders
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.versions import versions
from bp_gym.workers import open_executor

REPORT = "report.md"
NOTES = (
    "Brackets hold 95% intervals over networks, or over draws if there is one network. Ratios are paired.",
    "A number has no interval where the sample is too small, or the metric too skewed, for 90% coverage.",
    LATENCY_NOTE,
)
_PREFACE = " ".join(NOTES) + "\n"


def reproduce(
    name: str,
    out: PathLike,
    *,
    draws: int | None = None,
    networks: int | None = None,
    slots: int | None = None,
    seed: int = 0,
    runs: Sequence[PathLike] = (),
    workers: int | None = None,
    cluster: str | None = None,
    progress: bool = True,
) -> Tables:
    """Run an experiment, and give its tables by their captions.

    Args:
        name: One of the paper's experiments, `all` of those, `failures`, `weights`, `distributed` or `leaderboard`.
        out: The folder for rows, summaries, figures and a report. The same call resumes there.
        draws: Draws of traffic on each network, in place of the full number.
        networks: Networks of each size, likewise.
        slots: The length of an episode, likewise.
        seed: Decides the instances.
        runs: For `weights` and `leaderboard`, run folders of several training seeds.
        workers: Local threads. The default is all cores.
        cluster: The address of a Dask scheduler to run on instead.
        progress: Whether to show a progress bar.
    """
    seed = check_whole("seed", seed, 0)
    draws, networks, slots = (
        None if n is None else check_whole(key, n, 1)
        for key, n in (("draws", draws), ("networks", networks), ("slots", slots))
    )
    further = [Path(run) for run in runs]
    boards = {"weights": weights(further), "leaderboard": leaderboard(further, Path(out))}
    if folders.version_of(Path(out)) == 1:
        boards["leaderboard"] = boards["weights"]  # what that name stood for there
    known = PAPER_EXPERIMENTS | {"failures": FAILURES, "distributed": DISTRIBUTED} | boards
    check_choice("experiment", name, [*known, "all"])
    if runs and name not in boards:
        raise BpGymError("Only weights and the leaderboard take further runs. Leave out --runs.")
    sizes = {key: value for key, value in (("draws", draws), ("networks", networks)) if value is not None}
    plan = {
        part: [_resized(condition, sizes, slots) for condition in known[part].conditions()]
        for part in (PAPER_EXPERIMENTS if name == "all" else [name])
    }
    changes = format_options(draws=draws, networks=networks, slots=slots, seed=seed or None)
    change_notes = [f"The experiment is changed: {changes}."] if changes else []
    root, sections = Path(out), []
    found: Tables = {}
    with folders.locked(root), open_executor(workers, cluster) as executor:
        if name == "all":
            settings = {"name": name, "seed": seed, "draws": draws, "networks": networks, "slots": slots}
            folders.claim(root, settings, versions=versions())
        for part, conditions in plan.items():
            folder = root / part if name == "all" else root
            tables = _run(part, known[part], conditions, seed, folder, executor, progress)
            save_latex(tables, [*change_notes, *NOTES], folder / "summary.tex")
            tables = {" ".join([caption, *change_notes]): table for caption, table in tables.items()}
            write_atomically(folder / REPORT, f"{_section(known[part], tables, f'{part}.png')}\n{_PREFACE}")
            sections.append(_section(known[part], tables, f"{part}/{part}.png"))
            found |= {f"{known[part].title}. {caption}": table for caption, table in tables.items()}
        if name == "all":
            write_atomically(root / REPORT, "\n".join(["# The paper, reproduced\n", _PREFACE, *sections]))
    return found


def _resized(condition: Condition, sizes: dict[str, int], slots: int | None) -> Condition:
    scenario = condition.scenario if slots is None else condition.scenario.changed(slots=slots)
    return dataclasses.replace(condition, scenario=scenario, **sizes)  # type: ignore[arg-type]


def _run(
    name: str,
    experiment: Experiment,
    conditions: list[Condition],
    seed: int,
    folder: Path,
    executor: Executor,
    progress: bool,
) -> Tables:
    rows, labels = run_sweep(name, conditions, seed, folder, executor, progress), list(conditions[0].labels)
    summary = summarise(rows, labels, experiment.baseline)
    save_csv(summary, folder / "summary.csv")
    by_size = summarise(rows, [*labels, "nodes"], experiment.baseline) if experiment.by_size else None
    if by_size is not None:
        save_csv(by_size, folder / "summary_by_size.csv")
    findings = Findings(conditions, seed, rows, summary, by_size, describe_policies(conditions))
    figures.save(experiment.figure(findings), folder / name)
    save_delays(summary, conditions, seed, folder)
    return {
        caption: add_differences(table, findings.policy_details)
        for tabulate in experiment.tables
        for caption, table in tabulate(findings).items()
    }


def _section(experiment: Experiment, tables: Tables, picture: str) -> str:
    parts = [f"{caption}\n\n{markdown(table)}" for caption, table in tables.items()]
    return "\n".join([f"## {experiment.title}\n", *parts, f"![{experiment.title}]({picture})\n"])
