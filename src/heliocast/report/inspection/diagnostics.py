"""The numbers behind the data report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pvlib import solarposition

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import CLEAR_SKY_MODELS, clear_sky_index, sun_table
from heliocast.data.checks.flags import flag_codes
from heliocast.data.plant.curve import clear_sky_power
from heliocast.data.site_data import Measurements
from heliocast.data.tables.timestamps import standard_offset

MAX_ZENITH = 85.0
MIN_CLEAR_SKY = 10.0  # per mille of the peak
MIN_CELL = 5 * MINUTE
MIN_PAIRS = 10


@dataclass(frozen=True)
class DayByHour:
    """Arrays of times of day by dates, in local standard time. `flag` indexes FLAGS."""

    dates: pd.DatetimeIndex
    values: np.ndarray
    flag: np.ndarray
    first_hour: float
    sunrise: np.ndarray
    sunset: np.ndarray


def against_clear_sky(measurements: Measurements) -> pd.DataFrame:
    """`observed`, its `clear_sky` and their ratio `index`, by start in local standard time.

    A plant's clear sky is the curve that was learned from its earlier days.
    """
    table, site, name = measurements.table, measurements.site, measurements.source.clear_sky
    model = name if name in CLEAR_SKY_MODELS else CLEAR_SKY_MODELS[0]
    sun = sun_table(site, measurements.grid.edges(0, len(table)), model)
    clear = sun["clear_sky"].to_numpy()
    if measurements.target.is_power:
        clear = clear_sky_power(measurements, 0, len(table), lag=1)
    if "clear_sky" in table:
        clear = np.where(table["clear_sky"].isna(), clear, table["clear_sky"])
    high = (measurements.step >= DAY) | (sun["zenith"].to_numpy() < MAX_ZENITH)
    sunlit = high & (clear > MIN_CLEAR_SKY * measurements.target.per_mille)
    observed = table["observed"].to_numpy(float)
    index = clear_sky_index(observed, clear, sunlit)
    local = table["start"].dt.tz_convert(None) + standard_offset(site.local_timezone) * HOUR
    starts = local.dt.round("D") if measurements.step >= DAY else local
    return pd.DataFrame({"observed": observed, "clear_sky": clear, "index": index}, starts)


def variogram(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The variance of the change over each of `lags` rows, relative to that over one row.

    This is G_k of Ariga and Zheng, after Box and Jenkins. Pairs with a gap are left out.
    """

    def variance(lag: int) -> float:
        changes = values[lag:] - values[:-lag]
        return float(np.nanvar(changes)) if np.isfinite(changes).sum() >= MIN_PAIRS else np.nan

    return np.array([variance(lag) for lag in lags]) / (variance(1) or np.nan)


def weather_correlations(measurements: Measurements, index: pd.Series) -> pd.DataFrame:
    """Pearson's correlation of each `past` column with the `value` and its `index`, in daylight."""
    lit = index.notna().to_numpy()
    series = {"value": measurements.table["observed"], "index": index.reset_index(drop=True)}
    past = measurements.past[lit]
    past = past.loc[:, (past.count() >= MIN_PAIRS) & (past.nunique() > 1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        table = pd.DataFrame({name: past.corrwith(values[lit]) for name, values in series.items()})
    return table.assign(coverage=past.notna().mean()).sort_values("index", key=abs, ascending=False)


def day_by_hour(own: Measurements) -> DayByHour:
    table, offset = own.table, standard_offset(own.site.local_timezone)
    cell = own.step if MIN_CELL % own.step else MIN_CELL
    wall = table["start"].dt.tz_convert(None) + offset * HOUR
    phase = (wall.iloc[0] - wall.iloc[0].normalize()) % own.step
    since = wall - phase - (first := (wall.iloc[0] - phase).normalize())
    values = table[["value"]].assign(flag=flag_codes(table["flag"]))
    cells = values.groupby(since // cell).agg({"value": "mean", "flag": "max"})
    dates = pd.date_range(first, periods=since.iloc[-1] // DAY + 1)
    cells = cells.reindex(range(len(dates) * (DAY // cell)))
    means, flag = (cells[name].to_numpy(float).reshape(len(dates), -1).T for name in cells)
    return DayByHour(dates, means, flag, phase / HOUR, *_sunrise_sunset(own, dates, offset))


def _sunrise_sunset(
    own: Measurements, dates: pd.DatetimeIndex, offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """In hours of the clock that is `offset` ahead of UTC; NaN under polar day and night."""
    day = dates.day_of_year.to_numpy()
    noon = (
        12 + offset - own.site.longitude / 15 - solarposition.equation_of_time_spencer71(day) / 60
    )
    cosine = -np.tan(np.radians(own.site.latitude)) * np.tan(
        solarposition.declination_spencer71(day)
    )
    half = np.degrees(np.arccos(np.where(np.abs(cosine) < 1, cosine, np.nan))) / 15
    return (noon - half) % 24, (noon + half) % 24
