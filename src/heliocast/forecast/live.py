"""One site's live forecast from its latest data, through the same engine that the backtest uses."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, Period, parse_at, to_utc, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.plant import Plant, orientation_warning
from heliocast.data.checks.flags import CURTAILED, EVENT, FLAGS
from heliocast.data.demo import find_demo
from heliocast.data.findings import listing
from heliocast.data.reader import Reader
from heliocast.data.site_data import FLAG_MEMORY, NO_FILE, SiteData, Window
from heliocast.data.tables.table import NoRowsError
from heliocast.data.weather.runs import no_runs
from heliocast.features.issue_times import daily_issue_times
from heliocast.features.nearby import Neighbour, distances
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.timeline import Timeline
from heliocast.forecast.energy import with_plant_power
from heliocast.forecast.engine import Engine
from heliocast.forecast.outlook import counted_from_today, gap_warnings, season_warnings
from heliocast.forecast.result import Forecast, ForecastWarning, Setup
from heliocast.forecast.warnings import forecast_warnings, reading_warnings

# An instant, its text, or "now". With None, the measurements decide.
IssueTime = str | pd.Timestamp | None

NEW_SITE = (
    "The model was not trained on this site, and forecasts it as it would {nearest}, {km:,.0f} km "
    "away. Train again with it, once it has some weeks of measurements."
)
MAX_DAILY_ISSUE_AGE = 2 * DAY  # a forecast that is issued once a day is never older than this
DEMO_HOUR = 10 * HOUR  # the local time at which a forecast for the demo site is issued
# Today's energy needs the air temperature of past hours, so weather runs are read this far back.
PLANT_WEATHER_REACH = 2 * DAY


@dataclass(frozen=True, eq=False)
class SiteInputs:
    """All that is known of one site at an issue time.

    Attributes:
        number: The site's number in the engine.
        at: The time that the user gave, if any. `asked_at` is that time, or the default.
        runs: The weather forecasts that have arrived, if any are used.
        plant: The plant whose power follows from the irradiance, if one is described.
    """

    engine: Engine
    reader: Reader
    data: SiteData
    number: int
    at: pd.Timestamp | None
    asked_at: pd.Timestamp
    issue_time: pd.Timestamp
    timeline: Timeline
    runs: pd.DataFrame | None
    plant: Plant | None
    notes: tuple[str, ...]
    warnings: tuple[ForecastWarning, ...]

    @property
    def as_neighbour(self) -> Neighbour:
        return Neighbour(self.engine.sites[self.number], self.timeline, self.data.delay)


def read_latest(
    engine: Engine, reader: Reader, at: IssueTime
) -> tuple[SiteData, pd.Timestamp | None]:
    """The measurements that a trained model needs, and `at` as an instant."""
    keep = engine.memory + 2 * engine.task.step + MAX_DAILY_ISSUE_AGE
    site = reader.saved.site if reader.saved else engine.sites[0]
    if reader.saved is None and isinstance(at, str):  # only its file may tell a new site's zone
        site = reader.read(Window(live=True, keep=keep), weather=False).site
    instant = parse_at(at, site.local_timezone)
    try:
        return reader.read(Window(live=True, until=instant, keep=keep), weather=False), instant
    except NoRowsError:  # as when a log has just been started anew
        if reader.saved is None or (instant is None and not reader.has_weather):
            raise
        instant = instant or pd.Timestamp.now("UTC")
        return reader.nothing_measured(instant), instant


def gather_inputs(
    engine: Engine,
    reader: Reader,
    data: SiteData,
    at: pd.Timestamp | None,
    now: pd.Timestamp | None = None,
    asked_at: pd.Timestamp | None = None,
    issue_time: pd.Timestamp | None = None,
) -> SiteInputs:
    """The site's inputs at `at`, rounded down to the model's last issue time.

    Args:
        reader: Gives the weather forecasts, once the issue time is known.
        data: The measurements that it has read.
        at: With None, the forecast is issued as soon as the last measurement has arrived.
        now: The time of asking, if it is later than `at`. Weather forecasts count up to then.
        asked_at, issue_time: These times, where a fleet sets them for all its sites.
    """
    task = engine.task
    warnings = _new_site_warnings(engine, data)
    engine = engine.serving(data.station)
    number = [site.name for site in engine.sites].index(data.site.name)
    notes: list[str] = []
    plant = _described_plant(data, warnings)
    own_time = at or default_time(engine, data, notes)
    asked_at = asked_at or own_time
    issue_time = issue_time or _issue_time(engine, number, data, asked_at)

    runs = None
    if reader.has_weather and (task.nwp or plant):
        reach = engine.memory - FLAG_MEMORY if task.nwp else PLANT_WEATHER_REACH
        runs = _arrived_runs(reader, data, issue_time, reach, at, now, warnings)
    if reader.has_weather and not task.nwp:
        use = "gives only the plant's air temperature and wind" if plant else "is ignored"
        notes.append(f"This model was trained without weather forecasts, so data.nwp {use}.")
    if task.nwp:
        data = replace(data, nwp=no_runs() if runs is None else runs)

    return SiteInputs(
        engine=engine,
        reader=reader,
        data=data,
        number=number,
        at=at,
        asked_at=asked_at,
        issue_time=issue_time,
        timeline=engine.timeline(data, Period(issue_time, issue_time), number),
        runs=runs,
        plant=plant,
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def issue_forecast(inputs: SiteInputs) -> Forecast:
    """The site's forecast from these inputs, with its warnings."""
    engine = inputs.engine
    task = engine.task
    data = inputs.data
    timeline = inputs.timeline
    issue_time = inputs.issue_time

    issue_row = np.array([timeline.row_ending(issue_time)])
    table, totals = engine.forecast(FeatureStore(timeline, task), issue_row, live=True)
    data_age = _data_age(data, issue_time, task.delay * task.step)
    table = _with_ages(table, data_age)

    station = replace(engine.stations[inputs.number], source=data.source)
    forecast = Forecast(
        setup=Setup(engine.run, engine.provenance, task, station),
        issue_time=issue_time,
        table=table,
        totals=totals,
        notes=(*inputs.notes, *_notes_on_table(table, inputs.at, inputs.reader.has_weather)),
        recent=_recent(timeline, station.target.per_mille),
        asked_at=inputs.asked_at,
        faults=data.faults,
    )
    forecast = counted_from_today(forecast)
    warnings = [*inputs.warnings, *reading_warnings(engine, data, issue_time)]
    warnings += forecast_warnings(
        engine, inputs.reader, data, timeline, forecast, data_age, _expected_delay(engine, data)
    )
    if inputs.reader.has_measurements and not any(each.kind == "stale" for each in warnings):
        warnings += gap_warnings(forecast)
    warnings += season_warnings(forecast, engine.method.totals)
    if inputs.plant:
        forecast = with_plant_power(forecast, inputs.plant, inputs.runs, data.events)
    return replace(forecast, table=_in_column_order(forecast.table), warnings=tuple(warnings))


