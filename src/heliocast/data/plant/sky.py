"""The sun over the parts of each interval, and the light that it puts on a plane."""

from dataclasses import dataclass
from math import ceil

import numpy as np
import pandas as pd
from pvlib import irradiance

from heliocast.core.clock import MINUTE
from heliocast.core.sun import Site, clear_sky_at, extraterrestrial_normal, solar_position

MAX_PART = 15 * MINUTE
ALBEDO = 0.2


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


def sky_over(site: Site, starts: pd.DatetimeIndex, ends: pd.DatetimeIndex) -> Sky:
    """The sky of intervals that need not be consecutive, in parts of about 15 minutes or less."""
    first, last = (each.tz_convert(None).as_unit("us").to_numpy() for each in (starts, ends))
    # A local day of 23 or 25 hours has as many parts as any other.
    parts = 96 if ends[0] - starts[0] > 48 * MAX_PART else ceil((ends[0] - starts[0]) / MAX_PART)
    middles = first[:, None] + (last - first)[:, None] * np.arange(1, 2 * parts, 2) // (2 * parts)
    instants = pd.DatetimeIndex(middles.ravel(), tz="UTC")
    position = solar_position(site, instants)
    zenith = position["apparent_zenith"].to_numpy()
    normal = extraterrestrial_normal(instants)
    ghi, _ = clear_sky_at(site, instants, zenith, normal, "ineichen")
    columns = zenith, position["azimuth"], instants.day_of_year, normal, ghi
    return Sky(*(np.asarray(column).reshape(middles.shape) for column in columns))
