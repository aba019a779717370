"""What reading hands to the later stages: a site's checked series, and what a model keeps of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from heliocast.core.clock import DAY, Grid, parse_duration
from heliocast.core.plant import Plant
from heliocast.core.settings import tuples
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.core.target import Target

# Whether a measurement is flagged as a model's input depends on at most this much earlier data, so
# live forecasts need only a finite history.
FLAG_MEMORY = 40 * DAY
# Whether it is flagged as a target, for learning and scoring, depends on at most this much later
# data.
HINDSIGHT = 3 * DAY

# A pair for each rise of a series' peak: the day from which it was known (days since 1970), and
# the new peak.
PeakHistory = tuple[tuple[int, float], ...]


@dataclass(frozen=True)
class Window:
    """The part of a site's measurements that is wanted. The default is all of them.

    Attributes:
        live: Whether a logger may still be writing the file. Then a last line without a line end
            is dropped, any short series is accepted, and a model's site is not checked against
            the sun again.
        until: Samples that end after this are left out.
        keep: Samples more than this before the last remaining one are left out too.
        max_runs: The most weather runs to read from a fetched folder. They are evenly spread.
    """

    live: bool = False
    until: pd.Timestamp | None = None
    keep: pd.Timedelta | None = None
    max_runs: int | None = None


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
        sampling: `regular` if each row is an interval, `irregular` if rows come at any time,
            `mixed` if there are rows of both kinds, and `changes` if repeats are left out.
        meters: For each meter of a sum, by its name: its own settings, and its own `layout`.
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
    meters: dict[str, dict[str, Any]] = field(default_factory=dict)


# The layout of a site that has no measurements.
NO_FILE = Layout(format="none", stated={}, decimal=None, packed_clock=False, own_step=1)


@dataclass(frozen=True)
class Station:
    """All that a saved model keeps of a site.

    Attributes:
        site: Where it is.
        source: The keys that would read its training file in the same way again. Paths mean
            nothing on another machine, so the only one that is kept is a demo file's name.
        layout: What else reading learned of that file.
        target: What is forecast: GHI, or the power of a plant with a certain peak.
        peaks: The sensor's highest values in training, against which a short live file is checked.
    """

    site: Site
    source: Source
    layout: Layout
    target: Target
    peaks: PeakHistory = ()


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
class SiteData:
    """One site's checked measurements and weather forecasts, on a regular grid of intervals.

    Attributes:
        site, source, layout, target, peaks: As in `Station`.
        step: The length of an interval.
        table: A row for every interval, gaps included, with these columns:
            - `start`, `end`: the interval, in UTC.
            - `value`: a model's input, in the target's unit. It is NaN if it is missing, or was
              flagged on earlier data alone.
            - `observed`: what is learned and scored. It is also NaN where hindsight flags it.
            - `metered`: what a plant's meter read, outages included. It is NaN only where earlier
              data show that the meter was silent, stuck or impossible. For GHI it is `value`.
            - `counted`: only with `data.events` or `data.curtailed`. The three columns above are
              then of the whole, unhindered plant, and this is what the meter really read.
            - `flag`: why `observed` is NaN, else empty.
            - `clear_sky`: only where `data.clear_sky` names a column.
        past: The same rows, with a float column for each `data.past` name. A categorical one
            becomes the shares `name=category`.
        finer: The series at the file's own step, if this one was averaged from it.
        clear_sky_ahead: The `clear_sky` column beyond the last row, by interval end.
        nwp: The weather forecasts, with a row for each run and interval: `issue_time`,
            `available_time` and `end` in UTC, `ghi` in W/m², and any further variables.
        events: The plant's outages and limits, as `read_events` gives them.
        notes, warnings: What was assumed and what is doubtful, as sentences for the user.
        faults: The warnings of a failing sensor, with their times.
        repairs: How often each repair was made.
        weather_columns: The file's columns that look fit for `data.past`.
    """

    site: Site
    source: Source
    layout: Layout
    target: Target
    step: pd.Timedelta
    table: pd.DataFrame
    past: pd.DataFrame
    finer: "SiteData | None" = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    clear_sky_ahead: pd.Series | None = None
    repairs: dict[str, int] = field(default_factory=dict)
    weather_columns: tuple[str, ...] = ()
    nwp: pd.DataFrame | None = None
    events: pd.DataFrame | None = None
    faults: tuple[Fault, ...] = ()
    peaks: PeakHistory = ()

    @property
    def station(self) -> Station:
        return Station(self.site, self.source, self.layout, self.target, self.peaks)

    @property
    def grid(self) -> Grid:
        """Row `i` lies between this grid's edges `i` and `i + 1`."""
        return Grid(self.table["start"].iloc[0], self.step, self.site.local_timezone)

    @property
    def delay(self) -> pd.Timedelta:
        """How long after the end of its interval a measurement of this site arrives."""
        return parse_duration(self.source.delay or 0, "data.delay", zero=True)
