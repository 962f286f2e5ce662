"""A program written against a release keeps working: no public name, argument or flag goes or changes."""

import importlib.util
import json
import pkgutil

import numpy as np
import pytest
from gymnasium.envs.registration import load_env_creator
from support import DATA
from surface import surface

import bp_gym

NOW = surface()
SNAPSHOTS = {path.stem: json.loads(path.read_text()) for path in sorted((DATA / "surface").glob("*.json"))}
# This takes the calls of both releases by position, which a test below holds.
TWO_FORMS = {("0.1.0", "bp_gym.Mobility.step")}
# Defaults that are now spelt otherwise, and mean the same: "the agent's own, or else held", for example.
RESPELT = {('"held"', "null"), ("10", "null"), ("1.0", "[1.0, 1.0]")}


def takes_every_call(old, new):
    by_name = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    open_ended = any(kind == "VAR_KEYWORD" for _, kind, _ in new)
    for place, (name, kind, default) in enumerate(old):
        if name in by_name:
            same_place = kind != "POSITIONAL_OR_KEYWORD" or by_name[name][:2] == (place, kind)
            kept = same_place and (default in ("required", by_name[name][2]) or (default, by_name[name][2]) in RESPELT)
        else:
            kept = open_ended and kind in ("KEYWORD_ONLY", "VAR_KEYWORD")
        if not kept:
            return False
    added = [(kind, default) for name, kind, default in new if name not in [known for known, *_ in old]]
    return all(default != "required" or kind.startswith("VAR") for kind, default in added)


@pytest.mark.parametrize("release", SNAPSHOTS)
def test_all_that_a_release_offered_is_still_there(release):
    broken = []
    for name, old in SNAPSHOTS[release].items():
        if name.startswith("entry "):
            kept = callable(load_env_creator(name.removeprefix("entry ")))
        elif name not in NOW or not old:
            kept = name in NOW
        else:
            kept = takes_every_call(old, NOW[name]) if isinstance(old[0], list) else set(old) <= set(NOW[name])
        broken += [name] * (not kept and (release, name) not in TWO_FORMS)
    assert broken == []


def test_the_surface_grows_only_on_purpose():
    assert SNAPSHOTS[bp_gym.__version__] == NOW, "If this is meant, write the snapshot again with tests/surface.py."


def test_the_check_notices_a_changed_call():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert takes_every_call([a], [a, b])
    assert not any(takes_every_call([a, b], new) for new in ([a], [b, a], [a, [*b[:2], "2"]], [a, b, ["c", *a[1:]]]))


def test_mobility_steps_as_in_either_release():
    network, step = bp_gym.Scenario(nodes=20).draw(0).network, bp_gym.Mobility().step
    moved = step(np.random.default_rng(0), network, 1.0, 1.0, 512)
    for positions, links in (
        step(np.random.default_rng(0), network, 1.0, 512),
        step(np.random.default_rng(0), network, radio_range=1.0, max_links=512),
    ):
        np.testing.assert_array_equal(positions, moved.positions)
        np.testing.assert_array_equal(links, moved.links)
    assert moved != network


@pytest.mark.parametrize("release", SNAPSHOTS)
def test_the_paths_by_which_a_release_named_its_classes_still_import(release):
    for path in json.loads((DATA / "paths" / f"{release}.json").read_text()):
        assert pkgutil.resolve_name(path).__name__.lstrip("_") == path.partition(":")[2].lstrip("_")


@pytest.mark.parametrize("folder", ["tests", "docs", "examples", "bp_gym"])
def test_the_rest_of_a_checkout_is_no_part_of_the_package(folder):
    assert importlib.util.find_spec(f"bp_gym.{folder}") is None
