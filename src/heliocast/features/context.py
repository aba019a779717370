"""Summaries of the recent sky and of what is known ahead, for networks and trees.

Saved models depend on these columns and their order: new ones need a new setting.
"""

from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.features.running import carry_forward, running_sums, shifted
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

WINDOWS = (HOUR, 3 * HOUR, DAY, 3 * DAY, 10 * DAY)
DAILY_WINDOWS = [2, 4, 7, 14, 30]
PROFILE_DAYS = 14
TYPICAL_INDEX = 0.7
INDEX_SPREAD = 0.3
TWILIGHT = 5.0  # W/m² of clear sky


def context_history(task: Task) -> int:
    """The number of rows that the summaries look back."""
    return max(_windows(task)[-1] + 1, (PROFILE_DAYS + 1) * task.steps_in(DAY))


class Context:
    """Tables with a row for each row of a timeline, at about unit scale."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline, self.task = timeline, task
        self._day = task.steps_in(DAY)

    @cached_property
    def moves(self) -> np.ndarray:
        """Whether the clear-sky index is known at each row, and how it moved."""
        return _table(np.isfinite(self.timeline.index), 5 * self._move, _roughness(self._move))

    @cached_property
    def recent(self) -> np.ndarray:
        """The level, variability and extremes of the index up to each row, and the sun then."""
        timeline, windows = self.timeline, _windows(self.task)
        index, move, sun = timeline.index, self._move, timeline.clear_sky / 1000
        high_sun = pd.Series(np.where(sun > 0.1, index, np.nan))
        spans = [high_sun.rolling(rows, 1) for rows in windows[:3]]
        twilight = ~timeline.sunlit & (timeline.clear_sky > TWILIGHT)
        faint = (timeline.measured / timeline.clear_sky.clip(TWILIGHT)).clip(0, 2)
        return _table(
            _centred(carry_forward(index, self._day, np.nan)),
            *(_centred(mean) for mean in _running_means(index, sun, windows)),
            *self.moves.T,
            np.tanh(30 * move),
            _roughness(move - shifted(move, 1)),
            _roughness(index - 1),
            *(_roughness(mean) for mean in _running_means(np.abs(move), sun, windows[:4])),
            *(_centred(span.max().to_numpy()) for span in spans),
            *(_centred(span.min().to_numpy()) for span in spans[:2]),
            _centred(faint) * twilight,
            np.cos(2 * np.pi / 365.25 * (timeline.day_of_year + 10)) * timeline.hemisphere,
            *self._geometry,
            *self._haze,
        )

    @cached_property
    def ahead(self) -> np.ndarray:
        """The sun at each row, and the index at its time of day on days known at any lead."""
        nearest = -(-self.task.leads // self._day)
        earlier = range(nearest, nearest + PROFILE_DAYS)
        mean, highest = self._at_same_time(self.timeline.index, earlier, TYPICAL_INDEX)
        return _table(*self._geometry, _centred(mean), _centred(highest))

    def _at_same_time(
        self, values: np.ndarray, days: range, prior: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean, with `prior` as one more value, and the highest value, so many days ago."""
        total, count = np.zeros((2, len(values)))
        highest = np.full(len(values), np.nan)
        for ago in days:
            earlier = shifted(values, ago * self._day)
            known = np.isfinite(earlier)
            np.add(total, earlier, out=total, where=known)
            count += known
            np.fmax(highest, earlier, out=highest)
        return (total + prior) / (count + 1), highest

    @cached_property
    def _haze(self) -> list[np.ndarray]:
        """What a clear-sky column knows of haze and water, against the model's climate.

        It is no input beyond the issue time, since such columns are often made after the fact.
        """
        timeline = self.timeline
        haze = (timeline.clear_sky + 50) / (timeline.modelled_clear_sky + 50) - 1
        lit = np.where(timeline.sunlit, haze, np.nan)
        unusual = lit - self._at_same_time(lit, range(1, PROFILE_DAYS), 0.0)[0]
        trend = unusual - shifted(unusual, self.task.steps_in(2 * HOUR))
        scaled = 10 * haze, 25 * carry_forward(unusual, self._day, 0.0), 100 * trend
        return [column.clip(-3, 3) for column in scaled]

    @cached_property
    def _move(self) -> np.ndarray:
        return self.timeline.index - shifted(self.timeline.index, 1)

    @cached_property
    def _geometry(self) -> list[np.ndarray]:
        timeline = self.timeline
        return [
            timeline.modelled_clear_sky / (150 if self.task.daily else 400) - 1,
            3 * np.cos(np.radians(timeline.zenith)).clip(-0.2) - 1,
            1.5 * np.sin(2 * np.pi / 1440 * timeline.solar_time),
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
    return np.log(np.abs(move) + 0.005) + 3


def _table(*columns: np.ndarray) -> np.ndarray:
    table = np.array(columns, dtype=np.float32)
    table[np.isnan(table)] = 0
    return np.ascontiguousarray(table.T)
