"""The power and daily energy of a plant that `pv.*` describes, from a forecast of irradiance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR
from heliocast.core.plant import Plant
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site
from heliocast.data.events import effect_of
from heliocast.data.plant.physics import (
    AIR_TEMPERATURE,
    ALBEDO,
    INVERTER_EFFICIENCY,
    ac_power,
    sky_over,
)
from heliocast.forecast.result import Forecast


def with_plant_power(
    forecast: Forecast, plant: Plant, runs: pd.DataFrame | None, events: pd.DataFrame | None
) -> Forecast:
    """The forecast with `power_kw` in its table, `energy_kwh` in its totals, and their quantiles.

    Args:
        runs: The weather forecasts, for the air temperature and the wind.
        events: The plant's outages and limits.
    """
    table = forecast.table
    totals = forecast.totals
    quantiles = list(quantile_levels(table.columns))
    temp_air, wind_speed = _air_and_wind(runs, pd.DatetimeIndex(table["end"]))
    if len(table):
        columns = power_columns(plant, forecast.site, table, temp_air, wind_speed)
        power = pd.DataFrame(columns, table.index)
        power[:] = _during(events, power.to_numpy(), table, forecast.issue_time)
    else:
        power = pd.DataFrame(columns=_power_names(quantiles), dtype=float)

    days = totals.set_index("day")[["forecast", *quantiles]]
    energy = [_energy(forecast, plant, runs, events, str(day), ghi) for day, ghi in days.iterrows()]
    energy_names = ["energy_kwh", *(f"energy_{name}_kwh" for name in quantiles)]
    # Scripts may count columns, so the energy columns stay next to `days_ahead`.
    parts = [
        totals.loc[:, :"days_ahead"],
        pd.DataFrame(energy, totals.index, energy_names, float),
        totals.loc[:, "measured":],
    ]
    return replace(
        forecast,
        table=table.join(power),
        totals=pd.concat(parts, axis=1),
        notes=(*forecast.notes, assumptions(plant, bool(np.isfinite(temp_air).any()))),
    )


def power_columns(
    plant: Plant,
    site: Site,
    forecasts: pd.DataFrame,
    temp_air: np.ndarray | None = None,
    wind_speed: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """`power_kw`, and `power_q10_kw` and so on, as means over each interval.

    Args:
        plant: It must have `kwp`, `tilt` and `azimuth`.
        site: The plant's location.
        forecasts: A forecast table of GHI with at least one row.
        temp_air, wind_speed: Forecasts for the table's rows, in °C and m/s; NaN where unknown.
    """
    quantiles = list(quantile_levels(forecasts.columns))
    sky = sky_over(site, pd.DatetimeIndex(forecasts["start"]), pd.DatetimeIndex(forecasts["end"]))
    ghi = forecasts[["forecast", *quantiles]].to_numpy(float).T
    power = ac_power(plant, sky, ghi, temp_air, wind_speed)
    power[1:].sort(axis=0)  # a steep plane can lose a little as GHI turns from diffuse to direct
    return dict(zip(_power_names(quantiles), power, strict=True))


def assumptions(plant: Plant, has_temperature: bool) -> str:
    """A sentence on what `power_columns` takes for granted."""
    planes = " plus ".join(
        f"{kwp:g} kWp at tilt {tilt:g}° and azimuth {azimuth:g}°"
        for kwp, tilt, azimuth in plant.planes
    )
    air = "the forecast temperature" if has_temperature else f"{AIR_TEMPERATURE:g} °C"
    return (
        f"Power assumes {planes}, {plant.loss_fraction:.0%} losses, a {plant.limit_kw:g} kW "
        f"inverter at {INVERTER_EFFICIENCY:.0%}, air at {air}, albedo {ALBEDO}, and no shade or "
        "snow (Erbs decomposition, Hay-Davies transposition, Faiman, PVWatts)."
    )


def _power_names(quantiles: list[str]) -> list[str]:
    return ["power_kw", *(f"power_{name}_kw" for name in quantiles)]


def _air_and_wind(runs: pd.DataFrame | None, ends: pd.DatetimeIndex) -> np.ndarray:
    """Air temperature and wind speed, each from the newest run that has it, or else NaN."""
    if runs is None:
        return np.full((2, len(ends)), np.nan)
    newest = runs[runs["end"].isin(ends)].groupby("end").last()
    return newest.reindex(index=ends, columns=["temp_air", "wind_speed"]).to_numpy(float).T


def _energy(
    forecast: Forecast,
    plant: Plant,
    runs: pd.DataFrame | None,
    events: pd.DataFrame | None,
    day: str,
    totals: pd.Series,
) -> np.ndarray:
    """The plant's kWh on that day under each of its GHI `totals`: the forecast, then quantiles.

    Power is not in proportion to GHI, so each total is first spread over the day's intervals.
    """
    intervals = forecast.recent[forecast.recent["day"] == pd.Timestamp(day)]
    starts = pd.DatetimeIndex(intervals["start"])
    ends = pd.DatetimeIndex(intervals["end"])
    hours = ((ends - starts) / HOUR).to_numpy()
    totals_wh = totals.to_numpy(float) / forecast.target.energy_factor
    ahead = forecast.table.set_index("end")[totals.index].reindex(ends).fillna(0).to_numpy(float).T

    # The hours that are over: as measured, with the total's estimate in those that were not.
    task = forecast.setup.task
    has_arrived = ends <= forecast.issue_time - task.delay * task.step
    measured = np.where(has_arrived, intervals["measured"], np.nan)
    gaps = np.where((ends <= forecast.issue_time) & np.isnan(measured), intervals["clear_sky"], 0)
    measured = np.nan_to_num(measured)
    unknown_wh = totals_wh - measured @ hours
    estimated = _scaled(gaps, unknown_wh[0] - ahead[0] @ hours, hours)

    # Summed quantiles of intervals are too wide for a day, so each is scaled to the day's own.
    shapes = estimated + np.where(ahead.any(axis=1, keepdims=True), ahead, ahead[0])
    ghi = measured + _scaled(shapes, unknown_wh, hours)
    sky = sky_over(forecast.site, starts, ends)
    power = ac_power(plant, sky, ghi, *_air_and_wind(runs, ends))
    energy = hours @ _during(events, power.T, intervals, forecast.issue_time)
    energy[1:].sort()
    return energy


def _during(
    events: pd.DataFrame | None, power: np.ndarray, intervals: pd.DataFrame, now: pd.Timestamp
) -> np.ndarray:
    """The kW of these intervals, shape (rows, 1 + quantiles), under the events known by `now`."""
    if events is None:
        return power
    start, end = (intervals[name].dt.tz_convert(None).to_numpy() for name in ("start", "end"))
    return effect_of(events, start, end, now.to_datetime64()).on(power)


def _scaled(ghi: np.ndarray, totals_wh: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Each day of GHI in W/m², scaled to its total in Wh/m². A day of zeros stays so."""
    sums = ghi @ hours
    return ghi * np.asarray(np.maximum(totals_wh, 0) / np.where(sums > 0, sums, 1))[..., None]
