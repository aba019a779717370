"""Live forecasts of sites that depend on each other: through `nearby`, or in a `portfolio`.

A `Fleet` stands for one moment. It reads each site's files at most once, and only if they are
needed, and issues all forecasts for that same moment.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from heliocast.core.clock import parse_at
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData, Station
from heliocast.features.nearby import (
    Neighbour,
    has_reported,
    neighbours_of,
    with_neighbours,
)
from heliocast.forecast.engine import MAX_ZENITH, Engine
from heliocast.forecast.live import (
    IssueTime,
    SiteInputs,
    default_time,
    gather_inputs,
    issue_forecast,
    read_latest,
)
from heliocast.forecast.portfolio import PlantSums
from heliocast.forecast.result import Forecast, ForecastWarning

T = TypeVar("T")

NO_NEIGHBOURS = (
    "No site within {km:g} km has a recent measurement, so this forecast does without them. "
    "They are read from the site table that data.sites names."
)
# What a total says of its plants, by the kind of warning. Their own forecasts say more.
TOTAL_WARNINGS = {
    "left_out": "The total leaves out {}, for which there is no forecast.",
    "unread": "The data of {} cannot be read, so the total holds an estimate.",
    "fallback": "The forecast of {} falls back on something simpler, so the total is less sure.",
    "outage": "There is an outage at {}, or has lately been one. The total allows for that.",
    "new_site": "The total holds {}, on which the model was not trained.",
}


class Fleet:
    """The forecasts of a model's sites, and the totals of its groups, at one moment.

    Args:
        reader_of: Gives a site's reader by its name, or raises.
        asked: The sites whose data choose the moment if `at` is None. It is then the time at which
            the newest of their measurements has arrived.
        now: The time of asking, if it is later than `at`. Weather forecasts count up to then.
    """

    def __init__(
        self,
        engine: Engine,
        reader_of: Callable[[str], Reader],
        asked: Sequence[str],
        at: IssueTime,
        now: pd.Timestamp | None = None,
    ) -> None:
        self.engine = engine
        self.reader_of = reader_of
        self.asked = asked
        self.now = now
        self.stations = {station.site.name: station for station in engine.stations}
        clock = next((self.stations[name] for name in asked if name in self.stations), None)
        self.at = parse_at(at, (clock or engine.stations[0]).site.local_timezone)
        self._outcomes: dict[tuple[object, ...], object] = {}

    def forecast(self, name: str) -> Forecast:
        """One site's forecast. A fault in its own data raises, but a neighbour's does not."""
        return self._once(self._issue, name)

    def total(self, group: str, plants: Sequence[str]) -> Forecast:
        """The total of these plants. A plant whose data cannot be read is forecast without it."""
        forecasts = []
        unread = []
        left_out = []
        for name in plants:
            try:
                forecasts.append(self.forecast(name))
            except Exception:
                if name in self.stations:
                    unread.append(name)
                else:
                    left_out.append(name)
        if not forecasts:
            raise HeliocastError(f"None of the plants of {group} has a forecast.")
        forecasts += map(self._without_data, unread)
        return _added_up(self.engine, group, forecasts, unread, left_out)

    @cached_property
    def _asked_at(self) -> pd.Timestamp:
        if self.at is not None:
            return self.at
        times = []
        for name in self.asked:
            with suppress(Exception):  # it is raised again for that site's own forecast
                _, data, instant = self._once(self._read, name)
                times.append(instant or default_time(self.engine, data, notes=[]))
        return max(times, default=pd.Timestamp.now("UTC"))

    def _once(self, work: Callable[..., T], *arguments: object) -> T:
        """Do the work the first time, and later give the same result or raise the same error."""
        key = (work.__name__, *arguments)
        if key not in self._outcomes:
            try:
                self._outcomes[key] = work(*arguments)
            except Exception as error:
                self._outcomes[key] = error
        if isinstance(outcome := self._outcomes[key], Exception):
            raise outcome
        return outcome  # type: ignore[return-value]

    def _read(self, name: str) -> tuple[Reader, SiteData, pd.Timestamp | None]:
        reader = self.reader_of(name)
        until = self.at if name in self.asked else self._asked_at
        return reader, *read_latest(self.engine, reader, until)

    def _inputs(self, name: str, issue_time: pd.Timestamp | None) -> SiteInputs:
        """The site's inputs as of that issue time, or with None as of its own."""
        reader, data, _ = self._once(self._read, name)
        return gather_inputs(
            self.engine, reader, data, self.at, self.now, self._asked_at, issue_time
        )

    def _issue(self, name: str) -> Forecast:
        return issue_forecast(self._with_neighbours(self._once(self._inputs, name, None)))

    def _with_neighbours(self, inputs: SiteInputs) -> SiteInputs:
        task = self.engine.task
        own = inputs.as_neighbour
        nearby = neighbours_of(own.site, self.engine.sites, task)
        neighbours = []
        for site in nearby:
            with suppress(Exception):  # no fault of a neighbour stops this site
                neighbours.append(self._neighbour(site.name, inputs.issue_time))
        [timeline] = with_neighbours([own], neighbours, task)

        warnings = inputs.warnings
        last_row = timeline.row_ending(inputs.issue_time) - task.delay
        if nearby and not any(has_reported(each, inputs.issue_time, task) for each in neighbours):
            message = NO_NEIGHBOURS.format(km=task.nearby_km)
            if timeline.sunlit[last_row] or not neighbours:
                warnings = (*warnings, ForecastWarning("no_neighbours", message))
        return replace(inputs, timeline=timeline, warnings=warnings)

    def _neighbour(self, name: str, issue_time: pd.Timestamp) -> Neighbour:
        inputs = self._once(self._inputs, name, None)
        if inputs.issue_time != issue_time:  # as in another time zone, with `issue_at`
            inputs = self._once(self._inputs, name, issue_time)
        return inputs.as_neighbour

    def _without_data(self, name: str) -> Forecast:
        """The forecast of a plant whose files cannot be read, from its weather if that can be."""

        def issue(reader: Reader) -> Forecast:
            data = reader.nothing_measured(self._asked_at)
            return issue_forecast(
                gather_inputs(self.engine, reader, data, self.at, self.now, self._asked_at)
            )

        try:
            return issue(self.reader_of(name))
        except Exception:
            return issue(Reader(Source(name=name), self.stations[name]))


