"""A forecast as it is published: archived, served and fed to other programs."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from heliocast.core.clock import Grid
from heliocast.data.demo import find_demo
from heliocast.data.site_data import Station
from heliocast.features.issue_times import daily_issue_times
from heliocast.features.task import Task
from heliocast.forecast.engine import Provenance
from heliocast.forecast.live.issue import LiveInputs
from heliocast.forecast.live.issued import Caveat, Issued


@dataclass(frozen=True)
class Setup:
    """The model that issued a site's forecasts, and how the site's measurements were read."""

    run: str
    provenance: Provenance
    task: Task
    station: Station


@dataclass(frozen=True)
class Bulletin:
    """One site's forecast, without the inputs that it was made from.

    Attributes:
        table: A row for each interval, in UTC. It is empty outside a model's `hours`.
        totals: A row for each local day.
    """

    setup: Setup
    issue_time: pd.Timestamp
    table: pd.DataFrame
    totals: pd.DataFrame
    warnings: tuple[Caveat, ...] = ()

    @classmethod
    def of(cls, inputs: LiveInputs, issued: Issued) -> Self:
        engine = inputs.engine
        source = inputs.measurements.source
        # As in a saved model, the only path that is kept is a demo file's name.
        demo = find_demo(source.path)
        source = replace(source, path=demo.file if demo else None, nwp=None)
        station = replace(engine.stations[inputs.number], source=source)
        setup = Setup(engine.run, engine.provenance, engine.task, station)
        return cls(setup, issued.issue_time, issued.table, issued.totals, issued.warnings)

    @property
    def site(self) -> str:
        return self.setup.station.site.name

    @property
    def timezone(self) -> str:
        return self.setup.station.site.local_timezone

    @property
    def model_id(self) -> str:
        return self.setup.provenance.id

    @property
    def grid(self) -> Grid:
        """Edge 0 is the issue time."""
        return Grid(self.issue_time, self.setup.task.step, self.timezone)

    @property
    def next_issue(self) -> pd.Timestamp:
        """When the model's next forecast for this site is due."""
        following: pd.Timestamp = self.grid.edges(1, 1)[0]
        if (issue_at := self.setup.task.issue_at) is None:
            return following
        end = following + pd.Timedelta(days=2)
        times = daily_issue_times(self.setup.station.site, issue_at, following, end)
        return times[times >= following][0]
