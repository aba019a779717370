"""The best mix of climatology and persistence at each lead (Yang, 2019): skill's reference."""

import numpy as np

from heliocast.core.correlation import autocorrelation
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.climatology import known_or_typical, values_by_site


class Cliper(Model):
    learns = False
    fades = False

    def fit(self, batch: Batch) -> None:
        series, lags = values_by_site(batch), np.r_[0, self.task.steps]
        self.state = {
            "mean": np.array([known_or_typical(values).mean() for values in series]),
            "gain": np.array([autocorrelation(values, lags) for values in series]),
        }

    def predict(self, batch: Batch) -> np.ndarray:
        mean, last_rows = self.state["mean"][batch.site, None], batch.last_rows[:, None]
        leads = (batch.future_rows - last_rows - self.task.delay).clip(0, self.task.leads)
        gain = self.state["gain"][batch.site[:, None], leads]
        # With a low sun the mean is the method's own answer; with a missing reading it has none.
        last = np.where(batch.timeline.sunlit[last_rows], batch.measured_at(last_rows), mean)
        return mean + gain * (last - mean) - batch.origin
