"""Running sums of energy, as meters and some weather archives keep them. Times are in seconds."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, listing
from heliocast.data.measurements.grid import DAY_SECONDS, instant

RESET_SHARE = 0.9  # a fall to less than this share of the last reading is a reset, else a dip
JUMP_MEMORY = 3 * DAY_SECONDS
JUMP_QUANTILE = 0.97
MAX_JUMP = 10  # times that quantile of the earlier rates
MAX_FIRST_DAY_JUMP = 200  # the earlier rates may all be a dawn's
MIN_RATE_SECONDS = 300  # over less, a counter's last digit would look like a jump
COARSE_SHARE = 0.2  # of a large rise
MIN_CHANGES = 12
JUDGED_ROWS = 50_000


def increments(
    timestamps: np.ndarray, readings: np.ndarray, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """What each reading adds to the one before, judged from the past alone.

    Args:
        timestamps: Sorted and distinct.
        readings: NaN where there is none. The next reading then covers a longer time.

    Returns:
        The increase, NaN where a dip, a jump or a reset hides it; and the seconds that it took.
    """
    gains, spans = np.full((2, len(readings)), np.nan)
    known = np.flatnonzero(~np.isnan(readings))
    if len(known) < 2:
        return gains, spans
    times, now, before = timestamps[known[1:]], readings[known[1:]], readings[known[:-1]]
    gain, span = now - before, np.diff(timestamps[known])
    gain[np.abs(gain) <= 1e-12 * np.abs(now)] = 0
    fell = gain < 0
    reset = fell & (now >= 0) & (now < RESET_SHARE * before)
    dip = fell & ~reset
    # A zero in the midst of production is a failed reading more often than a true reset.
    doubtful = dip | (reset & (now == 0) & _previous(gain > 0))
    returned = _previous(dip) | (_previous(reset) & (now >= _previous(before)))
    gain = np.where(doubtful | (returned & (gain != 0)), np.nan, np.where(reset, now, gain))
    jump = _jumps(times, gain / np.maximum(span, MIN_RATE_SECONDS), float(np.median(span)))
    gain[jump] = np.nan
    findings.count("resets of the counter bridged", (reset & ~np.isnan(gain)).sum())
    findings.count("dips and jumps of the counter read as missing", np.isnan(gain).sum())
    if jump.any():
        days = listing((f"{instant(time):%Y-%m-%d}" for time in times[jump][:1000]), 5)
        findings.warn(f"The counter jumps on {days}. Those intervals are missing.")
    rises = gain[gain > 0]
    if len(rises) >= MIN_CHANGES and rises.min() > COARSE_SHARE * np.quantile(rises, JUMP_QUANTILE):
        findings.note(
            f"The counter moves in steps of {rises.min():g}, which is coarse for its intervals. "
            "A longer data.step gives truer values."
        )
    gains[known[1:]], spans[known[1:]] = gain, span
    return gains, spans


def _previous(values: np.ndarray) -> np.ndarray:
    return np.r_[np.zeros(1, values.dtype), values[:-1]]


def _jumps(times: np.ndarray, rates: np.ndarray, spacing: float) -> np.ndarray:
    """Rates far above those of the last days, as when a meter is swapped or catches up."""
    rising, jump = np.flatnonzero(rates > 0), np.zeros(len(rates), bool)
    times, memory = times[rising], max(JUMP_MEMORY, round(30 * spacing))
    series = pd.Series(rates[rising], pd.to_datetime(times.round().astype(int), unit="s"))
    usual = series.rolling(f"{memory}s", 3, closed="left").quantile(JUMP_QUANTILE, "lower")
    seen = times - times[np.searchsorted(times, times - memory)]
    limit = np.where(seen > DAY_SECONDS / 2, MAX_JUMP, MAX_FIRST_DAY_JUMP) * usual.to_numpy()
    jump[rising] = rates[rising] > limit
    return jump


def require_no_counter(timestamps: np.ndarray, values: np.ndarray) -> None:
    """Sunlight falls about as often as it rises. A running sum rises until it starts again."""
    known = np.flatnonzero(~np.isnan(values[:JUDGED_ROWS]))
    times, values = timestamps[known], values[known]
    if len(known) <= MIN_CHANGES or not 20 * 3600 < np.ptp(times) < len(known) * DAY_SECONDS / 2:
        return
    rises, fell = (np.diff(values) > 0).sum(), np.diff(values) < 0
    resets = (fell & (values[1:] < 0.5 * values[:-1])).sum()
    # An ordinary series without its nights also rises all morning, but then sinks step by step.
    sinks = fell.sum() - resets
    if rises >= max(MIN_CHANGES, 3 * fell.sum()) and sinks <= 0.03 * rises:
        raise HeliocastError(
            "The values only rise, apart from any resets, so they seem to be a running sum of "
            "energy. Give data.counter=true, or data.counter=false if they are not."
        )
