"""Directions, capacities and demands, as the files of wired networks have them."""

import io
import json
import pickle
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SAVED

import bp_gym
from bp_gym import BpGymError, BpGymWarning, Scenario, load_flows, load_network
from bp_gym.scenarios.documents import read_scenario, scenario_document

ARCS = {("a", "b"): 90, ("b", "a"): 10, ("b", "c"): 40, ("c", "a"): 20}
REPETITA = """NODES 3
label x y
0_a 1.5 2
1_b 3 4.5
2_c 5 1

EDGES 4
label src dest weight bw delay
edge_0 0 1 10 {} 3
edge_1 1 0 10 {} 3
edge_2 1 2 10 {} 3
edge_3 2 0 10 {} 3
"""


def directed_files(scale=1):
    graph = nx.DiGraph([(*arc, {"capacity": rate * scale}) for arc, rate in ARCS.items()])
    return {
        "graphml": "\n".join(nx.generate_graphml(graph)),
        "gml": "\n".join(nx.generate_gml(graph)),
        "json": json.dumps(nx.node_link_data(graph, edges="links")),
        "repetita": REPETITA.format(*(rate * scale for rate in ARCS.values())),
        "csv": "source,target,bandwidth\n" + "".join(f"{a},{b},{rate * scale}\n" for (a, b), rate in ARCS.items()),
    }


