"""The data report's figures, each as a PNG in a data URL."""

import base64
import io

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from heliocast.core.clock import DAY, HOUR
from heliocast.core.correlation import partial_autocorrelation
from heliocast.core.target import Target, shown_unit
from heliocast.data.checks.flags import FLAGS
from heliocast.data.site_data import Measurements
from heliocast.report.inspection.diagnostics import DayByHour, variogram

BLUE, PALE, SUN_LINE = "#0b62a4", "#e9eff4", "#00c2d1"
FLAG_COLOURS = {
    "": PALE,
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
}
WIDE, HALF = (11.5, 3.6), (5.6, 3.2)
MAX_LAGS = 48
MAX_VARIOGRAM_LAGS = 200
LEARNING_DAYS = 14  # until then the curve is rough


def heat_map(days: DayByHour, target: Target) -> str:
    figure, axes = _figure(WIDE)
    top = max(target.per_mille, float(np.quantile(np.nan_to_num(days.values), 0.999)))
    colours = colormaps["inferno"].with_extremes(bad="#d5dae0")
    # The bent scale shows dim light, and so the edges of each day.
    image = axes.imshow(days.values, colours, PowerNorm(0.6, 0, top), **_day_axes(axes, days))
    figure.colorbar(image, label=axis_label(target), pad=0.01)
    _legend(axes, [Patch(color="#d5dae0", label="missing or flagged")])
    return _data_url(figure)


