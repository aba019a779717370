"""Changes that show in a whole day, against the sun and against the sensor's usual days."""

from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import SOLAR_CONSTANT
from heliocast.data.checks.days import earlier, quantile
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
# Of the index's logarithm over those hours, by the clear sky at noon. Winter's overcast is even too.
CLOUDLESS_RANGE = {550: 0.03, 700: 0.075}
# W/m² beyond what the sky can give at dawn or dusk, on two days in a row and on one:
MIN_STRAY_LIGHT, SURE_STRAY_LIGHT = 2, 8
MIN_SKEW = 0.2  # by which that logarithm rises or falls from noon to either end of a day


@dataclass(frozen=True)
class Brightness:
    """Clear-sky indices in the hours of high sun, shape (days, hours), and of each day's peak."""

    index: np.ndarray
    usual: np.ndarray
    top: np.ndarray
    usual_top: np.ndarray
    usual_days: np.ndarray
    cloudless: np.ndarray


def changes(sensor: Sensor) -> tuple[Symptom, list[Symptom]]:
    """The sign of a shifted clock, and those of a changed level."""
    hours = sensor.days.hourly
    high_sun = hours.clear_sky > np.maximum(0.3 * sensor.noon, 150)
    index = hours.values / np.where(high_sun, hours.clear_sky, np.nan)
    top = hours.peak / sensor.noon[:, 0].clip(100)
    usual_top, usual_days = _usual(top[:, None])
    usual = _usual(index)[0]
    cloudless = _cloudless(sensor, index / usual if sensor.is_power else index)
    light = Brightness(index, usual, top, usual_top[:, 0], usual_days, cloudless)
    too_bright = _plant_too_bright if sensor.is_power else _too_bright
    return _shifted_clock(sensor, light), [*too_bright(sensor, light), _scaled_down(sensor, light)]


def _too_bright(sensor: Sensor, light: Brightness) -> list[Symptom]:
    """Hours above the clear sky and all usual ones, or a cloudless day that leans to one side."""
    hours, fit = sensor.days.hourly, _is_comparable(sensor)
    usual = np.maximum(light.usual, 1)
    high = fit & (_hours_above(light.index, HIGH * usual) | (light.top > FAR_TOO_BRIGHT))
    skew, roughness = _skew(light.index)
    usual_skew = np.abs(
        quantile(earlier(np.where(roughness < 0.1, skew, np.nan), *USUAL_DAYS), 0.5)
    )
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
    return by_day(SCALE, hours, low, light.top > LOW * usual, 2 * DAY, hold=3 * DAY)


def _shifted_clock(sensor: Sensor, light: Brightness) -> Symptom:
    """Light before dawn or after dusk, which neither clouds nor a roof's direction can cause."""
    days, late = sensor.days, sensor.lateness
    wrong = wrong_lateness(days)
    usual = _usual_median(late.hours)
    moved, size, sure = np.abs(late.hours - usual), np.abs(late.hours), np.abs(late.sure)
    # A steady error of half an hour is a wrong label, which is no fault of the sensor.
    news = late.whole & (~(moved < 0.7 * wrong) | (np.abs(usual) >= wrong))
    proof = np.where(news & (size >= wrong), sure, 0) / wrong
    if sensor.is_power:
        # Against its own habits, a plant that wakes late shows a shift too.
        habit = moved - np.abs(late.shorter - _usual_median(late.shorter)) / 2
        proof = np.fmax(
            proof, np.where((np.abs(usual) < wrong) & (moved >= wrong), habit, 0) / wrong
        )
        once = (proof >= 0.87 + 0.22 * (days.step / HOUR)) & ~(light.top < 0.3 * light.usual_top)
    else:
        # An offset at night blurs dawn and dusk, and short nights do not always show it.
        offset = np.fmax.reduce(earlier(night_offset(days, MAX_OFFSET), USUAL_DAYS[0], 0), axis=1)
        offset = offset.clip(0, MAX_OFFSET)
        stray = np.fmax.reduce(days.values - 1.2 * SOLAR_CONSTANT * days.height, axis=1) - offset
        proof *= stray > MIN_STRAY_LIGHT
        once = (proof >= 0.6) & (stray > SURE_STRAY_LIGHT) & (offset < SURE_STRAY_LIGHT)
    way = np.sign(late.hours - np.where(np.abs(usual) < wrong, usual, 0))
    twice = (proof >= 0.6) & (way * earlier(way * proof, 1, 1)[:, 0] >= 0.6)
    bad = once | twice | (sure >= max(GROSS, wrong))
    return by_day(CLOCK, days, bad, late.whole & (size < 0.6 * wrong), 2 * DAY)


def _usual_median(values: np.ndarray) -> np.ndarray:
    return quantile(earlier(values, *USUAL_DAYS), 0.5, min_count=7)


def _cloudless(sensor: Sensor, ratio: np.ndarray) -> np.ndarray:
    """The days whose brightest hours keep an even `ratio` to the clear sky, with noon in sight."""
    hours, level = sensor.days.hourly, np.log(ratio.clip(1e-9))
    runs = np.lib.stride_tricks.sliding_window_view(level, CLOUDLESS_HOURS, axis=1)
    limit = np.interp(sensor.noon, *zip(*CLOUDLESS_RANGE.items(), strict=True))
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
