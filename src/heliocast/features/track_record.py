"""A site's track record: its last month's clear-sky index, and the weather forecast's errors.

The pretrained model knows no site, and learns about one from these features alone. They suit any
step and any length of history. The shipped weights depend on them: after a change, make those
again.
"""

from math import ceil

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
# A window's mean is shrunk toward zero: by half where it has measured this many hours of peak sun.
HALF_WEIGHT = {"1h": 0.02, "3h": 0.1, "1d": 1.0, "30d": 6.0}
CLEAR = 0.6  # a centred forecast index above this is a clear sky
CLOUDY = -0.3  # and one below this a cloudy one
TYPICAL_ERROR_SIZE = 0.5  # the usual absolute error of the centred index

TRUSTED_DAYS = 2  # up to this lead, a weather forecast is trusted fully
# Until a site's runs show otherwise, trust falls by a factor of e in this many further days. This
# is an assumption: no run that we have measurements for reaches so far.
TRUST_FADES_IN_DAYS = 4.0
ASSUMED_TRUST_DAYS = 15.0  # that assumption weighs as much as this many days of runs
MIN_NEAR_SLOPE = 0.3  # a provider with less skill a day ahead is no yardstick for longer leads
MIN_INDEX_VARIANCE = 1e-3  # keeps a slope finite in a month of unchanging weather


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


def trust_in_runs(timeline: Timeline, task: Task) -> np.ndarray:
    """How far to trust the weather forecast, from 0 to 1, as the runs up to each row have shown.

    A forecast for several days ahead is good if later runs bear it out. So the last forecast of
    each past interval is regressed on the one of some days before, over a month. The slope, as a
    share of that for one day before, is the trust. It needs no measurements.

    Returns:
        Shape (rows, days): for a lead of 0 days, of 1 day, and so on to the task's horizon.
    """
    runs = timeline.runs
    horizon = task.leads * task.step
    month = WINDOWS["30d"]

    def entries(ahead: pd.Timedelta) -> np.ndarray:
        return runs.as_of(timeline.end - ahead.to_timedelta64(), timeline.slot)

    def index(entry: np.ndarray) -> np.ndarray:
        return runs.ghi[entry] / runs.clear_ghi[entry].clip(min=1)

    last = entries(task.step)
    day_before = entries(DAY)
    sunlight = timeline.clear_ghi**2  # which weighs the intervals as RMSE does
    sunlight_of_a_day = _running_sums(sunlight, DAY, task).clip(min=1)

    def slope(earlier: np.ndarray, weight: np.ndarray) -> np.ndarray:
        total = _running_sums(weight, month, task).clip(min=1e-9)

        def mean(values: np.ndarray) -> np.ndarray:
            return _running_sums(weight * values, month, task) / total

        early = index(earlier)
        late = index(last)
        covariance = mean(early * late) - mean(early) * mean(late)
        variance = mean(early**2) - mean(early) ** 2
        return (covariance + MIN_INDEX_VARIANCE) / (variance.clip(min=0) + MIN_INDEX_VARIANCE)

    trust = np.ones((len(timeline), ceil(horizon / DAY) + 1))
    for days in range(TRUSTED_DAYS + 1, trust.shape[1]):
        far = entries(min(days * DAY, horizon))
        is_compared = (far >= 0) & (far != day_before)  # a run always agrees with itself
        weight = np.where(is_compared, sunlight / sunlight_of_a_day, 0)
        learned = slope(far, weight) / slope(day_before, weight).clip(min=MIN_NEAR_SLOPE)
        days_compared = _running_sums(weight, month, task).clip(min=0)
        assumed = np.exp((TRUSTED_DAYS - days) / TRUST_FADES_IN_DAYS)
        share_learned = days_compared / (days_compared + ASSUMED_TRUST_DAYS)
        trust[:, days] = assumed + share_learned * (learned.clip(0, 1) - assumed)
    return np.minimum.accumulate(trust, axis=1)  # it never rises with the lead


def _running_sums(values: np.ndarray, window: pd.Timedelta, task: Task) -> np.ndarray:
    running = np.nancumsum(values)
    return running - np.nan_to_num(shifted(running, task.steps_in(window)))
