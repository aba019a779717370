"""Values that cannot be right. An input's flag depends on the past alone; a target's may not."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.data.daylight import Daylight
from heliocast.data.measurements import FLAG_MEMORY
from heliocast.data.periods import runs

# In rising order: where several apply, the last one is shown.
FLAGS = ("", "missing", "conflict", "impossible", "stuck")
GOOD, MISSING, CONFLICT, IMPOSSIBLE, STUCK = range(len(FLAGS))
LOWEST = -50  # W/m²; QCRad's -4 would discard an ordinary thermal offset
PERIHELION = 1412  # W/m²
STUCK_MEMORY = FLAG_MEMORY - DAY - 2 * HOUR  # a daily mean reaches back one local day itself
STUCK_SAMPLES = 5
STUCK_TIME = 2 * HOUR
STUCK_CHANGE = 20  # W/m² by which the sun's movement should have changed the reading
DEAD_TIME = 12 * HOUR  # of sun above HIGH_SUN, over which even the dimmest reading changes
HIGH_SUN = np.sin(np.radians(15))
STUCK_DAYS = 4


@dataclass(frozen=True)
class Verdict:
    """`flag` indexes FLAGS, with hindsight. `usable` needs no later data."""

    flag: np.ndarray
    usable: np.ndarray


def judge(ghi: np.ndarray, sun: Daylight, step: pd.Timedelta) -> Verdict:
    impossible = (ghi < LOWEST) | (ghi > upper_limit(sun, step))
    so_far, ever = _stuck(ghi, sun, step) if step < DAY else _stuck_days(ghi)
    flag = np.full(len(ghi), GOOD, np.int8)
    flag[impossible], flag[ever], flag[np.isnan(ghi)] = IMPOSSIBLE, STUCK, MISSING
    return Verdict(flag, ~(np.isnan(ghi) | impossible | so_far))


def judge_power(power: np.ndarray, sun: Daylight, step: pd.Timedelta) -> Verdict:
    """A plateau may be an inverter's limit, so a value is stuck only once it outlasts the sun."""
    so_far, ever = np.zeros((2, len(power)), bool)
    for first, last in runs((power[1:] == power[:-1]) & (power[1:] > 0)):
        rows = slice(first, last + 1)
        so_far[rows] = np.maximum.accumulate(sun.dark[rows]) & (
            np.maximum.accumulate(sun.mean[rows]) > HIGH_SUN
        )
        ever[rows] = so_far[rows].any()
    flag = np.select([np.isnan(power), ever], [MISSING, STUCK], GOOD).astype(np.int8)
    return Verdict(flag, ~(np.isnan(power) | so_far))


def flag_codes(names: pd.Series) -> np.ndarray:
    """Positions in FLAGS, and -1 for any other text."""
    return pd.Index(FLAGS).get_indexer(pd.Index(names))


def upper_limit(sun: Daylight, step: pd.Timedelta) -> np.ndarray:
    """QCRad's physically possible limit (Long and Shi, 2008), at the interval's highest sun.

    Clouds can lift minutes above the extraterrestrial level, but not a day.
    """
    if step < DAY:
        return sun.peak**1.2 * (1.5 * PERIHELION) + 100
    return PERIHELION * sun.mean + 20


def _stuck(ghi: np.ndarray, sun: Daylight, step: pd.Timedelta) -> tuple[np.ndarray, np.ndarray]:
    """Where a value has stood still for too long, and the whole of each run where one has.

    Nights and snow are steady too, so what counts is how far the sun has moved meanwhile.
    """
    so_far, ever = np.zeros((2, len(ghi)), bool)
    present = np.flatnonzero(~np.isnan(ghi))
    values = ghi[present]
    enough = max(STUCK_SAMPLES, STUCK_TIME // step + 1)
    spans = runs(values[1:] == values[:-1]) + np.array([0, 1])
    high = np.cumsum(np.r_[False, (sun.mean > HIGH_SUN)[present]], dtype=np.int32)
    bright = values[spans[:, 0]] >= STUCK_CHANGE
    dead = high[spans[:, 1]] - high[spans[:, 0]] >= DEAD_TIME / step
    for first, stop in spans[(np.diff(spans)[:, 0] >= enough) & (bright | dead)]:
        rows = present[first:stop]
        height = pd.Series(sun.mean[rows], pd.to_timedelta(rows * step.to_timedelta64()))
        recent = height.rolling(STUCK_MEMORY)
        change = values[first] * (1 - recent.min() / recent.max())
        sunny = (height > HIGH_SUN).rolling(STUCK_MEMORY).sum() >= DEAD_TIME / step
        moved = recent.max() - recent.min() > 0.1
        so_far[rows] = (recent.count() >= enough) & ((change >= STUCK_CHANGE) | (sunny & moved))
        ever[rows] = so_far[rows].any()
    return so_far, ever


def _stuck_days(ghi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Equal days in a row, unless their neighbours are as smooth, as clear days at a solstice are.

    It takes more than FLAG_MEMORY to be sure, so only targets are flagged.
    """
    so_far, ever = np.zeros((2, len(ghi)), bool)
    for first, last in runs((ghi[1:] == ghi[:-1]) & (ghi[1:] >= STUCK_CHANGE)):
        around = ghi[max(first - 1, 0) : last + 2]
        abrupt = np.nanmax(np.abs(around / ghi[first] - 1)) > 0.05
        ever[first : last + 1] = last + 1 - first >= (STUCK_DAYS if abrupt else 10 * STUCK_DAYS)
    return so_far, ever
