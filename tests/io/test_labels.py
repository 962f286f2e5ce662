"""Frames, series, matrices and views are read by their labels."""

import json

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from reader_support import capture_result, get_flow_rates, get_link_values

from bp_gym import BpGymError, BpGymWarning, Scenario, load_flows, load_network
from bp_gym.options import ScenarioOptions
from bp_gym.scenarios.documents import read_scenario, scenario_document

DEMANDS = {
    "square": [("a", "b", 1.0), ("b", "c", 2.0), ("c", "a", 3.0)],
    "overlapping": [("a", "b", 1.0), ("b", "c", 2.0), ("c", "d", 3.0), ("a", "d", 4.0)],
    "disjoint": [("a", "p", 1.0), ("b", "q", 2.0), ("c", "p", 3.0)],
    "integers": [(1, 3, 1.0), (2, 4, 2.0), (5, 3, 3.0), (6, 4, 4.0)],
    "integers from 0": [(2, 0, 1.0), (0, 1, 2.0), (1, 0, 3.0)],
    "one sink": [(1, 9, 1.0), (2, 9, 2.0), (3, 9, 3.0)],
    "names like headings": [("u", "v", 1.0), ("v", "x", 2.0), ("x", "y", 3.0), ("y", "u", 4.0)],
}
PIVOTS = {
    "zeros": lambda frame: frame.pivot_table(index="source", columns="target", values="demand", fill_value=0),
    "NaN": lambda frame: frame.pivot(index="source", columns="target", values="demand"),
    "transposed": lambda frame: frame.pivot(index="target", columns="source", values="demand"),
    "column levels": lambda frame: frame.pivot_table(index="source", columns="target"),
    "mean margins": lambda frame: frame.pivot_table(index="source", columns="target", values="demand", margins=True),
    "crosstab": lambda frame: pd.crosstab(
        frame["source"], frame["target"], frame["demand"], aggfunc="sum", margins=True, margins_name="Summe"
    ),
    "stacked": lambda frame: frame.pivot(index="source", columns="target", values="demand").stack(future_stack=True),
    "grouped": lambda frame: frame.groupby(["target", "source"]).agg({"demand": ["sum"]}),
}


@pytest.mark.filterwarnings("ignore:.*Not used")
@pytest.mark.parametrize("pivot", PIVOTS)
@pytest.mark.parametrize("demands", DEMANDS)
def test_pivot_tables_of_demands(write_input, demands, pivot):
    table = PIVOTS[pivot](pd.DataFrame(DEMANDS[demands], columns=["source", "target", "demand"]))
    expected = {(source, target): rate for source, target, rate in DEMANDS[demands]}
    assert get_flow_rates(load_flows(table)) == expected
    if pivot not in ("stacked", "grouped"):
        assert get_flow_rates(load_flows(write_input(table.to_csv()))) == expected
    if pivot in ("zeros", "NaN", "transposed"):
        assert get_flow_rates(load_flows(pd.read_csv(write_input(table.to_csv()), index_col=0))) == expected
        assert get_flow_rates(load_flows(pd.read_csv(write_input(table.to_csv())))) == expected
        assert get_flow_rates(load_flows(table.reset_index())) == expected


def test_margins_are_reported_also_in_a_stacked_table():
    table = PIVOTS["mean margins"](pd.DataFrame(DEMANDS["square"], columns=["source", "target", "demand"]))
    for source in (table, table.stack(future_stack=True)):
        with pytest.warns(BpGymWarning, match="margins 'All'"):
            assert len(load_flows(source)) == 3


def test_a_pivot_table_of_several_values_is_rejected():
    frame = pd.DataFrame(DEMANDS["square"], columns=["source", "target", "demand"]).assign(delay=4)
    with pytest.raises(BpGymError, match="'delay', 'demand'"):
        load_flows(frame.pivot_table(index="source", columns="target"))


