"""What each of the report's charts shows, apart from how it is drawn.

`all_charts` describes them as plain data. `page.py` draws them for a browser, and
`paper_figures.py` for print. An *entry* is a row of the leaderboard, which the comparison's tables
name in their column `run`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.metrics import ALL, DAY_MINUTES
from heliocast.evaluate.ranking import HIGHEST, SPREAD
from heliocast.evaluate.summary import lead_text, quantity_text, thinned
from heliocast.report.comparison.compare import Comparison
from heliocast.report.comparison.sweep import BOX
from heliocast.report.comparison.tables import has_seeds

# A colour for each charted entry, in the leaderboard's order.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
GREY = "#6b7280"  # the reference
BLACK = "#222222"  # the measurements
CONDITION_TITLES = {"sky": "Sky of the day", "hour": "Local hour", "month": "Month", "site": "Site"}
SEED_SPREAD = "Mean ± standard deviation over seeds"
MAX_POINTS = 300  # leads on a curve, or sites in a bar chart
MAX_BOXES = 60
MAX_SETTINGS = 20
MAX_IMPORTANCE_PANELS = 8
MAX_MARKERS = 30  # a line with more points than this does not mark each one
MAX_NAME_IN_AXIS = 20  # letters
MAX_FILE_NAME = 80  # letters


@dataclass(frozen=True)
class Series:
    """One line, set of bars, set of points or set of boxes.

    Attributes:
        x: Numbers, or the names of categories.
        y: A value for each `x`, where NaN breaks a line. Boxes have a column for each of `BOX`.
        low, high: The edges of a line's band, or the ends of error bars.
    """

    name: str
    kind: Literal["line", "bars", "points", "boxes"]
    x: list[Any]
    y: np.ndarray
    colour: str
    low: np.ndarray | None = None
    high: np.ndarray | None = None

    @property
    def has_markers(self) -> bool:
        return len(self.x) <= MAX_MARKERS and self.colour not in (GREY, BLACK)


@dataclass(frozen=True)
class Chart:
    """One panel.

    Attributes:
        from_zero: Whether the y axis must include zero.
        baseline: The name and level of a line to draw across.
        note: What the bands or error bars are.
        plain_title: Stands in for a title with a name that a paper's font cannot show.
    """

    series: list[Series]
    x_title: str
    y_title: str
    title: str = ""
    from_zero: bool = False
    baseline: tuple[str, float] | None = None
    note: str = ""
    plain_title: str = ""

    @property
    def categories(self) -> list[str]:
        """The names along the x axis. Empty if it has numbers."""
        names = [x for series in self.series for x in series.x if isinstance(x, str)]
        return list(dict.fromkeys(names))


Figures = dict[str, list[Chart]]  # the panels of each figure, by the name of its file


def all_charts(comparison: Comparison) -> dict[str, Figures]:
    """The figures of each section of the page."""
    return {
        "leads": _lead_charts(comparison),
        "profiles": _profile_charts(comparison),
        "conditions": _condition_charts(comparison),
        "reliability": _reliability_charts(comparison),
        "importance": _importance_charts(comparison),
        "sweep": _sweep_charts(comparison),
    }


def _lead_charts(comparison: Comparison) -> Figures:
    leads = comparison.tables["leads"]
    leads = leads[leads["lead_minutes"] != ALL]
    formats = comparison.formats
    figures = {}
    for name in dict.fromkeys([formats.score, "skill", "rmse", "skill_nwp"]):
        score = name if name == formats.score else formats.shown_as(name)
        if score in leads and leads[score].notna().any():
            figures[f"{name}_by_lead"] = [_lead_chart(comparison, leads, score)]
    return figures


def _lead_chart(comparison: Comparison, leads: pd.DataFrame, score: str) -> Chart:
    """A line for each charted entry's `score` against the lead, or bars for a single lead."""
    minutes = leads["lead_minutes"].unique().astype(float)
    unit, minutes_per_unit = _lead_unit(minutes)
    shown = thinned(len(minutes), MAX_POINTS)
    # A line breaks wherever a night lies between two leads.
    follows_a_night = np.diff(minutes, prepend=minutes[0]) > comparison.max_lead_gap
    nights_so_far = np.cumsum(follows_a_night)[shown]
    breaks = np.flatnonzero(np.diff(nights_so_far)) + 1
    factor = comparison.formats.displays[score].factor

    def plotted(values: pd.Series) -> np.ndarray:
        return np.insert(factor * values.to_numpy()[shown], breaks, np.nan)

    def series(name: str, colour: str, values: pd.Series, band: list[pd.Series]) -> Series:
        y = plotted(values)
        edges = [plotted(edge) for edge in band]
        if len(minutes) == 1:
            return Series(name, "bars", [lead_text(minutes[0])], y, colour, *edges)
        x = minutes[shown] / minutes_per_unit
        return Series(name, "line", list(np.insert(x, breaks, x[breaks])), y, colour, *edges)

    curves = []
    note = ""
    for run, colour, rows in _each_run(comparison, leads[leads["run"].isin(comparison.featured)]):
        band = []
        if has_seeds(leads):
            band = [rows[score] - rows[score + SPREAD], rows[score] + rows[score + SPREAD]]
            note = SEED_SPREAD
        elif f"{score}_low" in rows:
            band = [rows[f"{score}_low"], rows[f"{score}_high"]]
            note = "With 95 % intervals"
        curves.append(series(run, colour, rows[score], band))

    reference = comparison.reference
    reference_has_score = score != "skill" and score in comparison.reference_scores
    if reference and reference not in comparison.featured and reference_has_score:
        curves.append(series(reference, GREY, comparison.reference_scores[score].drop(ALL), []))

    x_title = f"Lead ({unit})" if len(minutes) > 1 else "Lead"
    y_title = comparison.formats.title(score)
    if score == "skill" and len(str(reference)) <= MAX_NAME_IN_AXIS:
        y_title = f"Skill vs {reference} (%)"
    return Chart(curves, x_title, y_title, from_zero=score in HIGHEST, note=note)


