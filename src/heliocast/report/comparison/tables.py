"""The report's tables as text, for the terminal, the page and LaTeX.

`Formats.columns` turns a table of numbers into columns with headings and rounded cells.
`latex_text` sets those as a `tabular` that needs no package and fits the width of an article.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import fnmatch
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from heliocast.core.target import shown_unit
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import SPREAD
from heliocast.evaluate.summary import IN_UNIT, Display, aligned, displays, lead_text, thinned
from heliocast.evaluate.totals import day_text

# The headings of the columns that are not scores. Columns are shown in the order given here.
TEXT_HEADINGS = {
    "run": "Run",
    "against": "Against",
    "input": "Input",
    "setting": "Setting",
    "value": "Value",
    "lead_minutes": "Lead",
    "days_ahead": "Day",
    "sky": "Sky",
    "hour": "Hour",
    "month": "Month",
    "site": "Site",
    "quantiles": "Quantiles",
    "reason": "Reason",
}
OTHER_NUMBERS = {
    "rank": Display("Rank", decimals=0),
    "seeds": Display("Seeds", decimals=0),
    "runs": Display("Runs", decimals=0),
    "threshold": Display("Threshold", decimals=0),
    "threshold_peak": Display("Threshold % peak", factor=100),
    "ramps": Display("Ramps", decimals=0),
    "calls": Display("Calls", decimals=0),
    "caught": Display("Caught %", factor=100),
    "false_alarms": Display("False alarms %", factor=100),
    "csi": Display("CSI %", factor=100),
    "nominal": Display("Nominal %", decimals=0, factor=100),
    "level": Display("Level %", factor=100),
    "share_below": Display("Observed below %", factor=100),
}
BOX_HEADINGS = {
    "lowest": "Lowest",
    "lower_quartile": "Lower quartile",
    "median": "Median",
    "upper_quartile": "Upper quartile",
    "highest": "Highest",
}
P_HEADINGS = {"p": "p", "p_reference_holm": "p vs reference", "p_best": "p vs best"}

# The leaderboard's columns in the terminal.
ON_SCREEN = (
    *("rank", "run", "seeds", "rmse", "mae", "mbe", "rmse_peak", "skill", "skill_nwp"),
    *("p_reference_holm", "p_best", "coverage", "pinball", "fallback", "mae_kwh_m2", "mae_kwh"),
)
# The columns of the table of intervals.
INTERVAL_COLUMNS = (
    *("quantiles", "nominal", "coverage", "width", "pinball", "crps"),
    *("pinball_peak", "crps_peak"),
)
# Scores that are shown only where they are the one that ranks.
SELDOM_SHOWN = ("lnq", "lnq_r", "mae_peak", "mbe_peak", "mbe_kwh_m2", "mbe_kwh")
# Columns that show their standard deviation over seeds, as the score that ranks does.
WITH_SPREAD = ("rmse", "mae", "rmse_peak", "mae_peak", "skill", "median")
MIN_FALLBACK_SHOWN = 0.005  # a column of smaller shares is left out

UNIT_IN_HEADING = re.compile(r"(?P<label>.+?)(?: (?P<unit>%.*|kWh.*))?")
LEAD_COLUMN = re.compile(rf"[\d.]+|{ALL}")  # in the table `by_lead`, a column is named by its lead


class Column(NamedTuple):
    """A column as text. The terminal and the page show `heading`, a paper `label` over `unit`."""

    name: str
    heading: str
    cells: list[str]
    is_number: bool
    label: str = ""
    unit: str = ""


class Formats:
    """How one report shows its numbers.

    Args:
        unit: The unit of the errors, such as W/m2 or kW.
        errors: Typical errors, such as the entries' RMSEs, which set the number of decimals.
        score: The score that ranks, which comes first in every table.
        in_shares: Whether errors are shown as shares of each plant's peak, in place of kW.
    """

    def __init__(
        self, unit: str, errors: Iterable[float], score: str = "rmse", in_shares: bool = False
    ) -> None:
        self.in_shares = in_shares
        self.unit = unit
        self.score = score
        self.displays = displays(unit, errors)

        # Each column of numbers that can be shown, in order, with its display and its unit.
        self._numbers = {name: (display, "") for name, display in OTHER_NUMBERS.items()}
        usual_scores = [self.shown_as(name) for name in self.displays if name not in SELDOM_SHOWN]
        if in_shares:
            usual_scores = [name for name in usual_scores if name not in IN_UNIT]
        for name in ("n", score, *usual_scores):
            self._numbers[name] = (self.displays[name], self.unit_of(name))
        for name in (score, self.shown_as("rmse")):
            label = self.label(name)
            self._numbers[f"validation_{name}"] = self._shown_like(name, f"Validation {label}")
            self._numbers[f"{name}_difference"] = self._shown_like(
                name, f"{label} difference", more_decimals=1
            )
        self._numbers["rmse_increase"] = self._shown_like("rmse", "RMSE increase", more_decimals=1)
        self._numbers["dm"] = (Display("DM statistic", decimals=2), "")
        for name, heading in BOX_HEADINGS.items():
            self._numbers[name] = self._shown_like(score, heading)

    def shown_as(self, score: str) -> str:
        """The column that stands for a score: with `in_shares`, `rmse_peak` for `rmse`."""
        if self.in_shares and f"{score}_peak" in self.displays:
            return f"{score}_peak"
        return score

    def label(self, score: str) -> str:
        """A score's name without its unit, such as `RMSE`."""
        return _label_and_unit(self.displays[score].heading)[0]

    def unit_of(self, score: str) -> str:
        if score in IN_UNIT:
            return shown_unit(self.unit)
        return _label_and_unit(self.displays[score].heading)[1]

    def title(self, score: str) -> str:
        """For an axis or a heading, such as `RMSE (W/m²)`."""
        unit = self.unit_of(score)
        return f"{self.label(score)} ({unit})" if unit else self.label(score)

    def phrase(self, row: pd.Series, score: str) -> str:
        """A row's score for a sentence, such as `an RMSE of 72.1 ± 0.3 W/m²`."""
        label = self.label(score)
        is_acronym = label[1].isupper()
        if not is_acronym:
            noun = f"a {label[0].lower()}{label[1:]}"
        elif label[0] in "rRLM":  # spoken aloud, these letters begin with a vowel
            noun = f"an {label}"
        else:
            noun = f"a {label}"
        value = _with_spread(self.displays[score], row[score], row.get(score + SPREAD))
        unit = self.unit_of(score).replace("% peak", "% of the peak")
        return f"{noun} of {value} {unit}".strip()

    def columns(self, table: pd.DataFrame, only: Collection[str] | None = None) -> list[Column]:
        """The table's columns that people read, or `only` some of them. Empty ones are left out."""
        leads = [name for name in table.columns if LEAD_COLUMN.fullmatch(name)]
        in_order = dict.fromkeys(["rank", *TEXT_HEADINGS, *self._numbers, *leads, *P_HEADINGS])
        names = [name for name in in_order if name in table and table[name].notna().any()]
        if only is not None:
            names = [name for name in names if name in only]
        if "fallback" in names and table["fallback"].max() < MIN_FALLBACK_SHOWN:
            names.remove("fallback")
        if not has_seeds(table):
            names = [name for name in names if name != "seeds"]
        return [self._column(table, name) for name in names]

    def screen_text(self, board: pd.DataFrame) -> str:
        """The leaderboard for the terminal."""
        columns = self.columns(board, only=[self.score, *map(self.shown_as, ON_SCREEN)])
        lines = zip(*([column.heading, *column.cells] for column in columns), strict=True)
        return aligned(lines, text_columns=2)

    def footnote(self, board: pd.DataFrame) -> str:
        """How to read the leaderboard."""
        unit = shown_unit(self.unit)
        if self.in_shares:
            unit = f"{unit} or, where so marked, in % of each plant's peak"
        if self.in_shares and self.score not in IN_UNIT:
            unit = "% of each plant's peak"
        text = f"Ranked by {self.label(self.score)}. Errors are in {unit}; "
        if has_seeds(board):
            return f"{text}± is the standard deviation over seeds."
        text += "brackets hold 95 % intervals"
        if "skill_low" in board and board[["skill_low", "skill_high"]].eq(0).any(axis=None):
            text += ". Where a skill's adjusted p is 0.05 or more, its interval reaches to zero"
        return f"{text}."

    def _shown_like(self, score: str, label: str, more_decimals: int = 0) -> tuple[Display, str]:
        """The display and unit of a column that is in the unit of `score`, under another label."""
        display = self.displays[score]
        heading = f"{label} {_label_and_unit(display.heading)[1]}".strip()
        relabelled = display._replace(heading=heading, decimals=display.decimals + more_decimals)
        return relabelled, self.unit_of(score)

    def _column(self, table: pd.DataFrame, name: str) -> Column:
        if name in TEXT_HEADINGS:
            heading = TEXT_HEADINGS[name]
            to_text = {"lead_minutes": lead_text, "days_ahead": day_text}.get(name, str)
            cells = [to_text(value) for value in table[name]]
            return Column(name, heading, cells, is_number=False, label=heading)
        if name in P_HEADINGS:
            heading = P_HEADINGS[name]
            tested = "rmse" if name == "p_reference_holm" else self.score
            # Where a table's tests are by two scores, each names its own.
            names_score = self.score not in ("rmse", "rmse_peak", "nrmse", "skill")
            cells = [p_text(value) for value in table[name]]
            if names_score:
                label = self.label(tested)
                return Column(name, f"{heading} ({label})", cells, True, label=heading, unit=label)
            return Column(name, heading, cells, is_number=True, label=heading)
        return self._number_column(table, name)

    def _number_column(self, table: pd.DataFrame, name: str) -> Column:
        """Cells such as `72.1`, `72.1 ± 0.3` over seeds, or `72.1 [68.0, 76.4]` for one seed."""
        is_lead = name not in self._numbers
        if is_lead:
            display = self.displays[self.score]._replace(heading=lead_text(name))
            unit = ""
        else:
            display, unit = self._numbers[name]

        cells = [display.text(value) for value in table[name]]
        if name + SPREAD in table and (is_lead or name in (self.score, *WITH_SPREAD)):
            pairs = zip(table[name], table[name + SPREAD], strict=True)
            cells = [_with_spread(display, value, spread) for value, spread in pairs]
        if f"{name}_low" in table and not has_seeds(table):
            intervals = zip(table[f"{name}_low"], table[f"{name}_high"], strict=True)
            for row, (low, high) in enumerate(intervals):
                if pd.notna(low):
                    cells[row] += f" [{display.text(low)}, {display.text(high)}]"
        label, unit_in_heading = _label_and_unit(display.heading)
        return Column(name, display.heading, cells, True, label, unit or unit_in_heading)


