"""The flags that describe a scenario, shared by the commands and the trainers' configurations."""

import dataclasses
import os
import re
from dataclasses import dataclass
from typing import Any, Literal

from bp_gym.errors import BpGymError, plain_numbers
from bp_gym.io.readers.demands import load_flows
from bp_gym.io.readers.networks import load_networks
from bp_gym.io.readers.traces import load_trace
from bp_gym.scenarios.scenario import Scenario
from bp_gym.scenarios.settings import base_scenario
from bp_gym.sim.failures import Failures
from bp_gym.sim.mobility import Mobility
from bp_gym.sim.signalling import Signalling
from bp_gym.sim.traffic import TRAFFIC, Flow
from bp_gym.sim.uncertainty import Fading, Losses

Selection = Literal["held", "literal", "released", "shared"]
_FADING_SLOTS = 200
# The keywords of `load_flows`, without the prefix.
_FLOW_OPTIONS = (
    "total",
    "flows_layout",
    "flows_columns",
    "flows_header",
    "flows_comments",
    "flows_delimiter",
    "flows_decimal",
    "flows_sentinel",
    "flows_node_order",
)
_FIELDS = [field for field in dataclasses.fields(Scenario) if "flag" in field.metadata]
_FieldOptions: Any = dataclasses.make_dataclass(
    "_FieldOptions",
    [
        (one.name, one.metadata["flag"] | None, dataclasses.field(default=None, metadata=one.metadata))
        for one in _FIELDS
    ],
    frozen=True,
    kw_only=True,
)
_FieldOptions.__module__ = __name__


@dataclass(frozen=True, kw_only=True)
class ReaderOptions:
    """The keywords of `load_network`."""

    radio_range: float | None = None
    """For --trace, or positions in --network: link nodes this close (metres for latitude and longitude)."""
    largest_component: bool = False
    """If --network is disconnected: keep its largest component."""
    two_way: bool | None = None
    """With --wired: whether each link of --network is a cable that works both ways. Unset: as the file says."""
    conflict_hops: int | None = None
    """In --network, links conflict if their ends are at most this many hops apart."""
    rates: str | None = None
    """The column or attribute of --network that holds link rates, in packets a slot; or none, to ignore them."""
    rate_scale: float | None = None
    """Multiply the rates of --network by this, to get packets a slot."""
    mean_rate: float | None = None
    """Rescale the rates of --network so that this is their mean. The paper's is 26."""
    coordinates: Literal["degrees", "plane"] | None = None
    """What the positions of --network or --trace are, if that cannot be told."""
    layout: Literal["links", "matrix", "edge-index"] | None = None
    """What a table of numbers in --network is, if that cannot be told."""
    counts: bool | None = None
    """Whether --network starts with the numbers of its nodes and links, if that cannot be told."""
    member: str | None = None
    """If --network holds several: the MATLAB variable, or the number in a NetJSON collection."""
    columns: str | None = None
    """What the columns of --network hold, such as source,target,rate or name,lat,lon."""
    header: bool | None = None
    """Whether --network has a header, if that cannot be told."""
    delimiter: str | None = None
    """The delimiter of --network, if that cannot be told: a character, tab or space."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark of --network, if that cannot be told."""
    encoding: str | None = None
    """The encoding of --network, if it is not UTF-8, UTF-16 or cp1252."""
    quality: str | None = None
    """The column or attribute of --network with delivery ratios, if its name is unusual; or false, for no losses."""
    loss_column: str | None = None
    """The column or attribute of --network with loss ratios, if its name is unusual."""
    reverse_rates: str | None = None
    """The column or attribute of --network with the rates from target to source; or none, to ignore it."""
    sentinel: float | None = None
    """The value that means no link in a matrix of --network, such as 9999."""
    comments: bool | None = None
    """Whether a comment marker at the start of a line of --network starts a comment, rather than a node name."""


