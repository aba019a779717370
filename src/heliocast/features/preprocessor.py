"""Prepares a timeline for one model: fits its transforms, and picks its training examples."""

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

CLOCK_DAY = (5 * 60, 20 * 60)  # what model.night=clock keeps, in minutes after midnight
# One example in this many is repeated without weather forecast. A prime falls at every time of day.
WITHOUT_NWP_EVERY = 11


@dataclass(frozen=True)
class CommonKeys:
    """The `model.*` keys that every model has. docs/models.md describes them."""

    transforms: list[str]
    strategy: Literal["direct", "per_lead", "recursive"] = "direct"
    night: Literal["keep", "clock", "drop"] = "keep"
    night_zenith: Positive = 90.83
    covariates: bool = True
    refit: bool = True

    def with_night(self, task: Task) -> Task:
        """The task, with the night left out as `night` says."""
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
    """Prepares the data of one model, or of its copies where each lead has its own.

    Args:
        steps: For each model, the steps after the last measured interval that it forecasts.
        stepwise: Whether the model learns to forecast one step, and goes on from there. It then
            skips the intervals that `hours` and `model.night` leave out.
    """

    def __init__(
        self, keys: CommonKeys, task: Task, lags: int, steps: list[np.ndarray], stepwise: bool
    ) -> None:
        self.keys = keys
        self.task = task
        self.lags = lags
        self.steps = steps
        self.stepwise = stepwise
        self.chain = Chain(keys.transforms)
        self.covariates = Covariates()
        self.state: State = {}

    @property
    def history(self) -> int:
        """The number of rows, up to the last measured one, that can bear on a batch."""
        # Gaps are filled twice, and a difference is taken: each looks back by the fill limit.
        rows = reach(self.task, self.lags) + 3 * fill_limit(self.task)
        if self.task.nwp:
            return max(rows, context_history(self.task))
        return rows

    def parts(self) -> dict[str, Any]:
        """Everything that has a `state`, by a name that is stable in saved models."""
        transforms = {f"transform{number}": step for number, step in enumerate(self.chain.steps)}
        return {"preprocessor": self, "covariates": self.covariates, **transforms}

    def fit(self, timeline: Timeline) -> None:
        """Fit the transforms and the means that fill gaps, on a timeline of training data alone."""
        target = np.where(kept_rows(timeline, self.task), timeline.target, np.nan)
        self.state = {
            "mean_value": _mean(self.chain.fit(target, timeline), 0.0),
            "mean_index": _mean(timeline.index_of(timeline.target), TYPICAL_INDEX),
        }
        if self.keys.covariates:
            self.covariates.fit(timeline)

    def as_learned(self, sites: np.ndarray) -> np.ndarray:
        """These sites' numbers as the models know them, which differ only with `init_from`."""
        if "site_numbers" in self.state:
            return self.state["site_numbers"][sites]
        return sites

    def view(self, store: FeatureStore) -> View:
        """The store's timeline as this preprocessor's models see it. It is made once."""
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
                self.as_learned(np.arange(store.timeline.site.max(initial=0) + 1)),
            )
        return store.views[self]

    def examples(self, store: FeatureStore, issue_rows: np.ndarray) -> list[Batch]:
        """A training batch for each model, of the issue times that have something to learn."""
        view = self.view(store)
        timeline = store.timeline
        if self.stepwise:
            # One step is as instructive at any time of day, whenever forecasts are issued.
            first_issue = timeline.end[issue_rows].min(initial=timeline.end.max())
            with_successor = view.sequence[:-1]
            last_rows = with_successor[timeline.end[with_successor] >= first_issue]
            steps_by_model = [np.array([1])]
        else:
            last_rows = issue_rows - self.task.delay
            steps_by_model = self.steps
        measured_by_day = np.isfinite(timeline.measured) & ~timeline.dark
        fresh = age_of_last(measured_by_day) <= fill_limit(self.task)
        batches = []
        for steps in steps_by_model:
            batch = make_batch(view, last_rows, steps, self.stepwise, fitting=True)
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
    """The batch, with some examples repeated as if no weather forecast had arrived."""
    examples = np.arange(len(batch))
    chosen = np.sort(np.concatenate([examples, examples[::WITHOUT_NWP_EVERY]]))
    is_repeat = np.diff(chosen, prepend=-1) == 0
    return replace(batch[chosen], without_nwp=is_repeat)


def _mean(values: np.ndarray, otherwise: float) -> np.ndarray:
    known = values[np.isfinite(values)]
    return np.array(known.mean() if len(known) else otherwise)