def has_seeds(table: pd.DataFrame) -> bool:
    """Whether any entry of the table has several seeds."""
    return "seeds" in table and bool((table["seeds"] > 1).any())


def p_text(p_value: float) -> str:
    if p_value < 0.001:
        return "<0.001"
    return Display("p", decimals=3).text(p_value)


def _with_spread(display: Display, value: float, spread: float | None) -> str:
    if spread is None or pd.isna(spread):
        return display.text(value)
    return f"{display.text(value)} ± {display.text(spread)}"


def _label_and_unit(heading: str) -> tuple[str, str]:
    """`RMSE % peak` gives `RMSE` and `% peak`. The unit is empty where the heading names none."""
    found = UNIT_IN_HEADING.fullmatch(heading)
    if found is None:
        return heading, ""
    return found["label"], found["unit"] or ""


# LaTeX. Widths are in multiples of the width of one digit.

LINE_WIDTH = 67  # a line of LaTeX's article class
GAP_WIDTH = 2.4  # the space between two columns
MIN_WRAPPED_WIDTH = 16  # the narrowest column whose text wraps
EMS_PER_DIGIT = 0.5
MAX_LATEX_LEADS = 12
# Where a table is too wide, columns whose names match these patterns are dropped, in this order.
# Long names wrap before any of the second list goes. The CSV file has them all.
DROPPED_FIRST = (
    *("n", "nrmse*", "validation_*", "fallback", "mape", "mbe*", "width*", "calls", "dm*"),
    *("lower_*", "upper_*", "quantiles", "crps*", "rmse_kwh*", "coverage*", "nominal"),
    *("pinball*", "mae*"),
)
DROPPED_LAST = (
    *("false_alarms", "threshold*", "p_reference_holm", "rmse_peak", "skill_nwp", "rmse*"),
    *("runs", "highest"),
)
LATEX_ESCAPES = {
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


def latex_text(table: pd.DataFrame, formats: Formats) -> str:
    """A `tabular` with the columns that fit. Text that is still too long wraps in its column."""
    columns = formats.columns(table.drop(columns=["skill_low", "skill_high"], errors="ignore"))
    has_lead_columns = ALL in table
    if has_lead_columns:
        columns = _leads_that_fit(columns)
    else:
        columns = _columns_that_fit(columns, formats.score)
    alignments = _alignments(columns)

    lines = [rf"\begin{{tabular}}{{@{{}}{''.join(alignments)}@{{}}}}", r"\hline"]
    if has_lead_columns:
        title = _escaped(f"{formats.title(formats.score)} by lead")
        lines.append(rf"& \multicolumn{{{len(columns) - 1}}}{{c}}{{{title}}} \\")
    for headings in zip(*map(_two_line_heading, columns), strict=True):
        if any(headings):
            lines.append(_latex_row(map(_escaped, headings)))
    lines.append(r"\hline")

    cells_by_column = []
    for column, alignment in zip(columns, alignments, strict=True):
        cells = [_latex_cell(cell, column.is_number) for cell in column.cells]
        if alignment.startswith("p"):
            cells = [_wrapping_cell(cell, is_last=column is columns[-1]) for cell in cells]
        cells_by_column.append(cells)
    lines += [_latex_row(row) for row in zip(*cells_by_column, strict=True)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _columns_that_fit(columns: list[Column], score: str) -> list[Column]:
    """Drop the columns that a paper can best do without, but never the score that ranks."""

    def without(pattern: str) -> list[Column]:
        return [each for each in columns if each.name == score or not fnmatch(each.name, pattern)]

    columns = without("rank")
    if any(column.name == "p_best" for column in columns):
        # With several runs the test between them is the one to show.
        columns = without("p_reference_holm")
    for pattern in DROPPED_FIRST:
        if _table_width(columns, wrapped=False) > LINE_WIDTH:
            columns = without(pattern)
    if _table_width(columns, wrapped=True) <= LINE_WIDTH:
        return columns
    for pattern in DROPPED_LAST:
        if _table_width(columns, wrapped=False) > LINE_WIDTH:
            columns = without(pattern)
    return columns


def _leads_that_fit(columns: list[Column]) -> list[Column]:
    """Of the table `by_lead`: the names, as many evenly spaced leads as fit, and all leads."""
    names, *leads, pooled = (column for column in columns if column.name != "seeds")
    if len(leads) == 1:
        return [names, *leads]
    for count in range(MAX_LATEX_LEADS, 1, -1):
        shown = [names, *(leads[lead] for lead in thinned(len(leads), count)), pooled]
        # Names wrap rather than leave fewer than three leads.
        if _table_width(shown, wrapped=count <= 3) <= LINE_WIDTH:
            break
    return shown


def _alignments(columns: Sequence[Column]) -> list[str]:
    """`r` for numbers and `l` for text. Where that is too wide, the longest text wraps: `p{…}`."""
    alignments = ["r" if column.is_number else "l" for column in columns]
    widths = [_column_width(column) for column in columns]
    excess = _table_width(columns, wrapped=False) - LINE_WIDTH
    text_columns = [position for position, column in enumerate(columns) if not column.is_number]
    for position in sorted(text_columns, key=lambda position: -widths[position]):
        cut = min(excess, widths[position] - MIN_WRAPPED_WIDTH)
        if cut > 0:
            alignments[position] = f"p{{{EMS_PER_DIGIT * (widths[position] - cut):.1f}em}}"
            excess -= cut
    return alignments


def _table_width(columns: Sequence[Column], wrapped: bool) -> float:
    widths = []
    for column in columns:
        width = _column_width(column)
        if wrapped and not column.is_number:
            width = min(width, MIN_WRAPPED_WIDTH)
        widths.append(width)
    return sum(widths) + GAP_WIDTH * (len(columns) - 1)


def _column_width(column: Column) -> float:
    cells = column.cells
    if column.is_number:  # digits are equally wide, so the longest cell is the widest
        cells = [max(cells, key=len)]
    return max(_text_width(text) for text in {*_two_line_heading(column), *cells})


@lru_cache(maxsize=4096)
def _text_width(text: str) -> float:
    """The text's width in digits, estimated for LaTeX's font, Computer Modern."""
    narrow = sum(letter in " .,:;[]()ijlft²" for letter in text)
    wide = sum(letter.isupper() or letter in "mw%=±<-" for letter in text)
    return len(text) - 0.35 * narrow + 0.6 * wide


def _two_line_heading(column: Column) -> tuple[str, str]:
    """The label above its unit, or else the label broken at its last space."""
    if column.unit:
        return column.label, f"({column.unit})"
    top, _, bottom = column.label.rpartition(" ")
    if not top or top[0].isdigit():  # a lead such as `15 min` stays whole
        return column.label, ""
    return top, bottom


def _latex_cell(text: str, is_number: bool) -> str:
    if not is_number:
        return _escaped(text)
    if text == "-":
        return "--"
    return re.sub(r"(?<!e)-", "$-$", _escaped(text))


def _wrapping_cell(cell: str, is_last: bool) -> str:
    """A cell of a wrapping column, in which a line may also break after = or a comma."""
    text = re.sub(r"([=,])(?=\S)", r"\1\\allowbreak{}", cell)
    if is_last:  # there, \raggedright would keep the row from ending
        return text
    return rf"\raggedright {text}"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    escaped = text.translate(str.maketrans(LATEX_ESCAPES))
    return re.sub("-(?=-)", "-{}", escaped)  # two hyphens would become a dash
