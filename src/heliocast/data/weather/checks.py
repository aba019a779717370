"""Checks of a whole archive of weather forecasts, which report what is wrong and change no value.

`check_settings` compares the forecasts with the sun, which exposes a wrong unit, zone or label
(whether a timestamp marks the start, the middle or the end of its interval).
`check_against_measurements` warns if they cover little of the measurements, or follow them so
closely that they cannot be real forecasts. Single runs are judged in `screening`.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import Site
from heliocast.data.checks.wrong_settings import check_against_sun
from heliocast.data.findings import Findings
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import SiteData
from heliocast.data.weather.cumulative import ACCUMULATED, MEAN_ROUNDING, RUNNING_MEAN, Accumulation
from heliocast.data.weather.intervals import MICROSECOND, microseconds
from heliocast.data.weather.rows import WRITTEN_GHI
from heliocast.data.weather.screening import BROAD_DAYLIGHT, TOO_DARK, Screening, Sunlight

# The checks against the sun.
MARGIN = 2 * DAY  # they need this much of empty intervals on each side
NEWEST_DAYS = 5 * DAY  # a wrong setting stops a live forecast only if it shows in these days too
MIN_SOUND_SHARE = 0.5  # if less of the daylight is usable, the settings are suspected, not the runs

# Values that build up. Data that fits one convention also fits some later ones, so order matters.
ACCUMULATIONS = tuple(
    Accumulation(label, reset)
    for reset in (None, 6 * HOUR, 3 * HOUR)
    for label in (ACCUMULATED, RUNNING_MEAN)
)
MIN_ACCUMULATED_RUNS = 0.9  # the share of long runs that never fall, if the values build up
LONG_RUN = 20 * HOUR  # long enough to hold an evening
MAX_ACCUMULATION_STEP = 6 * HOUR  # longer intervals need not fall at night
# These two are the ratio of a value to the one before it.
MIN_FALL = 0.99  # a smaller fall is rounding
SUNSET_FALL = 0.7  # where the sun alone falls this far, any true interval mean falls too
MIN_TELLING_GHI = 5  # W/m²; the fall of a smaller value may be lost in rounding

# Instants that are read as means.
MIN_SUNSET_LIGHT = 20  # W/m² above the atmosphere, over an interval in which the sun sets
MIN_DARK_SUNSETS = 0.9  # the share of such intervals that have no light, if they are instants

# Coverage of the measurements.
MIN_DAYLIGHT = 0.05  # a measurement above this share of the target's peak counts as daylight
MIN_COVERAGE = 0.5  # the runs should cover this share of the measured daylight

# Forecasts that follow the measured clouds too closely.
MIN_LEAD = 3 * HOUR  # nearer than this, a forecast from satellite images can be very good
MIN_DAYS = 20
CLEAR_QUANTILE = 0.9  # this quantile of the values at one time of day is their clear level
CLEAR_PERIOD = 30 * DAY  # that level is found anew for each period of this length
MIN_BRIGHTNESS = 0.3  # a time of day counts if its clear level is this share of the highest
MIN_SPREAD = 0.1  # the clear-sky index must vary this much, as any forecast is good without clouds
# The highest believable correlation is the first number, plus the second over the root of the
# number of days. ECMWF's day-ahead forecasts reach 0.75 for hours and 0.88 for days.
MAX_HOURLY_CORRELATION = (0.8, 0.7)
MAX_DAILY_CORRELATION = (0.93, 0.3)
MAX_HOURLY_STEP = 3 * HOUR  # longer means are judged as days are

# Runs that were cut from one series.
MAX_UNCHANGED_SHARE = 0.9  # real runs agree exactly on a smaller share of the bright intervals
MIN_RUN_DISTANCE = 12 * HOUR
BRIGHT = 50  # W/m²

LEAK = (
    "Reanalysis, satellite data and archives stitched from the first hours of each run look like "
    "this. A model that learns from them trusts forecasts far too much, and its scores will not "
    "hold live. Check data.nwp, data.nwp_delay and data.nwp_lead."
)


def check_settings(
    screening: Screening,
    site: Site,
    read_as: ReadSpec,
    accumulation: Accumulation | None,
    live: bool,
    findings: Findings,
) -> None:
    """Check the unit, the zone and the label, and that the runs are not one series cut up.

    A few bad runs say nothing of the settings, and are left out. If most are bad, all are used.

    Args:
        read_as: Has the forecasts' `timezone`, `label` and `unit`.
        accumulation: How the keys say that the values build up, if they do.
        live: Then only a fault that is plain from a few days stops the forecast. A dark fortnight
            can look like a wrong unit.
    """
    rows = screening.rows
    sun = Sunlight(rows, site)
    found = _find_accumulation(rows, sun, accumulation)
    if found is not None and found != accumulation:
        findings.wrong_settings.append(
            f"The forecast GHI does not fall with the sun, but is {found.meaning}. {found.advice}"
        )
        return
    by_day = screening.usable[sun.mean > BROAD_DAYLIGHT]
    if by_day.mean() >= MIN_SOUND_SHARE:
        rows = screening.usable_rows
    usual = _on_usual_grid(rows)
    found_by_sun = _check_newest_values(usual, site, read_as, live)
    findings.wrong_settings += map(_about_forecasts, found_by_sun.wrong_settings)
    if found_by_sun.wrong_settings:
        return
    for warning in found_by_sun.warnings:
        findings.warn(_about_forecasts(warning))
    if (screening.run_fault == TOO_DARK).all() and rows["ghi"].max() > 0:
        findings.wrong_settings.append(
            f"The forecast GHI never exceeds {rows['ghi'].max():.3g} W/m², so it is no irradiance, "
            "or has another unit. Check data.nwp_ghi and data.nwp_unit."
        )
    is_read_as_means = read_as.label == "end" and accumulation is None
    if is_read_as_means and screening.usable.all() and _are_instants(screening.rows, sun):
        findings.warn(
            "The forecast GHI is zero in the interval in which the sun sets, so it seems to be "
            "instants, as HRRR's is, and not means. If so, give data.nwp_label=middle."
        )
    _check_runs_differ(usual, findings)


def _on_usual_grid(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows whose intervals have the commonest length, and the commonest offset among those."""
    length = rows["end"] - rows["start"]
    step = _commonest(length)
    phase = rows["end"] % step
    return rows[(length == step) & (phase == _commonest(phase[length == step]))]


