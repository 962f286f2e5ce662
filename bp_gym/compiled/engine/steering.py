"""The controls as compiled code keeps them, and their way into the engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import fill
from bp_gym.compiled.graphs import Adjacency
from bp_gym.compiled.jit import builder, inline, int32, kernel, signed
from bp_gym.compiled.jit.arena import Arena, empty, zeros
from bp_gym.compiled.jit.lanes import all_bits, from_bits, maximum, minimum
from bp_gym.compiled.routes import Routes, Row, follow, new_routes
from bp_gym.constants import BARRED, GRID

_EXACT_PRIORITY = 1024
_SPARE_BITS = 53 - 16  # of a float64, when a priority keeps 16


class Steering(NamedTuple):
    """An action's decoder writes the first six fields. A control that the action does not set is empty."""

    weights: Row  # (links,)
    duty_cycles: Row  # (links,), if the action predicts them
    gain: Row  # (links,), with the digits of a float32
    lifts: Row  # (places,): they add to the distances
    priority: Row  # (places,)
    threshold: Row  # (links,)
    routes: Routes
    distances: Row  # (places,): under the weights that `routes` last followed
    bias: Row  # (places,). Without lifts, it is `distances`.


def flags_of(sets: tuple[str, ...]) -> tuple[int, ...]:
    return tuple(int(name in sets) for name in ("duty_cycles", "gain", "lifts", "priority", "threshold"))


@builder
def steering_for(
    graph: Adjacency, destinations: NDArray[np.int32], flags: tuple[int, ...], literal: bool, arena: Arena
) -> Steering:
    """A steering with weights and the controls that `flags` names. `literal` says whether that is the selection."""
    routes = new_routes(graph, destinations, literal, arena)
    links, places = len(routes.weights), len(graph.order) * len(destinations)
    predicts, gains, lifted, prioritised, bounded = flags
    duty_cycles, gain = zeros(links * predicts, np.float64, arena), zeros(links * gains, np.float64, arena)
    lifts, priority = zeros(places * lifted, np.float64, arena), empty(places * prioritised, np.float64, arena)
    fill(priority, 1.0)
    distances = zeros(places, np.float64, arena)
    bias = zeros(len(distances), np.float64, arena) if len(lifts) else distances
    weights, threshold = empty(links, np.float64, arena), zeros(links * bounded, np.float64, arena)
    return Steering(weights, duty_cycles, gain, lifts, priority, threshold, routes, distances, bias)


@kernel
def steer(steering: Steering) -> bool:
    """Bring the bias and the priorities into the form that the engine reads. Gives whether they may have changed."""
    weights, _, _, lifts, priority, threshold, routes, distances, bias = steering
    changed = follow(distances, routes, weights)
    for place in range(len(lifts)):
        lifted = distances[place] + np.rint(lifts[place] * (1 / GRID)) * GRID
        bias[place] = lifted if distances[place] < limits.NO_ROUTE else BARRED
    if len(threshold):
        round_each(priority)
    elif len(priority):
        round_priorities(priority)
    for place in range(len(priority)):
        priority[place] *= distances[place] < limits.NO_ROUTE  # without a route, a queue waits
    return changed or len(lifts) + len(priority) > 0


@kernel
def round_priorities(priorities: Row) -> None:
    """Round priorities in place to so few digits that products with pressures are exact. Their ratios stay."""
    lowest, highest, fractions, fitting = all_bits(np.inf), signed(0), 0, 0
    for k in range(len(priorities)):  # as whole numbers, the loop vectorises
        lowest, highest = minimum(all_bits(priorities[k]), lowest), maximum(all_bits(priorities[k]), highest)
        fractions += priorities[k] != np.rint(priorities[k])
    least, most = from_bits(lowest), from_bits(highest)
    if fractions == 0 and most <= _EXACT_PRIORITY:
        return
    # Only ratios matter, so 0.1 and 0.3 must tie wherever 1 and 3 do.
    for multiple in range(1, _EXACT_PRIORITY + 1):  # most often none fits, which this quick loop finds
        fitting += _is_nearly_whole(int32(multiple) * (least / most))
    for multiple in range(1, _EXACT_PRIORITY + 1 if fitting else 0):
        if _is_nearly_whole(multiple * (least / most)) and _all_nearly_whole(priorities, most, multiple):
            for k in range(len(priorities)):
                priorities[k] = np.rint(priorities[k] / most * multiple)
            return
    for k in range(len(priorities)):
        priorities[k] = _with_few_bits(priorities[k] / most)


@kernel
def round_each(priorities: Row) -> None:
    """Likewise, but each keeps its size, since thresholds are held against the utilities."""
    for k in range(len(priorities)):
        priorities[k] = _with_few_bits(priorities[k])


@inline
def _with_few_bits(value: float) -> float:
    return from_bits(without_last_bits(all_bits(value), _SPARE_BITS) << _SPARE_BITS)


@inline
def without_last_bits(bits: int, count: int) -> int:
    """Drop the last `count` bits, rounding to the nearest number, and from halfway to the even one."""
    return (bits + (1 << (count - 1)) - 1 + (bits >> count & 1)) >> count


@inline
def _all_nearly_whole(priorities: Row, most: float, multiple: int) -> bool:
    k = 0
    while k < len(priorities) and _is_nearly_whole(priorities[k] / most * multiple):
        k += 1
    return k == len(priorities)


@inline
def _is_nearly_whole(value: float) -> bool:
    """Whether a value is whole, to within the digits of a float32."""
    return abs(value - np.rint(value)) < 2e-7 * value
