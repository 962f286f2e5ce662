"""The method of the intervals, at any sample size. `test_coverage.py` tests the sizes at which they are shown."""

import re
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bp_gym import Scenario
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.running.measures import KINDS
from bp_gym.evaluate.statistics import summarise
from bp_gym.evaluate.statistics.estimates import GEOMETRIC, create_estimates

pytestmark = pytest.mark.usefixtures("any_sample_size")


def rows_of(policy, latency, nodes=20):
    """Rows with one flow each, from an array of networks × draws."""
    network, draw = np.indices(latency.shape).reshape(2, -1)
    measures = {"flows": 1, "latency": latency.ravel(), "delivery_rate": 1.0}
    columns = {kind + name: value for kind in KINDS for name, value in measures.items()}
    return pd.DataFrame(
        {"policy": policy, "nodes": nodes, "network": network, "draw": draw, "throughput": 1.0, **columns}
    )


def test_intervals_come_from_networks_not_from_draws():
    rng = np.random.default_rng(0)
    latency = rng.normal(100, 10, (60, 1)) + rng.normal(0, 1, (60, 25))
    summary = summarise(rows_of("a", latency)).iloc[0]
    expected = stats.norm.interval(0.95, latency.mean(), stats.sem(latency.mean(axis=1)))
    assert [summary["latency_low"], summary["latency_high"]] == pytest.approx(expected, abs=0.25)


def test_differences_are_paired():
    rng = np.random.default_rng(0)
    base, gain = rng.normal(100, 30, (60, 1)), rng.normal(2, 0.5, (60, 1))
    summary = summarise(pd.concat([rows_of("a", base), rows_of("b", base - gain)], ignore_index=True), baseline="a")
    expected = stats.norm.interval(0.95, -gain.mean(), stats.sem(gain[:, 0]))
    assert summary.loc[1, ["latency_difference_low", "latency_difference_high"]].tolist() == pytest.approx(
        expected, abs=0.04
    )


def test_on_one_network_the_draws_vary():
    latency = np.random.default_rng(0).normal(100, 10, (1, 100))
    summary = summarise(rows_of("a", latency)).iloc[0]
    assert summary["latency_high"] - summary["latency"] == pytest.approx(1.96 * stats.sem(latency[0]), rel=0.1)


@pytest.mark.parametrize("networks", [2, 3, 10])
def test_few_networks_get_at_least_students_interval_and_a_symmetric_sample_exactly_that(networks):
    gain = 9 * np.expm1(np.linspace(0.1, 0.3, networks))[:, None]
    summary = summarise(pd.concat([rows_of("a", 0 * gain + 9), rows_of("b", 9 + gain)], ignore_index=True), (), "a")
    low, high = stats.ttest_1samp(gain[:, 0], 0).confidence_interval()
    assert (
        summary.loc[1, "latency_difference_low"]
        <= low + 1e-9
        < high
        <= summary.loc[1, "latency_difference_high"] + 1e-9
    )
    expected = np.exp(stats.ttest_1samp(np.log1p(gain[:, 0] / 9), 0).confidence_interval())
    assert summary.loc[1, [f"{GEOMETRIC}_low", f"{GEOMETRIC}_high"]].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_longer_tail_gets_halls_bound_and_the_other_students(sign):
    values = sign * np.random.default_rng(0).exponential(size=100)
    rows = rows_of("a", np.ones((100, 1))).assign(metric=values)
    summary = summarise(rows, metrics=["metric"]).iloc[0]
    near, far = summary[["metric_low", "metric_high"]].tolist()[::sign]
    assert near == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval()[::sign][0])
    # Hall's transformation maps the studentized mean at the bound to Student's quantile.
    t = (values.mean() - far) / stats.sem(values)
    skewness = stats.skew(values) / np.sqrt(len(values))
    transformed = t + skewness * t**2 / 3 + skewness**2 * t**3 / 27 + skewness / 6
    assert transformed == pytest.approx(-sign * stats.t.ppf(0.975, len(values) - 1))


@pytest.mark.parametrize("seed", range(5))
def test_swapping_the_baseline_inverts_every_comparison(seed):
    latency = np.random.default_rng(seed).lognormal(3, 1, (3, 12, 2))
    parts = [rows_of(name, own).assign(run=run) for name, run, own in zip("abb", (0, 0, 1), latency, strict=True)]
    rows = pd.concat(parts, ignore_index=True)
    there, back = summarise(rows, (), "a").iloc[1], summarise(rows, (), "b").iloc[0]
    for metric in ("latency_ratio", GEOMETRIC):
        assert there[f"{metric}_low"] * back[f"{metric}_high"] == pytest.approx(1)
    assert there["latency_difference_low"] == pytest.approx(-back["latency_difference_high"])
    assert there["win_rate"] == np.mean(latency[1:] < latency[0]) == pytest.approx(1 - back["win_rate"])


def test_what_never_varies_has_no_interval_and_says_why():
    found = evaluate([], ["bp"], scenario=Scenario(nodes=10, slots=30, deadline=0), networks=4, draws=1)
    assert found.summary[["latency_p95_low", "latency_p95_high"]].isna().all(axis=None)
    assert re.search("latency_p95[^;]*: it is the same", found.summary["without_interval"][0])
    assert "no interval where a single" in evaluate([], ["bp"], instances=[Scenario(nodes=10).draw(0)]).caption


