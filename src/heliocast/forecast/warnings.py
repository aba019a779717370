"""The warnings of a live forecast: late or faulty data, a plant that is down, and fallback."""

from typing import Literal

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration
from heliocast.data.plant.history import CURVE_MEMORY
from heliocast.data.plant.state import WORKING_LEVELS, chance_unusual
from heliocast.data.reader import Reader
from heliocast.data.site_data import Fault, SiteData
from heliocast.features.context import context_history
from heliocast.features.timeline import Timeline
from heliocast.features.view import kept_rows
from heliocast.forecast.engine import Engine
from heliocast.forecast.pipeline import Pipeline
from heliocast.forecast.result import Forecast, ForecastWarning

MAX_ISSUE_AGE = HOUR  # a forecast may be this much overdue, so a scheduled job has time to start
MAX_FAULT_AGE = 3 * DAY  # an older fault hardly bears on a forecast, and nobody can fix it
MIN_HISTORY_SHARE = 0.9  # a file with less of the daylight that a model reads gets a warning
# From this chance that a plant is down or has changed, it is warned of. A dark day often gives 0.5.
MIN_WARNED_CHANCE = 0.8
MAX_CHANGE_AGE = 30  # days, after which a plant's new level is no news
WORKING_INDEX = 0.15  # a plant that gives more than this share of its clear-sky curve is not down
MAX_CURVE_SPREAD = 0.35  # a curtailed plant whose curve is less sure gets a warning
# The kinds of `Fault` that `_plant_warnings` puts into an owner's words.
PLANT_KINDS = ("outage", "scale")


