"""How far a method's forecast is trusted, and what takes its place."""

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.features.running import age_of_last, last_row
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

FADE_TIME = 6 * HOUR  # of missing daylight, in which the trust in a forecast falls by e
# What a row of a forecast rests on, by whether it has measurements (1) and a weather forecast (2).
BASES = ("climatology", "measurements", "nwp", "measurements+nwp")


def freshness(timeline: Timeline, last_rows: np.ndarray) -> np.ndarray:
    """1 with the last daylight measured, less as daylight goes unmeasured, and 0 after a day."""
    day = DAY // timeline.step
    measured = np.isfinite(timeline.index)
    missed = np.cumsum(timeline.sunlit & ~measured)
    since = np.maximum(last_row(measured)[last_rows], last_rows - day)
    steps = missed[last_rows] - missed[since]
    silent = (age_of_last(measured)[last_rows] >= day) & (steps > 0)
    return np.where(silent, 0, np.exp(-steps * (timeline.step / FADE_TIME)))


def reliance(task: Task) -> np.ndarray:
    """For each lead, how much a method with a weather forecast still leans on the measurements."""
    return np.exp((1 - task.steps) * (task.step / DAY))
