"""Agents of graphs are scored in batches, and still get their own scores."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch

from bp_gym import NETWORK_FEATURES, TASKS, Scenario
from bp_gym.agents import Policy, batching, from_pyg, to_pyg
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.running import runner

SMALL = TASKS["outages"].changed(nodes=10, slots=60)
BACKLOG = NETWORK_FEATURES["link"].index("backlog")


class Exact(torch.nn.Module):
    """It only copies features, so a batch cannot change its last bits. It notes the sizes of its batches."""

    sizes = []  # noqa: RUF012

    def forward(self, batch):
        self.sizes.append(batch.num_graphs)
        return {"link": self.links(batch["link"].x[:, BACKLOG : BACKLOG + 2]), "queue": batch["queue"].x[:, :2] / 8}

    def links(self, x):
        return x / -2


class Mixing(Exact):
    """Queues are empty at first, so the mixing shows only later."""

    def links(self, x):
        return (x.mean(dim=0) - x) / 2


class Remembering(Exact):
    level = 0.0

    def links(self, x):
        self.level, before = 0.9 * self.level + 0.1 * x.max(), self.level
        return x * (before - 1) / 2


class ForOneGraph(Exact):
    def forward(self, batch):
        assert batch.num_graphs == 1
        return super().forward(batch)


def agent_of(module, name="NetworkControl"):
    Exact.sizes.clear()
    return from_pyg(module, to_pyg(gym.make_vec(f"bp_gym/{name}-v0", 1, interval=5)))


def latencies(policy, instances):
    return [policy.run(instance).latency for instance in instances]


def test_a_batch_gives_the_results_of_single_episodes_whatever_their_kinds():
    tasks = {"harsh": 10, "mobility": 15, "wired": 8, "failures": 12, "csma": 10}
    instances = [TASKS[name].changed(nodes=nodes, slots=95 + 3 * nodes).draw(0) for name, nodes in tasks.items()]
    policy = Policy.of(agent_of(Exact()))
    together = batching.run_all(policy, instances)
    assert Exact.sizes.count(len(instances)) > 20 and {2, 3} & set(Exact.sizes)
    for result, instance in zip(together, instances, strict=True):
        alone = policy.run(instance)
        assert result.slots == instance.slots and not result.saw_future
        for name in "delay_sum", "carried", "scheduled", "queued", "bids":
            np.testing.assert_array_equal(getattr(result, name), getattr(alone, name))


def test_an_agent_for_links_plays_in_a_batch_too():
    class ForLinks(Exact):
        def forward(self, batch):
            self.sizes.append(batch.num_graphs)
            return batch.x[:, BACKLOG : BACKLOG + 2] / -2

    policy, instances = Policy.of(agent_of(ForLinks(), "LinkControl")), [SMALL.draw(seed) for seed in range(3)]
    assert [result.latency for result in batching.run_all(policy, instances)] == latencies(policy, instances)
    assert Exact.sizes.count(3) == 12


@pytest.mark.parametrize("kind", [Mixing, Remembering, ForOneGraph])
def test_a_module_that_a_batch_would_change_gets_its_own_score(kind):
    agent, instances = agent_of(kind()), [SMALL.draw(seed) for seed in range(5)]
    rows = evaluate({"mine": agent}, [], instances=instances, progress=False).rows
    assert rows["latency"].tolist() == pytest.approx(latencies(Policy.of(agent), instances), rel=1e-12)


def test_a_shipped_agent_keeps_its_mean_and_a_batch_of_one_its_row():
    policy, instances = Policy.named("network-gnn-every-10"), [SMALL.draw(seed) for seed in range(16)]
    alone = latencies(policy, instances)
    assert np.mean([one.latency for one in batching.run_all(policy, instances)]) == pytest.approx(np.mean(alone), 0.03)
    assert batching.run_all(policy, instances[:1])[0].latency == alone[0]


def test_workers_and_resumes_change_no_row(tmp_path, monkeypatch):
    def score(out, workers):
        options = {"scenario": SMALL, "networks": 13, "draws": 3, "fresh": True, "progress": False}
        return evaluate(["network-gnn-every-10"], ["edr"], out=tmp_path / out, workers=workers, **options).rows

    sizes, run_all = [], batching._side_by_side
    monkeypatch.setattr(batching, "_side_by_side", lambda policy, own: sizes.append(len(own)) or run_all(policy, own))
    whole = score("one", 1)
    assert sizes == [18, 18, 3]
    pd.testing.assert_frame_equal(score("two", 2), whole, check_exact=True)
    content = (tmp_path / "two" / runner.ROWS).read_bytes()
    (tmp_path / "two" / runner.ROWS).unlink()  # as a kill in the middle of the second batch leaves the folder
    (tmp_path / "two" / f"{runner.ROWS}{runner.PARTIAL}").write_bytes(content[: len(content) * 2 // 3])
    sizes.clear()
    pd.testing.assert_frame_equal(score("two", 1), whole, check_exact=True)
    assert sizes == [18, 3] and (tmp_path / "two" / runner.ROWS).read_bytes() == content


def test_an_older_folder_resumes_one_episode_at_a_time(tmp_path):
    def score():
        return evaluate({"mine": agent_of(Exact())}, [], scenario=SMALL, networks=2, draws=2, fresh=True, out=tmp_path)

    score()
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"format_version": 4}))
    (tmp_path / runner.ROWS).unlink()
    assert "fairness" not in score().rows and set(Exact.sizes) == {1}


def test_large_instances_get_small_batches():
    instances = [Scenario(nodes=300, slots=5).draw(0)] * 5 + [SMALL.draw(0)] * 5
    assert list(map(len, batching.in_batches(instances))) == [4, 6]
