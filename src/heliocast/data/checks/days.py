"""A series laid out by solar days, as the checks against the sun need it."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.data.daylight import Daylight

MIN_CELL = 10 * MINUTE  # finer samples only add the spikes of passing clouds
MAX_TIMED_STEP = 3 * HOUR  # coarser data show no dawn, dusk or night
TWILIGHT = 2 * HOUR  # of each night
GAIN_PER_METRE = 5e-5  # of the clear sky, with altitude


@dataclass(frozen=True)
class Days:
    """A series in cells, from one mean solar midnight to the next.

    Attributes:
        values: Cell means in the target's unit and NaN where missing, shape (days, cells).
        height: The mean cosine of the zenith, of the same shape.
        clear_sky: The clear-sky GHI in W/m², of the same shape.
        dates: The middle of each day, in local time.
        step: The length of a cell.
        first, parts: The series' row at which the cells begin, and its rows in each cell.
    """

    values: np.ndarray
    height: np.ndarray
    clear_sky: np.ndarray
    dates: pd.DatetimeIndex
    step: pd.Timedelta
    first: int
    parts: int

    @property
    def timed(self) -> bool:
        return self.step <= MAX_TIMED_STEP

    @cached_property
    def peak(self) -> np.ndarray:
        return np.fmax.reduce(self.values, axis=1)

    @cached_property
    def floor(self) -> np.ndarray:
        """The highest reading of each night, which is found by its darkness, not by the clock."""
        return self._of_night(np.nan_to_num(self.values), share=1.0)

    @cached_property
    def noise(self) -> np.ndarray:
        """The typical change from one cell to the next in each night."""
        changes = np.abs(np.diff(self.values, axis=1, append=np.nan))
        return self._of_night(np.nan_to_num(changes), share=0.6)

    @cached_property
    def hourly(self) -> "Days":
        parts = _parts(self.step, HOUR)
        values, height, clear = (
            _means(a, parts) for a in (self.values, self.height, self.clear_sky)
        )
        step = parts * self.step
        return Days(values, height, clear, self.dates, step, self.first, parts * self.parts)

    def _of_night(self, values: np.ndarray, share: float) -> np.ndarray:
        cells = (self.height == 0).sum(axis=1) - max(TWILIGHT // self.step, 1)
        rank = np.ceil(share * cells).astype(int) - 1
        ranked = np.sort(values, axis=1)[np.arange(len(values)), rank.clip(0)]
        return np.where(rank >= 0, ranked, 0)


def by_days(values: np.ndarray, sun: Daylight, edges: pd.DatetimeIndex, site: Site) -> Days:
    """`edges` must reach a day past the data on each side, because part days are left out."""
    step = edges[1] - edges[0] if edges[1] - edges[0] < 0.9 * DAY else DAY
    solar = edges[:1].tz_convert(None)[0] + site.longitude / 15 * HOUR
    per_day, parts = DAY // step, _parts(step, MIN_CELL)
    first = ceil((solar.ceil("D") - solar) / step) if step < DAY else 0
    rows = slice(first, first + (len(values) - first) // per_day * per_day)
    dates = (edges[rows][::per_day] + DAY / 2).tz_convert(site.local_timezone)
    means, height = (_means(a[rows].reshape(-1, per_day), parts) for a in (values, sun.mean))
    nearness = 1 + 0.033 * np.cos(2 * np.pi * dates.day_of_year.to_numpy() / 365)
    normal = SOLAR_CONSTANT * nearness[:, None] * (1 + GAIN_PER_METRE * site.altitude)
    # The form of Haurwitz (1945), which needs nothing but the sun's height.
    share = 0.807 * np.exp(-0.059 / height.clip(1e-3)) if step < DAY else 0.73
    return Days(means, height, normal * share * height, dates, parts * step, first, parts)


def earlier(by_day: np.ndarray, first: int, last: int) -> np.ndarray:
    """Each day's values from `first` to `last` days before it, along a new last axis."""
    padding = np.full((first, *by_day.shape[1:]), np.nan)
    padded = np.concatenate([padding, by_day])
    return np.lib.stride_tricks.sliding_window_view(padded, first - last + 1, axis=0)[: len(by_day)]


def quantile(values: np.ndarray, level: float, min_count: int = 1) -> np.ndarray:
    """Along the last axis, without NaN and rounded down. Far quicker than `np.nanquantile`."""
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    found = np.take_along_axis(np.sort(values), (level * (count - 1)).astype(int), axis=-1)
    return np.where(count >= min_count, found, np.nan)[..., 0]


def _parts(step: pd.Timedelta, cell: pd.Timedelta) -> int:
    """The most steps that fit into `cell` and divide a day."""
    per_day = DAY // step
    return next(parts for parts in range(max(cell // step, 1), 0, -1) if per_day % parts == 0)


def _means(values: np.ndarray, parts: int) -> np.ndarray:
    if parts == 1:
        return values
    values = values.reshape(len(values), values.shape[1] // parts, parts)
    present, ones = ~np.isnan(values), np.ones(parts)
    with np.errstate(invalid="ignore"):
        return (np.where(present, values, 0) @ ones) / (present @ ones)
