"""The last month's measurements and forecast errors, in a form that suits any step and history.

The shipped weights depend on these features: after a change, make them again.

What a model is told of the weather forecast for each lead.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import clear_sky_index
from heliocast.core.target import PER_MILLE
from heliocast.features.context import Context, known_days, log_size, same_time_of_day, window_rows
from heliocast.features.known_ahead import INDEX_SPREAD, LOW_CLEAR_SKY, TYPICAL_INDEX, centred
from heliocast.features.named import Features, joined
from heliocast.features.running import running_means, shifted
from heliocast.features.runs import AROUND, Runs
from heliocast.features.task import Task
from heliocast.features.timeline import Timeline

CLEAR_INDEX, CLEAR_ERROR = 0.85, 0.15
CHANGES = {" change": (-2, 2), " trend": (-6, 6), " since yesterday": (-24, 0)}  # hours
MIN_DAYS_PER_CHANGE = 30
SEASONAL = ("season", "temp_")
MIN_SEASONAL_DAYS = 300
CHANGE_GAIN = 3.0
HOURS = AROUND.tolist()
MEMORY = 4 * HOUR  # in which the sky forgets the last measurement by a factor of e
# For models that can take only a few inputs.
ESSENTIALS = (
    "forecast",
    "ghi index before",
    "ghi index after",
    "ghi index of day",
    "last error",
    "error 3h",
    "error 10d",
    "usual error",
    "missing",
)


def fading(task: Task, steps: np.ndarray, slowness: float = 1.0) -> np.ndarray:
    """How much the last measurement still says, so many steps later: 1 at the first step."""
    return np.exp((1 - steps) / (slowness * max(MEMORY / task.step, 1)), dtype=np.float32)


def affordable(names: Sequence[str], days: float) -> list[str]:
    """The features of a lead that so long a history can teach. With more, a model overfits."""
    changes = [name for name in names if name.endswith(tuple(CHANGES))]
    left_out = set(changes if days < MIN_DAYS_PER_CHANGE * len(changes) else ())
    if days < MIN_SEASONAL_DAYS:
        left_out.update(name for name in names if name.startswith(SEASONAL))
    return [name for name in names if name not in left_out]


class NwpFeatures:
    def __init__(self, context: Context) -> None:
        self.context, self.timeline, self.task = context, context.timeline, context.task

    def gather(
        self, variables: Features, around: np.ndarray, last_rows: np.ndarray, future: np.ndarray
    ) -> tuple[np.ndarray, Features]:
        """The forecast clear-sky index of the target, and the features, at each lead.

        Where no run is in hand, the measurements alone give the index, and `missing` is 1.

        Args:
            variables: The scaled variables of each entry of the timeline's runs.
            around: The entry of each issue time, lead and hour of `AROUND`.
            last_rows: The last measured row of each issue time.
            future: The row of each issue time and lead.
        """
        timeline, task, entries = self.timeline, self.task, around[..., HOURS.index(0)]
        missing, steps = entries < 0, future - last_rows[:, None]
        around = np.where(missing[..., None], -1, around)
        sky, recent = _sky(timeline.runs, around), self.context.recent.take(last_rows[:, None])
        fade = fading(task, steps)
        persisted = recent["mean 10d"] + fade * (recent["last index"] - recent["mean 10d"])
        value, clear = timeline.runs.value[entries], timeline.clear_sky[future]
        index = centred(clear_sky_index(value, clear, timeline.sunlit[future]))
        index = np.where(missing, persisted, np.where(np.isnan(index), sky["ghi index"], index))
        hours = (timeline.end[future] - timeline.runs.available(entries)) / np.timedelta64(1, "h")
        errors, usual = self._errors.take(last_rows[:, None]), self._usual.take(future)
        of_run = {
            "run lead": np.log(hours.clip(3, 240) / 18),
            **{name: usual[name] for name in usual.names},
            "below clear": (usual["highest forecast"] - index).clip(-1, 1),
            "near clear": log_size(INDEX_SPREAD * (usual["highest forecast"] - index)),
            **{name: errors[name] * fade for name in ("last error", "error 1h")},
            "error 3h": errors["error 3h"] * fading(task, steps, 2),
            "error 1d": errors["error 1d"] * fading(task, steps, 6),
            **{name: errors[name] for name in ("error 10d", "error size", "clear error")},
            **sky,
        }
        columns = {name: np.where(missing, 0, each) for name, each in of_run.items()}
        angle = 2 * np.pi / 365.25 * timeline.day_of_year[future]
        season = {"season sine": np.sin(angle), "season cosine": np.cos(angle)}
        own = Features.of({"index": index, "missing": missing, **columns, **season})
        return TYPICAL_INDEX + INDEX_SPREAD * index, joined(own, *_variables(variables, around))

    @cached_property
    def _error(self) -> np.ndarray:
        """By how much the measured clear-sky index lay above the forecast one."""
        timeline = self.timeline
        return (timeline.index - timeline.index_of(timeline.latest_nwp)) / INDEX_SPREAD

    @cached_property
    def _errors(self) -> Features:
        windows, sun = window_rows(self.task), self.timeline.clear_sky / 1000
        means = running_means(self._error, sun, windows)
        size = running_means(np.abs(self._error), sun, {"10d": windows["10d"]})["10d"]
        return Features.of(
            {
                "last error": self._error,
                **{f"error {name}": mean for name, mean in means.items()},
                "error size": np.log(size + 0.1) + 0.7,
                "clear error": running_means(self._clear_error, sun, windows)["10d"],
            }
        )

    @cached_property
    def _clear_error(self) -> np.ndarray:
        """Where clear sky was forecast and came: a matter of haze, snow and calibration."""
        error = INDEX_SPREAD * self._error
        clear = (self.timeline.index - error > CLEAR_INDEX) & (np.abs(error) < CLEAR_ERROR)
        return np.where(clear, 3 * error / CLEAR_ERROR, np.nan)

    @cached_property
    def _usual(self) -> Features:
        """At each row's time of day, on the days that are measured at any lead."""
        task, days = self.task, known_days(self.task)
        forecast = self.timeline.index_of(self.timeline.latest_nwp)
        return Features.of(
            {
                "usual error": same_time_of_day(self._error, task, days, 0.0)[0],
                "usual clear error": same_time_of_day(self._clear_error, task, days, 0.0)[0],
                "highest forecast": centred(same_time_of_day(forecast, task, days, 0.0)[1]),
            }
        )


