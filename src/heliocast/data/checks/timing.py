"""Compares measured dawn and dusk with the sun's, to find a wrong zone, longitude, label or clock.

`daily_lateness` measures by how many hours each day's light lies after the sun's. `check_timing`
reports a shift that lasts throughout, which is a wrong setting. `describe_shifts` lists the periods
in which the logger's clock was off.

The label says whether a timestamp marks the start, the middle or the end of its interval. A cell is
a short interval of one day, as in `Days`. A constant that ends in `_PER_STEP_HOUR` is multiplied by
a cell's length in hours.
"""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from heliocast.core.clock import HOUR, MINUTE
from heliocast.core.sun import Site
from heliocast.data.checks.battery import battery_days
from heliocast.data.checks.days import Days
from heliocast.data.findings import Findings, dates, listing, runs
from heliocast.data.measurements.grid import TO_END
from heliocast.data.read_spec import ReadSpec
from heliocast.data.tables.timestamps import fixed_zone, offsets

Hours = TypeVar("Hours", float, np.ndarray)

# Sizes of a shift.
GROSS_SHIFT_HOURS = 1.5  # more than summer time explains
WRONG_SHIFT_HOURS = 0.75
WRONG_SHIFT_STEPS = 0.45  # the same as a fraction of a cell, for coarse data
DOUBTFUL_SHIFT_HOURS = 0.35

# A shift that lasts throughout.
FEW_DAYS = 7
SURE_QUANTILE = 0.75  # this quantile of `Lateness.sure_hours` is the shift that is beyond doubt
MIN_SURE_SHARE = 0.7  # it must be at least this share of the shift
AGREEING_SHARE = 0.8  # this share of the days must lie within MAX_SCATTER_HOURS of a gross shift
MAX_SCATTER_HOURS = 1.5
SMOOTHING_DAYS = 11
LAPSE_SHARE = 0.05  # on this share of the days, a lasting shift may fall below MIN_LASTING_SHARE
MIN_LASTING_SHARE = 0.4  # a share of the shift, or of one hour if that is less

# Periods with a shifted clock. A day gives evidence from -1 (on time) to 1 (an hour off).
CHANGE_COST_PER_STEP_HOUR = 0.5  # a change of the clock costs 1 plus this, as coarse days tell less
PROOF_MARGIN = 0.1  # a day that proves a shift outweighs the two changes around it by this much

# Telling day from night. Shares are of the day's peak.
NOISE_SHARE = 0.003
TWILIGHT_SHARE = 0.01  # brighter is full day
GHI_TWILIGHT_PER_STEP_HOUR = 0.1  # added to that, because a long interval mixes dawn with day
POWER_TWILIGHT_PER_STEP_HOUR = 0.04  # a roof that faces away from the sun gets little more
MAX_FILLED_GAP = 30 * MINUTE
GAP_EDGE_SHARE = 0.1  # a brighter value beside a gap means that the gap may hide dawn or dusk
GAP_EDGE_PER_STEP_HOUR = 0.25
ABRUPT_SHARE = 0.05  # the first or last cell of a day's sunlight is dimmer
ABRUPT_PER_STEP_HOUR = 0.25
MAX_HELD_SHARE = 0.95  # a higher reading that repeats is the inverter's limit

# Days whose timing can be judged.
MIN_NOON_COS_ZENITH = np.sin(np.radians(10))
MIN_NIGHT = 3 * HOUR
MIN_LIT_SHARE = 0.03  # this share of the day's cells must be lit
MIN_PEAK_OVER_OFFSET = 3
MIN_PEAK_OVER_NOISE = 10
MAX_LENGTH_ERROR = 0.5  # the measured day's length may differ from the sun's by this fraction
MIN_PEAK_INDEX = 0.1  # the day's peak over the clear-sky peak
MIN_COMPLETE_SHARE = 0.7  # a complete day shows this share of the sun's daylight

# A sensor's offset at night.
MAX_OFFSET = 25  # W/m²
MAX_OFFSET_SHARE = 0.25  # of the day's peak
NIGHT_COS_ZENITH = 0.01
TWILIGHT_COS_ZENITH = 0.05
MIN_RESTING_RATIO = 0.7  # the lower of two hours in a row over the higher

