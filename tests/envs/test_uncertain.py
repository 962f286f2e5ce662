"""The uncertain options, as environments, tables and logs meet them."""

import dataclasses

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec
from support import play, requires_pettingzoo
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bp_gym
from bp_gym import FEATURES, SCHEMES, TASKS, Fading, Losses, Scenario, Traffic, simulate
from bp_gym.agents import Policy
from bp_gym.agents.catalogue import NAMES
from bp_gym.cli.commands import Evaluate
from bp_gym.cli.main import main
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate import evaluate
from bp_gym.train import LatencyConfig, train

HARSH = {"losses": Losses((0.1, 0.4), 8), "fading": Fading(0.7, 20), "buffer": 40, "deadline": 12}
HARSH |= {"traffic": Traffic(on_share=0.3, on_slots=5), "nodes": 14, "slots": 130}
MISHAPS = {"failed", "overflowed", "expired"}


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_id_takes_the_options_and_counts_what_can_occur(name):
    env = gym.make(EnvSpec.from_json(gym.make(name, **HARSH).spec.to_json()))
    (_, first), done = env.reset(seed=0), False
    while not done:
        _, _, done, _, info = env.step(np.full(env.action_space.shape, 0.1))
    assert [(first[key], info[key]) for key in MISHAPS] == [
        (0, getattr(env.unwrapped.result, key).sum()) for key in MISHAPS
    ]
    assert min(info[key] for key in MISHAPS) > 0
    assert MISHAPS & set(gym.make(name, nodes=9, buffer=5).reset(seed=0)[1]) == {"overflowed"}


def test_schemes_and_features_use_the_rate_that_gets_through():
    instance, env = Scenario(**HARSH).draw(0), gym.make("bp_gym/RoutingPadded-v0")
    through = instance.mean_rates * (1 - instance.loss)
    expected = simulate(instance, SCHEMES["sp-r-min"].weights(through)).latency
    assert Policy().run(instance).latency == play(env, instance, lambda _: np.zeros(512)) == expected
    seen = gym.make("bp_gym/Routing-v0").reset(options={"instance": instance})[0]
    assert seen.nodes[:, FEATURES.index("rate")] == pytest.approx(through)


def test_every_name_runs_and_tables_show_what_went_wrong():
    instance = Scenario(**HARSH).draw(0)
    found = evaluate(NAMES, [], instances=[instance], progress=False)
    assert found.rows["expired"][0] == found.summary["expired"][0] == Policy.named(NAMES[0]).run(instance).expired.sum()
    assert all(name.capitalize() in str(found) for name in MISHAPS)
    assert not found.summary["saw_future"].any()
    assert not MISHAPS & set(evaluate(scenario=Scenario(nodes=9, slots=9), networks=1, draws=1).rows)
    result = Policy().run(instance)
    assert set(pd.DataFrame(result.flow_table())) | set(result.link_table()[0]) > MISHAPS


@requires_pettingzoo
def test_dropping_does_not_pay_a_node(line):
    def total(instance):
        team, found = bp_gym.parallel_env(nodes=6, interval=1, reward="local"), 0
        team.reset(options={"instance": instance})
        while team.agents:
            found += sum(team.step(dict.fromkeys(team.agents, np.zeros(4)))[1].values())
        return found

    assert total(dataclasses.replace(line, buffer=1)) < total(line) > total(dataclasses.replace(line, deadline=1))


def test_flags_give_the_tasks_and_change_one_field_of_them(tmp_path, capsys):
    flags = {"nodes": (50,), "traffic": "streaming", "losses": (0.2,), "outage_slots": 100, "fading": 0.7}
    assert Evaluate(**flags, on_share=0.1, on_slots=50, buffer=200, deadline=100).scenario() == TASKS["harsh"]
    assert Evaluate(task="outages", losses=(0.1, 0.3)).scenario().losses == Losses((0.1, 0.3), 100)
    command = "evaluate --agents --nodes 9 --slots 30 --networks 1 --draws 2 --losses 0 0.5 --deadline 0 --out"
    main([*command.split(), str(tmp_path)])
    assert "Failed" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main([*command.split(), str(tmp_path), "--buffer", "0"])
    assert "buffer" in capsys.readouterr().err


def test_tensorboard_shows_them(tmp_path):
    train(LatencyConfig(out=tmp_path, task="harsh", nodes=(10,), slots=40, instances=2, validation_instances=2))
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert {f"validation/{name}" for name in MISHAPS} < set(tags)