def _new_site_warnings(engine: Engine, data: SiteData) -> list[ForecastWarning]:
    if any(site.name == data.site.name for site in engine.sites):
        return []
    nearest = engine.sites[engine.stand_in(data.site)]
    message = NEW_SITE.format(nearest=nearest.name, km=distances(data.site, [nearest])[0])
    if missing := engine.past_names - {str(name).partition("=")[0] for name in data.past}:
        message += f" It reads {listing(sorted(missing))} too, which data.past does not name."
    return [ForecastWarning("new_site", message)]


def _expected_delay(engine: Engine, data: SiteData) -> pd.Timedelta:
    """How late the site's measurements usually are, or the model takes them to be."""
    task = engine.task
    return max(task.delay, ceil(data.delay / task.step)) * task.step


def _described_plant(data: SiteData, warnings: list[ForecastWarning]) -> Plant | None:
    """The plant whose power follows from the irradiance. With a meter, `pv.*` is only a prior."""
    plant = data.source.pv
    if not plant or data.target.is_power:
        return None
    try:
        _ = plant.planes
    except HeliocastError as error:  # a site table's note on a plant must not stop forecasts
        warnings.append(ForecastWarning("plant", str(error)))
        return None
    if message := orientation_warning(plant, data.site.latitude):
        warnings.append(ForecastWarning("plant", message))
    return plant


def default_time(engine: Engine, data: SiteData, notes: list[str]) -> pd.Timestamp:
    """When the last measurement has arrived. What the user should know of that goes to `notes`."""
    grid = data.grid
    edge = len(data.table) + _expected_delay(engine, data) // grid.step
    arrived: pd.Timestamp = grid.edges(edge, edge)[0]
    if find_demo(data.source.path) and grid.step < DAY:
        notes.append(
            "The demo data end at night, so this forecast is issued on their last morning. "
            "at= chooses another time."
        )
        zone = data.site.local_timezone
        midnight = to_wall(pd.DatetimeIndex([arrived - DEMO_HOUR]), zone).normalize()
        morning: pd.Timestamp = to_utc(midnight + DEMO_HOUR, zone)[0]
        return morning
    if pd.Timestamp.now("UTC") - arrived > max(DAY, 2 * grid.step):
        notes.append("This forecast follows the end of the data. at=now gives one for the present.")
    if grid.step >= DAY and data.finer:  # the finer series may reach far into the next day
        return max(arrived, data.finer.table["end"].iloc[-1])
    return arrived


