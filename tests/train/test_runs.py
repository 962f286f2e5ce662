"""What a run trains on: resuming, inheritance from `init`, scenario options, and their record in config.json."""

import dataclasses
import json
import math
import shutil

import gymnasium as gym
import pytest
import torch
from support import DATA

from bp_gym import TASKS, BpGymError, Flow, Mobility, Scenario, Scheme, load_network
from bp_gym.agents import from_pyg, load, to_pyg
from bp_gym.agents.link_gnn import LinkGnn
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli.main import main
from bp_gym.scenarios.tasks import SIGNALLING_TASKS, UNCERTAIN_TASKS
from bp_gym.sim.digests import instance_digest
from bp_gym.train import (
    CONFIGS,
    ControlConfig,
    EvolutionConfig,
    GraphPpoConfig,
    ImitationConfig,
    LatencyConfig,
    MseConfig,
    PriorityConfig,
    train,
)
from bp_gym.train.monitor import Monitor
from bp_gym.train.plan import plan_run
from bp_gym.train.run_folder import CHECKPOINT, load_checkpoint

SHORT_RUN = {"instances": 4, "validate_every": 2, "validation_instances": 1}
SMALL_NETWORKS = {"nodes": (10,), "slots": 30}
TRAINER_OPTIONS = {
    "mse": {},
    "ppo": {"instances": 64, "validate_every": 32},
    "latency": {"batch": 2, "pairs": 1},
    "priority": {"batch": 2, "pairs": 1},
    "control": {"batch": 2},
    "graph-ppo": {"batch": 2, "twins": 2},
    "imitation": {"batch": 2, "teacher": "tracking", "intervals": (10,)},
    "actor-critic": {"batch": 2, "directions": 2, "intervals": (10,)},
    "evolution": {"batch": 1, "directions": 2, "intervals": (10,)},
}
every_trainer = pytest.mark.parametrize("config_class", CONFIGS, ids=lambda config_class: config_class.trainer)


class Interruption(Exception):
    """Stops a run before its last checkpoint."""


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def create_config(config_class, output_directory, **overrides):
    options = SHORT_RUN | SMALL_NETWORKS | TRAINER_OPTIONS[config_class.trainer] | overrides
    return config_class(out=output_directory, **options)


def read_config(run_directory):
    return json.loads((run_directory / "config.json").read_text())


def train_until_last_checkpoint(config, monkeypatch):
    validate = Monitor.validate

    def interrupt_last_validation(monitor, agent, instance_count):
        if instance_count == monitor._config.instances:
            raise Interruption
        return validate(monitor, agent, instance_count)

    with monkeypatch.context() as patch, pytest.raises(Interruption):
        patch.setattr(Monitor, "validate", interrupt_last_validation)
        train(config)


def resolve_scenario(config):
    return plan_run(config, None, None).scenario


@every_trainer
def test_resume_without_a_run_names_the_directory_and_creates_nothing(tmp_path, config_class):
    for name in "empty", "photos", "website":
        (tmp_path / name).mkdir()
    (tmp_path / "photos" / "cat.png").touch()
    (tmp_path / "website" / "config.json").write_text('{"theme": "dark"}')
    shutil.copytree(DATA / "v5" / "results", tmp_path / "results")
    expected_paths = sorted(tmp_path.rglob("*"))
    for name in "runs/missing", "empty", "photos", "photos/cat.png", "website", "results":
        with pytest.raises(BpGymError, match=name):
            train(config_class(out=name, resume=True))
    assert sorted(tmp_path.rglob("*")) == expected_paths


def test_resume_without_a_checkpoint_keeps_the_trained_weights():
    run_directory = train(create_config(MseConfig, "run"))
    expected_weights = (run_directory / "agent.safetensors").read_bytes()
    (run_directory / CHECKPOINT).unlink()
    with pytest.raises(BpGymError, match="--init run"):
        train(MseConfig(out="run", resume=True))
    assert (run_directory / "agent.safetensors").read_bytes() == expected_weights


