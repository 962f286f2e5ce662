"""The commands other than `train`. Each imports its libraries when it runs, so that --help is quick."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import tyro

from bp_gym.agents.catalogue import PLAIN_AGENTS, RULES
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli.own_code import agents_of, metrics_of
from bp_gym.errors import BpGymError
from bp_gym.io.storage.folders import FolderTaken, numbered, unused
from bp_gym.io.storage.instances import load_instance
from bp_gym.options import ScenarioOptions, Selection
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import TASKS
from bp_gym.seeds import Stream, generator
from bp_gym.sim.instance import Instance
from bp_gym.sim.schemes import NAMED_SCHEMES
from bp_gym.sim.signalling import Signalling
from bp_gym.train import MseConfig, train

Experiment = Literal[
    "routes",
    "scaling",
    "size",
    "mixed",
    "table2",
    "capacity",
    "mobility",
    "transfer",
    "all",
    "failures",
    "weights",
    "distributed",
    "leaderboard",
]
_AGENTS_HELP = (
    f"Run folders, module:callable, or any of: {', '.join([*SHIPPED, *RULES, *PLAIN_AGENTS])}. "
    "NAME=RUN,RUN,RUN makes one entry of several training runs."
)
_SCHEMES_HELP = f"Any of: {', '.join(NAMED_SCHEMES)}. One with an x needs duty cycles, and runs with each agent."
AgentNames = Annotated[tuple[str, ...], tyro.conf.arg(help=_AGENTS_HELP)]
SchemeNames = Annotated[tuple[str, ...], tyro.conf.arg(help=_SCHEMES_HELP)]
TaskNames = Annotated[tuple[str, ...], tyro.conf.arg(help=f"Score on all, or on some of: {', '.join(TASKS)}.")]


@dataclass(frozen=True, kw_only=True)
class Demo:
    """Train the paper's GCN, and compare it with its baselines on the paper's networks."""

    out: Path = Path("runs/demo")
    """The folder for the run and its results. If it is taken, a number is added."""
    instances: int = MseConfig.instances
    """How many instances to train on."""
    draws: int = 10
    """Draws of traffic on each of the 100 test networks."""

    def run(self) -> None:
        from bp_gym.evaluate import evaluate

        folder = unused(self.out)
        run = train(MseConfig(out=folder / "gcn", instances=self.instances))
        print(evaluate({"gcn": run}, draws=self.draws, out=folder / "evaluation"))
        print(f"\nFigure:      {folder / 'evaluation' / 'latency.png'}\nTensorBoard: tensorboard --logdir {run}")


@dataclass(frozen=True, kw_only=True)
class _Parallel:
    seed: int = 0
    """Decides the instances."""
    workers: int | None = None
    """Local threads. The default is all cores. Results do not depend on it."""
    cluster: str | None = None
    """Run on the Dask cluster whose scheduler has this address."""


@dataclass(frozen=True, kw_only=True)
class _Playing:
    selection: Selection | None = None
    """How a link chooses what to send. Unset: an agent's own, or else held. Rules keep theirs."""
    interval: int | None = None
    """Agents act every so many slots, and see what AdaptiveRouting-v0 shows. Unset: an agent's own."""
    model: str | None = None
    """Your PyTorch module, as file:Class or file:function. It gets the weights that were trained with it."""


