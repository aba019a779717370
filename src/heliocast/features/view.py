"""A timeline as one model sees it: filled, transformed, and with some rows left out."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.features.context import Context
from heliocast.features.covariates import Covariates
from heliocast.features.named import Features
from heliocast.features.nwp import NwpFeatures, track_record
from heliocast.features.running import carry_forward
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.transforms import Chain

MIN_DAYLIGHT = 4 * HOUR  # bounds the history of a model that drops the night


def fill_limit(task: Task) -> int:
    """The number of rows for which the last value fills missing ones."""
    return max(task.steps_in(DAY), 4)


def reach(task: Task, lags: int) -> int:
    """The number of rows that hold the last `lags` kept intervals."""
    if task.night_zenith is None and task.hours is None:
        return lags
    kept = task.season if task.night_zenith is None else task.steps_in(MIN_DAYLIGHT)
    return (ceil(lags / kept) + 1) * task.steps_in(DAY)


def kept_rows(timeline: Timeline, task: Task) -> np.ndarray:
    kept = task.within_hours(timeline.clock)
    return kept if task.night_zenith is None else kept & (timeline.zenith <= task.night_zenith)


@dataclass(frozen=True, eq=False)
class View:
    """Its arrays have a row for each row of the timeline, and are made when they are first read."""

    timeline: Timeline
    context: Context
    nwp: NwpFeatures
    task: Task
    chain: Chain
    covariates: Covariates
    lags: int
    mean_index: float
    mean_value: float

    @cached_property
    def reach(self) -> int:
        return reach(self.task, self.lags)

    @cached_property
    def kept(self) -> np.ndarray:
        return kept_rows(self.timeline, self.task)

    @cached_property
    def sequence(self) -> np.ndarray:
        """The kept rows, in order; never empty, so that it can always be indexed."""
        return np.flatnonzero(self.kept) if self.kept.any() else np.array([len(self.kept) - 1])

    @cached_property
    def position(self) -> np.ndarray:
        """For each row, the place in `sequence` of the last kept row up to it."""
        return np.cumsum(self.kept) - 1

    @cached_property
    def measured(self) -> np.ndarray:
        """The transformed input, with NaN where it is missing or has no meaning."""
        return self.chain.forward(self.timeline.measured, self.timeline)

    @cached_property
    def level(self) -> np.ndarray:
        """The transformed input, with gaps filled by the last clear-sky index."""
        timeline, limit = self.timeline, fill_limit(self.task)
        guess = carry_forward(timeline.index, limit, self.mean_index) * timeline.clear_sky
        filled = np.where(np.isnan(timeline.measured), guess, timeline.measured)
        return carry_forward(self.chain.forward(filled, timeline), limit, self.mean_value)

    @cached_property
    def values(self) -> np.ndarray:
        """What the lags are taken from: the level, or its change since the last kept row."""
        if not self.chain.differenced:
            return self.level
        changes = np.zeros(len(self.level))
        near = np.diff(self.sequence) <= fill_limit(self.task)
        changes[self.sequence[1:]] = np.diff(self.level[self.sequence]) * near
        return changes

    @cached_property
    def target(self) -> np.ndarray:
        return np.where(self.kept, self.chain.forward(self.timeline.target, self.timeline), np.nan)

    @cached_property
    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        return self.chain.affine(self.timeline)

    @cached_property
    def weather(self) -> np.ndarray:
        return self.covariates.weather(self.timeline, fill_limit(self.task))

    @cached_property
    def inside(self) -> np.ndarray:
        return self.covariates.inside(self.timeline)

    @cached_property
    def nwp_variables(self) -> Features:
        """A row for each entry of the timeline's runs."""
        return self.covariates.nwp(self.timeline.runs)

    @cached_property
    def track_record(self) -> Features:
        return track_record(self.timeline, self.task)
