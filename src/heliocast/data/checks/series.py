"""From a placed series to flagged and checked measurements."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.sun import Site
from heliocast.core.target import GHI, peak_of
from heliocast.core.target import POWER as PLANT_POWER
from heliocast.data.checks import remarks
from heliocast.data.checks.days import by_days
from heliocast.data.checks.flags import (
    CONFLICT,
    FLAGS,
    GOOD,
    MISSING,
    STUCK,
    flag_codes,
    judge,
    judge_power,
)
from heliocast.data.checks.level import check_level
from heliocast.data.checks.timing import check_timing
from heliocast.data.daylight import Daylight, daylight
from heliocast.data.findings import Findings
from heliocast.data.grid.averaging import Averager
from heliocast.data.grid.placement import Placed, Scope
from heliocast.data.measurements import Measurements, Station
from heliocast.data.periods import runs
from heliocast.data.reading.values import PAST


@dataclass(frozen=True)
class Rows:
    """A regular series with empty rows around it. The first `complete` rows are over."""

    edges: pd.DatetimeIndex
    step: pd.Timedelta
    values: pd.DataFrame
    flag: np.ndarray
    complete: int

    @property
    def kept(self) -> slice:
        """From the first row with a value to the last. With none, the last row that is over."""
        found = runs(self.flag[: self.complete] != MISSING)
        return (
            slice(found[0, 0], found[-1, 1])
            if len(found)
            else slice(self.complete - 1, self.complete)
        )


def check_series(
    placed: Placed,
    site: Site,
    zone: str | None,
    trained: Station | None,
    scope: Scope,
    findings: Findings,
) -> Measurements:
    """Flag the series, check it against the sun, and average it. `zone` is its timestamps'."""
    rows, sun, raw = _checked(placed, site, scope)
    _remark(rows, sun, site, findings)
    target = GHI
    if placed.source.power:
        target = replace(PLANT_POWER, peak=peak_of(raw))
    elif not (scope.live and trained):
        days, own_step = by_days(raw, sun, rows.edges, site), placed.layout.own_step
        check_level(days, site, placed.source, own_step, findings)
        if not findings.faults:
            check_timing(days, site, replace(placed.source, timezone=zone), own_step, findings)

    station = Station(site, placed.source, placed.layout, trained.target if trained else target)
    own = _measurements(rows, station, findings)
    if placed.grid.step == rows.step:
        return own
    return replace(
        _measurements(_averaged(rows, sun, placed.grid, scope), station, findings), finer=own
    )


def _checked(placed: Placed, site: Site, scope: Scope) -> tuple[Rows, Daylight, np.ndarray]:
    """The flagged series at its own step, its sun, and its values for the checks against that."""
    own, reach = placed.own, placed.reach
    if scope.until is not None:
        reach = min(reach, own.floor(scope.until))
    cells = placed.values.index[placed.values.filter(["value", "clear_sky"]).notna().any(axis=1)]
    # Room for whole solar days, and for the coarser intervals at both ends.
    margin = (2 * placed.grid.step + (0 if scope.live else 1) * DAY) // own.step + 2
    first = min(cells.min(), reach) - margin if len(cells) else reach - margin
    last = (cells.max() if len(cells) else reach) + margin
    samples = placed.values.loc[first + 1 : last]
    at, edges = samples.index.to_numpy() - (first + 1), own.edges(first, last)
    values = {}
    for name in samples.columns.difference(["conflict", "flag"], sort=False):
        values[name] = np.full(last - first, np.nan)
        values[name][at] = samples[name].to_numpy(float)
    sun, raw = daylight(site, edges), values["value"]
    verdict = (judge_power if placed.source.power else judge)(raw, sun, own.step)
    flag, conflicts = verdict.flag, at[samples["conflict"].eq(True)]
    flag[conflicts] = flag[conflicts].clip(CONFLICT)
    if "flag" in samples:
        saved = flag_codes(samples["flag"])
        flag[at[saved > GOOD]] = saved[saved > GOOD]
    values["value"] = np.where(verdict.usable, raw, np.nan)
    values["observed"] = np.where(flag == GOOD, raw, np.nan)
    rows = Rows(edges, own.step, pd.DataFrame(values, copy=False), flag, min(reach, last) - first)
    return rows, sun, np.where(flag == STUCK, np.nan, raw)


def _remark(rows: Rows, sun: Daylight, site: Site, findings: Findings) -> None:
    kept = rows.kept
    flag, dark, starts = rows.flag[kept], sun.dark[kept], rows.edges[kept]
    starts = starts.tz_convert(site.local_timezone)
    remarks.remark_on_flags(flag, dark, starts, findings)
    further = rows.values.iloc[kept].drop(columns=["value", "observed"])
    further = further.rename(columns=lambda name: name.removeprefix(PAST))
    remarks.remark_on_coverage(further, (flag != MISSING) & ~dark, starts, findings)


def _averaged(rows: Rows, sun: Daylight, grid: Grid, scope: Scope) -> Rows:
    edges = grid.edges(grid.floor(rows.edges[0]) + 1, grid.floor(rows.edges[-1]))
    averager = Averager(rows.edges, edges, sun)
    means = {
        name: (averager.mean if name.startswith(PAST) else averager.irradiance)(
            rows.values[name].to_numpy(float)
        )
        for name in rows.values.columns
    }
    worst = averager.reduce(np.maximum, rows.flag)
    flag = np.where(np.isnan(means["observed"]), worst, GOOD)
    complete = int(np.searchsorted(averager.bounds[1:], rows.complete, side="right"))
    if complete < len(flag) and sun.dark[rows.complete : averager.bounds[complete + 1]].all():
        # Only night is left of the next interval, and many files have no rows at night.
        over = not scope.live if scope.until is None else edges[complete + 1] <= scope.until
        complete += over
    if scope.until is not None:
        complete = min(complete, int(edges.searchsorted(scope.until, side="right")) - 1)
    return Rows(edges, grid.step, pd.DataFrame(means), flag, complete)


def _measurements(rows: Rows, station: Station, findings: Findings) -> Measurements:
    kept, ends = rows.kept, rows.edges[1:]
    values = rows.values.iloc[kept].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "start": rows.edges[kept],
            "end": ends[kept],
            "value": values["value"],
            "observed": values["observed"],
            "flag": pd.array(FLAGS, dtype="str").take(rows.flag[kept]),
        },
        copy=False,
    )
    ahead = None
    if "clear_sky" in values:
        table["clear_sky"] = values["clear_sky"]
        later = rows.values["clear_sky"].set_axis(ends).iloc[kept.stop :].dropna()
        ahead = later if len(later) else None
    past = values.filter(regex=f"^{PAST}").rename(columns=lambda name: name.removeprefix(PAST))
    return Measurements(
        station.site,
        station.source,
        station.layout,
        station.target,
        rows.step,
        table,
        past,
        notes=findings.notes,
        warnings=findings.warnings,
        clear_sky_ahead=ahead,
        repairs=dict(findings.repairs),
    )
