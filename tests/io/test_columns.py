"""Every column of a table is used, reported as unused, or named in an error."""

import warnings

import networkx as nx
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from reader_support import capture_result, get_flow_rates, get_link_values

from bp_gym import BpGymError, BpGymWarning, load_flows, load_network, load_trace

LINKS = [("a", "b"), ("b", "c"), ("c", "d"), ("d", "e")]
VALUES = [5.0, 7.5, 2.0, 11.0]
SYNONYMS = {
    "source": ["source", "SRC", "From", "source_node"],
    "target": ["target", "dst", "To", "Destination"],
    "rate": ["rate", "Rate (packets/slot)", "link_rate"],
    "demand": ["demand", "Volume", "traffic_mbps", "bandwidth"],
}
UNKNOWN_HEADINGS = ["erlang", "wert", "peer", "flow"]
EXTRA_HEADINGS = ["id", "flow", "flow_id", "delay", "weight", "cost", "priority", "note", "capacity", "value", "x", "v"]
EXTRA_CELLS = [[0, 1, 2, 3], [40, 10, 30, 30], [0.25, 0.5, 0.125, 0.75], ["p", "q", "r", "s"]]


@st.composite
def generate_frames(draw, value_role):
    """Return a frame with added, renamed and reordered columns, its added headings, and its unknown heading."""
    cells = {"source": [link[0] for link in LINKS], "target": [link[1] for link in LINKS], value_role: VALUES}
    headings = {role: draw(st.sampled_from(SYNONYMS[role])) for role in cells}
    added_headings = draw(st.lists(st.sampled_from(EXTRA_HEADINGS), unique=True, max_size=3))
    unknown_heading = None
    if unknown_role := draw(st.sampled_from([None, None, None, *cells])):
        candidates = [heading for heading in UNKNOWN_HEADINGS if heading not in added_headings]
        unknown_heading = headings[unknown_role] = draw(st.sampled_from(candidates))
    columns = {headings[role]: cells[role] for role in cells}
    columns |= {heading: draw(st.sampled_from(EXTRA_CELLS)) for heading in added_headings}
    return pd.DataFrame(columns)[draw(st.permutations(list(columns)))], added_headings, unknown_heading


def convert_frame(frame, form, directory):
    if form == "frame":
        return frame
    if form == "indexed frame":
        return frame.set_index(frame.columns[0])
    frame.to_csv(directory / "table.csv", index=form == "file with index", sep=";" if form == "semicolons" else ",")
    return directory / "table.csv"


FORMS = st.sampled_from(["frame", "indexed frame", "file", "file with index", "semicolons"])


@settings(max_examples=250)
@given(generate_frames("demand"), FORMS)
def test_changed_demand_columns_give_the_right_flows_or_a_named_error(tmp_path_factory, case, form):
    frame, added_headings, unknown_heading = case
    flows, message = capture_result(load_flows, convert_frame(frame, form, tmp_path_factory.getbasetemp()))
    if flows is None:
        assert any(heading in message for heading in ([unknown_heading] if unknown_heading else []) + added_headings)
        return
    assert get_flow_rates(flows) == dict(zip(LINKS, VALUES, strict=True))
    assert all(repr(heading) in message for heading in added_headings)


@settings(max_examples=250)
@given(generate_frames("rate"), FORMS, st.booleans())
def test_changed_link_columns_give_the_right_network_or_a_named_error(tmp_path_factory, case, form, wired):
    frame, added_headings, unknown_heading = case
    source = convert_frame(frame, form, tmp_path_factory.getbasetemp())
    network, message = capture_result(load_network, source, wired=wired, two_way=False if wired else None)
    if network is None:
        assert any(heading in message for heading in ([unknown_heading] if unknown_heading else []) + added_headings)
        return
    assert all(repr(heading) in message for heading in added_headings)
    if unknown_heading:  # it can only be the rates, which no heading says
        assert repr(unknown_heading) in message
        assert network.mean_rates is None or "capacity" in added_headings
        assert [(network.names[source], network.names[target]) for source, target in network.links] == LINKS
    else:
        assert get_link_values(network, "mean_rates") == dict(zip(LINKS, VALUES, strict=True))


