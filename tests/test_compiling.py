"""The cache of compiled code, the private layer over numba, and other people's numba code."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import DATA, ROOT, run_python

from bp_gym import Scenario
from bp_gym.compiled.jit import HAS_PRIVATE_LAYER, cache

EPISODE = "import bp_gym; print(bp_gym.simulate(bp_gym.Scenario(nodes=20).draw(0)).delay_sum.sum())"
NUMBERED = "import numpy as np; from bp_gym.compiled.engine.queues import _number; "


def cached_in(folder, **more):
    return {"env": os.environ | {"NUMBA_CACHE_DIR": str(folder)} | more}


def test_the_private_layer_passes_its_trial():
    assert (os.environ.get("BP_GYM_PRIVATE_LAYER") != "0") == HAS_PRIVATE_LAYER


WITHOUT_THE_LAYER = """
import json, sys, recording, bp_gym
from bp_gym.compiled.jit import HAS_PRIVATE_LAYER
assert not HAS_PRIVATE_LAYER and "bp_gym.compiled.jit.tuning" not in sys.modules
print(json.dumps([recording.episode("bp_gym/RoutingPadded-v0", seed) for seed in range(len(recording.OPTIONS))]))
"""


def test_an_id_gives_its_recorded_episodes_without_the_private_layer():
    environment = os.environ | {"BP_GYM_PRIVATE_LAYER": "0", "PYTHONPATH": str(ROOT / "tests")}
    found = json.loads(run_python(WITHOUT_THE_LAYER, env=environment).stdout)
    expected = json.loads((DATA / "recorded" / "0.1.0.json").read_text())["ids"]["bp_gym/RoutingPadded-v0"]
    for ours, theirs in zip(found, expected, strict=True):
        assert ours["counts"] == theirs["counts"]
        assert ours["rewards"] == pytest.approx(theirs["rewards"], rel=1e-9, abs=1e-12)
        assert ours["seen"] == pytest.approx(theirs["seen"], rel=1e-4)


@pytest.mark.parametrize(
    "damage",
    [
        "import numba.core.ccallback; del numba.core.compiler.Compiler",  # it fails as it is imported
        "del numba.core.analysis.must_use_alloca",  # it fails as it compiles
        "import ctypes; ctypes.CDLL.random_poisson = property(lambda numpy: numpy.random_geometric)",  # wrong draws
    ],
)
def test_a_failed_trial_falls_back_and_says_so(tmp_path, damage):
    code = f"import numba; {damage}\n{NUMBERED}row = np.ones(1, int); print(_number(row, row, row.copy(), 1))"
    done = run_python(f"{code}; import bp_gym; print(bp_gym.compiled.jit.HAS_PRIVATE_LAYER)", **cached_in(tmp_path))
    assert done.stdout.splitlines() == ["(3, 2)", "False"]
    assert "the same episodes take longer" in done.stderr


OTHERS = """
import collections, gc, numba
from numba.core import datamodel, event, types
def shared():
    model, listeners = datamodel.default_manager._handlers[types.NamedTuple], [*event._registered["numba:compile"]]
    return model, listeners, types.Function.get_call_type, numba.config.CACHE_DIR, gc.isenabled()
before = shared()
{}
assert shared() == before
exec("def plus(x): return x + 1", names := {{}})
Pair = collections.namedtuple("Pair", "a b")
Pair.__module__ = None
assert numba.njit(names["plus"])(1.0) == 2 and numba.njit(lambda pair: pair.a + pair.b)(Pair(1, 2)) == 3
"""


def test_other_peoples_numba_code_is_left_alone(tmp_path):
    """Generated functions and classes, such as SymPy's, have no module."""
    run_python(OTHERS.format(f"{NUMBERED}row = np.ones(1, int); _number(row, row, row, 1)"), **cached_in(tmp_path))


