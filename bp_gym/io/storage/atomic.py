"""Writing files whole or not at all."""

import os
from pathlib import Path

from bp_gym.errors import BpGymError
from bp_gym.io.files import PathLike

PARTIAL = ".partial"


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """After a crash or a full disk, the file is the old one or the new one."""
    target = Path(path)
    draft = target.with_name(f".{target.name}{PARTIAL}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise cannot_write(target, error) from None
    finally:
        if os.path.lexists(draft):
            draft.unlink()


def cannot_write(path: PathLike, error: OSError) -> BpGymError:
    return BpGymError(
        f"Cannot write {path}: {error.strerror or error}. What was saved before is whole. "
        "Free some space or choose another place, then go on."
    )
