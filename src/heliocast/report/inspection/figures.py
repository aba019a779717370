"""The figures of the data page that `heliocast inspect report=` writes, and the numbers in them.

Each figure is returned as a PNG in a data URL, so that the page is a single file.
"""

import base64
import io
from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from pvlib import solarposition

from heliocast.core.clock import DAY, HOUR, MINUTE
from heliocast.core.correlation import partial_autocorrelation
from heliocast.core.sun import CLEAR_SKY_MODELS, Site, clear_sky_index, sun_table
from heliocast.core.target import Target, shown_unit
from heliocast.data.checks.flags import FLAGS, flag_codes
from heliocast.data.plant.curve import clear_sky_power
from heliocast.data.site_data import SiteData
from heliocast.data.tables.timestamps import standard_offset

MAX_ZENITH = 85.0  # degrees: under a lower sun the clear-sky index is noise
MIN_CLEAR_SKY = 10.0  # per mille of the peak; a dimmer clear sky gives no clear-sky index
MIN_CELL = 5 * MINUTE  # finer data is averaged to this for the heat map
MIN_PAIRS = 10  # a variance or a correlation needs this many pairs of values
DEGREES_PER_HOUR = 15  # the Earth's rotation
MAX_LAGS = 48  # the most lags in the plot of the partial autocorrelation
MAX_VARIOGRAM_LAGS = 200
MAX_INDEX = 1.6  # the histogram's last bar holds everything above
ENVELOPE_DAYS = 15  # the window in which the brightest day is sought
LEARNING_DAYS = 14  # a plant's learned clear-sky curve is rough for this many days at the start
MAP_PIXELS = 500  # about how many days a map can show side by side

# Sizes in inches.
WIDE = (11.5, 3.6)
HALF = (5.6, 3.2)

BLUE = "#0b62a4"
GREY = "#d5dae0"
SUN_LINE = "#00c2d1"
FLAG_COLOURS = {
    "": "#e9eff4",
    "missing": "#8a949e",
    "conflict": "#7b3294",
    "tilt": "#b5bd22",
    "scale": "#e377c2",
    "dead": "#1d2733",
    "outage": "#1d2733",
    "clock": "#1b9e50",
    "noisy": "#8c564b",
    "impossible": "#d7191c",
    "interpolated": "#3b6fe0",
    "stuck": "#f59e0b",
    "event": "#5fb7d4",
    "curtailed": "#f3e08a",
}


@dataclass(frozen=True)
class DayByHour:
    """A series folded into an image: a column for each date, and a row for each time of day.

    All times are in local standard time, so summer time does not shift the image.

    Attributes:
        dates: The date of each column.
        values: In the target's unit, of shape (times of day, dates).
        flag: Each cell's position in `FLAGS`, of the same shape.
        first_hour: The hour at which the first row starts.
        sunrise, sunset: The hour on each date. NaN under polar day and night.
    """

    dates: pd.DatetimeIndex
    values: np.ndarray
    flag: np.ndarray
    first_hour: float
    sunrise: np.ndarray
    sunset: np.ndarray


