"""Writing a comparison as one page, with its tables beside it as CSV and LaTeX."""

from base64 import b64encode
from pathlib import Path
from typing import Any

import pandas as pd
from markupsafe import Markup
from plotly.offline import get_plotlyjs

from heliocast.core.files import csv_text, write_text
from heliocast.evaluate.metrics import ALL
from heliocast.report.comparison import figures
from heliocast.report.comparison.compare import Comparison
from heliocast.report.comparison.details import SKY_LIMITS
from heliocast.report.comparison.formats import INTERVAL_COLUMNS, latex_text, readable
from heliocast.report.pages import render

TABLES = (
    *("leaderboard", "leads", "pairs", "sky", "hour", "month", "site"),
    *("ramps", "intervals", "reliability", "sweep", "left_out"),
)
MOST_ROWS = 1000  # of a table on the page; its files hold all
LARGEST_DOWNLOAD = 60_000  # bytes of a file that the page carries inside it


def tables_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_tables")


def write_report(comparison: Comparison, out: Path) -> None:
    """Write the page `out`, and the folder `tables_folder(out)`."""
    files = {}
    for name, table in comparison.tables.items():
        files[f"{name}.csv"] = csv_text(table.dropna(axis="columns", how="all"), "%.8g")
        files[f"{name}.tex"] = latex_text(_narrowed(name, table))
    page = render(
        "report.html",
        comparison=comparison,
        folder=tables_folder(out).name,
        tables={name: _view(name, comparison, files) for name in comparison.tables},
        lead_figures=figures.lead_figures(comparison),
        condition_figures=figures.condition_figures(comparison),
        reliability_figures=figures.reliability_figures(comparison),
        sweep_figures=figures.sweep_figures(comparison),
        colours=figures.COLOURS,
        sky_limits=SKY_LIMITS,
        plotly=Markup(get_plotlyjs()),
    )
    write_text(out, page)
    for name in (f"{table}.{kind}" for table in TABLES for kind in ("csv", "tex")):
        path = tables_folder(out) / name
        if name in files:
            write_text(path, files[name])
        elif path.is_file():  # from an earlier report, and not true of this one
            path.unlink()


def _view(name: str, comparison: Comparison, files: dict[str, str]) -> dict[str, Any]:
    table = comparison.tables[name]
    shown = _selection(name, _narrowed(name, table), comparison).head(MOST_ROWS)
    contents = {kind: files[f"{name}.{kind}"].encode() for kind in ("csv", "tex")}
    return {
        "columns": readable(shown),
        "shown": len(shown),
        "rows": len(table),
        "downloads": {
            kind: b64encode(content).decode()
            for kind, content in contents.items()
            if len(content) <= LARGEST_DOWNLOAD
        },
    }


def _narrowed(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that would push the table off a page. The CSV file keeps them."""
    spare = {"leaderboard": ["n", *INTERVAL_COLUMNS], "leads": ["mape", "width", "crps"]}
    return table.drop(columns=spare.get(name, []), errors="ignore")


def _selection(name: str, table: pd.DataFrame, comparison: Comparison) -> pd.DataFrame:
    if name == "leads":
        table = table[table["run"].isin(comparison.featured)]
    if name in ("pairs", "ramps") or (name == "leads" and len(table) > MOST_ROWS):
        table = table[table["lead_minutes"].isin([*comparison.chosen_leads, ALL])]
    if name == "left_out":
        table = table.assign(reason=table["reason"].str[:500])
    return table
