"""From a placed series to flagged and checked measurements.

Values of a `data.past` column that no sensor measured, judged from the past alone.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.plant import orientation_warning
from heliocast.core.sun import Site
from heliocast.core.target import GHI, peak_of
from heliocast.core.target import POWER as PLANT_POWER
from heliocast.data.checks import messages as remarks
from heliocast.data.checks.days import earlier, quantile
from heliocast.data.checks.flags import CONFLICT, FLAGS, GOOD, MISSING, flag_codes
from heliocast.data.checks.sensor_faults import combined, judge
from heliocast.data.checks.timing import describe_shifts
from heliocast.data.checks.wrong_settings import check_settings
from heliocast.data.daylight import Daylight, daylight
from heliocast.data.findings import Findings, runs
from heliocast.data.measurements.averaging import Averager
from heliocast.data.measurements.placement import Placed, Scope
from heliocast.data.site_data import Fault, Measurements, PeakHistory, Station
from heliocast.data.tables.numbers import PAST

# What a logger's register holds when its sensor does not answer, with up to two decimals.
REGISTER_CODES = [
    limit / 10**decimals
    for limit in (2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**31, 2**32 - 1)
    for decimals in range(3)
]
USUAL_DAYS = 28
MIN_USUAL_DAYS = 3
MAX_RANGES = 15  # times the usual daily range, beyond either end of it
MAX_TIMES = 200  # the usual daily high


def implausible(values: np.ndarray, edges: pd.DatetimeIndex, step: pd.Timedelta) -> np.ndarray:
    """Register codes well beyond the earlier days' values, and anything absurdly far from them.

    Args:
        values: A column in any unit and NaN in gaps, shape (rows,).
        edges: Of its intervals, shape (rows + 1,).
    """
    size = np.abs(values)
    coded = size > min(REGISTER_CODES) - 0.001
    coded[coded] = np.isin(size[coded].round(2), REGISTER_CODES)
    per_day = DAY // step
    ahead = (edges[0] - edges[0].normalize()) // step if step < DAY else 0
    padding = (ahead, -(ahead + len(values)) % per_day)
    days = np.pad(np.where(coded, np.nan, values), padding, constant_values=np.nan)
    days = days.reshape(-1, per_day)
    lows, highs = (earlier(pick.reduce(days, 1), USUAL_DAYS, 1) for pick in (np.fmin, np.fmax))
    low, high = quantile(lows, 0.25, MIN_USUAL_DAYS), quantile(highs, 0.8, MIN_USUAL_DAYS)
    margin = np.maximum(MAX_RANGES * (high - low), np.maximum(np.abs(low), np.abs(high)) / 2)
    # Rain, snow and direct sunlight can follow any number of days with next to none.
    margin[(low >= 0) & (low < high / 5) | (low == high)] = np.nan
    far = (days < (low - margin)[:, None]) | (days > (high + margin)[:, None])
    far |= np.abs(days) > MAX_TIMES * np.maximum(np.abs(high), 10)[:, None]
    rows = slice(ahead, ahead + len(values))
    # A beam irradiance of 655.35 W/m² is real where the last days reached as much.
    reached = np.fmax.reduce(np.fmax(np.abs(lows), np.abs(highs)), 1, initial=0).repeat(per_day)
    return far.ravel()[rows] | (coded & (size > 2 * reached[rows]))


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
