"""Resampling weather forecasts onto the grid of the measurements.

`to_grid` cuts each forecast interval at the grid's edges, and averages the pieces within each cell
(interval) of the grid. Irradiance follows the clear sky within an interval, and keeps the
interval's mean. No value is taken from another series (a run, or the values at one fixed lead), or
from a row that becomes available later. Times are microseconds since 1970.
"""

from dataclasses import dataclass
from math import gcd

import numpy as np
import pandas as pd

from heliocast.core.clock import MINUTE, Grid
from heliocast.core.sun import Site, clear_sky_index, sun_table
from heliocast.data.weather.intervals import MICROSECOND, microseconds
from heliocast.data.weather.rows import BOOKKEEPING
from heliocast.data.weather.variables import shape_of

SUN_STEP = 15 * MINUTE  # the clear sky is computed at this step, or a shorter one
MIN_CLEAR_SKY = 20.0  # W/m², below which a clear-sky index says little
TWILIGHT = 1e-3  # W/m²; it is added to the clear sky, so that a value in the dark is spread evenly
MIN_SUNLIGHT_COVERED = 0.99  # the share of a cell's clear-sky energy that a run must cover


def to_grid(rows: pd.DataFrame, site: Site, grid: Grid) -> pd.DataFrame:
    """A row for each series and each cell of the grid whose daylight it covers.

    Args:
        rows: As `to_intervals` gives them. A row that matches a cell exactly keeps its values.

    Returns:
        `issue_time`, `available_time`, `end` and the variables.
    """
    start = rows["start"].to_numpy()
    end = rows["end"].to_numpy()
    first = pd.Timestamp(start.min(), unit="us", tz="UTC")
    last = pd.Timestamp(end.max(), unit="us", tz="UTC")
    edges = microseconds(grid.edges(grid.floor(first), grid.floor(last) + 1))
    first_cell = edges.searchsorted(start, side="right") - 1
    fits = (edges[first_cell] == start) & (edges[first_cell + 1] == end)
    variables = variables_of(rows)
    fitting = rows.loc[fits, ["issue_time", "available_time", "end", *variables]]
    if fits.all():
        return fitting
    pieces = _cut_at_edges(rows, np.flatnonzero(~fits), first_cell, edges)
    sky = ClearSky(site, edges[0], edges[-1], grid.step)
    averaged = _average_pieces(rows, pieces, edges, sky, variables)
    return pd.concat([fitting, averaged], ignore_index=True)


def variables_of(rows: pd.DataFrame) -> list[str]:
    """The columns that hold weather, with the GHI first."""
    return ["ghi", *rows.columns.difference([*BOOKKEEPING, "ghi"], sort=False)]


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
        """In W/m²: the GHI for the shape `global`, and the DNI for `beam`."""
        sum_at_start = np.interp(start, self._edges, self._sums[shape])
        sum_at_end = np.interp(end, self._edges, self._sums[shape])
        return (sum_at_end - sum_at_start).clip(0) / (end - start)


@dataclass(frozen=True)
class Pieces:
    """The parts into which the grid's edges cut the forecasts' intervals, with an entry for each.

    Attributes:
        row: The position of the forecast row that a piece is part of.
        cell: The number of the grid's interval that it lies in.
    """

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


def _cut_at_edges(
    rows: pd.DataFrame, chosen: np.ndarray, first_cell: np.ndarray, edges: np.ndarray
) -> Pieces:
    """The pieces of the `chosen` rows. `first_cell` has the cell in which each row starts."""
    start = rows["start"].to_numpy()
    end = rows["end"].to_numpy()
    counts = edges.searchsorted(end[chosen]) - first_cell[chosen]
    row = np.repeat(chosen, counts)
    number_in_row = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    cell = first_cell[row] + number_in_row
    return Pieces(
        row, cell, np.maximum(start[row], edges[cell]), np.minimum(end[row], edges[cell + 1])
    )


