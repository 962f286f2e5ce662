"""The trained agents that come with the package."""

import hashlib
from pathlib import Path

SHIPPED = {path.stem: path for path in sorted((Path(__file__).parent / "weights").glob("*.safetensors"))}
# The file of latency-gnn-shared is of version 1, which cannot store a selection. The key is the SHA-256 of the file.
_SELECTION_BY_DIGEST = {"3ad2a851f19ab80fc79080abf1cd1e6bee9810f717dce028deb45c54eceb2eef": "shared"}


def get_shipped_selection(content: bytes) -> str | None:
    """Return the selection of a shipped weights file that does not store it, or of a copy of one. Otherwise None."""
    return _SELECTION_BY_DIGEST.get(hashlib.sha256(content).hexdigest())
