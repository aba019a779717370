"""From a placed series to flagged and checked measurements."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.plant import orientation_warning
from heliocast.core.sun import Site
from heliocast.core.target import GHI, peak_of
from heliocast.core.target import POWER as PLANT_POWER
from heliocast.data.checks import remarks
from heliocast.data.checks.flags import CONFLICT, FLAGS, GOOD, MISSING, flag_codes
from heliocast.data.checks.health import combined, judge
from heliocast.data.checks.inputs import implausible
from heliocast.data.checks.sun import check_settings
from heliocast.data.checks.timing import describe_shifts
from heliocast.data.daylight import Daylight, daylight
from heliocast.data.findings import Findings
from heliocast.data.grid.averaging import Averager
from heliocast.data.grid.placement import Placed, Scope
from heliocast.data.measurements import Fault, Measurements, PeakHistory, Station
from heliocast.data.periods import runs
from heliocast.data.reading.values import PAST

MODELLED_FORMATS = ("CAMS", "EPW", "NASA POWER", "NSRDB", "Open-Meteo", "PVGIS", "TMY3")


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
    site_stated: bool = False,
) -> Measurements:
    """Flag the series, check it against the sun, and average it.

    `zone` is that of its timestamps, and `site_stated` says that the file gave the longitude.
    """
    source, step = replace(placed.source, timezone=zone), placed.own.step
    edges, columns, given, complete = _padded(placed, scope)
    sun, raw = daylight(site, edges), columns["value"]
    modelled = placed.layout.format in MODELLED_FORMATS
    health = judge(raw, sun, edges, site, bool(source.power), _trained_peaks(trained), modelled)
    days = health.sensor.days
    timed = bool(health.shifted_days.any())
    if not (scope.live and trained):
        timed = check_settings(days, site, source, placed.layout.own_step, findings, site_stated)
    # Under wrong settings the sensor is not to blame, and the data page should show its values.
    flag, usable = combined(raw, sun, health.limits + ([] if findings.faults else health.faults))
    flag = np.where(given > CONFLICT, given, np.maximum(flag, given))
    columns["value"] = np.where(usable, raw, np.nan)
    columns["observed"] = np.where(flag == GOOD, raw, np.nan)

    kept = Rows(edges, step, pd.DataFrame(), flag, complete).kept
    local = edges[kept.start : kept.stop + 1].tz_convert(site.local_timezone)
    calendar = remarks.Calendar(local, sun.mean[kept])
    shifts = describe_shifts(days, source, health.shifted_days) if timed else None
    faults = remarks.remark_on_flags(flag[kept], calendar, shifts, findings)
    faults += _check_inputs(columns, kept, calendar, step, findings)
    rows = Rows(edges, step, pd.DataFrame(columns, copy=False), flag, complete)
    further = rows.values.iloc[kept].drop(columns=["value", "observed"])
    further = further.rename(columns=lambda name: name.removeprefix(PAST))
    remarks.remark_on_coverage(further, (flag != MISSING)[kept] & ~sun.dark[kept], local, findings)

    target = GHI
    if source.power:
        target = replace(PLANT_POWER, peak=peak_of(columns["observed"]))
        if warning := orientation_warning(source.pv, site.latitude):
            findings.warn(warning)
    target = trained.target if trained else target
    station = Station(site, placed.source, placed.layout, target, health.sensor.peaks.history)
    own = _measurements(rows, station, faults, findings)
    if placed.grid.step == step:
        return own
    coarse = _averaged(rows, sun, placed.grid, scope)
    return replace(_measurements(coarse, station, faults, findings), finer=own)


def _trained_peaks(trained: Station | None) -> PeakHistory:
    """A model that kept no history is taken to have seen its target's peak."""
    return (trained.peaks or ((0, trained.target.peak),)) if trained else ()


def _padded(
    placed: Placed, scope: Scope
) -> tuple[pd.DatetimeIndex, dict[str, np.ndarray], np.ndarray, int]:
    """The edges, the columns, the flags that reading gave, and the number of rows that are over."""
    own, reach = placed.own, placed.reach
    if scope.until is not None:
        reach = min(reach, own.floor(scope.until))
    series = [placed.values[name] for name in ("value", "clear_sky") if name in placed.values]
    cells = placed.values.index.to_numpy()[~np.all([np.isnan(s.to_numpy()) for s in series], 0)]
    # Room for whole solar days, and for the coarser intervals at both ends.
    margin = (2 * placed.grid.step + DAY) // own.step + 2
    first = min(cells.min(), reach) - margin if len(cells) else reach - margin
    last = (cells.max() if len(cells) else reach) + margin
    samples = placed.values.loc[first + 1 : last]
    at, columns = samples.index.to_numpy() - (first + 1), {}
    for name in [name for name in samples.columns if name not in ("conflict", "flag")]:
        columns[name] = np.full(last - first, np.nan)
        columns[name][at] = samples[name].to_numpy(float)
    given = np.full(last - first, GOOD, np.int8)
    given[at[samples["conflict"].eq(True).to_numpy()]] = CONFLICT
    if "flag" in samples:
        saved = flag_codes(samples["flag"])
        given[at[saved > GOOD]] = saved[saved > GOOD]
    return own.edges(first, last), columns, given, min(reach, last) - first


def _check_inputs(
    columns: dict[str, np.ndarray],
    kept: slice,
    calendar: remarks.Calendar,
    step: pd.Timedelta,
    findings: Findings,
) -> list[Fault]:
    """Turn the implausible values of the `data.past` columns into gaps."""
    faults = []
    for name in [name for name in columns if name.startswith(PAST)]:
        values = columns[name][kept]
        if (dropped := implausible(values, calendar.edges.tz_convert("UTC"), step)).any():
            shown = name.removeprefix(PAST)
            faults += remarks.remark_on_input(shown, values, dropped, calendar, findings)
            values[dropped] = np.nan
    return faults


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


def _measurements(
    rows: Rows, station: Station, faults: list[Fault], findings: Findings
) -> Measurements:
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
        faults=tuple(faults),
        peaks=station.peaks,
    )
