"""A plant's power and daily energy, added to a forecast of irradiance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.plant import Plant
from heliocast.core.quantiles import quantile_levels
from heliocast.data.plant.chain import ac_power
from heliocast.data.plant.sky import sky_over
from heliocast.forecast.live.issued import Issued
from heliocast.forecast.live.power import assumptions, power_columns
from heliocast.forecast.totals import ONE_HOUR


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
