"""Nearest-neighbour regression on the last lags (Hans and Klages)."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from heliocast.core.settings import Count, Positive
from heliocast.core.sun import SOLAR_CONSTANT
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.examples import sample, whole_windows
from heliocast.models.neighbours import Neighbours, distinct

MAX_VALUE = 1e6


@dataclass(kw_only=True, eq=False)
class Nnr(Model):
    window: Count
    neighbours: Count
    radius: Positive | None
    weights: Literal["uniform", "distance"]
    max_examples: Count
    _search: Neighbours = field(init=False, repr=False)

    @property
    def ages(self) -> np.ndarray:
        """The lags that make a pattern; 0 is the newest."""
        return np.arange(self.window)

    def fit(self, batch: Batch) -> None:
        ages, batch = self.ages, whole_windows(batch, self.lags)
        batch = batch[sample(len(batch), self.max_examples, len(ages), self.seed)]
        patterns, which = distinct(batch.lags(ages))
        counts = np.bincount(which)
        # Beside each lead's successor, whether it was measured: a weighted sum of both is a mean.
        columns = np.hstack([np.nan_to_num(batch.target), batch.target_mask]).T
        values = np.column_stack([np.bincount(which, column) / counts for column in columns])
        self.state = {"patterns": patterns, "counts": counts, "values": values}
        self.restore()

    def restore(self) -> None:
        self._search = Neighbours(**self.state)

    def predict(self, batch: Batch) -> np.ndarray:
        search = self._search
        queries, by_distance = batch.lags(self.ages), self.weights == "distance"
        usable = (np.abs(queries) < MAX_VALUE).all(axis=1, keepdims=True)
        queries = np.where(usable, queries, search.centre)
        if self.radius is None:
            sums = search.nearest(queries, self.neighbours, by_distance)
        else:
            unit = 1.0 if batch.is_transformed else SOLAR_CONSTANT
            sums = search.within(queries, self.radius * unit, by_distance)
        total, weight = np.hsplit(sums, 2)
        return total / np.where(usable & (weight > 0), weight, np.nan)
