"""`Model`: the base class of every forecasting method, built in or a user's own."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.task import Task
from heliocast.features.transforms import State


@dataclass(kw_only=True, eq=False)
class Model:
    """A forecasting method. It forecasts in the units that `model.transforms` gives.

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
    # True if it uses other sites' measurements: `batch.nearby`, which `batch.design` holds too.
    reads_nearby: ClassVar[bool] = False
    # True if it gives all leads the same inputs. A weather forecast differs by lead, so where
    # there is a weather forecast, each lead gets its own copy of the model.
    shares_inputs: ClassVar[bool] = False
    # False if it can forecast without any training example.
    learns: ClassVar[bool] = True
    # True if `model.covariates=false` turns its weather forecast off although it does not learn.
    # For a model that learns, that key always does so.
    nwp_is_optional: ClassVar[bool] = False
    # True if it depends on the latest measurement. As that grows old, a fallback takes over.
    fades: ClassVar[bool] = True
    # True if it continues a series value by value. Its leads then skip the intervals that `hours`
    # and `model.night` leave out.
    sequential: ClassVar[bool] = False
    # The common keys, such as `transforms`, that must have a certain value for this model.
    fixed_keys: ClassVar[dict[str, Any]] = {}

    @property
    def lags(self) -> int:
        """The number of past intervals that `predict` reads: by default, the `window` setting."""
        return getattr(self, "window", 1)

    @property
    def further_history(self) -> int:
        """How many intervals back it reads by other means than the lags, as for daily summaries."""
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
        """Called after a refit's `fit` on that many `examples`, to reuse the `earlier` state."""

    def restore(self) -> None:
        """Build from a loaded `state` whatever else `predict` needs."""

    def predict(self, batch: Batch) -> np.ndarray:
        """Forecast in transformed units, changing nothing, so that threads can share the model.

        Returns:
            Shape (issue times, leads), with NaN where there is no answer. A model with quantiles
            of its own adds a last axis: the forecast, then each of `task.quantiles`.
        """
        raise NotImplementedError
