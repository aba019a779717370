"""Drawing the report's charts with matplotlib, as PDF or SVG files for a paper.

A figure of one panel is one column wide, and a figure of several spans the page.
"""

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
COLUMN_WIDTH = 3.4
PAGE_WIDTH = 7.0
PANEL_HEIGHT = 2.3
LEGEND_LINE_HEIGHT = 0.16
Y_AXIS_WIDTH = 0.4

LETTERS_PER_INCH = 15
LEGEND_KEY_LETTERS = 6  # the room that a legend's sample of a line takes
TICK_LETTERS = 20  # a tick's label wraps after this many letters
MAX_TICKS = 24
BAR_GROUP_WIDTH = 0.8  # a category's bars fill this share of the distance to the next category
MARKERS = dict(zip(COLOURS, "os^Dv<>P", strict=True))  # so that runs differ without colour too
BOX_PARTS = ("whislo", "q1", "med", "q3", "whishi")  # matplotlib's names for `sweep.BOX`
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
# The files carry no date, so that the same report gives the same bytes.
UNDATED = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}


def write_figure(panels: Sequence[Chart], paths: Sequence[Path]) -> None:
    """Draw the panels as one figure with one legend, in the format of each path's suffix."""
    with mpl.rc_context(STYLE):
        figure = _figure(panels)
        for path in paths:
            with atomic(path) as scratch:
                figure.savefig(scratch, format=path.suffix[1:], metadata=UNDATED[path.suffix])


def _figure(panels: Sequence[Chart]) -> Figure:
    most_points = max(len(chart.categories) or len(chart.series[0].x) for chart in panels)
    longest_label = max((len(label) for chart in panels for label in chart.categories), default=0)
    fits_narrow_panel = most_points <= 4 and longest_label <= 8
    panels_across = min(len(panels), 4 if fits_narrow_panel else 2)
    panels_down = ceil(len(panels) / panels_across)
    width = COLUMN_WIDTH if len(panels) == 1 else PAGE_WIDTH

    figure = Figure(layout="constrained")
    handles: dict[str, Any] = {}
    for position, chart in enumerate(panels):
        axes = figure.add_subplot(panels_down, panels_across, position + 1)
        handles |= _draw_panel(axes, chart, width / panels_across)
        if position % panels_across == 0:
            axes.set_ylabel(drawable(chart.y_title, "Skill (%)"))
    legend_height = _draw_legend(figure, handles, panels[0].note, width)

    panel_height = PANEL_HEIGHT
    if any(tick.get_rotation() for tick in figure.axes[0].get_xticklabels()):
        panel_height += min(longest_label, TICK_LETTERS) / LETTERS_PER_INCH / 2
    figure.set_size_inches(width, panel_height * panels_down + legend_height)
    return figure


def _draw_legend(figure: Figure, handles: dict[str, Any], note: str, width: float) -> float:
    """Put a legend under a figure that is `width` inches wide, and return its height in inches."""
    letters = int(width * LETTERS_PER_INCH)
    labels = [
        fill(drawable(name, f"Run {number}"), letters - LEGEND_KEY_LETTERS)
        for number, name in enumerate(handles, start=1)
    ]
    letters_per_column = max(map(len, labels)) + LEGEND_KEY_LETTERS
    columns = min(len(labels), max(1, letters // letters_per_column))
    figure.legend(
        list(handles.values()),
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        title=note or None,
        title_fontsize=7,
        columnspacing=1.2,
    )
    lines = ceil(sum(label.count("\n") + 1 for label in labels) / columns)
    if note:
        lines += 1
    return LEGEND_LINE_HEIGHT * lines


def _draw_panel(axes: Axes, chart: Chart, width: float) -> dict[str, Any]:
    """Draw a chart that is `width` inches wide, and return the legend's handles by name."""
    category_positions = {name: position for position, name in enumerate(chart.categories)}
    bar_names = [series.name for series in chart.series if series.kind == "bars"]
    handles: dict[str, Any] = {}
    for series in chart.series:
        x = np.array([category_positions.get(each, each) for each in series.x], dtype=float)
        if series.kind == "bars":
            bar_width = BAR_GROUP_WIDTH / len(bar_names)
            x += (bar_names.index(series.name) - (len(bar_names) - 1) / 2) * bar_width
            handles[series.name] = axes.bar(x, series.y, bar_width, color=series.colour)
            _draw_error_bars(axes, x, series, BLACK)
        elif series.kind == "line":
            handles[series.name] = _draw_line(axes, x, series)
        elif series.kind == "points":
            _draw_error_bars(axes, x, series, series.colour)
            handles[series.name] = axes.plot(x, series.y, "o", color=series.colour, zorder=3)[0]
        else:
            handles[series.name] = _draw_boxes(axes, x, series)

    if chart.baseline:
        name, level = chart.baseline
        handles[name] = axes.axhline(level, color=GREY, linestyle="--")
    if chart.from_zero:
        axes.update_datalim([(axes.dataLim.x0, 0)])
        if axes.dataLim.y0 >= 0:
            axes.set_ylim(bottom=0)
        else:
            axes.axhline(0, color=BLACK, linewidth=0.5)
    if chart.categories:
        _label_categories(axes, chart.categories, width)
    axes.set(
        xlabel=drawable(chart.x_title, "Setting"), title=drawable(chart.title, chart.plain_title)
    )
    axes.set_axisbelow(True)
    axes.grid(axis="y", color="#e5e5e5", linewidth=0.5)
    return handles


def _draw_line(axes: Axes, x: np.ndarray, series: Series) -> Line2D:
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


def _draw_boxes(axes: Axes, x: np.ndarray, series: Series) -> Patch:
    line = {"color": series.colour, "linewidth": 0.8}
    axes.bxp(
        [dict(zip(BOX_PARTS, box, strict=True)) for box in series.y],
        x,
        widths=0.5,
        showfliers=False,
        manage_ticks=False,
        boxprops=line,
        whiskerprops=line,
        capprops=line,
        medianprops=line,
    )
    return Patch(edgecolor=series.colour, fill=False)


def _draw_error_bars(axes: Axes, x: np.ndarray, series: Series, colour: str) -> None:
    if series.low is not None and series.high is not None and np.isfinite(series.low).any():
        reach = np.maximum([series.y - series.low, series.high - series.y], 0)
        axes.errorbar(x, series.y, reach, fmt="none", ecolor=colour, elinewidth=0.8, capsize=2)


def _label_categories(axes: Axes, categories: list[str], width: float) -> None:
    """Name the ticks of an axis that is `width` inches wide, at a slant if they would collide."""
    shown = thinned(len(categories), MAX_TICKS)
    labels = []
    for position in shown:
        text = drawable(categories[position], str(position + 1)).replace(",", ", ")
        labels.append(fill(text, TICK_LETTERS, max_lines=3))
    letters_per_label = min(max(map(len, labels)), TICK_LETTERS) + 1
    if len(labels) * letters_per_label > (width - Y_AXIS_WIDTH) * LETTERS_PER_INCH:
        axes.set_xticks(shown, labels, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axes.set_xticks(shown, labels)
    axes.set_xlim(-0.6, len(categories) - 0.4)
