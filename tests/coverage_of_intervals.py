"""How often the intervals cover the true value. `python tests/coverage_of_intervals.py` prints it, in about an hour.

A large set of networks stands for a distribution, and samples are drawn from it with replacement. The last column of
the output has the values of `MIN_UNITS`.
"""

import numpy as np
import pandas as pd

from bp_gym import TASKS, Scenario
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.statistics.coverage import MANY_DRAWS
from bp_gym.evaluate.statistics.estimates import PolicyRows, create_estimates
from bp_gym.evaluate.statistics.intervals import compute_bounds
from bp_gym.evaluate.statistics.summary import describe_sample

SAMPLE_SIZES = (2, 3, 5, 10, 20, 50, 100, 200, 500)
SAMPLE_COUNT = 2000
MIN_COVERAGE = 0.9
BASELINE = "sp-r-min"
# These columns stand in for users' metrics, whose distributions are unknown.
CUSTOM_METRICS = {"custom latency": "latency", "custom backlog": "mean_backlog", "custom delay": "mean_delay"}


def list_populations():
    """Yield a scenario, the number of networks and the number of draws on each."""
    yield Scenario(nodes=20), 2000, 1
    yield Scenario(nodes=20, slots=300), 2000, 1
    yield Scenario(nodes=50), 2000, 1
    yield Scenario(network=Scenario(nodes=20).draw(0).network), 1, 2000
    for name, scenario in TASKS.items():
        if name != "large":
            yield scenario, 1000 if name in ("overload", "wired", "wired-harsh") else 2000, 1
    yield Scenario(nodes=20), 1000, MANY_DRAWS
    for name in "default", "streaming", "one-sink", "outages":
        yield TASKS[name], 500, MANY_DRAWS


def simulate_population(scenario, network_count, draw_count):
    networks = None if scenario.networks else network_count // len(scenario.sizes)
    options = {"scenario": scenario, "networks": networks, "draws": draw_count, "fresh": True, "seed": 1}
    return evaluate(["prices-priority"], ["edr", BASELINE], **options).rows


def measure_coverage(rows, sample_sizes=SAMPLE_SIZES, sample_count=SAMPLE_COUNT):
    """Return a row for each policy, statistic and sample size, with the fraction of intervals that cover."""
    rows = rows.assign(**{name: rows[column] for name, column in CUSTOM_METRICS.items()})
    population = describe_sample(rows, given_networks=False)
    members = [np.flatnonzero(population.strata == stratum) for stratum in np.unique(population.strata)]
    policies = {name: PolicyRows(frame, population.units) for name, frame in rows.groupby("policy")}
    baseline = policies.pop(BASELINE)
    records = []
    for size in sample_sizes:
        # A sample that is too small for two networks of each size has one stratum.
        groups = members if size >= 2 * len(members) else [np.concatenate(members)]
        rng = np.random.default_rng(size)
        indices = np.concatenate([rng.choice(group, (size // len(groups), sample_count)) for group in groups])
        strata = np.arange(len(groups)).repeat(size // len(groups))
        for name, policy in policies.items():
            for estimate in create_estimates(policy, baseline, population.slots, list(CUSTOM_METRICS)):
                with np.errstate(all="ignore"):
                    expected = estimate.statistic(estimate.table.sum(axis=0))
                samples = estimate.table[indices].swapaxes(1, 2)
                low, high = compute_bounds(estimate.statistic, samples, strata, estimate.scale)
                has_interval = low < high
                if has_interval.mean() > 0.5:
                    coverage = ((low <= expected) & (expected <= high))[has_interval].mean()
                    records.append((name, estimate.name, estimate.coverage_key, size, coverage))
    table = pd.DataFrame(records, columns=["policy", "statistic", "key", "size", "coverage"])
    return table.assign(draws=population.draws_per_unit)


def find_min_units(worst_coverage):
    """Return for each row the smallest size from which all coverages reach MIN_COVERAGE, or NaN."""
    holds = (worst_coverage.fillna(0) >= MIN_COVERAGE).iloc[:, ::-1].cummin(axis=1).iloc[:, ::-1]
    return holds.idxmax(axis=1).where(holds.any(axis=1))


def print_report(table):
    worst = table.pivot_table("coverage", "key", "size", "min")
    worst_with_many_draws = table[table["draws"] >= MANY_DRAWS].pivot_table("coverage", "key", "size", "min")
    print(f"The worst coverage in per cent, with {MANY_DRAWS} draws on each network")
    print((100 * worst_with_many_draws).round(1).to_string())
    print("\nThe worst coverage in per cent, on all distributions")
    print((100 * worst).round(1).assign(min_units=find_min_units(worst)).to_string())


if __name__ == "__main__":
    print_report(pd.concat(measure_coverage(simulate_population(*population)) for population in list_populations()))
