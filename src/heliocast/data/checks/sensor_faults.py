"""The flags of a series: its limits, and the spans in which its sensor failed.

Changes that show in a whole day, against the sun and against the sensor's usual days.

The signs of a failing sensor, each from the past alone.

Levels are per mille of the peak: W/m² for GHI, and shares of the peak known so far for a plant.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.core.target import PER_MILLE
from heliocast.data.checks import flags
from heliocast.data.checks.days import Days, by_days, earlier, quantile
from heliocast.data.checks.flags import (
    CLOCK,
    DEAD,
    GOOD,
    INTERPOLATED,
    MISSING,
    NOISY,
    OUTAGE,
    SCALE,
    TILT,
    Verdict,
)
from heliocast.data.checks.peaks import Peaks, known_peaks
from heliocast.data.checks.timing import (
    GROSS_SHIFT_HOURS,
    MAX_OFFSET,
    Lateness,
    daily_lateness,
    min_wrong_shift,
    night_offset,
)
from heliocast.data.daylight import Daylight
from heliocast.data.findings import runs
from heliocast.data.site_data import HINDSIGHT, PeakHistory

HOLD = 5 * DAY  # with the usual days before it, within FLAG_MEMORY

# Wh/m² of clear sky, over which there must be some light. Inverters sleep through dark mornings.
DEAD_SUN, OUTAGE_SUN = 1500, 2500
DEAD_INDEX = 0.002  # the darkest storms give five times as much
ALIVE_INDEX = 0.02
ALIVE, ALIVE_FOR_PLANT = 10, 4  # the least that ends the fault; a pyranometer has an offset
MAX_NOISE = 5
MAX_NIGHT_OFFSET = 30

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
    lit_night = (clear == 0) & (values > MAX_NIGHT_OFFSET * unit)
    bad = (lately(~straight) == 0) & (lately(curved_sun) > 0) & (sloped | lit_night)
    good = bend(values) > LINE_TOLERANCE * unit
    return Symptom(INTERPOLATED, days, bad, good, HINDSIGHT - span * days.step, lag=2 * lag)


def no_light(sensor: Sensor) -> Symptom:
    """Daylight that reads no higher than the last night did."""
    days, unit = sensor.days, np.nan_to_num(sensor.unit)
    floor, noise = (
        np.nan_to_num(earlier(each, 1, 1)) for each in (days.night_level, days.night_noise)
    )
    floor = np.where(floor > unit, floor, 0)
    light = days.values - np.minimum(floor + noise, MAX_NIGHT_OFFSET * unit)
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
    noise = days.night_noise / sensor.unit[:, 0]
    quiet = (noise < MAX_NOISE / 2) & ~np.isnan(days.peak)
    return by_day(NOISY, days, noise > MAX_NOISE, quiet, DAY)


def another_unit(sensor: Sensor) -> Symptom:
    days = sensor.days
    usual = days.values < 1.5 * sensor.unit * (PER_MILLE if sensor.is_power else days.clear_sky)
    good = usual & (days.clear_sky > 100)
    # One value alone is a spike.
    bad = _trailing_sum(sensor.off_scale.ravel(), 2) >= (2 if days.shows_timing else 1)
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
    summer = hours.shows_timing & (noon > SUMMER_NOON)
    signs = [below(np.where(summer, DIM_WEEK, dim), 7 * DAY, share > RECOVERED)]
    if hours.shows_timing:
        signs.append(below(np.where(noon > STRONG_NOON, dim, SNOW), DIM_TIME))
    if hours.shows_timing and sensor.is_power:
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


# The days before, first and last, that show what is usual. The gap keeps a new fault out of them,
# and so a moderate change becomes usual in one to four weeks.
USUAL_DAYS = (28, 8)
FIRST_DAYS = 3  # these serve until the series is that old
MIN_PLANT_DAYS = 14  # fewer may all have been overcast

# Times the usual highest, in two hours or more:
TILTED, HIGH, HIGH_FOR_PLANT, HIGH_FOR_NEW_PLANT = 1.2, 1.7, 1.45, 15.0
FAR_TOO_BRIGHT = 2.2  # times the clear-sky GHI at noon; this never becomes usual
LOW = 0.6  # of the usual highest; thick smoke leaves more
EVEN_OVERCAST = (0.12, 0.21)  # what a thick layer of cloud lets through, just as evenly
CLOUDLESS_HOURS = 5
# Of the index's logarithm over those hours, by the clear sky at noon: winter's overcast is even.
CLOUDLESS_RANGE = {550: 0.03, 600: 0.045}
MIN_SKEW = 0.2  # by which that logarithm rises or falls from noon to either end of a day

# Shares of a wrong clock's least shift that must be beyond doubt. Coarse steps tell less.
MIN_SHIFT, SURE_PLANT_SHIFT, PLANT_DOUBT_PER_HOUR = 0.6, 0.8, 0.6
# W/m² beyond what the sky can give at dawn or dusk, on two days in a row and on one:
MIN_STRAY_LIGHT, SURE_STRAY_LIGHT = 2, 8


@dataclass(frozen=True)
class Brightness:
    """Clear-sky indices in the hours of high sun, shape (days, hours), and of each day's peak."""

    index: np.ndarray
    usual: np.ndarray
    top: np.ndarray
    usual_top: np.ndarray
    usual_days: np.ndarray
    cloudless: np.ndarray


