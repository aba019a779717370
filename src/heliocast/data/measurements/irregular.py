"""Averages rows that come at any time, such as a log of changes, over regular intervals.

`fits_steps` tells whether a file needs this, and `Resampler` does it. Times are in seconds.
An interval's mean rests only on rows up to its end, so a later row never changes it.

The `ends` of rows are those of their intervals, for any rows that are regular after all. A `cell`
is an interval of the grid, numbered by its last edge.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.sun import Site
from heliocast.data.daylight import daylight
from heliocast.data.findings import runs
from heliocast.data.measurements.averaging import MIN_COVERAGE
from heliocast.data.measurements.grid import (
    DAY_SECONDS,
    MAX_COARSER_SHARE,
    STEADY_RUN,
    distance_to_grid,
    steady_runs,
)
from heliocast.data.tables.files import MAX_INTERVALS, require_within

# How a file was sampled.
REGULAR = "regular"
MIXED = "mixed"
IRREGULAR = "irregular"
CHANGES = "changes"  # regular, but without the rows that would repeat a value

QUARTER_HOUR = 900
STEPS = (QUARTER_HOUR, 1800, 3600, 10_800)  # irregular rows are averaged to one of these
MIN_ROWS = 10

# Distances between rows, in steps.
MAX_PAIR_STEPS = 0.25
MAX_CROWDED_STEPS = 0.7
STEP_TOLERANCE = 0.3
MIN_INTERVAL_STEPS = 0.8  # a row nearer to the one before it is not an interval's mean
MAX_OFF_GRID_STEPS = 0.1
MAX_OFF_GRID_SECONDS = 30

MIN_CROWDED_ROWS = 5
MIN_CROWDED_SHARE = 0.005  # of the rows
MIN_GAPPY_STEP = 300  # seconds; a log of changes can lie on a finer grid by its rounding alone
MIN_HOLD_SECONDS = 1800
MAX_LIMIT_SECONDS = 12 * 3600  # the longest that a plant can stay at its inverter's limit
LOW_SUN_COS_ZENITH = 0.15
DECIMALS = 6  # so that the means of equal values are equal


def can_resample(timestamps: np.ndarray) -> bool:
    """Whether there are enough rows, and near enough to each other, to average."""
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
    distinct = steps * widths[1:] >= 1  # a second or more apart
    steps = steps[distinct]
    widths = widths[1:][distinct]
    paired = steps <= MAX_PAIR_STEPS
    three_at_once = paired[1:] & paired[:-1]
    crowded_rows = (~paired & (steps < MAX_CROWDED_STEPS)).sum() + three_at_once.sum()
    too_many = 1 if strict else max(MIN_CROWDED_ROWS, MIN_CROWDED_SHARE * len(steps))
    if crowded_rows >= too_many:
        return False
    on_grid_with_gaps = (steps % 1 == 0).all() and (widths >= MIN_GAPPY_STEP).all()
    one_step_apart = np.abs(steps[~paired] - 1) <= STEP_TOLERANCE
    return bool(on_grid_with_gaps or one_step_apart.sum() >= len(one_step_apart) / 2)


def coarse_part_step(timestamps: np.ndarray) -> int | None:
    """The step of a long part with coarse rows, such as hourly means, which may lack the nights."""
    distances = np.diff(timestamps).round()
    long_runs = runs(distances >= STEPS[0])
    long_runs = long_runs[np.diff(long_runs)[:, 0] >= STEADY_RUN]
    for step in STEPS:
        seconds = 0
        for first, stop in long_runs:
            part = distances[first:stop]
            if (part == step).sum() >= max(STEADY_RUN, len(part) / 2):
                seconds += part[(part % step == 0) & (part <= DAY_SECONDS)].sum()
        if seconds and seconds >= MAX_COARSER_SHARE * np.ptp(timestamps):
            return step
    return None


def steady_step(timestamps: np.ndarray, is_polled: bool) -> int | None:
    """The step of any regular rows that set the grid: coarse ones, or those of most of the time.

    If a log of changes `is_polled` at a short step, its rows do not count as intervals.
    """
    distances = np.diff(np.unique(timestamps)).round()
    steady = steady_runs(distances)
    steps = distances[steady[:, 0]]
    lengths = np.diff(steady)[:, 0]
    if len(steps) and steps.max() >= STEPS[0]:
        return int(steps.max())
    if coarse_step := coarse_part_step(np.unique(timestamps)):
        return coarse_step
    if is_polled or not len(steps):
        return None
    seconds_by_step = pd.Series(steps * lengths).groupby(steps).sum()
    if seconds_by_step.max() > distances[distances <= STEPS[-1]].sum() / 2:
        return int(seconds_by_step.index[int(seconds_by_step.argmax())])
    return None


def default_step(timestamps: np.ndarray) -> int:
    """The finest usual step that most rows can fill."""
    distances = np.diff(np.unique(timestamps))
    typical = np.median(distances) if len(distances) else 0
    return next((step for step in STEPS if step >= typical), STEPS[-1])


@dataclass(frozen=True)
class Resampler:
    """Means over the intervals of `step` seconds that have an edge at `phase`.

    With `intervals_last`, a row that is an interval's mean also holds until the next row.
    """

    step: int
    phase: int
    site: Site
    intervals_last: bool = False

    @property
    def hold(self) -> int:
        """For how many seconds a value lasts if no row follows."""
        return max(MIN_HOLD_SECONDS, self.step)

    def interval_ends(self, timestamps: np.ndarray, to_end: float) -> np.ndarray:
        """The end of each row's interval, if it and the row before lie on the grid. Else NaN."""
        ends = timestamps + to_end * self.step
        tolerance = min(MAX_OFF_GRID_STEPS * self.step, MAX_OFF_GRID_SECONDS)
        on_grid = distance_to_grid(ends, self.phase, self.step) <= tolerance
        spaced = np.diff(timestamps, prepend=-np.inf) >= MIN_INTERVAL_STEPS * self.step
        spaced[1:] &= on_grid[:-1]
        edges = np.round((ends - self.phase) / self.step) * self.step + self.phase
        return np.where(on_grid & spaced, edges, np.nan)

    def means(
        self,
        samples: pd.DataFrame,
        ends: np.ndarray,
        at_limit: np.ndarray,
        backward: bool,
        until: float | None,
    ) -> pd.DataFrame:
        """The complete intervals, indexed by the number of their last edge.

        Args:
            samples: Sorted, with a distinct `timestamp`, a `value` and a `conflict` in each row.
            ends: From `interval_ends`. Every other row holds from its timestamp until the next.
            at_limit: The rows in which a plant is at its inverter's limit.
            backward: Whether a value is the mean since the row before, as a counter gives it. It
                then also holds back to that row, within the interval in which it becomes known.
            until: The present, if it is later than the last row.
        """
        times = samples["timestamp"].to_numpy()
        is_interval = ~np.isnan(ends)

        # The time for which each row's value holds.
        starts = times
        if backward:
            edges = (np.ceil((times - self.phase) / self.step) - 1) * self.step + self.phase
            starts = np.maximum(np.r_[times[0], times[:-1]], edges)
        starts = np.maximum.accumulate(np.where(is_interval, ends - self.step, starts))
        lasts = ~is_interval | self.intervals_last
        expiry = np.where(lasts, np.fmax(times, ends) + self.hold, ends)
        # A logger that writes only changes is silent all night, and while a plant is at its limit.
        # So a zero holds under a low sun, and the limit under a high one.
        is_zero = (samples["value"].to_numpy() <= 0) & lasts
        at_limit = at_limit & lasts
        latest_stop = np.where(is_zero, times + DAY_SECONDS, expiry)
        latest_stop = np.where(at_limit, times + MAX_LIMIT_SECONDS, latest_stop)
        stops = np.minimum(np.r_[starts[1:], np.inf], latest_stop)

        # That time, cut into one piece for each interval that it overlaps.
        row, cell = self._pieces(starts, stops)
        cell_start = (cell - 1) * self.step + self.phase
        piece_expiry = expiry[row]
        if is_zero.any() or at_limit.any():
            holds_on = np.where(self._is_dim(cell), is_zero[row], at_limit[row])
            piece_expiry = np.where(holds_on, np.inf, piece_expiry)
        piece_start = np.maximum(starts[row], cell_start)
        piece_stop = np.minimum(np.minimum(stops[row], piece_expiry), cell_start + self.step)
        seconds = (piece_stop - piece_start).clip(0)

        cells, piece_cell = np.unique(cell, return_inverse=True)
        means = {}
        for name in samples.columns.drop(["timestamp", "conflict"]):
            values = samples[name].to_numpy(float)[row]
            covered = np.bincount(piece_cell, seconds * ~np.isnan(values), len(cells))
            total = np.bincount(piece_cell, seconds * np.nan_to_num(values), len(cells))
            covered = np.where(covered >= MIN_COVERAGE * self.step, covered, np.nan)
            means[name] = (total / covered).round(DECIMALS)
        conflicts = np.bincount(piece_cell, samples["conflict"].to_numpy(float)[row], len(cells))
        known_until = max(np.where(is_interval, ends, times).max(), until or -np.inf)
        result = pd.DataFrame(means | {"conflict": conflicts > 0}, cells)
        return result[cells * self.step + self.phase <= known_until]

    def _pieces(self, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The row and the interval of each overlap between the two."""
        first = np.floor((starts - self.phase) / self.step).astype(int)
        counts = (np.ceil((stops - self.phase) / self.step).astype(int) - first).clip(0)
        require_within(max(counts.sum(), first[-1] - first[0]), MAX_INTERVALS, "intervals")
        row = np.repeat(np.arange(len(starts)), counts)
        first_piece = counts.cumsum() - counts
        place_in_row = np.arange(len(row)) - first_piece[row]
        return row, first[row] + 1 + place_in_row

    def _is_dim(self, cells: np.ndarray) -> np.ndarray:
        """Whether the sun is down or low. It is found by the quarter hour, whatever the step."""
        quarters = (((cells - 0.5) * self.step + self.phase) // QUARTER_HOUR).astype(int)
        seconds = np.arange(quarters.min(), quarters.max() + 2) * QUARTER_HOUR
        sun = daylight(self.site, pd.to_datetime(seconds, unit="s", utc=True))
        return sun.mean[quarters - quarters.min()] < LOW_SUN_COS_ZENITH