@dataclass(frozen=True, kw_only=True)
class ScenarioOptions(_FieldOptions, ReaderOptions):
    """Whatever is None keeps the command's own default."""

    task: str | None = None
    """A named scenario of bp_gym.TASKS, which the other flags then change."""
    mobility: float | None = None
    """Nodes take random steps of this standard deviation, in radio ranges, every 100 slots."""
    failures: float | None = None
    """The share of links that is down. Every 100 slots it is a fresh one."""
    losses: tuple[float, ...] | None = None
    """The share of slots that a link loses: one number, or the two ends of a uniform draw."""
    outage_slots: float | None = None
    """Losses come in outages of this mean length. Unset: each slot is lost independently."""
    fading: float | None = None
    """The standard deviation of the logarithm of a drifting factor on each link's rate."""
    fading_slots: float | None = None
    """The time in which that factor's correlation falls to 1/e. Unset: 200."""
    on_share: float | None = None
    """Streams go on and off, and are on for this share of the slots. Their mean stays."""
    on_slots: float | None = None
    """The mean length of a stream's time on. Unset: each slot is on independently."""
    signalling: bool | None = None
    """Count the scheduler's bids. The next five flags do that too. False takes a task's signalling away."""
    beacons: int | None = None
    """Nodes announce their queues every so many slots, and their neighbours know no more than that."""
    rounds: int | None = None
    """The scheduler stops after so many rounds of bids."""
    budget: int | None = None
    """So many bids fill a whole slot, and a link loses the share of its rate that its bids took."""
    limit: int | None = None
    """A link that has paid more bids than this in a slot sends nothing."""
    window: int | None = None
    """In place of bids, random access with a contention window of so many minislots."""
    network: str | tuple[str, ...] | None = None
    """Files of your own networks, in any format of docs/networks.md. Each episode draws one."""
    flows: str | None = None
    """A file of demands for --network or --trace: a table, a matrix, SNDlib or REPETITA."""
    flows_layout: Literal["rows", "matrix"] | None = None
    """What a small square of numbers in --flows is, if that cannot be told."""
    flows_columns: str | None = None
    """What the columns of --flows hold, such as source,target,demand."""
    flows_header: bool | None = None
    """Whether --flows has a header, if that is ambiguous."""
    flows_comments: bool | None = None
    """Whether a comment marker at the start of a line of --flows starts a comment, rather than a node name."""
    flows_delimiter: str | None = None
    """The delimiter of --flows, if that is ambiguous: a character, tab or space."""
    flows_decimal: Literal[".", ","] | None = None
    """The decimal mark of --flows, if that is ambiguous."""
    flows_sentinel: float | None = None
    """The value that means no demand in a matrix of --flows, such as -1."""
    flows_node_order: Literal["network", "sorted"] | None = None
    """The order of the rows in a matrix of --flows without labels: as the network lists its nodes, or by name."""
    total: float | None = None
    """Scale the demands of --flows so that they sum to this many packets a slot."""
    trace: str | None = None
    """A file of link quality (K7), or with --radio-range, of movements. It needs --slot-seconds."""
    dimensions: Literal[2, 3] | None = None
    """For a --trace of BonnMotion: the coordinates of a waypoint, if that cannot be told."""

    def __post_init__(self) -> None:
        plain_numbers(self)
        if any(dataclasses.is_dataclass(value) for value in (self.losses, self.fading, self.signalling)):
            raise BpGymError("A config holds plain numbers, as losses=0.2. For more, use train(config, scenario=...).")
        files = self.network if isinstance(self.network, list | tuple) else [self.network]
        if not all(isinstance(file, str | os.PathLike | None) for file in (*files, self.trace, self.flows)):
            raise BpGymError(
                "A run records its network, flows and trace by their paths. Save them as files, and give those."
            )
        if isinstance(self.network, list | tuple):
            object.__setattr__(self, "network", str(files[0]) if len(files) == 1 else tuple(map(str, files)))

    def scenario(self, base: Scenario | None = None) -> Scenario:
        """The task, or else `base`, or else the paper's test distribution, with these options."""
        changes = self._given([field.name for field in _FIELDS])
        changes |= {name: ends[0] for name, ends in changes.items() if isinstance(ends, tuple) and len(ends) == 1}
        reader = self._given([field.name for field in dataclasses.fields(ReaderOptions)])
        if self.network is not None or self.trace is not None:
            if self.nodes or self.density:
                raise BpGymError(
                    "--nodes and --density describe random networks. Leave them out with --network or --trace."
                )
            changes.setdefault("conflict_radius", Scenario.conflict_radius)
        base = base_scenario(None if self.task else base, self.task)
        if self.wired:
            changes.setdefault("conflict_radius", Scenario.conflict_radius)
        if self.trace is not None:
            changes["trace"] = load_trace(
                self.trace, dimensions=self.dimensions, coordinates=reader.pop("coordinates", None)
            )
            changes["radio_range"] = reader.pop("radio_range", None)
        elif self.dimensions:
            raise BpGymError("--dimensions describes a trace. Give --trace too.")
        if self.network is not None:
            if isinstance(self.quality, str):
                reader["quality"] = {"true": True, "false": False}.get(self.quality.lower(), self.quality)
            reader["wired"] = base.wired or None if self.wired is None else self.wired
            files = self.network if isinstance(self.network, tuple) else [self.network]
            changes["network"] = load_networks(
                list(files), bool(self.flows), conflict_radius=self.conflict_radius, **reader
            )
        elif reader:
            raise BpGymError(f"--{next(iter(reader)).replace('_', '-')} describes a network file. Give --network too.")
        flow_options = self._given(_FLOW_OPTIONS)
        if self.flows is not None:
            changes["flows"] = _load_flows(self.flows, flow_options)
        elif flow_options:
            raise BpGymError(f"--{next(iter(flow_options)).replace('_', '-')} describes demands. Give --flows too.")
        if self.mobility is not None:
            changes["mobility"] = Mobility(deviation=self.mobility)
        if self.failures is not None:
            changes["failures"] = Failures(share=self.failures)
        return base.changed(**changes | self._uncertainty(base))

    def _uncertainty(self, base: Scenario) -> dict[str, Any]:
        """Each flag changes one field of a value, and the base's other fields stay."""
        changes: dict[str, Any] = {}
        share: Any = self.losses[0] if isinstance(self.losses, tuple) and len(self.losses) == 1 else self.losses
        if named := _named(share=share, slots=self.outage_slots):
            changes["losses"] = dataclasses.replace(base.losses or Losses(), **named)
        if named := _named(deviation=self.fading, slots=self.fading_slots):
            if self.fading is None and not base.fading:
                raise BpGymError("--fading-slots describes fading. Give --fading too.")
            changes["fading"] = dataclasses.replace(base.fading or Fading(0, _FADING_SLOTS), **named)
        if named := _named(on_share=self.on_share, on_slots=self.on_slots):
            traffic = self.traffic or base.traffic
            changes["traffic"] = dataclasses.replace(TRAFFIC[traffic] if isinstance(traffic, str) else traffic, **named)
        named = self._given(vars(Signalling()))
        if self.signalling is False and named:
            raise BpGymError(f"--{next(iter(named))} describes signalling. Leave out --signalling False.")
        if self.signalling or named:
            changes["signalling"] = dataclasses.replace(base.signalling or Signalling(), **named)
        return changes | ({"signalling": None} if self.signalling is False else {})

    def refuse_scenario(self, flag: str) -> None:
        """For a flag that gives whole instances."""
        if self._given([field.name for field in dataclasses.fields(ScenarioOptions)]):
            raise BpGymError(f"{flag} fixes the network and the traffic. Leave out the flags that describe them.")

    def _given(self, names: Any) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in names if getattr(self, name) is not getattr(ScenarioOptions, name)
        }


def _load_flows(path: str, flow_options: dict[str, Any]) -> list[Flow]:
    """Call `load_flows`. Its errors name its own keywords, which here have the prefix `flows_`."""
    try:
        return load_flows(path, **{name.removeprefix("flows_"): value for name, value in flow_options.items()})
    except BpGymError as error:
        keywords = "|".join(name.removeprefix("flows_") for name in _FLOW_OPTIONS if name != "total")
        raise BpGymError(re.sub(rf"\b({keywords})=", r"flows_\1=", str(error))) from None


def _named(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}
