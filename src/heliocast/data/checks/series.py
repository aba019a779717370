"""The last stage of reading: flag a series, check it against the sun, and average it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.plant import orientation_warning
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.core.target import GHI, POWER
from heliocast.data.checks import messages
from heliocast.data.checks.days import by_days
from heliocast.data.checks.explained import (
    SHAPE_FLAGS,
    explain,
    often_curtailed,
    report_curtailment,
    unhindered_peak,
    warn_of_curtailed_days,
)
from heliocast.data.checks.flags import CONFLICT, CURTAILED, FLAGS, GOOD, MISSING, flag_codes
from heliocast.data.checks.inputs import implausible
from heliocast.data.checks.sensor_faults import combined, judge, unread
from heliocast.data.checks.timing import describe_shifts
from heliocast.data.checks.wrong_settings import check_settings
from heliocast.data.daylight import Daylight, daylight
from heliocast.data.findings import Findings, runs
from heliocast.data.measurements.averaging import Averager
from heliocast.data.measurements.placement import PlacedSeries
from heliocast.data.site_data import Fault, PeakHistory, SiteData, Station, Window
from heliocast.data.tables.numbers import PAST

# These providers' values come from a model or a satellite, so they have no sensor that could fail.
MODELLED_FORMATS = ("CAMS", "EPW", "NASA POWER", "NSRDB", "Open-Meteo", "PVGIS", "TMY3")


@dataclass(frozen=True)
class PaddedSeries:
    """A regular series with empty rows before and after it.

    Attributes:
        edges: The edges of its intervals, in UTC, shape (rows + 1,).
        columns: `value`, and perhaps `observed`, `metered`, `clear_sky` and each `past:NAME`.
        flag: The code of each row's flag.
        complete: The number of rows whose interval is over.
    """

    edges: pd.DatetimeIndex
    step: pd.Timedelta
    columns: dict[str, np.ndarray]
    flag: np.ndarray
    complete: int

    @property
    def unpadded(self) -> slice:
        """From the first row with a value to the last. With none, the last row that is over."""
        spans = runs(self.flag[: self.complete] != MISSING)
        if not len(spans):
            return slice(self.complete - 1, self.complete)
        return slice(spans[0, 0], spans[-1, 1])


def check_series(
    placed: PlacedSeries,
    site: Site,
    source: Source,
    saved: Station | None,
    window: Window,
    findings: Findings,
    events: pd.DataFrame | None = None,
) -> SiteData:
    """The series with its flags, at the step that was asked for.

    Args:
        placed: Its `spec.timezone` is None if the timestamps carried offsets.
        source: The keys that a model is to keep, as in `Station`.
        saved: What a model has kept of this site, if one is reading it.
        events: The plant's outages and limits, as `read_events` gives them.
    """
    spec = placed.spec
    series = _padded(placed, window)
    sun = daylight(site, series.edges)
    readings = series.columns["value"]
    if spec.power:
        series = _explained(series, sun, events, spec.curtailed, window, findings)
    raw = series.columns["value"]
    is_modelled = placed.layout.format in MODELLED_FORMATS
    health = judge(raw, sun, series.edges, site, bool(spec.power), _saved_peaks(saved), is_modelled)

    days = health.sensor.days
    if is_often_curtailed := often_curtailed(readings, series.flag):
        days = by_days(readings, sun, series.edges, site)
        health = replace(health, faults=[f for f in health.faults if f.flag not in SHAPE_FLAGS])

    if window.live and saved:  # the settings were checked at training
        clock_is_judged = bool(health.shifted_days.any())
    else:
        site_is_stated = "longitude" not in spec.typed and saved is None
        clock_is_judged = check_settings(
            days, site, spec, placed.layout.own_step, findings, site_is_stated
        )
    # Under wrong settings the sensor is not to blame, and the data page should show its values.
    sensor_faults = [] if findings.wrong_settings else health.faults
    flag, usable = combined(raw, sun, health.limits + sensor_faults)
    # A flag from the file's own column, or from events and curtailment, is kept as it is.
    flag = np.where(series.flag > CONFLICT, series.flag, np.maximum(flag, series.flag))
    series.columns["value"] = np.where(usable, raw, np.nan)
    series.columns["observed"] = np.where(flag == GOOD, raw, np.nan)
    series.columns["metered"] = series.columns["value"]
    if spec.power:
        series.columns["metered"] = np.where(unread(health.limits + sensor_faults), np.nan, raw)
    if (counted := series.columns.get("counted")) is not None:
        series.columns["counted"] = np.where(np.isnan(counted), series.columns["metered"], counted)
    series = replace(series, flag=flag)

    shifts = None
    if clock_is_judged and not is_often_curtailed:
        shifts = describe_shifts(health.sensor.days, spec, health.shifted_days)
    faults = _report_faults(series, sun, site, shifts, findings)

    target = GHI
    if spec.power:
        peak = unhindered_peak(series.columns["observed"], flag == CURTAILED, spec.pv)
        target = replace(POWER, peak=peak)
        if warning := orientation_warning(spec.pv, site.latitude):
            findings.warn(warning)
    if saved:
        target = saved.target
    station = Station(site, source, placed.layout, target, health.sensor.peaks.history)
    at_own_step = _site_data(series, station, faults, findings)
    if placed.grid.step == series.step:
        return at_own_step
    averaged = _averaged(series, sun, placed.grid, window)
    if spec.curtailed and averaged.step >= DAY:
        warn_of_curtailed_days(averaged.flag[averaged.unpadded], findings)
    return replace(_site_data(averaged, station, faults, findings), finer=at_own_step)


def _explained(
    series: PaddedSeries,
    sun: Daylight,
    events: pd.DataFrame | None,
    condition: str | None,
    window: Window,
    findings: Findings,
) -> PaddedSeries:
    """With the plant's usual output as `value`, and the readings that differ as `counted`."""
    columns = dict(series.columns)
    readings = columns["value"]
    curtailed = (series.flag == CURTAILED) | (columns.pop("curtailed", 0) > 0)
    if events is None and not condition and not curtailed.any():
        return series
    if condition and not window.live:
        report_curtailment(condition, readings, curtailed, findings)
    explained = explain(readings, series.edges, sun.dark, curtailed, events)
    columns["value"] = explained.usual
    columns["counted"] = np.where(explained.changed, readings, np.nan)
    return replace(series, columns=columns, flag=np.maximum(series.flag, explained.flag))


