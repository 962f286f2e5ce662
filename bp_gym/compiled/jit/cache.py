"""The folder of compiled code. It cannot go stale, and what is damaged in it is compiled again."""

import contextlib
import hashlib
import importlib.util
import io
import os
import pickletools
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm

_CODE = "*.nb[ic]"  # numba's indexes and machine code
_WITH_KERNELS = ("sim", "envs", "agents")


@cache
def folder(engine: bool, private_layer: bool) -> str:
    """A writable folder named after the source and the machine, or "". numba alone misses a change in a callee's file.

    The `engine`'s kernels depend on `compiled/` alone. All others depend on every file that has a kernel.
    """
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr((versions, _processor(), numba.config.BOUNDSCHECK, private_layer)).encode())
    for source in _sources(engine):
        digest.update(source)
    try:
        root = numba.config.CACHE_DIR or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        place = Path(root, "bp-gym", digest.hexdigest()[:16])
        place.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=place).close()
        _remove_damaged(place)
    except OSError, RuntimeError:
        return ""
    return str(place)


def run_once(trial: Callable[[], None]) -> None:
    """Run the private layer's trial, unless it has passed before with this source, these libraries and this machine."""
    passed = Path(place := folder(True, True), "trial-passed")
    if not (place and passed.exists()):
        trial()
        with contextlib.suppress(OSError):
            if place:
                passed.touch()


def _processor() -> tuple[Any, ...]:
    """What numba compiles for. The nodes of a cluster may share a home folder, but not their machine code."""
    features = None
    with contextlib.suppress(RuntimeError):  # LLVM cannot list them on every system
        features = llvm.get_host_cpu_features().flatten()
    chosen = numba.config.CPU_NAME, numba.config.CPU_FEATURES, numba.config.ENABLE_AVX
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features, chosen


def _sources(engine: bool) -> Iterator[bytes]:
    here = Path(__file__).parents[1]
    for path in [*sorted(here.rglob("*.py")), here.parent / "constants.py", here.parent / "limits.py"]:
        yield path.read_bytes()
    for package in () if engine else _WITH_KERNELS:
        spec = importlib.util.find_spec(f"bp_gym.{package}")
        assert spec and spec.origin
        sources = (path.read_bytes() for path in sorted(Path(spec.origin).parent.rglob("*.py")))
        yield from (source for source in sources if b"from bp_gym.compiled.jit import" in source)


def seal(place: str, kernel: str) -> None:
    """Record the checksums of a kernel's files in numba's folder. Damaged machine code would crash whoever loads it.

    Call this right after each store, or a process that starts meanwhile takes the new files for damaged.
    """
    with contextlib.suppress(OSError):
        for path in Path(place).glob(f"*.{kernel}-{_CODE}"):
            _seal_of(path).write_bytes(_checksum(path.read_bytes()))


def remove(place: str, kernel: str) -> None:
    for path in Path(place).glob(f"*.{kernel}-{_CODE}"):
        path.unlink(missing_ok=True)


def _remove_damaged(place: Path) -> None:
    for path in place.glob(f"*/{_CODE}"):
        with contextlib.suppress(FileNotFoundError):  # another process removed it
            content, own = path.read_bytes(), _seal_of(path)
            expected = own.read_bytes() if own.exists() else b""
            if not (expected == _checksum(content) if expected else _is_whole(content)):
                path.unlink()
                own.unlink()


def _seal_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.crc")


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _is_whole(content: bytes) -> bool:
    """Whether the content is a series of complete pickles. No pickle is opened."""
    stream = io.BytesIO(content)
    try:
        while all(pickletools.genops(stream)) and stream.tell() < len(content):
            pass
    except ValueError:
        return False
    return True