def changes(sensor: Sensor, modelled: bool) -> tuple[Symptom, list[Symptom]]:
    """The sign of a shifted clock, and those of a changed level.

    GHI that is `modelled` from cloud cover is as even under clouds as without them.
    """
    hours = sensor.days.hourly
    high_sun = hours.clear_sky > np.maximum(0.3 * sensor.noon, 150)
    index = hours.values / np.where(high_sun, hours.clear_sky, np.nan)
    top = hours.peak / sensor.noon[:, 0].clip(100)
    usual_top, usual_days = _usual(top[:, None])
    usual = _usual(index)[0]
    cloudless = _cloudless(sensor, index / usual if sensor.is_power else index)
    light = Brightness(index, usual, top, usual_top[:, 0], usual_days, cloudless)
    too_bright = _plant_too_bright if sensor.is_power else _too_bright
    levels = too_bright(sensor, light) + ([] if modelled else [_scaled_down(sensor, light)])
    return _shifted_clock(sensor, light), levels


def _too_bright(sensor: Sensor, light: Brightness) -> list[Symptom]:
    """Hours above the clear sky and all usual ones, or a cloudless day that leans to one side."""
    hours, fit = sensor.days.hourly, _is_comparable(sensor)
    usual = np.maximum(light.usual, 1)
    high = fit & (_hours_above(light.index, HIGH * usual) | (light.top > FAR_TOO_BRIGHT))
    skew, roughness = _skew(light.index)
    usual_skew = np.abs(_usual_median(np.where(roughness < 0.1, skew, np.nan), min_days=1))
    leans = np.abs(skew) - np.nan_to_num(usual_skew) > np.maximum(MIN_SKEW, 5 * roughness)
    leans &= (light.usual_days >= FIRST_DAYS) & _hours_above(light.index, 1.0)
    tilted = fit & ~high & (leans | _hours_above(light.index, TILTED * usual))
    sunny = (light.top > 0.7) & (light.top < FAR_TOO_BRIGHT)
    as_usual = sunny & ~_hours_above(light.index, 1.1 * usual)
    return [
        by_day(SCALE, hours, high, _confirmed(as_usual, light), 2 * DAY),
        by_day(TILT, hours, tilted, as_usual | high, DAY, hold=2 * DAY),
    ]


def _plant_too_bright(sensor: Sensor, light: Brightness) -> list[Symptom]:
    hours = sensor.days.hourly
    times = np.where(light.usual_days >= MIN_PLANT_DAYS, HIGH_FOR_PLANT, HIGH_FOR_NEW_PLANT)
    high = _is_comparable(sensor) & _hours_above(light.index, times[:, None] * light.usual)
    # A shadow that the season has moved away lifts some hours, but not the day's peak.
    high &= (light.top > 0.85 * times * light.usual_top) & (hours.peak > 0.8 * sensor.peaks.known)
    as_usual = (light.top > 0.7 * light.usual_top) & (light.top < 1.15 * light.usual_top)
    return [by_day(SCALE, hours, high, _confirmed(as_usual, light), 2 * DAY)]


