"""`model=nnr`: nearest-neighbour regression (Hans and Klages).

It finds the training windows, or patterns, that are most like the last measurements, and forecasts
the mean of what followed them.
"""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from heliocast.core.settings import Count, Positive
from heliocast.core.sun import SOLAR_CONSTANT
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.examples import sample, whole_windows
from heliocast.models.neighbours import Neighbours, distinct

MAX_VALUE = 1e6  # a lag beyond this comes from a recursion that has diverged


@dataclass(kw_only=True, eq=False)
class Nnr(Model):
    """The mean of what followed the nearest patterns of `window` lags.

    Attributes:
        neighbours: How many patterns to take, where `radius` is not set.
        radius: Take all patterns within this distance instead.
        weights: Whether they count alike, or by the inverse of their distance.
    """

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
        batch = whole_windows(batch, self.lags)
        batch = batch[sample(len(batch), self.max_examples, len(self.ages), self.seed)]
        patterns, pattern_of_example = distinct(batch.lags(self.ages))
        counts = np.bincount(pattern_of_example)
        # Each lead's target, and then whether it was measured. Summed over the neighbours, the
        # first divided by the second is the mean of the measured targets.
        columns = np.hstack([np.nan_to_num(batch.target), batch.target_mask]).T
        means = [np.bincount(pattern_of_example, column) / counts for column in columns]
        self.state = {"patterns": patterns, "counts": counts, "values": np.column_stack(means)}
        self.restore()

    def restore(self) -> None:
        self._search = Neighbours(**self.state)

    def predict(self, batch: Batch) -> np.ndarray:
        search = self._search
        queries = batch.lags(self.ages)
        by_distance = self.weights == "distance"
        usable = (np.abs(queries) < MAX_VALUE).all(axis=1, keepdims=True)
        queries = np.where(usable, queries, search.centre)
        if self.radius is None:
            sums = search.nearest(queries, self.neighbours, by_distance)
        else:
            # Without transforms, the radius is a share of the solar constant.
            unit = 1.0 if batch.is_transformed else SOLAR_CONSTANT
            sums = search.within(queries, self.radius * unit, by_distance)
        total, weight = np.hsplit(sums, 2)
        return total / np.where(usable & (weight > 0), weight, np.nan)
