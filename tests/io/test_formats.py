"""Counts, matrices and the formats of other tools, with their look-alikes."""

import gzip
import io
import json
import warnings

import gymnasium as gym
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import torch
from support import SAVED, damage
from torch_geometric.utils import from_networkx

from bp_gym import BpGymError, BpGymWarning, load_network

pytestmark = pytest.mark.filterwarnings("error")
KITE = [[0, 1], [0, 2], [0, 3], [1, 2], [2, 3]]
GRAPH = nx.Graph(KITE)
MATRIX = nx.to_numpy_array(GRAPH, dtype=int)
LABELLED = pd.DataFrame(MATRIX, list("abcd"), list("abcd"))
PAIRS = "".join(f"{a + 1} {b + 1}\n" for a, b in KITE)
NETJSON = {
    "type": "NetworkGraph",
    "nodes": [{"id": name, "local_addresses": [name.upper()]} for name in "abcd"],
    "links": [{"source": "abcd"[a], "target": "ABCD"[b], "cost": 1} for a, b in KITE],
}


def lines(rows, delimiter=" "):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in rows)


def matlab(compressed=False, **variables):
    scipy.io.savemat(buffer := io.BytesIO(), variables, do_compression=compressed)
    return buffer.getvalue()


TEXTS = {
    "counts on two lines": f"# four towns\n4\n5\n{PAIRS}",
    "one count": f"4\n{PAIRS}",
    "Matrix Market": f"%%MatrixMarket matrix coordinate pattern symmetric\n4 4 5\n{PAIRS}",
    "matrix": lines(MATRIX),
    "matrix under its size": f"4\n{lines(MATRIX * 1.0)}",
    "matrix under a title": f"Survey of May\n{lines(MATRIX, ',')}",
    "upper triangle": lines(np.triu(MATRIX), ";"),
    "ragged triangle": lines(row[: k + 1] for k, row in enumerate(MATRIX)),
    "empty cells": lines(MATRIX, ",").replace("0", ""),
    "labels": LABELLED.to_csv(),
    "labels in another order": LABELLED.iloc[::-1].to_csv(sep="\t", index_label="node"),
    "labels without a corner": LABELLED.to_csv(sep=" ", index_label=False),
    "column labels": LABELLED.to_csv(index=False),
    "row labels": LABELLED.to_csv(header=False),
    "numbers as labels": pd.DataFrame(MATRIX).to_csv(),
    "numbers as column labels": pd.DataFrame(MATRIX).to_csv(index=False),
    "Pajek": "\n".join(nx.generate_pajek(nx.relabel_nodes(GRAPH, lambda node: f"old mill {node}"))),
    "Pajek lists": "% a\n*Vertices 4\n*Arcslist\n1 2 3 4\n*Edges\n2 3\n3 4\n*Partition p\n*Vertices 4\n1\n",
    "Pajek matrix": f"*VERTICES 4\n*Matrix\n{lines(np.triu(MATRIX))}",
    "SNDlib": "?SNDlib native format\nMETA (\n unit = MBIT\n)\nNODES (\n"
    + "".join(f"  N{k} ( {k * 300}.00 {k % 2}.00 )\n" for k in range(4))
    + ")\nLINKS (\n"
    + "".join(f"  L{a}{b} ( N{a} N{b} ) 0.00 0.00 0.00 0.00 ( 155.00 156.00 )\n" for a, b in KITE)
    + ")\nDEMANDS (\n)\n",
    "SNDlib XML": '<network xmlns="urn:sndlib"><networkStructure><nodes coordinatesType="pixel">'
    + "".join(f'<node id="N{k}"><coordinates><x>{k}</x><y>0</y></coordinates></node>' for k in range(4))
    + "</nodes><links>"
    + "".join(f"<link><source>N{a}</source><target>N{b}</target></link>" for a, b in KITE)
    + "</links></networkStructure></network>",
    "Inet": "4 5\n" + lines([k, 900 * k, 70] for k in range(4)) + lines([*link, 1973] for link in KITE),
    "Rocketfuel": lines([f"San+Jose,+CA{a}", f"San+Jose,+CA{b}"] for a, b in KITE),
    "NetJSON addresses": json.dumps(NETJSON),
    "NetJSON collection": json.dumps(
        {"type": "NetworkCollection", "collection": [{"type": "DeviceMonitoring"}, NETJSON]}
    ),
}
BINARIES = {
    "dense MATLAB": matlab(A=MATRIX, note="kite"),
    "sparse MATLAB": matlab(adj=scipy.sparse.csc_array(MATRIX * 1.0), pos_c=np.eye(4, 2), cost=np.ones((4, 4))),
    "packed MATLAB": matlab(True, problem={"name": "kite", "links": scipy.sparse.csc_array(MATRIX > 0)}),
    "gzip": gzip.compress(PAIRS.encode(), mtime=0),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "network").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_network(tmp_path / "network", wired=False, **options)

    return read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("kind", TEXTS)
