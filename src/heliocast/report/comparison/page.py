"""Writing a comparison to disk: one HTML page, with its tables and figures in folders beside it.

The page is `templates/report.html`. It needs no network, because it carries plotly.js and the data
of its charts.
"""

import re
from base64 import b64encode
from collections.abc import Collection, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from heliocast.core.files import csv_text, write_text
from heliocast.core.target import shown_unit
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import thinned
from heliocast.report.comparison.breakdowns import SKY_LIMITS
from heliocast.report.comparison.charts import COLOURS, GREY, Chart, Figures, Series, all_charts
from heliocast.report.comparison.compare import Comparison
from heliocast.report.comparison.tables import INTERVAL_COLUMNS, Formats, has_seeds, latex_text
from heliocast.report.pages import render

# The files that a report may write, and so may remove when it is written again.
TABLES = (
    *("leaderboard", "by_lead", "leads", "pairs", "totals", "sky", "hour", "month", "site"),
    *("ramps", "intervals", "reliability", "importance", "sweep", "left_out", "portfolio"),
)
OUR_TABLE = re.compile(rf"({'|'.join(TABLES)})\.(csv|tex)")
OUR_FIGURE = re.compile(
    r"(\w+_by_lead|rmse_by_(sky|hour|month|site)|profiles|reliability|importance|sweep_\w+)"
    r"\.(pdf|svg)"
)

# The columns of each table that only its CSV file has, since they would push it off a page.
CSV_ONLY = {
    "leaderboard": ["n", *INTERVAL_COLUMNS],
    "portfolio": ["n", "nrmse", "mape", *(set(INTERVAL_COLUMNS) - {"coverage"})],
    "leads": ["mape", "width", "crps", "pinball_peak", "crps_peak"],
}
MAX_ROWS = 1000  # the page shows this many rows of a table; its files hold all
MAX_LEAD_COLUMNS = 12
MAX_LEAD_COLUMNS_WITH_SEEDS = 8
MAX_REASON_LENGTH = 500
MAX_DOWNLOAD = 60_000  # bytes; a table's file up to this size is embedded in the page for saving

DASHED = {"color": GREY, "dash": "dash", "width": 1.5}
BOX_PARTS = ("lowerfence", "q1", "median", "q3", "upperfence")  # plotly's names for `sweep.BOX`
Json = dict[str, Any]


def tables_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_tables")


def figures_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_figures")


def write_report(comparison: Comparison, out: Path, figure_kinds: Sequence[str] = ()) -> None:
    """Write the page `out`, its `tables_folder`, and its `figures_folder` in `pdf` or `svg`."""
    table_files = {}
    for name, table in comparison.tables.items():
        table_files[f"{name}.csv"] = csv_text(table.dropna(axis="columns", how="all"), "%.8g")
        table_files[f"{name}.tex"] = latex_text(
            _readable_columns(name, comparison), _formats_of(name, comparison)
        )
    sections = all_charts(comparison)
    figures = {name: panels for section in sections.values() for name, panels in section.items()}
    if comparison.formats.in_shares and comparison.formats.score == "rmse_peak":
        del sections["leads"]["rmse_by_lead"]  # the same chart, under the name that papers include
    page = render(
        "report.html",
        comparison=comparison,
        formats=comparison.formats,
        unit=shown_unit(comparison.formats.unit),
        has_seeds=has_seeds(comparison.tables["leaderboard"]),
        folder=tables_folder(out).name,
        figures_folder=figures_folder(out).name if figure_kinds else None,
        tables={name: _page_table(name, comparison, table_files) for name in comparison.tables},
        charts={name: _plotly_figures(section) for name, section in sections.items()},
        colours=COLOURS,
        sky_limits=SKY_LIMITS,
        plotly=Markup(get_plotlyjs()),
    )
    write_text(out, page)
    for name, text in table_files.items():
        write_text(tables_folder(out) / name, text)
    _remove_stale(tables_folder(out), OUR_TABLE, table_files)
    _write_figures(figures, figures_folder(out), figure_kinds)


def _write_figures(figures: Figures, folder: Path, kinds: Sequence[str]) -> None:
    if kinds:
        # matplotlib is slow to import.
        from heliocast.report.comparison.paper_figures import write_figure

        for name, panels in figures.items():
            write_figure(panels, [folder / f"{name}.{kind}" for kind in kinds])
    _remove_stale(folder, OUR_FIGURE, [f"{name}.{kind}" for name in figures for kind in kinds])


def _remove_stale(folder: Path, ours: re.Pattern[str], written: Collection[str]) -> None:
    """Remove the files of an earlier report, which are not true of this one."""
    for path in folder.glob("*"):
        if ours.fullmatch(path.name) and path.name not in written and path.is_file():
            path.unlink()


# Tables.


def _formats_of(name: str, comparison: Comparison) -> Formats:
    """The formats for the table `name`."""
    table = comparison.tables[name]
    formats = comparison.formats
    if name == "totals":  # energy has a unit of its own
        return Formats(table["unit"].iloc[0], table["rmse"])
    if name in ("site", "portfolio"):  # each row is one plant or total, so it is in kW too
        return Formats(formats.unit, table["rmse"], formats.score)
    return formats


def _readable_columns(name: str, comparison: Comparison) -> pd.DataFrame:
    """The table `name`, without the columns that only its CSV file has."""
    table = comparison.tables[name]
    score = comparison.formats.score
    hidden = set(CSV_ONLY.get(name, []))
    hidden.update(column for column in table.columns if column.startswith("validation_"))
    hidden.discard(score)
    # Validation scores on different rows would invite a comparison that does not hold.
    if comparison.same_validation:
        hidden.discard(f"validation_{score}")
    return table.drop(columns=list(hidden), errors="ignore")