def _average_pieces(
    rows: pd.DataFrame, pieces: Pieces, edges: np.ndarray, sky: ClearSky, variables: list[str]
) -> pd.DataFrame:
    """A row for each series and cell, with each variable averaged as `shape_of` says."""
    series = rows["series"].to_numpy()[pieces.row]
    length = pieces.length
    begins_new_cell = (np.diff(series) != 0) | (np.diff(pieces.cell) != 0)
    firsts = np.flatnonzero(np.r_[True, begins_new_cell])  # the first piece of each result row
    start = edges[pieces.cell[firsts]]
    end = edges[pieces.cell[firsts] + 1]
    sunlight = sky.mean(pieces.start, pieces.end)
    sunlight_needed = MIN_SUNLIGHT_COVERED * sky.mean(start, end) - TWILIGHT
    neighbours = _neighbours(rows)

    def total(values: np.ndarray) -> np.ndarray:
        """The sum of value times length over each cell's pieces."""
        return np.add.reduceat(np.nan_to_num(values) * length, firsts)

    def interpolated(values: np.ndarray) -> np.ndarray:
        return mean(_between_timestamps(values, rows, pieces, neighbours))

    def mean(values: np.ndarray) -> np.ndarray:
        """Over the part of each cell that has values."""
        known = total(~np.isnan(values))
        return total(values) / np.where(known > 0, known, np.nan)

    cells = {
        name: np.maximum.reduceat(rows[name].to_numpy()[pieces.row], firsts)
        for name in ("issue_time", "available_time")
    }
    cells["end"] = end
    for name in variables:
        values = rows[name].to_numpy(float)
        shape = shape_of(name)
        if shape == "instant":
            cells[name] = interpolated(values)
        elif shape == "direction":
            east = interpolated(np.sin(np.radians(values)))
            north = interpolated(np.cos(np.radians(values)))
            cells[name] = np.degrees(np.arctan2(east, north)).round(9) % 360
        elif shape == "constant":
            cells[name] = mean(values[pieces.row])
        else:
            # The night counts as zero, so a run need not cover it.
            spread = _along_clear_sky(values, rows, pieces, neighbours, sky, shape)
            known = ~np.isnan(spread)
            sunlight_covered = total(sunlight * known) / (end - start)
            covered = (sunlight_covered >= sunlight_needed) & (total(known) > 0)
            cells[name] = np.where(covered, total(spread) / (end - start), np.nan)
    return pd.DataFrame(cells).dropna(subset="ghi")


def _neighbours(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The row before and the row after each one; itself, where there is none that it may use."""
    itself = np.arange(len(rows))
    available = rows["available_time"].to_numpy()
    adjacent = np.diff(rows["series"].to_numpy()) == 0
    adjacent &= rows["end"].to_numpy()[:-1] == rows["start"].to_numpy()[1:]
    has_previous = np.r_[False, adjacent & (available[:-1] <= available[1:])]
    has_next = np.r_[adjacent & (available[1:] <= available[:-1]), False]
    return np.where(has_previous, itself - 1, itself), np.where(has_next, itself + 1, itself)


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
    """Each piece's value, on a straight line between the timestamps around its middle."""
    times = rows["time"].to_numpy()
    before, after = _slopes(values, times, neighbours)
    offset = pieces.middle - times[pieces.row]
    slope = np.where(offset < 0, before[pieces.row], after[pieces.row])
    return values[pieces.row] + offset * slope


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
    start = rows["start"].to_numpy()
    end = rows["end"].to_numpy()
    row = pieces.row
    middle = (start + end) // 2
    clear = sky.mean(start, end, shape)
    index = clear_sky_index(values, clear, clear > MIN_CLEAR_SKY)
    before, after = _slopes(index, middle, neighbours)
    gentler = np.sign(before) * np.minimum(abs(before), abs(after))
    slope = np.where(before * after > 0, gentler, 0)
    relative_slope = np.divide(slope, index, out=np.zeros(len(index)), where=index > 0)
    trend = (1 + relative_slope[row] * (pieces.middle - middle[row])).clip(0)
    weight = trend * sky.mean(pieces.start, pieces.end, shape) + TWILIGHT
    row_weight = np.bincount(row, weight * pieces.length, len(rows)) / (end - start)
    return values[row] * weight / row_weight[row]
