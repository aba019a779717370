"""Finds a wrong unit, hemisphere or rating, by comparing a whole series with the sun.

`check_settings` checks the brightness here, and then the timing with `timing.check_timing`.
An "index" is a day's peak GHI over that day's clear-sky peak.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.core.target import peak_of
from heliocast.data.checks import battery
from heliocast.data.checks.days import Days, by_days
from heliocast.data.checks.timing import check_timing, describe_shifts
from heliocast.data.daylight import daylight
from heliocast.data.findings import Findings
from heliocast.data.read_spec import KeyNames, ReadSpec
from heliocast.data.tables.units import IRRADIANCE_UNIT, UNITS, to_watts

# A day's mean extraterrestrial irradiance, in W/m².
LIT_DAY = 20  # below it, twilight dominates
BRIGHT_DAY = 120  # above it, some day in several weeks should come near the clear sky
SUMMER_DAY = 350  # above it, some day in one week should

# The index of the brightest days.
BRIGHTEST_QUANTILE = 0.99
MAX_TILTED_INDEX = 2.5  # no tilt explains more
MAX_CLEAR_INDEX = 1.65
MIN_CLEAR_INDEX = 0.8
DOUBTFUL_INDEX = 0.78  # a lower index over two months gets a warning
WRONG_INDEX = 0.62  # a lower one over two months is refused, if another unit would explain it
WRONG_INDEX_IN_A_WEEK = 0.48
VERY_DIM_INDEX = 0.4
WRONG_STEADY_INDEX = 0.39
DARK_INDEX = 0.01  # wrong even on a single day
# A series is steady if this quantile of its index reaches STEADY_SHARE of the brightest days'.
STEADY_QUANTILE = 0.1
STEADY_SHARE = 0.85
MIN_SEEN_SHARE = 0.25  # this share of a day's sunlight must fall in intervals with a value
MIN_UNIT_CHANGE = 0.2  # another unit is suggested only if it changes the values by this share

# Too much light.
MAX_OVER_EXTRATERRESTRIAL = 1.05  # times a day's mean
MAX_EXCESS_SHARE = 0.1  # this share of the days may be brighter than that
MIN_SOUND_SHARE = 0.1  # this share of normal days before or after them shows the settings right
TILTED_SHARES = {1.15: 0.3, 1.3: 0.05}  # an index, and the share of days above it that is too many
MIN_TILT_NOON = 200  # W/m² of clear sky

# The wrong hemisphere.
MAX_MIRRORED_CLEARNESS = 0.95  # of the extraterrestrial irradiance at the opposite latitude
MAX_MIRRORED_EXCESS_SHARE = 0.01  # this share of the days may be brighter than that
DAYLIGHT_SHARE = 0.02  # of the day's peak
DAYLIGHT_COS_ZENITH = 0.02
MIN_PEAK_SHARE = 0.05  # of the series' peak; a darker day's length is not used
MAX_LENGTH_ERROR_DAYS = 0.2  # a day's length is counted as a fraction of 24 hours
MIN_LENGTH_RANGE_DAYS = 1 / 24
MIN_DAYS_FOR_SEASONS = 120
OPPOSITE_SLOPE = -0.5  # the slope of the measured day length against the sun's

# A plant's peak over its rating.
MIN_PEAK_PER_KWP = 0.05
MAX_PEAK_PER_KWP = 2.0


def check_settings(
    days: Days,
    site: Site,
    spec: ReadSpec,
    own_step: int,
    findings: Findings,
    site_stated: bool,
) -> bool:
    """Add to `findings` what seems wrong with the unit, the coordinates, the zone or `data.label`.

    Args:
        spec: How the series was read. Its `timezone` is None if the timestamps carry offsets.
        own_step: The file's step in seconds.
        site_stated: Whether the longitude is the file's own, so that its sign is not in doubt.

    Returns:
        Whether the settings are sound enough to look for a clock that was off at times.
    """
    if _check_level(days, site, spec, own_step, findings) or not days.shows_timing:
        return False
    return not check_timing(days, site, spec, own_step, findings, site_stated)


def check_against_sun(
    ghi: np.ndarray,
    edges: pd.DatetimeIndex,
    site: Site,
    spec: ReadSpec,
    own_step: int,
    findings: Findings,
) -> None:
    """Run `check_settings` on a plain GHI series, and warn of periods with a shifted clock.

    Args:
        ghi: Interval means in W/m² and NaN in gaps, shape (rows,).
        edges: The intervals' edges, to a day past the data on each side, shape (rows + 1,).
    """
    days = by_days(ghi, daylight(site, edges), edges, site)
    is_sound = check_settings(days, site, spec, own_step, findings, site_stated=True)
    if is_sound and (shifts := describe_shifts(days, spec)):
        findings.warn(shifts)


def _check_level(days: Days, site: Site, spec: ReadSpec, own_step: int, findings: Findings) -> bool:
    """Report a wrong level. Return whether it is so far off that the timing means nothing."""
    if spec.power and battery.has_battery(days):  # its days do not follow the sun's
        findings.warn(battery.WARNING)
        return True
    if _days_shorten_in_summer(days):
        problem = "The days are long when they should be short."
        findings.wrong_settings.append(f"{problem} {_latitude_advice(site)}")
        return True
    if spec.power:
        _check_rating(days, spec, findings)
        return False
    # Daily means and peaks stay as they are under a wrong clock, which is another check's matter.
    index = days.peak / days.clear_sky.max(axis=1).clip(1)
    if _check_too_bright(days, index, site, spec, own_step, findings):
        return True
    return _check_too_dim(days, index, spec, own_step, findings)


def _check_too_bright(
    days: Days, index: np.ndarray, site: Site, spec: ReadSpec, own_step: int, findings: Findings
) -> bool:
    """Report more GHI than the sun can give. Return whether a setting is to blame."""
    daily_mean = np.nansum(days.values, axis=1) / days.cells_per_day
    extraterrestrial = _daily_extraterrestrial(days)
    measured = ~np.isnan(days.peak)
    lit = measured & (extraterrestrial > LIT_DAY)
    excess = measured & (daily_mean > MAX_OVER_EXTRATERRESTRIAL * extraterrestrial + LIT_DAY)
    tolerated_days = max(MAX_EXCESS_SHARE * (daily_mean > LIT_DAY).sum(), min(2, lit.sum() - 1))
    if excess.sum() > tolerated_days:
        fix = _hemisphere_fix(days, site, daily_mean)
        if not fix and _is_temporary(excess, lit, index):
            return False
        brightest = _brightest(index[lit])
        fix = fix or _unit_fix(brightest, spec, own_step)
        may_be_tilted = brightest < MAX_TILTED_INDEX
        if fix or not may_be_tilted:
            fix = fix or _check_advice(
                spec.keys.unit, spec.keys.scale, spec.keys.ghi, "data.latitude"
            )
            findings.wrong_settings.append(
                f"On {excess.sum():,} days the GHI is more than reaches the top of the "
                f"atmosphere. {fix}"
            )
            return True
    _check_tilt(days.hourly, spec.keys, findings)
    return False


def _is_temporary(excess: np.ndarray, lit: np.ndarray, index: np.ndarray) -> bool:
    """Whether sound days before or after the `excess` days show that the settings are right."""
    first, last = np.flatnonzero(excess)[[0, -1]]
    outside = lit.copy()
    outside[first : last + 1] = False
    if outside.sum() < max(3, MIN_SOUND_SHARE * lit.sum()):
        return False
    return WRONG_INDEX < _brightest(index[outside]) < MAX_CLEAR_INDEX


def _check_tilt(hourly: Days, keys: KeyNames, findings: Findings) -> None:
    """Warn if many days peak above the clear sky. Cloud edges do that only now and then."""
    clear_noon = hourly.clear_sky.max(axis=1)
    used = (clear_noon > MIN_TILT_NOON) & ~np.isnan(hourly.peak)
    index = hourly.peak[used] / clear_noon[used]
    for level, share in TILTED_SHARES.items():
        bright = index[(index > level) & (index < MAX_TILTED_INDEX)]
        if len(bright) >= max(3, share * len(index)):
            findings.warn(
                f"On {len(bright):,} days the GHI peaks about {100 * (np.median(bright) - 1):.0f} "
                f"% above the clear sky. {keys.tilt_advice}"
            )
            return


def _check_too_dim(
    days: Days, index: np.ndarray, spec: ReadSpec, own_step: int, findings: Findings
) -> bool:
    """Report GHI that never comes near the clear sky. Return whether it is far below."""
    extraterrestrial = _daily_extraterrestrial(days)
    # A day whose brightest hours are missing would look dim.
    seen = SOLAR_CONSTANT * np.where(np.isnan(days.values), 0, days.cos_zenith).mean(axis=1)
    used = (extraterrestrial > BRIGHT_DAY) & (seen > MIN_SEEN_SHARE * extraterrestrial)
    index = index[used]
    brightest = _brightest(index)
    if not len(index) or brightest >= DOUBTFUL_INDEX:
        return False
    problem = (
        f"Even on the brightest days the GHI is only {100 * brightest:.2g} % of the clear sky."
    )
    fix = _unit_fix(brightest, spec, own_step)
    if fix and brightest < _surely_wrong_index(index):
        findings.wrong_settings.append(f"{problem} {fix}")
        return True

    # How long the weather alone could keep it so dim.
    if brightest > WRONG_INDEX:
        min_days = 60
    elif brightest < VERY_DIM_INDEX and (extraterrestrial[used] > SUMMER_DAY).all():
        min_days = 7
    elif fix:
        min_days = 14
    else:
        min_days = 30
    if len(index) < min_days or (brightest > DARK_INDEX and _is_steady(index)):
        return False

    hours = own_step // 3600
    if not fix and days.shows_timing and hours > 1 and _is_clear(brightest * hours):
        remedy = f"multiply the file's values by {hours}"
        if spec.keys.scale:
            remedy = f"try {spec.keys.scale}={hours}"
        fix = f"If each value is the sum of one hour in {hours}, {remedy}."
    fix = fix or _check_advice(spec.keys.unit, spec.keys.scale, spec.keys.origin)
    findings.warn(f"{problem} {fix}")
    return brightest < VERY_DIM_INDEX


def _surely_wrong_index(index: np.ndarray) -> float:
    """The index that the brightest days must reach. Snow or fog explain less of a long series."""
    day_count = len(index)
    if day_count < 7:
        return DARK_INDEX
    if _is_steady(index):
        return WRONG_STEADY_INDEX
    if day_count < 60:
        return WRONG_INDEX_IN_A_WEEK
    return WRONG_INDEX


def _unit_fix(brightest: float, spec: ReadSpec, step_seconds: int) -> str | None:
    """Advice that names the units under which the brightest days would be clear ones."""
    read_as = spec.unit or IRRADIANCE_UNIT
    keys = []
    for unit in UNITS:
        index = brightest * to_watts(unit, step_seconds) / to_watts(read_as, step_seconds)
        if _is_clear(index) and abs(index / brightest - 1) > MIN_UNIT_CHANGE:
            keys.append(f"{spec.keys.unit}={unit}")
    if not keys:
        return None
    return f"It was read as {read_as}: try {' or '.join(keys)}."


def _check_rating(days: Days, spec: ReadSpec, findings: Findings) -> None:
    """Warn if a plant's measured peak is far from its `pv.kwp`."""
    if not spec.pv.kwp or np.isfinite(days.peak).sum() < 3:
        return
    peak = peak_of(days.values.ravel())
    rating = sum(spec.pv.kwp)
    if not MIN_PEAK_PER_KWP < peak / rating < MAX_PEAK_PER_KWP:
        findings.warn(
            f"The meter's peak of {peak:.4g} kW does not fit pv.kwp={rating:g}. "
            "Check data.unit and pv.kwp."
        )


