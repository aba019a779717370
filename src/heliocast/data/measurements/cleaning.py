"""Sorts a file's samples, and drops those that have a wrong date or repeat another.

`samples` are a table with the columns `timestamp`, in seconds since 1970, and `value`, and with
any further inputs.
"""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, dates, listing
from heliocast.data.measurements.grid import DAY_SECONDS, HOUR_SECONDS, instant

WEEK_SECONDS = 7 * DAY_SECONDS
MONTH_SECONDS = 27 * DAY_SECONDS
YEAR_SECONDS = 366 * DAY_SECONDS

# Stray rows.
MAX_LONE_ROWS = 2
MIN_ROWS_TO_JUDGE = 50
MAX_STRAY_SHARE = 0.05  # up to this share of the rows are strays if a year's gap cuts them off
ABSURD_GAP_SECONDS = 20 * YEAR_SECONDS

# Duplicates.
SAME_VALUE_TOLERANCE = 0.001  # two values that differ by less than this fraction are the same
MAX_CONFLICTS = 10  # or MAX_CONFLICT_SHARE, if that is more
MAX_CONFLICT_SHARE = 0.25  # of the daytime rows
DAYTIME_ROUNDINGS = 20  # a value above this many times its rounding error counts as daytime
MAX_SECOND_SAMPLE_SHARE = 0.01  # if more of the rows share an interval with another, it warns


