"""From a config to the resolved options, distribution and seed of a new, continued (`init`) or resumed run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import nn

from bp_gym.agents.neural.loading import load
from bp_gym.errors import BpGymError
from bp_gym.io.storage.folders import read_settings
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.sim.digests import digest
from bp_gym.train.config import TrainConfig
from bp_gym.train.config.base import SCENARIO_OPTIONS
from bp_gym.train.distribution import (
    check_options_apply,
    create_legacy_scenario,
    has_missing_files,
    load_scenario,
    summarize_distribution,
)
from bp_gym.train.inheritance import find_parent_run, get_agent_options, get_config_class, read_parent_options

# Keys of the settings in config.json that are not options. A legacy run has only the last.
TRAINING_SEED = "training_seed"
DEFAULT_DISTRIBUTION = "default_distribution"
CUSTOM_SCENARIO = "scenario"


@dataclass(frozen=True, kw_only=True)
class RunPlan:
    """What a run trains on.

    Attributes:
        config: The options, with those that are inherited or stored.
        scenario: The training distribution.
        has_custom_scenario: Whether the options alone do not determine `scenario`.
        training_seed: The seed of the instances and the noise. It is `config.seed` unless the run has `init`.
        default_distribution: The trainer whose default distribution the options change.
        is_legacy: Whether the run resumes a directory whose settings have neither of the last two.
        distribution_summary: For a new run, the resolved components of `scenario`.
    """

    config: TrainConfig
    scenario: Scenario
    has_custom_scenario: bool
    training_seed: int
    default_distribution: str
    is_legacy: bool = False
    distribution_summary: list[dict[str, Any]] | None = None


def plan_run(config: TrainConfig, module: nn.Module | None, scenario: Scenario | None) -> RunPlan:
    """Resolve the arguments of `train`. It writes no file."""
    config = config.completed()
    if scenario is not None:
        scenario = base_scenario(scenario, config.task)
    if config.resumed is not None:
        return _plan_resumed_run(config, config.resumed, scenario)
    if config.init is not None:
        return _plan_continued_run(config, config.init, module, scenario)
    return _plan_new_run(config, scenario, config.seed, config.trainer)


def _plan_new_run(
    config: TrainConfig, custom_scenario: Scenario | None, training_seed: int, default_distribution: str
) -> RunPlan:
    base = _get_base_scenario(config, custom_scenario, default_distribution)
    scenario = config.apply_scenario_options(base)
    check_options_apply(config, scenario)
    return RunPlan(
        config=config,
        scenario=scenario,
        has_custom_scenario=custom_scenario is not None,
        training_seed=training_seed,
        default_distribution=default_distribution,
        distribution_summary=summarize_distribution(scenario, base, config.task),
    )


def _get_base_scenario(config: TrainConfig, custom_scenario: Scenario | None, default_distribution: str) -> Scenario:
    """Return the scenario that the options of `config` change."""
    if custom_scenario is not None or config.task:
        return base_scenario(custom_scenario, config.task)
    return get_config_class(default_distribution).get_default_scenario(config) or Scenario()


def _plan_continued_run(
    config: TrainConfig, init: str, module: nn.Module | None, custom_scenario: Scenario | None
) -> RunPlan:
    agent = load(init, module)
    parent_options: dict[str, Any] = {}
    parent_identity: Any = agent.to_bytes()
    default_distribution = config.trainer
    parent_directory = find_parent_run(init)
    if parent_directory is not None:
        settings = read_settings(parent_directory)
        parent_options = read_parent_options(config, parent_directory, is_legacy=TRAINING_SEED not in settings)
        # Not the weights: a run that keeps its best weights may still have those of its own parent.
        parent_identity = settings.get(TRAINING_SEED, settings["seed"])
        default_distribution = settings.get(DEFAULT_DISTRIBUTION, settings["trainer"])
    agent_options = get_agent_options(config, agent, parent_options)
    explicit_options = config.get_explicit_options()
    if parent_directory is not None and custom_scenario is None and not config.task:
        custom_scenario = _load_custom_scenario(parent_directory, parent_options)
    if custom_scenario is not None:
        parent_options = {name: value for name, value in parent_options.items() if name not in SCENARIO_OPTIONS}
    config = type(config)(**parent_options | agent_options | explicit_options)
    training_seed = int(digest([(config.seed, "init"), parent_identity]), 16)
    return _plan_new_run(config, custom_scenario, training_seed, default_distribution)


def _plan_resumed_run(config: TrainConfig, run_directory: Path, custom_scenario: Scenario | None) -> RunPlan:
    settings = read_settings(run_directory)
    is_legacy = TRAINING_SEED not in settings
    default_distribution = settings.get(DEFAULT_DISTRIBUTION, config.trainer)
    scenario = None
    if custom_scenario is None:
        scenario = _load_custom_scenario(run_directory, config.get_scenario_options())
    if scenario is None and custom_scenario is None and is_legacy:  # today's readers may read its files differently
        scenario = load_scenario(run_directory)
    if scenario is None and is_legacy:
        scenario = create_legacy_scenario(config, custom_scenario)
    if scenario is None:
        scenario = config.apply_scenario_options(_get_base_scenario(config, custom_scenario, default_distribution))
    return RunPlan(
        config=config,
        scenario=scenario,
        has_custom_scenario=custom_scenario is not None or CUSTOM_SCENARIO in settings,
        training_seed=settings.get(TRAINING_SEED, config.seed),
        default_distribution=default_distribution,
        is_legacy=is_legacy,
    )


def _load_custom_scenario(run_directory: Path, options: dict[str, Any]) -> Scenario | None:
    """Return the stored scenario of a run if `options` cannot recreate it, and otherwise None."""
    description = read_settings(run_directory).get(CUSTOM_SCENARIO)
    if not description and not has_missing_files(options):
        return None
    scenario = load_scenario(run_directory)
    if description and scenario is None:
        raise BpGymError(
            f"{run_directory} was trained on a {description['class']} with custom code or a trace, which a run "
            "directory does not store. In Python, pass it again: train(config, scenario=...). A new run with init "
            "can also set task."
        )
    return scenario
