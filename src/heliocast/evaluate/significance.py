"""Whether one forecast is better than another by more than chance: tests and intervals.

The unit of evidence is the day. Adding up each day's losses first absorbs what the rows of one day
share: overlapping horizons, the same clouds at every lead, and the same weather at nearby sites.
"""

from functools import lru_cache
from math import ceil

import numpy as np
from scipy.fft import idct
from scipy.special import ndtr as normal_cdf
from scipy.special import ndtri as normal_quantile
from scipy.special import stdtr as student_cdf
from scipy.special import stdtrit as student_quantile

LEVEL = 0.05  # a p-value below this is a finding, and intervals cover 1 - LEVEL
MIN_DAYS = 5
MIN_COSINES = 6  # the fewest terms in the estimate of the long-run variance
RESAMPLES = 2000  # the size of the bootstrap
MAX_SWAPS = 4096  # the most permutations that a p-value is counted from
ROUNDING = 1e-6  # forecasts whose losses differ by less than this share are the same forecast


def diebold_mariano(loss: np.ndarray, other_loss: np.ndarray) -> tuple[float, float]:
    """Test whether two forecasts are equally accurate.

    The long-run variance is the equal-weighted cosine estimate of Lazarus, Lewis, Stock and Watson
    (2018). A few stormy days carry much of the loss, which makes Student's t too conservative. So
    the p-value comes from a permutation test: it is the share of random swaps of the two forecasts,
    day by day, that give as large a statistic. If no swap does, Student's t may lower it further.

    Args:
        loss, other_loss: Each forecast's daily losses in time order, of shape (days,).

    Returns:
        The statistic, which is negative where `loss` is the lower, and the two-sided p-value.
        Both are NaN for too few days.
    """
    days = len(loss)
    difference = loss - other_loss
    if days < MIN_DAYS or not np.isfinite(difference).all():
        return np.nan, np.nan
    if np.abs(difference).sum() <= ROUNDING * np.abs(loss).sum():
        return 0.0, 1.0

    signs, basis = _swaps_and_cosines(days)
    projections = signs @ (difference[:, None] * basis)
    on_constant = projections[:, 0]
    long_run_deviation = np.sqrt(np.mean(projections[:, 1:] ** 2, axis=1))
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = on_constant / long_run_deviation

    actual = statistics[0]  # the first row of signs swaps nothing
    as_large = np.count_nonzero(np.abs(statistics) >= abs(actual) * (1 - 1e-9))
    p_value = as_large / len(signs)
    if as_large == 1:
        p_value = min(p_value, 2 * student_cdf(_cosine_count(days), -abs(actual)))
    return float(actual), float(p_value)


def _cosine_count(days: int) -> int:
    """The number of cosines in the long-run variance, which is also its degrees of freedom."""
    return min(days - 1, max(MIN_COSINES, int(0.4 * days ** (2 / 3))))


@lru_cache(maxsize=8)
def _swaps_and_cosines(days: int) -> tuple[np.ndarray, np.ndarray]:
    """The two matrices of `diebold_mariano`, which depend only on the number of days.

    Returns:
        Signs of shape (swaps, days), where -1 swaps the two forecasts on that day. And a basis of
        shape (days, 1 + cosines): a constant, and then the slowest cosines.
    """
    possible_swaps = 2 ** (days - 1)  # half of all, since the opposite swap only flips the sign
    if possible_swaps <= MAX_SWAPS:
        # Try them all: the binary digits of a swap's number say on which days it swaps.
        is_swapped = (np.arange(possible_swaps)[:, None] >> np.arange(days)) & 1
    else:
        is_swapped = np.random.default_rng(0).integers(2, size=(MAX_SWAPS, days))
        is_swapped[0] = 0
    signs = np.where(is_swapped, -1.0, 1.0)
    basis = idct(np.eye(_cosine_count(days) + 1, days), norm="ortho").T
    return signs, basis


