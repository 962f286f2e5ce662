"""Short hashes, by which stored work knows what it was done on."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from bp_gym.sim.instance import Instance


def digest(parts: Iterable[Any]) -> str:
    """Of bytes, arrays, and values whose `repr` tells them apart."""
    found = hashlib.sha256()
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else part
        found.update(content if isinstance(content, bytes) else repr(content).encode())
    return found.hexdigest()[:12]


def instance_digest(instance: Instance) -> str:
    """Of all that can change a result. Floats count as float32, since their last digits depend on the processor."""
    flows = instance.flows
    parts: list[Any] = [
        flows.source,
        flows.destination,
        flows.rate.astype(np.float32),
        flows.start,
        flows.stop,
        instance.arrivals,
    ]
    for topology in instance.topologies:
        network = topology.network
        parts += [network.links, network.conflicts, topology.mean_rates.astype(np.float32), topology.rates]
        parts += [np.ones(1, bool)] * network.one_way
        parts += [part.astype(np.float32) for part in (topology.loss, topology.lost) if part is not None]
        parts += [] if topology.backoff is None else [topology.backoff]
    sizes = [instance.buffer, instance.deadline, instance.network.num_nodes, [part.shape for part in parts]]
    return digest([*sizes, *parts, *filter(None, [instance.signalling])])
