"""`model=cliper`: the best mix of climatology and persistence at each lead (Yang, 2019).

It is the reference forecast that every model's skill is measured against.
"""

import numpy as np

from heliocast.core.correlation import autocorrelation
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.climatology import known_or_typical, values_by_site


class Cliper(Model):
    """Forecasts `mean + gain * (last - mean)`, where the gain is the lead's autocorrelation.

    `state["gain"]` has the shape (sites, 1 + leads), and its first column is for a lag of zero.
    """

    learns = False
    fades = False

    def fit(self, batch: Batch) -> None:
        series = values_by_site(batch)
        lags = np.r_[0, self.task.steps]
        self.state = {
            "mean": np.array([known_or_typical(values).mean() for values in series]),
            "gain": np.array([autocorrelation(values, lags) for values in series]),
        }

    def predict(self, batch: Batch) -> np.ndarray:
        last_rows = batch.last_rows[:, None]
        leads = (batch.future_rows - last_rows - self.task.delay).clip(0, self.task.leads)
        mean = self.state["mean"][batch.site, None]
        gain = self.state["gain"][batch.site[:, None], leads]
        # If the sun was low, the mean stands in for the last value. A missing reading gives NaN.
        last = np.where(batch.timeline.sunlit[last_rows], batch.measured_at(last_rows), mean)
        return mean + gain * (last - mean) - batch.origin
