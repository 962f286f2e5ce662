import json
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from support import damage

from bp_gym import BpGymError, BpGymWarning, load_network

pytestmark = pytest.mark.filterwarnings("error")
RATES = {("Köln", "b"): 10.5, ("b", "c"): 20.0, ("c", "d"): 7.25}
EDGES = "source,target,rate\nKöln,b,10.5\nb,c,20\nc,d,7.25\n"
POSITIONS = "id,x,y\n1,0.5,0\n2,1.5,0\n3,2.5,0.25\n4,2.5,1\n"
GRAPH = nx.Graph((*link, {"rate": rate}) for link, rate in RATES.items())
MESHVIEWER = {
    "nodes": [
        {"node_id": "Köln", "location": {"latitude": 50.0, "longitude": 7.0}},
        {"node_id": "b", "location": {}},
        *({"node_id": name} for name in ("c", "d", "gateway")),
    ],
    "links": [
        *({"type": "wifi", "source": a, "target": b} for a, b in [*RATES, ("c", "b"), ("c", "c"), ("c", "gone")]),
        {"type": "vpn", "source": "d", "target": "gateway"},
    ],
}
FORMATS = {
    "edges": EDGES,
    "graphml": "\n".join(nx.generate_graphml(GRAPH)),
    "directed graphml": "\n".join(nx.generate_graphml(nx.DiGraph(list(GRAPH.edges(data=True))))),
    "gml": "\n".join(nx.generate_gml(GRAPH)),
    "networkx edge list": "\n".join(nx.generate_edgelist(GRAPH)),
    "node-link": json.dumps(nx.node_link_data(GRAPH, edges="edges"), ensure_ascii=False),
    "netjson": json.dumps(
        {
            "type": "NetworkGraph",
            "nodes": [{"id": name} for name in GRAPH],
            "links": [{"source": a, "target": b, "cost": 1, "properties": {"rate": r}} for (a, b), r in RATES.items()],
        }
    ),
}
FORMS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "semicolons": lambda text: text.replace(",", ";"),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces": lambda text: text.replace(",", "   "),
    "spaces and decimal commas": lambda text: text.replace(",", " ").replace(".", ","),
    "comma and space": lambda text: text.replace(",", ", "),
    "quoted": lambda text: "".join('"' + line.replace(",", '","') + '"\n' for line in text.split()),
    "capitals": lambda text: text.partition("\n")[0].upper() + "\n" + text.partition("\n")[2],
    "no header": lambda text: text.partition("\n")[2],
    "header as a comment": lambda text: "# " + text,
    "comments and blank rows": lambda text: "# survey\n\n" + text.replace("\n", "\n\n,,\n% checked\n"),
    "a title": lambda text: "Survey of May, second try\n\n" + text,
    "Excel's hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "trailing delimiters and CRLF": lambda text: text.replace("\n", ",,\r\n"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, saved_as="utf-8", **options):
        path = tmp_path / "network.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(saved_as))
        return load_network(path, wired=False, **options)

    return read


def assert_is_graph(network):
    assert nx.utils.graphs_equal(network.to_networkx(), GRAPH)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("kind", FORMATS)
@pytest.mark.usefixtures("allow_unused_data")
def test_every_format_in_every_encoding(read, kind, encoding):
    assert_is_graph(read(FORMATS[kind], encoding))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.usefixtures("allow_unused_data")
def test_tables_as_people_save_them(read, form):
    assert_is_graph(read(FORMS[form](EDGES), rates="rate" if form == "no header" else None))
    network = read(FORMS[form](POSITIONS), radio_range=1.1)
    assert network.positions.tolist() == [[0.5, 0], [1.5, 0], [2.5, 0.25], [2.5, 1]]
    assert (network.names, network.links.tolist()) == ((1, 2, 3, 4), [[0, 1], [1, 2], [2, 3]])


