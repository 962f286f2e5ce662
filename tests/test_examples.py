import re
import runpy
from importlib.util import find_spec

import pytest
from support import ROOT, requires_pettingzoo, requires_pyg_layers

OWN_GNN = ROOT / "examples" / "own_gnn.py"
SCRIPTS = sorted(set((ROOT / "examples").glob("*.py")) - {OWN_GNN})
MARKS = {
    "shared_policy": requires_pettingzoo,
    "team_mappo": requires_pettingzoo,
    "with_tianshou": pytest.mark.skipif(
        find_spec("tianshou") is None,
        reason="Tianshou requires pandas 2, which has no build for Python 3.15. On 3.14, run `make test-tianshou`",
    ),
}


@pytest.mark.parametrize(
    "script", [pytest.param(path, id=path.stem, marks=MARKS.get(path.stem, ())) for path in SCRIPTS]
)
def test_each_trains_briefly_and_stands_beside_the_baselines(script, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(script), "64"])
    runpy.run_path(str(script))
    lines = capsys.readouterr().out.splitlines()
    (header,) = [line for line in lines if "Latency (slots)" in line]
    (row,) = [line for line in lines if re.match(r"(outages +)?\w+_(\w*ppo|policy) ", line)]
    ratio = row[header.index("  ÷ ") :].split()[0]
    assert 0.1 < float(ratio) < 1.3


@requires_pyg_layers
def test_a_gnn_of_stock_layers_nears_its_teacher_in_a_few_steps(monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", [str(OWN_GNN), "300"])
    runpy.run_path(str(OWN_GNN))
    (ratio,) = re.findall(r"tasks: (\S+) of its teacher", capsys.readouterr().out)
    assert float(ratio) < 2 and len(OWN_GNN.read_text().splitlines()) < 80
