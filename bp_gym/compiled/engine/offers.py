"""Upper bounds on what each arc can offer, kept up to date as queues change, eight neighbours at a time.

The invariant: `top[arc]` is at least the pressure of every commodity that the arc's sender holds (under `released`, its
size either way), and under `shared`, `worth[arc]` is at least the sum of packets × pressure over them. A change that
can raise a pressure raises the bounds at once. One that lowers it may leave them too high, until the link is a
candidate and its offer is worked out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.queues import QUEUE, Queues, aged
from bp_gym.compiled.graphs import Adjacency, Fans, fans_of, incoming
from bp_gym.compiled.jit import builder, inline, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, zeros
from bp_gym.compiled.jit.lanes import LANES, bits_above, gather, maximum, minimum, scatter, splat, tail
from bp_gym.constants import GRID, SELECTIONS

HELD, LITERAL, RELEASED, SHARED = map(SELECTIONS.index, ("held", "literal", "released", "shared"))
# Bounds that are added up over the slots must stay above pressures that are rounded in another order.
_RELATIVE_MARGIN, _MARGIN = 1 + 2.0**-20, 2.0**-10
MARKS = 2**14 - 1
MARK = GRID / (MARKS + 1)
MOST_EXACT, MOST_MARKED = 2**36, 2**21  # heights whose differences fit a float64: on the grid, and with a mark
ROUNDING = 2.0**-48


class Offers(NamedTuple):
    selection: int
    bias: NDArray[np.float64]  # (places,)
    priority: NDArray[np.float64]  # (places,), or empty if all are 1
    next_hop: NDArray[np.float64]  # (places,), or empty if any neighbour will do
    by_node: NDArray[np.float64]  # for `literal`: the bias again, as (nodes, commodities) in whole lines
    height: NDArray[np.float64]  # (places,): backlog + bias
    drive: NDArray[np.float64]  # (places,): the priority where a queue holds packets, and else 0
    # The next three follow from the bias, in `with_margins`. Heights may be off by this share of the backlog and of
    # the largest bias. It is 0 where they are exact.
    rounding: float
    largest_bias: float
    # Where pressures leave their last bits free, a bound is above them by `mark × (MARKS - commodity)`, and so names
    # the commodity that set it. Otherwise this is 0.
    mark: float
    fans: Fans
    top: NDArray[np.float64]  # (arcs + 8,). The last are dummies, for the padding of fans.
    worth: NDArray[np.float64]  # (arcs + 8,)


@builder
def new_offers(
    selection: int,
    graph: Adjacency,
    places: int,
    bias: NDArray[np.float64],
    priority: NDArray[np.float64],
    by_node: NDArray[np.float64],
    arena: Arena = None,
) -> Offers:
    """Offers without next hops, whose bounds the next slot must measure."""
    nothing, arcs = empty(0, np.float64, arena), len(graph.arc) + LANES
    top, worth = zeros(arcs, np.float64, arena), zeros(arcs, np.float64, arena)
    height, drive = zeros(places, np.float64, arena), zeros(places, np.float64, arena)
    return Offers(
        selection, bias, priority, nothing, by_node, height, drive, 0.0, 0.0, 0.0, fans_of(graph, arena), top, worth
    )


@inline
def with_margins(offers: Offers, queues: Queues, largest_bias: float, most_backlog: float) -> Offers:
    selection, bias, priority, next_hop, by_node, height, drive, _, _, _, fans, top, worth = offers
    # A mark stands for one commodity's unscaled pressure. Under `released`, ages can make that one ineligible.
    barred = selection == SHARED or (selection == RELEASED and queues.kind != QUEUE)
    highest = largest_bias + most_backlog
    mark = MARK if highest < MOST_MARKED and not barred and len(priority) + len(next_hop) == 0 else 0.0
    rounding = ROUNDING if highest > MOST_EXACT else 0.0
    return Offers(
        selection, bias, priority, next_hop, by_node, height, drive, rounding, largest_bias, mark, fans, top, worth
    )


@inline
def priority_at(offers: Offers, place: int) -> float:
    return offers.priority[place] if len(offers.priority) else 1.0


@inline
def drive_at(offers: Offers, place: int) -> float:
    """`drive` at a queue that is known to hold packets. Without priorities, this spares a read."""
    return priority_at(offers, place) * (1 + offers.rounding)


@inline
def settle(offers: Offers, queues: Queues, node: int, commodity: int) -> None:
    """Bring a place's height and drive up to date with its queue."""
    place = unsigned(commodity * queues.nodes + node)
    offers.height[place] = queues.backlog[place] + offers.bias[place]
    offers.drive[place] = minimum(queues.length[place], 1.0) * drive_at(offers, place)


