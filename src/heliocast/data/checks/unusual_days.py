"""Finds a shifted clock, a new scale or a tilt, by comparing each day with the sensor's usual days.

The usual days are those one to four weeks earlier, so a moderate change that lasts becomes usual.
An "index" is a value divided by the clear-sky GHI. A "scale" is a factor by which all readings are
off, as after a change of calibration.
"""

from dataclasses import dataclass

import numpy as np

from heliocast.core.clock import DAY
from heliocast.core.sun import SOLAR_CONSTANT
from heliocast.data.checks.days import Days, earlier, quantile
from heliocast.data.checks.flags import CLOCK, SCALE, TILT
from heliocast.data.checks.symptoms import MIN_CLEAR_SKY, Sensor, Symptom, daily_symptom
from heliocast.data.checks.timing import (
    GROSS_SHIFT_HOURS,
    MAX_OFFSET,
    Lateness,
    min_wrong_shift,
    night_offset,
)

OLDEST_USUAL_DAY = 28  # days before the one that is judged
NEWEST_USUAL_DAY = 8  # the gap keeps a new fault out of the usual days
FIRST_DAYS = 3  # a series' first days serve as the usual ones until there are older ones
HIGH_SUN_SHARE = 0.3  # the sun is high where the clear sky is above this share of noon's
MIN_HIGH_SUN = 150  # W/m² of clear sky
MAX_COMPARABLE_SHIFT_HOURS = 0.6

# Levels, as multiples of the highest index on the usual days.
HIGH_GHI = 1.7
HIGH_POWER = 1.45
HIGH_NEW_POWER = 15.0  # with fewer than MIN_PLANT_DAYS usual days, which may all be overcast
MIN_PLANT_DAYS = 14
TILTED_GHI = 1.2
MAX_USUAL_GHI = 1.1
MAX_USUAL_POWER = 1.15
MIN_USUAL_POWER = 0.7
LOW_LEVEL = 0.6  # even thick smoke lets more light through
DULL_LEVEL = 0.3
MAX_EVEN_OVERCAST = 0.21  # a thick layer of cloud can be as even as a clear sky
MIN_EVEN_OVERCAST = 0.12
DARK_LEVEL = 0.05  # a darker day is left to the checks for a dead sensor
HIGH_PEAK_SHARE = 0.85  # the day's peak must also reach this share of HIGH_POWER
MIN_SHARE_OF_KNOWN_PEAK = 0.8

# Indices of a day's peak GHI.
FAR_TOO_BRIGHT_INDEX = 2.2  # a brighter day is flagged even if the usual days are as bright
MAX_CLEAR_INDEX = 1.05
BRIGHT_INDEX = 0.8
SUNNY_INDEX = 0.7

# The shape of a day, in the logarithm of its hourly index.
# A day is cloudless if that varies little over CLOUDLESS_HOURS. The range allowed is interpolated
# by the clear sky at noon, and is smaller in winter, whose overcast is even too.
CLOUDLESS_HOURS = 5
CLOUDLESS_NOONS = (550, 600)  # W/m²
CLOUDLESS_RANGES = (0.03, 0.045)  # one for each of CLOUDLESS_NOONS
BRIGHTEST_HOURS_RANGE = 0.2  # those hours must begin within this of the day's highest
NEAR_NOON_SHARE = 0.9  # an hour is near noon if its clear sky is above this share of noon's
MIN_SKEW = 0.2  # the rise or fall from noon to either end of the day
MIN_SKEW_OVER_ROUGHNESS = 5
MAX_SMOOTH_ROUGHNESS = 0.1

# A shifted clock. Shares are of `min_wrong_shift`.
MIN_MOVE_SHARE = 0.7  # a day that differs by less from the usual timing is as usual
MIN_SHIFT_SHARE = 0.6
SURE_PLANT_SHIFT_SHARE = 0.8  # enough on a single day
PLANT_DOUBT_PER_STEP_HOUR = 0.6  # added to that, because coarse steps tell less
CLEAR_EDGE_SHARE = 0.2  # a quantile of the usual days: their earliest dawns and latest dusks
MIN_STRAY_SHIFT_SHARE = 0.6  # a plant's light must lie this far beyond those dawns or dusks
MAX_TWILIGHT_CLEARNESS = 1.2  # times the extraterrestrial irradiance
MIN_STRAY_LIGHT = 2  # W/m² beyond that, on two days in a row
SURE_STRAY_LIGHT = 8  # W/m² on a single day


