"""The series' days against the sun's, which exposes a wrong zone, longitude, label or clock."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.checks.days import Days
from heliocast.data.findings import Findings, dates, listing, runs
from heliocast.data.measurements.grid import TO_END
from heliocast.data.tables.timestamps import fixed_zone, offsets

MIN_NOON = np.sin(np.radians(10))
MIN_NIGHT = 3 * HOUR
MAX_OFFSET = 25  # W/m²
NOISE = 0.003  # of a day's peak
# Hours by which the measured days may lie off the sun's:
GROSS, WRONG, DOUBTFUL = 1.5, 0.75, 0.35
FEW_DAYS = 7
NEAR_GREENWICH = 20  # degrees, within which a wrong zone is likelier than a wrong sign
# An example for each winter offset from UTC, in hours.
SUMMER_TIME_ZONES = {
    -8: "America/Los_Angeles",
    -7: "America/Denver",
    -6: "America/Chicago",
    -5: "America/New_York",
    0: "Europe/London",
    1: "Europe/Berlin",
    2: "Europe/Athens",
    10: "Australia/Sydney",
    12: "Pacific/Auckland",
}


@dataclass(frozen=True)
class Lateness:
    """For each day, and NaN where it has too little light or night to tell.

    Attributes:
        hours: By which the middle between its dawn and dusk lies after the sun's.
        shorter: The hours by which it is shorter than the sun's day.
        whole: Whether no gap hides its dawn or dusk.
    """

    hours: np.ndarray
    shorter: np.ndarray
    whole: np.ndarray

    @property
    def sure(self) -> np.ndarray:
        """The part that clouds, shade and gaps cannot explain, for they only shorten a day."""
        doubt = np.abs(self.shorter) / 2
        return np.sign(self.hours) * (np.abs(self.hours) - doubt).clip(0)


def wrong_lateness(days: Days) -> float:
    """The hours from which a shift is more than a matter of the label."""
    return max(WRONG, 0.45 * (days.step / HOUR))


def daily_lateness(days: Days, is_power: bool) -> Lateness:
    per_day, hours, values = days.values.shape[1], days.step / HOUR, days.values
    if (short_gap := 30 * MINUTE // days.step) and np.isnan(values).any():
        values = pd.Series(values.ravel()).ffill(limit=short_gap).to_numpy().reshape(values.shape)
    angles = 2 * np.pi * np.arange(per_day) / per_day
    # Of the peak; brighter is simply day. A roof that faces away from the sun gets little more.
    twilight = 0.01 + (0.04 if is_power else 0.1) * hours

    def daylight(light: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        peak = np.fmax.reduce(light, axis=1, initial=1e-9)[:, None]
        lit = np.sqrt(np.nan_to_num((light / peak - NOISE) / twilight).clip(0, 1))
        return lit @ np.cos(angles) + 1j * (lit @ np.sin(angles)), lit.sum(axis=1) * hours

    offset = night_offset(days, 0 if is_power else MAX_OFFSET)
    measured, length = daylight(values - offset[:, None])
    expected, suns_length = daylight(days.clear_sky)
    night = (days.height == 0).sum(axis=1) >= MIN_NIGHT / days.step
    judged = night & (days.height.max(axis=1) > MIN_NOON) & (np.abs(measured) > 0.03 * per_day)
    judged &= days.peak > 3 * offset + 10 * days.noise
    judged &= np.abs(length - suns_length) < 0.5 * suns_length
    if not is_power:
        judged &= days.peak > 0.1 * days.clear_sky.max(axis=1)
    late = np.where(judged, np.angle(measured * expected.conj()) * 12 / np.pi, np.nan)
    missing = np.isnan(values)
    beside_gap = np.roll(missing, 1, axis=1) | np.roll(missing, -1, axis=1)
    cut = (beside_gap & (values > (0.1 + 0.25 * hours) * days.peak[:, None])).any(axis=1)
    whole = judged & ~cut & (np.abs(measured) > 0.7 * np.abs(expected))
    return Lateness(late, np.where(judged, suns_length - length, np.nan), whole)


def night_offset(days: Days, max_offset: float) -> np.ndarray:
    """The level at which a sensor rests, if only before dawn or after dusk. Twilight changes."""
    hourly = days.hourly
    unlit = (hourly.height < 0.01) | ((hourly.height < 0.05) & (hourly.values < max_offset))
    dark = np.where(unlit, hourly.values, np.nan)
    higher, lower = np.maximum(dark[:, 1:], dark[:, :-1]), np.minimum(dark[:, 1:], dark[:, :-1])
    rests = (lower > 0.7 * higher) & (higher < np.maximum(0.25 * days.peak, max_offset)[:, None])
    return np.maximum(higher.max(axis=1, where=rests, initial=0), days.floor)


def check_timing(
    days: Days, site: Site, source: Source, own_step: int, findings: Findings, site_stated: bool
) -> bool:
    """Report an error that lasts throughout, and say whether there is one.

    `source.timezone` is None where the timestamps carry offsets, and `site_stated` says that the
    longitude is the file's own.
    """
    late = daily_lateness(days, bool(source.power))
    known, wrong = ~np.isnan(late.hours), wrong_lateness(days)
    if known.sum() < 2:
        return False
    typical = _circular_median(late.hours[known])
    astray = np.abs((late.hours[known] - typical + 12) % 24 - 12)
    sure = np.quantile(np.abs(late.sure[known]), 0.75, method="lower")
    gross = min(abs(typical), sure / 0.7) >= max(GROSS, wrong) and np.quantile(astray, 0.8) < 1.5
    used = known if gross else late.whole
    if not gross:
        if used.sum() < 3:
            return False
        hours, typical = late.hours[used], float(np.median(late.hours[used]))
        steady = pd.Series(hours).rolling(11, center=True, min_periods=3).median()
        if np.quantile(np.sign(typical) * steady, 0.05) <= 0.4 * min(abs(typical), 1):
            return False
        # A roof's direction or its shade can move the middle by an hour, but lights no night.
        lenient = source.power or used.sum() < FEW_DAYS
        if abs(typical) < wrong or (lenient and sure < 0.7 * wrong):
            if source.power or used.sum() < 2 * FEW_DAYS or abs(typical) < DOUBTFUL:
                return False
            wrong = np.inf
    shift = (typical + 12) % 24 - 12
    fixes = _fixes(shift, days, used, site, source, own_step, site_stated)
    (findings.faults if abs(typical) >= wrong else findings.warnings).append(
        f"The measured days lie {_size(shift)} {'after' if shift > 0 else 'before'} the sun's at "
        f"longitude {site.longitude:g}, so the time zone, the longitude or the label is wrong. "
        f"Try {', or '.join(fixes)}."
    )
    return True


def describe_shifts(days: Days, source: Source, flagged: np.ndarray | None = None) -> str | None:
    """The periods in which the clock was off. `flagged` marks the days that have proved it."""
    late = daily_lateness(days, bool(source.power))
    proven = np.zeros(len(late.hours), bool) if flagged is None else flagged
    used = late.whole | proven
    if not proven.any() and (source.power or used.sum() < FEW_DAYS):
        return None
    hours, when, proven = late.hours[used], days.dates[used], proven[used]
    # Each change of the clock must explain this many days, and coarse days tell less.
    cost, periods, sizes = 1 + 0.5 * (days.step / HOUR), [], []
    seen = (hours + late.sure[used]) / 2 if source.power else hours
    for sign, way in ((1, "ahead"), (-1, "behind")):
        evidence = 2 * (sign * seen).clip(0, 1) - 1
        evidence[proven & (sign * hours > 0)] = 2 * cost + 0.1
        for first, stop in runs(_likeliest(evidence, cost)):
            sizes.append(float(np.median(hours[first:stop])))
            size = _size(sizes[-1], bool(source.power))
            periods.append((first, f"{size} {way} {dates(when[first], when[stop - 1])}"))
    shifts = listing((text for _, text in sorted(periods)), 6, "; ")
    return f"The clock seems {shifts}. {_clock_advice(source, sizes)}" if shifts else None


def _circular_median(hours: np.ndarray) -> float:
    mean = np.angle(np.exp(2j * np.pi * hours / 24).mean()) * 12 / np.pi
    return float(mean + np.median((hours - mean + 12) % 24 - 12))


def _likeliest(evidence: np.ndarray, cost: float) -> np.ndarray:
    """The split into days without and with a shift that the evidence favours (Viterbi)."""
    lead, leads = -cost, []
    for day in evidence.tolist():
        leads.append(lead + day)
        lead = min(max(leads[-1], -cost), cost)
    state, states = False, []
    for lead in reversed(leads):
        state = lead > (-cost if state else cost)
        states.append(state)
    return np.array(states[::-1], bool)


def _rounded(hours: float, parts: int, roughly: bool) -> float:
    """To the whole hour where that is near, else to one of its `parts`."""
    whole = round(hours)
    near = abs(hours - whole) < (0.45 if roughly else 0.3)
    return whole if whole and near else round(hours * parts) / parts


def _size(hours: float, roughly: bool = False) -> str:
    minutes = round(abs(_rounded(hours, 4, roughly)) * 60)
    return f"{minutes} minutes" if minutes % 60 else f"{minutes // 60} h ({minutes} minutes)"


def _clock_advice(source: Source, hours: list[float]) -> str:
    if min(map(abs, hours)) > GROSS:  # more than summer time explains
        return (
            "The logger may have been set to another zone, such as UTC. To use those days, "
            "export them again with the right timestamps."
        )
    if source.timezone is None:
        return (
            "If the offsets in the timestamps are wrong, give data.ignore_offset=true and the "
            "logger's zone as data.timezone."
        )
    seasons = set(offsets(source.timezone).values())
    if len(seasons) > 1:
        return f"If the logger ignores summer time, give data.timezone={fixed_zone(min(seasons))}."
    return "If the logger follows summer time, name its zone, as in data.timezone=Europe/Berlin."


def _fixes(
    late: float,
    days: Days,
    used: np.ndarray,
    site: Site,
    source: Source,
    own_step: int,
    site_stated: bool,
) -> list[str]:
    """Every single change of a setting that would put the days right, the likeliest first."""
    fixes, is_power = [], bool(source.power)
    for label, to_end in TO_END.items():
        moved = (to_end - TO_END[source.label or "end"]) * own_step / 3600
        if abs(late + moved) < min(0.4 if is_power else 0.25, abs(late) / 2):
            fixes.append(f"data.label={label}")
    fixes.append(_zone_fix(late, days, used, source))
    mirrored = abs((late - 2 * site.longitude / 15 + 12) % 24 - 12)
    near = abs(site.longitude) < NEAR_GREENWICH
    tolerance = abs(late - round(late)) + 0.1 if near else 0.6
    if mirrored < min(tolerance, abs(late) / 2) and not site_stated:
        fix = f"data.longitude={-site.longitude:g} (west is negative)"
        fixes.insert(len(fixes) if near else 0, fix)
    return fixes


def _zone_fix(late: float, days: Days, used: np.ndarray, source: Source) -> str:
    each = (daily_lateness(days, bool(source.power)).hours[used] - late + 12) % 24 - 12
    # What the logger's offset from UTC must have been on each day.
    zone = source.timezone or "UTC"
    wall = days.dates[used].tz_convert(zone).tz_localize(None)
    each = each + late + ((wall - days.dates[used].tz_convert(None)) / HOUR).to_numpy()
    by_month = [np.median(part) for part in np.array_split(each, len(each) // 20 + 1)]
    if np.ptp(by_month) > 0.7:
        winter = (round(min(by_month)) + 11) % 24 - 11
        zone = SUMMER_TIME_ZONES.get(winter, "Europe/Berlin")
        fix = f"a data.timezone with summer time, such as {zone}"
        if winter not in SUMMER_TIME_ZONES:
            fix += f" but with {fixed_zone(winter)} in winter"
    else:
        hours = _rounded(float(np.median(each)), 2, bool(source.power))
        fix = f"data.timezone={fixed_zone((hours + 11) % 24 - 11)}"
    if source.timezone is None:
        return f"data.ignore_offset=true with the logger's zone ({fix} if the offsets say UTC)"
    return fix