@every_trainer
def test_each_run_of_a_chain_draws_new_instances(config_class):
    digests = []

    class LoggingScenario(Scenario):
        def draw(self, seed):
            instance = super().draw(seed)
            digests[-1].add(instance_digest(instance))
            return instance

    # With this learning rate, all runs have the same weights, so those cannot tell the runs apart.
    options = SHORT_RUN | TRAINER_OPTIONS[config_class.trainer] | {"learning_rate": 1e-12}
    for name, init in ("first", None), ("second", "first"), ("third", "second"), ("repeated", "second"):
        digests.append(set())
        train(config_class(out=name, init=init, **options), scenario=LoggingScenario(nodes=8, slots=20))
    first, second, third, repeated = digests
    assert second - first and third - second - first
    assert first & second == second & third == first & third  # the validation instances
    assert repeated == third


def test_a_shipped_agent_is_continued_on_a_stream_that_follows_from_the_seed():
    def get_training_seed(**options):
        return plan_run(MseConfig(**options), None, None).training_seed

    seeds = [get_training_seed(init=init, seed=seed) for init in (None, "gcn", "mlp") for seed in (0, 1)]
    assert seeds[:2] == [0, 1] and len(set(seeds)) == 6
    assert get_training_seed(init=shutil.copy(SHIPPED["gcn"], "copy.safetensors")) == seeds[2]


@pytest.mark.parametrize(
    ("config_class", "init"),
    [
        (GraphPpoConfig, "network-gnn"),
        (GraphPpoConfig, "local-gnn"),
        (EvolutionConfig, "ppo-gnn"),
        (EvolutionConfig, str(DATA / "v5" / "graph-ppo" / "agent.safetensors")),
        (LatencyConfig, "latency-gnn-shared"),
        (MseConfig, "mlp"),
    ],
)
def test_init_keeps_the_environment_configuration_and_resumes_exactly(monkeypatch, config_class, init):
    options = {"init": init, "intervals": None} if config_class is EvolutionConfig else {"init": init}
    config = create_config(config_class, "whole", **options)
    whole_run = train(config)
    assert load(whole_run).terms.to_document() == load(init).terms.to_document()
    train_until_last_checkpoint(dataclasses.replace(config, out="interrupted"), monkeypatch)
    resumed_run = train(config_class(out="interrupted", resume=True))
    assert (resumed_run / CHECKPOINT).read_bytes() == (whole_run / CHECKPOINT).read_bytes()


@pytest.mark.parametrize("config_class", [GraphPpoConfig, EvolutionConfig])
def test_init_keeps_settings_that_have_no_option(config_class):
    options = {"scheme": Scheme("r/(xr)", backlog="hol"), "maintenance": "neighbour", "selection": "held"}
    envs = to_pyg(gym.make_vec("bp_gym/AdaptiveRouting-v0", 1, interval=7, **options), scaled=False)
    initial_agent = from_pyg(LinkGnn(4, "queues", True), envs)
    initial_agent.save("mine.safetensors")
    run_directory = train(create_config(config_class, "run", init="mine.safetensors", intervals=None))
    agent = load(run_directory)
    assert (agent.terms, agent.scaled) == (initial_agent.terms, False)
    settings = read_config(run_directory)["settings"]
    assert (settings["env"], settings["intervals"], settings["width"]) == ("bp_gym/AdaptiveRouting-v0", [7], 4)


def test_an_explicit_option_wins_also_at_its_default_value():
    config = LatencyConfig(init="latency-gnn-shared")
    selections = {
        "shared": [config, dataclasses.replace(config, seed=1)],
        "held": [LatencyConfig(init=config.init, selection="held"), dataclasses.replace(config, selection="held")],
    }
    for expected, configs in selections.items():
        assert [plan_run(config, None, None).config.selection for config in configs] == [expected, expected]
    command = "train latency --init latency-gnn-shared --nodes 8 --slots 20 --instances 1 --validation-instances 1"
    main(f"{command} --out inherited".split())
    main(f"{command} --out explicit --selection held".split())
    assert (load("inherited").selection, load("explicit").selection) == ("shared", "held")


