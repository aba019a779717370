"""Collects what reading and checking a file have to tell the user, and helps to word it."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError

MAX_QUOTE_LENGTH = 80  # characters
MAX_DROPPED_SHARE = 0.05  # of a file's lines
MAX_PERIODS = 6  # that a message lists one by one


@dataclass
class Findings:
    """What reading has to tell the user, as sentences.

    Attributes:
        notes: What was assumed.
        warnings: What is doubtful.
        wrong_settings: What the sun contradicts, so that the data must not be used.
        repairs: How often each repair was made.
    """

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    wrong_settings: list[str] = field(default_factory=list)
    repairs: Counter[str] = field(default_factory=Counter)

    def note(self, sentence: str) -> None:
        if sentence not in self.notes:
            self.notes.append(sentence)

    def warn(self, sentence: str) -> None:
        if sentence not in self.warnings:
            self.warnings.append(sentence)

    def count(self, repair: str, times: float) -> None:
        """Record how many `times` a `repair`, such as "duplicate rows dropped", was made."""
        if times:
            self.repairs[repair] += int(times)

    def include(self, other: "Findings") -> None:
        """Take in what another reading of the same files has found."""
        for sentence in other.notes:
            self.note(sentence)
        for sentence in other.warnings:
            self.warn(sentence)
        self.repairs |= other.repairs

    def drop_lines(self, why: str, lines: Sequence[int], total: float = math.inf) -> None:
        """Warn of dropped `lines`, by number. Refuse the file if they are much of its `total`."""
        numbers = f"line {listing(map(str, lines), 5)}"
        if len(lines) > max(2, MAX_DROPPED_SHARE * total):
            raise HeliocastError(f"There are {len(lines):,} lines {why}: {numbers}. Fix the file.")
        if len(lines):
            self.count(f"lines {why} dropped", len(lines))
            self.warn(f"Dropped {'a line' if len(lines) == 1 else 'lines'} {why}: {numbers}.")


def quote(text: object) -> str:
    """A file's text in a message: short, and without control characters."""
    shown = str(text)
    return repr(shown if len(shown) <= MAX_QUOTE_LENGTH else f"{shown[:MAX_QUOTE_LENGTH]}…")


def listing(items: Iterable[str], most: int = 30, separator: str = ", ") -> str:
    """The distinct items as text, cut off with "and 3 more" after the `most`."""
    unique = list(dict.fromkeys(items))
    rest = f" and {len(unique) - most} more" if len(unique) > most else ""
    return separator.join(unique[:most]) + rest


def runs(mask: np.ndarray) -> np.ndarray:
    """A row for each run of true values: its first position, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def dates(first: pd.Timestamp, last: pd.Timestamp) -> str:
    """A period in words: "on 2024-06-01", or "from 2024-06-01 to 2024-06-03"."""
    if first.date() == last.date():
        return f"on {first:%Y-%m-%d}"
    return f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}"


def periods(spans: np.ndarray, starts: pd.DatetimeIndex) -> str:
    """The dates of some spans of rows, or of the longest span if there are many.

    Args:
        spans: As `runs` gives them.
        starts: The start time of each row.
    """
    if len(spans) <= MAX_PERIODS:
        return listing(dates(starts[first], starts[stop - 1]) for first, stop in spans)
    first, stop = spans[np.diff(spans).argmax()]
    return (
        f"in {len(spans):,} periods {dates(starts[spans[0, 0]], starts[spans[-1, 1] - 1])}, "
        f"the longest {dates(starts[first], starts[stop - 1])}"
    )
