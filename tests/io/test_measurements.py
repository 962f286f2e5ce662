"""Link quality, K7, demands, and the formats that are refused by name."""

import gzip
import json
import warnings

import gymnasium as gym
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from support import SAVED, damage

from bp_gym import BpGymError, BpGymWarning, Failures, Flow, Scenario, load_flows, load_network, load_trace
from bp_gym.cli.main import main

pytestmark = pytest.mark.filterwarnings("error")
LINE = load_network([("a", "b"), ("b", "c")])
HEAD = '{"location": "shed", "node_count": 3, "channels": [11, 12]}\ndatetime,src,dst,channel,mean_rssi,pdr,tx_count\n'
# Link 0-1 has three series, whose latest samples average 0.5, then 1/6, then 0.5. Link 1-2 first shows at 10 s.
SAMPLES = [(0, 0, 1, 11, 1.0), (0, 1, 0, 11, 0.5), (10, 0, 1, 11, 0.0), (10, 1, 2, 11, 1.0), (20, 0, 1, 12, 0.0)]
SAMPLES += [(20, 0, 1, 12, 1.0), (20, 1, 2, 11, 0.25)]
ROWS = "".join(
    f"2024-05-21T10:00:{second:02}.0,{a},{b},{channel},-70.5,{pdr},20\n" for second, a, b, channel, pdr in SAMPLES
)
K7 = HEAD + ROWS
K7_FORMS = {
    "as it is": K7,
    "a space in dates": K7.replace("T10", " 10"),
    "a zone": K7.replace(".0,0,", ".0Z,0,").replace("T10:00:10.0,1", "T12:00:10+02:00,1"),
    "day first": K7.replace("2024-05-21T", "21.05.2024 "),
    "month first": K7.replace("2024-05-21T", "5/21/24 ").replace(".0,0,", " AM,0,"),
    "slashes": K7.replace("2024-05-21T", "2024/05/21 "),
    "seconds": K7.replace("2024-05-21T10:00:", "17162856"),
    "semicolons": HEAD.replace("e,s", "e;s").replace("c,dst,channel,mean_rssi,pdr,", "c;dst;channel;mean_rssi;pdr;")
    + ROWS.replace(",", ";").replace(".", ","),
    "tabs under commas": HEAD + ROWS.replace(",", "\t"),
    "capitals": HEAD.upper() + ROWS,
    "a title and empty rows": "Shed, May\n\n" + K7.replace("20\n", "20\n,,,,,,\n\n"),
    "empty cells": K7.replace("-70.5", "").replace(",20\n", ",\n"),
    "out of order": HEAD + "".join(ROWS.splitlines(keepends=True)[k] for k in (4, 5, 6, 2, 3, 0, 1)),
}
DEMANDS = {("a", "c"): 1.5, ("b", "a"): 4.5}
SNDLIB = (
    "?SNDlib native format\nNODES (\n a ( 8 50 )\n b ( 9 50 )\n c ( 10 50 )\n)\n"
    "LINKS (\n L1 ( a b ) 0 0 0 0 ( 40 3 )\n L2 ( b c ) 0 0 0 0 ( 40 5 )\n)\n"
    "DEMANDS (\n D1 ( a c ) 1 1.50 UNLIMITED\n D2 ( b a ) 1 4.50 UNLIMITED\n)\n"
)
DEMAND_FORMS = {
    "table": "source,target,demand\na,c,1.5\nb,a,4.5\nc,a,0\n",
    "as a spreadsheet saves it": "Peak hour;;\n;;\nFROM;To;Traffic (Mbit/s)\na;c;1,5\n;;\nb;a;4,5\n",
    "no header": "a c 1.5\nb a 4.5\n",
    "a header between spaces": "src dst volume\na\tc\t1.5\nb\ta\t4.5\n",
    "other names": "origin,destination,offered_load\na,c,1.5\nb,a,4.5\n",
    "matrix": ",a,b,c\na,0,0,1.5\nb,4.5,0,0\nc,0,0,0\n",
    "matrix with gaps": "Demands\nfrom/to;a;b;c\nb;4,5;-;\nc;;;-\na;-;;1,5\n",
    "matrix without a corner": "a b c\na\t0\t0\t1.5\nb\t4.5\t0\t0\nc\t0\t0\t0\n",
    "SNDlib": SNDLIB,
    "SNDlib XML": '<network xmlns="urn:x">\n<demands>\n'
    + "".join(
        f"<demand><source>{a}</source><target>{b}</target><demandValue> {v} </demandValue></demand>\n"
        for (a, b), v in DEMANDS.items()
    )
    + "</demands></network>",
}


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "input"

    return saved


