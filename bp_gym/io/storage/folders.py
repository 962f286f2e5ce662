"""Output folders that remember their settings, so that work resumes and is never overwritten."""

import contextlib
import itertools
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from bp_gym.errors import BpGymError
from bp_gym.io.files import about, check_version, expecting, parse_json, read_text
from bp_gym.io.storage.atomic import PARTIAL, cannot_write, write_atomically

FORMAT_VERSION = 5
CONFIG = "config.json"
WEIGHTS_FILE = "agent.safetensors"
CHECKPOINT = "checkpoint.safetensors"


class FolderTaken(BpGymError):
    """The folder holds other work."""


@contextlib.contextmanager
def locked(folder: Path | None) -> Iterator[None]:
    """Two runs in one folder would mix their files. A kill releases the lock."""
    if folder is None or (os.path.lexists(folder) and not folder.is_dir()):
        yield
        return
    made = [place for place in (folder, *folder.parents) if not place.exists()]
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise cannot_write(folder, error) from None
        try:
            import fcntl

            stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise FolderTaken(f"Another run is writing to {folder}. Wait for it, or choose another --out.") from None
        except ImportError, OSError:
            pass  # Windows and some network drives have no such lock
        try:
            yield
        finally:
            with contextlib.suppress(OSError):  # they go only if the run wrote nothing
                for place in made:
                    place.rmdir()


def claim(
    folder: Path, settings: dict[str, Any], earlier: Mapping[int, dict[str, Any]] | None = None, **notes: Any
) -> None:
    """Start `folder` with these settings, or check that it was started with them.

    `earlier` has the same settings as earlier versions wrote them, if that differs. Notes are only recorded.
    """
    if (folder / CONFIG).exists():
        version, stored = _read(folder)
        settings = json.loads(json.dumps((earlier or {}).get(version, settings)))
        if differing := [name for name in stored | settings if stored.get(name) != settings.get(name)]:
            name = differing[0]
            raise FolderTaken(
                f"{folder} was made with other settings: {name} was {stored.get(name)!r:.100}, and is now "
                f"{settings.get(name)!r:.100}. Repeat the old settings, or choose another folder with --out."
            )
        return
    if is_used(folder):
        raise FolderTaken(f"{folder} holds other files. Choose a new or empty folder with --out.")
    document = {"format_version": FORMAT_VERSION, "settings": settings}
    document |= {name: note for name, note in notes.items() if note}
    write_atomically(folder / CONFIG, json.dumps(document, indent=2) + "\n")


def read_settings(folder: Path) -> dict[str, Any]:
    return _read(folder)[1]


def version_of(folder: Path) -> int | None:
    """Its format version, or None if it was never claimed."""
    return _read(folder)[0] if (folder / CONFIG).exists() else None


def release_of(folder: Path) -> str | None:
    """The version of the package that started it, if it says."""
    with about(folder / CONFIG), expecting("configuration"):
        return parse_json(read_text(folder / CONFIG)).get("versions", {}).get("bp-gym")


def _read(folder: Path) -> tuple[int, dict[str, Any]]:
    with about(folder / CONFIG), expecting("configuration"):
        document = parse_json(read_text(folder / CONFIG))
        check_version(document, "folder", FORMAT_VERSION)
        return document["format_version"], dict(document["settings"])


def is_used(folder: Path) -> bool:
    return folder.exists() and (not folder.is_dir() or any(path.suffix != PARTIAL for path in folder.iterdir()))


def numbered(path: Path) -> Iterator[Path]:
    """path, path-2, path-3, ..."""
    yield path
    for number in itertools.count(2):
        yield path.with_name(f"{path.stem}-{number}{path.suffix}")


def unused(path: Path) -> Path:
    return next(candidate for candidate in numbered(path) if not is_used(candidate))
