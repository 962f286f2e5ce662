"""What a user sees on each Python version: no warning from a library, and an error that names the version to use."""

import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import COMMAND, DATA, ROOT, run_python

from bp_gym.cli.main import main

CUSTOM_CODE = {
    "on_import": "layer = GCNConv(15, 1)\ndef create(): return layer",
    "on_call": "def create(*arguments): return GCNConv(15, 1)",
}
SMALL_SCENARIO = ["--nodes", "8", "--slots", "20"]
requires_make = pytest.mark.skipif(shutil.which("make") is None, reason="make is not installed")


@pytest.fixture(autouse=True)
def use_temporary_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)


def test_loading_an_agent_raises_no_warning_and_hides_none_of_the_users():
    code = "import bp_gym, torch; print(bp_gym.agents.load('gcn').name); torch.jit.script(torch.nn.ReLU())"
    process = run_python(f"import sys; sys.stderr = sys.stdout; {code}")
    before, _, after = process.stdout.partition("gcn\n")
    assert "Warning" not in before
    assert "FutureWarning" in after or torch.__version__ < "2.15"


def test_a_command_prints_no_warning_if_custom_code_imports_pytorch_geometric(tmp_path):
    (tmp_path / "mine.py").write_text("import torch_geometric\ndef act(graph): return 1 / (1 + graph.nodes[:, 1])")
    arguments = ["evaluate", "--agents", "mine:act", "--networks", "1", *SMALL_SCENARIO]
    process = subprocess.run([*COMMAND, *arguments], capture_output=True, text=True, check=True)
    assert "mine:act" in process.stdout
    assert "warning" not in process.stderr.lower()


@pytest.mark.skipif(sys.version_info < (3, 15), reason="PyTorch Geometric's layers fail only on Python 3.15")
@pytest.mark.parametrize("module_name", CUSTOM_CODE)
@pytest.mark.parametrize("command", ["evaluate", "render", "explain"])
@pytest.mark.parametrize("flags", [["--agents"], ["--agents", str(DATA / "v2" / "own.safetensors"), "--model"]])
def test_an_unsupported_layer_gives_an_error_that_names_python_3_14(tmp_path, capsys, command, flags, module_name):
    (tmp_path / f"{module_name}.py").write_text(f"from torch_geometric.nn import GCNConv\n{CUSTOM_CODE[module_name]}")
    with pytest.raises(SystemExit, match="1"):
        main([command, *flags, f"{module_name}:create", *SMALL_SCENARIO])
    (line,) = [line for line in capsys.readouterr().err.splitlines() if "error" in line]
    assert "PyTorch Geometric" in line
    assert "Use Python 3.14" in line


def test_another_type_error_in_a_custom_module_is_not_attributed_to_python(tmp_path, capsys):
    (tmp_path / "no_arguments.py").write_text("from torch_geometric.nn import GCNConv as create")
    with pytest.raises(SystemExit, match="1"):
        main(["evaluate", "--agents", str(DATA / "v2" / "own.safetensors"), "--model", "no_arguments:create"])
    message = capsys.readouterr().err
    assert "in_channels" in message
    assert "Python 3" not in message


def test_flattened_float16_observations_pass_through_shared_memory():
    observations = {}
    for mode in ("sync", "async"):
        envs = gym.make_vec("bp_gym/RoutingPadded-v0", 2, mode, wrappers=[gym.wrappers.FlattenObservation], nodes=8)
        observations[mode], _ = envs.reset(seed=0)
        envs.close()
    assert observations["async"].dtype == np.float16
    np.testing.assert_array_equal(observations["async"], observations["sync"])


def write_interpreter(path, version):
    """Write an executable that runs `python -c CODE` with `sys.version_info` set to `version`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = {version}; $2"\n')
    path.chmod(0o755)


def run_make(monkeypatch, *arguments):
    """Print the commands of a target without running them, in a directory that has only the build files."""
    for name in ("Makefile", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, name)
    for variable in ("MAKEFLAGS", "MAKELEVEL", "PYTHON"):  # inherited from `make test`
        monkeypatch.delenv(variable, raising=False)
    return subprocess.run(["make", "--dry-run", *arguments], capture_output=True, text=True)


@requires_make
@pytest.mark.parametrize("target", ["demo", "test"])
@pytest.mark.parametrize(
    ("venv_version", "flags", "expected"),
    [
        (None, ["PYTHON=./python3.13"], "needs Python 3.14 or later, but ./python3.13 is 3.13. Run make"),
        ((3, 11), [], "needs Python 3.14 or later, but .venv/bin/python is 3.11. Remove .venv"),
        ((3, 15), ["PYTHON=./python3.14"], ".venv has Python 3.15, but ./python3.14 is 3.14. Remove .venv"),
    ],
)
def test_make_rejects_the_wrong_python_in_one_line(tmp_path, monkeypatch, target, venv_version, flags, expected):
    write_interpreter(tmp_path / "python3.13", (3, 13))
    write_interpreter(tmp_path / "python3.14", (3, 14))
    if venv_version:
        write_interpreter(tmp_path / ".venv/bin/python", venv_version)
    process = run_make(monkeypatch, target, *flags)
    (line,) = (process.stdout + process.stderr).splitlines()
    assert expected in line
    assert process.returncode != 0


@requires_make
@pytest.mark.parametrize(("target", "requirement"), [("demo", "'.'"), ("install", "'.[dev]'")])
def test_make_demo_installs_no_extras(monkeypatch, target, requirement):
    process = run_make(monkeypatch, target, f"PYTHON={sys.executable}")
    assert f"--editable {requirement}\n" in process.stdout
