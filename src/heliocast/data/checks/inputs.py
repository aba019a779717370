"""Values of a `data.past` column that no sensor can have measured, judged from the past alone."""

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
MIN_CODE_EXCESS = 2  # a code counts only above this times the largest recent value

# The usual range is from a low quantile of the last days' lows to a high one of their highs.
USUAL_DAYS = 28
MIN_USUAL_DAYS = 3
USUAL_LOW_QUANTILE = 0.25
USUAL_HIGH_QUANTILE = 0.8
MAX_RANGES_OUTSIDE = 15  # a value may lie this many widths of the usual range beyond either end
MAX_TIMES_USUAL_HIGH = 200
MIN_USUAL_HIGH = 10  # in the column's own unit; a lower usual high counts as this
BURST_RATIO = 5  # a quantity whose usual high is this many times its usual low comes in bursts


def implausible(values: np.ndarray, edges: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    """Which values are a logger's error codes, or lie absurdly far from those of earlier days.

    Args:
        values: A column in any unit, with NaN in its gaps, shape (rows,).
        edges: The edges of its intervals, shape (rows + 1,).
    """
    size = np.abs(values)
    is_code = size > min(REGISTER_CODES) - 0.001
    is_code[is_code] = np.isin(size[is_code].round(2), REGISTER_CODES)

    # A row for each UTC day.
    per_day = DAY // step
    before = (edges[0] - edges[0].normalize()) // step if step < DAY else 0
    after = -(before + len(values)) % per_day
    days = np.pad(np.where(is_code, np.nan, values), (before, after), constant_values=np.nan)
    days = days.reshape(-1, per_day)
    unpadded = slice(before, before + len(values))

    lows = earlier(np.fmin.reduce(days, 1), USUAL_DAYS, 1)
    highs = earlier(np.fmax.reduce(days, 1), USUAL_DAYS, 1)
    low = quantile(lows, USUAL_LOW_QUANTILE, MIN_USUAL_DAYS)
    high = quantile(highs, USUAL_HIGH_QUANTILE, MIN_USUAL_DAYS)
    usual_size = np.maximum(np.abs(low), np.abs(high))
    margin = np.maximum(MAX_RANGES_OUTSIDE * (high - low), usual_size / 2)
    # Rain, snow and direct sunlight can follow any number of days with next to none.
    comes_in_bursts = (low >= 0) & (low < high / BURST_RATIO) | (low == high)
    margin[comes_in_bursts] = np.nan
    is_far = (days < (low - margin)[:, None]) | (days > (high + margin)[:, None])
    limit = MAX_TIMES_USUAL_HIGH * np.maximum(np.abs(high), MIN_USUAL_HIGH)
    is_far |= np.abs(days) > limit[:, None]

    # A beam irradiance of 655.35 W/m² is real where the last days reached as much.
    reached = np.fmax.reduce(np.fmax(np.abs(lows), np.abs(highs)), 1, initial=0)
    is_code &= size > MIN_CODE_EXCESS * reached.repeat(per_day)[unpadded]
    return is_far.ravel()[unpadded] | is_code