def test_different_labels_on_unnamed_axes_need_the_option(write_input):
    frame = pd.DataFrame([[1, 0], [2, 3]], index=["a", "b"], columns=["b", "c"])
    expected = {("a", "b"): 1, ("b", "c"): 3}
    for source in (frame, write_input(frame.to_csv())):
        with pytest.raises(BpGymError, match="layout='matrix'"):
            load_flows(source)
        assert get_flow_rates(capture_result(load_flows, source, layout="matrix")[0]) == expected


def test_a_crosstab_is_an_adjacency_matrix(write_input):
    links = pd.DataFrame([(1, 2), (1, 3), (2, 4), (3, 4)], columns=["source", "target"])
    table = pd.crosstab(links["source"], links["target"])
    for source in (table, write_input(table.to_csv()), table.stack(future_stack=True)):
        network = load_network(source, wired=True, two_way=False)
        assert set(network.to_networkx().edges) == {(1, 2), (1, 3), (2, 4), (3, 4)}


POSITIONS = pd.DataFrame({"x": [0.0, 1.0, 2.0, 3.0], "y": [0.0, 0.1, 0.0, 0.2]})


@pytest.mark.parametrize("names", [[1, 2, 3, 4], [30, 10, 20, 0], list("pqrs"), [3, 2, 1, 0]])
@pytest.mark.parametrize("index_name", [None, "id", "mast"])
@pytest.mark.filterwarnings("error")
def test_the_index_of_positions_holds_the_names(names, index_name):
    frame = POSITIONS.set_axis(pd.Index(names, name=index_name))
    for source in (frame, frame.iloc[1:], frame.sort_values("x", ascending=False), frame.set_axis([0, 1], axis=1)):
        network = load_network(source, radio_range=1.2)
        assert list(network.names) == source.index.tolist()
        assert network.positions.tolist() == source.to_numpy().tolist()


def test_a_filtered_index_beside_a_name_column_is_reported():
    frame = POSITIONS.assign(name=list("pqrs")).iloc[1:]
    with pytest.warns(BpGymWarning, match="the index"):
        assert load_network(frame, radio_range=1.2).names == ("q", "r", "s")


def test_a_column_that_could_hold_names_needs_the_option(write_input):
    path = write_input("mast,x,y\n7,0,0\n9,1,0\n")
    with pytest.raises(BpGymError, match=r"'mast'.*columns="):
        load_network(path, radio_range=2)
    assert load_network(path, radio_range=2, columns="name,x,y").names == (7, 9)


@pytest.mark.filterwarnings("error")
def test_names_in_a_frame_do_not_pass_through_text():
    frame = pd.DataFrame({"source": ["007", "NA", "a,b"], "target": ["NA", "a,b", "line\nbreak"]})
    assert load_network(frame).names == ("007", "NA", "a,b", "line\nbreak")
    grid = nx.grid_2d_graph(2, 3)
    assert set(load_network(nx.to_pandas_edgelist(grid)).names) == set(grid)
    assert load_network(pd.DataFrame({"source": [1, 2], "target": ["2", "gate"]})).names == (1, 2, "gate")


@pytest.mark.filterwarnings("error")
def test_links_in_every_container():
    expected = {("a", "b"): 5, ("b", "c"): 4}
    frame = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "rate": [5, 4]})
    graph = nx.from_pandas_edgelist(frame, edge_attr=True, create_using=nx.DiGraph)

    def create_sources():
        yield from (frame.set_index(["target", "source"]), frame.set_index(["source", "target"])["rate"])
        yield from (frame.to_dict("list"), frame.to_records(index=False), frame.itertuples(index=False), expected)
        yield from (iter(frame.to_numpy().tolist()), [list(frame), *frame.to_numpy().tolist()])
        yield from (graph.edges, graph.edges(data=True), graph.edges.data("rate"), graph.adj)

    for source in create_sources():
        assert get_link_values(load_network(source, wired=True, two_way=False), "mean_rates") == expected
    for source in create_sources():
        assert get_flow_rates(load_flows(source)) == expected