# Suggesting a fix. A tolerance is the shift that may be left after it.
GHI_LABEL_TOLERANCE_HOURS = 0.25
POWER_LABEL_TOLERANCE_HOURS = 0.4
LONGITUDE_TOLERANCE_HOURS = 0.6
NEAR_GREENWICH_DEGREES = 20  # this near, a wrong zone is likelier than a longitude's wrong sign
GREENWICH_MARGIN_HOURS = 0.1  # the sign is still suggested there if it fits this much worse
GHI_ROUNDING_HOURS = 0.3  # a shift this near to a whole hour is rounded to it
POWER_ROUNDING_HOURS = 0.45
SEASON_DAYS = 20
SUMMER_TIME_SPREAD_HOURS = 0.7  # a larger difference between seasons suggests summer time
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
    """Each day's timing, shape (days,). NaN where there is too little light or night to tell.

    Attributes:
        hours: The hours by which the middle between measured dawn and dusk lies after the sun's.
        shorter: The hours by which the measured day is shorter than the sun's.
        complete: Whether the day was judged, and no gap hides its dawn or dusk.
        abrupt: Whether its light was switched on or off in the dark, as sunlight never is.
    """

    hours: np.ndarray
    shorter: np.ndarray
    complete: np.ndarray
    abrupt: np.ndarray

    @property
    def dawn(self) -> np.ndarray:
        """The hours by which the light begins after the sun's."""
        return self.hours + self.shorter / 2

    @property
    def dusk(self) -> np.ndarray:
        """The hours by which the light ends after the sun's."""
        return self.hours - self.shorter / 2

    @property
    def sure_hours(self) -> np.ndarray:
        """The part of `hours` that clouds, shade and gaps cannot explain by shortening the day."""
        doubt = np.abs(self.shorter) / 2
        return np.sign(self.hours) * (np.abs(self.hours) - doubt).clip(0)


def check_timing(
    days: Days, site: Site, spec: ReadSpec, own_step: int, findings: Findings, site_stated: bool
) -> bool:
    """Report a shift against the sun that lasts throughout, and return whether there is one.

    Args:
        spec: How the series was read. Its `timezone` is None if the timestamps carry offsets.
        own_step: The file's step in seconds.
        site_stated: Whether the longitude is the file's own, so that its sign is not in doubt.
    """
    is_power = bool(spec.power)
    lateness = daily_lateness(days, is_power)
    judged = ~np.isnan(lateness.hours)
    if judged.sum() < 2:
        return False
    wrong_from = min_wrong_shift(days)
    shift = _circular_median(lateness.hours[judged])
    scatter = np.abs(_within_half_a_day(lateness.hours[judged] - shift))
    sure_shift = np.quantile(np.abs(lateness.sure_hours[judged]), SURE_QUANTILE, method="lower")
    is_gross = min(abs(shift), sure_shift / MIN_SURE_SHARE) >= max(GROSS_SHIFT_HOURS, wrong_from)

    if is_gross and np.quantile(scatter, AGREEING_SHARE) < MAX_SCATTER_HOURS:
        used = judged
        is_wrong = True
    else:
        # A smaller shift shows only on the days whose dawn and dusk were both seen.
        used = lateness.complete
        if used.sum() < 3:
            return False
        shift = float(np.median(lateness.hours[used]))
        if not _lasts_throughout(shift, lateness.hours[used]):
            return False
        # A roof's direction or its shade can move the middle by an hour, but lights no night.
        needs_proof = is_power or used.sum() < FEW_DAYS
        is_unproven = needs_proof and sure_shift < MIN_SURE_SHARE * wrong_from
        is_wrong = abs(shift) >= wrong_from and not is_unproven
        is_doubtful = used.sum() >= 2 * FEW_DAYS and abs(shift) >= DOUBTFUL_SHIFT_HOURS
        if not is_wrong and (is_power or not is_doubtful):
            return False

    shift = _within_half_a_day(shift)
    fixes = _likely_fixes(shift, days, used, site, spec, own_step, site_stated)
    direction = "after" if shift > 0 else "before"
    sentence = (
        f"The {spec.keys.adjective} days lie {_shift_in_words(shift)} {direction} the sun's at "
        f"longitude {site.longitude:g}, so the time zone, the longitude or the label is wrong. "
        f"Try {', or '.join(fixes)}."
    )
    if is_wrong:
        findings.wrong_settings.append(sentence)
    else:
        findings.warnings.append(sentence)
    return True


def min_wrong_shift(days: Days) -> float:
    """The smallest shift, in hours, that is treated as a wrong clock and not a wrong label."""
    return max(WRONG_SHIFT_HOURS, WRONG_SHIFT_STEPS * days.step_hours)


