"""FIFO queues of packet runs, and their backlogs.

Each flow's packets are numbered as they arrive. A *cohort* is the packets of one flow and slot. A *run* is a range of
numbers that stand in a queue together, and a queue is a linked list of runs.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill, rounded_up
from bp_gym.compiled.jit import builder, inline, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, flat, zeros
from bp_gym.compiled.jit.lanes import INT32_LANES, maximum, minimum, prefetch
from bp_gym.compiled.known import Known
from bp_gym.constants import ARRIVED, BACKLOGS, BORN_SUM, DELAY_SUM, DELIVERED, EXPQ_GROWTH, OVERFLOWED

QUEUE, EXPQ, HOL, SJB = map(BACKLOGS.index, ("queue", "expq", "hol", "sjb"))
NEXT_PACKET, NEXT_COHORT = BORN_SUM + 1, BORN_SUM + 2  # further rows of `by_flow`
# The first run that was never used, the head of the list of freed ones, the packets in the network, the slots that
# have run, those whose arrivals have joined, whether the controls or the links are new, and the sum of the packets in
# the network at the end of each slot.
UNUSED, FREED, WAITING, SLOT, ADMITTED, STEERED, BACKLOG_SUM = range(7)
# A packet is *due* in the slot in which it expires. For each place: none of its packets is due before EARLIEST, no run
# has joined it with a due after LATEST, and none with a due more than DISORDER before that of an earlier run.
EARLIEST, LATEST, DISORDER = range(3)
NEVER = 2**30
# Run 0 is a dummy: an empty queue's tail, so that appending needs no test.
NO_RUN = 0
HEAD_FLOW, HEAD_BORN = range(2)  # the rows of `list_heads`


def _record(*fields: str) -> np.dtype[Any]:
    return np.dtype([(name, np.uint32) for name in fields], align=True)


RUN = _record("next", "first", "stop", "cohort", "entered", "due")  # of its first packet; `due` is as it was at joining
_COHORT = _record("stop", "born", "flow")
_ENDS = _record("head", "tail", "entry")  # `entry` is its place in `holding`


class Queues(NamedTuple):
    """All that carries over from slot to slot."""

    kind: int  # of backlog
    nodes: int
    length: NDArray[np.float64]  # (places,), packets
    backlog: NDArray[np.float64]  # (places,): g as the next slot will read it. For plain queues it is `length`.
    holding: NDArray[np.uint32]  # (nodes, commodities): the first `held` of a row are its queues that are not empty
    held: NDArray[np.uint32]  # (nodes,)
    ends: NDArray[Any]  # (places,)
    runs: NDArray[Any]
    cohorts: NDArray[Any]  # flow by flow
    counters: NDArray[np.int64]  # UNUSED to BACKLOG_SUM
    queued: NDArray[np.int64]  # (nodes,), packets
    by_flow: NDArray[np.int64]  # (8, flows): ARRIVED to NEXT_COHORT
    delays: NDArray[np.int64]  # (slots,): the packets delivered with each delay
    # Each of these is empty where it does not apply.
    buffer: NDArray[np.int64]  # (nodes,), packets
    deadline: NDArray[np.int64]  # (flows,), slots
    dues: NDArray[np.int32]  # (3, places in whole lines): EARLIEST to DISORDER
    dropped: NDArray[np.int64]  # (places,): the packets that were last there before they overflowed or expired
    news: NDArray[np.float64]  # (tables, nodes, commodities), which `beacons.py` names
    by_node: NDArray[np.int64]  # (rows, nodes), likewise


@builder
def empty_queues(known: Known, packets: NDArray[np.int64], kind: int, arena: Arena = None) -> Queues:
    """`packets` has each flow's total, and `kind` is the backlog's place in BACKLOGS."""
    nodes, commodities, buffer, deadline = (
        len(known.adjacency.order),
        len(known.destinations),
        known.buffer,
        known.deadline,
    )
    places = nodes * commodities
    length, by_flow = zeros(places, np.float64, arena), zeros((NEXT_COHORT + 1, len(packets)), np.int64, arena)
    runs, cohorts = _number(by_flow[NEXT_PACKET], by_flow[NEXT_COHORT], packets, known.slots)
    counters = zeros(BACKLOG_SUM + 1, np.int64, arena)
    counters[UNUSED] = counters[STEERED] = 1
    dues = empty((3, rounded_up(places if len(deadline) else 0, INT32_LANES)), np.int32, arena)
    fill(flat(dues, np.int32), NEVER)
    backlog = length if kind == QUEUE else zeros(places, np.float64, arena)
    dropped = zeros(places if len(buffer) + len(deadline) else 0, np.int64, arena)
    return Queues(
        kind=kind,
        nodes=nodes,
        length=length,
        backlog=backlog,
        holding=empty((nodes, commodities), np.uint32, arena),
        held=zeros(nodes, np.uint32, arena),
        ends=zeros(places, _ENDS, arena),
        counters=counters,
        queued=zeros(nodes, np.int64, arena),
        by_flow=by_flow,
        delays=zeros(known.slots, np.int64, arena),
        buffer=buffer,
        deadline=deadline,
        dues=dues,
        dropped=dropped,
        news=empty((1, 0, 0), np.float64, arena),
        by_node=empty((2, 0), np.int64, arena),
        cohorts=empty(cohorts, _COHORT, arena),
        runs=empty(runs, RUN, arena),
    )


def as_limits(given: NDArray[np.int32] | None) -> NDArray[np.int64]:
    """An instance's buffers or deadlines, as `Queues` has them."""
    return np.empty(0, np.int64) if given is None else given.astype(np.int64)