@pytest.mark.parametrize("graph_class", [nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph])
@pytest.mark.filterwarnings("error")
def test_a_view_is_read_as_its_graph(graph_class):
    graph = graph_class([(0, 1, {"rate": 5}), (1, 2, {"rate": 4}), (2, 0, {"rate": 3})])
    views = [graph.edges, graph.edges(data=True), graph.edges.data("rate"), graph.adj]
    if not graph.is_multigraph():
        views.append(graph.adjacency())
    if graph.is_multigraph():
        views.append(graph.edges(keys=True, data=True))
    for view in views:
        assert load_network(view, wired=True) == load_network(graph, wired=True)
    assert load_network(graph.edges(), wired=False).num_links == 3


def test_the_keys_of_a_multigraph_are_not_rates():
    links = list(nx.MultiGraph([(0, 1), (1, 2), (1, 2)]).edges)
    with pytest.raises(BpGymError, match="rates='none'"):
        load_network(links)


@pytest.mark.filterwarnings("error")
def test_blank_rows_of_a_frame_are_skipped(write_input):
    frame = pd.read_csv(write_input("source,target,rate\n1,2,5\n,,\n2,3,4\n"))
    assert get_link_values(load_network(frame), "mean_rates") == {(1, 2): 5, (2, 3): 4}


def test_a_view_keeps_the_name_of_its_attribute():
    graph = nx.Graph([(0, 1, {"delay": 5}), (1, 2, {"delay": 4})])
    with pytest.warns(BpGymWarning, match="'delay'"):
        assert load_network(graph.edges.data("delay")).mean_rates is None


@pytest.mark.filterwarnings("error")
def test_positions_from_node_views():
    graph = nx.Graph()
    graph.add_nodes_from([("a", {"pos": (0, 0)}), ("b", {"pos": (1, 0)})])
    for source in (graph, graph.nodes, graph.nodes(data=True), graph.nodes(data="pos")):
        assert load_network(source, radio_range=2).names == ("a", "b")


RING_COSTS = 3 * nx.to_numpy_array(nx.cycle_graph(5))
IS_MISSING = (RING_COSTS == 0) & ~np.eye(5, dtype=bool)


@pytest.mark.parametrize("sentinel", [99, 999, 1e9, 65535, -1])
@pytest.mark.parametrize("transform", [np.array, np.triu])
def test_a_sentinel_needs_the_option(write_input, sentinel, transform):
    costs = transform(np.where(IS_MISSING, sentinel, RING_COSTS))
    frame = pd.DataFrame(costs, index=list("abcde"), columns=list("abcde"))
    pajek = "*Vertices 5\n*Matrix\n" + frame.to_csv(sep=" ", header=False, index=False)
    sources = (costs, scipy.sparse.csr_array(costs), frame, frame.stack(future_stack=True), frame.to_csv(), pajek)
    for source in sources:
        source = write_input(source) if isinstance(source, str) else source
        with pytest.raises(BpGymError, match=f"sentinel={sentinel:.0f}"):
            load_network(source)
        assert capture_result(load_network, source, sentinel=sentinel)[0].num_links == 5


def test_infinity_is_no_link_and_a_complete_matrix_can_be_confirmed():
    assert capture_result(load_network, np.where(IS_MISSING, np.inf, RING_COSTS))[0].num_links == 5
    assert load_network(np.where(IS_MISSING, 99, RING_COSTS), sentinel=0, rates="weight").num_links == 10


@pytest.mark.parametrize("sentinel", [9999, 1e9, -1])
def test_a_sentinel_is_no_demand(sentinel):
    demands = np.where(IS_MISSING, sentinel, RING_COSTS)
    with pytest.raises(BpGymError, match="sentinel="):
        load_flows(demands)
    assert [flow.rate for flow in load_flows(demands, sentinel=sentinel)] == [3] * 10


def get_first_pair(scenario):
    restored = read_scenario(json.loads(json.dumps(scenario_document(scenario))))
    flow = restored.draw(0).flows[0]
    return scenario.network.names[flow.source], scenario.network.names[flow.destination]


