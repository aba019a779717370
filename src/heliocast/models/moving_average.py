"""`model=moving_average`: the mean of the last values (Ariga and Zheng, in docs/studies.md)."""

from dataclasses import dataclass

import numpy as np

from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model


@dataclass(kw_only=True, eq=False)
class MovingAverage(Model):
    """Forecasts the mean of the last `window` values at every lead.

    The values are those that `model.transforms` gives, such as the clear-sky index.
    """

    window: Count

    learns = False

    def predict(self, batch: Batch) -> np.ndarray:
        return batch.past(self.window).mean(axis=1, keepdims=True).repeat(batch.leads, axis=1)
