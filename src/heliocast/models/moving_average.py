"""The mean of the last values."""

from dataclasses import dataclass

import numpy as np

from heliocast.models.base import Model
from heliocast.settings import Count
from heliocast.windows.batch import Batch


@dataclass(kw_only=True, eq=False)
class MovingAverage(Model):
    window: Count

    learns = False

    def predict(self, batch: Batch) -> np.ndarray:
        return batch.past(self.window).mean(axis=1, keepdims=True).repeat(batch.leads, axis=1)
