"""An upper bound on the traffic that any policy can carry."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bp_gym.errors import BpGymError, frozen
from bp_gym.sim.concurrent_flow import Bracket, ConcurrentFlow
from bp_gym.sim.digests import digest
from bp_gym.sim.directions import routes_to
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.traffic import Flows

_SLOW, _MILD_PEAK = 10, 2  # the paper's links are no slower, and never reach that multiple of their mean
_REMEMBERED = 256
_SOLVED: dict[str, Bracket] = {}  # by a digest of all that the programme reads


def capacity_bound(instance: Instance, averaged: bool = False) -> float:
    """The largest multiple of the flows' rates that multi-commodity flow can carry.

    Links send at their mean rates, and the airtime in each clique of conflicts sums to at most 1. No schedule may
    reach that, so the bound can be loose. Where links are slow or fade, a schedule gains much by waiting for good
    slots, so there every link counts as sending at its peak. None carries more than its mean rate lets through.
    On one-way links without conflicts it is exact: the largest concurrent flow at the rates that get through.
    Work is limited: on a very dense or large network it is still a bound, but a looser one.

    Args:
        instance: Its links must not change.
        averaged: Take each flow's mean rate over the episode. Otherwise all flows count as active at once.

    Returns:
        0 if a flow has no route, and infinity if there is no traffic.
    """
    if not isinstance(instance, Instance) or instance.moves:
        raise BpGymError("The capacity bound is for one network. Give an Instance without moves or failures.")
    return _bracket(instance, instance.expected_packets / instance.slots if averaged else instance.flows.rate).high


def at_load(load: float, flows: Flows, topology: Topology, slots: int) -> Flows:
    """Return `flows` with all rates scaled by one factor, so that their mean over `slots` is `load` times the bound."""
    mean_rates = flows.rate * (flows.active_slots(slots) / slots)
    bracket = _bracket(Instance.unchecked(**topology.fields(), flows=flows, moves=()), mean_rates)
    if not 0 < bracket.high < math.inf:
        raise BpGymError(
            "load= needs traffic, and a route for every flow at the start. Mend the flows, or leave it out."
        )
    low, high = (float(f"{load * bound:.4g}") for bound in bracket)  # so that a solver's last digits change no episode
    if low != high and not bracket.is_closed:
        raise BpGymError(
            f"The capacity of this network is past the limit of work for load=. The flows' rates would need a factor "
            f"between {low:g} and {high:g}. Scale them yourself and leave out load=, or use fewer nodes or flows."
        )
    return Flows.unchecked(**flows.fields() | {"rate": frozen(flows.rate * high)})


def _bracket(instance: Instance, demand: NDArray[np.float64]) -> Bracket:
    """The multiples of the demand between which the bound lies. Each programme is solved only once."""
    ends, demand = np.stack([instance.flows.source, instance.flows.destination], 1)[demand > 0], demand[demand > 0]
    network, (targets, column) = instance.network, np.unique(ends[:, 1], return_inverse=True)
    if len(demand) == 0 or not routes_to(network, frozen(targets))[ends[:, 0], column].all():
        return Bracket(0.0, 0.0) if len(demand) else Bracket(math.inf, math.inf)
    cliques = _cliques(instance)
    key = digest([network.one_way, network.links, ends, demand, cliques.indptr, cliques.indices, cliques.data])
    if (found := _SOLVED.get(key)) is None:
        if len(_SOLVED) >= _REMEMBERED:
            _SOLVED.clear()
        found = _SOLVED[key] = ConcurrentFlow(network, ends, demand / demand.mean(), cliques).solve()
    return Bracket(*(float(bound * instance.mean_rates.mean() / demand.mean()) for bound in found))


def _cliques(instance: Instance) -> sparse.csr_array:
    """(cliques, links): the share of a slot that a link takes in each, to send at the mean of all links' rates."""
    scale, means = instance.mean_rates.mean(), instance.mean_rates
    if instance.network.one_way and len(instance.network.conflicts) == 0:
        return sparse.diags_array(scale / instance.effective_rates, format="csr")
    peaks, (clique, link) = instance.rates.max(axis=0), instance.network.cliques.T
    varying = bool(((peaks > _MILD_PEAK * means) | ((means < _SLOW) & (peaks > instance.rates.min(axis=0)))).any())
    airtime = scale / (np.maximum(peaks, means) if varying else means)
    cliques = sparse.csr_array((airtime[link], (clique, link)))
    if not varying and instance.lost is None:
        return cliques
    # A policy that notices outages spends no airtime on them, so losses limit only the link itself.
    drawn = (instance.rates if instance.lost is None else instance.rates * ~instance.lost).mean(axis=0)
    return sparse.vstack(
        [cliques, sparse.diags_array(scale / np.maximum(instance.effective_rates, drawn))], format="csr"
    )
