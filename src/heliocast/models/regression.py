"""What LASSO and the kernel methods share: one regression a lead, on standardised inputs."""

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
MIN_EXAMPLES = 10
TUNED_LEADS = 6
FULL_SIZE_LEADS = 18  # with more leads than this, the kernel methods take fewer examples
ROWS_AT_ONCE = 512


class Lead(NamedTuple):
    """The examples that have a target at one lead, in time order."""

    rows: np.ndarray
    target: np.ndarray
    weight: np.ndarray  # with a mean of one

    def part(self, chosen: np.ndarray) -> "Lead":
        return Lead(*(each[chosen] for each in self))


@dataclass(kw_only=True, eq=False)
class Regression(Model):
    """A subclass writes `tune`, `learn` and `apply`, and sees targets of unit variance."""

    window: Count
    day_of_year: bool
    loss: Literal["irradiance", "transformed"]
    max_examples: Count

    reads_nwp = True
    shares_inputs = True

    def tune(self, inputs: np.ndarray, lead: Lead) -> list[float]:
        """The hyperparameters for one lead."""
        raise NotImplementedError

    def learn(self, inputs: np.ndarray, leads: list[Lead]) -> None:
        """Fit each lead with its row of `state["tuned"]`, and add the result to `state`."""
        raise NotImplementedError

    def apply(self, inputs: np.ndarray) -> np.ndarray:
        """Examples by leads by outputs."""
        raise NotImplementedError

    def example_limit(self, leads: int) -> int:
        return self.max_examples

    def fit(self, batch: Batch) -> None:
        batch = whole_windows(batch, self.window)
        batch = batch[np.argsort(batch.timeline.end[batch.last_rows], kind="stable")]
        width = self._design(batch[:1]).shape[1]
        most = self.example_limit(int(batch.target_mask.any(axis=0).sum()) or 1)
        batch = batch[sample(len(batch), most, width, self.seed)]
        learned = batch.target_mask.sum(axis=0) >= MIN_EXAMPLES
        earlier, self.state = self.state, {"learned": learned}
        if not learned.any():
            log.warning("No lead has %d examples: climatology is the fallback.", MIN_EXAMPLES)
            return
        design, known = self._design(batch), batch.target[batch.target_mask]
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
        self.state["tuned"] = earlier["tuned"] if is_refit else self._tune_leads(inputs, leads)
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
        scale = batch.lead(number).scale[rows, 0]
        weight = scale ** (2 if self.loss == "irradiance" else 0)
        return Lead(rows, target / self.state["target_spread"], weight / weight.mean())

    def _design(self, batch: Batch) -> np.ndarray:
        return batch.design(self.window, self.day_of_year, self.task.nwp)

    def _tune_leads(self, inputs: np.ndarray, leads: list[Lead]) -> np.ndarray:
        """Tune at a few leads, more of them near than far, and lend the results to the rest."""
        chosen = numbers = np.arange(1, len(leads) + 1)
        if len(leads) > TUNED_LEADS:
            chosen = np.unique(np.geomspace(1, len(leads), TUNED_LEADS).round().astype(int))
        tuned = np.array([self.tune(inputs, leads[number - 1]) for number in chosen])
        return tuned[np.abs(numbers[:, None] - chosen).argmin(axis=1)]


def time_folds(count: int, gap: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Folds that each learn from the past of what they score, `gap` examples apart."""
    edges = np.linspace(0.4 * count, count, FOLDS + 1).astype(int)
    return [
        (np.arange(max(start - gap, start // 2)), np.arange(start, end))
        for start, end in pairwise(edges)
    ]


def squared_distances(rows: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Per input, so that a kernel's width means the same for any number of them."""
    products = rows @ points.T
    products *= -2 / rows.shape[1]
    products += (rows**2).mean(axis=1)[:, None]
    products += (points**2).mean(axis=1)
    return products.clip(0, out=products)


def _spread(values: np.ndarray) -> float:
    return float(values.std()) if values.std() > 1e-9 else 1.0