@pytest.mark.usefixtures("allow_unused_data")
def test_columns_in_any_order_and_under_other_names(read):
    assert_is_graph(read("Rate (packets/slot),Note,To,From\n10.5,roof,b,Köln\n20,,c,b\n7.25,x,d,c"))
    with pytest.warns(BpGymWarning, match="rates='weight'"):
        assert read(EDGES.replace("rate", "weight")).mean_rates is None
    assert_is_graph(read(EDGES.replace("rate", "weight"), rates="weight"))


def test_names_that_look_like_something_else_stay_as_they_are(read):
    assert read("u v\nv w").names == ("u", "v", "w")
    assert read("007,7\n7,NA\nNA,New York").names == ("007", "7", "NA", "New York")


def test_a_name_may_start_like_a_comment(read):
    assert read("# links\na,#1\n#1,b").names == ("a", "#1", "b")


@pytest.mark.parametrize("content", ["Москва,b".encode("cp1251"), "Köln,b".encode() + b"\xff"])
def test_other_code_pages_are_not_taken_for_cp1252(read, content):
    with pytest.raises(BpGymError, match="encoding="):
        read(content)


def test_sources_in_memory():
    rows = [(*link, rate) for link, rate in RATES.items()]
    for source in (GRAPH, rows, pd.DataFrame(rows, columns=["source", "target", "rate"]), load_network(GRAPH)):
        assert_is_graph(load_network(source))
    grid = nx.grid_2d_graph(3, 3)
    assert nx.utils.graphs_equal(load_network(grid).to_networkx(), grid)
    tower = np.array([[0, 0, 0], [0, 0, 1], [0, 0, 2]])
    assert load_network(tower, radio_range=1.5).links.tolist() == [[0, 1], [1, 2]]
    named = load_network(dict(zip("abc", tower, strict=True)), radio_range=1.5)
    assert load_network(named.to_networkx()) == named


def test_latitude_and_longitude_become_metres(read):
    # At 60° north, a thousandth of a degree is 111.2 m to the north and 55.6 m to the east.
    text = "name,longitude,latitude\na,179.9995,60\nb,-179.9995,60\nc,-179.9995,60.001"
    network = read(text, radio_range=115)
    lengths = np.linalg.norm(np.subtract(*network.positions[network.links.T]), axis=1)
    assert lengths == pytest.approx([55.6, 111.2], abs=0.05)


def test_what_is_dropped_is_counted_in_one_warning(read):
    with pytest.warns(BpGymWarning) as caught:
        network = read(json.dumps(MESHVIEWER))
    assert (network.num_nodes, network.num_links, network.positions, len(caught)) == (4, 3, None, 1)
    for part in ("1 non-radio", "1 self", "1 links to unknown", "1 repeated", "1 nodes without", "1 positions"):
        assert part in str(caught[0].message)


def test_gml_with_repeated_links_and_unknown_nodes(read):
    edges = " ".join(f"edge [ source {a} target {b} rate {r} ]" for a, b, r in [(0, 1, 2), (1, 0, 4), (1, 9, 1)])
    with pytest.warns(BpGymWarning, match="Dropped 1 links to unknown nodes. Merged 1 repeated or reversed links"):
        network = read(f'Creator "x"\ngraph [ node [ id 0 label "A &amp; B" ] node [ id 1 label "C" ] {edges} ]')
    assert (network.names, network.mean_rates.tolist()) == (("A & B", "C"), [3])


def test_a_diagram_gives_positions_to_draw_but_no_conflicts(read):
    nodes = [f"node [ id {k} graphics [ x {k % 2 * 9} y {k} ] ]" for k in range(4)]
    links = [f"edge [ source {k} target {k + 1} ]" for k in range(3)]
    network = read(f"graph [ {' '.join(nodes + links)} ]")
    assert network.positions.tolist() == [[0, 0], [9, -1], [0, -2], [9, -3]]
    assert network.conflicts.tolist() == [[0, 1], [1, 2]]


