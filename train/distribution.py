"""The training distribution: how scenario options change it, how it is stored, and its summary in config.json."""

import dataclasses
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bp_gym.errors import BpGymError
from bp_gym.io.files import about, expecting, parse_json, read_text
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.options import ScenarioOptions
from bp_gym.scenarios.documents import read_scenario, scenario_document
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.tasks import TASKS
from bp_gym.train.config import GraphConfig, GraphPpoConfig, TrainConfig

SCENARIO_FILE = "scenario.json"
_FIELD_NAMES = tuple(field.name for field in dataclasses.fields(Scenario))


def check_options_apply(config: TrainConfig, scenario: Scenario) -> None:
    """Raise `BpGymError` if `config` sets a scenario option that has no effect on `scenario`."""
    networks = scenario.networks
    has_fixed_rates = bool(networks) and not scenario.mobility and all(net.mean_rates is not None for net in networks)
    overriding_inputs = {
        "nodes": networks and "network or trace",
        "density": networks and "network or trace",
        "link_rate": has_fixed_rates and "network with link rates",
        "flows_per_node": scenario.flows and "list of flows",
    }
    for name, overriding_input in overriding_inputs.items():
        if overriding_input and getattr(config, name) is not None:
            raise BpGymError(
                f"{name}= has no effect, because the training scenario has its own {overriding_input}. "
                "Omit that option, or train on another scenario."
            )


def had_default_replaced(config: TrainConfig) -> bool:
    """Return whether a run without `training_seed` replaced its trainer's default distribution by the paper's."""
    if not isinstance(config, GraphConfig) or "Local" in config.env:
        return False
    preserving_options = {"nodes", "slots"} if isinstance(config, GraphPpoConfig) else {"slots"}
    return bool(config.get_scenario_options().keys() - preserving_options)


def create_legacy_scenario(config: TrainConfig, custom_scenario: Scenario | None) -> Scenario:
    """Return the scenario of a run without `training_seed`, whose options replaced whole fields of a mixture."""
    base = custom_scenario
    if base is None and not had_default_replaced(config):
        base = config.get_default_scenario(config)
    return ScenarioOptions.scenario(config, base)


def has_missing_files(options: dict[str, Any]) -> bool:
    """Return whether a file of the options `network` or `flows` does not exist."""
    network = options.get("network") or ()
    paths = [network] if isinstance(network, str | os.PathLike) else list(network)
    if options.get("flows"):
        paths.append(options["flows"])
    return not all(map(os.path.exists, paths))


def save_scenario(run_directory: Path, scenario: Scenario) -> None:
    """Write scenario.json, unless `scenario` contains custom code or a trace."""
    if document := _create_document(scenario):
        write_atomically(run_directory / SCENARIO_FILE, json.dumps(document))


def load_scenario(run_directory: Path) -> Scenario | None:
    """Return the scenario in scenario.json, or None if the run has no such file."""
    path = run_directory / SCENARIO_FILE
    if not path.exists():
        return None
    with about(path), expecting("scenario"):
        return _read_document(parse_json(read_text(path)))


def _create_document(scenario: Scenario) -> dict[str, Any] | None:
    if type(scenario) is not Mixture:
        return scenario_document(scenario)
    document = scenario_document(Scenario(**_get_fields(scenario)))
    components = [_create_document(component) for component in scenario.scenarios]
    return document | {"components": components} if document and all(components) else None


def _read_document(document: dict[str, Any]) -> Scenario:
    scenario = read_scenario(document)
    if "components" not in document:
        return scenario
    return Mixture.of([_read_document(component) for component in document["components"]], **_get_fields(scenario))


def _get_fields(scenario: Scenario) -> dict[str, Any]:
    return {name: getattr(scenario, name) for name in _FIELD_NAMES}


def summarize_distribution(scenario: Scenario, base: Scenario, task: str | None) -> list[dict[str, Any]]:
    """Return the task, probability and resolved fields of each component of `scenario`, as JSON data.

    Args:
        scenario: The training distribution.
        base: That distribution before the scenario options changed it. It identifies the tasks.
        task: The option `task`, if it is set.
    """
    summaries = []
    components = zip(_iterate_components(scenario), _iterate_components(base), strict=True)
    for (component, probability), (original, _) in components:
        summary = {"task": task or _find_task(original), "probability": probability}
        summaries.append(summary | _summarize_fields(component))
    return summaries


def _iterate_components(scenario: Scenario, probability: float = 1.0) -> Iterator[tuple[Scenario, float]]:
    if type(scenario) is not Mixture:
        yield scenario, probability
        return
    for component in scenario.scenarios:
        yield from _iterate_components(component, probability / len(scenario.scenarios))


def _find_task(scenario: Scenario) -> str | None:
    """Return the name of the task that equals `scenario`, or else of one that differs only in `nodes`."""
    if type(scenario) is not Scenario or scenario.networks or scenario.flows:
        return None
    fields = _get_fields(scenario)
    names = [name for name, task in TASKS.items() if _get_fields(task) | {"nodes": scenario.nodes} == fields]
    return next((name for name in names if TASKS[name] == scenario), names[0] if names else None)


def _summarize_fields(scenario: Scenario) -> dict[str, Any]:
    fields = _get_fields(scenario)
    fields["network"] = scenario.digest
    fields["trace"] = scenario.trace and scenario.digest
    fields["flows"] = scenario.flows and len(scenario.flows)
    if scenario.networks:
        fields["nodes"] = [network.num_nodes for network in scenario.networks]
        fields["density"] = None
    return json.loads(json.dumps({"class": type(scenario).__name__} | fields, default=_encode_field))


def _encode_field(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return repr(value)
