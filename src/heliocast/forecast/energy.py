"""A plant's power and daily energy, added to a forecast of irradiance.

The columns that `pv.*` adds to a forecast of irradiance.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.plant import Plant
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site
from heliocast.data.plant.physics import (
    AIR_TEMPERATURE,
    ALBEDO,
    INVERTER_EFFICIENCY,
    ac_power,
    sky_over,
)
from heliocast.forecast.live.issued import Issued
from heliocast.forecast.totals import ONE_HOUR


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
        site: Where it stands.
        forecasts: A forecast table of GHI with at least one row.
        temp_air, wind_speed: Forecasts for the table's rows, in °C and m/s; NaN where unknown.
    """
    levels = list(quantile_levels(forecasts.columns))
    sky = sky_over(site, pd.DatetimeIndex(forecasts["start"]), pd.DatetimeIndex(forecasts["end"]))
    ghi = forecasts[["forecast", *levels]].to_numpy(float).T
    power = ac_power(plant, sky, ghi, temp_air, wind_speed)
    power[1:].sort(axis=0)  # a steep plane can lose a little as GHI turns from diffuse to direct
    return dict(zip(["power_kw", *(f"power_{level}_kw" for level in levels)], power, strict=True))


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


def with_plant(issued: Issued, plant: Plant, runs: pd.DataFrame | None) -> Issued:
    """The table gains `power_kw`, the totals `energy_kwh`, and both their quantiles."""
    table, totals = issued.table, issued.totals
    levels = list(quantile_levels(table.columns))
    air, wind = _weather(runs, pd.DatetimeIndex(table["end"]))
    if len(table):
        power = pd.DataFrame(power_columns(plant, issued.site, table, air, wind), table.index)
    else:
        power = pd.DataFrame(columns=["power_kw", *(f"power_{q}_kw" for q in levels)], dtype=float)
    names = ["energy_kwh", *(f"energy_{level}_kwh" for level in levels)]
    days = totals.set_index("day")[["forecast", *levels]]
    energy = [_energy(issued, plant, runs, str(day), ghi) for day, ghi in days.iterrows()]
    totals = totals.join(pd.DataFrame(energy, totals.index, names, float))
    note = assumptions(plant, bool(np.isfinite(air).any()))
    return replace(issued, table=table.join(power), totals=totals, notes=(*issued.notes, note))


def _weather(runs: pd.DataFrame | None, ends: pd.DatetimeIndex) -> np.ndarray:
    """Air temperature and wind speed, each from the newest run that has it, or else NaN."""
    if runs is None:
        return np.full((2, len(ends)), np.nan)
    newest = runs[runs["end"].isin(ends)].groupby("end").last()
    return newest.reindex(index=ends, columns=["temp_air", "wind_speed"]).to_numpy(float).T


def _energy(
    issued: Issued, plant: Plant, runs: pd.DataFrame | None, day: str, totals: pd.Series
) -> np.ndarray:
    """The day's kWh under each of its GHI `totals`: the forecast, and then the quantiles.

    Summed interval quantiles are too wide for a day, so each is first scaled to the day's own.
    """
    timeline, factor = issued.timeline, issued.target.energy_factor
    rows = np.flatnonzero(timeline.day == np.datetime64(day).astype(int))
    start, end = (pd.DatetimeIndex(t[rows], tz="UTC") for t in (timeline.start, timeline.end))
    hours = (timeline.end - timeline.start)[rows] / ONE_HOUR
    ahead = issued.table.set_index("end")[totals.index].reindex(end).fillna(0).to_numpy(float).T
    so_far = totals["forecast"] / factor - ahead[0] @ hours

    over = np.asarray(end <= issued.issue_time)
    past = np.where(over, np.nan_to_num(timeline.measured[rows]), 0)
    gaps = np.where(over & np.isnan(timeline.measured[rows]), timeline.clear_sky[rows], 0)
    past = past + _scaled(gaps, so_far - past @ hours, hours)
    past = _scaled(past, so_far, hours)
    shapes = np.where(ahead.any(axis=1, keepdims=True), ahead, ahead[0])
    ghi = past + _scaled(shapes, totals.to_numpy(float) / factor - so_far, hours)
    energy = ac_power(plant, sky_over(issued.site, start, end), ghi, *_weather(runs, end)) @ hours
    energy[1:].sort()
    return energy


def _scaled(ghi: np.ndarray, totals: np.ndarray, hours: np.ndarray) -> np.ndarray:
    """Each course of GHI, scaled to its total in Wh/m². One that is all zero stays so."""
    sums = ghi @ hours
    return ghi * np.asarray(np.maximum(totals, 0) / np.where(sums > 0, sums, 1))[..., None]
