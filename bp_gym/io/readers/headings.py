"""The names of columns and attributes that the readers know."""

import re
from collections.abc import Iterable
from enum import Enum, auto


def _parse_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_ROLE_HEADINGS = {
    "source": "source src from sender origin sourceid sourcenode srcnode srcid fromnode fromid fromnodeid",
    "target": "target dst dest destination to sink receiver targetid targetnode dstnode dstid tonode toid tonodeid",
    "name": "name id node nodeid nodename label mote moteid sensor sensorid station site hostname",
    "x": "x posx xpos xposition positionx xcoord xcoordinate xlocation xloc xm easting east",
    "y": "y posy ypos yposition positiony ycoord ycoordinate ylocation yloc ym northing north",
    "z": "z posz zpos zposition positionz zcoord zcoordinate zlocation zloc zm height alt altitude elevation",
    "lat": "lat latitude latdeg",
    "lon": "lon lng long longitude londeg",
}
_ROLES = {heading: role for role, headings in _ROLE_HEADINGS.items() for heading in headings.split()}
# These may also be node names or other columns, so they are endpoints only as a pair, without `source` and `target`.
_ENDPOINT_PAIRS = (
    *((f"{prefix}1", f"{prefix}2") for prefix in ("node", "n", "id", "end", "endpoint", "vertex")),
    ("nodea", "nodeb"),
    ("nodei", "nodej"),
    ("u", "v"),
    ("i", "j"),
    ("o", "d"),
    ("tx", "rx"),
    ("start", "end"),
)

TIME_HEADINGS = _parse_set(
    "t time times timestamp date datetime datetimeutc utc epoch second seconds ts step timestep frame slot hour"
)
CHANNEL_HEADINGS = _parse_set("channel channels")
TRACK_HEADINGS = _parse_set(
    "track trackid trackfid trip tripid device deviceid vehicle vehicleid taxi taxiid user userid person trajectory "
    "trajectoryid traj trajid"
)
# Each pair holds the two directions of one measurement.
QUALITY_PAIRS = ({"sourcetq", "targettq"}, {"lq", "nlq"}, {"linkquality", "neighborlinkquality"})

_RATE_HEADINGS = _parse_set("rate rates linkrate meanrate")
_CAPACITY_HEADINGS = _parse_set("capacity cap bandwidth bw throughput bitrate datarate speed linkspeedraw mbps kbps")
_QUALITY_HEADINGS = _parse_set(
    "quality linkquality neighborlinkquality pdr prr deliveryratio deliveryrate packetdeliveryratio lq nlq tq "
    "sourcetq targettq"
)
_LOSS_HEADING = re.compile(r"(packet|pkt|link)?loss(rate|ratio|prob|probability)?|plr|per|packeterrorrate")
_PERCENT_WORDS = _parse_set("pct percent percentage")
_PHYSICAL_WORDS = _parse_set("db dbm hz khz mhz ghz")
_RATIO_STEMS = re.compile("loss|lost|drop|deliver|reliab|success|quality|erasure|reception|pdr|prr|error")
_RATIO_WORDS = _parse_set("plr psr fer tq lq nlq err")
_CAPACITY_STEMS = re.compile("capac|bandw|throughput|goodput|bitrate|datarate|speed|bps|[kmg]bit|(cap|bw|rate)$")
_CAPACITY_WORDS = _parse_set("cap bw rate rates pps")
_NOT_CAPACITY_WORDS = _parse_set("id fail failure unit units cost")
_IRRELEVANT_WORDS = _parse_set(
    "id key index unnamed name label delay latency rtt jitter length len distance dist km miles rssi snr sinr etx "
    "channel frequency fail failure time timestamp date year count x y z lat lon latitude longitude color"
)
_REVERSE_WORDS = _parse_set("ba 21 ts vu ji rev reverse reversed back backward bwd bkwd return opposite inverse")
_DIRECTION_WORDS = _REVERSE_WORDS | _parse_set(
    "ab a b 1 2 12 st uv ij up down uplink downlink upstream downstream ul dl in out tx rx fwd forward source target "
    "src dst"
)
_DEMAND_WORDS = _parse_set(
    "demand demands demandvalue rate rates volume traffic load amount value packets weight bandwidth bw throughput "
    "bitrate datarate bps kbps mbps gbps pps"
)
_DEMAND_QUALIFIERS = _parse_set("flow offered arrival mean packet data per slot s sum")


