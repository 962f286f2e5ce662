"""The sample sizes from which a 95% interval covers the true value in at least 90% of the samples.

`python tests/coverage_of_intervals.py` measures them. Each holds on the worst of its distributions, and at every larger
size that was measured.
"""

CUSTOM = "custom"  # stands for a user's metric, and for a count of events, which may be rare in a user's scenario
MANY_DRAWS = 10
MIN_UNITS_WITH_MANY_DRAWS = 100  # enough for every statistic of MIN_UNITS

# A statistic that is missing here covers too rarely at every size.
MIN_UNITS = {
    "latency_geometric_ratio": 2,
    "throughput": 2,
    "bursty_latency": 2,
    "mean_delay": 10,
    "latency": 100,
    "transmissions_per_delivery": 100,
    "worst_flow_latency_ratio": 100,
    "latency_ratio": 200,
    "latency_difference": 200,
    "mean_backlog": 200,
    CUSTOM: 200,
    f"{CUSTOM}_ratio": 200,
    "streaming_latency": 500,
    "latency_p95_ratio": 500,
    "delivery_rate_difference": 500,
}


def get_min_units(key: str, draws_per_unit: float) -> int | None:
    """Return the fewest networks, or draws on given networks, that support an interval, or None if none do."""
    min_units = MIN_UNITS.get(key)
    if min_units is not None and draws_per_unit >= MANY_DRAWS:
        return min(min_units, MIN_UNITS_WITH_MANY_DRAWS)
    return min_units