def test_the_gap_between_sizes_is_no_uncertainty():
    noise = np.random.default_rng(0).normal(0, 1, (2, 30, 1))
    rows = pd.concat([rows_of("a", 100 + noise[0], 20), rows_of("a", 900 + noise[1], 110)], ignore_index=True)
    summary = summarise(rows).iloc[0]
    assert summary["latency"] - summary["latency_low"] == pytest.approx(2 / 60**0.5, rel=0.2)


def test_a_users_networks_are_no_sample_and_one_instance_has_no_interval():
    latency = np.array([[100], [900]]) + np.random.default_rng(0).normal(0, 1, (2, 30))
    summary = summarise(rows_of("a", latency), given_networks=True).iloc[0]
    assert summary["latency"] - summary["latency_low"] == pytest.approx(2 / 60**0.5, rel=0.2)
    assert summarise(rows_of("a", latency[:1, :1]))[["latency_low", "latency_high"]].isna().all(axis=None)


def covered(found, truth, metric):
    return ((found[f"{metric}_low"] <= truth) & (truth <= found[f"{metric}_high"])).mean()


def summarise_only(metrics, rows, baseline):
    """The summary of each sample, without the time that the baseline's and the other metrics' intervals take."""

    def select_estimates(policy, baseline, *arguments):
        estimates = () if policy is baseline else create_estimates(policy, baseline, *arguments)
        return [estimate for estimate in estimates if estimate.name in metrics]

    with mock.patch("bp_gym.evaluate.statistics.summary.create_estimates", select_estimates):
        return summarise(rows, ["sample"], baseline)


def test_a_loss_on_every_network_is_clear_though_one_is_extreme():
    base = np.random.default_rng(0).normal(40, 5, (20, 1))
    worse = base * np.append(np.full(19, 1.25), 8)[:, None]
    summary = summarise(pd.concat([rows_of("a", base), rows_of("b", worse)], ignore_index=True), (), "a").iloc[1]
    assert 1.1 < summary[f"{GEOMETRIC}_low"] < 1.4 < summary["latency_ratio"] and summary["win_rate"] == 0


def test_wins_are_counted_by_instance_and_ties_are_none():
    rows = pd.concat([rows_of("a", np.array([[5.0, 5], [5, 5]])), rows_of("b", np.array([[4.0, 5], [9, 1]]))])
    assert summarise(rows.reset_index(drop=True), (), "a")["win_rate"].tolist()[1] == 0.5


@pytest.mark.parametrize(("networks", "seed_spread"), [(3, 0.05), (10, 0.02), (20, 0.1)])
def test_intervals_cover_the_mean_over_training_seeds(networks, seed_spread):
    rng, samples = np.random.default_rng(networks), 300
    base = rng.lognormal(4, 0.5, (samples, 1, networks))
    skill = rng.normal(0.8, seed_spread, (samples, 3, 1))
    noise = rng.normal(1, 0.05, (samples, 1, networks)) * rng.normal(1, 0.05, (samples, 3, networks))
    parts = [("base", 0, base[:, 0])] + [("mine", run, (base * skill * noise)[:, run]) for run in range(3)]
    rows = pd.concat([rows_of(name, latency).assign(run=run) for name, run, latency in parts], ignore_index=True)
    rows = rows.assign(sample=rows["network"], network=rows["draw"], draw=0)
    found = summarise_only(["latency_ratio"], rows, "base").query("policy == 'mine'")
    assert covered(found, 0.8, "latency_ratio") >= 0.91
    assert set(found["runs"]) == {3} and set(found["instances"]) == {networks}


@pytest.mark.parametrize("networks", [2, 3, 5, 10])
def test_no_interval_passes_what_is_possible(networks):
    rng, samples = np.random.default_rng(networks), 40
    latency = rng.lognormal(2, 2.5, (2, samples, networks)).clip(max=1000)
    rows = pd.concat([rows_of(name, own) for name, own in zip("ab", latency, strict=True)], ignore_index=True)
    rows = rows.assign(sample=rows["network"], network=rows["draw"], draw=0, slots=1000, latency_p95=rows["latency"])
    rows = rows.assign(delivery_rate=1 - rows["latency"] / 1000, fairness=1 - rows["latency"] / 2000)
    found = summarise(rows.assign(overflowed=rows["latency"] ** 3), ["sample"], "a")
    ranges = {"latency": (0, 1000), "latency_p95": (0, 1000), "delivery_rate": (0, 1), "fairness": (0, 1)}
    ranges |= {"latency_difference": (-1000, 1000), "delivery_rate_difference": (-1, 1), "overflowed": (0, 1e10)}
    for name, (least, most) in ranges.items():
        assert least <= found[f"{name}_low"].min() < found[f"{name}_high"].max() <= most


def test_one_bad_network_keeps_the_band_of_deliveries_near_the_data():
    rows = rows_of("a", np.full((10, 1), 50.0)).assign(delivery_rate=[0.75, *np.linspace(0.998, 1, 9)])
    summary = summarise(rows).iloc[0]
    expected = stats.ttest_1samp(rows["delivery_rate"], 0).confidence_interval().low
    mean = rows["delivery_rate"].mean()
    assert summary["delivery_rate_low"] == pytest.approx(mean - 2 * (mean - expected))
    assert summary["delivery_rate_high"] == 1
