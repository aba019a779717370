"""What some weeks of a meter say of its plant.

A sum of planes gives the shape of the day and carries it into other seasons. A gain for each time
of day then takes up what planes cannot: shade, and a clock that is a little off. Clear and recent
days weigh most, so that overcast, snow and outages teach next to nothing.

Candidate planes, whose weighted sum stands for a plant that nobody has described.
"""

from dataclasses import dataclass

import numpy as np
from pvlib import irradiance
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from heliocast.core.plant import Plant
from heliocast.data.plant.physics import ALBEDO, Sky

USUAL_TILT = 30.0
# Tilt, and azimuth from the direction of the equator.
CANDIDATES = [(0, 0), (80, 0), *((40, turn) for turn in (-135, -90, -45, 45, 90, 135, 180))]
TRACKER_SKY_VIEW = 0.9
TRACKER_COVERAGE = 0.35
MIN_COS_ZENITH = 0.065
LOSS_IN_FULL_SUN = 0.15  # of a module's efficiency at 1 kW/m², mostly to heat


def completed(plant: Plant, latitude: float, kwp: float = 1.0) -> Plant:
    """The plant with usual values for the keys that were not given, such as facing the equator."""
    count = max(len(plant.tilt or ()), len(plant.azimuth or ()), 1)
    tilt = min(abs(latitude), USUAL_TILT)
    return Plant((kwp / count,), (tilt,), (_equator(latitude),)) | plant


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
        suns = (direct + from_sky + from_ground) / 1000
        return suns * (1 - LOSS_IN_FULL_SUN * suns.clip(max=2))


def planes_under(sky: Sky, plant: Plant, latitude: float) -> Planes:
    """The planes of a `completed` plant, and the candidates."""
    angles = [(tilt, azimuth) for _, tilt, azimuth in plant.planes]
    angles += [(tilt, _equator(latitude) + turn) for tilt, turn in CANDIDATES]
    tilt, azimuth = np.radians(angles).T
    sun = _direction(np.radians(sky.zenith), np.radians(sky.azimuth))
    fixed = sun @ _direction(tilt, azimuth).T
    east, up = sun[..., 0], sun[..., 2]
    # Once its rows would shade each other, a tracker catches all that falls on its field.
    tracking = np.minimum(np.hypot(east, up), up / TRACKER_COVERAGE)
    incidence = np.concatenate([fixed, tracking[..., None]], axis=-1).clip(0)
    return Planes(sky, incidence, np.append((1 + np.cos(tilt)) / 2, TRACKER_SKY_VIEW))


def _equator(latitude: float) -> float:
    return 180.0 if latitude >= 0 else 0.0


def _direction(zenith: np.ndarray, azimuth: np.ndarray) -> np.ndarray:
    """Unit vectors, with east, north and up on a new last axis."""
    across = np.sin(zenith)
    return np.stack([across * np.sin(azimuth), across * np.cos(azimuth), np.cos(zenith)], axis=-1)


HALF_LIFE_DAYS = 10
CLEARNESS_POWER = 4  # a day with half the yield of a clear one weighs a sixteenth
CLEAR_DAY_QUANTILE = 0.92
GAIN_QUANTILE = 0.75
MAX_GAIN = 5.0
SMOOTHING_MINUTES = 15
GAIN_SHRINKAGE = 0.07  # towards the level, where the sun is low or the meter was seldom read
PLANE_SHRINKAGE = 0.01  # towards the prior: around an equinox, a day's shape does not tell the tilt
MIN_DAYS = 0.25
TOP_QUANTILE = 0.99
MIN_CLIPPED_SLOTS = 10
MAX_CLIPPED_SHARE = 0.1


@dataclass(frozen=True)
class PlantFit:
    """Clear-sky power is `gain` times the planes' output weighted by `kwp`, up to `limit`.

    Attributes:
        kwp: The weight of each plane, shape (planes,).
        gain: By time of day, shape (slots,).
        level: The mean gain, which holds for light that casts no shadows.
        limit: Where the inverter clips, in kW; infinite if it was not seen to.
        days: How many days' worth of production this rests on.
    """

    kwp: np.ndarray
    gain: np.ndarray
    level: float
    limit: float
    days: float


