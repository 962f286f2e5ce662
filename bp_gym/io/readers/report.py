"""The parts of a source that a reader did not use."""

import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from bp_gym.errors import BpGymWarning

_MAX_LISTED_NAMES = 100


@dataclass
class Report:
    """Collects the text of the one `BpGymWarning` that a call of a reader issues."""

    unused: list[str] = field(default_factory=list)  # noun phrases, such as "column 'delay'"
    dropped: Counter[str] = field(default_factory=Counter)  # counts by plural noun, such as "self links"
    notes: list[str] = field(default_factory=list)  # complete sentences

    def add_unused(self, noun: str, names: Iterable[object]) -> None:
        """Record `names` as unused. `noun` is their singular type, such as "node attribute"."""
        quoted_names = [f"{name!r:.100}" for name in dict.fromkeys(names)]
        if len(quoted_names) > _MAX_LISTED_NAMES:
            quoted_names[_MAX_LISTED_NAMES:] = [f"and {len(quoted_names) - _MAX_LISTED_NAMES} more"]
        if quoted_names:
            suffix = "s" if len(quoted_names) > 1 else ""
            self.unused.append(f"{noun}{suffix} {', '.join(quoted_names)}")

    def format_message(self) -> str:
        sentences = []
        if self.unused:
            sentences.append(f"Not used: {'; '.join(self.unused)}.")
        if counts := [f"{count} {noun}" for noun, count in self.dropped.items() if count]:
            sentences.append(f"Dropped {', '.join(counts)}.")
        return " ".join(sentences + self.notes)

    def issue_warning(self, path: object | None) -> None:
        """Warn the caller of the public reader, unless there is nothing to report."""
        if message := self.format_message():
            warnings.warn(message if path is None else f"{path}: {message}", BpGymWarning, stacklevel=3)