def test_init_inherits_the_options_of_a_run():
    train(create_config(GraphPpoConfig, "first", intervals=(5, 15), discount=0.5, seed=3, buffer=30))
    same_trainer = plan_run(GraphPpoConfig(init="first", nodes=(12,)), None, None).config
    assert (same_trainer.intervals, same_trainer.discount, same_trainer.seed) == ((5, 15), 0.5, 3)
    assert (same_trainer.nodes, same_trainer.buffer) == ((12,), 30)
    other_trainer = plan_run(EvolutionConfig(init="first"), None, None)
    assert (other_trainer.config.intervals, other_trainer.config.noise) == ((5, 15), EvolutionConfig.noise)
    expected = tuple(TASKS[name].changed(nodes=10, slots=30, buffer=30) for name in UNCERTAIN_TASKS)
    assert other_trainer.scenario.scenarios == expected


def test_init_inherits_a_custom_scenario_or_asks_for_it(tmp_path):
    network = load_network([("a", "b"), ("b", "c")])
    scenario = Scenario(network=network, flows=[Flow("a", "c", 2.0)], slots=20)
    train(MseConfig(out="stored", **SHORT_RUN), scenario=scenario)
    assert instance_digest(resolve_scenario(MseConfig(init="stored")).draw(0)) == instance_digest(scenario.draw(0))
    with pytest.raises(BpGymError, match="nodes= has no effect"):
        train(MseConfig(init="stored", nodes=(30,)))
    train(MseConfig(out="subclass", **SHORT_RUN), scenario=type("Custom", (Scenario,), {})(nodes=8, slots=20))
    with pytest.raises(BpGymError, match="scenario="):
        train(MseConfig(init="subclass"))
    assert resolve_scenario(MseConfig(init="subclass", task="lossy")) == TASKS["lossy"]


def test_a_network_file_replaces_the_sizes_of_the_parent_and_survives_its_deletion(tmp_path, monkeypatch):
    (tmp_path / "line.csv").write_text("source,target\na,b\nb,c\nc,d\nd,e\n")
    train(create_config(GraphPpoConfig, "random"))
    whole_run = train(GraphPpoConfig(out="whole", init="random", network="line.csv"))
    components = read_config(whole_run)["training_distribution"]
    assert [(entry["task"], entry["nodes"]) for entry in components] == [(name, [5]) for name in UNCERTAIN_TASKS]
    train_until_last_checkpoint(GraphPpoConfig(out="interrupted", init="random", network="line.csv"), monkeypatch)
    (tmp_path / "line.csv").unlink()
    resumed_run = train(GraphPpoConfig(out="interrupted", resume=True))
    assert (resumed_run / CHECKPOINT).read_bytes() == (whole_run / CHECKPOINT).read_bytes()
    assert resolve_scenario(GraphPpoConfig(init="whole", nodes=(9,))).max_nodes == 9


def test_init_rejects_what_the_trainer_cannot_keep(tmp_path):
    agent = load("control-gnn")
    agent.interval = 10
    agent.save("slow.safetensors")
    configs = {
        "interval=10": ControlConfig(init="slow.safetensors"),
        "width=48": PriorityConfig(init="priority-gnn", width=16),
        "model='mlp'": MseConfig(init="mlp", model="gcn"),
        "standardise=False": GraphPpoConfig(init="network-gnn", standardise=True),
        "for bp_gym/NetworkControl-v0": GraphPpoConfig(init="local-gnn", env="bp_gym/NetworkControl-v0"),
    }
    for message, config in configs.items():
        with pytest.raises(BpGymError, match=message):
            train(config)
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("config_class", [GraphPpoConfig, ImitationConfig, ControlConfig])
@pytest.mark.parametrize(
    "option",
    [{"density": 8 / math.pi}, {"density": 4.0}, {"link_rate": (10, 42)}, {"rate_deviation": 1.0}, {"deadline": 50}],
)
def test_an_option_changes_only_its_field_in_each_default_task(config_class, option):
    default = resolve_scenario(config_class())
    assert resolve_scenario(config_class(**option)).scenarios == tuple(
        component.changed(**option) for component in default.scenarios
    )


