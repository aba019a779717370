"""Fits a plant's clear-sky curve to some weeks of its meter.

A weighted sum of planes (modules of one tilt and azimuth) gives the shape of the day, and carries
it into other seasons. A gain, which is a factor for each slot (time of day), then corrects for
shade and for a clock that is a little off. Clear and recent days weigh most, so that overcast, snow
and outages hardly affect the fit.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

# The weight of a day.
HALF_LIFE_DAYS = 10
CLEARNESS_POWER = 4  # a day with half the yield of a clear one weighs a sixteenth
CLEAR_DAY_QUANTILE = 0.92
MIN_DAYS = 0.25  # with fewer days of production than this, nothing is fitted

# The planes are pulled toward the expected ones: around an equinox, a day does not show the tilt.
PLANE_SHRINKAGE = 0.01
RIDGE = 1e-6  # keeps the least squares solvable

# The gain by time of day.
GAIN_QUANTILE = 0.75
MAX_GAIN = 5.0
SMOOTHING_MINUTES = 15
GAIN_SHRINKAGE = 0.07  # pulls a gain toward the mean where the sun is low or readings are few

# An inverter's limit shows as more values at the top than in a wider band just below it.
TOP_QUANTILE = 0.99
# The top is that quantile of the power, and these three are fractions of it.
TOP_TOLERANCE = 0.01
BAND_MIDDLE = 0.96
BAND_HALF_WIDTH = 0.03
MIN_CLIPPED_SLOTS = 10
CLIPPED_LEVEL = 0.99  # a value above this share of the limit counts as clipped
MAX_CLIPPED_SHARE = 0.1  # a slot with more of its weight clipped is left out of the planes' fit


@dataclass(frozen=True)
class PlantFit:
    """Clear-sky power is `gain` times the planes' output weighted by `kwp`, up to `limit`.

    Attributes:
        kwp: The DC rating that is fitted to each plane, shape (planes,).
        gain: A factor for each time of day, shape (slots,).
        level: The mean gain, which holds for light that casts no shadows.
        limit: Where the inverter clips, in kW; infinite if it was not seen to.
        days: How many days' worth of production this rests on.
    """

    kwp: np.ndarray
    gain: np.ndarray
    level: float
    limit: float
    days: float


def fit_plant(
    power: np.ndarray, output: np.ndarray, prior: np.ndarray, daylight: slice, slot_count: int
) -> PlantFit | None:
    """The plant as of the last day, or None if there was too little production to tell.

    Args:
        power: The meter in kW, NaN where unknown, shape (days, slots), the oldest day first.
        output: The clear-sky output of 1 kWp on each plane, shape (planes, days, slots).
        prior: The share of each plane that is expected, shape (planes,), with a sum of 1.
        daylight: Which of a day's `slot_count` slots those arrays hold. The night needs no work.
    """
    output = output.reshape(len(prior), -1)
    expected = (prior @ output).reshape(power.shape)
    known = np.isfinite(power) & (expected > 0)
    known &= (known & (power > 0)).any(axis=1, keepdims=True)  # a day of zeros is an outage
    coverage = (expected * known).sum(axis=1) / expected.sum(axis=1).clip(1e-9)
    if coverage.sum() < MIN_DAYS:
        return None
    power = np.where(known, power, 0).clip(0)
    top, limit = _top_and_limit(power[power > 0])
    weights = _weights(power, expected, known)
    # Where clear days are clipped, the planes can be told only from the hours before and after.
    clipped_weight = np.where(power > CLIPPED_LEVEL * limit, weights, 0).sum(axis=0)
    is_clipped = clipped_weight > MAX_CLIPPED_SHARE * weights.sum(axis=0)
    unclipped_weights = np.where(is_clipped, 0, weights)
    if (unclipped_weights * power).any():
        weights = unclipped_weights
    kwp = _plane_weights(power.clip(max=top), output, weights, prior)
    modelled = np.minimum(kwp @ output, limit).reshape(power.shape)
    slot_gain, evidence = np.zeros((2, slot_count))
    weights = _weights(power, modelled, known)
    slot_gain[daylight], evidence[daylight] = _slot_gains(power, modelled, weights)
    gain, level = _smoothed(slot_gain, evidence)
    return PlantFit(kwp, gain, level, limit, coverage.sum())


def _top_and_limit(values: np.ndarray) -> tuple[float, float]:
    """The highest power, ignoring spikes; and the inverter's limit, or infinity if none shows."""
    rank = int(TOP_QUANTILE * len(values))
    top = np.partition(values, rank)[rank]
    at_top = np.count_nonzero(np.abs(values / top - 1) <= TOP_TOLERANCE)
    just_below = np.count_nonzero(np.abs(values / top - BAND_MIDDLE) < BAND_HALF_WIDTH)
    if at_top >= just_below and at_top >= MIN_CLIPPED_SLOTS:
        return top, top
    return top, np.inf


