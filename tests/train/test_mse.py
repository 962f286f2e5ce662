"""The curve of `train mse` shows what `evaluate` will, and changes no weight."""

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from bp_gym import Scenario
from bp_gym.agents import Policy, load
from bp_gym.seeds import Stream, generator
from bp_gym.train import MseConfig, train


def test_the_curve_on_the_papers_distribution_changes_no_weight(tmp_path, monkeypatch):
    options = {"instances": 6, "validate_every": 3, "validation_instances": 3}
    run = train(MseConfig(out=tmp_path / "with", **options))
    curve = EventAccumulator(str(run / "tensorboard")).Reload().Scalars("validation/paper_latency_ratio")
    instances = [Scenario().draw(generator(0, Stream.VALIDATION, index)) for index in range(3)]
    ours, theirs = (
        np.nanmean(np.concatenate([policy.run(instance).flow_latency for instance in instances]))
        for policy in (Policy.of(load(run)), Policy("sp-r-min"))
    )
    assert [point.step for point in curve] == [0, 3, 6] and curve[-1].value == pytest.approx(ours / theirs)
    monkeypatch.setattr(MseConfig, "test_scenario", None)
    assert load(train(MseConfig(out=tmp_path / "without", **options))).to_bytes() == load(run).to_bytes()
