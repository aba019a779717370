"""One forecast, through the code that the backtest uses."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, MINUTE, Period, format_duration, parse_instant
from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.source import Source
from heliocast.core.sun import Site
from heliocast.data.load import load_measurements, outage
from heliocast.data.measurements import Measurements
from heliocast.data.reading.sources import DEMO_FILE, demo_path
from heliocast.data.reading.table import NoRowsError
from heliocast.features.issues import daily_issue_times
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.timeline import Timeline
from heliocast.forecast.engine import Engine
from heliocast.forecast.live.frames import one_source, overridden

log = logging.getLogger(__name__)

SAME_PLACE = 0.1  # degrees
INPUTS = ("step", "clear_sky", "past")


@dataclass(frozen=True)
class Issued:
    table: pd.DataFrame
    site: Site
    timeline: Timeline
    totals: pd.DataFrame

    def in_timezone(self, timezone: str) -> pd.DataFrame:
        stamps = ("issue_time", "start", "end")
        return self.table.assign(**{key: self.table[key].dt.tz_convert(timezone) for key in stamps})


def choose_site(engine: Engine, name: str | None) -> int:
    names = [site.name for site in engine.sites]
    name = name[0] if isinstance(name, list) else name
    if name is None and len(names) > 1:
        raise HeliocastError(
            f"This model serves several sites. Set data.site to one of: {', '.join(names)}."
        )
    if name is not None and name not in names:
        raise HeliocastError(
            f"This model was not trained on data.site={name}. {did_you_mean(name, names)}"
        )
    return 0 if name is None else names.index(name)


def live_source(saved: Source, keys: Mapping[str, Any], frame: pd.DataFrame | None) -> Source:
    """The settings saved at training, under the `data.*` keys given now."""
    own_data = frame is not None or keys.get("path") or keys.get("sites")
    if saved.path == DEMO_FILE and not own_data:
        keys = {**keys, "path": demo_path()}
    elif not own_data:
        raise HeliocastError("Name the file of the latest measurements with data.path.")
    elif saved.path == DEMO_FILE and frame is None and not keys.get("latitude"):
        log.warning("Warning: this model is for the demo site, in Golden, Colorado.")
    source = overridden(saved, one_source({**keys, "site": saved.name}, frame))
    # How a frame was read once says nothing of the inputs that this model needs.
    if frame is not None:
        source = replace(source, **{key: getattr(saved, key) for key in INPUTS if key not in keys})
    moved = [
        key
        for key in ("latitude", "longitude")
        if abs(getattr(source, key) - getattr(saved, key)) > SAME_PLACE
    ]
    if moved or source.step != saved.step:
        key = moved[0] if moved else "step"
        raise HeliocastError(
            f"This model was trained with data.{key}={getattr(saved, key)}. Leave that key out, "
            "train another model, or use model=pretrained."
        )
    return source


def parse_at(at: Any, timezone: str) -> pd.Timestamp | None:
    if at is None:
        return None
    return pd.Timestamp.now("UTC") if at == "now" else parse_instant(at, "at", timezone)


def read_latest(
    engine: Engine, number: int, source: Source, frame: pd.DataFrame | None, at: pd.Timestamp | None
) -> Measurements:
    """As much of the data as can bear on a forecast. One issued daily may be a day old."""
    keep = engine.memory + 2 * engine.task.step + 2 * DAY
    try:
        return load_measurements(
            source, frame, trained=engine.stations[number], live=True, until=at, keep=keep
        )
    except NoRowsError:
        if at is None:
            raise
        return outage(
            source, engine.stations[number], at
        )  # as when a log has just been started anew


def issue_forecast(
    engine: Engine, measurements: Measurements, number: int, at: pd.Timestamp | None
) -> Issued:
    """From the last complete interval, or from the last one that ends by `at`."""
    site = engine.sites[number]
    for warning in measurements.warnings:
        log.warning("Warning: %s", warning)
    when = _issue_time(engine, measurements, site, at)
    timeline = engine.timeline(measurements, Period(when, when), number)
    row = np.array([timeline.row_ending(when)])
    table, totals = engine.forecast(FeatureStore(timeline, engine.task), row, live=True)
    if table.empty:
        log.info("No interval of this horizon lies within the model's hours: the table is empty.")
    if measurements.finer is None and engine.reads_inside and table["forecast"].any():
        log.warning("Warning: this model was trained on a finer file, and may be less sharp now.")
    known = measurements.table["end"][measurements.table["value"].notna()]
    age = when - known[known <= when].max()
    table["data_age_minutes"] = age / MINUTE if pd.notna(age) else np.nan
    if table["fallback"].any():
        log.warning(
            "Warning: climatology or a modelled clear sky stands in, wholly or in part, for "
            "%d of %d intervals. %s",
            table["fallback"].sum(),
            len(table),
            _describe(age, when),
        )
    return Issued(table, site, timeline, totals)


def _describe(age: pd.Timedelta, when: pd.Timestamp) -> str:
    if pd.isna(age):
        return f"The data hold no recent measurement up to {when:%Y-%m-%d %H:%M} UTC."
    rounded = age.round("D" if age > 3 * DAY else "h" if age > DAY / 8 else "s")
    return f"The data are {format_duration(rounded)} old." if age else "The data are up to date."


def _issue_time(
    engine: Engine, measurements: Measurements, site: Site, at: pd.Timestamp | None
) -> pd.Timestamp:
    when = measurements.table["end"].iloc[-1] if at is None else at
    grid, issue_at = measurements.grid, engine.task.issue_at
    edge = grid.floor(when)
    if issue_at is not None:
        daily = map(grid.floor, daily_issue_times(site, issue_at, when, when + grid.step))
        edge = max(each for each in daily if each <= edge)
    return grid.edges(edge, edge)[0]
