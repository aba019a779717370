"""Forecast intervals onto another grid. Times are microseconds since 1970.

Each interval is cut at the grid's edges, and the pieces in one cell of the grid are averaged.
No value is taken from another run, or from a row that becomes available later.

From rows with timestamps to means over intervals, whose length may grow within a run.
"""

from dataclasses import dataclass
from math import gcd

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, Grid
from heliocast.core.errors import HeliocastError
from heliocast.core.sun import Site, clear_sky_index, sun_table
from heliocast.data.findings import Findings
from heliocast.data.weather.rows import ACCUMULATED, TIMES
from heliocast.data.weather.variables import SUM, shape_of

MICROSECOND = pd.Timedelta(microseconds=1)
MAX_CONFLICT_SHARE = 0.05
MAX_ISOLATION = 31 * DAY
MAX_STEP = DAY + HOUR
ROUNDING = 0.002  # of a sum: packed values can fall by this much from one step to the next
TO_END = {"start": 1.0, "middle": 0.5, "end": 0.0, ACCUMULATED: 0.0}


def microseconds(times: pd.Series | pd.DatetimeIndex) -> np.ndarray:
    return pd.DatetimeIndex(times).as_unit("us").to_numpy("datetime64[us]").view(np.int64)


def to_intervals(
    rows: pd.DataFrame, default_step: pd.Timedelta, findings: Findings
) -> pd.DataFrame:
    """The rows that have a GHI, in order of series and time, with a `start` and an `end`.

    Times become microseconds since 1970, and amounts per interval become means.
    """
    times = {name: microseconds(rows[name]) for name in ("time", "issue_time", "available_time")}
    minute = MINUTE // MICROSECOND
    times["time"] = (times["time"] + minute // 2) // minute * minute
    rows = _one_per_time(_in_series(_without_strays(rows.assign(**times), findings)), findings)
    time, series = rows["time"].to_numpy(), rows["series"].to_numpy()
    gaps = np.where(np.diff(series) == 0, np.diff(time), np.nan)
    accumulated = (rows["label"] == ACCUMULATED).to_numpy()
    before, after = _steps(gaps, time, default_step)
    # A sum covers all the time since the row before it, also across a missing row.
    since_issue = time - rows["issue_time"].to_numpy()
    since_last = np.r_[np.nan, gaps]
    before = np.where(accumulated & ~np.isnan(since_last), since_last, before)
    to_end = rows["label"].map(TO_END).to_numpy(float)
    start = time - ((1 - to_end) * before).astype(np.int64)
    end = time + (to_end * after).astype(np.int64)
    rows = rows.assign(start=start, end=end)
    for name in [name for name in rows.columns if name.startswith(SUM)]:
        amounts = rows.pop(name).to_numpy()
        if accumulated.any():
            increases = _increases(amounts, gaps, from_issue=since_issue == before)
            amounts = np.where(accumulated, increases, amounts)
        means, variable = amounts / ((end - start) / 1e6), name.removeprefix(SUM)
        rows[variable] = np.where(np.isnan(means), rows.get(variable, np.nan), means)
    usable = rows["ghi"].notna() & (end - start <= MAX_STEP // MICROSECOND)
    return rows[usable].reset_index(drop=True)


def _without_strays(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    distinct = np.unique(rows["time"])
    far = np.r_[True, np.diff(distinct) > MAX_ISOLATION // MICROSECOND, True]
    strays = distinct[far[:-1] & far[1:]]
    if not 0 < len(strays) < len(distinct):
        return rows
    example = pd.Timestamp(strays[0], unit="us")
    findings.warn(f"Left out forecasts for times far from all others, such as {example}.")
    return rows[~rows["time"].isin(strays)]


def _in_series(rows: pd.DataFrame) -> pd.DataFrame:
    """Where most runs have a single row, the rows at one lead are a series."""
    alone = ~rows["series"].duplicated(keep=False)
    if len(rows) > 1 and alone.mean() > 0.5:
        lead = (rows["time"] - rows["issue_time"]).abs()
        rows = rows.assign(series=rows["series"].mask(alone, -lead - 1))
    order = np.lexsort([rows[name].to_numpy() for name in ("available_time", "time", "series")])
    return rows.take(order)


def _one_per_time(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """Of a run's values for one time, the first to be available is kept."""

    def repeats(name: str) -> np.ndarray:
        return np.r_[False, np.diff(rows[name].to_numpy()) == 0]

    repeated = repeats("series") & repeats("time")
    if not repeated.any():
        return rows
    ghi = rows.filter(["ghi", SUM + "ghi"]).sum(axis=1).to_numpy()
    conflicts = repeated & repeats("available_time") & (np.diff(ghi, prepend=0) != 0)
    if conflicts.any():
        example = pd.Timestamp(rows["time"].to_numpy()[conflicts][0], unit="us")
        problem = (
            f"{conflicts.sum():,} forecast rows repeat the run and the time of another with a "
            f"different GHI, first for {example} UTC."
        )
        if conflicts.mean() > MAX_CONFLICT_SHARE:
            raise HeliocastError(
                f"{problem} If they are different runs, name the column of their issue times with "
                "data.nwp_issue_time. If they are places, models or ensemble members, keep one."
            )
        findings.warn(f"{problem} The first of each is used.")
    return rows[~repeated]


def _steps(
    gaps: np.ndarray, time: np.ndarray, default: pd.Timedelta
) -> tuple[np.ndarray, np.ndarray]:
    """The step before and after each row. `gaps` lie between rows, and are NaN between series.

    A run's step only ever grows. So a gap that is followed by a shorter one holds missing rows.
    """
    padded = np.r_[np.nan, gaps, np.nan, np.nan]
    previous, following, next_but_one = padded[:-3], padded[2:-1], padded[3:]
    ahead = np.where(np.isnan(following), previous, np.fmin(following, next_but_one))
    steps = np.where(np.isnan(gaps), np.nan, np.fmin(gaps, ahead))
    local_day = (steps >= (DAY - HOUR) // MICROSECOND) & (gaps <= MAX_STEP // MICROSECOND)
    steps = np.where(local_day, gaps, steps)
    before, after = np.r_[np.nan, steps], np.r_[steps, np.nan]
    known = steps[~np.isnan(steps)] if not np.isnan(steps).all() else np.diff(np.unique(time))
    usual = np.quantile(known, 0.5, method="lower") if len(known) else default // MICROSECOND
    return (
        np.nan_to_num(np.where(np.isnan(before), after, before), nan=usual),
        np.nan_to_num(np.where(np.isnan(after), before, after), nan=usual),
    )


def _increases(sums: np.ndarray, gaps: np.ndarray, from_issue: np.ndarray) -> np.ndarray:
    """What each interval adds. It is unknown where a sum restarts, or began before the rows."""
    is_first = np.isnan(np.r_[np.nan, gaps])
    previous = np.where(is_first, np.where(from_issue, 0, np.nan), np.roll(sums, 1))
    increases = sums - previous
    return np.where(increases >= -ROUNDING * previous, increases.clip(0), np.nan)


SUN_STEP = 15 * MINUTE
MIN_CLEAR_SKY = 20.0  # W/m², below which a clear-sky index says little
TWILIGHT = 1e-3  # W/m², so that a value in the dark is spread evenly
MIN_SUNLIGHT_COVERED = 0.99


def to_grid(rows: pd.DataFrame, site: Site, grid: Grid) -> pd.DataFrame:
    """A row for each series and each cell of the grid whose daylight it covers.

    Args:
        rows: As `to_intervals` gives them. Those that are cells already keep their values.

    Returns:
        `issue_time`, `available_time`, `end` and the variables.
    """
    start, end = rows["start"].to_numpy(), rows["end"].to_numpy()
    first, last = (pd.Timestamp(at, unit="us", tz="UTC") for at in (start.min(), end.max()))
    edges = microseconds(grid.edges(grid.floor(first), grid.floor(last) + 1))
    first_cell = edges.searchsorted(start, side="right") - 1
    fits = (edges[first_cell] == start) & (edges[first_cell + 1] == end)
    variables = ["ghi", *rows.columns.difference([*TIMES, "ghi"], sort=False)]
    fitting = rows.loc[fits, ["issue_time", "available_time", "end", *variables]]
    if fits.all():
        return fitting
    pieces = _cut(rows, np.flatnonzero(~fits), first_cell, edges)
    sky = ClearSky(site, edges[0], edges[-1], grid.step)
    return pd.concat([fitting, _average(rows, pieces, edges, sky, variables)], ignore_index=True)


class ClearSky:
    """The mean clear-sky irradiance over any intervals from `first` to `last`."""

    def __init__(self, site: Site, first: int, last: int, grid_step: pd.Timedelta) -> None:
        step = gcd(grid_step // MICROSECOND, SUN_STEP // MICROSECOND)
        self._edges = np.arange(first, last + step, step)
        sun = sun_table(site, pd.to_datetime(self._edges, unit="us", utc=True))
        self._sums = {
            shape: np.r_[0, np.cumsum(sun[column].to_numpy())] * step
            for shape, column in (("global", "clear_sky"), ("beam", "clear_dni"))
        }

    def mean(self, start: np.ndarray, end: np.ndarray, shape: str = "global") -> np.ndarray:
        before, after = (np.interp(at, self._edges, self._sums[shape]) for at in (start, end))
        return (after - before).clip(0) / (end - start)


@dataclass(frozen=True)
class Pieces:
    """Each lies within one `row` of the forecasts and one `cell` of the grid."""

    row: np.ndarray
    cell: np.ndarray
    start: np.ndarray
    end: np.ndarray

    @property
    def length(self) -> np.ndarray:
        return (self.end - self.start).astype(float)

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) // 2


def _cut(
    rows: pd.DataFrame, chosen: np.ndarray, first_cell: np.ndarray, edges: np.ndarray
) -> Pieces:
    start, end = rows["start"].to_numpy(), rows["end"].to_numpy()
    counts = edges.searchsorted(end[chosen]) - first_cell[chosen]
    row = np.repeat(chosen, counts)
    cell = first_cell[row] + np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    return Pieces(
        row, cell, np.maximum(start[row], edges[cell]), np.minimum(end[row], edges[cell + 1])
    )


def _average(
    rows: pd.DataFrame, pieces: Pieces, edges: np.ndarray, sky: ClearSky, variables: list[str]
) -> pd.DataFrame:
    series, length = rows["series"].to_numpy()[pieces.row], pieces.length
    firsts = np.flatnonzero(np.r_[True, (np.diff(series) != 0) | (np.diff(pieces.cell) != 0)])
    start, end = edges[pieces.cell[firsts]], edges[pieces.cell[firsts] + 1]
    sunlight = sky.mean(pieces.start, pieces.end)
    needed = MIN_SUNLIGHT_COVERED * sky.mean(start, end) - TWILIGHT
    neighbours = _neighbours(rows)

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(np.nan_to_num(values) * length, firsts)

    def interpolated(values: np.ndarray) -> np.ndarray:
        return mean(_between_timestamps(values, rows, pieces, neighbours))

    def mean(values: np.ndarray) -> np.ndarray:
        known = total(~np.isnan(values))
        return total(values) / np.where(known > 0, known, np.nan)

    cells = {
        name: np.maximum.reduceat(rows[name].to_numpy()[pieces.row], firsts)
        for name in ("issue_time", "available_time")
    }
    cells["end"] = end
    for name in variables:
        values, shape = rows[name].to_numpy(float), shape_of(name)
        if shape == "instant":
            cells[name] = interpolated(values)
        elif shape == "direction":
            east, north = (interpolated(part(np.radians(values))) for part in (np.sin, np.cos))
            cells[name] = np.degrees(np.arctan2(east, north)).round(9) % 360
        elif shape == "constant":
            cells[name] = mean(values[pieces.row])
        else:
            # The night counts as zero, so a run need not cover it.
            spread = _along_clear_sky(values, rows, pieces, neighbours, sky, shape)
            known = ~np.isnan(spread)
            covered = (total(sunlight * known) / (end - start) >= needed) & (total(known) > 0)
            cells[name] = np.where(covered, total(spread) / (end - start), np.nan)
    return pd.DataFrame(cells).dropna(subset="ghi")


def _neighbours(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The row before and the row after each one; itself, where there is none that it may use."""
    own, available = np.arange(len(rows)), rows["available_time"].to_numpy()
    adjacent = np.diff(rows["series"].to_numpy()) == 0
    adjacent &= rows["end"].to_numpy()[:-1] == rows["start"].to_numpy()[1:]
    has_previous = np.r_[False, adjacent & (available[:-1] <= available[1:])]
    has_next = np.r_[adjacent & (available[1:] <= available[:-1]), False]
    return own - has_previous, own + has_next


def _slopes(
    values: np.ndarray, times: np.ndarray, neighbours: tuple[np.ndarray, np.ndarray]
) -> list[np.ndarray]:
    """From each row to its two neighbours, and zero where a value is missing."""
    with np.errstate(invalid="ignore"):
        return [np.nan_to_num((values[n] - values) / (times[n] - times)) for n in neighbours]


def _between_timestamps(
    values: np.ndarray,
    rows: pd.DataFrame,
    pieces: Pieces,
    neighbours: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    times = rows["time"].to_numpy()
    before, after = _slopes(values, times, neighbours)
    offset = pieces.middle - times[pieces.row]
    return values[pieces.row] + offset * np.where(offset < 0, before[pieces.row], after[pieces.row])


def _along_clear_sky(
    values: np.ndarray,
    rows: pd.DataFrame,
    pieces: Pieces,
    neighbours: tuple[np.ndarray, np.ndarray],
    sky: ClearSky,
    shape: str,
) -> np.ndarray:
    """Each piece's irradiance, such that the pieces of a row have that row's mean.

    The clear-sky index has the gentler of the slopes to its neighbours, and none at a peak or a
    trough (the minmod limiter). So a clear hour between cloudy ones does not overshoot.
    """
    start, end, row = rows["start"].to_numpy(), rows["end"].to_numpy(), pieces.row
    middle, clear = (start + end) // 2, sky.mean(start, end, shape)
    index = clear_sky_index(values, clear, clear > MIN_CLEAR_SKY)
    before, after = _slopes(index, middle, neighbours)
    slope = np.where(before * after > 0, np.sign(before) * np.minimum(abs(before), abs(after)), 0)
    relative_slope = np.divide(slope, index, out=np.zeros(len(index)), where=index > 0)
    tilt = (1 + relative_slope[row] * (pieces.middle - middle[row])).clip(0)
    weight = tilt * sky.mean(pieces.start, pieces.end, shape) + TWILIGHT
    row_weight = np.bincount(row, weight * pieces.length, len(rows)) / (end - start)
    return values[row] * weight / row_weight[row]
