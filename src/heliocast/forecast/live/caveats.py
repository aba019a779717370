"""What a live forecast has to say about its own footing."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, HOUR, format_duration
from heliocast.data.plant.curve import CURVE_MEMORY
from heliocast.data.site_data import Measurements
from heliocast.features.context import context_history
from heliocast.features.timeline import Timeline
from heliocast.features.view import kept_rows
from heliocast.forecast.engine import Engine
from heliocast.forecast.live.issued import Caveat, Issued
from heliocast.forecast.pipeline import Pipeline

MAX_ISSUE_AGE = HOUR  # which leaves a scheduled job time to start
RECENT = 3 * DAY  # an older fault hardly bears on a forecast, and nobody can fix it
MIN_HISTORY = 0.9  # of the daylight that a model reads


def of_reading(engine: Engine, measurements: Measurements, when: pd.Timestamp) -> Iterator[Caveat]:
    """What reading and checking found, but for faults that are long over."""
    since = when - min(max(engine.history * engine.task.step, DAY), RECENT)
    faults = measurements.faults
    recent = {fault.sentence: fault.kind for fault in faults if fault.last > since}
    past = {fault.sentence for fault in faults} - recent.keys()
    for sentence in measurements.warnings:
        if sentence not in past:
            yield Caveat(recent.get(sentence, "data"), sentence)


def of_forecast(
    engine: Engine,
    measurements: Measurements,
    issued: Issued,
    age: pd.Timedelta,
    delay: pd.Timedelta,
    has_runs: bool,
) -> Iterator[Caveat]:
    """`age` is that of the last good measurement, and `delay` how late it is expected."""
    messages = {
        "stale": _stale(issued, age, delay),
        "short_history": _short_history(engine, measurements, issued) if pd.notna(age) else None,
        "coarse_data": _coarse_data(engine, measurements, issued) if pd.notna(age) else None,
        "no_nwp": _no_nwp(engine, issued, has_runs),
        "fallback": _fallback(issued.table),
        "old_issue": _old_issue(engine, issued),
    }
    return (Caveat(kind, message) for kind, message in messages.items() if message)


def days_covered(issued: Issued) -> str:
    """The local days that the table is for, such as `2024-06-01 to 2024-06-02`."""
    starts = issued.table["start"].iloc[[0, -1]].dt.tz_convert(issued.site.local_timezone)
    return " to ".join(starts.dt.strftime("%Y-%m-%d").unique())


def _stale(issued: Issued, age: pd.Timedelta, delay: pd.Timedelta) -> str | None:
    """An empty night is no outage."""
    when, timeline = issued.issue_time, issued.timeline
    if pd.isna(age):
        return f"The data hold no recent measurement up to {when:%Y-%m-%d %H:%M} UTC."
    missed = slice(timeline.row_ending(when - age) + 1, timeline.row_ending(when - delay) + 1)
    if age <= delay or (age - delay <= DAY and not timeline.sunlit[missed].any()):
        return None
    return (
        f"The data are {_roughly(age)} old: the last good measurement ends at "
        f"{when - age:%Y-%m-%d %H:%M} UTC."
    )


def _short_history(engine: Engine, measurements: Measurements, issued: Issued) -> str | None:
    """Rows that a file lacks at night, or beyond what the model reads, are not missed."""
    when, timeline, task = issued.issue_time, issued.timeline, engine.task
    begins, row = measurements.table["start"].iloc[0], timeline.row_ending(when)
    is_short = when - begins < MIN_HISTORY * CURVE_MEMORY
    if issued.target.is_power and is_short and not _holds_all_history(engine, issued, begins):
        needed, reader = CURVE_MEMORY + task.span * task.step, "the plant's clear-sky curve"
    else:
        last = row - task.delay
        first = min(_first_read(each, timeline, last) for each in engine.method.pipelines())
        lit = timeline.sunlit[first : last + 1]
        held = timeline.start[first : last + 1] >= begins.to_datetime64()
        if (lit & held).sum() >= MIN_HISTORY * lit.sum():
            return None
        needed, reader = (row + 1 - first) * task.step, "this model"
    return (
        f"The data begin {_roughly(when - begins)} before the issue time, but {reader} reads "
        f"{_roughly(needed, up=True)}. With less history the forecast may be worse."
    )


def _holds_all_history(engine: Engine, issued: Issued, begins: pd.Timestamp) -> bool:
    """Whether the data reach back as far as the training file did. A new plant has no more."""
    peaks = next(each.peaks for each in engine.stations if each.site == issued.site)
    if not peaks or engine.provenance.trained_from is None:
        return False
    return begins <= pd.Timestamp(peaks[0][0], unit="D", tz="UTC") + DAY


def _first_read(pipeline: Pipeline, timeline: Timeline, last: int) -> int:
    """The earliest row that the model reads while no value is missing."""
    kept = np.flatnonzero(kept_rows(timeline, pipeline.task)[: last + 1])
    lags = kept[max(len(kept) - pipeline.preprocessor.lags, 0) :]
    further = pipeline.models[0].further_history
    if pipeline.reads_nwp and pipeline.models[0].learns:  # of the weather forecast's late errors
        further = max(further, context_history(pipeline.task))
    return max(int(lags.min(initial=last + 1 - further)), 0)


def _coarse_data(engine: Engine, measurements: Measurements, issued: Issued) -> str | None:
    if measurements.finer is None and engine.reads_inside and issued.table["forecast"].any():
        return "This model was trained on a finer file, and may be less sharp now."
    return None


def _no_nwp(engine: Engine, issued: Issued, has_runs: bool) -> str | None:
    if not engine.reads_nwp:
        return None
    if not has_runs:
        return "This model was trained with weather forecasts, but has none. Give data.nwp."
    table = issued.table
    lit = table["clear_sky"] > 0
    if not (lacking := int((lit & table["nwp"].isna()).sum())):
        return None
    return (
        f"No weather forecast for {lacking} of the {lit.sum()} daylight intervals was in hand at "
        f"{issued.issue_time:%Y-%m-%d %H:%M} UTC."
    )


def _fallback(table: pd.DataFrame) -> str | None:
    if not (fallback := table["fallback"].to_numpy()).any():
        return None
    simpler = "climatology or a modelled clear sky"
    if "basis" in table:
        bases = table["basis"][fallback].astype(str)
        if np.all(bases.str.contains("nwp")):
            simpler = "the weather forecast"
        elif np.all(bases == "measurements"):
            simpler = "the measurements alone"
    return f"{fallback.sum()} of {len(table)} intervals fall back, wholly or in part, on {simpler}."


def _old_issue(engine: Engine, issued: Issued) -> str | None:
    """A model that issues once a day answers with its last forecast, however late it is asked."""
    task, zone = engine.task, issued.site.local_timezone
    age = issued.asked_at - issued.issue_time
    if age <= MAX_ISSUE_AGE + (0 * DAY if task.daily else task.step) or issued.table.empty:
        return None
    hour, minute = divmod(task.issue_at or 0, 60)
    return (
        f"This model issues once a day, at {hour:02}:{minute:02} in {zone}. This is its forecast "
        f"for {days_covered(issued)}, issued {_roughly(age)} ago, and uses nothing measured since."
    )


def _roughly(duration: pd.Timedelta, up: bool = False) -> str:
    unit = "D" if duration > 3 * DAY else "h" if duration > 3 * HOUR else "min"
    return format_duration(duration.ceil(unit) if up else duration.round(unit))
