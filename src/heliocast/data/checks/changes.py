"""Changes that show in a whole day, against the sun and against the sensor's usual days."""

from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import SOLAR_CONSTANT
from heliocast.data.checks.days import Days, earlier, quantile
from heliocast.data.checks.flags import CLOCK, SCALE, TILT
from heliocast.data.checks.symptoms import Sensor, Symptom, by_day
from heliocast.data.checks.timing import GROSS, MAX_OFFSET, night_offset, wrong_lateness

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
    wrong, usual = wrong_lateness(days), _usual_median(late.hours)
    moved, size, sure = np.abs(late.hours - usual), np.abs(late.hours), np.abs(late.sure)
    usually_right = np.abs(usual) < wrong
    # A steady error of half an hour is a wrong label, which is no fault of the sensor.
    news = late.whole & ~(usually_right & (moved < 0.7 * wrong))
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
    bad = (once | twice | (sure >= max(GROSS, wrong))) & ~(light.top < 0.05 * light.usual_top)
    return by_day(CLOCK, days, bad, late.whole & (size < MIN_SHIFT * wrong), 2 * DAY)


def _stray_light(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The most by which each day's GHI exceeds the sky's limit and the offset, and that offset.

    An offset at night blurs dawn and dusk, and short nights do not always show it.
    """
    offsets = earlier(night_offset(days, MAX_OFFSET), USUAL_DAYS[0], 0)
    offset = np.fmax.reduce(offsets, axis=1).clip(0, MAX_OFFSET)
    return np.fmax.reduce(days.values - 1.2 * SOLAR_CONSTANT * days.height, axis=1) - offset, offset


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
    return ~(np.abs(sensor.lateness.sure) > 0.6) & ~sensor.off_scale.any(axis=1)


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