def _scaled_down(sensor: Sensor, light: Brightness) -> Symptom:
    """Hours as even as only a cloudless sky makes them, on a day far below the usual level."""
    hours = sensor.days.hourly
    usual = _dullest_week(light.top) if sensor.is_power else np.minimum(light.usual_top, 1.05)
    overcast = (light.top > EVEN_OVERCAST[0] * usual) & (light.top < EVEN_OVERCAST[1] * usual)
    low = light.cloudless & (light.top < LOW * usual) & (light.top > 0.05 * usual) & ~overcast
    if not sensor.is_power:
        # Where such a day was lately followed by a bright one, it is what overcast looks like here.
        even = earlier(light.cloudless & (light.top < LOW), USUAL_DAYS[0], 1) == 1
        bright = earlier(light.top, USUAL_DAYS[0], 1) > 0.8
        low &= ~(np.maximum.accumulate(even, axis=1) & bright).any(axis=1)
    return by_day(SCALE, hours, low, light.top > LOW * usual, 2 * DAY, hold=3 * DAY)


def _shifted_clock(sensor: Sensor, light: Brightness) -> Symptom:
    """Light before dawn or after dusk, which neither clouds nor a roof's direction can cause."""
    days, late = sensor.days, sensor.lateness
    wrong, usual = min_wrong_shift(days), _usual_median(late.hours)
    moved, size, sure = np.abs(late.hours - usual), np.abs(late.hours), np.abs(late.sure_hours)
    usually_right = np.abs(usual) < wrong
    # A steady error of half an hour is a wrong label, which is no fault of the sensor.
    news = late.complete & ~(usually_right & (moved < 0.7 * wrong))
    proof = np.where(news & (size >= wrong), sure, 0)
    if sensor.is_power:
        # Against its own habits, a plant that wakes late shows a shift too.
        habit = moved - np.abs(late.shorter - _usual_median(late.shorter)) / 2
        proof = np.fmax(proof, np.where(usually_right & (moved >= wrong), habit, 0))
        once = proof >= wrong * (SURE_PLANT_SHIFT + PLANT_DOUBT_PER_HOUR * (days.step / HOUR))
        once &= ~(light.top < 0.3 * light.usual_top)
    else:
        stray, offset = _stray_light(days)
        proof *= stray > MIN_STRAY_LIGHT
        once = (proof >= MIN_SHIFT * wrong) & (stray > SURE_STRAY_LIGHT)
        once &= offset < SURE_STRAY_LIGHT
    way = np.sign(late.hours - np.where(usually_right, usual, 0)) * (proof >= MIN_SHIFT * wrong)
    twice = way * earlier(way, 1, 1)[:, 0] == 1
    bad = (once | twice | (sure >= max(GROSS_SHIFT_HOURS, wrong))) & ~(
        light.top < 0.05 * light.usual_top
    )
    return by_day(CLOCK, days, bad, late.complete & (size < MIN_SHIFT * wrong), 2 * DAY)


