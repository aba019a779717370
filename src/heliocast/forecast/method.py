"""The one interface of whatever forecasts: a pipeline, a blend, or either with calibration."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Protocol

import numpy as np

from heliocast.features.batch import Batch
from heliocast.features.preprocessor import FeatureStore, Preprocessor
from heliocast.features.split import Split
from heliocast.models.base import Model

if TYPE_CHECKING:
    from heliocast.forecast.pipeline import Pipeline


class Examples(Protocol):
    """A DataModule that has been set up. `train` has a batch for each model of a pipeline."""

    train: list[Batch]


class Fitter(Protocol):
    """What fitting needs of Lightning, which forecasting does without."""

    def set_up(self, preprocessor: Preprocessor, split: Split, hides_nwp: bool) -> Examples: ...

    def descend(self, model: Model, data: Examples, number: int) -> None:
        """Fit the pipeline's model of that number by gradient descent."""

    def labelled(self, label: str) -> "Fitter":
        """The same, with a further word in the names of its loss curves."""


class Method(Protocol):
    def fit(self, split: Split, fitter: Fitter) -> None:
        """Learn from the training period. `split.is_refit` says that this has been done before."""

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        """Forecast, changing nothing.

        Returns:
            Shape (issue times, leads, 1 + quantiles), per mille of the peak, and NaN for no
            answer. A method without quantiles repeats its forecast in their place.
        """

    def pipelines(self) -> Iterator["Pipeline"]: ...
