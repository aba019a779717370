"""Whether a difference is more than chance. The unit of evidence is the day.

Adding up each day's losses first absorbs what rows of one day share: overlapping horizons, the
same clouds at every lead, and the same weather at nearby sites.
"""

from functools import lru_cache
from math import ceil

import numpy as np
from scipy.fft import idct
from scipy.special import ndtr, ndtri, stdtr, stdtrit

LEVEL = 0.05
MIN_DAYS = 5
MIN_COSINES = 6
RESAMPLES = 2000
SWAPS = 4096


def diebold_mariano(loss: np.ndarray, other_loss: np.ndarray) -> tuple[float, float]:
    """The statistic and two-sided p-value for equal accuracy, from daily losses in time order.

    The statistic is negative where `loss` is the lower. Its long-run variance is the
    equal-weighted cosine estimate of Lazarus, Lewis, Stock and Watson (2018). A few stormy days
    carry much of the loss, which makes Student's t timid, so the p-value is the share of random
    swaps of the two forecasts, day by day, that give as large a statistic. Student's t takes over
    only beyond the last swap. Both results are NaN for too few days.
    """
    days = len(loss)
    difference = loss - other_loss
    if days < MIN_DAYS or not np.isfinite(difference).all():
        return np.nan, np.nan
    if np.abs(difference).sum() <= 1e-6 * np.abs(loss).sum():  # the same forecast, up to rounding
        return 0.0, 1.0
    swaps, cosines = _swaps_and_cosines(days)
    projections = swaps @ (difference[:, None] * cosines)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = projections[:, 0] / np.sqrt(np.mean(projections[:, 1:] ** 2, axis=1))
    size = abs(statistics[0])
    as_large = np.count_nonzero(np.abs(statistics) >= size * (1 - 1e-9))
    p_value = as_large / len(swaps)
    if as_large == 1:
        p_value = min(p_value, 2 * stdtr(cosines.shape[1] - 1, -size))
    return float(statistics[0]), float(p_value)


def compare_seeds(losses: np.ndarray, other_losses: np.ndarray) -> tuple[float, float]:
    """One test between two methods, each run with one or more seeds.

    Args:
        losses, other_losses: Daily losses in time order, each of shape (seeds, days).

    Returns:
        The statistic and p-value of `diebold_mariano` on the losses averaged over seeds. Where
        whole seeds are better or worse than others, that variance is added to that of the days,
        with Welch's degrees of freedom. A lucky seed then does not pass for a better method.
    """
    loss, other_loss = losses.mean(axis=0), other_losses.mean(axis=0)
    statistic, p_value = diebold_mariano(loss, other_loss)
    if not p_value < 1:
        return statistic, p_value
    parts = [
        (_seed_variance(each), len(each) - 1) for each in (losses, other_losses) if len(each) > 1
    ]
    if not any(variance for variance, _ in parts):
        return statistic, p_value
    difference = np.mean(loss - other_loss)
    cosines = _cosine_count(len(loss))
    # The days' variance is the one with which Student's t gives the p-value of the swaps.
    parts.append(((difference / stdtrit(cosines, p_value / 2)) ** 2, cosines))
    variances, freedoms = np.transpose(parts)
    freedom = 1 / np.sum((variances / variances.sum()) ** 2 / freedoms)
    statistic = difference / np.sqrt(variances.sum())
    return float(statistic), float(2 * stdtr(freedom, -abs(statistic)))


def _seed_variance(losses: np.ndarray) -> float:
    """What the choice of seeds adds to the variance of the mean loss, beyond daily noise."""
    seeds, days = losses.shape
    deviations = losses - losses.mean(axis=0)
    between = np.sum(deviations.mean(axis=1) ** 2) / (seeds - 1)
    noise = np.sum(deviations.var(axis=1, ddof=1)) / (seeds - 1) / days
    return max(float(between - noise), 0) / seeds


def _cosine_count(days: int) -> int:
    return min(days - 1, max(MIN_COSINES, int(0.4 * days ** (2 / 3))))


@lru_cache(maxsize=8)
def _swaps_and_cosines(days: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows of signs, the first without a swap; and a constant and the slowest cosines."""
    if 2 ** (days - 1) <= SWAPS:  # all of them, up to a mirror image
        swapped = (np.arange(2 ** (days - 1))[:, None] >> np.arange(days)) & 1
    else:
        swapped = np.random.default_rng(0).integers(2, size=(SWAPS, days))
        swapped[0] = 0
    return 1.0 - 2 * swapped, idct(np.eye(_cosine_count(days) + 1, days), norm="ortho").T


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjustment, for the chance of any false finding among many tests. NaN is no test."""
    order = np.argsort(p_values)[: np.isfinite(p_values).sum()]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


class DayBootstrap:
    """Seeded resamples of whole days, in circular blocks that keep spells of weather together."""

    def __init__(self, days: int, seed: int = 0) -> None:
        length = max(1, int(days ** (1 / 3)))
        blocks = ceil(days / length)
        starts = np.random.default_rng(seed).integers(days, size=(RESAMPLES, blocks, 1))
        drawn = (starts + np.arange(length)).reshape(RESAMPLES, -1)[:, :days] % days
        cells = drawn + days * np.arange(RESAMPLES)[:, None]
        counts = np.bincount(cells.ravel(), minlength=RESAMPLES * days)
        self._counts = counts.reshape(RESAMPLES, days).astype(float)
        # Plain percentiles are too narrow for few blocks: Hesterberg's (2015) expanded ones.
        self._freedom = max(blocks - 1, 1)
        self._expansion = np.sqrt(blocks / self._freedom)
        self._tail = ndtr(self._expansion * stdtrit(self._freedom, LEVEL / 2))

    def totals(self, daily: np.ndarray) -> np.ndarray:
        """Each resample's totals of `daily`, which has a row a day."""
        return self._counts @ daily

    def interval(self, resampled: np.ndarray) -> np.ndarray:
        """The low and high ends of the 95 % interval of each column, NaN resamples aside."""
        ordered = np.sort(resampled, axis=0)
        last = np.maximum(np.isfinite(ordered).sum(axis=0) - 1, 0)
        ranks = np.rint(np.outer([self._tail, 1 - self._tail], last)).astype(int)
        return np.take_along_axis(ordered, ranks, axis=0)

    def p_value(self, resampled: np.ndarray) -> np.ndarray:
        """For each column, the level at which its interval would just reach zero."""
        beyond = np.minimum((resampled <= 0).sum(axis=0), (resampled >= 0).sum(axis=0))
        tail = np.minimum(beyond / np.maximum(np.isfinite(resampled).sum(axis=0), 1), 0.5)
        return 2 * stdtr(self._freedom, ndtri(tail) / self._expansion)
