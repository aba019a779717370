"""Sun geometry and clear sky, as means over intervals."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pvlib import atmosphere, clearsky, irradiance, solarposition

from heliocast.core.clock import DAY, MINUTE

SOLAR_CONSTANT = 1360.8  # W/m², Kopp and Lean (2011)
CLEAR_SKY_MODELS = ("ineichen", "bird")
SAMPLES_AT_ONCE = 500_000  # sun positions are computed in batches of this size, to bound memory
MAX_INDEX = 2.0  # the highest clear-sky index
PARTS_PER_DAY = 96  # a daily mean is integrated over this many parts
# The atmosphere of the Bird model's own spreadsheet. The water is in cm.
BIRD_ATMOSPHERE = {"aod380": 0.15, "aod500": 0.1, "precipitable_water": 1.5}


@dataclass(frozen=True)
class Site:
    """A place: degrees north and east, metres above sea level, and the zone of its days."""

    name: str
    latitude: float
    longitude: float
    altitude: float
    local_timezone: str


def clear_sky_index(
    values: np.ndarray, clear: np.ndarray, sunlit: np.ndarray, *, max_index: float = MAX_INDEX
) -> np.ndarray:
    """Ratio of a measured or forecast value to its clear-sky value.

    Args:
        values, clear: Interval means in the same unit, of the same shape.
        sunlit: False where the sun is too low for the ratio to mean anything.

    Returns:
        The index from 0 to `max_index`, and NaN where it is undefined.
    """
    return (values / np.where(sunlit & (clear > 0), clear, np.nan)).clip(0, max_index)


def solar_position(site: Site, instants: pd.DatetimeIndex) -> pd.DataFrame:
    """pvlib's `ephemeris`: good to 0.01°, and far quicker than its default."""
    pressure = atmosphere.alt2pres(site.altitude)
    return solarposition.ephemeris(instants, site.latitude, site.longitude, pressure=pressure)


def sun_table(site: Site, edges: pd.DatetimeIndex, model: str = "ineichen") -> pd.DataFrame:
    """A row for each interval between consecutive `edges`.

    `zenith` and `azimuth` (degrees) are at mid-interval. `clear_sky`, `clear_dni` and the
    horizontal `extraterrestrial` irradiance (W/m²) are means. `dark` says that the sun is down
    for the whole interval.
    """
    step = edges[1] - edges[0]
    # Simpson's rule needs an even number of parts.
    parts = PARTS_PER_DAY if step > DAY / 2 else 2 * ceil(step / (15 * MINUTE))
    rows_at_once = SAMPLES_AT_ONCE // parts
    tables = [
        _interval_means(site, edges[first : first + rows_at_once + 1], parts, model)
        for first in range(0, len(edges) - 1, rows_at_once)
    ]
    return pd.concat(tables, ignore_index=True)


def _interval_means(site: Site, edges: pd.DatetimeIndex, parts: int, model: str) -> pd.DataFrame:
    """The rows of `sun_table`, by Simpson's rule with each interval cut into `parts` pieces."""
    bounds = edges.tz_convert(None).as_unit("us").to_numpy()
    part_starts = bounds[:-1, None] + np.diff(bounds)[:, None] * np.arange(parts) // parts
    instants = pd.DatetimeIndex(np.append(part_starts, bounds[-1]), tz="UTC")
    position = solar_position(site, instants)
    zenith = position["zenith"].to_numpy()
    normal = extraterrestrial_normal(instants)
    ghi, dni = clear_sky_at(site, instants, position["apparent_zenith"].to_numpy(), normal, model)
    simpson = np.r_[1, np.tile([4, 2], parts // 2)[:-1], 1] / (3 * parts)

    def by_interval(samples: np.ndarray) -> np.ndarray:
        return np.lib.stride_tricks.sliding_window_view(samples, parts + 1)[::parts]

    dark = by_interval(zenith).min(axis=1) >= 90
    horizontal = normal * np.maximum(np.cos(np.radians(zenith)), 0)
    return pd.DataFrame(
        {
            "zenith": zenith[parts // 2 :: parts],
            "azimuth": position["azimuth"].to_numpy()[parts // 2 :: parts],
            "dark": dark,
            "clear_sky": np.where(dark, 0, by_interval(ghi) @ simpson),
            "clear_dni": np.where(dark, 0, by_interval(dni) @ simpson),
            "extraterrestrial": by_interval(horizontal) @ simpson,
        }
    )


def extraterrestrial_normal(instants: pd.DatetimeIndex) -> np.ndarray:
    """The irradiance above the atmosphere, facing the sun, in W/m²."""
    by_day = irradiance.get_extra_radiation(np.arange(367), solar_constant=SOLAR_CONSTANT)
    return by_day[instants.day_of_year.to_numpy()]


def clear_sky_at(
    site: Site, instants: pd.DatetimeIndex, zenith: np.ndarray, normal: np.ndarray, model: str
) -> tuple[np.ndarray, np.ndarray]:
    """Clear-sky GHI and DNI in W/m², from the apparent zenith and `extraterrestrial_normal`."""
    up = zenith < 90
    ghi, dni = np.zeros((2, len(zenith)))
    if not up.any():
        return ghi, dni
    pressure = atmosphere.alt2pres(site.altitude)
    airmass = atmosphere.get_relative_airmass(zenith[up])
    if model == "bird":
        sky = clearsky.bird(
            zenith[up], airmass, **BIRD_ATMOSPHERE, pressure=pressure, dni_extra=normal[up]
        )
    else:
        turbidity = clearsky.lookup_linke_turbidity(instants[up], site.latitude, site.longitude)
        absolute = atmosphere.get_absolute_airmass(airmass, pressure)
        sky = clearsky.ineichen(
            zenith[up], absolute, turbidity.to_numpy(), site.altitude, normal[up]
        )
    ghi[up] = sky["ghi"]
    dni[up] = sky["dni"]
    return np.nan_to_num(ghi).clip(0), np.nan_to_num(dni).clip(0)