def fit_plant(power: np.ndarray, output: np.ndarray, prior: np.ndarray) -> PlantFit | None:
    """The plant as of the last day, or None if there was too little production to tell.

    Args:
        power: The meter in kW, NaN where unknown, shape (days, slots), the oldest day first.
        output: The clear-sky output of 1 kWp on each plane, shape (days, slots, planes).
        prior: The share of each plane that is expected, shape (planes,), with a sum of 1.
    """
    expected = output @ prior
    known = np.isfinite(power) & (expected > 0)
    known &= (known & (power > 0)).any(axis=1, keepdims=True)
    coverage = (expected * known).sum(axis=1) / expected.sum(axis=1).clip(1e-9)
    if coverage.sum() < MIN_DAYS:
        return None
    power = np.where(known, power, 0).clip(0)
    top, limit = _top_and_limit(power[power > 0])
    weights = _weights(power, expected, known)
    # Where clear days are clipped, the planes can be told only from the hours before and after.
    clipped = (weights * (power > 0.99 * limit)).sum(axis=0) > MAX_CLIPPED_SHARE * weights.sum(
        axis=0
    )
    unclipped = weights * ~clipped
    kwp = _plane_weights(
        power.clip(max=top), output, unclipped if (unclipped * power).any() else weights, prior
    )
    modelled = np.minimum(output @ kwp, limit)
    gain, level = _gain(power, modelled, _weights(power, modelled, known))
    return PlantFit(kwp, gain, level, limit, coverage.sum())


def _top_and_limit(values: np.ndarray) -> tuple[float, float]:
    """The highest power but for spikes; and the same again if values pile up there, else inf."""
    rank = int(TOP_QUANTILE * len(values))
    top = np.partition(values, rank)[rank]
    at_top = np.count_nonzero(np.abs(values / top - 1) <= 0.01)
    below = np.count_nonzero(np.abs(values / top - 0.96) < 0.03)
    return top, top if at_top >= below and at_top >= MIN_CLIPPED_SLOTS else np.inf


def _weights(power: np.ndarray, modelled: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The weight of each value, by how recent and how clear its day was."""
    possible = (modelled * known).sum(axis=1)
    clearness = power.sum(axis=1) / possible.clip(1e-12)
    clear = _quantile(clearness[:, None], possible[:, None], CLEAR_DAY_QUANTILE)
    age = np.arange(len(power))[::-1]
    by_day = (clearness / clear).clip(max=1) ** CLEARNESS_POWER * 0.5 ** (age / HALF_LIFE_DAYS)
    return known * (by_day / by_day.max())[:, None]


def _plane_weights(
    power: np.ndarray, output: np.ndarray, weights: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Non-negative least squares, with a penalty on any departure from the prior's shares."""
    design = output.reshape(-1, len(prior))
    weighted = design.T * weights.ravel()
    gram = weighted @ design
    identity = np.eye(len(prior))
    departure = identity - prior[:, None]
    penalty = PLANE_SHRINKAGE * departure.T @ departure + 1e-6 * identity
    root = np.linalg.cholesky(gram + gram.diagonal().mean() * penalty)
    return nnls(root.T, np.linalg.solve(root, weighted @ power.ravel()), maxiter=1000)[0]


def _gain(power: np.ndarray, modelled: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """A high quantile of power over the model at each time of day, smoothed; and its mean."""
    evidence = (modelled * weights).sum(axis=0)
    seen = evidence > 0
    ratios = power[:, seen] / modelled[:, seen].clip(1e-12)
    total = np.zeros(len(seen))
    total[seen] = evidence[seen] * _quantile(ratios, weights[:, seen], GAIN_QUANTILE).clip(
        0, MAX_GAIN
    )
    level = total.sum() / evidence.sum()
    width = SMOOTHING_MINUTES * len(seen) / 1440
    total, evidence = gaussian_filter1d(np.array([total, evidence]), width, mode="wrap")
    pull = GAIN_SHRINKAGE * evidence.max()
    return (total + pull * level) / (evidence + pull), level


def _quantile(values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """The weighted quantile of each column. NumPy's own takes the columns one at a time."""
    order, columns = values.argsort(axis=0), np.arange(values.shape[1])
    cumulative = weights[order, columns].cumsum(axis=0)
    rank = (cumulative < level * cumulative[-1]).sum(axis=0)
    return values[order[rank, columns], columns]
