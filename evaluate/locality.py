"""`reach`: the receptive field of an agent, in hops."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from bp_gym.agents.player import Player
from bp_gym.agents.policy import player_of
from bp_gym.envs.local_control.envs import LocalControlEnv, LocalView
from bp_gym.envs.tables import TableView
from bp_gym.envs.terms import Terms
from bp_gym.errors import BpGymError
from bp_gym.evaluate import probes
from bp_gym.evaluate.probes import Probe, Tables
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.seeds import Stream, generator
from bp_gym.sim.stateful import fresh_copies
from bp_gym.workers import one_torch_thread

MAX_HOPS = 50  # a larger receptive field counts as infinite
_STRIP_NODES = 380  # on both networks, more than MAX_HOPS hops lie on each side of the middle
_CHAIN_NODES = 2 * MAX_HOPS + 16
_STATELESS_STEPS = 3
_STATEFUL_STEPS_ON_STRIP = 10
_STATEFUL_STEPS_ON_CHAIN = 100  # an episode with the default settings
_MAX_FEATURE = 2.0
_ROUNDING_TOLERANCE = 1e-5  # of an action, between two networks of different sizes


def reach(agent: Any) -> float:
    """Return the agent's receptive field: the most hops from which an input affects an action, or infinity.

    Hops count from the node that holds a queue, or from the nearer end of a link. So a module that reads each row alone
    has the reach 0, and each round of messages between neighboring nodes adds 1. The reach is infinite if the module
    pools over the graph, if a hidden state carries inputs further in each step, or if it exceeds 50 hops. It is also
    infinite for an agent of any id but `LocalControl-v0`, whose features describe the whole network.

    Args:
        agent: An agent, its name or run directory, or a `Policy` of it. A bare PyTorch module is taken for an agent of
            `LocalControl-v0`.

    Raises:
        BpGymError: If the agent is a controller or a scheme, or if it fails on the probes.
    """
    if hasattr(agent, "parameters"):
        from bp_gym.agents.adapters.pyg import from_pyg

        agent = from_pyg(agent, LocalControlEnv())
    (entry,) = entries_of([agent], [])
    terms = entry.policy.terms
    if not isinstance(terms.interface.view, TableView):
        raise BpGymError(f"{entry.name} reads no rows of links, so its reach cannot be measured. Give such an agent.")
    if not isinstance(terms.interface.view, LocalView):
        return math.inf
    import torch

    try:
        # A compiled module would be compiled again for each probe.
        with one_torch_thread(), torch.compiler.set_stance("force_eager"), np.errstate(all="ignore"):
            return _measure_reach(player_of(entry.policy), terms)
    except BpGymError:
        raise
    except Exception as error:
        raise BpGymError(
            f"The reach of {entry.name} cannot be measured. On features from 0 to {_MAX_FEATURE:g} or NaN, which marks "
            f"a dependency, it raised {error!r:.200}. Remove its checks of the features' values."
        ) from error


def _measure_reach(player: Player, terms: Terms) -> float:
    hops = 0.0
    for trial_hops in _run_trials(player, terms):
        hops = max(hops, trial_hops)
        if hops > MAX_HOPS:
            return math.inf
    return int(hops)


def _run_trials(player: Player, terms: Terms) -> Iterator[float]:
    """Yield a lower bound of the reach for each trial."""
    padding = terms.interface.padding
    strip = probes.fit_network(probes.create_strip, _STRIP_NODES, padding)
    chain = probes.fit_network(probes.create_chain, _CHAIN_NODES, padding)
    for network, stateful_step_count in (strip, _STATEFUL_STEPS_ON_STRIP), (chain, _STATEFUL_STEPS_ON_CHAIN):
        probe = Probe(terms, network, probes.choose_destinations(network, padding))
        step_count = stateful_step_count if _is_stateful(player, probe) else _STATELESS_STEPS
        _check_repeatable(player, probe)
        end = int(probes.compute_hops(network, np.array([0])).argmax())
        position = probes.compute_hops(network, np.array([end]))
        # The halves overlap, so that every link lies in one of them.
        middle = position.max() // 2
        for is_perturbed in position <= middle, position >= middle:
            yield _perturb_features(player, probe, is_perturbed, step_count)
        if network is strip:
            yield _remove_nodes(player, probe, terms)


def _is_stateful(player: Player, probe: Probe) -> bool:
    """Whether acting may change the agent. This also fills the probe's caches, as `track_dependency` requires."""
    with _copy_player(player, probe) as player_copy:
        initial_state = _serialize(player_copy.function)
        for features, _ in _draw_features(probe, _STATELESS_STEPS):
            probe.compute_action(player_copy, features)
        return initial_state is None or _serialize(player_copy.function) != initial_state


def _serialize(function: Any) -> bytes | None:
    with suppress(Exception):  # a user's object may raise any error
        return cloudpickle.dumps(function)
    return None


