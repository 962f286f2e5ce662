"""What the model's immutable dataclasses have in common."""

from typing import Any, Self

import numpy as np


class Value:
    """Equality by content, and copies that pass through the checks again."""

    @classmethod
    def unchecked(cls, **values: Any) -> Self:
        """Skip the checks, for arrays that the package drew itself. They would cost a tenth of an episode."""
        value = object.__new__(cls)
        vars(value).update(values)
        return value

    @classmethod
    def _kind(cls) -> type[Value]:
        """The class that it equals and is copied as."""
        return cls

    def fields(self: Any) -> dict[str, Any]:
        """Its fields by name."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _values(self) -> tuple[Any, ...]:
        return tuple(self.fields().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, self._kind()) and all(
            np.array_equal(ours, theirs) if np.ndarray in (type(ours), type(theirs)) else ours == theirs
            for ours, theirs in zip(self._values(), other._values(), strict=True)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return self._kind(), self._values()
