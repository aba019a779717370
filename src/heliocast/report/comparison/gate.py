"""`score.gate`: each run's last forecast before a market's gate closes, for the next day.

Runs that issue at different times have no lead in common. So each interval takes the newest
forecast that was issued by the gate on the day before, and its lead is counted from the gate.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, to_utc, to_wall
from heliocast.report.comparison.forecast_files import EPOCH, SECOND, Columns


def at_gate(columns: Columns, timezones: Sequence[str], gate: int) -> Columns:
    """The rows that could have been bid, with their leads counted from the gate.

    Args:
        columns: A table as arrays, with `site`, `lead` in minutes and `end` in seconds since 1970.
        timezones: The local zone of each site that `columns["site"]` numbers.
        gate: Minutes after local midnight. A forecast that is issued just then is in time.
    """
    end = columns["end"]
    closes = np.empty(len(end), dtype=np.int64)
    for site, timezone in enumerate(timezones):
        at_site = columns["site"] == site
        closes[at_site] = _gate_before(end[at_site], timezone, gate)
    issued = end - np.rint(60 * columns["lead"])

    in_time = np.flatnonzero(issued <= closes)
    newest_first = in_time[np.argsort(-issued[in_time], kind="stable")]
    intervals = end[newest_first] * len(timezones) + columns["site"][newest_first]
    _, first = np.unique(intervals, return_index=True)
    chosen = newest_first[first]

    bid = {name: values[chosen] for name, values in columns.items()}
    bid["lead"] = (end[chosen] - closes[chosen]) / 60
    return bid


def _gate_before(ends: np.ndarray, timezone: str, gate: int) -> np.ndarray:
    """When the gate closes for the intervals with these ends. Both are in seconds since 1970."""
    distinct, position = np.unique(ends, return_inverse=True)
    # An interval that ends at midnight belongs to the day before.
    last_moments = pd.to_datetime(distinct - 1, unit="s", utc=True)
    days = to_wall(last_moments, timezone).normalize()
    closes = to_utc(days - DAY + gate * MINUTE, timezone)
    return np.asarray((closes - EPOCH) // SECOND)[position]