@pytest.mark.parametrize("id_heading", ["flow", "id", "demand_id", "#", "No.", "priority", ""])
@pytest.mark.parametrize("demand_heading", ["bandwidth", "bw", "Demand (Mbps)", "rate_pps"])
def test_an_id_is_never_a_demand(write_input, id_heading, demand_heading):
    flows, _ = capture_result(load_flows, write_input(f"{id_heading},src,dst,{demand_heading}\n4,a,b,7\n5,b,c,9\n"))
    assert get_flow_rates(flows) == {("a", "b"): 7, ("b", "c"): 9}
    with pytest.raises(BpGymError, match="columns="):
        load_flows(write_input(f"{id_heading},src,dst\n4,a,b\n5,b,c\n"))


@pytest.mark.parametrize("heading", ["time", "duration", "start_time", "start (s)"])
def test_times_of_demands_are_not_ignored(write_input, heading):
    path = write_input(f"source,target,demand,{heading}\na,b,7,10\nb,c,9,20\n")
    with pytest.raises(BpGymError, match=heading.partition(" ")[0]):
        load_flows(path)
    assert [flow.start for flow in load_flows(path, columns="source,target,demand,start")] == [10, 20]


def create_sources(write_input, attributes):
    """Yield the path a - b - c in each format. `attributes` maps a name to a value for each of the two links."""
    frame = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]} | attributes)
    graph = nx.from_pandas_edgelist(frame, edge_attr=list(attributes))
    yield frame
    yield frame.to_dict("records")
    yield write_input(frame.to_csv(index=False))
    yield write_input("\n".join(nx.generate_graphml(graph)))
    yield write_input("\n".join(nx.generate_gml(graph)))
    yield write_input("\n".join(nx.generate_edgelist(graph)))
    yield nx.node_link_data(graph)
    yield list(graph.edges(data=True))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("loss", [0.5, 0.1]),
        ("packet_loss", [0.5, 0.1]),
        ("LossRate", [0.5, 0.1]),
        ("PER", [0.5, 0.1]),
        ("loss_pct", [50, 10]),
        ("loss", ["50%", "10%"]),
        ("pdr", [0.5, 0.9]),
        ("delivery_ratio", [0.5, 0.9]),
    ],
)
def test_losses_are_used_in_every_format(write_input, heading, cells):
    for source in create_sources(write_input, {heading: cells}):
        assert load_network(source).loss == pytest.approx([0.5, 0.1])
        assert load_network(source, quality=False).loss is None


@pytest.mark.parametrize("heading", ["drop_prob", "reliability", "loss_ab", "p_success", "error_rate"])
def test_a_possible_loss_needs_an_option(write_input, heading):
    for source in create_sources(write_input, {heading: [0.25, 0.5]}):
        with pytest.raises(BpGymError, match=f"{heading}.*loss_column="):
            load_network(source)
        assert load_network(source, loss_column=heading).loss.tolist() == [0.25, 0.5]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("source,target,loss\na,b,5\n", "5 is not from 0 to 1"),
        ("source,target,loss,pdr\na,b,0.1,0.5\n", "'pdr' or 'loss'"),
        ("source,target,bandwidth\na,b,54\n", "rates='bandwidth'"),
        ("source,target,rate,Rate\na,b,1,2\n", "'rate' or 'Rate'"),
        ("source,target,src\na,b,c\n", "'source', 'src' could be the source"),
    ],
)
def test_ambiguous_link_columns_are_named(write_input, text, expected):
    with pytest.raises(BpGymError, match=expected):
        load_network(write_input(text))


@pytest.mark.parametrize(("heading", "cells"), [("delay", [4, 8]), ("path_loss", [80, 90]), ("owner", ["p", "q"])])
@pytest.mark.parametrize("wired", [False, True])
def test_what_the_model_cannot_use_is_reported(write_input, heading, cells, wired):
    for source in create_sources(write_input, {heading: cells}):
        with pytest.warns(BpGymWarning, match=f"Not used: .*'{heading}'"):
            network = load_network(source, wired=wired)
        assert network.mean_rates is None and network.loss is None


def test_an_empty_rate_column_is_reported(write_input):
    with pytest.warns(BpGymWarning, match="column 'rate'"):
        load_network(write_input("source,target,rate\na,b,\nb,c,\n"))