def renumbered(queues: Queues, before: NDArray[np.int64], after: NDArray[np.int64], slots: int) -> Queues:
    """The queues, changed in place, for flows whose totals of packets are `after` rather than `before`.

    The episode may have become shorter, and now has that many `slots`.
    """
    old, new = np.empty((2, 2, len(before)), np.int64)
    _number(old[0], old[1], before, len(queues.delays))
    _, count = _number(new[0], new[1], after, slots)
    (packet_shift, cohort_shift), made = new - old, queues.by_flow[NEXT_COHORT] - old[1]
    flow, cohorts = np.repeat(np.arange(len(made)), made), np.empty(count, _COHORT)
    used = np.arange(len(flow)) + (old[1] - made.cumsum() + made)[flow]
    moved = queues.cohorts[used]
    moved["stop"] = moved["stop"] + packet_shift[flow]
    cohorts[used + cohort_shift[flow]] = moved
    runs = queues.runs[1 : queues.counters[UNUSED]]
    flow = old[0].searchsorted(runs["first"], "right") - 1
    for field, shift in (("first", packet_shift), ("stop", packet_shift), ("cohort", cohort_shift)):
        runs[field] = runs[field] + shift[flow]
    queues.by_flow[NEXT_PACKET : NEXT_COHORT + 1] += new - old
    return queues._replace(cohorts=cohorts, delays=queues.delays[:slots].copy())


def with_room(queues: Queues, packets: NDArray[np.int64]) -> Queues:
    """Copied queues, with room for all runs of those `packets` again. A copy leaves the unused runs out."""
    used = queues.runs[: queues.counters[UNUSED]].view(np.uint8)
    (runs := np.empty(1 + len(packets) + packets.sum(), RUN)).view(np.uint8)[: len(used)] = used
    return queues._replace(runs=runs, backlog=queues.length if queues.kind == QUEUE else queues.backlog)


@kernel
def _number(
    first_packet: NDArray[np.int64], first_cohort: NDArray[np.int64], packets: NDArray[np.int64], slots: int
) -> tuple[int, int]:
    """Write each flow's first packet and cohort. Gives the most runs and cohorts that there can be.

    No run is empty, so there are no more runs than packets. A spare number between flows keeps their runs apart.
    """
    packet = cohort = 1
    for flow in range(len(packets)):
        first_packet[flow], first_cohort[flow], total = packet, cohort, packets[flow]
        packet, cohort = packet + total + 1, cohort + minimum(total, slots)
    return packet, cohort


@inline
def admit(queues: Queues, flow: int, node: int, commodity: int, arrived: int, slot: int) -> tuple[int, float]:
    """Queue a flow's new packets at its source, while there is room. Gives how many joined, and the backlog's rise."""
    count = _room(queues, node, arrived)
    queues.by_flow[ARRIVED, flow] += arrived
    if count < arrived:
        queues.by_flow[OVERFLOWED, flow] += arrived - count
        queues.dropped[unsigned(commodity * queues.nodes + node)] += arrived - count
    if count == 0:
        return count, 0.0
    run = _new_cohort(queues, flow, count, slot)
    return count, _join(queues, node, commodity, run, run, count, 0)


