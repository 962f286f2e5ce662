"""What a folder records of the software that wrote it."""

import contextlib
import platform
from importlib import metadata

import bp_gym

_LIBRARIES = ("gymnasium", "numba", "numpy", "pandas", "scipy", "stable-baselines3", "torch", "torch-geometric")


def versions() -> dict[str, str]:
    """The versions of the package, Python and the libraries. The platform decides the last bits of a module's sums."""
    found = {"bp-gym": bp_gym.__version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found | {"platform": f"{platform.system()} {platform.machine()}"}