def _lasts_throughout(shift: float, daily_hours: np.ndarray) -> bool:
    smoothed = pd.Series(daily_hours).rolling(SMOOTHING_DAYS, center=True, min_periods=3).median()
    least = np.quantile(np.sign(shift) * smoothed, LAPSE_SHARE)
    return bool(least > MIN_LASTING_SHARE * min(abs(shift), 1))


def describe_shifts(days: Days, spec: ReadSpec, flagged: np.ndarray | None = None) -> str | None:
    """A sentence on the periods in which the logger's clock was off, or None if it never was.

    `flagged` marks the days that have already proved a shift, shape (days,).
    """
    is_power = bool(spec.power)
    lateness = daily_lateness(days, is_power)
    if flagged is None:
        flagged = np.zeros(len(lateness.hours), bool)
    used = lateness.complete | flagged
    if not flagged.any() and (is_power or used.sum() < FEW_DAYS):
        return None
    hours = lateness.hours[used]
    used_dates = days.dates[used]
    credible_hours = hours
    if is_power:  # shade explains some of a plant's lateness
        credible_hours = (hours + lateness.sure_hours[used]) / 2

    change_cost = 1 + CHANGE_COST_PER_STEP_HOUR * days.step_hours
    periods = []
    shifts = []
    for sign, direction in ((1, "ahead"), (-1, "behind")):
        evidence = 2 * (sign * credible_hours).clip(0, 1) - 1
        evidence[flagged[used] & (sign * hours > 0)] = 2 * change_cost + PROOF_MARGIN
        for first, stop in runs(_shifted_days(evidence, change_cost)):
            shift = float(np.median(hours[first:stop]))
            shifts.append(shift)
            when = dates(used_dates[first], used_dates[stop - 1])
            periods.append((first, f"{_shift_in_words(shift, is_power)} {direction} {when}"))
    if not periods:
        return None
    listed = listing((text for _, text in sorted(periods)), most=6, separator="; ")
    return f"The clock seems {listed}. {_clock_advice(spec, shifts)}"


def _shifted_days(evidence: np.ndarray, change_cost: float) -> np.ndarray:
    """The mask of days that collects the most evidence, less a cost for each change (Viterbi)."""
    # Forwards: by how much the best path that ends shifted beats the best that ends on time.
    advantages = []
    carried = -change_cost
    for of_day in evidence.tolist():
        advantages.append(carried + of_day)
        carried = min(max(advantages[-1], -change_cost), change_cost)
    # Backwards: keep the next day's state, unless a change is worth its cost.
    shifted = np.zeros(len(evidence), bool)
    threshold = change_cost
    for day in reversed(range(len(evidence))):
        shifted[day] = advantages[day] > threshold
        threshold = -change_cost if shifted[day] else change_cost
    return shifted


def daily_lateness(days: Days, is_power: bool) -> Lateness:
    """Compare the middle and the length of each day's light with those of the clear sky."""
    values = days.values
    max_filled = MAX_FILLED_GAP // days.step
    if max_filled and np.isnan(values).any():
        values = pd.Series(values.ravel()).ffill(limit=max_filled).to_numpy().reshape(values.shape)
    missing = np.isnan(values)
    if is_power:
        values = _without_meter_faults(values, days)
    offset = night_offset(days, 0 if is_power else MAX_OFFSET)
    measured, measured_length = _daylight_on_dial(values - offset[:, None], days, is_power)
    expected, expected_length = _daylight_on_dial(days.clear_sky, days, is_power)

    judged = (days.cos_zenith == 0).sum(axis=1) >= MIN_NIGHT / days.step
    judged &= days.cos_zenith.max(axis=1) > MIN_NOON_COS_ZENITH
    judged &= np.abs(measured) > MIN_LIT_SHARE * days.cells_per_day
    judged &= days.peak > MIN_PEAK_OVER_OFFSET * offset + MIN_PEAK_OVER_NOISE * days.night_noise
    judged &= np.abs(measured_length - expected_length) < MAX_LENGTH_ERROR * expected_length
    if is_power:
        judged &= ~battery_days(days)
    else:
        judged &= days.peak > MIN_PEAK_INDEX * days.clear_sky.max(axis=1)

    beside_gap = np.roll(missing, 1, axis=1) | np.roll(missing, -1, axis=1)
    full_day = (GAP_EDGE_SHARE + GAP_EDGE_PER_STEP_HOUR * days.step_hours) * days.peak[:, None]
    cut_by_gap = (beside_gap & (values > full_day)).any(axis=1)
    hours = np.angle(measured * expected.conj()) * 12 / np.pi
    return Lateness(
        hours=np.where(judged, hours, np.nan),
        shorter=np.where(judged, expected_length - measured_length, np.nan),
        complete=judged & ~cut_by_gap & (np.abs(measured) > MIN_COMPLETE_SHARE * np.abs(expected)),
        abrupt=_is_abrupt(days),
    )