def _lead_unit(minutes: np.ndarray) -> tuple[str, int]:
    """The unit that suits an axis of these leads, and its length in minutes."""
    if (minutes % DAY_MINUTES == 0).all():
        return "days", DAY_MINUTES
    if minutes.max() > 60:
        return "hours", 60
    return "minutes", 1


def _profile_charts(comparison: Comparison) -> Figures:
    """Forecast and measurement through the day, with a panel for each of `comparison.profiles`."""
    if not comparison.profiles:
        return {}
    y_title = quantity_text(comparison.formats.unit)
    panels = []
    for title, curves in comparison.profiles.items():
        hours = list(curves.index)
        series = [Series("Measured", "line", hours, curves.iloc[:, 0].to_numpy(), BLACK)]
        note = ""
        for run in curves.columns.unique(level=0)[1:]:
            columns = pd.DataFrame(curves[run])
            forecast, *band = columns.to_numpy().T
            series.append(Series(run, "line", hours, forecast, _colour(comparison, run), *band))
            if band:
                low, high = quantile_levels(columns.columns).values()
                note = f"Shaded from the {low} to the {high} quantile"
        panels.append(
            Chart(
                series,
                "Local hour",
                y_title,
                title,
                from_zero=True,
                note=note,
                plain_title="Mean day",
            )
        )
    return {"profiles": panels}


def _condition_charts(comparison: Comparison) -> Figures:
    """The RMSE by sky, hour, month and site."""
    figures = {}
    for condition, x_title in CONDITION_TITLES.items():
        if condition not in comparison.tables:
            continue
        score = comparison.formats.shown_as("rmse")
        factor = comparison.formats.displays[score].factor
        series = []
        for run, colour, rows in _each_run(comparison, comparison.tables[condition]):
            rows = rows.head(MAX_POINTS)
            labels = [str(label) for label in rows[condition]]
            errors = factor * rows[score].to_numpy()
            is_line = condition in ("hour", "month") and len(labels) > 2
            series.append(Series(run, "line" if is_line else "bars", labels, errors, colour))
        y_title = comparison.formats.title(score)
        figures[f"rmse_by_{condition}"] = [Chart(series, x_title, y_title, from_zero=True)]
    return figures


def _reliability_charts(comparison: Comparison) -> Figures:
    """The share of observations below each quantile, against its level."""
    if "reliability" not in comparison.tables:
        return {}
    series = [Series("Perfect", "line", [0, 100], np.array([0.0, 100.0]), GREY)]
    for run, colour, rows in _each_run(comparison, comparison.tables["reliability"]):
        levels = list(100 * rows["level"])
        series.append(Series(run, "line", levels, 100 * rows["share_below"].to_numpy(), colour))
    return {"reliability": [Chart(series, "Quantile level (%)", "Observations below it (%)")]}


