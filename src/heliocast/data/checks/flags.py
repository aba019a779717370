"""The flags that a row can get, and the checks for impossible and for stuck values."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.target import PER_MILLE
from heliocast.data.daylight import Daylight
from heliocast.data.findings import runs

# In rising order of precedence: where several apply, the last one is shown. `conflict` is for
# different values under one timestamp, and `scale` for a level that is off by some factor.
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
    "event",
    "curtailed",
)
GOOD = FLAGS.index("")
MISSING = FLAGS.index("missing")
CONFLICT = FLAGS.index("conflict")
IMPOSSIBLE = FLAGS.index("impossible")
TILT = FLAGS.index("tilt")
SCALE = FLAGS.index("scale")
DEAD = FLAGS.index("dead")
OUTAGE = FLAGS.index("outage")
CLOCK = FLAGS.index("clock")
NOISY = FLAGS.index("noisy")
INTERPOLATED = FLAGS.index("interpolated")
STUCK = FLAGS.index("stuck")
EVENT = FLAGS.index("event")
CURTAILED = FLAGS.index("curtailed")
# On a meter these tell of the plant, not of the meter: the values are true, and stay inputs.
STATE_FLAGS = (OUTAGE, SCALE)

# Impossible values.
MIN_GHI = -50  # W/m²; QCRad's -4 would discard an ordinary thermal offset
PERIHELION_IRRADIANCE = 1412  # W/m²
QCRAD_FACTOR = 1.5
QCRAD_EXPONENT = 1.2
QCRAD_MARGIN = 100  # W/m²
DAILY_MARGIN = 20  # W/m² over a day's mean extraterrestrial irradiance
MAX_NIGHT_POWER_SHARE = 0.2  # a plant neither draws this share of its peak, nor gives it at night

# Stuck values.
STUCK_MEMORY = DAY + 22 * HOUR  # the sun's movement is measured over this much time
MIN_STUCK_SAMPLES = 5
MIN_STUCK_TIME = 2 * HOUR
MIN_EXPECTED_CHANGE = 20  # thousandths of the peak; the sun should have moved the reading so far
HIGH_SUN_TIME = 12 * HOUR  # in this much time under a high sun, even the dimmest reading changes
HIGH_SUN_COS_ZENITH = np.sin(np.radians(15))
MIN_COS_ZENITH_RANGE = 0.1  # near a pole, the sun can stay at one height
LOW_SUN_COS_ZENITH = np.sin(np.radians(3))  # no plant is at its inverter's limit below it
MIN_STUCK_DAYS = 4
MIN_SMOOTH_STUCK_DAYS = 40  # applies instead if the days on both sides are within SMOOTH_SHARE
SMOOTH_SHARE = 0.05


@dataclass(frozen=True)
class Verdict:
    """The rows that one check finds faulty. Both masks have the shape (rows,).

    Attributes:
        flag: A position in FLAGS.
        from_past: Known to be faulty by the row's own end. A model's inputs may use only this.
        with_hindsight: Found faulty at any time. These rows are neither learned from nor scored.
    """

    flag: int
    from_past: np.ndarray
    with_hindsight: np.ndarray


def flag_codes(names: pd.Series) -> np.ndarray:
    """Positions in FLAGS, and -1 for any other text."""
    return pd.Index(FLAGS).get_indexer(pd.Index(names))


def impossible_ghi(ghi: np.ndarray, sun: Daylight, step: pd.Timedelta) -> Verdict:
    """GHI beyond QCRad's physically possible limit (Long and Shi, 2008) at the row's highest sun.

    Clouds can lift minutes above the extraterrestrial level, but not a whole day.
    """
    if step < DAY:
        limit = sun.peak**QCRAD_EXPONENT * (QCRAD_FACTOR * PERIHELION_IRRADIANCE) + QCRAD_MARGIN
    else:
        limit = PERIHELION_IRRADIANCE * sun.mean + DAILY_MARGIN
    impossible = (ghi < MIN_GHI) | (ghi > limit)
    return Verdict(IMPOSSIBLE, impossible, impossible)


def impossible_power(
    power: np.ndarray, sun: Daylight, peak: np.ndarray, spike: np.ndarray
) -> Verdict:
    """Power that is far below zero, high at night, or above `spike`.

    `peak` and `spike` are the levels of `peaks.Peaks` that were known at each row, in kW.
    """
    night_limit = MAX_NIGHT_POWER_SHARE * peak
    impossible = (power < -night_limit) | (power > np.where(sun.dark, night_limit, spike))
    return Verdict(IMPOSSIBLE, impossible, impossible)


def stuck(
    values: np.ndarray, sun: Daylight, step: pd.Timedelta, plant_peak: np.ndarray | None = None
) -> Verdict:
    """Values that stand still while the sun moves. With hindsight, the whole run is flagged.

    Nights and snow are steady too, so what counts is how far the sun has moved meanwhile. A plant
    may rest at its inverter's limit all day, so its value must last through a sunrise or a sunset.
    Its zeros are outages instead.

    `plant_peak` is the peak in kW that was known at each row, or None for GHI.
    """
    if step >= DAY:
        return _stuck_days(values, plant_peak)
    present = np.flatnonzero(~np.isnan(values))
    readings = values[present]
    min_samples = max(MIN_STUCK_SAMPLES, MIN_STUCK_TIME // step + 1)
    spans = runs(readings[1:] == readings[:-1])
    spans[:, 1] += 1  # n equal pairs are n + 1 readings
    spans = spans[np.diff(spans)[:, 0] >= min_samples]
    suspects = _may_be_stuck(spans, readings, sun.mean[present], step, plant_peak is not None)

    from_past = np.zeros(len(values), bool)
    with_hindsight = np.zeros(len(values), bool)
    for first, stop in spans[suspects]:
        rows = present[first:stop]
        cos_zenith = pd.Series(sun.mean[rows], pd.to_timedelta(rows * step.to_timedelta64()))
        recent = cos_zenith.rolling(STUCK_MEMORY)
        lowest = recent.min()
        highest = recent.max()
        expected_change = readings[first] * (1 - lowest / highest)
        if plant_peak is None:
            high_sun_rows = (cos_zenith > HIGH_SUN_COS_ZENITH).rolling(STUCK_MEMORY).sum()
            long_in_sun = high_sun_rows >= HIGH_SUN_TIME / step
            sun_moved = highest - lowest > MIN_COS_ZENITH_RANGE
            proven = (expected_change >= MIN_EXPECTED_CHANGE) | (long_in_sun & sun_moved)
        else:
            proven = expected_change >= MIN_EXPECTED_CHANGE * plant_peak[rows] / PER_MILLE
            proven &= (lowest < LOW_SUN_COS_ZENITH) & (highest > LOW_SUN_COS_ZENITH)
        from_past[rows] = (recent.count() >= min_samples) & proven
        with_hindsight[rows] = from_past[rows].any()
    return Verdict(STUCK, from_past, with_hindsight)


def _may_be_stuck(
    spans: np.ndarray,
    readings: np.ndarray,
    cos_zenith: np.ndarray,
    step: pd.Timedelta,
    is_power: bool,
) -> np.ndarray:
    """A quick test of the spans of equal readings, so that ordinary nights skip the slow one."""

    def count_in_spans(mask: np.ndarray) -> np.ndarray:
        running_count = np.cumsum(np.r_[False, mask], dtype=np.int32)
        return running_count[spans[:, 1]] - running_count[spans[:, 0]]

    reading = readings[spans[:, 0]]
    if is_power:
        has_night = count_in_spans(cos_zenith < LOW_SUN_COS_ZENITH) > 0
        has_day = count_in_spans(cos_zenith > LOW_SUN_COS_ZENITH) > 0
        return (reading > 0) & has_night & has_day
    long_in_sun = count_in_spans(cos_zenith > HIGH_SUN_COS_ZENITH) >= HIGH_SUN_TIME / step
    return (reading >= MIN_EXPECTED_CHANGE) | long_in_sun


def _stuck_days(values: np.ndarray, plant_peak: np.ndarray | None) -> Verdict:
    """Equal daily values in a row. Clear days at a solstice can be equal too, but change smoothly.

    It takes the day after them to be sure, so they are flagged only with hindsight.
    """
    per_mille = 1 if plant_peak is None else plant_peak / PER_MILLE
    bright = values >= MIN_EXPECTED_CHANGE * per_mille
    with_hindsight = np.zeros(len(values), bool)
    for first, last in runs((values[1:] == values[:-1]) & bright[1:]):
        with_neighbours = values[max(first - 1, 0) : last + 2]
        is_abrupt = np.nanmax(np.abs(with_neighbours / values[first] - 1)) > SMOOTH_SHARE
        min_days = MIN_STUCK_DAYS if is_abrupt else MIN_SMOOTH_STUCK_DAYS
        with_hindsight[first : last + 1] = last + 1 - first >= min_days
    return Verdict(STUCK, np.zeros(len(values), bool), with_hindsight)
