"""A forecast as a plant's kW and kWh, whether its model reads a meter or `pv.*` describes it.

The summary, the feeds and the status page all start from these tables, and so they agree. Each
table has a value, and the `low` and `high` ends of its range. Without quantiles those are NaN.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.data.plant.physics import ac_power, sky_over
from heliocast.forecast.outlook import range_columns
from heliocast.forecast.resolution import Pieces, clock_edges, power_limit
from heliocast.forecast.result import Forecast

WATTS_PER_KW = 1000
POWER_COLUMNS = ["power", "low", "high"]


def has_power(forecast: Forecast) -> bool:
    """Whether it is from a power model, or from one of GHI with `pv.*`."""
    if forecast.target.is_power or "power_kw" in forecast.table:
        return True
    return forecast.table.empty and bool(forecast.setup.station.source.pv)


def require_power(forecast: Forecast) -> None:
    if not has_power(forecast):
        raise HeliocastError(
            "This needs a plant's power, and the forecast is of irradiance. Add pv.kwp, pv.tilt "
            "and pv.azimuth, or train on the plant's meter with data.power."
        )


def power_ahead(forecast: Forecast, earlier: Forecast | None = None) -> pd.DataFrame:
    """`start`, `end` and the `POWER_COLUMNS` in kW, for the whole horizon and with no gap.

    Args:
        earlier: The forecast before this one. With `horizon=tomorrow` it has the rest of today.
    """
    require_power(forecast)
    power = _whole_horizon(forecast)
    if earlier is None or not has_power(earlier):
        return power
    before = _whole_horizon(earlier)
    is_between = (before["end"] > forecast.issue_time) & (before["end"] <= power["start"].iloc[0])
    return pd.concat([before[is_between], power], ignore_index=True)


def power_so_far(forecast: Forecast) -> pd.DataFrame:
    """As `power_ahead`, for the measured intervals before the issue time. They have no range."""
    require_power(forecast)
    if forecast.recent.empty:  # the archive does not keep them
        return _whole_horizon(forecast).iloc[:0]
    recent = forecast.recent[forecast.recent["end"] <= forecast.issue_time]
    recent = recent.dropna(subset="measured")
    power = in_kw(forecast, recent, "measured")
    return recent[["start", "end"]].assign(power=power, low=np.nan, high=np.nan)


def in_kw(forecast: Forecast, intervals: pd.DataFrame, column: str) -> np.ndarray:
    """A column in the forecast's own unit, as the power of its plant."""
    values = intervals[column].to_numpy(float)
    if intervals.empty or forecast.target.is_power:
        return values
    starts = pd.DatetimeIndex(intervals["start"])
    sky = sky_over(forecast.site, starts, pd.DatetimeIndex(intervals["end"]))
    return ac_power(forecast.setup.station.source.pv, sky, values)


def at_step(
    power: pd.DataFrame, forecast: Forecast, step: pd.Timedelta, timezone: str = "UTC"
) -> pd.DataFrame:
    """A table from `power_ahead` or `power_so_far`, at this step on the clock of that zone.

    A new interval that it covers only in part is cut short.
    """
    if power.empty:
        return power
    edges = clock_edges(power["start"].iloc[0], power["end"].iloc[-1], step, timezone)
    pieces = Pieces(power, edges, forecast.site)
    means = pieces.means(pieces.spread(power[POWER_COLUMNS], power_limit(forecast, power)))
    return pieces.new_intervals.join(pd.DataFrame(means, columns=POWER_COLUMNS))


def daily_energy(forecast: Forecast, earlier: Forecast | None = None) -> pd.DataFrame:
    """`energy`, `low`, `high` and the `measured` part, by local date as `2024-06-01`.

    The unit is kWh, or kWh/m² for irradiance with no plant. `measured` is NaN for a plant that is
    only described.
    """
    days = pd.concat([_days(each) for each in (earlier, forecast) if each]).dropna(subset="energy")
    return days[~days.index.duplicated(keep="last")]


def _days(forecast: Forecast) -> pd.DataFrame:
    """`daily_energy` of one forecast. `reindex` fills a name that is no column with NaN."""
    totals = forecast.totals.set_index("day")
    low, high = range_columns(totals) or ("no_low", "no_high")
    names = ["forecast", low, high, "measured"]
    if "energy_kwh" in totals:
        names = ["energy_kwh", f"energy_{low}_kwh", f"energy_{high}_kwh", "not_measured"]
    days = totals.reindex(columns=names).astype(float)
    return days.set_axis(["energy", "low", "high", "measured"], axis=1)


def _whole_horizon(forecast: Forecast) -> pd.DataFrame:
    """The power in every interval of the horizon. With `horizon=tomorrow`, that is one day.

    It is zero outside a model's `hours`, since a client would hold the last value overnight.
    """
    table = forecast.table
    task = forecast.setup.task
    low, high = range_columns(table) or ("no_low", "no_high")
    names = ["forecast", low, high]
    if "power_kw" in table:
        names = ["power_kw", f"power_{low}_kw", f"power_{high}_kw"]
    edges = forecast.grid.edges(0, task.leads)
    known = table.set_index("end").filter(names)
    values = known.reindex(edges[1:], fill_value=0).reindex(columns=names)
    power = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    power[POWER_COLUMNS] = values.to_numpy(float)
    if not task.tomorrow:
        return power
    middles = (edges[:-1] + task.step / 2).tz_convert(forecast.timezone).tz_localize(None)
    days = middles.normalize()
    forecast_days = days[edges[1:].isin(table["end"])]
    return power[days == (forecast_days[0] if len(forecast_days) else days[0] + DAY)]
