"""What some weeks of a meter say of its plant.

A sum of planes gives the shape of the day and carries it into other seasons. A gain for each time
of day then takes up what planes cannot: shade, and a clock that is a little off. Clear and recent
days weigh most, so that overcast, snow and outages teach next to nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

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
