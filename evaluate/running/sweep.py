"""What to simulate, and the row that each simulation gives."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from bp_gym.agents.batching import BATCH, gains_by_batches, in_batches, run_all
from bp_gym.agents.policy import Policy
from bp_gym.errors import BpGymError, check_whole, plain_numbers
from bp_gym.evaluate.running.measures import Metrics, Row, measures
from bp_gym.scenarios.fixed import fixed_instance, own_instance
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.instance import MISHAPS, Instance, checked_instance
from bp_gym.sim.result import Result
from bp_gym.workers import one_torch_thread

RUN = "run"  # the label that tells the training runs of one policy apart
DELAYS = np.unique(np.floor(2 ** np.arange(-1, 20.1, 1 / 8))).astype(np.int64)  # packets are counted up to each
_DRAWS_PER_JOB = 10


@dataclass(frozen=True)
class Entry:
    """One contestant."""

    name: str
    policy: Policy
    scheme: str  # its name in tables
    duty_cycles: str = ""  # the name of its agent
    labels: Mapping[str, Any] = field(default_factory=dict)  # further columns

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name and self.name.isprintable()):
            raise BpGymError(f"The name {self.name!r} must be printable text on one line. Choose another.")

    @property
    def key(self) -> str:
        """Unlike its name, this differs between the runs of a policy."""
        return f"{self.name} (run {self.labels[RUN]})" if self.labels.get(RUN) else self.name

    def columns(self) -> Row:
        names = {"policy": self.name, "scheme": self.scheme, "selection": self.policy.selection}
        return {**names, "duty_cycles": self.duty_cycles, **self.labels}


@dataclass(frozen=True)
class Condition:
    """Entries that meet the same instances: `draws` on each of `networks` networks of every size, or `instances`."""

    scenario: Scenario
    entries: Sequence[Entry]
    labels: Mapping[str, Any] = field(default_factory=dict)
    networks: int = 10
    draws: int = 10
    fresh: bool = False  # new networks rather than the paper's
    instances: Sequence[Instance] = ()  # the user's own, in place of the scenario's
    metrics: Metrics = field(default_factory=dict)  # the user's own
    record: bool = False  # whether the results have a recording, for those metrics to read

    def __post_init__(self) -> None:
        plain_numbers(self)
        check_whole("networks", self.networks, 1, 100_000)
        check_whole("draws", self.draws, 1, 100_000)
        names = [entry.key for entry in self.entries]
        if not names or len(set(names)) < len(names):
            raise BpGymError(f"Give at least one scheme or agent, each under a name of its own, not {names}.")

    @property
    def is_listed(self) -> bool:
        """Whether its instances are the user's own, given or drawn. Each then counts as a network by itself."""
        return bool(self.instances) or self.scenario.has_own_draw

    def mishaps(self, seed: int) -> set[str]:
        """Which of `MISHAPS` can be above 0."""
        known = self.instances or (self.sample(seed, _DRAWS_PER_JOB) if self.is_listed else ())
        return {name for instance in known for name in instance.mishaps} | set(self.scenario.mishaps)

    def test_networks(self) -> list[tuple[int, int]]:
        """The size and index of each. A size that is not known beforehand is 0."""
        if self.is_listed:
            networks = len(self.scenario.networks) or len(set(self.scenario.sizes)) * self.networks
            return [(0, index) for index in range(len(self.instances) or networks * self.draws)]
        if self.scenario.networks:
            return [(network.num_nodes, index) for index, network in enumerate(self.scenario.networks)]
        return list(itertools.product(dict.fromkeys(self.scenario.sizes), range(self.networks)))

    def first_instance(self, seed: int) -> Instance:
        return self.sample(seed, 1)[0]

    def sample(self, seed: int, count: int) -> list[Instance]:
        """The first draws on up to `count` networks, taking the sizes in turn."""
        networks = sorted(self.test_networks(), key=lambda network: network[1])[:count]
        return [self.instance(seed, *network, 0) for network in networks]

    def instance(self, seed: int, nodes: int, network: int, draw: int) -> Instance:
        if self.instances:
            return self.instances[network % len(self.instances)]  # a job carries only its own
        if self.scenario.has_own_draw:
            return checked_instance(own_instance(self.scenario, seed, network))
        return fixed_instance(self.scenario, self.fresh, seed, nodes, network, draw)


