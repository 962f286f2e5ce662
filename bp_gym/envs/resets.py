"""The beginning of the next episodes. Compiled code begins those that it can, and Python begins the same otherwise."""

import sys
from collections.abc import Callable, Collection, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import rounded_up
from bp_gym.compiled.batch import Pin, Scoring, step_for
from bp_gym.compiled.begin import ARRAYS, BEGUN, DRAWN, NOTHING_DRAWN, Order, Stage, run_stages
from bp_gym.compiled.draws.instances import Draw
from bp_gym.compiled.draws.luck import STREAMS, Luck
from bp_gym.compiled.engine.steering import flags_of
from bp_gym.compiled.jit.arena import USED, aligned
from bp_gym.compiled.jit.lanes import CACHE_LINE
from bp_gym.compiled.jit.numpy_random import address_of, serves_kernels
from bp_gym.compiled.jit.pins import Blocks, Reader, reader
from bp_gym.constants import BACKLOGS, SELECTIONS
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import most_slots
from bp_gym.envs.output import bits_of
from bp_gym.envs.rewards import compiled_reward
from bp_gym.envs.setup import Setup
from bp_gym.envs.tables import Display, TableView, layout_of
from bp_gym.envs.threads import Threads, for_each
from bp_gym.scenarios.recipe import Numbers
from bp_gym.scenarios.scenario import draw_radius_and_size
from bp_gym.seeds import own_stream
from bp_gym.sim.engine import CompiledEngine
from bp_gym.sim.simulation import around
from bp_gym.sim.stepper import Stepper
from bp_gym.sim.traffic import flow_counts

_READERS: dict[Any, tuple[Any, ...]] = {}  # for each kernel that carries out orders


def begin_next(envs: Mapping[int, Any], threads: Threads | None = None) -> None:
    """Start the next episode in each environment, without observing it. They must have one interface."""
    in_order = share_a_generator(envs.values()) or any(env.setup.has_users_draws for env in envs.values())
    scenarios, starting = {}, {}
    for index, env in envs.items():
        setup = env.setup if in_order else env.setup.pick(env.np_random)
        scenarios[index] = setup.scenario
        if not in_order and _can_begin(env, setup):
            starting[index] = env.np_random.bit_generator.state, _open_workspace(env, setup)
    episodes = _begin_all([workspace for _, workspace in starting.values()], threads) if starting else []
    for (index, (state, _)), episode in zip(starting.items(), episodes, strict=True):
        if episode:
            envs[index].episode = episode
            del scenarios[index]
        else:  # a rare instance outgrows its arena or a limit. Python draws it again, and names any cause.
            envs[index].np_random.bit_generator.state = state
    for_each(
        threads,
        lambda index: envs[index].begin(scenarios[index].draw(envs[index].np_random)),
        list(scenarios),
        in_order,
    )


def share_a_generator(envs: Collection[Any]) -> bool:
    """Whether two environments have one generator. The order of their resets then decides their instances."""
    return len(envs) > 1 and len({id(env.np_random.bit_generator) for env in envs}) < len(envs)


def _can_begin(env: Any, setup: Setup) -> bool:
    """Whether compiled code can begin the episode. It would pass over a subclass's own `begin`."""
    usual = env.begin.__module__.startswith("bp_gym.") and serves_kernels(env.np_random)
    return usual and setup.numbers is not None


def _open_workspace(env: Any, setup: Setup) -> Workspace:
    """Make the first draws of an instance, and give the environment an empty workspace for the rest."""
    (radius, nodes), workspace = draw_radius_and_size(setup.scenario, rng := env.np_random), env.workspace
    if fits := workspace and workspace.setup is setup and workspace.nodes == nodes:
        env.episode = None
    if not fits or workspace.is_in_use():
        workspace = env.workspace = Workspace(env.setup, setup, nodes)
    workspace.open(rng, radius)
    return workspace