def test_node_and_graph_attributes_are_reported():
    graph = nx.Graph([("a", "b")], owner="lab")
    graph.nodes["a"]["battery"] = 3
    with pytest.warns(BpGymWarning, match="graph attribute 'owner'; node attribute 'battery'"):
        load_network(graph)


@pytest.mark.parametrize("heading", ["capacity_st", "LinkCap", "weight", "kapazitaet", "maxBitrate"])
def test_wires_with_numbers_never_get_random_rates(write_input, heading):
    for source in create_sources(write_input, {heading: [10, 100]}):
        with pytest.raises(BpGymError, match=f"rates='{heading}'"):
            load_network(source, wired=True)
        network = load_network(source, wired=True, two_way=True, rates=heading)
        assert network.mean_rates.tolist() == [10, 10, 100, 100]


@pytest.mark.parametrize(
    ("forward", "reverse"),
    [("capacity_ab", "capacity_ba"), ("capacity", "reverseCapacity"), ("rate", "bw_down"), ("fwd", "bwd")],
)
def test_a_capacity_for_each_direction(write_input, forward, reverse):
    expected = {("a", "b"): 10, ("b", "a"): 1, ("b", "c"): 20, ("c", "b"): 2}
    for source in create_sources(write_input, {forward: [10, 20], reverse: [1, 2]}):
        with pytest.raises(BpGymError, match=f"reverse_rates='{reverse}'"):
            load_network(source, wired=True, rates=forward)
        network = load_network(source, wired=True, rates=forward, reverse_rates=reverse)
        assert get_link_values(network, "mean_rates") == expected


def test_reverse_rates_default_to_the_forward_rate_and_need_ordered_endpoints(write_input):
    path = write_input("source,target,up,down\na,b,10,1\nb,c,20,\n")
    assert load_network(path, wired=True, rates="up", reverse_rates="down").mean_rates.tolist() == [10, 1, 20, 20]
    with pytest.raises(BpGymError, match="DiGraph"):
        load_network(nx.Graph([("a", "b", {"up": 10, "down": 1})]), wired=True, rates="up", reverse_rates="down")


@pytest.mark.parametrize("capacities", [[10, 0], [10, None]])
def test_incomplete_capacities_are_not_replaced(capacities):
    graph = nx.DiGraph([("a", "b", {"capacity": capacities[0]}), ("b", "a", {"capacity": capacities[1]})])
    with pytest.raises(BpGymError, match="rates='none'"):
        load_network(graph, wired=True)


@pytest.mark.parametrize("name", ["#1", "%tmp", "//x", "# 1", "Room # 2"])
def test_a_name_may_look_like_a_comment(write_input, name):
    frame = pd.DataFrame({"source": ["a", name, "b"], "target": ["b", "b", "c"], "rate": [5, 3, 4]})
    expected = {("a", "b"): 5, (name, "b"): 3, ("b", "c"): 4}
    with warnings.catch_warnings(action="error"):
        for source in (frame, write_input(frame.to_csv(index=False, quoting=1))):
            assert set(load_network(source).names) == {"a", "b", "c", name}
            assert get_flow_rates(load_flows(source)) == expected
        assert get_flow_rates(load_flows(write_input(frame.to_csv(index=False)), comments=False)) == expected


@pytest.mark.parametrize("line", ["#1,b,3", "%1,b,3", "//1,b,3"])
def test_a_comment_that_could_be_a_row_needs_the_option(write_input, line):
    path = write_input(f"source,target,rate\na,b,5\n{line}\nb,c,4\n")
    with pytest.raises(BpGymError, match=r"Line 3.*comments=True"):
        load_network(path)
    assert load_network(path, comments=True).num_links == 2
    assert load_network(path, comments=False).num_links == 3