def compare_seeds(losses: np.ndarray, other_losses: np.ndarray) -> tuple[float, float]:
    """One test between two methods, each run with one or more seeds.

    Args:
        losses, other_losses: Daily losses in time order, each of shape (seeds, days).

    Returns:
        The statistic and p-value of `diebold_mariano` on the losses averaged over seeds. Where
        whole seeds are better or worse than others, that variance is added to that of the days,
        with Welch's degrees of freedom. A lucky seed then does not pass for a better method.
    """
    loss = losses.mean(axis=0)
    other_loss = other_losses.mean(axis=0)
    statistic, p_value = diebold_mariano(loss, other_loss)
    if np.isnan(p_value) or p_value == 1:
        return statistic, p_value
    with_seeds = [method for method in (losses, other_losses) if len(method) > 1]
    seed_variances = [_seed_variance(method) for method in with_seeds]
    if not any(seed_variances):
        return statistic, p_value

    difference = np.mean(loss - other_loss)
    day_freedom = _cosine_count(len(loss))
    # The days' variance is the one with which Student's t gives the p-value of the swaps.
    day_variance = (difference / student_quantile(day_freedom, p_value / 2)) ** 2
    variances = np.array([*seed_variances, day_variance])
    freedoms = np.array([*(len(method) - 1 for method in with_seeds), day_freedom])
    welch_freedom = 1 / np.sum((variances / variances.sum()) ** 2 / freedoms)
    statistic = difference / np.sqrt(variances.sum())
    return float(statistic), float(2 * student_cdf(welch_freedom, -abs(statistic)))


def _seed_variance(losses: np.ndarray) -> float:
    """What the choice of seeds adds to the variance of the mean loss, beyond daily noise."""
    seeds, days = losses.shape
    deviations = losses - losses.mean(axis=0)
    between_seeds = np.sum(deviations.mean(axis=1) ** 2) / (seeds - 1)
    daily_noise = np.sum(deviations.var(axis=1, ddof=1)) / (seeds - 1) / days
    return max(float(between_seeds - daily_noise), 0) / seeds


def holm(p_values: np.ndarray) -> np.ndarray:
    """The p-values with Holm's adjustment for multiple tests. A NaN does not count as a test."""
    tests = np.isfinite(p_values).sum()
    smallest_first = np.argsort(p_values)[:tests]
    scaled = p_values[smallest_first] * np.arange(tests, 0, -1)
    adjusted = np.full(len(p_values), np.nan)
    adjusted[smallest_first] = np.maximum.accumulate(scaled)
    return np.minimum(adjusted, 1)


class DayBootstrap:
    """Intervals of a score, from seeded resamples of whole days.

    Days are drawn in circular blocks, which keep spells of weather together. Pass daily sums to
    `totals`, compute the score of each resample from them, and pass those to `interval`.
    """

    def __init__(self, days: int, seed: int = 0) -> None:
        block_days = max(1, int(days ** (1 / 3)))
        blocks = ceil(days / block_days)
        starts = np.random.default_rng(seed).integers(days, size=(RESAMPLES, blocks, 1))
        drawn = (starts + np.arange(block_days)).reshape(RESAMPLES, -1)[:, :days] % days
        cells = drawn + days * np.arange(RESAMPLES)[:, None]
        counts = np.bincount(cells.ravel(), minlength=RESAMPLES * days)
        self._times_drawn = counts.reshape(RESAMPLES, days).astype(float)
        # Plain percentiles are too narrow for few blocks: these are Hesterberg's (2015) wider ones.
        self._freedom = max(blocks - 1, 1)
        self._expansion = np.sqrt(blocks / self._freedom)
        self._tail = normal_cdf(self._expansion * student_quantile(self._freedom, LEVEL / 2))

    def totals(self, daily: np.ndarray) -> np.ndarray:
        """Each resample's totals: from the shape (days, columns) to (resamples, columns)."""
        return self._times_drawn @ daily

    def interval(self, resampled: np.ndarray) -> np.ndarray:
        """The low and high ends of each column's 95 % interval, of shape (2, columns).

        Resamples whose score is NaN are left out.
        """
        ordered = np.sort(resampled, axis=0)
        last = np.maximum(np.isfinite(ordered).sum(axis=0) - 1, 0)
        ranks = np.rint(np.outer([self._tail, 1 - self._tail], last)).astype(int)
        return np.take_along_axis(ordered, ranks, axis=0)

    def p_value(self, resampled: np.ndarray) -> np.ndarray:
        """For each column, the significance level at which its interval would just reach zero."""
        beyond_zero = np.minimum((resampled <= 0).sum(axis=0), (resampled >= 0).sum(axis=0))
        count = np.maximum(np.isfinite(resampled).sum(axis=0), 1)
        tail = np.minimum(beyond_zero / count, 0.5)
        return 2 * student_cdf(self._freedom, normal_quantile(tail) / self._expansion)
