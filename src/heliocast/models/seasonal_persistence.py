"""The same time on the last known day: the benchmark of Kamarianakis et al."""

from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model


@dataclass(kw_only=True, eq=False)
class SeasonalPersistence(Model):
    days: Count  # how far back to look for a day with a measurement at that time

    learns = False
    fades = False

    @property
    def further_history(self) -> int:
        return self.days * self.task.steps_in(DAY)

    def predict(self, batch: Batch) -> np.ndarray:
        day = self.task.steps_in(DAY)
        issue = batch.last_rows[:, None]
        latest = issue - (issue - batch.future_rows) % day
        forecast = np.full(latest.shape, np.nan)
        for days in range(self.days):
            earlier = batch.measured_at(latest - days * day)
            forecast = np.where(np.isnan(forecast), earlier, forecast)
        return forecast - batch.origin
