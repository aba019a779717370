"""Reading a site's weather forecast runs, on the grid of its measurements.

A run is all that a weather model forecast at one issue time. `read_runs` reads the files of
`data.nwp`, checks them against the sun and resamples them. `load_runs` does so for a site's
measurements, and checks the runs against those too.
"""

import pandas as pd

from heliocast.core.clock import DAY, HOUR, Grid
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.findings import Findings, listing, quote
from heliocast.data.read_spec import WEATHER_KEYS, ReadSpec
from heliocast.data.site_data import SiteData, Window
from heliocast.data.tables.documents import table_document
from heliocast.data.tables.table import frame_table
from heliocast.data.weather.availability import RunOrigin
from heliocast.data.weather.checks import check_against_measurements, check_intervals
from heliocast.data.weather.columns import is_called
from heliocast.data.weather.files import RunWindow, read_files
from heliocast.data.weather.intervals import TO_END, microseconds, to_intervals
from heliocast.data.weather.resample import to_grid
from heliocast.data.weather.rows import ACCUMULATED, RunRows, read_table

__all__ = ["RunWindow", "load_runs", "no_runs", "read_runs"]

TIME_COLUMNS = ["issue_time", "available_time", "end"]
MARGIN = 3 * DAY  # so that the intervals at a window's edges have all their rows and neighbours
MAX_AGE = 36 * HOUR  # of the newest run, before a live forecast warns of it


