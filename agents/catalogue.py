"""Everything that `Policy.named` knows."""

import dataclasses

from bp_gym.agents.baselines import Constant, Random
from bp_gym.agents.policy import Policy
from bp_gym.agents.rules.local import local
from bp_gym.agents.rules.prices import prices
from bp_gym.agents.rules.prices_priority import prices_priority
from bp_gym.agents.rules.shortest_path import shortest_path
from bp_gym.agents.rules.tracking import INTERVAL, tracking
from bp_gym.agents.shipped import SHIPPED
from bp_gym.errors import check_choice
from bp_gym.sim.schemes import NAMED_SCHEMES

RULES = {
    "shortest-path": Policy(controller=shortest_path),
    "prices": Policy(controller=prices, selection="shared"),
    "prices-priority": Policy(controller=prices_priority, selection="shared"),
    "tracking": Policy(controller=tracking, selection="shared", interval=INTERVAL),
    "local": Policy(controller=local, selection="shared", interval=INTERVAL),
}
PLAIN_AGENTS = {"constant": Policy(agent=Constant()), "random": Policy(agent=Random())}
# Those that react, at the leaderboard's other pace.
PACED = {
    f"{name}-every-{pace}": (name, pace) for name, pace in (("tracking", 2), ("control-gnn", 10), ("network-gnn", 10))
}
NAMES = (*NAMED_SCHEMES, *RULES, *PLAIN_AGENTS, *SHIPPED, *PACED)


def named(name: str) -> Policy:
    """A scheme that needs duty cycles gets the constant."""
    check_choice("policy", name, NAMES)
    if name in NAMED_SCHEMES:
        return Policy(name, Constant() if NAMED_SCHEMES[name].needs_duty_cycles else None, name=name)
    if name in PACED:
        return dataclasses.replace(named(PACED[name][0]), interval=PACED[name][1], name=name)
    if name in SHIPPED:
        from bp_gym.agents.neural.loading import load

        policy = Policy.of(load(name))
    else:
        policy = (RULES | PLAIN_AGENTS)[name]
    return dataclasses.replace(policy, name=name)