class Job(NamedTuple):
    """Seeds and weights: a worker draws the instances itself."""

    condition: Condition
    seed: int
    nodes: int
    network: int
    draws: range
    mishaps: tuple[str, ...]  # those that can occur anywhere in the sweep, since all its rows have the same columns
    group: int  # consecutive jobs with the same number go to one worker
    is_batched: bool  # whether agents of graphs play the group's instances side by side

    @property
    def size(self) -> int:
        return len(self.draws) * len(self.condition.entries)


def jobs_of(conditions: Sequence[Condition], seed: int, batched: bool = True) -> Iterator[Job]:
    """Without `batched`, every episode runs by itself, as it did for folders before version 5."""
    possible = {name for condition in conditions for name in condition.mishaps(seed)}
    mishaps, groups = tuple(name for name in MISHAPS if name in possible), itertools.count()
    for condition in conditions:
        has_graph_agent = any(gains_by_batches(entry.policy) for entry in condition.entries)
        is_batched = batched and has_graph_agent and not condition.record
        room = 0
        for nodes, network in condition.test_networks():
            own = replace(condition, instances=[condition.instances[network]]) if condition.instances else condition
            draws = range(1 if condition.is_listed else condition.draws)
            for first in draws[::_DRAWS_PER_JOB]:
                if room <= 0:
                    group, room = next(groups), BATCH if is_batched else 1
                yield Job(
                    own,
                    seed,
                    nodes,
                    network,
                    chosen := draws[first : first + _DRAWS_PER_JOB],
                    mishaps,
                    group,
                    is_batched,
                )
                room -= len(chosen)


def groups_of(jobs: Iterable[Job]) -> list[list[Job]]:
    return [list(group) for _, group in itertools.groupby(jobs, lambda job: job.group)]


def run_group(jobs: Sequence[Job]) -> list[tuple[list[Row], list[list[int]]]]:
    """For each job, its rows and a list of counts for each entry.

    The counts are the entry's packets, followed by those delivered between one of `DELAYS` and the next.
    """
    condition, places = jobs[0].condition, [(index, draw) for index, job in enumerate(jobs) for draw in job.draws]
    rows: list[list[Row]] = [[] for _ in jobs]
    counts = np.zeros((len(jobs), len(condition.entries), 1 + len(DELAYS)), np.int64)
    instances = (job.condition.instance(job.seed, job.nodes, job.network, draw) for job in jobs for draw in job.draws)
    for batch in in_batches(instances) if jobs[0].is_batched else ([instance] for instance in instances):
        by_entry = [_run_policy(entry.policy, batch, condition.record) for entry in condition.entries]
        for instance, *results in zip(batch, *by_entry, strict=True):
            (index, draw), bins = places.pop(0), 1 + DELAYS.searchsorted(np.arange(instance.slots))
            place = {"nodes": instance.network.num_nodes, "network": jobs[index].network, "draw": draw}
            for entry, result, own in zip(condition.entries, results, counts[index], strict=True):
                rows[index].append(
                    {
                        **condition.labels,
                        **entry.columns(),
                        **place,
                        **measures(result, jobs[0].mishaps, condition.metrics),
                    }
                )
                own += np.bincount(bins, result.delays, len(own)).astype(np.int64)
                own[0] += result.arrived.sum()
    trimmed = [[own[: 1 + own.nonzero()[0].max(initial=0)].tolist() for own in table] for table in counts]
    return list(zip(rows, trimmed, strict=True))


def _run_policy(policy: Policy, instances: Sequence[Instance], record: bool) -> list[Result]:
    if not record:
        return run_all(policy, instances)
    with one_torch_thread():
        return [policy.run(instance, record=True) for instance in instances]