def _added_up(
    engine: Engine,
    group: str,
    forecasts: Sequence[Forecast],
    unread: Sequence[str],
    left_out: Sequence[str],
) -> Forecast:
    """The group's total, as the forecast of one large plant.

    Args:
        unread: The plants that are among the forecasts, although their data could not be read.
        left_out: The plants that have no forecast.
    """
    first = forecasts[0]
    in_step = [each for each in forecasts if each.issue_time == first.issue_time]
    plants = tuple(each.site.name for each in in_step)
    left_out = [*left_out, *(each.site.name for each in forecasts if each.site.name not in plants)]
    sums = PlantSums(dict.fromkeys(plants, group))
    sums.add(
        pd.concat([each.table for each in in_step], ignore_index=True),
        pd.concat([each.totals for each in in_step], ignore_index=True),
    )
    table, totals = engine.portfolio.forecast(sums, MAX_ZENITH)

    recent = pd.concat([each.recent for each in in_step], ignore_index=True)
    recent = recent.groupby(["start", "end"], as_index=False).agg(
        day=("day", "first"), clear_sky=("clear_sky", "sum")
    )
    measured = [each.recent.set_index("end")["measured"] for each in in_step]
    recent["measured"] = recent["end"].map(pd.concat(measured, axis=1).sum(axis=1, skipna=False))

    warnings = _total_warnings(in_step, unread, left_out)
    setup = replace(first.setup, station=_group_station(group, in_step), plants=plants)
    return Forecast(setup, first.issue_time, table, totals, warnings, (), recent, first.asked_at)


def _total_warnings(
    forecasts: Sequence[Forecast], unread: Sequence[str], left_out: Sequence[str]
) -> tuple[ForecastWarning, ...]:
    """A warning for each kind of trouble, which names the plants that have it."""
    plants_with = defaultdict(list, left_out=list(left_out), unread=list(unread))
    for forecast in forecasts:
        if forecast.site.name not in unread:
            for kind in {warning.kind for warning in forecast.warnings}:
                plants_with[kind].append(forecast.site.name)
    warnings = [
        ForecastWarning(kind, message.format(listing(plants_with[kind])))
        for kind, message in TOTAL_WARNINGS.items()
        if plants_with[kind]
    ]
    return (*warnings, *(each for each in forecasts[0].warnings if each.kind == "old_issue"))


def _group_station(group: str, forecasts: Sequence[Forecast]) -> Station:
    """A plant of the group's whole peak, in the place and time zone of its largest one."""
    peaks = [each.target.peak for each in forecasts]
    largest = forecasts[int(np.argmax(peaks))].setup.station
    return replace(
        largest,
        site=replace(largest.site, name=group),
        source=Source(name=group, power=largest.source.power),
        target=replace(largest.target, peak=sum(peaks)),
        peaks=(),
    )