@dataclass(frozen=True, kw_only=True)
class Evaluate(_Playing, _Parallel, ScenarioOptions):
    """Compare agents and schemes on the same instances, by default on the paper's 100 networks."""

    agents: AgentNames = ("gcn",)
    schemes: Annotated[tuple[str, ...] | None, tyro.conf.arg(help=f"{_SCHEMES_HELP} Unset: bp, edr and sp-r-min.")] = (
        None
    )
    tasks: TaskNames = ()
    leaderboard: bool = False
    """Give each agent's row of the leaderboard: all tasks, or --tasks, over the rule of its own pace and kind."""
    instances: tuple[Path, ...] = ()
    """Files of saved instances, to score on in place of a scenario."""
    loads: tuple[float, ...] = ()
    """Repeat all at each of these shares of the capacity bound, and draw backlog and latency against them."""
    sweep: tuple[str, ...] = ()
    """Repeat all at each value of a field of the signalling, as in --sweep window 8 32 128, and draw the results."""
    networks: int | None = None
    """Networks of each size. Unset: 10, or 200 in all for a task."""
    draws: int | None = None
    """Draws of traffic and rates on each network. Unset: 10, 100 with --network, or 1 for a task."""
    fresh: bool = False
    """Draw new networks from the seed, instead of using the paper's."""
    baseline: str | None = None
    """The policy that latencies are divided by. The default is sp-r-min, or else the first."""
    metrics: tuple[str, ...] = ()
    """Your own metrics, as file:function or NAME=file:function. Each takes a Result, and gives a number."""
    record: bool = False
    """Record each episode, for --metrics that read a result's backlog or packet table."""
    table_columns: tuple[str, ...] = ()
    """The summary's columns that the table and summary.tex show, such as latency latency_ratio fairness."""
    out: Path | None = None
    """The folder for results. The same command resumes there. Unset: results/evaluate, or the next free number."""

    def run(self) -> None:
        from bp_gym.evaluate.comparison import BASELINES, evaluate

        names = "selection", "interval", "networks", "draws", "fresh", "baseline", "seed", "workers", "cluster"
        options = {name: getattr(self, name) for name in (*names, "leaderboard", "record", "table_columns")}
        agents, options["metrics"] = agents_of(self.agents, self.model), metrics_of(self.metrics)
        schemes = self.schemes if self.schemes is not None else () if self.leaderboard else BASELINES
        if self.loads:
            if self.load is not None:
                raise BpGymError("--loads stands in place of --load. Give one of the two.")
            options["loads"] = self.loads
        if self.sweep:
            options["sweep"] = self._sweep()
        if self.instances:
            self.refuse_scenario("--instances")
            options |= {"instances": self.instances, "tasks": self.tasks or None}
        else:
            first: dict[str, Any] = {"load": self.loads[0]} if self.loads else {}  # demands may have any unit
            loaded = dataclasses.replace(self, **first)
            has_tasks = self.tasks or self.task or self.leaderboard
            options |= {"tasks": self._tasks(agents, schemes)} if has_tasks else {"scenario": loaded.scenario()}
        for out in [self.out] if self.out else numbered(Path("results/evaluate")):
            try:
                print(evaluate(agents, schemes, out=out, **options))
            except FolderTaken:
                if self.out:
                    raise
            else:
                print(f"\nRows, summary and figures: {out}")
                return

    def _sweep(self) -> dict[str, list[int]]:
        name, *values = self.sweep
        if not values or not all(value.isdecimal() for value in values):
            raise BpGymError(
                "--sweep takes a field of the signalling and whole numbers, as in --sweep window 8 32 128."
            )
        if name in vars(Signalling()) and getattr(self, name) is not None:
            raise BpGymError(f"--sweep {name} stands in place of --{name}. Give one of the two.")
        return {name: list(map(int, values))}

    def _tasks(self, agents: dict[str, Any], schemes: tuple[str, ...]) -> dict[str, Scenario]:
        from bp_gym.evaluate.running.entries import entries_of
        from bp_gym.evaluate.running.tasks import chosen_tasks

        names = [*self.tasks, *([] if self.task is None else [self.task])] or ["all"]
        entries = entries_of(agents, schemes, self.selection, self.interval) if "all" in names else []
        named = chosen_tasks(names, self.out, entries)
        return {name: dataclasses.replace(self, task=name).scenario() for name in named}


@dataclass(frozen=True, kw_only=True)
class Reproduce(_Parallel):
    """Make one of the paper's results, all of them, or another study. The same command resumes."""

    name: tyro.conf.Positional[Experiment]
    """routes: Fig. 1; scaling: Fig. 4; size: Fig. 5; mixed: Fig. 6; capacity: Fig. 7; mobility: Table III."""
    out: Path | None = None
    """The folder for results. The default is results/NAME."""
    draws: int | None = None
    """Draws of traffic and rates on each network. The paper has 10, and 1 gives a quick look."""
    networks: int | None = None
    """Networks of each size. The paper has 10."""
    slots: int | None = None
    """The length of an episode. The paper has 1,000."""
    runs: tuple[Path, ...] = ()
    """For weights and the leaderboard: run folders of several training seeds, whose spread it shows."""

    def run(self) -> None:
        from bp_gym.evaluate.reproduction import NOTES, reproduce

        out = self.out or Path("results", self.name)
        _print_tables(reproduce(**vars(dataclasses.replace(self, out=out))))
        print(*NOTES, sep="\n")
        print(f"Report: {out / 'report.md'}")


