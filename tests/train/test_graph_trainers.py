import signal

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import DATA, stop_when
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import bp_gym
from bp_gym import LINK_FEATURES, NETWORK_FEATURES, TASKS, BpGymError, agents
from bp_gym.agents import Policy, from_pyg, to_pyg
from bp_gym.agents.network_gnn import NetworkGnn
from bp_gym.cli.main import main
from bp_gym.evaluate import evaluate
from bp_gym.scenarios.mixture import Mixture
from bp_gym.train import (
    ActorCriticConfig,
    EvolutionConfig,
    GraphPpoConfig,
    ImitationConfig,
    LatencyConfig,
    graph_ppo,
    train,
)
from bp_gym.train.actor_critic import mean_rewards_ahead
from bp_gym.train.evolution import EvolutionLearner
from bp_gym.train.natural import play, set_parameters, weighed
from bp_gym.train.run_folder import CHECKPOINT, load_checkpoint
from bp_gym.workers import open_executor

TINY = {"nodes": (10,), "slots": 40, "instances": 8, "batch": 2, "validate_every": 2, "validation_instances": 1}
OUTAGES = {"task": "outages", "nodes": (20,), "slots": 300, "intervals": (10,), "validation_instances": 1}
LINKS = {"env": "bp_gym/LinkControl-v0", "directions": 20}


class Linear(nn.Module):
    """For LinkControl-v0. It starts at the action 0."""

    def __init__(self, columns=None):
        super().__init__()
        self.layer = nn.Linear(columns or len(LINK_FEATURES), 2)
        nn.init.zeros_(self.layer.weight), nn.init.zeros_(self.layer.bias)

    def forward(self, batch):
        return self.layer(batch.x - batch.x.mean(dim=0)).tanh()


class Both(nn.Module):
    """For NetworkControl-v0. `spoil` changes its output for the links."""

    def __init__(self, spoil=lambda links: links):
        super().__init__()
        self.heads = nn.ModuleDict({kind: Linear(len(NETWORK_FEATURES[kind])) for kind in ("link", "queue")})
        self.spoil = spoil

    def forward(self, batch):
        output = {kind: head(batch[kind]) for kind, head in self.heads.items()}
        return output | {"link": self.spoil(output["link"])}


def saved(folder):
    return [(folder / name).read_bytes() for name in ("agent.safetensors", CHECKPOINT)]


@pytest.mark.parametrize(
    ("kind", "module", "settings"),
    [
        (GraphPpoConfig, Linear, {"env": LINKS["env"], "instances": 512, "batch": 16, "learning_rate": 0.03}),
        (ImitationConfig, Both, {"teacher": "tracking", "instances": 12, "learning_rate": 0.02}),
        (ActorCriticConfig, Linear, LINKS | {"instances": 240, "learning_rate": 0.15}),
        (EvolutionConfig, Linear, LINKS | {"instances": 96, "batch": 2, "noise": 0.2, "learning_rate": 10}),
    ],
)
def test_each_improves_a_users_module(tmp_path, kind, module, settings):
    folder = train(kind(out=tmp_path, **OUTAGES, **settings), model=module())
    entries = {"zero": Policy(bp_gym.Scheme("1/r", 4), None, "shared"), "trained": agents.load(folder, model=module())}
    found = evaluate(entries, [], scenario=TASKS["outages"].changed(nodes=20, slots=300), networks=20, draws=1)
    assert found.summary["latency_geometric_ratio_high"].iloc[1] < 0.9
    assert found.table()["Acts"].tolist() == ["once", "every 10"]
    with pytest.raises(BpGymError, match="your own module"):
        train(kind(out=folder, resume=True))


@pytest.mark.parametrize(
    "trainer", ["graph-ppo --twins 2", "imitation", "actor-critic --directions 3", "evolution --directions 3"]
)
def test_a_killed_run_resumes_to_the_same_weights(tmp_path, trainer):
    flags = "--nodes 10 --slots 20 --instances 64 --batch 2 --validate-every 9 --validation-instances 1 --width 4"
    command, broken = f"train {trainer} {flags} --intervals 5 10 --out".split(), tmp_path / "broken"

    def under_way():
        return (broken / CHECKPOINT).exists() and load_checkpoint(broken)[1] > 0

    stop_when([*command, broken], under_way, signal.SIGKILL)
    assert load_checkpoint(broken)[1] < 64
    main([*command[:2], "--out", str(broken), "--resume", *["--workers", "1"] * ("evolution" in command)])
    main([*command, str(tmp_path / "whole")])
    assert saved(broken) == saved(tmp_path / "whole") and agents.load(broken).interval == 5


