"""Features for networks and trees: summaries of the recent sky, and the sun at each lead.

"Index" is the clear-sky index: the measured value over the clear-sky one. Gains and offsets bring
each feature to about unit scale. "Per mille" is thousandths of the target's peak: for GHI, W/m².
Saved models depend on these features, their scaling and their order, so a change needs a new
setting.
"""

from collections.abc import Callable
from functools import cached_property
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import clear_sky_index
from heliocast.core.target import PER_MILLE
from heliocast.features.known_ahead import RADIANS_PER_DAY, TYPICAL_INDEX, centred
from heliocast.features.named import Features
from heliocast.features.running import carry_forward, running_means, shifted
from heliocast.features.task import MINUTES_PER_DAY, Task
from heliocast.features.timeline import LARGE_ROWS, Timeline

WINDOWS = {"1h": HOUR, "3h": 3 * HOUR, "1d": DAY, "3d": 3 * DAY, "10d": 10 * DAY}
DAILY_WINDOWS = [2, 4, 7, 14, 30]  # days; they replace `WINDOWS` for daily data
PROFILE_DAYS = 14  # the days that show what is usual at a time of day
TWILIGHT = 5.0  # per mille; under a low sun, a brighter clear sky still gives a "twilight index"
HIGH_SUN = 0.1  # clear sky, as a share of the peak; extremes of the index count only above it
SOLSTICE_TO_NEW_YEAR = 10  # days
TYPICAL_CLEAR_SKY = 400  # per mille of the peak, by day
TYPICAL_DAILY_CLEAR_SKY = 150  # per mille of the peak, over day and night
LOW_SUN_DAMPING = 50  # per mille of the peak; added to both sides of a ratio of clear skies
STEADY_MOVE = 0.005  # a smaller change of the index is as good as none


def context_history(task: Task) -> int:
    """The number of rows that the summaries look back."""
    return max(window_rows(task)["10d"] + 1, (PROFILE_DAYS + 1) * task.steps_in(DAY))


def window_rows(task: Task) -> dict[str, int]:
    """The length of each of `WINDOWS` in rows. Even at a coarse step, no two are equal."""
    if task.daily:
        return dict(zip(WINDOWS, DAILY_WINDOWS, strict=True))
    return {
        name: max(task.steps_in(window), rank + 2)
        for rank, (name, window) in enumerate(WINDOWS.items())
    }