def _importance_charts(comparison: Comparison) -> Figures:
    """A panel for each entry that has an `importance.csv`, with its most important inputs."""
    if "importance" not in comparison.tables:
        return {}
    table = comparison.tables["importance"]
    table = table[table["run"].isin(table["run"].unique()[:MAX_IMPORTANCE_PANELS])]
    largest = table.groupby("input")["rmse_increase"].max().sort_values(ascending=False)
    colours = dict(zip(largest.index, COLOURS, strict=False))
    y_title = f"RMSE increase ({comparison.formats.unit_of('rmse')})"

    panels: list[Chart] = []
    for run, rows in table[table["input"].isin(colours)].groupby("run", sort=False):
        if (rows["lead_minutes"] != ALL).any():
            rows = rows[rows["lead_minutes"] != ALL]
        by_lead = rows.pivot(index="lead_minutes", columns="input", values="rmse_increase")
        inputs = [name for name in colours if name in by_lead]
        if len(by_lead) == 1:
            increases = by_lead[inputs].to_numpy()[0]
            series = [Series("Shuffled input", "bars", inputs, increases, COLOURS[0])]
            x_title = "Input"
        else:
            minutes = by_lead.index.to_numpy(float)
            unit, minutes_per_unit = _lead_unit(minutes)
            x = list(minutes / minutes_per_unit)
            series = [
                Series(name, "line", x, by_lead[name].to_numpy(), colours[name]) for name in inputs
            ]
            x_title = f"Lead ({unit})"
        panels.append(
            Chart(
                series,
                x_title,
                y_title,
                title=str(run),
                from_zero=True,
                plain_title=f"Run {len(panels) + 1}",
            )
        )
    return {"importance": panels}


def _sweep_charts(comparison: Comparison) -> Figures:
    """For each swept setting, a figure with a box plot at each of a few leads."""
    if "sweep" not in comparison.tables:
        return {}
    figures = {}
    by_setting = list(comparison.tables["sweep"].groupby("setting", sort=False))
    for setting, table in by_setting[:MAX_SETTINGS]:
        file_name = re.sub(r"\W+", "_", str(setting), flags=re.ASCII)[:MAX_FILE_NAME]
        figures[f"sweep_{file_name}"] = [
            _box_chart(comparison, str(setting), lead, boxes.iloc[thinned(len(boxes), MAX_BOXES)])
            for lead, boxes in table.groupby("lead_minutes", sort=False)
        ]
    return figures


def _box_chart(comparison: Comparison, setting: str, lead: Any, boxes: pd.DataFrame) -> Chart:
    score = comparison.formats.score
    factor = comparison.formats.displays[score].factor
    values = [str(value) for value in boxes["value"]]
    if (boxes["runs"] == 1).all():  # an ablation: there is nothing to put in a box
        mean = factor * boxes["median"].to_numpy()
        spread = factor * boxes["median" + SPREAD].to_numpy()
        name = SEED_SPREAD if np.isfinite(spread).any() else "Run"
        series = [Series(name, "points", values, mean, COLOURS[0], mean - spread, mean + spread)]
    else:
        best = boxes["highest" if score in HIGHEST else "lowest"].to_numpy()
        series = [
            Series("Runs", "boxes", values, factor * boxes[list(BOX)].to_numpy(), COLOURS[0]),
            Series("Best run", "points", values, factor * best, COLOURS[1]),
        ]

    baseline = None
    if comparison.reference and score in comparison.reference_scores:
        level = factor * float(comparison.reference_scores[score][lead])
        if np.isfinite(level):
            baseline = (comparison.reference, level)
    return Chart(
        series,
        x_title=setting.removeprefix("model."),
        y_title=comparison.formats.title(score),
        title="All leads" if lead == ALL else f"{lead_text(lead)} ahead",
        baseline=baseline,
    )


def _each_run(
    comparison: Comparison, table: pd.DataFrame
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    """The name, colour and rows of each entry in a table."""
    for run, rows in table.groupby("run", sort=False):
        yield str(run), _colour(comparison, str(run)), rows


def _colour(comparison: Comparison, run: str) -> str:
    if run not in comparison.featured:  # a reference that is not on the leaderboard
        return GREY
    return COLOURS[comparison.featured.index(run)]