@dataclass(frozen=True)
class Brightness:
    """Each day's brightness beside that of its usual days.

    Attributes:
        index: Each hour's index, and NaN under a low sun, shape (days, hours).
        usual_index: The highest of that hour on the usual days, of the same shape.
        peak_index: The day's peak over the clear sky at noon, shape (days,), as are the rest.
        usual_peak_index: The highest on the usual days.
        usual_day_count: How many usual days there are.
        cloudless: Whether the brightest hours were as even as only a clear sky makes them.
    """

    index: np.ndarray
    usual_index: np.ndarray
    peak_index: np.ndarray
    usual_peak_index: np.ndarray
    usual_day_count: np.ndarray
    cloudless: np.ndarray

    def peak_below(self, times_usual: float | np.ndarray) -> np.ndarray:
        return self.peak_index < times_usual * self.usual_peak_index

    def peak_above(self, times_usual: float | np.ndarray) -> np.ndarray:
        return self.peak_index > times_usual * self.usual_peak_index

    def two_hours_above(self, index: float | np.ndarray) -> np.ndarray:
        return (self.index > index).sum(axis=1) >= 2


def clock_and_level_symptoms(sensor: Sensor, modelled: bool) -> tuple[Symptom, list[Symptom]]:
    """The symptom of a shifted clock, and those of a changed level.

    GHI that is `modelled` from cloud cover is as even under clouds as without them, so it is not
    checked for a lowered scale.
    """
    brightness = _brightness(sensor)
    if sensor.is_power:
        levels = [_power_too_high(sensor, brightness)]
    else:
        levels = _ghi_too_high(sensor, brightness)
    if not modelled:
        levels.append(_scaled_down(sensor, brightness))
    return _shifted_clock(sensor, brightness), levels


def _brightness(sensor: Sensor) -> Brightness:
    hourly = sensor.days.hourly
    high_sun = hourly.clear_sky > np.maximum(HIGH_SUN_SHARE * sensor.clear_noon, MIN_HIGH_SUN)
    index = hourly.values / np.where(high_sun, hourly.clear_sky, np.nan)
    usual_index, _ = _usual_highest(index)
    peak_index = hourly.peak / sensor.clear_noon[:, 0].clip(MIN_CLEAR_SKY)
    usual_peak_index, day_count = _usual_highest(peak_index[:, None])
    # A plant's clear day has the shape of its usual days, not that of the GHI.
    cloudless = _is_cloudless(sensor, index / usual_index if sensor.is_power else index)
    return Brightness(index, usual_index, peak_index, usual_peak_index[:, 0], day_count, cloudless)


def _ghi_too_high(sensor: Sensor, brightness: Brightness) -> list[Symptom]:
    """A raised scale and a tilt: hours above all usual ones, or a day that leans to one side."""
    comparable = _is_comparable(sensor)
    usual = np.maximum(brightness.usual_index, 1)
    far_too_bright = brightness.peak_index > FAR_TOO_BRIGHT_INDEX
    high = comparable & (brightness.two_hours_above(HIGH_GHI * usual) | far_too_bright)

    skew, roughness = _skew_and_roughness(brightness.index)
    smooth_skew = np.where(roughness < MAX_SMOOTH_ROUGHNESS, skew, np.nan)
    usual_skew = np.nan_to_num(np.abs(_usual_median(smooth_skew, min_days=1)))
    leans = np.abs(skew) - usual_skew > np.maximum(MIN_SKEW, MIN_SKEW_OVER_ROUGHNESS * roughness)
    leans &= (brightness.usual_day_count >= FIRST_DAYS) & brightness.two_hours_above(1.0)
    tilted = comparable & ~high & (leans | brightness.two_hours_above(TILTED_GHI * usual))

    sunny = (brightness.peak_index > SUNNY_INDEX) & (brightness.peak_index < FAR_TOO_BRIGHT_INDEX)
    as_usual = sunny & ~brightness.two_hours_above(MAX_USUAL_GHI * usual)
    hourly = sensor.days.hourly
    return [
        daily_symptom(SCALE, hourly, high, _confirmed(as_usual, brightness), reach=2 * DAY),
        daily_symptom(TILT, hourly, tilted, as_usual | high, reach=DAY, hold=2 * DAY),
    ]


def _power_too_high(sensor: Sensor, brightness: Brightness) -> Symptom:
    """A raised scale: hours in which a plant gives far more than on any usual day."""
    hourly = sensor.days.hourly
    factor = np.where(brightness.usual_day_count >= MIN_PLANT_DAYS, HIGH_POWER, HIGH_NEW_POWER)
    high = brightness.two_hours_above(factor[:, None] * brightness.usual_index)
    high &= _is_comparable(sensor)
    # A shadow that the season has moved away lifts some hours, but not the day's peak.
    high &= brightness.peak_above(HIGH_PEAK_SHARE * factor)
    high &= hourly.peak > MIN_SHARE_OF_KNOWN_PEAK * sensor.peaks.known
    as_usual = brightness.peak_above(MIN_USUAL_POWER) & brightness.peak_below(MAX_USUAL_POWER)
    return daily_symptom(SCALE, hourly, high, _confirmed(as_usual, brightness), reach=2 * DAY)