def _saved_peaks(saved: Station | None) -> PeakHistory:
    """A model that kept no history of peaks is taken to have seen its target's peak."""
    if saved is None:
        return ()
    return saved.peaks or ((0, saved.target.peak),)


def _padded(placed: PlacedSeries, window: Window) -> PaddedSeries:
    """The series with empty rows at both ends, to complete solar days and coarser intervals."""
    grid = placed.own_grid
    last_edge = placed.last_edge
    if window.until is not None:
        last_edge = min(last_edge, grid.floor(window.until))
    has_value = placed.values.filter(["value", "clear_sky"]).notna().to_numpy().any(axis=1)
    filled = placed.values.index.to_numpy()[has_value]
    margin = (2 * placed.grid.step + DAY) // grid.step + 2
    first = filled.min(initial=last_edge) - margin
    last = (filled.max() if len(filled) else last_edge) + margin

    values = placed.values.loc[first + 1 : last]
    rows = values.index.to_numpy() - (first + 1)
    columns = {}
    for name in values.columns.drop(["conflict", "flag"], errors="ignore"):
        columns[name] = np.full(last - first, np.nan)
        columns[name][rows] = values[name].to_numpy(float)
    flag = np.full(last - first, GOOD, np.int8)
    flag[rows[values["conflict"].eq(True).to_numpy()]] = CONFLICT
    if "flag" in values:
        in_file = flag_codes(values["flag"])
        flag[rows[in_file > GOOD]] = in_file[in_file > GOOD]
    complete = min(last_edge, last) - first
    return PaddedSeries(grid.edges(first, last), grid.step, columns, flag, complete)


