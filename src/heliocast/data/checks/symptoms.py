"""Signs of a failing sensor: a filled gap, no light, noisy nights, another unit, and dim weeks.

Each function takes a `Sensor` and returns a `Symptom`: the cells that prove the fault, and those
that show it has ended. A cell is a short interval of one day, as in `Days`, and is judged from the
past alone. `sensor_faults.judge` turns the symptoms into flags.

Levels "per mille" are thousandths of the peak: W/m² for GHI, and for a plant thousandths of the
highest power that it has shown so far.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.target import PER_MILLE
from heliocast.data.checks.battery import battery_days
from heliocast.data.checks.days import Days, earlier
from heliocast.data.checks.flags import DEAD, INTERPOLATED, NOISY, OUTAGE, SCALE
from heliocast.data.checks.peaks import Peaks
from heliocast.data.checks.timing import Lateness, daily_lateness
from heliocast.data.site_data import HINDSIGHT

DEFAULT_HOLD = 5 * DAY  # this, plus the usual days that a check looks back on, fits in FLAG_MEMORY
MIN_CLEAR_SKY = 100  # W/m², under which the ratio of a value to the clear sky says little
MAX_NIGHT_OFFSET = 30  # per mille
MAX_NIGHT_NOISE = 5  # per mille

# A gap filled by a straight line.
LINE_TIME = 3 * HOUR
LINE_SPACING = 30 * MINUTE  # between the three values of a second difference
MIN_LINE_SPACINGS = 5
LINE_TOLERANCE = 1.3  # per mille; what rounding leaves of a line's second differences
MIN_LINE_RISE = 30  # per mille
MIN_SUN_CURVATURE = 20  # W/m² per hour squared; without it, a clear sky is straight too

# No light.
MIN_SUNLIGHT = 50  # W/m² of clear sky, below which a cell does not count
DEAD_INSOLATION = 1500  # Wh/m²; while a clear sky would give this much, there must be some light
OUTAGE_INSOLATION = 2500  # the same for a plant, whose inverter sleeps through dark mornings
DEAD_INDEX = 0.002  # a clear-sky index; the darkest storms give five times as much
ALIVE_INDEX = 0.02  # a higher clear-sky index ends the fault
MIN_ALIVE_GHI = 10  # W/m², because a pyranometer has an offset
MIN_ALIVE_POWER = 4  # per mille
ALIVE_OVER_NOISE = 4

# Another unit.
OFF_SCALE_TIMES_NOON = 12  # times the clear sky at noon, plus MIN_CLEAR_SKY
ON_SCALE_TIMES = 1.5  # times the clear sky, or a plant's peak

# Too dim. The shares down to RECOVERED_SHARE are of the highest value that the day's sun allows.
DIM_TIME = 46 * HOUR
DIM_GHI_SHARE = 0.11
DIM_POWER_SHARE = 0.14
DIM_WEEK_SHARE = 0.31
SNOW_SHARE = 0.04
RECOVERED_SHARE = 0.35
MIN_SUN_SHARE = 0.1  # the bar for recovery falls with the sun, down to this share of noon's
STRONG_NOON = 550  # W/m²; under a weaker sun, clouds alone can be dim for DIM_TIME
SUMMER_NOON = 700  # W/m²; under a weaker sun, they can stay below DIM_WEEK_SHARE for a week
MIDDAY_SHARE = 0.7  # midday is where the clear sky is above this share of noon's
MIN_MIDDAY_PERCENT = 85  # this many of the midday hours must have a value


@dataclass(frozen=True)
class Symptom:
    """The evidence for one kind of fault, cell by cell.

    Attributes:
        flag: The position in FLAGS that the faulty rows get.
        days: The series whose cells the masks describe.
        bad: The cells that show the fault, shape (days * cells,).
        good: The cells that show that the sensor works, of the same shape.
        reach: How far before a bad cell the fault may have begun, unless a good one lies between.
        hold: How long the fault is assumed to last after a bad cell, if no good one follows.
        lag: The cells by which both masks trail the values that they describe.
    """

    flag: int
    days: Days
    bad: np.ndarray
    good: np.ndarray
    reach: pd.Timedelta = HINDSIGHT
    hold: pd.Timedelta = DEFAULT_HOLD
    lag: int = 0

    @property
    def proven(self) -> np.ndarray:
        """The bad cells that are not also good."""
        return self.bad & ~self.good


@dataclass(frozen=True)
class Sensor:
    """A pyranometer's or a meter's series, with the levels that it is compared with."""

    days: Days
    peaks: Peaks
    is_power: bool

    @cached_property
    def per_mille(self) -> np.ndarray:
        """A thousandth of the peak, shape (days, 1). NaN while a plant has shown none."""
        peak = self.peaks.known[:, None]
        return peak / PER_MILLE if self.is_power else np.ones_like(peak)

    @cached_property
    def clear_noon(self) -> np.ndarray:
        """The clear-sky GHI of the brightest hour in W/m², shape (days, 1)."""
        return self.days.hourly.clear_sky.max(axis=1, keepdims=True)

    @cached_property
    def lateness(self) -> Lateness:
        return daily_lateness(self.days, self.is_power)

    @cached_property
    def off_scale(self) -> np.ndarray:
        """The cells that are so high that they must be in another unit, shape (days, cells)."""
        if self.is_power:
            return self.days.values > self.peaks.limit[:, None]
        return self.days.values > OFF_SCALE_TIMES_NOON * (self.clear_noon + MIN_CLEAR_SKY)


def straight_line(sensor: Sensor) -> Symptom:
    """Values that rise or fall evenly while the sun does not. A flat line must cross the night."""
    days = sensor.days
    spacing = max(LINE_SPACING // days.step, 1)
    line_cells = max(LINE_TIME // days.step, MIN_LINE_SPACINGS * spacing)
    values = days.values.ravel()
    clear_sky = days.clear_sky.ravel()
    per_mille = np.broadcast_to(sensor.per_mille, days.values.shape).ravel()

    def curvature(series: np.ndarray) -> np.ndarray:
        return np.abs(series - 2 * _delayed(series, spacing) + _delayed(series, 2 * spacing))

    def anywhere_on_line(mask: np.ndarray) -> np.ndarray:
        return _trailing_sum(mask, line_cells - 2 * spacing + 1) > 0

    bend = curvature(values)
    straight = bend <= LINE_TOLERANCE * per_mille
    curved = bend > LINE_TOLERANCE * per_mille  # a gap is neither
    sun_curved = curvature(clear_sky) > MIN_SUN_CURVATURE * (spacing * days.step / HOUR) ** 2
    sloped = np.abs(values - _delayed(values, line_cells)) > MIN_LINE_RISE * per_mille
    lit_night = (clear_sky == 0) & (values > MAX_NIGHT_OFFSET * per_mille)
    bad = ~anywhere_on_line(~straight) & anywhere_on_line(sun_curved) & (sloped | lit_night)
    reach = HINDSIGHT - line_cells * days.step
    return Symptom(INTERPOLATED, days, bad, curved, reach, lag=2 * spacing)


def no_light(sensor: Sensor) -> Symptom:
    """Hours of daylight that read no higher than the last night did."""
    if sensor.is_power:
        flag = OUTAGE
        insolation = OUTAGE_INSOLATION
        min_alive = MIN_ALIVE_POWER
    else:
        flag = DEAD
        insolation = DEAD_INSOLATION
        min_alive = MIN_ALIVE_GHI
    days = sensor.days
    per_mille = np.nan_to_num(sensor.per_mille)
    noise = np.nan_to_num(earlier(days.night_noise, 1, 1))
    offset = np.nan_to_num(earlier(days.night_level, 1, 1))
    offset = np.where(offset > per_mille, offset, 0)
    light = days.values - np.minimum(offset + noise, MAX_NIGHT_OFFSET * per_mille)
    sunlit = (days.clear_sky > MIN_SUNLIGHT) & ~np.isnan(light)
    clear_sky = np.where(sunlit, days.clear_sky, 0)

    # The light is scaled so that DEAD_INDEX of the clear sky equals the clear sky.
    scaled = np.where(sunlit & (light > 0), light / (DEAD_INDEX * per_mille + 1e-12), 0)
    light_sum = _running_total(scaled.clip(0, 1e7))
    clear_sum = _running_total(clear_sky)
    # Each cell looks back just far enough to hold the `insolation`.
    needed = insolation * (HOUR / days.step)
    start = np.searchsorted(clear_sum, clear_sum - needed, side="right") - 1
    within_reach = (start >= 0) & (np.arange(len(start)) - start <= HINDSIGHT // days.step)
    bad = within_reach & (light_sum - light_sum[start] < clear_sum - clear_sum[start])

    alive = np.maximum(ALIVE_INDEX * clear_sky, min_alive) * per_mille + ALIVE_OVER_NOISE * noise
    return Symptom(flag, days, bad, (light > alive).ravel())


def noisy_nights(sensor: Sensor) -> Symptom:
    """Readings that jump about in the dark."""
    days = sensor.days
    noise = days.night_noise / sensor.per_mille[:, 0]
    quiet = (noise < MAX_NIGHT_NOISE / 2) & ~np.isnan(days.peak)
    noisy = noise > MAX_NIGHT_NOISE
    if sensor.is_power:
        noisy &= ~battery_days(days)
    return daily_symptom(NOISY, days, noisy, quiet, reach=DAY)


def another_unit(sensor: Sensor) -> Symptom:
    """Values many times too high, as when a logger changes from kW to W."""
    days = sensor.days
    full_scale = PER_MILLE if sensor.is_power else days.clear_sky
    on_scale = days.values < ON_SCALE_TIMES * sensor.per_mille * full_scale
    good = on_scale & (days.clear_sky > MIN_CLEAR_SKY) & ~sensor.off_scale
    min_cells = 2 if days.shows_timing else 1  # one short value alone is a spike
    bad = _trailing_sum(sensor.off_scale.ravel(), 2) >= min_cells
    return Symptom(SCALE, days, bad, good.ravel(), reach=DAY / 2)


def too_dim(sensor: Sensor) -> list[Symptom]:
    """Days on end far below the sensor's known peak. They stay flagged however long they last."""
    hourly = sensor.days.hourly
    noon = sensor.clear_noon
    peak = sensor.peaks.known[:, None]
    if sensor.is_power:
        flag = OUTAGE
        dim_share = DIM_POWER_SHARE
        highest_allowed = peak * noon / PER_MILLE
    else:
        flag = SCALE
        dim_share = DIM_GHI_SHARE
        highest_allowed = np.minimum(peak, noon)
    share = hourly.values / np.where(noon > MIN_CLEAR_SKY, highest_allowed, np.nan)
    midday = hourly.clear_sky >= MIDDAY_SHARE * noon
    midday_hours = midday.sum(axis=1, keepdims=True)
    midday_percent = (100 * (midday & ~np.isnan(share)) / midday_hours).round()

    def stays_below(limit: float | np.ndarray, duration: pd.Timedelta, good: np.ndarray) -> Symptom:
        cells = max(duration // hourly.step, 1)
        highest = pd.Series(share.ravel()).rolling(cells, min_periods=1).max().to_numpy()
        below = highest < np.broadcast_to(limit, share.shape).ravel()
        # Without most of its middays, a period with a gap would pass for a dark one.
        needed_percent = MIN_MIDDAY_PERCENT * (cells * hourly.step / DAY)
        seen = _trailing_sum(midday_percent.ravel(), cells) >= needed_percent
        return Symptom(flag, hourly, seen & below, good.ravel(), min(duration, HINDSIGHT), hold=DAY)

    summer = hourly.shows_timing & (noon > SUMMER_NOON)
    week_limit = np.where(summer, DIM_WEEK_SHARE, dim_share)
    found = [stays_below(week_limit, 7 * DAY, good=share > RECOVERED_SHARE)]
    if hourly.shows_timing:
        sun_share = np.maximum(hourly.clear_sky / noon.clip(1), MIN_SUN_SHARE)
        recovered = share > RECOVERED_SHARE * sun_share
        two_day_limit = np.where(noon > STRONG_NOON, dim_share, SNOW_SHARE)
        found.append(stays_below(two_day_limit, DIM_TIME, recovered))
        if sensor.is_power:
            found.append(stays_below(SNOW_SHARE, DAY, recovered))
    return found


def daily_symptom(
    flag: int,
    days: Days,
    bad: np.ndarray,
    good: np.ndarray,
    reach: pd.Timedelta,
    hold: pd.Timedelta = DEFAULT_HOLD,
) -> Symptom:
    """A `Symptom` from masks of whole days. What a day shows is known in its last cell."""
    is_last = np.arange(days.cells_per_day) == days.cells_per_day - 1
    bad_cells = np.outer(bad, is_last).ravel()
    good_cells = np.outer(good, is_last).ravel()
    return Symptom(flag, days, bad_cells, good_cells, reach, hold)


def _delayed(series: np.ndarray, cells: int) -> np.ndarray:
    """The value from `cells` positions earlier, and NaN at the start."""
    return np.r_[np.full(cells, np.nan), series][: len(series)]


def _trailing_sum(series: np.ndarray, cells: int) -> np.ndarray:
    """The sum of the last `cells` values."""
    sums = np.cumsum(series, dtype=float)
    return sums - np.nan_to_num(_delayed(sums, cells))


def _running_total(by_cell: np.ndarray) -> np.ndarray:
    """The running sum, in integers so that rounding does not depend on where the series begins."""
    return np.cumsum(by_cell.ravel().round().astype(int))
