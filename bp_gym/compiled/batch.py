"""One step of many episodes in one call: actions in, slots run, and observations and scores out.

An action brings a *decoder*, and a view an *observer*. Each is a named tuple of the arrays that it needs, whose class
has a kernel: `decode(steering, values, now)` for the decoder, and `update(now)` for the observer.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill
from bp_gym.compiled.engine.beacons import ANNOUNCED, BEACONS, DISTANCE
from bp_gym.compiled.engine.deadlines import least_slack
from bp_gym.compiled.engine.loops import address_of_loop, loop_for, pin_plain_loop
from bp_gym.compiled.engine.plain import Slot
from bp_gym.compiled.engine.queues import BACKLOG_SUM, SLOT, STEERED, list_heads
from bp_gym.compiled.engine.state import State
from bp_gym.compiled.engine.steering import Steering, steer
from bp_gym.compiled.engine.tuned import warm_slots
from bp_gym.compiled.history import FULL_ROWS, LOCAL_ROWS, LONG_ROWS, PREDICTED, remember
from bp_gym.compiled.jit import builder, inline, kernel, method, signed, specialised
from bp_gym.compiled.jit.arena import Arena, empty, zeros
from bp_gym.compiled.jit.lanes import maximum, minimum, tail
from bp_gym.compiled.jit.pins import PIN_WORDS, announce, call_at, claim, copy_bytes, kind_of, pinned, store
from bp_gym.compiled.scores import WAITING, Counts, reward_of, score
from bp_gym.constants import BIDS, COLLIDED, EXPIRED, FAILED, OVERFLOWED, SCHEDULED

Row = NDArray[np.float64]
Table = NDArray[np.float64]
# What is asked of an episode: nothing, to show itself as it is, to take a step, or to repeat the step while it can.
# Afterwards, the status has become MOVED if the topology has run out, and ENDED if the episode has.
IDLE, SHOW, STEP, REPEAT, MOVED, ENDED = range(6)
# An episode's clock: the slot in which the agent last acted, the slot in which it is due again, and the steps so far.
ACTED, DUE, STEPS = range(3)
# The rows of an output's counts. The first six are `MISHAPS`, and POSSIBLE has a bit for each that can occur.
POSSIBLE, NUM_LINKS, NUM_STEPS = range(6, COUNT_ROWS := 9)
_STEPS: dict[tuple[type, type], Callable[..., int]] = {}  # a kind is slow to find, so it is found once
_decoder_of, _observer_of = method("decode"), method("update")


class Now(NamedTuple):
    """What a view or an action may know of the present, whichever engine runs it."""

    slot: int
    slots: int
    lengths: Row  # (places,), packets
    queued: Counts  # (nodes,), packets
    slack: Row  # (nodes,), or empty unless the history is a long one
    slack_by_place: Row  # (places,), or empty unless it is a full one. It holds only for queues with packets.
    by_flow: Counts
    history: Table  # as `compiled.history` keeps it
    heads: Counts = np.empty((2, 0), np.int64)  # as `list_heads` writes them, if the history is a local one
    distances: Table = np.empty((0, 0))  # (nodes, commodities): each node's own, under beacons
    announced: Counts = np.empty(0, np.int64)  # (nodes,): the slot of each node's last announcement, likewise


class NoObserver(NamedTuple):
    """The observer of a view that shows nothing."""

    nothing: int = 0

    @kernel
    def update(self, now: Now) -> None:
        pass


class Progress(NamedTuple):
    """What an episode keeps from step to step, beside its engine's state."""

    clock: Counts  # ACTED to STEPS
    earned: Row  # (1,): the score of the slots so far, as the reward last gave it
    history: Table


class Scoring(NamedTuple):
    reward: int  # its place in `scores.REWARDS`, or -1 if Python works it out
    possible: int  # a bit for each mishap that `info` counts
    elsewhere: tuple[int, int, int] = (0, 0, 0)  # FAILED to BIDS, of the links that are not there now


