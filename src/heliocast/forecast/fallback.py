"""How far a forecast is trusted when the measurements that it leans on have stopped.

The engine gives the rest of the weight to a fallback: the weather forecast, or climatology.
"""

from enum import IntFlag

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.features.running import age_of_last, last_row
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

FADE_TIME = 6 * HOUR  # trust falls by a factor of e with this much unmeasured daylight
# The text of the table's `basis` column, for each value of `Basis`.
BASES = ("climatology", "measurements", "nwp", "measurements+nwp")


class Basis(IntFlag):
    """What a row of a forecast rests on. With neither flag, it is climatology."""

    MEASUREMENTS = 1
    NWP = 2


def freshness(timeline: Timeline, last_rows: np.ndarray) -> np.ndarray:
    """How recent the measurements are at each of `last_rows`, from 0 to 1.

    It is 1 if the last daylight was measured, falls as daylight goes unmeasured, and is 0 once
    the sensor has sent nothing for a day.
    """
    rows_per_day = DAY // timeline.step
    is_measured = np.isfinite(timeline.index)
    missed_so_far = np.cumsum(timeline.sunlit & ~is_measured)
    gap_start = np.maximum(last_row(is_measured)[last_rows], last_rows - rows_per_day)
    missed = missed_so_far[last_rows] - missed_so_far[gap_start]
    silent_for_a_day = (age_of_last(is_measured)[last_rows] >= rows_per_day) & (missed > 0)
    return np.where(silent_for_a_day, 0, np.exp(-missed * (timeline.step / FADE_TIME)))


def reliance(task: Task) -> np.ndarray:
    """How much a method with a weather forecast still leans on measurements, shape (leads,).

    It is 1 at the first step after the last measurement, and falls by a factor of e each day.
    """
    return np.exp((1 - task.steps) * (task.step / DAY))
