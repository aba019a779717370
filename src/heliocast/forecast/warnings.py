"""The warnings of a live forecast: late or faulty data, missing weather forecasts, fallback."""

from typing import Literal

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration
from heliocast.data.plant.history import CURVE_MEMORY
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData
from heliocast.features.context import context_history
from heliocast.features.timeline import Timeline
from heliocast.features.view import kept_rows
from heliocast.forecast.engine import Engine
from heliocast.forecast.pipeline import Pipeline
from heliocast.forecast.result import Forecast, ForecastWarning

MAX_ISSUE_AGE = HOUR  # which leaves a scheduled job time to start
MAX_FAULT_AGE = 3 * DAY  # an older fault hardly bears on a forecast, and nobody can fix it
MIN_HISTORY_SHARE = 0.9  # of the daylight that a model reads


def reading_warnings(
    engine: Engine, data: SiteData, issue_time: pd.Timestamp
) -> list[ForecastWarning]:
    """What reading and checking the measurements found, but for faults that are long over."""
    look_back = min(max(engine.history * engine.task.step, DAY), MAX_FAULT_AGE)
    since = issue_time - look_back
    recent_kinds = {fault.sentence: fault.kind for fault in data.faults if fault.last > since}
    long_over = {fault.sentence for fault in data.faults} - recent_kinds.keys()
    return [
        ForecastWarning(recent_kinds.get(message, "data"), message)
        for message in data.warnings
        if message not in long_over
    ]


def forecast_warnings(
    engine: Engine,
    reader: Reader,
    data: SiteData,
    timeline: Timeline,
    forecast: Forecast,
    data_age: pd.Timedelta,
    expected_delay: pd.Timedelta,
) -> list[ForecastWarning]:
    """What this forecast had to do without.

    Args:
        data_age: The age of the last good measurement, or NaT if there is none.
        expected_delay: How late the measurements usually arrive.
    """
    messages = {}
    if reader.has_measurements:
        messages["stale"] = _stale(timeline, forecast.issue_time, data_age, expected_delay)
    if pd.notna(data_age):
        messages["short_history"] = _short_history(engine, data, timeline, forecast)
        messages["coarse_data"] = _coarse_data(engine, data, forecast)
    if engine.reads_nwp:
        messages["no_nwp"] = _no_nwp(forecast, reader.has_weather)
    messages["fallback"] = _fallback(forecast.table)
    messages["old_issue"] = _old_issue(forecast)
    return [ForecastWarning(kind, message) for kind, message in messages.items() if message]


def _stale(
    timeline: Timeline, issue_time: pd.Timestamp, age: pd.Timedelta, delay: pd.Timedelta
) -> str | None:
    """The measurements are later than usual. A night without rows does not count."""
    if pd.isna(age):
        return f"The data hold no recent measurement up to {issue_time:%Y-%m-%d %H:%M} UTC."
    first_missed = timeline.row_ending(issue_time - age) + 1
    last_due = timeline.row_ending(issue_time - delay)
    only_night = age - delay <= DAY and not timeline.sunlit[first_missed : last_due + 1].any()
    if age <= delay or only_night:
        return None
    return (
        f"The data are {_roughly(age)} old: the last good measurement ends at "
        f"{issue_time - age:%Y-%m-%d %H:%M} UTC."
    )


def _short_history(
    engine: Engine, data: SiteData, timeline: Timeline, forecast: Forecast
) -> str | None:
    """The file begins later than the model, or a plant's clear-sky curve, looks back."""
    task = engine.task
    begins = data.table["start"].iloc[0]
    length = forecast.issue_time - begins

    def message(what: str, needed: pd.Timedelta) -> str:
        return (
            f"The data begin {_roughly(length)} before the issue time, but {what} reads "
            f"{_roughly(needed, up=True)}. With less history the forecast may be worse."
        )

    is_short_for_curve = forecast.target.is_power and length < MIN_HISTORY_SHARE * CURVE_MEMORY
    if is_short_for_curve and not _is_whole_history(forecast, begins):
        return message("the plant's clear-sky curve", CURVE_MEMORY + task.span * task.step)

    issue_row = timeline.row_ending(forecast.issue_time)
    last = issue_row - task.delay
    first = min(_first_row_read(each, timeline, last) for each in engine.method.pipelines())
    sunlit = timeline.sunlit[first : last + 1]
    in_file = timeline.start[first : last + 1] >= begins.to_datetime64()
    if (sunlit & in_file).sum() >= MIN_HISTORY_SHARE * sunlit.sum():
        return None
    return message("this model", (issue_row + 1 - first) * task.step)