def day_by_hour(measurements: SiteData) -> DayByHour:
    """Fold a series with a step under a day into an image of dates and times of day."""
    table = measurements.table
    step = measurements.step
    utc_offset = standard_offset(measurements.site.local_timezone)
    local_start = table["start"].dt.tz_convert(None) + utc_offset * HOUR

    # Intervals need not start on the hour: some files run from 00:30 to 01:30.
    phase = (local_start.iloc[0] - local_start.iloc[0].normalize()) % step
    first_date = (local_start.iloc[0] - phase).normalize()
    elapsed = local_start - phase - first_date
    all_dates = pd.date_range(first_date, periods=elapsed.iloc[-1] // DAY + 1)

    cell_length = step if MIN_CELL % step else MIN_CELL
    rows = table[["value"]].assign(flag=flag_codes(table["flag"]))
    cells = rows.groupby(elapsed // cell_length).agg({"value": "mean", "flag": "max"})
    cells = cells.reindex(range(len(all_dates) * (DAY // cell_length)))

    def image(column: str) -> np.ndarray:
        return cells[column].to_numpy(float).reshape(len(all_dates), -1).T

    sunrise, sunset = _sunrise_and_sunset(measurements.site, all_dates, utc_offset)
    return DayByHour(all_dates, image("value"), image("flag"), phase / HOUR, sunrise, sunset)


def _sunrise_and_sunset(
    site: Site, days: pd.DatetimeIndex, utc_offset: float
) -> tuple[np.ndarray, np.ndarray]:
    """In hours of the clock that is `utc_offset` hours ahead. NaN under polar day and night."""
    day_of_year = days.day_of_year.to_numpy()
    equation_of_time = solarposition.equation_of_time_spencer71(day_of_year) / 60  # hours
    noon = 12 + utc_offset - site.longitude / DEGREES_PER_HOUR - equation_of_time
    declination = solarposition.declination_spencer71(day_of_year)
    cos_hour_angle = -np.tan(np.radians(site.latitude)) * np.tan(declination)
    cos_hour_angle = np.where(np.abs(cos_hour_angle) < 1, cos_hour_angle, np.nan)
    half_day = np.degrees(np.arccos(cos_hour_angle)) / DEGREES_PER_HOUR
    return (noon - half_day) % 24, (noon + half_day) % 24


def against_clear_sky(measurements: SiteData) -> pd.DataFrame:
    """The measurements beside what a clear sky would give.

    A plant's clear sky is the curve that was learned from its earlier days.

    Returns:
        The columns `observed`, `clear_sky` and `index`, which is their ratio and is NaN under a
        low sun. The frame is indexed by each interval's start in local standard time.
    """
    table = measurements.table
    is_daily = measurements.step >= DAY
    model = measurements.source.clear_sky
    if model not in CLEAR_SKY_MODELS:  # it names a column of the file
        model = CLEAR_SKY_MODELS[0]
    sun = sun_table(measurements.site, measurements.grid.edges(0, len(table)), model)

    clear_sky = sun["clear_sky"].to_numpy()
    if measurements.target.is_power:
        clear_sky = clear_sky_power(measurements, 0, len(table), lag=1)
    if "clear_sky" in table:
        clear_sky = np.where(table["clear_sky"].isna(), clear_sky, table["clear_sky"])

    sun_is_high = is_daily | (sun["zenith"].to_numpy() < MAX_ZENITH)
    sunlit = sun_is_high & (clear_sky > MIN_CLEAR_SKY * measurements.target.per_mille)
    observed = table["observed"].to_numpy(float)
    index = clear_sky_index(observed, clear_sky, sunlit)

    utc_offset = standard_offset(measurements.site.local_timezone)
    starts = table["start"].dt.tz_convert(None) + utc_offset * HOUR
    if is_daily:  # in summer time, a local day starts an hour off standard midnight
        starts = starts.dt.round("D")
    return pd.DataFrame({"observed": observed, "clear_sky": clear_sky, "index": index}, starts)


def variogram(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The variance of the change over each of `lags` rows, relative to that over one row.

    This is G_k of Ariga and Zheng, after Box and Jenkins. Pairs with a gap are left out.
    """

    def variance(lag: int) -> float:
        changes = values[lag:] - values[:-lag]
        if np.isfinite(changes).sum() < MIN_PAIRS:
            return np.nan
        return float(np.nanvar(changes))

    return np.array([variance(lag) for lag in lags]) / (variance(1) or np.nan)


def heat_map(days: DayByHour, target: Target) -> str:
    """The values by date and time of day, under the lines of sunrise and sunset."""
    figure, axes = _figure(WIDE)
    brightest = max(target.per_mille, float(np.quantile(np.nan_to_num(days.values), 0.999)))
    colours = colormaps["inferno"].with_extremes(bad=GREY)
    # A gamma below 1 brings out dim light, and so the edges of each day.
    scale = PowerNorm(gamma=0.6, vmin=0, vmax=brightest)
    image = axes.imshow(days.values, colours, scale, **_day_axes(axes, days))
    figure.colorbar(image, label=_axis_label(target), pad=0.01)
    _legend(axes, Patch(color=GREY, label="missing or faulty"))
    return _data_url(figure)


def flag_map(days: DayByHour) -> str:
    """The flags by date and time of day."""
    figure, axes = _figure(WIDE)
    # Several days may share a pixel, so each flag is widened until it shows.
    days_per_pixel = len(days.dates) // MAP_PIXELS + 1
    widened = pd.DataFrame(days.flag.T).rolling(days_per_pixel, min_periods=1).max()
    colours = ListedColormap([FLAG_COLOURS[name] for name in FLAGS])
    axes.imshow(widened.T, colours, vmin=-0.5, vmax=len(FLAGS) - 0.5, **_day_axes(axes, days))
    present = [name for code, name in enumerate(FLAGS) if (days.flag == code).any()]
    _legend(axes, *(Patch(color=FLAG_COLOURS[name], label=name or "good") for name in present))
    return _data_url(figure)


def daily_values(measurements: SiteData) -> str:
    """A dot for each good day and a cross for each flagged one: daily data has no heat map."""
    figure, axes = _figure(WIDE)
    table = measurements.table
    days = table["start"].dt.tz_convert(measurements.site.local_timezone).dt.tz_localize(None)
    axes.plot(days, table["observed"], ".", color=BLUE, markersize=3, label="good")
    for flag in table["flag"][table["flag"] != ""].unique():
        flagged = table["flag"] == flag
        values = table["value"][flagged].fillna(0)
        axes.plot(days[flagged], values, "x", color=FLAG_COLOURS[flag], markersize=4, label=flag)
    axes.set(ylabel=f"{_axis_label(measurements.target)}, daily mean")
    _date_axis(axes)
    _legend(axes)
    return _data_url(figure)


def index_by_day(index: pd.Series) -> str:
    """Each day's mean clear-sky index and its upper envelope, which shows a drifting sensor."""
    figure, axes = _figure(HALF)
    days = index.resample("D")
    full_count = days.count().rolling(ENVELOPE_DAYS, min_periods=1).max()
    daily = days.mean().where(days.count() >= full_count / 2)
    brightest = daily.rolling(ENVELOPE_DAYS, center=True, min_periods=5).max()
    axes.plot(daily, ".", color=BLUE, markersize=3, alpha=0.5, label="daily mean")
    axes.plot(brightest, color=FLAG_COLOURS["stuck"], label=f"brightest of {ENVELOPE_DAYS} days")
    axes.set(
        ylabel="Clear-sky index",
        xlim=(daily.index[0] - DAY, daily.index[-1] + DAY),
        ylim=(0, max(1.2, 1.05 * daily.max())),
    )
    _date_axis(axes)
    _legend(axes)
    return _data_url(figure)


def index_histogram(index: pd.Series) -> str:
    """The distribution of the clear-sky index."""
    figure, axes = _figure(HALF)
    axes.hist(index.dropna().clip(0, MAX_INDEX), bins=48, range=(0, MAX_INDEX), color=BLUE)
    axes.set(xlabel="Clear-sky index", ylabel="Intervals")
    return _data_url(figure)


def index_partial_autocorrelation(index: pd.Series, step: pd.Timedelta) -> str:
    """The partial autocorrelation of the clear-sky index, over the band that chance would give."""
    figure, axes = _figure(HALF)
    if step == DAY:
        lags = np.arange(1.0, 31)
        label = "Lag (days)"
    else:
        # Few pairs more than six hours apart are both in daylight.
        count = int(np.clip(6 * HOUR // step, 2, MAX_LAGS))
        lags = np.arange(1, count + 1) * (step / HOUR)
        label = "Lag (hours)"
    correlations = partial_autocorrelation(index.to_numpy(), len(lags))[1:]
    chance = 1.96 / np.sqrt(index.count())
    axes.axhspan(-chance, chance, color="#c9d6e2", label="chance (95 %)")
    axes.bar(lags, correlations, width=0.6 * lags[0], color=BLUE)
    axes.set(xlabel=label, ylabel="Partial autocorrelation")
    _legend(axes)
    return _data_url(figure)


def series_variogram(measurements: SiteData) -> str:
    """The `variogram` over two cycles of the sun: days, or years where the data is daily."""
    figure, axes = _figure(HALF)
    values = measurements.table["observed"].to_numpy(float)
    step = measurements.step
    if step == DAY:
        rows_per_cycle = 365
        lag_unit = DAY
        label = "Lag (days)"
    else:
        rows_per_cycle = DAY // step
        lag_unit = HOUR
        label = "Lag (hours)"
    longest = min(2 * rows_per_cycle, len(values) // 2)
    lags = np.unique(np.linspace(1, longest, MAX_VARIOGRAM_LAGS).round().astype(int))
    axes.plot(lags * (step / lag_unit), variogram(values, lags), color=BLUE)
    axes.set(xlabel=label, ylabel="Variance ratio", xlim=(0, None), ylim=(0, None))
    return _data_url(figure)


def learned_curve(sky: pd.DataFrame, target: Target, step: pd.Timedelta) -> str:
    """A plant's learned clear-sky curve, on the brightest day of each quarter of the series.

    `sky` is the table that `against_clear_sky` gives.
    """
    by_date = sky.groupby(pd.DatetimeIndex(sky.index).normalize())
    is_whole_day = by_date.size() == DAY // step
    energy = by_date["observed"].sum()[is_whole_day]
    energy = energy.iloc[min(LEARNING_DAYS, len(energy) // 2) :]
    quarters = np.array_split(np.arange(len(energy)), min(4, len(energy)))

    figure = Figure(figsize=WIDE, layout="constrained")
    panels = figure.subplots(1, len(quarters), sharey=True, squeeze=False)[0]
    for axes, quarter in zip(panels, quarters, strict=True):
        date = energy.index[quarter[energy.iloc[quarter].argmax()]]
        day = by_date.get_group(date)
        hours = (pd.DatetimeIndex(day.index) - date + step / 2) / HOUR
        axes.fill_between(hours, day["clear_sky"], color="#fde7bd", label="learned clear sky")
        axes.plot(hours, day["observed"], color=BLUE, label="measured")
        axes.set(title=f"{date:%Y-%m-%d}", xticks=range(0, 25, 6), xlim=(0, 24))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel=_axis_label(target), ylim=(0, None))
    figure.supxlabel("Local standard time (h)", fontsize="medium")
    handles, _ = panels[0].get_legend_handles_labels()
    figure.legend(handles=handles, ncols=2, frameon=False, loc="outside upper left")
    return _data_url(figure)


def _axis_label(target: Target) -> str:
    return f"{target.label[0].upper()}{target.label[1:]} ({shown_unit(target.unit)})"


def _figure(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _day_axes(axes: Axes, days: DayByHour) -> dict:
    """Draw sunrise and sunset, and return the arguments of `imshow` for an image under them."""
    edges = float(dates.date2num(days.dates[0])) + np.arange(len(days.dates) + 1)
    for hours, label in ((days.sunrise, "sunrise and sunset"), (days.sunset, None)):
        crosses_midnight = np.abs(np.diff(hours, prepend=hours[0])) > 12
        line = np.where(crosses_midnight, np.nan, hours)
        axes.stairs(line, edges, baseline=None, color=SUN_LINE, linewidth=1.2, label=label)
    axes.set(ylabel="Local standard time (h)", yticks=range(0, 25, 3), ylim=(0, 24))
    axes.set_xlim(edges[0], edges[-1])
    _date_axis(axes)
    extent = (edges[0], edges[-1], days.first_hour, days.first_hour + 24)
    return {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}


def _date_axis(axes: Axes) -> None:
    under_a_week = np.ptp(axes.get_xlim()) < 7
    locator = dates.DayLocator() if under_a_week else dates.AutoDateLocator(minticks=3, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _legend(axes: Axes, *patches: Patch) -> None:
    """Put a legend of the labelled lines, and of `patches`, above the axes."""
    lines, _ = axes.get_legend_handles_labels()
    axes.legend(
        handles=[*lines, *patches], ncols=8, frameon=False, loc="lower left", bbox_to_anchor=(0, 1)
    )


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
