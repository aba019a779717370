"""A preprocessor and its models: from a timeline to the target's values.

The one interface of whatever forecasts: a pipeline, a blend, or either with calibration.
"""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from typing import Any, Protocol

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import build
from heliocast.features.batch import Batch, make_batch
from heliocast.features.issue_times import future_rows
from heliocast.features.preprocessor import CommonKeys, FeatureStore, Preprocessor
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.transforms import State
from heliocast.features.view import View
from heliocast.models.base import Model
from heliocast.models.registry import model_class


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


MIN_EXAMPLES = 10
MAX_LAGS = 600_000
MAX_HISTORY = 3_000_000
CELLS_AT_ONCE = 4_000_000
NWP_CELLS = 60  # about as many features as a weather forecast adds to each lead
COMMON_KEYS = {field.name for field in fields(CommonKeys)}


class Pipeline:
    """A `Method` with one model, or with one for each lead."""

    def __init__(self, settings: Mapping[str, Any], task: Task, seed: int) -> None:
        common = {key: value for key, value in settings.items() if key in COMMON_KEYS}
        own = {key: settings[key] for key in settings.keys() - COMMON_KEYS - {"kind", "_target_"}}
        kind = model_class(settings)
        self.keys = keys = build(CommonKeys, common, "model")
        for key, value in kind.fixed_keys.items():
            if getattr(keys, key) != value:
                raise HeliocastError(f"This model works only with model.{key} as it is by default.")
        nwp = task.nwp and (keys.covariates or not kind.learns)
        self.task = task = replace(keys.with_night(task), nwp=nwp)
        self.reads_nwp = nwp and kind.reads_nwp
        self.recursive = keys.strategy == "recursive" and not kind.sequential
        stepwise = self.recursive or kind.sequential
        one_each = keys.strategy == "per_lead" or (nwp and kind.shares_inputs)
        steps = list(task.steps[:, None]) if one_each and not stepwise else [task.steps]
        # One step's quantiles say nothing of the next steps'.
        model_task = replace(task, quantiles=()) if self.recursive else task
        self.models = [build(kind, own, "model", task=model_task, seed=seed) for _ in steps]
        self.preprocessor = Preprocessor(keys, task, self.models[0].lags, steps, stepwise)
        self.state: State = {}
        if self.preprocessor.lags > MAX_LAGS or self.history > MAX_HISTORY:
            raise HeliocastError(
                f"The model would read {self.history:,} past intervals, which is too many. "
                "Shorten its window or its days, or choose a coarser data.step."
            )

    @property
    def history(self) -> int:
        """The rows up to the last measured one that can bear on a forecast."""
        return max(self.preprocessor.history, self.models[0].further_history)

    def pipelines(self) -> Iterator["Pipeline"]:
        yield self

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        models = {f"model{number}": model for number, model in enumerate(self.models)}
        return {"pipeline": self, **self.preprocessor.parts(), **models}

    def restore(self) -> None:
        for model, fitted in zip(self.models, self.state["fitted"], strict=True):
            if fitted:
                model.restore()

    def fit(self, split: Split, fitter: Fitter) -> None:
        if split.is_refit and not self.keys.refit:
            return
        data = fitter.set_up(self.preprocessor, split, self.reads_nwp and self.models[0].learns)
        fitted = np.zeros(len(self.models), dtype=bool)
        for number, (model, batch) in enumerate(zip(self.models, data.train, strict=True)):
            fitted[number] = len(batch) >= MIN_EXAMPLES or not model.learns
            if fitted[number]:
                model.fit(batch)
            if fitted[number] and model.by_gradient and len(batch):
                own = fitter.labelled(f"lead {number + 1}") if len(fitted) > 1 else fitter
                own.descend(model, data, number)
        self.state = {"fitted": fitted}

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        view, task = self.preprocessor.view(store), self.task
        result = np.full((len(issue_rows), task.leads, 1 + len(task.quantiles)), np.nan)
        cells = view.lags * (1 + view.weather.shape[1]) + task.span * (8 + NWP_CELLS * task.nwp)
        size = max(CELLS_AT_ONCE // cells, 1)
        fitted = np.flatnonzero(self.state["fitted"])
        for first in range(0, len(issue_rows), size):
            rows, into = issue_rows[first : first + size], result[first : first + size]
            for model, steps in ((self.models[n], self.preprocessor.steps[n]) for n in fitted):
                if self.preprocessor.stepwise:
                    into[:] = self._step_through(model, view, rows - task.delay)
                else:
                    batch = make_batch(view, rows - task.delay, steps)
                    into[:, steps - task.delay - 1] = batch.untransform(_answer(model, batch))
        result[~view.kept[future_rows(task, issue_rows)]] = np.nan
        return result

    def _step_through(self, model: Model, view: View, last_rows: np.ndarray) -> np.ndarray:
        """Forecast the next kept intervals in turn, and put them back at their clock leads."""
        batch = make_batch(view, last_rows, np.arange(self.task.kept_leads) + 1, in_sequence=True)
        if self.recursive:
            guessed = batch.guessed
            for _ in range(batch.leads):
                step = _answer(model, batch.step_ahead(guessed))[..., 0]
                guessed = np.hstack([guessed, step])
            values = guessed[..., None]
        else:
            values = _answer(model, batch)
        values = batch.untransform(values.cumsum(axis=1) if view.chain.differenced else values)
        future = last_rows[:, None] + self.task.steps
        steps = (view.position[future] - view.position[last_rows, None] - 1)[..., None]
        at_leads = np.take_along_axis(values, steps.clip(0, batch.leads - 1), axis=1)
        return np.where(steps < batch.leads, at_leads, np.nan)


def _answer(model: Model, batch: Batch) -> np.ndarray:
    values, shape = model.predict(batch), (len(batch), batch.leads)
    outputs = 1 + len(model.task.quantiles)
    if np.shape(values) not in (shape, (*shape, 1), (*shape, outputs)):
        raise HeliocastError(
            f"{type(model).__name__}.predict gave the shape {np.shape(values)}. "
            f"Give an array of issue times by leads, here {shape}."
        )
    return np.atleast_3d(values)
