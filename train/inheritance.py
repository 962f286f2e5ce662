"""The options that a run takes from its initial agent, and from the run that trained that agent."""

import dataclasses
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from bp_gym.agents.neural.agent import GRAPH_MODULES, NeuralAgent
from bp_gym.agents.neural.models import OWN_MODELS, Architecture
from bp_gym.agents.shipped import SHIPPED
from bp_gym.envs.registration import ENTRY_POINTS
from bp_gym.envs.routing.actions import LOG_ACTION_SCHEME
from bp_gym.errors import BpGymError, check_choice
from bp_gym.io.storage.folders import CONFIG, read_settings
from bp_gym.options import ReaderOptions
from bp_gym.scenarios.settings import keywords_of
from bp_gym.sim.schemes import SCHEMES, by_name
from bp_gym.train.config import CONFIGS, GraphConfig, MseConfig, TrainConfig
from bp_gym.train.config.base import ARCHITECTURE_OPTIONS, SCENARIO_OPTIONS
from bp_gym.train.distribution import had_default_replaced

_RANDOM_NETWORK_OPTIONS = {"nodes", "density"}
_FLOW_FILE_OPTIONS = {name for name in SCENARIO_OPTIONS if name.startswith("flows")} - {"flows_per_node"} | {"total"}
_NETWORK_FILE_OPTIONS = {"network", "trace", "dimensions", "slot_seconds", "trace_interval"} | {
    field.name for field in dataclasses.fields(ReaderOptions)
}


def find_parent_run(init: str | Path) -> Path | None:
    """Return the run directory that `init` names, or None for a shipped agent or a weights file."""
    if init in SHIPPED or not Path(init, CONFIG).exists():
        return None
    return Path(init)


def get_config_class(trainer: str) -> type[TrainConfig]:
    classes = {config_class.trainer: config_class for config_class in CONFIGS}
    check_choice("trainer", trainer, classes)
    return classes[trainer]


def read_parent_options(config: TrainConfig, parent_directory: Path, is_legacy: bool) -> dict[str, Any]:
    """Return the options that `config` inherits from a run.

    Those are all options of the same trainer. Another trainer's hyperparameters have other meanings, so it passes on
    only its seed, scenario options, environment id and intervals.
    """
    parent_class = get_config_class(read_settings(parent_directory).get("trainer", ""))
    options = parent_class.stored(parent_directory)
    if is_legacy and not options.get("task") and had_default_replaced(parent_class(**options)):
        options["task"] = "default"
    if parent_class.trainer != config.trainer:
        shared_names = {*SCENARIO_OPTIONS, "seed", "env", "intervals"}
        options = {name: value for name, value in options.items() if name in shared_names}
    replaced_names = _find_replaced_options(options, config.get_explicit_options())
    return {name: value for name, value in options.items() if name not in replaced_names}


def _find_replaced_options(parent_options: dict[str, Any], explicit_options: dict[str, Any]) -> set[str]:
    """Return the names of the parent's options that describe networks or flows which the new run replaces."""
    changed_names = {
        name for name, value in explicit_options.items() if value is not None and value != parent_options.get(name)
    }
    has_new_file = bool(changed_names & {"network", "trace"})
    has_parent_file = parent_options.get("network") or parent_options.get("trace")
    names = set()
    if has_new_file:
        names |= _RANDOM_NETWORK_OPTIONS
    if has_parent_file and (has_new_file or changed_names & _RANDOM_NETWORK_OPTIONS):
        names |= _NETWORK_FILE_OPTIONS | _FLOW_FILE_OPTIONS
    if "flows" in changed_names:
        names |= _FLOW_FILE_OPTIONS | {"flows_per_node"}
    return names


