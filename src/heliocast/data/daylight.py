"""The sun's height over each interval: good to half a degree, and quick for millions of rows."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pvlib import solarposition

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.sun import SAMPLES_AT_ONCE, SOLAR_CONSTANT, Site


@dataclass(frozen=True)
class Daylight:
    """The cosine of the zenith, or zero at night: its `mean` and `peak` in each interval."""

    mean: np.ndarray
    peak: np.ndarray

    @property
    def dark(self) -> np.ndarray:
        return self.peak == 0

    @property
    def extraterrestrial(self) -> np.ndarray:
        """Horizontal, in W/m², at the sun's mean distance."""
        return SOLAR_CONSTANT * self.mean


def daylight(site: Site, edges: pd.DatetimeIndex) -> Daylight:
    parts = ceil((edges[1] - edges[0]) / (10 * MINUTE)) if edges[1] - edges[0] < DAY / 2 else 72
    mean, peak = np.empty((2, len(edges) - 1))
    instants, chunk = edges.to_numpy("datetime64[us]"), SAMPLES_AT_ONCE // parts
    for first in range(0, len(mean), chunk):
        rows = slice(first, first + chunk)
        mean[rows], peak[rows] = _mean_and_peak(site, instants[first : rows.stop + 1], parts)
    return Daylight(mean, peak)


def _mean_and_peak(site: Site, edges: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    days = (edges - np.datetime64("1970-01-01")) / DAY.to_timedelta64()
    inner = days[:-1, None] + np.diff(days)[:, None] * np.arange(parts) / parts
    height = _height(site, np.append(inner, days[-1]))
    by_interval = np.lib.stride_tricks.sliding_window_view(height, parts + 1)[::parts]
    trapezoid = np.r_[0.5, np.ones(parts - 1), 0.5] / parts
    peak = np.maximum(height[:-1].reshape(-1, parts).max(axis=1), height[parts::parts])
    return by_interval @ trapezoid, peak


def _height(site: Site, days: np.ndarray) -> np.ndarray:
    """`days` count from 1970. The slow terms are found once a day, and interpolated."""
    whole = np.arange(int(days[0]) - 1, int(days[-1]) + 2)
    day_of_year = pd.DatetimeIndex(whole.astype("datetime64[D]")).day_of_year.to_numpy()
    declination, latitude = (
        solarposition.declination_spencer71(day_of_year),
        np.radians(site.latitude),
    )
    lead = solarposition.equation_of_time_spencer71(day_of_year) / 1440 + site.longitude / 360
    hour_angle = 2 * np.pi * (days % 1 + np.interp(days, whole, lead) - 0.5)
    level = np.interp(days, whole, np.sin(latitude) * np.sin(declination))
    swing = np.interp(days, whole, np.cos(latitude) * np.cos(declination))
    return np.maximum(level + swing * np.cos(hour_angle), 0)
