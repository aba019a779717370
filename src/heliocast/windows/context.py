"""Summaries of the recent sky and of what is known ahead, for networks and trees."""

from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np
import pandas as pd

from heliocast.clock import DAY, HOUR
from heliocast.series.running import carry_forward, running_sums, shifted
from heliocast.series.task import Task
from heliocast.series.timeline import Timeline

WINDOWS = (HOUR, 3 * HOUR, DAY, 3 * DAY, 10 * DAY)
DAILY_WINDOWS = [2, 4, 7, 14, 30]
PROFILE_DAYS = 14
TYPICAL_INDEX = 0.7
INDEX_SPREAD = 0.3


def context_history(task: Task) -> int:
    """The number of rows that the summaries look back."""
    return max(_windows(task)[-1] + 1, (PROFILE_DAYS + 1) * task.steps_in(DAY))


class Context:
    """Tables with a row for each row of a timeline, at about unit scale."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline, self.task = timeline, task

    @cached_property
    def recent(self) -> np.ndarray:
        """The level, variability and peak of the clear-sky index up to each row."""
        timeline, windows = self.timeline, _windows(self.task)
        index = timeline.index
        move = index - shifted(index, 1)
        sun = timeline.clear_sky / 1000
        peaks = [pd.Series(np.where(sun > 0.1, index, np.nan)).rolling(n, 1) for n in windows[:3]]
        return _table(
            _centred(carry_forward(index, self.task.steps_in(DAY), np.nan)),
            np.isfinite(index),
            5 * move,
            _roughness(np.abs(move)),
            *(_centred(mean) for mean in _running_means(index, sun, windows)),
            *(_roughness(mean) for mean in _running_means(np.abs(move), sun, windows[:4])),
            *(_centred(peak.max().to_numpy()) for peak in peaks),
            *(_centred(peak.min().to_numpy()) for peak in peaks[:2]),
            *self._geometry,
        )

    @cached_property
    def ahead(self) -> np.ndarray:
        """The sun at each row, and the index at its time of day on days known at any lead."""
        day = self.task.steps_in(DAY)
        nearest = -(-self.task.leads // day)
        total, count = np.zeros((2, len(self.timeline)))
        highest = np.full(len(self.timeline), np.nan)
        for days in range(nearest, nearest + PROFILE_DAYS):
            earlier = shifted(self.timeline.index, days * day)
            known = np.isfinite(earlier)
            np.add(total, earlier, out=total, where=known)
            count += known
            np.fmax(highest, earlier, out=highest)
        mean = (total + TYPICAL_INDEX) / (count + 1)
        return _table(*self._geometry, _centred(mean), _centred(highest))

    @cached_property
    def _geometry(self) -> list[np.ndarray]:
        timeline = self.timeline
        # A clear-sky column may know of haze and water that the model's climate does not.
        haze = (timeline.clear_sky + 50) / (timeline.modelled_clear_sky + 50) - 1
        return [
            timeline.clear_sky / (150 if self.task.daily else 400) - 1,
            3 * np.cos(np.radians(timeline.zenith)).clip(-0.2) - 1,
            1.5 * np.sin(2 * np.pi / 1440 * timeline.solar_time),
            (10 * haze).clip(-3, 3),
        ]


_contexts: WeakKeyDictionary[Timeline, Context] = WeakKeyDictionary()


def context_of(timeline: Timeline, task: Task) -> Context:
    """One context a timeline, shared by the members of a blend."""
    if timeline not in _contexts or _contexts[timeline].task.leads != task.leads:
        _contexts[timeline] = Context(proxy(timeline), task)
    return _contexts[timeline]


def _windows(task: Task) -> list[int]:
    if task.daily:
        return DAILY_WINDOWS
    return [max(task.steps_in(window), rank + 2) for rank, window in enumerate(WINDOWS)]


def _running_means(values: np.ndarray, weight: np.ndarray, windows: list[int]) -> list[np.ndarray]:
    sums = running_sums(values * weight, windows)
    weights = running_sums(np.isfinite(values) * weight, windows)
    return [s / np.where(w > 1e-3, w, np.nan) for s, w in zip(sums, weights, strict=True)]


def _centred(index: np.ndarray) -> np.ndarray:
    return (index - TYPICAL_INDEX) / INDEX_SPREAD


def _roughness(move: np.ndarray) -> np.ndarray:
    """On a log scale, where a steady clear sky stands apart from a nearly steady one."""
    return np.log(move + 0.005) + 3


def _table(*columns: np.ndarray) -> np.ndarray:
    table = np.array(columns, dtype=np.float32)
    table[np.isnan(table)] = 0
    return np.ascontiguousarray(table.T)
