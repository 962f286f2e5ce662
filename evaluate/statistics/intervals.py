"""95% intervals for a smooth function of totals over units, such as a pooled mean or a ratio of two.

The method is the jackknife with Student's t (Efron and Tibshirani, An Introduction to the Bootstrap, 1993). On the side
of the longer tail, the interval extends to the bound of Hall's correction for skewness (On the Removal of Skewness by
Transformation, 1992). On the logarithm, the interval of a ratio is exactly the inverse of the interval of its inverse.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

Table = NDArray[np.float64]
Statistic = Callable[[Any], Any]  # of totals, whose first axis is the columns

_TAIL_PROBABILITY = 0.025
_RELATIVE_ROUNDING = 1e-13
_MAX_WIDENING = 2  # of Student's bound. A few units estimate the skewness poorly, and more gains little coverage.


class Scale(NamedTuple):
    """Whether an interval is computed on the logarithm, and the range of possible values."""

    is_logarithmic: bool = False
    min_value: float = -np.inf
    max_value: float = np.inf


@np.errstate(all="ignore")
def compute_bounds(
    statistic: Statistic, table: Table, strata: NDArray[np.intp], scale: Scale, run_totals: Sequence[Table] = ()
) -> tuple[Table, Table]:
    """Return the lower and upper bounds. They are equal if the statistic does not vary, and NaN if it is undefined.

    Args:
        statistic: From totals (columns, ...) to values (...).
        table: (units, columns, ...). Any further axes hold independent samples.
        strata: (units,). Each stratum has at least two units.
        scale: Where the interval is computed, and where it ends at the latest.
        run_totals: For each policy with several training runs, (columns, runs): the totals without each run.
    """
    totals = table.sum(axis=0)
    value = statistic(totals)
    estimates = []  # for each stratum, the statistic without each of its units
    for stratum in np.unique(strata):
        rows = table[strata == stratum]
        # The other units of the stratum stand in for the one that is left out.
        deviations = (rows - rows.mean(axis=0)) * len(rows) / (len(rows) - 1)
        estimates.append(statistic((totals - deviations).swapaxes(0, 1)))
    estimates += map(statistic, run_totals)
    all_estimates = np.concatenate(estimates)
    # A difference is rounded like the means that it subtracts, so the first mean gives the magnitude.
    magnitude = np.abs(value) if scale.is_logarithmic else np.abs(table[:, 0]).sum(axis=0) / totals[1]
    is_constant = np.ptp(all_estimates, axis=0) <= _RELATIVE_ROUNDING * magnitude
    if scale.is_logarithmic:
        is_positive = all_estimates.min(axis=0) > _RELATIVE_ROUNDING * magnitude
        offsets = _compute_offsets([np.log(values) for values in estimates])
        bounds = np.where(is_positive, value * np.exp(offsets), np.nan)
    else:
        bounds = value + _compute_offsets(estimates)
    low, high = np.where(is_constant, value, bounds.clip(scale.min_value, scale.max_value))
    return low, high


def _compute_offsets(estimates: list[Table]) -> Table:
    """Return (2, ...): the bounds minus the value, from the jackknife's estimates in each stratum."""
    influences = [(values.mean(axis=0) - values) * (len(values) - 1) / len(values) for values in estimates]
    unit = np.abs(np.concatenate(influences)).max(axis=0)  # so that no power overflows or underflows
    influences = [values / unit for values in influences]
    squares = [np.square(values).sum(axis=0) for values in influences]
    sizes = [len(values) for values in influences]
    variances = [square * size / (size - 1) for square, size in zip(squares, sizes, strict=True)]
    # The degrees of freedom are Welch and Satterthwaite's.
    denominator = sum(variance**2 / (size - 1) for variance, size in zip(variances, sizes, strict=True))
    quantile = stdtrit(sum(variances) ** 2 / denominator, 1 - _TAIL_PROBABILITY)
    skewness = sum((values**3).sum(axis=0) for values in influences) / sum(squares) ** 1.5  # of the statistic
    low = -np.clip(_invert_hall_transformation(quantile, skewness), quantile, _MAX_WIDENING * quantile)
    high = np.clip(-_invert_hall_transformation(-quantile, skewness), quantile, _MAX_WIDENING * quantile)
    return np.array([low, high]) * np.sqrt(sum(variances)) * unit


def _invert_hall_transformation(quantile: Table, skewness: Table) -> Table:
    """Return the quantile of a studentized statistic with that skewness. This form also holds for a skewness of 0."""
    shifted = quantile - skewness / 6
    root = np.cbrt(1 + skewness * shifted)
    return 3 * shifted / (root**2 + root + 1)
