"""The base class of `lasso`, `svr` and `gp`: a regression for each lead, on the same inputs.

It picks the examples, standardises the inputs and the target, and has hyperparameters tuned.
"""

import logging
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.base import Model
from heliocast.models.examples import sample, whole_windows

log = logging.getLogger(__name__)

FOLDS = 3
FIRST_FOLD_START = 0.4  # this first share of the examples is learned from, and never scored
MIN_EXAMPLES = 10  # a lead with fewer has no forecast
TUNED_LEADS = 6  # the other leads take the hyperparameters of the nearest tuned lead
FULL_SIZE_LEADS = 18  # with more leads than this, the kernel methods take fewer examples
ROWS_AT_ONCE = 512


class Lead(NamedTuple):
    """The examples that have a target at one lead, in time order."""

    rows: np.ndarray  # their positions in the table of inputs
    target: np.ndarray
    weight: np.ndarray  # with a mean of one

    def part(self, chosen: np.ndarray) -> "Lead":
        return Lead(*(each[chosen] for each in self))


@dataclass(kw_only=True, eq=False)
class Regression(Model):
    """A regression for each lead, on a target that is standardised.

    A subclass writes `tune`, `learn` and `apply`.
    """

    window: Count
    day_of_year: bool
    loss: Literal["irradiance", "transformed"]
    max_examples: Count

    reads_nwp = True
    reads_nearby = True
    shares_inputs = True

    def tune(self, inputs: np.ndarray, lead: Lead) -> list[float]:
        """The hyperparameters for one lead."""
        raise NotImplementedError

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        """Fit each lead with its row of `state["tuned"]`, and add the result to `state`."""
        raise NotImplementedError

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """Forecast from inputs of shape (examples, inputs). Gives (examples, leads, outputs)."""
        raise NotImplementedError

    def example_limit(self, leads: int) -> int:
        """The most examples to learn from, given the number of leads."""
        return self.max_examples

    def fit(self, batch: Batch) -> None:
        batch = whole_windows(batch, self.window)
        batch = batch[np.argsort(batch.timeline.end[batch.last_rows], kind="stable")]
        width = self._design(batch[:1]).shape[1]
        leads_with_targets = int(batch.target_mask.any(axis=0).sum())
        most = self.example_limit(max(leads_with_targets, 1))
        batch = batch[sample(len(batch), most, width, self.seed)]
        learned = batch.target_mask.sum(axis=0) >= MIN_EXAMPLES
        earlier = self.state
        self.state = {"learned": learned}
        if not learned.any():
            log.warning("No lead has %d examples: climatology is the fallback.", MIN_EXAMPLES)
            return

        design = self._design(batch)
        known = batch.target[batch.target_mask]
        # Lags share one scale, and the weather is standardised already.
        spread = np.where(np.arange(width) < self.window, _spread(design[:, : self.window]), 1.0)
        self.state |= {
            "centre": design.mean(axis=0),
            "spread": spread,
            "target_centre": np.array(known.mean()),
            "target_spread": np.array(_spread(known)),
        }
        inputs = (design - self.state["centre"]) / spread
        leads = [self._lead(batch, number) for number in np.flatnonzero(learned).tolist()]
        is_refit = "tuned" in earlier and np.array_equal(earlier["learned"], learned)
        if is_refit:
            self.state["tuned"] = earlier["tuned"]
        else:
            self.state["tuned"] = self._tune_leads(inputs, leads)
        self.learn(inputs, leads)

    def predict(self, batch: Batch) -> np.ndarray:
        state = self.state
        if not state["learned"].any():
            return np.full((len(batch), batch.leads), np.nan)
        inputs = (self._design(batch) - state["centre"]) / state["spread"]
        blocks = np.split(inputs, range(ROWS_AT_ONCE, len(inputs), ROWS_AT_ONCE))
        outputs = np.concatenate([self.apply(block) for block in blocks])
        result = np.full((len(batch), batch.leads, outputs.shape[2]), np.nan)
        result[:, state["learned"]] = state["target_centre"] + state["target_spread"] * outputs
        return result

    def _lead(self, batch: Batch, number: int) -> Lead:
        rows = np.flatnonzero(np.isfinite(batch.target[:, number]))
        target = batch.target[rows, number] - self.state["target_centre"]
        weight = np.ones(len(rows))
        if self.loss == "irradiance":
            weight = batch.lead(number).scale[rows, 0] ** 2
        return Lead(rows, target / self.state["target_spread"], weight / weight.mean())

    def _design(self, batch: Batch) -> np.ndarray:
        return batch.design(self.window, self.day_of_year, self.task.nwp)

    def _tune_leads(self, inputs: np.ndarray, leads: list[Lead]) -> np.ndarray:
        """Tune at a few leads, more of them near than far, and lend the results to the rest."""
        numbers = np.arange(1, len(leads) + 1)
        chosen = numbers
        if len(leads) > TUNED_LEADS:
            chosen = np.unique(np.geomspace(1, len(leads), TUNED_LEADS).round().astype(int))
        tuned = np.array([self.tune(inputs, leads[number - 1]) for number in chosen])
        nearest_tuned = np.abs(numbers[:, None] - chosen).argmin(axis=1)
        return tuned[nearest_tuned]


def time_folds(count: int, gap: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cross-validation folds of `count` examples in time order: (to learn from, to score).

    Each learns only from before what it scores, and leaves up to `gap` examples between them.
    """
    edges = np.linspace(FIRST_FOLD_START * count, count, FOLDS + 1).astype(int)
    return [
        (np.arange(max(start - gap, start // 2)), np.arange(start, end))
        for start, end in pairwise(edges)
    ]


def squared_distances(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The mean squared difference between each row and each point, shape (rows, points).

    A mean, not a sum, so that a kernel's width means the same for any number of inputs.
    """
    products = rows @ points.T
    products *= -2 / rows.shape[1]
    products += (rows**2).mean(axis=1)[:, None]
    products += (points**2).mean(axis=1)
    return products.clip(0, out=products)


def _spread(values: np.ndarray) -> float:
    return float(values.std()) if values.std() > 1e-9 else 1.0
