"""The mathematics of Box and Jenkins's seasonal ARIMA, on plain arrays.

`fit_process` finds the coefficients by conditional least squares. The models `arima` and `sarima`
use it. Moving-average terms carry a plus sign, and B is the operator that shifts back one step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

EDGE = 0.9999  # the bound on partial autocorrelations, which keeps roots outside the unit circle
MAX_MEAN_SHIFT = 3.0  # standard deviations from the series' own
MAX_ITERATIONS = 100
NEAR_BOUND = 0.999  # a parameter beyond this share of its bound is being held there


class Order(NamedTuple):
    """The numbers of autoregressive terms (p), differences (d) and moving-average terms (q).

    The seasonal ones act at multiples of `season` steps.
    """

    p: int
    d: int
    q: int
    seasonal_p: int = 0
    seasonal_d: int = 0
    seasonal_q: int = 0
    season: int = 1

    @property
    def conditioning(self) -> int:
        """The number of first values that have no residual."""
        return self.p + self.d + (self.seasonal_p + self.seasonal_d) * self.season

    @property
    def counts(self) -> tuple[int, ...]:
        """The six orders, without the season."""
        return self.p, self.d, self.q, self.seasonal_p, self.seasonal_d, self.seasonal_q

    @property
    def differenced(self) -> bool:
        return self.d + self.seasonal_d > 0


@dataclass(frozen=True)
class Process:
    """An ARIMA process: its orders, its coefficients by rising lag, and its mean."""

    order: Order
    ar: np.ndarray
    ma: np.ndarray
    seasonal_ar: np.ndarray
    seasonal_ma: np.ndarray
    mean: float

    def residuals(self, series: np.ndarray) -> np.ndarray:
        """The one-step errors of the series, after its first `order.conditioning` values."""
        differenced = self._difference(series - self.mean)
        return self._undo_average(self._autoregress(differenced)[self.order.conditioning :])

    def forecast_weights(self, lags: int, leads: int) -> np.ndarray:
        """Lags, newest first, by leads: forecasts are these times the departures from the mean.

        The infinite autoregression is cut before the differences are applied, so that they stay
        exact.
        """
        impulse = np.eye(1, lags + 1)[0]
        stationary = self._undo_average(self._autoregress(impulse))
        differenced_lags = self.order.d + self.order.seasonal_d * self.order.season
        stationary[lags + 1 - differenced_lags :] = 0
        one_step = -self._difference(stationary)[1:]
        weights = [one_step]
        for _ in range(leads - 1):
            # One step further, the newest lag is itself a one-step forecast.
            previous = weights[-1]
            weights.append(np.append(previous[1:], 0) + previous[0] * one_step)
        return np.array(weights).T

    def _difference(self, values: np.ndarray) -> np.ndarray:
        for lag in [1] * self.order.d + [self.order.season] * self.order.seasonal_d:
            values = _multiply(values, -np.ones(1), lag)
        return values

    def _autoregress(self, values: np.ndarray) -> np.ndarray:
        return _multiply(_multiply(values, -self.ar, 1), -self.seasonal_ar, self.order.season)

    def _undo_average(self, values: np.ndarray) -> np.ndarray:
        return _divide(_divide(values, self.ma, 1), self.seasonal_ma, self.order.season)


class Fit(NamedTuple):
    """A fitted process. It is not `stable` if a parameter ended at its bound."""

    process: Process
    converged: bool
    stable: bool


def fit_process(order: Order, stretches: Sequence[tuple[np.ndarray, np.ndarray]]) -> Fit:
    """Fit one process to several series, each given with a mask of its measured values.

    The parameters that are searched are the partial autocorrelations of each group of terms, and
    then, without differencing, the mean's shift in standard deviations.
    """
    from scipy.optimize import least_squares

    group_ends = np.cumsum([order.p, order.q, order.seasonal_p, order.seasonal_q])
    known = np.concatenate([series[mask] for series, mask in stretches])
    centre = known.mean()
    spread = known.std() or 1.0

    def process(parameters: np.ndarray) -> Process:
        *partials, shift = np.split(parameters, group_ends)
        ar, ma, seasonal_ar, seasonal_ma = map(_coefficients, partials)
        mean = 0.0 if order.differenced else centre + spread * shift[0]
        return Process(order, ar, -ma, seasonal_ar, -seasonal_ma, mean)

    def residuals(parameters: np.ndarray) -> np.ndarray:
        trial = process(parameters)
        parts = [trial.residuals(series)[mask[order.conditioning :]] for series, mask in stretches]
        return np.concatenate(parts) / spread

    bound = np.full(group_ends[-1], EDGE)
    if not order.differenced:
        bound = np.append(bound, MAX_MEAN_SHIFT)
    start = np.zeros(len(bound))
    if not len(start):  # a random walk has nothing to fit
        return Fit(process(start), converged=True, stable=True)
    found = least_squares(
        residuals, start, bounds=(-bound, bound), ftol=1e-7, max_nfev=MAX_ITERATIONS
    )
    stable = bool((abs(found.x) < NEAR_BOUND * bound).all())
    return Fit(process(found.x), found.success, stable)


def _coefficients(partials: np.ndarray) -> np.ndarray:
    """The autoregression that has these partial autocorrelations (Durbin and Levinson)."""
    coefficients = np.zeros(0)
    for partial in partials:
        coefficients = np.append(coefficients - partial * coefficients[::-1], partial)
    return coefficients


def _multiply(values: np.ndarray, coefficients: np.ndarray, lag: int) -> np.ndarray:
    """Apply `1 + c1 B^lag + c2 B^(2 lag) + ...`."""
    result = values.copy()
    for power, coefficient in enumerate(coefficients, start=1):
        result[power * lag :] += coefficient * values[: -power * lag]
    return result


def _divide(values: np.ndarray, coefficients: np.ndarray, lag: int) -> np.ndarray:
    """Undo that. With a season to a row, a seasonal filter is a short one down the columns."""
    from scipy.signal import lfilter

    if not (len(coefficients) and len(values)):
        return values
    rows = np.append(values, np.zeros(-len(values) % lag)).reshape(-1, lag)
    return lfilter([1], np.append(1, coefficients), rows, axis=0).ravel()[: len(values)]
