"""Reading a site's weather forecast runs, on the grid of its measurements.

A run is all that a weather model forecast at one issue time. `read_runs` reads the files of
`data.nwp`, passes over the bad runs and resamples the rest. `load_runs` does so for a site's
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
from heliocast.data.weather.checks import check_against_measurements, check_settings
from heliocast.data.weather.columns import is_called
from heliocast.data.weather.cumulative import CUMULATIVE_LABELS, Accumulation
from heliocast.data.weather.files import LOOK_BACK, RunWindow, read_files
from heliocast.data.weather.intervals import MICROSECOND, TO_END, to_intervals
from heliocast.data.weather.resample import to_grid, variables_of
from heliocast.data.weather.rows import SAVED_ONLY, RunRows, read_table
from heliocast.data.weather.screening import screen_runs

__all__ = ["RunWindow", "load_runs", "no_runs", "read_runs"]

TIME_COLUMNS = ["issue_time", "available_time", "end"]
MARGIN = 3 * DAY  # so that the intervals at a window's edges have all their rows and neighbours
MAX_AGE = 36 * HOUR  # a live forecast warns if the newest run is older than this
# A time is a mistake if it lies further than this from all others, from its run's issue time, or
# from the middle of the archive.
MAX_ISOLATION = 31 * DAY
MAX_LEAD = 366 * DAY
MAX_DISTANCE_FROM_MIDDLE = 25 * 366 * DAY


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
    since = None if scope.keep is None else latest - scope.keep
    window = RunWindow(scope.live, since, scope.until, scope.max_runs)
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
    `findings.wrong_settings`. A bad run is left out with a warning. Live, having no run is a
    warning too, and gives no rows.

    Returns:
        A row for each run and interval, in that order: `issue_time`, `available_time` and `end`
        in UTC; `ghi`, the interval's mean in W/m², never NaN; and the other variables. In a
        series with a fixed lead, each row is a run of its own.
    """
    if source.nwp_label:
        require_choice("data.nwp_label", source.nwp_label, TO_END)
    accumulation = Accumulation.from_keys(source)
    run_findings = Findings()  # the runs' repairs are not counted with the measurements'
    if frame is None:
        tables = read_files(source, site, window, run_findings)
    else:
        tables = _read_frame(frame, source, site, run_findings)
    rows = _sound_intervals(tables, site, grid, window, accumulation, run_findings)
    runs = _on_grid(rows, site, grid, window)
    if runs.empty and not window.live:
        no_ghi = (
            "data.nwp holds no usable forecast GHI for a whole interval of the measurements. "
            "Check data.nwp_ghi and data.nwp_time."
        )
        raise HeliocastError("\n".join([no_ghi, *run_findings.warnings]))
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
    if frame.index.nlevels > 1:
        frame = frame.reset_index()
    origin = RunOrigin(table_document(frame_table(frame, WEATHER_KEYS)))
    return [read_table(origin, source, site, findings)]


