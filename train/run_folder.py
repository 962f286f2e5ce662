"""A run folder: configuration, versions, weights, checkpoint and TensorBoard log."""

import dataclasses
from pathlib import Path
from typing import Any

from torch import Tensor

from bp_gym.agents.neural.agent import GRAPH_MODULES, NeuralAgent
from bp_gym.agents.neural.models import OwnNetwork
from bp_gym.agents.neural.modules import is_extra_state, weights_of
from bp_gym.agents.neural.tensors import pack, unpack
from bp_gym.errors import BpGymError
from bp_gym.io.files import about, expecting, read_bytes
from bp_gym.io.storage import folders
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.io.storage.folders import CHECKPOINT
from bp_gym.seeds import Stream, generator
from bp_gym.sim.digests import digest, instance_digest
from bp_gym.train.config import GraphConfig, TrainConfig
from bp_gym.train.distribution import SCENARIO_FILE, save_scenario
from bp_gym.train.plan import CUSTOM_SCENARIO, DEFAULT_DISTRIBUTION, TRAINING_SEED, RunPlan
from bp_gym.versions import versions

LOG = "tensorboard"
_DIGEST_INSTANCE_COUNT = 8  # the instances that identify a custom scenario


def describe_run(plan: RunPlan, agent: NeuralAgent) -> dict[str, Any]:
    """Return the settings for config.json: the resolved options, and digests of what they do not determine."""
    config = plan.config
    scenario = plan.scenario
    settings = config.settings()
    settings |= _describe_network(config, agent.model)
    if not plan.is_legacy:
        settings |= _describe_environment(config, agent)
        settings[TRAINING_SEED] = plan.training_seed
        settings[DEFAULT_DISTRIBUTION] = plan.default_distribution
    if plan.has_custom_scenario:
        instances = (scenario.draw(generator(0, Stream.VALIDATION, index)) for index in range(_DIGEST_INSTANCE_COUNT))
        settings[CUSTOM_SCENARIO] = {
            "class": type(scenario).__name__,
            "instances": digest(map(instance_digest, instances)),
        }
    settings["content of the network"] = scenario.digest
    settings["content of the flows"] = config.flows and digest(scenario.flows)
    return settings


def _describe_network(config: TrainConfig, network: Any) -> dict[str, Any]:
    if type(network) in GRAPH_MODULES.values():
        architecture = network.options
    elif isinstance(network, OwnNetwork) or isinstance(config, GraphConfig):
        module = network.module if isinstance(network, OwnNetwork) else network
        shapes = {name: list(tensor.shape) for name, tensor in weights_of(module).items() if not is_extra_state(name)}
        return {"module": {"class": type(module).__name__, "shapes": shapes}}
    else:
        architecture = dataclasses.asdict(network.architecture)
    return {name: value for name, value in architecture.items() if name in config.__dataclass_fields__}


def _describe_environment(config: TrainConfig, agent: NeuralAgent) -> dict[str, Any]:
    """Return the values that the environment or the initial agent has supplied for unset options."""
    scheme = agent.scheme
    settings = {
        "scheme": scheme if isinstance(scheme, str) else dataclasses.asdict(scheme),
        "maintenance": agent.maintenance,
    }
    if isinstance(config, GraphConfig):
        settings["intervals"] = config.intervals or (agent.interval and (agent.interval,))
        settings["scaled"] = agent.scaled
    if "standardise" in config.__dataclass_fields__ and type(agent.model) in GRAPH_MODULES.values():
        settings["standardise"] = agent.model.options.get("standardised", False)
    return settings


def folder_of(config: TrainConfig) -> Path:
    return folders.unused(Path("runs", config.trainer)) if config.out is None else Path(config.out)


def open_run(folder: Path, plan: RunPlan, settings: dict[str, Any]) -> None:
    config = plan.config
    if (folder / folders.CONFIG).exists() and not config.resume:
        raise BpGymError(f"{folder} already holds a run. Continue it with --resume, or choose another --out.")
    if config.resumed and (planned := folders.read_settings(folder).get("instances")) != config.instances:
        raise folders.FolderTaken(
            f"{folder} was made with other settings: instances was {planned}, and its schedule follows from that. "
            f"Leave instances out, or to train for longer, start a new run with --init {folder}."
        )
    # Version 1 holds the flags as they were given.
    as_given = config.settings() | {name: settings.get(name) for name in ("module", CUSTOM_SCENARIO)}
    folders.claim(folder, settings, {1: as_given}, training_distribution=plan.distribution_summary, versions=versions())
    if (plan.has_custom_scenario or plan.scenario.network) and not (folder / SCENARIO_FILE).exists():
        save_scenario(folder, plan.scenario)


def save_checkpoint(folder: Path, state: dict[str, Tensor], done: int, best: float) -> None:
    write_atomically(folder / CHECKPOINT, pack(state, {"instances": done, "best_latency": best}))


def load_checkpoint(folder: Path) -> tuple[dict[str, Tensor], int, float]:
    with about(folder / CHECKPOINT), expecting("checkpoint"):
        state, description = unpack(read_bytes(folder / CHECKPOINT), "checkpoint")
        return state, int(description["instances"]), float(description["best_latency"])