def _is_abrupt(days: Days) -> np.ndarray:
    """The days on which a dark cell without light lies beside a bright one, shape (days,)."""
    peak = days.peak[:, None]
    is_bright = days.values > (ABRUPT_SHARE + ABRUPT_PER_STEP_HOUR * days.step_hours) * peak
    is_unlit = (days.values <= NOISE_SHARE * peak) & (days.cos_zenith == 0)
    switched_on = is_unlit[:, :-1] & is_bright[:, 1:]
    switched_off = is_bright[:, :-1] & is_unlit[:, 1:]
    return (switched_on | switched_off).any(axis=1)


def _without_meter_faults(values: np.ndarray, days: Days) -> np.ndarray:
    """A plant's values without what would move its dawn or dusk, though its clock is right.

    A meter may repeat its last reading into the night, and a counter may lose rows in daytime.
    """
    repeats = np.diff(values, axis=1) == 0
    is_held = np.pad(repeats, ((0, 0), (1, 0))) | np.pad(repeats, ((0, 0), (0, 1)))
    is_held &= values < MAX_HELD_SHARE * days.peak[:, None]
    resting = np.minimum(values, days.night_level[:, None])
    by_day = pd.DataFrame(np.where(is_held & (days.cos_zenith == 0), resting, values))
    # A gap is taken to be as bright as the dimmer of its two sides.
    return np.minimum(by_day.ffill(axis=1).to_numpy(), by_day.bfill(axis=1).to_numpy())


