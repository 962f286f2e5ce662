"""Scenarios as JSON, so that a run folder can be resumed by itself."""

import dataclasses
from typing import Any

from bp_gym.io.files import check_version
from bp_gym.io.storage.instances import network_document, read_name, read_network, storable_name
from bp_gym.scenarios.scenario import NESTED, Scenario
from bp_gym.sim.network import Network
from bp_gym.sim.traffic import NodePlace

FORMAT_VERSION = 3


def scenario_document(scenario: Scenario) -> dict[str, Any] | None:
    """None if it holds a user's own classes or a trace, which JSON cannot bring back."""
    fields = {field.name: getattr(scenario, field.name) for field in dataclasses.fields(Scenario)}
    fields = {name: value for name, value in fields.items() if value is not getattr(Scenario, name)}
    nested = {name: value for name, value in fields.items() if dataclasses.is_dataclass(value)}
    if type(scenario) is not Scenario or scenario.trace or any(type(nested[key]) is not NESTED[key] for key in nested):
        return None
    fields |= {name: vars(value) for name, value in nested.items()}
    if scenario.network:
        fields["network"] = [network_document(one) | {"radius": one.conflict_radius} for one in scenario.networks]
    if scenario.flows:
        fields["flows"] = [[*map(_stored_end, flow[:2]), *flow[2:]] for flow in scenario.flows]
    by_place = any(isinstance(flow[0], NodePlace) for flow in scenario.flows or ())
    newer = by_place or fields.keys() & {"wired", "load"} or any(network.one_way for network in scenario.networks)
    return {"format_version": 3 if scenario.signalling else 2 if newer else 1, "fields": fields}


def read_scenario(document: dict[str, Any]) -> Scenario:
    check_version(document, "scenario", FORMAT_VERSION)
    fields = dict(document["fields"])
    fields |= {name: kind(**fields[name]) for name, kind in NESTED.items() if isinstance(fields.get(name), dict)}
    if fields.get("network"):
        networks: list[Network] = [read_network(one, one["radius"]) for one in fields["network"]]
        fields["network"] = networks
    if fields.get("flows"):
        fields["flows"] = [(*map(_read_end, flow[:2]), *flow[2:]) for flow in fields["flows"]]
    return Scenario(**fields)


def _stored_end(end: Any) -> Any:
    if not isinstance(end, NodePlace):
        return storable_name(end)
    document: dict[str, Any] = {"place": int(end), "among": end.among}
    # A scenario whose order is None has been checked: both orders agree, so the default serves.
    return document | {"order": end.order} if end.order == "sorted" else document


def _read_end(end: Any) -> Any:
    return NodePlace(**end) if isinstance(end, dict) else read_name(end)
