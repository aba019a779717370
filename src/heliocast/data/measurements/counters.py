"""Turns the readings of an energy counter into the energy of each interval. Times are seconds."""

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
COARSE_SHARE = 0.2  # of a large rise; a counter whose least rise is more gets a note
MIN_JUMP_MEMORY_ROWS = 30
ROUNDING_SHARE = 1e-12  # of a reading; a smaller change is none

# Recognising a counter that the user did not declare.
MIN_CHANGES = 12
JUDGED_ROWS = 50_000
MIN_JUDGED_SECONDS = 20 * 3600
CLEAR_RESET_SHARE = 0.5  # of the last reading
MIN_RISES_PER_FALL = 3
MAX_DIPS_PER_RISE = 0.03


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
    gains = np.full(len(readings), np.nan)
    spans = np.full(len(readings), np.nan)
    known = np.flatnonzero(~np.isnan(readings))
    if len(known) < 2:
        return gains, spans
    times = timestamps[known[1:]]
    span = np.diff(timestamps[known])
    now = readings[known[1:]]
    before = readings[known[:-1]]
    gain = now - before
    gain[np.abs(gain) <= ROUNDING_SHARE * np.abs(now)] = 0

    fell = gain < 0
    reset = fell & (now >= 0) & (now < RESET_SHARE * before)
    dip = fell & ~reset
    # A zero in the midst of production is a failed reading more often than a true reset.
    failed_reading = reset & (now == 0) & _previous(gain > 0)
    # The rise back to the old count is no energy either.
    returned = _previous(dip) | (_previous(reset) & (now >= _previous(before)))
    unknown = dip | failed_reading | (returned & (gain != 0))
    gain[reset] = now[reset]
    gain[unknown] = np.nan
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
    gains[known[1:]] = gain
    spans[known[1:]] = span
    return gains, spans


def _previous(values: np.ndarray) -> np.ndarray:
    """The value one row earlier, and 0 or False in the first row."""
    return np.r_[np.zeros(1, values.dtype), values[:-1]]


def _jumps(times: np.ndarray, rates: np.ndarray, spacing: float) -> np.ndarray:
    """Rates far above those of the last days, as when a meter is swapped or catches up."""
    rising = np.flatnonzero(rates > 0)
    times = times[rising]
    memory = max(JUMP_MEMORY, round(MIN_JUMP_MEMORY_ROWS * spacing))
    series = pd.Series(rates[rising], pd.to_datetime(times.round().astype(int), unit="s"))
    earlier_rates = series.rolling(f"{memory}s", min_periods=3, closed="left")
    usual_high = earlier_rates.quantile(JUMP_QUANTILE, "lower").to_numpy()
    history_seconds = times - times[np.searchsorted(times, times - memory)]
    max_jump = np.where(history_seconds > DAY_SECONDS / 2, MAX_JUMP, MAX_FIRST_DAY_JUMP)
    jump = np.zeros(len(rates), bool)
    jump[rising] = rates[rising] > max_jump * usual_high
    return jump


def require_no_counter(timestamps: np.ndarray, values: np.ndarray) -> None:
    """Refuse values that look like a counter's: sunlight falls about as often as it rises."""
    known = np.flatnonzero(~np.isnan(values[:JUDGED_ROWS]))
    if len(known) <= MIN_CHANGES:
        return
    # It takes about a day, with more than two rows a day, to see sunlight fall.
    if not MIN_JUDGED_SECONDS < np.ptp(timestamps[known]) < len(known) * DAY_SECONDS / 2:
        return
    values = values[known]
    rises = (np.diff(values) > 0).sum()
    fell = np.diff(values) < 0
    resets = (fell & (values[1:] < CLEAR_RESET_SHARE * values[:-1])).sum()
    # An ordinary series without its nights also rises all morning, but then sinks step by step.
    dips = fell.sum() - resets
    mostly_rises = rises >= max(MIN_CHANGES, MIN_RISES_PER_FALL * fell.sum())
    if mostly_rises and dips <= MAX_DIPS_PER_RISE * rises:
        raise HeliocastError(
            "The values only rise, apart from any resets, so they seem to be a running sum of "
            "energy. Give data.counter=true, or data.counter=false if they are not."
        )
