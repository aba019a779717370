"""The sun's height over each interval: good to half a degree, and quick for millions of rows."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pvlib import solarposition

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.sun import SAMPLES_AT_ONCE, SOLAR_CONSTANT, Site

SAMPLE_SPACING = 10 * MINUTE  # the sun's position is sampled this often within an interval
PARTS_PER_DAY = 72  # an interval of half a day or more is cut into this many parts instead


@dataclass(frozen=True)
class Daylight:
    """The cosine of the zenith, or zero at night: its `mean` and `peak` in each interval."""

    mean: np.ndarray
    peak: np.ndarray

    @property
    def dark(self) -> np.ndarray:
        """Whether the sun is down for the whole interval."""
        return self.peak == 0

    @property
    def extraterrestrial(self) -> np.ndarray:
        """The horizontal extraterrestrial irradiance in W/m², at the sun's mean distance."""
        return SOLAR_CONSTANT * self.mean


def daylight(site: Site, edges: pd.DatetimeIndex) -> Daylight:
    """The sun's height in each interval between consecutive `edges`."""
    step = edges[1] - edges[0]
    parts = ceil(step / SAMPLE_SPACING) if step < DAY / 2 else PARTS_PER_DAY
    instants = edges.to_numpy("datetime64[us]")
    mean = np.empty(len(edges) - 1)
    peak = np.empty(len(edges) - 1)
    rows_at_once = SAMPLES_AT_ONCE // parts
    for first in range(0, len(mean), rows_at_once):
        stop = first + rows_at_once
        mean[first:stop], peak[first:stop] = _mean_and_peak(site, instants[first : stop + 1], parts)
    return Daylight(mean, peak)


def _mean_and_peak(site: Site, edges: np.ndarray, parts: int) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's mean and highest cos(zenith), sampled at the edges of its equal `parts`."""
    days = (edges - np.datetime64("1970-01-01")) / DAY.to_timedelta64()
    part_starts = days[:-1, None] + np.diff(days)[:, None] * np.arange(parts) / parts
    samples = _cos_zenith(site, np.append(part_starts, days[-1]))
    by_interval = np.lib.stride_tricks.sliding_window_view(samples, parts + 1)[::parts]
    trapezoid_weights = np.r_[0.5, np.ones(parts - 1), 0.5] / parts
    at_end = samples[parts::parts]
    peak = np.maximum(samples[:-1].reshape(-1, parts).max(axis=1), at_end)
    return by_interval @ trapezoid_weights, peak


def _cos_zenith(site: Site, days: np.ndarray) -> np.ndarray:
    """cos(zenith), or 0 at night, at times in days since 1970.

    The declination and the equation of time change slowly, so they are computed once a day.
    """
    whole_days = np.arange(int(days[0]) - 1, int(days[-1]) + 2)
    day_of_year = pd.DatetimeIndex(whole_days.astype("datetime64[D]")).day_of_year.to_numpy()
    declination = solarposition.declination_spencer71(day_of_year)
    latitude = np.radians(site.latitude)
    equation_of_time = solarposition.equation_of_time_spencer71(day_of_year) / 1440  # days
    ahead_of_utc = np.interp(days, whole_days, equation_of_time + site.longitude / 360)
    hour_angle = 2 * np.pi * (days % 1 + ahead_of_utc - 0.5)
    sines = np.interp(days, whole_days, np.sin(latitude) * np.sin(declination))
    cosines = np.interp(days, whole_days, np.cos(latitude) * np.cos(declination))
    return np.maximum(sines + cosines * np.cos(hour_angle), 0)
