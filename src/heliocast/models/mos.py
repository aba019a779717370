"""Model output statistics (Glahn and Lowry, 1972): a regression on the weather forecast alone.

It is the fallback of every model while the sensor is down.
"""

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.known_ahead import INDEX_SPREAD, TYPICAL_INDEX
from heliocast.models.base import Model

# The forecast clear-sky index of the target, and that of GHI before, after and over the whole day.
# Each is centred on `TYPICAL_INDEX` and divided by `INDEX_SPREAD`.
PREDICTORS = ("index", "ghi index before", "ghi index after", "ghi index of day")
PRIOR_COEFFICIENTS = (0.5, 0.1, 0.1, 0.1)  # what a short history is shrunk toward
PRIOR_EXAMPLES = 30  # the ridge penalty: the prior weighs as much as this many examples
MAX_PAIRS = 100_000  # of issue time and lead, to learn from
KNOTS = np.array([0.2, 0.5, 0.75, 0.9, 1.05])  # forecast indices at which errors are collected
MIN_ERRORS = 50  # a knot with fewer takes the errors of all


class Mos(Model):
    """A ridge regression from the forecast clear-sky index to the measured one, for all leads.

    Its quantiles are the forecast plus the quantiles of its training errors at a similar index.
    """

    reads_nwp = True
    learns = False  # with no training example, it forecasts from the prior
    fades = False  # it reads no measurement, so old ones do it no harm

    def fit(self, batch: Batch) -> None:
        stride = len(batch) * batch.leads // MAX_PAIRS + 1
        batch = batch[::stride]
        self.state = {"sites": batch.timeline.site.max() + 1}
        known = batch.target_mask & np.isfinite(batch.raw_nwp)
        design = self._design(batch)[known]
        target = batch.target[known]
        weight = batch.scale[known] ** 2  # to minimise the squared error in W/m², not in the index
        if len(weight):
            weight = weight / weight.mean()

        prior = np.zeros(design.shape[1])
        prior[0] = TYPICAL_INDEX
        prior[1 : len(PREDICTORS) + 1] = INDEX_SPREAD * np.array(PRIOR_COEFFICIENTS)
        gram = design.T * weight @ design + PRIOR_EXAMPLES * np.eye(len(prior))
        moments = design.T @ (weight * (target - design @ prior))
        coefficients = prior + np.linalg.solve(gram, moments)
        self.state["weights"] = coefficients
        self.state["errors"] = self._errors(design @ coefficients, target)

    def predict(self, batch: Batch) -> np.ndarray:
        mean = self._design(batch) @ self.state["weights"]
        errors = [np.interp(mean, KNOTS, each) for each in self.state["errors"].T]
        outputs = np.stack([mean, *(mean + each for each in errors)], axis=2)
        return np.where(np.isfinite(batch.raw_nwp)[..., None], outputs, np.nan)

    def _design(self, batch: Batch) -> np.ndarray:
        """The regression's inputs, shape (issue times, leads, inputs)."""
        index = batch.nwp["index"]
        height = batch.ahead["sun height"]
        site = np.eye(int(self.state["sites"]))[batch.site, None].repeat(batch.leads, axis=1)
        curved = np.dstack([index**2, height, index * height])
        return np.dstack([np.ones(index.shape), batch.nwp.select(PREDICTORS), curved, site])

    def _errors(self, forecast: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The quantiles of the errors of the forecasts near each knot, shape (knots, quantiles)."""
        errors = target - forecast
        levels = np.array(self.task.quantiles)
        if len(errors) < MIN_ERRORS:  # assume errors spread evenly from -0.5 to 0.5
            return np.tile(levels - 0.5, (len(KNOTS), 1))
        nearest_knot = np.abs(forecast[:, None] - KNOTS).argmin(axis=1)
        quantiles = []
        for knot in range(len(KNOTS)):
            nearby = errors[nearest_knot == knot]
            if len(nearby) < MIN_ERRORS:
                nearby = errors
            quantiles.append(np.quantile(nearby, levels))
        return np.array(quantiles)
