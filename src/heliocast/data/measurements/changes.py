"""Logs that have a row only when the value changes, so that a time without rows means "as before".

Such a time is called a silence here. The rows can be evenly spaced, where a sensor is polled at a
steady rate. Times are in seconds.
"""

import numpy as np
import pandas as pd

SILENCE_STEPS = 1.5  # rows more steps apart than this have a silence between them
MAX_SILENCE_SECONDS = 1800  # a longer silence may be a night
MIN_HELD_SILENCES = 3
MIN_SILENCES_PER_REPEAT = 3
MAX_ONE_DIGIT = 1.5  # a change under this times the smallest is in the last digit alone
JUDGED_ROWS = 50_000  # only this many of the latest rows are looked at
DECIMALS = 9

# An inverter's limit.
LIMIT_MEMORY = "7D"
LIMIT_TOLERANCE = 0.01  # a power within this fraction of the limit is at the limit
MIN_REST_SECONDS = 900  # a silence this long shows that the plant rests at that level
ROUND_DIGITS = 2  # a round number has this many significant digits, as 800 W or 4.6 kW
ROWS_BEFORE_ROUND = 3  # a round value stands out if this many rows before it are not round


def is_log_of_changes(timestamps: np.ndarray, values: np.ndarray, widths: np.ndarray) -> bool:
    """Whether rows are left out where the value stood still. `widths` are the rows' steps.

    Such a log is silent where a regular one would repeat itself: at its highest value, and before
    a change in the last digit alone.
    """
    values = values[-JUDGED_ROWS:]
    distances = np.diff(timestamps[-JUDGED_ROWS:])
    changes = np.abs(np.diff(values)).round(DECIMALS)
    if not (changes > 0).any():
        return False
    is_silence = distances > SILENCE_STEPS * widths[-JUDGED_ROWS:][1:]
    by_last_digit = (changes > 0) & (changes < MAX_ONE_DIGIT * changes[changes > 0].min())
    at_highest = values[:-1] >= (1 - LIMIT_TOLERANCE) * np.nanmax(values)
    held = is_silence & (at_highest | (by_last_digit & (distances <= MAX_SILENCE_SECONDS)))
    repeats = ~is_silence & (distances >= 1) & (changes == 0) & (values[1:] != 0)
    return bool(held.sum() >= max(MIN_HELD_SILENCES, MIN_SILENCES_PER_REPEAT * repeats.sum()))


def at_limit(timestamps: np.ndarray, power: np.ndarray, inverter_kw: float | None) -> np.ndarray:
    """The rows in which a plant is at its inverter's limit, judged from the past alone.

    The limit is the given one, or the week's highest `power` (in kW) if the plant has rested at it
    before, or if it is a round number among others that are not.
    """
    times = pd.to_datetime(timestamps, unit="s")

    def reaches_highest(levels: np.ndarray) -> np.ndarray:
        highest = pd.Series(levels, times).rolling(LIMIT_MEMORY).max().to_numpy()
        return (power > 0) & (np.abs(power - highest) <= LIMIT_TOLERANCE * highest)

    ends_rest = np.diff(timestamps, prepend=np.nan) >= MIN_REST_SECONDS
    rested_at = np.where(ends_rest, np.r_[np.nan, power[:-1]], np.nan)
    is_round = pd.Series(_is_round(power))
    round_before = is_round.rolling(ROWS_BEFORE_ROUND, closed="left").sum()
    stands_out = (is_round & (round_before == 0)).to_numpy()
    found = reaches_highest(power) & (reaches_highest(rested_at) | stands_out)
    if inverter_kw:
        found |= power >= (1 - LIMIT_TOLERANCE) * inverter_kw
    return found


def _is_round(values: np.ndarray) -> np.ndarray:
    positive = np.where(values > 0, values, np.nan)
    digits = positive / 10 ** (np.floor(np.log10(positive)) - ROUND_DIGITS + 1)
    return np.abs(digits - digits.round()) < 10.0**-DECIMALS