def _stray_light(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The most by which each day's GHI exceeds the sky's limit and the offset, and that offset.

    An offset at night blurs dawn and dusk, and short nights do not always show it.
    """
    offsets = earlier(night_offset(days, MAX_OFFSET), USUAL_DAYS[0], 0)
    offset = np.fmax.reduce(offsets, axis=1).clip(0, MAX_OFFSET)
    return np.fmax.reduce(
        days.values - 1.2 * SOLAR_CONSTANT * days.cos_zenith, axis=1
    ) - offset, offset


def _usual_median(values: np.ndarray, min_days: int = 7) -> np.ndarray:
    return quantile(earlier(values, *USUAL_DAYS), 0.5, min_days)


def _cloudless(sensor: Sensor, ratio: np.ndarray) -> np.ndarray:
    """The days whose brightest hours keep an even `ratio` to the clear sky, with noon in sight."""
    hours, level = sensor.days.hourly, np.log(ratio.clip(1e-9))
    runs = np.lib.stride_tricks.sliding_window_view(level, CLOUDLESS_HOURS, axis=1)
    limit = np.interp(sensor.noon, list(CLOUDLESS_RANGE), list(CLOUDLESS_RANGE.values()))
    brightest = runs[..., 0] > np.fmax.reduce(level, axis=1)[:, None] - 0.2
    hidden = np.isnan(hours.values) & (hours.clear_sky > 0.9 * sensor.noon)
    return ((np.ptp(runs, axis=2) < limit) & brightest).any(axis=1) & ~hidden.any(axis=1)


def _confirmed(as_usual: np.ndarray, light: Brightness) -> np.ndarray:
    """Under clouds, one day of a sensor that reads too high can pass for a usual one."""
    return as_usual & (light.cloudless | (earlier(as_usual, 1, 1)[:, 0] == 1))


def _is_comparable(sensor: Sensor) -> np.ndarray:
    """The days whose level no other fault explains."""
    return ~(np.abs(sensor.lateness.sure_hours) > 0.6) & ~sensor.off_scale.any(axis=1)


def _hours_above(index: np.ndarray, limit: np.ndarray | float) -> np.ndarray:
    return (index > limit).sum(axis=1) >= 2


def _skew(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's trend of the index's logarithm, and the size of its second differences."""
    known = ~np.isnan(index)
    count = np.where(known.sum(axis=1) >= CLOUDLESS_HOURS + 1, known.sum(axis=1), np.nan)
    level = np.log(index.clip(1e-9))
    hour = np.where(known, np.arange(index.shape[1]), np.nan)
    hour -= (np.nansum(hour, axis=1) / count)[:, None]
    trend = np.nansum(hour * level, axis=1) / np.nansum(hour**2, axis=1).clip(1)
    roughness = np.sqrt(np.nansum(np.diff(level, 2) ** 2, axis=1) / (count - 2))
    return trend * (count - 1) / 2, roughness


def _usual(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest usual value of each cell, and the number of days that it rests on."""
    first, last = USUAL_DAYS
    present = earlier(np.where(np.isnan(values).all(axis=1), np.nan, 1), first, 1) == 1
    counted = present & ((np.arange(first, 0, -1) >= last) | (present.cumsum(1) <= FIRST_DAYS))
    highest = np.fmax.reduce(earlier(values, first, 1), -1, where=counted[:, None], initial=0)
    count = counted.sum(axis=1)
    return np.where((highest > 0) & (count >= FIRST_DAYS)[:, None], highest, np.nan), count


def _dullest_week(top: np.ndarray) -> np.ndarray:
    """The least of the usual weeks' highest, so that the end of a short fault is not a new one."""
    weeks = earlier(top, *USUAL_DAYS).reshape(len(top), -1, 7)
    return np.fmin.reduce(np.fmax.reduce(weeks, axis=2), axis=1)


@dataclass(frozen=True)
class SensorHealth:
    """`limits` judge single values and runs of them, and `faults` spans of a failing sensor.

    `shifted_days` marks the days of `sensor` that prove its clock wrong.
    """

    sensor: Sensor
    limits: list[Verdict]
    faults: list[Verdict]
    shifted_days: np.ndarray


def judge(
    values: np.ndarray,
    sun: Daylight,
    edges: pd.DatetimeIndex,
    site: Site,
    is_power: bool,
    trained: PeakHistory = (),
    modelled: bool = False,
) -> SensorHealth:
    """Judge a regular series in W/m² or kW, whose `edges` reach a day past it on each side.

    `trained` is the history that a model kept, and `modelled` says that no sensor measured it.
    """
    days = by_days(values, sun, edges, site)
    peaks, step = known_peaks(days, trained), days.step / days.rows_per_cell
    if is_power:
        peak, spike = (_by_row(each, days, len(values)) for each in (peaks.known, peaks.spike))
        beyond = flags.impossible_power(values, sun, peak, spike)
        stuck = flags.stuck(values, sun, step, peak)
    else:
        beyond, stuck = flags.impossible_ghi(values, sun, step), flags.stuck(values, sun, step)
    sensor, faults = Sensor(_without(days, stuck), peaks, is_power), []
    if days.shows_timing:
        faults = _verdicts([straight_line(sensor)], len(values))
        sensor = Sensor(_without(sensor.days, *faults), peaks, is_power)
    signs = [no_light(sensor), another_unit(sensor), *too_dim(sensor)]
    shifted = np.zeros(len(days.dates), bool)
    if days.shows_timing:
        clock, levels = changes(sensor, modelled)
        signs += [clock, restless_nights(sensor), *levels]
        shifted = (clock.bad & ~clock.good).reshape(days.values.shape)[:, -1]
    return SensorHealth(sensor, [beyond, stuck], faults + _verdicts(signs, len(values)), shifted)


def combined(
    values: np.ndarray, sun: Daylight, verdicts: list[Verdict]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in FLAGS, and whether it is fit to be an input."""
    flag, missing = np.full(len(values), GOOD, np.int8), np.isnan(values)
    usable = ~missing
    for verdict in sorted(verdicts, key=lambda verdict: verdict.flag):
        flag[verdict.ever] = verdict.flag
        usable &= ~verdict.so_far
    for verdict in verdicts:
        if verdict.flag == DEAD:
            for first, stop in runs(verdict.ever):
                span = flag[first:stop]
                if _follows_the_sun(values[first:stop], sun.mean[first:stop]):
                    span[span == verdict.flag] = SCALE
    flag[missing] = MISSING
    return flag, usable


def _follows_the_sun(values: np.ndarray, height: np.ndarray) -> bool:
    """Tiny values that still do are in another unit."""
    known = ~np.isnan(values)
    values, height = values[known], height[known]
    if len(values) < 5 or not np.ptp(values) or not np.ptp(height):
        return False
    ranks = pd.DataFrame({"values": values, "height": height}).rank()
    return bool(ranks["values"].corr(ranks["height"]) > 0.7)


def _verdicts(signs: list[Symptom], rows: int) -> list[Verdict]:
    return [_verdict(sign, rows) for sign in signs if (sign.bad & ~sign.good).any()]


def _verdict(sign: Symptom, rows: int) -> Verdict:
    """A fault lasts from a bad cell until a good one. Hindsight moves its start back."""
    days, cell = sign.days, np.arange(len(sign.bad))
    bad, never = sign.bad & ~sign.good, 2**30
    last_bad, last_good = (
        np.maximum.accumulate(np.where(mask, cell, -never)) for mask in (bad, sign.good)
    )
    next_bad, next_good = (
        np.minimum.accumulate(np.where(mask, cell, never)[::-1])[::-1] for mask in (bad, sign.good)
    )
    so_far = (last_bad > last_good) & (cell - last_bad <= sign.hold // days.step)
    ever = so_far | ((next_bad < next_good) & (next_bad - cell < sign.reach // days.step))
    for _ in range(sign.lag):
        ever[:-1] |= ever[1:]
    # A cell's mean is known only with its last row.
    known = _to_rows(so_far, days.first_row + days.rows_per_cell - 1, days.rows_per_cell, rows)
    return Verdict(
        sign.flag, known, known | _to_rows(ever, days.first_row, days.rows_per_cell, rows)
    )


def _without(days: Days, *verdicts: Verdict) -> Days:
    """So that one fault does not raise the alarm of another."""
    for verdict in verdicts:
        spoilt = verdict.so_far[days.first_row + days.rows_per_cell - 1 :: days.rows_per_cell][
            : days.values.size
        ]
        if spoilt.any():
            values = np.where(spoilt.reshape(days.values.shape), np.nan, days.values)
            days = replace(days, values=values)
    return days


def _by_row(by_day: np.ndarray, days: Days, rows: int) -> np.ndarray:
    return _to_rows(by_day, days.first_row, days.rows_per_cell * days.values.shape[1], rows)


def _to_rows(values: np.ndarray, first: int, each: int, rows: int) -> np.ndarray:
    """Each of the values for `each` rows, from row `first` on."""
    spread = np.full(rows, False if values.dtype == bool else np.nan)
    repeated = values.repeat(each)[: rows - first]
    spread[first : first + len(repeated)] = repeated
    return spread
