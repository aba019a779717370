"""Values that cannot be right. An input's flag depends on the past alone; a target's may not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.target import PER_MILLE
from heliocast.data.daylight import Daylight
from heliocast.data.findings import runs

# In rising order: where several apply, the last one is shown.
FLAGS = (
    "",
    "missing",
    "conflict",
    "impossible",
    "tilt",
    "scale",
    "dead",
    "outage",
    "clock",
    "noisy",
    "interpolated",
    "stuck",
)
GOOD, MISSING, CONFLICT, IMPOSSIBLE, TILT, SCALE, DEAD, OUTAGE, CLOCK, NOISY = range(10)
INTERPOLATED, STUCK = range(10, len(FLAGS))

MIN_GHI = -50  # W/m²; QCRad's -4 would discard an ordinary thermal offset
PERIHELION = 1412  # W/m²
MAX_NIGHT_POWER = 0.2  # of the peak, drawn or given
STUCK_MEMORY = DAY + 22 * HOUR
STUCK_SAMPLES = 5
STUCK_TIME = 2 * HOUR
STUCK_CHANGE = 20  # per mille of the peak, by which the sun should have changed the reading
DEAD_TIME = 12 * HOUR  # of sun above HIGH_SUN, over which even the dimmest reading changes
HIGH_SUN = np.sin(np.radians(15))
HORIZON = np.sin(np.radians(3))  # no plant is at its inverter's limit under so low a sun
STUCK_DAYS = 4


@dataclass(frozen=True)
class Verdict:
    """The rows that a fault spoils: `so_far` by the past alone, and `ever` with hindsight."""

    flag: int
    so_far: np.ndarray
    ever: np.ndarray


def flag_codes(names: pd.Series) -> np.ndarray:
    """Positions in FLAGS, and -1 for any other text."""
    return pd.Index(FLAGS).get_indexer(pd.Index(names))


def impossible_ghi(ghi: np.ndarray, sun: Daylight, step: pd.Timedelta) -> Verdict:
    """By QCRad's physically possible limit (Long and Shi, 2008), at the interval's highest sun.

    Clouds can lift minutes above the extraterrestrial level, but not a day.
    """
    limit = sun.peak**1.2 * (1.5 * PERIHELION) + 100 if step < DAY else PERIHELION * sun.mean + 20
    beyond = (ghi < MIN_GHI) | (ghi > limit)
    return Verdict(IMPOSSIBLE, beyond, beyond)


def impossible_power(
    power: np.ndarray, sun: Daylight, peak: np.ndarray, spike: np.ndarray
) -> Verdict:
    """`peak` and `spike` are those that were known at each row."""
    night = MAX_NIGHT_POWER * peak
    beyond = (power < -night) | (power > np.where(sun.dark, night, spike))
    return Verdict(IMPOSSIBLE, beyond, beyond)


def stuck(
    values: np.ndarray, sun: Daylight, step: pd.Timedelta, plant_peak: np.ndarray | None = None
) -> Verdict:
    """Where a value has stood still for too long, and the whole of each run where one has.

    Nights and snow are steady too, so what counts is how far the sun has moved meanwhile. A plant
    may rest at a limit all day, so its value must outlast the sun, and its zeros are outages.
    """
    if step >= DAY:
        return _stuck_days(values, plant_peak)
    so_far, ever = np.zeros((2, len(values)), bool)
    present = np.flatnonzero(~np.isnan(values))
    readings, heights = values[present], sun.mean[present]
    enough = max(STUCK_SAMPLES, STUCK_TIME // step + 1)
    spans = runs(readings[1:] == readings[:-1]) + np.array([0, 1])
    spans = spans[np.diff(spans)[:, 0] >= enough]

    def count(mask: np.ndarray) -> np.ndarray:
        return np.diff(np.cumsum(np.r_[False, mask], dtype=np.int32)[spans])[:, 0]

    if plant_peak is None:
        bright = readings[spans[:, 0]] >= STUCK_CHANGE
        suspect = bright | (count(heights > HIGH_SUN) >= DEAD_TIME / step)
    else:
        suspect = (readings[spans[:, 0]] > 0) & (count(heights < HORIZON) > 0)
        suspect &= count(heights > HORIZON) > 0
    for first, stop in spans[suspect]:
        rows = present[first:stop]
        height = pd.Series(sun.mean[rows], pd.to_timedelta(rows * step.to_timedelta64()))
        recent = height.rolling(STUCK_MEMORY)
        change = readings[first] * (1 - recent.min() / recent.max())
        if plant_peak is None:
            sunny = (height > HIGH_SUN).rolling(STUCK_MEMORY).sum() >= DEAD_TIME / step
            proven = (change >= STUCK_CHANGE) | (sunny & (recent.max() - recent.min() > 0.1))
        else:
            proven = change >= STUCK_CHANGE * plant_peak[rows] / PER_MILLE
            proven &= (recent.min() < HORIZON) & (recent.max() > HORIZON)
        so_far[rows] = (recent.count() >= enough) & proven
        ever[rows] = so_far[rows].any()
    return Verdict(STUCK, so_far, ever)


def _stuck_days(values: np.ndarray, plant_peak: np.ndarray | None) -> Verdict:
    """Equal days in a row, unless their neighbours are as smooth, as clear days at a solstice are.

    It takes the day after them to be sure, so only targets are flagged.
    """
    so_far, ever = np.zeros((2, len(values)), bool)
    bright = values >= STUCK_CHANGE * (1 if plant_peak is None else plant_peak / PER_MILLE)
    for first, last in runs((values[1:] == values[:-1]) & bright[1:]):
        around = values[max(first - 1, 0) : last + 2]
        abrupt = np.nanmax(np.abs(around / values[first] - 1)) > 0.05
        ever[first : last + 1] = last + 1 - first >= (STUCK_DAYS if abrupt else 10 * STUCK_DAYS)
    return Verdict(STUCK, so_far, ever)