@inline
def receive(
    queues: Queues, sender: int, receiver: int, commodity: int, first: int, last: int, count: int, delivered: bool
) -> tuple[int, float]:
    """Deliver or queue the runs that `leave` took. Gives how many packets joined the queue, and the backlog's rise."""
    joining, rise = 0 if delivered else _room(queues, receiver, count), 0.0
    if joining:
        head, tail = first, last
        if joining < count:
            tail, first, last = _split(queues, first, last, joining)
        rise = _join(queues, receiver, commodity, head, tail, joining, 1)
    if joining < count:
        _retire(queues, first, last, count - joining, queues.counters[SLOT], delivered)
        if not delivered:
            queues.dropped[unsigned(commodity * queues.nodes + sender)] += count - joining
    return joining, rise


@kernel
def list_heads(heads: NDArray[np.int64], queues: Queues) -> None:
    """Write the flow and the arrival slot of each queue's first packet into (2, places). Empty queues are left out."""
    for node in range(queues.nodes):
        for k in range(queues.held[node]):
            place = unsigned(queues.holding[node, k] * queues.nodes + node)
            cohort = queues.cohorts[queues.runs[queues.ends[place].head].cohort]
            heads[HEAD_FLOW, place], heads[HEAD_BORN, place] = cohort.flow, cohort.born


@inline
def aged(queues: Queues, place: int) -> float:
    """The backlog of a queue that holds packets, one slot later. It is for the backlogs that grow with time."""
    before = queues.backlog[place]
    return (
        before * EXPQ_GROWTH if queues.kind == EXPQ else before + (1.0 if queues.kind == HOL else queues.length[place])
    )


@inline
def _room(queues: Queues, node: int, count: int) -> int:
    """How many of `count` packets a node can take."""
    return minimum(count, queues.buffer[node] - queues.queued[node]) if len(queues.buffer) else count


@inline
def _new_cohort(queues: Queues, flow: int, count: int, slot: int) -> int:
    """Number a flow's new packets, and give their run."""
    first, index = queues.by_flow[NEXT_PACKET, flow], queues.by_flow[NEXT_COHORT, flow]
    queues.by_flow[NEXT_PACKET, flow], queues.by_flow[NEXT_COHORT, flow] = first + count, index + 1
    queues.by_flow[BORN_SUM, flow] += count * slot
    queues.counters[WAITING] += count
    cohort = queues.cohorts[unsigned(index)]
    prefetch(queues.cohorts, index + 4)
    cohort.stop, cohort.born, cohort.flow = first + count, slot, flow
    return _new_run(queues, first, first + count, index, slot)


@inline
def _join(queues: Queues, node: int, commodity: int, first: int, last: int, count: int, age: int) -> float:
    """Append a chain of runs, which the next offers will see as `age` slots old. Gives the backlog's rise."""
    place, runs = unsigned(commodity * queues.nodes + node), queues.runs
    ends, before = queues.ends[place], queues.backlog[place]
    tail, run = runs[ends.tail], runs[first]
    if len(queues.deadline):
        _note_dues(queues, place, first, count)
    if ends.tail == NO_RUN:
        ends.head, ends.tail, ends.entry = first, last, queues.held[node]
        queues.holding[node, ends.entry] = commodity
        queues.held[node] += 1
    elif tail.stop == run.first and (queues.kind < HOL or tail.entered == run.entered):
        tail.stop, tail.next, ends.tail = run.stop, run.next, ends.tail if first == last else last
        run.next, queues.counters[FREED] = queues.counters[FREED], first
    else:
        tail.next, ends.tail = first, last
    queues.length[place] += count
    queues.queued[node] += count
    if queues.kind == HOL:
        queues.backlog[place] = maximum(before, age)
    elif queues.kind != QUEUE:
        queues.backlog[place] += count * (age if queues.kind == SJB else 1)
    return queues.backlog[place] - before


@inline
def leave(queues: Queues, node: int, commodity: int, count: int, slot: int) -> tuple[int, int, float]:
    """Take the first `count` > 0 packets off a queue. Gives their first and last run, and the backlog's fall."""
    place, runs = unsigned(commodity * queues.nodes + node), queues.runs
    ends, had, before = queues.ends[place], queues.length[place], queues.backlog[place]
    first, last = ends.head, ends.tail
    queues.length[place] -= count
    queues.queued[node] -= count
    if count == had:
        vacate(queues, node, place)
    else:
        last, ends.head, ends.tail = _split(queues, first, last, count)
    if queues.kind == EXPQ:
        queues.backlog[place] *= 1 - count / had
    elif queues.kind != QUEUE:
        last, waited = _restamp(queues, first, count, slot)
        oldest = slot + 1 - runs[ends.head].entered if count < had else 0
        queues.backlog[place] = oldest if queues.kind == HOL else before - waited
    return first, last, before - queues.backlog[place]


