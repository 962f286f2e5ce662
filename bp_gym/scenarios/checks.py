"""The fields of a scenario that must fit each other. Some are brought into one form on the way."""

import math
from typing import Any

import numpy as np

from bp_gym import limits
from bp_gym.errors import BpGymError, check_number, check_whole
from bp_gym.sim.directions import check_routes
from bp_gym.sim.measurements import Measurements
from bp_gym.sim.mobility import radio_range_of
from bp_gym.sim.network import Network, with_conflict_radius
from bp_gym.sim.traffic import check_offered, checked_range, ends_by_name

_LONGER = "Use a longer interval of moves, failures or the trace."


class Unset(tuple[float, float]):
    """The default conflict radius. Unlike one that was asked for, it leaves a user's network as it is."""


def check_together(scenario: Any) -> None:
    for check in (_check_wires, _check_networks, _check_trace, _check_size, _check_uncertainty):
        check(scenario)


def _check_wires(scenario: Any) -> None:
    if not isinstance(scenario.wired, bool | np.bool_):
        raise BpGymError(f"wired must be True or False, not {scenario.wired!r:.40}.")
    if scenario.load is not None:
        check_number("load, a share of the capacity bound,", scenario.load, 1e-6, 1000)
    given = scenario.network if isinstance(scenario.network, list | tuple) else [scenario.network]
    if (scenario.wired or any(getattr(one, "one_way", False) for one in given)) and (
        scenario.mobility or scenario.trace
    ):
        raise BpGymError(
            "Wires and other one-way links follow no moving nodes or traces. Leave out mobility and trace. For links "
            "that change, as the Mobile ids need, give failures=."
        )
    if scenario.wired and not isinstance(scenario.conflict_radius, Unset):
        raise BpGymError("Wires do not conflict. Leave out conflict_radius, or wired.")


def _check_routes(scenario: Any, network: Network) -> None:
    if scenario.flows:
        sources, destinations = ends_by_name(scenario.flows, network.names)
        check_routes(network, sources, destinations, "Remove that flow, or add links.")
    else:  # all reach each other if all reach the first node, and it reaches all
        nodes, cure = np.arange(network.num_nodes), "Random flows need one between all nodes, so give flows=."
        check_routes(network, np.append(nodes, 0 * nodes), np.append(0 * nodes, nodes), cure)


def _check_networks(scenario: Any) -> None:
    if scenario.network is None:
        return
    given: Any = scenario.network if isinstance(scenario.network, list | tuple) else [scenario.network]
    if not given or not all(isinstance(network, Network) for network in given):
        raise BpGymError("network must come from bp_gym.load_network, or be a list of at least one that does.")
    low, high = scenario.conflict_radius
    if not isinstance(scenario.conflict_radius, Unset):
        changed = [with_conflict_radius(network, high) for network in given]
        given = changed if low == high else given
    vars(scenario)["network"] = given[0] if len(given) == 1 else tuple(given)
    for network in given if scenario.mobility else ():
        radio_range_of(network)
        if network.conflict_radius is None and isinstance(scenario.conflict_radius, Unset):
            raise BpGymError(
                "The network's listed conflicts cannot follow moving nodes. Give conflict_radius= to derive conflicts "
                "from positions, or failures= in place of mobility."
            )


def _check_trace(scenario: Any) -> None:
    check_whole("trace_interval", scenario.trace_interval, 1, limits.SLOTS)
    if not scenario.trace:
        if scenario.radio_range is not None or scenario.slot_seconds is not None or scenario.trace_interval != 10:
            raise BpGymError(
                "radio_range, slot_seconds and trace_interval describe a trace. Give trace=, or for a file of "
                "positions, give the range to bp_gym.load_network."
            )
        return
    if scenario.network or scenario.mobility:
        raise BpGymError("A trace decides the nodes and their moves. Leave out network= and mobility=.")
    if isinstance(scenario.trace, Measurements):
        _check_measurements(scenario, scenario.trace)
        return
    if scenario.radio_range is None or scenario.slot_seconds is None:
        raise BpGymError("A trace needs radio_range=, in the unit of its positions, and slot_seconds=. Give both.")
    check_number("radio_range", scenario.radio_range, 1e-9, limits.COORDINATE)
    check_number("slot_seconds", scenario.slot_seconds, 1e-9, 10**5)
    if len(set(scenario.conflict_radius)) > 1:
        raise BpGymError("A trace is replayed with one conflict_radius. Give a number, not a range.")
    looks = math.ceil(scenario.slots / scenario.trace_interval)
    limits.check("looks at the trace × its nodes", looks * len(scenario.trace.names), limits.TRACE_LOOKS, _LONGER)


def _check_measurements(scenario: Any, trace: Measurements) -> None:
    if scenario.radio_range is not None or scenario.losses or scenario.trace_interval != 10:
        raise BpGymError("This trace has the links and their losses. Leave out radio_range, trace_interval and losses.")
    if scenario.slot_seconds is None:
        raise BpGymError(f"A trace needs slot_seconds=, the length of a slot. This one lasts {trace.stop:g} s.")
    check_number("slot_seconds", scenario.slot_seconds, 1e-9, 10**5)
    with_conflict_radius(
        trace.network, 0 if isinstance(scenario.conflict_radius, Unset) else scenario.conflict_radius[1]
    )


def _check_uncertainty(scenario: Any) -> None:
    for name, low, high in (("buffer", 1, limits.PACKETS - 1), ("deadline", 0, limits.SLOTS - 1)):
        if (given := getattr(scenario, name)) is not None:
            what, pair = f"{name} (leave it out for none)", isinstance(given, list | tuple)
            checked_range(what, given, low, high)
            ends = tuple(check_whole(what, end, low) for end in (given if pair else [given]))
            vars(scenario)[name] = ends if pair else ends[0]
    measured = scenario.networks and all(network.loss is not None for network in scenario.networks)
    if scenario.losses and scenario.losses.share is None and not measured:
        raise BpGymError("The network has no loss of its own. Give Losses a share, or load it with quality=.")


def _check_size(scenario: Any) -> None:
    if scenario.flows:
        for names in [network.names for network in scenario.networks] or [range(min(scenario.sizes))]:
            ends_by_name(scenario.flows, names)
        check_offered(scenario.flows, scenario.slots * (scenario.load is None))
    for network in scenario.networks:
        _check_routes(scenario, network)
    limits.check("links", scenario.max_links, limits.LINKS, "Use fewer nodes or a lower density.")
    flows = len(scenario.flows) if scenario.flows else int(scenario.max_nodes * scenario.flows_per_node[1])
    limits.check_episode(scenario.max_nodes, scenario.max_links, flows, scenario.slots)
    moves = (scenario.slots - 1) // scenario.mobility.interval if scenario.mobility else 0
    moves += (scenario.slots - 1) // scenario.failures.interval if scenario.failures else 0
    limits.check("moves × links", moves * scenario.max_links, limits.MOVED_LINKS, _LONGER)