def _report_faults(
    series: PaddedSeries, sun: Daylight, site: Site, shifts: str | None, findings: Findings
) -> list[Fault]:
    """Warn of flags and gaps, and turn implausible values of the `data.past` columns into gaps."""
    rows = series.unpadded
    edges = series.edges[rows.start : rows.stop + 1]
    calendar = messages.Calendar(edges.tz_convert(site.local_timezone), sun.mean[rows])
    faults = messages.warn_of_flags(series.flag[rows], calendar, shifts, findings)

    further = {}
    for column, values in series.columns.items():
        if column in ("value", "observed", "metered", "counted"):
            continue
        name = column.removeprefix(PAST)
        further[name] = values = values[rows]  # a view, so the series itself gets the gaps
        if column.startswith(PAST) and (dropped := implausible(values, edges, series.step)).any():
            faults += messages.warn_of_input(name, values, dropped, calendar, findings)
            values[dropped] = np.nan
    measured_by_day = (series.flag != MISSING)[rows] & ~sun.dark[rows]
    messages.warn_of_coverage(pd.DataFrame(further), measured_by_day, calendar.edges, findings)
    return faults


def _averaged(series: PaddedSeries, sun: Daylight, grid: Grid, window: Window) -> PaddedSeries:
    """On a coarser grid. An interval without enough good rows takes the worst of their flags."""
    edges = grid.edges(grid.floor(series.edges[0]) + 1, grid.floor(series.edges[-1]))
    averager = Averager(series.edges, edges, sun)
    means = {
        name: averager.mean(values) if name.startswith(PAST) else averager.irradiance(values)
        for name, values in series.columns.items()
    }
    flag = np.where(np.isnan(means["observed"]), averager.reduce(np.maximum, series.flag), GOOD)

    complete = int(np.searchsorted(averager.bounds[1:], series.complete, side="right"))
    if complete < len(flag) and sun.dark[series.complete : averager.bounds[complete + 1]].all():
        # Only night is left of the next interval, and many files have no rows at night.
        is_over = not window.live if window.until is None else edges[complete + 1] <= window.until
        if is_over:
            complete += 1
    if window.until is not None:
        complete = min(complete, int(edges.searchsorted(window.until, side="right")) - 1)
    return PaddedSeries(edges, grid.step, means, flag, complete)


def _site_data(
    series: PaddedSeries, station: Station, faults: list[Fault], findings: Findings
) -> SiteData:
    rows = series.unpadded
    columns = series.columns
    ends = series.edges[1:]
    table = pd.DataFrame(
        {
            "start": series.edges[rows],
            "end": ends[rows],
            "value": columns["value"][rows],
            "observed": columns["observed"][rows],
            "metered": columns["metered"][rows],
            "flag": pd.array(FLAGS, dtype="str").take(series.flag[rows]),
        },
        copy=False,
    )
    if "counted" in columns:
        table["counted"] = columns["counted"][rows]
    clear_sky_ahead = None
    if "clear_sky" in columns:
        table["clear_sky"] = columns["clear_sky"][rows]
        later = pd.Series(columns["clear_sky"], ends).iloc[rows.stop :].dropna()
        clear_sky_ahead = later if len(later) else None
    past = {
        name.removeprefix(PAST): values[rows]
        for name, values in columns.items()
        if name.startswith(PAST)
    }
    return SiteData(
        site=station.site,
        source=station.source,
        layout=station.layout,
        target=station.target,
        peaks=station.peaks,
        step=series.step,
        table=table,
        past=pd.DataFrame(past, table.index, copy=False),
        clear_sky_ahead=clear_sky_ahead,
        notes=findings.notes,
        warnings=findings.warnings,
        repairs=dict(findings.repairs),
        faults=tuple(faults),
    )