def flag_map(days: DayByHour) -> str:
    figure, axes = _figure(WIDE)
    # Several days may share a pixel, so each flag is widened until it shows.
    spread = pd.DataFrame(days.flag.T).rolling(len(days.dates) // 500 + 1, min_periods=1).max()
    colours = ListedColormap([FLAG_COLOURS[name] for name in FLAGS])
    axes.imshow(spread.T, colours, vmin=-0.5, vmax=len(FLAGS) - 0.5, **_day_axes(axes, days))
    shown = [name for code, name in enumerate(FLAGS) if (days.flag == code).any()]
    _legend(axes, [Patch(color=FLAG_COLOURS[name], label=name or "good") for name in shown])
    return _data_url(figure)


def daily_values(measurements: Measurements) -> str:
    """In place of both maps, where the data has no hours."""
    figure, axes = _figure(WIDE)
    table = measurements.table
    days = table["start"].dt.tz_convert(measurements.site.local_timezone).dt.tz_localize(None)
    axes.plot(days, table["observed"], ".", color=BLUE, markersize=3, label="good")
    for name in table["flag"][table["flag"] != ""].unique():
        rows = table["flag"] == name
        values = table["value"][rows].fillna(0)
        axes.plot(days[rows], values, "x", color=FLAG_COLOURS[name], markersize=4, label=name)
    axes.set(ylabel=f"{axis_label(measurements.target)}, daily mean")
    _date_axis(axes)
    _legend(axes, [])
    return _data_url(figure)


def index_by_day(index: pd.Series) -> str:
    figure, axes = _figure(HALF)
    days = index.resample("D")
    daily = days.mean().where(days.count() >= days.count().rolling(15, min_periods=1).max() / 2)
    axes.plot(daily, ".", color=BLUE, markersize=3, alpha=0.5, label="daily mean")
    brightest = daily.rolling(15, center=True, min_periods=5).max()
    axes.plot(brightest, color=FLAG_COLOURS["stuck"], label="brightest of 15 days")
    span = daily.index[0] - DAY, daily.index[-1] + DAY
    axes.set(ylabel="Clear-sky index", xlim=span, ylim=(0, max(1.2, 1.05 * daily.max())))
    _date_axis(axes)
    _legend(axes, [])
    return _data_url(figure)


def index_histogram(index: pd.Series) -> str:
    figure, axes = _figure(HALF)
    axes.hist(index.dropna().clip(0, 1.6), 48, range=(0, 1.6), color=BLUE)
    axes.set(xlabel="Clear-sky index", ylabel="Intervals")
    return _data_url(figure)


def index_partial_autocorrelation(index: pd.Series, step: pd.Timedelta) -> str:
    figure, axes = _figure(HALF)
    lags, label = _lags(step)
    values = partial_autocorrelation(index.to_numpy(), len(lags))[1:]
    chance = 1.96 / np.sqrt(index.count())
    axes.axhspan(-chance, chance, color="#c9d6e2", label="chance (95 %)")
    axes.bar(lags, values, 0.6 * lags[0], color=BLUE)
    axes.set(xlabel=label, ylabel="Partial autocorrelation")
    _legend(axes, [])
    return _data_url(figure)


def series_variogram(measurements: Measurements) -> str:
    """Over two cycles of the sun: days, or years where the data is daily."""
    figure, axes = _figure(HALF)
    values, step = measurements.table["observed"].to_numpy(float), measurements.step
    last = min(2 * (365 if step == DAY else DAY // step), len(values) // 2)
    lags = np.unique(np.linspace(1, last, MAX_VARIOGRAM_LAGS).round().astype(int))
    unit, name = (DAY, "days") if step == DAY else (HOUR, "hours")
    axes.plot(lags * (step / unit), variogram(values, lags), color=BLUE)
    axes.set(xlabel=f"Lag ({name})", ylabel="Variance ratio", xlim=(0, None), ylim=(0, None))
    return _data_url(figure)


def learned_curve(sky: pd.DataFrame, target: Target, step: pd.Timedelta) -> str:
    """The curve on the brightest day of each quarter of the series, and what was measured."""
    figure = Figure(figsize=WIDE, layout="constrained")
    by_date = sky.groupby(pd.DatetimeIndex(sky.index).normalize())
    energy = by_date["observed"].sum()[by_date.size() == DAY // step]
    energy = energy.iloc[min(LEARNING_DAYS, len(energy) // 2) :]
    parts = np.array_split(np.arange(len(energy)), min(4, len(energy)))
    panels = figure.subplots(1, len(parts), sharey=True, squeeze=False)[0]
    for axes, part in zip(panels, parts, strict=True):
        date = energy.index[part[energy.iloc[part].argmax()]]
        day = by_date.get_group(date)
        hours = (pd.DatetimeIndex(day.index) - date + step / 2) / HOUR
        axes.fill_between(hours, day["clear_sky"], color="#fde7bd", label="learned clear sky")
        axes.plot(hours, day["observed"], color=BLUE, label="measured")
        axes.set(title=f"{date:%Y-%m-%d}", xticks=range(0, 25, 6), xlim=(0, 24))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel=axis_label(target), ylim=(0, None))
    figure.supxlabel("Local standard time (h)", fontsize="medium")
    handles = panels[0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, ncols=2, frameon=False, loc="outside upper left")
    return _data_url(figure)


def axis_label(target: Target) -> str:
    return f"{target.label[0].upper()}{target.label[1:]} ({shown_unit(target.unit)})"


def _lags(step: pd.Timedelta) -> tuple[np.ndarray, str]:
    """Within a day they stop at six hours, for few pairs are both in daylight beyond that."""
    if step == DAY:
        return np.arange(1.0, 31), "Lag (days)"
    count = int(np.clip(6 * HOUR // step, 2, MAX_LAGS))
    return np.arange(1, count + 1) * (step / HOUR), "Lag (hours)"


def _figure(size: tuple[float, float]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots()
    axes.spines[["top", "right"]].set_visible(False)
    return figure, axes


def _day_axes(axes: Axes, days: DayByHour) -> dict:
    """Draw sunrise and sunset, and return the arguments that lay an image under them."""
    first = float(dates.date2num(days.dates[0]))
    edges = first + np.arange(len(days.dates) + 1)
    for hours, label in ((days.sunrise, "sunrise and sunset"), (days.sunset, None)):
        wraps = np.abs(np.diff(hours, prepend=hours[0])) > 12
        line = np.where(wraps, np.nan, hours)
        axes.stairs(line, edges, baseline=None, color=SUN_LINE, linewidth=1.2, label=label)
    axes.set(ylabel="Local standard time (h)", yticks=range(0, 25, 3), ylim=(0, 24))
    axes.set_xlim(edges[0], edges[-1])
    _date_axis(axes)
    extent = (edges[0], edges[-1], days.first_hour, days.first_hour + 24)
    return {"extent": extent, "origin": "lower", "aspect": "auto", "interpolation": "nearest"}


def _date_axis(axes: Axes) -> None:
    few_days = np.ptp(axes.get_xlim()) < 7
    locator = dates.DayLocator() if few_days else dates.AutoDateLocator(minticks=3, maxticks=9)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _legend(axes: Axes, patches: list[Patch]) -> None:
    handles = [*axes.get_legend_handles_labels()[0], *patches]
    axes.legend(handles=handles, ncols=8, frameon=False, loc="lower left", bbox_to_anchor=(0, 1))


def _data_url(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=130, metadata={"Software": None})
    return f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
