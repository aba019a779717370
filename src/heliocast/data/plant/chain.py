"""A described plant's AC power from GHI, through pvlib."""

import numpy as np
from pvlib import inverter, pvsystem, temperature

from heliocast.core.plant import Plant
from heliocast.data.plant.sky import Sky

AIR_TEMPERATURE = 20.0  # °C
WIND_SPEED = 1.0  # m/s
POWER_PER_KELVIN = -0.0037
INVERTER_EFFICIENCY = 0.96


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
    parts = sky.spread(np.maximum(ghi, 0))
    air, wind = _by_part(temp_air, AIR_TEMPERATURE), _by_part(wind_speed, WIND_SPEED)
    dc = np.zeros(parts.shape)
    for plane in plant.planes:
        light = sky.on_plane(parts, plane.tilt, plane.azimuth)
        cells = temperature.faiman(light, air, wind)
        dc += pvsystem.pvwatts_dc(light, cells, plane.kwp, POWER_PER_KELVIN)
    dc *= 1 - plant.loss_fraction
    ac = inverter.pvwatts(dc, plant.limit_kw / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)
    # The efficiency curve is fitted up to full load, and bends down far beyond it.
    ac = np.where(dc * INVERTER_EFFICIENCY >= plant.limit_kw, plant.limit_kw, ac)
    return np.where(np.isnan(ghi), np.nan, np.nan_to_num(ac).mean(axis=-1))


def _by_part(values: np.ndarray | None, default: float) -> np.ndarray | float:
    return default if values is None else np.where(np.isnan(values), default, values)[:, None]
