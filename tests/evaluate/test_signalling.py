"""Bids, beacons and collisions in scores, logs and explanations."""

import shutil

import pandas as pd
import pytest
from support import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import bp_gym
from bp_gym import TASKS, BpGymError, BpGymWarning, Signalling
from bp_gym.agents import Policy
from bp_gym.cli.main import main
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.running.entries import entries_of
from bp_gym.evaluate.running.tasks import chosen_tasks
from bp_gym.options import ScenarioOptions
from bp_gym.train import GraphPpoConfig, train

SMALL = ["--nodes", "12", "--slots", "150"]


@pytest.mark.filterwarnings("ignore:Your flags")
def test_a_sweep_has_the_rows_of_each_value_alone_and_resumes(tmp_path, capsys):
    command = ["evaluate", "--task", "csma", "--sweep", "beacons", "20", "1", "--agents", "tracking", *SMALL]
    for _ in range(2):
        main([*command, "--schemes", "edr", "--networks", "3", "--out", str(tmp_path)])
    assert "Collided" in capsys.readouterr().out and (tmp_path / "latency.png").exists()
    rows = pd.read_csv(tmp_path / "rows.csv").query("policy == 'edr'")
    for value, own in rows.groupby("signalling_beacons"):
        scenario = TASKS["csma"].changed(nodes=12, slots=150, signalling=Signalling(value, window=32))
        alone = evaluate([], ["edr"], tasks={"csma": scenario}, networks=3).rows
        assert own[["beacons", "collided"]].to_numpy().tolist() == alone[["beacons", "collided"]].to_numpy().tolist()
    assert rows["signalling_beacons"].unique().tolist() == [1, 20] and "bids" not in rows


@pytest.mark.parametrize(
    "sweep, cure",
    [({"windw": [1]}, "Did you mean"), ({"window": []}, "such as"), ([4], "such as"), ({"budget": [9]}, "Leave out")],
)
def test_a_bad_sweep_is_refused(sweep, cure):
    with pytest.raises(BpGymError, match=cure):
        evaluate(tasks="csma", sweep=sweep)


def test_a_flag_changes_one_field_of_a_tasks_signalling():
    def signalling(**flags):
        return ScenarioOptions(**flags).scenario().signalling

    assert signalling(task="bidding", limit=0) == Signalling(beacons=10, budget=100, limit=0)
    assert (signalling(signalling=True), signalling(task="csma", signalling=False)) == (Signalling(), None)


def test_all_tasks_are_those_that_an_older_program_or_folder_can_have(tmp_path):
    with pytest.warns(BpGymWarning, match="is left out"):
        tasks = chosen_tasks("all", None, entries_of({"mine": Policy(scheduler=bp_gym.local_greedy)}, []))
    assert tasks == chosen_tasks("all", shutil.copytree(DATA / "v4" / "results", tmp_path / "old"))
    assert chosen_tasks("all").keys() - tasks == {"bidding", "csma", "bidding-outages"}


def test_a_run_logs_the_counts_and_keeps_its_scenario(tmp_path):
    options = {"instances": 2, "batch": 2, "twins": 2, "validation_instances": 1}
    train(GraphPpoConfig(out=tmp_path, **options), scenario=TASKS["csma"].changed(nodes=8, slots=30))
    train(GraphPpoConfig(out=tmp_path, resume=True))
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()["scalars"]
    assert {"validation/beacons", "validation/collided"} < set(tags) and "validation/bids" not in tags


@pytest.mark.parametrize("flags, cause", [(["--window", "2"], "collisions"), (["--budget", "8"], "bids")])
def test_explain_names_the_cause(tmp_path, capsys, flags, cause):
    main(["explain", "--beacons", "2", "--traffic", "light-bursts", *flags, *SMALL, "--out", str(tmp_path / "a.png")])
    words = capsys.readouterr().out
    assert f"So {cause} cause most" in words and "beacons a slot" in words and "So beacons" not in words
    assert "Links were out" not in words
