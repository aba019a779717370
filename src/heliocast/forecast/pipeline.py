"""Transforms and a model: from a timeline to W/m²."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, build
from heliocast.features.batch import Batch, clock_batch, sequence_batch
from heliocast.features.context import TYPICAL_INDEX
from heliocast.features.covariates import Covariates
from heliocast.features.running import age_of_last
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.transforms import Chain, State
from heliocast.features.view import View, fill_limit, history, kept_rows
from heliocast.models.base import Model
from heliocast.models.registry import model_class

CLOCK_DAY = (5 * 60, 20 * 60)
FEWEST_EXAMPLES = 10
MOST_LAGS = 600_000
CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Layout:
    """The keys that every model has."""

    transforms: list[str]
    strategy: Literal["direct", "per_lead", "recursive"] = "direct"
    night: Literal["keep", "clock", "drop"] = "keep"
    night_zenith: Positive = 90.83
    covariates: bool = True
    refit: bool = True


LAYOUT_KEYS = {field.name for field in fields(Layout)}


class Pipeline:
    def __init__(self, settings: Mapping[str, Any], task: Task, seed: int) -> None:
        shared = {key: value for key, value in settings.items() if key in LAYOUT_KEYS}
        own = {key: settings[key] for key in settings.keys() - LAYOUT_KEYS - {"kind", "_target_"}}
        kind = model_class(settings)
        self.layout = build(Layout, shared, "model")
        for key, value in kind.layout.items():
            if getattr(self.layout, key) != value:
                raise HeliocastError(f"This model works only with model.{key} as it is by default.")
        self.task = _with_night(task, self.layout)
        self.recursive = self.layout.strategy == "recursive" and not kind.sequential
        self.stepwise = self.recursive or kind.sequential
        leads = np.arange(1, task.leads + 1)
        one_each = self.layout.strategy == "per_lead" and not kind.sequential
        self.leads = list(leads[:, None]) if one_each else [leads]
        # One step's quantiles say nothing of the next steps'.
        model_task = replace(self.task, quantiles=()) if self.recursive else self.task
        self.models = [build(kind, own, "model", task=model_task, seed=seed) for _ in self.leads]
        self.chain, self.covariates = Chain(self.layout.transforms), Covariates()
        self.state: State = {}
        self._view: View | None = None
        self.lags = self.models[0].lags
        if self.lags > MOST_LAGS:
            raise HeliocastError(
                f"The model would read {self.lags:,} past intervals, and the limit is "
                f"{MOST_LAGS:,}. Shorten its window, or choose a coarser data.step."
            )

    @property
    def history(self) -> int:
        return max(history(self.task, self.lags), self.models[0].further_history)

    @property
    def fades(self) -> bool:
        return self.models[0].fades

    def pipelines(self) -> Iterator["Pipeline"]:
        yield self

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        return {
            "pipeline": self,
            "covariates": self.covariates,
            **{f"transform{number}": step for number, step in enumerate(self.chain.steps)},
            **{f"model{number}": model for number, model in enumerate(self.models)},
        }

    def prepare(self, timeline: Timeline) -> None:
        """Fit the transforms and the fillers on a timeline that holds training data alone."""
        target = np.where(kept_rows(timeline, self.task), timeline.target, np.nan)
        self.state = {
            "mean_value": _mean(self.chain.fit(target, timeline), 0.0),
            "mean_index": _mean(timeline.index_of(timeline.target), TYPICAL_INDEX),
            "fitted": np.zeros(len(self.models), dtype=bool),
        }
        if self.layout.covariates:
            self.covariates.fit(timeline)
        self._view = None

    def examples(self, timeline: Timeline, issue_rows: np.ndarray) -> list[Batch]:
        """For each model, the issue times that have something to learn from."""
        view = self.view(timeline)
        if self.stepwise:
            # One step teaches as much at any time of day, whenever forecasts are issued.
            rows = view.sequence[:-1]
            rows = rows[rows >= (issue_rows[0] if len(issue_rows) else len(timeline))]
            batches = [sequence_batch(view, rows, 1)]
        else:
            batches = [clock_batch(view, issue_rows, leads) for leads in self.leads]
        fresh = age_of_last(np.isfinite(timeline.measured) & ~timeline.dark) <= fill_limit(
            self.task
        )
        known = np.isfinite(view.target)
        return [each[known[each.future_rows].any(1) & fresh[each.issue_rows]] for each in batches]

    def fit(self, number: int, batch: Batch) -> bool:
        """Fit one of the models, unless there is too little to learn from."""
        model = self.models[number]
        if len(batch) >= FEWEST_EXAMPLES or not model.learns:
            model.fit(batch)
            self.state["fitted"][number] = True
        return bool(self.state["fitted"][number])

    def view(self, timeline: Timeline) -> View:
        if self._view is None or self._view.timeline is not timeline:
            means = float(self.state["mean_index"]), float(self.state["mean_value"])
            self._view = View(timeline, self.task, self.chain, self.covariates, self.lags, *means)
        return self._view

    def release(self) -> None:
        """Let go of the last timeline's arrays."""
        self._view = None

    def predict(self, timeline: Timeline, issue_rows: np.ndarray) -> np.ndarray:
        """Issue times by leads by the forecast and its quantiles, with NaN for no answer.

        A model without quantiles of its own repeats its forecast in their place.
        """
        view, task = self.view(timeline), self.task
        result = np.full((len(issue_rows), task.leads, 1 + len(task.quantiles)), np.nan)
        size = max(CELLS_AT_ONCE // (self.lags * (1 + view.weather.shape[1]) + task.leads), 1)
        for first in range(0, len(issue_rows), size):
            rows, into = issue_rows[first : first + size], result[first : first + size]
            for model, leads, fitted in zip(
                self.models, self.leads, self.state["fitted"], strict=True
            ):
                if fitted and self.stepwise:
                    into[:] = self._step_through(model, view, rows)
                elif fitted:
                    batch = clock_batch(view, rows, leads)
                    into[:, leads - 1] = batch.to_irradiance(_answer(model, batch))
        result[~view.kept[issue_rows[:, None] + np.arange(1, task.leads + 1)]] = np.nan
        return result

    def _step_through(self, model: Model, view: View, issue_rows: np.ndarray) -> np.ndarray:
        """Forecast the next kept intervals in turn, and put them back at their clock leads."""
        batch = sequence_batch(view, issue_rows, self.task.kept_leads)
        if self.recursive:
            guessed = batch.guessed
            for _ in range(batch.leads):
                step = _answer(model, batch.step_ahead(guessed))[..., 0]
                guessed = np.hstack([guessed, step])
            values = guessed[..., None]
        else:
            values = _answer(model, batch)
        ghi = batch.to_irradiance(values.cumsum(axis=1) if self.chain.differenced else values)
        future = issue_rows[:, None] + self.leads[0]
        steps = (view.position[future] - view.position[issue_rows, None] - 1)[..., None]
        at_leads = np.take_along_axis(ghi, steps.clip(0, batch.leads - 1), axis=1)
        return np.where(steps < batch.leads, at_leads, np.nan)


def _answer(model: Model, batch: Batch) -> np.ndarray:
    values, shape = model.predict(batch), (len(batch), batch.leads)
    if np.shape(values)[:2] != shape:
        raise HeliocastError(
            f"{type(model).__name__}.predict gave the shape {np.shape(values)}. "
            f"Give an array of issue times by leads, here {shape}."
        )
    return np.atleast_3d(values)


def _with_night(task: Task, layout: Layout) -> Task:
    if task.daily or layout.night == "keep":
        return task
    if layout.night == "drop":
        return replace(task, night_zenith=layout.night_zenith)
    return replace(task, hours=task.hours or CLOCK_DAY)


def _mean(values: np.ndarray, otherwise: float) -> np.ndarray:
    known = values[np.isfinite(values)]
    return np.array(known.mean() if len(known) else otherwise)