def _weights(power: np.ndarray, modelled: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The weight of each value, by how recent and how clear its day was."""
    possible = (modelled * known).sum(axis=1)
    clearness = power.sum(axis=1) / possible.clip(1e-12)
    clear = _weighted_quantile(clearness[:, None], possible[:, None], CLEAR_DAY_QUANTILE)
    age = np.arange(len(power))[::-1]
    recency = 0.5 ** (age / HALF_LIFE_DAYS)
    by_day = (clearness / clear).clip(max=1) ** CLEARNESS_POWER * recency
    return known * (by_day / by_day.max())[:, None]


def _plane_weights(
    power: np.ndarray, output: np.ndarray, weights: np.ndarray, prior: np.ndarray
) -> np.ndarray:
    """Non-negative least squares, with a penalty on any departure from the prior's shares.

    `output` has a row for each plane, and a column for each value of `power`.
    """
    weighted = output * weights.ravel()
    gram = weighted @ output.T
    identity = np.eye(len(prior))
    departure = identity - prior[:, None]
    penalty = PLANE_SHRINKAGE * departure.T @ departure + RIDGE * identity
    # The Cholesky factor poses the same problem with only one row for each plane.
    root = np.linalg.cholesky(gram + gram.diagonal().mean() * penalty)
    return nnls(root.T, np.linalg.solve(root, weighted @ power.ravel()), maxiter=1000)[0]


def _slot_gains(
    power: np.ndarray, modelled: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each time of day, a high quantile of power over the model, and the evidence for it."""
    ratios = power / modelled.clip(1e-12)
    gains = _weighted_quantile(ratios, weights, GAIN_QUANTILE).clip(0, MAX_GAIN)
    return gains, (modelled * weights).sum(axis=0)


def _smoothed(slot_gain: np.ndarray, evidence: np.ndarray) -> tuple[np.ndarray, float]:
    """The gains of a whole day, smoothed and drawn toward their mean; and that mean."""
    total = evidence * slot_gain
    level = total.sum() / evidence.sum()
    total, evidence = np.array([total, evidence]) @ _smoother(len(total))
    pull = GAIN_SHRINKAGE * evidence.max()
    return (total + pull * level) / (evidence + pull), level


@cache
def _smoother(slot_count: int) -> np.ndarray:
    """The matrix that smooths a day's slots."""
    width_slots = SMOOTHING_MINUTES * slot_count / 1440
    return gaussian_filter1d(np.eye(slot_count), width_slots, mode="wrap")


def _weighted_quantile(values: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """The weighted quantile of each column. NumPy's own takes the columns one at a time."""
    order = values.argsort(axis=0)
    columns = np.arange(values.shape[1])
    cumulative = weights[order, columns].cumsum(axis=0)
    rank = (cumulative < level * cumulative[-1]).sum(axis=0)
    return values[order[rank, columns], columns]
