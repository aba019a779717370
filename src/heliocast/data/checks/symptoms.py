"""The signs of a failing sensor, each from the past alone.

Levels are per mille of the peak: W/m² for GHI, and shares of the peak known so far for a plant.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.target import PER_MILLE
from heliocast.data.checks.days import Days, earlier
from heliocast.data.checks.flags import DEAD, INTERPOLATED, NOISY, OUTAGE, SCALE
from heliocast.data.checks.peaks import Peaks
from heliocast.data.checks.timing import Lateness, daily_lateness
from heliocast.data.measurements import HINDSIGHT

HOLD = 5 * DAY  # with the usual days before it, within FLAG_MEMORY

# Wh/m² of clear sky, over which there must be some light. Inverters sleep through dark mornings.
DEAD_SUN, OUTAGE_SUN = 1500, 2500
DEAD_INDEX = 0.002  # the darkest storms give five times as much
ALIVE_INDEX = 0.02
ALIVE, ALIVE_FOR_PLANT = 10, 4  # the least that ends the fault; a pyranometer has an offset
MAX_NOISE = 5
MAX_OFFSET = 30

LINE_TIME = 3 * HOUR
LINE_TOLERANCE = 1.3  # what rounding leaves of a line's second differences
MIN_LINE_RISE = 30
MIN_SUN_CURVATURE = 20  # W/m² per hour squared; without it, a clear sky is straight too

DIM_TIME = 46 * HOUR
# Shares of the highest value that the sun allows:
DIM, DIM_FOR_PLANT, DIM_WEEK, SNOW, RECOVERED = 0.11, 0.14, 0.31, 0.04, 0.35
# W/m²; under a weaker sun, clouds alone can be DIM for two days, and DIM_WEEK for a week.
STRONG_NOON, SUMMER_NOON = 550, 700
ANOTHER_UNIT = 12  # times the clear sky at noon


@dataclass(frozen=True)
class Symptom:
    """The cells of `days` that prove a fault, and those that prove it over.

    Attributes:
        bad, good: Flat masks. Each cell's rests on no later cell.
        reach: How far before a bad cell the fault may have begun, unless a good one lies between.
        hold: How long the fault stands with neither kind of cell.
        lag: The cells by which both masks trail the values that they describe.
    """

    flag: int
    days: Days
    bad: np.ndarray
    good: np.ndarray
    reach: pd.Timedelta = HINDSIGHT
    hold: pd.Timedelta = HOLD
    lag: int = 0


@dataclass(frozen=True)
class Sensor:
    """A series with its yardsticks. Arrays of days have the shape (days, 1)."""

    days: Days
    peaks: Peaks
    is_power: bool

    @cached_property
    def unit(self) -> np.ndarray:
        """A thousandth of the peak, and NaN while a plant has shown none."""
        known = self.peaks.known[:, None]
        return known / PER_MILLE if self.is_power else np.ones_like(known)

    @cached_property
    def noon(self) -> np.ndarray:
        return self.days.hourly.clear_sky.max(axis=1, keepdims=True)

    @cached_property
    def lateness(self) -> Lateness:
        return daily_lateness(self.days, self.is_power)

    @cached_property
    def off_scale(self) -> np.ndarray:
        """The cells that no unit but another one explains."""
        limit = self.peaks.limit[:, None] if self.is_power else ANOTHER_UNIT * (self.noon + 100)
        return self.days.values > limit


def straight_line(sensor: Sensor) -> Symptom:
    """Values that rise or fall evenly while the sun does not. A flat line must cross the night."""
    days = sensor.days
    lag = max(30 * MINUTE // days.step, 1)
    span = max(LINE_TIME // days.step, 5 * lag)
    values, clear = days.values.ravel(), days.clear_sky.ravel()
    unit = np.broadcast_to(sensor.unit, days.values.shape).ravel()

    def bend(series: np.ndarray) -> np.ndarray:
        return np.abs(series - 2 * _before(series, lag) + _before(series, 2 * lag))

    def lately(mask: np.ndarray) -> np.ndarray:
        return _trailing_sum(mask, span - 2 * lag + 1)

    straight = bend(values) <= LINE_TOLERANCE * unit
    curved_sun = bend(clear) > MIN_SUN_CURVATURE * (lag * days.step / HOUR) ** 2
    sloped = np.abs(values - _before(values, span)) > MIN_LINE_RISE * unit
    lit_night = (clear == 0) & (values > MAX_OFFSET * unit)
    bad = (lately(~straight) == 0) & (lately(curved_sun) > 0) & (sloped | lit_night)
    good = bend(values) > LINE_TOLERANCE * unit
    return Symptom(INTERPOLATED, days, bad, good, HINDSIGHT - span * days.step, lag=2 * lag)


def no_light(sensor: Sensor) -> Symptom:
    """Daylight that reads no higher than the last night did."""
    days, unit = sensor.days, np.nan_to_num(sensor.unit)
    floor, noise = (np.nan_to_num(earlier(each, 1, 1)) for each in (days.floor, days.noise))
    floor = np.where(floor > unit, floor, 0)
    light = days.values - np.minimum(floor + noise, MAX_OFFSET * unit)
    sun = np.where((days.clear_sky > 50) & ~np.isnan(light), days.clear_sky, 0)
    # Whole numbers add up alike wherever the series begins.
    shares = np.where(light > 0, light / (DEAD_INDEX * unit + 1e-12), 0).clip(0, 1e7)
    shown, shone = (np.cumsum(a.ravel().round().astype(int)) for a in (shares * (sun > 0), sun))
    enough = (OUTAGE_SUN if sensor.is_power else DEAD_SUN) * (HOUR / days.step)
    start = np.searchsorted(shone, shone - enough, side="right") - 1
    recent = (start >= 0) & (np.arange(len(start)) - start <= HINDSIGHT // days.step)
    bad = recent & (shown - shown[start] < shone - shone[start])
    least = ALIVE_FOR_PLANT if sensor.is_power else ALIVE
    alive = np.maximum(ALIVE_INDEX * sun, least) * unit + 4 * noise
    return Symptom(OUTAGE if sensor.is_power else DEAD, days, bad, (light > alive).ravel())


def restless_nights(sensor: Sensor) -> Symptom:
    days = sensor.days
    noise = days.noise / sensor.unit[:, 0]
    quiet = (noise < MAX_NOISE / 2) & ~np.isnan(days.peak)
    return by_day(NOISY, days, noise > MAX_NOISE, quiet, DAY)


def another_unit(sensor: Sensor) -> Symptom:
    days = sensor.days
    usual = days.values < 1.5 * sensor.unit * (PER_MILLE if sensor.is_power else days.clear_sky)
    good = usual & (days.clear_sky > 100)
    # One value alone is a spike.
    bad = _trailing_sum(sensor.off_scale.ravel(), 2) >= (2 if days.timed else 1)
    return Symptom(SCALE, days, bad, (good & ~sensor.off_scale).ravel(), DAY / 2)


def too_dim(sensor: Sensor) -> list[Symptom]:
    """Days on end far below what the sensor has shown. This never becomes usual."""
    hours, peak, noon = sensor.days.hourly, sensor.peaks.known[:, None], sensor.noon
    allowed = peak * noon / PER_MILLE if sensor.is_power else np.minimum(peak, noon)
    share = hours.values / np.where(noon > 100, allowed, np.nan)
    recovered = share > RECOVERED * np.maximum(hours.clear_sky / noon.clip(1), 0.1)
    midday = hours.clear_sky >= 0.7 * noon
    percent_seen = (100 * (midday & ~np.isnan(share)) / midday.sum(1, keepdims=True)).round()

    def below(
        level: float | np.ndarray, span: pd.Timedelta, good: np.ndarray = recovered
    ) -> Symptom:
        cells = max(span // hours.step, 1)
        limit = np.broadcast_to(level, share.shape).ravel()
        highest = pd.Series(share.ravel()).rolling(cells, min_periods=1).max().to_numpy()
        # Without most of its middays, a span with a gap would pass for a dark one.
        seen = _trailing_sum(percent_seen.ravel(), cells) >= 85 * (cells * hours.step / DAY)
        flag, bad = OUTAGE if sensor.is_power else SCALE, seen & (highest < limit)
        return Symptom(flag, hours, bad, good.ravel(), min(span, HINDSIGHT), hold=DAY)

    dim = DIM_FOR_PLANT if sensor.is_power else DIM
    summer = hours.timed & (noon > SUMMER_NOON)
    signs = [below(np.where(summer, DIM_WEEK, dim), 7 * DAY, share > RECOVERED)]
    if hours.timed:
        signs.append(below(np.where(noon > STRONG_NOON, dim, SNOW), DIM_TIME))
    if hours.timed and sensor.is_power:
        signs.append(below(SNOW, DAY))
    return signs


def by_day(
    flag: int,
    days: Days,
    bad: np.ndarray,
    good: np.ndarray,
    reach: pd.Timedelta,
    hold: pd.Timedelta = HOLD,
) -> Symptom:
    """What a whole day shows is known in its last cell."""
    last = np.arange(days.values.shape[1]) == days.values.shape[1] - 1
    return Symptom(
        flag, days, np.outer(bad, last).ravel(), np.outer(good, last).ravel(), reach, hold
    )


def _before(series: np.ndarray, cells: int) -> np.ndarray:
    return np.r_[np.full(cells, np.nan), series][: len(series)]


def _trailing_sum(series: np.ndarray, cells: int) -> np.ndarray:
    sums = np.cumsum(series, dtype=float)
    return sums - np.nan_to_num(_before(sums, cells))
