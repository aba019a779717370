"""Rows out of order, stray timestamps and duplicates. A `timestamp` is in seconds since 1970."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, listing
from heliocast.data.grid.steps import DAY_SECONDS
from heliocast.data.periods import dates

WEEK, MONTH, YEAR = 7 * DAY_SECONDS, 27 * DAY_SECONDS, 366 * DAY_SECONDS
MAX_LONE_ROWS = 2
MAX_CONFLICT_SHARE = 0.25
MAX_SECOND_SAMPLES = 0.01


def instant(seconds: float) -> pd.Timestamp:
    return pd.Timestamp(round(seconds), unit="s", tz="UTC").as_unit("us")


def in_order(samples: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    timestamps = samples["timestamp"].to_numpy()
    backward = (timestamps[1:] < timestamps[:-1]).sum()
    findings.count("rows out of order sorted", backward)
    return samples.sort_values("timestamp", kind="stable") if backward else samples


def without_strays(
    samples: pd.DataFrame, live: bool, until: pd.Timestamp | None, findings: Findings
) -> pd.DataFrame:
    """Drop a few rows far before or after the rest, as a logger's reset clock leaves them.

    `samples` are sorted, and their index is their order in the file.
    """
    timestamps, now = samples["timestamp"].to_numpy(), pd.Timestamp.now("UTC").timestamp()
    bounds = np.r_[0, np.flatnonzero(np.diff(timestamps) > MONTH) + 1, len(timestamps)]
    main = np.lexsort((np.abs(timestamps[bounds[:-1]] - now), -np.diff(bounds)))[0]

    def is_stray(rows: int, cut: int) -> bool:
        gap = timestamps[cut] - timestamps[cut - 1]
        if gap > YEAR:
            return rows <= max(3, 0.05 * len(timestamps)) or gap > 20 * YEAR
        return rows <= MAX_LONE_ROWS and len(timestamps) > 50 and not live

    first = max((cut for cut in bounds[1 : main + 1] if is_stray(cut, cut)), default=0)
    later = (cut for cut in bounds[main + 1 : -1] if is_stray(len(timestamps) - cut, cut))
    stop = min(later, default=len(timestamps))
    if live:
        stop -= _rows_dated_ahead(
            samples.iloc[first:stop], until.timestamp() if until else now, now
        )
    strays = [part for part in (timestamps[:first], timestamps[stop:]) if len(part)]
    if strays:
        when = listing((dates(instant(part[0]), instant(part[-1])) for part in strays), 2, " and ")
        findings.warn(f"Dropped stray timestamps, far from all others, {when}.")
        findings.count("stray timestamps dropped", len(timestamps) - stop + first)
    return samples.iloc[first:stop]


def _rows_dated_ahead(samples: pd.DataFrame, present: float, now: float) -> int:
    """How many lone last rows have a wrong date, and so must not become the issue time.

    The first rows after an outage are what a live forecast is waiting for. They stand last in the
    file, are not from the future, and after a long outage they are of the `present`.
    """
    timestamps, position = samples["timestamp"].to_numpy(), samples.index.to_numpy()
    is_ascending = (position[1:] < position[:-1]).sum() <= MAX_LONE_ROWS
    for rows in range(MAX_LONE_ROWS, 0, -1):
        if len(timestamps) < rows + 3:
            continue
        before, own = timestamps[-rows - 1], timestamps[-rows]
        spacing = np.median(np.diff(timestamps[:-rows][-50:]))
        if own - before <= max(3 * spacing, 3600):
            continue
        misplaced = is_ascending and position[-rows:].max() < position[-rows - 1]
        outdated = own - before > WEEK and abs(own - present) > 2 * DAY_SECONDS
        if misplaced or outdated or before <= now < own - DAY_SECONDS / 2:
            return rows
    return 0


def one_per_timestamp(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """The samples without repeats of a timestamp, and with the column `conflict`."""
    cell = (samples["timestamp"].to_numpy() * 1000).round().astype(int)
    distinct = one_per_interval(samples.assign(cell=cell, moved=0.0), rounding, findings)
    return distinct.drop(columns="moved").reset_index(drop=True)


def one_per_interval(samples: pd.DataFrame, rounding: float, findings: Findings) -> pd.DataFrame:
    """Indexed by `cell`. A value beats a blank, then the least `moved` wins, then the first.

    `conflict` marks an interval for which one timestamp has values that differ by more than
    `rounding`, in their unit, and a thousandth.
    """
    cell = samples["cell"].to_numpy()
    if (cell[1:] > cell[:-1]).all():
        indexed = samples.set_index("cell")
        return indexed if "conflict" in indexed else indexed.assign(conflict=False)
    ranked = samples.iloc[np.lexsort((samples["moved"], samples["value"].isna(), cell))]
    cell, timestamp, value = (ranked[name].to_numpy() for name in ("cell", "timestamp", "value"))
    extra = np.diff(cell, prepend=cell[0] - 1) == 0
    winner = np.flatnonzero(~extra)[np.cumsum(~extra) - 1]
    repeated = extra & (np.abs(timestamp - timestamp[winner]) < 1)
    differs = repeated & (np.abs(value - value[winner]) > rounding + 0.001 * np.abs(value))
    conflicts = np.unique(cell[differs])
    if differs.sum() > max(10, MAX_CONFLICT_SHARE * (value[~extra] > 20 * rounding).sum()):
        raise HeliocastError(
            f"{len(conflicts):,} timestamps come more than once with different values, such as "
            f"{instant(timestamp[differs][0]):%Y-%m-%d %H:%M} UTC. If the data holds several "
            "sites, keep one with data.path or data.where. If the timestamps lack their hour or "
            "AM/PM, check data.time."
        )
    findings.count("duplicate rows dropped", (repeated & ~differs).sum())
    findings.count("conflicting duplicates dropped", differs.sum())
    second = extra & ~repeated
    findings.count("second samples in one interval dropped", second.sum())
    if (lost := second & ~np.isnan(value)).sum() > max(2, MAX_SECOND_SAMPLES * len(ranked)):
        findings.warn(
            f"{lost.sum():,} of {len(ranked):,} rows share their interval with another and are "
            f"dropped, first on {instant(timestamp[lost][0]):%Y-%m-%d}. If the table holds "
            "several sensors, keep one with data.where."
        )
    # Exports may hold different columns, so each column takes its own first value.
    merged = ranked.groupby("cell").first()
    return merged.assign(conflict=merged.index.isin(conflicts) | merged.get("conflict", False))
