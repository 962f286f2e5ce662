"""From an instance to the tuple that kernels read, and back."""

import copy
from typing import Any

import numpy as np

from bp_gym.compiled.engine.queues import as_limits
from bp_gym.compiled.jit.pins import whole
from bp_gym.compiled.known import Known
from bp_gym.errors import frozen
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.network import assembled, reversed_graph
from bp_gym.sim.traffic import Flow, Flows

NO_LOSS = frozen(np.empty(0))


def known_of(instance: Instance, topology: Topology) -> Known:
    network, flows = topology.network, instance.flows
    return Known(
        links=network.links,
        adjacency=network.adjacency,
        reverse=reversed_graph(network),
        rivals=network.rivals,
        mean_rates=topology.mean_rates,
        effective_rates=topology.effective_rates,
        loss=NO_LOSS if topology.loss is None else topology.loss,
        buffer=as_limits(instance.buffer),
        deadline=as_limits(instance.deadline),
        source=flows.source,
        destination=flows.destination,
        rate=flows.rate,
        start=flows.start,
        stop=flows.stop,
        expected_packets=instance.expected_packets,
        bursty=instance.bursty,
        destinations=instance.destinations,
        commodities=instance.commodities,
        slots=instance.slots,
    )


def instance_of(drawn: Any) -> Instance:
    """The instance that compiled code has drawn, copied out of its `Drawn`."""
    known = drawn.known

    def own(source: Any, *names: str) -> dict[str, Any]:
        return {name: frozen(getattr(source, name).copy()) for name in names}

    fields = own(drawn, "rates", "arrivals", "packets") | own(known, "mean_rates")
    fields |= own(known, "loss") | own(drawn, "lost") if len(known.loss) else {}
    for name in "buffer", "deadline":
        fields[name] = frozen(limit.astype(np.int32)) if len(limit := getattr(known, name)) else None
    network = assembled(
        own(drawn, "positions") | own(known, "links"),
        **{name: copy.deepcopy(whole(getattr(known, name))) for name in ("adjacency", "rivals")},
        num_nodes=len(drawn.positions),
        names=range(len(drawn.positions)),
        conflict_radius=drawn.conflict_radius,
        mean_rates=None,
    )
    return Instance.unchecked(network=network, flows=Flows.unchecked(**own(known, *Flow._fields)), **fields)
