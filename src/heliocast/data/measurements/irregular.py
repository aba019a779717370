"""Rows that come at any time, as time-weighted means. Times are in seconds.

An interval's mean rests only on rows up to its end, so a later row never changes it.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.sun import Site
from heliocast.data.daylight import daylight
from heliocast.data.measurements.averaging import MIN_COVERAGE
from heliocast.data.measurements.grid import DAY_SECONDS, distance_to_grid, steady_runs
from heliocast.data.tables.files import MAX_INTERVALS, require_within

REGULAR, MIXED, IRREGULAR = "regular", "mixed", "irregular"
STEPS = (900, 1800, 3600, 10_800)
MIN_ROWS = 10
MIN_CROWDED_ROWS, MIN_CROWDED_SHARE = 5, 0.005
MIN_HOLD = 1800
MAX_OFF_GRID = 30
LOW_SUN = 0.15  # the cosine of the zenith
DECIMALS = 6  # so that the means of equal values are equal


def can_resample(timestamps: np.ndarray) -> bool:
    distances = np.diff(np.unique(timestamps))
    return len(distances) >= MIN_ROWS and np.median(distances) <= STEPS[-1]


def fits_steps(timestamps: np.ndarray, widths: np.ndarray, strict: bool) -> bool:
    """Whether each row can stand for an interval of its width, though it may be a little off.

    Not if rows crowd into intervals (if `strict`, any at all), or if most intervals have no row.
    Two rows a moment apart are no crowd, because overlapping exports give such pairs.
    """
    steps = np.diff(timestamps) / widths[1:]
    if (steps >= 1).all() and 2 * (steps == 1).sum() >= len(steps):
        return True
    apart = steps * widths[1:] >= 1
    steps, widths = steps[apart], widths[1:][apart]
    close = steps <= 0.25
    crowded = (~close & (steps < 0.7)).sum() + (close[1:] & close[:-1]).sum()
    if crowded >= (1 if strict else max(MIN_CROWDED_ROWS, MIN_CROWDED_SHARE * len(steps))):
        return False
    has_gaps = (steps % 1 == 0).all() and widths.min(initial=DAY_SECONDS) >= 300
    return bool(has_gaps or (np.abs(steps[~close] - 1) <= 0.3).sum() >= 0.5 * (~close).sum())


def steady_step(timestamps: np.ndarray) -> int | None:
    """The step of any regular rows that set the grid: coarse ones, or those of most of the time."""
    distances = np.diff(np.unique(timestamps)).round()
    runs = steady_runs(distances)
    steps, lengths = distances[runs[:, 0]], np.diff(runs)[:, 0]
    if not len(steps):
        return None
    if steps.max() >= STEPS[0]:
        return int(steps.max())
    covered = pd.Series(steps * lengths).groupby(steps).sum()
    most = covered.max() > 0.5 * distances[distances <= STEPS[-1]].sum()
    return int(covered.index[int(covered.argmax())]) if most else None


def default_step(timestamps: np.ndarray) -> int:
    """The finest usual step that most rows can fill."""
    distances = np.diff(np.unique(timestamps))
    typical = np.median(distances) if len(distances) else 0
    return next((step for step in STEPS if step >= typical), STEPS[-1])


@dataclass(frozen=True)
class Resampler:
    """Means over the intervals of `step` seconds that have an edge at `phase`."""

    step: int
    phase: int
    site: Site

    @property
    def hold(self) -> int:
        """How long a value lasts if no row follows."""
        return max(MIN_HOLD, self.step)

    def interval_ends(self, timestamps: np.ndarray, to_end: float) -> np.ndarray:
        """The end of each row's interval, if it and the row before lie on the grid. Else NaN."""
        ends = timestamps + to_end * self.step
        on_grid = distance_to_grid(ends, self.phase, self.step) <= min(
            0.1 * self.step, MAX_OFF_GRID
        )
        spaced = np.diff(timestamps, prepend=-np.inf) >= 0.8 * self.step
        spaced[1:] &= on_grid[:-1]
        edges = np.round((ends - self.phase) / self.step) * self.step + self.phase
        return np.where(on_grid & spaced, edges, np.nan)

    def means(
        self, samples: pd.DataFrame, ends: np.ndarray, backward: bool, until: float | None
    ) -> pd.DataFrame:
        """The complete intervals, indexed by the number of their last edge.

        Args:
            samples: Sorted, with a distinct `timestamp`, a `value` and a `conflict` in each row.
            ends: From `interval_ends`. Every other row holds from its timestamp until the next.
            backward: Whether a value is the mean since the row before, as a counter gives it. It
                then also holds back to that row, within the interval in which it becomes known.
            until: The present, if it is later than the last row.
        """
        times, is_interval = samples["timestamp"].to_numpy(), ~np.isnan(ends)
        starts = times
        if backward:
            edges = (np.ceil((times - self.phase) / self.step) - 1) * self.step + self.phase
            starts = np.maximum(np.r_[times[0], times[:-1]], edges)
        starts = np.maximum.accumulate(np.where(is_interval, ends - self.step, starts))
        expiry = np.where(is_interval, ends, times + self.hold)
        # A logger that writes only changes is silent all night.
        is_zero = (samples["value"].to_numpy() <= 0) & ~is_interval
        stops = np.minimum(
            np.r_[starts[1:], np.inf], np.where(is_zero, times + DAY_SECONDS, expiry)
        )
        row, cell = self._pieces(starts, stops)
        left = (cell - 1) * self.step + self.phase
        if is_zero.any():
            expiry = np.where(is_zero[row] & self._is_dim(cell), np.inf, expiry[row])
        else:
            expiry = expiry[row]
        stop = np.minimum(np.minimum(stops[row], expiry), left + self.step)
        weight = (stop - np.maximum(starts[row], left)).clip(0)

        cells, piece_cell = np.unique(cell, return_inverse=True)
        means = {}
        for name in samples.columns.drop(["timestamp", "conflict"]):
            values = samples[name].to_numpy(float)[row]
            covered = np.bincount(piece_cell, weight * ~np.isnan(values), len(cells))
            total = np.bincount(piece_cell, weight * np.nan_to_num(values), len(cells))
            covered = np.where(covered >= MIN_COVERAGE * self.step, covered, np.nan)
            means[name] = (total / covered).round(DECIMALS)
        conflicts = np.bincount(piece_cell, samples["conflict"].to_numpy(float)[row], len(cells))
        known = max(np.where(is_interval, ends, times).max(), until or -np.inf)
        result = pd.DataFrame(means | {"conflict": conflicts > 0}, cells)
        return result[cells * self.step + self.phase <= known]

    def _pieces(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the interval of each overlap between the two."""
        first = np.floor((starts - self.phase) / self.step).astype(int)
        counts = (np.ceil((stops - self.phase) / self.step).astype(int) - first).clip(0)
        require_within(max(counts.sum(), first[-1] - first[0]), MAX_INTERVALS, "intervals")
        row = np.repeat(np.arange(len(starts)), counts)
        return row, first[row] + 1 + np.arange(len(row)) - (counts.cumsum() - counts)[row]

    def _is_dim(self, cells: np.ndarray) -> np.ndarray:
        """Whether the sun is down or low. It is found by the quarter hour, whatever the step."""
        quarters = (((cells - 0.5) * self.step + self.phase) // STEPS[0]).astype(int)
        seconds = np.arange(quarters.min(), quarters.max() + 2) * STEPS[0]
        sun = daylight(self.site, pd.to_datetime(seconds, unit="s", utc=True))
        return sun.mean[quarters - quarters.min()] < LOW_SUN
