"""The numbers behind the data report."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pvlib import solarposition

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import CLEAR_SKY_MODELS, sun_table
from heliocast.data.checks.flags import flag_codes
from heliocast.data.measurements import Measurements
from heliocast.data.reading.zones import standard_offset

LOWEST_CLEAR_SKY = 50.0  # W/m²; under a lower sun the index explodes
HIGHEST_INDEX = 2.0
FINEST_CELL = 5 * MINUTE
FEWEST_PAIRS = 10


@dataclass(frozen=True)
class DayByHour:
    """Arrays of times of day by dates, in local standard time. `flag` indexes FLAGS."""

    dates: pd.DatetimeIndex
    ghi: np.ndarray
    flag: np.ndarray
    first_hour: float
    sunrise: np.ndarray
    sunset: np.ndarray


def clear_sky_index(measurements: Measurements) -> pd.Series:
    """Of the unflagged values, by local interval start; NaN under a low sun."""
    table, site, name = measurements.table, measurements.site, measurements.source.clear_sky
    model = name if name in CLEAR_SKY_MODELS else CLEAR_SKY_MODELS[0]
    clear = sun_table(site, measurements.grid.edges(0, len(table)), model)["clear_sky"]
    clear = table["clear_sky"].fillna(clear) if "clear_sky" in table else clear
    lowest = LOWEST_CLEAR_SKY if measurements.step < DAY else LOWEST_CLEAR_SKY / 5
    index = (table["observed"] / clear.where(clear > lowest)).clip(0, HIGHEST_INDEX)
    return index.set_axis(table["start"].dt.tz_convert(site.local_timezone).dt.tz_localize(None))


def variogram(values: np.ndarray, lags: int) -> np.ndarray:
    """Half the mean squared difference at lags 1 to `lags`, over the pairs with both values."""
    result = np.full(lags, np.nan)
    for lag in range(1, lags + 1):
        squares = (values[lag:] - values[:-lag]) ** 2
        if np.isfinite(squares).sum() >= FEWEST_PAIRS:
            result[lag - 1] = np.nanmean(squares) / 2
    return result


def weather_correlations(measurements: Measurements, index: pd.Series) -> pd.DataFrame:
    """Pearson's correlation of each `past` column with `ghi` and the `index`, in daylight."""
    lit = index.notna().to_numpy()
    series = {"ghi": measurements.table["observed"], "index": index.reset_index(drop=True)}
    past = measurements.past[lit]
    past = past.loc[:, (past.count() >= FEWEST_PAIRS) & (past.nunique() > 1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        table = pd.DataFrame({name: past.corrwith(values[lit]) for name, values in series.items()})
    return table.assign(coverage=past.notna().mean()).sort_values("index", key=abs, ascending=False)


def day_by_hour(own: Measurements) -> DayByHour:
    table, offset = own.table, standard_offset(own.site.local_timezone)
    cell = own.step if FINEST_CELL % own.step else FINEST_CELL
    wall = table["start"].dt.tz_convert(None) + offset * HOUR
    phase = (wall.iloc[0] - wall.iloc[0].normalize()) % own.step
    since = wall - phase - (first := (wall.iloc[0] - phase).normalize())
    values = table[["value"]].assign(flag=flag_codes(table["flag"]))
    cells = values.groupby(since // cell).agg({"value": "mean", "flag": "max"})
    dates = pd.date_range(first, periods=since.iloc[-1] // DAY + 1)
    cells = cells.reindex(range(len(dates) * (DAY // cell)))
    ghi, flag = (cells[name].to_numpy(float).reshape(len(dates), -1).T for name in cells)
    return DayByHour(dates, ghi, flag, phase / HOUR, *_sunrise_sunset(own, dates, offset))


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
