import warnings

import gymnasium as gym
import numpy as np
import pytest
from support import SAVED, damage

from bp_gym import BpGymError, BpGymWarning, Scenario, load_trace

pytestmark = pytest.mark.filterwarnings("error")
GONE = (np.nan, np.nan)
NS2 = """# the second order is given first, and interrupts the other
$ns_ at 6.0 "$node_(1) setdest 112.0 46.0 10.0"
$ns_ at 2.0 "$node_(1) setdest 130.0 40.0 5.0"
$god_ set-dist 0 1 1
$ns_ at 3.0 "$god_ set-dist 0 1 2"
$ns_ at 4.0 "$node_(0) set X_ 9.0"
$node_(0) set X_ 0.0
$node_(0) set Y_ 0.0
$node_(1) set X_ 100.0
$node_(1) set Y_ 0.0
$node_(1) set Z_ 0.0
"""
SUMO = """<?xml version="1.0" encoding="UTF-8"?>
<fcd-export>
<timestep time="10.00"/>
<timestep time="11.00"><vehicle id="bus" x="10" y="5"/><person id="bus" x="0" y="0"/></timestep>
<timestep time="12.00"><vehicle id="bus" x="20" y="5"/></timestep>
<timestep time="13.00"/>
<timestep time="00:00:14"><vehicle id="bus" x="90" y="5"/></timestep>
</fcd-export>
"""
# The text, its names, and where its nodes are at some seconds.
TRACES = {
    "ns-2": (
        NS2,
        [0, 1],
        {1: [(0, 0), (100, 0)], 4: [(9, 0), (106, 8)], 7: [(9, 0), (112, 26)], 99: [(9, 0), (112, 46)]},
    ),
    "BonnMotion": ("2.0 0 0 10.0 40 0 20 40 80.5\n0 30 30\n", [0, 1], {0: [(0, 0), (30, 30)], 4: [(10, 0), (30, 30)]}),
    "BonnMotion in 3-D": ("#3D\n0 0 0 0 10 10 20 30 20 30 40 50\n", [0], {5: [(5, 10, 15)], 50: [(30, 40, 50)]}),
    "SUMO": (
        SUMO,
        ["bus", "person bus"],
        {10: [GONE] * 2, 11.5: [(15, 5), GONE], 12.5: [GONE] * 2, 14: [(90, 5), GONE]},
    ),
}
FORMS = SAVED | {"with tabs": lambda text: text.replace(" ", "\t").encode()}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "trace").write_bytes(content.encode() if isinstance(content, str) else content)
        return load_trace(tmp_path / "trace", **options)

    return read


@pytest.mark.parametrize("saved", FORMS)
@pytest.mark.parametrize("kind", TRACES)
@pytest.mark.usefixtures("allow_unused_data")
def test_positions_as_worked_on_paper(read, kind, saved):
    text, names, places = TRACES[kind]
    trace = read(FORMS[saved](text))
    assert list(trace.names) == names
    for second, expected in places.items():
        np.testing.assert_allclose(trace.positions(second), expected)


def test_bonnmotion_through_a_spreadsheet(read):
    text = TRACES["BonnMotion"][0]
    for saved in (text.replace(" ", ","), text.replace(" ", ", "), text.replace(" ", ";").replace(".", ",") + ";;\n"):
        assert read(saved) == read(text)


def test_degrees_become_metres_if_the_file_or_the_user_says_so(read):
    cars = '<vehicle id="a" x="10.001" y="60"/><vehicle id="b" x="10.003" y="60"/>'
    text = f'<fcd-export><timestep time="0">{cars}</timestep></fcd-export>'
    with pytest.raises(BpGymError, match="coordinates="):
        read(text)
    for trace in (read(text, coordinates="degrees"), read(f'<!-- <fcd-output.geo value="true"/> -->{text}')):
        assert np.linalg.norm(np.subtract(*trace.positions(0))) == pytest.approx(111.2, abs=0.05)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0 0 0 1 5 5 6 7 9 9 9 9", "dimensions="),
        ("5 0 0 4 1 1", "Line 1"),
        ("model=RandomWaypoint\nnn=50", "Line 1"),
        ('$ns_ at 1 "$node_(0) setdest 1 1 1"', "no first position"),
        (NS2.replace("46.0 10.0", "46.0"), "Line 2"),
        (NS2.replace(" 10.0", " -1"), "at least 0"),
        (SUMO[:-20], "cut short"),
        (SUMO.replace("12.00", "9"), "Line 5.*not after"),
        (SUMO.replace('x="20"', ""), "Line 5"),
        ('<!DOCTYPE a [<!ENTITY e "x">]><fcd-export/>', "DOCTYPE"),
        ("<routes><vehicle id='a' depart='0'/></routes>", "no position"),
        ("", "no position"),
    ],
)
def test_wrong_files_name_the_cause(read, text, cause):
    with pytest.raises(BpGymError, match=cause):
        read(text)


def test_a_table_of_positions_is_not_taken_for_movements_in_silence(read):
    with pytest.raises(BpGymError, match=r"no node would move.*dimensions="):
        read("1 21.5 23\n2 4.5 20\n")
    assert len(read("1 21.5 23\n2 4.5 20\n", dimensions=2).names) == 2


@pytest.mark.parametrize("kind", TRACES)
def test_damaged_input_gives_a_trace_or_our_error(read, kind):
    warnings.simplefilter("ignore", BpGymWarning)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(500):
        try:
            trace = read(damage(TRACES[kind][0].encode(), rng))
        except BpGymError:
            refused += 1
        else:
            assert not np.isinf(trace.positions(11.5)).any()
    assert 0 < refused < 500


def test_an_episode_must_end_within_a_sumo_trace(read):
    with pytest.raises(BpGymError, match=r"ends at 14 s.*slots=1000"):
        Scenario(trace=read(SUMO), radio_range=50, slot_seconds=0.1)


def test_unused_sumo_attributes_are_reported(read):
    with pytest.warns(BpGymWarning, match="attribute 'speed'"):
        read(SUMO.replace('x="10"', 'x="10" speed="3"'))


def test_an_episode_replays_the_trace(read):
    trace = read("0 0 0\n0 80 0\n0 160 0 10 160 0 11 900 0 29 900 0 30 160 0\n")
    options = {"radio_range": 100, "slot_seconds": 0.1, "flows": [(0, 2)], "slots": 600, "traffic": "streaming"}
    env, delivered, done = gym.make("bp_gym/MobileRouting-v0", trace=trace, **options), [], False
    links = [env.reset(seed=0)[1]["num_links"]]
    while not done:
        _, _, done, _, info = env.step(np.full(env.action_space.shape, 0.04))
        links.append(info["num_links"])
        delivered.append(env.unwrapped.result.delivered[0])
    assert links == [2] * 11 + [1] * 19 + [2] * 31
    assert delivered[10] == delivered[29] < delivered[30]
    assert info["delivery_rate"] > 0.98
