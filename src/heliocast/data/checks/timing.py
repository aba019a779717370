"""The series' days against the sun's, which exposes a wrong zone, longitude, label or clock."""

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.checks.days import Days
from heliocast.data.findings import Findings, listing
from heliocast.data.grid.placement import TO_END
from heliocast.data.periods import dates, runs
from heliocast.data.reading.zones import fixed_zone, offsets

COARSEST_STEP = 3 * HOUR
LOWEST_NOON = np.sin(np.radians(10))
SHORTEST_NIGHT = 3 * HOUR
NOISE = 2.0  # W/m²
# Hours by which the measured days may lie off the sun's:
GROSS, WRONG, DOUBTFUL = 2.0, 0.75, 0.35
FEW_DAYS = 7


def check_timing(days: Days, site: Site, source: Source, own_step: int, findings: Findings) -> None:
    if days.step > COARSEST_STEP:
        return
    late, whole = daily_lateness(days)
    known = ~np.isnan(late)
    if known.sum() < 2:
        return
    # Where every day is cut off, by an empty night or a timer, only a gross error can be seen.
    rough = _circular_median(late[known])
    if abs(rough) >= (GROSS if whole.any() else 1.5 * GROSS):
        astray = np.abs((late[known] - rough + 12) % 24 - 12)
        if np.quantile(astray, 0.8) < 1.5:
            findings.faults.append(_constant_shift(rough, site, source, own_step, late[known]))
            return
    late, when = late[whole], days.dates[whole]
    if len(late) < FEW_DAYS:
        return
    steady = pd.Series(late).rolling(11, center=True, min_periods=6).median().to_numpy()
    typical = float(np.median(late))
    throughout = np.quantile(np.sign(typical) * steady, 0.05) > 0.4 * min(abs(typical), 1)
    if throughout and abs(typical) >= (DOUBTFUL if len(late) >= 2 * FEW_DAYS else WRONG):
        sentence = _constant_shift(typical, site, source, own_step, late)
        (findings.faults if abs(typical) >= WRONG else findings.warnings).append(sentence)
    elif shifts := _shifted_periods(late, when, days.step):
        findings.warn(f"The clock seems {listing(shifts, 6, '; ')}. {_clock_advice(source)}")


