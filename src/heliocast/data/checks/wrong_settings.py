"""The checks of a whole series against the sun, which expose wrong settings.

The series' brightness against the sun's, which exposes a wrong unit, hemisphere or tilt.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.source import Source
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.core.target import peak_of
from heliocast.data.checks.days import Days, by_days
from heliocast.data.checks.timing import check_timing, describe_shifts
from heliocast.data.daylight import daylight
from heliocast.data.findings import Findings
from heliocast.data.tables.units import IRRADIANCE_UNIT, UNITS, to_watts

LIT_DAY = 20  # W/m², a day's mean extraterrestrial irradiance below which twilight dominates
BRIGHT_DAY = 120  # the same, above which some day in weeks should come near the clear sky
SUMMER_DAY = 350  # the same, above which some day in one week should
CLEAR = (0.8, 1.65)  # the range of the brightest days' clear-sky index
DOUBTFUL, WRONG = 0.78, 0.62  # the same index, over two months
TILTED = {1.15: 0.3, 1.3: 0.05}  # indices of a day's peak, and the share of days that is too many
MAX_TILTED = 2.5
MIN_TILT_NOON = 200  # W/m²
RATING = (0.05, 2.0)  # the range of a plant's peak over its rating


def check_level(days: Days, site: Site, source: Source, own_step: int, findings: Findings) -> bool:
    """Say whether the level is so far off that the series' timing means nothing."""
    if _days_shorten_in_summer(days):
        findings.faults.append(f"The days are long when they should be short. {_mirror(site)}")
        return True
    if source.power:
        _check_rating(days, source, findings)
        return False
    # Daily totals and peaks stay as they are under a wrong clock, which is another check's matter.
    index = days.peak / days.clear_sky.max(axis=1).clip(1)
    return _too_bright(days, index, site, source, own_step, findings) or _too_dim(
        days, index, source, own_step, findings
    )


def _too_bright(
    days: Days, index: np.ndarray, site: Site, source: Source, own_step: int, findings: Findings
) -> bool:
    total, possible = np.nansum(days.values, axis=1) / days.values.shape[1], _possible(days)
    lit = ~np.isnan(days.peak) & (possible > LIT_DAY)
    excess = ~np.isnan(days.peak) & (total > 1.05 * possible + LIT_DAY)
    if excess.sum() > max(0.1 * (total > LIT_DAY).sum(), min(2, lit.sum() - 1)):
        problem = (
            f"On {excess.sum():,} days the GHI is more than reaches the top of the atmosphere."
        )
        fix = _other_hemisphere(days, site, total)
        if not fix and _is_a_span(excess, lit, index):
            return False
        fix = fix or _other_unit(_top(index[lit]), source, own_step)
        if fix or not _top(index[lit]) < MAX_TILTED:
            fix = fix or "Check data.unit, data.scale, data.ghi and data.latitude."
            findings.faults.append(f"{problem} {fix}")
            return True
    _check_tilt(days.hourly, findings)
    return False


def _check_tilt(hours: Days, findings: Findings) -> None:
    """The edges of clouds lift an hour now and then, but not the peak of many days."""
    noon = hours.clear_sky.max(axis=1)
    index = (hours.peak / noon.clip(1))[(noon > MIN_TILT_NOON) & ~np.isnan(hours.peak)]
    for level, share in TILTED.items():
        bright = index[(index > level) & (index < MAX_TILTED)]
        if len(bright) >= max(3, share * len(index)):
            findings.warn(
                f"On {len(bright):,} days the GHI peaks about {100 * (np.median(bright) - 1):.0f} "
                "% above the clear sky. The sensor seems tilted, or reads too high. GHI is "
                "measured on a horizontal plane: check data.ghi and data.scale."
            )
            return


def _is_a_span(excess: np.ndarray, lit: np.ndarray, index: np.ndarray) -> bool:
    """Whether sound days before or after the excess show that the settings are right."""
    first, last = np.flatnonzero(excess)[[0, -1]]
    others = np.r_[index[:first][lit[:first]], index[last + 1 :][lit[last + 1 :]]]
    return len(others) >= max(3, 0.1 * lit.sum()) and WRONG < _top(others) < CLEAR[1]


def _too_dim(
    days: Days, index: np.ndarray, source: Source, own_step: int, findings: Findings
) -> bool:
    # A day whose brightest hours are missing would look dim.
    possible, seen = _possible(days), np.where(np.isnan(days.values), 0, days.height).mean(axis=1)
    used = (possible > BRIGHT_DAY) & (SOLAR_CONSTANT * seen > 0.25 * possible)
    index = index[used]
    if not len(index) or (top := _top(index)) >= DOUBTFUL:
        return False
    fix = _other_unit(top, source, own_step)
    problem = f"Even on the brightest days the GHI is only {100 * top:.2g} % of the clear sky."
    if fix and top < _surely_wrong_below(index):
        findings.faults.append(f"{problem} {fix}")
        return True
    summer = top < 0.4 and (possible[used] > SUMMER_DAY).all()
    if len(index) < (60 if top > WRONG else 7 if summer else 14 if fix else 30):
        return False
    if top > 0.01 and _is_steady(index):
        return False
    hours = own_step // 3600
    if not fix and days.timed and hours > 1 and CLEAR[0] <= top * hours <= CLEAR[1]:
        fix = f"If each value is the sum of one hour in {hours}, try data.scale={hours}."
    findings.warn(f"{problem} {fix or 'Check data.unit, data.scale and the sensor.'}")
    return top < 0.4