def _scaled_down(sensor: Sensor, brightness: Brightness) -> Symptom:
    """A lowered scale: a day that is cloudless by its shape, yet far below the usual level."""
    peak = brightness.peak_index
    if sensor.is_power:
        usual = _dullest_usual_week(peak)
    else:
        usual = np.minimum(brightness.usual_peak_index, MAX_CLEAR_INDEX)
    overcast = (peak > MIN_EVEN_OVERCAST * usual) & (peak < MAX_EVEN_OVERCAST * usual)
    low = (peak < LOW_LEVEL * usual) & (peak > DARK_LEVEL * usual)
    low &= brightness.cloudless & ~overcast
    if not sensor.is_power:
        # If such a day was lately followed by a bright one, this site's overcast looks like that.
        even_and_low = earlier(brightness.cloudless & (peak < LOW_LEVEL), OLDEST_USUAL_DAY, 1) == 1
        bright = earlier(peak, OLDEST_USUAL_DAY, 1) > BRIGHT_INDEX
        low &= ~(np.maximum.accumulate(even_and_low, axis=1) & bright).any(axis=1)
    recovered = peak > LOW_LEVEL * usual
    return daily_symptom(SCALE, sensor.days.hourly, low, recovered, reach=2 * DAY, hold=3 * DAY)


def _shifted_clock(sensor: Sensor, brightness: Brightness) -> Symptom:
    """Light before dawn or after dusk, which neither clouds nor a roof's direction can cause."""
    days = sensor.days
    lateness = sensor.lateness
    wrong_from = min_wrong_shift(days)
    shift = np.abs(lateness.hours)
    sure_shift = np.abs(lateness.sure_hours)
    usual_lateness = _usual_median(lateness.hours)
    usually_right = np.abs(usual_lateness) < wrong_from
    moved = np.abs(lateness.hours - usual_lateness)

    # A steady error of half an hour is a wrong label, which is no fault of the sensor.
    as_usual = usually_right & (moved < MIN_MOVE_SHARE * wrong_from)
    proven_hours = np.where(lateness.complete & ~as_usual & (shift >= wrong_from), sure_shift, 0)
    if sensor.is_power:
        # A plant that wakes late every day still shows a shift against its own usual days.
        usually_shorter = _usual_median(lateness.shorter)
        sure_move = moved - np.abs(lateness.shorter - usually_shorter) / 2
        has_moved = usually_right & (usually_shorter > 0) & (moved >= wrong_from)
        has_moved &= _beyond_usual_light(lateness) >= MIN_STRAY_SHIFT_SHARE * wrong_from
        proven_hours = np.fmax(proven_hours, np.where(has_moved, sure_move, 0))
        needed_share = SURE_PLANT_SHIFT_SHARE + PLANT_DOUBT_PER_STEP_HOUR * days.step_hours
        one_day_proves = proven_hours >= wrong_from * needed_share
        one_day_proves &= ~brightness.peak_below(DULL_LEVEL) & ~lateness.abrupt
    else:
        stray_light, offset = _stray_light(days)
        proven_hours = np.where(stray_light > MIN_STRAY_LIGHT, proven_hours, 0)
        one_day_proves = proven_hours >= MIN_SHIFT_SHARE * wrong_from
        one_day_proves &= (stray_light > SURE_STRAY_LIGHT) & (offset < SURE_STRAY_LIGHT)

    direction = np.sign(lateness.hours - np.where(usually_right, usual_lateness, 0))
    direction = np.where(proven_hours >= MIN_SHIFT_SHARE * wrong_from, direction, 0)
    two_days_agree = direction * _day_before(direction) == 1
    gross = sure_shift >= max(GROSS_SHIFT_HOURS, wrong_from)
    shifted = (one_day_proves | two_days_agree | gross) & ~brightness.peak_below(DARK_LEVEL)
    on_time = lateness.complete & (shift < MIN_SHIFT_SHARE * wrong_from)
    return daily_symptom(CLOCK, days, shifted, on_time, reach=2 * DAY)


def _beyond_usual_light(lateness: Lateness) -> np.ndarray:
    """The hours by which a day's light begins before, or ends after, that of the clear usual days.

    A bright morning and a dark evening move a day's middle too, but stay within those bounds.
    """
    dawns = earlier(lateness.dawn, OLDEST_USUAL_DAY, NEWEST_USUAL_DAY)
    dusks = earlier(lateness.dusk, OLDEST_USUAL_DAY, NEWEST_USUAL_DAY)
    clear_dawn = quantile(dawns, CLEAR_EDGE_SHARE)
    clear_dusk = -quantile(-dusks, CLEAR_EDGE_SHARE)
    return np.maximum(clear_dawn - lateness.dawn, lateness.dusk - clear_dusk)


