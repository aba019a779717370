"""The training and validation data of one fit, each cut so that nothing later can be seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np

from heliocast.core.clock import Period
from heliocast.core.sun import Site
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline


class Stretch(NamedTuple):
    """One period's data, and the rows of its timeline at whose end forecasts are issued."""

    store: FeatureStore
    issue_rows: np.ndarray


@dataclass(frozen=True, eq=False)
class Split:
    """What one fit may learn from.

    Attributes:
        timeline: All the data, of which a fit sees only its periods.
        history: The rows that a forecast needs before its issue time.
        validation_period: Networks find their best number of epochs on it, which later fits reuse.
        refit_period: What the refit that follows will learn from.
        held_out_days: Local days whose measurements are inputs, but no targets.
        stride: Only one in this many of a period's issue times is used.
        issue_every: The backtest forecasts from one in this many issue times. Calibration takes no
            larger a share.
        calibrate: Whether the quantiles are calibrated, or stay the method's own.
    """

    timeline: Timeline
    task: Task
    sites: Sequence[Site]
    history: int
    train_period: Period
    validation_period: Period | None = None
    refit_period: Period | None = None
    held_out_days: np.ndarray | None = None
    stride: int = 1
    issue_every: int = 1
    calibrate: bool = True

    @property
    def is_refit(self) -> bool:
        """Whether this is the last fit, on all the data, after the one that was validated."""
        return self.validation_period is None and self.held_out_days is None

    @cached_property
    def train(self) -> Stretch:
        """The training period as it looked at its end, without the targets of held-out days."""
        timeline = self.timeline.known_within(self.train_period, self.history, self.task)
        if self.held_out_days is not None:
            hidden = np.isin(timeline.day, self.held_out_days)
            timeline = replace(timeline, observed=np.where(hidden, np.nan, timeline.observed))
        return self._stretch(timeline, self.train_period)

    @cached_property
    def validation(self) -> Stretch | None:
        """The validation period, with the earlier rows that its first forecasts look back on."""
        if (period := self.validation_period) is None:
            return None
        start = period.start - self.history * self.task.step
        timeline = self.timeline.known_within(Period(start, period.end), self.history, self.task)
        return self._stretch(timeline, period)

    def calibration_size(self, issue_times: int) -> int:
        """How many of the training `issue_times`, a count, calibration may forecast from."""
        return min(ceil(issue_times * self.stride / self.issue_every), issue_times)

    def _stretch(self, timeline: Timeline, period: Period) -> Stretch:
        rows = issue_rows(timeline, self.task, self.sites, period)
        return Stretch(FeatureStore(timeline, self.task), rows[:: self.stride])