@pytest.mark.parametrize("kind", [ImitationConfig, ActorCriticConfig, EvolutionConfig])
def test_a_bad_output_stops_the_run_with_its_cause_and_the_checkpoint_stays(tmp_path, kind):
    with pytest.raises(BpGymError, match=r"links must have shape \(\d+, 2\)"):
        train(kind(out=tmp_path / "shape", **TINY), model=Both(lambda links: links[1:]))
    assert not (tmp_path / "shape").exists()

    def spoil(links):
        return links * (np.nan if (tmp_path / CHECKPOINT).exists() and load_checkpoint(tmp_path)[1] else 1)

    with pytest.raises(BpGymError, match="NaN"):
        train(kind(out=tmp_path, **TINY, **{} if kind is ImitationConfig else {"directions": 3}), model=Both(spoil))
    state, done, _ = load_checkpoint(tmp_path)
    assert 0 < done < 8 and all(tensor.isfinite().all() for tensor in state.values())


@pytest.mark.parametrize("name", ["Routing", "MobileRoutingPadded", "LinkControlPadded"])
def test_the_ids_for_links_train_too(tmp_path, name):
    class Module(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.LazyLinear(1 + ("Control" in name))

        def forward(self, batch):
            return self.layer(batch.x).sigmoid()

    options = (
        TINY
        | {"env": f"bp_gym/{name}-v0", "directions": 3, "validate_every": 8}
        | ({"mobility": 0.1, "slots": 150} if "Mobile" in name else {})
    )
    for kind in (ActorCriticConfig, EvolutionConfig):
        agent = agents.load(train(kind(out=tmp_path / kind.trainer, **options), model=Module()), Module())
        assert Policy.of(agent).run(bp_gym.Scenario(nodes=30, slots=50).draw(0)).delivery_rate > 0
    del options["directions"]
    agent = agents.load(train(GraphPpoConfig(out=tmp_path / "none", twins=2, **options)))
    assert Policy.of(agent).run(bp_gym.Scenario(nodes=30, slots=50).draw(0)).delivery_rate > 0


def test_ppo_improves_a_users_module_on_the_papers_id(tmp_path):
    class DutyCycles(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(len(bp_gym.FEATURES), 1)
            nn.init.zeros_(self.layer.weight), nn.init.constant_(self.layer.bias, -2)

        def forward(self, batch):
            return self.layer(batch.x - 1).sigmoid()

    options = {"nodes": (20,), "slots": 300, "instances": 1280, "learning_rate": 0.03, "validation_instances": 1}
    trained = agents.load(
        train(GraphPpoConfig(env="bp_gym/Routing-v0", out=tmp_path, **options), DutyCycles()), DutyCycles()
    )
    entries = {"first": trained.with_function(DutyCycles()), "trained": trained}
    found = evaluate(entries, [], scenario=bp_gym.Scenario(nodes=20, slots=300), fresh=True, networks=40, draws=1)
    assert found.summary["latency_geometric_ratio_high"].iloc[1] < 0.9


@pytest.mark.parametrize("steps", [1, 2, 25])
def test_smooth_noise_lasts_in_every_column_and_is_opposite_for_twins(tmp_path, monkeypatch, steps):
    taken, step = [], graph_ppo.step
    monkeypatch.setattr(graph_ppo, "step", lambda envs, action: taken.append(action) or step(envs, action))
    options = {"slots": 100, "instances": 32, "batch": 32, "twins": 2, "task": "lossy"}
    # Until its first update, the module gives zeros, so the action is the noise.
    train(GraphPpoConfig(out=tmp_path, **TINY | options, smooth_share=1, lasting_steps=steps, low_variance=True))
    for kind in "link", "queue":
        noise = np.stack([action[kind] for action in taken])
        np.testing.assert_allclose(*np.split(noise[0], 2) * np.array([1, -1])[:, None, None], atol=1e-6)
        for column in noise.transpose(2, 0, 1):
            # The features change too, so the noise fades a little sooner than its function.
            assert np.corrcoef(column[2:]).diagonal(1).mean() == pytest.approx(1 - 1 / steps, abs=0.2)
            assert column[-1].std() == pytest.approx(column[2].std(), rel=0.3)


def delivered(outcome):
    return outcome.result.delivered.sum() / 100


@pytest.mark.parametrize(
    "options",
    [{"reward": delivered}, {"reward": "improvement", "failures": 0.3, "slots": 130}, {"max_episode_steps": 3}, {}],
)
def test_ppo_takes_any_reward_and_episodes_of_any_length_and_logs_what_its_users_look_for(tmp_path, options):
    uneven = (
        None if options else Mixture.of([TASKS[name].changed(slots=n) for name, n in (("harsh", 25), ("wired", 60))])
    )
    given = TINY | {"batch": 8, "twins": 2, "rollout": 2, "instances": 16} | options
    train(GraphPpoConfig(out=tmp_path, **given | ({} if options else {"slots": None})), module := Both(), uneven)
    log = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for tag in "return", "approx_kl", "clip_fraction", "explained_variance", "steps_per_second":
        assert np.isfinite([event.value for event in log.Scalars(f"train/{tag}")]).tolist() == [True, True]
    assert all(parameter.any() for parameter in module.parameters())
    if "reward" in options and callable(options["reward"]):
        with pytest.raises(BpGymError, match="your own reward"):
            train(GraphPpoConfig(out=tmp_path, resume=True), Both())


def test_what_does_not_fit_is_refused_before_any_file(tmp_path):
    refused = {
        "no module of to_pyg": ActorCriticConfig(init="gcn", out=tmp_path / "run"),
        "imitation, actor-critic or evolution": LatencyConfig(
            init=str(DATA / "v4" / "imitation"), out=tmp_path / "run"
        ),
        "ignores the action": GraphPpoConfig(env="bp_gym/Routing-v0", scheme="sp-r-min", out=tmp_path / "run"),
        "no graph of links": GraphPpoConfig(env="bp_gym/NodeRouting-v0", out=tmp_path / "run"),
        "multiple of twins": lambda: GraphPpoConfig(batch=7),
        "next hops": ImitationConfig(teacher="shortest-path", out=tmp_path / "run"),
    }
    for words, config in refused.items():
        with pytest.raises(BpGymError, match=words):
            train(config() if callable(config) else config)
    assert not (tmp_path / "run").exists()


def test_returns_stop_at_an_episodes_end():
    rewards, ended = torch.tensor([[1.0], [3.0], [8.0], [4.0]]), torch.tensor([[False], [True], [False], [False]])
    assert mean_rewards_ahead(rewards, ended, 0.5).ravel().tolist() == [2, 3, 6, 4]


def test_the_directions_move_the_actions_equally_and_apart():
    config = EvolutionConfig(**OUTAGES, env="bp_gym/LinkControl-v0", directions=12, batch=4)
    with open_executor(1) as executor:
        learner = EvolutionLearner(config, config.scenario(), Linear(), executor)
        directions = learner.directions(0, 1)
    instances = [config.scenario().draw(seed) for seed in range(4)]
    batch, _ = play(learner.module, learner.vectors[0], instances, np.random.default_rng(0), 2).states[1]
    changes = []
    for direction in directions:
        set_parameters(learner.module, direction * 1e-3)
        changes.append(weighed(batch, {"link": learner.module(batch).detach() / 1e-3})["link"].ravel() / 2)
    products = torch.stack(changes) @ torch.stack(changes).T
    assert products.diag().min() > 0.1 and products.diag().max() < 3
    assert (products - products.diag().diag()).abs().mean() < 0.15


def test_an_untrained_network_gnn_routes_like_its_scheme():
    agent, instance = from_pyg(NetworkGnn(), gym.make("bp_gym/NetworkControl-v0", interval=10)), TASKS["harsh"].draw(0)
    assert (
        Policy.of(agent).run(instance).latency == Policy(bp_gym.Scheme("1/r", 4), None, "shared").run(instance).latency
    )


def test_the_shipped_network_gnn_beats_the_rule_at_its_pace():
    found = evaluate(["network-gnn-every-10"], ["tracking"], tasks=["deadlines"], networks=16, baseline="tracking")
    assert found.summary["latency_geometric_ratio_high"].iloc[1] < 1


def test_the_shipped_network_gnn_exports_for_any_size():
    module = agents.load("network-gnn").model
    small, large = (
        module.inputs(to_pyg(gym.make_vec("bp_gym/NetworkControl-v0", count, task=task)).reset(seed=0)[0])
        for count, task in ((1, "harsh"), (3, "wired"))
    )
    links, nodes, queues = ({0: torch.export.Dim(name)} for name in ("links", "nodes", "queues"))
    exported = torch.export.export(module.layers, small, dynamic_shapes=(links, nodes, queues, links, links, queues))
    torch.testing.assert_close(exported.module()(*large), module.layers(*large))
