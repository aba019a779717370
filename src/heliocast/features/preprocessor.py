"""From a timeline to one model's batches: its transforms, its fillers and its windows."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from heliocast.core.settings import Positive
from heliocast.features.batch import Batch, make_batch
from heliocast.features.context import Context, context_history
from heliocast.features.covariates import Covariates
from heliocast.features.known_ahead import TYPICAL_INDEX
from heliocast.features.nwp import NwpFeatures
from heliocast.features.running import age_of_last
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.transforms import Chain, State
from heliocast.features.view import View, fill_limit, kept_rows, reach

CLOCK_DAY = (5 * 60, 20 * 60)
WITHOUT_NWP_EVERY = 11  # examples; a prime, so that they fall at every time of day


@dataclass(frozen=True)
class CommonKeys:
    """The keys that every model has."""

    transforms: list[str]
    strategy: Literal["direct", "per_lead", "recursive"] = "direct"
    night: Literal["keep", "clock", "drop"] = "keep"
    night_zenith: Positive = 90.83
    covariates: bool = True
    refit: bool = True

    def with_night(self, task: Task) -> Task:
        if task.daily or self.night == "keep":
            return task
        if self.night == "drop":
            return replace(task, night_zenith=self.night_zenith)
        return replace(task, hours=task.hours or CLOCK_DAY)


class FeatureStore:
    """A timeline with all that is derived from it, which is made once and shared by the models.

    It belongs to one fit: after a preprocessor is fitted again, make a new store.
    """

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline = timeline
        self.context = Context(timeline, task)
        self.nwp = NwpFeatures(self.context)
        self.views: dict[Preprocessor, View] = {}


class Preprocessor:
    """Prepares the data of the models of one pipeline.

    Args:
        steps: For each model, the steps after the last measured interval that it forecasts.
        stepwise: Whether the model learns one step, through the kept intervals in turn.
    """

    def __init__(
        self, keys: CommonKeys, task: Task, lags: int, steps: list[np.ndarray], stepwise: bool
    ) -> None:
        self.keys, self.task, self.lags = keys, task, lags
        self.steps, self.stepwise = steps, stepwise
        self.chain, self.covariates = Chain(keys.transforms), Covariates()
        self.state: State = {}

    @property
    def history(self) -> int:
        """The rows that can bear on the lags: two fills and a difference look back."""
        lags = reach(self.task, self.lags) + 3 * fill_limit(self.task)
        return max(lags, context_history(self.task)) if self.task.nwp else lags

    def parts(self) -> dict[str, Any]:
        transforms = {f"transform{number}": step for number, step in enumerate(self.chain.steps)}
        return {"preprocessor": self, "covariates": self.covariates, **transforms}

    def fit(self, timeline: Timeline) -> None:
        """Fit the transforms and the fillers on a timeline that holds training data alone."""
        target = np.where(kept_rows(timeline, self.task), timeline.target, np.nan)
        self.state = {
            "mean_value": _mean(self.chain.fit(target, timeline), 0.0),
            "mean_index": _mean(timeline.index_of(timeline.target), TYPICAL_INDEX),
        }
        if self.keys.covariates:
            self.covariates.fit(timeline)

    def view(self, store: FeatureStore) -> View:
        if self not in store.views:
            store.views[self] = View(
                store.timeline,
                store.context,
                store.nwp,
                self.task,
                self.chain,
                self.covariates,
                self.lags,
                float(self.state["mean_index"]),
                float(self.state["mean_value"]),
            )
        return store.views[self]

    def examples(self, store: FeatureStore, issue_rows: np.ndarray) -> list[Batch]:
        """For each model, the issue times that have something to learn from."""
        view, timeline = self.view(store), store.timeline
        if self.stepwise:
            # One step is as instructive at any time of day, whenever forecasts are issued.
            first = timeline.end[issue_rows].min() if len(issue_rows) else timeline.end.max()
            rows = view.sequence[:-1][timeline.end[view.sequence[:-1]] >= first]
        else:
            rows = issue_rows - self.task.delay
        fresh = age_of_last(np.isfinite(timeline.measured) & ~timeline.dark) <= fill_limit(
            self.task
        )
        batches = []
        for steps in [np.array([1])] if self.stepwise else self.steps:
            batch = make_batch(view, rows, steps, self.stepwise, fitting=True)
            usable = [self._usable(piece, fresh) for piece in batch.pieces()]
            batches.append(batch[np.concatenate(usable)])
        return batches

    def _usable(self, batch: Batch, fresh: np.ndarray) -> np.ndarray:
        """Which issue times have a target, and either recent measurements or a weather forecast."""
        informed = fresh[batch.last_rows, None]
        if self.task.nwp:
            informed = informed | np.isfinite(batch.raw_nwp)
        return (batch.target_mask & informed).any(axis=1)


def with_missing_runs(batch: Batch) -> Batch:
    """With some examples repeated as if no weather forecast had been in hand."""
    chosen = np.sort(np.r_[: len(batch), 0 : len(batch) : WITHOUT_NWP_EVERY])
    return replace(batch[chosen], without_nwp=np.diff(chosen, prepend=-1) == 0)


def _mean(values: np.ndarray, otherwise: float) -> np.ndarray:
    known = values[np.isfinite(values)]
    return np.array(known.mean() if len(known) else otherwise)
