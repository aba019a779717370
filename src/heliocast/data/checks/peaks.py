"""The highest level that a series had shown by each day, which the fault checks compare it with.

This peak only rises, and it is the one thing that the flags remember for longer than FLAG_MEMORY.
So a model saves its rises, and a live file starts from those that were known by its dates.
"""

from dataclasses import dataclass

import numpy as np

from heliocast.data.checks.days import Days, earlier
from heliocast.data.site_data import PeakHistory

WEEK_DAYS = 7
MIN_PEAK_OVER_NIGHT = 5  # a day's peak under this times the night's level and noise is no sunlight

# Each rise is the ratio of a new peak to the peak so far.
MIN_RISE = 1.05
SUDDEN_RISE = 1.6  # a rise this large within PROOF_DAYS counts only once it has lasted that long
PROOF_DAYS = 21
MAX_RISE = 8.0  # a higher value is in another unit
MAX_EARLY_RISE = 300.0  # in the first EARLY_DAYS, snow or winter can hide a plant's peak
EARLY_DAYS = 200
MAX_SPIKE = 3.0  # a value above this times both the peak and last week's level is a spike
MIN_DAYS_FOR_SPIKES = 28


@dataclass(frozen=True)
class Peaks:
    """Levels in the target's unit, shape (days,), each from the days before it alone.

    Attributes:
        known: The peak, and NaN until there is one.
        spike: The level above which a plant's reading is a spike.
        limit: The level above which not even an enlarged plant could explain a reading.
        history: Every rise, as the day's number since 1970 and the new peak.
    """

    known: np.ndarray
    spike: np.ndarray
    limit: np.ndarray
    history: PeakHistory


def known_peaks(days: Days, trained: PeakHistory) -> Peaks:
    """Follow the peak from day to day, together with the rises that a `trained` model saved."""
    day_numbers = days.dates.tz_convert(None).to_numpy("datetime64[D]").astype(int)
    if len(day_numbers):  # near the date line, the middles of two days may share a date in UTC
        day_numbers = day_numbers[0] + np.arange(len(day_numbers))
    night = MIN_PEAK_OVER_NIGHT * np.abs(days.night_level) + MIN_PEAK_OVER_NIGHT * days.night_noise
    daily_peak = np.where(days.peak > night, days.peak, 0)
    # A file that begins at dusk has a tiny first day, beside which all others would seem to be in
    # another unit. No peak is known before the second day, so this uses nothing from the future.
    lit_days = np.flatnonzero(daily_peak)
    if len(lit_days) > 1 and MAX_RISE * daily_peak[lit_days[0]] < daily_peak[lit_days[1]]:
        daily_peak[lit_days[0]] = 0
    last_week = np.sort(np.nan_to_num(earlier(daily_peak, WEEK_DAYS, 1)))
    week_highest = last_week[:, -1]
    week_level = last_week[:, -2]  # the second highest, so that one spike sets nothing
    level_before = np.nan_to_num(earlier(week_level, PROOF_DAYS, PROOF_DAYS)[:, 0])
    lasting_level = np.fmin(week_level, level_before)

    history = []
    saved_rises = list(trained)
    known = np.full(len(day_numbers), np.nan)
    limit = np.full(len(day_numbers), np.nan)
    peak = 0.0
    for day, number in enumerate(day_numbers.tolist()):
        while saved_rises and saved_rises[0][0] <= number:
            history.append(saved_rises.pop(0))
            peak = max(peak, history[-1][1])
        is_early = not history or number - history[0][0] < EARLY_DAYS
        max_rise = MAX_EARLY_RISE if is_early else MAX_RISE

        level = week_level[day]
        if level > MIN_RISE * peak > 0:
            proven = [value for since, value in history if since <= number - PROOF_DAYS]
            if level > SUDDEN_RISE * max(proven, default=history[0][1]):
                level = lasting_level[day]
        # A live file's first week is incomplete, and the model may have seen the rest of it.
        week_is_whole = day >= WEEK_DAYS or not trained
        in_another_unit = 0 < max_rise * peak < week_highest[day]
        if week_is_whole and level > MIN_RISE * peak and not in_another_unit:
            peak = float(level)
            history.append((number, peak))
        if peak:
            known[day] = peak
            limit[day] = max_rise * peak

    spike = limit
    if history:
        is_settled = day_numbers - history[0][0] >= MIN_DAYS_FOR_SPIKES
        settled_spike = np.minimum(MAX_SPIKE * np.maximum(known, week_level), limit)
        spike = np.where(is_settled, settled_spike, limit)
    return Peaks(known, spike, limit, (*history, *saved_rises))