def _issue_time(
    engine: Engine, number: int, data: SiteData, asked_at: pd.Timestamp
) -> pd.Timestamp:
    """The last interval edge by `asked_at`, or with `issue_at` the last daily issue time."""
    grid = data.grid
    edge = grid.floor(asked_at)
    if (issue_at := engine.task.issue_at) is not None:
        times = daily_issue_times(engine.sites[number], issue_at, asked_at, asked_at + grid.step)
        edge = max(each for each in map(grid.floor, times) if each <= edge)
    return grid.edges(edge, edge)[0]


def _arrived_runs(
    reader: Reader,
    data: SiteData,
    issue_time: pd.Timestamp,
    reach: pd.Timedelta,
    at: pd.Timestamp | None,
    now: pd.Timestamp | None,
    warnings: list[ForecastWarning],
) -> pd.DataFrame:
    """The weather forecast runs for the time from `reach` before the issue time on.

    An issue time is rounded down to the step. A run that arrives later within that step, but by
    the time of asking, is used all the same: one fetched at 10:07 serves a forecast at 10:08.
    """
    grid = data.grid
    asked_at = at or pd.Timestamp.now("UTC")
    until = issue_time
    if grid.floor(asked_at) == grid.floor(issue_time):
        until = now or asked_at
    runs, messages = reader.read_weather(data, issue_time - reach, until)
    warnings += [ForecastWarning("nwp", message) for message in messages]
    arrival = runs["available_time"]
    if data.layout == NO_FILE:  # the newest run also tells of the hours that are over
        arrival = arrival.clip(upper=runs["end"] - grid.step)
    return runs.assign(available_time=arrival.where(arrival <= issue_time, issue_time))


def _data_age(data: SiteData, issue_time: pd.Timestamp, unread: pd.Timedelta) -> pd.Timedelta:
    """The time since the last good measurement that the model reads; NaT if there is none."""
    is_explained = data.table["flag"].isin([FLAGS[EVENT], FLAGS[CURTAILED]])
    ends = data.table["end"][data.table["value"].notna() | is_explained]
    return issue_time - ends[ends <= issue_time - unread].max()


def _with_ages(table: pd.DataFrame, data_age: pd.Timedelta) -> pd.DataFrame:
    table = table.copy()  # the copy avoids pandas' fragmentation warning
    table["data_age_minutes"] = data_age / MINUTE if pd.notna(data_age) else np.nan
    if "nwp_age_minutes" in table:  # a run may have been issued just after the issue time
        table["nwp_age_minutes"] = table["nwp_age_minutes"].clip(lower=0)
    return table


def _notes_on_table(table: pd.DataFrame, at: pd.Timestamp | None, has_weather: bool) -> list[str]:
    """Why a forecast may not be the one that the user had in mind."""
    notes = []
    if at is None and has_weather and "nwp" in table and table["nwp"].isna().all():
        notes.append("Weather forecasts that arrived after the last measurement need at=now.")
    if table.empty:
        notes.append("No interval of this horizon is within the model's hours: the table is empty.")
    elif at is None and not table["clear_sky"].any():
        notes.append("The whole horizon is night. at= chooses another issue time.")
    return notes


def _recent(timeline: Timeline, per_mille: float) -> pd.DataFrame:
    """The timeline's rows as `Forecast.recent` has them."""
    columns = {
        "start": pd.DatetimeIndex(timeline.start, tz="UTC"),
        "end": pd.DatetimeIndex(timeline.end, tz="UTC"),
        "day": timeline.day.astype("datetime64[D]"),
        "measured": timeline.counted * per_mille,
        "clear_sky": timeline.clear_sky * per_mille,
    }
    return pd.DataFrame(columns)


def _in_column_order(table: pd.DataFrame) -> pd.DataFrame:
    """Scripts may count columns, so `unit` and the engine's columns after it come last."""
    names = list(table.columns)
    last = names[names.index("unit") : names.index("data_age_minutes")]
    return table[[*(name for name in names if name not in last), *last]]
