import json
import os

import networkx as nx
import numpy as np
import pytest
from support import DATA, damage

from bp_gym import BpGymError, Mobility, Scenario, load_instance, load_network, save_instance, simulate


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(nodes=20, slots=30),
        Scenario(nodes=2, slots=1),
        Scenario(nodes=12, slots=30, mobility=Mobility(interval=10)),
        Scenario(network=load_network(nx.grid_2d_graph(3, 2), rates=4), slots=5),
        Scenario(network=load_network([("=é", 7), (7, "[[")]), slots=5),
    ],
)
def test_save_then_load_is_the_identity(tmp_path, scenario):
    for seed in range(3):
        save_instance(scenario.draw(seed), tmp_path / "instance.json")
        assert load_instance(tmp_path / "instance.json") == scenario.draw(seed)


def test_saving_writes_the_format_of_the_cases(tmp_path):
    case = DATA / "cases" / "common-sink.json"
    save_instance(load_instance(case), tmp_path / "copy.json")
    assert json.loads((tmp_path / "copy.json").read_text()) == json.loads(case.read_text())


def test_a_newer_or_missing_file_says_so(tmp_path):
    with pytest.raises(BpGymError, match="No such file"):
        load_instance(tmp_path / "new.json")
    (tmp_path / "new.json").write_text('{"format_version": 6}')
    with pytest.raises(BpGymError, match=r"new\.json.*newer format version 6.*Upgrade"):
        load_instance(tmp_path / "new.json")


def test_damaged_input_gives_an_instance_or_our_error(tmp_path):
    path, rng, refused = tmp_path / "instance.json", np.random.default_rng(0), 0
    save_instance(Scenario(nodes=5, slots=4, mobility=Mobility(interval=2)).draw(0), path)
    content = path.read_bytes()
    for _ in range(1500):
        path.write_bytes(damage(content, rng))
        try:
            instance = load_instance(path)
        except BpGymError:
            refused += 1
        else:
            result = simulate(instance)
            assert result.delivered.sum() + result.queued.sum() == instance.arrivals.sum()
    assert 0 < refused < 1500


def test_a_full_disk_leaves_the_old_file(tmp_path, line, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    save_instance(line, tmp_path / "instance.json")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(BpGymError, match="No space left"):
        save_instance(Scenario(nodes=5).draw(0), tmp_path / "instance.json")
    assert [load_instance(path) for path in tmp_path.iterdir()] == [line]
