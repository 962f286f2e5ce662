"""The size limits of a source."""

from bp_gym import limits


def check_size(nodes: int = 0, links: int = 0, cells: int = 0) -> None:
    limits.check("cells", cells, limits.TEXT_CELLS, "Shorten a log, or give a list of links or a sparse matrix.")
    limits.check("nodes", nodes, limits.NODES, "Use a smaller network.")
    # A source may list every link in both directions.
    limits.check("listed links", links, 2 * limits.LINKS, "Use a smaller network.")
