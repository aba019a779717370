"""A live forecast of one site, as it is printed, archived, served and fed to other programs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from heliocast.core.clock import DAY, Grid
from heliocast.core.sun import Site
from heliocast.core.target import Target
from heliocast.data.site_data import Fault, Station
from heliocast.data.weather.fetched_folder import Credit
from heliocast.features.issue_times import daily_issue_times
from heliocast.features.task import Task
from heliocast.forecast.engine import Provenance


class ForecastWarning(NamedTuple):
    """A short `kind` that programs can rely on, and a sentence for people."""

    kind: str
    message: str


@dataclass(frozen=True)
class Setup:
    """The model that issued a site's forecasts, and how the site's measurements were read.

    The archive stores it as JSON. For a portfolio's total, `station` stands for the group, and
    `plants` names those that were added up.
    """

    run: str
    provenance: Provenance
    task: Task
    station: Station
    plants: tuple[str, ...] = ()


@dataclass(frozen=True)
class Forecast:
    """One site's forecast. The archive keeps its fields up to `warnings`.

    Attributes:
        table: A row for each interval, in UTC. It is empty outside a model's `hours`.
        totals: A row for each local day whose remaining daylight is all forecast, so today's is
            what was measured plus what is to come. `pv.*` adds `energy_kwh` and its quantiles.
        notes: What was assumed, as sentences.
        recent: The intervals around the issue time: `start` and `end` in UTC, their local `day`,
            and `measured` and `clear_sky` in the target's unit.
        asked_at: The time that was asked for, on the clock that says which day is today.
            `issue_time` is the model's last issue time by then.
        faults: The spans in which the sensor failed, as far back as it was read.
        credit: What must be displayed with it, if its weather forecast's licence asks for that.
    """

    setup: Setup
    issue_time: pd.Timestamp
    table: pd.DataFrame
    totals: pd.DataFrame
    warnings: tuple[ForecastWarning, ...] = ()
    notes: tuple[str, ...] = ()
    recent: pd.DataFrame = field(default_factory=pd.DataFrame)
    asked_at: pd.Timestamp | None = None
    faults: tuple[Fault, ...] = ()
    credit: Credit | None = None

    @property
    def site(self) -> Site:
        return self.setup.station.site

    @property
    def target(self) -> Target:
        return self.setup.station.target

    @property
    def timezone(self) -> str:
        """The time zone of the site's local days."""
        return self.site.local_timezone

    @property
    def model_id(self) -> str:
        return self.setup.provenance.id

    @property
    def grid(self) -> Grid:
        """The forecast's intervals. Edge 0 is the issue time."""
        return Grid(self.issue_time, self.setup.task.step, self.timezone)

    @property
    def next_issue(self) -> pd.Timestamp:
        """When the model's next forecast for this site is due."""
        next_edge: pd.Timestamp = self.grid.edges(1, 1)[0]
        issue_at = self.setup.task.issue_at
        if issue_at is None:
            return next_edge
        times = daily_issue_times(self.site, issue_at, next_edge, next_edge + 2 * DAY)
        return times[times >= next_edge][0]

    @property
    def days_covered(self) -> str:
        """The local days that the table is for, such as `2024-06-01 to 2024-06-02`."""
        starts = self.table["start"].iloc[[0, -1]].dt.tz_convert(self.timezone)
        return " to ".join(starts.dt.strftime("%Y-%m-%d").unique())


def in_timezone(table: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """The table with all its times on the clock of that zone."""
    times = table.select_dtypes("datetimetz")
    return table.assign(**{str(name): table[name].dt.tz_convert(timezone) for name in times})
