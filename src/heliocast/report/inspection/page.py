"""The data report: one self-contained page."""

from dataclasses import replace

import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing
from heliocast.data.measurements.placement import Scope
from heliocast.data.reader import examine
from heliocast.data.site_data import Measurements
from heliocast.report.inspection import figures
from heliocast.report.inspection.diagnostics import (
    MIN_PAIRS,
    against_clear_sky,
    day_by_hour,
    weather_correlations,
)
from heliocast.report.inspection.summary import Summary
from heliocast.report.pages import render

MAX_WEATHER_COLUMNS = 20


def data_page(given: Source, measurements: Measurements, summary: Summary) -> str:
    own, step, target = measurements.finer or measurements, measurements.step, measurements.target
    sky = against_clear_sky(measurements)
    index = sky["index"]
    if own.step < DAY:
        days = day_by_hour(own)
        images = {"heat_map": figures.heat_map(days, target), "flag_map": figures.flag_map(days)}
    else:
        images = {"daily_values": figures.daily_values(own)}
    if target.is_power and step < DAY and len(sky) * step >= 2 * DAY:
        images["learned_curve"] = figures.learned_curve(sky, target, step)
    if index.count() >= MIN_PAIRS:
        images |= {
            "index_by_day": figures.index_by_day(index),
            "histogram": figures.index_histogram(index),
            "autocorrelation": figures.index_partial_autocorrelation(index, step),
            "variogram": figures.series_variogram(measurements),
        }
    weather, problem = _with_weather(given, measurements)
    correlations = weather_correlations(weather, index).dropna()
    return render(
        "data.html",
        name=measurements.site.name,
        target=target,
        step=format_duration(step),
        summary=summary,
        images=images,
        correlations=correlations,
        left_out=problem or _left_out(weather.past.drop(columns=correlations.index)),
    )


def _with_weather(given: Source, measurements: Measurements) -> tuple[Measurements, str | None]:
    """Without `data.past`, the columns that are named like weather serve, or else why not."""
    names = measurements.weather_columns[:MAX_WEATHER_COLUMNS]
    if given.past or not names:
        return measurements, None
    try:
        return examine(replace(given, past=names, nwp=None), None, Scope())[0], None
    except HeliocastError as error:
        return measurements, f"The weather columns could not be read. {error}"


def _left_out(columns: pd.DataFrame) -> str:
    """Why these columns have no correlation."""
    constant = columns.nunique() == 1
    reasons = {
        "Constant, so with no correlation": columns.columns[constant],
        "With too few varying values in daylight": columns.columns[~constant],
    }
    return " ".join(f"{why}: {listing(names)}." for why, names in reasons.items() if len(names))