def _sound_intervals(
    tables: list[RunRows],
    site: Site,
    grid: Grid,
    window: RunWindow,
    accumulation: Accumulation | None,
    findings: Findings,
) -> pd.DataFrame:
    """The tables' rows near the window, as `to_intervals` gives them, without the bad ones."""
    if not tables:
        return pd.DataFrame()
    rows = pd.concat([table.rows for table in tables], ignore_index=True)
    if window.until is not None:
        rows = rows[rows["available_time"] <= window.until + MARGIN]
    if window.since is not None:
        # Keep whole runs and the ones before them, so that each is judged as in a backtest.
        is_recent_run = rows["issue_time"] >= window.since - LOOK_BACK
        rows = rows[is_recent_run | (rows["time"] >= window.since - MARGIN)]
    if len(rows):
        rows = _without_strays(rows, window, findings)
    if len(rows):
        rows = to_intervals(rows, grid.step, accumulation, findings)
    if rows.empty:
        return rows

    screening = screen_runs(rows, variables_of(rows), site)
    if window.since is not None:
        screening = screening.part(rows["time"] >= _microseconds(window.since - MARGIN))
    now = rows["available_time"].max() if window.until is None else _microseconds(window.until)
    in_hand = screening.part(screening.rows["available_time"] <= now)
    if len(in_hand.rows):
        label = str(in_hand.rows["label"].iloc[-1])
        if label in CUMULATIVE_LABELS:
            label = "end"
        last = tables[-1]
        read_as = ReadSpec(WEATHER_KEYS, timezone=last.timezone, label=label, unit=last.unit)
        check_settings(in_hand, site, read_as, accumulation, window.live, findings)
    if findings.wrong_settings:  # they make every run look bad, and the caller refuses them
        return screening.rows.dropna(subset="ghi")
    to_report = in_hand.still_relevant(now) if window.live else in_hand
    for warning in to_report.warnings():
        findings.warn(warning)
    return screening.usable_rows


def _microseconds(time: pd.Timestamp) -> int:
    return (time - pd.Timestamp(0, tz="UTC")) // MICROSECOND


def _without_strays(rows: pd.DataFrame, window: RunWindow, findings: Findings) -> pd.DataFrame:
    """Without the rows whose time is far from all others, as that of a mistyped year is."""
    time = rows["time"]
    distinct = time.drop_duplicates().sort_values()
    is_alone = ~(distinct.diff() <= MAX_ISOLATION) & ~(-distinct.diff(-1) <= MAX_ISOLATION)
    is_stray = (time - rows["issue_time"]).abs() > MAX_LEAD
    middle = time[~is_stray].quantile(0.5, interpolation="lower")
    is_stray |= (time - middle).abs() > MAX_DISTANCE_FROM_MIDDLE
    if not is_alone.all():
        is_stray |= time.isin(distinct[is_alone])
    to_report = rows[is_stray]
    if window.live and window.until is not None:  # an old mistake no longer bears on a forecast
        to_report = to_report[to_report["available_time"] > window.until - MAX_AGE]
    if len(to_report):
        example = f"{to_report['time'].min():%Y-%m-%d %H:%M}"
        findings.warn(f"Left out forecasts for times far from all others, such as {example}.")
    return rows[~is_stray]


def _on_grid(rows: pd.DataFrame, site: Site, grid: Grid, window: RunWindow) -> pd.DataFrame:
    """The intervals, resampled and cut to the window, as `read_runs` gives them."""
    if rows.empty:
        return no_runs()
    saved_only = {
        name: name.removeprefix(SAVED_ONLY) for name in rows.columns if name.startswith(SAVED_ONLY)
    }
    if window.live:
        rows = rows.rename(columns={old: new for old, new in saved_only.items() if new not in rows})
    rows = rows.drop(columns=list(saved_only), errors="ignore")
    runs = to_grid(rows, site, grid)
    times = {name: pd.to_datetime(runs[name], unit="us", utc=True) for name in TIME_COLUMNS}
    runs = runs.assign(**times)
    if window.since is not None:
        runs = runs[runs["end"] >= window.since]
    if window.until is not None:
        runs = runs[runs["available_time"] <= window.until]
    if runs.empty:
        return no_runs()
    runs = runs.dropna(axis="columns", how="all")
    return runs.sort_values(["issue_time", "end"], kind="stable", ignore_index=True)


def no_runs() -> pd.DataFrame:
    """A table as `read_runs` gives it, with no rows."""
    times = {name: pd.Series(dtype="datetime64[us, UTC]") for name in TIME_COLUMNS}
    return pd.DataFrame(times | {"ghi": pd.Series(dtype=float)})


def _check_names(
    tables: list[RunRows], source: Source, window: RunWindow, findings: Findings
) -> None:
    """Refuse a name in `data.nwp_columns` that no table has. A live forecast only warns."""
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