def test_a_disconnected_network_is_refused_with_its_sizes(read):
    with pytest.raises(BpGymError, match=r"2 components have 4, 2 nodes.*largest_component"):
        read(EDGES + "y,z,1")
    with pytest.warns(BpGymWarning, match="2 nodes outside"):
        assert_is_graph(read(EDGES + "y,z,1", largest_component=True))


@pytest.mark.parametrize("hops", [0, 1, 2])
def test_conflicts_by_hop_distance(hops):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 4))
    network = load_network(graph, conflict_hops=hops)
    links = list(map(tuple, network.links.tolist()))
    expected = {frozenset(map(links.index, pair)) for pair in nx.power(nx.line_graph(graph), hops + 1).edges}
    assert set(map(frozenset, network.conflicts.tolist())) == expected


def test_given_conflicts_and_rates():
    network = load_network(nx.path_graph(5), conflicts=[((1, 0), (3, 4))], rates={(k + 1, k): k + 1 for k in range(4)})
    assert network.conflicts.tolist() == [[0, 1], [0, 3], [1, 2], [2, 3]]
    assert network.mean_rates.tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("text", "options", "cure"),
    [
        ("a\tb\t1,234\nb\tc\t12", {"rates": "rate"}, "decimal="),
        ("a;b;1.5\nb;c;2,5", {"rates": "rate"}, "decimal="),
        ("5 0 0\n7 0 1\n12 1 1", {"radio_range": 9}, "columns="),
        ("Knoten,Nachbar\n1,2\n2,3", {}, "header="),
        (POSITIONS, {}, "radio_range="),
        ("1 0.5 1\n2 1.5 2", {}, "radio_range="),
        ("a 50.001 7.001\nb 50.002 7.003", {"radio_range": 200}, "lat and lon"),
        ("a,b,1\nb,c", {"rates": "rate"}, "Line 2"),
        ("a,b,1\nb,c,fast", {"rates": "rate"}, "Line 2"),
        ("a,b,-1", {"rates": "rate"}, "negative"),
        ("x,y\n1,nan\n2,2", {"radio_range": 9}, "Line 2"),
        ('a,b\n"c\nd",b', {}, "Line 2 opens a quote"),
        ("// export\n{}", {}, "JSON is damaged"),
        ("", {}, "no rows"),
        ('{"nodes": [', {}, "damaged"),
        ("[" * 10_000, {}, "nesting"),
        ("graph [" + "a [" * 10_000, {}, "nesting"),
        ("<graphml>" * 10_000, {}, "nesting"),
        ('<!DOCTYPE g [<!ENTITY e "x">]><graphml>&e;</graphml>', {}, "entities"),
    ],
)
def test_ambiguous_or_wrong_files_name_the_cause(read, text, options, cure):
    with pytest.raises(BpGymError, match=cure):
        read(text, **options)


@pytest.mark.usefixtures("allow_unused_data")
def test_options_settle_ambiguity(read):
    assert read("a\tb\t1,234", decimal=",", rates="rate").mean_rates.tolist() == [1.234]
    assert read("a\tb\t1,234", decimal=".", rates="rate").mean_rates.tolist() == [1234]
    assert read("5 0 0\n7 0 1\n12 1 1", radio_range=1, columns="name,x,y").names == (5, 7, 12)
    assert read("Knoten,Nachbar\n1,2\n2,3", header=True).names == (1, 2, 3)
    assert read("Łódź,b", "cp1250", encoding="cp1250").names == ("Łódź", "b")


@pytest.mark.parametrize("kind", [*FORMATS, "positions", "meshviewer"])
def test_damaged_input_gives_a_network_or_our_error(read, kind):
    content = (FORMATS | {"positions": POSITIONS, "meshviewer": json.dumps(MESHVIEWER)})[kind].encode()
    rng, refused = np.random.default_rng(0), 0
    for _ in range(400):
        try:
            with warnings.catch_warnings(action="ignore", category=BpGymWarning):
                network = read(damage(content, rng), radio_range=1.1 if kind == "positions" else None)
        except BpGymError:
            refused += 1
        else:
            assert nx.is_connected(network.to_networkx())
    assert 0 < refused < 400
