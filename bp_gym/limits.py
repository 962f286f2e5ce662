"""Sizes past which input is refused. They bound memory, and keep every counter and bias exact."""

from bp_gym.errors import BpGymError

FILE_BYTES = 256 * 2**20
NESTING = 64
MARKUP_ELEMENTS = 5_000_000  # brackets and tags in a network file
TEXT_CELLS = 10_000_000  # in a table
NODES = 10_000
LINKS = 200_000
CONFLICTS = 10_000_000
FLOWS = 10_000
SLOTS = 1_000_000
PACKETS = 50_000_000
RATE = 30_000  # packets a slot; rates are stored as int16
LEAST_MEAN_RATE = 0.001
COORDINATE = 10**12
WEIGHT = 2**23  # on the weight grid, a path through every node still sums exactly in float64
NO_ROUTE = 2**36  # the bias of a queue without a route, and the largest in a bias table
PRIORITY_RATIO = 10**12
GAIN = 10**12  # a positive gain counts as at least its inverse
WINDOW = 2**15  # minislots; backoffs are stored as int16
MESSAGES = 10**12  # of any other field of a signalling
TABLE_CELLS = 200_000_000  # slots × links, slots × flows, links × flows
QUEUES = 25_000_000  # nodes × flows
MOVED_LINKS = 2_000_000  # moves × links
MOVED_CONFLICTS = 50_000_000  # moves × conflicts, for a trace
WAYPOINTS = 10_000_000
TRACE_NODES = 1_000_000
TRACE_LOOKS = 100_000_000  # looks at a trace × its nodes
TRACE_BYTES = 4 * 2**30
CLIQUE_WORK = 10**9  # steps; past it and the next, fewer cliques are listed
CLIQUE_MEMBERS = 2_000_000
PADDED_LINKS = 16_384
RECORDED_MEGABYTES = 2000  # of record=True and its table of packets, at worst


def check(what: str, count: float, limit: int, cure: str) -> None:
    if count > limit:
        raise BpGymError(f"Too many {what}: {count:,.0f} is past the limit of {limit:,}. {cure}")


def check_episode(nodes: int, links: int, flows: int, slots: int) -> None:
    """Refuse an episode whose tables would not fit in memory."""
    check("flows", flows, FLOWS, "Use fewer flows.")
    check("slots × links", slots * links, TABLE_CELLS, "Use fewer slots or a smaller network.")
    check("slots × flows", slots * flows, TABLE_CELLS, "Use fewer slots or fewer flows.")
    check("links × flows", links * flows, TABLE_CELLS, "Use fewer flows or a smaller network.")
    check("nodes × flows", nodes * flows, QUEUES, "Use fewer flows or a smaller network.")


def check_packets(count: float) -> None:
    check("packets", count, PACKETS, "Use a lower load, fewer flows or fewer slots.")
