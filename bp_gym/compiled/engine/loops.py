"""The slot loops as other kernels call them.

The tuned loop is three kernels: for the paper's model on radios, for the same on wires, and for any episode.
All three are the same code. Where a kernel has ruled cases out, the compiler drops them, and it runs a tenth faster.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.engine import plain
from bp_gym.compiled.engine.offers import HELD
from bp_gym.compiled.engine.queues import QUEUE
from bp_gym.compiled.engine.state import State
from bp_gym.compiled.engine.tuned import MANY_PLACES, run_slots
from bp_gym.compiled.jit import builder, fixed_types, kernel, specialised
from bp_gym.compiled.jit.pins import PIN_WORDS, entry_of, kind_of, pin, pinned, store

ANY, BASIC_RADIOS, BASIC_WIRES = range(3)
_FOUND: dict[Any, Any] = {}  # the kind of every `State`, and each loop's address. They are slow to find.


@builder
def loop_for(state: State) -> int:
    """The basic loops serve the paper's model at the paper's sizes, with no control but the bias."""
    queues, _, channel, offers, contest, plan, _ = state
    (_, dues), (_, lossy) = queues.dues.shape, channel.lost.shape
    if offers.selection != HELD or queues.kind != QUEUE or len(queues.length) > MANY_PLACES:
        return ANY
    if lossy or dues or len(queues.deadline) or len(queues.buffer):
        return ANY
    if len(offers.priority) or len(offers.next_hop) or len(contest.gain):
        return ANY
    if len(plan.turns):
        return ANY if len(contest.rivals.link) else BASIC_WIRES
    return BASIC_RADIOS


@kernel
def _any(kind: Any, address: int, stop: int) -> None:
    run_slots(pinned(address, kind), stop)


@kernel
def _basic_radios(kind: Any, address: int, stop: int) -> None:
    state = pinned(address, kind)
    if loop_for(state) == BASIC_RADIOS:
        run_slots(state, stop)


@kernel
def _basic_wires(kind: Any, address: int, stop: int) -> None:
    state = pinned(address, kind)
    if loop_for(state) == BASIC_WIRES:
        run_slots(state, stop)


@kernel
def _plain(kind: Any, address: int, stop: int) -> None:
    state, slot = pinned(address, kind)
    plain.run_slots(state, slot, stop)


@fixed_types
@kernel
def _pin(words: NDArray[np.int64], state: State) -> int:
    return pin(words, state)


_LOOPS = _any, _basic_radios, _basic_wires
_CALLS = tuple(map(fixed_types, _LOOPS))


def run(state: State, stop: int) -> None:
    """`run_slots`, for Python."""
    words = np.empty(PIN_WORDS, np.int64)
    _CALLS[loop_for(state)](_kind(lambda: kind_of(state)), _pin(words, state), stop)


def address_of_loop(loop: int, find_kind: Callable[[], Any]) -> int:
    """The address by which other kernels call a loop. `find_kind` gives the kind of a `State`."""
    return _FOUND.get(loop) or _FOUND.setdefault(loop, entry_of(_LOOPS[loop], _kind(find_kind)))


def pin_plain_loop(state: State, slot: plain.Slot) -> tuple[int, NDArray[np.int64]]:
    """The address by which other kernels call the plain loop, and the words whose address they must give it."""
    if _plain not in _FOUND:
        _FOUND[_plain] = entry_of(_plain, kind_of((state, slot)))
    specialised(store, plain.Slot, glue=True)(words := np.empty(PIN_WORDS, np.int64), (state, slot))
    return _FOUND[_plain], words


def _kind(find: Callable[[], Any]) -> Any:
    return _FOUND[State] if State in _FOUND else _FOUND.setdefault(State, find())
