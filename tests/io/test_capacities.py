"""Wired files keep their capacity, demands meet their nodes, and all that is merged, dropped or assumed is told."""

import json

import networkx as nx
import numpy as np
import pytest

from bp_gym import BpGymError, BpGymWarning, Scenario, load_flows, load_network, load_trace

RING = [(0, 1), (1, 2), (2, 3), (3, 0)]


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "input").write_text(text, encoding="utf-8")
        return tmp_path / "input"

    return write


def rates_of(network):
    ends = [tuple(network.names[end] for end in link) for link in network.links.tolist()]
    return dict(zip(ends, network.mean_rates.tolist(), strict=True))


def test_parallel_wires_add_up_in_tables_and_in_graphs(file):
    with pytest.warns(BpGymWarning, match="Merged 1 parallel wires, and added"):
        network = load_network(file("source,target,capacity\na,b,10\na,b,2\nb,a,10\n"), wired=True, rates="capacity")
    assert rates_of(network) == {("a", "b"): 12, ("b", "a"): 10}
    cables = nx.MultiGraph([("a", "b", {"rate": 10}), ("b", "a", {"rate": 2}), ("b", "c", {"rate": 5})])
    with pytest.warns(BpGymWarning, match="Merged 1 parallel"):
        assert sorted(load_network(cables, wired=True).mean_rates) == [5, 5, 12, 12]


@pytest.mark.parametrize("heading, wired", [("time", True), ("note", False)])
def test_samples_and_radio_links_get_their_mean(file, heading, wired):
    path = file(f"source,target,rate,{heading}\na,b,10,x\na,b,2,y\nb,a,6,z\n")
    with pytest.warns(BpGymWarning, match="1 links have several rates, and each got their mean"):
        assert set(load_network(path, wired=wired).mean_rates) == {6}


def test_capacities_with_units_are_rejected(file):
    with pytest.raises(BpGymError, match="'capacity': '10G' has a unit"):
        load_network(file("source,target,capacity\na,b,10G\nb,a,1G\n"), wired=True)


def test_sndlib_links_in_both_directions_keep_their_own_capacities(file):
    links = [(a, b, 10) for a, b in RING] + [(b, a, 40) for a, b in RING]
    text = "NODES (\n" + "".join(f"N{k} ( {k} {k % 2} )\n" for k in range(4)) + ")\nLINKS (\n"
    text += "".join(f"L{a}{b} ( N{a} N{b} ) {capacity} 0 0 0 ( )\n" for a, b, capacity in links) + ")\n"
    with pytest.warns(BpGymWarning, match="listed both ways") as told:
        assert rates_of(load_network(file(text), wired=True)) == {(f"N{a}", f"N{b}"): own for a, b, own in links}
    assert "Dropped" not in str(told[0].message) and "Merged" not in str(told[0].message)


@pytest.mark.parametrize("heading", ["prob_failure", "delay (ms)", "length_km", "loss"])
def test_what_is_no_rate_is_not_offered_as_one(file, heading):
    with pytest.raises(BpGymError, match="rates='capacity'") as raised:
        load_network(file(f"source,target,capacity,{heading}\na,b,800,.002\nb,c,400,.001\n"))
    assert heading not in str(raised.value).rpartition("input:")[2]


@pytest.mark.parametrize(
    "cells, share", [(("[11]", "[12]"), 0.4), (("[11;12;13]", "[13]"), 0.8 / 3), (("11", "[11]"), 0.8)]
)
def test_k7_samples_may_list_their_channels(file, cells, share):
    rows = f"2026-05-01 10:00:00,0,1,{cells[0]},1.0\n2026-05-01 10:00:10,0,1,{cells[1]},0.2\n"
    trace = load_trace(file(json.dumps({"location": "yard"}) + "\ndatetime,src,dst,channels,pdr\n" + rows))
    lost = Scenario(trace=trace, slot_seconds=0.1, slots=5000, flows=[(0, 1)]).draw(0).lost[200:]
    assert lost.mean() == pytest.approx(share, abs=0.03)


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("nodes", [3, 4, 5, 6])
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, np.ravel, lambda matrix: matrix[None]])
def test_flows_takes_every_matrix_that_load_flows_takes(nodes, form):
    matrix = np.arange(nodes**2).reshape(nodes, nodes) + 0.5
    flows = Scenario(nodes=nodes, flows=form(matrix), slots=5).draw(0).flows
    assert len(flows) == nodes * (nodes - 1) and all(flow.rate == matrix[flow[:2]] for flow in flows)


@pytest.mark.parametrize("delimiter", " ,")
def test_one_line_is_one_matrix_and_two_are_a_series(file, delimiter):
    line = delimiter.join(str((a != b) * (10 * a + b)) for a in range(4) for b in range(4)) + "\n"
    assert all(flow.rate == 10 * flow.source + flow.destination for flow in load_flows(file(line)))
    with pytest.raises(BpGymError, match="series of 2"):
        load_flows(file(2 * line))


@pytest.mark.parametrize(
    "read, text, words",
    [
        (load_flows, "0bps 1.5Kbps 2Kbps 3Kbps\n" * 4, "has a unit"),
        (load_flows, "source,target,demand\na,b,3 Mbit/s\n", "has a unit"),
        (load_network, 'link,rate\n"(0, 1)",4\n"(1, 2)",5\n', "separate columns"),
        (load_network, "link,queues,rate,wait,cost\na->b,4,2,50,1\nb->c,4,2,50,1\n", "separate columns"),
        (load_flows, "node,Zurich,Bern,Basel\nZürich,0,1.5,2\nBern,3,0,1\nBasel,1,4,0\n", "Line 2.*Zürich"),
    ],
)
def test_a_message_names_the_cause(file, read, text, words):
    with pytest.raises(BpGymError, match=words):
        read(file(text))
