"""The data page that `heliocast inspect report=` writes: a site in figures, or many in a table."""

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.source import Source
from heliocast.data.findings import listing
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData
from heliocast.report.inspection import figures
from heliocast.report.inspection.figures import MIN_PAIRS
from heliocast.report.inspection.summary import OVERVIEW_HEADINGS, OVERVIEW_TEXT_COLUMNS, Summary
from heliocast.report.pages import render

MAX_WEATHER_COLUMNS = 20


def data_page(given: Source, measurements: SiteData, summary: Summary) -> str:
    """The page as HTML that needs no other file.

    Args:
        given: The user's own settings, with which the file's weather columns are read.
        measurements: The site's series, read and checked.
        summary: The text that `inspect` prints, which the page repeats.
    """
    sky = figures.against_clear_sky(measurements)
    with_weather, problem = _with_weather_columns(given, measurements)
    correlations = weather_correlations(with_weather, sky["index"]).dropna()
    uncorrelated = with_weather.past.drop(columns=correlations.index)
    return render(
        "data.html",
        name=measurements.site.name,
        target=measurements.target,
        step=format_duration(measurements.step),
        summary=summary,
        images=_images(measurements, sky),
        correlations=correlations,
        left_out=problem or _why_no_correlation(uncorrelated),
    )


def overview_page(rows: list[list[str]], summaries: list[Summary]) -> str:
    """The page for several sites, from each one's `overview_row` and summary. It has no figures."""
    return render(
        "sites.html",
        headings=OVERVIEW_HEADINGS,
        text_columns=OVERVIEW_TEXT_COLUMNS,
        sites=list(zip(rows, summaries, strict=True)),
    )


def _images(measurements: SiteData, sky: pd.DataFrame) -> dict[str, str]:
    """The figures that these data allow, by the names that the template uses."""
    as_logged = measurements.finer or measurements
    step = measurements.step
    target = measurements.target
    images = {}
    if as_logged.step < DAY:
        days = figures.day_by_hour(as_logged)
        images["heat_map"] = figures.heat_map(days, target)
        images["flag_map"] = figures.flag_map(days)
    else:
        images["daily_values"] = figures.daily_values(as_logged)
    if target.is_power and step < DAY and len(sky) * step >= 2 * DAY:
        images["learned_curve"] = figures.learned_curve(sky, target, step)
    index = sky["index"]
    if index.count() >= MIN_PAIRS:
        images["index_by_day"] = figures.index_by_day(index)
        images["histogram"] = figures.index_histogram(index)
        images["autocorrelation"] = figures.index_partial_autocorrelation(index, step)
        images["variogram"] = figures.series_variogram(measurements)
    return images


def weather_correlations(measurements: SiteData, index: pd.Series) -> pd.DataFrame:
    """How each `data.past` column goes with the measurements in daylight, strongest first.

    Args:
        index: The clear-sky index of each row, NaN outside daylight.

    Returns:
        A row for each column. `value` and `index` are Pearson's correlations with the measured
        value and with its clear-sky index, and `coverage` is the share of rows that it fills.
    """
    in_daylight = index.notna().to_numpy()
    weather = measurements.past[in_daylight]
    usable = (weather.count() >= MIN_PAIRS) & (weather.nunique() > 1)
    weather = weather.loc[:, usable]
    with np.errstate(invalid="ignore", divide="ignore"):
        table = pd.DataFrame(
            {
                "value": weather.corrwith(measurements.table["observed"][in_daylight]),
                "index": weather.corrwith(index.reset_index(drop=True)[in_daylight]),
            }
        )
    table["coverage"] = weather.notna().mean()
    return table.sort_values("index", key=abs, ascending=False)


def _with_weather_columns(given: Source, measurements: SiteData) -> tuple[SiteData, str | None]:
    """Where `data.past` is not set, read the file again with the columns named like weather.

    Returns:
        The measurements, and a sentence that says why if those columns could not be read.
    """
    names = measurements.weather_columns[:MAX_WEATHER_COLUMNS]
    if given.past or not names:
        return measurements, None
    try:
        return Reader(given).with_keys(past=names).examine(weather=False)[0], None
    except HeliocastError as error:
        return measurements, f"The weather columns could not be read. {error}"


def _why_no_correlation(columns: pd.DataFrame) -> str:
    """Sentences that name these columns, and say why they have no correlation."""
    is_constant = columns.nunique() == 1
    reasons = {
        "Constant, so with no correlation": columns.columns[is_constant],
        "With too few varying values in daylight": columns.columns[~is_constant],
    }
    return " ".join(f"{why}: {listing(names)}." for why, names in reasons.items() if len(names))
