"""The scenarios whose instances compiled code can draw whole."""

from typing import Any, NamedTuple

from bp_gym.compiled.draws.chains import normal_levels
from bp_gym.compiled.draws.instances import NO_LIMIT, Recipe
from bp_gym.compiled.draws.luck import STREAMS, Chances
from bp_gym.scenarios.scenario import PAPER_DENSITY, Scenario
from bp_gym.sim.spells import spell_length
from bp_gym.sim.traffic import TRAFFIC, Traffic, checked_range, mix_of, switching_of
from bp_gym.sim.uncertainty import Fading, Losses, drift_of, is_capped

# Any other field must be unset, so that one which is added later cannot be overlooked.
_IN_A_RECIPE = {
    *("nodes", "density", "conflict_radius", "traffic", "flows_per_node", "link_rate", "rate_deviation", "slots"),
    *("buffer", "deadline", "trace_interval", "losses", "fading"),
}
_RIVALS_PER_LINK = 48  # at the paper's density and conflict radius, with room to spare


class Numbers(NamedTuple):
    """A scenario as compiled code draws it."""

    recipe: Recipe
    chances: Chances
    streams: tuple[str, ...]  # those of `luck.STREAMS` that it draws from
    links_per_node: float  # at most, in nearly every instance
    flows_per_node: float
    rivals_per_link: float

    def bytes_for(self, nodes: int, bytes_per_link: int = 0) -> int:
        """Enough for nearly every episode on that many nodes. The view needs `bytes_per_link` more."""
        (bursty, streaming, burst, burst_slots), slots = self.recipe.mix, self.recipe.slots
        links, flows = self.links_per_node * nodes + 16, self.flows_per_node * nodes + 1
        packets = max((bursty < 1) * streaming[1] * slots, (bursty > 0) * burst[1] * min(burst_slots, slots))
        by_link = (2 + self.recipe.is_lossy) * slots + 12 * (self.rivals_per_link + 2 * self.recipe.rate_deviation)
        by_flow = (4 + 2 * ("on-off" in self.streams)) * slots + 24 * packets + 12 * min(packets, slots) + 120 * nodes
        return int(2**14 + 8 * slots + links * (by_link + bytes_per_link) + flows * by_flow)


def numbers_of(scenario: Any) -> Numbers | None:
    """None unless it is a plain `Scenario` of random radio networks whose links stay, and its draw gives no warning."""
    traffic, losses, fading = TRAFFIC.get(scenario.traffic, scenario.traffic), scenario.losses, scenario.fading
    others = [getattr(scenario, name) for name in Scenario.__dataclass_fields__.keys() - _IN_A_RECIPE]
    if not (
        (type(scenario), type(traffic)) == (Scenario, Traffic)
        and all(value is None or value is False for value in others)
        and tuple not in (type(scenario.buffer), type(scenario.deadline))
        and (losses is None or (type(losses) is Losses and losses.share is not None))
        and (fading is None or (type(fading) is Fading and not is_capped(fading, max(scenario.link_rate[1], 1))))
    ):
        return None
    recipe = Recipe(
        density=float(scenario.density),
        most_links=scenario.max_links,
        link_rate=scenario.link_rate,
        rate_deviation=float(scenario.rate_deviation),
        mix=mix_of(traffic),
        sinks=traffic.sinks or 0,
        slots=scenario.slots,
        buffer=NO_LIMIT if scenario.buffer is None else scenario.buffer,
        deadline=NO_LIMIT if scenario.deadline is None else scenario.deadline,
        is_lossy=int(bool(losses)),
    )
    streams = tuple(name for name, given in zip(STREAMS, (fading, losses, traffic.on_share), strict=True) if given)
    fading, losses, nodes = fading or Fading(0, 1), losses or Losses(0), scenario.max_nodes
    outages = checked_range("The share of losses", losses.share, 0, 1), spell_length(losses.slots)
    chances = Chances(normal_levels(), drift_of(fading), *outages, switching_of(traffic))
    crowding = max(scenario.conflict_radius[1] ** 2, 1) * max(recipe.density / PAPER_DENSITY, 1)
    rivals = min(_RIVALS_PER_LINK * crowding, scenario.max_links)
    return Numbers(recipe, chances, streams, scenario.max_links / nodes, scenario.max_flows / nodes, rivals)
