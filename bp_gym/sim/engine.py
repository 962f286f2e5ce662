"""The compiled engine as Python drives it. `reference.ReferenceEngine` documents its methods and its results."""

import copy
import operator
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled import paths
from bp_gym.compiled.arrays import in_whole_lines
from bp_gym.compiled.engine import loops, plain
from bp_gym.compiled.engine.access import new_access
from bp_gym.compiled.engine.beacons import ANNOUNCED, BEACONS, DISTANCE, new_beacons, with_news
from bp_gym.compiled.engine.deadlines import least_slack
from bp_gym.compiled.engine.offers import Offers
from bp_gym.compiled.engine.queues import (
    BACKLOG_SUM,
    NEXT_PACKET,
    SLOT,
    STEERED,
    UNUSED,
    Queues,
    empty_queues,
    list_heads,
    renumbered,
    with_room,
)
from bp_gym.compiled.engine.state import Channel, State, new_state
from bp_gym.compiled.engine.steering import Steering
from bp_gym.compiled.jit import HAS_PRIVATE_LAYER, fixed_types
from bp_gym.compiled.jit.arena import zeros
from bp_gym.compiled.jit.pins import whole
from bp_gym.constants import BACKLOGS, BARRED, LINK_COUNTS, SELECTIONS
from bp_gym.errors import frozen
from bp_gym.sim.controls import Checked
from bp_gym.sim.directions import routes_to
from bp_gym.sim.instance import Instance
from bp_gym.sim.known import instance_of, known_of

Table = NDArray[np.float64]
_NOTHING, _NO_TABLE, _NO_BACKOFF = np.empty(0), np.empty((0, 0)), frozen(np.empty((0, 0), np.int16))
_open, _schedule, _transmit = fixed_types(plain.open_slot), fixed_types(plain.schedule), fixed_types(plain.transmit)
_run_plainly, _least_slack, _list_heads = (
    fixed_types(plain.run_slots),
    fixed_types(least_slack),
    fixed_types(list_heads),
)


