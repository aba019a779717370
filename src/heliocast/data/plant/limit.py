"""The most that a plant can deliver: the limit of its inverter, or a fixed one on its export.

A limit shows in the meter as a pile of readings at one level, with next to none above it.
"""

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from heliocast.core.clock import DAY
from heliocast.data.findings import Findings
from heliocast.data.site_data import SiteData

LIMIT_DAYS = 70  # this many earlier days are looked at, which fits within the curve's memory
MIN_DAYS_AT_LIMIT = 3
MIN_ROWS_AT_LIMIT = 10
# A pile is as many readings within a tolerance of the top as in a wider band just below that.
# Some inverters hold their limit exactly, and others hunt around it.
TOLERANCES = (0.003, 0.01)  # fractions of the top
BAND_WIDTH = 6  # in tolerances
MAX_SHARE_ABOVE = 0.1  # a pile is no limit if more than this share of its count lies above it
# A limit is lifted as soon as the meter has passed it in a few rows.
PASSED_LEVEL = 1.03  # times the limit
MIN_PASSED_ROWS = 3


def power_limit(data: SiteData, rows: pd.RangeIndex) -> np.ndarray:
    """The limit in kW as it was known at the end of each of these rows, or infinity.

    It is the lower of `pv.inverter_kw` and the one that the meter shows. The rows are numbered as
    in the site's table, and may lie before or after it.
    """
    if not data.target.is_power:
        return np.full(len(rows), np.inf)
    given = data.source.pv.inverter_kw or np.inf
    if data.step >= DAY:
        return np.full(len(rows), given)
    # Days are counted in UTC, so that they do not move with the start of the file.
    rows_per_day = DAY // data.step
    midnight = data.grid.floor(data.grid.anchor.normalize())
    first_day = (rows.start - midnight) // rows_per_day - LIMIT_DAYS - MIN_DAYS_AT_LIMIT
    first = midnight + first_day * rows_per_day
    day_count = (rows.stop - first) // rows_per_day + 1
    meter = pd.Series(data.table["metered"].to_numpy(float))
    power = meter.reindex(range(first, first + day_count * rows_per_day)).fillna(0).clip(lower=0)

    learned = _daily_limits(power.to_numpy().reshape(day_count, -1)).repeat(rows_per_day)
    passed = (power > PASSED_LEVEL * learned).rolling(MIN_DAYS_AT_LIMIT * rows_per_day, 1).sum()
    learned[passed >= MIN_PASSED_ROWS] = np.inf
    return np.minimum(learned[rows.start - first : rows.stop - first], given)


def warn_if_above_inverter(data: SiteData, findings: Findings) -> None:
    """Warn of a `pv.inverter_kw` that the meter has passed in its last days."""
    given = data.source.pv.inverter_kw
    if not (given and data.target.is_power):
        return
    recent = data.table["metered"].tail(LIMIT_DAYS * DAY // data.step)
    if (recent > PASSED_LEVEL * given).sum() >= MIN_PASSED_ROWS:
        findings.warn(
            f"No forecast exceeds pv.inverter_kw={given:g}, but the meter has read up to "
            f"{recent.max():.3g} kW. Check that key, and data.unit."
        )


def _daily_limits(power: np.ndarray) -> np.ndarray:
    """For each day, the limit that the days before it show. `power` has the shape (days, rows)."""
    day_count, rows_per_day = power.shape
    earlier_days = sliding_window_view(np.arange(day_count - 1), LIMIT_DAYS)
    # The top is the highest level that `MIN_DAYS_AT_LIMIT` of those days have reached.
    top = np.sort(power.max(axis=1)[earlier_days], axis=1)[:, -MIN_DAYS_AT_LIMIT]

    # One sorted key for all readings, by day and then by size, lets them be counted by bisection.
    stride = power.max() + 1
    keys = (np.sort(power, axis=1) + stride * np.arange(day_count)[:, None]).ravel()

    def count_from(level: np.ndarray) -> np.ndarray:
        first = keys.searchsorted(stride * earlier_days + level[:, None])
        return ((earlier_days + 1) * rows_per_day - first).sum(axis=1)

    has_pile = np.zeros(len(top), dtype=bool)
    for tolerance in TOLERANCES:
        above = count_from((1 + tolerance) * top)
        at_top = count_from((1 - tolerance) * top) - above
        just_below = count_from((1 - tolerance - BAND_WIDTH * tolerance) * top) - at_top - above
        is_pile = at_top >= np.maximum(just_below, MIN_ROWS_AT_LIMIT)
        has_pile |= is_pile & (above <= MAX_SHARE_ABOVE * at_top)
    return np.r_[np.full(LIMIT_DAYS, np.inf), np.where(has_pile & (top > 0), top, np.inf)]
