"""Tables as LaTeX: a `tabular` that needs no package and fits the width of an article."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

import pandas as pd

from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.summary import thinned
from heliocast.report.comparison.formats import Column, Formats

SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*`"},  # [ and * would be read as part of a \\ before them
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "²": r"\textsuperscript{2}",
    "±": r"$\pm$",
}
# An article's line holds about this many digits, and the gap between columns is this many wide.
LINE_WIDTH = 67
GAP_WIDTH = 2.4
MIN_WRAPPED_WIDTH = 16
DIGIT_EMS = 0.5
MAX_LEADS = 12
# The columns that a paper can best do without come first. The CSV file has them all.
SPARE = (
    *(
        "rank",
        "n",
        "validation_",
        "mape",
        "nrmse",
        "mbe",
        "width",
        "calls",
        "dm",
        "lower_",
        "upper_",
    ),
    *("quantiles", "crps", "rmse_kwh", "coverage", "pinball", "mae", "false_alarms", "threshold"),
    *("p_reference_holm", "rmse_peak", "skill_nwp", "rmse", "runs", "highest"),
)


def latex_text(table: pd.DataFrame, formats: Formats) -> str:
    """With the columns that fit. Text that is still too long wraps in its column."""
    table = table.drop(columns=["skill_low", "skill_high"], errors="ignore")
    columns = formats.columns(table)
    is_by_lead = ALL in table
    if is_by_lead:
        columns = _fitting_leads(columns)
    else:
        # With several runs the test between them is the one to show.
        tests = ["p_reference_holm"] if any(column.name == "p_best" for column in columns) else []
        columns = _fitting([each for each in columns if each.name not in tests], formats.score)
    kinds = _layout(columns)
    lines = [rf"\begin{{tabular}}{{@{{}}{''.join(kinds)}@{{}}}}", r"\hline"]
    if is_by_lead:
        title = _escaped(f"{formats.title(formats.score)} by lead")
        lines.append(rf"& \multicolumn{{{len(columns) - 1}}}{{c}}{{{title}}} \\")
    headings = [_heading(column) for column in columns]
    for line in zip(*headings, strict=True):
        lines += [_row(map(_escaped, line))] if any(line) else []
    cells = [[_cell(cell, column.is_number) for cell in column.cells] for column in columns]
    for place, kind in enumerate(kinds):
        if kind.startswith("p"):
            cells[place] = [_wrapping(cell, place == len(kinds) - 1) for cell in cells[place]]
    body = [_row(line) for line in zip(*cells, strict=True)]
    return "\n".join([*lines, r"\hline", *body, r"\hline", r"\end{tabular}", ""])


def _fitting(columns: list[Column], score: str) -> list[Column]:
    for start in SPARE:
        if start == "rank" or _width(columns, wrapped=False) > LINE_WIDTH:
            spare = [each for each in columns if each.name.startswith(start) and each.name != score]
            columns = [each for each in columns if each not in spare]
        # Long names wrap before the main scores go.
        if start == "mae" and _width(columns, wrapped=True) <= LINE_WIDTH:
            break
    return columns


def _fitting_leads(columns: list[Column]) -> list[Column]:
    run, *leads, pooled = (each for each in columns if each.name != "seeds")
    if len(leads) == 1:
        return [run, *leads]
    for count in range(MAX_LEADS, 1, -1):
        shown = [run, *(leads[place] for place in thinned(len(leads), count)), pooled]
        if _width(shown, wrapped=count <= 3) <= LINE_WIDTH:
            break
    return shown


def _layout(columns: Sequence[Column]) -> list[str]:
    """Text columns share what the numbers leave, the longest giving way first."""
    widths = [_column_width(column) for column in columns]
    texts = [place for place, column in enumerate(columns) if not column.is_number]
    excess = _width(columns, wrapped=False) - LINE_WIDTH
    kinds = ["r" if column.is_number else "l" for column in columns]
    for place in sorted(texts, key=widths.__getitem__, reverse=True):
        if (cut := min(excess, widths[place] - MIN_WRAPPED_WIDTH)) > 0:
            kinds[place] = f"p{{{DIGIT_EMS * (widths[place] - cut):.1f}em}}"
            excess -= cut
    return kinds


def _width(columns: Sequence[Column], wrapped: bool) -> float:
    limit = MIN_WRAPPED_WIDTH if wrapped else float("inf")
    widths = [
        _column_width(each) if each.is_number else min(_column_width(each), limit)
        for each in columns
    ]
    return sum(widths) + GAP_WIDTH * (len(columns) - 1)


def _column_width(column: Column) -> float:
    cells = [max(column.cells, key=len)] if column.is_number else column.cells
    return max(map(_text_width, {*_heading(column), *cells}))


@lru_cache(maxsize=4096)
def _text_width(text: str) -> float:
    """In digits, by the widths of Computer Modern."""
    narrow = sum(letter in " .,:;[]()ijlft²" for letter in text)
    wide = sum(letter.isupper() or letter in "mw%=±<-" for letter in text)
    return len(text) - 0.35 * narrow + 0.6 * wide


def _heading(column: Column) -> tuple[str, str]:
    """Two lines: the label above its unit, or else broken at a space."""
    if column.unit:
        return column.label, f"({column.unit})"
    top, _, bottom = column.label.rpartition(" ")
    return (top, bottom) if top and not top[0].isdigit() else (column.label, "")


def _cell(text: str, is_number: bool) -> str:
    if not is_number:
        return _escaped(text)
    return "--" if text == "-" else re.sub(r"(?<!e)-", "$-$", _escaped(text))


def _wrapping(cell: str, is_last: bool) -> str:
    """Settings may break after = and commas. In a last column, \\raggedright would end no row."""
    text = re.sub(r"([=,])(?=\S)", r"\1\\allowbreak{}", cell)
    return text if is_last else rf"\raggedright {text}"


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    return re.sub("-(?=-)", "-{}", text.translate(str.maketrans(SIGNS)))
