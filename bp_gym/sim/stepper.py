"""The one owner of an episode's engine. It checks the controls, follows the topologies, and runs the slots."""

import copy
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.graphs import first_conflict
from bp_gym.constants import BACKLOGS, FAILED, LINK_COUNTS, MAINTENANCE, SELECTIONS
from bp_gym.errors import BpGymError, BpGymWarning, check_choice, check_whole, frozen
from bp_gym.sim import past
from bp_gym.sim.controls import (
    Checked,
    Controls,
    checked_controls,
)
from bp_gym.sim.engine import CompiledEngine
from bp_gym.sim.instance import Instance, Topology, checked_instance
from bp_gym.sim.known import known_of
from bp_gym.sim.network import match_links
from bp_gym.sim.recording import Recording
from bp_gym.sim.reference import ReferenceEngine
from bp_gym.sim.result import Result
from bp_gym.sim.schedulers import Scheduler, check_scheduler

ENGINES: dict[str, type[CompiledEngine | ReferenceEngine]] = {"compiled": CompiledEngine, "reference": ReferenceEngine}
MOST_EXPQ_SLOTS = 60_000  # 1.01 to this power, times any packets, rate and priority, stays finite
RULES = "backlog", "selection", "maintenance"
RUNNING = "This simulation is running in another call, or was stopped by Ctrl-C. Start a new one."
_SCHEDULE = "A scheduler must return one boolean for each link, and take no two that conflict."


def check_rules(backlog: str, selection: str, slots: int, one_way: bool) -> None:
    """Refuse rules that cannot run an instance of that many slots, or one whose links are one-way."""
    if one_way and selection not in ("held", "shared"):
        raise BpGymError(f"The selection {selection!r} needs two-way links. Use 'held' or 'shared'.")
    if backlog == "expq":
        check_whole("With the expq backlog, slots", slots, 1, MOST_EXPQ_SLOTS)


