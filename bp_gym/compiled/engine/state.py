"""All that a slot loop reads and writes, on one topology."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine.claims import GROUP, LISTS, TURN
from bp_gym.compiled.engine.greedy import Contest, new_contest
from bp_gym.compiled.engine.offers import SHARED, Offers, new_offers
from bp_gym.compiled.engine.queues import STEERED, Queues
from bp_gym.compiled.engine.selection import SEND, Plan
from bp_gym.compiled.graphs import Indices
from bp_gym.compiled.jit import builder
from bp_gym.compiled.jit.arena import Arena, empty, flat, zeros
from bp_gym.compiled.known import Known


class Demand(NamedTuple):
    arrivals: NDArray[np.int32]  # (slots, flows)
    source: Indices  # (flows,)
    commodity: Indices  # (flows,)
    destination: Indices  # (commodities,)
    arriving: Indices  # scratch: flows
    most_backlog: float  # whole backlogs stay within it. The rounding of expq makes it as good as infinite.


class Channel(NamedTuple):
    """The real-time rates and the losses of the present links."""

    first: int  # the slot of the first row
    rates: NDArray[np.int16]  # (slots, links)
    lost: NDArray[np.bool_]  # (slots, links), or without columns if none can be


class State(NamedTuple):
    queues: Queues
    demand: Demand
    channel: Channel
    offers: Offers
    contest: Contest
    plan: Plan
    largest_bias: NDArray[np.float64]  # (1,)


@builder
def new_state(
    known: Known,
    queues: Queues,
    arrivals: NDArray[np.int32],
    channel: Channel,
    counts: NDArray[np.int64],
    selection: int,
    controls: tuple[Any, Any, Any, Any],
    arena: Arena = None,
) -> State:
    """The `queues` and the links' `counts` may carry on from an earlier topology.

    `controls` has the `bias`, `priority` and `by_node` of `Offers`, and the gains.
    """
    packets, slots = float(len(queues.runs)), known.slots
    most_backlog = packets, np.inf, float(slots), packets * slots  # for each of BACKLOGS
    source, commodity = flat(known.source, np.uint32), flat(known.commodities, np.uint32)
    ends, arriving = flat(known.destinations, np.uint32), empty(len(source) + 1, np.uint32, arena)
    demand = Demand(arrivals, source, commodity, ends, arriving, most_backlog[queues.kind])
    bias, priority, by_node, gain = controls
    offers = new_offers(selection, known.adjacency, len(queues.length), bias, priority, by_node, arena)
    contest = new_contest(known.rivals, counts, gain, arena)
    queues.counters[STEERED] = 1
    return State(
        queues, demand, channel, offers, contest, _new_plan(known, selection, arena), zeros(1, np.float64, arena)
    )


@builder
def _new_plan(known: Known, selection: int, arena: Arena) -> Plan:
    """A plan with room for all that one slot can send."""
    links, nodes, commodities = len(known.links), len(known.adjacency.order), len(known.destinations)
    one_way = len(known.adjacency.start) > nodes + 1
    each = commodities if selection == SHARED else 1  # a link sends each commodity at most once
    if one_way:  # a send empties a queue, or is its link's last
        sends = min(links * each, links + nodes * commodities) + commodities + 1
    else:  # no node is on two scheduled links, and an offer notes both directions
        sends = 2 * (nodes // 2 + 1) * each + 1
    return Plan(
        ends=flat(known.links, np.uint32),
        sends=empty(sends, SEND, arena),
        pressures=empty(commodities, np.float64, arena),
        turns=empty(links * one_way, TURN, arena),
        groups=zeros((commodities + 1) * nodes * one_way, GROUP, arena),
        lists=empty((LISTS, links * one_way + 1), np.uint32, arena),
        nodes=empty(nodes * one_way, np.uint32, arena),
        joins=empty(sends * one_way, np.uint32, arena),
    )
