"""Correlations of a series with its own past, with gaps left as gaps."""

import numpy as np


def autocorrelation(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Pearson's correlation at each of the `lags`, over the pairs in which neither is NaN.

    It is 0 at a lag with too few pairs, or with no variation.
    """
    known = np.isfinite(values)
    result = (lags == 0).astype(float)
    for place in np.flatnonzero((lags > 0) & (lags < len(values))):
        lag = lags[place]
        pairs = known[:-lag] & known[lag:]
        before = values[:-lag][pairs]
        after = values[lag:][pairs]
        if len(before) > 2 and (spread := before.std() * after.std()) > 1e-12:
            result[place] = np.mean((before - before.mean()) * (after - after.mean())) / spread
    return result


def partial_autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """The partial autocorrelation at lags 0 to `lags`, by the Durbin-Levinson recursion."""
    correlation = autocorrelation(values, np.arange(lags + 1))
    result = np.zeros(lags + 1)
    result[0] = 1
    weights = np.zeros(0)  # the coefficients of the autoregression on the shorter lags
    for lag in range(1, lags + 1):
        unexplained = 1 - weights @ correlation[1:lag]
        if unexplained < 1e-9:
            break
        predicted = weights[::-1] @ correlation[1:lag]
        result[lag] = np.clip((correlation[lag] - predicted) / unexplained, -1, 1)
        weights = np.append(weights - result[lag] * weights[::-1], result[lag])
    return result
