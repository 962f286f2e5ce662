"""From the names and callables that users give, to entries."""

import dataclasses
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from bp_gym import agents as library
from bp_gym.agents import Constant, Policy
from bp_gym.agents.catalogue import NAMES, PLAIN_AGENTS, RULES
from bp_gym.agents.player import name_of
from bp_gym.errors import BpGymError, BpGymWarning, check_choice
from bp_gym.evaluate.running.sweep import RUN, Entry
from bp_gym.io.storage.folders import WEIGHTS_FILE
from bp_gym.sim.schemes import NAMED_SCHEMES, Scheme, get_scheme

Agents = Mapping[str, Any] | Iterable[Any]


def get_agent(agent: Any) -> Any:
    """A callable, from itself, a shipped name, a run folder or a weights file."""
    if callable(agent):
        return agent
    if not isinstance(agent, str | os.PathLike):
        raise BpGymError(f"{agent!r:.60} is no agent. Give a callable or a name. For SB3, see agents.from_sb3.")
    if agent not in NAMES and not any(os.path.lexists(f"{agent}{suffix}") for suffix in ("", ".zip")):
        raise BpGymError(f"There is no agent {str(agent)!r}. Give a run folder, or one of: {', '.join(NAMES)}.")
    return PLAIN_AGENTS[agent].agent if agent in PLAIN_AGENTS else library.load(agent)


def entries_of(
    agents: Agents, schemes: Iterable[str | Scheme], selection: str | None = None, interval: int | None = None
) -> list[Entry]:
    """Each agent under its own scheme, and each scheme: with every agent in turn, if it needs duty cycles."""
    if not isinstance(agents, Iterable) or isinstance(agents, str) or callable(agents):
        agents = [agents]
    given = list(agents.items()) if isinstance(agents, Mapping) else [(_name(agent), agent) for agent in agents]
    runs = [(name, _runs(name, agent)) for name, agent in given]
    several = any(len(own) > 1 for _, own in runs)
    players = [
        _entry(name, _policy(_check_unambiguous(agent), selection, interval), {RUN: run} if several else {})
        for name, own in runs
        for run, agent in enumerate(own)
    ]
    single = {RUN: 0} if several else {}
    sources = [player for player in players if player.policy.terms.gives_duty_cycles]
    entries = []
    for scheme in dict.fromkeys([schemes] if isinstance(schemes, str | Scheme) else schemes):
        if isinstance(scheme, str):
            check_choice("scheme", scheme, NAMES)
        if (isinstance(scheme, str) and scheme not in NAMED_SCHEMES) or not get_scheme(scheme).needs_duty_cycles:
            entries.append(_entry(str(scheme), _policy(scheme, selection, interval), single))
            continue
        for source in sources or [_entry("constant", Policy(agent=Constant()), single)]:
            if scheme != (own := source.policy).scheme:
                policy = Policy(scheme, own.agent, selection or Policy.selection, interval=own.interval)
                entries.append(Entry(f"{scheme} ({source.name})", policy, str(scheme), source.name, source.labels))
    # A baseline that is also named as an agent runs once.
    return entries + [player for player in players if player not in entries]


def _runs(name: str, agent: Any) -> list[Any]:
    """A list stands for the training runs of one policy."""
    if not isinstance(agent, list | tuple) or callable(agent):
        return [agent]
    known = [os.path.realpath(run) if isinstance(run, str | os.PathLike) else id(run) for run in agent]
    if not agent or len(set(known)) < len(known):
        raise BpGymError(f"The runs of {name!r} must be at least one, and all different. List each training run once.")
    return list(agent)


def _check_unambiguous(agent: Any) -> Any:
    """Return `agent`, unless it names both a run directory and a scheme or heuristic."""
    if isinstance(agent, str) and agent in (*NAMED_SCHEMES, *RULES) and Path(agent, WEIGHTS_FILE).exists():
        raise BpGymError(
            f"The agent {agent!r} names both a baseline and a run in the working directory. Write './{agent}' for the "
            "run, or list the baseline among the schemes."
        )
    return agent


def _policy(agent: Any, selection: str | None, interval: int | None) -> Policy:
    """A `Policy` keeps its terms, as a controller that is given by name does."""
    if isinstance(agent, Policy):
        return agent
    if isinstance(agent, Scheme):
        return Policy(agent, Constant() if agent.needs_duty_cycles else None, selection or Policy.selection)
    if not (isinstance(agent, str) and agent in NAMES):
        return Policy.of(get_agent(agent), selection, interval=interval)
    policy = Policy.named(agent)
    if agent in NAMED_SCHEMES:
        return dataclasses.replace(policy, selection=selection or policy.selection)
    if policy.terms.gives_duty_cycles:
        return Policy.of(policy.agent, selection or policy.selection, interval=interval)
    for name, asked in (("selection", selection), ("interval", interval)):
        if asked not in (None, own := getattr(policy, name)) and own is not None:
            cure = f"For another, give dataclasses.replace(Policy.named({agent!r}), {name}=...)."
            warnings.warn(f"{agent} keeps the {name} {own}. {cure}", BpGymWarning, stacklevel=2)
    return policy


def _entry(name: str, policy: Policy, labels: Mapping[str, Any]) -> Entry:
    return Entry(name, policy, str(policy.scheme), "" if policy.player is None else name, labels)


def _name(agent: Any) -> str:
    if isinstance(agent, str | os.PathLike | Scheme):
        return str(agent)
    if isinstance(agent, list | tuple):
        return ",".join(map(_name, agent))
    if isinstance(agent, Policy):
        parts = [part for part in (agent.player, agent.scheduler, agent.scheme) if part is not None]
        return agent.name or _name(parts[0])
    return name_of(agent)