class CompiledEngine:
    """All of its memory is `state`, which it replaces whenever the links or the controls change."""

    state: Any
    distances: Table | None = None
    _signalling: Any = None
    _move = 0  # the index of the present topology
    _routed: NDArray[np.bool_] | None = None  # which queues have a route, unless all have
    _followed: bytes | None = None  # the weights whose shortest paths `distances` holds
    _repairing: NDArray[np.float64] | None = None  # the weights by which the neighbours are repairing `distances`
    _steered: Checked | None = None  # the controls that `_slot` has
    _applied: tuple[Any, ...] = ()  # the tables from which `state` got its controls

    def __init__(self, instance: Instance, backlog: str, selection: str, maintenance: str) -> None:
        self.instance, self.backlog, self.selection, self.maintenance = instance, backlog, selection, maintenance
        self._start(0, 0, np.zeros((LINK_COUNTS, instance.network.num_links), np.int64), None)

    @classmethod
    def of(cls, drawn: Any, state: Any, backlog: str, selection: str) -> Self:
        """The engine around a `Drawn` and a `State` that a compiled reset has pinned."""
        engine = object.__new__(cls)
        vars(engine).update(_drawn=drawn, state=state, backlog=backlog, selection=selection, maintenance="ideal")
        return engine

    @cached_property
    def instance(self) -> Instance:
        return instance_of(vars(self)["_drawn"])

    @cached_property
    def known(self) -> Any:
        return vars(self)["_drawn"].known

    @property
    def slot(self) -> int:
        return self.state.queues.counters.item(SLOT)

    @property
    def backlog_sum(self) -> int:
        return self.state.queues.counters.item(BACKLOG_SUM)

    @property
    def by_link(self) -> NDArray[np.int64]:
        return self.state.contest.counts

    @property
    def by_flow(self) -> NDArray[np.int64]:
        return self.state.queues.by_flow[:NEXT_PACKET]

    @property
    def beacons(self) -> NDArray[np.int64]:
        return self.state.queues.by_node[BEACONS]

    @property
    def news(self) -> tuple[Table, NDArray[np.int64]]:
        return self.state.queues.news[DISTANCE], self.state.queues.by_node[ANNOUNCED]

    @property
    def heads(self) -> NDArray[np.int64]:
        _list_heads(heads := np.zeros((2, len(self.state.queues.length)), np.int64), whole(self.state.queues))
        return heads

    @property
    def delays(self) -> NDArray[np.int64]:
        return self.state.queues.delays

    @property
    def queued(self) -> NDArray[np.int64]:
        return self.state.queues.queued

    @property
    def lengths(self) -> NDArray[Any]:
        return self._as_table(self.state.queues.length)

    @property
    def dropped(self) -> NDArray[Any]:
        return self._as_table(dropped) if len(dropped := self.state.queues.dropped) else 0 * self.lengths

    @property
    def slack(self) -> Table:
        queues = whole(self.state.queues)
        _least_slack(np.empty(queues.nodes), slack := np.ones(len(queues.length)), queues)
        return self._as_table(slack)

    def expecting(self, instance: Instance) -> Self:
        kept = self.__getstate__()
        shared = {id(kept["queues"].cohorts): kept["queues"].cohorts, id(self.instance): instance}
        kept, other = copy.deepcopy(kept, shared), object.__new__(type(self))
        queues = renumbered(kept["queues"], self.instance.packets, instance.packets, instance.slots)
        other.__setstate__(kept | {"queues": queues})
        return other

    def connect(self, move: int, by_link: NDArray[np.int64]) -> None:
        self._start(move, self.slot, by_link, self.state.queues)

    def steer(self, controls: Checked) -> None:
        self._controls, self._repairing = controls, None
        if (weights := controls.weights) is None:
            self.distances, self._followed = controls.bias, None
        elif self.distances is not None and self.maintenance != "ideal":
            self._repairing = weights
        elif weights.tobytes() != self._followed:
            graph, ends = whole(self.known.adjacency), self.known.destinations
            self.distances = self._finite(paths.distances(graph, weights, ends)[:, : len(ends)])
            self._followed = weights.tobytes()

    def run(self, stop: int) -> None:
        while self.slot < stop:
            self._apply()
            until = stop if self._repairing is None else self.slot + 1
            if HAS_PRIVATE_LAYER and self._signalling is None and self._controls.threshold is None:
                loops.run(self.state, until)
            else:
                _run_plainly(self.state, self._slot, until)

    def open_slot(self) -> NDArray[np.float64]:
        self._apply()
        _open(self.state, self._slot)
        return self._slot.access.utility.copy()

    def close_slot(self, taken: NDArray[np.bool_] | None) -> NDArray[np.int32]:
        if taken is None:
            _schedule(self.state, self._slot)
        else:
            self._slot.access.taken[:] = taken & self._slot.access.contends
        return self._slot.sends[: _transmit(self.state, self._slot), : plain.PACKETS + 1].astype(np.int32)

    def expose(self, steering: Steering) -> tuple[State, plain.Slot | None]:
        """The state, for a batch to run under that steering, and the slot if only the plain loop can run it."""
        self._set_controls(steering.bias, steering.priority, _NOTHING, steering.routes.distances, steering.gain)
        if self._signalling is None and not len(steering.threshold):
            return self.state, None
        controls = steering.routes.weights, steering.distances, steering.lifts, steering.threshold
        return self.state, self._steered_slot(*controls)

    def _start(self, move: int, first: int, by_link: NDArray[np.int64], queues: Queues | None) -> None:
        instance, topology = self.instance, self.instance.topologies[move]
        known = self.known = known_of(instance, topology)
        self._signalling = instance.signalling
        if queues is None:
            queues = empty_queues(known, instance.packets, BACKLOGS.index(self.backlog))
            queues = with_news(queues) if self._beacon_interval else queues
        lost = frozen(np.empty((len(topology.rates), 0), bool)) if topology.lost is None else topology.lost
        arrays = instance.arrivals, Channel(first, topology.rates, lost), by_link
        unsteered = _NOTHING, _NOTHING, _NO_TABLE, _NOTHING
        self.state = new_state(known, queues, *arrays, SELECTIONS.index(self.selection), unsteered)
        self._routed = None if topology.network.is_connected else routes_to(topology.network, known.destinations)
        self._move, self._followed, self._applied, self._steered = move, None, (), None
        vars(self).pop("_slot", None)

    @cached_property
    def _slot(self) -> plain.Slot:
        known, backoff = whole(self.known), self._signalling and self.instance.topologies[self._move].backoff
        beacons = new_beacons(self._beacon_interval, known.adjacency, known.destinations, self._routed)
        access = new_access(self._signalling, _NO_BACKOFF if backoff is None else backoff, known.rivals)
        return plain.new_slot(self.state, beacons, access)

    @property
    def _beacon_interval(self) -> int:
        return (self._signalling and self._signalling.beacons) or 0

    def _steered_slot(self, weights: Table | None, distances: Table, lifts: Table, threshold: Table) -> plain.Slot:
        """The slot, with the controls that only the plain loop reads. Tables are in the order of places."""
        follows, weights = weights is not None, _NOTHING if weights is None else weights
        beacons = self._slot.beacons._replace(follows_weights=follows, weights=weights, given=distances, lifts=lifts)
        return self._slot._replace(beacons=beacons, threshold=threshold)

    def _apply(self) -> None:
        """Bring the state's controls up to date for the next slot."""
        assert self.distances is not None
        if self._repairing is not None:
            graph, ends = self.known.adjacency, self.known.destinations
            repaired = self._finite(paths.neighbour_round(self.distances, graph, self._repairing, ends))
            if self.maintenance == "never-rising":
                repaired = np.minimum(repaired, self.distances)
            if np.array_equal(repaired, self.distances):
                self._repairing = None  # no later round would change anything
            else:
                self.distances = repaired
        weights, lifts, priority, next_hop, gain, threshold = self._controls
        if (self._signalling or threshold is not None or "_slot" in vars(self)) and self._steered is not self._controls:
            given = (self.distances, None if weights is None else lifts) if self._beacon_interval else (None, None)
            floor = _NOTHING if threshold is None else threshold
            vars(self)["_slot"] = self._steered_slot(weights, self._by_place(given[0]), self._by_place(given[1]), floor)
            self._steered = self._controls
        tables = self.distances, None if weights is None else lifts, priority, next_hop, gain
        if self._applied and all(map(operator.is_, tables, self._applied, strict=True)):
            return
        bias, by_node = self.distances if tables[1] is None else self.distances + tables[1], _NO_TABLE
        if self._routed is not None:  # a queue without a route neither sends nor attracts packets
            bias = np.where(self._routed, bias, BARRED)
            priority = np.where(self._routed, 1.0 if priority is None else priority, 0.0)
        if self.selection == "literal":
            by_node = in_whole_lines(*bias.shape)
            by_node[:, : bias.shape[1]] = bias
        by_place = self._by_place(bias), self._by_place(priority), self._by_place(next_hop)
        self._set_controls(*by_place, by_node, _NOTHING if gain is None else gain)
        self._applied = tables

    def _set_controls(self, bias: Table, priority: Table, next_hop: Table, by_node: Table, gain: Table) -> None:
        queues, demand, channel, offers, contest, *rest = whole(self.state)
        offers = Offers(offers.selection, bias, priority, next_hop, by_node, *offers[5:])
        self.state = State(queues, demand, channel, offers, contest._replace(gain=gain), *rest)
        self._applied, queues.counters[STEERED] = (), 1

    def _finite(self, distances: Table) -> Table:
        return distances if self._routed is None else np.where(self._routed, distances, limits.NO_ROUTE)

    def _as_table(self, places: NDArray[Any]) -> NDArray[Any]:
        return places.reshape(-1, self.state.queues.nodes).T

    def _by_place(self, table: NDArray[Any] | None) -> Table:
        """A table (nodes, commodities), or one row for all nodes, in the order of places."""
        if table is None:
            return _NOTHING
        self._as_table(places := zeros(len(self.state.queues.length), np.float64))[:] = table
        return places

    def __getstate__(self) -> dict[str, Any]:
        """A copy keeps only what carries over from slot to slot, and builds the rest of its state anew."""
        kept = {name: getattr(self, name) for name in ("instance", "backlog", "selection", "maintenance", "distances")}
        queues = whole(self.state.queues)
        queues = queues._replace(runs=queues.runs[: queues.counters[UNUSED]])
        return kept | {"queues": queues, "where": (self._move, self.state.channel.first, self.by_link)}

    def __setstate__(self, kept: dict[str, Any]) -> None:
        queues, (move, first, by_link) = kept.pop("queues"), kept.pop("where")
        vars(self).update(kept)
        self._start(move, first, by_link, with_room(queues, self.instance.packets))
