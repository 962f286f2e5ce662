"""All that decides a sweep's rows, as its folder records it."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

from bp_gym.agents.catalogue import PLAIN_AGENTS, RULES
from bp_gym.agents.player import Player
from bp_gym.agents.policy import Policy
from bp_gym.evaluate.running.measures import Row
from bp_gym.evaluate.running.sweep import Condition
from bp_gym.scenarios.mixture import Mixture
from bp_gym.scenarios.scenario import Scenario
from bp_gym.sim.digests import digest, instance_digest
from bp_gym.sim.instance import Instance
from bp_gym.sim.network import Network

# Version 1 has only these. Others are recorded where they are set.
_FIRST_FIELDS = (
    *("nodes", "density", "conflict_radius", "traffic", "flows_per_node", "link_rate", "rate_deviation", "slots"),
    *("network", "flows", "mobility"),
)
_SINCE_VERSION_3 = "content of the instances", "class of the scenario"


def settings_of(title: str, conditions: Sequence[Condition], seed: int) -> tuple[Row, Row]:
    """As they are recorded now, and as versions 1 and 2 recorded them."""
    settings: Row = {"name": title, "seed": seed}
    for condition in conditions:
        instance, prefix = condition.first_instance(seed), "".join(f"{value} " for value in condition.labels.values())
        policies = {entry.key: _describe(entry.policy, instance) for entry in condition.entries}
        own = _fields(condition.scenario) | {name: getattr(condition, name) for name in ("networks", "draws", "fresh")}
        own |= {"policies": list(policies)} | {f"policy {name}": text for name, text in policies.items()}
        own |= {"metrics": list(condition.metrics)} if condition.metrics else {}
        own |= {"record": True} if condition.record else {}
        own |= dict(zip(_SINCE_VERSION_3, _identity(condition, seed), strict=True))
        settings |= {prefix + name: value for name, value in own.items()}
    listed = any(condition.is_listed for condition in conditions)  # those versions never ran on such instances
    return settings, {name: value for name, value in settings.items() if listed or not name.endswith(_SINCE_VERSION_3)}


def code_of(conditions: Sequence[Condition]) -> dict[str, dict[str, str]]:
    """Where a stranger finds the user's code: for each policy, its parts, and then the metrics and the scenarios."""
    found: dict[str, dict[str, str]] = {}
    for condition in conditions:
        parts: dict[str, dict[str, Any]] = {
            "metrics": dict(condition.metrics),
            "scenarios": {type(condition.scenario).__name__: condition.scenario},
        }
        for entry in condition.entries:
            policy, role = entry.policy, "controller" if entry.policy.agent is None else "agent"
            function = getattr(policy.player, "function", policy.player)
            function = function.module if type(function).__name__ == "OwnNetwork" else function
            own = {role: function, "scheduler": policy.scheduler, "policy": policy}
            parts[f"policy {entry.key}"] = own
        for name, own in parts.items():
            names = {role: _import_name(part) for role, part in own.items() if part is not None}
            if shown := {
                role: text for role, text in names.items() if role == "scheduler" or not text.startswith("bp_gym.")
            }:
                found[name] = found.get(name, {}) | shown
    return found


def _import_name(value: Any) -> str:
    """module:name of a function, or of an object's class, with the arguments that a partial has fixed."""
    if isinstance(value, partial):
        fixed = [f"{item!r:.60}" for item in value.args] + [f"{k}={item!r:.60}" for k, item in value.keywords.items()]
        return f"{_import_name(value.func)}({', '.join(fixed)})"
    value = getattr(value, "_orig_mod", value)  # the module inside what torch.compile gave
    named = value if hasattr(value, "__qualname__") else type(value)
    return f"{named.__module__}:{named.__qualname__}"


def is_opaque(policy: Policy) -> bool:
    """Whether it holds a user's code, which may have been edited without a trace in the settings."""
    player = policy.player
    plain = player is None or any(type(player) is type(known.agent) for known in PLAIN_AGENTS.values())
    rule = any(player is known.controller for known in RULES.values())
    return (
        type(policy) is not Policy
        or policy.scheduler is not None
        or not (plain or rule or getattr(player, "is_all_weights", False))
    )


def has_own_code(scenario: Scenario) -> bool:
    """Likewise, for the scenario and the values in it."""
    if isinstance(scenario, Mixture) and any(map(has_own_code, scenario.scenarios)):
        return True
    parts = [scenario, *(getattr(scenario, field.name) for field in dataclasses.fields(Scenario))]
    return any(dataclasses.is_dataclass(part) and not type(part).__module__.startswith("bp_gym.") for part in parts)


def _fields(scenario: Scenario) -> Row:
    values = {field.name: getattr(scenario, field.name) for field in dataclasses.fields(Scenario)}
    fields = {k: repr(value) for k, value in values.items() if k in _FIRST_FIELDS or value != getattr(Scenario, k)}
    if scenario.network:
        fields["network"] += " ".join(map(_content, scenario.networks))
    return fields


def _content(network: Network) -> str:
    parts = network.links, network.conflicts, network.mean_rates, network.positions, network.loss
    return digest(part for part in (*parts, network.one_way or None) if part is not None)


def _identity(condition: Condition, seed: int) -> tuple[str, str]:
    """What the fields of a scenario leave open, such as the nodes that a flow's names stand for."""
    instances = condition.instances or condition.sample(seed, len(condition.scenario.networks) or 1)
    return digest(map(instance_digest, instances)), type(condition.scenario).__name__


def _describe(policy: Policy, instance: Instance) -> str:
    """An agent is known by its weights, or else by what it first does."""
    own: Any = policy.player
    if isinstance(own, Player) and hasattr(own, "to_bytes"):
        player = digest([own.to_bytes(whole=False)])
    elif own is not None and not policy.terms.gives_duty_cycles:
        player = getattr(own, "__name__", "controller")
    else:
        duty_cycles = policy.duty_cycles(instance, instance.topologies[0])
        player = "" if duty_cycles is None else digest([duty_cycles.round(6)])
    extras = f" every {policy.interval}" * (policy.interval is not None) + " scheduled" * (policy.scheduler is not None)
    return f"{policy.selection} {policy.maintenance} {player} {policy.scheme}{extras}"