class Member(NamedTuple):
    """An episode on its present topology, as a member of a batch."""

    loop: int  # its slot loop: first as `loop_for` numbers them, until `Pin` writes the loop's address here
    argument: int  # the address that the loop is given, which `Pin` writes too
    state: State
    progress: Progress
    steering: Steering
    shown: NDArray[np.uint8]  # the memory of the observation, which the observer writes into
    interval: int
    scoring: Scoring
    loss: Row  # (links,), or empty
    packets: Counts  # (flows,)
    slack: Row
    slack_by_place: Row
    heads: Counts
    scratch: Row  # (flows,)
    observer: Any
    decoder: Any


class Output(NamedTuple):
    """What a step gives. Each array has a row or a column for each episode."""

    shown: NDArray[np.uint8]  # the observations: part after part, and within a part, episode after episode
    parts: Counts  # (parts, 2): where each starts in a member's `shown`, and its bytes
    rewards: Row
    metrics: Table  # (episodes, `scores.METRICS`)
    duty_cycles: Table
    counts: Counts  # (COUNT_ROWS, episodes)


@builder
def new_progress(rows: int, links: int, arena: Arena = None) -> Progress:
    history = zeros((rows, links), np.float64, arena)
    return Progress(zeros(STEPS + 1, np.int64, arena), zeros(1, np.float64, arena), history)


@builder
def new_member(
    state: State,
    progress: Progress,
    steering: Steering,
    fixed: tuple[NDArray[np.uint8], int, Scoring, Row, Counts],
    observer: Any,
    decoder: Any,
    arena: Arena = None,
) -> Member:
    """An episode as a member of a batch. `fixed` has the member's fields from `shown` to `packets`."""
    (shown, interval, scoring, loss, packets), rows = fixed, len(progress.history)
    slack = empty(state.queues.nodes * (rows >= LONG_ROWS), np.float64, arena)
    by_place = empty(len(state.queues.length) * (rows >= FULL_ROWS), np.float64, arena)
    fill(by_place, 1.0)
    loop, spare = signed(loop_for(state)), empty(len(packets), np.float64, arena)
    return Member(
        loop,
        signed(0),
        state,
        progress,
        steering,
        shown,
        interval,
        scoring,
        loss,
        packets,
        slack,
        by_place,
        empty((2, len(state.queues.length) * (rows >= LOCAL_ROWS)), np.int64, arena),
        spare,
        observer,
        decoder,
    )


class Pin:
    """A `Member` at an address. It keeps all of the member's memory alive. With a `slot`, the plain loop runs it.

    Attributes:
        step: `step_batch`, compiled for all members of this kind.
        state: The engine's state that the member holds. Once the engine has another, this pin is out of date.
    """

    def __init__(self, member: Any, words: Counts, address: int, step: Any, slot: Slot | None = None) -> None:
        self._kept, self.address, self.state, self.step = [member, words, slot], address, member.state, step
        if slot is None:  # the tuned loop reads the state, which follows these two words
            words[0], words[1] = address_of_loop(words.item(0), lambda: step.args[0][2]), address + 16
        else:
            words[0], argument = pin_plain_loop(member.state, slot)
            words[1] = argument.ctypes.data
            self._kept.append(argument)

    @classmethod
    def of(cls, member: Member, slot: Slot | None) -> Pin:
        classes, words = (type(member.decoder), type(member.observer)), np.empty(PIN_WORDS, np.int64)
        step = _STEPS.get(classes) or step_for(kind_of(member))
        return cls(member, words, specialised(store, *classes, glue=True)(words, member), step, slot)


def step_for(kind: Any) -> Callable[..., int]:
    """`step_batch` for the members of that kind."""
    classes = kind[-1].instance_class, kind[-2].instance_class  # of the decoder and the observer
    return _STEPS.setdefault(classes, partial(specialised(step_batch, *classes), kind))