@pytest.mark.parametrize(
    ("names", "sorted_pair"),
    [(["n2", "n10", "n1", "n3"], ("n1", "n2")), ([3, 1, 0, 2], (0, 1)), (["c", "a", "d", "b"], ("a", "b"))],
)
def test_an_unlabeled_matrix_needs_an_unambiguous_order(names, sorted_pair):
    network = load_network(nx.path_graph(names))
    matrix = np.zeros((4, 4))
    matrix[0, 1] = 1
    for source in (matrix, matrix.tolist(), pd.DataFrame(matrix), scipy.sparse.csr_array(matrix)):
        with pytest.raises(BpGymError, match="node_order="):
            Scenario(network=network, flows=source)
    for node_order, expected in (("network", tuple(names[:2])), ("sorted", sorted_pair)):
        flows = load_flows(matrix, node_order=node_order)
        assert get_first_pair(Scenario(network=network, flows=flows, slots=5)) == expected
    labeled = pd.DataFrame(matrix, index=names[::-1], columns=names[::-1])
    assert get_first_pair(Scenario(network=network, flows=labeled, slots=5)) == (names[3], names[2])


def test_a_stored_scenario_keeps_the_order_of_its_network():
    scenario = Scenario(network=load_network(nx.path_graph("cab")), slots=5)
    document = json.loads(json.dumps(scenario_document(scenario)))
    document["fields"]["flows"] = [[{"place": 0, "among": 3}, {"place": 1, "among": 3}, 1.0]]
    assert read_scenario(document).draw(0).flows[0][:2] == (0, 1)


def format_repetita(labels, links):
    arcs = [arc for link in links for arc in (link, link[::-1])]
    lines = [f"NODES {len(labels)}", "label x y", *(f"{label} {index} 0" for index, label in enumerate(labels))]
    lines += [f"EDGES {len(arcs)}", "label src dest weight bw delay"]
    return "\n".join([*lines, *(f"edge {source} {target} 10 20 100" for source, target in arcs)])


@pytest.mark.filterwarnings("ignore::bp_gym.BpGymWarning")
@pytest.mark.parametrize("labels", [["0_a", "4_b", "7_c"], ["2_a", "0_b", "1_c"], ["z", "m", "a"]])
@pytest.mark.parametrize("wired", [None, True])
def test_repetita_demands_use_row_indices(write_input, labels, wired):
    flows = load_flows(write_input("DEMANDS 1\nlabel src dest bw\nd 2 1 3\n"))
    network = load_network(write_input(format_repetita(labels, [(0, 1), (1, 2)])), wired=wired)
    assert get_first_pair(Scenario(network=network, flows=flows, slots=5)) == (labels[2], labels[1])
    path = write_input(format_repetita(["isolated", *labels], [(1, 2), (2, 3)]))
    with pytest.raises(BpGymError, match="node 0 was dropped"):
        Scenario(network=load_network(path, wired=wired, largest_component=True), flows=flows)


def test_flags_reach_the_readers(tmp_path):
    (tmp_path / "links.csv").write_text("source,target,up,down,drop\n#c,a,9,3,0.5\na,b,8,2,0.25\n")
    (tmp_path / "demands.csv").write_text("-1;0,5;-1\n-1;-1;-1\n-1;-1;-1\n")
    scenario = ScenarioOptions(
        network=str(tmp_path / "links.csv"),
        wired=True,
        rates="up",
        reverse_rates="down",
        loss_column="drop",
        comments=False,
        flows=str(tmp_path / "demands.csv"),
        flows_sentinel=-1,
        flows_node_order="sorted",
    ).scenario()
    assert scenario.network.mean_rates.tolist() == [9, 3, 8, 2]
    assert scenario.network.loss.tolist() == [0.5, 0.5, 0.25, 0.25]
    assert get_first_pair(scenario) == ("#c", "a")


def test_errors_name_the_flags_of_the_demands(write_input):
    path = write_input("0,1,-1,0\n0,0,0,0\n0,0,0,0\n0,0,0,0\n")
    with pytest.raises(BpGymError, match="flows_sentinel=-1"):
        ScenarioOptions(nodes=(4,), flows=str(path)).scenario()
