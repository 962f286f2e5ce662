import csv
import dataclasses
import os
import signal
import threading
import time

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from distributed import Client
from support import stop_when

from bp_gym import SCHEMES, BpGymError, Controls, Scenario, agents, load_network, local_greedy, simulate
from bp_gym.cli.main import main
from bp_gym.envs.routing.views import observe
from bp_gym.evaluate import evaluate
from bp_gym.evaluate.text import markdown
from bp_gym.scenarios.fixed import fixed_instance

SMALL = {"scenario": Scenario(nodes=[12, 20], slots=80), "networks": 3, "draws": 2}


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_the_summary_pools_flows_over_the_same_instances():
    found = evaluate({"mine": lambda observation: np.ones(len(observation.nodes))}, ["edr", "sp-r-min"], **SMALL)
    places = [(nodes, network, draw) for nodes in (12, 20) for network in range(3) for draw in range(2)]
    instances = [fixed_instance(SMALL["scenario"], False, 0, *place) for place in places]
    results = [simulate(instance, SCHEMES["edr"].weights(instance.mean_rates)) for instance in instances]
    flows = pd.DataFrame([flow for result in results for flow in result.flow_table()])
    summary = found.summary.set_index("policy")
    assert summary.loc["edr", "latency"] == pytest.approx(flows["latency"].mean())
    assert summary.loc["edr", "bursty_delivery_rate"] == pytest.approx(flows.query("bursty")["delivery_rate"].mean())
    # A constant under sp-xr-min is sp-r-min, so the paired interval has no width.
    assert summary.loc["mine", ["latency_ratio_low", "latency_ratio_high"]].isna().all()  # it never varies
    assert summary.loc["mine", "latency_ratio"] == pytest.approx(1)
    assert "mine" in str(found)


def test_threads_and_a_cluster_that_loses_a_worker_give_identical_files(tmp_path, cluster):
    def sweep(name, **where):
        evaluate(["gcn", "random"], out=tmp_path / name, **SMALL | {"networks": 40}, **where)
        return files(tmp_path / name)

    def kill_midway():
        draft = tmp_path / "dask" / "rows.csv.partial"
        while not (draft.exists() and draft.stat().st_size):
            time.sleep(0.001)
        os.kill(victim, signal.SIGKILL)
        written.append(draft.stat().st_size)

    with Client(cluster, set_as_default=False) as client:
        victim, written = next(iter(client.run(os.getpid).values())), []
    threading.Thread(target=kill_midway, daemon=True).start()
    on_cluster = sweep("dask", cluster=cluster.scheduler_address)
    assert written[0] < len(on_cluster["rows.csv"])
    assert on_cluster == sweep("one", workers=1) == sweep("two", workers=2)


@pytest.mark.parametrize("how", ["SIGKILL", "SIGINT"])
def test_a_stopped_sweep_resumes_to_the_same_files(tmp_path, how):
    command = ["evaluate", "--agents", "random", "--nodes", "20", "--slots", "200", "--networks", "90", "--out"]
    draft = tmp_path / "broken" / "rows.csv.partial"
    code, errors = stop_when(
        [*command, draft.parent], lambda: draft.exists() and draft.stat().st_size, getattr(signal, how)
    )
    assert code != 0
    assert "Traceback" not in errors
    with draft.open("a") as file:
        file.write("bp,bp,hel")
    for name in ("broken", "whole"):
        main([*command, str(tmp_path / name)])
    assert files(tmp_path / "broken") == files(tmp_path / "whole")


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"draws": 3}, {"selection": "shared"}, {"agents": {"a": agents.Random(1)}}, {"scenario": Scenario()}],
)
def test_a_folder_with_other_settings_is_refused(tmp_path, change):
    options = SMALL | {"agents": {"a": agents.Random(0)}, "out": tmp_path}
    evaluate(**options)
    before = files(tmp_path)
    with pytest.raises(BpGymError, match="other settings"):
        evaluate(**options | change)
    assert files(tmp_path) == before


