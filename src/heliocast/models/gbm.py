"""`model=gbm`: gradient-boosted trees (LightGBM; Ke et al., 2017).

An example is a pair of an issue time and a lead. The leads are cut into three bands, and each band
has its own set of trees, a booster. With a weather forecast, the trees correct a linear regression.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count, Positive
from heliocast.core.threads import threads_for
from heliocast.features.batch import Batch
from heliocast.features.context import context_history
from heliocast.features.nwp import ESSENTIALS, MIN_SEASONAL_DAYS, features_for_history
from heliocast.models.base import Model
from heliocast.models.examples import sample

try:
    import lightgbm
except OSError as error:  # its wheels do not bring OpenMP with them
    raise HeliocastError(
        "LightGBM cannot be loaded, most likely for lack of OpenMP. On macOS run `brew install "
        f"libomp`, and on Debian `apt install libgomp1`. The cause: {error}"
    ) from None

FLOOR = 1.0  # per mille of the peak; lower values are raised to it before a logarithm is taken
HELD_OUT = 0.15  # the last share of the examples, on which the number of trees is chosen
PATIENCE = 40  # trees without a gain, after which that search stops
MIN_TOTAL_RATE = 4  # early stopping keeps at least this / `learning_rate` trees
PROFILE_DAYS = 7  # the past days whose clear-sky index at the lead's time of day is an input
QUARTILES = [0.25, 0.5, 0.75]
MAX_LEAVES = 4096
FAR = 12 * HOUR  # with a weather forecast, longer leads do without the latest measurements
BASELINE_RIDGE = 3  # the regression's ridge penalty; one example's mean weight is 1
WORK_PER_CELL = 50  # operations for each input of each example, to choose the number of threads
# The first two bands end this many steps after the last measurement. The first leads depend on the
# latest values far more than later leads do.
BAND_ENDS = (1, 4)
# Errors in the clear-sky index are weighed by this power of `Batch.scale`, the size of one unit of
# that index, so that the loss is in the measured unit.
SCALE_POWER = {"squared": 2, "absolute": 1, "log_ratio": 0}

Pairs = tuple[np.ndarray, np.ndarray]  # each example's issue time in the batch, and its lead


@dataclass(kw_only=True, eq=False)
class Gbm(Model):
    """Trees on the lags, summaries of the last days, the sun and any weather forecast.

    docs/models.md describes the fields, which are the `model.*` keys.
    """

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
    reads_nearby = True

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
            self.state["nwp"] = np.array(features_for_history(batch[:1].nwp.names, batch.days))
            self.state["start"] = self._fit_baseline(batch)
        known = np.concatenate([piece.target_mask for piece in batch.pieces()])
        for band, pairs in _bands(known, self.task.delay):
            issue, lead = self._sample_pairs(batch, *pairs)
            data = self._dataset(batch, issue, lead)
            if f"trees{band}" not in self.state:  # a refit keeps the number of trees
                ends = batch.timeline.end[batch.last_rows[issue] + batch.steps[lead]]
                self.state[f"trees{band}"] = np.array(self._count_trees(data, ends))
            booster = lightgbm.train(data.params or {}, data, int(self.state[f"trees{band}"]))
            self.state[f"booster{band}"] = booster.model_to_string()
        self.restore()

    def restore(self) -> None:
        self._boosters = {}
        for band in range(len(BAND_ENDS) + 1):
            if text := self.state.get(f"booster{band}"):
                self._boosters[band] = lightgbm.Booster(model_str=text)

    def predict(self, batch: Batch) -> np.ndarray:
        # The night needs no forecast, except from a model of one lead, which may feed on its own.
        wanted_by_day = batch.wanted & ~batch.timeline.dark[batch.future_rows]
        wanted = wanted_by_day | (batch.leads == 1)
        values = np.where(wanted, np.nan, 0)
        for band, pairs in _bands(wanted, self.task.delay):
            if booster := self._boosters.get(band):
                features = self._features(batch, *pairs)
                values[pairs] = booster.predict(features, num_threads=_threads(features.size))
        if self.objective == "log_ratio":
            return batch.transform(np.exp(values) * _clear_sky(batch))
        return values + self._baseline(batch)

    def _baseline(self, batch: Batch) -> np.ndarray | float:
        """A linear forecast from the weather run, which the trees correct.

        Trees are slow to learn a line. Its coefficients are stored as `start`.
        """
        if not self.task.nwp:
            return 0.0
        return batch.nwp.select(ESSENTIALS) @ self.state["start"]

    def _fit_baseline(self, batch: Batch) -> np.ndarray:
        """Ridge regression on the weather forecast's main features. The trees add the intercept."""
        stride = len(batch) * batch.leads // self.max_examples + 1
        batch = batch[::stride]
        known = batch.target_mask
        design = batch.nwp.select(ESSENTIALS)[known].astype(float)
        scale = batch.scale[known]
        weight = scale**2 / np.mean(scale**2)
        design -= np.average(design, axis=0, weights=weight)
        gram = design.T * weight @ design + BASELINE_RIDGE * np.eye(len(ESSENTIALS))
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

    def _sample_pairs(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> Pairs:
        """As many of the pairs as `max_examples` and memory allow."""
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
        """The features, target and weight of each pair."""
        if self.objective == "log_ratio":
            measured = batch.untransform(batch.target[..., None])[..., 0]
            target = np.log(measured.clip(FLOOR) / _clear_sky(batch))
        else:
            target = batch.target - self._baseline(batch)
        weight = batch.scale[issue, lead] ** SCALE_POWER[self.objective]
        return self._features(batch, issue, lead), target[issue, lead], weight

    def _count_trees(self, data: lightgbm.Dataset, ends: np.ndarray) -> int:
        """The number of trees that is best on the latest examples. `ends` holds their times."""
        late = ends > np.sort(ends)[int((1 - HELD_OUT) * (len(ends) - 1))]
        if not (self.early_stopping and late.any()):
            return self.trees
        early = data.subset(np.flatnonzero(~late).tolist())
        held_out = data.subset(np.flatnonzero(late).tolist())
        stop = lightgbm.early_stopping(PATIENCE, verbose=False)
        trial = lightgbm.train(data.params or {}, early, self.trees, [held_out], callbacks=[stop])
        # The held-out examples are of one season, and may stop the trees too soon for the others.
        # So there is a minimum, unless the history is short and the trees start from a regression.
        days = np.ptp(ends) / np.timedelta64(1, "D")
        min_trees = round(MIN_TOTAL_RATE / self.learning_rate)
        if self.task.nwp and days < MIN_SEASONAL_DAYS:
            min_trees = 0
        return min(max(trial.best_iteration, min_trees), self.trees)

    def _features(self, batch: Batch, issue: np.ndarray, lead: np.ndarray) -> np.ndarray:
        """The trees' inputs, shape (pairs, features). Saved models depend on their order."""
        rows_per_day = self.task.steps_in(DAY)
        steps = batch.future_rows - batch.last_rows[:, None]

        # The clear-sky index at the lead's time of day on the last days, and its quartiles.
        same_time = batch.last_rows[:, None] - (-steps) % rows_per_day
        earlier_rows = same_time[..., None] - rows_per_day * np.arange(PROFILE_DAYS)
        earlier = batch.index_at(earlier_rows)[issue, lead]
        count = np.isfinite(earlier).sum(axis=1, keepdims=True)
        ranks = np.rint((count - 1).clip(0) * QUARTILES).astype(int)
        quartiles = np.take_along_axis(np.sort(earlier, axis=1), ranks, axis=1)

        by_issue_time = [batch.design(self.window, self.day_of_year), batch.recent.values]
        past = np.hstack(by_issue_time, dtype=np.float32)[issue]
        if self.task.nwp:
            is_far = steps[issue, lead] > max(self.task.steps_in(FAR), 2)
            past[is_far] = 0
        parts = [
            past,
            batch.ahead.values[issue, lead],
            quartiles,
            np.column_stack([earlier[:, 0], steps[issue, lead], batch.site[issue]]),
            batch.nwp.select(self.state.get("nwp", ()))[issue, lead],
        ]
        return np.hstack(parts, dtype=np.float32)


def _pieces(
    batch: Batch, issue: np.ndarray, lead: np.ndarray
) -> Iterator[tuple[Batch, np.ndarray, np.ndarray]]:
    """The pairs in parts that fit in memory, each with a batch of just that part's issue times."""
    distinct, which = np.unique(issue, return_inverse=True)
    first = 0
    for piece in batch[distinct].pieces(PROFILE_DAYS):
        pairs = slice(*which.searchsorted([first, first + len(piece)]))
        yield piece, which[pairs] - first, lead[pairs]
        first += len(piece)


def _threads(cells: int) -> int:
    """LightGBM's threads for a table of so many numbers. Zero leaves it to the user's setting."""
    if sys.platform == "darwin":  # more than one crashes beside torch
        return 1
    return threads_for(WORK_PER_CELL * cells) or 0


def _bands(chosen: np.ndarray, delay: int) -> Iterator[tuple[int, Pairs]]:
    """The chosen pairs of issue time and lead, for each band of leads that has any."""
    issue, lead = np.nonzero(chosen)
    bands = np.searchsorted(BAND_ENDS, delay + lead + 1)
    for band in np.unique(bands).tolist():
        yield band, (issue[bands == band], lead[bands == band])


def _clear_sky(batch: Batch) -> np.ndarray:
    return batch.timeline.clear_sky[batch.future_rows].clip(FLOOR)
