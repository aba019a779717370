"""Gradient-boosted trees (LightGBM): a booster for each band of leads, which sees the lead."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import lightgbm
import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.features.batch import Batch
from heliocast.features.context import context_history, context_of
from heliocast.models.base import Model
from heliocast.models.examples import MOST_CELLS, sample

FLOOR = 1.0  # W/m², as in the log-ratio scores
HELD_OUT = 0.15
PATIENCE = 40
FEWEST_STEPS = 4  # trees times the learning rate
PROFILE_DAYS = 7
MOST_LEAVES = 4096
BAND_ENDS = (1, 4)  # the first leads lean on the latest values far more than later ones do

Pairs = tuple[np.ndarray, np.ndarray]


@dataclass(kw_only=True, eq=False)
class Gbm(Model):
    window: Count
    day_of_year: bool
    objective: Literal["squared", "absolute", "log_ratio"]
    trees: Count
    early_stopping: bool
    learning_rate: Positive
    leaves: Count
    leaf_examples: Count
    feature_fraction: Positive
    max_examples: Count
    _boosters: dict[int, lightgbm.Booster] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if not 2 <= self.leaves <= MOST_LEAVES or self.feature_fraction > 1:
            raise HeliocastError(
                f"Set model.leaves from 2 to {MOST_LEAVES}, and model.feature_fraction up to 1."
            )

    @property
    def further_history(self) -> int:
        return context_history(self.task)

    def fit(self, batch: Batch) -> None:
        self._boosters = {}
        for band, pairs in _bands(batch.target_mask):
            issue, lead = self._bounded(batch, *pairs)
            data = self._dataset(batch, issue, lead)
            if f"trees{band}" not in self.state:
                ends = batch.timeline.end[batch.future_rows[issue, lead]]
                self.state[f"trees{band}"] = np.array(self._count_trees(data, ends))
            booster = lightgbm.train(self._parameters, data, int(self.state[f"trees{band}"]))
            self.state[f"booster{band}"] = booster.model_to_string()

    def predict(self, batch: Batch) -> np.ndarray:
        # The night needs no forecast, unless it is one step of a recursion.
        wanted = (batch.view.kept & ~batch.timeline.dark)[batch.future_rows] | (batch.leads == 1)
        values = np.where(wanted, np.nan, 0)
        for band, (issues, leads) in _bands(wanted):
            if (text := self.state.get(f"booster{band}")) is None:
                continue
            if band not in self._boosters:
                self._boosters[band] = lightgbm.Booster(model_str=text)
            size = max(MOST_CELLS // 10 // self._boosters[band].num_feature(), 1)
            for first in range(0, len(issues), size):
                pairs = issues[first : first + size], leads[first : first + size]
                values[pairs] = self._boosters[band].predict(self._features(batch, *pairs))
        if self.objective != "log_ratio":
            return values
        offset = batch.to_irradiance(np.zeros((*values.shape, 1)))[..., 0]
        return (np.exp(values) * _clear_sky(batch) - offset) / batch.scale.clip(1e-9)

    @property
    def _parameters(self) -> dict[str, Any]:
        return {
            "objective": "l2" if self.objective == "squared" else "l1",
            "learning_rate": self.learning_rate,
            "num_leaves": self.leaves,
            "min_data_in_leaf": self.leaf_examples,
            "feature_fraction": self.feature_fraction,
            "extra_trees": True,
            "max_bin": 63,
            "feature_pre_filter": False,
            "deterministic": True,
            "force_col_wise": True,
            "seed": self.seed % 2**31,
            "verbosity": -1,
        }

    def _bounded(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> Pairs:
        width = self._features(batch, issue[:1], lead[:1]).shape[1]
        chosen = sample(len(issue), self.max_examples, width, self.seed)
        return issue[chosen], lead[chosen]

    def _dataset(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> lightgbm.Dataset:
        target = batch.target[issue, lead]
        if self.objective == "log_ratio":
            ghi = batch.to_irradiance(batch.target[..., None])[issue, lead, 0]
            target = np.log(ghi.clip(FLOOR) / _clear_sky(batch)[issue, lead])
        # Weighed so that the loss is one of irradiance, whatever the transforms.
        power = {"squared": 2, "absolute": 1, "log_ratio": 0}[self.objective]
        weight = batch.scale[issue, lead] ** power
        features = self._features(batch, issue, lead)
        return lightgbm.Dataset(
            features, target, weight=weight / weight.mean(), params=self._parameters
        )

    def _count_trees(self, data: lightgbm.Dataset, ends: np.ndarray) -> int:
        """As many as go on improving on the last of the training data."""
        late = ends > np.sort(ends)[int((1 - HELD_OUT) * (len(ends) - 1))]
        if not (self.early_stopping and late.any()):
            return self.trees
        early, held_out = (data.subset(np.flatnonzero(rows).tolist()) for rows in (~late, late))
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trial = lightgbm.train(self._parameters, early, self.trees, [held_out], callbacks=[stop])
        # One season's verdict is too early a stop for all the others.
        return min(max(trial.best_iteration, round(FEWEST_STEPS / self.learning_rate)), self.trees)

    def _features(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> np.ndarray:
        timeline, future = batch.timeline, batch.future_rows[issue, lead]
        context = context_of(timeline, self.task)
        distinct, which = np.unique(issue, return_inverse=True)
        some = batch[distinct]
        known = [some.design(self.window, self.day_of_year), context.recent[some.issue_rows]]
        now, day = batch.issue_rows[issue], self.task.steps_in(DAY)
        latest = now - (now - future) % day
        profile = np.sort(timeline.index[latest[:, None] - day * np.arange(PROFILE_DAYS)], axis=1)
        count = np.isfinite(profile).sum(axis=1, keepdims=True)
        ranks = np.rint((count - 1).clip(0) * [0.25, 0.5, 0.75]).astype(int)
        parts = [
            np.hstack(known, dtype=np.float32)[which],
            context.ahead[future],
            np.take_along_axis(profile, ranks, axis=1),
            np.column_stack([timeline.index[latest], future - now, batch.site[issue]]),
        ]
        return np.hstack(parts, dtype=np.float32)


def _bands(chosen: np.ndarray) -> Iterator[tuple[int, Pairs]]:
    """The chosen pairs of issue time and lead, for each band of leads that has any."""
    issue, lead = np.nonzero(chosen)
    bands = np.searchsorted(BAND_ENDS, lead + 1)
    for band in np.unique(bands).tolist():
        yield band, (issue[bands == band], lead[bands == band])


def _clear_sky(batch: Batch) -> np.ndarray:
    return batch.timeline.clear_sky[batch.future_rows].clip(FLOOR)
