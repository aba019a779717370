"""What every model is."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.task import Task
from heliocast.features.transforms import State


@dataclass(kw_only=True, eq=False)
class Model:
    """A forecasting method, from a batch to transformed values.

    A subclass is a dataclass whose fields are the keys of its YAML file. All that it learns goes
    into `state`, as arrays and text, which is what is saved and loaded.
    """

    task: Task
    seed: int
    state: State = field(default_factory=dict, init=False, repr=False)

    # False for a method that can forecast without any training example.
    learns: ClassVar[bool] = True
    # False for one that does not lean on the latest interval, so that late data need not fade it.
    fades: ClassVar[bool] = True
    # True for one that steps through the next kept intervals itself, not through clock leads.
    sequential: ClassVar[bool] = False
    # Values of the keys that every model has, where this one works with no others.
    layout: ClassVar[dict[str, Any]] = {}

    @property
    def lags(self) -> int:
        """The number of past intervals that `predict` reads: by default, the `window` setting."""
        return getattr(self, "window", 1)

    @property
    def further_history(self) -> int:
        """The rows that it reads from the timeline other than through the lags."""
        return 0

    @property
    def by_gradient(self) -> bool:
        """Whether the Trainer goes on to fit it by gradient descent after `fit`."""
        return False

    @property
    def learns_quantiles(self) -> bool:
        """Whether its quantiles come from the pinball loss."""
        return False

    def fit(self, batch: Batch) -> None:
        """Learn from all the training examples. A refit calls this again, with more of them."""

    def predict(self, batch: Batch) -> np.ndarray:
        """Issue times by leads, with NaN where there is no answer.

        A model with quantiles of its own adds a last axis: the forecast, then `task.quantiles`.
        """
        raise NotImplementedError