@pytest.fixture
def file(tmp_path):
    def written(content):
        (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "input"

    return written


def rates_of(network):
    return {(a[-1], b[-1]): rate for a, b, rate in network.to_networkx().edges(data="rate")}


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", directed_files())
def test_each_direction_keeps_its_capacity_and_bits_get_a_scale(kind, saved, file):
    with pytest.warns(BpGymWarning, match="of which 1 is one packet"):
        assert rates_of(load_network(file(SAVED[saved](directed_files()[kind])), wired=True)) == ARCS
    with pytest.warns(BpGymWarning, match=r"1.53846e\+07 is one packet a slot"):
        network = load_network(file(directed_files(10**7)[kind]), wired=True)
    assert rates_of(network) == pytest.approx({arc: rate * 26 / 40 for arc, rate in ARCS.items()})


@pytest.mark.parametrize("kind", directed_files())
def test_without_the_option_one_warning_names_it(kind, file):
    rates = {"repetita": "bw", "csv": "bandwidth"}.get(kind, "capacity")
    with pytest.warns(BpGymWarning) as caught:
        assert not load_network(file(directed_files()[kind]), rates=rates).one_way
    assert ["wired=True" in str(warning.message) for warning in caught] == [True]
    with pytest.warns(BpGymWarning) as caught:
        load_network(file(directed_files()[kind]), rates=rates, wired=False)
    assert "wired" not in str(caught[0].message).rpartition("input")[2]


def test_cables_work_both_ways_unless_the_source_says_otherwise():
    both = {("a", "b"): 2, ("b", "a"): 2, ("b", "c"): 3, ("c", "b"): 3}
    links = [("a", "b", {"rate": 2}), ("b", "c", {"rate": 3})]
    assert rates_of(load_network(nx.Graph(links), wired=True)) == both
    assert rates_of(load_network(load_network(nx.Graph(links)), wired=True)) == both
    assert rates_of(load_network(nx.DiGraph(links), wired=True, two_way=True)) == both
    assert load_network(nx.DiGraph(links), wired=True).num_links == 2
    with pytest.warns(BpGymWarning, match="two_way=False"):
        assert rates_of(load_network([("a", "b", 2), ("b", "c", 3)], wired=True)) == both
    assert load_network([("a", "b", 2), ("b", "c", 3)], wired=True, two_way=False).num_links == 2


def drawn(network, flows):
    scenario = read_scenario(json.loads(json.dumps(scenario_document(Scenario(network=network, flows=flows)))))
    return [flow[:3] for flow in pickle.loads(pickle.dumps(scenario)).changed(slots=9).draw(0).flows]


@pytest.mark.parametrize("nodes", [2, 3, 4, 5, 9])
def test_a_matrix_without_labels_goes_by_the_order_of_the_nodes(nodes, file):
    network = load_network(nx.path_graph(range(nodes - 1, -1, -1)))  # its names are not its places
    matrix = np.random.default_rng(nodes).integers(1, 9, (nodes, nodes)) * (1 - np.eye(nodes)) / 8
    expected = [(a, b, matrix[a, b]) for a, b in np.argwhere(matrix).tolist()]
    np.save(binary := io.BytesIO(), matrix), np.savetxt(text := io.StringIO(), matrix)
    for source in (matrix, matrix.tolist(), binary.getvalue(), text.getvalue()):
        flows = load_flows(file(source) if isinstance(source, str | bytes) else source, node_order="network")
        assert drawn(network, flows) == expected
    with pytest.raises(BpGymError, match=f"{nodes} nodes"):
        drawn(load_network(nx.path_graph(nodes + 1)), matrix)


@pytest.mark.filterwarnings("ignore::bp_gym.BpGymWarning")
def test_repetitas_demands_count_the_nodes_and_a_cut_file_is_refused(file):
    network, demands = (
        load_network(file(text := directed_files()["repetita"]), wired=True),
        "label src dest bw\nd 2 1 7\n",
    )
    assert drawn(network, file(f"DEMANDS 1\n{demands}")) == [(2, 1, 7)]
    for reader, content in ((load_flows, f"DEMANDS 2\n{demands}"), (load_network, text.rpartition("edge_3")[0])):
        with pytest.raises(BpGymError, match="cut off"):
            reader(file(content))


def test_frames_and_series_of_demands():
    rows = [(3, 9, 0.5), (4, 9, 0.25), (5, 8, 2.0)]
    named = pd.DataFrame(rows, columns=["O", "D", "tons"])
    turned = pd.DataFrame(rows, columns=["src", "dst", "demand"]).set_index(["dst", "src"])
    for source in pd.DataFrame(rows), named.groupby(["O", "D"])["tons"].sum(), turned, np.array(rows):
        assert [flow[:3] for flow in load_flows(source)] == rows
    assert [flow[:3] for flow in load_flows(named, columns="source,target,demand")] == rows


@pytest.mark.parametrize(
    ("content", "reader", "words"),
    [
        (pickle.dumps({"a": 1}), load_network, "pickle.*NetworkX"),
        ("<html><body/></html>", load_network, "root <html>.*data frame"),
        ("a b c d e f\ng h i j k l\n", load_network, "no rows below the header"),
        ("0 2 3 4 0 6 7 8 0\n0 1 1 5 0 6 9 8 0\n", load_flows, "series of 2 matrices of 3"),
        ("0,2,3,1\n4,0,about 6,2\n1,1,0,9\n5,0,2,0\n", load_flows, "Line 2: 'about 6' is not a finite number"),
        ("0,1,2\n1,0,3\n2,1,0\n", load_flows, "layout="),
        ("src,pdr\na,0.5\nb,0.7\n", load_network, "no target"),
        ("a,b,3\nsource,target,rate\nb,c,4\n", load_network, "Line 1 .a b 3. looks like data"),
        ("a,b,3\nsource,target,demand\nb,c,4\n", load_flows, "Line 1 .a b 3. looks like data"),
        ("".join(f"n{k} {k} 7\n" for k in range(4)) + "id src dst w bw\ne 0 1 2 3\n", load_network, "looks like data"),
        ("x,y,id,traj,t\n" + "".join(f"{k},{k},{k},{k // 3},{k}\n" for k in range(9)), load_network, "tracks"),
    ],
)
def test_what_is_not_read_gets_a_true_message(content, reader, words, file):
    with pytest.raises(BpGymError, match=words):
        reader(file(content))


def test_k7_with_a_long_first_line_and_a_sample_for_all_channels(file):
    rows = (
        "".join(f"2026-05-01 10:00:00,0,1,{channel},1.0\n" for channel in (11, 12, 13))
        + "2026-05-01 10:01:00,0,1,,0.25\n"
    )
    path = file(json.dumps({"nodes": list(range(9000))}) + f"\ndatetime,src,dst,channel,pdr\n{rows}")
    assert load_network(path).num_links == 1
    assert bp_gym.load_trace(path).quality(0, np.array([30.0, 90.0])).tolist() == [1, 0.25]


HEADERS = {
    "links": ["source target rate", "from to Rate", "u v rate"],
    "positions": ["name x y", "id X Y"],
    "demands": ["source target demand", "src dst volume", "origin destination traffic"],
}


@pytest.mark.parametrize("kind", HEADERS)
@settings(max_examples=250)
@given(seed=st.integers(0, 2**32))
def test_random_tables_come_back_exactly_in_every_spelling(kind, seed, tmp_path_factory):
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    nodes = int(rng.integers(3, 8))
    names = one_of(range(7), range(1, 8), ["barn", "gate", "mill", "roof", "well", "yard", "pond"])
    names = list(names[:nodes])
    amounts, pairs = rng.integers(1, 10, 40) / one_of(1, 4), [(k, int(rng.integers(k))) for k in range(1, nodes)]
    if kind == "positions":
        rows = [(name, amounts[k], amounts[-k]) for k, name in enumerate(names)]
    else:
        pairs = pairs if kind == "links" else rng.permutation(np.argwhere(1 - np.eye(nodes)))[: rng.integers(1, 9)]
        rows = [(names[a], names[b], amount) for (a, b), amount in zip(pairs, amounts, strict=False)]
    delimiter, header = one_of(",", ";", "\t", " "), one_of(None, None, *HEADERS[kind])
    decimal = "." if delimiter == "," else one_of(".", ",")
    lines = [[cell if isinstance(cell, str) else f"{cell:g}".replace(".", decimal) for cell in row] for row in rows]
    top = [[one_of("Survey of the farm", "# made by hand")]] * one_of(0, 1) + [header.split()] if header else []
    path = tmp_path_factory.getbasetemp() / kind
    path.write_bytes(SAVED[one_of(*SAVED)]("".join(delimiter.join(line) + "\n" for line in top + lines)))
    with warnings.catch_warnings(action="ignore"):
        try:
            found = (
                load_flows(path)
                if kind == "demands"
                else load_network(
                    path, **({"radio_range": 20, "coordinates": "plane"} if kind == "positions" else {"rates": "rate"})
                )
            )
        except BpGymError as error:
            # Three rows of three numbers could also be a matrix, if its diagonal were empty.
            assert "layout=" in str(error) and not header and len(rows) == 3 and rows[0][0] == rows[1][1] == 0
            return
    if kind == "demands":
        assert [flow[:3] for flow in found] == rows
    elif kind == "positions":
        assert [(name, *place) for name, place in zip(found.names, found.positions.tolist(), strict=True)] == rows
    else:
        read = {frozenset(link): rate for *link, rate in found.to_networkx().edges(data="rate")}
        assert read == {frozenset(link): rate for *link, rate in rows}
