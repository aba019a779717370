"""Gradient-boosted trees (LightGBM): one booster, with the lead among its inputs."""

import logging
from dataclasses import dataclass, field
from typing import Any, Literal

import lightgbm
import numpy as np

from heliocast.clock import DAY
from heliocast.errors import HeliocastError
from heliocast.models.base import Model
from heliocast.models.examples import MOST_CELLS
from heliocast.settings import Count, Positive
from heliocast.windows.batch import Batch
from heliocast.windows.context import context_history, context_of

log = logging.getLogger(__name__)

FLOOR = 1.0  # W/m², as in the log-ratio scores
HELD_OUT = 0.15
PATIENCE = 30
PROFILE_DAYS = 7
MOST_LEAVES = 4096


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
    _booster: lightgbm.Booster | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        if not 2 <= self.leaves <= MOST_LEAVES or self.feature_fraction > 1:
            raise HeliocastError(
                f"Set model.leaves from 2 to {MOST_LEAVES}, and model.feature_fraction up to 1."
            )

    @property
    def further_history(self) -> int:
        return context_history(self.task)

    def fit(self, batch: Batch) -> None:
        issue, lead = self._examples(batch)
        features = self._features(batch, issue, lead)
        target, weight = batch.target[issue, lead], batch.scale[issue, lead]
        if self.objective == "log_ratio":
            ghi = batch.to_irradiance(batch.target[..., None])[issue, lead, 0]
            target = np.log(ghi.clip(FLOOR) / _clear_sky(batch)[issue, lead])
        weight = weight ** {"squared": 2, "absolute": 1, "log_ratio": 0}[self.objective]
        data = lightgbm.Dataset(
            features, target, weight=weight / weight.mean(), params=self._parameters
        )
        if "trees" not in self.state:
            ends = batch.timeline.end[batch.future_rows[issue, lead]]
            self.state["trees"] = np.array(self._count_trees(data, ends))
        booster = lightgbm.train(self._parameters, data, int(self.state["trees"]))
        self.state["booster"], self._booster = booster.model_to_string(), None

    def predict(self, batch: Batch) -> np.ndarray:
        if self._booster is None:
            self._booster = lightgbm.Booster(model_str=self.state["booster"])
        # The night needs no forecast, unless it is one step of a recursion.
        wanted = (batch.view.kept & ~batch.timeline.dark)[batch.future_rows] | (batch.leads == 1)
        issues, leads = np.nonzero(wanted)
        values = np.zeros(wanted.shape)
        size = max(MOST_CELLS // 10 // self._booster.num_feature(), 1)
        for first in range(0, len(issues), size):
            pairs = issues[first : first + size], leads[first : first + size]
            values[pairs] = self._booster.predict(self._features(batch, *pairs))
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

    def _examples(self, batch: Batch) -> tuple[np.ndarray, np.ndarray]:
        """Pairs of issue time and lead. Under the bound, near leads keep more of theirs."""
        issue, lead = np.nonzero(batch.target_mask)
        width = self._features(batch, issue[:1], lead[:1]).shape[1]
        size = max(min(self.max_examples, 2 * MOST_CELLS // width), 2)
        if len(issue) <= size:
            return issue, lead
        log.info("Learning from %d of %d examples; see model.max_examples.", size, len(issue))
        draws = np.random.default_rng(self.seed).random(len(issue)) * np.sqrt(lead + 1)
        chosen = np.sort(np.argpartition(draws, size)[:size])
        return issue[chosen], lead[chosen]

    def _count_trees(self, data: lightgbm.Dataset, ends: np.ndarray) -> int:
        """As many as go on improving on the last of the training data."""
        late = ends > np.sort(ends)[int((1 - HELD_OUT) * (len(ends) - 1))]
        if not (self.early_stopping and late.any()):
            return self.trees
        early, held_out = (data.subset(np.flatnonzero(rows).tolist()) for rows in (~late, late))
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trial = lightgbm.train(self._parameters, early, self.trees, [held_out], callbacks=[stop])
        return trial.best_iteration or self.trees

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


def _clear_sky(batch: Batch) -> np.ndarray:
    return batch.timeline.clear_sky[batch.future_rows].clip(FLOOR)
