"""One forecast, through the code that the backtest uses."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, MINUTE, Period, parse_duration, to_utc, to_wall
from heliocast.core.errors import HeliocastError
from heliocast.core.plant import Plant, orientation_warning
from heliocast.data.demo import find_demo
from heliocast.data.site_data import FLAG_MEMORY, Measurements
from heliocast.features.issue_times import daily_issue_times
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.energy import with_plant
from heliocast.forecast.engine import Engine
from heliocast.forecast.live import caveats
from heliocast.forecast.live.issued import Caveat, Issued, Request
from heliocast.forecast.live.weather import no_runs, runs_in_hand

DEMO_HOUR = 10 * HOUR


@dataclass(frozen=True)
class LiveInputs:
    """An engine, and what has been read for its site of that `number`.

    The weather forecasts that `measurements.source` names are read once the issue time is known.
    """

    engine: Engine
    number: int
    measurements: Measurements
    at: pd.Timestamp | None
    warnings: tuple[Caveat, ...] = ()
    notes: tuple[str, ...] = ()


def issue_forecast(inputs: LiveInputs, request: Request) -> Issued:
    """At `at` rounded down to the step, or else as soon as the last measurement is in hand."""
    engine, measurements, task = inputs.engine, inputs.measurements, inputs.engine.task
    site, warnings, notes = engine.sites[inputs.number], [*inputs.warnings], [*inputs.notes]
    plant = _plant(measurements, request, warnings)
    delay = _delay(engine, measurements)
    asked_at = inputs.at or _default_time(measurements, delay, notes)
    when = _issue_time(inputs, asked_at)

    runs = None
    has_runs = bool(measurements.source.nwp) or request.nwp is not None
    if has_runs and (task.nwp or plant):
        reach = engine.memory - FLAG_MEMORY if task.nwp else 2 * DAY  # flags read no runs
        runs = runs_in_hand(measurements, request, when, inputs.at, reach, warnings)
    if has_runs and not task.nwp:
        use = "gives only the plant's air temperature and wind" if plant else "is ignored"
        notes.append(f"This model was trained without weather forecasts, so data.nwp {use}.")
    for_model = (no_runs() if runs is None else runs) if task.nwp else None

    timeline = engine.timeline(
        replace(measurements, nwp=for_model), Period(when, when), inputs.number
    )
    row = np.array([timeline.row_ending(when)])
    table, totals = engine.forecast(FeatureStore(timeline, task), row, live=True)
    age = _data_age(measurements, when, task.delay * task.step)
    table = table.copy()  # in one block: pandas warns of a hundred
    table["data_age_minutes"] = age / MINUTE if pd.notna(age) else np.nan
    if task.nwp:  # a run may have been issued within the step that began at the issue time
        table["nwp_age_minutes"] = table["nwp_age_minutes"].clip(lower=0)
    if task.nwp and has_runs and inputs.at is None and table["nwp"].isna().all():
        notes.append("Weather forecasts that arrived after the last measurement need at=now.")
    if table.empty:
        notes.append("No interval of this horizon is within the model's hours: the table is empty.")
    elif inputs.at is None and not table["clear_sky"].any():
        notes.append("The whole horizon is night. at= chooses another issue time.")

    target = engine.stations[inputs.number].target
    issued = Issued(table, totals, site, target, timeline, when, asked_at, engine.provenance.id)
    warnings += caveats.of_reading(engine, measurements, when)
    warnings += caveats.of_forecast(engine, measurements, issued, age, delay, has_runs)
    if measurements.source.path is None and request.frame is None:  # no sensor, so none is late
        warnings = [warning for warning in warnings if warning.kind != "stale"]
    issued = replace(issued, warnings=tuple(warnings), notes=tuple(notes))
    if plant:
        issued = with_plant(issued, plant, runs)
    return replace(issued, table=_in_order(issued.table))


def _plant(measurements: Measurements, request: Request, warnings: list[Caveat]) -> Plant | None:
    """The plant whose power follows from the irradiance. With a meter, `pv.*` is only a prior."""
    plant = measurements.source.pv
    if not plant or measurements.target.is_power:
        return None
    try:
        _ = plant.planes
    except HeliocastError as error:
        if request.keys.get("pv"):
            raise
        warnings.append(Caveat("plant", str(error)))  # a site table's note must not stop forecasts
        return None
    if warning := orientation_warning(plant, measurements.site.latitude):
        warnings.append(Caveat("plant", warning))
    return plant


def _delay(engine: Engine, measurements: Measurements) -> pd.Timedelta:
    """How late the measurements are expected, in whole steps."""
    stated = parse_duration(measurements.source.delay or 0, "data.delay", zero=True)
    return max(engine.task.delay, ceil(stated / engine.task.step)) * engine.task.step


def _default_time(
    measurements: Measurements, delay: pd.Timedelta, notes: list[str]
) -> pd.Timestamp:
    grid, zone = measurements.grid, measurements.site.local_timezone
    last = len(measurements.table) + delay // grid.step
    due: pd.Timestamp = grid.edges(last, last)[0]
    if find_demo(measurements.source.path) and grid.step < DAY:
        day = to_wall(pd.DatetimeIndex([due - DEMO_HOUR]), zone).normalize()
        morning: pd.Timestamp = to_utc(day + DEMO_HOUR, zone)[0]
        notes.append(
            "The demo data end at night, so this forecast is issued on their last morning. "
            "at= chooses another time."
        )
        return morning
    if pd.Timestamp.now("UTC") - due > max(DAY, 2 * grid.step):
        notes.append("This forecast follows the end of the data. at=now gives one for the present.")
    if grid.step >= DAY and measurements.finer:  # which may reach far into the next day
        return max(due, measurements.finer.table["end"].iloc[-1])
    return due


def _issue_time(inputs: LiveInputs, asked_at: pd.Timestamp) -> pd.Timestamp:
    grid, issue_at = inputs.measurements.grid, inputs.engine.task.issue_at
    edge = grid.floor(asked_at)
    if issue_at is not None:
        site = inputs.engine.sites[inputs.number]
        daily = map(grid.floor, daily_issue_times(site, issue_at, asked_at, asked_at + grid.step))
        edge = max(each for each in daily if each <= edge)
    return grid.edges(edge, edge)[0]


def _data_age(measurements: Measurements, when: pd.Timestamp, unread: pd.Timedelta) -> pd.Timedelta:
    """Since the last good measurement that the model reads; NaT if there is none."""
    known = measurements.table["end"][measurements.table["value"].notna()]
    return when - known[known <= when - unread].max()


def _in_order(table: pd.DataFrame) -> pd.DataFrame:
    """Scripts may count columns, so `unit` and those after it come last."""
    names = list(table.columns)
    later = names[names.index("unit") : names.index("data_age_minutes")]
    return table[[*(name for name in names if name not in later), *later]]