def load_runs(
    source: Source,
    measurements: SiteData,
    scope: Window,
    findings: Findings,
    frame: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """The runs of `data.nwp`, or of a `frame` in its place, as `read_runs` gives them.

    They are on the measurements' grid and, unless live, are checked against the measurements.
    """
    latest = measurements.table["end"].iloc[-1] if scope.until is None else scope.until
    window = RunWindow(scope.live, None if scope.keep is None else latest - scope.keep, scope.until)
    runs = read_runs(source, measurements.site, measurements.grid, window, findings, frame)
    if scope.live and scope.until is None and len(runs):
        _warn_if_stale(runs, latest, findings)
    elif not scope.live and not findings.wrong_settings and len(runs):
        check_against_measurements(runs, measurements, findings)
    return runs


def read_runs(
    source: Source,
    site: Site,
    grid: Grid,
    window: RunWindow,
    findings: Findings,
    frame: pd.DataFrame | None = None,
) -> pd.DataFrame:
    """Read the runs of `data.nwp`, or of a `frame` in its place, and resample them to `grid`.

    Files that cannot be read raise. A unit, zone or label that the sun contradicts is added to
    `findings.wrong_settings`. Live, having no run is a warning and gives no rows.

    Returns:
        A row for each run and interval, in that order: `issue_time`, `available_time` and `end`
        in UTC; `ghi`, the interval's mean in W/m², never NaN; and the other variables. In a
        series with a fixed lead, each row is a run of its own.
    """
    if source.nwp_label:
        require_choice("data.nwp_label", source.nwp_label, TO_END)
    run_findings = Findings()  # the runs' repairs are not counted with the measurements'
    if frame is None:
        tables = read_files(source, site, window, run_findings)
    else:
        tables = _read_frame(frame, source, site, run_findings)
    runs = _on_grid(tables, site, grid, window, run_findings) if tables else no_runs()
    if runs.empty and not window.live:
        raise HeliocastError(
            "data.nwp holds no forecast GHI for a whole interval of the measurements. "
            "Check data.nwp_ghi and data.nwp_time."
        )
    if runs.empty:
        by = "" if window.until is None else f" by {window.until:%Y-%m-%d %H:%M} UTC"
        run_findings.warn(f"data.nwp has no recent weather forecast that was available{by}.")
    else:
        _check_names(tables, source, window, run_findings)
        if window.live and window.until is not None:
            _warn_if_stale(runs, window.until, run_findings)
        run_findings.note(_summary(tables, runs, run_findings))
    for note in run_findings.notes:
        findings.note(note)
    for warning in run_findings.warnings:
        findings.warn(warning)
    findings.wrong_settings += run_findings.wrong_settings
    return runs


def _read_frame(
    frame: pd.DataFrame, source: Source, site: Site, findings: Findings
) -> list[RunRows]:
    if frame.empty:
        return []
    flat = frame.reset_index() if frame.index.nlevels > 1 else frame
    return [
        read_table(
            RunOrigin(table_document(frame_table(flat, WEATHER_KEYS)), None), source, site, findings
        )
    ]


def _on_grid(
    tables: list[RunRows], site: Site, grid: Grid, window: RunWindow, findings: Findings
) -> pd.DataFrame:
    """The tables' rows within the window, checked against the sun and resampled."""
    rows = pd.concat([table.rows for table in tables], ignore_index=True)
    if window.since is not None:
        rows = rows[rows["time"] >= window.since - MARGIN]
    if window.until is not None:
        rows = rows[rows["available_time"] <= window.until + MARGIN]
    rows = to_intervals(rows, grid.step, findings) if len(rows) else rows
    if rows.empty:
        return no_runs()
    known = rows
    if window.until is not None:
        known = rows[rows["available_time"] <= microseconds(pd.Series([window.until]))[0]]
    if len(known):
        label = str(rows["label"].iloc[-1]).replace(ACCUMULATED, "end")
        read_as = ReadSpec(
            WEATHER_KEYS, timezone=tables[-1].timezone, label=label, unit=tables[-1].unit
        )
        check_intervals(known, site, read_as, window.live, findings)
    runs = to_grid(rows, site, grid)
    runs = runs.assign(**{n: pd.to_datetime(runs[n], unit="us", utc=True) for n in TIME_COLUMNS})
    if window.since is not None:
        runs = runs[runs["end"] >= window.since]
    if window.until is not None:
        runs = runs[runs["available_time"] <= window.until]
    if runs.empty:
        return no_runs()
    runs = runs.dropna(axis="columns", how="all")
    return runs.sort_values(["issue_time", "end"], kind="stable", ignore_index=True)


def no_runs() -> pd.DataFrame:
    times = {name: pd.Series(dtype="datetime64[us, UTC]") for name in TIME_COLUMNS}
    return pd.DataFrame(times | {"ghi": pd.Series(dtype=float)})


def _check_names(
    tables: list[RunRows], source: Source, window: RunWindow, findings: Findings
) -> None:
    """A live forecast goes on without a variable of `data.nwp_columns`."""
    found = frozenset().union(*(table.names for table in tables))
    absent = [name for name in source.nwp_columns or () if not is_called(name, *found)]
    if not absent:
        return
    problem = f"The weather forecasts have no numeric variable {listing(map(quote, absent))}."
    if not window.live:
        raise HeliocastError(f"{problem} Check data.nwp_columns, or leave it out to use them all.")
    findings.warn(problem)


def _warn_if_stale(runs: pd.DataFrame, now: pd.Timestamp, findings: Findings) -> None:
    """Warn if the runs have ended by `now`, or the newest is old."""
    newest = runs["available_time"].max()
    last = runs["end"].max()
    if last <= now:
        findings.warn(f"The weather forecasts are stale: they end at {last:%Y-%m-%d %H:%M} UTC.")
    elif now - newest > MAX_AGE:
        findings.warn(f"The newest weather forecast arrived {(now - newest) / HOUR:.0f} h ago.")


def _summary(tables: list[RunRows], runs: pd.DataFrame, findings: Findings) -> str:
    """A sentence or two on what was read and repaired."""
    count = runs["issue_time"].nunique()
    if any((table.rows["series"] < 0).any() for table in tables):
        what = "a series"
    elif count == 1:
        what = "1 run"
    else:
        what = f"{count:,} runs"
    period = f"{runs['end'].min():%Y-%m-%d} to {runs['end'].max():%Y-%m-%d}"
    variables = listing(runs.columns.drop(TIME_COLUMNS))
    summary = f"Weather forecasts: {what} for {period}, with {variables}."
    if findings.repairs:
        repairs = listing(f"{times:,} {repair}" for repair, times in findings.repairs.items())
        summary += f" Repairs: {repairs}."
    return summary
