"""Independent random streams from one seed, so that training, validation and tests never meet."""

import hashlib
import json
from enum import IntEnum, auto

import numpy as np

from bp_gym.errors import check_whole


class Stream(IntEnum):
    EVALUATION = auto()
    VALIDATION = auto()
    TRAINING = auto()
    PARAMETERS = auto()


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """Depends on nothing that was drawn before, so work can be split up and resumed."""
    seed = check_whole("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *index)))


def own_stream(rng: np.random.Generator, purpose: str) -> np.random.Generator:
    """It follows from the state of `rng`, but takes nothing from it, so all else that is drawn stays as it was."""
    state = json.dumps([purpose, rng.bit_generator.state], sort_keys=True, default=np.ndarray.tolist)
    return np.random.default_rng(int.from_bytes(hashlib.sha256(state.encode()).digest()[:16]))
