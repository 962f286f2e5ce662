"""Deadlines. A queue is searched only as deep as a packet that is due can stand in it."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.queues import (
    DISORDER,
    EARLIEST,
    EXPQ,
    FREED,
    HOL,
    NEVER,
    NO_RUN,
    SJB,
    SLOT,
    WAITING,
    Queues,
    due_of,
    vacate,
)
from bp_gym.compiled.jit import inline, kernel, signed, unsigned
from bp_gym.compiled.jit.lanes import minimum
from bp_gym.constants import BORN_SUM, EXPIRED


@inline
def expire(queues: Queues, node: int, place: int, slot: int) -> tuple[int, float]:
    """Drop the packets of one queue that are due. Gives their number, and the backlog's fall."""
    gone, waited = _purge(queues, place, slot)
    return gone, _shrink(queues, node, place, gone, waited, slot) if gone else 0.0


@kernel
def least_slack(by_node: NDArray[np.float64], by_place: NDArray[np.float64], queues: Queues) -> None:
    """Write the least share of its deadline that a packet has left, or else 1, for each node and each queue.

    `by_place` may be empty, and is written only for the queues that hold packets with deadlines.
    """
    for node in range(unsigned(queues.nodes)):
        by_node[node] = 1.0
        for k in range(queues.held[node] if len(queues.deadline) else 0):
            place = unsigned(queues.holding[node, k] * queues.nodes + node)
            least, index, unseen = 1.0, queues.ends[place].head, signed(queues.length[place])
            while unseen:
                run = queues.runs[index]
                span = queues.deadline[queues.cohorts[run.cohort].flow] + 1
                least = minimum((due_of(queues, index) - queues.counters[SLOT]) / span, least)
                index, unseen = run.next, unseen - (signed(run.stop) - signed(run.first))
            by_node[node] = minimum(least, by_node[node])
            if len(by_place):
                by_place[place] = least


@inline
def _purge(queues: Queues, place: int, slot: int) -> tuple[int, int]:
    """Unlink the packets that are due. Gives their number, and the slots that they have stood in this queue."""
    ends, runs, disorder = queues.ends[place], queues.runs, queues.dues[DISORDER, place]
    kept, index, unseen = unsigned(NO_RUN), ends.head, signed(queues.length[place])
    gone, waited, earliest = signed(0), signed(0), signed(NEVER)
    while unseen and signed(runs[index].due) - disorder <= slot:
        run, following = runs[index], runs[index].next
        cohort, size = queues.cohorts[run.cohort], signed(run.stop) - signed(run.first)
        # Only a run's first cohort can be due: the one before it went in an earlier slot.
        late = minimum(signed(cohort.stop) - signed(run.first), size) if due_of(queues, index) <= slot else 0
        queues.by_flow[EXPIRED, cohort.flow] += late
        queues.by_flow[BORN_SUM, cohort.flow] -= late * signed(cohort.born)
        gone, waited, unseen = gone + late, waited + late * (slot - run.entered), unseen - size
        if late < size:
            run.first, run.cohort = run.first + late, run.cohort + (late > 0)
            kept, earliest = index, minimum(due_of(queues, index), earliest)
        else:
            ends.head, runs[kept].next = following if kept == NO_RUN else ends.head, following
            run.next, queues.counters[FREED] = queues.counters[FREED], index
        index = following
    if unseen:
        earliest = minimum(signed(runs[index].due) - disorder, earliest)
    else:
        ends.tail = kept
    queues.dues[EARLIEST, place] = earliest
    return gone, waited


@inline
def _shrink(queues: Queues, node: int, place: int, gone: int, waited: int, slot: int) -> float:
    """Bring a queue's counts in line with the packets that it lost. Gives the backlog's fall."""
    had, before = queues.length[place], queues.backlog[place]
    queues.length[place] -= gone
    queues.queued[node] -= gone
    queues.dropped[place] += gone
    queues.counters[WAITING] -= gone
    if gone == had:
        vacate(queues, node, place)
    if queues.kind == EXPQ:
        queues.backlog[place] *= 1 - gone / had
    elif queues.kind == SJB:
        queues.backlog[place] -= waited
    elif queues.kind == HOL:
        queues.backlog[place] = slot - queues.runs[queues.ends[place].head].entered if gone < had else 0
    return before - queues.backlog[place]
