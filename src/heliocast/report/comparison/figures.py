"""Charts for the page, as plotly.js figures."""

from html import escape
from typing import Any

import numpy as np

from heliocast.report.comparison.charts import GREY, Chart, Series

Figure = dict[str, Any]

DASHED = {"color": GREY, "dash": "dash", "width": 1.5}
BOX_PARTS = ("lowerfence", "q1", "median", "q3", "upperfence")


def plotly_figure(chart: Chart, file_name: str) -> Figure:
    """With the name under which the page saves it."""
    bands = [_band(each) for each in chart.series if each.kind == "line" and each.low is not None]
    layout: Figure = {
        "xaxis": {"title": {"text": _text(chart.x_title)}},
        "yaxis": {
            "title": {"text": _text(chart.y_title)},
            "rangemode": "tozero" if chart.from_zero else "normal",
        },
        "showlegend": chart.series[0].kind in ("line", "bars"),
    }
    if chart.categories:
        layout["xaxis"] |= {"type": "category", "range": [-0.6, len(chart.categories) - 0.4]}
    if chart.title:
        layout["title"] = {"text": _text(chart.title), "font": {"size": 13}}
    if chart.baseline:
        level = chart.baseline[1]
        across = {"xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level}
        layout["shapes"] = [{"type": "line", "line": DASHED, **across}]
    return {"data": [*bands, *map(_trace, chart.series)], "layout": layout, "name": file_name}


def _trace(series: Series) -> Figure:
    x = [_text(each) for each in series.x] if isinstance(series.x[0], str) else _plain(series.x)
    trace: Figure = {"name": _text(series.name), "legendgroup": series.name, "x": x}
    if series.kind == "boxes":
        parts = dict(zip(BOX_PARTS, map(_plain, series.y.T), strict=True))
        return trace | parts | {"type": "box", "line": {"color": series.colour, "width": 1.2}}
    trace |= {"y": _plain(series.y), "marker": {"color": series.colour}}
    if series.kind == "line":
        return trace | {
            "mode": "lines+markers" if series.has_markers else "lines",
            "line": DASHED if series.colour == GREY else {"color": series.colour},
        }
    if series.low is not None and series.high is not None:
        above, below = _plain(series.high - series.y), _plain(series.y - series.low)
        trace["error_y"] = {"array": above, "arrayminus": below, "color": "#222", "thickness": 1}
    return trace | ({"type": "bar"} if series.kind == "bars" else {"mode": "markers"})


def _band(series: Series) -> Figure:
    """An outline for each stretch between breaks in the line."""
    points = np.column_stack([series.x, np.asarray(series.low), np.asarray(series.high)])
    x, y = [], []
    for stretch in np.split(points, np.flatnonzero(np.isnan(points[:, 1]))):
        along, low, high = stretch[np.isfinite(stretch[:, 1])].T
        if len(along):
            x += [*_plain([*along, *along[::-1]]), None]
            y += [*_plain([*low, *high[::-1]]), None]
    return {
        "x": x,
        "y": y,
        "mode": "none",
        "fill": "toself",
        "fillcolor": f"{series.colour}22",
        "hoverinfo": "skip",
        "legendgroup": series.name,
        "showlegend": False,
    }


def _text(value: object) -> str:
    """plotly.js reads tags in its labels."""
    return escape(str(value), quote=False)


def _plain(values: Any) -> list[float | None]:
    return [float(f"{value:.5g}") if np.isfinite(value) else None for value in values]
