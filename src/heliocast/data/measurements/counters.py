"""Turns the readings of an energy counter into the energy of each interval. Times are seconds."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.daylight import daylight
from heliocast.data.findings import Findings, listing
from heliocast.data.measurements.grid import DAY_SECONDS, instant

RESET_SHARE = 0.9  # a fall to less than this share of the last reading is a reset, else a dip
JUMP_MEMORY = 3 * DAY_SECONDS
JUMP_QUANTILE = 0.97
MAX_JUMP = 10  # a rate above this times that quantile of the earlier rates is a jump
MAX_FIRST_DAY_JUMP = 200  # applies instead while the earlier rates may all be from a dawn
MIN_RATE_SECONDS = 300  # over less, a counter's last digit would look like a jump
COARSE_SHARE = 0.2  # a counter gets a note if its smallest rise is over this share of a large one
MIN_JUMP_MEMORY_ROWS = 30
ROUNDING_SHARE = 1e-12  # a change of less than this fraction of the reading is no change

# A reset is believed if its reading is small, or like the rise before it.
SMALL_RESET_SHARE = 0.1  # of the last reading
MAX_RESET_RISE = 3  # times the rate before
# After a false fall, the counter returns to its old count. A rise is taken for that return if it is
# this share of the fall, and this many times the rise before it.
RETURN_SHARE = 0.9
MIN_RETURN_RISE = 2

# Under a low sun, a rate cannot be far above those of full day.
LOW_SUN_SHARE = 0.25  # the sun is low where cos(zenith) is under this share of noon's
MAX_LOW_SUN_SECONDS = 3 * 3600  # a longer span may reach into the day
SUN_SPACING = 1800  # seconds
FULL_DAY_MEMORY = "14D"
FULL_DAY_QUANTILE = 0.85
MAX_LOW_SUN_JUMP = 2  # times that quantile of the earlier rates

# Recognising a counter that the user did not declare.
MIN_CHANGES = 12
JUDGED_ROWS = 50_000
MIN_JUDGED_SECONDS = 20 * 3600
CLEAR_RESET_SHARE = 0.5  # of the last reading
MIN_RISES_PER_FALL = 3
MAX_DIPS_PER_RISE = 0.03


def increments(
    timestamps: np.ndarray, readings: np.ndarray, site: Site, findings: Findings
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
    # When one of several inverters leaves a sum, what remains is no new energy.
    likely_gain = MAX_RESET_RISE * _previous(gain / span) * span
    partial_fall = reset & (now > SMALL_RESET_SHARE * before) & (now > likely_gain)
    stale = _shows_last_total(now, before, reset)
    returned |= _takes_back(times, gain, dip | partial_fall | failed_reading)
    unknown = dip | failed_reading | partial_fall | stale | (returned & (gain != 0))
    gain[reset] = now[reset]
    gain[unknown] = np.nan
    rates = gain / np.maximum(span, MIN_RATE_SECONDS)
    jump = _low_sun_jumps(times, span, rates, site)
    jump |= _jumps(times, np.where(jump, np.nan, rates), float(np.median(span)))
    gain[jump | (reset & _previous(jump | stale))] = np.nan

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


def _shows_last_total(now: np.ndarray, before: np.ndarray, reset: np.ndarray) -> np.ndarray:
    """The rows that leap to the total from before the last reset, as an inverter may on waking."""
    last_total = pd.Series(np.where(reset, before, np.nan)).ffill().to_numpy()
    return (now == last_total) & (before <= SMALL_RESET_SHARE * now) & (now > 0) & ~reset


def _takes_back(times: np.ndarray, gain: np.ndarray, false_fall: np.ndarray) -> np.ndarray:
    """For each `false_fall`, the first sudden rise of its size, if one comes within a day."""
    is_sudden = gain > MIN_RETURN_RISE * _previous(gain)
    returns = np.zeros(len(gain), bool)
    for fall in np.flatnonzero(false_fall):
        later = slice(fall + 1, np.searchsorted(times, times[fall] + DAY_SECONDS))
        is_as_large = gain[later] >= RETURN_SHARE * -gain[fall]
        if is_as_large.any():
            row = later.start + is_as_large.argmax()
            returns[row] |= is_sudden[row]
    return returns


def _low_sun_jumps(
    times: np.ndarray, span: np.ndarray, rates: np.ndarray, site: Site
) -> np.ndarray:
    """Rates at dawn, at dusk or at night that even full day does not give."""
    rising = np.flatnonzero(rates > 0)
    jump = np.zeros(len(rates), bool)
    if not len(rising):
        return jump
    series = pd.Series(rates[rising], pd.to_datetime(times[rising], unit="s"))
    earlier_rates = series.rolling(FULL_DAY_MEMORY, min_periods=3, closed="left")
    full_day = earlier_rates.quantile(FULL_DAY_QUANTILE, "lower").to_numpy()
    jump[rising] = rates[rising] > MAX_LOW_SUN_JUMP * full_day
    jump &= (span <= MAX_LOW_SUN_SECONDS) & (times - times[rising[0]] > DAY_SECONDS / 2)
    if jump.any():
        jump[jump] = _is_low_sun((times - span / 2)[jump], site)
    return jump


def _is_low_sun(times: np.ndarray, site: Site) -> np.ndarray:
    """Whether the sun is down at each of the sorted `times`, or low for that day."""
    edges = np.arange(round(times[0]) - DAY_SECONDS, times[-1] + DAY_SECONDS, SUN_SPACING)
    sun = pd.Series(daylight(site, pd.to_datetime(edges, unit="s", utc=True)).mean)
    noon = sun.rolling(DAY_SECONDS // SUN_SPACING, center=True, min_periods=1).max()
    return (sun <= LOW_SUN_SHARE * noon).to_numpy()[np.searchsorted(edges, times) - 1]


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
    """Refuse values that mostly rise, as a counter's do. Sunlight falls as often as it rises."""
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
