"""A network as its source states it. Every reader returns one, and `building.py` converts it to a `Network`."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

from bp_gym.io.readers.table import Table


@dataclass
class ParsedNetwork:
    nodes: dict[Hashable, tuple[float, ...] | None]  # the coordinates of each node, if it has any
    # One entry for each listed link. Without any, the links follow from `radio_range`.
    sources: Sequence[Hashable] = ()
    targets: Sequence[Hashable] = ()
    link_attributes: Table = field(default_factory=Table)
    is_geographic: bool = False  # the coordinates are latitude, longitude and possibly altitude
    is_diagram: bool = False  # the coordinates are those of a drawing, and say nothing about interference
    is_directed: bool | None = None  # None if the source does not say
    lists_both_directions: bool = False  # the format lists an undirected link twice
    has_ordered_endpoints: bool = True  # False if the source may swap the endpoints of a link
    has_samples: bool = False  # the format lists a link again for each measurement
    is_wired_format: bool = False
    demand_count: int = 0  # the demands that the source lists beside the network
