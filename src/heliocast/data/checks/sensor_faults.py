"""Finds the rows of a series in which its sensor or meter failed.

`judge` runs every check: those of single values in `flags`, the signs of failure in `symptoms`,
and the comparison with the sensor's usual days in `unusual_days`. `combined` then gives each row
one flag.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.sun import Site
from heliocast.data.checks import flags, symptoms
from heliocast.data.checks.days import Days, by_days
from heliocast.data.checks.flags import (
    CLOCK,
    DEAD,
    GOOD,
    IMPOSSIBLE,
    INTERPOLATED,
    MISSING,
    OUTAGE,
    SCALE,
    STUCK,
    Verdict,
)
from heliocast.data.checks.peaks import known_peaks
from heliocast.data.checks.symptoms import Sensor, Symptom
from heliocast.data.checks.unusual_days import clock_and_level_symptoms
from heliocast.data.daylight import Daylight
from heliocast.data.findings import runs
from heliocast.data.site_data import PeakHistory

# Tiny values whose rank correlation with the sun's height is above this are in another unit, so
# they are flagged `scale` instead of `dead`.
MIN_SUN_CORRELATION = 0.7
MIN_CORRELATION_ROWS = 5
FAR_AWAY_CELLS = 2**30  # stands for "no such cell"


@dataclass(frozen=True)
class SensorHealth:
    """What `judge` found.

    Attributes:
        sensor: The series by days, without its stuck and interpolated values.
        limits: The verdicts on impossible and on stuck values.
        faults: The verdicts on periods of failure. They presume that the settings are right.
        shifted_days: The days that prove the logger's clock wrong, shape (days,).
    """

    sensor: Sensor
    limits: list[Verdict]
    faults: list[Verdict]
    shifted_days: np.ndarray


def judge(
    values: np.ndarray,
    sun: Daylight,
    edges: pd.DatetimeIndex,
    site: Site,
    is_power: bool,
    trained: PeakHistory = (),
    modelled: bool = False,
) -> SensorHealth:
    """Run every check for a failing sensor on a regular series.

    Args:
        values: GHI in W/m² or power in kW, and NaN in gaps, shape (rows,).
        sun: The sun's height in the same rows.
        edges: The intervals' edges, to a day past the data on each side, shape (rows + 1,).
        trained: The peaks that a model remembers from its training data.
        modelled: Whether the values come from a satellite or a weather model.
    """
    row_count = len(values)
    days = by_days(values, sun, edges, site)
    step = days.step / days.rows_per_cell
    peaks = known_peaks(days, trained)
    if is_power:
        peak = _days_to_rows(peaks.known, days, row_count)
        spike = _days_to_rows(peaks.spike, days, row_count)
        impossible = flags.impossible_power(values, sun, peak, spike)
        stuck = flags.stuck(values, sun, step, peak)
    else:
        impossible = flags.impossible_ghi(values, sun, step)
        stuck = flags.stuck(values, sun, step)

    # Stuck and interpolated values are blanked, so that they raise no other alarm.
    sensor = Sensor(_blanked(days, [stuck]), peaks, is_power)
    faults = []
    if days.shows_timing:
        faults = _verdicts([symptoms.straight_line(sensor)], row_count)
        sensor = Sensor(_blanked(sensor.days, faults), peaks, is_power)

    found = [symptoms.another_unit(sensor)]
    levels = [symptoms.no_light(sensor), *symptoms.too_dim(sensor)]
    shifted_days = np.zeros(len(days.dates), bool)
    if days.shows_timing:
        clock, changed_levels = clock_and_level_symptoms(sensor, modelled)
        found += [clock, symptoms.noisy_nights(sensor)]
        levels += changed_levels
        shifted_days = clock.proven.reshape(days.values.shape)[:, -1]
    faults += _verdicts(found, row_count)
    level_faults = _verdicts(levels, row_count)
    if is_power:
        faults, level_faults = _as_plant_state(faults, level_faults, row_count)
    return SensorHealth(sensor, [impossible, stuck], faults + level_faults, shifted_days)


def combined(
    values: np.ndarray, sun: Daylight, verdicts: list[Verdict]
) -> tuple[np.ndarray, np.ndarray]:
    """Merge the verdicts into one flag for each row.

    Returns:
        Each row's position in FLAGS, judged with hindsight; and whether the row may be a model's
        input, judged from the past alone.
    """
    missing = np.isnan(values)
    flag = np.full(len(values), GOOD, np.int8)
    usable = ~missing
    for verdict in sorted(verdicts, key=lambda verdict: verdict.flag):
        flag[verdict.with_hindsight] = verdict.flag
        usable &= ~verdict.from_past
    for verdict in verdicts:
        if verdict.flag != DEAD:
            continue
        for first, stop in runs(verdict.with_hindsight):
            if _follows_the_sun(values[first:stop], sun.mean[first:stop]):
                period = flag[first:stop]
                period[period == DEAD] = SCALE
    flag[missing] = MISSING
    return flag, usable


def _as_plant_state(
    faults: list[Verdict], levels: list[Verdict], row_count: int
) -> tuple[list[Verdict], list[Verdict]]:
    """Let a meter's unusual `levels` remain inputs, since the plant's state is inferred from them.

    While the plant is down, the little that its meter reads proves nothing of the clock.
    """
    never = np.zeros(row_count, bool)
    is_down = np.any([never, *(each.from_past for each in levels if each.flag == OUTAGE)], axis=0)
    faults = [
        Verdict(CLOCK, each.from_past & ~is_down, each.with_hindsight & ~is_down)
        if each.flag == CLOCK
        else each
        for each in faults
    ]
    return faults, [replace(each, from_past=never) for each in levels]


def unread(verdicts: list[Verdict]) -> np.ndarray:
    """The rows that hold no real reading (impossible, interpolated or stuck), by the past alone."""
    masks = [each.from_past for each in verdicts if each.flag in (IMPOSSIBLE, INTERPOLATED, STUCK)]
    return np.any(masks, axis=0)


def _follows_the_sun(values: np.ndarray, cos_zenith: np.ndarray) -> bool:
    present = ~np.isnan(values)
    values = values[present]
    cos_zenith = cos_zenith[present]
    if len(values) < MIN_CORRELATION_ROWS or not np.ptp(values) or not np.ptp(cos_zenith):
        return False
    correlation = pd.Series(values).rank().corr(pd.Series(cos_zenith).rank())
    return bool(correlation > MIN_SUN_CORRELATION)


def _verdicts(found: list[Symptom], row_count: int) -> list[Verdict]:
    return [_verdict(symptom, row_count) for symptom in found if symptom.proven.any()]


def _verdict(symptom: Symptom, row_count: int) -> Verdict:
    """The rows of a fault: from a bad cell until a good one. Hindsight moves its start back."""
    days = symptom.days
    cell = np.arange(len(symptom.bad))
    last_bad = _last_true(symptom.proven)
    next_bad = _next_true(symptom.proven)
    ongoing = (last_bad > _last_true(symptom.good)) & (cell - last_bad <= symptom.hold // days.step)
    coming = (next_bad < _next_true(symptom.good)) & (next_bad - cell < symptom.reach // days.step)
    faulty = ongoing | coming
    for _ in range(symptom.lag):
        faulty[:-1] |= faulty[1:]

    # A cell's mean is known only with its last row.
    last_row = days.first_row + days.rows_per_cell - 1
    from_past = _to_rows(ongoing, last_row, days.rows_per_cell, row_count)
    with_hindsight = _to_rows(faulty, days.first_row, days.rows_per_cell, row_count)
    return Verdict(symptom.flag, from_past, from_past | with_hindsight)


def _last_true(mask: np.ndarray) -> np.ndarray:
    """For each cell, the position of the last true one up to it."""
    return np.maximum.accumulate(np.where(mask, np.arange(len(mask)), -FAR_AWAY_CELLS))


def _next_true(mask: np.ndarray) -> np.ndarray:
    """For each cell, the position of the first true one from it on."""
    positions = np.where(mask, np.arange(len(mask)), FAR_AWAY_CELLS)
    return np.minimum.accumulate(positions[::-1])[::-1]


def _blanked(days: Days, verdicts: list[Verdict]) -> Days:
    """The days with NaN in the cells that were known to be faulty at their end."""
    last_rows = slice(days.first_row + days.rows_per_cell - 1, None, days.rows_per_cell)
    for verdict in verdicts:
        faulty = verdict.from_past[last_rows][: days.values.size]
        if faulty.any():
            values = np.where(faulty.reshape(days.values.shape), np.nan, days.values)
            days = replace(days, values=values)
    return days


def _days_to_rows(by_day: np.ndarray, days: Days, row_count: int) -> np.ndarray:
    return _to_rows(by_day, days.first_row, days.rows_per_cell * days.cells_per_day, row_count)


def _to_rows(values: np.ndarray, first_row: int, rows_each: int, row_count: int) -> np.ndarray:
    """Repeat each value for `rows_each` rows, from `first_row` on. Other rows are NaN or False."""
    by_row = np.full(row_count, False if values.dtype == bool else np.nan)
    repeated = values.repeat(rows_each)[: row_count - first_row]
    by_row[first_row : first_row + len(repeated)] = repeated
    return by_row