@pytest.mark.parametrize(
    "text",
    [
        "source,target,rate\na,b,5\n\f\nb,c,4\n",
        "source,target,rate\u2028a,b,5\u2028b,c,4",
        "source,target,rate\x85a,b,5\vb,c,4\n",
        "source\u2003target\u2003rate\na\u3000b\xa05\nb c 4\n",
        "```csv\nsource,target,rate\na,b,5\nb,c,4\n```\n",
        "| source | target | rate |\n|---|---|--:|\n| a | b | 5 |\n| b | c | 4 |\n",
        "source,target,rate\na,b,5 # roof\n\ufeffsource,target,rate\nb,c,4\n",
        "source,target,rate\na,b,5\n\x1f\n\u202f\n\u200b\nb,c,4\n",
        ",source,target,rate\n0,a,b,5\n1,b,c,4\n",
    ],
)
@pytest.mark.filterwarnings("error")
def test_unusual_whitespace_and_markup(write_input, text):
    expected = {("a", "b"): 5, ("b", "c"): 4}
    assert get_link_values(load_network(write_input(text)), "mean_rates") == expected
    assert get_flow_rates(load_flows(write_input(text))) == expected


@pytest.mark.parametrize(
    "names", [["n1", "n2", "n3"], ["n0", "n1", "n2"], list("xyz"), list("wuv"), ["source", "a", "sink"]]
)
@pytest.mark.filterwarnings("error")
def test_node_names_may_look_like_headings(write_input, names):
    links = [(names[0], names[1]), (names[1], names[2])]
    adjacency = nx.to_pandas_adjacency(nx.Graph(links), dtype=int)
    texts = ["".join(f"{source} {target}\n" for source, target in links)]
    sources = [links, adjacency]
    if "source" not in names:
        texts += [adjacency.to_csv(), adjacency.to_csv(index=False)]
        sources.append(adjacency.reset_index(drop=True))
    for source in sources + texts:
        network = load_network(write_input(source) if isinstance(source, str) else source)
        assert list(network.to_networkx().edges) == links
    path = write_input(f"{names[0]},{names[1]},5\n{names[2]},hub,4\n")
    assert get_flow_rates(load_flows(path)) == {links[0]: 5, (names[2], "hub"): 4}


def test_a_node_may_be_named_source(write_input):
    path = write_input("source,target,rate\nsource,a,5\na,target,4\n")
    assert load_network(path).names == ("source", "a", "target")


@pytest.mark.parametrize("text", ["1,2,5,100\n1,3,5,100\n2,3,5,100\n", "20 1 5\n20 2 6\n40 2 7\n"])
def test_an_unknown_table_gets_no_diagnosis(write_input, text):
    with pytest.raises(BpGymError) as raised:
        load_network(write_input(text), wired=True)
    assert "This is" not in str(raised.value)


@pytest.mark.parametrize(
    ("reader", "text", "expected"),
    [
        (load_flows, "zone,3,4\n1,1.5,0\n2,0,2\n5,3,0\n", "'zone' could be a node.*layout='matrix'"),
        (load_flows, ",2.5,0,1\n2.5,,3,0\n0,3,,0\n1,0,0,\n", "header=False"),
        (load_network, ",7,0,1\n7,,3,0\n0,3,,0\n1,0,0,\n", "header=False"),
        (load_network, "id,x,y\n1,0,0\n2,1,0\nTotal,1,0\n", "row of totals"),
        (load_network, "node1,node2\nnode1,node3\n", "header=False"),
        (load_network, "source,target,rate,loss\na,b,1,0.1\na,b,2,0.1\n", "quality=True"),
        (load_trace, "datetime,src,dst,pdr\n46163.41,1,2,0.5\n46163.42,1,2,0.7\n", "count of days"),
    ],
)
def test_two_readings_are_rejected(write_input, reader, text, expected):
    with pytest.raises(BpGymError, match=expected):
        reader(write_input(text), **({"wired": True} if reader is load_network else {}))


def test_slots_share_the_decimal_mark_of_the_demands(write_input):
    path = write_input("source;target;demand;stop\na;b;1,5;2.000\n")
    with pytest.raises(BpGymError, match="decimal="):
        load_flows(path)
    (flow,) = load_flows(path, decimal=",")
    assert (flow.rate, flow.stop) == (1.5, 2000)


def test_a_title_above_a_table_without_a_header_is_reported(write_input):
    with pytest.warns(BpGymWarning, match="title in line 1"):
        assert get_flow_rates(load_flows(write_input("Peak hour\na,b,5\nb,c,4\n"))) == {("a", "b"): 5, ("b", "c"): 4}
