import io
import subprocess
import sys
import zipfile
from shutil import copy, copytree, ignore_patterns

import pandas as pd
import pytest
from PIL import Image
from support import ROOT, run_python

from bp_gym import TASKS
from bp_gym.agents.shipped import SHIPPED
from bp_gym.cli.main import main


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.csv").write_text("a,b\nb,c\nc,d\ny,z\n")


def test_the_demo_from_a_wheel_outside_the_checkout(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("bp_gym", "agents", "train", "evaluate"):
        copytree(ROOT / folder, source / folder, ignore=ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        copy(ROOT / name, source)
    modules = {path.relative_to(source).as_posix() for path in source.rglob("*.*") if path.parent != source}
    run_python(f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})", cwd=source)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    assert shipped == {name if name.startswith("bp_gym/") else f"bp_gym/{name}" for name in modules}
    done = run_python(
        "import bp_gym.cli.main, bp_gym.agents\n"
        "from bp_gym.agents.catalogue import NAMES; assert all(map(bp_gym.agents.Policy.named, NAMES))\n"
        "bp_gym.cli.main.main('demo --instances 20 --draws 1'.split()); print(bp_gym.agents.__file__)",
        cwd=site,
    )
    for expected in ("bp", "edr", "sp-r-min", "gcn", "latency.png", "tensorboard --logdir", str(site)):
        assert expected in done.stdout
    assert (site / "runs/demo/evaluation/latency.png").exists()


def test_an_own_agent_on_an_own_network_never_overwrites(tmp_path, capsys):
    (tmp_path / "my_rule.py").write_text("def act(observation):\n    return 1 / (1 + observation.nodes[:, 1])\n")
    command = ["evaluate", "--network", "parts.csv", "--largest-component", "--agents", "my_rule:act", "--draws"]
    for draws in "232":
        main([*command, draws])
    printed = capsys.readouterr()
    assert "my_rule:act" in printed.out
    assert "bp-gym: warning: parts.csv: Dropped 2 nodes" in printed.err
    assert sorted(path.name for path in (tmp_path / "results").iterdir()) == ["evaluate", "evaluate-2"]
    assert "bp,a,b," in (tmp_path / "results/evaluate/links.csv").read_text()


def test_render_writes_pictures_and_animations():
    main(["render", "--network", "parts.csv", "--largest-component", "--schemes", "edr"])
    main(["render", "--nodes", "12", "--slots", "90", "--schemes", "bp", "sp-xr", "--frames", "3", "--out", "both.gif"])
    with Image.open("routing.png") as still, Image.open("both.gif") as moving:
        assert (still.size, moving.size, moving.n_frames) == ((640, 800), (1280, 800), 3)


def test_bench_covers_its_cases(capsys):
    main(["bench", "--nodes", "10", "20", "--slots", "20", "--seconds", "0"])
    printed = capsys.readouterr().out
    for expected in ("Episodes/s", "reset (ms)", "Peak (MB)", "edr-sjb", "overload", "reference engine", "Threads"):
        assert expected in printed
    for expected in (
        "acting every 10 slots",
        "shared, priorities",
        "Python scheduler, reference",
        "bidding",
        "load= on",
        "in a batch",
        "graph-ppo",
    ):
        assert expected in printed


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fly", "not a command"),
        ("train", "train latency"),
        ("train mse --instances 0", "instances must be"),
        ("train mse --resume", "--out"),
        ("train graph-ppo --resume --out runs/tpyo", "runs/tpyo"),
        ("train mse --model gnc", "gcn, mlp or file:Class"),
        ("train imitation --model no:Body", "Cannot import the module"),
        ("train evolution --model fractions:Fraction", "must give a torch.nn.Module"),
        ("train evolution --init ppo-gnn --width 8", "width=32"),
        ("train imitation --mobility 0.1", "--task 'default'"),
        ("train latency --workers 0", "workers must be"),
        ("evaluate --schemes erd", "Did you mean 'edr'"),
        ("evaluate --agents nobody", "no agent 'nobody'"),
        ("evaluate --agents no:body", "Cannot import"),
        ("evaluate --network parts.csv", "--largest-component"),
        ("evaluate --network missing.csv", "No such file"),
        ("evaluate --radio-range 3", "--network"),
        ("evaluate --agents fractions:Fraction", "is a class"),
        ("evaluate --tasks storm", "Unknown task"),
        ("evaluate --interval 0", "interval must be"),
        ("evaluate --trace parts.csv", "ns-2, BonnMotion, SUMO"),
        ("train priority --selection literal", "priorities"),
        ("evaluate --seed -1", "seed must be"),
        ("reproduce routes --draws 0", "draws must be"),
        ("render --out parts.csv", "--overwrite"),
        ("render --out film.mp4", ".gif"),
        ("render --instance parts.csv", "damaged"),
    ],
)
def test_bad_input_gets_a_message_and_leaves_nothing(tmp_path, capsys, command, message):
    with pytest.raises(SystemExit) as stop:
        main(command.split())
    assert stop.value.code in (1, 2)
    assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["parts.csv"]