def step_batch(kind: Any, addresses: Counts, values: Table, output: Output, status: Counts, counter: Counts) -> int:
    """Do what `status` asks of each episode. Gives how many have then MOVED or ENDED.

    Several threads may call it at once: each takes its next episode from `counter` (1,).
    """
    left = index = signed(0)
    repeating = False
    while True:
        index = index if repeating else claim(counter)
        if index >= len(addresses):
            return left
        if status[index] == IDLE:
            continue
        member = pinned(addresses[index], kind)
        state, steering, (clock, _, history) = member.state, member.steering, member.progress
        queues, channel, counts = state.queues, state.channel, state.contest.counts
        slot, slots, next_move = queues.counters[SLOT], len(state.demand.arrivals), channel.first + len(channel.rates)
        news = member.heads, queues.news[DISTANCE], queues.by_node[ANNOUNCED]
        seen = (queues.length, queues.queued, member.slack, member.slack_by_place, queues.by_flow, history, *news)
        stepping = status[index] >= STEP and slot < next_move
        if stepping:
            if len(addresses) > 1:  # the others have pushed this one out of the cache
                warm_slots(state, member.interval)
                announce((values[index], steering, history, member.observer, member.slack_by_place, member.loss))
            start, slot = slot, minimum(slot + member.interval, next_move)
            _decoder_of(member.decoder)(member.decoder, steering, values[index], Now(start, slots, *seen))
            queues.counters[STEERED] |= steer(steering)
            call_at(member.loop, member.argument, slot)
            for link in range(len(steering.duty_cycles)):
                history[PREDICTED, link] += steering.duty_cycles[link] * (slot - start)
            remember(history, counts, channel.rates, start - channel.first, slot - start, member.loss, steering.weights)
            clock[ACTED], clock[DUE], clock[STEPS] = start, slot, clock[STEPS] + 1
        if slot == next_move:
            status[index], left = ENDED if slot == slots else MOVED, left + 1
        repeating = status[index] == REPEAT
        beacons = queues.by_node[BEACONS]
        tallies = Tallies(counts, queues.by_flow, beacons, member.packets, slot, slots, queues.counters[BACKLOG_SUM])
        _report(output, index, tallies, member.progress, member.scoring, stepping, member.scratch)
        if len(member.slack):
            least_slack(member.slack, member.slack_by_place, queues)
        if member.heads.shape[1]:
            list_heads(member.heads, queues)
        _observer_of(member.observer)(member.observer, Now(slot, slots, *seen))
        for part in range(len(output.parts)):
            first, size = output.parts[part, 0], output.parts[part, 1]
            copy_bytes(tail(output.shown, first * len(addresses) + index * size), tail(member.shown, first), size)


class Tallies(NamedTuple):
    """An engine's counts after `slot` of the episode's `slots`."""

    by_link: Counts
    by_flow: Counts
    beacons: Counts  # (nodes,), or empty
    packets: Counts  # (flows,): those of the whole episode
    slot: int
    slots: int
    backlog_sum: int


def _write_report(
    output: Output, index: int, tallies: Tallies, progress: Progress, scoring: Scoring, earning: bool, scratch: Row
) -> None:
    """Write one episode's metrics and counts. If it is `earning`, also write the change in its score as the reward."""
    by_link, by_flow, beacons, packets, slot, slots, backlog_sum = tallies
    score(output.metrics[index], by_flow, packets[: len(packets) * (scoring.reward >= WAITING)], slot, slots, scratch)
    if earning and scoring.reward >= 0:
        total = reward_of(output.metrics[index], scoring.reward, slot, slots, backlog_sum)
        output.rewards[index], progress.earned[0] = total - progress.earned[0], total
    duty_cycles, (failed, collided, bids), overflowed, expired, sent = (
        output.duty_cycles[index],
        scoring.elsewhere,
        0,
        0,
        0,
    )
    for link in range(by_link.shape[1]):
        duty_cycles[link], failed = by_link[SCHEDULED, link] / maximum(slot, 1), failed + by_link[FAILED, link]
        collided, bids = collided + by_link[COLLIDED, link], bids + by_link[BIDS, link]
    for link in range(by_link.shape[1], len(duty_cycles)):
        duty_cycles[link] = 0.0
    for flow in range(by_flow.shape[1]):
        overflowed, expired = overflowed + by_flow[OVERFLOWED, flow], expired + by_flow[EXPIRED, flow]
    for node in range(len(beacons)):
        sent += beacons[node]
    counts = (
        failed,
        overflowed,
        expired,
        bids,
        sent,
        collided,
        scoring.possible,
        by_link.shape[1],
        progress.clock[STEPS],
    )
    for row in range(COUNT_ROWS):
        output.counts[row, index] = counts[row]


_report, report = inline(_write_report), kernel(_write_report)  # for the batch, and for steps in Python