def _days_shorten_in_summer(days: Days) -> bool:
    """Whether the day lengths are the other hemisphere's. This shows even in the tropics."""
    measured, expected = _day_lengths(days)
    mirrored = 1 - expected
    used = days.peak > MIN_PEAK_SHARE * peak_of(days.peak)
    used &= np.abs(measured - mirrored) < MAX_LENGTH_ERROR_DAYS
    if days.step > HOUR or used.sum() < MIN_DAYS_FOR_SEASONS:
        return False
    if min(np.ptp(measured), np.ptp(expected)) < MIN_LENGTH_RANGE_DAYS:
        return False
    covariance = pd.Series(measured[used]).cov(pd.Series(expected[used]))
    return bool(covariance < OPPOSITE_SLOPE * expected.var())


def _hemisphere_fix(days: Days, site: Site, daily_mean: np.ndarray) -> str | None:
    """Advice to change the latitude's sign, if the days would fit the sun there."""
    edges = pd.date_range(days.dates[0].tz_convert("UTC") - DAY / 2, periods=len(daily_mean) + 1)
    mirrored = daylight(replace(site, latitude=-site.latitude), edges).extraterrestrial
    still_too_bright = daily_mean > MAX_MIRRORED_CLEARNESS * mirrored + LIT_DAY
    if still_too_bright.mean() > MAX_MIRRORED_EXCESS_SHARE:
        return None
    # A tilted sensor is too bright in winter as well, but its days are as short as winter's.
    measured, expected = _day_lengths(days)
    lit = days.peak > LIT_DAY
    error_here = np.abs(measured - expected)[lit].sum()
    error_mirrored = np.abs(measured + expected - 1)[lit].sum()
    if days.shows_timing and error_here <= error_mirrored:
        return None
    return _latitude_advice(site)