@dataclass(frozen=True, kw_only=True)
class _Drawing(_Playing, ScenarioOptions):
    schemes: SchemeNames = ()
    agents: AgentNames = ()
    instance: Path | None = None
    """A saved instance, instead of a drawn one."""
    seed: int = 0
    """Decides the instance."""
    overwrite: bool = False
    """Replace --out if it exists."""

    def prepare(self, out: Path, agents: tuple[str, ...], schemes: tuple[str, ...]) -> tuple[Instance, list[Any]]:
        """The instance and the entries. The `agents` and `schemes` hold if the flags name none."""
        from bp_gym.evaluate.running.entries import entries_of

        if out.exists() and not self.overwrite:
            raise BpGymError(f"{out} exists. Choose another --out, or add --overwrite.")
        if self.instance:
            self.refuse_scenario("--instance")
            instance = load_instance(self.instance)
        else:
            instance = self.scenario(Scenario(nodes=50)).draw(generator(self.seed, Stream.EVALUATION))
        if self.agents or self.schemes:
            agents, schemes = self.agents, self.schemes
        return instance, entries_of(agents_of(agents, self.model), schemes, self.selection, self.interval)


@dataclass(frozen=True, kw_only=True)
class Render(_Drawing):
    """Draw schemes and agents side by side on one instance, as a picture or an animation. Unset: edr and gcn."""

    out: Path | None = None
    """A .png, .pdf or .svg of one moment, or a .gif up to it. The default is a new routing.png."""
    slot: int | Literal["busiest"] | None = None
    """The moment: after so many slots, or when the most packets are queued. Unset: the end."""
    names: bool = False
    """Write the nodes' names even where they are only numbers."""
    weights: bool = False
    """Colour the links by the weights that the policy gave them."""
    frames: int = 30
    """Frames of a .gif."""

    def run(self) -> None:
        from bp_gym.evaluate.reports.animation import render

        out = self.out or unused(Path("routing.png"))
        render(*self.prepare(out, ("gcn",), ("edr",)), out, self.frames, self.slot, self.names, self.weights)
        print(f"Wrote {out}")


@dataclass(frozen=True, kw_only=True)
class Explain(_Drawing):
    """Show on one page where the packets of one or two policies waited, looped or were dropped. Unset: sp-r-min."""

    out: Path | None = None
    """A .png, .pdf or .svg. The default is a new explain.png."""

    def run(self) -> None:
        from bp_gym.evaluate.reports.explanation import explain

        out = self.out or unused(Path("explain.png"))
        print(f"{explain(*self.prepare(out, (), ('sp-r-min',)), out)}\n\nWrote {out}")


@dataclass(frozen=True, kw_only=True)
class Bench:
    """Measure episodes a second and memory, across sizes, backlogs, loads and threads."""

    nodes: tuple[int, ...] = (20, 50, 100, 300, 1000)
    """Sizes. The other cases run at the one nearest to 100."""
    threads: tuple[int, ...] = (1, 2)
    """Thread counts for the vector environment."""
    seconds: float = 2.0
    """How long to measure each case."""
    slots: int = 1000
    """The length of an episode."""
    cold: bool = False
    """Also time the first result with an empty cache of compiled code."""

    def run(self) -> None:
        from bp_gym.evaluate.benchmark import benchmark
        from bp_gym.train.benchmark import graph_ppo_rate

        _print_tables(benchmark(**vars(self)))
        print(f"graph-ppo, on outages at 20 nodes: {graph_ppo_rate(self.slots, self.seconds):,.0f} steps a second")


@dataclass(frozen=True, kw_only=True)
class Compile:
    """Compile everything now, as for a cluster's image. Set NUMBA_CACHE_DIR to choose the folder."""

    def run(self) -> None:
        from bp_gym.evaluate.warmup import compile_all

        print("The compiled code is in", " and ".join(compile_all()))


def _print_tables(tables: dict[str, Any]) -> None:
    from bp_gym.evaluate.text import plain

    for caption, table in tables.items():
        print(f"{caption}\n\n{plain(table)}\n")
