"""Values of a `data.past` column that no sensor measured, judged from the past alone."""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY
from heliocast.data.checks.days import earlier, quantile

# What a logger's register holds when its sensor does not answer, with up to two decimals.
REGISTER_CODES = [
    limit / 10**decimals
    for limit in (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
    for decimals in range(3)
]
USUAL_DAYS = 28
MIN_USUAL_DAYS = 3
MAX_RANGES = 15  # times the usual daily range, beyond either end of it
MAX_TIMES = 200  # the usual daily high


def implausible(values: np.ndarray, edges: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    """Register codes well beyond the earlier days' values, and anything absurdly far from them.

    Args:
        values: A column in any unit and NaN in gaps, shape (rows,).
        edges: Of its intervals, shape (rows + 1,).
    """
    size = np.abs(values)
    coded = size > min(REGISTER_CODES) - 0.001
    coded[coded] = np.isin(size[coded].round(2), REGISTER_CODES)
    per_day = DAY // step
    ahead = (edges[0] - edges[0].normalize()) // step if step < DAY else 0
    padding = (ahead, -(ahead + len(values)) % per_day)
    days = np.pad(np.where(coded, np.nan, values), padding, constant_values=np.nan)
    days = days.reshape(-1, per_day)
    lows, highs = (earlier(pick.reduce(days, 1), USUAL_DAYS, 1) for pick in (np.fmin, np.fmax))
    low, high = quantile(lows, 0.25, MIN_USUAL_DAYS), quantile(highs, 0.8, MIN_USUAL_DAYS)
    margin = np.maximum(MAX_RANGES * (high - low), np.maximum(np.abs(low), np.abs(high)) / 2)
    # Rain, snow and direct sunlight can follow any number of days with next to none.
    margin[(low >= 0) & (low < high / 5) | (low == high)] = np.nan
    far = (days < (low - margin)[:, None]) | (days > (high + margin)[:, None])
    far |= np.abs(days) > MAX_TIMES * np.maximum(np.abs(high), 10)[:, None]
    rows = slice(ahead, ahead + len(values))
    # A beam irradiance of 655.35 W/m² is real where the last days reached as much.
    reached = np.fmax.reduce(np.fmax(np.abs(lows), np.abs(highs)), 1, initial=0).repeat(per_day)
    return far.ravel()[rows] | (coded & (size > 2 * reached[rows]))
