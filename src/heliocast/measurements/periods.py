"""Runs of rows, and their dates in a message."""

import numpy as np
import pandas as pd

from heliocast.reading.findings import listing


def runs(mask: np.ndarray) -> np.ndarray:
    """A row for each run of true values: its first position, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def dates(first: pd.Timestamp, last: pd.Timestamp) -> str:
    one_day = first.date() == last.date()
    return f"on {first:%Y-%m-%d}" if one_day else f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}"


def longest_periods(spans: np.ndarray, starts: pd.DatetimeIndex, most: int = 5) -> str:
    """The dates of the longest of some `runs`, in order of time."""
    longest = np.sort(np.argsort(spans[:, 0] - spans[:, 1], kind="stable")[:most])
    shown = listing(dates(starts[first], starts[stop - 1]) for first, stop in spans[longest])
    return shown + (f" and {len(spans) - most:,} more times" if len(spans) > most else "")
