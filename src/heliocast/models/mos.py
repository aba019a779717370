"""Model output statistics (Glahn and Lowry, 1972): a regression on the weather forecast alone.

It is the fallback of every model while the sensor is down.
"""

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.models.base import Model

PREDICTORS = ("index", "ghi index before", "ghi index after", "ghi index of day")
PRIOR_WEIGHTS = (0.5, 0.1, 0.1, 0.1)  # what a short history is shrunk toward
PRIOR_EXAMPLES = 30
MAX_PAIRS = 100_000
KNOTS = np.array([0.2, 0.5, 0.75, 0.9, 1.05])  # forecast indices at which errors are collected
MIN_ERRORS = 50


class Mos(Model):
    reads_nwp = True
    learns = False
    fades = False

    def fit(self, batch: Batch) -> None:
        batch = batch[:: len(batch) * batch.leads // MAX_PAIRS + 1]
        self.state = {"sites": batch.timeline.site.max() + 1}
        known = batch.target_mask & np.isfinite(batch.raw_nwp)
        design, target, scale = self._design(batch)[known], batch.target[known], batch.scale[known]
        weight = scale**2 / np.mean(scale**2) if len(scale) else scale
        prior = np.zeros(design.shape[1])
        prior[: len(PREDICTORS) + 1] = TYPICAL_INDEX, *(INDEX_SPREAD * np.array(PRIOR_WEIGHTS))
        gram = design.T * weight @ design + PRIOR_EXAMPLES * np.eye(len(prior))
        weights = prior + np.linalg.solve(gram, design.T @ (weight * (target - design @ prior)))
        self.state |= {"weights": weights, "errors": self._errors(design @ weights, target)}

    def predict(self, batch: Batch) -> np.ndarray:
        mean = self._design(batch) @ self.state["weights"]
        errors = [np.interp(mean, KNOTS, each) for each in self.state["errors"].T]
        outputs = np.stack([mean, *(mean + each for each in errors)], axis=2)
        return np.where(np.isfinite(batch.raw_nwp)[..., None], outputs, np.nan)

    def _design(self, batch: Batch) -> np.ndarray:
        index, height = batch.nwp["index"], batch.ahead["sun height"]
        site = np.eye(int(self.state["sites"]))[batch.site, None].repeat(batch.leads, axis=1)
        curved = np.dstack([index**2, height, index * height])
        return np.dstack([np.ones(index.shape), batch.nwp.select(PREDICTORS), curved, site])

    def _errors(self, forecast: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Knots by levels: the quantiles of the errors of forecasts near each knot."""
        errors, levels = target - forecast, np.array(self.task.quantiles)
        if len(errors) < MIN_ERRORS:
            return np.tile(levels - 0.5, (len(KNOTS), 1))
        nearest = np.abs(forecast[:, None] - KNOTS).argmin(axis=1)
        groups = (errors[nearest == knot] for knot in range(len(KNOTS)))
        return np.array(
            [np.quantile(g if len(g) >= MIN_ERRORS else errors, levels) for g in groups]
        )
