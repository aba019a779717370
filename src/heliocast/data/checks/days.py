"""Folds a series into a matrix with one row for each solar day, as the checks need it."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.data.daylight import Daylight

MIN_CELL = 10 * MINUTE  # shorter cells would only add the spikes of passing clouds
MAX_TIMING_STEP = 3 * HOUR  # coarser data show no dawn, dusk or night
MIN_LOCAL_DAY = 0.9 * DAY  # summer time makes a day of 23 hours
TWILIGHT = 2 * HOUR  # this much of each night is not counted as dark
NOISE_QUANTILE = 0.6  # this quantile of a night's changes from cell to cell is its noise

# A clear sky in the form of Haurwitz (1945), which needs nothing but the sun's height.
CLEAR_TRANSMITTANCE = 0.807
CLEAR_EXTINCTION = 0.059  # per air mass
DAILY_CLEAR_TRANSMITTANCE = 0.73
GAIN_PER_METRE = 5e-5  # the clear sky is brighter by this fraction for each metre of altitude
ORBIT_AMPLITUDE = 0.033  # the share by which the sun's distance changes its irradiance


@dataclass(frozen=True)
class Days:
    """A series as a matrix of days by cells. A day runs from one mean solar midnight to the next.

    A cell is an interval of about ten minutes or more: one row of the series, or the mean of
    several if they are short.

    Attributes:
        values: Cell means in the target's unit and NaN where missing, shape (days, cells).
        cos_zenith: Its mean in each cell, and 0 at night, of the same shape.
        clear_sky: The clear-sky GHI in W/m², of the same shape.
        dates: The middle of each day, in local time.
        step: The length of a cell.
        first_row: The row of the series at which the first cell begins.
        rows_per_cell: The rows of the series in each cell.
    """

    values: np.ndarray
    cos_zenith: np.ndarray
    clear_sky: np.ndarray
    dates: pd.DatetimeIndex
    step: pd.Timedelta
    first_row: int
    rows_per_cell: int

    @property
    def cells_per_day(self) -> int:
        return self.values.shape[1]

    @property
    def step_hours(self) -> float:
        return self.step / HOUR

    @property
    def shows_timing(self) -> bool:
        """Whether the cells are short enough to show dawn, dusk and night."""
        return self.step <= MAX_TIMING_STEP

    @cached_property
    def peak(self) -> np.ndarray:
        """Each day's highest value, and NaN if it has none."""
        return np.fmax.reduce(self.values, axis=1)

    @cached_property
    def night_level(self) -> np.ndarray:
        """The highest reading of each night."""
        return self._night_quantile(np.nan_to_num(self.values), 1.0)

    @cached_property
    def night_noise(self) -> np.ndarray:
        """The typical change from one cell to the next in each night."""
        changes = np.abs(np.diff(self.values, axis=1, append=np.nan))
        return self._night_quantile(np.nan_to_num(changes), NOISE_QUANTILE)

    @cached_property
    def hourly(self) -> "Days":
        """The same days in cells of about an hour, unless the cells are longer already."""
        merged = _steps_per_cell(self.step, HOUR)
        return replace(
            self,
            values=_cell_means(self.values, merged),
            cos_zenith=_cell_means(self.cos_zenith, merged),
            clear_sky=_cell_means(self.clear_sky, merged),
            step=merged * self.step,
            rows_per_cell=merged * self.rows_per_cell,
        )

    def _night_quantile(self, values: np.ndarray, level: float) -> np.ndarray:
        """A quantile of each night, or 0 where there is no night.

        The night is taken to be the day's lowest values, so that a wrong clock does not matter.
        """
        night_cells = (self.cos_zenith == 0).sum(axis=1) - max(TWILIGHT // self.step, 1)
        rank = np.ceil(level * night_cells).astype(int) - 1
        at_rank = np.sort(values, axis=1)[np.arange(len(values)), rank.clip(0)]
        return np.where(rank >= 0, at_rank, 0)


def by_days(values: np.ndarray, sun: Daylight, edges: pd.DatetimeIndex, site: Site) -> Days:
    """Fold a regular series, shape (rows,), into solar days.

    Its `edges` must reach a day past the data on each side, because incomplete days are left out.
    """
    step = edges[1] - edges[0]
    if step >= MIN_LOCAL_DAY:
        step = DAY
        first_row = 0
    else:
        solar_start = edges[:1].tz_convert(None)[0] + site.longitude / 15 * HOUR
        first_row = ceil((solar_start.ceil("D") - solar_start) / step)
    rows_per_day = DAY // step
    rows_per_cell = _steps_per_cell(step, MIN_CELL)
    day_count = (len(values) - first_row) // rows_per_day
    rows = slice(first_row, first_row + day_count * rows_per_day)

    dates = (edges[rows][::rows_per_day] + DAY / 2).tz_convert(site.local_timezone)
    means = _cell_means(values[rows].reshape(-1, rows_per_day), rows_per_cell)
    cos_zenith = _cell_means(sun.mean[rows].reshape(-1, rows_per_day), rows_per_cell)
    clear_sky = _clear_sky_ghi(cos_zenith, dates, site.altitude, is_daily=step == DAY)
    return Days(means, cos_zenith, clear_sky, dates, rows_per_cell * step, first_row, rows_per_cell)


def earlier(by_day: np.ndarray, first: int, last: int) -> np.ndarray:
    """For each day, the values from `first` to `last` days before it, along a new last axis.

    `earlier(peak, 7, 1)` has the shape (days, 7): the week before each day, NaN before the start.
    """
    padding = np.full((first, *by_day.shape[1:]), np.nan)
    padded = np.concatenate([padding, by_day])
    return np.lib.stride_tricks.sliding_window_view(padded, first - last + 1, axis=0)[: len(by_day)]


def quantile(values: np.ndarray, level: float, min_count: int = 1) -> np.ndarray:
    """As `np.nanquantile(method="lower")` along the last axis, but far quicker.

    It is NaN where there are fewer than `min_count` values.
    """
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    rank = (level * (count - 1)).astype(int)
    at_rank = np.take_along_axis(np.sort(values), rank, axis=-1)
    return np.where(count >= min_count, at_rank, np.nan)[..., 0]


def _clear_sky_ghi(
    cos_zenith: np.ndarray, dates: pd.DatetimeIndex, altitude: float, is_daily: bool
) -> np.ndarray:
    orbit = 1 + ORBIT_AMPLITUDE * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365)
    normal = SOLAR_CONSTANT * orbit[:, None] * (1 + GAIN_PER_METRE * altitude)
    if is_daily:
        return normal * DAILY_CLEAR_TRANSMITTANCE * cos_zenith
    transmittance = CLEAR_TRANSMITTANCE * np.exp(-CLEAR_EXTINCTION / cos_zenith.clip(1e-3))
    return normal * transmittance * cos_zenith


def _steps_per_cell(step: pd.Timedelta, cell: pd.Timedelta) -> int:
    """The most steps that fit into `cell` and divide a day."""
    per_day = DAY // step
    return next(count for count in range(max(cell // step, 1), 0, -1) if per_day % count == 0)


def _cell_means(values: np.ndarray, count: int) -> np.ndarray:
    """The mean of every `count` columns, without NaN."""
    if count == 1:
        return values
    values = values.reshape(len(values), values.shape[1] // count, count)
    present = ~np.isnan(values)
    ones = np.ones(count)  # a product with these is quicker than a sum over a short axis
    with np.errstate(invalid="ignore"):
        return (np.where(present, values, 0) @ ones) / (present @ ones)
