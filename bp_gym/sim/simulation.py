"""Running an instance, at once or a range of slots at a time."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bp_gym import limits
from bp_gym.errors import BpGymError, Unavailable, check_whole
from bp_gym.sim import past
from bp_gym.sim.controls import Controls
from bp_gym.sim.guard import FutureGuard
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.result import Result
from bp_gym.sim.schedulers import Scheduler
from bp_gym.sim.stepper import RULES, Stepper

Control = ArrayLike | Callable[[Topology], ArrayLike | None] | None


class Simulation:
    """An episode in progress. Queues carry over from one `advance` to the next.

    Args:
        instance: What to route.
        backlog: What a queue reports: `queue`, `expq`, `hol` or `sjb`.
        selection: How a link chooses what to send: `held`, `literal`, `released` or `shared`.
        maintenance: How the bias follows new weights or links: `ideal`, `neighbour` or `never-rising`.
        engine: `compiled`, the default, or `reference`. Their results are equal.
        scheduler: In place of greedy scheduling, a function that is called once a slot with the utilities (links,)
            and the conflicts (conflicts, 2), and gives a boolean for each link. Links that do not contend have the
            utility 0, and stay silent.
        record: Whether results keep `backlog` and `packet_table()`. It is slower, and changes nothing else.

    Attributes:
        memo: A dict in which your controller may keep things between its calls. A copy gets its own.
    """

    def __init__(
        self,
        instance: Instance,
        *,
        backlog: str = "queue",
        selection: str = "held",
        maintenance: str = "ideal",
        engine: str | None = None,
        scheduler: Scheduler | None = None,
        record: bool = False,
    ) -> None:
        self._stepper = Stepper.start(
            instance, (backlog, selection, maintenance), engine or "compiled", scheduler, record
        )
        self._guard, self._lent = FutureGuard(), False
        self.memo: dict[Any, Any] = {}

    @property
    def instance(self) -> Instance:
        """What is routed."""
        return self._guard.lend(self._stepper.instance) if self._lent else self._stepper.instance

    @property
    def slot(self) -> int:
        """The number of slots that have run."""
        return self._stepper.slot

    @property
    def next_move(self) -> int:
        """The slot in which the links change next, or else the episode ends."""
        return self._stepper.next_move

    @property
    def lasts(self) -> int:
        """Another name of `next_move`."""
        return self._stepper.next_move

    @property
    def topology(self) -> Topology:
        """The topology of the next slot, or the last one once all slots have run."""
        return self.instance.topologies[self._stepper.moves]

    @property
    def present(self) -> NDArray[np.intp]:
        """(links,): where the links of `topology` stand in a result's arrays."""
        return self._stepper.present.copy()

    @property
    def rules(self) -> dict[str, str]:
        """Its `backlog`, `selection` and `maintenance`."""
        return {name: getattr(self._stepper.engine, name) for name in RULES}

    @property
    def done(self) -> bool:
        """Whether all slots have run."""
        return self._stepper.done

    @property
    def queues(self) -> NDArray[np.int64]:
        """(nodes, commodities): a copy of the packets in every queue. Columns follow `instance.destinations`."""
        return self._stepper.engine.lengths.astype(np.int64, "C")

    @property
    def dropped(self) -> NDArray[np.int64]:
        """(nodes, commodities): the packets that overflowed or expired, by the queue in which they last stood."""
        return self._stepper.engine.dropped.astype(np.int64, "C")

    @property
    def slack(self) -> NDArray[np.float64]:
        """(nodes,): the least share of its deadline that a packet there has left, or else 1."""
        return self._stepper.engine.slack.min(axis=1)

    @property
    def distances(self) -> NDArray[np.float64] | None:
        """(nodes, commodities): each node's own distances under beacons. It is None without them, or before slot 0."""
        distances = self._stepper.engine.news[0]
        return distances.copy() if self.slot and len(distances) else None

    @property
    def stepper(self) -> Stepper:
        """What runs the slots, for the package's environments. A controller may not have it."""
        if id(self) in self._guard.deciding:
            raise Unavailable("A controller gives Controls, and may not run slots. To plan, advance forecast(seed).")
        self._guard.saw_future |= self._lent  # a policy's copy is about to meet the true arrivals
        return self._stepper

    def past_arrivals(self, slots: int) -> NDArray[np.int32]:
        """(slots, flows): the packets that arrived in up to that many of the last slots, oldest first."""
        return self._stepper.instance.arrivals[self._slots_ago(slots) : self.slot].copy()

    def past_rates(self, slots: int) -> NDArray[np.int16]:
        """(slots, links): likewise, the real-time rates of the present links. It is 0 where a link was not there."""
        return past.past_rates(self._stepper.instance, self._stepper.moves, self._slots_ago(slots), self.slot)

    def forecast(self, seed: int | np.random.Generator, slots: int | None = None) -> Simulation:
        """A simulation with the present queues and counts, whose future is drawn from what an agent may know.

        Its links never change. Flows send at their mean rates, links carry theirs with the spread that they have lately
        shown, and losses are independent. Advance it to try controls out: that is no look at the future. With `slots`,
        its episode ends after at most that many more, and the rest costs nothing.
        """
        rng = seed if isinstance(seed, np.random.Generator) else np.random.default_rng(check_whole("seed", seed, 0))
        stepper = self._stepper.forecast(rng, limits.SLOTS if slots is None else check_whole("slots", slots, 1))
        return around(stepper, self)

    def advance(
        self,
        weights: ArrayLike | None = None,
        slots: int | None = None,
        bias: ArrayLike | None = None,
        priority: ArrayLike | None = None,
        next_hop: ArrayLike | None = None,
        gain: ArrayLike | None = None,
        threshold: ArrayLike | None = None,
    ) -> None:
        """Run `slots` slots, or fewer if a move or the end comes first. None runs until then.

        The other arguments are the fields of `Controls`. They hold for this call only. If one is refused, nothing
        has changed.
        """
        self.stepper.advance(Controls(weights, bias, priority, next_hop, gain, threshold), slots)

    def result(self) -> Result:
        """The result of the slots so far."""
        return self._stepper.result(self.instance, self._guard.saw_future)

    @contextmanager
    def lent(self) -> Iterator[None]:
        """While a `Policy` drives it: no one else runs slots, and the instance is a copy that notes a look ahead."""
        before, self._lent, self._guard.moves = self._lent, True, self._stepper.moves
        self._guard.deciding.add(id(self))
        try:
            yield
        finally:
            self._guard.deciding.discard(id(self))
            self._lent = before

    def __copy__(self) -> Simulation:
        """Queues have one owner, so even a shallow copy gets its own. It shares the instance."""
        shared = self._stepper.instance, self._stepper.scheduler
        return copy.deepcopy(self, {id(value): value for value in shared} | {id(self.memo): dict(self.memo)})

    def _slots_ago(self, slots: int) -> int:
        return max(self.slot - check_whole("slots", slots, 0), 0)


