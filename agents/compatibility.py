"""Incompatibilities of PyTorch Geometric 2.8 with Python 3.14 and 3.15. This module imports no library."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from bp_gym.errors import BpGymError


@contextmanager
def ignore_torchscript_warning() -> Iterator[None]:
    """Ignore the `FutureWarning` from the calls of `torch.jit.script` in PyTorch Geometric's import."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "`torch.jit.script` is", FutureWarning)
        yield


@contextmanager
def report_unsupported_layers() -> Iterator[None]:
    """Raise a `BpGymError` that names the Python to use if a `MessagePassing` layer cannot be constructed."""
    try:
        yield
    except Exception as error:
        if not _is_caused_by_type_evaluation(error):
            raise
        raise BpGymError(
            "PyTorch Geometric's message-passing layers cannot be constructed on Python "
            f"{sys.version_info.major}.{sys.version_info.minor}. Use Python 3.14 for a module that contains one."
        ) from error


def _is_caused_by_type_evaluation(error: BaseException | None) -> bool:
    """Return whether the exception chain has the `TypeError` from PyTorch Geometric's call of `typing._eval_type`."""
    while error is not None:
        if isinstance(error, TypeError) and "_eval_type()" in str(error):
            modules = [frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)]
            if "torch_geometric.inspector" in modules:
                return True
        error = error.__context__
    return False