def _stray_light(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The most by which each day's GHI exceeds the sky's limit and the offset, and that offset.

    The offset is the highest of the last weeks, because short nights do not always show it.
    """
    recent_offsets = earlier(night_offset(days, MAX_OFFSET), OLDEST_USUAL_DAY, 0)
    offset = np.fmax.reduce(recent_offsets, axis=1).clip(0, MAX_OFFSET)
    sky_limit = MAX_TWILIGHT_CLEARNESS * SOLAR_CONSTANT * days.cos_zenith
    return np.fmax.reduce(days.values - sky_limit, axis=1) - offset, offset


def _is_cloudless(sensor: Sensor, ratio: np.ndarray) -> np.ndarray:
    """The days whose brightest hours keep an even `ratio` to a clear day, with no gap at noon."""
    hourly = sensor.days.hourly
    level = np.log(ratio.clip(1e-9))
    windows = np.lib.stride_tricks.sliding_window_view(level, CLOUDLESS_HOURS, axis=1)
    max_range = np.interp(sensor.clear_noon, CLOUDLESS_NOONS, CLOUDLESS_RANGES)
    even = np.ptp(windows, axis=2) < max_range
    brightest = windows[..., 0] > np.fmax.reduce(level, axis=1)[:, None] - BRIGHTEST_HOURS_RANGE
    noon_gap = np.isnan(hourly.values) & (hourly.clear_sky > NEAR_NOON_SHARE * sensor.clear_noon)
    return (even & brightest).any(axis=1) & ~noon_gap.any(axis=1)


def _confirmed(as_usual: np.ndarray, brightness: Brightness) -> np.ndarray:
    """The days that look usual and are cloudless, or follow another that looks usual.

    Under clouds, one day of a sensor that reads too high can pass for a usual one.
    """
    return as_usual & (brightness.cloudless | (_day_before(as_usual) == 1))


def _is_comparable(sensor: Sensor) -> np.ndarray:
    """The days whose level neither a shifted clock nor another unit explains."""
    shifted = np.abs(sensor.lateness.sure_hours) > MAX_COMPARABLE_SHIFT_HOURS
    return ~shifted & ~sensor.off_scale.any(axis=1)


def _skew_and_roughness(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each day's trend of log(index) over half the day, and the RMS of its second differences."""
    present = ~np.isnan(index)
    hour_count = present.sum(axis=1)
    hour_count = np.where(hour_count > CLOUDLESS_HOURS, hour_count, np.nan)
    level = np.log(index.clip(1e-9))
    hour = np.where(present, np.arange(index.shape[1]), np.nan)
    hour -= (np.nansum(hour, axis=1) / hour_count)[:, None]
    slope = np.nansum(hour * level, axis=1) / np.nansum(hour**2, axis=1).clip(1)
    roughness = np.sqrt(np.nansum(np.diff(level, 2) ** 2, axis=1) / (hour_count - 2))
    return slope * (hour_count - 1) / 2, roughness


def _usual_highest(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The highest value of each column on the usual days, and the number of those days."""
    has_values = ~np.isnan(values).all(axis=1)
    present = earlier(has_values, OLDEST_USUAL_DAY, 1) == 1
    age = np.arange(OLDEST_USUAL_DAY, 0, -1)
    is_usual = present & ((age >= NEWEST_USUAL_DAY) | (present.cumsum(axis=1) <= FIRST_DAYS))
    history = earlier(values, OLDEST_USUAL_DAY, 1)
    highest = np.fmax.reduce(history, axis=-1, where=is_usual[:, None], initial=0)
    day_count = is_usual.sum(axis=1)
    enough = (highest > 0) & (day_count >= FIRST_DAYS)[:, None]
    return np.where(enough, highest, np.nan), day_count


def _usual_median(by_day: np.ndarray, min_days: int = 7) -> np.ndarray:
    return quantile(earlier(by_day, OLDEST_USUAL_DAY, NEWEST_USUAL_DAY), 0.5, min_days)


def _dullest_usual_week(peak_index: np.ndarray) -> np.ndarray:
    """The lowest weekly peak of the usual days, so that a short fault's end is not a new fault."""
    weeks = earlier(peak_index, OLDEST_USUAL_DAY, NEWEST_USUAL_DAY).reshape(len(peak_index), -1, 7)
    return np.fmin.reduce(np.fmax.reduce(weeks, axis=2), axis=1)


def _day_before(by_day: np.ndarray) -> np.ndarray:
    return earlier(by_day, 1, 1)[:, 0]
