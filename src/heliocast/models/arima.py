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

# A moving average remembers for ever. Forecasts look back this many steps, and seasons.
MEMORY, SEASONAL_MEMORY = 300, 60
MAX_ORDER, MAX_DIFFERENCES = 24, 2


@dataclass(kw_only=True, eq=False)
class Arima(Model):
    p: int
    d: int
    q: int
    max_examples: Count

    sequential = True

    def __post_init__(self) -> None:
        if max(self.order[:6]) > MAX_ORDER or max(self.order[1:6:3]) > MAX_DIFFERENCES:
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
        memory = MEMORY * bool(order.q) + SEASONAL_MEMORY * order.season * bool(order.seasonal_q)
        return max(order.conditioning + memory, 1)

    def fit(self, batch: Batch) -> None:
        order, stretches = self.order, self._stretches(batch)
        usable = sum(int(mask[order.conditioning :].sum()) for _, mask in stretches)
        if usable < (needed := 2 * sum(order[:6]) + 2):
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
        view, sites = batch.training, np.unique(batch.site)
        most, stretches = self.max_examples // len(sites), []
        for site in sites:
            places = view.position[batch.last_rows[batch.site == site]]
            rows = view.sequence[places[0] : places[-1] + 2]
            if len(rows) > most:
                log.info("Learning from the last %d values; see model.max_examples.", most)
                rows = rows[len(rows) - most :]
            stretches.append((view.values[rows], np.isfinite(view.target[rows])))
        return stretches


def _report(fit: Fit) -> None:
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