def _check_repeatable(player: Player, probe: Probe) -> None:
    """Raise `BpGymError` unless two copies of the agent act alike."""
    if _perturb_features(player, probe, np.zeros(probe.network.num_nodes, bool), _STATELESS_STEPS) > 0:
        raise BpGymError(
            f"{player.name} gave two actions for the same features, so its reach cannot be measured. Switch its "
            "randomness off, and keep its state in an object that can be copied."
        )


def _perturb_features(player: Player, probe: Probe, is_perturbed: NDArray[np.bool_], step_count: int) -> float:
    """Change the features of the nodes in `is_perturbed` (nodes,) in each step, and return how far that is felt."""
    from bp_gym.evaluate.dependency import ControlFlowDiverged, track_dependency

    node_hops = probes.compute_hops(probe.network, np.flatnonzero(is_perturbed))
    hops_by_step = []
    with _copy_player(player, probe) as first_copy, _copy_player(player, probe) as second_copy:
        for features, replacement in _draw_features(probe, step_count):
            perturbed = {
                node_type: np.where(
                    is_perturbed[nodes].all(axis=1)[:, None], replacement[node_type], features[node_type]
                )
                for node_type, nodes in probe.row_nodes.items()
            }
            try:
                expected, actual = track_dependency(
                    partial(probe.compute_action, first_copy, features),
                    partial(probe.compute_action, second_copy, perturbed),
                )
            except ControlFlowDiverged:
                return math.inf
            hops_by_step.append(_get_max_changed_hops(expected, actual, probe, node_hops, tolerance=0))
            if hops_by_step[-1] > MAX_HOPS:
                return math.inf
    first_half_hops = max(hops_by_step[: step_count // 2])
    is_still_spreading = step_count > _STATELESS_STEPS and max(hops_by_step[:step_count]) > first_half_hops
    return math.inf if is_still_spreading else max(hops_by_step)


def _draw_features(probe: Probe, step_count: int) -> Iterator[tuple[Tables, Tables]]:
    """Yield the features of `step_count` + 2 steps, each with the values that replace them in perturbed rows."""
    rng = generator(0, Stream.EVALUATION)

    def fill_tables(value: float) -> Tables:
        return {node_type: np.full(table.shape, value) for node_type, table in probe.features.items()}

    def draw_tables(random_fraction: float) -> Tables:
        return {
            node_type: np.where(rng.random(real.shape) < random_fraction, _MAX_FEATURE * rng.random(real.shape), real)
            for node_type, real in probe.features.items()
        }

    for step in range(step_count):
        # Code outside PyTorch may ignore a NaN, so every other step has finite values.
        replacement = draw_tables(1) if step % 2 else fill_tables(math.nan)
        yield draw_tables((step + 1) % 3 / 2), replacement
    # These extremes change the result of `any` and `all`. They come last, since they may corrupt a hidden state.
    yield fill_tables(_MAX_FEATURE), fill_tables(0)
    yield fill_tables(0), fill_tables(_MAX_FEATURE)


def _remove_nodes(player: Player, probe: Probe, terms: Terms) -> float:
    """Remove the second half of the strip, and return how far that is felt. It finds what a module reads from edges."""
    network = probe.network
    node_count = network.num_nodes // 2 + 1
    is_retained = {node_type: (nodes < node_count).all(axis=1) for node_type, nodes in probe.row_nodes.items()}
    smaller_network = probes.create_network(node_count, network.links[is_retained["link"]])
    smaller_probe = Probe(terms, smaller_network, probes.choose_destinations(network, terms.interface.padding))
    cut_ends = network.links[~is_retained["link"]].ravel()
    node_hops = probes.compute_hops(smaller_network, cut_ends[cut_ends < node_count])

    def select_retained(tables: Tables) -> Tables:
        return {node_type: table[is_retained[node_type]] for node_type, table in tables.items()}

    hops = 0.0
    for features, _ in _draw_features(probe, _STATELESS_STEPS):
        with _copy_player(player, probe) as first_copy:
            expected = select_retained(probe.compute_action(first_copy, features))
        with _copy_player(player, probe) as second_copy:
            actual = smaller_probe.compute_action(second_copy, select_retained(features))
        hops = max(hops, _get_max_changed_hops(expected, actual, smaller_probe, node_hops, _ROUNDING_TOLERANCE))
    return hops


def _get_max_changed_hops(
    expected: Tables, actual: Tables, probe: Probe, node_hops: NDArray[np.float64], tolerance: float
) -> float:
    """Return the most `node_hops` of a row whose action differs, or infinity if that is the end of the network."""
    hops = 0.0
    for node_type in expected:
        row_hops = node_hops[probe.row_nodes[node_type]].min(axis=1)
        is_changed = (np.abs(actual[node_type] - expected[node_type]) > tolerance).any(axis=1)
        hops = max(hops, row_hops[is_changed].max(initial=0))
    return math.inf if 0 < hops >= node_hops.max() - 1 else hops


@contextmanager
def _copy_player(player: Player, probe: Probe) -> Iterator[Player]:
    """Yield the player as it would begin an episode."""
    with fresh_copies([player.own_function()], probe.stepper.instance) as (function,):
        yield player.with_function(function)
