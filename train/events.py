"""A TensorBoard log. PyTorch's writer works on a thread of its own, where a full disk would hang the run."""

import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.summary.writer.record_writer import RecordWriter

from bp_gym.io.storage.atomic import cannot_write


class EventFile:
    """A new file in that folder. It hides what earlier ones logged after `resumed_at`, which is logged again."""

    def __init__(self, folder: Path, resumed_at: int) -> None:
        self._path = folder / f"events.out.tfevents.{time.time_ns() // 10**9}.{time.time_ns() % 10**9:09}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("xb")
        except OSError as error:
            raise cannot_write(self._path, error) from None
        self._write(file_version="brain.Event:2")
        for _ in range(1 + bool(resumed_at)):  # TensorBoard takes a log's first START for the start of the run
            self._write(step=resumed_at + bool(resumed_at), session_log=SessionLog(status=SessionLog.START))

    def add(self, summary: Any, step: int) -> None:
        self._write(summary=summary, step=step)

    def close(self) -> None:
        with suppress(OSError):  # every write was flushed, or has raised
            self._file.close()

    def _write(self, **fields: Any) -> None:
        try:
            RecordWriter(self._file).write(Event(wall_time=time.time(), **fields).SerializeToString())
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._path, error) from None