class Workspace:
    """The memory in which compiled code begins an episode of `setup`, one of the tasks of `owner`, on that many nodes.

    The next such episode uses it again, unless anything still refers to the last one.
    """

    def __init__(self, owner: Setup, setup: Setup, nodes: int) -> None:
        self.owner, self.setup, self.nodes, self.numbers = owner, setup, nodes, cast(Numbers, setup.numbers)
        view, action, timing, padding = cast(Any, (terms := owner.terms).interface)
        size = 8 * ARRAYS + self.numbers.bytes_for(nodes, view.bytes_per_link)
        arena = self._arena = aligned(rounded_up(size, CACHE_LINE), CACHE_LINE).view(np.int64)
        layout, interval = layout_of(view, padding), most_slots(timing)
        self._shown = np.empty(layout.size, np.uint8)
        self._parts, self._address = layout.split(self._shown), arena.ctypes.data
        self._radius, self._addresses = np.empty(1), np.zeros(1 + len(STREAMS), np.int64)
        self._generators: list[np.random.Generator] = []  # those at `_addresses`, which must stay alive
        flows = flow_counts(nodes, cast(Any, setup.scenario.flows_per_node))
        self.draw = Stage(Draw(self.numbers.recipe, nodes, flows, self._radius, self._addresses[:1], arena), DRAWN)
        self.luck = (
            Stage(Luck(self.numbers.chances, self._addresses[1:], arena), DRAWN) if self.numbers.streams else None
        )
        makers = action.maker(terms.scheme, padding), view.maker(self._parts, terms.scheme, interval)
        rules = view.history_rows, BACKLOGS.index(terms.scheme.backlog), SELECTIONS.index(terms.selection), interval
        scoring = Scoring(compiled_reward(owner.reward), bits_of(owner.scenario.mishaps))
        order = Order(*makers, flags_of(action.sets), *rules, scoring, self._shown, arena)
        self.order = Stage(order, BEGUN, *map(type, makers))
        self._blocks, self._idle_references = [(self._shown, self._shown.ctypes.data)], sys.getrefcount(arena.base)

    def is_in_use(self) -> bool:
        """Whether anything refers to the arena: a view of it, an episode, or a thread that works in it."""
        return sys.getrefcount(self._arena.base) > self._idle_references

    def open(self, rng: np.random.Generator, conflict_radius: float) -> None:
        self._generators, self._addresses[0], self._radius[0] = [rng], address_of(rng), conflict_radius
        self._arena[USED] = 8 * ARRAYS
        self._shown.fill(0)

    def branch(self) -> Stage | None:
        """The stage of luck, with the generators that follow from the environment's own after the draw."""
        for name in self.numbers.streams:
            self._generators.append(stream := own_stream(self._generators[0], name))
            self._addresses[1 + STREAMS.index(name)] = address_of(stream)
        return self.luck

    def view(self) -> NDArray[np.int64]:
        """A new view of the arena. While it lives, the workspace is in use."""
        return self._arena[:]

    def episode(self, read_drawn: Reader, read_begun: Reader, step: Any) -> Episode:
        arena, terms = self.view(), self.owner.terms
        blocks: Blocks = [(arena, self._address), *self._blocks]
        member, static = (begun := read_begun(arena, blocks)).member, begun.static
        engine = CompiledEngine.of(read_drawn(arena, blocks), member.state, terms.scheme.backlog, terms.selection)
        stepper = Stepper(engine, len(static), self.numbers.recipe.slots, self.numbers.recipe.slots)
        episode = self.owner.episode_of(around(stepper), progress=member.progress)
        episode.pin = Pin(member, arena[BEGUN:], self._address + 8 * BEGUN, step)
        episode.display = Display(self._shown, self._parts, member.observer)
        cast(TableView, terms.interface.view).finish(episode, self._parts, static)
        return episode


def _begin_all(workspaces: list[Workspace], threads: Threads | None) -> list[Episode | None]:
    """Run the stages of the resets, and give the episodes. An episode is None if one of its stages has given up."""
    is_sound, views = np.ones(len(workspaces), bool), [workspace.view() for workspace in workspaces]

    def on_threads(work: Callable[[], Any]) -> Any:
        # Each thread holds on to the workspaces, and so to their memory, even if a Ctrl-C ends this call first.
        return threads.together(len(views), lambda: (work(), workspaces, views))[0][0] if threads else work()

    drawn = run_stages([workspace.draw for workspace in workspaces], NOTHING_DRAWN, is_sound, on_threads)
    if any(lucks := [workspace.branch() for workspace in workspaces]):
        run_stages(lucks, drawn, is_sound, on_threads)
    begun = run_stages([workspace.order for workspace in workspaces], drawn, is_sound, on_threads)
    if (kernel := workspaces[0].order.run) not in _READERS:
        _READERS[kernel] = reader(drawn, DRAWN), reader(begun, BEGUN), step_for(begun[0])
    return [
        workspace.episode(*_READERS[kernel]) if sound else None
        for workspace, sound in zip(workspaces, is_sound.tolist(), strict=True)
    ]
