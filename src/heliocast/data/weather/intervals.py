"""From weather forecast rows with timestamps to means over intervals.

A run's step may grow with its lead, say from 1 h to 3 h, so `to_intervals` gives each row its own
`start` and `end`. It also turns sums into means, and drops rows that repeat another. Times are
microseconds since 1970.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.weather.rows import ACCUMULATED
from heliocast.data.weather.variables import SUM

MICROSECOND = pd.Timedelta(microseconds=1)
MAX_CONFLICT_SHARE = 0.05  # of the rows may repeat another with a different GHI
MAX_ISOLATION = 31 * DAY  # a time that is further than this from all others is a mistake
MAX_STEP = DAY + HOUR  # the longest local day
ROUNDING = 0.002  # of a sum: packed values can fall by this much from one step to the next
# For each label, the part of an interval that lies after its timestamp.
TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0, ACCUMULATED: 0.0}


def microseconds(times: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """Times as whole microseconds since 1970."""
    return pd.DatetimeIndex(times).as_unit("us").to_numpy("datetime64[us]").view(np.int64)


def to_intervals(
    rows: pd.DataFrame, default_step: pd.Timedelta, findings: Findings
) -> pd.DataFrame:
    """The rows that have a GHI, in order of series and time, with a `start` and an `end`.

    Args:
        rows: As in `RunRows`. Their times become microseconds, and their amounts become means.
        default_step: An interval's length where the rows are too few to show one.
    """
    times = {name: microseconds(rows[name]) for name in ("time", "issue_time", "available_time")}
    minute = MINUTE // MICROSECOND
    times["time"] = (times["time"] + minute // 2) // minute * minute
    rows = _without_strays(rows.assign(**times), findings)
    rows = _one_per_time(_in_series(rows), findings)

    time = rows["time"].to_numpy()
    gaps = np.where(np.diff(rows["series"].to_numpy()) == 0, np.diff(time), np.nan)
    step_before, step_after = _steps(gaps, time, default_step)
    # A sum covers all the time since the row before it, also across a missing row.
    accumulated = (rows["label"] == ACCUMULATED).to_numpy()
    since_last = np.r_[np.nan, gaps]
    step_before = np.where(accumulated & ~np.isnan(since_last), since_last, step_before)
    to_end = rows["label"].map(TO_END).to_numpy(float)
    start = time - ((1 - to_end) * step_before).astype(np.int64)
    end = time + (to_end * step_after).astype(np.int64)
    rows = rows.assign(start=start, end=end)

    seconds = (end - start) / 1e6
    starts_at_issue = time - rows["issue_time"].to_numpy() == step_before
    for name in [name for name in rows.columns if name.startswith(SUM)]:
        amounts = rows.pop(name).to_numpy()
        if accumulated.any():
            amounts = np.where(accumulated, _increases(amounts, gaps, starts_at_issue), amounts)
        means = amounts / seconds
        variable = name.removeprefix(SUM)
        rows[variable] = np.where(np.isnan(means), rows.get(variable, np.nan), means)
    usable = rows["ghi"].notna() & (end - start <= MAX_STEP // MICROSECOND)
    return rows[usable].reset_index(drop=True)


def _without_strays(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Without the rows whose time is far from all others, as a mistyped year is."""
    distinct = np.unique(rows["time"])
    far = np.r_[True, np.diff(distinct) > MAX_ISOLATION // MICROSECOND, True]
    strays = distinct[far[:-1] & far[1:]]
    if not 0 < len(strays) < len(distinct):
        return rows
    example = pd.Timestamp(strays[0], unit="us")
    findings.warn(f"Left out forecasts for times far from all others, such as {example}.")
    return rows[~rows["time"].isin(strays)]


def _in_series(rows: pd.DataFrame) -> pd.DataFrame:
    """Where most runs have a single row, the rows at one lead are a series."""
    alone = ~rows["series"].duplicated(keep=False)
    if len(rows) > 1 and alone.mean() > 0.5:
        lead = (rows["time"] - rows["issue_time"]).abs()
        rows = rows.assign(series=rows["series"].mask(alone, -lead - 1))
    order = np.lexsort([rows[name].to_numpy() for name in ("available_time", "time", "series")])
    return rows.take(order)


def _one_per_time(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Of a run's values for one time, the first to be available is kept."""

    def repeats(name: str) -> np.ndarray:
        return np.r_[False, np.diff(rows[name].to_numpy()) == 0]

    repeated = repeats("series") & repeats("time")
    if not repeated.any():
        return rows
    ghi = rows.filter(["ghi", SUM + "ghi"]).sum(axis=1).to_numpy()
    conflicts = repeated & repeats("available_time") & (np.diff(ghi, prepend=0) != 0)
    if conflicts.any():
        example = pd.Timestamp(rows["time"].to_numpy()[conflicts][0], unit="us")
        problem = (
            f"{conflicts.sum():,} forecast rows repeat the run and the time of another with a "
            f"different GHI, first for {example} UTC."
        )
        if conflicts.mean() > MAX_CONFLICT_SHARE:
            raise HeliocastError(
                f"{problem} If they are different runs, name the column of their issue times with "
                "data.nwp_issue_time. If they are places, models or ensemble members, keep one."
            )
        findings.warn(f"{problem} The first of each is used.")
    return rows[~repeated]


def _steps(
    gaps: np.ndarray, time: np.ndarray, default: pd.Timedelta
) -> tuple[np.ndarray, np.ndarray]:
    """The step before and after each row. `gaps` lie between rows, and are NaN between series.

    A run's step only ever grows. So a gap that is followed by a shorter one holds missing rows.
    """
    padded = np.r_[np.nan, gaps, np.nan, np.nan]
    previous = padded[:-3]
    following = padded[2:-1]
    next_but_one = padded[3:]
    nearby = np.where(np.isnan(following), previous, np.fmin(following, next_but_one))
    steps = np.where(np.isnan(gaps), np.nan, np.fmin(gaps, nearby))
    is_local_day = (steps >= (DAY - HOUR) // MICROSECOND) & (gaps <= MAX_STEP // MICROSECOND)
    steps = np.where(is_local_day, gaps, steps)
    known = steps[~np.isnan(steps)]
    if not len(known):
        known = np.diff(np.unique(time))
    usual = np.quantile(known, 0.5, method="lower") if len(known) else default // MICROSECOND
    before = np.r_[np.nan, steps]
    after = np.r_[steps, np.nan]
    return (
        np.nan_to_num(np.where(np.isnan(before), after, before), nan=usual),
        np.nan_to_num(np.where(np.isnan(after), before, after), nan=usual),
    )


def _increases(sums: np.ndarray, gaps: np.ndarray, from_issue: np.ndarray) -> np.ndarray:
    """What each interval adds. It is unknown where a sum restarts, or began before the rows."""
    is_first = np.isnan(np.r_[np.nan, gaps])
    previous = np.where(is_first, np.where(from_issue, 0, np.nan), np.roll(sums, 1))
    increases = sums - previous
    return np.where(increases >= -ROUNDING * previous, increases.clip(0), np.nan)
