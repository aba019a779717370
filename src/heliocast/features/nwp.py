"""The features of a weather forecast (numerical weather prediction, NWP) at each lead.

They are the forecast itself, the hours around it, the run's other variables, and how wrong the
forecast has been lately. A run is one issue of a weather model's forecast. "Index" is the clear-sky
index, mostly `centred`. Saved models depend on these features, their scaling and their order.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from heliocast.core.clock import HOUR
from heliocast.core.sun import clear_sky_index
from heliocast.core.target import PER_MILLE
from heliocast.features.context import (
    TYPICAL_CLEAR_SKY,
    Context,
    known_days,
    log_size,
    same_time_of_day,
    window_rows,
)
from heliocast.features.known_ahead import (
    INDEX_SPREAD,
    LOW_CLEAR_SKY,
    RADIANS_PER_DAY,
    TYPICAL_INDEX,
    centred,
)
from heliocast.features.named import Features, joined
from heliocast.features.running import running_means
from heliocast.features.runs import AROUND, Runs
from heliocast.features.task import Task

# A clear sky was forecast, and came, where the forecast index lay above `CLEAR_INDEX` and its
# error was smaller than `CLEAR_ERROR`.
CLEAR_INDEX = 0.85
CLEAR_ERROR = 0.15
# Each variable's changes, by the suffix of their name: between these hours from the lead.
CHANGES = {" change": (-2, 2), " trend": (-6, 6), " since yesterday": (-24, 0)}
MIN_DAYS_PER_CHANGE = 30  # a model gets those features only with this much history for each
# The prefixes of the features that follow the season, and need most of a year to be learned.
SEASONAL = ("season", "temp_")
MIN_SEASONAL_DAYS = 300
CHANGE_GAIN = 3.0
HOURS = AROUND.tolist()
RUN_LEAD_RANGE = (3, 240)  # hours from a run's arrival to the interval
TYPICAL_RUN_LEAD = 18  # hours
MEMORY = 4 * HOUR  # the weight of the last measurement falls by a factor of e in this time
# The features for models that can take only a few inputs.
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
    """The weight of the last measurement, `steps` intervals later. It is 1 at the first step."""
    return np.exp((1 - steps) / (slowness * max(MEMORY / task.step, 1)), dtype=np.float32)


def features_for_history(names: Sequence[str], days: float) -> list[str]:
    """Those of the features `names` that a model can learn from `days` of data without overfit."""
    changes = [name for name in names if name.endswith(tuple(CHANGES))]
    left_out: set[str] = set()
    if days < MIN_DAYS_PER_CHANGE * len(changes):
        left_out.update(changes)
    if days < MIN_SEASONAL_DAYS:
        left_out.update(name for name in names if name.startswith(SEASONAL))
    return [name for name in names if name not in left_out]


class NwpFeatures:
    """Makes these features for one timeline, and keeps what its batches share."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.timeline = context.timeline
        self.task = context.task

    def gather(
        self, variables: Features, around: np.ndarray, last_rows: np.ndarray, future: np.ndarray
    ) -> tuple[np.ndarray, Features]:
        """The forecast clear-sky index of the target, and the features, at each lead.

        Where no run has arrived, the measurements alone give the index, and `missing` is 1.

        Args:
            variables: The scaled variables of each entry of the timeline's runs.
            around: The entry of each issue time, lead and hour of `AROUND`.
            last_rows: The last measured row of each issue time.
            future: The row of each issue time and lead.
        """
        timeline = self.timeline
        task = self.task
        entries = around[..., HOURS.index(0)]
        missing = entries < 0
        around = np.where(missing[..., None], -1, around)
        sky = _ghi_features(timeline.runs, around)
        steps = future - last_rows[:, None]
        fade = fading(task, steps)

        # Without a run, the last measured index fades to the mean of the last ten days.
        recent = self.context.recent.take(last_rows[:, None])
        persisted = recent["mean 10d"] + fade * (recent["last index"] - recent["mean 10d"])
        forecast = timeline.runs.value[entries]
        clear_sky = timeline.clear_sky[future]
        index = centred(clear_sky_index(forecast, clear_sky, timeline.sunlit[future]))
        index = np.where(np.isnan(index), sky["ghi index"], index)  # under a low sun
        index = np.where(missing, persisted, index)
        hours = (timeline.end[future] - timeline.runs.available(entries)) / np.timedelta64(1, "h")
        errors = self._recent_errors.take(last_rows[:, None])
        usual = self._usual.take(future)
        of_run = {
            "run lead": np.log(hours.clip(*RUN_LEAD_RANGE) / TYPICAL_RUN_LEAD),
            **{name: usual[name] for name in usual.names},
            "below clear": (usual["highest forecast"] - index).clip(-1, 1),
            "near clear": log_size(INDEX_SPREAD * (usual["highest forecast"] - index)),
            **{name: errors[name] * fade for name in ("last error", "error 1h")},
            "error 3h": errors["error 3h"] * fading(task, steps, slowness=2),
            "error 1d": errors["error 1d"] * fading(task, steps, slowness=6),
            **{name: errors[name] for name in ("error 10d", "error size", "clear error")},
            **sky,
        }
        columns = {name: np.where(missing, 0, each) for name, each in of_run.items()}
        angle = RADIANS_PER_DAY * timeline.day_of_year[future]
        season = {"season sine": np.sin(angle), "season cosine": np.cos(angle)}
        of_target = Features.of({"index": index, "missing": missing, **columns, **season})
        features = joined(of_target, *_variable_features(variables, around))
        return TYPICAL_INDEX + INDEX_SPREAD * index, features

    @cached_property
    def _error(self) -> np.ndarray:
        """By how much the measured clear-sky index lay above the forecast one."""
        timeline = self.timeline
        return (timeline.index - timeline.index_of(timeline.latest_nwp)) / INDEX_SPREAD

    @cached_property
    def _recent_errors(self) -> Features:
        """The forecast's mean errors over the hours and days up to each row."""
        windows = window_rows(self.task)
        sun = self.timeline.clear_sky / PER_MILLE  # bright intervals weigh more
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
        """The error where a clear sky was forecast and came: haze, snow or calibration."""
        error = INDEX_SPREAD * self._error
        clear = (self.timeline.index - error > CLEAR_INDEX) & (np.abs(error) < CLEAR_ERROR)
        return np.where(clear, 3 * error / CLEAR_ERROR, np.nan)

    @cached_property
    def _usual(self) -> Features:
        """The mean errors and the highest forecast at each row's time of day, on earlier days."""
        task = self.task
        days = known_days(task)
        forecast = self.timeline.index_of(self.timeline.latest_nwp)
        return Features.of(
            {
                "usual error": same_time_of_day(self._error, task, days, 0.0)[0],
                "usual clear error": same_time_of_day(self._clear_error, task, days, 0.0)[0],
                "highest forecast": centred(same_time_of_day(forecast, task, days, 0.0)[1]),
            }
        )


