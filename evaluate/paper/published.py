"""The numbers of Zhao et al. (2024), Tables II and III, to print beside ours."""

from typing import NamedTuple


class Table2(NamedTuple):
    streaming_latency: float
    streaming_delivery_rate: float  # per cent
    bursty_latency: float
    bursty_delivery_rate: float
    capacity: float
    local: str  # what a link must know: r its rate, x its duty cycle, t0 the age of packets
    shared: str  # what all must know


TABLE2 = {
    "bp": Table2(891.1, 12.9, 870.1, 14.7, 32.83, "", ""),
    "bp-hol": Table2(890.3, 13.9, 830.4, 23.1, 15.86, "t0", ""),
    "bp-sjb": Table2(874.1, 16.1, 792.8, 26.9, 29.89, "t0", ""),
    "edr": Table2(196.7, 88.1, 245.3, 92.1, 49.45, "", "r̄"),
    "edr-expq": Table2(194.3, 89.2, 227.0, 96.6, 30.95, "", "r̄"),
    "edr-hol": Table2(261.0, 83.5, 284.3, 93.8, 27.55, "t0", "r̄"),
    "edr-sjb": Table2(804.2, 24.3, 713.5, 38.0, 30.04, "t0", "r̄"),
    "sp-x": Table2(187.8, 88.9, 240.5, 92.8, 49.33, "x", ""),
    "sp-x-expq": Table2(191.9, 89.4, 227.2, 96.6, 30.90, "x", ""),
    "sp-r-min": Table2(90.0, 96.3, 169.9, 98.7, 54.43, "r", "r̄, max r"),
    "sp-r-min-expq": Table2(115.6, 95.0, 176.4, 99.1, 37.71, "r", "r̄, max r"),
    "sp-xr": Table2(103.0, 95.6, 191.2, 97.9, 49.38, "r, x", "r̄"),
    "sp-xr-expq": Table2(143.6, 93.0, 207.6, 98.1, 31.95, "r, x", "r̄"),
    "sp-xr-min": Table2(88.7, 96.4, 166.9, 98.8, 55.26, "r, x", "r̄, max xr"),
    "sp-xr-min-expq": Table2(111.3, 95.2, 171.4, 99.2, 38.82, "r, x", "r̄, max xr"),
}

# Latency, and delivery rate in per cent. Both of our neighbour rules stand beside the paper's one.
TABLE3 = {
    ("edr", "ideal"): (278.3, 81.2),
    ("edr", "neighbour"): (331.8, 75.7),
    ("sp-xr", "ideal"): (155.2, 90.8),
    ("sp-xr", "neighbour"): (282.5, 78.5),
}
