"""The step of an episode. The compiled batch takes it where it can, and one general path in Python takes the rest."""

import operator
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.batch import IDLE, MOVED, SHOW, STEP, Pin, new_member
from bp_gym.compiled.begin import OnThreads
from bp_gym.compiled.jit import HAS_PRIVATE_LAYER
from bp_gym.compiled.jit.pins import whole
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Interface, is_own
from bp_gym.envs.output import info_of, new_output
from bp_gym.envs.tables import TableAction, TableView, layout_of
from bp_gym.envs.threads import Threads, for_each
from bp_gym.errors import BpGymError
from bp_gym.sim.engine import CompiledEngine
from bp_gym.sim.stepper import RUNNING

_NO_ACTIONS = np.empty((0, 0))


def step_alone(episode: Episode, action: Any) -> tuple[Any, float, dict[str, Any]]:
    """One step of a single environment, which is a batch of one. Gives the observation, the reward and `info`."""
    if pin := pin_of(episode):
        values = cast(TableAction, episode.interface.action).values(episode, action)
        (batch := Batch([episode], [pin], gathered=False)).step(values[None])
        output, observation = batch.output, batch.observation(0)
    else:
        episode.act(action)
        episode.advance()
        output, observation = episode.report(earning=True), episode.observe()
    return observation, output.rewards.item(), info_of(output)


def show_alone(episode: Episode) -> tuple[Any, dict[str, Any]]:
    """The observation and `info` of a single environment as it stands."""
    if pin := pin_of(episode):
        (batch := Batch([episode], [pin], gathered=False)).show([0])
        return batch.observation(0), info_of(batch.output)
    return episode.observe(), episode.info()


def is_compiled(interface: Interface) -> bool:
    """Whether the view and the action have kernels that do all their work. A user's subclass may do more."""
    view, action = interface[:2]
    tables = isinstance(view, TableView) and isinstance(action, TableAction)
    return tables and is_own(view) and is_own(action) and not getattr(view, "team", False)


def pin_of(episode: Episode) -> Pin | None:
    """The episode as a batch can step it, or None if its slots need Python or have all run."""
    stepper, pin = episode.stepper, episode.pin
    if pin is not None and pin.state is stepper.engine.state:
        return pin
    engine, (view, action, *_) = stepper.engine, cast(Any, episode.interface)
    plain = isinstance(engine, CompiledEngine) and engine.maintenance == "ideal"
    plain = plain and stepper.recording is None and stepper.scheduler is None
    if not (HAS_PRIVATE_LAYER and plain and is_compiled(episode.interface)) or stepper.done:
        return None
    if stepper.is_running:
        raise BpGymError(RUNNING)
    if stepper.instance.max_links > episode.padding.links:
        return None
    episode.follow_moves()
    steering, display = action.steering(episode), view.display(episode)
    fixed = display.memory, episode.interval, episode.scoring, episode.known.loss, stepper.instance.packets
    kernels = whole(display.observer), episode.kept(action.decoder, episode)
    state, slot = engine.expose(steering)
    episode.pin = Pin.of(new_member(state, whole(episode.progress), steering, fixed, *kernels), slot)
    return episode.pin


class Batch:
    """One step of episodes that have one interface. An episode whose pin is None sits the step out.

    Unless `gathered`, the observations stay in the episodes' displays, and no array of all of them is made.
    """

    def __init__(self, episodes: list[Any], pins: list[Any], gathered: bool = True) -> None:
        self.episodes, self._pins, (self._view, _, _, padding) = episodes, pins, cast(Any, episodes[0].interface)
        self._layout = layout_of(self._view, padding) if gathered else None
        shown = (self._layout.size, self._layout.places) if self._layout else ()
        self.output = new_output(len(episodes), padding.links, *shown)

    def step(self, values: NDArray[np.float64], threads: Threads | None = None, task: int = STEP) -> list[int]:
        """Take one row of `values` as each episode's action, once or to REPEAT. Gives the episodes that have ended."""
        status = np.array([task if pin else IDLE for pin in self._pins])
        moved: list[int] = []
        ended: list[int] = []
        if self._run(status, values, threads.shared if threads else operator.call):
            for index, found in enumerate(status.tolist()):
                if found >= MOVED:
                    self._pins[index].state = None  # its topology has run out
                    (moved if found == MOVED else ended).append(index)
        for index in moved:
            self.episodes[index].stepper.follow_links()
        if moved:
            self.show(moved)
        earning = [
            index for index, episode in enumerate(self.episodes) if episode.compiled_reward < 0 and status[index]
        ]
        if earning:
            for_each(threads, lambda index: self.output.rewards.put(index, self.episodes[index].earn()), earning)
        return ended

    def release(self, indices: Sequence[int]) -> None:
        """Let go of those episodes, so that the next ones can have their memory."""
        for index in indices:
            self.episodes[index] = self._pins[index] = None

    def replace(self, episodes: Mapping[int, Episode]) -> None:
        """Put new episodes in those places, and show them."""
        for index, episode in episodes.items():
            self.episodes[index] = episode
        self.show(list(episodes))

    def show(self, indices: Sequence[int]) -> None:
        """Write those episodes into the output as they stand."""
        status = np.zeros(len(self.episodes), np.int64)
        for index in indices:
            self._pins[index], status[index] = pin_of(self.episodes[index]), SHOW
        self._run(status, _NO_ACTIONS, operator.call)

    def observation(self, index: int) -> Any:
        return self._view.observation(self.episodes[index].display.parts, self.episodes[index])

    def observations(self) -> Any:
        return self._layout and self._view.observations(
            self._layout.split(self.output.shown, len(self.episodes)), self.episodes
        )

    def _run(self, status: NDArray[np.int64], values: NDArray[np.float64], on_threads: OnThreads) -> bool:
        """Call the compiled step. Gives whether the topology of any episode has run out."""
        pins, counter = self._pins.copy(), np.zeros(1, np.int64)
        addresses = np.array([pin.address if pin else 0 for pin in pins])
        # Each thread holds on to the pins, and so to their memory, even if a Ctrl-C ends this call first.
        return bool(on_threads(lambda: next(filter(None, pins)).step(addresses, values, self.output, status, counter)))