def get_agent_options(config: TrainConfig, agent: NeuralAgent, parent_options: dict[str, Any]) -> dict[str, Any]:
    """Return the options under which `config`'s trainer continues `agent` unchanged.

    Raises:
        BpGymError: If the trainer cannot continue `agent`, or an explicit option contradicts its architecture.
    """
    if isinstance(config, GraphConfig):
        options = _get_graph_agent_options(config, agent, parent_options)
    else:
        options = _get_network_options(config, agent)
    options |= {"selection": agent.selection, "scheme": agent.scheme}
    options = {name: value for name, value in options.items() if name in config.__dataclass_fields__}
    for name, value in config.get_explicit_options().items():
        if name in ARCHITECTURE_OPTIONS and value != options.get(name, value):
            raise BpGymError(
                f"{config.init} was trained with {name}={options[name]!r}, so its weights do not fit "
                f"{name}={value!r}. Omit {name}, or omit init to train from scratch."
            )
    return options


def _get_graph_agent_options(config: GraphConfig, agent: NeuralAgent, parent_options: dict[str, Any]) -> dict[str, Any]:
    if agent.scaled is None:
        raise BpGymError(f"{config.init} is no module of to_pyg. Pass such an agent as init, or omit init.")
    env_id = config.get_explicit_options().get("env") or parent_options.get("env") or _find_env_id(agent)
    check_choice("env", env_id, ENTRY_POINTS)
    options: dict[str, Any] = {"env": env_id, "reverse": agent.reverse, "intervals": None}
    if agent.interval is not None and "interval" in keywords_of(resolve_name(ENTRY_POINTS[env_id])):
        parent_intervals = parent_options.get("intervals") or ()
        options["intervals"] = parent_intervals if parent_intervals[:1] == (agent.interval,) else (agent.interval,)
    if type(agent.model) in GRAPH_MODULES.values():
        options["width"] = agent.model.options["width"]
        options["standardise"] = agent.model.options.get("standardised", False)
    return options


def _find_env_id(agent: NeuralAgent) -> str:
    """Return the first id with the observation function and the action of `agent`."""
    interface = agent.terms.interface
    for env_id, entry_point in ENTRY_POINTS.items():
        env_interface = resolve_name(entry_point)().interface
        if (env_interface.view, env_interface.action) == (interface.view, interface.action):
            return env_id
    raise BpGymError(f"No environment id has the observation and the action of {agent.name}. Set env.")


def _get_network_options(config: TrainConfig, agent: NeuralAgent) -> dict[str, Any]:
    if agent.scaled is not None:
        raise BpGymError(f"{config.init} is a module of to_pyg. Use graph-ppo, imitation, actor-critic or evolution.")
    actual = agent.model.architecture
    expected = Architecture(**config.architecture)
    is_other_controller = (actual.is_controller or expected.is_controller) and actual.model != expected.model
    if is_other_controller or actual.gives_log_action != expected.gives_log_action:
        raise BpGymError(
            f"{config.init} is another kind of agent than `train {config.trainer}` trains. mse, priority and control "
            "continue their own agents, and ppo and latency also each other's."
        )
    _check_fixed_settings(config, agent)
    return {} if actual.model in OWN_MODELS else dataclasses.asdict(actual)


def _check_fixed_settings(config: TrainConfig, agent: NeuralAgent) -> None:
    """Raise `BpGymError` if the trainer would change a setting of `agent` for which it has no option."""
    architecture = agent.model.architecture
    supported: dict[str, Any] = {
        "maintenance": "ideal",
        "interval": agent.model.interval if architecture.is_controller else None,
    }
    if not isinstance(config, MseConfig):
        supported["scheme"] = by_name(SCHEMES["sp-r-min" if architecture.is_controller else LOG_ACTION_SCHEME])
    for name, value in supported.items():
        if getattr(agent, name) != value:
            raise BpGymError(
                f"{config.init} has {name}={getattr(agent, name)!r}, but `train {config.trainer}` supports only "
                f"{name}={value!r}. Pass an agent with that value as init, or omit init."
            )