class Quantity(Enum):
    """What the heading of a link's column or attribute says that it measures."""

    RATE = auto()  # packets per slot
    CAPACITY = auto()  # a rate in any unit
    QUALITY = auto()
    LOSS = auto()
    POSSIBLE_CAPACITY = auto()  # such as capacity_st
    POSSIBLE_RATIO = auto()  # such as loss_ab
    IRRELEVANT = auto()  # the model has no use for it, such as a delay
    UNKNOWN = auto()


def normalize_heading(heading: object) -> str:
    """Return `heading` in lower case, without punctuation and without a unit in brackets."""
    return re.sub(r"[\W_]", "", _remove_unit(heading).lower())


def split_words(heading: object) -> list[str]:
    """Return the lower-case words of a heading in snake case, camel case or plain text."""
    text = re.sub(r"\bdB|(?<=_)dB|[kMG]Hz", lambda match: match[0].lower(), str(heading)[:100])
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+", text)]


def get_role(heading: object) -> str | None:
    """Return "source", "target", "name", "x", "y", "z", "lat", "lon" or None."""
    return _ROLES.get(normalize_heading(heading))


def get_roles(headings: Iterable[object]) -> list[str | None]:
    """Return the role of each heading, given the others."""
    names = [normalize_heading(heading) for heading in headings]
    roles = [_ROLES.get(name) for name in names]
    if "height" in names and ("width" in names or "w" in names):  # the size of a shape, not an altitude
        roles[names.index("height")] = None
    for source_name, target_name in _ENDPOINT_PAIRS:
        if source_name in names and target_name in names and "source" not in roles and "target" not in roles:
            roles[names.index(source_name)] = "source"
            roles[names.index(target_name)] = "target"
    return roles


def has_endpoints(headings: Iterable[object]) -> bool:
    return {"source", "target"} <= set(get_roles(headings))


def has_coordinates(headings: Iterable[object]) -> bool:
    roles = set(get_roles(headings))
    return {"x", "y"} <= roles or {"lat", "lon"} <= roles


def is_header(headings: list[str]) -> bool:
    return has_endpoints(headings) or has_coordinates(headings)


def is_unambiguous_header(headings: list[str]) -> bool:
    """Return whether `headings` are a header that cannot be node names, as n1 and n2, or x and y, can."""
    roles = set(map(get_role, headings))
    return {"source", "target"} <= roles or {"lat", "lon"} <= roles


def is_known_heading(heading: object) -> bool:
    return bool(get_role(heading)) or is_demand_heading(heading) or get_quantity(heading) is not Quantity.UNKNOWN


def is_percentage(heading: object) -> bool:
    return "%" in str(heading) or not _PERCENT_WORDS.isdisjoint(split_words(heading))


def get_quantity(heading: object) -> Quantity:
    words = set(split_words(heading))
    name = re.sub("(pct|percent|percentage)$", "", normalize_heading(heading))
    if words & _PHYSICAL_WORDS or "pathloss" in name:  # such as a loss in dB, or a bandwidth in MHz
        return Quantity.IRRELEVANT
    if name in _RATE_HEADINGS:
        return Quantity.RATE
    if name in _CAPACITY_HEADINGS:
        return Quantity.CAPACITY
    if name in _QUALITY_HEADINGS:
        return Quantity.QUALITY
    if _LOSS_HEADING.fullmatch(name):
        return Quantity.LOSS
    if _RATIO_STEMS.search(name) or words & _RATIO_WORDS:
        return Quantity.POSSIBLE_RATIO
    if (_CAPACITY_STEMS.search(name) or words & _CAPACITY_WORDS) and not words & _NOT_CAPACITY_WORDS:
        return Quantity.POSSIBLE_CAPACITY
    if words & _IRRELEVANT_WORDS or name in TIME_HEADINGS or not name:
        return Quantity.IRRELEVANT
    return Quantity.UNKNOWN


def has_direction_word(heading: object) -> bool:
    return not _DIRECTION_WORDS.isdisjoint(split_words(heading))


def has_reverse_word(heading: object) -> bool:
    return not _REVERSE_WORDS.isdisjoint(split_words(heading))


def is_demand_heading(heading: object) -> bool:
    """Return whether `heading` names an amount of traffic, as `demand` and `traffic_mbps` do, and `flow` does not."""
    words = set(split_words(_remove_unit(heading))) - _DEMAND_QUALIFIERS
    return bool(words) and words <= _DEMAND_WORDS


def _remove_unit(heading: object) -> str:
    return re.split(r"[(\[]", str(heading)[:100])[0]
