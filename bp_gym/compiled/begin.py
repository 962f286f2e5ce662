"""The resets of many episodes in one call, without the GIL.

A reset has *stages*: a `Draw`, perhaps its `Luck`, and an `Order`. Each is a named tuple with an `arena`, whose class
has the inline function `carry_out(drawn)`. They are compiled apart, so a program waits only for the stages it needs.

An action and a view each bring a *maker*: a named tuple whose class has the builder `make`. An action's maker gives the
decoder, from `(known, arena)`. A view's maker gives the observer and the links' static features, from
`(known, steering, arena)`.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.batch import Member, Scoring, new_member, new_progress
from bp_gym.compiled.draws.instances import Drawn
from bp_gym.compiled.engine.offers import LITERAL
from bp_gym.compiled.engine.queues import empty_queues
from bp_gym.compiled.engine.state import Channel, new_state
from bp_gym.compiled.engine.steering import steering_for
from bp_gym.compiled.jit import inline, method, signed, specialised
from bp_gym.compiled.jit.arena import GaveUp, zeros
from bp_gym.compiled.jit.pins import PIN_WORDS, claim, kind_made_by, kind_of, pin, pinned, store
from bp_gym.compiled.scores import Counts
from bp_gym.constants import LINK_COUNTS

# The words of an arena at which its `Drawn` and its `Begun` are pinned, and at which its arrays start.
DRAWN, BEGUN, ARRAYS = range(8, 8 + 3 * PIN_WORDS, PIN_WORDS)
NOTHING_DRAWN = kind_of(())
_KINDS: dict[Any, Any] = {}  # of the stages of each kernel. They are slow to find and to hash.
OnThreads = Callable[[Callable[[], Any]], Any]
_carry_out_of, _make_of = method("carry_out"), method("make")


class Begun(NamedTuple):
    member: Member  # first, so that it has the same address
    static: NDArray[np.float32]


class Order(NamedTuple):
    """The last stage of a reset: it makes the engine, the observer and the decoder."""

    action: Any  # its maker
    view: Any
    sets: tuple[int, ...]  # as `steering.flags_of` gives them
    history_rows: int
    backlog: int
    selection: int
    interval: int
    scoring: Scoring
    shown: NDArray[np.uint8]
    arena: Counts

    @inline
    def carry_out(self, drawn: Drawn) -> Begun:
        known, arena, links = drawn.known, self.arena, len(drawn.known.links)
        steering = steering_for(known.adjacency, known.destinations, self.sets, self.selection == LITERAL, arena)
        observer, static = _make_of(self.view)(self.view, known, steering, arena)
        decoder = _make_of(self.action)(self.action, known, arena)
        queues, channel = (
            empty_queues(known, drawn.packets, self.backlog, arena),
            Channel(signed(0), drawn.rates, drawn.lost),
        )
        controls = steering.bias, steering.priority, steering.routes.distances, steering.gain
        counts, progress = zeros((LINK_COUNTS, links), np.int64, arena), new_progress(self.history_rows, links, arena)
        state = new_state(known, queues, drawn.arrivals, channel, counts, self.selection, controls, arena)
        fixed = self.shown, self.interval, self.scoring, known.loss, drawn.packets
        return Begun(new_member(state, progress, steering, fixed, observer, decoder, arena), static)


class Stage:
    """A pinned stage, which pins its result at that word of its arena. Its class and `classes` settle its kind."""

    def __init__(self, stage: Any, word: int, *classes: type) -> None:
        self._kept, self.word = (stage, words := np.empty(PIN_WORDS, np.int64)), word
        self.address: int = specialised(store, type(stage), *classes, glue=True)(words, stage)
        self.run = specialised(_run_stages, type(stage), *classes, glue=True)
        self.kind = _KINDS.get(self.run) or _KINDS.setdefault(self.run, kind_of(stage))


def run_stages(stages: Sequence[Stage | None], before: Any, is_sound: NDArray[np.bool_], on_threads: OnThreads) -> Any:
    """Carry out stages of one kind. Each reads the value of the kind `before` that its arena has at the word DRAWN.

    Gives the kind of the results. A stage that gives up clears its entry of `is_sound`, and a stage whose entry is
    already clear is passed over.
    """
    one, counter = next(filter(None, stages)), np.zeros(1, np.int64)
    addresses = np.array([stage.address if stage else 0 for stage in stages])

    def work() -> Any:
        while True:
            with contextlib.suppress(GaveUp):  # the next call goes on with the other stages
                return one.run(one.kind, before, one.word, addresses, is_sound, counter)

    return on_threads(work)


def _run_stages(
    kind: Any, before: Any, word: int, addresses: Counts, is_sound: NDArray[np.bool_], counter: Counts
) -> Any:
    while True:
        index = claim(counter)
        if index >= len(addresses):
            return kind_made_by(_carry_out_of(kind), kind, before)
        if addresses[index] and is_sound[index]:
            stage, is_sound[index] = pinned(addresses[index], kind), False
            drawn = pinned(signed(stage.arena.ctypes.data) + 8 * DRAWN, before)
            pin(stage.arena[word:], _carry_out_of(kind)(stage, drawn))
            is_sound[index] = True
