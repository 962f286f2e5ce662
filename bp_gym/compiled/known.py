"""What is known of an instance before its slots run."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled import graphs


class Known(NamedTuple):
    """One topology and the flows, without their luck. Fields mean what they do in `Instance`, `Flows` and `Network`."""

    links: NDArray[np.int32]
    adjacency: graphs.Adjacency
    reverse: graphs.Adjacency
    rivals: graphs.Rivals
    mean_rates: NDArray[np.float64]
    effective_rates: NDArray[np.float64]
    loss: NDArray[np.float64]  # `loss`, `buffer` and `deadline` are empty if there is none
    buffer: NDArray[np.int64]
    deadline: NDArray[np.int64]
    source: NDArray[np.int32]
    destination: NDArray[np.int32]
    rate: NDArray[np.float64]
    start: NDArray[np.int32]
    stop: NDArray[np.int32]
    expected_packets: NDArray[np.float64]
    bursty: NDArray[np.bool_]
    destinations: NDArray[np.int32]
    commodities: NDArray[np.int32]
    slots: int
