"""What reading and checking hand to the later stages."""

from dataclasses import dataclass, field

import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.sun import Site
from heliocast.data.reading.source import Source

# No input flag looks further back than this, so live forecasts need only a finite history.
FLAG_MEMORY = 3 * DAY


@dataclass(frozen=True)
class Measurements:
    """One site's series, a row for every interval of a regular grid, gaps included.

    Columns of `table`:
    - `start`, `end`: the interval, in UTC.
    - `ghi`: the input in W/m², NaN where it is missing or flagged on earlier data alone.
    - `observed`: the target, NaN too where hindsight flags it.
    - `flag`: why `observed` is NaN, else empty.
    - `clear_sky`: only where `data.clear_sky` names a column.

    `past` has the same rows and a float column for each `data.past` name; a categorical one
    becomes the shares `name=category`. `finer` is the series that this one was averaged from.
    `clear_sky_ahead` continues the `clear_sky` column past the last row, by interval end.

    `notes` and `warnings` are sentences for the caller to log, and `repairs` counts each repair.
    `weather_columns` names the file's columns that look fit for `data.past`.
    """

    site: Site
    source: Source
    step: pd.Timedelta
    table: pd.DataFrame
    past: pd.DataFrame
    finer: "Measurements | None" = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    clear_sky_ahead: pd.Series | None = None
    repairs: dict[str, int] = field(default_factory=dict)
    weather_columns: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        """Row `i` lies between this grid's edges `i` and `i + 1`."""
        return Grid(self.table["start"].iloc[0], self.step, self.site.local_timezone)
