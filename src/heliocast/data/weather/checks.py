"""Checks of weather forecasts, which report what is wrong and change no value.

`check_intervals` compares the forecasts with the sun, which exposes a wrong unit, zone or label.
`check_against_measurements` warns if they cover little of the measurements, or follow them so
closely that they cannot be real forecasts.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR
from heliocast.core.sun import Site
from heliocast.data.checks.wrong_settings import check_against_sun
from heliocast.data.findings import Findings
from heliocast.data.read_spec import ReadSpec
from heliocast.data.site_data import SiteData
from heliocast.data.weather.intervals import MICROSECOND, microseconds

MARGIN = 2 * DAY  # of empty intervals on each side, which the checks against the sun need
FEW_DAYS = 5 * DAY  # the newest ones, in which a fault must show to stop a live forecast
MIN_ACCUMULATED_RUNS = 0.9  # the share of long runs that never fall, if the values are sums
LONG_RUN = 20 * HOUR  # long enough to hold an evening
MAX_ACCUMULATION_STEP = 6 * HOUR  # longer intervals need not fall at night
MIN_FALL = 0.99  # of the value before: a smaller fall is rounding
MIN_DAYLIGHT = 0.05  # of the target's peak
MIN_COVERAGE = 0.5  # of the measured daylight
CLEAR_QUANTILE = 0.9  # of the values at one time of day is their clear level
CLEAR_DAYS = 30  # over which that level is taken
MIN_LEAD = 3 * HOUR  # nearer than this, a forecast from satellite images can be very good
MIN_DAYS = 20
MIN_BRIGHTNESS = 0.3  # of the brightest clear sky
MIN_SPREAD = 0.1  # of the clear-sky index: under a cloudless sky, any forecast is good
# The highest believable correlation is the first number, plus the second over the root of the
# number of days. ECMWF's day-ahead forecasts reach 0.75 for hours and 0.88 for days.
MAX_HOURLY_CORRELATION = (0.8, 0.7)
MAX_DAILY_CORRELATION = (0.93, 0.3)
MAX_UNCHANGED_SHARE = 0.9
MIN_RUN_DISTANCE = 12 * HOUR
BRIGHT = 50  # W/m²
LEAK = (
    "Reanalysis, satellite data and archives stitched from the first hours of each run look like "
    "this. A model that learns from them trusts forecasts far too much, and its scores will not "
    "hold live. Check data.nwp, data.nwp_delay and data.nwp_lead."
)


def check_intervals(
    rows: pd.DataFrame, site: Site, read_as: ReadSpec, live: bool, findings: Findings
) -> None:
    """Check the unit, the zone and the label, and that the runs are not one series cut up.

    Args:
        rows: As `to_intervals` gives them.
        read_as: Has the forecasts' `timezone`, `label` and `unit`.
        live: Then only a fault that is plain from a few days stops the forecast. A dark fortnight
            can look like a wrong unit.
    """
    if _is_accumulated(rows):
        findings.wrong_settings.append(
            "The forecast GHI never falls within a run, even at night, so it is a sum since the "
            "run began. Give data.nwp_label=accumulated, and its unit, as data.nwp_unit=J/m2."
        )
        return
    start = rows["start"].to_numpy()
    end = rows["end"].to_numpy()
    step = _commonest(end - start)
    phase = _commonest(end[end - start == step] % step)
    usual = rows[(end - start == step) & (end % step == phase)]
    margin = MARGIN // MICROSECOND // step * step + step
    edges = np.arange(usual["start"].min() - margin, usual["end"].max() + margin + 1, step)
    newest = usual.sort_values("issue_time", kind="stable").drop_duplicates("end", keep="last")
    ghi = np.full(len(edges) - 1, np.nan)
    ghi[(newest["start"] - edges[0]) // step] = newest["ghi"]
    if not DAY % (step * MICROSECOND):
        instants = pd.to_datetime(edges, unit="us", utc=True)
        found = _against_sun(ghi, instants, site, read_as)
        is_grave = bool(found.wrong_settings)
        if is_grave and live:
            newest_days = np.where(instants[1:] > instants[-1] - MARGIN - FEW_DAYS, ghi, np.nan)
            is_grave = bool(_against_sun(newest_days, instants, site, read_as).wrong_settings)
        findings.wrong_settings += map(_about_forecasts, found.wrong_settings if is_grave else [])
        for doubt in found.warnings + ([] if is_grave else found.wrong_settings):
            findings.warn(_about_forecasts(doubt))
    _check_runs_differ(usual, findings)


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
    usual, luck = MAX_DAILY_CORRELATION if measurements.step > 3 * HOUR else MAX_HOURLY_CORRELATION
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
    groups = means.groupby((start - start[0]) // (CLEAR_DAYS * day) * day + start % day)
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


def _commonest(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _is_accumulated(rows: pd.DataFrame) -> bool:
    """Whether nearly all runs that are long enough to hold an evening rise and never fall."""
    length = rows["end"] - rows["start"]
    amounts = rows["ghi"] * length
    falls = rows["series"].diff() == 0
    falls &= rows["ghi"] < MIN_FALL * rows["ghi"].shift()
    falls &= amounts < MIN_FALL * amounts.shift()
    intervals = pd.DataFrame({"falls": falls, "length": length, "lit": rows["ghi"] > 0})
    runs = intervals[length <= MAX_ACCUMULATION_STEP // MICROSECOND].groupby(rows["series"]).sum()
    long = runs[(runs["length"] >= LONG_RUN // MICROSECOND) & (runs["lit"] > 0)]
    return len(long) > 0 and (long["falls"] == 0).mean() >= MIN_ACCUMULATED_RUNS


def _check_runs_differ(rows: pd.DataFrame, findings: Findings) -> None:
    """Real runs disagree about an hour. Those cut from one series afterwards do not."""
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
