"""The flags of a series: its limits, and the spans in which its sensor failed."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.sun import Site
from heliocast.data.checks import flags, symptoms
from heliocast.data.checks.changes import changes
from heliocast.data.checks.days import Days, by_days
from heliocast.data.checks.flags import DEAD, GOOD, MISSING, SCALE, Verdict
from heliocast.data.checks.peaks import known_peaks
from heliocast.data.checks.symptoms import Sensor, Symptom
from heliocast.data.daylight import Daylight
from heliocast.data.measurements import PeakHistory
from heliocast.data.periods import runs


@dataclass(frozen=True)
class SensorHealth:
    """`limits` judge single values and runs of them, and `faults` spans of a failing sensor.

    `shifted_days` marks the days of `sensor` that prove its clock wrong.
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
    """Judge a regular series in W/m² or kW, whose `edges` reach a day past it on each side.

    `trained` is the history that a model kept, and `modelled` says that no sensor measured it.
    """
    days = by_days(values, sun, edges, site)
    peaks, step = known_peaks(days, trained), days.step / days.parts
    if is_power:
        peak, spike = (_by_row(each, days, len(values)) for each in (peaks.known, peaks.spike))
        beyond = flags.impossible_power(values, sun, peak, spike)
        stuck = flags.stuck(values, sun, step, peak)
    else:
        beyond, stuck = flags.impossible_ghi(values, sun, step), flags.stuck(values, sun, step)
    sensor, faults = Sensor(_without(days, stuck), peaks, is_power), []
    if days.timed:
        faults = _verdicts([symptoms.straight_line(sensor)], len(values))
        sensor = Sensor(_without(sensor.days, *faults), peaks, is_power)
    signs = [symptoms.no_light(sensor), symptoms.another_unit(sensor), *symptoms.too_dim(sensor)]
    shifted = np.zeros(len(days.dates), bool)
    if days.timed:
        clock, levels = changes(sensor, modelled)
        signs += [clock, symptoms.restless_nights(sensor), *levels]
        shifted = (clock.bad & ~clock.good).reshape(days.values.shape)[:, -1]
    return SensorHealth(sensor, [beyond, stuck], faults + _verdicts(signs, len(values)), shifted)


def combined(
    values: np.ndarray, sun: Daylight, verdicts: list[Verdict]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position in FLAGS, and whether it is fit to be an input."""
    flag, missing = np.full(len(values), GOOD, np.int8), np.isnan(values)
    usable = ~missing
    for verdict in sorted(verdicts, key=lambda verdict: verdict.flag):
        flag[verdict.ever] = verdict.flag
        usable &= ~verdict.so_far
    for verdict in verdicts:
        if verdict.flag == DEAD:
            for first, stop in runs(verdict.ever):
                span = flag[first:stop]
                if _follows_the_sun(values[first:stop], sun.mean[first:stop]):
                    span[span == verdict.flag] = SCALE
    flag[missing] = MISSING
    return flag, usable


def _follows_the_sun(values: np.ndarray, height: np.ndarray) -> bool:
    """Tiny values that still do are in another unit."""
    known = ~np.isnan(values)
    values, height = values[known], height[known]
    if len(values) < 5 or not np.ptp(values) or not np.ptp(height):
        return False
    ranks = pd.DataFrame({"values": values, "height": height}).rank()
    return bool(ranks["values"].corr(ranks["height"]) > 0.7)


def _verdicts(signs: list[Symptom], rows: int) -> list[Verdict]:
    return [_verdict(sign, rows) for sign in signs if (sign.bad & ~sign.good).any()]


def _verdict(sign: Symptom, rows: int) -> Verdict:
    """A fault lasts from a bad cell until a good one. Hindsight moves its start back."""
    days, cell = sign.days, np.arange(len(sign.bad))
    bad, never = sign.bad & ~sign.good, 2**30
    last_bad, last_good = (
        np.maximum.accumulate(np.where(mask, cell, -never)) for mask in (bad, sign.good)
    )
    next_bad, next_good = (
        np.minimum.accumulate(np.where(mask, cell, never)[::-1])[::-1] for mask in (bad, sign.good)
    )
    so_far = (last_bad > last_good) & (cell - last_bad <= sign.hold // days.step)
    ever = so_far | ((next_bad < next_good) & (next_bad - cell < sign.reach // days.step))
    for _ in range(sign.lag):
        ever[:-1] |= ever[1:]
    # A cell's mean is known only with its last row.
    known = _to_rows(so_far, days.first + days.parts - 1, days.parts, rows)
    return Verdict(sign.flag, known, known | _to_rows(ever, days.first, days.parts, rows))


def _without(days: Days, *verdicts: Verdict) -> Days:
    """So that one fault does not raise the alarm of another."""
    for verdict in verdicts:
        spoilt = verdict.so_far[days.first + days.parts - 1 :: days.parts][: days.values.size]
        if spoilt.any():
            values = np.where(spoilt.reshape(days.values.shape), np.nan, days.values)
            days = replace(days, values=values)
    return days


def _by_row(by_day: np.ndarray, days: Days, rows: int) -> np.ndarray:
    return _to_rows(by_day, days.first, days.parts * days.values.shape[1], rows)


def _to_rows(values: np.ndarray, first: int, each: int, rows: int) -> np.ndarray:
    """Each of the values for `each` rows, from row `first` on."""
    spread = np.full(rows, False if values.dtype == bool else np.nan)
    repeated = values.repeat(each)[: rows - first]
    spread[first : first + len(repeated)] = repeated
    return spread
