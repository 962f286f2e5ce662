"""NetworkX's views of a graph's links, nodes and neighbors, as graphs."""

import sys
from collections.abc import Mapping
from typing import Any


def convert_view(source: Any) -> Any:
    """Return a view of edges, nodes or neighbors as a graph, and anything else unchanged."""
    if _is_adjacency(source):
        return _convert_adjacency(source)
    if "networkx" not in sys.modules:
        return source  # networkx is slow to import, and no view exists without it
    import networkx
    from networkx.classes import reportviews

    if isinstance(source, reportviews.OutEdgeView | reportviews.OutEdgeDataView):
        return _convert_edge_view(source)
    is_node_view = isinstance(source, reportviews.NodeView)
    if is_node_view or (isinstance(source, reportviews.NodeDataView) and source.__getstate__()["_data"] is True):
        graph = networkx.Graph()
        graph.add_nodes_from(source(data=True) if is_node_view else source)
        return graph
    return source


def _convert_adjacency(adjacency: Mapping[Any, Any]) -> Any:
    import networkx

    is_multigraph = isinstance(adjacency, networkx.classes.coreviews.MultiAdjacencyView)
    attributes_by_link = {
        (node, neighbor, key): attributes
        for node, neighbors in adjacency.items()
        for neighbor, value in neighbors.items()
        for key, attributes in (value.items() if is_multigraph else [(0, value)])
    }
    # An undirected graph shares one attribute dict between the two directions of a link.
    is_undirected = all(
        attributes_by_link.get((neighbor, node, key)) is attributes
        for (node, neighbor, key), attributes in attributes_by_link.items()
    )
    graph = networkx.MultiGraph() if is_undirected else networkx.MultiDiGraph()
    graph.add_nodes_from(adjacency)
    graph.add_edges_from((*link, dict(attributes)) for link, attributes in attributes_by_link.items())
    return graph


def _is_adjacency(source: Any) -> bool:
    """Return whether `source` maps each node to its neighbors, and those to attributes."""
    if not isinstance(source, Mapping) or not all(isinstance(neighbors, Mapping) for neighbors in source.values()):
        return False
    values = [value for neighbors in source.values() for value in neighbors.values()]
    return bool(values) and all(isinstance(value, Mapping) for value in values)


def _convert_edge_view(view: Any) -> Any:
    import networkx
    from networkx.classes import reportviews

    if isinstance(view, reportviews.OutEdgeView):
        view = view(data=True)
    selection = view.__getstate__()["data"]  # True, False, or the name of one attribute
    if selection is True:
        links = [(link[0], link[1], dict(link[-1])) for link in view]
    elif selection is False:
        links = [(link[0], link[1], {}) for link in view]
    else:
        links = [(link[0], link[1], {selection: link[-1]}) for link in view]
    is_undirected = isinstance(view, reportviews.EdgeDataView | reportviews.MultiEdgeDataView)
    graph = networkx.MultiGraph() if is_undirected else networkx.MultiDiGraph()
    names = [name for link in links for name in link[:2]]
    graph.add_nodes_from(sorted(names) if all(isinstance(name, int) for name in names) else names)
    graph.add_edges_from(links)
    return graph
