"""The report's tables as text: for the screen, the page and LaTeX."""

import re
from collections.abc import Collection
from typing import NamedTuple

import pandas as pd

from heliocast.evaluate.summary import DISPLAYS, Display, aligned, lead_text

WORDS = {
    "run": "Run",
    "against": "Against",
    "setting": "Setting",
    "value": "Value",
    "lead_minutes": "Lead",
    "sky": "Sky",
    "hour": "Hour",
    "month": "Month",
    "site": "Site",
    "quantiles": "Quantiles",
    "reason": "Reason",
}
NUMBERS = {
    "rank": Display("Rank", 0),
    "threshold": Display("Threshold", 0),
    "ramps": Display("Ramps", 0),
    "calls": Display("Calls", 0),
    "caught": Display("Caught %", factor=100),
    "false_alarms": Display("False alarms %", factor=100),
    "csi": Display("CSI %", factor=100),
    "nominal": Display("Nominal %", 0, 100),
    **DISPLAYS,
    "width": Display("Width"),
    "crps": Display("CRPS"),
    "validation_rmse": Display("Validation RMSE"),
    "rmse_difference": Display("RMSE difference", 2),
    "dm": Display("DM statistic", 2),
    "level": Display("Level %", factor=100),
    "share_below": Display("Observed below %", factor=100),
    "runs": Display("Runs", 0),
    "lowest": Display("Lowest"),
    "lower_quartile": Display("Lower quartile"),
    "median": Display("Median"),
    "upper_quartile": Display("Upper quartile"),
    "highest": Display("Highest"),
}
P_VALUES = {"p": "p", "p_reference": "p vs reference", "p_best": "p vs best"}
ON_SCREEN = (
    *("rank", "run", "rmse", "mae", "mbe", "skill", "p_reference", "p_best"),
    *("coverage", "pinball", "mae_kwh_m2"),
)
INTERVAL_COLUMNS = ("quantiles", "nominal", "coverage", "width", "pinball", "crps")
LATEX_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # [ and * would be read as part of a \\ before them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "²": r"\textsuperscript{2}",
}


class Column(NamedTuple):
    heading: str
    cells: list[str]
    is_number: bool


def readable(table: pd.DataFrame, only: Collection[str] | None = None) -> list[Column]:
    """The columns that people read, rounded, with each interval beside its estimate."""
    names = dict.fromkeys(["rank", *WORDS, *NUMBERS, *P_VALUES])
    return [
        _column(table, name)
        for name in names
        if name in table and table[name].notna().any() and (only is None or name in only)
    ]


def screen_text(board: pd.DataFrame) -> str:
    return aligned(_lines(readable(board, ON_SCREEN)), text_columns=2)


def latex_text(table: pd.DataFrame) -> str:
    """A `tabular` that needs no package."""
    columns = readable(table)
    heading, *body = (" & ".join(map(_latex, line)) + r" \\" for line in _lines(columns))
    layout = "".join("r" if column.is_number else "l" for column in columns)
    lines = [rf"\begin{{tabular}}{{{layout}}}", r"\hline", heading, r"\hline", *body, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _column(table: pd.DataFrame, name: str) -> Column:
    values = table[name]
    if name in WORDS:
        return Column(
            WORDS[name], list(map(lead_text if name == "lead_minutes" else str, values)), False
        )
    if name in P_VALUES:
        cells = ["<0.001" if p < 0.001 else Display("", 3).text(p) for p in values]
        return Column(P_VALUES[name], cells, True)
    display = NUMBERS[name]
    cells = [display.text(value) for value in values]
    if f"{name}_low" in table:
        cells = [
            cell if pd.isna(low) else f"{cell} [{display.text(low)}, {display.text(high)}]"
            for cell, low, high in zip(
                cells, table[f"{name}_low"], table[f"{name}_high"], strict=True
            )
        ]
    return Column(display.heading, cells, True)


def _lines(columns: list[Column]) -> list[tuple[str, ...]]:
    return list(zip(*([column.heading, *column.cells] for column in columns), strict=True))


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(str.maketrans(LATEX_SIGNS)))