def test_each_processor_has_a_folder_of_its_own():
    code = "from bp_gym.compiled.jit import cache; print(cache.folder(True, False))"
    kinds = {"NUMBA_CPU_NAME": "generic"}, {"NUMBA_CPU_FEATURES": ""}
    folders = {run_python(code, env=os.environ | own | {"BP_GYM_PRIVATE_LAYER": "0"}).stdout.strip() for own in kinds}
    assert len(folders | {cache.folder(True, False)}) == 3


def test_code_that_two_processes_stored_under_one_name_is_compiled_again(tmp_path):
    call = NUMBERED + "row = np.full(2, 3, '{}'); print(_number(row.copy(), row.copy(), row, 9))"
    run_python(f"{call.format('i8')}; {call.format('i4')}", **cached_in(tmp_path))
    first, second = sorted(tmp_path.rglob("*_number*.nbc"))
    first.write_bytes(second.read_bytes())
    Path(f"{first}.crc").unlink()
    assert run_python(call.format("i8"), **cached_in(tmp_path)).stdout == "(9, 7)\n"


@pytest.mark.parametrize("sealed", [True, False])
def test_a_damaged_cache_is_rebuilt(tmp_path, sealed):
    """The kernel that begins an environment's episodes stays in the cache, and must find those that it calls."""
    script = f"{EPISODE}; import gymnasium; print(gymnasium.make('bp_gym/Routing-v0').reset(seed=0)[0].nodes.sum())"
    expected = run_python(script).stdout
    folder, _ = (
        shutil.copytree(own, tmp_path / "bp-gym" / Path(own).name)
        for own in (cache.folder(True, True), cache.folder(False, True))
    )
    for path in [] if sealed else folder.glob("*/*.crc"):
        path.unlink()
    next(folder.glob("*/graphs._spread_out-*.nbi")).write_bytes(b"")
    for path in folder.glob("*/tables._spread-*.nbc"):
        content = path.read_bytes()
        path.write_bytes(content[:900] + bytes(2000) + content[2900:] if sealed else content[:-99])
    done = run_python(script, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert (done.stdout, done.stderr) == (expected, "bp-gym: compiling the simulator (once)...\n")


def test_what_a_running_process_has_compiled_is_not_taken_for_damage(tmp_path):
    """A kernel's index changes whenever it meets new types."""
    code = "import numpy as np; from bp_gym.compiled.engine.queues import _number; row = np.zeros(1, '{}'); "
    old, new = (code.format(kind) + "_number(row, row, row, 1)" for kind in ("i8", "i4"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run_python(old, env=environment)
    meanwhile = f"import subprocess, sys; subprocess.run([sys.executable, '-c', {f'{old}; {new}'!r}], check=True)"
    assert run_python(f"{new}; {meanwhile}", env=environment).stderr.count("compiling") == 1


MANY_THREADS = """
import sys, numba
from concurrent.futures import ThreadPoolExecutor
from bp_gym.compiled import jit
from bp_gym.compiled.jit import pins
sys.setswitchinterval(1e-6)
with ThreadPoolExecutor(8) as pool:
    list(pool.map(lambda number: jit.specialised(pins.store, type(f"Part{number}", (), {})), range(300)))
print(repr(numba.config.CACHE_DIR))
"""


def test_threads_that_ask_for_kernels_at_once_leave_the_working_folder_and_numba_alone(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    assert run_python(MANY_THREADS, cwd=tmp_path, env=environment).stdout == "''\n"
    assert not list(tmp_path.iterdir())


FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))"


def test_a_full_disk_under_the_cache_is_named_and_loses_nothing(tmp_path):
    code = "import bp_gym; print(bp_gym.Scenario(nodes=9, slots=9).draw(0).rates.sum())"
    done = run_python(f"{FULL_DISK}; {code}", env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)})
    assert int(done.stdout) == Scenario(nodes=9, slots=9).draw(0).rates.sum()
    assert done.stderr.count("cannot be stored") == 1


def test_numba_turned_off_is_named():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", EPISODE], env=environment, capture_output=True, text=True)
    assert done.stderr.splitlines()[-1].endswith("Unset NUMBA_DISABLE_JIT.")
