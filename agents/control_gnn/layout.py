"""The layout of the network's parameters and tables, and its arithmetic."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.jit import inline, int32, signed
from bp_gym.compiled.jit.lanes import from_bits, leading_bits, maximum, minimum

Row = NDArray[np.float64]
Table = NDArray[np.float64]

# The settings of the rule, each with its start. Weights, gains and priorities are powers of 2, so most are exponents.
SETTINGS = {
    "weight": 2.0,
    "weight_by_rate": -1.0,
    "weight_by_success": -1.0,
    "weight_by_recent_rate": -1.0,
    "weight_by_being_up": -1.0,
    "weight_by_backlog": 0.0,
    "weight_by_fullness": 0.0,
    "base_price": -0.5,
    "price_power": 3.0,
    "demand_from_backlog": -1.0,
    "price_step": -4.0,
    "gain_by_success": 1.0,
    "gain_by_being_up": 1.0,
    "gain_by_recent_rate": 0.0,
    "gain_by_rivals": 0.0,
    "priority_by_distance": -0.75,
    "priority_by_packets": -0.75,
    "priority_by_queue": 0.0,
    "priority_by_backlog": 0.0,
    "priority_of_bursts": 0.0,
    "priority_by_fullness": 3.0,
    "priority_of_full_sources": 0.0,
    "priority_by_urgency": 0.0,
    "bias_by_fullness": 1.25,
    "bias_when_full": 1.0,
}
WEIGHT, BY_RATE, BY_SUCCESS, BY_RECENT_RATE, BY_BEING_UP, BY_BACKLOG, BY_FULLNESS = range(7)
BASE_PRICE, PRICE_POWER, DEMAND_FROM_BACKLOG, PRICE_STEP = range(7, 11)
GAIN_BY_SUCCESS, GAIN_BY_BEING_UP, GAIN_BY_RECENT_RATE, GAIN_BY_RIVALS = range(11, 15)
BY_DISTANCE, BY_PACKETS, BY_QUEUE, BY_COMMODITY_BACKLOG, OF_BURSTS, OF_FULL, OF_FULL_SOURCES, OF_URGENT = range(15, 23)
BIAS_BY_FULLNESS, BIAS_WHEN_FULL = range(23, 25)
STARTS = np.array(list(SETTINGS.values()))
# How far a setting moves when its parameter moves by 1, so that all matter about as much.
REACH = np.array([2, 1.5, 1.5, 1.5, 1, 1.5, 3, 3, 4, 5, 4, 2, 2, 2, 1.5, 1.5, 1.5, 0.8, 0.8, 3, 5, 5, 4, 2, 4])

# The parameters, as (outputs, inputs) one after another. Each setting follows the state of the whole network.
GLOBALS, NODE_INPUTS, LINK_INPUTS, WIDTH = 9, 5, 6, 6
SHAPES = {
    "settings": (len(SETTINGS), GLOBALS),
    "nodes_in": (WIDTH, NODE_INPUTS),
    "links_in": (WIDTH, LINK_INPUTS),
    "links_out": (2, WIDTH),  # weight and gain
    "nodes_out": (2, 2 * WIDTH),  # bias and priority, from the node and from the mean of its links
}
SETTINGS_AT, NODES_IN, LINKS_IN, LINKS_OUT, NODES_OUT, PARAMETERS = (
    sum(rows * columns for rows, columns in list(SHAPES.values())[:index]) for index in range(len(SHAPES) + 1)
)

# The rows of the decoder's tables. The first of each never change.
RATE, SUCCESS, RIVALS, MEAN_RATE, LOSS, RECENT_RATE, SURPRISE, LOAD, AIRTIME, BUSIEST = range(LINK_ROWS := 10)
BUFFER, PER_LINK, FULLNESS, BACKLOG, URGENCY = range(NODE_ROWS := 5)
PACKETS, BURSTY, COMMODITY_BACKLOG = range(COMMODITY_ROWS := 3)
DEMAND, STOP = range(2)
TYPICAL_WEIGHT, HAS_BUFFERS, HAS_DEADLINES, REPEATS, CHANCES = range(NUMBERS := 5)


@inline
def log2(x: float) -> float:
    """Within 0.01, for x > 0. Unlike the library's, it vectorises, and is the same on every machine."""
    bits = leading_bits(x)
    fraction = int32(bits & 0x7FFFFF) * 2.0**-23
    return bits * 2.0**-23 - 127 + 0.346 * fraction * (1 - fraction)


@inline
def exp2(x: float) -> float:
    """Within 0.5%, with x held to ±20. It vectorises, and is the same on every machine."""
    x = minimum(maximum(x, -20.0), 20.0)
    fraction = x - np.floor(x)
    return from_bits(signed(int32((x - 0.34 * fraction * (1 - fraction) + 1023) * 2**20)) << 32)