def test_an_option_keeps_the_other_fields_of_a_nested_value():
    outages = resolve_scenario(GraphPpoConfig(losses=(0.1,))).scenarios[UNCERTAIN_TASKS.index("outages")]
    assert (outages.losses.share, outages.losses.slots) == (0.1, 100)
    components = resolve_scenario(GraphPpoConfig(env="bp_gym/LocalControl-v0", beacons=5)).scenarios
    assert [component.signalling for component in components] == [
        dataclasses.replace(TASKS[name].signalling, beacons=5) for name in SIGNALLING_TASKS
    ]


@pytest.mark.parametrize("option", [{"conflict_radius": 0.5}, {"nodes": (6,)}, {"fading_slots": 50}])
def test_an_option_that_fits_only_some_default_tasks_is_rejected(option):
    with pytest.raises(BpGymError, match=f"options {next(iter(option))} apply to each .* set task"):
        train(EvolutionConfig(**option))


def test_a_mobile_id_trains_and_validates_on_moving_nodes():
    assert resolve_scenario(EvolutionConfig(env="bp_gym/MobileRouting-v0")) == Scenario(mobility=Mobility())
    assert resolve_scenario(GraphPpoConfig(env="bp_gym/MobileRouting-v0", failures=0.1)).mobility is None


def test_config_json_has_the_resolved_values():
    config = read_config(train(create_config(GraphPpoConfig, "run", nodes=None, density=3.0)))
    assert (config["settings"]["intervals"], config["settings"]["selection"]) == ([10], "shared")
    assert Scheme(**config["settings"]["scheme"]) == load("run").scheme
    components = config["training_distribution"]
    assert [entry["task"] for entry in components] == list(UNCERTAIN_TASKS)
    assert all((entry["nodes"], entry["density"], entry["probability"]) == ([20], 3.0, 1 / 7) for entry in components)


def test_a_legacy_run_keeps_the_distribution_and_the_seed_that_it_started_with(tmp_path):
    run_directory = shutil.copytree(DATA / "v5" / "graph-ppo", tmp_path / "run")
    document = read_config(run_directory)
    document["settings"] |= {"env": "bp_gym/LinkControl-v0", "density": 3.0, "init": "other"}
    (run_directory / "config.json").write_text(json.dumps(document))
    plan = plan_run(GraphPpoConfig(out=run_directory, resume=True), None, None)
    assert (plan.scenario, plan.training_seed) == (Scenario(nodes=8, slots=30, density=3.0), 0)


@pytest.mark.parametrize(
    ("config_class", "path"),
    [(LatencyConfig, "v1/latency"), (ControlConfig, "v3/control"), (EvolutionConfig, "v4/imitation")],
)
def test_a_stored_run_serves_as_init(config_class, path):
    options = SHORT_RUN | TRAINER_OPTIONS[config_class.trainer] | {"init": DATA / path}
    options.pop("intervals", None)
    run_directory = train(config_class(out="run", **options))
    assert load(run_directory).terms == load(DATA / path).terms
    assert load_checkpoint(run_directory)[1] == 4
    assert not torch.equal(
        *(torch.cat([p.ravel() for p in load(run).model.parameters()]) for run in ("run", DATA / path))
    )


def test_the_progress_line_says_what_it_was_measured_on(capsys):
    train(create_config(MseConfig, "run", validation_instances=3))
    assert "sp-r-min on 3 validation instances" in capsys.readouterr().err