def same_time_of_day(
    values: np.ndarray, task: Task, days: range, prior: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the mean and the highest of `values` at that time on earlier days.

    Args:
        values: One for each row of a timeline, with NaN where it is unknown.
        days: How many days back to look.
        prior: Counts as one more value in the mean, which is thus never NaN.
    """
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
    """How many days to look back from a forecast interval, so as to reach only the known past."""
    nearest = ceil(task.span / task.steps_in(DAY))
    return range(nearest, nearest + PROFILE_DAYS)


class Context:
    """The features of `BlockContext` for a whole timeline. Each is made when it is first read."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline = timeline
        self.task = task

    @cached_property
    def moves(self) -> Features:
        return self._joined(BlockContext.moves)

    @cached_property
    def recent(self) -> Features:
        return self._joined(BlockContext.recent)

    @cached_property
    def ahead(self) -> Features:
        return self._joined(BlockContext.ahead)

    def _joined(self, features_of: Callable[["BlockContext"], Features]) -> Features:
        """The features of all sites, made a block at a time, since the work takes much memory."""
        # Only a fit has so many rows at once, and it learns as well from three digits.
        dtype = np.float16 if len(self.timeline) > LARGE_ROWS else np.float32
        for rows, block in self.timeline.blocks():
            part = features_of(BlockContext(block, self.task))
            if rows.start == 0:
                values = np.empty((len(self.timeline), len(part.names)), dtype)
            values[rows] = part.values
        return Features(part.names, values)


class BlockContext:
    """Works out the features for a block of a few sites, with a row for each of its intervals."""

    def __init__(self, timeline: Timeline, task: Task) -> None:
        self.timeline = timeline
        self.task = task
        self._rows_per_day = task.steps_in(DAY)

    def moves(self) -> Features:
        """Whether the clear-sky index is known at each row, and how it moved."""
        move = self._move
        known = np.isfinite(self.timeline.index)
        return Features.of({"known": known, "move": 5 * move, "move size": log_size(move)})

    def recent(self) -> Features:
        """The level, variability and extremes of the index up to each row, and the sun then."""
        timeline = self.timeline
        windows = window_rows(self.task)
        index = timeline.index
        move = self._move
        moves = self.moves()
        sun = timeline.clear_sky / PER_MILLE  # bright intervals weigh more
        means = running_means(index, sun, windows)
        variability = running_means(np.abs(move), sun, windows)
        high_sun = pd.Series(np.where(sun > HIGH_SUN, index, np.nan))
        spans = {name: high_sun.rolling(windows[name], 1) for name in ("1h", "3h", "1d")}
        twilight = ~timeline.sunlit & (timeline.clear_sky > TWILIGHT)
        faint = clear_sky_index(timeline.measured, timeline.clear_sky, twilight)
        since_solstice = timeline.day_of_year + SOLSTICE_TO_NEW_YEAR
        season = np.cos(RADIANS_PER_DAY * since_solstice) * timeline.hemisphere  # 1 in midwinter
        return Features.of(
            {
                "last index": centred(carry_forward(index, self._rows_per_day, np.nan)),
                **{f"mean {name}": centred(mean) for name, mean in means.items()},
                **{name: moves[name] for name in moves.names},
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

    def ahead(self) -> Features:
        """The sun at each row, and the mean and highest index at that time on the `known_days`."""
        days = known_days(self.task)
        mean, highest = same_time_of_day(self.timeline.index, self.task, days, TYPICAL_INDEX)
        profile = {"usual index": centred(mean), "highest index": centred(highest)}
        return Features.of(self._geometry | profile)

    @cached_property
    def _haze(self) -> dict[str, np.ndarray]:
        """How far the `data.clear_sky` column lies from the modelled clear sky, as in haze.

        It is no input beyond the issue time, since such columns are often made after the fact.
        """
        timeline = self.timeline
        task = self.task
        haze = (timeline.clear_sky + LOW_SUN_DAMPING) / (self._modelled + LOW_SUN_DAMPING) - 1
        lit = np.where(timeline.sunlit, haze, np.nan)
        unusual = lit - same_time_of_day(lit, task, range(1, PROFILE_DAYS), 0.0)[0]
        columns = {
            "haze": 10 * haze,
            "unusual haze": 25 * carry_forward(unusual, self._rows_per_day, 0.0),
            "haze trend": 100 * (unusual - shifted(unusual, task.steps_in(2 * HOUR))),
        }
        return {name: column.clip(-3, 3) for name, column in columns.items()}

    @property
    def _modelled(self) -> np.ndarray:
        """The target's modelled clear sky, which ignores any `data.clear_sky` column."""
        return self.timeline.clear_sky if self.timeline.is_power else self.timeline.clear_ghi

    @cached_property
    def _move(self) -> np.ndarray:
        """The change of the index since the row before."""
        return self.timeline.index - shifted(self.timeline.index, 1)

    @cached_property
    def _geometry(self) -> dict[str, np.ndarray]:
        """The sun's strength, height and time of day at each row."""
        timeline = self.timeline
        typical = TYPICAL_DAILY_CLEAR_SKY if self.task.daily else TYPICAL_CLEAR_SKY
        return {
            "clear sky": self._modelled / typical - 1,
            "sun height": 3 * np.cos(np.radians(timeline.zenith)).clip(-0.2) - 1,
            "time of day": 1.5 * np.sin(2 * np.pi / MINUTES_PER_DAY * timeline.solar_time),
        }


def log_size(move: np.ndarray) -> np.ndarray:
    """The size of a change of the index on a log scale, where a steady clear sky stands out."""
    return np.log(np.abs(move) + STEADY_MOVE) + 3