def _ghi_features(runs: Runs, around: np.ndarray) -> dict[str, np.ndarray]:
    """The forecast GHI at each lead and around it, as centred clear-sky indices."""
    ghi = runs.ghi[around]
    clear_ghi = runs.clear_ghi[around]

    def index(hours: Sequence[int], otherwise: np.ndarray | float) -> np.ndarray:
        """The index over these hours from the lead, or `otherwise` where they are dark."""
        columns = [HOURS.index(hour) for hour in hours]
        total = ghi[..., columns].sum(axis=-1)
        clear_total = clear_ghi[..., columns].sum(axis=-1)
        ratio = centred(clear_sky_index(total, clear_total, clear_total > LOW_CLEAR_SKY))
        return np.where(np.isnan(ratio), otherwise, ratio)

    of_day = index(range(-9, 10, 3), otherwise=0.0)
    nearby = index(range(-2, 3), otherwise=of_day)
    at_lead = index([0], otherwise=nearby)
    by_hour = {f"ghi index {hour:+d}h": index([hour], at_lead) for hour in (-3, -2, -1, 1, 2, 3)}
    return {
        "ghi": ghi[..., HOURS.index(0)] / TYPICAL_CLEAR_SKY - 1,
        "ghi index": at_lead,
        **by_hour,
        "ghi index before": index([-3, -2, -1], at_lead),
        "ghi index after": index([1, 2, 3], at_lead),
        "ghi index of day": of_day,
        "ghi index range": np.ptp([at_lead, *by_hour.values()], axis=0),
        "ghi index bend": log_size(INDEX_SPREAD * (index([-1, 1], at_lead) - at_lead)),
    }


def _variable_features(variables: Features, around: np.ndarray) -> list[Features]:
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