def rates(flows):
    return {(flow[0], flow[1]): flow[2] for flow in flows}


def meshviewer(*qualities):
    ends = zip(("ab", "bc", "ac"), qualities, strict=True)
    links = [{"type": "wifi", "source": a, "target": b, "source_tq": x, "target_tq": y} for (a, b), (x, y) in ends]
    return json.dumps({"nodes": [{"node_id": name} for name in "abc"], "links": links})


@pytest.mark.parametrize(
    ("content", "quality"),
    [
        ("src,dst,pdr\n1,2,1.0\n2,1,0.0\n1,2,0.8\n2,3,0.9\n", "pdr"),
        ("Survey\nFrom;To;PDR\n1;2;0,6\n\n2;3;0,9\n", True),
        ("src,dst,heard\n1,2,0.6\n2,3,0.9\n", "Heard"),
        ("1 2 0.6\n2 3 0.9\n", True),
        ("0 0.5 0\n0.7 0 0.9\n0 0.9 0\n", True),
        ("\n".join(nx.generate_gml(nx.Graph([(0, 1, {"lq": 0.6}), (1, 2, {"lq": 0.9})]))), "lq"),
    ],
)
@pytest.mark.usefixtures("allow_unused_data")
def test_quality_is_the_mean_of_all_samples_in_both_directions(saved, content, quality):
    network = load_network(saved(content), quality=quality)
    assert network.loss == pytest.approx([0.4, 0.1])
    assert load_network(network, conflict_hops=1).loss == pytest.approx(network.loss)
    assert Scenario(network=network, slots=20_000).draw(0).lost.mean(axis=0) == pytest.approx([0.4, 0.1], abs=0.02)


def test_what_never_delivers_is_left_out_and_told(saved):
    with pytest.warns(BpGymWarning, match="1 links that never deliver, such as a-c"):
        assert load_network(saved(meshviewer((1, 1), (0.2, 0.4), (0, 0))), quality=True).loss == pytest.approx([0, 0.7])
    with pytest.warns(BpGymWarning, match="1 nodes whose links never deliver"):
        network = load_network(saved("src,dst,mbps\n1,2,30\n1,2,0\n2,3,12\n4,3,0\n"), rates="mbps")
    assert (network.names, network.mean_rates.tolist()) == ((1, 2, 3), [15, 12])


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("src,dst,rate,rssi\n1,2,9,-70\n", "column 'rssi'"),
        (SNDLIB.partition("DEMANDS")[0].replace(") 0 0", ") 155 0"), "rates='capacity'"),
    ],
)
def test_what_is_measured_and_not_used_is_said_once(saved, content, said):
    with pytest.warns(BpGymWarning, match=said) as told:
        assert load_network(saved(content), wired=False).loss is None
    assert len(told) == 1


def test_unused_demands_are_reported(saved):
    with pytest.warns(BpGymWarning) as records:
        load_network(saved(SNDLIB), wired=False)
    assert "2 demands are not used" in str(records[-1].message)


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("form", K7_FORMS)
@pytest.mark.usefixtures("allow_unused_data")
def test_k7_as_people_save_it(saved, form, how):
    path = saved(SAVED[how](K7_FORMS[form]))
    assert load_network(path).loss == pytest.approx([0.5, 0.375])
    trace, seconds = load_trace(path), np.array([0, 9.9, 10, 19.9, 20, 99])
    assert trace.quality(0, seconds) == pytest.approx([0.5, 0.5, 1 / 6, 1 / 6, 0.5, 0.5])
    assert trace.quality(1, seconds) == pytest.approx([1, 1, 1, 1, 0.25, 0.25])