def around(stepper: Stepper, like: Simulation | None = None) -> Simulation:
    """A simulation of that stepper, with an empty `memo`, that has seen no future. It has the class of `like`."""
    other = object.__new__(type(like) if like else Simulation)
    vars(other).update(vars(like) if like else {}, _stepper=stepper, _guard=FutureGuard(), _lent=False, memo={})
    return other


def simulate(
    instance: Instance,
    weights: Control = None,
    backlog: str = "queue",
    selection: str = "held",
    *,
    bias: Control = None,
    priority: Control = None,
    next_hop: Control = None,
    gain: Control = None,
    threshold: Control = None,
    maintenance: str = "ideal",
    engine: str | None = None,
    scheduler: Scheduler | None = None,
    record: bool = False,
) -> Result:
    """Run all slots of an instance, and give the `Result`.

    Each control may also be a function from a `Topology` to its value. If links change, `weights`, `gain` and
    `threshold` must be. `Controls` says more of them, and `Simulation` of the rest.

    Args:
        instance: What to route.
        weights: (links,), in packets: the bias is the shortest-path distance under them. None is no bias.
        backlog: What a queue reports.
        selection: How a link chooses what to send.
        bias: (nodes, commodities), in packets: it adds to the shortest paths, or without `weights`, is the bias.
        priority: (nodes, commodities) or (commodities,): factors on the sender's pressure.
        next_hop: (nodes, commodities): the only neighbour that a queue may send to.
        gain: (links,): factors on the utilities.
        threshold: (links,): a link contends for the air only if its utility is above this.
        maintenance: How the bias follows new links.
        engine: `compiled` or `reference`.
        scheduler: In place of greedy scheduling.
        record: Whether the result keeps `backlog` and `packet_table()`.
    """
    rules: dict[str, Any] = {"backlog": backlog, "selection": selection, "maintenance": maintenance}
    simulation = Simulation(instance, **rules, engine=engine, scheduler=scheduler, record=record)
    for name, by_link in (("weights", weights), ("gain", gain), ("threshold", threshold)):
        if instance.moves and not (by_link is None or callable(by_link)):
            raise BpGymError(f"Links change in this instance. Give {name} as a function of the topology.")
    controls = weights, bias, priority, next_hop, gain, threshold
    while not simulation.done:
        now = [control(simulation.topology) if callable(control) else control for control in controls]
        simulation.advance(now[0], None, *now[1:])
    return simulation.result()
