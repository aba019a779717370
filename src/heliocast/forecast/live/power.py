"""A fixed plant's AC power from forecast GHI, through pvlib."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pvlib import inverter, irradiance, pvsystem, temperature

from heliocast.core.clock import MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.core.settings import Fraction, Positive, build
from heliocast.core.sun import Site, solar_position, sun_table

AIR_TEMPERATURE = 20.0  # °C
POWER_PER_KELVIN = -0.0037
INVERTER_EFFICIENCY = 0.96
ALBEDO = 0.2
PART = 15 * MINUTE

PV_KEYS = {
    "pv.kwp": "the plant's DC rating in kW; adds the column power_kw",
    "pv.tilt": "degrees from horizontal",
    "pv.azimuth": "degrees clockwise from north, so 180 faces south",
    "pv.losses": "system losses as a fraction (default: 0.14)",
    "pv.inverter_kw": "the inverter's AC limit (default: pv.kwp)",
}


@dataclass(frozen=True)
class Plant:
    kwp: Positive
    tilt: float
    azimuth: float
    losses: Fraction = 0.14
    inverter_kw: Positive | None = None

    @property
    def limit_kw(self) -> float:
        return self.inverter_kw or self.kwp

    def assumptions(self) -> str:
        return (
            f"Power assumes {self.kwp:g} kWp at tilt {self.tilt:g}° and azimuth {self.azimuth:g}°, "
            f"{self.losses:.0%} losses, a {self.limit_kw:g} kW inverter at "
            f"{INVERTER_EFFICIENCY:.0%}, air at {AIR_TEMPERATURE:g} °C, albedo {ALBEDO}, and no "
            "shade or snow (Erbs decomposition, Hay-Davies transposition, Faiman, PVWatts)."
        )


def parse_plant(keys: Mapping[str, Any]) -> Plant:
    values = {key: _number(value) for key, value in keys.items() if value is not None}
    if absent := [f"pv.{key}" for key in ("kwp", "tilt", "azimuth") if key not in values]:
        raise HeliocastError(f"Plant power also needs {' and '.join(absent)}.")
    plant = build(Plant, values, "pv")
    if plant.tilt > 90 or plant.azimuth > 360:
        raise HeliocastError("Give pv.tilt from 0 to 90, and pv.azimuth from 0 to 360.")
    return plant


def power_columns(plant: Plant, site: Site, forecasts: pd.DataFrame) -> dict[str, np.ndarray]:
    """`power_kw`, and `power_q10_kw` and so on, as means over each interval."""
    names = ["forecast", *quantile_levels(forecasts.columns)]
    first, last = forecasts["start"].iloc[0], forecasts["end"].iloc[-1]
    # The sun moves within a long interval, so its GHI is spread over parts as clear sky is.
    length = (forecasts["end"] - forecasts["start"]).min()
    part = PART if length % PART == pd.Timedelta(0) else length
    edges = pd.date_range(first, last, freq=part)
    middles = edges[:-1] + part / 2
    intervals = pd.IntervalIndex.from_arrays(forecasts["start"], forecasts["end"])
    row = intervals.get_indexer(middles)
    clear = sun_table(site, edges)["clear_sky"].to_numpy()[row >= 0]
    middles, row = middles[row >= 0], row[row >= 0]
    parts = np.bincount(row)
    shape = clear / (np.bincount(row, clear) / parts).clip(1e-6)[row]
    sun = solar_position(site, middles)
    power = np.array(
        [
            np.bincount(row, _ac_power(plant, forecasts[name].to_numpy()[row] * shape, sun)) / parts
            for name in names
        ]
    )
    power[1:].sort(axis=0)  # a steep plane can lose a little as GHI turns from diffuse to direct
    return dict(zip(["power_kw", *(f"power_{name}_kw" for name in names[1:])], power, strict=True))


def _ac_power(plant: Plant, ghi: np.ndarray, sun: pd.DataFrame) -> np.ndarray:
    zenith, day = sun["apparent_zenith"].to_numpy(), pd.DatetimeIndex(sun.index).day_of_year
    split = irradiance.erbs(ghi, zenith, day.to_numpy())
    normal = irradiance.get_extra_radiation(day.to_numpy())
    plane = irradiance.get_total_irradiance(
        plant.tilt,
        plant.azimuth,
        zenith,
        sun["azimuth"].to_numpy(),
        np.minimum(split["dni"], normal),
        ghi,
        split["dhi"],
        dni_extra=normal,
        albedo=ALBEDO,
        model="haydavies",
    )["poa_global"]
    cells = temperature.faiman(plane, AIR_TEMPERATURE)
    dc = pvsystem.pvwatts_dc(plane, cells, plant.kwp, POWER_PER_KELVIN) * (1 - plant.losses)
    ac = inverter.pvwatts(dc, plant.limit_kw / INVERTER_EFFICIENCY, INVERTER_EFFICIENCY)
    # The efficiency curve is fitted up to full load, and bends down far beyond it.
    return np.nan_to_num(np.where(dc * INVERTER_EFFICIENCY >= plant.limit_kw, plant.limit_kw, ac))


def _number(value: Any) -> Any:
    with suppress(ValueError, TypeError):
        return float(value)
    return value
