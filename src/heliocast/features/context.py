"""Summaries of the recent sky and of what is known ahead, for networks and trees.

Saved models depend on these features and their order: new ones need a new setting.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import clear_sky_index
from heliocast.features.known_ahead import TYPICAL_INDEX, centred
from heliocast.features.named import Features
from heliocast.features.running import carry_forward, running_means, shifted
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

WINDOWS = {"1h": HOUR, "3h": 3 * HOUR, "1d": DAY, "3d": 3 * DAY, "10d": 10 * DAY}
DAILY_WINDOWS = [2, 4, 7, 14, 30]  # days, in place of those, for daily data
PROFILE_DAYS = 14
TWILIGHT = 5.0  # clear sky, per mille of the peak


def context_history(task: Task) -> int:
    """The number of rows that the summaries look back."""
    return max(window_rows(task)["10d"] + 1, (PROFILE_DAYS + 1) * task.steps_in(DAY))


def window_rows(task: Task) -> dict[str, int]:
    if task.daily:
        return dict(zip(WINDOWS, DAILY_WINDOWS, strict=True))
    return {
        name: max(task.steps_in(window), rank + 2)
        for rank, (name, window) in enumerate(WINDOWS.items())
    }


def same_time_of_day(
    values: np.ndarray, task: Task, days: range, prior: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, with `prior` as one more value, and the highest value, so many days ago."""
    total, count = np.zeros((2, len(values)))
    highest = np.full(len(values), np.nan)
    for ago in days:
        earlier = shifted(values, ago * task.steps_in(DAY))
        known = np.isfinite(earlier)
        np.add(total, earlier, out=total, where=known)
        count += known
        np.fmax(highest, earlier, out=highest)
    return (total + prior) / (count + 1), highest


def known_days(task: Task) -> range:
    """How many days before a forecast interval lie those that are measured at any lead."""
    nearest = -(-task.span // task.steps_in(DAY))
    return range(nearest, nearest + PROFILE_DAYS)


class Context:
    """Features with a row for each row of a timeline."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline, self.task = timeline, task
        self._day = task.steps_in(DAY)

    @cached_property
    def moves(self) -> Features:
        """Whether the clear-sky index is known at each row, and how it moved."""
        move, known = self._move, np.isfinite(self.timeline.index)
        return Features.of({"known": known, "move": 5 * move, "move size": log_size(move)})

    @cached_property
    def recent(self) -> Features:
        """The level, variability and extremes of the index up to each row, and the sun then."""
        timeline, windows = self.timeline, window_rows(self.task)
        index, move, sun = timeline.index, self._move, timeline.clear_sky / 1000
        means, variability = (running_means(each, sun, windows) for each in (index, np.abs(move)))
        high_sun = pd.Series(np.where(sun > 0.1, index, np.nan))
        spans = {name: high_sun.rolling(windows[name], 1) for name in ("1h", "3h", "1d")}
        twilight = ~timeline.sunlit & (timeline.clear_sky > TWILIGHT)
        faint = clear_sky_index(timeline.measured, timeline.clear_sky, twilight)
        season = np.cos(2 * np.pi / 365.25 * (timeline.day_of_year + 10)) * timeline.hemisphere
        return Features.of(
            {
                "last index": centred(carry_forward(index, self._day, np.nan)),
                **{f"mean {name}": centred(mean) for name, mean in means.items()},
                **{name: self.moves[name] for name in self.moves.names},
                "move sign": np.tanh(30 * move),
                "move change": log_size(move - shifted(move, 1)),
                "from clear": log_size(index - 1),
                **{
                    f"variability {name}": log_size(variability[name])
                    for name in ("1h", "3h", "1d", "3d")
                },
                **{f"max {name}": centred(span.max().to_numpy()) for name, span in spans.items()},
                **{f"min {name}": centred(spans[name].min().to_numpy()) for name in ("1h", "3h")},
                "twilight index": centred(faint),
                "season": season,
                **self._geometry,
                **self._haze,
            }
        )

    @cached_property
    def ahead(self) -> Features:
        """The sun at each row, and the index at its time of day on days known at any lead."""
        index, task = self.timeline.index, self.task
        mean, highest = same_time_of_day(index, task, known_days(task), TYPICAL_INDEX)
        profile = {"usual index": centred(mean), "highest index": centred(highest)}
        return Features.of(self._geometry | profile)

    @cached_property
    def _haze(self) -> dict[str, np.ndarray]:
        """What a clear-sky column knows of haze and water, against the model's climate.

        It is no input beyond the issue time, since such columns are often made after the fact.
        """
        timeline, task = self.timeline, self.task
        haze = (timeline.clear_sky + 50) / (self._modelled + 50) - 1
        lit = np.where(timeline.sunlit, haze, np.nan)
        unusual = lit - same_time_of_day(lit, task, range(1, PROFILE_DAYS), 0.0)[0]
        columns = {
            "haze": 10 * haze,
            "unusual haze": 25 * carry_forward(unusual, self._day, 0.0),
            "haze trend": 100 * (unusual - shifted(unusual, task.steps_in(2 * HOUR))),
        }
        return {name: column.clip(-3, 3) for name, column in columns.items()}

    @property
    def _modelled(self) -> np.ndarray:
        """The target's clear sky, without any column of it."""
        return self.timeline.clear_sky if self.timeline.is_power else self.timeline.clear_ghi

    @cached_property
    def _move(self) -> np.ndarray:
        return self.timeline.index - shifted(self.timeline.index, 1)

    @cached_property
    def _geometry(self) -> dict[str, np.ndarray]:
        timeline = self.timeline
        return {
            "clear sky": self._modelled / (150 if self.task.daily else 400) - 1,
            "sun height": 3 * np.cos(np.radians(timeline.zenith)).clip(-0.2) - 1,
            "time of day": 1.5 * np.sin(2 * np.pi / 1440 * timeline.solar_time),
        }


def log_size(move: np.ndarray) -> np.ndarray:
    """On a log scale, where a steady clear sky stands apart from a nearly steady one."""
    return np.log(np.abs(move) + 0.005) + 3
