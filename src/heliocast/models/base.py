"""`Model`: the base class of every forecasting method, built in or a user's own."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.task import Task
from heliocast.features.transforms import State


@dataclass(kw_only=True, eq=False)
class Model:
    """A forecasting method, from a batch to transformed values.

    A subclass is a dataclass whose fields are the keys of its YAML file. It writes `fit` and
    `predict`.

    Attributes:
        task: The step, the number of `leads` and the `quantiles`.
        seed: The seed for anything random.
        state: All that was learned, as NumPy arrays and text. Nothing else is saved.
    """

    task: Task
    seed: int
    state: State = field(default_factory=dict, init=False, repr=False)

    # True for a model that uses the weather forecast, where there is one.
    reads_nwp: ClassVar[bool] = False
    # True for one that uses `batch.nearby`, which `batch.design` holds too.
    reads_nearby: ClassVar[bool] = False
    # True for one that gives all leads the same inputs. A weather forecast differs by lead, so
    # with one there is a copy of the model for each lead.
    shares_inputs: ClassVar[bool] = False
    # False for one that can forecast without any training example.
    learns: ClassVar[bool] = True
    # True for one that does not learn, and yet leaves out the weather forecast with
    # `model.covariates=false`, as all that learn do.
    nwp_is_optional: ClassVar[bool] = False
    # True for one that leans on the latest measurement. As that grows old, a fallback takes over.
    fades: ClassVar[bool] = True
    # True for one that steps through the next kept intervals itself, not through clock leads.
    sequential: ClassVar[bool] = False
    # Values of the keys that every model has, where this one works with no others.
    fixed_keys: ClassVar[dict[str, Any]] = {}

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

    def continue_from(self, earlier: State, examples: int) -> None:
        """After a refit's `fit` on so many examples, take what is of use from the earlier state."""

    def restore(self) -> None:
        """Build from a loaded `state` whatever else `predict` needs."""

    def predict(self, batch: Batch) -> np.ndarray:
        """Forecast in transformed units, changing nothing, so that threads can share the model.

        Returns:
            Shape (issue times, leads), with NaN where there is no answer. A model with quantiles
            of its own adds a last axis: the forecast, then each of `task.quantiles`.
        """
        raise NotImplementedError
