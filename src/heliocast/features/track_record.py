"""A site's track record: its last month's clear-sky index, and the weather forecast's errors.

The pretrained model knows no site, and learns about one from these features alone. They suit any
step and any length of history. The shipped weights depend on them: after a change, make those
again.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.target import PER_MILLE
from heliocast.features.known_ahead import INDEX_SPREAD, centred
from heliocast.features.named import Features
from heliocast.features.running import shifted
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

WINDOWS = {"1h": HOUR, "3h": 3 * HOUR, "1d": DAY, "30d": 30 * DAY}
# The hours of peak sun that a window needs for its mean to count half.
HALF_WEIGHT = {"1h": 0.02, "3h": 0.1, "1d": 1.0, "30d": 6.0}
CLEAR = 0.6  # a centred forecast index above this is a clear sky
CLOUDY = -0.3  # and one below this a cloudy one
TYPICAL_ERROR_SIZE = 0.5  # of the centred index


def record_history(task: Task) -> int:
    """The number of rows that the track record looks back."""
    return task.steps_in(WINDOWS["30d"]) + 2 * task.steps_in(HOUR)


def track_record(timeline: Timeline, task: Task) -> Features:
    """Means up to each row, which shrink to zero as less of their window is known.

    Names that begin with `error` compare the measurements with the weather forecast, and those
    that begin with `index` need the measurements alone.
    """
    sunlight = timeline.clear_sky / PER_MILLE * (task.step / HOUR)

    def mean(values: np.ndarray, window: str, otherwise: float = 0.0) -> np.ndarray:
        weight = np.where(np.isnan(values), 0, sunlight)
        total = _running_sums(values * weight, WINDOWS[window], task)
        sun_hours = _running_sums(weight, WINDOWS[window], task)
        return np.where(sun_hours > 1e-6, total / (sun_hours + HALF_WEIGHT[window]), otherwise)

    def known(values: np.ndarray, window: str) -> np.ndarray:
        """How much of the window is known, from 0 to nearly 1."""
        return mean(0 * values + 1, window)

    index = centred(timeline.index)
    forecast = centred(timeline.index_of(timeline.latest_nwp))
    error = index - forecast
    # Sizes are those of hourly means, since finer values vary more.
    hourly_index = mean(index, "1h", otherwise=np.nan)
    hourly_error = mean(error, "1h", otherwise=np.nan)
    change = np.abs(hourly_index - shifted(hourly_index, task.steps_in(HOUR)))
    columns = {
        **{f"index {window}": mean(index, window) for window in WINDOWS},
        **{f"index known {window}": known(index, window) for window in ("1h", "1d", "30d")},
        "index change 3h": mean(change, "3h") / INDEX_SPREAD,
        **{f"error {window}": mean(error, window) for window in WINDOWS},
        **{f"error known {window}": known(error, window) for window in ("1h", "30d")},
        "error size": mean(np.abs(hourly_error) - TYPICAL_ERROR_SIZE, "30d") / INDEX_SPREAD,
        "error when clear": mean(np.where(forecast > CLEAR, error, np.nan), "30d"),
        "error when cloudy": mean(np.where(forecast < CLOUDY, error, np.nan), "30d"),
    }
    return Features.of(columns)


def _running_sums(values: np.ndarray, window: pd.Timedelta, task: Task) -> np.ndarray:
    running = np.nancumsum(values)
    return running - np.nan_to_num(shifted(running, task.steps_in(window)))
