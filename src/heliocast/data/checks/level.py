"""The series' brightness against the sun's, which exposes a wrong unit or hemisphere."""

from dataclasses import replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.source import Source
from heliocast.core.sun import SOLAR_CONSTANT, Site
from heliocast.data.checks.days import Days
from heliocast.data.daylight import daylight
from heliocast.data.findings import Findings
from heliocast.data.reading.units import POWER, UNITS, to_watts

LIT_DAY = 20  # W/m², a day's mean extraterrestrial irradiance below which twilight dominates
BRIGHT_DAY = 120  # the same, above which some day in weeks should come near the clear sky
DAILY_CLEAR_SKY = 0.73  # of the extraterrestrial
CLEAR = (0.8, 1.65)  # the range of the brightest days' clear-sky index
DOUBTFUL, WRONG = 0.78, 0.62  # the same index, over two months


def check_level(days: Days, site: Site, source: Source, own_step: int, findings: Findings) -> None:
    # Daily totals and peaks stay as they are under a wrong clock, which is another check's matter.
    total, possible = np.nansum(days.ghi, axis=1) / days.ghi.shape[1], _possible(days.height)
    clear = days.clear_sky.max(axis=1) if days.step < DAY else DAILY_CLEAR_SKY * possible
    lit = ~np.isnan(days.peak) & (possible > LIT_DAY)
    index = days.peak / clear.clip(1)
    excess = ~np.isnan(days.peak) & (total > 1.05 * possible + LIT_DAY)
    if excess.sum() > max(0.1 * (total > LIT_DAY).sum(), min(2, lit.sum() - 1)):
        mend = _other_hemisphere(days, site, total) or _other_unit(
            _top(index[lit]), source, own_step
        )
        findings.faults.append(
            f"On {excess.sum():,} days the GHI is more than reaches the top of the atmosphere. "
            f"{mend or 'Check data.unit, data.scale, data.ghi and data.latitude.'}"
        )
        return
    if _days_shorten_in_summer(days):
        findings.faults.append(f"The days are long when they should be short. {_mirror(site)}")
        return
    # A day whose brightest hours are missing would look dim.
    noon = np.where(np.isnan(days.ghi), 0, days.height).sum(axis=1) / days.ghi.shape[1]
    index = index[(possible > BRIGHT_DAY) & (SOLAR_CONSTANT * noon > 0.25 * possible)]
    if not len(index) or (top := _top(index)) >= DOUBTFUL:
        return
    mend = _other_unit(top, source, own_step)
    problem = f"Even on the brightest days the GHI is only {100 * top:.2g} % of the clear sky."
    if mend and top < _surely_wrong_below(index):
        findings.faults.append(f"{problem} {mend}")
    elif len(index) >= (60 if top > WRONG else 14 if mend else 30) and not _is_steady(index):
        findings.warn(f"{problem} {mend or 'Check data.unit, data.scale and the sensor.'}")


def _possible(height: np.ndarray) -> np.ndarray:
    return SOLAR_CONSTANT * height.mean(axis=1)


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
    measured = (days.ghi > 0.02 * days.peak[:, None]).mean(axis=1)
    expected = (days.height > 0.02).mean(axis=1)
    whole = np.abs(measured - expected) < 0.15
    if days.step > HOUR or whole.sum() < 120 or min(np.ptp(measured), np.ptp(expected)) < 1 / 24:
        return False
    return bool(pd.Series(measured[whole]).cov(pd.Series(expected[whole])) < -0.5 * expected.var())


def _other_unit(top: float, source: Source, seconds: int) -> str | None:
    """The units under which the brightest days would be clear ones."""
    read = to_watts(source.unit or POWER, seconds)
    would_be = {unit: top * to_watts(unit, seconds) / read for unit in UNITS}
    would_be["kW"] = 0
    fitting = [unit for unit in UNITS if CLEAR[0] <= would_be[unit] <= CLEAR[1]]
    if not fitting:
        return None
    keys = " or ".join(f"data.unit={unit}" for unit in fitting)
    return f"It was read as {source.unit or POWER}: try {keys}."


def _other_hemisphere(days: Days, site: Site, total: np.ndarray) -> str | None:
    edges = pd.date_range(days.dates[0].tz_convert("UTC") - DAY / 2, periods=len(total) + 1)
    mirrored = daylight(replace(site, latitude=-site.latitude), edges).extraterrestrial
    if (total > 0.95 * mirrored + LIT_DAY).mean() > 0.01:
        return None
    return _mirror(site)


def _mirror(site: Site) -> str:
    return f"The seasons fit the other hemisphere: try data.latitude={-site.latitude:g}."