@pytest.mark.usefixtures("allow_unused_data")
def test_every_text_format_as_it_is_saved(read, kind, saved):
    assert read(SAVED[saved](TEXTS[kind])).links.tolist() == KITE


@pytest.mark.parametrize("kind", ["counts on two lines", "matrix", "ragged triangle", "Inet", "Pajek matrix"])
@pytest.mark.parametrize("delimiter", ";\t")
@pytest.mark.usefixtures("allow_unused_data")
def test_as_a_spreadsheet_pads_it(read, kind, delimiter):
    assert read(TEXTS[kind].replace(" ", delimiter).replace("\n", f"{delimiter * 2}\r\n")).links.tolist() == KITE


@pytest.mark.parametrize("kind", BINARIES)
@pytest.mark.usefixtures("allow_unused_data")
def test_every_binary_format(read, kind):
    assert read(BINARIES[kind]).links.tolist() == KITE


@pytest.mark.usefixtures("allow_unused_data")
def test_matrices_and_indices_in_memory():
    index = np.array(KITE + [link[::-1] for link in KITE]).T
    arrays = MATRIX, MATRIX > 0, np.tril(MATRIX), MATRIX + np.eye(4), MATRIX.tolist(), scipy.sparse.csr_array(MATRIX)
    frames = LABELLED, pd.DataFrame(MATRIX), pd.DataFrame(KITE), pd.DataFrame(index)
    for source in (
        *arrays,
        *frames,
        index,
        index.tolist(),
        torch.tensor(index),
        torch.tensor(MATRIX),
        from_networkx(GRAPH),
    ):
        with warnings.catch_warnings(record=True):
            warnings.filterwarnings("ignore", "Dropped 4 self links")
            assert load_network(source).links.tolist() == KITE
    assert load_network(LABELLED).names == tuple("abcd")
    data = from_networkx(GRAPH)
    data.pos, data.x, data.edge_weight = torch.eye(4, 2), torch.ones(4, 3), data.edge_index.sum(dim=0) * 1.0
    network = load_network(data, rates="edge_weight")
    assert (network.positions.tolist(), network.mean_rates.tolist()) == (np.eye(4, 2).tolist(), [1, 2, 3, 3, 5])


