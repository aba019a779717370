"""The peak that a series had shown by each day, as the yardstick of its flags.

It only rises, and it is the one thing that the flags remember for longer than FLAG_MEMORY. So a
model keeps its rises, and a live file starts from those that were known by its dates.
"""

from dataclasses import dataclass

import numpy as np

from heliocast.data.checks.days import Days, earlier
from heliocast.data.site_data import PeakHistory

MIN_RISE = 1.05
SUDDEN_RISE = 1.6  # within PROOF_DAYS; it counts only once it has lasted that long
PROOF_DAYS = 21
# Times the peak, beyond which a value is in another unit. Snow or winter can hide a new plant's
# peak almost wholly, but not for SEASONED_DAYS.
MAX_RISE, MAX_EARLY_RISE = 8.0, 300.0
SEASONED_DAYS = 200
MAX_SPIKE = 3.0  # times the peak, and times the last week's
SETTLED_DAYS = 28


@dataclass(frozen=True)
class Peaks:
    """For each day, from the days before it alone, and NaN until there is a peak.

    Attributes:
        known: The peak, in the target's unit.
        spike: What a plant cannot reach all of a sudden.
        limit: What no extension of the plant could explain.
    """

    known: np.ndarray
    spike: np.ndarray
    limit: np.ndarray
    history: PeakHistory


def known_peaks(days: Days, trained: PeakHistory) -> Peaks:
    numbers = days.dates.tz_convert(None).to_numpy("datetime64[D]").astype(int)
    if len(numbers):  # near the date line, the middles of two days may share a date in UTC
        numbers = numbers[0] + np.arange(len(numbers))
    sunlike = days.peak > 5 * np.abs(days.night_level) + 5 * days.night_noise
    week = np.sort(np.nan_to_num(earlier(np.where(sunlike, days.peak, 0), 7, 1)))
    # The second highest, so that one spike sets nothing.
    highest, reached = week[:, -1], week[:, -2]
    lasting = np.fmin(reached, np.nan_to_num(earlier(reached, PROOF_DAYS, PROOF_DAYS)[:, 0]))

    history, waiting = [], list(trained)
    known, limit = np.full((2, len(numbers)), np.nan)
    peak = 0.0
    for day, number in enumerate(numbers.tolist()):
        while waiting and waiting[0][0] <= number:
            history.append(waiting.pop(0))
            peak = max(peak, history[-1][1])
        seasoned = history and number - history[0][0] >= SEASONED_DAYS
        rise = MAX_RISE if seasoned else MAX_EARLY_RISE
        new = reached[day]
        if new > MIN_RISE * peak > 0:
            older = [value for since, value in history if since <= number - PROOF_DAYS]
            new = lasting[day] if new > SUDDEN_RISE * max(older, default=history[0][1]) else new
        # The first week of a live file is not whole, and the model may have seen the rest of it.
        whole = day >= 7 or not trained
        if whole and new > MIN_RISE * peak and not 0 < rise * peak < highest[day]:
            peak = float(new)
            history.append((number, peak))
        if peak:
            known[day], limit[day] = peak, rise * peak
    settled = numbers - history[0][0] >= SETTLED_DAYS if history else False
    spike = np.where(settled, np.minimum(MAX_SPIKE * np.maximum(known, reached), limit), limit)
    return Peaks(known, spike, limit, (*history, *waiting))
