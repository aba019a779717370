"""From weather forecast rows with timestamps to means over intervals.

A run's step may grow with its lead, say from 1 h to 3 h, so `to_intervals` gives each row its own
`start` and `end`. It also turns sums and running means into each interval's mean,
and drops rows that repeat another. Times are microseconds since 1970.

A series is one run, or the values at one fixed lead. A row's label says which point of its interval
the timestamp marks, or that the value builds up.
"""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings
from heliocast.data.weather.cumulative import (
    ACCUMULATED,
    CUMULATIVE_LABELS,
    MEAN_ROUNDING,
    RUNNING_MEAN,
    Accumulation,
)
from heliocast.data.weather.rows import WRITTEN_GHI
from heliocast.data.weather.variables import RUNNING, SUM

MICROSECOND = pd.Timedelta(microseconds=1)
MAX_CONFLICT_SHARE = 0.05  # this share of the rows may repeat another with a different GHI
MAX_STEP = DAY + HOUR  # the longest local day
# For each label, the part of an interval that lies after its timestamp.
TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0, ACCUMULATED: 0.0, RUNNING_MEAN: 0.0}


def microseconds(times: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    """Times as whole microseconds since 1970."""
    return pd.DatetimeIndex(times).as_unit("us").to_numpy("datetime64[us]").view(np.int64)


def to_intervals(
    rows: pd.DataFrame,
    default_step: pd.Timedelta,
    accumulation: Accumulation | None,
    findings: Findings,
) -> pd.DataFrame:
    """The rows that have a GHI, in order of series and time, with a `start` and an `end`.

    Their `ghi` is NaN where a cumulative value does not tell what its interval adds.

    Args:
        rows: As in `RunRows`. Their times become microseconds, and their amounts become means.
        default_step: An interval's length where the rows are too few to show one.
        accumulation: How the values build up in the rows that have a cumulative label.
    """
    times = {name: microseconds(rows[name]) for name in ("time", "issue_time", "available_time")}
    minute = MINUTE // MICROSECOND
    times["time"] = (times["time"] + minute // 2) // minute * minute
    rows = _one_per_time(_in_series(rows.assign(**times)), findings)

    time = rows["time"].to_numpy()
    gaps = np.where(np.diff(rows["series"].to_numpy()) == 0, np.diff(time), np.nan)
    step_before, step_after = _steps(gaps, time, default_step)
    is_cumulative = rows["label"].isin(CUMULATIVE_LABELS).to_numpy()
    if accumulation:
        # A sum covers all the time since the row before it or a reset, also across a missing row.
        since_last = np.r_[np.nan, gaps]
        if accumulation.reset is not None:
            since_last = np.minimum(since_last, time - accumulation.began(rows))
        step_before = np.where(is_cumulative & ~np.isnan(since_last), since_last, step_before)
    to_end = rows["label"].map(TO_END).to_numpy(float)
    start = time - ((1 - to_end) * step_before).astype(np.int64)
    end = time + (to_end * step_after).astype(np.int64)
    rows = rows.assign(start=start, end=end)

    seconds = (end - start) / 1e6
    for name in [name for name in rows.columns if name.startswith((SUM, RUNNING))]:
        amounts = rows.pop(name).to_numpy()
        rounding = np.zeros(len(rows))
        if accumulation and name.startswith(RUNNING):
            amounts = amounts * accumulation.seconds(rows)
            rounding = MEAN_ROUNDING * accumulation.seconds(rows)
        if accumulation:
            increases = accumulation.increases(amounts, rows, rounding)
            amounts = np.where(is_cumulative, increases, amounts)
        means = amounts / seconds
        variable = name.removeprefix(SUM).removeprefix(RUNNING)
        rows[variable] = np.where(np.isnan(means), rows.get(variable, np.nan), means)
    usable = rows[WRITTEN_GHI].notna() & (end - start <= MAX_STEP // MICROSECOND)
    return rows[usable].reset_index(drop=True)


def _in_series(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows in order of series and time.

    Where most runs have a single row, the rows at one lead form a series, with a negative number.
    """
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
    ghi = rows[WRITTEN_GHI].fillna(0).to_numpy()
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
                "data.nwp_issue_time. If they are places, models or ensemble members, keep one "
                "with data.nwp_where=COLUMN=VALUE."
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