def _check_rating(days: Days, source: Source, findings: Findings) -> None:
    if not source.pv.kwp or np.isfinite(days.peak).sum() < 3:
        return
    peak, rating = peak_of(days.values.ravel()), sum(source.pv.kwp)
    if not RATING[0] < peak / rating < RATING[1]:
        findings.warn(
            f"The meter's peak of {peak:.4g} kW does not fit pv.kwp={rating:g}. "
            "Check data.unit and pv.kwp."
        )


def _possible(days: Days) -> np.ndarray:
    return SOLAR_CONSTANT * days.height.mean(axis=1)


def _top(index: np.ndarray) -> float:
    return float(np.quantile(index, 0.99, method="lower")) if len(index) else np.nan


def _surely_wrong_below(index: np.ndarray) -> float:
    """The longer the series, the less can snow or fog explain it. A steady one is no weather."""
    if len(index) < 7:
        return 0.01
    return 0.39 if _is_steady(index) else WRONG if len(index) >= 60 else 0.48


def _is_steady(index: np.ndarray) -> bool:
    return bool(np.quantile(index, 0.1) > 0.85 * _top(index))


def _days_shorten_in_summer(days: Days) -> bool:
    """In the tropics the hemisphere hardly shows in the brightness, but it does in the length."""
    measured, expected = _lengths(days)
    whole = (days.peak > 0.05 * peak_of(days.peak)) & (np.abs(measured - (1 - expected)) < 0.2)
    if days.step > HOUR or whole.sum() < 120 or min(np.ptp(measured), np.ptp(expected)) < 1 / 24:
        return False
    return bool(pd.Series(measured[whole]).cov(pd.Series(expected[whole])) < -0.5 * expected.var())


def _lengths(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """The measured light's share of each day, and the sun's."""
    return (days.values > 0.02 * days.peak[:, None]).mean(axis=1), (days.height > 0.02).mean(axis=1)


def _other_unit(top: float, source: Source, seconds: int) -> str | None:
    """The units under which the brightest days would be clear ones."""
    read = to_watts(source.unit or IRRADIANCE_UNIT, seconds)
    would_be = {unit: top * to_watts(unit, seconds) / read for unit in UNITS}
    fitting = [unit for unit, index in would_be.items() if CLEAR[0] <= index <= CLEAR[1]]
    fitting = [unit for unit in fitting if abs(would_be[unit] / top - 1) > 0.2]
    if not fitting:
        return None
    keys = " or ".join(f"data.unit={unit}" for unit in fitting)
    return f"It was read as {source.unit or IRRADIANCE_UNIT}: try {keys}."


def _other_hemisphere(days: Days, site: Site, total: np.ndarray) -> str | None:
    edges = pd.date_range(days.dates[0].tz_convert("UTC") - DAY / 2, periods=len(total) + 1)
    mirrored = daylight(replace(site, latitude=-site.latitude), edges).extraterrestrial
    if (total > 0.95 * mirrored + LIT_DAY).mean() > 0.01:
        return None
    # A tilted sensor is too bright in winter as well, but its days are winter's.
    measured, expected = (share[days.peak > LIT_DAY] for share in _lengths(days))
    if days.timed and np.abs(measured - expected).sum() <= np.abs(measured + expected - 1).sum():
        return None
    return _mirror(site)


def _mirror(site: Site) -> str:
    return f"The seasons fit the other hemisphere: try data.latitude={-site.latitude:g}."


def check_against_sun(
    ghi: np.ndarray,
    edges: pd.DatetimeIndex,
    site: Site,
    source: Source,
    own_step: int,
    findings: Findings,
) -> None:
    """Add to `findings` what is wrong with the unit, the zone, the label or the clock.

    Args:
        ghi: Interval means in W/m² and NaN in gaps, shape (rows,).
        edges: Of the intervals, reaching a day past the data on each side, shape (rows + 1,).
        source: How the series was read. Its `timezone` is None if the timestamps carry offsets.
        own_step: The file's step in seconds.
    """
    days = by_days(ghi, daylight(site, edges), edges, site)
    timed = check_settings(days, site, source, own_step, findings, site_stated=True)
    if timed and (shifts := describe_shifts(days, source)):
        findings.warn(shifts)


def check_settings(
    days: Days, site: Site, source: Source, own_step: int, findings: Findings, site_stated: bool
) -> bool:
    """Say whether the settings are sound enough to look for a clock that was off at times."""
    if check_level(days, site, source, own_step, findings):
        return False
    return days.timed and not check_timing(days, site, source, own_step, findings, site_stated)