def test_look_alikes_stay_what_they_are(read):
    triples = [(0, 1, 5), (1, 2, 6), (2, 0, 7)]
    for source in (triples, np.array(triples), [(0, 1, 5), (1, 2, 6)]):
        assert load_network(source).mean_rates[0] == 5
    assert load_network(np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])).links.tolist() == [[0, 1], [1, 2]]
    assert load_network(torch.tensor([[0, 1, 2], [1, 2, 3]])).num_links == 3
    assert read("3 4\n1 2\n2 3\n4 1\n").num_links == read("1 2\n2 3\n3 4\n4 1\n").num_links == 4
    assert read("0 1 2\n1 2 3\n2 0 4\n", rates="rate").mean_rates.tolist() == [2, 4, 3]
    assert read("New York,Site 5\nSite 5,Site 6\n").names == ("New York", "Site 5", "Site 6")
    assert read("a b {'weight': 3}\nb c {'weight': 4}", rates="weight").mean_rates.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("content", "options", "said", "links"),
    [
        (f"4 5\n{PAIRS}", {}, "counts=False", 5),
        ("4 5\n" + PAIRS.replace("\n", " 70\n"), {}, "column 'weight'", 5),
        (lines(MATRIX * 2.5), {}, "rates='weight'", 5),
        ("0 1 0 0\n0 0 1 0\n0 0 0 1\n1 0 0 0", {}, "not symmetric", 4),
        ("roof,mill\nroof,MILL", {}, "'mill' and 'MILL'", 2),
        ("roof,old mill\nroof,old  mill", {}, "spacing", 2),
        ("roof,K\xf6ln\nroof,Ko\u0308ln", {}, "Unicode", 2),
        (json.dumps(NETJSON | {"links": [*NETJSON["links"], {"source": "a", "target": "z"}]}), {}, "such as 'z'", 5),
        (json.dumps(NETJSON), {"header": True}, "header= does not apply", 5),
        (PAIRS, {"coordinates": "degrees"}, "coordinates= does not apply", 5),
    ],
)
def test_what_was_assumed_is_announced(read, content, options, said, links):
    with pytest.warns(BpGymWarning, match=said):
        assert read(content, **options).num_links == links


FAR = "graph [ node [ id 0 lon 283 lat 248 ] node [ id 1 lon 451 lat 201 ] edge [ source 0 target 1 ] ]"
TWO = json.dumps({"type": "NetworkCollection", "collection": [NETJSON | {"links": []}, NETJSON]})


@pytest.mark.parametrize(
    ("content", "cure", "links"),
    [
        ("4 3\n1 2\n2 3\n1 4\n", {"counts": False}, 4),
        ("4 3\n1 2\n2 3\n1 4\n", {"counts": True}, 3),
        (f"4\n9\n{PAIRS}", {"counts": True}, 5),
        ("0 0 0 1 2\n1 2 3 2 3\n", {"layout": "edge-index"}, 5),
        ("0 1 2 3\n1 0 1 0\n2 1 0 1\n3 0 1 0\n", {"header": True}, 2),
        ("4 5\n1 2\n2 3\n3 4\n", {"counts": False}, 4),
        ("a b 1200\nb c 300", {"rates": "rate"}, 2),
        ("from,to,rate\nb,c,11e6", {"rate_scale": 1e-6}, 1),
        ("a,b,54e6\nb,c,0", {"rates": "none"}, 2),
        (FAR, {"coordinates": "plane"}, 1),
        (TWO, {"member": 1}, 5),
        (matlab(one=MATRIX, other=np.ones((3, 3))), {"member": "one"}, 5),
    ],
)
@pytest.mark.usefixtures("allow_unused_data")
def test_what_cannot_be_told_is_refused_with_the_option_that_settles_it(read, content, cure, links):
    with pytest.raises(BpGymError, match=f"{next(iter(cure))}="):
        read(content)
    assert read(content, **cure).num_links == links


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            '{"nodes": [{"node_id": 1}, {"node_id": 2}], "links": [{"type": "vpn", "source": 1, "target": 2}]}',
            "no radio",
        ),
        (json.dumps(NETJSON | {"nodes": [{"id": "x"}, {"id": "y"}]}), "unknown nodes, such as 'a'"),
        (TEXTS["Inet"].rsplit("\n", 2)[0], "announces 5 links"),
        (lines(-MATRIX), "-1"),
        (TEXTS["labels"].replace("b,1", "b,#DIV/0!"), "Line 3: '#DIV/0!'"),
        (TEXTS["labels"].replace("a,b,c", "A,B,C"), "no column has this row's label 'a'"),
        ("roof,mill\nMill,barn", "'mill' and 'Mill'"),
        ("$node_(0) set X_ 1", "load_trace"),
        (BINARIES["gzip"][:-9], "gzip file is damaged"),
        (b"MATLAB 7.3".ljust(126) + b"IM", "-v7"),
    ],
)
def test_wrong_files_name_the_cause(read, content, cause):
    with pytest.raises(BpGymError, match=cause):
        read(content)


