"""A timeline as one model sees it: transformed, with gaps filled, and perhaps without nights.

The rows that remain under `hours` and `model.night` are called kept, and lags count only those.
A `Batch` takes its windows from these arrays.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.features.context import Context
from heliocast.features.covariates import Covariates
from heliocast.features.named import Features
from heliocast.features.nwp import NwpFeatures
from heliocast.features.running import carry_forward
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline
from heliocast.features.track_record import track_record, trust_in_runs
from heliocast.features.transforms import Chain

MIN_DAYLIGHT = 4 * HOUR  # bounds the history of a model that drops the night
MIN_FILL_ROWS = 4  # for daily data


def fill_limit(task: Task) -> int:
    """The number of rows for which the last value fills missing ones."""
    return max(task.steps_in(DAY), MIN_FILL_ROWS)


def reach(task: Task, lags: int) -> int:
    """The number of rows that hold the last `lags` kept intervals."""
    if task.night_zenith is None and task.hours is None:
        return lags
    kept_per_day = task.season if task.night_zenith is None else task.steps_in(MIN_DAYLIGHT)
    days = ceil(lags / kept_per_day) + 1
    return days * task.steps_in(DAY)


def kept_rows(timeline: Timeline, task: Task) -> np.ndarray:
    """A mask of the rows that a model reads and forecasts."""
    kept = task.within_hours(timeline.clock)
    if task.night_zenith is not None:
        kept &= timeline.zenith <= task.night_zenith
    return kept


@dataclass(frozen=True, eq=False)
class View:
    """One model's arrays, with a row for each row of the timeline. Each is made when first read.

    Attributes:
        chain: The model's fitted transforms of the target.
        covariates: The fitted scaling of its other inputs.
        lags: The number of past kept intervals that it reads.
        mean_index: The training mean of the clear-sky index, which fills long gaps.
        mean_value: The training mean of the transformed target, which fills what is left.
        site_numbers: For each of the timeline's sites, the number that the model knows it by.
    """

    timeline: Timeline
    context: Context
    nwp: NwpFeatures
    task: Task
    chain: Chain
    covariates: Covariates
    lags: int
    mean_index: float
    mean_value: float
    site_numbers: np.ndarray

    @cached_property
    def reach(self) -> int:
        return reach(self.task, self.lags)

    @cached_property
    def kept(self) -> np.ndarray:
        return kept_rows(self.timeline, self.task)

    @cached_property
    def sequence(self) -> np.ndarray:
        """The kept rows, in order; never empty, so that it can always be indexed."""
        if not self.kept.any():
            return np.array([len(self.kept) - 1])
        return np.flatnonzero(self.kept).astype(np.int32)

    @cached_property
    def position(self) -> np.ndarray:
        """For each row, the place in `sequence` of the last kept row up to it."""
        return np.cumsum(self.kept, dtype=np.int32) - 1

    @cached_property
    def measured(self) -> np.ndarray:
        """The transformed input, with NaN where it is missing or has no meaning."""
        return self.chain.forward(self.timeline.measured, self.timeline)

    @cached_property
    def past_nwp(self) -> np.ndarray:
        """The transformed weather forecast, from the newest run as each interval began."""
        if not self.task.nwp:
            return np.full(len(self.timeline), np.nan)
        return self.chain.forward(self.timeline.latest_nwp, self.timeline)

    @cached_property
    def level(self) -> np.ndarray:
        """The transformed input, with gaps filled by the last clear-sky index."""
        timeline = self.timeline
        limit = fill_limit(self.task)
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
        """The transformed values to learn, with NaN in the rows that are not kept."""
        return np.where(self.kept, self.chain.forward(self.timeline.target, self.timeline), np.nan)

    @cached_property
    def affine(self) -> tuple[np.ndarray, np.ndarray]:
        """The offset and scale of each row: the target is `offset + scale * transformed`."""
        return self.chain.affine(self.timeline)

    @cached_property
    def weather(self) -> np.ndarray:
        """The standardised `data.past` columns, shape (rows, columns)."""
        return self.covariates.weather(self.timeline, fill_limit(self.task))

    @cached_property
    def inside(self) -> np.ndarray:
        """What a finer file shows within each interval, shape (rows, features)."""
        return self.covariates.inside(self.timeline)

    @cached_property
    def nearby(self) -> Features:
        """What the neighbours have measured, shape (rows, features)."""
        return self.covariates.nearby(self.timeline)

    @cached_property
    def nwp_variables(self) -> Features:
        """The weather runs' scaled variables, shape (entries of `Runs`, variables)."""
        return self.covariates.nwp(self.timeline.runs, self.site_numbers)

    @cached_property
    def track_record(self) -> Features:
        return track_record(self.timeline, self.task)

    @cached_property
    def trust_in_runs(self) -> np.ndarray:
        return trust_in_runs(self.timeline, self.task)
