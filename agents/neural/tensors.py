"""Tensors and a JSON description in one safetensors file, with a version and a checksum. No pickle."""

import hashlib
import json
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from bp_gym.errors import BpGymError
from bp_gym.io.files import check_version, expecting, parse_json

FORMAT_VERSION = 5
_KEY = "bp_gym"
_LENGTH_BYTES = 8


def pack(tensors: dict[str, Tensor], description: dict[str, Any], version: int = 1) -> bytes:
    """`version` is the first that can hold this content."""
    # Copies, since safetensors refuses tied weights.
    tensors = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    document = {"format_version": version, **description}
    metadata = json.dumps(document | {"sha256": _checksum(tensors, document)})
    return safetensors.torch.save(tensors, {_KEY: metadata})


def unpack(content: bytes, what: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    with expecting(what):
        try:
            tensors = safetensors.torch.load(content)
        except SafetensorError as error:
            raise BpGymError(
                f"This {what} is damaged or not a safetensors file ({error}). Restore it. Pickles are never opened."
            ) from None
        header = content[_LENGTH_BYTES : _LENGTH_BYTES + int.from_bytes(content[:_LENGTH_BYTES], "little")]
        document = parse_json(parse_json(header.decode()).get("__metadata__", {}).get(_KEY, "{}"))
        check_version(document, what, FORMAT_VERSION)
        if document.pop("sha256") != _checksum(tensors, document):
            raise BpGymError(f"This {what} is damaged: its checksum does not match. Restore it.")
        return tensors, document


def _checksum(tensors: dict[str, Tensor], document: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(document, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].reshape(-1).view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()
