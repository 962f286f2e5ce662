"""`control-gnn`: a small graph network on top of a rule like `tracking`, which acts every other slot.

The rule keeps the prices of `prices` up to date as it goes, and makes weights, gains, priorities and biases from
products of powers. The network sets those powers from the state of the whole network. It also passes messages from
nodes to their links and back, and so corrects each link and node. With its outputs at 0, it is the rule.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from bp_gym.agents.control_gnn import layout
from bp_gym.agents.control_gnn.decide import ControlDecoder
from bp_gym.compiled import history
from bp_gym.compiled.batch import Now
from bp_gym.compiled.engine.steering import flags_of, steering_for
from bp_gym.constants import FAILED, SCHEDULED
from bp_gym.envs.tables import controls_of
from bp_gym.errors import frozen
from bp_gym.sim.controls import Controls
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.known import NO_LOSS
from bp_gym.sim.prices import balance, demands, median
from bp_gym.sim.simulation import Simulation

INTERVAL = 2
Parameters = NDArray[np.float32]
SETS = "gain", "lifts", "priority"


class ControlNetwork(nn.Module):
    """It only holds the parameters. The forward pass is compiled, since it runs 500 times in an episode."""

    interval = INTERVAL

    def __init__(self, architecture: object, rng: np.random.Generator) -> None:
        super().__init__()
        self.architecture = architecture
        parts = [
            rng.normal(0, 0.5, shape) if name.endswith("_in") else np.zeros(shape)
            for name, shape in layout.SHAPES.items()
        ]
        self.flat = nn.Parameter(torch.from_numpy(np.concatenate([part.ravel() for part in parts])).float())

    def forward(self, simulation: Simulation) -> Controls:
        return self.controls(simulation)

    def controls(self, simulation: Simulation) -> Controls:
        return controls(self.flat.numpy(force=True), simulation)


def controls(parameters: Parameters, simulation: Simulation) -> Controls:
    """One decision. What it remembers lies in the simulation's `memo`."""
    instance, topology, slot, so_far = simulation.instance, simulation.topology, simulation.slot, simulation.result()
    network, present = topology.network, simulation.present
    if network.num_links == 0:
        return Controls()
    counts = np.array([so_far.scheduled, so_far.carried, so_far.failed]).take(present, axis=1)
    until, last, kept = simulation.memo.get("control-gnn", (None, None, None))
    if until != simulation.next_move:
        steering = steering_for(network.adjacency, instance.destinations, flags_of(SETS), False, None)
        kept = decoder_for(instance, topology), steering, first_history(topology, counts)
    elif slot > last:
        rates, loss = frozen(simulation.past_rates(slot - last)), NO_LOSS if topology.loss is None else topology.loss
        history.remember(kept[2], counts, rates, 0, len(rates), loss, kept[1].weights)
    simulation.memo["control-gnn"], (decoder, steering, past) = (simulation.next_move, slot, kept), kept
    lengths = simulation.queues.T.astype(np.float64, "C").reshape(-1)
    by_flow = np.array([so_far.arrived, so_far.delivered, so_far.delay_sum, so_far.overflowed, so_far.expired])
    now = Now(slot, instance.slots, lengths, so_far.queued, simulation.slack, np.empty(0), by_flow, past)
    decoder.decode(steering, parameters.astype(np.float64), now)
    return controls_of(steering, SETS, network.num_nodes)


def first_history(topology: Topology, counts: NDArray[np.int64]) -> NDArray[np.float64]:
    """The links' history, which starts afresh on each topology."""
    past = np.zeros((history.LONG_ROWS, counts.shape[1]))
    past[history.SEEN], past[history.SEEN_FAILING] = counts[SCHEDULED], counts[FAILED]
    past[history.RATE] = topology.mean_rates
    return past


def decoder_for(instance: Instance, topology: Topology) -> ControlDecoder:
    network, rates, commodity = topology.network, topology.mean_rates, instance.commodities
    nodes, links, commodities = network.num_nodes, network.num_links, len(instance.destinations)
    loss = np.zeros(links) if topology.loss is None else topology.loss

    by_link, rivals = np.zeros((layout.LINK_ROWS, links)), np.diff(network.rivals.start) + 1.0
    for row, values in ((layout.RATE, rates), (layout.SUCCESS, np.maximum(1 - loss, 0.01)), (layout.RIVALS, rivals)):
        by_link[row] = _log2(values / median(values))
    by_link[layout.MEAN_RATE] = by_link[layout.RECENT_RATE] = rates
    by_link[layout.LOSS], by_link[layout.LOAD] = loss, balance(instance, topology, rounds=10).loads.sum(axis=1)
    by_node = np.zeros((layout.NODE_ROWS, nodes))
    by_node[layout.BUFFER] = np.inf if instance.buffer is None else instance.buffer
    by_node[layout.PER_LINK] = 1 / np.maximum(np.bincount(network.links.ravel(), minlength=nodes), 1)
    by_commodity, flows = np.zeros((layout.COMMODITY_ROWS, commodities)), np.bincount(commodity)
    packets = np.maximum(np.bincount(commodity, instance.expected_packets) / flows, 1)
    by_commodity[layout.PACKETS] = _log2(packets / median(packets))
    by_commodity[layout.BURSTY] = np.bincount(commodity, instance.bursty) / flows

    effective = topology.effective_rates
    typical = median(effective.mean() * effective.max() / effective)
    return ControlDecoder(
        *(network.links, network.cliques, instance.flows.source, commodity, by_link, by_node, by_commodity),
        by_flow=np.array([demands(instance), instance.flows.stop]),
        numbers=np.array([typical, instance.buffer is not None, instance.deadline is not None, 0, 0], float),
        settings=np.empty(len(layout.SETTINGS)),
        link_layers=np.empty((layout.LINK_INPUTS + layout.WIDTH + 2, links)),
        node_layers=np.empty((layout.NODE_INPUTS + 2 * layout.WIDTH + 2, nodes)),
    )


def _log2(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Rounded, so that the last bits of the library's logarithm decide nothing."""
    return np.log2(values).round(4)
