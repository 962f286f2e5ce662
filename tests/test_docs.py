import re

import pytest
from gymnasium.envs.registration import load_env_creator
from support import ROOT, requires_pettingzoo, requires_pyg_layers

from bp_gym import ADAPTIVE_FEATURES, COMMODITY_FEATURES, LINK_FEATURES, LOCAL_FEATURES, NETWORK_FEATURES, NODE_FEATURES
from bp_gym.envs.registration import ENTRY_POINTS

PAGES = {path.name: path for path in sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")])}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
EXAMPLES = {name: re.findall(r"```python\n(.*?)```", text, re.DOTALL) for name, text in TEXTS.items()}
MARKS = {"agents.md": requires_pyg_layers, "training.md": requires_pyg_layers, "nodes.md": requires_pettingzoo}


def shortened(code):
    """The tutorial trains for minutes, and scores on the leaderboard's 200 networks."""
    code = code.replace("instances=3200", "instances=32, validation_instances=2").replace(
        "seed=seed,", "seed=seed, instances=20,"
    )
    return code.replace("leaderboard=True", "leaderboard=True, networks=2")


@pytest.mark.parametrize("page", [pytest.param(name, marks=MARKS.get(name, ())) for name in PAGES if EXAMPLES[name]])
def test_the_examples_run_and_print_a_result(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(shortened("\n".join(EXAMPLES[page])), {})
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert printed.count("Geometric mean ÷ sp-r-min") == 4 or page not in ("agents.md", "ideas.md")


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", TEXTS[page]):
        path = PAGES[page].parent / target if target else PAGES[page]
        assert path.exists()
        if anchor:
            assert f"#-{anchor}\n" in path.read_text(encoding="utf-8").lower().translate(str.maketrans(" ", "-", ",."))


def test_every_feature_is_documented():
    assert all(f"`{name}`" in TEXTS["environments.md"] for name in (*ADAPTIVE_FEATURES, *LINK_FEATURES))
    assert all(f"`{name}`" in TEXTS["environments.md"] for names in NETWORK_FEATURES.values() for name in names)
    assert all(f"`{name}`" in TEXTS["local.md"] for names in LOCAL_FEATURES.values() for name in names)
    assert all(f"`{name}`" in TEXTS["nodes.md"] for name in (*COMMODITY_FEATURES, *NODE_FEATURES))


@pytest.mark.parametrize("name", ENTRY_POINTS)
def test_each_environment_says_what_it_is(name):
    parts = re.findall(r"^(\w+): ", load_env_creator(ENTRY_POINTS[name]).__doc__, re.MULTILINE)
    assert parts == ["Observation", "Action", "Reward", "End"]
