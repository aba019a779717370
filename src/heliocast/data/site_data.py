"""What reading and checking hand to the later stages.

What a file turned out to be.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.plant import Plant
from heliocast.core.settings import tuples
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.core.target import Target


@dataclass(frozen=True)
class Layout:
    """What reading learned of a file, so that a later and shorter one is read in the same way.

    It is saved with a model, so every field is plain JSON, and a new one needs a default.

    Attributes:
        format: The provider's name.
        stated: The timezone, label and unit that the file itself gave, or None for each.
        decimal: The decimal mark, where the numbers showed one.
        packed_clock: Whether clock times are written as 1430.
        own_step, own_phase: The file's intervals and their offset from midnight UTC, in seconds.
        categories: The values of each categorical `data.past` column.
        minute_clock: Whether clock times are minutes after midnight.
        columns: The file's name for `value`, `clear_sky` and each `past:NAME`.
        sampling: `regular` if each row is an interval, `irregular` if rows come at any time, and
            `mixed` if there are rows of both kinds.
    """

    format: str
    stated: dict[str, str | None]
    decimal: str | None
    packed_clock: bool
    own_step: int = 0
    own_phase: int = 0
    categories: dict[str, list[str]] = field(default_factory=dict)
    minute_clock: bool = False
    columns: dict[str, str] = field(default_factory=dict)
    sampling: str = "regular"


# No input flag looks further back than this, so live forecasts need only a finite history.
FLAG_MEMORY = 40 * DAY
# No target flag looks further ahead than this.
HINDSIGHT = 3 * DAY

# Each rise of a series' peak: the day from which it was known, counted from 1970, and its value.
PeakHistory = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Station:
    """All that a model keeps of a site: where it is, how its files are read, what is forecast.

    `peaks` lets a short live file be judged against what the sensor showed in training.
    """

    site: Site
    source: Source
    layout: Layout
    target: Target
    peaks: PeakHistory = ()


@dataclass(frozen=True)
class Fault:
    """A span in which a sensor failed.

    Attributes:
        kind: The flag of its rows, `bad_input` for a `data.past` column, or `data` for a long gap.
        first, last: The start of its first interval and the end of its last, in UTC.
        sentence: The warning that names the likely cause. Spans of one kind share it.
    """

    kind: str
    first: pd.Timestamp
    last: pd.Timestamp
    sentence: str


@dataclass(frozen=True)
class Measurements:
    """One site's series, a row for every interval of a regular grid, gaps included.

    Columns of `table`:
    - `start`, `end`: the interval, in UTC.
    - `value`: the input in the target's unit; NaN if missing, or flagged on earlier data alone.
    - `observed`: the target, NaN too where hindsight flags it.
    - `flag`: why `observed` is NaN, else empty.
    - `clear_sky`: only where `data.clear_sky` names a column.

    `past` has the same rows and a float column for each `data.past` name; a categorical one
    becomes the shares `name=category`. `finer` is the series that this one was averaged from.
    `clear_sky_ahead` continues the `clear_sky` column past the last row, by interval end.

    `notes` and `warnings` are sentences for the caller to log, and `repairs` counts each repair.
    `faults` gives the warnings of a failing sensor as data, and `peaks` goes into the `Station`.
    `weather_columns` names the file's columns that look fit for `data.past`.

    `nwp` holds the weather forecast runs on this grid, a row for each run and interval:
    `issue_time`, `available_time` and `end` in UTC, `ghi` in W/m², and any further variables.
    """

    site: Site
    source: Source
    layout: Layout
    target: Target
    step: pd.Timedelta
    table: pd.DataFrame
    past: pd.DataFrame
    finer: "Measurements | None" = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    clear_sky_ahead: pd.Series | None = None
    repairs: dict[str, int] = field(default_factory=dict)
    weather_columns: tuple[str, ...] = ()
    nwp: pd.DataFrame | None = None
    faults: tuple[Fault, ...] = ()
    peaks: PeakHistory = ()

    @property
    def station(self) -> Station:
        return Station(self.site, self.source, self.layout, self.target, self.peaks)

    @property
    def grid(self) -> Grid:
        """Row `i` lies between this grid's edges `i` and `i + 1`."""
        return Grid(self.table["start"].iloc[0], self.step, self.site.local_timezone)


def station_from(content: Mapping[str, Any]) -> Station:
    """The inverse of `dataclasses.asdict`, also after a round through JSON."""
    source = tuples(content["source"])
    source["pv"] = Plant(**tuples(source["pv"]))
    return Station(
        Site(**content["site"]),
        Source(**source),
        Layout(**content["layout"]),
        Target(**content["target"]),
        tuple((day, peak) for day, peak in content.get("peaks", ())),
    )
