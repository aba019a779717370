"""Writing a comparison as one page, with its tables and its figures in folders beside it."""

import re
from base64 import b64encode
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from heliocast.core.files import csv_text, write_text
from heliocast.core.target import shown_unit
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import thinned
from heliocast.report.comparison.charts import COLOURS, Figures, all_charts
from heliocast.report.comparison.compare import Comparison
from heliocast.report.comparison.details import SKY_LIMITS
from heliocast.report.comparison.figures import plotly_figure
from heliocast.report.comparison.formats import INTERVAL_COLUMNS, Formats, has_seeds
from heliocast.report.comparison.latex import latex_text
from heliocast.report.pages import render

TABLES = (
    *("leaderboard", "by_lead", "leads", "pairs", "totals", "sky", "hour", "month", "site"),
    *("ramps", "intervals", "reliability", "sweep", "left_out"),
)
OUR_TABLE = re.compile(rf"({'|'.join(TABLES)})\.(csv|tex)")
OUR_FIGURE = re.compile(
    r"(\w+_by_lead|rmse_by_(sky|hour|month|site)|profiles|reliability|sweep_\w+)\.(pdf|svg)"
)
MAX_ROWS = 1000  # of a table on the page; its files hold all
MAX_LEAD_COLUMNS = 12
MAX_DOWNLOAD = 60_000  # bytes of a file that the page carries inside it


def tables_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_tables")


def figures_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_figures")


def write_report(comparison: Comparison, out: Path, figure_kinds: Sequence[str] = ()) -> None:
    """Write the page `out`, its `tables_folder`, and its `figures_folder` in `pdf` or `svg`."""
    files = {}
    for name, table in comparison.tables.items():
        files[f"{name}.csv"] = csv_text(table.dropna(axis="columns", how="all"), "%.8g")
        files[f"{name}.tex"] = latex_text(_narrowed(name, comparison), _formats(name, comparison))
    sections = all_charts(comparison)
    board = comparison.tables["leaderboard"]
    page = render(
        "report.html",
        comparison=comparison,
        formats=comparison.formats,
        unit=shown_unit(comparison.formats.unit),
        has_seeds=has_seeds(board),
        folder=tables_folder(out).name,
        figures_folder=figures_folder(out).name if figure_kinds else None,
        tables={name: _view(name, comparison, files) for name in comparison.tables},
        charts={section: _plotly_figures(figures) for section, figures in sections.items()},
        colours=COLOURS,
        sky_limits=SKY_LIMITS,
        plotly=Markup(get_plotlyjs()),
    )
    write_text(out, page)
    for name, text in files.items():
        write_text(tables_folder(out) / name, text)
    _remove_stale(tables_folder(out), OUR_TABLE, files)
    figures = {name: panels for each in sections.values() for name, panels in each.items()}
    _write_figures(figures, figures_folder(out), figure_kinds)


def _write_figures(figures: Figures, folder: Path, kinds: Sequence[str]) -> None:
    if kinds:
        # matplotlib is slow to import.
        from heliocast.report.comparison.figure_files import write_figure

        for name, panels in figures.items():
            write_figure(panels, [folder / f"{name}.{kind}" for kind in kinds])
    _remove_stale(folder, OUR_FIGURE, [f"{name}.{kind}" for name in figures for kind in kinds])


def _remove_stale(folder: Path, ours: re.Pattern[str], written: Collection[str]) -> None:
    """Files of an earlier report are not true of this one."""
    for path in folder.glob("*"):
        if ours.fullmatch(path.name) and path.name not in written and path.is_file():
            path.unlink()


def _plotly_figures(figures: Figures) -> list[list[dict[str, Any]]]:
    return [
        [
            plotly_figure(chart, f"{name}_{place + 1}" if len(panels) > 1 else name)
            for place, chart in enumerate(panels)
        ]
        for name, panels in figures.items()
    ]


def _formats(name: str, comparison: Comparison) -> Formats:
    """Daily totals have a unit of their own, and a small plant needs more decimals."""
    table, formats = comparison.tables[name], comparison.formats
    if name == "totals":
        return Formats(table["unit"].iloc[0], table["rmse"])
    return Formats(formats.unit, table["rmse"], formats.score) if name == "site" else formats


def _view(name: str, comparison: Comparison, files: dict[str, str]) -> dict[str, Any]:
    shown = _selection(name, _narrowed(name, comparison), comparison).head(MAX_ROWS)
    contents = {kind: files[f"{name}.{kind}"].encode() for kind in ("csv", "tex")}
    formats = _formats(name, comparison)
    return {
        "columns": formats.columns(shown),
        "unit": shown_unit(formats.unit),
        "shown": len(shown),
        "rows": len(comparison.tables[name]),
        "downloads": {
            kind: b64encode(content).decode()
            for kind, content in contents.items()
            if len(content) <= MAX_DOWNLOAD
        },
    }


def _narrowed(name: str, comparison: Comparison) -> pd.DataFrame:
    """Without the columns that would push the table off a page. The CSV file keeps them."""
    table, score = comparison.tables[name], comparison.formats.score
    spare = {
        "leaderboard": ["n", *INTERVAL_COLUMNS],
        "leads": ["mape", "width", "crps", "pinball_peak", "crps_peak"],
    }.get(name, [])
    # Validation scores on different rows would invite a comparison that does not hold.
    kept = f"validation_{score}" if comparison.same_validation else ""
    spare += [each for each in table.columns if each.startswith("validation_") and each != kept]
    return table.drop(columns=[each for each in spare if each != score], errors="ignore")


def _selection(name: str, table: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    if name == "leads":
        table = table[table["run"].isin(comparison.featured)]
    if name in ("pairs", "ramps") or (name == "leads" and len(table) > MAX_ROWS):
        table = table[table["lead_minutes"].isin([*comparison.chosen_leads, ALL])]
    if name == "by_lead":
        leads = [str(lead) for lead in comparison.tables["leads"]["lead_minutes"].unique()[:-1]]
        limit = MAX_LEAD_COLUMNS * 2 // 3 if has_seeds(table) else MAX_LEAD_COLUMNS
        shown = {leads[place] for place in thinned(len(leads), limit)}
        table = table.drop(columns=[lead for lead in leads if lead not in shown])
    if name == "left_out":
        table = table.assign(reason=table["reason"].str[:500])
    return table
