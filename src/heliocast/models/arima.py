"""`model=arima`: Box and Jenkins's ARIMA, fitted once and applied to each issue time's past.

`Process` and `fit_process` are the mathematics, on plain arrays, by conditional least squares.
`Arima` is the model, as Hans and Klages use it. Moving-average terms carry a plus sign, and B is
the operator that shifts a series back one step.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.examples import MAX_CELLS

log = logging.getLogger(__name__)

# With moving-average terms a forecast depends on the whole past. Only this much of it is read.
MEMORY = 300  # steps
SEASONAL_MEMORY = 60  # seasons
MAX_ORDER = 24
MAX_DIFFERENCES = 2

MAX_PARTIAL = 0.9999  # partial autocorrelations below 1 keep the roots outside the unit circle
MAX_MEAN_SHIFT = 3.0  # how far the fitted mean may lie from the data's, in standard deviations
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
        return self._invert_moving_average(
            self._autoregress(differenced)[self.order.conditioning :]
        )

    def forecast_weights(self, lags: int, leads: int) -> np.ndarray:
        """The weight of each past value in each lead's forecast, shape (lags, leads).

        The newest lag comes first, and the weights apply to departures from the mean. The infinite
        autoregression is cut off before the differences are applied, so that they stay exact.
        """
        impulse = np.eye(1, lags + 1)[0]
        stationary = self._invert_moving_average(self._autoregress(impulse))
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

    def _invert_moving_average(self, values: np.ndarray) -> np.ndarray:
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

    bound = np.full(group_ends[-1], MAX_PARTIAL)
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
    """The inverse of `_multiply`. For speed, it filters down the columns of rows `lag` long."""
    from scipy.signal import lfilter

    if not (len(coefficients) and len(values)):
        return values
    rows = np.append(values, np.zeros(-len(values) % lag)).reshape(-1, lag)
    return lfilter([1], np.append(1, coefficients), rows, axis=0).ravel()[: len(values)]


@dataclass(kw_only=True, eq=False)
class Arima(Model):
    """ARIMA(p, d, q), fitted on the last `max_examples` training values.

    Its forecast is a weighted sum of the lags, so only those weights and the mean are stored.
    """

    p: int
    d: int
    q: int
    max_examples: Count

    sequential = True

    def __post_init__(self) -> None:
        order = self.order
        if max(order.counts) > MAX_ORDER or max(order.d, order.seasonal_d) > MAX_DIFFERENCES:
            raise HeliocastError(
                f"Keep model.p and model.q to {MAX_ORDER} at most, and model.d to "
                f"{MAX_DIFFERENCES}. The same holds for the seasonal orders."
            )
        if self.lags * self.task.kept_leads > MAX_CELLS:
            raise HeliocastError(
                f"{self.lags:,} lags for each of {self.task.kept_leads:,} leads are too many. "
                "Shorten horizon, or choose a coarser data.step."
            )

    @property
    def order(self) -> Order:
        return Order(self.p, self.d, self.q)

    @property
    def lags(self) -> int:
        order = self.order
        lags = order.conditioning
        if order.q:
            lags += MEMORY
        if order.seasonal_q:
            lags += SEASONAL_MEMORY * order.season
        return max(lags, 1)

    def fit(self, batch: Batch) -> None:
        order = self.order
        stretches = self._stretches(batch)
        usable = sum(int(mask[order.conditioning :].sum()) for _, mask in stretches)
        needed = 2 * sum(order.counts) + 2
        if usable < needed:
            raise HeliocastError(
                f"Too little data: these orders need {needed} measured values after the first "
                f"{order.conditioning:,}, and training has {usable}. Lower the orders "
                "(model.p, model.d, ...), or lengthen split.train_length."
            )
        fit = fit_process(order, stretches)
        _report(fit)
        weights = fit.process.forecast_weights(self.lags, self.task.kept_leads)
        self.state = {"weights": weights, "mean": np.array(fit.process.mean)}

    def predict(self, batch: Batch) -> np.ndarray:
        mean = self.state["mean"]
        return mean + (batch.lags(np.arange(self.lags)) - mean) @ self.state["weights"]

    def _stretches(self, batch: Batch) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each site: its latest training values, gaps filled, and a mask of those measured."""
        view = batch.training
        sites = np.unique(batch.site)
        most = self.max_examples // len(sites)
        stretches = []
        for site in sites:
            places = view.position[batch.last_rows[batch.site == site]]
            rows = view.sequence[places[0] : places[-1] + 2]  # through the last example's target
            if len(rows) > most:
                log.info("Learning from the last %d values; see model.max_examples.", most)
                rows = rows[len(rows) - most :]
            stretches.append((view.values[rows], np.isfinite(view.target[rows])))
        return stretches


def _report(fit: Fit) -> None:
    """Log the fitted coefficients, and warn of a fit that cannot be trusted."""
    terms = {
        name: getattr(fit.process, name) for name in ("ar", "ma", "seasonal_ar", "seasonal_ma")
    }
    listed = [f"{name} {values.round(3).tolist()}" for name, values in terms.items() if len(values)]
    log.info("Fitted %s.", ", ".join([*listed, f"mean {fit.process.mean:.3f}"]))
    if not fit.converged:
        log.warning(
            "The fit has not converged in %d iterations, and its last values are used. "
            "Lower model.p or model.q.",
            MAX_ITERATIONS,
        )
    if not fit.stable:
        log.warning(
            "The fit is unstable, and is held at the edge of the stationary, invertible ones. "
            "Change the orders of differencing, or train on more data."
        )
