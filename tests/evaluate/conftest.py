import pytest


@pytest.fixture
def any_sample_size(monkeypatch):
    """Give every statistic an interval from two units on, so that a small sample tests the method."""
    monkeypatch.setattr("bp_gym.evaluate.statistics.summary.get_min_units", lambda key, draws_per_unit: 2)
