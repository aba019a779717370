"""Averages a series to a longer step, such as minutes to hours, with care for its gaps."""

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.data.daylight import Daylight

MIN_COVERAGE = 0.8  # this share of an interval must have values


class Averager:
    """Averages samples over longer intervals. A sample belongs to the interval in which it ends.

    Args:
        fine: The edges of the samples, shape (samples + 1,).
        edges: Those of the longer intervals, which must lie within `fine`.
        sun: The sun's height in each sample.
    """

    def __init__(self, fine: pd.DatetimeIndex, edges: pd.DatetimeIndex, sun: Daylight) -> None:
        self.bounds = fine[1:].searchsorted(edges, side="right")
        self.dark = sun.dark
        # Over hours, a missing noon matters more than a missing dawn.
        self.weight = sun.mean if edges[1] - edges[0] > HOUR else ~self.dark

    def reduce(self, operation: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Combine each interval's samples, as with `np.add` or `np.maximum`."""
        return operation.reduceat(values[: self.bounds[-1]], self.bounds[:-1])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean of the values that are there."""
        present = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            return self._sum(values, present) / self._sum(present, present)

    def irradiance(self, values: np.ndarray) -> np.ndarray:
        """The mean of a solar quantity, such as GHI or power, allowing for missing samples.

        Missing dark samples count as zero, and missing daylight is like the daylight present.

        NaN where less than MIN_COVERAGE of the daylight is present, or no sample at all.
        """
        present = ~np.isnan(values)
        daylight = self.reduce(np.add, self.weight)
        covered = self._sum(self.weight, present)
        scale_up = np.divide(daylight, covered, out=np.ones(len(daylight)), where=covered > 0)
        total = self._sum(values, present & self.dark)
        total += scale_up * self._sum(values, present & ~self.dark)
        enough = (covered >= MIN_COVERAGE * daylight - 1e-9) & self.reduce(np.logical_or, present)
        return np.where(enough, total / np.diff(self.bounds), np.nan)

    def _sum(self, values: np.ndarray, where: np.ndarray) -> np.ndarray:
        return self.reduce(np.add, np.where(where, values, values.dtype.type(0)))
