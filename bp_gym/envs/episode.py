"""One episode: observe, act, advance, score. Environments, vectors, policies and animations all drive it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled import history
from bp_gym.compiled.batch import ACTED, DUE, STEPS, Now, Output, Scoring, Tallies, new_progress, report
from bp_gym.compiled.jit.pins import whole
from bp_gym.compiled.known import Known
from bp_gym.envs.interface import Decision, Interface, Padding, most_slots
from bp_gym.envs.output import bits_of, info_of, new_output
from bp_gym.envs.rewards import Baseline, Outcome, Reward, compiled_reward, get_reward
from bp_gym.errors import BpGymError
from bp_gym.sim.result import Result
from bp_gym.sim.schemes import Scheme
from bp_gym.sim.simulation import Simulation

_NOTHING = np.empty(0)


class Episode:
    """A simulation as an agent meets it. Python and the compiled batch step the same arrays, and reading changes none.

    Args:
        simulation: It must have the scheme's backlog.
        interface: What the agent sees, what its actions mean, and when it acts.
        scheme: How duty cycles become link weights.
        reward: What a step earns.
        baseline: The scheme that a reward may compare with.
        mishaps: The counts that `info` has, of those in `MISHAPS`.
        progress: The `Progress` that a compiled reset has made. By default, the episode makes its own.

    Attributes:
        compiled_reward: The reward's place in `scores.REWARDS`, or -1 if Python works it out.
        display: For a view of tables, the arrays that it keeps up to date on the present topology.
        pin: Where the compiled batch finds this episode. `batch.pin_of` keeps it up to date.
    """

    decision: Decision | None = None
    display: Any = None
    pin: Any = None
    _result: Result | None = None
    _during: Any = None  # the rates, first slot, counts and losses of the links on which the agent last acted
    _all_links: Any = None  # the history of every link so far, as of the last move

    def __init__(
        self,
        simulation: Simulation,
        interface: Interface,
        scheme: Scheme,
        reward: str | Reward = "latency",
        baseline: Scheme | None = None,
        mishaps: tuple[str, ...] = (),
        progress: Any = None,
    ) -> None:
        self.simulation, self.interface, self.scheme, self.reward = simulation, interface, scheme, reward
        self.compiled_reward, self.mishaps = compiled_reward(reward), mishaps
        stepper = self.stepper = simulation.stepper
        self._present, self._moves, self._baseline = (
            stepper.present,
            stepper.moves,
            baseline and Baseline(stepper, baseline),
        )
        self._kept: dict[Any, Any] = {}
        self.progress = progress or new_progress(
            getattr(interface.view, "history_rows", history.SHORT_ROWS), self.num_links
        )
        if not progress:
            self.clock[[ACTED, DUE]] = stepper.slot

    @property
    def clock(self) -> NDArray[np.int64]:
        """The slot in which the agent last acted, the slot in which it is due again, and the steps so far."""
        return self.progress.clock

    @property
    def history(self) -> NDArray[np.float64]:
        """(rows, present links): what `compiled.history` keeps of each link."""
        return self.progress.history

    @property
    def done(self) -> bool:
        return self.stepper.done

    @property
    def is_due(self) -> bool:
        """Whether the agent must act before more slots can run."""
        return self.stepper.slot >= self.clock.item(DUE)

    @property
    def interval(self) -> int:
        """The most slots between two actions."""
        return most_slots(self.interface.timing)

    @property
    def num_links(self) -> int:
        """The number of links in the present topology."""
        return len(self.stepper.present)

    @property
    def sizes(self) -> Padding:
        """The numbers of present links, of nodes and of commodities."""
        known = self.stepper.known
        return Padding(self.num_links, len(known.adjacency.order), len(known.destinations))

    @property
    def padding(self) -> Padding:
        """The interface's padding, or if it has none, the present sizes."""
        return self.interface.padding or self.sizes

    @property
    def known(self) -> Known:
        """What the makers of views and actions read of the present topology."""
        return whole(self.stepper.known)

    @property
    def scoring(self) -> Scoring:
        return Scoring(self.compiled_reward, bits_of(self.mishaps), self.stepper.counts_elsewhere)

    @property
    def result(self) -> Result:
        """The result of the slots so far."""
        if self._result is None or self._result.slots != self.stepper.slot:
            self._result = self.simulation.result()
        return self._result

    @property
    def predicted(self) -> NDArray[np.float64]:
        """The agent's duty cycles, averaged over the slots so far, for each of `result.links`."""
        self.follow_moves()
        return self._of_all_links()[history.PREDICTED] / max(self.stepper.slot, 1)

    def recent_duty_cycles(self) -> NDArray[np.float64]:
        """(links,): the share of the last step's slots in which each present link was scheduled."""
        return self.history[history.DUTY].copy()

    def kept(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """The value of `make(*arguments)`, worked out once for each topology. A copied episode works it out again."""
        if make not in self._kept:
            self._kept[make] = make(*arguments)
        return self._kept[make]

    def static(self, make: Callable[..., Any], *arguments: Any) -> Any:
        """The value of `make(simulation, *arguments)`, worked out once for each topology."""
        return self.kept(make, self.simulation, *arguments)

    def now(self) -> Now:
        """The present, as the kernels of views and actions read it."""
        engine, slack, by_place = self.stepper.engine, _NOTHING, _NOTHING
        if (known := self._kept.get(Now)) is not None and known.slot == engine.slot:
            return known
        if len(self.history) >= history.LONG_ROWS:
            slack, by_place = (table := np.ascontiguousarray(engine.slack.T)).min(axis=0), table.reshape(-1)
        queues = np.ascontiguousarray(engine.lengths.T, np.float64).reshape(-1), engine.queued, slack, by_place
        news = (engine.heads, *engine.news) if len(self.history) >= history.LOCAL_ROWS else ()
        now = self._kept[Now] = Now(engine.slot, self.stepper.slots, *queues, engine.by_flow, self.history, *news)
        return now

    def observe(self) -> Any:
        """What the agent sees now."""
        self.follow_moves()
        return self.interface.view.observe(self)

    def act(self, action: Any) -> None:
        """Take the action that steers the slots until the agent is due again."""
        self.follow_moves()
        self.decision, slot = self.interface.action.decide(self, action), self.stepper.slot
        self._during = (
            self.stepper.topology.rates,
            self.stepper.first,
            self.stepper.engine.by_link,
            self.stepper.known.loss,
        )
        self.clock[ACTED], self.clock[DUE] = slot, min(slot + self.interval, self.stepper.next_move)

    def advance(self, slots: int | None = None) -> None:
        """Run `slots` slots, or fewer if the agent is due first. None runs until then."""
        assert self.decision is not None
        stepper, (controls, duty_cycles), due = self.stepper, self.decision, self.clock.item(DUE)
        slots = min(slots or limits.SLOTS, due - stepper.slot)
        stepper.advance(controls, slots)
        if duty_cycles is not None:
            self.history[history.PREDICTED] += duty_cycles * slots
        if stepper.slot >= due:
            self.end_step()

    def end_step(self) -> None:
        """Remember the slots since the agent acted, and go on to the present links."""
        assert self.decision is not None
        (rates, first, counts, loss), acted, weights = self._during, self.clock.item(ACTED), self.decision.controls[0]
        wanted = weights is not None and len(self.history) >= history.FULL_ROWS
        slots = min(self.stepper.slot, first + len(rates)) - acted
        given = np.array(weights, np.float64) if wanted else _NOTHING
        history.remember(self.history, counts, rates, acted - first, slots, loss, given)
        self.clock[STEPS] += 1
        self.follow_moves()

    def report(self, earning: bool = False) -> Output:
        """The metrics and counts of the slots so far. If it is `earning`, the reward is the change in the score."""
        stepper, engine, packets = self.stepper, self.stepper.engine, self.stepper.instance.packets
        counts = engine.by_link, engine.by_flow, engine.beacons
        tallies = Tallies(*counts, packets, engine.slot, stepper.slots, engine.backlog_sum)
        output = new_output(1, max(self.padding.links, self.num_links))
        report(output, 0, tallies, whole(self.progress), self.scoring, earning, np.empty(len(packets)))
        if earning and self.compiled_reward < 0:
            output.rewards[0] = self.earn()
        return output

    def earn(self) -> float:
        """The change in the score since the last call, for a reward that Python works out."""
        assert self._baseline
        score = float(get_reward(self.reward)(Outcome(self.result, self.predicted, self._baseline)))
        if not math.isfinite(score):
            raise BpGymError(f"The reward function returned {score}. It must return a finite number.")
        change, self.progress.earned[0] = score - self.progress.earned.item(), score
        return change

    def info(self) -> dict[str, Any]:
        return info_of(self.report())

    def follow_moves(self) -> None:
        """Carry the history over to the present links. A link that was absent in a step has no history of that step."""
        if self._moves != self.stepper.moves:
            self._all_links = self._of_all_links()
            self._present, self._moves, self._kept, self.display = self.stepper.present, self.stepper.moves, {}, None
            self.progress = self.progress._replace(history=self._all_links.take(self._present, axis=1))

    def __getstate__(self) -> dict[str, Any]:
        # A pin holds addresses, and the copies of a display's arrays would no longer share one buffer.
        return vars(self) | {"progress": whole(self.progress), "_kept": {}, "display": None, "pin": None}

    def _of_all_links(self) -> NDArray[np.float64]:
        table = np.zeros((len(self.history), len(self.stepper.links)))
        if self._all_links is not None:
            table[:, : self._all_links.shape[1]] = self._all_links
        table[[row for row in history.OF_THE_LAST_STEP if row < len(table)]] = 0
        table[:, self._present] = self.history
        return table
