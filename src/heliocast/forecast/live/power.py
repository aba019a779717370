"""The columns that `pv.*` adds to a forecast of irradiance."""

import numpy as np
import pandas as pd

from heliocast.core.plant import Plant
from heliocast.core.quantiles import quantile_levels
from heliocast.core.sun import Site
from heliocast.data.plant.chain import AIR_TEMPERATURE, INVERTER_EFFICIENCY, ac_power
from heliocast.data.plant.sky import ALBEDO, sky_over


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
