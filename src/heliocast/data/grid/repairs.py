"""Rows out of order, stray stamps and duplicates. A `stamp` is in seconds since 1970."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.data.findings import Findings, listing
from heliocast.data.grid.steps import DAY_SECONDS
from heliocast.data.periods import dates

MONTH, YEAR = 31 * DAY_SECONDS, 366 * DAY_SECONDS
CONFLICT_SHARE = 0.25


def instant(seconds: float) -> pd.Timestamp:
    return pd.Timestamp(round(seconds), unit="s", tz="UTC").as_unit("us")


def in_order(samples: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    stamps = samples["stamp"].to_numpy()
    backward = (stamps[1:] < stamps[:-1]).sum()
    findings.count("rows out of order sorted", backward)
    return samples.sort_values("stamp", kind="stable") if backward else samples


def without_strays(samples: pd.DataFrame, live: bool, findings: Findings) -> pd.DataFrame:
    """Drop a few rows far before or after the rest, as a logger's reset clock leaves them."""
    stamps = samples["stamp"].to_numpy()
    bounds = np.r_[0, np.flatnonzero(np.diff(stamps) > MONTH) + 1, len(stamps)]
    sizes = np.diff(bounds)
    if len(sizes) == 1:
        return samples
    from_now = np.abs(stamps[bounds[:-1]] - pd.Timestamp.now("UTC").timestamp())
    main = np.lexsort((from_now, -sizes))[0]

    def is_stray(rows: int, cut: int) -> bool:
        gap = stamps[cut] - stamps[cut - 1]
        if gap > YEAR:
            return rows <= max(3, 0.05 * len(stamps)) or gap > 20 * YEAR
        # The first rows after an outage are what a live forecast is waiting for.
        return rows <= 2 and len(stamps) > 50 and not live

    first = max((cut for cut in bounds[1 : main + 1] if is_stray(cut, cut)), default=0)
    later = (cut for cut in bounds[main + 1 : -1] if is_stray(len(stamps) - cut, cut))
    stop = min(later, default=len(stamps))
    strays = [part for part in (stamps[:first], stamps[stop:]) if len(part)]
    if strays:
        when = listing((dates(instant(part[0]), instant(part[-1])) for part in strays), 2, " and ")
        findings.warn(f"Dropped stray stamps, far from all others, {when}.")
        findings.count("stray stamps dropped", len(stamps) - stop + first)
    return samples.iloc[first:stop]


def one_per_interval(samples: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Indexed by `cell`. A value beats a blank, then the least `moved` wins, then the first.

    `conflict` marks an interval for which one stamp has different values.
    """
    cell = samples["cell"].to_numpy()
    if (cell[1:] > cell[:-1]).all():
        return samples.set_index("cell").assign(conflict=False)
    ranked = samples.iloc[np.lexsort((samples["moved"], samples["value"].isna(), cell))]
    cell, stamp, ghi = (ranked[name].to_numpy() for name in ("cell", "stamp", "value"))
    extra = np.diff(cell, prepend=cell[0] - 1) == 0
    winner = np.flatnonzero(~extra)[np.cumsum(~extra) - 1]
    repeated = extra & (np.abs(stamp - stamp[winner]) < 1)
    differs = repeated & (np.abs(ghi - ghi[winner]) > 0.5 + 0.001 * np.abs(ghi))
    conflicts = np.unique(cell[differs])
    if differs.sum() > max(10, CONFLICT_SHARE * (ghi[~extra] > 10).sum()):
        raise HeliocastError(
            f"{len(conflicts):,} stamps come more than once with different values, such as "
            f"{instant(stamp[differs][0]):%Y-%m-%d %H:%M} UTC. The data may hold several sites, "
            "or the stamps may lack their hour or AM/PM. Check data.path and data.time."
        )
    findings.count("duplicate rows dropped", (repeated & ~differs).sum())
    findings.count("conflicting duplicates dropped", differs.sum())
    findings.count("second samples in one interval dropped", (extra & ~repeated).sum())
    # Exports may hold different columns, so each column takes its own first value.
    merged = ranked.groupby("cell").first()
    return merged.assign(conflict=merged.index.isin(conflicts))