def test_help_lists_the_commands():
    printed = subprocess.run([sys.executable, "-m", "bp_gym", "--help"], capture_output=True, text=True, check=True)
    assert all(name in printed.stdout for name in ("demo", "train mse", "evaluate", "reproduce", "render", "bench"))


def test_help_leads_with_the_common_flags_and_their_names(capsys):
    with pytest.raises(SystemExit):
        main(["evaluate", "--help"])
    printed = capsys.readouterr().out
    assert (
        printed.index("--agents") < printed.index("edr-sjb") < printed.index("--nodes") < printed.index("--delimiter")
    )


def test_every_task_takes_a_scheme_a_rule_a_shipped_agent_and_a_function(tmp_path):
    (tmp_path / "on_tasks.py").write_text("def act(observation):\n    return 1 / (1 + observation.nodes[:, 1])\n")
    names = ["edr-hol", "prices", "priority-gnn", "on_tasks:act"]
    main(["evaluate", "--tasks", "all", "--networks", "1", "--schemes", "--agents", *names, "--out", "out"])
    summary = pd.read_csv("out/summary.csv")
    assert summary[["task", "policy"]].to_numpy().tolist() == [[task, name] for task in TASKS for name in names]
    assert (summary["latency_p95"] > 0).all()


def test_the_printed_command_means_the_new_run_and_an_ambiguous_name_is_rejected(capsys):
    main(["train", "mse", "--instances", "2", "--validation-instances", "1", "--out", "gcn"])
    assert "--agents ./gcn" in capsys.readouterr().out
    with pytest.raises(SystemExit):
        main(["evaluate", "--agents", "gcn", "--nodes", "20", "--networks", "1", "--out", "out"])
    assert "Write './gcn' for yours" in capsys.readouterr().err
    main(["evaluate", "--agents", str(SHIPPED["gcn"]), "./gcn", "--nodes", "20", "--networks", "1", "--out", "out"])
    assert pd.read_csv("out/summary.csv")["latency"].tail(2).nunique() == 2


@pytest.mark.parametrize("flag", ["--header", "--header True", "--header=true"])
def test_the_flag_that_a_message_advises_works_and_networks_add_up(tmp_path, flag):
    (tmp_path / "three").write_text("eins,zwei\n1,2\n2,3\n")
    (tmp_path / "four").write_text("eins,zwei\n1,2\n2,3\n3,4\n")
    main(f"evaluate --network three {flag} --draws 1 --network four --slots 20 --out out".split())
    assert set(pd.read_csv("out/rows.csv")["nodes"]) == {3, 4}


@pytest.mark.parametrize("page", ["cp1252", "ascii"])
def test_output_survives_a_narrow_code_page(page, monkeypatch):
    monkeypatch.setattr("sys.stdout", console := io.TextIOWrapper(io.BytesIO(), page, write_through=True))
    main(["reproduce", "capacity", "--networks", "1", "--draws", "1", "--slots", "20"])
    assert b"At lambda" in console.buffer.getvalue()


def test_a_trace_whose_nodes_come_and_go_is_evaluated_and_drawn(tmp_path):
    cars = [[], ["a", "b"], ["a", "b", "c"], ["c"], ["a", "c"]]
    steps = ["".join(f'<vehicle id="{car}" x="{ord(car) * 10}" y="0"/>' for car in step) for step in cars]
    steps = "".join(f'<timestep time="{second}">{step}</timestep>' for second, step in enumerate(steps))
    (tmp_path / "fcd.xml").write_text(f"<fcd-export>{steps}</fcd-export>")
    flags = "--trace fcd.xml --radio-range 25 --slot-seconds 0.1 --slots 50 --agents gcn prices priority-gnn"
    main(f"evaluate {flags} --draws 4 --out out".split())
    main(f"render {flags} --frames 4 --out cars.gif".split())
    assert pd.read_csv("out/summary.csv")["delivery_rate"].between(0.01, 0.99).all()
    with Image.open("cars.gif") as moving:
        assert moving.n_frames == 4
