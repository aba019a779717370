"""`model=exponential_smoothing`: a mean of the past in which older values count for less.

Smoothing of order n is `s_n[t] = smoothing * s_(n-1)[t] + (1 - smoothing) * s_n[t-1]`, where `s_0`
is the series. It is one of the baselines of Ariga and Zheng.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.features.batch import Batch
from heliocast.models.base import Model

MAX_ORDER = 10
MIN_SMOOTHING = 0.001


@dataclass(kw_only=True, eq=False)
class ExponentialSmoothing(Model):
    """Forecasts the last smoothed value at every lead. A higher `smoothing` forgets sooner."""

    smoothing: Positive
    order: Count

    learns = False

    def __post_init__(self) -> None:
        if not MIN_SMOOTHING <= self.smoothing <= 1 or self.order > MAX_ORDER:
            raise HeliocastError(
                f"Set model.smoothing from {MIN_SMOOTHING} to 1, "
                f"and model.order from 1 to {MAX_ORDER}."
            )

    @property
    def lags(self) -> int:
        """Enough that all older values together would weigh less than a millionth."""
        return ceil((12 + 3 * self.order) / self.smoothing)

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight that the recursion gives each lag, newest first. They sum to 1."""
        ages = np.arange(1, self.lags)
        weights = np.cumprod(np.r_[1, (1 - self.smoothing) * (ages + self.order - 1) / ages])
        return weights / weights.sum()

    def predict(self, batch: Batch) -> np.ndarray:
        level = batch.lags(np.arange(self.lags)) @ self.weights
        return level[:, None].repeat(batch.leads, axis=1)