def daily_lateness(days: Days) -> tuple[np.ndarray, np.ndarray]:
    """Hours by which each measured day lies after the sun's, and which days have no telling gap.

    A day's middle is taken halfway between its dawn and dusk, which clouds move alike.
    """
    per_day = days.ghi.shape[1]
    ghi = days.ghi
    if (short_gap := 30 * MINUTE // days.step) and np.isnan(ghi).any():
        ghi = pd.Series(ghi.ravel()).ffill(limit=short_gap).to_numpy().reshape(ghi.shape)
    night_offset = np.quantile(np.nan_to_num(ghi), 0.1, axis=1, method="lower")
    floor = np.fmin(night_offset, 0.05 * days.peak).clip(0)
    angles = 2 * np.pi * np.arange(per_day) / per_day
    twilight = 0.01 + 0.1 * (days.step / HOUR)  # of the peak; brighter is simply day

    def middle(values: np.ndarray) -> np.ndarray:
        peak = np.fmax.reduce(values, axis=1, initial=1)[:, None]
        lit = np.sqrt(np.nan_to_num((values - NOISE) / (twilight * peak)).clip(0, 1))
        return lit @ np.cos(angles) + 1j * (lit @ np.sin(angles))

    measured, expected = middle(ghi - floor[:, None]), middle(days.clear_sky)
    night = (days.height == 0).sum(axis=1) >= SHORTEST_NIGHT / days.step
    judged = night & (days.height.max(axis=1) > LOWEST_NOON) & (np.abs(measured) > 0.03 * per_day)
    judged &= days.peak > 0.1 * days.clear_sky.max(axis=1)
    late = np.where(judged, np.angle(measured * expected.conj()) * 12 / np.pi, np.nan)
    missing = np.isnan(ghi)
    beside_gap = np.roll(missing, 1, axis=1) | np.roll(missing, -1, axis=1)
    dawn_level = 0.1 + 0.25 * days.step / HOUR
    cut = (beside_gap & (ghi > dawn_level * days.peak[:, None])).any(axis=1)
    return late, judged & ~cut & (np.abs(measured) > 0.7 * np.abs(expected))


def _circular_median(hours: np.ndarray) -> float:
    mean = np.angle(np.exp(2j * np.pi * hours / 24).mean()) * 12 / np.pi
    return float(mean + np.median((hours - mean + 12) % 24 - 12))


def _shifted_periods(late: np.ndarray, when: pd.DatetimeIndex, step: pd.Timedelta) -> list[str]:
    # Each change of the clock must explain this many days, and coarse days tell less.
    cost, periods = 1 + 0.5 * (step / HOUR), []
    for sign, way in ((1, "ahead"), (-1, "behind")):
        for first, stop in runs(_shifted(sign * late, cost)):
            size = _size(float(np.median(late[first:stop])))
            periods.append((first, f"{size} {way} {dates(when[first], when[stop - 1])}"))
    return [text for _, text in sorted(periods)]


def _shifted(late: np.ndarray, cost: float) -> np.ndarray:
    """The likeliest split into days on time and days an hour or more late (Viterbi)."""
    evidence = 2 * late.clip(0, 1) - 1
    lead, leads = -cost, []
    for day in evidence.tolist():
        leads.append(lead + day)
        lead = min(max(leads[-1], -cost), cost)
    state, states = False, []
    for lead in reversed(leads):
        state = lead > (-cost if state else cost)
        states.append(state)
    return np.array(states[::-1])


def _rounded(hours: float) -> float:
    """To the whole hour where that is near, else to the quarter."""
    whole = round(hours)
    return whole if whole and abs(hours - whole) < 0.25 else round(hours * 4) / 4


def _size(hours: float) -> str:
    minutes = round(abs(_rounded(hours)) * 60)
    return f"{minutes} minutes" if minutes % 60 else f"{minutes // 60} h ({minutes} minutes)"


def _clock_advice(source: Source) -> str:
    if source.timezone is None:
        return "Check the offsets that the stamps carry."
    seasons = set(offsets(source.timezone).values())
    if len(seasons) > 1:
        return f"If the logger ignores summer time, give data.timezone={fixed_zone(min(seasons))}."
    return "If the logger follows summer time, name its zone, as in data.timezone=Europe/Berlin."


def _constant_shift(
    late: float, site: Site, source: Source, own_step: int, each: np.ndarray
) -> str:
    """What is wrong, and every single change of a setting that would put it right."""
    late, mends = (late + 12) % 24 - 12, []
    mirrored = abs((late - 2 * site.longitude / 15 + 12) % 24 - 12)
    if mirrored < min(0.6, abs(late) / 2):
        mends.append(f"data.longitude={-site.longitude:g} (west is negative)")
    for label, to_end in TO_END.items():
        moved = (to_end - TO_END[source.label or "end"]) * own_step / 3600
        if abs(late + moved) < min(0.25, abs(late) / 2):
            mends.append(f"data.label={label}")
    if source.timezone is None:
        mends.append("other offsets in the stamps, if these are really local times")
    elif np.ptp([np.median(part) for part in np.array_split(each, len(each) // 20 + 1)]) > 0.7:
        mends.append("a data.timezone with summer time, such as Europe/Berlin")
    else:
        hours = min(offsets(source.timezone).values()) + round(2 * late) / 2
        mends.append(f"data.timezone={fixed_zone((hours + 11) % 24 - 11)}")
    return (
        f"The measured days lie {_size(late)} {'after' if late > 0 else 'before'} the sun's at "
        f"longitude {site.longitude:g}, so the time zone, the longitude or the label is wrong. "
        f"Try {', or '.join(mends)}."
    )
