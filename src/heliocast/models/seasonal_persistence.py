"""`model=seasonal_persistence`: the value at the same time on the last day that has one.

It is the benchmark of Kamarianakis et al.
"""

from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model


@dataclass(kw_only=True, eq=False)
class SeasonalPersistence(Model):
    """Repeats the last day, and fills its gaps from the days before it."""

    days: Count  # how far back to look for a day with a measurement at that time

    learns = False
    fades = False

    @property
    def further_history(self) -> int:
        return self.days * self.task.steps_in(DAY)

    def predict(self, batch: Batch) -> np.ndarray:
        rows_per_day = self.task.steps_in(DAY)
        last_rows = batch.last_rows[:, None]
        # For each lead, the latest row that is over and has the same time of day.
        same_time = last_rows - (last_rows - batch.future_rows) % rows_per_day
        forecast = np.full(same_time.shape, np.nan)
        for days_back in range(self.days):
            earlier = batch.measured_at(same_time - days_back * rows_per_day)
            forecast = np.where(np.isnan(forecast), earlier, forecast)
        return forecast - batch.origin