def reading_warnings(
    engine: Engine, data: SiteData, issue_time: pd.Timestamp
) -> list[ForecastWarning]:
    """What reading and checking the measurements found, but for faults that are long over."""
    recent_kinds = {each.sentence: each.kind for each in _recent_faults(engine, data, issue_time)}
    left_out = {fault.sentence for fault in data.faults} - recent_kinds.keys()
    if data.target.is_power:
        left_out |= {fault.sentence for fault in data.faults if fault.kind in PLANT_KINDS}
    return [
        ForecastWarning(recent_kinds.get(message, "data"), message)
        for message in data.warnings
        if message not in left_out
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
    messages: dict[str, str | None] = {}
    if data.target.is_power:
        messages |= _plant_warnings(engine, data, timeline, forecast)
        messages["data"] = _unseen_plant(engine, timeline, forecast)
    if reader.has_measurements:
        messages["stale"] = _stale(timeline, forecast, data_age, expected_delay)
    if pd.notna(data_age):
        messages["short_history"] = _short_history(engine, data, timeline, forecast)
        messages["coarse_data"] = _coarse_data(engine, data, forecast)
    if engine.reads_nwp:
        messages["no_nwp"] = _no_nwp(forecast, reader.has_weather)
    # A plant that is down says nothing of the sky, which its own warning explains well enough.
    if not (messages.get("outage") and _is_down(_state_at(engine, timeline, forecast))):
        messages["fallback"] = _fallback(forecast.table)
    messages["old_issue"] = _old_issue(forecast)
    return [ForecastWarning(kind, message) for kind, message in messages.items() if message]


def _recent_faults(engine: Engine, data: SiteData, issue_time: pd.Timestamp) -> list[Fault]:
    look_back = min(max(engine.history * engine.task.step, DAY), MAX_FAULT_AGE)
    return [fault for fault in data.faults if fault.last > issue_time - look_back]


def _plant_warnings(
    engine: Engine, data: SiteData, timeline: Timeline, forecast: Forecast
) -> dict[str, str]:
    """Messages by kind: `outage` if the plant is or was down, and `scale` if its output changed."""
    last = timeline.row_ending(forecast.issue_time) - engine.task.delay
    plant = timeline.plant[last]
    state = plant["state"]
    faults = {each.kind: each for each in _recent_faults(engine, data, forecast.issue_time)}
    is_sure = chance_unusual(state) >= MIN_WARNED_CHANCE

    if _is_down(state) and (is_sure or "outage" in faults):
        return {"outage": _down(timeline, last, forecast)}
    if is_sure:
        return {
            "scale": _changed(float(state["level"]), "Your plant now gives", "its usual output")
        }
    if plant["change"] and plant["change_age"] <= MAX_CHANGE_AGE:
        measured_until = pd.Timestamp(timeline.end[last], tz="UTC")
        day = (measured_until - int(plant["change_age"]) * DAY).tz_convert(forecast.timezone)
        opening = f"Since about {day.day} {day:%B} your plant has given"
        return {"scale": _changed(float(plant["change"]), opening, "what it gave before")}

    messages = {}
    if outage := faults.get("outage"):
        messages["outage"] = (
            f"Your plant gave next to no power from {_local(outage.first, forecast)} to "
            f"{_local(outage.last, forecast)}. If that was not snow, a very dark sky or planned "
            "work, check the inverter's log."
        )
    if scale := faults.get("scale"):
        messages["scale"] = scale.sentence
    return messages


def _unseen_plant(engine: Engine, timeline: Timeline, forecast: Forecast) -> str | None:
    """The plant is curtailed so often that its meter does not show its size."""
    first = timeline.row_ending(forecast.issue_time) + 1
    spreads = timeline.plant["curve_spread"][first : first + engine.task.leads]
    if spreads.max() <= MAX_CURVE_SPREAD:
        return None
    return (
        "The plant is held back in nearly all sunny hours, so its size is a guess and this "
        "forecast may be far off. Describe it with pv.kwp, pv.tilt and pv.azimuth."
    )


def _state_at(engine: Engine, timeline: Timeline, forecast: Forecast) -> np.ndarray:
    return timeline.plant["state"][timeline.row_ending(forecast.issue_time) - engine.task.delay]


def _is_down(state: np.ndarray) -> bool:
    return bool(chance_unusual(state) > 0 and state["level"] < WORKING_LEVELS[0])


def _down(timeline: Timeline, last: int, forecast: Forecast) -> str:
    """The message that the plant is down, since the first daylight after it last worked."""
    works = timeline.index_of(timeline.metered)[: last + 1] > WORKING_INDEX
    last_working = np.flatnonzero(works).max(initial=-1)
    first_down = last_working + 1 + timeline.sunlit[last_working + 1 :].argmax()
    since = _local(pd.Timestamp(timeline.start[first_down], tz="UTC"), forecast)
    if not works.any():
        since += " or earlier"
    return (
        f"Your plant has given next to no power since {since}, so this forecast is low. "
        "Check the inverter, or for snow on the panels."
    )


def _changed(factor: float, opening: str, compared_with: str) -> str:
    if factor > 1:
        amount = f"about {factor:.1f} times"
        advice = "If no modules were added, check the meter's unit."
    else:
        amount = f"about {5 * round(20 * factor)} % of"
        advice = "Check for a string or an inverter that is off, or for snow or dirt on the panels."
    return f"{opening} {amount} {compared_with}, and this forecast follows that. {advice}"


def _local(instant: pd.Timestamp, forecast: Forecast) -> str:
    """Such as `10:45 on 8 May`, on the site's clock."""
    local = instant.tz_convert(forecast.timezone)
    return f"{local:%H:%M} on {local.day} {local:%B}"


def _stale(
    timeline: Timeline, forecast: Forecast, age: pd.Timedelta, delay: pd.Timedelta
) -> str | None:
    """A message if the measurements are later than usual. A night without rows does not count."""
    issue_time = forecast.issue_time
    if pd.isna(age):
        return f"The data hold no recent measurement up to {issue_time:%Y-%m-%d %H:%M} UTC."
    first_missed = timeline.row_ending(issue_time - age) + 1
    last_due = timeline.row_ending(issue_time - delay)
    only_night = age - delay <= DAY and not timeline.sunlit[first_missed : last_due + 1].any()
    if age <= delay or only_night:
        return None
    return (
        f"No good reading has come since {_local(issue_time - age, forecast)}. The data are "
        f"{_roughly(age)} old, so this forecast is less sure. Check the logger."
    )


def _short_history(
    engine: Engine, data: SiteData, timeline: Timeline, forecast: Forecast
) -> str | None:
    """A message if the file is shorter than what the model, or a plant's clear-sky curve, reads."""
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