@inline
def vacate(queues: Queues, node: int, place: int) -> None:
    """Note that a queue is empty."""
    ends = queues.ends[place]
    queues.held[node] -= 1
    moved = queues.holding[node, ends.entry] = queues.holding[node, queues.held[node]]
    ends.tail, queues.ends[unsigned(moved * queues.nodes + node)].entry = NO_RUN, ends.entry


@inline
def _retire(queues: Queues, first: int, last: int, count: int, slot: int, delivered: bool) -> None:
    """Count a chain of runs as delivered, or else as overflowed, and free it."""
    queues.counters[WAITING] -= count
    index = first
    while count:
        run = queues.runs[index]
        packet, number, delay_sum = signed(run.first), run.cohort, 0
        flow, size = queues.cohorts[number].flow, signed(run.stop) - packet
        while packet < run.stop:
            cohort = queues.cohorts[number]
            stop = minimum(signed(cohort.stop), signed(run.stop))
            queues.delays[unsigned(slot - cohort.born)] += (stop - packet) * delivered
            delay_sum, packet, number = delay_sum + (stop - packet) * (slot - cohort.born), stop, unsigned(number + 1)
        queues.by_flow[unsigned(DELIVERED if delivered else OVERFLOWED), flow] += size
        queues.by_flow[DELAY_SUM, flow] += delay_sum * delivered
        queues.by_flow[BORN_SUM, flow] -= size * slot - delay_sum
        count, index = count - size, run.next
    queues.runs[last].next, queues.counters[FREED] = queues.counters[FREED], first


@inline
def _split(queues: Queues, first: int, last: int, count: int) -> tuple[int, int, int]:
    """Cut a chain after `count` packets. Gives the last run before the cut, and the first and last run behind it."""
    runs = queues.runs
    end, stop = first, runs[first].first + count
    while runs[end].stop < stop:
        stop, end = stop - runs[end].stop + runs[runs[end].next].first, runs[end].next
    run = runs[end]
    rest = run.next
    if stop < run.stop:
        cohort = run.cohort
        while queues.cohorts[cohort].stop <= stop:
            cohort = unsigned(cohort + 1)
        rest = _new_run(queues, stop, signed(run.stop), signed(cohort), signed(run.entered))
        runs[rest].next, runs[rest].due, run.stop = run.next, run.due, stop
        last = rest if last == end else last
    return end, rest, last


@inline
def due_of(queues: Queues, run: int) -> int:
    """The slot in which a run's first packet expires."""
    cohort = queues.cohorts[queues.runs[run].cohort]
    return cohort.born + queues.deadline[cohort.flow] + 1


@inline
def _note_dues(queues: Queues, place: int, index: int, count: int) -> None:
    """Keep a place's bounds true for a chain that is about to join it."""
    dues = queues.dues
    if queues.length[place] == 0:
        dues[EARLIEST, place], dues[LATEST, place], dues[DISORDER, place] = NEVER, 0, 0
    while count:
        run = queues.runs[index]
        run.due = due = due_of(queues, index)
        dues[EARLIEST, place] = minimum(due, signed(dues[EARLIEST, place]))
        dues[LATEST, place] = maximum(due, signed(dues[LATEST, place]))
        dues[DISORDER, place] = maximum(dues[LATEST, place] - due, signed(dues[DISORDER, place]))
        count, index = count - (signed(run.stop) - signed(run.first)), run.next


@inline
def _restamp(queues: Queues, first: int, count: int, slot: int) -> tuple[int, int]:
    """Mark a chain as entering a queue now, which lets its runs merge. Gives its last run, and its waiting."""
    runs, last, index, waited = queues.runs, first, first, 0
    while count:
        run, kept = runs[index], runs[last]
        size, following = signed(run.stop) - signed(run.first), run.next
        waited, count, run.entered = waited + size * (slot + 1 - run.entered), count - size, slot
        if kept.stop == run.first:
            kept.stop, kept.next, run.next, queues.counters[FREED] = run.stop, following, queues.counters[FREED], index
        else:
            last = index
        index = following
    return last, waited


@inline
def _new_run(queues: Queues, first: int, stop: int, cohort: int, entered: int) -> int:
    index = unsigned(queues.counters[FREED])
    if index == NO_RUN:
        index = unsigned(queues.counters[UNUSED])
        queues.counters[UNUSED] += 1
    else:
        queues.counters[FREED] = queues.runs[index].next
    run = queues.runs[index]
    run.first, run.stop, run.cohort, run.entered = first, stop, cohort, entered
    return index
