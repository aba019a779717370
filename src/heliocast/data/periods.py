"""Runs of rows, and their dates in a message."""

import numpy as np
import pandas as pd

from heliocast.data.findings import listing

MAX_PERIODS = 6


def runs(mask: np.ndarray) -> np.ndarray:
    """A row for each run of true values: its first position, and the one after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def dates(first: pd.Timestamp, last: pd.Timestamp) -> str:
    one_day = first.date() == last.date()
    return f"on {first:%Y-%m-%d}" if one_day else f"from {first:%Y-%m-%d} to {last:%Y-%m-%d}"


def periods(spans: np.ndarray, starts: pd.DatetimeIndex) -> str:
    """The dates of some `runs`, or of the longest if they are many."""
    if len(spans) <= MAX_PERIODS:
        return listing(dates(starts[first], starts[stop - 1]) for first, stop in spans)
    first, stop = spans[np.diff(spans).argmax()]
    return (
        f"in {len(spans):,} periods {dates(starts[spans[0, 0]], starts[spans[-1, 1] - 1])}, "
        f"the longest {dates(starts[first], starts[stop - 1])}"
    )
