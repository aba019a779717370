"""What is known of every interval in advance: the calendar and the sun."""

from dataclasses import dataclass
from functools import lru_cache
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, Grid, to_wall
from heliocast.core.sun import Site, sun_table

# Beyond either of these limits, a clear-sky index means nothing.
LOW_SUN_ZENITH = 85.0  # degrees
LOW_CLEAR_SKY = 10.0  # per mille of the peak
# The usual mean and standard deviation of the clear-sky index: measured over clear-sky value.
TYPICAL_INDEX = 0.7
INDEX_SPREAD = 0.3
RADIANS_PER_DAY = 2 * np.pi / 365.25  # of the yearly cycle
MINUTES_PER_DEGREE = 4  # of longitude
CACHE_BLOCK = 16 * DAY


@dataclass(frozen=True, eq=False)
class KnownAhead:
    """Arrays with a row for each interval of each site. Times are in UTC, and angles in degrees.

    The target is counted in thousandths of its peak, which for GHI are W/m².
    """

    step: pd.Timedelta
    is_power: bool
    site: np.ndarray  # the site's number among the model's sites
    start: np.ndarray
    end: np.ndarray
    day: np.ndarray  # the local date of the interval's middle, in days since 1970
    clock: np.ndarray  # local minutes after midnight, at the end
    solar_time: np.ndarray  # mean solar minutes after midnight, at the middle
    day_of_year: np.ndarray
    hemisphere: np.ndarray  # 1 in the north, -1 in the south
    zenith: np.ndarray
    dark: np.ndarray  # the sun is down for the whole interval
    sunlit: np.ndarray  # it is high enough for a clear-sky index to mean something
    clear_sky: np.ndarray  # the target's value under a clear sky
    clear_ghi: np.ndarray  # this and the next two are modelled, in W/m²
    clear_dni: np.ndarray
    extraterrestrial: np.ndarray
    ceiling: np.ndarray  # the highest possible value of the target
    clear_sky_missing: np.ndarray  # the data.clear_sky column has no value here

    def __len__(self) -> int:
        return len(self.site)


def centred(index: np.ndarray) -> np.ndarray:
    """A clear-sky index moved and scaled to a mean of about 0 and a spread of about 1."""
    return (index - TYPICAL_INDEX) / INDEX_SPREAD


def sun_and_calendar(
    site: Site, grid: Grid, rows: pd.RangeIndex, model: str
) -> dict[str, np.ndarray]:
    """Those arrays of `KnownAhead` that depend on no data, by name, for these rows of the grid.

    `model` names the clear-sky model: `ineichen` or `bird`.
    """
    # Whole blocks are cached, so that the jobs of a sweep share them although their rows differ.
    block = CACHE_BLOCK // grid.step
    first = rows.start // block * block
    last = ceil(rows.stop / block) * block
    arrays = _compute_rows(site, grid, first, last, model)
    return {name: array[rows.start - first : rows.stop - first] for name, array in arrays.items()}


@lru_cache(maxsize=8)
def _compute_rows(
    site: Site, grid: Grid, first: int, last: int, model: str
) -> dict[str, np.ndarray]:
    edges = grid.edges(first, last)
    sun = sun_table(site, edges, model).rename(columns={"clear_sky": "clear_ghi"})
    wall = to_wall(edges[1:], site.local_timezone)
    middles = edges[:-1] + grid.step / 2
    dates = to_wall(middles, site.local_timezone).to_numpy().astype("datetime64[D]")
    solar = middles.tz_convert(None) + round(site.longitude * MINUTES_PER_DEGREE) * MINUTE
    return {
        "start": edges[:-1].tz_convert(None).to_numpy(),
        "end": edges[1:].tz_convert(None).to_numpy(),
        "day": dates.astype(np.int32),
        "clock": ((wall - wall.normalize()) / MINUTE).to_numpy(),
        "solar_time": ((solar - solar.normalize()) / MINUTE).to_numpy(),
        "hemisphere": np.full(len(sun), 1 if site.latitude >= 0 else -1, dtype=np.int8),
        "day_of_year": solar.day_of_year.to_numpy(),
        **{str(name): sun[name].to_numpy() for name in sun.columns.drop("azimuth")},
    }