def test_rocketfuel_weights_are_rates_only_on_request(read):
    text = "A,+x B,+y 2.5\nB,+y A,+x 2.5\nB,+y London 1\nLondon B,+y 1"
    with pytest.raises(BpGymError, match="third column"):
        read(text)
    with pytest.warns(BpGymWarning, match="Merged 2"):
        assert read(text, rates="none").names == ("A,+x", "B,+y", "London")


def test_positions_that_could_be_degrees_need_the_option(read):
    text = "x,y\n13.41,52.52\n13.42,52.52"
    with pytest.raises(BpGymError, match="coordinates='degrees'"):
        read(text, radio_range=0.1)
    assert read(text, radio_range=0.1, coordinates="plane").num_links == 1


def test_rates_are_rescaled_and_change_nothing_else(read):
    assert read("a b 1000\nb c 3000", rates="length", mean_rate=26).mean_rates.tolist() == [13, 39]
    assert read(lines(MATRIX * 4), rates="weight", rate_scale=0.5).mean_rates.tolist() == [2] * 5
    assert read(matlab(adj=MATRIX, speed=np.full((4, 4), 7)), rates="speed").mean_rates.tolist() == [7] * 5
    network = load_network(nx.path_graph(6), conflict_hops=1, rates=4)
    for change, rate in (({"rates": 5}, 5), ({"rate_scale": 2}, 8)):
        changed = load_network(network, **change)
        assert (changed.conflicts.tolist(), set(changed.mean_rates)) == (network.conflicts.tolist(), {rate})


@pytest.mark.usefixtures("allow_unused_data")
def test_degrees_under_pos_and_a_drawings_height():
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {0: (10.0, 60.0), 1: (10.2, 60.0), 2: (10.2, 60.1)}, "pos")
    lengths = np.linalg.norm(np.diff(load_network(graph, coordinates="degrees").positions, axis=0), axis=1)
    assert lengths == pytest.approx([11_120, 11_120], rel=0.001)
    assert load_network(graph, coordinates="plane").positions[2].tolist() == [10.2, 60.1]
    graph = nx.path_graph(3)
    nx.set_node_attributes(graph, {k: {"x": k, "y": 0, "width": 30, "height": 50 * k} for k in graph})
    assert load_network(graph).positions.shape == (3, 2)


def test_an_environment_draws_from_a_list_and_applies_its_conflict_radius(tmp_path):
    (tmp_path / "kite").write_text(PAIRS)
    env = gym.make("bp_gym/Routing-v0", network=[nx.path_graph(4), tmp_path / "kite", [(0, 1), (1, 2), (2, 3), (3, 0)]])
    assert {env.reset(seed=seed)[1]["num_links"] for seed in range(30)} == {3, 4, 5}
    grid = nx.grid_2d_graph(3, 3)
    assert gym.make("bp_gym/Routing-v0", network=list(grid.edges)).reset(seed=0)[1]["num_links"] == 12
    nx.set_node_attributes(grid, {node: node for node in grid}, "pos")
    for radius in (0, 2):
        observation, _ = gym.make("bp_gym/Routing-v0", network=grid, conflict_radius=radius).reset(seed=0)
        assert len(observation.edge_links) == 2 * len(load_network(grid, conflict_radius=radius).conflicts)


@pytest.mark.parametrize("kind", [*TEXTS, *BINARIES])
def test_damaged_input_gives_a_network_or_our_error(read, kind):
    warnings.simplefilter("ignore", BpGymWarning)
    content, rng, refused = BINARIES.get(kind) or TEXTS[kind].encode(), np.random.default_rng(0), 0
    for _ in range(300):
        try:
            assert read(damage(content, rng)).is_connected
        except BpGymError:
            refused += 1
    assert refused