@inline
def measure(offers: Offers, queues: Queues, node: int) -> None:
    """Make the bounds tight on the arcs out of a node."""
    fans = offers.fans
    for line in range(fans.start[node], fans.start[node + 1]):
        best = worth = zero = splat(0.0)
        for k in range(queues.held[node]):
            row = queues.holding[node, k] * queues.nodes
            place, heights = unsigned(row + node), gather(tail(offers.height, row), fans.neighbour, line)
            height, drive = offers.height[place], splat(drive_at(offers, place))
            excess = _excess(offers, queues, place, queues.holding[node, k])
            pressure = drive * (splat(height + excess) - heights)
            if offers.selection >= RELEASED:
                uphill = drive * (heights - splat(height - excess)) if offers.selection == RELEASED else zero
                pressure = maximum(pressure, uphill)
                worth = worth + pressure * splat(queues.length[place])
            best = maximum(pressure, best)
        scatter(offers.top, fans.out, line, best)
        if offers.selection == SHARED:
            scatter(offers.worth, fans.out, line, worth)


@inline
def cover_rise(offers: Offers, queues: Queues, node: int, commodity: int, joined: int, rise: float) -> None:
    """Raise the bounds on the arcs out of a queue that `joined` packets joined, and whose backlog rose."""
    fans, top, worth, row = offers.fans, offers.top, offers.worth, commodity * queues.nodes
    place, heights = unsigned(row + node), tail(offers.height, row)
    height, excess, drive = offers.height[place], _excess(offers, queues, place, commodity), drive_at(offers, place)
    for line in range(fans.start[node], fans.start[node + 1]):
        if offers.selection < RELEASED:
            for k in range(LANES):
                arc = fans.out[line, k]
                top[arc] = maximum(drive * (height + excess - heights[fans.neighbour[line, k]]), top[arc])
        elif offers.selection == RELEASED:
            for k in range(LANES):
                arc = fans.out[line, k]
                top[arc] = maximum(drive * (abs(height - heights[fans.neighbour[line, k]]) + excess), top[arc])
        else:
            gap, packets = splat(height + excess) - gather(heights, fans.neighbour, line), queues.length[place]
            pressure = maximum(splat(drive) * gap, splat(0.0))
            gain = splat(np.float64(joined)) * pressure + splat((packets - joined) * drive * rise)
            scatter(top, fans.out, line, maximum(pressure, gather(top, fans.out, line)))
            scatter(worth, fans.out, line, gather(worth, fans.out, line) + minimum(gain, splat(packets) * pressure))


@inline
def cover_fall(offers: Offers, queues: Queues, node: int, commodity: int, fall: float) -> None:
    """Raise the bounds on the arcs into a queue whose backlog fell."""
    fans, top, worth, row = offers.fans, offers.top, offers.worth, commodity * queues.nodes
    place, heights, drives = unsigned(row + node), tail(offers.height, row), tail(offers.drive, row)
    height, excess = offers.height[place], _excess(offers, queues, place, commodity)
    senders = incoming(fans.start, queues.nodes, node)
    for line in range(fans.start[senders], fans.start[senders + 1]):
        if offers.selection < RELEASED:
            for k in range(LANES):
                arc, sender = fans.back[line, k], fans.neighbour[line, k]
                top[arc] = maximum(drives[sender] * (heights[sender] - (height - excess)), top[arc])
        elif offers.selection == RELEASED:
            for k in range(LANES):
                arc, sender = fans.back[line, k], fans.neighbour[line, k]
                top[arc] = maximum(drives[sender] * (abs(heights[sender] - height) + excess), top[arc])
        else:
            gap = maximum(gather(heights, fans.neighbour, line) - splat(height - excess), splat(0.0))
            drive = gather(drives, fans.neighbour, line)
            if bits_above(drive * gap, splat(0.0)):
                gain = drive * gather(tail(queues.length, row), fans.neighbour, line) * minimum(splat(fall), gap)
                scatter(top, fans.back, line, maximum(drive * gap, gather(top, fans.back, line)))
                scatter(worth, fans.back, line, gather(worth, fans.back, line) + gain)


@inline
def age(offers: Offers, queues: Queues) -> None:
    """Let one slot pass for a backlog that grows with time. It comes before the slot's transmissions."""
    fans = offers.fans
    for node in range(unsigned(queues.nodes)):
        rise = gain = 0.0
        for k in range(queues.held[node]):
            place = unsigned(queues.holding[node, k] * queues.nodes + node)
            before, packets = queues.backlog[place], queues.length[place]
            after = aged(queues, place)
            queues.backlog[place], offers.height[place] = after, after + offers.bias[place]
            step = after - before
            step = step if offers.mark else (step * _RELATIVE_MARGIN + _MARGIN) * drive_at(offers, place)
            rise, gain = maximum(step, rise), gain + step * packets
        for line in range(fans.start[node], fans.start[node + (rise > 0)]):
            for k in range(LANES):
                arc = fans.out[line, k]
                offers.top[arc] = maximum(offers.top[arc], offers.mark * MARKS) + rise
            if offers.selection == SHARED:
                for k in range(LANES):
                    offers.worth[fans.out[line, k]] += gain


@inline
def _excess(offers: Offers, queues: Queues, place: int, commodity: int) -> float:
    """The margin that an arc's bound adds to the difference of two heights."""
    if offers.rounding == 0:
        return offers.mark * (MARKS - commodity)
    return (queues.backlog[place] + offers.largest_bias) * offers.rounding
