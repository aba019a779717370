"""The report's tables as text: headings, units and rounded cells."""

import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd

from heliocast.core.target import shown_unit
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import SPREAD
from heliocast.evaluate.summary import IN_UNIT, Display, aligned, displays, lead_text
from heliocast.evaluate.totals import day_text

WORDS = {
    "run": "Run",
    "against": "Against",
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
COUNTS = {
    "rank": Display("Rank", 0),
    "seeds": Display("Seeds", 0),
    "runs": Display("Runs", 0),
    "threshold": Display("Threshold", 0),
    "threshold_peak": Display("Threshold % peak", factor=100),
    "ramps": Display("Ramps", 0),
    "calls": Display("Calls", 0),
    "caught": Display("Caught %", factor=100),
    "false_alarms": Display("False alarms %", factor=100),
    "csi": Display("CSI %", factor=100),
    "nominal": Display("Nominal %", 0, 100),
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
P_VALUES = {"p": "p", "p_reference_holm": "p vs reference", "p_best": "p vs best"}
ON_SCREEN = (
    *("rank", "run", "seeds", "rmse", "mae", "mbe", "rmse_peak", "skill", "skill_nwp"),
    *("p_reference_holm", "p_best", "coverage", "pinball", "mae_kwh_m2", "mae_kwh"),
)
# Scores that are shown only in the table of intervals, or where they are the one that ranks.
INTERVAL_COLUMNS = (
    *("quantiles", "nominal", "coverage", "width", "pinball", "crps"),
    *("pinball_peak", "crps_peak"),
)
SELDOM_SHOWN = ("lnq", "lnq_r", "mae_peak", "mbe_peak", "mbe_kwh_m2", "mbe_kwh")
WITH_SPREAD = ("rmse", "mae", "skill", "median")
UNIT_IN_HEADING = re.compile(r"(.+?)(?: (%.*|kWh.*))?")


class Column(NamedTuple):
    """`heading` is for the screen and the page. A paper gets `label` above `unit`."""

    name: str
    heading: str
    cells: list[str]
    is_number: bool
    label: str = ""
    unit: str = ""


class Formats:
    """How one report shows numbers: in its `unit`, and led by the `score` that it ranks by."""

    def __init__(self, unit: str, errors: Iterable[float], score: str = "rmse") -> None:
        self.unit, self.score = unit, score
        self.displays = displays(unit, errors)
        shown = [score, *(name for name in self.displays if name not in SELDOM_SHOWN)]
        self._numbers = {name: (display, "") for name, display in COUNTS.items()}
        for name in ("n", *shown):
            self._numbers[name] = self.displays[name], self.unit_of(name)
        for name in dict.fromkeys([score, "rmse"]):
            label = self.label(name)
            self._numbers[f"validation_{name}"] = self._like(name, f"Validation {label}")
            self._numbers[f"{name}_difference"] = self._like(name, f"{label} difference", 1)
        self._numbers["dm"] = Display("DM statistic", 2), ""
        self._numbers |= {name: self._like(score, text) for name, text in BOX_HEADINGS.items()}

    def label(self, score: str) -> str:
        return _split(self.displays[score].heading)[0]

    def unit_of(self, score: str) -> str:
        return (
            shown_unit(self.unit) if score in IN_UNIT else _split(self.displays[score].heading)[1]
        )

    def title(self, score: str) -> str:
        """For an axis or a heading, such as `RMSE (W/m²)`."""
        unit = self.unit_of(score)
        return f"{self.label(score)} ({unit})" if unit else self.label(score)

    def phrase(self, row: pd.Series, score: str) -> str:
        """For a sentence, such as `an RMSE of 72.1 ± 0.3 W/m²`."""
        label = self.label(score)
        is_acronym = label[1].isupper()
        article = "an" if is_acronym and label[0] in "rRLM" else "a"
        label = label if is_acronym else label[0].lower() + label[1:]
        value = _with_spread(self.displays[score], row[score], row.get(score + SPREAD))
        return f"{article} {label} of {value} {self.unit_of(score)}".strip()

    def columns(self, table: pd.DataFrame, only: Collection[str] | None = None) -> list[Column]:
        """The columns that people read, rounded, with their spreads over seeds or intervals."""
        leads = [name for name in table.columns if re.fullmatch(rf"[\d.]+|{ALL}", name)]
        names = dict.fromkeys(["rank", *WORDS, *self._numbers, *leads, *P_VALUES])
        if not has_seeds(table):
            del names["seeds"]
        return [
            self._column(table, name)
            for name in names
            if name in table and table[name].notna().any() and (only is None or name in only)
        ]

    def screen_text(self, board: pd.DataFrame) -> str:
        columns = self.columns(board, [self.score, *ON_SCREEN])
        lines = zip(*([column.heading, *column.cells] for column in columns), strict=True)
        return aligned(lines, text_columns=2)

    def footnote(self, board: pd.DataFrame) -> str:
        extras = "± is the standard deviation over seeds"
        if not has_seeds(board):
            extras = "brackets hold 95 % intervals"
            if "skill_low" in board and board[["skill_low", "skill_high"]].eq(0).any(axis=None):
                extras += ", and a skill's is widened to zero where its adjusted p is 0.05 or more"
        return (
            f"Ranked by {self.label(self.score)}. Errors are in {shown_unit(self.unit)}; {extras}."
        )

    def _like(self, score: str, label: str, more_decimals: int = 0) -> tuple[Display, str]:
        """A column in the unit of `score`, under another label."""
        display = self.displays[score]
        heading = f"{label} {_split(display.heading)[1]}".strip()
        shown = display._replace(heading=heading, decimals=display.decimals + more_decimals)
        return shown, self.unit_of(score)

    def _column(self, table: pd.DataFrame, name: str) -> Column:
        values = table[name]
        if name in WORDS:
            text = {"lead_minutes": lead_text, "days_ahead": day_text}.get(name, str)
            return Column(name, WORDS[name], list(map(text, values)), False, WORDS[name])
        if name in P_VALUES:
            return Column(name, P_VALUES[name], list(map(p_text, values)), True, P_VALUES[name])
        if is_lead := name not in self._numbers:
            display, unit = self.displays[self.score]._replace(heading=lead_text(name)), ""
        else:
            display, unit = self._numbers[name]
        cells = list(map(display.text, values))
        if name + SPREAD in table and (is_lead or name in (self.score, *WITH_SPREAD)):
            pairs = zip(values, table[name + SPREAD], strict=True)
            cells = [_with_spread(display, *pair) for pair in pairs]
        if f"{name}_low" in table and not has_seeds(table):
            bounds = zip(cells, table[f"{name}_low"], table[f"{name}_high"], strict=True)
            cells = [
                cell if pd.isna(low) else f"{cell} [{display.text(low)}, {display.text(high)}]"
                for cell, low, high in bounds
            ]
        label, own_unit = _split(display.heading)
        return Column(name, display.heading, cells, True, label, unit or own_unit)


def has_seeds(table: pd.DataFrame) -> bool:
    return "seeds" in table and bool((table["seeds"] > 1).any())


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else Display("", 3).text(p_value)


def _with_spread(display: Display, value: float, spread: float | None) -> str:
    text = display.text(value)
    return text if spread is None or pd.isna(spread) else f"{text} ± {display.text(spread)}"


def _split(heading: str) -> tuple[str, str]:
    """A heading's label and its unit, if it names one."""
    found = UNIT_IN_HEADING.fullmatch(heading)
    return (found[1], found[2] or "") if found else (heading, "")