@pytest.mark.parametrize("failures", [None, Failures(1000, 0)])
@pytest.mark.usefixtures("allow_unused_data")
def test_a_trace_of_quality_loses_slots_as_it_was_measured(saved, failures):
    scenario = Scenario(trace=load_trace(saved(K7)), slot_seconds=0.001, slots=30_000, failures=failures)
    instance = scenario.draw(0)
    lost = np.concatenate([topology.lost for topology in instance.topologies]).reshape(3, -1, 2)
    assert lost.mean(axis=1) == pytest.approx(np.array([[0.5, 0], [5 / 6, 0], [0.5, 0.75]]), abs=0.02)
    assert instance.loss == pytest.approx([0.5, 0.375])
    with pytest.raises(BpGymError, match="Leave out radio_range"):
        scenario.changed(radio_range=5)


@pytest.mark.usefixtures("allow_unused_data")
def test_times_that_differ_by_rounding_are_the_same(saved):
    k7 = HEAD + "2024-05-21T10:00:00.1,0,1,,,1,\n2024-05-21T10:00:02.2,0,1,,,0,\n"
    lost = Scenario(trace=load_trace(saved(k7)), slot_seconds=0.7, slots=5).draw(0).lost  # 3 × 0.7 < 2.1
    assert lost.ravel().tolist() == [False] * 3 + [True] * 2
    cars = ["".join(f'<vehicle id="{v}" x="{500 + 50 * v}" y="500"/>' for v in range(2 + (k <= 3))) for k in range(7)]
    steps = "".join(f'<timestep time="{k / 10:.2f}">{text}</timestep>' for k, text in enumerate(cars))
    trace = load_trace(saved(f"<fcd-export>{steps}</fcd-export>"))
    instance = Scenario(trace=trace, radio_range=60, slot_seconds=0.1, trace_interval=1, slots=7).draw(0)
    assert [part.network.num_links for part in instance.topologies] == [2, 2, 2, 2, 1, 1, 1]


@pytest.mark.parametrize("how", SAVED)
@pytest.mark.parametrize("form", DEMAND_FORMS)
@pytest.mark.usefixtures("allow_unused_data")
def test_demands_as_people_save_them(saved, form, how):
    assert rates(load_flows(saved(SAVED[how](DEMAND_FORMS[form])))) == DEMANDS


def test_demands_from_memory_keep_their_rates_or_get_a_total(saved):
    rows = [(*pair, rate) for pair, rate in DEMANDS.items()]
    matrix = pd.DataFrame([[0, 0, 1.5], [4.5, 0, 0], [0, 0, 0]], list("abc"), list("abc"))
    frame, nested = pd.DataFrame(rows, columns=["from", "to", "rate"]), {"a": {"c": 1.5}, "b": {"a": 4.5}}
    for source in (DEMANDS, nested, rows, frame, matrix, saved(DEMAND_FORMS["table"])):
        assert rates(load_flows(source, total=2)) == {("a", "c"): 0.5, ("b", "a"): 1.5}
        flows = gym.make("bp_gym/Routing-v0", network=LINE, flows=source).unwrapped.scenario.draw(0).flows
        assert rates(flows) == {(0, 2): 1.5, (1, 0): 4.5}
    assert load_flows(saved("src,dst,rate,start,end\n1,2,3,10,20\n")) == [Flow(1, 2, 3.0, 10, 20)]
    with pytest.raises(BpGymError, match=r"'Berln'\. Did you mean 'Berlin'"):
        Scenario(network=load_network([("Berlin", "Bonn")]), flows={("Berln", "Bonn"): 1})
    with pytest.raises(BpGymError, match="total="):
        Scenario(network=LINE, flows={("a", "c"): 3e6})


