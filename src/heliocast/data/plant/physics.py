"""The physical model of a plant: AC power from GHI and the `pv.*` keys, through pvlib.

The sun moves too far in an hour for one angle to do, so `sky_over` cuts each interval into parts.
`ac_power` models each part, and averages them.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pvlib import inverter, irradiance, pvsystem, temperature

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.plant import Plant
from heliocast.core.sun import Site, clear_sky_at, extraterrestrial_normal, solar_position

MAX_PART = 15 * MINUTE
PARTS_PER_DAY = 96
ALBEDO = 0.2  # the share of the light that the ground reflects
AIR_TEMPERATURE = 20.0  # °C
WIND_SPEED = 1.0  # m/s
POWER_PER_KELVIN = -0.0037  # the share by which warmer cells change the power
INVERTER_EFFICIENCY = 0.96


@dataclass(frozen=True)
class Sky:
    """The sun at the middle of equal parts of each interval. Shapes are (rows, parts).

    `zenith` (apparent) and `azimuth` are in degrees. `normal` is the extraterrestrial normal
    irradiance, and `clear_ghi` that of Ineichen's clear sky, both in W/m².
    """

    zenith: np.ndarray
    azimuth: np.ndarray
    day_of_year: np.ndarray
    normal: np.ndarray
    clear_ghi: np.ndarray

    def __getitem__(self, rows: slice | np.ndarray) -> "Sky":
        return Sky(*(column[rows] for column in vars(self).values()))

    def spread(self, ghi: np.ndarray) -> np.ndarray:
        """Interval means, shape (..., rows), shared among the parts as the clear sky is."""
        mean = self.clear_ghi.mean(axis=1, keepdims=True)
        return ghi[..., None] * self.clear_ghi / mean.clip(1e-6)

    def on_plane(self, ghi: np.ndarray, tilt: float, azimuth: float) -> np.ndarray:
        """Irradiance on a plane from each part's GHI, in W/m², by Erbs and Hay-Davies."""
        split = irradiance.erbs(ghi, self.zenith, self.day_of_year)
        return irradiance.get_total_irradiance(
            tilt,
            azimuth,
            self.zenith,
            self.azimuth,
            np.minimum(split["dni"], self.normal),
            ghi,
            split["dhi"],
            dni_extra=self.normal,
            albedo=ALBEDO,
            model="haydavies",
        )["poa_global"]


def ac_power(
    plant: Plant,
    sky: Sky,
    ghi: np.ndarray,
    temp_air: np.ndarray | None = None,
    wind_speed: np.ndarray | None = None,
) -> np.ndarray:
    """Mean AC power by Erbs, Hay-Davies, Faiman and PVWatts, with all planes on one inverter.

    Args:
        plant: It must have `kwp`, `tilt` and `azimuth`.
        sky: The intervals, from `sky_over`.
        ghi: Interval means in W/m², shape (..., rows).
        temp_air, wind_speed: In °C and m/s, shape (rows,). Absent or NaN: 20 °C and 1 m/s.

    Returns:
        Power in kW, in the shape of `ghi`, and NaN where that is NaN.
    """
    ghi_by_part = sky.spread(np.maximum(ghi, 0))
    air = _by_part(temp_air, AIR_TEMPERATURE)
    wind = _by_part(wind_speed, WIND_SPEED)
    dc = np.zeros(ghi_by_part.shape)
    for plane in plant.planes:
        poa = sky.on_plane(ghi_by_part, plane.tilt, plane.azimuth)
        temp_cell = temperature.faiman(poa, air, wind)
        dc += pvsystem.pvwatts_dc(poa, temp_cell, plane.kwp, POWER_PER_KELVIN)
    dc *= 1 - plant.loss_fraction
    ac = inverter.pvwatts(dc, plant.limit_kw / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)
    # The efficiency curve is fitted up to full load, and bends down far beyond it.
    ac = np.where(dc * INVERTER_EFFICIENCY >= plant.limit_kw, plant.limit_kw, ac)
    return np.where(np.isnan(ghi), np.nan, np.nan_to_num(ac).mean(axis=-1))


def sky_over(site: Site, starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> Sky:
    """The sky of intervals that need not be consecutive, in parts of about 15 minutes or less."""
    step = ends[0] - starts[0]
    # A local day of 23 or 25 hours has as many parts as any other.
    parts = PARTS_PER_DAY if step > DAY / 2 else ceil(step / MAX_PART)
    start = starts.tz_convert(None).as_unit("us").to_numpy()[:, None]
    end = ends.tz_convert(None).as_unit("us").to_numpy()[:, None]
    middles = start + (end - start) * np.arange(1, 2 * parts, 2) // (2 * parts)
    instants = pd.DatetimeIndex(middles.ravel(), tz="UTC")
    position = solar_position(site, instants)
    zenith = position["apparent_zenith"].to_numpy()
    normal = extraterrestrial_normal(instants)
    ghi, _ = clear_sky_at(site, instants, zenith, normal, "ineichen")
    columns = zenith, position["azimuth"], instants.day_of_year, normal, ghi
    return Sky(*(np.asarray(column).reshape(middles.shape) for column in columns))


def _by_part(values: np.ndarray | None, default: float) -> np.ndarray | float:
    """A weather column in a shape that fits (rows, parts), with `default` in its gaps."""
    if values is None:
        return default
    return np.where(np.isnan(values), default, values)[:, None]
