"""A pipeline joins a preprocessor to its models: it takes a timeline, and gives target values.

`Method` is the interface that it shares with blends. A model is not fitted here. It is handed to
the caller as a `ModelFit`, so that fits can run side by side and forecasting never needs Lightning.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import build
from heliocast.features.batch import Batch, make_batch
from heliocast.features.issue_times import future_rows
from heliocast.features.preprocessor import (
    CommonKeys,
    FeatureStore,
    Preprocessor,
    with_missing_runs,
)
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.features.transforms import State
from heliocast.features.view import View
from heliocast.models.base import Model
from heliocast.models.registry import model_class

if TYPE_CHECKING:  # it imports torch, which the other models do without
    from heliocast.models.network import Network

MIN_EXAMPLES = 10
MAX_LAGS = 600_000  # intervals
MAX_HISTORY = 3_000_000  # intervals
CELLS_AT_ONCE = 4_000_000  # numbers in the inputs of one call of a model
CELLS_PER_LEAD = 8  # about as many features as each lead has
NWP_CELLS_PER_LEAD = 60  # and as many as a weather forecast adds to them
COMMON_KEYS = {field.name for field in fields(CommonKeys)}


@dataclass(frozen=True, eq=False)
class ModelFit:
    """One model and the examples to fit it on. It can be pickled, and done in any process.

    Attributes:
        train: The examples to learn from.
        validation: Those that choose a network's best epoch, or None without such a period.
        stores: The data that those come from, under `train` and `validation`.
        label: The name of the loss curves, such as `loss member 2`. It is unique in a run.
        is_refit: Whether the model has been fitted and validated on less data.
        is_saved: Whether it comes from `init_from`, so that only gradient descent changes it.
        reference: CLIPER, fitted. The curves give a network's loss as a share of its loss.
    """

    model: Model
    train: Batch
    validation: Batch | None
    stores: dict[str, FeatureStore]
    label: str
    is_refit: bool
    is_saved: bool
    reference: "Pipeline | None" = None

    @property
    def network(self) -> "Network":
        return cast("Network", self.model)

    @property
    def needs_descent(self) -> bool:
        """Whether a Trainer must fit it by gradient descent after `start`."""
        return self.model.by_gradient and len(self.train) > 0

    def start(self) -> None:
        """Fit all that needs no gradient descent, which for most models is everything."""
        if self.is_saved:
            return
        earlier = dict(self.model.state)
        self.model.fit(self.train)
        if self.is_refit:
            self.model.continue_from(earlier, len(self.train))


# Does fits that do not depend on each other, and leaves the result in each one's model.
RunFits = Callable[[Sequence[ModelFit]], None]


class Method(Protocol):
    """Whatever forecasts: a pipeline, or a blend of methods."""

    def fits(self, split: Split, label: str) -> list[ModelFit]:
        """Fit the transforms on the split's training period, and give the models' fits to do.

        Args:
            split: The data. `split.is_refit` says that the method has been fitted before.
            label: The name of this fit. A method that has several parts adds to it for each.
        """

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        """Forecast, changing nothing.

        Returns:
            Shape (issue times, leads, 1 + quantiles), per mille of the peak, and NaN for no
            answer. A method without quantiles repeats its forecast in their place.
        """

    def pipelines(self) -> Iterator["Pipeline"]:
        """The pipelines that the method is made of."""


class Pipeline:
    """A `Method` with one model for all leads, or with one for each.

    Args:
        settings: The `model.*` keys, without their prefix.
    """

    def __init__(self, settings: Mapping[str, Any], task: Task, seed: int) -> None:
        model_type = model_class(settings)
        common = {key: value for key, value in settings.items() if key in COMMON_KEYS}
        self.keys = build(CommonKeys, common, "model")
        for key, value in model_type.fixed_keys.items():
            if getattr(self.keys, key) != value:
                raise HeliocastError(f"This model works only with model.{key} as it is by default.")

        nwp_is_optional = model_type.learns or model_type.nwp_is_optional
        has_nwp = task.nwp and (self.keys.covariates or not nwp_is_optional)
        self.task = replace(self.keys.with_night(task), nwp=has_nwp)
        self.reads_nwp = has_nwp and model_type.reads_nwp
        self.recursive = self.keys.strategy == "recursive" and not model_type.sequential
        stepwise = self.recursive or model_type.sequential
        per_lead = self.keys.strategy == "per_lead" or (has_nwp and model_type.shares_inputs)
        steps_of_models = [self.task.steps]
        if per_lead and not stepwise:
            steps_of_models = list(self.task.steps[:, None])

        model_task = self.task
        if self.recursive:  # one step's quantiles say nothing of the next steps'
            model_task = replace(self.task, quantiles=())
        model_keys = settings.keys() - COMMON_KEYS - {"kind", "_target_"}
        model_settings = {key: settings[key] for key in model_keys}
        self.models = [
            build(model_type, model_settings, "model", task=model_task, seed=seed)
            for _ in steps_of_models
        ]
        lags = self.models[0].lags
        self.preprocessor = Preprocessor(self.keys, self.task, lags, steps_of_models, stepwise)
        self.state: State = {}
        self.start: dict[str, State] = {}  # with `init_from`, the state of each of its parts
        if lags > MAX_LAGS or self.history > MAX_HISTORY:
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
        """Make the models ready to forecast, once their state has been loaded."""
        for model, fitted in zip(self.models, self.state["fitted"], strict=True):
            if fitted:
                model.restore()

    def start_from(self, saved: "Pipeline", site_numbers: np.ndarray) -> None:
        """Start from what `saved` has learned. Later fits then do nothing but gradient descent.

        Args:
            site_numbers: For each site of this run, the saved model's site that stands in for it.
        """
        self.start = {name: dict(part.state) for name, part in saved.parts().items()}
        self.start["preprocessor"]["site_numbers"] = saved.preprocessor.as_learned(site_numbers)

    def fits(self, split: Split, label: str) -> list[ModelFit]:
        if split.is_refit and not self.keys.refit:
            return []
        if self.start:
            for name, part in self.parts().items():
                part.state = deepcopy(self.start[name])
            self.restore()
        else:
            self.preprocessor.fit(split.train.store.timeline)
        train = self.preprocessor.examples(*split.train)
        learns = self.models[0].learns
        if self.reads_nwp and learns:
            train = [with_missing_runs(batch) for batch in train]

        if not self.start:
            fitted = np.array([len(batch) >= MIN_EXAMPLES or not learns for batch in train])
            self.state = {"fitted": fitted}

        stores = {"train": split.train.store}
        validation: list[Any] = [None] * len(train)
        if split.validation and self.models[0].by_gradient:
            stores["validation"] = split.validation.store
            validation = self.preprocessor.examples(*split.validation)
        labels = [label]
        if len(self.models) > 1:
            labels = [f"{label} lead {number + 1}" for number in range(len(self.models))]
        return [
            ModelFit(
                model=self.models[number],
                train=train[number],
                validation=validation[number],
                stores=stores,
                label=labels[number],
                is_refit=split.is_refit,
                is_saved=bool(self.start),
            )
            for number in np.flatnonzero(self.state["fitted"])
        ]

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        view = self.preprocessor.view(store)
        task = self.task
        outputs = np.full((len(issue_rows), task.leads, 1 + len(task.quantiles)), np.nan)
        at_once = self._issue_times_at_once(view)
        for first in range(0, len(issue_rows), at_once):
            piece = slice(first, first + at_once)
            last_rows = issue_rows[piece] - task.delay
            for number in np.flatnonzero(self.state["fitted"]):
                model = self.models[number]
                if self.preprocessor.stepwise:
                    outputs[piece] = self._predict_stepwise(model, view, last_rows)
                    continue
                steps = self.preprocessor.steps[number]
                batch = make_batch(view, last_rows, steps)
                leads = steps - task.delay - 1
                outputs[piece, leads] = batch.untransform(checked_predict(model, batch))
        outputs[~view.kept[future_rows(task, issue_rows)]] = np.nan
        return outputs

    def _issue_times_at_once(self, view: View) -> int:
        """The number of issue times whose inputs fit in `CELLS_AT_ONCE`."""
        cells = view.lags * (1 + view.weather.shape[1]) + self.task.span * CELLS_PER_LEAD
        if self.task.nwp:
            cells += self.task.span * NWP_CELLS_PER_LEAD
        return max(CELLS_AT_ONCE // cells, 1)

    def _predict_stepwise(self, model: Model, view: View, last_rows: np.ndarray) -> np.ndarray:
        """Forecast the model's next intervals in turn, and put each at its lead by the clock.

        A model that drops the night steps from dusk straight to dawn, so steps and leads differ.
        """
        batch = make_batch(view, last_rows, np.arange(self.task.kept_leads) + 1, in_sequence=True)
        if self.recursive:
            guessed = batch.guessed
            for _ in range(batch.leads):
                next_value = checked_predict(model, batch.step_ahead(guessed))[..., 0]
                guessed = np.hstack([guessed, next_value])
            values = guessed[..., None]
        else:
            values = checked_predict(model, batch)
        if view.chain.differenced:
            values = values.cumsum(axis=1)
        values = batch.untransform(values)

        future = last_rows[:, None] + self.task.steps
        places = (view.position[future] - view.position[last_rows, None] - 1)[..., None]
        at_leads = np.take_along_axis(values, places.clip(0, batch.leads - 1), axis=1)
        return np.where(places < batch.leads, at_leads, np.nan)


def checked_predict(model: Model, batch: Batch) -> np.ndarray:
    """The model's forecast in its own units, with the shape (issue times, leads, outputs)."""
    values = model.predict(batch)
    shape = (len(batch), batch.leads)
    outputs = 1 + len(model.task.quantiles)
    if np.shape(values) not in (shape, (*shape, 1), (*shape, outputs)):
        raise HeliocastError(
            f"{type(model).__name__}.predict gave the shape {np.shape(values)}. "
            f"Give an array of issue times by leads, here {shape}."
        )
    return np.atleast_3d(values)