@pytest.mark.parametrize(
    ("reader", "content", "cause"),
    [
        (load_network, K7.replace(",0.25,", ",25,"), "Line 9.*from 0 to 1"),
        (load_trace, K7.replace(",0.5,", ",-0.5,"), "Line 4.*from 0 to 1"),
        (load_trace, K7.replace(",0.5,", ",,"), "Line 4.*missing"),
        (load_trace, K7[:-5], "Line 9.*cut off"),
        (load_network, K7[:-15], "Line 9.*cut off"),
        (load_trace, K7.replace("21T10:00:20", "41T10:00:20"), "Line 7.*no date"),
        (
            load_trace,
            K7.replace("2024-05-21T10:00:2", "05/06/2024 10:00:2").replace("2024-05-21T", "05/05/2024 "),
            "day or the month",
        ),
        (load_trace, gzip.compress(K7.encode())[:-30], "damaged"),
        (load_flows, DEMAND_FORMS["table"].replace("4.5", "-4.5"), "Line 3.*negative"),
        (load_flows, DEMAND_FORMS["matrix"].replace("4.5", "-4.5"), "Line 3.*negative"),
        (load_flows, SNDLIB.replace("4.50", "-4.50"), "Line 13.*negative"),
        (load_flows, DEMAND_FORMS["SNDlib XML"].replace("4.5", "-4.5"), "Line 4.*negative"),
        (load_flows, DEMAND_FORMS["table"][:-3], "Line 4.*cut off"),
        (load_flows, DEMAND_FORMS["matrix"][:-8], "Line 3.*no row for 'c'"),
        (load_flows, DEMAND_FORMS["matrix"][:-4], "Line 4.*cut off"),
        (load_flows, SNDLIB[:-2], "Line 13.*cut off"),
        (load_flows, "0 1 2\n3 0 4\n5 6 0\n", "matrix without labels"),
        (load_flows, "from,to,peak,mean\na,b,3,1\n", "'peak', 'mean'. Name it 'demand'"),
        (load_network, DEMAND_FORMS["SNDlib XML"], "load_flows"),
    ],
)
def test_a_wrong_value_or_a_cut_is_refused_with_its_line(saved, reader, content, cause):
    with pytest.raises(BpGymError, match=cause):
        reader(saved(content))


HAGGLE = "1\t2\t100\t220\t1\t0\n1\t3\t340\t340\t1\t0\n2\t3\t400\t900\t1\t0\n1\t2\t700\t820\t2\t480\n"
SOCIOPATTERNS = "31220 58 63\n31220 58 64\n31240 63 64\n31300 58 63\n"