def _check_newest_values(rows: pd.DataFrame, site: Site, read_as: ReadSpec, live: bool) -> Findings:
    """Check the series of each interval's newest forecast, as if it had been measured."""
    step = int(rows["end"].iloc[0] - rows["start"].iloc[0])
    if DAY % (step * MICROSECOND):
        return Findings()
    margin = MARGIN // MICROSECOND // step * step + step
    edges = np.arange(rows["start"].min() - margin, rows["end"].max() + margin + 1, step)
    newest = rows.sort_values("issue_time", kind="stable").drop_duplicates("end", keep="last")
    ghi = np.full(len(edges) - 1, np.nan)
    ghi[(newest["start"] - edges[0]) // step] = newest["ghi"]
    instants = pd.to_datetime(edges, unit="us", utc=True)
    found = _against_sun(ghi, instants, site, read_as)
    if live and found.wrong_settings:
        newest_days = np.where(instants[1:] > instants[-1] - MARGIN - NEWEST_DAYS, ghi, np.nan)
        if not _against_sun(newest_days, instants, site, read_as).wrong_settings:
            return Findings(warnings=found.warnings + found.wrong_settings)
    return found


def check_against_measurements(
    runs: pd.DataFrame, measurements: SiteData, findings: Findings
) -> None:
    """Check that the runs cover the measurements, and that they are not too good to be true."""
    table = measurements.table.dropna(subset="observed")
    lit = table[table["observed"] > MIN_DAYLIGHT * measurements.target.peak]
    ahead = runs[runs["available_time"] < runs["end"]]
    if lit.empty:
        return
    covered = np.isin(microseconds(lit["end"]), microseconds(ahead["end"])).mean()
    if covered < MIN_COVERAGE:
        available = runs["available_time"]
        findings.warn(
            f"Weather forecasts were in hand for only {covered:.0%} of the measured daylight, "
            f"{_span(lit['end'])}. Their runs are available {_span(available)}. "
            "Check data.nwp, or fetch past runs with heliocast fetch since=DATE."
        )
    early = ahead[ahead["end"] - ahead["available_time"] >= MIN_LEAD]
    oldest = early.drop_duplicates("end")[["end", "ghi"]]
    pairs = oldest.merge(table[["end", "observed"]], on="end")
    correlation, days = cloud_correlation(pairs, max(measurements.step, HOUR))
    usual, luck = MAX_HOURLY_CORRELATION
    if measurements.step > MAX_HOURLY_STEP:
        usual, luck = MAX_DAILY_CORRELATION
    if days >= MIN_DAYS and correlation > usual + luck / np.sqrt(days):
        findings.warn(
            "The weather forecasts are too good to be forecasts: their clear-sky index has a "
            f"correlation of {correlation:.2f} with the measured one. {LEAK}"
        )


def cloud_correlation(pairs: pd.DataFrame, step: pd.Timedelta) -> tuple[float, int]:
    """How well `ghi` follows the clouds in `observed` over means of `step`, and on how many days.

    Each series is divided by its own clear level for the time of day and the month, so that the
    measurements may as well be the power of a tilted or shaded plant.
    """
    if pairs.empty:
        return 0.0, 0
    length = step // MICROSECOND
    day = DAY // MICROSECOND
    means = pairs[["ghi", "observed"]].groupby((microseconds(pairs["end"]) - 1) // length).mean()
    start = means.index.to_numpy() * length
    period = (start - start[0]) // (CLEAR_PERIOD // MICROSECOND)
    time_of_day = start % day
    groups = means.groupby([period, time_of_day])
    clear = groups.transform("quantile", CLEAR_QUANTILE)
    bright = (clear > MIN_BRIGHTNESS * clear.max()).all(axis=1)
    bright &= groups["ghi"].transform("size") >= MIN_DAYS / 2
    index = (means / clear)[bright]
    if not index.std().min() >= MIN_SPREAD:
        return 0.0, 0
    return float(index["ghi"].corr(index["observed"])), len(np.unique(start[bright] // day))


def _against_sun(
    ghi: np.ndarray, edges: pd.DatetimeIndex, site: Site, read_as: ReadSpec
) -> Findings:
    found = Findings()
    seconds = int((edges[1] - edges[0]).total_seconds())
    check_against_sun(ghi, edges, site, read_as, seconds, found)
    return found


def _about_forecasts(sentence: str) -> str:
    return f"In the weather forecasts of data.nwp: {sentence}"


def _commonest(values: pd.Series) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _find_accumulation(
    rows: pd.DataFrame, sun: Sunlight, given: Accumulation | None
) -> Accumulation | None:
    """How the file's GHI builds up, if it does. `given` is tried too, for an unusual reset."""
    candidates = list(ACCUMULATIONS)
    if given and given.reset:
        candidates.insert(sum(each.reset is None for each in candidates), given)
    return next((each for each in candidates if _builds_up(each, rows, sun)), None)


def _builds_up(accumulation: Accumulation, rows: pd.DataFrame, sun: Sunlight) -> bool:
    """Whether, read as this `accumulation`, the sums never fall in most runs with a sunset."""
    written = rows[WRITTEN_GHI].to_numpy()
    length = (rows["end"] - rows["start"]).to_numpy()
    weight = np.ones(len(rows))
    if accumulation.label == RUNNING_MEAN:
        weight = accumulation.seconds(rows)
    is_short = length <= MAX_ACCUMULATION_STEP // MICROSECOND
    compared = accumulation.continues(rows) & is_short

    def falls(values: np.ndarray, share: float) -> np.ndarray:
        return compared & (values * weight <= share * np.roll(values * weight, 1))

    was_lit = np.roll(written, 1) > MIN_TELLING_GHI
    intervals = pd.DataFrame(
        {
            "falls": falls(written, MIN_FALL) & was_lit & _beyond_rounding(written, weight),
            "sunsets": falls(sun.mean, SUNSET_FALL) & was_lit,
            "length": length * is_short,
        }
    )
    runs = intervals.groupby(rows["series"].to_numpy()).sum()
    telling = runs[(runs["length"] >= LONG_RUN // MICROSECOND) & (runs["sunsets"] > 0)]
    return len(telling) > 0 and (telling["falls"] == 0).mean() >= MIN_ACCUMULATED_RUNS


def _beyond_rounding(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Whether each weighted value is below the one before, even if it was rounded down."""
    return (values + MEAN_ROUNDING) * weight < np.roll(values * weight, 1)


def _are_instants(rows: pd.DataFrame, sun: Sunlight) -> bool:
    """Whether the GHI is zero as soon as the sun has set, and yet does not rise before the sun."""
    is_lit = rows["ghi"] > 0
    holds_sunset = (sun.mean > MIN_SUNSET_LIGHT) & (sun.at_end == 0)
    is_early = is_lit[sun.mean == 0].any()
    return not is_early and (~is_lit[holds_sunset]).mean() >= MIN_DARK_SUNSETS


def _check_runs_differ(rows: pd.DataFrame, findings: Findings) -> None:
    """Warn if runs agree exactly, as those cut from one series do. Real runs differ."""
    ahead = rows[(rows["ghi"] > BRIGHT) & (rows["available_time"] < rows["end"])]
    by_time = ahead.groupby("end")[["issue_time", "ghi"]]
    ranges = by_time.max() - by_time.min()
    compared = ranges["ghi"][ranges["issue_time"] >= MIN_RUN_DISTANCE // MICROSECOND]
    days = len(np.unique(compared.index // (DAY // MICROSECOND)))
    if days >= MIN_DAYS and (compared == 0).mean() > MAX_UNCHANGED_SHARE:
        findings.warn(
            "The weather forecasts are too good to be forecasts: runs that were issued far apart "
            f"give exactly the same GHI. {LEAK}"
        )


def _span(times: pd.Series) -> str:
    return f"from {times.min():%Y-%m-%d} to {times.max():%Y-%m-%d}"