class Stepper:
    """Its engine holds the true instance, future and all. Users meet a stepper through `Simulation`.

    Attributes:
        present: Where the links of `topology` stand among `links`.
        moves: How many topologies have gone by.
        first: The slot in which `topology` started.
        next_move: The slot in which `topology` ends.
        driver: What the `Policy` that drives this stepper keeps between calls. It lies here so that copies carry it.
    """

    moves = first = 0
    driver: Any = None
    scheduler: Scheduler | None = None
    recording: Recording | None = None
    is_running = _warned = False

    def __init__(self, engine: Any, links: int, next_move: int, slots: int) -> None:
        self.engine, self.next_move, self.slots = engine, next_move, slots
        self.present = np.arange(links)
        self._by_link = np.zeros((LINK_COUNTS, links), np.int64)  # the engine counts on for the present links

    @classmethod
    def start(
        cls, instance: Instance, rules: tuple[str, str, str], engine: str, scheduler: Scheduler | None, record: bool
    ) -> Stepper:
        """`rules` has the backlog, the selection and the maintenance. `Simulation` documents all arguments."""
        checked_instance(instance)
        for name, choice, choices in zip(RULES, rules, (BACKLOGS, SELECTIONS, MAINTENANCE), strict=True):
            check_choice(name, choice, choices)
        check_choice("engine", engine, ENGINES)
        check_scheduler(scheduler)
        check_rules(*rules[:2], instance.slots, instance.network.one_way)
        if instance.signalling:
            instance.signalling.check_rules(*rules[1:], scheduler is not None)
        recording = Recording.empty(instance) if record else None
        stepper = cls(
            ENGINES[engine](instance, *rules), instance.network.num_links, len(instance.rates), instance.slots
        )
        stepper.scheduler, stepper.recording = scheduler, recording
        return stepper

    @property
    def instance(self) -> Instance:
        return self.engine.instance

    @property
    def topology(self) -> Topology:
        return self.engine.instance.topologies[self.moves]

    @property
    def known(self) -> Any:
        """The present topology and the flows, as a `Known` or as a `Pinned` of one."""
        return self.engine.known if isinstance(self.engine, CompiledEngine) else known_of(self.instance, self.topology)

    @cached_property
    def links(self) -> NDArray[np.int32]:
        """Every link so far."""
        return self.instance.network.links

    @property
    def slot(self) -> int:
        return self.engine.slot

    @property
    def done(self) -> bool:
        return self.engine.slot == self.slots

    @property
    def will_move(self) -> bool:
        """Whether the links change again before the episode ends."""
        return self.next_move < self.slots

    @property
    def counts_elsewhere(self) -> Any:
        """The failures, collisions and bids of the links that are not there now."""
        counts = self._by_link[FAILED:]
        return tuple((counts.sum(axis=1) - counts[:, self.present].sum(axis=1)).tolist()) if self.moves else (0, 0, 0)

    def advance(self, controls: Controls, slots: int | None) -> None:
        """Run `slots` slots, or fewer if a move or the end comes first. A refused control changes nothing."""
        if self.done:
            raise BpGymError("All slots have run. Start a new Simulation.")
        stop = self.next_move if slots is None else min(self.next_move, self.slot + check_whole("slots", slots, 1))
        if self.engine.selection not in ("held", "shared") and not (controls.priority is controls.next_hop is None):
            name = "next_hop" if controls.priority is None else "priority"
            raise BpGymError(f"The selection {self.engine.selection!r} takes no {name}. Use 'held' or 'shared'.")
        checked = checked_controls(controls, self.topology.network, len(self.instance.destinations))
        if self.is_running:  # no call stands between this test and the claim, so no other thread does
            raise BpGymError(RUNNING)
        self.is_running = True  # only a Ctrl-C leaves this set, and the state is then in doubt
        try:
            self.engine.steer(checked)
            self._warn_of_idle_controls(checked)
            self._run(stop)
            self.follow_links()
        except Exception:
            self.is_running = False
            raise
        self.is_running = False

    def follow_links(self) -> None:
        """Go on to the next topology, if the present one has ended and the episode has not."""
        if self.slot < self.next_move or self.done:
            return
        counts, topology = self._link_counts(), self.instance.topologies[self.moves + 1]
        new = topology.network.links[match_links(self.links, topology.network.links) < 0]
        self.links = np.concatenate([self.links, new])
        self._by_link = np.concatenate([counts, np.zeros((LINK_COUNTS, len(new)), np.int64)], axis=1)
        self.present, self.moves = match_links(self.links, topology.network.links), self.moves + 1
        self.first, self.next_move = self.slot, self.slot + len(topology.rates)
        self.engine.connect(self.moves, self._by_link.take(self.present, axis=1))

    def result(self, instance: Instance, saw_future: bool) -> Result:
        """The result of the slots so far. Its `instance` is the one given, which may be a lent copy."""
        engine, slot, (scheduled, carried, failed, collided, bids) = self.engine, self.slot, self._link_counts()
        arrived, delivered, delay_sum, overflowed, expired, born_sum = engine.by_flow.copy()
        return Result(
            *(instance, slot, arrived, delivered, delay_sum, self.links.copy(), scheduled, carried),
            *(engine.queued.copy(), engine.delays[:slot].copy(), saw_future, failed, overflowed, expired),
            waiting_sum=(arrived - delivered - overflowed - expired) * slot - born_sum,
            recording=self.recording and self.recording.so_far(),
            backlog_sum=engine.backlog_sum,
            bids=bids,
            collided=collided,
            beacons=engine.beacons.copy() if len(engine.beacons) else np.zeros_like(engine.queued),
        )

    def forecast(self, rng: np.random.Generator, slots: int) -> Stepper:
        """A copy whose future is imagined, and lasts at most that many slots."""
        if self.is_running:
            raise BpGymError(RUNNING)
        if self.done:
            raise BpGymError("All slots have run, so there is nothing to forecast.")
        instance = past.imagined(self.instance, self.moves, self.slot, min(self.slot + slots, self.slots), rng)
        instead = {id(self.engine): self.engine.expecting(instance), id(self.driver): None, id(self.recording): None}
        other = copy.deepcopy(self, instead)
        other.next_move = other.slots = instance.slots
        return other

    def _warn_of_idle_controls(self, controls: Checked) -> None:
        maintenance, message = self.engine.maintenance, None
        if controls.weights is None and maintenance != "ideal":
            message = (
                f"A bias table is used as it is, so the maintenance {maintenance!r} changes nothing here. "
                "It repairs the shortest paths of link weights: give weights, and the table as what adds to those."
            )
        elif (
            (next_hops := controls.next_hop) is not None
            and maintenance == "ideal"
            and "beacons" not in self.instance.mishaps
        ):
            bias = self.engine.distances + (0 if controls.weights is None or controls.bias is None else controls.bias)
            uphill = (next_hops >= 0) & (np.take_along_axis(bias, next_hops, axis=0) > bias)
            uphill[self.instance.destinations, np.arange(bias.shape[1])] = False
            for node, commodity in np.argwhere(uphill)[:1]:
                message = (
                    f"next_hop[{node}, {commodity}] leads to a higher bias, so packets wait there until their queue "
                    "makes up the difference. Give weights or a bias that falls along your routes, or weights of 0."
                )
        if message and not self._warned:
            warnings.warn(message, BpGymWarning, stacklevel=2)
            self._warned = True

    def _link_counts(self) -> NDArray[np.int64]:
        counts = self._by_link.copy()
        counts[:, self.present if self.moves else slice(None)] = self.engine.by_link
        return counts

    def _run(self, stop: int) -> None:
        engine, scheduler = self.engine, self.scheduler
        if scheduler is None and self.recording is None:
            engine.run(stop)
            return
        conflicts = frozen(self.topology.network.conflicts.copy())
        while engine.slot < stop:
            utility = engine.open_slot()
            sends = engine.close_slot(
                None if scheduler is None else self._checked_schedule(scheduler(utility, conflicts))
            )
            if self.recording:
                self.recording.add(engine.queued, sends)

    def _checked_schedule(self, schedule: Any) -> NDArray[np.bool_]:
        network = self.topology.network
        try:
            taken = np.array(schedule)
        except ValueError, TypeError:
            taken = np.array(None)
        if taken.shape != (network.num_links,) or taken.dtype != bool:
            found = f"{taken.dtype} of shape {taken.shape} for {network.num_links} links"
            raise BpGymError(f"In slot {self.slot}, the scheduler gave {found}. {_SCHEDULE}")
        e, f = first_conflict(network.rivals, taken)
        if e >= 0:
            ends = " and ".join("-".join(str(network.names[end]) for end in network.links[link]) for link in (e, f))
            raise BpGymError(f"In slot {self.slot}, the scheduler took links {e} and {f} ({ends}). {_SCHEDULE}")
        return taken