@pytest.mark.parametrize("reader", [load_network, load_trace])
@pytest.mark.parametrize(
    ("content", "name"),
    [
        ("0.10 CONN p1 p2 up\n9.00 CONN p1 p2 down\n", "contacts.*ONE"),
        ("track,t,lat,lon\n1,0,50.0,8.0\n1,10,50.001,8.0\n2,0,50.0,8.001\n", "GPS tracks"),
        ("Timestamp;Latitude;Longitude\n10:00;50,0;8,0\n10:01;50,1;8,0\n", "GPS tracks"),
        ('<?xml version="1.0"?><gpx version="1.1"><trk/></gpx>', "GPS track"),
        ('// mesh\ndigraph mesh {\n"a" -> "b";\n}\n', "Graphviz DOT"),
        ("graph {\n graph [rankdir=LR]\n a -- b\n}\n", "Graphviz DOT"),
        ('<?xml version="1.0"?>\n<simconf>\n<simulation/></simconf>', "Cooja"),
        ("Table: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\tCost\n10.0.0.1\t10.0.0.2\t1\t1\t1\n", "OLSR"),
        ("*Vertices 4 2\n*Edges\n1 3\n2 3\n2 4\n", "two-mode Pajek"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_its_name(saved, reader, content, name):
    with pytest.raises(BpGymError, match=f"{name}.*is not read"):
        reader(saved(content))


@pytest.mark.parametrize("reader", [load_network, load_trace])
@pytest.mark.parametrize("content", [HAGGLE, SOCIOPATTERNS, SOCIOPATTERNS.replace("\n", " 1A 2B\n")])
def test_a_log_of_contacts_without_a_marker_is_rejected(saved, reader, content):
    with pytest.raises(BpGymError):
        reader(saved(content))


@pytest.mark.usefixtures("allow_unused_data")
def test_where_two_readings_fit_an_option_settles_it(saved):
    assert len(load_trace(saved(HAGGLE), dimensions=2).names) == 4
    assert load_network(saved("20 1 5\n20 2 6\n40 2 7\n"), layout="links", rates="rate").num_links == 3
    assert load_network(saved("id,date,x,y\na,1,0,0\nb,2,5,0\n"), radio_range=9).num_links == 1
    matrix = saved("0,1,2,3,4\n1,0,70,0,0\n2,70,0,55,0\n3,0,55,0,81\n4,0,0,81,0\n")
    with pytest.raises(BpGymError, match="header="):
        load_network(matrix)
    assert load_network(matrix, header=True, rates="weight").mean_rates.tolist() == [70, 55, 81]


@pytest.mark.parametrize(("above", "below"), [(" ", "\t"), (" ", ","), (",", " "), ("\t", ";")])
@pytest.mark.parametrize(
    "table",
    [
        ["4 3", "0 10 20", "1 300 40", "2 50 600", "3 700 80", "0 1 290", "1 2 613", "1 3 402"],
        ["source target", "a b", "b c", "b d"],
        ["a b c d", "a 0 1 0 0", "b 1 0 1 1", "c 0 1 0 0", "d 0 1 0 0"],
    ],
)
@pytest.mark.usefixtures("allow_unused_data")
def test_counts_headers_and_labels_may_have_their_own_separator(saved, table, above, below):
    text = "\n".join([table[0].replace(" ", above), *(row.replace(" ", below) for row in table[1:])])
    assert load_network(saved(text), wired=False).links.tolist() == [[0, 1], [1, 2], [1, 3]]


def test_a_long_log_of_two_links_is_a_small_network(saved):
    with pytest.warns(BpGymWarning, match="repeated"):
        assert load_network(saved("src,dst,rate\n" + "1,2,9\n2,3,8\n" * 210_000)).mean_rates.tolist() == [9, 8]


@pytest.mark.usefixtures("allow_unused_data")
def test_one_command_for_a_trace_and_one_for_demands(saved, tmp_path, capsys):
    common = ["evaluate", "--agents", "tracking", "--slots", "30", "--draws", "2", "--out"]
    main([*common, str(tmp_path / "trace"), "--trace", str(saved(K7)), "--slot-seconds", "1"])
    main([*common, str(tmp_path / "mesh"), "--network", str(saved(meshviewer((1, 1), (0.5, 1), (1, 1)))), "--quality"])
    assert capsys.readouterr().out.count("in an episode: Failed.") == 2
    main(
        [
            *common,
            str(tmp_path / "flows"),
            "--network",
            str(saved(SNDLIB)),
            "--flows",
            str(saved(SNDLIB)),
            "--total",
            "2",
            "--wired",
            "--rates",
            "none",
        ]
    )
    assert "demands" not in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "flows" / "flows.csv")["source"].tolist()[:2] == ["a", "b"]


@pytest.mark.parametrize(
    ("reader", "content"),
    [(load_trace, K7), (load_network, K7), *((load_flows, text) for text in DEMAND_FORMS.values())],
)
def test_damaged_input_is_read_or_gets_our_error(saved, reader, content):
    warnings.simplefilter("ignore", BpGymWarning)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(200):
        try:
            assert reader(saved(damage(content.encode(), rng)))
        except BpGymError:
            refused += 1
    assert refused


@pytest.mark.parametrize("spelling", ["{} May 2026", "May {}, 2026", "{}-may-2026"])
def test_months_by_name(saved, spelling):
    rows = "".join(f'"{spelling.format(day)} 10:00:00",1,2,11,0.5\n' for day in (13, 14))
    assert load_trace(saved("{}\ndatetime,src,dst,channel,pdr\n" + rows)).stop == 24 * 3600


def test_a_matrix_names_the_label_that_does_not_match(saved):
    with pytest.raises(BpGymError, match="Line 3: no column has this row's label 'B'"):
        load_flows(saved(",a,b,c\na,0,1,2\nB,1,0,2\nc,1,2,0\n"))
