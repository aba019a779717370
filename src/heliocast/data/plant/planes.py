"""The output of many candidate planes, whose weighted sum can stand for any plant.

`planes_under` works out their geometry, and `curve_fit` finds the weights from a meter.
"""

from dataclasses import dataclass

import numpy as np
from pvlib import irradiance

from heliocast.core.plant import Plant
from heliocast.data.plant.physics import ALBEDO, Sky

USUAL_TILT = 30.0  # degrees
# Tilt, and azimuth from the direction of the equator, in degrees.
CANDIDATES = [(0, 0), (80, 0), *((40, turn) for turn in (-135, -90, -45, 45, 90, 135, 180))]
TRACKER_SKY_VIEW = 0.9  # the share of the sky that a tracker sees
TRACKER_COVERAGE = 0.35  # the share of the ground that its panels cover
MIN_COS_ZENITH = 0.065  # keeps the light from around the sun finite at the horizon
FULL_SUN = 1000  # W/m²
LOSS_IN_FULL_SUN = 0.15  # the share of its efficiency that a module loses at 1 kW/m², as it heats


def with_defaults(plant: Plant, latitude: float, kwp: float = 1.0) -> Plant:
    """The plant with usual values for the keys that were not given, such as facing the equator."""
    count = max(len(plant.tilt or ()), len(plant.azimuth or ()), 1)
    tilt = min(abs(latitude), USUAL_TILT)
    return Plant((kwp / count,), (tilt,), (_equator_azimuth(latitude),)) | plant


@dataclass(frozen=True)
class Planes:
    """The described planes, then the `CANDIDATES`, then a north-south tracker, under a sky.

    `incidence` is the cosine of the sun's angle to each, shape (rows, parts, planes), and
    `sky_view` the share of the sky that each sees, shape (planes,).
    """

    sky: Sky
    incidence: np.ndarray
    sky_view: np.ndarray

    def output(self, index: float = 1.0) -> np.ndarray:
        """Mean power of 1 kWp on each plane at a clear-sky index, shape (rows, planes).

        The light is that of `Sky.on_plane`, but the geometry is worked out once for every index.
        """
        sky = self.sky
        ghi = index * sky.clear_ghi
        split = irradiance.erbs(ghi, sky.zenith, sky.day_of_year)
        dni = np.minimum(split["dni"], sky.normal)
        circumsolar = split["dhi"] * dni / sky.normal
        towards_sun = dni + circumsolar / np.cos(np.radians(sky.zenith)).clip(MIN_COS_ZENITH)
        direct = np.einsum("rp,rpk->rk", towards_sun, self.incidence) / ghi.shape[1]
        from_sky = np.outer((split["dhi"] - circumsolar).mean(axis=1), self.sky_view)
        from_ground = np.outer(ALBEDO * ghi.mean(axis=1), 1 - self.sky_view)
        suns = (direct + from_sky + from_ground) / FULL_SUN
        return suns * (1 - LOSS_IN_FULL_SUN * suns.clip(max=2))


def planes_under(sky: Sky, plant: Plant, latitude: float) -> Planes:
    """The planes of a plant from `with_defaults`, and the candidates."""
    angles = [(tilt, azimuth) for _, tilt, azimuth in plant.planes]
    angles += [(tilt, _equator_azimuth(latitude) + turn) for tilt, turn in CANDIDATES]
    tilt, azimuth = np.radians(angles).T
    sun = _unit_vectors(np.radians(sky.zenith), np.radians(sky.azimuth))
    fixed = sun @ _unit_vectors(tilt, azimuth).T
    east = sun[..., 0]
    up = sun[..., 2]
    # Once its rows would shade each other, a tracker catches all that falls on its field.
    tracking = np.minimum(np.hypot(east, up), up / TRACKER_COVERAGE)
    incidence = np.concatenate([fixed, tracking[..., None]], axis=-1).clip(0)
    sky_view = np.append((1 + np.cos(tilt)) / 2, TRACKER_SKY_VIEW)
    return Planes(sky, incidence, sky_view)


def _equator_azimuth(latitude: float) -> float:
    return 180.0 if latitude >= 0 else 0.0


def _unit_vectors(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Unit vectors, with east, north and up on a new last axis."""
    across = np.sin(zenith)
    return np.stack([across * np.sin(azimuth), across * np.cos(azimuth), np.cos(zenith)], axis=-1)