def _daylight_on_dial(
    light: np.ndarray, days: Days, is_power: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each day's lit cells, summed as arrows on a 24-hour dial, and the hours that they last.

    The sum is a complex number, whose angle is the middle of the day. All cells brighter than
    twilight count alike, so that clouds hardly move it.
    """
    per_step_hour = POWER_TWILIGHT_PER_STEP_HOUR if is_power else GHI_TWILIGHT_PER_STEP_HOUR
    twilight = TWILIGHT_SHARE + per_step_hour * days.step_hours
    peak = np.fmax.reduce(light, axis=1, initial=1e-9)[:, None]
    lit = np.sqrt(np.nan_to_num((light / peak - NOISE_SHARE) / twilight).clip(0, 1))
    angles = 2 * np.pi * np.arange(days.cells_per_day) / days.cells_per_day
    arrow = lit @ np.cos(angles) + 1j * (lit @ np.sin(angles))
    return arrow, lit.sum(axis=1) * days.step_hours


def night_offset(days: Days, max_offset: float) -> np.ndarray:
    """What the sensor reads without light on each day, shape (days,).

    It may show only before dawn or after dusk. Unlike twilight, it is steady for two hours.
    """
    hourly = days.hourly
    dim_twilight = (hourly.cos_zenith < TWILIGHT_COS_ZENITH) & (hourly.values < max_offset)
    unlit = (hourly.cos_zenith < NIGHT_COS_ZENITH) | dim_twilight
    readings = np.where(unlit, hourly.values, np.nan)
    higher = np.maximum(readings[:, 1:], readings[:, :-1])
    lower = np.minimum(readings[:, 1:], readings[:, :-1])
    limit = np.maximum(MAX_OFFSET_SHARE * days.peak, max_offset)[:, None]
    resting = (lower > MIN_RESTING_RATIO * higher) & (higher < limit)
    return np.maximum(higher.max(axis=1, where=resting, initial=0), days.night_level)


def _likely_fixes(
    shift: float,
    days: Days,
    used: np.ndarray,
    site: Site,
    spec: ReadSpec,
    own_step: int,
    site_stated: bool,
) -> list[str]:
    """Every single change of a setting that would undo `shift` hours, the likeliest first."""
    fixes = []
    tolerance = POWER_LABEL_TOLERANCE_HOURS if spec.power else GHI_LABEL_TOLERANCE_HOURS
    for label, to_end in TO_END.items():
        moved = (to_end - TO_END[spec.label or "end"]) * own_step / 3600
        if abs(shift + moved) < min(tolerance, abs(shift) / 2):
            fixes.append(f"{spec.keys.label}={label}")
    fixes.append(_timezone_fix(shift, days, used, spec))
    if site_stated:
        return fixes

    sign_fix = f"data.longitude={-site.longitude:g} (west is negative)"
    left_over = abs(_within_half_a_day(shift - 2 * site.longitude / 15))
    if abs(site.longitude) < NEAR_GREENWICH_DEGREES:
        left_by_zone = abs(shift - round(shift))
        if left_over < min(left_by_zone + GREENWICH_MARGIN_HOURS, abs(shift) / 2):
            fixes.append(sign_fix)
    elif left_over < min(LONGITUDE_TOLERANCE_HOURS, abs(shift) / 2):
        fixes.insert(0, sign_fix)
    return fixes


def _timezone_fix(shift: float, days: Days, used: np.ndarray, spec: ReadSpec) -> str:
    """The `data.timezone` under which the `used` days would be on time."""
    is_power = bool(spec.power)
    daily_shift = _within_half_a_day(daily_lateness(days, is_power).hours[used] - shift) + shift
    noons = days.dates[used]
    wall_clock = noons.tz_convert(spec.timezone or "UTC").tz_localize(None)
    assumed_offset = ((wall_clock - noons.tz_convert(None)) / HOUR).to_numpy()
    true_offset = daily_shift + assumed_offset  # the logger's, in hours from UTC

    seasons = np.array_split(true_offset, len(true_offset) // SEASON_DAYS + 1)
    by_season = [np.median(season) for season in seasons]
    if np.ptp(by_season) > SUMMER_TIME_SPREAD_HOURS:
        winter = (round(min(by_season)) + 11) % 24 - 11  # zones run from UTC-11 to UTC+12
        zone = SUMMER_TIME_ZONES.get(winter, "Europe/Berlin")
        fix = f"a {spec.keys.timezone} with summer time, such as {zone}"
        if winter not in SUMMER_TIME_ZONES:
            fix += f" but with {fixed_zone(winter)} in winter"
    else:
        hours = _round_hours(float(np.median(true_offset)), 2, is_power)
        fix = f"{spec.keys.timezone}={fixed_zone((hours + 11) % 24 - 11)}"
    if spec.timezone is None:
        keys = spec.keys
        return f"{keys.ignore_offset} with {keys.clock}'s zone ({fix} if the offsets say UTC)"
    return fix


def _clock_advice(spec: ReadSpec, shifts: list[float]) -> str:
    """What to do about periods in which the clock was off by these hours."""
    if min(map(abs, shifts)) > GROSS_SHIFT_HOURS:
        return (
            f"{spec.keys.clock.capitalize()} may have been set to another zone, such as UTC. "
            "To use those days, "
            "export them again with the right timestamps."
        )
    if spec.timezone is None:
        return (
            "If the offsets in the timestamps are wrong, give "
            f"{spec.keys.ignore_offset} and {spec.keys.clock}'s zone as {spec.keys.timezone}."
        )
    utc_offsets = set(offsets(spec.timezone).values())
    if len(utc_offsets) > 1:
        winter_zone = fixed_zone(min(utc_offsets))
        return f"If {spec.keys.clock} ignores summer time, give {spec.keys.timezone}={winter_zone}."
    return (
        f"If {spec.keys.clock} follows summer time, name its zone, "
        f"as in {spec.keys.timezone}=Europe/Berlin."
    )


def _shift_in_words(hours: float, is_power: bool = False) -> str:
    minutes = round(abs(_round_hours(hours, 4, is_power)) * 60)
    if minutes % 60:
        return f"{minutes} minutes"
    return f"{minutes // 60} h ({minutes} minutes)"


def _round_hours(hours: float, parts_per_hour: int, is_power: bool) -> float:
    """To the whole hour where that is near, else to a part of an hour."""
    whole = round(hours)
    tolerance = POWER_ROUNDING_HOURS if is_power else GHI_ROUNDING_HOURS
    if whole and abs(hours - whole) < tolerance:
        return whole
    return round(hours * parts_per_hour) / parts_per_hour


def _circular_median(hours: np.ndarray) -> float:
    """The median on a 24-hour dial, where -11.9 and 11.9 are neighbours."""
    mean = np.angle(np.exp(2j * np.pi * hours / 24).mean()) * 12 / np.pi
    return float(mean + np.median(_within_half_a_day(hours - mean)))


def _within_half_a_day(hours: Hours) -> Hours:
    """The same shift of the clock, from -12 to 12 hours."""
    return (hours + 12) % 24 - 12