def _check_advice(*suspects: str | None) -> str:
    """A sentence that asks to check these. A key that this kind of table lacks is None."""
    *others, last = filter(None, suspects)
    return f"Check {', '.join(others)} and {last}."


def _latitude_advice(site: Site) -> str:
    return f"The seasons fit the other hemisphere: try data.latitude={-site.latitude:g}."


def _day_lengths(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The share of each day with measured light, and the share with the sun up."""
    measured = (days.values > DAYLIGHT_SHARE * days.peak[:, None]).mean(axis=1)
    expected = (days.cos_zenith > DAYLIGHT_COS_ZENITH).mean(axis=1)
    return measured, expected


def _daily_extraterrestrial(days: Days) -> np.ndarray:
    """Each day's mean horizontal irradiance above the atmosphere, in W/m²."""
    return SOLAR_CONSTANT * days.cos_zenith.mean(axis=1)


def _brightest(index: np.ndarray) -> float:
    """The index of the brightest days, ignoring outliers. NaN if there are no days."""
    if not len(index):
        return np.nan
    return float(np.quantile(index, BRIGHTEST_QUANTILE, method="lower"))


def _is_clear(index: float) -> bool:
    return MIN_CLEAR_INDEX <= index <= MAX_CLEAR_INDEX


def _is_steady(index: np.ndarray) -> bool:
    """Whether the days are more alike than weather would leave them."""
    return bool(np.quantile(index, STEADY_QUANTILE) > STEADY_SHARE * _brightest(index))
