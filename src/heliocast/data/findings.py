"""What reading and checking have to tell the user."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

LONGEST_QUOTE = 80


@dataclass
class Findings:
    """`notes` are assumptions, `warnings` are doubts, and `faults` are plainly wrong settings."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def count(self, repair: str, times: float) -> None:
        if times:
            self.repairs[repair] += int(times)

    def drop_lines(self, why: str, lines: Sequence[int]) -> None:
        """Report lines of a file that are left out, by their numbers."""
        if len(lines):
            self.count(f"lines {why} dropped", len(lines))
            self.warn(f"Dropped lines {why}: line {listing(map(str, lines), 5)}.")


def quote(text: object) -> str:
    """A file's text in a message: short, and without control characters."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else f"{shown[:LONGEST_QUOTE]}…")


def listing(items: Iterable[str], most: int = 30, separator: str = ", ") -> str:
    unique = list(dict.fromkeys(items))
    rest = f" and {len(unique) - most} more" if len(unique) > most else ""
    return separator.join(unique[:most]) + rest
