"""The data report: one self-contained page."""

from dataclasses import replace

from heliocast.core.clock import DAY, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.grid.placement import Scope
from heliocast.data.load import examine
from heliocast.data.measurements import Measurements
from heliocast.report.inspection import figures
from heliocast.report.inspection.diagnostics import (
    FEWEST_PAIRS,
    clear_sky_index,
    day_by_hour,
    weather_correlations,
)
from heliocast.report.inspection.summary import Summary
from heliocast.report.pages import render

MOST_WEATHER_COLUMNS = 20


def data_page(given: Source, measurements: Measurements, summary: Summary) -> str:
    own, step = measurements.finer or measurements, measurements.step
    index = clear_sky_index(measurements)
    if own.step < DAY:
        days = day_by_hour(own)
        images = {"heat_map": figures.heat_map(days), "flag_map": figures.flag_map(days)}
    else:
        images = {"daily_values": figures.daily_values(own)}
    if index.count() >= FEWEST_PAIRS:
        images |= {
            "index_by_day": figures.index_by_day(index),
            "histogram": figures.index_histogram(index),
            "autocorrelation": figures.index_partial_autocorrelation(index, step),
            "variogram": figures.index_variogram(index, step),
        }
    return render(
        "data.html",
        name=measurements.site.name,
        step=format_duration(step),
        summary=summary,
        images=images,
        correlations=weather_correlations(_with_weather(given, measurements), index).dropna(),
    )


def _with_weather(given: Source, measurements: Measurements) -> Measurements:
    """Without `data.past`, the columns that are named like weather stand in, if they are sound."""
    names = measurements.weather_columns[:MOST_WEATHER_COLUMNS]
    if given.past or not names:
        return measurements
    try:
        return examine(replace(given, past=names), None, Scope())[0]
    except HeliocastError:
        return measurements
