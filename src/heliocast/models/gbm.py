"""Gradient-boosted trees (LightGBM; Ke et al., 2017): one for each band of leads."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import lightgbm
import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.core.threads import threads_for
from heliocast.features.batch import Batch
from heliocast.features.context import context_history
from heliocast.features.nwp import ESSENTIALS, MIN_SEASONAL_DAYS, affordable
from heliocast.models.base import Model
from heliocast.models.examples import sample

FLOOR = 1.0  # per mille of the peak, as in the log-ratio scores
HELD_OUT = 0.15
PATIENCE = 40
MIN_STEPS = 4  # trees times the learning rate
PROFILE_DAYS = 7
MAX_LEAVES = 4096
FAR = 12 * HOUR  # beyond this, a weather forecast says all that the last hours would
START_RIDGE = 3  # examples
WORK_PER_CELL = 50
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

    reads_nwp = True

    def __post_init__(self) -> None:
        if not 2 <= self.leaves <= MAX_LEAVES or self.feature_fraction > 1:
            raise HeliocastError(
                f"Set model.leaves from 2 to {MAX_LEAVES}, and model.feature_fraction up to 1."
            )

    @property
    def further_history(self) -> int:
        return context_history(self.task)

    def fit(self, batch: Batch) -> None:
        if self.task.nwp:
            self.state["nwp"] = np.array(affordable(batch[:1].nwp.names, batch.days))
            self.state["start"] = self._fit_start(batch)
        known = np.concatenate([piece.target_mask for piece in batch.pieces()])
        for band, pairs in _bands(known, self.task.delay):
            issue, lead = self._bounded(batch, *pairs)
            data = self._dataset(batch, issue, lead)
            if f"trees{band}" not in self.state:
                ends = batch.timeline.end[batch.last_rows[issue] + batch.steps[lead]]
                self.state[f"trees{band}"] = np.array(self._count_trees(data, ends))
            booster = lightgbm.train(data.params or {}, data, int(self.state[f"trees{band}"]))
            self.state[f"booster{band}"] = booster.model_to_string()
        self.restore()

    def restore(self) -> None:
        texts = {band: self.state.get(f"booster{band}") for band in range(len(BAND_ENDS) + 1)}
        self._boosters = {band: lightgbm.Booster(model_str=t) for band, t in texts.items() if t}

    def predict(self, batch: Batch) -> np.ndarray:
        # The night needs no forecast, unless it is one step of a recursion.
        wanted = batch.wanted & ~batch.timeline.dark[batch.future_rows] | (batch.leads == 1)
        values = np.where(wanted, np.nan, 0)
        for band, pairs in _bands(wanted, self.task.delay):
            if booster := self._boosters.get(band):
                features = self._features(batch, *pairs)
                values[pairs] = booster.predict(features, num_threads=_threads(features.size))
        if self.objective == "log_ratio":
            return batch.transform(np.exp(values) * _clear_sky(batch))
        return values + self._start(batch)

    def _start(self, batch: Batch) -> np.ndarray | float:
        """What the trees correct: they are slow to learn a straight line."""
        return batch.nwp.select(ESSENTIALS) @ self.state["start"] if self.task.nwp else 0.0

    def _fit_start(self, batch: Batch) -> np.ndarray:
        """Ridge regression on the weather forecast's essentials. The trees add the intercept."""
        batch = batch[:: len(batch) * batch.leads // self.max_examples + 1]
        known = batch.target_mask
        design, scale = batch.nwp.select(ESSENTIALS)[known].astype(float), batch.scale[known]
        weight = scale**2 / np.mean(scale**2)
        design -= np.average(design, axis=0, weights=weight)
        gram = design.T * weight @ design + START_RIDGE * np.eye(len(ESSENTIALS))
        return np.linalg.solve(gram, design.T @ (weight * batch.target[known]))

    def _parameters(self, cells: int) -> dict[str, Any]:
        return {
            "num_threads": _threads(cells),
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
        width = self._features(batch[:1], np.array([0]), np.array([0])).shape[1]
        chosen = sample(len(issue), self.max_examples, width, self.seed)
        return issue[chosen], lead[chosen]

    def _dataset(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> lightgbm.Dataset:
        parts = [self._examples(*part) for part in _pieces(batch, issue, lead)]
        features, target, weight = map(np.concatenate, zip(*parts, strict=True))
        parameters = self._parameters(features.size)
        return lightgbm.Dataset(features, target, weight=weight / weight.mean(), params=parameters)

    def _examples(
        self, batch: Batch, issue: np.ndarray, lead: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if self.objective == "log_ratio":
            measured = batch.untransform(batch.target[..., None])[..., 0]
            target = np.log(measured.clip(FLOOR) / _clear_sky(batch))
        else:
            target = batch.target - self._start(batch)
        # Weighed so that the loss is one of the target itself, whatever the transforms.
        power = {"squared": 2, "absolute": 1, "log_ratio": 0}[self.objective]
        weight = batch.scale[issue, lead] ** power
        return self._features(batch, issue, lead), target[issue, lead], weight

    def _count_trees(self, data: lightgbm.Dataset, ends: np.ndarray) -> int:
        """As many as go on improving on the last of the training data."""
        late = ends > np.sort(ends)[int((1 - HELD_OUT) * (len(ends) - 1))]
        if not (self.early_stopping and late.any()):
            return self.trees
        early, held_out = (data.subset(np.flatnonzero(rows).tolist()) for rows in (~late, late))
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trial = lightgbm.train(data.params or {}, early, self.trees, [held_out], callbacks=[stop])
        # One season's verdict is too early a stop for all the others, unless there are no others
        # and the trees have a regression to start from.
        days = np.ptp(ends) / np.timedelta64(1, "D")
        steps = 0 if self.task.nwp and days < MIN_SEASONAL_DAYS else MIN_STEPS
        return min(max(trial.best_iteration, round(steps / self.learning_rate)), self.trees)

    def _features(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> np.ndarray:
        steps, day = batch.future_rows - batch.last_rows[:, None], self.task.steps_in(DAY)
        latest = batch.last_rows[:, None] - -steps % day
        earlier = batch.index_at(latest[..., None] - day * np.arange(PROFILE_DAYS))[issue, lead]
        profile = np.sort(earlier, axis=1)
        count = np.isfinite(profile).sum(axis=1, keepdims=True)
        ranks = np.rint((count - 1).clip(0) * [0.25, 0.5, 0.75]).astype(int)
        known = [batch.design(self.window, self.day_of_year), batch.recent.values]
        known_by_pair = np.hstack(known, dtype=np.float32)[issue]
        if self.task.nwp:
            known_by_pair[steps[issue, lead] > max(self.task.steps_in(FAR), 2)] = 0
        parts = [
            known_by_pair,
            batch.ahead.values[issue, lead],
            np.take_along_axis(profile, ranks, axis=1),
            np.column_stack([earlier[:, 0], steps[issue, lead], batch.site[issue]]),
            batch.nwp.select(self.state.get("nwp", ()))[issue, lead],
        ]
        return np.hstack(parts, dtype=np.float32)


def _pieces(
    batch: Batch, issue: np.ndarray, lead: np.ndarray
) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
    """The pairs, some issue times at a time, each part with a batch of just its issue times."""
    distinct, which = np.unique(issue, return_inverse=True)
    first = 0
    for piece in batch[distinct].pieces(PROFILE_DAYS):
        pairs = slice(*which.searchsorted([first, first + len(piece)]))
        yield piece, which[pairs] - first, lead[pairs]
        first += len(piece)


def _threads(cells: int) -> int:
    """Zero leaves it to the user's setting. On macOS, more than one crashes beside torch."""
    return 1 if sys.platform == "darwin" else threads_for(WORK_PER_CELL * cells) or 0


def _bands(chosen: np.ndarray, delay: int) -> Iterator[tuple[int, Pairs]]:
    """The chosen pairs of issue time and lead, for each band of leads that has any."""
    issue, lead = np.nonzero(chosen)
    bands = np.searchsorted(BAND_ENDS, delay + lead + 1)
    for band in np.unique(bands).tolist():
        yield band, (issue[bands == band], lead[bands == band])


def _clear_sky(batch: Batch) -> np.ndarray:
    return batch.timeline.clear_sky[batch.future_rows].clip(FLOOR)
