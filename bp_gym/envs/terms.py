"""The one value that says how an agent plays. Environments give it, weights files store it, and policies follow it."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from gymnasium import spaces

from bp_gym.constants import MAINTENANCE, SELECTIONS
from bp_gym.envs.interface import Interface, Padding, Storable, Timing, is_own
from bp_gym.errors import check_choice
from bp_gym.io.files import check_version
from bp_gym.sim.schemes import Scheme, get_scheme

_ATTRIBUTE = "bp_gym_terms"
_FORMAT_VERSION = 1


@dataclass(frozen=True)
class Terms:
    """All of an environment but its instances and its reward."""

    interface: Interface
    scheme: Scheme
    selection: str = "held"
    maintenance: str = "ideal"

    def __post_init__(self) -> None:
        vars(self)["scheme"] = get_scheme(self.scheme)
        check_choice("selection", self.selection, SELECTIONS)
        check_choice("maintenance", self.maintenance, MAINTENANCE)

    @property
    def interval(self) -> int | None:
        return self.interface.timing.interval

    @property
    def gives_duty_cycles(self) -> bool:
        """Whether the action can serve any scheme that needs them, unlike one that sets the controls itself."""
        return "duty_cycles" in getattr(self.interface.action, "sets", ())

    @property
    def rules(self) -> dict[str, Any]:
        """The options of a `Simulation` on these terms."""
        return {"backlog": self.scheme.backlog, "selection": self.selection, "maintenance": self.maintenance}

    def changed(self, interval: int | None = None, **fields: Any) -> Terms:
        """These terms with another `interval`, `scheme`, `selection` or `maintenance`. None changes nothing."""
        if interval is not None:
            fields["interface"] = self.interface._replace(timing=Timing(interval))
        return dataclasses.replace(self, **{name: value for name, value in fields.items() if value is not None})

    def to_document(self) -> dict[str, Any]:
        """These terms as plain data, for JSON."""
        view, action, timing, padding = self.interface
        return {
            "format_version": _FORMAT_VERSION,
            "parts": [[type(part).__name__, dict(vars(part))] for part in (view, action)],
            "interval": timing.interval,
            "padding": padding and list(padding),
            "scheme": dataclasses.asdict(self.scheme),
            "rules": [self.selection, self.maintenance],
        }

    @classmethod
    def from_document(cls, document: dict[str, Any]) -> Terms:
        check_version(document, "description of an environment", _FORMAT_VERSION)
        view, action = (Storable.kinds[name](**fields) for name, fields in document["parts"])
        padding = document["padding"] and Padding(*document["padding"])
        interface = Interface(view, action, Timing(document["interval"]), padding)
        return cls(interface, Scheme(**document["scheme"]), *document["rules"])

    def spaces(self) -> tuple[spaces.Space[Any], spaces.Space[Any]]:
        """The observation space and the action space. Trainers store both with a model, and so store the terms."""
        view, action, _, padding = self.interface
        assert padding
        observations, actions = view.space(padding), action.space(padding)
        if is_own(view) and is_own(action):
            assert isinstance(actions, spaces.Box)
            actions = ActionBox(actions.low, actions.high, dtype=actions.dtype.type)
        self.attach_to(observations, actions)
        return observations, actions

    def attach_to(self, *chosen: Any) -> None:
        """Write these terms on the spaces, unless the view or the action is a user's, which data cannot restore."""
        for space in chosen if is_own(self.interface.view) and is_own(self.interface.action) else ():
            setattr(space, _ATTRIBUTE, self.to_document())

    @classmethod
    def attached_to(cls, space: Any) -> Terms | None:
        return cls.from_document(getattr(space, _ATTRIBUTE)) if hasattr(space, _ATTRIBUTE) else None


class ActionBox(spaces.Box):
    """A `Box` that notes being compared with one of other terms.

    A model of Stable-Baselines3 keeps the spaces of its first environment for good. When it is given another, that
    comparison is the only trace that reaches its save.
    """

    met_other_terms = False

    def __eq__(self, other: object) -> bool:
        equal = super().__eq__(other)
        if equal and vars(other).get(_ATTRIBUTE) not in (None, vars(self).get(_ATTRIBUTE)):
            self.met_other_terms = True
        return equal
