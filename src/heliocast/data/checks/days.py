"""A series laid out by solar days, as the checks against the sun need it."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.data.daylight import Daylight

FINEST_STEP = 10 * MINUTE


@dataclass(frozen=True)
class Days:
    """Arrays of days by intervals, from one mean solar midnight to the next.

    `ghi` is NaN where missing, and `height` is the mean cosine of the zenith.
    """

    ghi: np.ndarray
    height: np.ndarray
    dates: pd.DatetimeIndex
    step: pd.Timedelta

    @property
    def clear_sky(self) -> np.ndarray:
        """The form of Haurwitz (1945), which needs nothing but the sun's height."""
        return 0.807 * SOLAR_CONSTANT * self.height * np.exp(-0.059 / self.height.clip(1e-3))

    @property
    def peak(self) -> np.ndarray:
        return np.fmax.reduce(self.ghi, axis=1)


def by_days(ghi: np.ndarray, sun: Daylight, edges: pd.DatetimeIndex, site: Site) -> Days:
    """`edges` must reach a day past the data on each side, because part days are left out."""
    step = edges[1] - edges[0] if edges[1] - edges[0] < 0.9 * DAY else DAY
    solar = edges[:1].tz_convert(None)[0] + site.longitude / 15 * HOUR
    per_day = DAY // step
    first = ceil((solar.ceil("D") - solar) / step) if step < DAY else 0
    rows = slice(first, first + (len(ghi) - first) // per_day * per_day)
    dates = (edges[rows][::per_day] + DAY / 2).tz_convert(site.local_timezone)
    # Finer than this, samples only add the spikes of passing clouds.
    parts = FINEST_STEP // step if step < FINEST_STEP and not FINEST_STEP % step else 1
    values, height = (a[rows].reshape(-1, per_day // parts, parts) for a in (ghi, sun.mean))
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means = values.sum(axis=2, where=present) / present.sum(axis=2)
    return Days(means, height.mean(axis=2), dates, parts * step)
