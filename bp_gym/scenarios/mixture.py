"""A scenario that draws from several others."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.instance import MISHAPS, Instance


class Mixture(Scenario):
    """Each instance is of one of `scenarios`, drawn at random. Its own fields are those that were changed in all."""

    scenarios: tuple[Scenario, ...] = ()

    @classmethod
    def of(cls, scenarios: Sequence[Scenario], **fields: Any) -> Self:
        mixture = cls(**fields)
        vars(mixture).update(
            scenarios=tuple(scenarios),
            mishaps=tuple(name for name in MISHAPS if any(name in scenario.mishaps for scenario in scenarios)),
            **{name: max(getattr(one, name) for one in scenarios) for name in ("max_nodes", "max_flows", "max_links")},
        )
        return mixture

    @property
    def changes(self) -> bool:
        return any(scenario.changes for scenario in self.scenarios)

    def changed(self, **fields: Any) -> Self:
        scenarios = [scenario.changed(**fields) for scenario in self.scenarios]
        return self.of(scenarios, **{name: getattr(self, name) for name in self.__dataclass_fields__} | fields)

    def draw(self, seed: int | Sequence[int] | np.random.Generator) -> Instance:
        rng = np.random.default_rng(seed)
        return self.scenarios[self.pick(rng)].draw(rng)

    def pick(self, rng: np.random.Generator) -> int:
        """The place of the scenario that the next instance is of."""
        return int(rng.integers(len(self.scenarios)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mixture) and self.scenarios == other.scenarios

    def __hash__(self) -> int:
        return hash(self.scenarios)

    def __repr__(self) -> str:
        return f"Mixture.of({list(self.scenarios)})"