def _page_table(name: str, comparison: Comparison, files: dict[str, str]) -> Json:
    """What the template needs to show the table `name`, and to offer its files for saving."""
    shown = _shortened(name, _readable_columns(name, comparison), comparison)
    formats = _formats_of(name, comparison)
    downloads = {}
    for kind in ("csv", "tex"):
        content = files[f"{name}.{kind}"].encode()
        if len(content) <= MAX_DOWNLOAD:
            downloads[kind] = b64encode(content).decode()
    return {
        "columns": formats.columns(shown),
        "unit": shown_unit(formats.unit),
        "shown": len(shown),
        "rows": len(comparison.tables[name]),
        "downloads": downloads,
    }


def _shortened(name: str, table: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    """The part of the table `name` that the page shows."""
    if name == "leads":
        table = table[table["run"].isin(comparison.featured)]
    if name in ("pairs", "ramps") or (name == "leads" and len(table) > MAX_ROWS):
        table = table[table["lead_minutes"].isin([*comparison.chosen_leads, ALL])]
    if name == "by_lead":
        all_leads = comparison.tables["leads"]["lead_minutes"].unique()
        leads = [str(lead) for lead in all_leads if lead != ALL]
        limit = MAX_LEAD_COLUMNS_WITH_SEEDS if has_seeds(table) else MAX_LEAD_COLUMNS
        shown = {leads[position] for position in thinned(len(leads), limit)}
        table = table.drop(columns=[lead for lead in leads if lead not in shown])
    if name == "left_out":
        table = table.assign(reason=table["reason"].str[:MAX_REASON_LENGTH])
    return table.head(MAX_ROWS)


# Charts, as the JSON that plotly.js draws.


def _plotly_figures(figures: Figures) -> list[list[Json]]:
    """For each figure, its panels, each with the name under which the page saves it."""
    result = []
    for name, panels in figures.items():
        file_names = [name]
        if len(panels) > 1:
            file_names = [f"{name}_{number + 1}" for number in range(len(panels))]
        result.append(list(map(_plotly_figure, panels, file_names)))
    return result


def _plotly_figure(chart: Chart, file_name: str) -> Json:
    layout: Json = {
        "xaxis": {"title": {"text": _plotly_text(chart.x_title)}},
        "yaxis": {
            "title": {"text": _plotly_text(chart.y_title)},
            "rangemode": "tozero" if chart.from_zero else "normal",
        },
        "showlegend": chart.series[0].kind in ("line", "bars"),
    }
    if chart.categories:
        layout["xaxis"] |= {"type": "category", "range": [-0.6, len(chart.categories) - 0.4]}
    if chart.title:
        layout["title"] = {"text": _plotly_text(chart.title), "font": {"size": 13}}
    if chart.baseline:
        _, level = chart.baseline
        across = {"xref": "paper", "x0": 0, "x1": 1, "y0": level, "y1": level}
        layout["shapes"] = [{"type": "line", "line": DASHED, **across}]
    lines = [series for series in chart.series if series.kind == "line"]
    bands = [_band_trace(series) for series in lines if series.low is not None]
    traces = [_trace(series) for series in chart.series]
    return {"data": [*bands, *traces], "layout": layout, "name": file_name}


def _trace(series: Series) -> Json:
    trace: Json = {"name": _plotly_text(series.name), "legendgroup": series.name}
    if isinstance(series.x[0], str):
        trace["x"] = [_plotly_text(category) for category in series.x]
    else:
        trace["x"] = _json_numbers(series.x)

    if series.kind == "boxes":
        trace["type"] = "box"
        trace["line"] = {"color": series.colour, "width": 1.2}
        for part, values in zip(BOX_PARTS, series.y.T, strict=True):
            trace[part] = _json_numbers(values)
        return trace

    trace["y"] = _json_numbers(series.y)
    trace["marker"] = {"color": series.colour}
    if series.kind == "line":
        trace["mode"] = "lines+markers" if series.has_markers else "lines"
        trace["line"] = DASHED if series.colour == GREY else {"color": series.colour}
        return trace

    if series.kind == "bars":
        trace["type"] = "bar"
    else:
        trace["mode"] = "markers"
    if series.low is not None and series.high is not None:
        trace["error_y"] = {
            "array": _json_numbers(series.high - series.y),
            "arrayminus": _json_numbers(series.y - series.low),
            "color": "#222",
            "thickness": 1,
        }
    return trace


def _band_trace(series: Series) -> Json:
    """The band around a line: a filled outline for each stretch between the line's breaks."""
    points = np.column_stack([series.x, np.asarray(series.low), np.asarray(series.high)])
    breaks = np.flatnonzero(np.isnan(points[:, 1]))
    outline_x = []
    outline_y = []
    for stretch in np.split(points, breaks):
        x, low, high = stretch[np.isfinite(stretch[:, 1])].T
        if len(x):  # out along the lower edge, and back along the upper one
            outline_x += [*_json_numbers([*x, *x[::-1]]), None]
            outline_y += [*_json_numbers([*low, *high[::-1]]), None]
    return {
        "x": outline_x,
        "y": outline_y,
        "mode": "none",
        "fill": "toself",
        "fillcolor": f"{series.colour}22",
        "hoverinfo": "skip",
        "legendgroup": series.name,
        "showlegend": False,
    }


def _plotly_text(value: object) -> str:
    """The value as escaped text, because plotly.js reads tags in its labels."""
    return escape(str(value), quote=False)


def _json_numbers(values: Any) -> list[float | None]:
    """The values with five significant digits, and None for NaN."""
    return [float(f"{value:.5g}") if np.isfinite(value) else None for value in values]
