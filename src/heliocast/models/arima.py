"""ARIMA, fitted once and then applied to each issue time's past (Hans and Klages)."""

import logging
from dataclasses import dataclass

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.box_jenkins import MAX_ITERATIONS, Fit, Order, fit_process
from heliocast.models.examples import MAX_CELLS

log = logging.getLogger(__name__)

# A moving average remembers for ever, so forecasts cut its memory short.
MEMORY = 300  # steps
SEASONAL_MEMORY = 60  # seasons
MAX_ORDER = 24
MAX_DIFFERENCES = 2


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
        """Each site's latest kept values, gaps filled, and which of them are targets."""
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
