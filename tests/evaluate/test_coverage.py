"""An interval is shown only at sample sizes where it covers the true value."""

import numpy as np
import pandas as pd
import pytest
from coverage_of_intervals import MIN_COVERAGE, find_min_units, measure_coverage

from bp_gym import Scenario
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.statistics import summarise
from bp_gym.evaluate.statistics.coverage import get_min_units
from bp_gym.evaluate.statistics.estimates import GEOMETRIC

BASELINE = "sp-r-min"
SMALL = {"scenario": Scenario(nodes=10, slots=100), "fresh": True, "progress": False}


@pytest.fixture(scope="module")
def population():
    options = {"scenario": Scenario(nodes=20, slots=300), "networks": 3000, "draws": 1, "fresh": True}
    return evaluate([], ["edr", BASELINE], **options)


@pytest.mark.parametrize("network_count", [3, 10, 20, 100, 200])
def test_intervals_cover_the_truth(population, network_count):
    table = measure_coverage(population.rows, [network_count])
    min_units = table["key"].map(lambda key: get_min_units(key, draws_per_unit=1) or np.inf)
    coverage = table[min_units <= network_count].set_index("statistic")["coverage"]
    assert coverage.mean() >= 0.91
    assert coverage.min() >= MIN_COVERAGE
    assert coverage[GEOMETRIC] >= 0.91


def test_the_summary_of_a_sample_covers_the_truth_or_has_no_interval(population):
    sample_count = 100
    network_count = 10
    indices = np.random.default_rng(0).integers(3000, size=sample_count * network_count)
    rows = population.rows.set_index("network").loc[indices].reset_index(drop=True)
    network = np.arange(len(rows)) // 2
    summary = summarise(rows.assign(network=network, sample=network // network_count), ["sample"], BASELINE)
    summary = summary[summary["policy"] == "edr"]
    expected = population.summary.iloc[0]
    assert summary[f"{GEOMETRIC}_low"].notna().all()
    for name in [column.removesuffix("_low") for column in summary if column.endswith("_low")]:
        is_missed = (expected[name] < summary[f"{name}_low"]) | (expected[name] > summary[f"{name}_high"])
        assert is_missed.mean() <= 0.1, name


def test_the_minimum_size_is_the_first_from_which_all_sizes_cover():
    coverage = pd.DataFrame([[0.95, 0.8, 0.91, 0.94], [0.95, 0.95, 0.95, 0.8]], columns=[5, 10, 50, 200])
    np.testing.assert_array_equal(find_min_units(coverage), [50, np.nan])


def test_a_small_sample_leads_with_the_geometric_mean():
    evaluation = evaluate([], ["edr", BASELINE], networks=10, draws=1, **SMALL)
    table = evaluation.table().set_index("Policy")
    assert table.columns[0] == f"Geometric mean ÷ {BASELINE}"
    assert [heading for heading, cell in table.loc["edr"].items() if "(" in cell] == [table.columns[0]]
    assert "the sample is too small" in evaluation.caption


@pytest.mark.parametrize(("network_count", "draw_count"), [(200, 1), (100, 10)])
def test_a_large_sample_leads_with_the_pooled_means(network_count, draw_count):
    evaluation = evaluate([], ["edr", BASELINE], networks=network_count, draws=draw_count, **SMALL)
    table = evaluation.table().set_index("Policy")
    assert table.columns[0] == "Latency (slots)"
    assert "(" in table.loc["edr", "Latency (slots)"]
    assert "(" in table.loc["edr", f"÷ {BASELINE}"]
