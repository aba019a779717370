"""Running statistics that look back a fixed number of rows, and never ahead."""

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


def running_sums(values: np.ndarray, windows: list[int]) -> list[np.ndarray]:
    """The sum of the last rows, for each length of window. NaN counts as zero."""
    total = np.cumsum(np.where(np.isnan(values), 0, values))
    return [np.concatenate([total[:rows], total[rows:] - total[:-rows]]) for rows in windows]
