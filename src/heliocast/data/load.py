"""From a source to its checked measurements."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from pvlib.location import lookup_altitude

from heliocast.core.clock import DAY, Grid
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site
from heliocast.data.checks import remarks
from heliocast.data.checks.days import by_days
from heliocast.data.checks.flags import CONFLICT, FLAGS, GOOD, MISSING, STUCK, flag_codes, judge
from heliocast.data.checks.level import check_level
from heliocast.data.checks.timing import check_timing
from heliocast.data.daylight import Daylight, daylight
from heliocast.data.findings import Findings, quote
from heliocast.data.grid.averaging import Averager
from heliocast.data.grid.placement import Placed, Scope, coarse_grid, place
from heliocast.data.measurements import Measurements
from heliocast.data.periods import runs
from heliocast.data.reading.samples import read_files, read_frame, recent_rows
from heliocast.data.reading.source import Source
from heliocast.data.reading.units import POWER
from heliocast.data.reading.values import PAST
from heliocast.data.reading.zones import standard_zone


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


def load_measurements(
    source: Source,
    frame: pd.DataFrame | None = None,
    *,
    live: bool = False,
    until: pd.Timestamp | None = None,
    keep: pd.Timedelta | None = None,
) -> Measurements:
    """Read and check `source`, or a `frame` in place of its file. Plainly wrong settings raise.

    `live` drops a line that may be half-written, accepts any short or empty series, and skips
    the checks against the sun if the source has passed them before. Samples that end after `until`
    are ignored, and so are those more than `keep` before the last one that is left.
    """
    measurements, faults = examine(source, frame, Scope(live, until, keep))
    if faults:
        raise HeliocastError("\n".join(f"{measurements.site.name}: {fault}" for fault in faults))
    return measurements


def outage(source: Source, at: pd.Timestamp) -> Measurements:
    """One missing interval up to `at`, for a source that has been read before."""
    site = _locate(source, Findings())
    grid = coarse_grid(source, site.local_timezone)
    start, end = grid.edges(grid.floor(at) - 1, grid.floor(at))
    row = {"start": start, "end": end, "ghi": np.nan, "observed": np.nan, "flag": FLAGS[MISSING]}
    return Measurements(site, source, grid.step, pd.DataFrame([row]), pd.DataFrame(index=[0]))


def examine(
    source: Source, frame: pd.DataFrame | None, scope: Scope
) -> tuple[Measurements, list[str]]:
    """The measurements as the settings give them, and what is plainly wrong with the settings."""
    findings = Findings()
    if frame is None:
        extract = read_files(source, scope.live, findings)
    else:
        recent = (
            frame if scope.keep is None else recent_rows(frame, source, scope.until, scope.keep)
        )
        extract = read_frame(source, recent, findings)
    site = _locate(extract.source, findings)
    located = replace(
        extract.source,
        name=site.name,
        altitude=site.altitude,
        local_timezone=site.local_timezone,
        unit=extract.source.unit or POWER,
    )
    placed = place(replace(extract, source=located), site.local_timezone, scope, findings)
    if not scope.live and placed.values["ghi"].isna().all():
        raise HeliocastError(
            f"The column {quote(located.ghi)} holds no measurement. Choose another with data.ghi."
        )
    remarks.note_reading(source, placed.source, placed.own.step, findings)
    remarks.note_repairs(findings)
    rows, sun, raw = _checked(placed, site, scope)
    _remark(rows, sun, site, findings)
    if not (scope.live and source.layout):
        days = by_days(raw, sun, rows.edges, site)
        check_level(days, site, placed.source, findings)
        if not findings.faults:
            stamps = replace(placed.source, timezone=extract.zone)
            check_timing(days, site, stamps, findings)

    own = _measurements(rows, site, placed.source, findings)
    if placed.grid.step > rows.step:
        averaged = _averaged(rows, sun, placed.grid, scope)
        own = replace(_measurements(averaged, site, placed.source, findings), finer=own)
    return replace(own, weather_columns=extract.weather), findings.faults


def _locate(source: Source, findings: Findings) -> Site:
    if source.latitude is None or source.longitude is None:
        raise HeliocastError(
            "The data does not say where the site is. Give data.latitude and data.longitude in "
            "degrees, with south and west negative."
        )
    altitude = source.altitude
    if altitude is None:
        altitude = float(lookup_altitude(source.latitude, source.longitude))
        findings.note(f"The altitude, {altitude:g} m, is from a map; data.altitude changes it.")
    stamps_zone = None if source.timezone in ("UTC", "Etc/UTC", "Etc/GMT") else source.timezone
    zone = source.local_timezone or stamps_zone or standard_zone(source.longitude)
    return Site(source.name or "site", source.latitude, source.longitude, altitude, zone)


def _checked(placed: Placed, site: Site, scope: Scope) -> tuple[Rows, Daylight, np.ndarray]:
    """The flagged series at its own step, its sun, and its values for the checks against that."""
    own, reach = placed.own, placed.reach
    if scope.until is not None:
        reach = min(reach, own.floor(scope.until))
    cells = placed.values.index[placed.values.filter(["ghi", "clear_sky"]).notna().any(axis=1)]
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
    sun, raw = daylight(site, edges), values["ghi"]
    verdict = judge(raw, sun, own.step)
    flag, conflicts = verdict.flag, at[samples["conflict"].eq(True)]
    flag[conflicts] = flag[conflicts].clip(CONFLICT)
    if "flag" in samples:
        saved = flag_codes(samples["flag"])
        flag[at[saved > GOOD]] = saved[saved > GOOD]
    values["ghi"] = np.where(verdict.usable, raw, np.nan)
    values["observed"] = np.where(flag == GOOD, raw, np.nan)
    rows = Rows(edges, own.step, pd.DataFrame(values, copy=False), flag, min(reach, last) - first)
    return rows, sun, np.where(flag == STUCK, np.nan, raw)


def _remark(rows: Rows, sun: Daylight, site: Site, findings: Findings) -> None:
    kept = rows.kept
    flag, dark, starts = rows.flag[kept], sun.dark[kept], rows.edges[kept]
    starts = starts.tz_convert(site.local_timezone)
    remarks.remark_on_flags(flag, dark, starts, findings)
    further = rows.values.iloc[kept].drop(columns=["ghi", "observed"])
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


def _measurements(rows: Rows, site: Site, source: Source, findings: Findings) -> Measurements:
    kept, ends = rows.kept, rows.edges[1:]
    values = rows.values.iloc[kept].reset_index(drop=True)
    table = pd.DataFrame(
        {
            "start": rows.edges[kept],
            "end": ends[kept],
            "ghi": values["ghi"],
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
        site,
        source,
        rows.step,
        table,
        past,
        notes=findings.notes,
        warnings=findings.warnings,
        clear_sky_ahead=ahead,
        repairs=dict(findings.repairs),
    )
