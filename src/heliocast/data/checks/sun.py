"""The checks of a whole series against the sun, which expose wrong settings."""

import numpy as np
import pandas as pd

from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.checks.days import Days, by_days
from heliocast.data.checks.level import check_level
from heliocast.data.checks.timing import check_timing, describe_shifts
from heliocast.data.daylight import daylight
from heliocast.data.findings import Findings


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
