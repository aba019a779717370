"""Charts for a paper, as PDF or SVG files: one column wide, or two for several panels."""

from collections.abc import Sequence
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from heliocast.core.files import atomic
from heliocast.evaluate.summary import thinned
from heliocast.report.comparison.charts import BLACK, COLOURS, GREY, Chart, Series
from heliocast.report.plots.days import drawable

# In inches.
COLUMN_WIDTH, PAGE_WIDTH = 3.4, 7.0
PANEL_HEIGHT, LEGEND_LINE = 2.3, 0.16
LETTERS_AN_INCH = 15
MAX_TICKS = 24
TICK_LETTERS = 20  # on one line of a label
MARKERS = dict(zip(COLOURS, "os^Dv<>P", strict=True))  # so that runs differ without colour too
BOX_PARTS = ("whislo", "q1", "med", "q3", "whishi")
STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "text.parse_math": False,  # names are users' text
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.hashsalt": "heliocast",
}
UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}  # so that a report repeats


def write_figure(panels: Sequence[Chart], paths: Sequence[Path]) -> None:
    """Draw the panels as one figure with one legend, in the format of each path's suffix."""
    with mpl.rc_context(STYLE):
        figure = _figure(panels)
        for path in paths:
            with atomic(path) as scratch:
                figure.savefig(scratch, format=path.suffix[1:], metadata=UNDATED[path.suffix])


def _figure(panels: Sequence[Chart]) -> Figure:
    crowded = max(len(chart.categories) or len(chart.series[0].x) for chart in panels) > 4
    longest = max((len(label) for chart in panels for label in chart.categories), default=0)
    across = min(len(panels), 2 if crowded or longest > 8 else 4)
    down = ceil(len(panels) / across)
    width = COLUMN_WIDTH if len(panels) == 1 else PAGE_WIDTH
    figure = Figure(layout="constrained")
    keys: dict[str, Any] = {}
    for place, chart in enumerate(panels):
        axes = figure.add_subplot(down, across, place + 1)
        keys |= _draw(axes, chart, width / across)
        if place % across == 0:
            axes.set_ylabel(drawable(chart.y_title, "Skill (%)"))
    letters = int(width * LETTERS_AN_INCH)
    labels = [fill(drawable(name, f"Run {n + 1}"), letters - 6) for n, name in enumerate(keys)]
    columns = min(len(labels), max(1, letters // (max(map(len, labels)) + 6)))
    note = panels[0].note
    figure.legend(
        list(keys.values()),
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        title=note or None,
        title_fontsize=7,
        columnspacing=1.2,
    )
    lines = ceil(sum(label.count("\n") + 1 for label in labels) / columns) + bool(note)
    slanted = [tick for tick in figure.axes[0].get_xticklabels() if tick.get_rotation()]
    room = min(longest, TICK_LETTERS) / LETTERS_AN_INCH / 2 if slanted else 0
    figure.set_size_inches(width, (PANEL_HEIGHT + room) * down + LEGEND_LINE * lines)
    return figure


def _draw(axes: Axes, chart: Chart, inches: float) -> dict[str, Any]:
    """Draw one panel, and give its legend's keys by name."""
    places = {label: place for place, label in enumerate(chart.categories)}
    bars = [series.name for series in chart.series if series.kind == "bars"]
    keys: dict[str, Any] = {}
    for series in chart.series:
        x = np.array([places.get(each, each) for each in series.x], dtype=float)
        if series.kind == "bars":
            width = 0.8 / len(bars)
            x += (bars.index(series.name) - (len(bars) - 1) / 2) * width
            keys[series.name] = axes.bar(x, series.y, width, color=series.colour)
            _error_bars(axes, x, series, BLACK)
        else:
            draw = {"line": _line, "points": _points, "boxes": _boxes}[series.kind]
            keys[series.name] = draw(axes, x, series)
    if chart.baseline:
        keys[chart.baseline[0]] = axes.axhline(chart.baseline[1], color=GREY, linestyle="--")
    if chart.from_zero:
        axes.update_datalim([(axes.dataLim.x0, 0)])
        if axes.dataLim.y0 >= 0:
            axes.set_ylim(bottom=0)
        else:
            axes.axhline(0, color=BLACK, linewidth=0.5)
    if places:
        _label_categories(axes, chart.categories, inches)
    axes.set(xlabel=drawable(chart.x_title, "Setting"), title=drawable(chart.title, "Mean day"))
    axes.set_axisbelow(True)
    axes.grid(axis="y", color="#e5e5e5", linewidth=0.5)
    return keys


def _line(axes: Axes, x: np.ndarray, series: Series) -> Line2D:
    if series.low is not None and series.high is not None:
        axes.fill_between(x, series.low, series.high, color=series.colour, alpha=0.15, linewidth=0)
    return axes.plot(
        x,
        series.y,
        color=series.colour,
        linestyle="--" if series.colour == GREY else "-",
        marker=MARKERS.get(series.colour, ""),
        markerfacecolor="none",  # so that one run does not hide another
        markeredgewidth=0.7,
        markevery=1 if series.has_markers else max(1, len(x) // 10),
    )[0]


def _points(axes: Axes, x: np.ndarray, series: Series) -> Line2D:
    _error_bars(axes, x, series, series.colour)
    return axes.plot(x, series.y, "o", color=series.colour, zorder=3)[0]


def _boxes(axes: Axes, x: np.ndarray, series: Series) -> Patch:
    lines = {"color": series.colour, "linewidth": 0.8}
    parts: dict[str, Any] = dict.fromkeys(
        ["boxprops", "whiskerprops", "capprops", "medianprops"], lines
    )
    boxes = [dict(zip(BOX_PARTS, box, strict=True)) for box in series.y]
    axes.bxp(boxes, x, widths=0.5, showfliers=False, manage_ticks=False, **parts)
    return Patch(edgecolor=series.colour, fill=False)


def _error_bars(axes: Axes, x: np.ndarray, series: Series, colour: str) -> None:
    if series.low is not None and series.high is not None and np.isfinite(series.low).any():
        reach = np.maximum([series.y - series.low, series.high - series.y], 0)
        axes.errorbar(x, series.y, reach, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)


def _label_categories(axes: Axes, categories: list[str], inches: float) -> None:
    shown = thinned(len(categories), MAX_TICKS)
    texts = [drawable(categories[place], str(place + 1)).replace(",", ", ") for place in shown]
    labels = [fill(text, TICK_LETTERS, max_lines=3) for text in texts]
    needed = len(labels) * (min(max(map(len, labels)), TICK_LETTERS) + 1)
    slanted: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    axes.set_xticks(shown, labels, **(slanted if needed > (inches - 0.4) * LETTERS_AN_INCH else {}))
    axes.set_xlim(-0.6, len(categories) - 0.4)
