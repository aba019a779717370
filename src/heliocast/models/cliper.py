"""The best mix of climatology and persistence at each lead: the reference for skill."""

import numpy as np

from heliocast.core.correlation import autocorrelation
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.climatology import known_or_typical, values_by_site


class Cliper(Model):
    learns = False
    fades = False

    def fit(self, batch: Batch) -> None:
        series = values_by_site(batch)
        self.state = {
            "mean": np.array([known_or_typical(values).mean() for values in series]),
            "gain": np.array([autocorrelation(values, self.task.leads) for values in series]),
        }

    def predict(self, batch: Batch) -> np.ndarray:
        mean = self.state["mean"][batch.site, None]
        leads = (batch.future_rows - batch.issue_rows[:, None]).clip(0, self.task.leads)
        gain = self.state["gain"][batch.site[:, None], leads]
        last = batch.view.measured[batch.issue_rows, None]
        # With a low sun the mean is the method's own answer; with a missing reading it has none.
        last = np.where(batch.timeline.sunlit[batch.issue_rows, None], last, mean)
        return mean + gain * (last - mean) - batch.origin
