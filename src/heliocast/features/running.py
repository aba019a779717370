"""Running statistics that look back a fixed number of rows, and never ahead."""

from collections.abc import Mapping

import numpy as np

NEVER = 2**40  # the age, in rows, of something that has not happened
MIN_WEIGHT = 1e-3  # a window whose weights sum to less has no mean


def last_row(present: np.ndarray) -> np.ndarray:
    """The latest row, up to each one, in which `present` holds; far below zero if none."""
    return np.maximum.accumulate(np.where(present, np.arange(len(present)), -NEVER))


def age_of_last(present: np.ndarray) -> np.ndarray:
    """For each row, how many rows ago the mask `present` last held: 0 where it holds."""
    return np.arange(len(present)) - last_row(present)


def carry_forward(values: np.ndarray, limit: int, otherwise: float) -> np.ndarray:
    """Each NaN replaced by the last value if that is at most `limit` rows old, or `otherwise`."""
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
    """Weighted means of the known values up to each row, one array for each named window.

    `windows` gives the lengths in rows. A mean is NaN where its window holds nothing.
    """
    known = np.isfinite(values)
    cumulative = np.cumsum([np.where(known, values * weight, 0), known * weight], axis=1)
    means = {}
    for name, rows in windows.items():
        full_windows = cumulative[:, rows:] - cumulative[:, :-rows]
        total, total_weight = np.hstack([cumulative[:, :rows], full_windows])
        means[name] = total / np.where(total_weight > MIN_WEIGHT, total_weight, np.nan)
    return means
