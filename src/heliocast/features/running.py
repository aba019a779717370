"""Running statistics that look back a fixed number of rows, and never ahead."""

from collections.abc import Mapping

import numpy as np

NEVER = 2**40


def last_row(present: np.ndarray) -> np.ndarray:
    """The latest row, up to each one, in which `present` holds; far below zero if none."""
    return np.maximum.accumulate(np.where(present, np.arange(len(present)), -NEVER))


def age_of_last(present: np.ndarray) -> np.ndarray:
    return np.arange(len(present)) - last_row(present)


def carry_forward(values: np.ndarray, limit: int, otherwise: float) -> np.ndarray:
    """Each NaN replaced by the last value, if that is at most `limit` rows old."""
    source = last_row(np.isfinite(values))
    fresh = np.arange(len(values)) - source <= limit
    return np.where(fresh, values[source.clip(0)], otherwise)


def shifted(values: np.ndarray, rows: int) -> np.ndarray:
    """The values of `rows` rows earlier."""
    result = np.full(len(values), np.nan)
    result[rows:] = values[: max(len(values) - rows, 0)]
    return result


def running_means(
    values: np.ndarray, weight: np.ndarray, windows: Mapping[str, int]
) -> dict[str, np.ndarray]:
    """The weighted mean of the known values among the last rows, for each length of window."""
    known = np.isfinite(values)
    totals = np.cumsum([np.where(known, values * weight, 0), known * weight], axis=1)
    means = {}
    for name, rows in windows.items():
        total, count = np.hstack([totals[:, :rows], totals[:, rows:] - totals[:, :-rows]])
        means[name] = total / np.where(count > 1e-3, count, np.nan)
    return means
