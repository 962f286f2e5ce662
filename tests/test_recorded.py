"""A seed keeps its episode, and a shipped agent its name and results."""

import json

import numpy as np
import pytest
import recording
from support import DATA

import bp_gym
from bp_gym.agents import Policy
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.tasks import task_conditions

RECORDED, REACTING, WIRED, SIGNALLING = (
    json.loads((DATA / "recorded" / f"{release}.json").read_text()) for release in ("0.1.0", "0.3.0", "0.4.0", "0.5.0")
)
EPISODES = RECORDED["ids"] | REACTING["ids"] | WIRED["ids"] | SIGNALLING["ids"]
VECTORS = REACTING["vectors"] | WIRED["vectors"] | SIGNALLING["vectors"]


def assert_same_episode(found, expected):
    assert found["counts"] == expected["counts"]
    assert found["rewards"] == pytest.approx(expected["rewards"], rel=1e-9, abs=1e-12)
    assert found["seen"] == pytest.approx(expected["seen"], rel=1e-4)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_id_gives_its_recorded_episodes(name):
    for seed, expected in enumerate(EPISODES[name]):
        assert_same_episode(recording.episode(name, seed), expected)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_id_gives_its_recorded_episodes_on_wires(name):
    for found, expected in zip(
        recording.wired_episodes(name), (WIRED["wired ids"] | SIGNALLING["wired ids"])[name], strict=True
    ):
        assert_same_episode(found, expected)


@pytest.mark.parametrize("name", recording.WIRED_POLICIES)
def test_every_policy_gives_its_recorded_results_on_wires(name):
    results = (Policy.named(name).run(recording.task_instance(task)) for task in recording.WIRED_TASKS)
    assert [*map(recording.counts, results)] == WIRED["wired policies"][name]


@pytest.mark.parametrize("name", recording.GRAPH_AGENTS)
def test_network_gnn_gives_its_recorded_actions(name):
    for task, expected in zip(recording.GRAPH_TASKS, WIRED["graph agents"][name], strict=True):
        found = recording.first_action(name, task)
        assert found["action"] == pytest.approx(expected["action"], abs=1e-5)
        assert found["latency"] == pytest.approx(expected["latency"], rel=0.1)


@pytest.mark.parametrize("name", SIGNALLING["signalling ids"])
def test_ids_give_their_recorded_episodes_under_signalling(name):
    for found, expected in zip(recording.signalling_episodes(name), SIGNALLING["signalling ids"][name], strict=True):
        assert_same_episode(found, expected)


@pytest.mark.parametrize("name", SIGNALLING["signalling policies"])
def test_policies_give_their_recorded_results_under_signalling(name):
    assert recording.signalling_results(name) == SIGNALLING["signalling policies"][name]


def test_ppo_gnn_and_local_gnn_give_their_recorded_actions():
    for name, episodes in recording.newer_agents().items():
        for found, expected in zip(episodes, SIGNALLING["graph agents"][name], strict=True):
            assert found["action"] == pytest.approx(expected["action"], abs=1e-5)
            assert found["latency"] == pytest.approx(expected["latency"], rel=0.2)


@pytest.mark.parametrize("name", recording.AGENTS)
def test_every_shipped_agent_gives_its_recorded_results(name):
    for seed, expected in zip(recording.AGENT_SEEDS, RECORDED["agents"][name], strict=True):
        found = recording.agent_episode(name, seed, expected["action"])
        assert found == expected | {"action": pytest.approx(expected["action"], rel=1e-4)}
        instance = bp_gym.Scenario(nodes=20).draw(seed)
        replay = Policy(expected["scheme"], lambda _, action=expected["action"]: np.float32(action))
        assert recording.counts(replay.run(instance)) == expected["counts"]
        own = recording.agent_episode(name, seed)["counts"]
        assert recording.counts(Policy.of(bp_gym.agents.load(name), "held").run(instance)) == own


@pytest.mark.parametrize("name", recording.CONTROLLERS)
def test_every_controller_gives_its_recorded_results(name):
    results = (Policy.named(name).run(recording.task_instance(task)) for task in recording.CONTROLLER_TASKS)
    assert [*map(recording.counts, results)] == REACTING["controllers"][name]


def test_priority_gnn_gives_its_recorded_controls():
    for task, expected in zip(recording.CONTROLLER_TASKS, REACTING["priority-gnn"], strict=True):
        found = recording.first_controls("priority-gnn", task)
        assert found["controls"] == pytest.approx(expected["controls"], rel=1e-4)
        assert found["latency"] == pytest.approx(expected["latency"], rel=0.1)


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_every_vector_gives_its_recorded_steps(name):
    for mode, expected in zip(recording.AUTORESET_MODES, VECTORS[name], strict=True):
        *steps, checksums = recording.vector_steps(name, mode)
        assert checksums == expected[-1]
        np.testing.assert_allclose(steps, expected[:-1], rtol=1e-5)


def test_a_tasks_instances_never_change():
    found = {
        condition.labels["task"]: [
            [
                instance.arrivals.sum(),
                sum(part.rates.sum() for part in instance.topologies),
                len(instance.network.conflicts),
                *([] if instance.lost is None else [instance.lost.sum()]),
                *([] if instance.backoff is None else [instance.backoff.sum()]),
            ]
            for instance in condition.sample(0, 3)
        ]
        for condition in task_conditions("all", entries_of([], ["bp"]))
    }
    recorded = [
        json.loads((DATA / "recorded" / f"{kind}tasks.json").read_text())
        for kind in ("", "uncertain-", "wired-", "signalling-")
    ]
    assert found == recorded[0] | recorded[1] | recorded[2] | recorded[3]
