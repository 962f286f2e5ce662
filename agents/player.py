"""The one kind of player: a function from observations to actions, and the terms that say what those are.

A controller is a player whose view is the simulation and whose action is the controls.
"""

import contextlib
import copy
from collections.abc import Callable, Sized
from typing import Any, NamedTuple, Self

import numpy as np

from bp_gym.envs.direct import Direct, SimulationView
from bp_gym.envs.episode import Episode
from bp_gym.envs.interface import Interface
from bp_gym.envs.links import as_graph
from bp_gym.envs.routing.actions import DutyCycles
from bp_gym.envs.routing.views import GraphView
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike
from bp_gym.sim.schemes import DEFAULT_SCHEME, SCHEMES, by_name
from bp_gym.sim.stateful import copy_of, owner_of

# Those of a plain function of the conflict graph, of one that also reads backlogs, and of a controller.
GRAPH_TERMS = Terms(Interface(GraphView(), DutyCycles()), SCHEMES[DEFAULT_SCHEME])
ADAPTIVE_TERMS = Terms(Interface(GraphView(adaptive=True), DutyCycles()), SCHEMES[DEFAULT_SCHEME])
CONTROLLER_TERMS = Terms(Interface(SimulationView(), Direct()), SCHEMES["sp-r-min"])

_WHAT_IT_SAW = (
    "bp-gym called this agent with one observation of {}, a conflict graph. To see ADAPTIVE_FEATURES, it needs an "
    "interval=. For another id, give from_padded(agent, env), and for a controller, Policy(controller=...). For a "
    "module that takes (x, edge_index), give agents.load(run, model=module)."
)


def _term(name: str, read: Callable[[Any], Any] = lambda value: value) -> Any:
    def write(player: Player, value: Any) -> None:
        player.terms = player.terms.changed(**{name: value})

    return property(lambda player: read(getattr(player.terms, name)), write, doc=f"The {name} of its terms.")


class TrainingProgress(NamedTuple):
    """How many instances a run has trained on, and how many its settings ask for."""

    completed: int
    planned: int


class Player:
    """`function` holds whatever state there is, and `name` stands in tables.

    A function from another library may need its observations or actions converted. `adapter(player, observation)`
    then calls it.
    """

    scheme = _term("scheme", by_name)
    selection = _term("selection")
    maintenance = _term("maintenance")
    interval = _term("interval")
    unfinished_training: TrainingProgress | None = None  # set if it was loaded from a run that had not finished

    def __init__(self, function: Any, terms: Terms, name: str | None = None, adapter: Any = None) -> None:
        self.function, self.terms, self.name, self.adapter = function, terms, name or name_of(function), adapter

    def __call__(self, observation: Any) -> Any:
        return self.adapter(self, observation) if self.adapter else self.function(observation)

    def play(self, episode: Episode) -> Any:
        """The player's action in an episode that has its terms."""
        return self(episode.observe())

    def save(self, path: PathLike) -> None:
        """Raise `BpGymError`: a weights file holds only the agents of `load`, `from_pyg` and `GraphPolicy`."""
        raise BpGymError(
            f"Cannot save the agent {self.name} to {path}: a weights file holds only a module from from_pyg, or a "
            "GraphPolicy without wrappers. Save the model with its own library, such as model.save(path) in "
            "Stable-Baselines3. After loading it, call from_sb3 or from_padded again, with the same env=."
        )

    def own_function(self) -> Any:
        """The function with which a new episode starts."""
        return self.function

    def with_function(self, function: Any) -> Self:
        """The same player, with an episode's own copy of its function."""
        other = copy.copy(self)
        other.function = function
        return other


def _with_guessed_terms(player: Player, observation: Any) -> Any:
    """Call a plain callable, whose terms had to be read off it. If it fails, those terms may be the cause."""
    try:
        _check_surplus(player, action := player.function(observation), observation)
    except Exception as error:
        error.add_note(_WHAT_IT_SAW.format("AdaptiveRouting-v0" if player.interval else "Routing-v0"))
        raise
    return action


def _check_surplus(player: Player, action: Any, observation: Any) -> None:
    """A surplus of values may be a padding. But if it grows with the links, it is a second value for each link."""
    links, count = len(observation.nodes), len(action) if isinstance(action, Sized) and np.iterable(action) else 0
    if links and count > links and count % links == 0:
        larger, grows = as_graph(np.vstack([observation.nodes, observation.nodes[-1:]]), observation.edge_links), False
        with contextlib.suppress(ValueError, IndexError, RuntimeError):  # the function is made for these links
            grows = len(copy_of(player.function)(larger)) == count + count // links
        if grows:
            raise BpGymError(
                f"{player.name} gives {count // links} values for each link, and duty cycles are one. For an agent "
                "of LinkControl-v0 or another id, give from_padded(agent, env)."
            )


def as_player(given: Any, controller: bool = False, interval: int | None = None) -> Player:
    """A plain callable plays by its attributes, or else as on `Routing-v0`, or with an interval, its adaptive form."""
    owner = owner_of(given)
    if isinstance(owner, Player):
        return owner
    interval = getattr(given, "interval", getattr(owner, "interval", None)) if interval is None else interval
    if controller:
        return Player(given, CONTROLLER_TERMS.changed(interval))
    own = {name: getattr(given, name, getattr(owner, name, None)) for name in ("scheme", "selection", "maintenance")}
    own["selection"] = own["selection"] if isinstance(own["selection"], str) else None
    return Player(
        given, (GRAPH_TERMS if interval is None else ADAPTIVE_TERMS).changed(interval, **own), None, _with_guessed_terms
    )


def name_of(function: Any) -> str:
    named = [getattr(function, "name", None), getattr(getattr(function, "func", function), "__name__", None)]
    return next((name for name in named if isinstance(name, str)), type(function).__name__)


def check_callable(role: str, given: Any) -> None:
    if isinstance(given, type):
        name = given.__name__
        raise BpGymError(f"The {role} {name} is a class. Give an object of it, such as {role} = {name}().")
    if not callable(given):
        raise BpGymError(f"The {role} {given!r:.60} cannot be called. Give a function. For SB3, see agents.from_sb3.")
