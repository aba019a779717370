"""Recognises a meter that counts a battery's output along with that of the modules.

Solar power lasts no longer than the sun is up, and falls gradually at dusk, even if the logger's
clock is wrong. A battery gives power for longer, or holds its level until it is switched off.

A cell is a short interval of one day, as in `Days`.
"""

import numpy as np

from heliocast.core.clock import MINUTE
from heliocast.data.checks.days import Days, earlier

# Each `_SHARE` is a fraction of the highest power of the last PEAK_DAYS.
PEAK_DAYS = 14
MIN_POWER_SHARE = 0.02  # less may be a meter's offset
MIN_EXTRA_HOURS = 2.0  # by this much the power must last longer than the sun is up
MAX_STARTS = 2  # in a day; noise starts and stops more often
MAX_STANDBY_SHARE = 0.01  # a reading further below zero is noise, not standby consumption
MIN_DISCHARGE_SHARE = 0.16  # a steady level must be this high before it is switched off
MAX_DISCHARGE_CHANGE = 0.1  # a level is steady if it changes by less than this fraction in a cell
MAX_SWITCH_STEP = 15 * MINUTE  # in longer cells, a tracker's dusk looks as sudden as a switch
# A battery shows on most of PROOF_DAYS consecutive days, whereas a meter's fault does not.
PROOF_DAYS = 21
MIN_DAYS = 3

WARNING = (
    "The meter gives power while the sun is down. This includes a battery: use the PV column, "
    "which measures the modules alone, as data.power."
)


def battery_days(days: Days) -> np.ndarray:
    """The days on which a battery seems to have given power, shape (days,)."""
    peak = np.fmax.reduce(earlier(days.peak, PEAK_DAYS, 0), axis=1)[:, None]
    is_on = days.values > MIN_POWER_SHARE * peak
    is_off = days.values <= MIN_POWER_SHARE * peak  # a gap is neither
    is_dark = days.cos_zenith == 0

    extra_hours = (is_on.sum(axis=1) - (~is_dark).sum(axis=1)) * days.step_hours
    starts = (is_off[:, :-1] & is_on[:, 1:]).sum(axis=1)
    is_noise = (starts > MAX_STARTS) | (days.values < -MAX_STANDBY_SHARE * peak).any(axis=1)
    outlasts_the_sun = (extra_hours >= MIN_EXTRA_HOURS) & ~is_noise

    # Look for four cells in a row: two at a steady level, any one, and a dark one without power.
    level = days.values[:, :-3]
    is_level = np.abs(days.values[:, 1:-2] - level) < MAX_DISCHARGE_CHANGE * level
    is_level &= level > MIN_DISCHARGE_SHARE * peak
    is_switched_off = (is_level & (is_off & is_dark)[:, 3:]).any(axis=1)
    return outlasts_the_sun | (is_switched_off & (days.step <= MAX_SWITCH_STEP))


def has_battery(days: Days) -> bool:
    """Whether most days of some weeks, or of a shorter series, show a battery."""
    if not days.shows_timing:
        return False
    measured = ~np.isnan(days.peak)
    shows_battery = battery_days(days)[measured]
    period = min(PROOF_DAYS, len(shows_battery))
    if period < MIN_DAYS:
        return False
    most_days = np.convolve(shows_battery, np.ones(period), "valid").max()
    return bool(most_days >= MIN_DAYS and most_days > period / 2)
