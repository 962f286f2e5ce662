"""Instances as JSON. docs/formats.md describes the format."""

import json
import math
from collections.abc import Hashable
from numbers import Integral
from typing import Any

from bp_gym import limits
from bp_gym.errors import check_choice
from bp_gym.io.files import PathLike, about, check_version, expecting, parse_json, read_text
from bp_gym.io.storage.atomic import write_atomically
from bp_gym.sim.instance import Instance, Topology
from bp_gym.sim.network import Network
from bp_gym.sim.signalling import Signalling
from bp_gym.sim.traffic import Flow

FORMAT_VERSION = 5


def load_instance(path: PathLike) -> Instance:
    """Read a file that `save_instance` wrote. It may be gzipped."""
    with about(path), expecting("instance"):
        document = parse_json(read_text(path))
        check_version(document, "instance", FORMAT_VERSION)
        first = _read_topology(document)
        flows: Any = [Flow(*(flow[name] for name in Flow._fields)) for flow in document["flows"]]
        moves = tuple(map(_read_topology, document.get("moves", ())))
        bounds: Any = {"buffer": document.get("buffer"), "deadline": [one.get("deadline") for one in document["flows"]]}
        if document.get("signalling") is not None:
            for name in document["signalling"]:
                check_choice("field of signalling", name, vars(Signalling()))
            bounds["signalling"] = Signalling(**document["signalling"])
        return Instance(**first.fields(), flows=flows, arrivals=document["arrivals"], moves=moves, **bounds)


def save_instance(instance: Instance, path: PathLike) -> None:
    """Write an instance, with all its arrivals, rates and losses, as JSON of the first version that holds it."""
    first, *moves = map(_topology_document, instance.topologies)
    flows = [flow._asdict() for flow in instance.flows]
    for flow, deadline in zip(flows, () if instance.deadline is None else instance.deadline.tolist(), strict=False):
        flow["deadline"] = deadline if deadline < limits.SLOTS else None
    if instance.buffer is not None:
        first["buffer"] = instance.buffer.tolist()
    if instance.signalling:
        first["signalling"] = {name: value for name, value in vars(instance.signalling).items() if value is not None}
    keys = {key for part in (first, *moves) for key in (*part, *part["network"])} | set(flows[0])
    version = 3 if keys & {"loss", "lost", "buffer", "deadline"} else 2 if "partitioned" in keys else 1
    version = 5 if "signalling" in keys else 4 if "one_way" in keys else version
    document = {"format_version": version, **first, "flows": flows, "arrivals": instance.arrivals.tolist()}
    text = json.dumps(document | ({"moves": moves} if moves else {}), separators=(",", ":"))
    limits.check("bytes to read back", len(text), limits.FILE_BYTES, "Keep its scenario and seed instead.")
    write_atomically(path, text)


def _read_topology(document: dict[str, Any]) -> Topology:
    luck = map(document.get, ("loss", "lost", "backoff"))
    return Topology(read_network(document["network"]), document["mean_rates"], document["rates"], *luck)


def read_network(fields: dict[str, Any], conflict_radius: float | None = None) -> Network:
    """With `conflict_radius`, it remembers that its conflicts followed from that."""
    names, positions = fields.get("names"), fields.get("positions")
    if partitioned := fields.get("partitioned") is True:
        absent = [math.nan] * max([len(place) for place in positions or () if place], default=2)
        positions = positions and [place or absent for place in positions]
    network = Network(
        fields["num_nodes"],
        fields["links"],
        list(fields["conflicts"]),
        positions,
        names=None if names is None else [read_name(name) for name in names],
        mean_rates=fields.get("mean_rates"),
        partitioned=partitioned,
        loss=fields.get("loss"),
        one_way=fields.get("one_way") is True,
    )
    vars(network)["conflict_radius"] = conflict_radius
    return network


def _topology_document(topology: Topology) -> dict[str, Any]:
    rates = {"mean_rates": topology.mean_rates.tolist(), "rates": topology.rates.tolist()}
    if topology.loss is not None:
        rates["loss"] = topology.loss.tolist()
    if topology.lost is not None:
        rates["lost"] = topology.lost.view("u1").tolist()
    if topology.backoff is not None:
        rates["backoff"] = topology.backoff.tolist()
    return {"network": network_document(topology.network), **rates}


def network_document(network: Network) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "num_nodes": network.num_nodes,
        "links": network.links.tolist(),
        "conflicts": network.conflicts.tolist(),
        "positions": None
        if network.positions is None
        else [None if math.isnan(at[0]) else at for at in network.positions.tolist()],
    }
    if network.one_way:
        fields["one_way"] = True
    if network.partitioned if network.one_way else not network.is_connected:
        fields["partitioned"] = True
    if not isinstance(network.names, range):
        fields["names"] = [storable_name(name) for name in network.names]
    if network.mean_rates is not None:
        fields["mean_rates"] = network.mean_rates.tolist()
    if network.loss is not None:
        fields["loss"] = network.loss.tolist()
    return fields


def read_name(name: Any) -> Hashable:
    """JSON has no tuples, which name the nodes of grids."""
    return tuple(map(read_name, name)) if isinstance(name, list) else name


def storable_name(name: Hashable) -> Any:
    if isinstance(name, tuple):
        return [storable_name(part) for part in name]
    return int(name) if isinstance(name, Integral) else name if isinstance(name, float) else str(name)