def test_foreign_newer_and_damaged_folders_say_so(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(BpGymError, match="other files"):
        evaluate(out=tmp_path, **SMALL)
    evaluate(out=tmp_path / "out", **SMALL)
    (tmp_path / "out" / "rows.csv").write_bytes(files(tmp_path / "out")["rows.csv"][:900])
    with pytest.raises(BpGymError, match="damaged"):
        evaluate(out=tmp_path / "out", **SMALL)
    (tmp_path / "out" / "config.json").write_text('{"format_version": 9}')
    with pytest.raises(BpGymError, match="newer format"):
        evaluate(out=tmp_path / "out", **SMALL)


@pytest.mark.parametrize("network", [None, [("=1+1", "@b"), ("@b", "c"), ("c", "d")]])
def test_users_text_stays_text(tmp_path, network):
    names = ["=SUM(A1)", r"$\nope{$", "a|b [bold]", "NA", "_hidden", "007"]
    scenario = dataclasses.replace(SMALL["scenario"], network=network and load_network(network))
    found = evaluate(dict.fromkeys(names, "constant"), [], out=tmp_path, **SMALL | {"scenario": scenario})
    assert found.summary["policy"].tolist() == names
    assert all(name in str(found) for name in names)
    cells = {
        cell for path in tmp_path.glob("*.csv") for row in csv.reader(path.read_text().splitlines()) for cell in row
    }
    assert not any(cell.startswith(("=", "@")) for cell in cells)
    assert ("'=1+1" in cells) == bool(network)
    assert r"| a\|b \[bold\] |" in markdown(found.summary[["policy"]])


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("role", ["agent", "controller", "scheduler"])
def test_edited_code_gets_no_old_rows(tmp_path, role, finished):
    def version(edited):
        """The edit shows only on the larger networks."""

        def agent(observation):
            return 1 / observation.nodes[:, 0] ** (2 * (edited and len(observation.nodes) > 45))

        def controller(simulation):
            return Controls(agent(observe(simulation.instance)) * 100)

        def scheduler(utility, conflicts):
            return local_greedy(utility, conflicts) & (not edited or len(utility) <= 45)

        players = {"agent": agent, "controller": controller, "scheduler": scheduler}
        return {"mine": agents.Policy("sp-xr-min" if role == "agent" else "edr", **{role: players[role]})}

    rows = evaluate(version(False), [], out=tmp_path, **SMALL).rows
    if not finished:
        (tmp_path / "rows.csv").rename(tmp_path / "rows.csv.partial")
    with pytest.raises(BpGymError, match="mine no longer gives"):
        evaluate(version(True), [], out=tmp_path, **SMALL)
    assert evaluate(version(False), [], out=tmp_path, **SMALL).rows.equals(rows)


def test_an_agent_that_the_workers_cannot_import_gets_a_message(tmp_path, monkeypatch, cluster):
    (tmp_path / "only_here.py").write_text("def act(observation):\n    return observation.nodes[:, 0] * 0\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(BpGymError, match=r"workers cannot import.*only_here.*PYTHONPATH"):
        evaluate([__import__("only_here").act], cluster=cluster.scheduler_address, **SMALL)


def test_the_tail_and_the_worst_flow_are_means_over_instances():
    summary = evaluate([], ["edr"], **SMALL | {"scenario": Scenario(nodes=12, slots=80), "draws": 1}).summary
    instances = [fixed_instance(Scenario(nodes=12, slots=80), False, 0, 12, network, 0) for network in range(3)]
    results = [agents.Policy("edr").run(instance) for instance in instances]
    assert summary["latency_p95"][0] == pytest.approx(np.mean([result.latency_quantile(0.95) for result in results]))
    assert summary["worst_flow_latency"][0] == pytest.approx(np.mean([max(result.flow_latency) for result in results]))


def test_tables_name_what_they_were_given():
    given = [agents.load("gcn"), agents.Policy.named("prices-priority"), agents.Policy("edr-hol"), "prices", "bp"]
    summary = evaluate(given, ["bp"], **SMALL).summary
    assert summary["policy"].tolist() == ["bp", "gcn", "prices-priority", "edr-hol", "prices"]
    assert summary["selection"].tolist() == ["held", "held", "shared", "held", "shared"]


def test_each_of_a_users_networks_is_met():
    scenario = Scenario(network=[load_network(nx.path_graph(6)), load_network(nx.cycle_graph(6))], slots=50)
    assert evaluate([], ["edr"], scenario=scenario, draws=3).rows["network"].tolist() == [0, 0, 0, 1, 1, 1]
