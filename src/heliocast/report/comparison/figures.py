"""The page's charts, as plotly.js figures."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from heliocast.evaluate.metrics import ALL, DAY_MINUTES
from heliocast.evaluate.summary import lead_text, thinned
from heliocast.report.comparison.compare import Comparison

Figure = dict[str, Any]

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
GREY = "#6b7280"
DASHED = {"color": GREY, "dash": "dash", "width": 1.5}
RMSE_TITLE = "RMSE, W/m²"
CONDITIONS = {"sky": "Sky of the day", "hour": "Local hour", "month": "Month", "site": "Site"}
MOST_POINTS = 300  # leads on a curve, or sites in a bar chart
MOST_BOXES = 60
MOST_SETTINGS = 20


def lead_figures(comparison: Comparison) -> list[Figure]:
    leads = comparison.tables["leads"]
    leads = leads[leads["lead_minutes"] != ALL]
    minutes = leads["lead_minutes"].unique().astype(float)
    unit, size = ("hours", 60) if minutes.max() > 60 else ("minutes", 1)
    if not (minutes % DAY_MINUTES).any():
        unit, size = "days", DAY_MINUTES
    shown = thinned(len(minutes), MOST_POINTS)
    x = _plain(minutes[shown] / size)
    figures = []
    for score, title, factor in (("skill", "Skill, %", 100), ("rmse", RMSE_TITLE, 1)):
        if leads[score].isna().all():
            continue
        bands, lines = [], []
        for run, colour in zip(comparison.featured, COLOURS, strict=False):
            rows = leads[leads["run"] == run].iloc[shown]
            y, low, high = (factor * rows[score + end].to_numpy() for end in ("", "_low", "_high"))
            if len(x) == 1:
                spread = {"array": _plain(high - y), "arrayminus": _plain(y - low), "color": "#222"}
                lines.append(_bars(run, [lead_text(minutes[0])], y, colour) | {"error_y": spread})
            else:
                lines.append(_line(run, x, y, colour))
                bands.append(_band(run, np.array(x), low, high, colour))
        if score == "rmse" and comparison.reference:
            errors = [comparison.reference_rmse[lead] for lead in minutes[shown]]
            lines.append(
                _line(comparison.reference, x, errors, GREY)
                if len(x) > 1
                else _bars(comparison.reference, [lead_text(minutes[0])], errors, GREY)
            )
        figures.append(_figure([*bands, *lines], f"Lead, {unit}" if len(x) > 1 else "Lead", title))
        figures[-1]["layout"]["yaxis"]["rangemode"] = "tozero" if score == "skill" else "normal"
    return figures


def condition_figures(comparison: Comparison) -> list[Figure]:
    figures = []
    for name, title in CONDITIONS.items():
        if name in comparison.tables:
            traces = []
            for run, colour, rows in _each_run(comparison, name):
                labels = [_text(label) for label in rows[name][:MOST_POINTS]]
                draw = _line if name in ("hour", "month") and len(labels) > 2 else _bars
                traces.append(draw(run, labels, rows["rmse"][:MOST_POINTS], colour))
            figures.append(_figure(traces, title, RMSE_TITLE))
            figures[-1]["layout"]["xaxis"]["type"] = "category"
            figures[-1]["layout"]["yaxis"]["rangemode"] = "tozero"
    return figures


def reliability_figures(comparison: Comparison) -> list[Figure]:
    if "reliability" not in comparison.tables:
        return []
    traces = [_line("perfect", [0, 100], [0, 100], GREY) | {"mode": "lines"}]
    traces += [
        _line(run, _plain(100 * rows["level"]), 100 * rows["share_below"], colour)
        for run, colour, rows in _each_run(comparison, "reliability")
    ]
    return [_figure(traces, "Quantile level, %", "Observations below it, %")]


def sweep_figures(comparison: Comparison) -> dict[str, list[Figure]]:
    """For each swept setting, a box plot at each lead."""
    if "sweep" not in comparison.tables:
        return {}
    settings = list(comparison.tables["sweep"].groupby("setting", sort=False))[:MOST_SETTINGS]
    return {
        str(setting): [
            _boxes(str(setting), lead, boxes, comparison.reference_rmse.get(lead))
            for lead, boxes in table.groupby("lead_minutes", sort=False)
        ]
        for setting, table in settings
    }


def _boxes(setting: str, lead: Any, boxes: pd.DataFrame, reference: float | None) -> Figure:
    boxes = boxes.iloc[thinned(len(boxes), MOST_BOXES)]
    x = [_text(value) for value in boxes["value"]]
    parts = {
        "lowerfence": "low_whisker",
        "q1": "lower_quartile",
        "median": "median",
        "q3": "upper_quartile",
        "upperfence": "high_whisker",
    }
    box = {"type": "box", "x": x, "name": "", "line": {"color": COLOURS[0], "width": 1.2}}
    traces = [
        box | {part: _plain(boxes[column]) for part, column in parts.items()},
        _line("lowest", x, boxes["lowest"], COLOURS[1]) | {"mode": "markers"},
    ]
    figure = _figure(traces, _text(setting), RMSE_TITLE)
    layout = figure["layout"]
    layout["xaxis"]["type"] = "category"
    title = "All leads" if lead == ALL else f"{lead_text(lead)} ahead"
    layout |= {"showlegend": False, "title": {"text": title, "font": {"size": 13}}}
    if reference is not None:
        across = {"xref": "paper", "x0": 0, "x1": 1, "y0": reference, "y1": reference}
        layout["shapes"] = [{"type": "line", "line": DASHED, **across}]
    return figure


def _each_run(comparison: Comparison, name: str) -> list[tuple[str, str, pd.DataFrame]]:
    colours = dict(zip(comparison.featured, COLOURS, strict=False))
    runs = comparison.tables[name].groupby("run", sort=False)
    return [(str(run), colours.get(str(run), GREY), rows) for run, rows in runs]


def _line(name: str, x: list, y: Any, colour: str) -> Figure:
    return {
        "name": _text(name),
        "legendgroup": name,
        "x": x,
        "y": _plain(y),
        "mode": "lines+markers" if len(x) <= 30 else "lines",
        "line": DASHED if colour == GREY else {"color": colour},
        "marker": {"color": colour, "size": 5},
    }


def _bars(name: str, x: list, y: Any, colour: str) -> Figure:
    return {"type": "bar", "name": _text(name), "x": x, "y": _plain(y), "marker": {"color": colour}}


def _band(name: str, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: str) -> Figure:
    known = np.isfinite(low)
    return {
        "x": _plain(np.r_[x[known], x[known][::-1]]),
        "y": _plain(np.r_[low[known], high[known][::-1]]),
        "mode": "none",
        "fill": "toself",
        "fillcolor": f"{colour}18",
        "hoverinfo": "skip",
        "legendgroup": name,
        "showlegend": False,
    }


def _figure(traces: list[Figure], x_title: str, y_title: str) -> Figure:
    axes = {"xaxis": {"title": {"text": x_title}}, "yaxis": {"title": {"text": y_title}}}
    return {"data": traces, "layout": axes}


def _text(value: object) -> str:
    """plotly.js reads tags in its labels."""
    return escape(str(value), quote=False)


def _plain(values: Any) -> list[float | None]:
    return [round(float(value), 3) if np.isfinite(value) else None for value in values]
