"""The package's error and warning, and the checks that raise them."""

import difflib
import math
from collections.abc import Collection
from dataclasses import fields
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray


class BpGymError(ValueError):
    """Bad input. The message names the cause and the cure."""


class UnknownOption(BpGymError, TypeError):
    """A keyword that a function does not take. Some libraries probe for one, and expect Python's own error."""


class Unavailable(BpGymError, AttributeError):
    """An attribute that cannot be had now. Tools that list an object's attributes expect Python's own error."""


class BpGymWarning(UserWarning):
    """Input that was usable only in part."""


def check_choice(what: str, name: object, choices: Collection[str]) -> None:
    if isinstance(name, str) and name in choices:
        return
    close = difflib.get_close_matches(str(name), list(choices), n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise BpGymError(f"Unknown {what} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def check_number(what: str, value: Any, low: float, high: float = math.inf) -> float:
    """Refuse what is no finite number from `low` to `high`. Gives it as an int or a float of Python's own."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise BpGymError(f"{what} must be a number, not {value!r:.40}.")
    value = _plain(value)
    if not (low <= value <= high and abs(value) < math.inf):
        raise BpGymError(f"{what} must be {_between(low, high)}, not {value!s:.40}.")
    return value


def check_whole(what: str, value: Any, low: float, high: float = math.inf) -> int:
    if type(value) is int and low <= value <= high:
        return value
    if not isinstance(value, Integral):
        raise BpGymError(f"{what} must be a whole number, not {value!r:.40}.")
    return int(check_number(what, value, low, high))


def plain_numbers(settings: Any) -> None:
    """Make the numbers in a dataclass's fields Python's own. NumPy's small types would wrap around in sums."""
    vars(settings).update({field.name: _plain(getattr(settings, field.name)) for field in fields(settings)})


def as_array(values: Any) -> NDArray[Any]:
    """`np.asarray`, which also takes a PyTorch tensor on any device, with a gradient, or in bfloat16."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = values.float() if str(values.dtype).endswith("bfloat16") else values
    return np.asarray(values)


def checked_array(
    what: str,
    values: ArrayLike,
    dtype: DTypeLike,
    shape: tuple[int | None, ...],
    low: float,
    high: float,
    nan: bool = False,
) -> NDArray[Any]:
    """`values` as a read-only array that nobody else can write to. None in `shape` is any length."""
    try:
        array = as_array(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise BpGymError(f"{what} must be a regular array of numbers: {error}") from None
    if array.shape == (0,) and len(shape) == 2:
        array = array.reshape(0, shape[1] or 0)
    if array.dtype.kind not in ("biuf" if dtype is np.bool_ else "iuf"):
        raise BpGymError(f"{what} must hold only numbers {_between(low, high)}.")
    if array.shape != shape and not _fits(array.shape, shape):
        wanted = ", ".join("N" if n is None else str(n) for n in shape) + "," * (len(shape) == 1)
        raise BpGymError(f"{what} must have shape ({wanted}), not {array.shape}.")
    known = array[~np.isnan(array)] if nan else array
    # Finding the place of an extreme is quicker than reducing to it, and stops at NaN as well.
    if known.size and not (low <= known.item(known.argmin()) and known.item(known.argmax()) <= high):
        bad = known[~((known >= np.float64(low)) & (known <= np.float64(high)))][0]
        raise BpGymError(f"{what} must be {_between(low, high)}, but one is {bad}.")
    if array.dtype.kind == "f" and np.dtype(dtype).kind in "bi" and (array % 1).any():
        raise BpGymError(f"{what} must be whole numbers, but one is {array[array % 1 != 0][0]}.")
    private = array.flags.owndata and not array.flags.writeable
    return frozen(np.array(array, dtype, order="C", copy=None if private else True))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    array.setflags(False)  # type: ignore[call-arg]  # by keyword it takes three times as long
    return array


def _plain(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_plain, value))
    if isinstance(value, bool) or not isinstance(value, Real) or type(value).__module__.startswith("bp_gym."):
        return value
    return int(value) if isinstance(value, Integral) else float(value)


def _fits(found: tuple[int, ...], wanted: tuple[int | None, ...]) -> bool:
    return len(found) == len(wanted) and all(n in (None, m) for n, m in zip(wanted, found, strict=True))


def _between(low: float, high: float) -> str:
    if high >= 1e100 and low <= -1e100:
        return "finite"
    return f"at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