def in_order(samples: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The samples, sorted by time."""
    timestamps = samples["timestamp"].to_numpy()
    steps_back = (timestamps[1:] < timestamps[:-1]).sum()
    if not steps_back:
        return samples
    findings.count("rows out of order sorted", steps_back)
    return samples.sort_values("timestamp", kind="stable")


def without_strays(
    samples: pd.DataFrame, live: bool, until: pd.Timestamp | None, findings: Findings
) -> pd.DataFrame:
    """Drop a few rows far before or after the rest, as a logger's reset clock leaves them.

    Args:
        samples: Sorted by time. Their index is their order in the file.
        live: Whether the file is read for a live forecast, whose last rows may follow an outage.
        until: The time of that forecast, if it is not now.
    """
    timestamps = samples["timestamp"].to_numpy()
    now = pd.Timestamp.now("UTC").timestamp()
    # Long gaps cut the series into blocks. The main one has the most rows, or is nearest to now.
    cuts = np.flatnonzero(np.diff(timestamps) > MONTH_SECONDS) + 1
    bounds = np.r_[0, cuts, len(timestamps)]
    main = np.lexsort((np.abs(timestamps[bounds[:-1]] - now), -np.diff(bounds)))[0]

    def are_strays(rows_beyond: int, cut: int) -> bool:
        gap = timestamps[cut] - timestamps[cut - 1]
        if gap > ABSURD_GAP_SECONDS:
            return True
        if gap > YEAR_SECONDS:
            return rows_beyond <= max(3, MAX_STRAY_SHARE * len(timestamps))
        return rows_beyond <= MAX_LONE_ROWS and len(timestamps) > MIN_ROWS_TO_JUDGE and not live

    cuts_before = [cut for cut in cuts[:main] if are_strays(cut, cut)]
    cuts_after = [cut for cut in cuts[main:] if are_strays(len(timestamps) - cut, cut)]
    first = max(cuts_before, default=0)
    stop = min(cuts_after, default=len(timestamps))
    if live:
        issue_time = until.timestamp() if until else now
        stop -= _count_misdated_last_rows(samples.iloc[first:stop], issue_time, now)

    strays = [part for part in (timestamps[:first], timestamps[stop:]) if len(part)]
    if strays:
        when = listing((dates(instant(part[0]), instant(part[-1])) for part in strays), 2, " and ")
        findings.warn(f"Dropped stray timestamps, far from all others, {when}.")
        findings.count("stray timestamps dropped", len(timestamps) - stop + first)
    return samples.iloc[first:stop]


def _count_misdated_last_rows(samples: pd.DataFrame, issue_time: float, now: float) -> int:
    """How many lone last rows have a wrong date, and so must not become the issue time.

    The first rows after an outage are lone too, but must be kept. They stand last in the file, are
    not from the future, and after a long outage they are near the `issue_time`.
    """
    timestamps = samples["timestamp"].to_numpy()
    line = samples.index.to_numpy()
    file_ascends = (line[1:] < line[:-1]).sum() <= MAX_LONE_ROWS
    for count in range(MAX_LONE_ROWS, 0, -1):
        if len(timestamps) < count + 3:
            continue
        earlier = timestamps[:-count]
        lone = timestamps[-count]
        gap = lone - earlier[-1]
        spacing = np.median(np.diff(earlier[-MIN_ROWS_TO_JUDGE:]))
        if gap <= max(3 * spacing, HOUR_SECONDS):
            continue
        in_mid_file = file_ascends and line[-count:].max() < line[-count - 1]
        far_from_issue = gap > WEEK_SECONDS and abs(lone - issue_time) > 2 * DAY_SECONDS
        in_future = earlier[-1] <= now < lone - DAY_SECONDS / 2
        if in_mid_file or far_from_issue or in_future:
            return count
    return 0


def one_per_timestamp(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """As `one_per_interval`, for samples that are on no grid: drop the repeats of a timestamp."""
    millisecond = (samples["timestamp"].to_numpy() * 1000).round().astype(int)
    distinct = one_per_interval(samples.assign(cell=millisecond, moved=0.0), rounding, findings)
    return distinct.drop(columns="moved").reset_index(drop=True)


def one_per_interval(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """Keep one sample in each interval: one with a value, then the least moved, then the first.

    Args:
        samples: With the columns `cell`, the number of each sample's interval, and `moved`, its
            distance from the grid.
        rounding: The difference between two values that rounding can explain, in their unit.

    Returns:
        The samples, indexed by `cell`. The column `conflict` marks the intervals in which one
        timestamp came with different values.
    """
    cell = samples["cell"].to_numpy()
    if (cell[1:] > cell[:-1]).all():
        indexed = samples.set_index("cell")
        return indexed if "conflict" in indexed else indexed.assign(conflict=False)

    ranked = samples.iloc[np.lexsort((samples["moved"], samples["value"].isna(), cell))]
    cell = ranked["cell"].to_numpy()
    timestamp = ranked["timestamp"].to_numpy()
    value = ranked["value"].to_numpy()
    is_kept = np.r_[True, cell[1:] != cell[:-1]]
    kept_row = np.flatnonzero(is_kept)[np.cumsum(is_kept) - 1]  # of each row's interval
    is_duplicate = ~is_kept & (np.abs(timestamp - timestamp[kept_row]) < 1)
    is_second_sample = ~is_kept & ~is_duplicate
    tolerance = rounding + SAME_VALUE_TOLERANCE * np.abs(value)
    is_conflict = is_duplicate & (np.abs(value - value[kept_row]) > tolerance)

    conflict_cells = np.unique(cell[is_conflict])
    daytime_rows = (value[is_kept] > DAYTIME_ROUNDINGS * rounding).sum()
    if is_conflict.sum() > max(MAX_CONFLICTS, MAX_CONFLICT_SHARE * daytime_rows):
        raise HeliocastError(
            f"{len(conflict_cells):,} timestamps come more than once with different values, such "
            f"as {instant(timestamp[is_conflict][0]):%Y-%m-%d %H:%M} UTC. If the data holds "
            "several sites, keep one with data.path or data.where. If the timestamps lack their "
            "hour or AM/PM, check data.time."
        )
    findings.count("duplicate rows dropped", (is_duplicate & ~is_conflict).sum())
    findings.count("conflicting duplicates dropped", is_conflict.sum())
    findings.count("second samples in one interval dropped", is_second_sample.sum())
    lost = is_second_sample & ~np.isnan(value)
    if lost.sum() > max(2, MAX_SECOND_SAMPLE_SHARE * len(ranked)):
        findings.warn(
            f"{lost.sum():,} of {len(ranked):,} rows share their interval with another and are "
            f"dropped, first on {instant(timestamp[lost][0]):%Y-%m-%d}. If the table holds "
            "several sensors, keep one with data.where."
        )
    # Exports may hold different columns, so each column takes its own first value.
    merged = ranked.groupby("cell").first()
    return merged.assign(conflict=merged.index.isin(conflict_cells) | merged.get("conflict", False))
