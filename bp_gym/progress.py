"""The progress bar of long commands."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Column


@contextmanager
def progress_bar(title: str, total: int, done: int = 0, show: bool = True) -> Iterator[Callable[..., None]]:
    """Gives `advance(count, note=None)`. Where there is no terminal, as in a log file, notes become lines."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeRemainingColumn(elapsed_when_finished=True),
        TextColumn("{task.fields[note]}", markup=False, table_column=Column()),
    )
    with Progress(*columns, console=console, disable=not show, refresh_per_second=2) as progress:
        task = progress.add_task(title, total=total, completed=done, note="")

        def advance(count: int, note: str | None = None) -> None:
            progress.advance(task, count)
            if note:
                progress.update(task, note=note)
                if show and not console.is_terminal:
                    console.print(f"{title} {progress.tasks[0].completed:.0f}/{total}: {note}", soft_wrap=True)

        yield advance