def _sky(runs: Runs, around: np.ndarray) -> dict[str, np.ndarray]:
    """The forecast GHI at each lead and around it, as centred clear-sky indices."""
    ghi, clear = runs.ghi[around], runs.clear_ghi[around]

    def index(hours: Sequence[int], otherwise: np.ndarray | float) -> np.ndarray:
        places = [HOURS.index(each) for each in hours]
        total, possible = ghi[..., places].sum(axis=-1), clear[..., places].sum(axis=-1)
        ratio = centred(clear_sky_index(total, possible, possible > LOW_CLEAR_SKY))
        return np.where(np.isnan(ratio), otherwise, ratio)

    of_day = index(range(-9, 10, 3), 0.0)
    own = index([0], index(range(-2, 3), of_day))
    neighbours = {f"ghi index {hours:+d}h": index([hours], own) for hours in (-3, -2, -1, 1, 2, 3)}
    return {
        "ghi": ghi[..., HOURS.index(0)] / 400 - 1,
        "ghi index": own,
        **neighbours,
        "ghi index before": index([-3, -2, -1], own),
        "ghi index after": index([1, 2, 3], own),
        "ghi index of day": of_day,
        "ghi index range": np.ptp([own, *neighbours.values()], axis=0),
        "ghi index bend": log_size(INDEX_SPREAD * (index([-1, 1], own) - own)),
    }


def _variables(variables: Features, around: np.ndarray) -> list[Features]:
    """Each variable at the lead, its mean over six hours, and its changes."""
    entries = around[..., HOURS.index(0)]

    def at(hours: int) -> np.ndarray:
        other = around[..., HOURS.index(hours)]
        return variables.values.take(np.where(other < 0, entries, other), axis=0)

    def change(first: int, last: int) -> np.ndarray:
        return 2 * np.tanh(CHANGE_GAIN * (at(last) - at(first)) / (last - first) ** 0.5)

    forms = {
        "": at(0),
        " around": (at(-3) + at(0) + at(3)) / 3,
        **{suffix: change(*hours) for suffix, hours in CHANGES.items()},
    }
    return [
        Features(tuple(name + suffix for name in variables.names), values)
        for suffix, values in forms.items()
    ]


WINDOWS = {"1h": HOUR, "3h": 3 * HOUR, "1d": DAY, "30d": 30 * DAY}
# The hours of peak sun that a window needs for its mean to count half.
HALF_WEIGHT = {"1h": 0.02, "3h": 0.1, "1d": 1.0, "30d": 6.0}
CLEAR, CLOUDY = 0.6, -0.3  # centred forecast indices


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
        total, known = (_sums(each, WINDOWS[window], task) for each in (values * weight, weight))
        return np.where(known > 1e-6, total / (known + HALF_WEIGHT[window]), otherwise)

    def known(values: np.ndarray, window: str) -> np.ndarray:
        return mean(0 * values + 1, window)

    index = centred(timeline.index)
    forecast = centred(timeline.index_of(timeline.latest_nwp))
    error = index - forecast
    # Sizes are those of hourly means, since finer values vary more.
    hourly_index, hourly_error = (mean(each, "1h", np.nan) for each in (index, error))
    change = np.abs(hourly_index - shifted(hourly_index, task.steps_in(HOUR)))
    columns = {
        **{f"index {window}": mean(index, window) for window in WINDOWS},
        **{f"index known {window}": known(index, window) for window in ("1h", "1d", "30d")},
        "index change 3h": mean(change, "3h") / INDEX_SPREAD,
        **{f"error {window}": mean(error, window) for window in WINDOWS},
        **{f"error known {window}": known(error, window) for window in ("1h", "30d")},
        "error size": mean(np.abs(hourly_error) - 0.5, "30d") / INDEX_SPREAD,
        "error when clear": mean(np.where(forecast > CLEAR, error, np.nan), "30d"),
        "error when cloudy": mean(np.where(forecast < CLOUDY, error, np.nan), "30d"),
    }
    return Features.of(columns)


def _sums(values: np.ndarray, window: pd.Timedelta, task: Task) -> np.ndarray:
    running = np.nancumsum(values)
    return running - np.nan_to_num(shifted(running, task.steps_in(window)))