def _is_whole_history(forecast: Forecast, begins: pd.Timestamp) -> bool:
    """Whether the data reach back as far as the training file did. A new plant has no more."""
    peaks = forecast.setup.station.peaks
    if not peaks or forecast.setup.provenance.trained_from is None:
        return False
    first_day_with_a_peak = pd.Timestamp(peaks[0][0], unit="D", tz="UTC")
    return begins <= first_day_with_a_peak + DAY


def _first_row_read(pipeline: Pipeline, timeline: Timeline, last: int) -> int:
    """The earliest row that the model reads while no value is missing."""
    model = pipeline.models[0]
    kept = np.flatnonzero(kept_rows(timeline, pipeline.task)[: last + 1])
    lag_rows = kept[max(len(kept) - pipeline.preprocessor.lags, 0) :]
    further = model.further_history
    if pipeline.reads_nwp and model.learns:  # it reads the weather forecast's recent errors
        further = max(further, context_history(pipeline.task))
    return max(int(lag_rows.min(initial=last + 1 - further)), 0)


def _coarse_data(engine: Engine, data: SiteData, forecast: Forecast) -> str | None:
    if data.finer is None and engine.reads_inside and forecast.table["forecast"].any():
        return "This model was trained on a finer file, and may be less sharp now."
    return None


def _no_nwp(forecast: Forecast, has_weather: bool) -> str | None:
    if not has_weather:
        return "This model was trained with weather forecasts, but has none. Give data.nwp."
    daylight = forecast.table[forecast.table["clear_sky"] > 0]
    lacking = int(daylight["nwp"].isna().sum())
    if not lacking:
        return None
    return (
        f"No weather forecast for {lacking} of the {len(daylight)} daylight intervals was in hand "
        f"at {forecast.issue_time:%Y-%m-%d %H:%M} UTC."
    )


def _fallback(table: pd.DataFrame) -> str | None:
    fallen = table[table["fallback"].to_numpy()]
    if fallen.empty:
        return None
    simpler = "climatology or a modelled clear sky"
    if "basis" in fallen:
        bases = fallen["basis"].astype(str)
        if bases.str.contains("nwp").all():
            simpler = "the weather forecast"
        elif bases.eq("measurements").all():
            simpler = "the measurements alone"
    return f"{len(fallen)} of {len(table)} intervals fall back, wholly or in part, on {simpler}."


def _old_issue(forecast: Forecast) -> str | None:
    """A model that issues once a day answers with its last forecast, however late it is asked."""
    task = forecast.setup.task
    age = (forecast.asked_at or forecast.issue_time) - forecast.issue_time
    usual_age = MAX_ISSUE_AGE if task.daily else MAX_ISSUE_AGE + task.step
    if age <= usual_age or forecast.table.empty:
        return None
    hour, minute = divmod(task.issue_at or 0, 60)
    return (
        f"This model issues once a day, at {hour:02}:{minute:02} in {forecast.timezone}. This is "
        f"its forecast for {forecast.days_covered}, issued {_roughly(age)} ago, and uses nothing "
        "measured since."
    )


def _roughly(duration: pd.Timedelta, up: bool = False) -> str:
    """In whole minutes, hours or days, whichever suits its length."""
    unit: Literal["min", "h", "D"] = "min"
    if duration > 3 * DAY:
        unit = "D"
    elif duration > 3 * HOUR:
        unit = "h"
    return format_duration(duration.ceil(unit) if up else duration.round(unit))
