"""What each chart shows. `figures` draws them for the page, and `figure_files` for a paper."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI
from heliocast.evaluate.metrics import ALL, DAY_MINUTES
from heliocast.evaluate.ranking import SPREAD
from heliocast.evaluate.summary import lead_text, quantity_text, thinned
from heliocast.report.comparison.compare import Comparison
from heliocast.report.comparison.formats import has_seeds
from heliocast.report.comparison.sweep import BOX

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6a3d9a", "#8c564b")
GREY, BLACK = "#6b7280", "#222222"  # the reference, and the measurements
CONDITIONS = {"sky": "Sky of the day", "hour": "Local hour", "month": "Month", "site": "Site"}
MAX_POINTS = 300  # leads on a curve, or sites in a bar chart
MAX_BOXES = 60
MAX_SETTINGS = 20
MAX_MARKERS = 30  # on a line


@dataclass(frozen=True)
class Series:
    """NaN in `y` breaks a line. `low` and `high` are a band, or error bars.

    For boxes, `y` has a column for each of `sweep.BOX`.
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
    """`x` of text are categories. `baseline` is a named level to draw across."""

    series: list[Series]
    x_title: str
    y_title: str
    title: str = ""
    from_zero: bool = False
    baseline: tuple[str, float] | None = None
    note: str = ""  # what the bands or error bars are

    @property
    def categories(self) -> list[str]:
        return list(dict.fromkeys(x for each in self.series for x in each.x if isinstance(x, str)))


Figures = dict[str, list[Chart]]  # by file name: the panels of one figure


def all_charts(comparison: Comparison) -> dict[str, Figures]:
    """The figures of each section of the page."""
    return {
        "leads": _lead_charts(comparison),
        "profiles": _profile_charts(comparison),
        "conditions": _condition_charts(comparison),
        "reliability": _reliability_charts(comparison),
        "sweep": _sweep_charts(comparison),
    }


def _lead_charts(comparison: Comparison) -> Figures:
    leads = comparison.tables["leads"]
    leads = leads[leads["lead_minutes"] != ALL]
    scores = dict.fromkeys([comparison.formats.score, "skill", "rmse", "skill_nwp"])
    return {
        f"{score}_by_lead": [_lead_chart(comparison, leads, score)]
        for score in scores
        if score in leads and leads[score].notna().any()
    }


def _lead_chart(comparison: Comparison, leads: pd.DataFrame, score: str) -> Chart:
    minutes = leads["lead_minutes"].unique().astype(float)
    unit, size = ("hours", 60) if minutes.max() > 60 else ("minutes", 1)
    if not (minutes % DAY_MINUTES).any():
        unit, size = "days", DAY_MINUTES
    shown = thinned(len(minutes), MAX_POINTS)
    nights = np.cumsum(np.diff(minutes, prepend=minutes[0]) > comparison.max_lead_gap)[shown]
    breaks = np.flatnonzero(np.diff(nights)) + 1
    factor = comparison.formats.displays[score].factor

    def series(name: str, colour: str, *columns: pd.Series) -> Series:
        y, *band = (np.insert(factor * each.to_numpy()[shown], breaks, np.nan) for each in columns)
        if len(minutes) == 1:
            return Series(name, "bars", [lead_text(minutes[0])], y, colour, *band)
        x = minutes[shown] / size
        return Series(name, "line", list(np.insert(x, breaks, x[breaks])), y, colour, *band)

    curves, note = [], ""
    for run, colour, rows in _each_run(comparison, leads[leads["run"].isin(comparison.featured)]):
        band: tuple[pd.Series, ...] = ()
        if has_seeds(leads):
            band = rows[score] - rows[score + SPREAD], rows[score] + rows[score + SPREAD]
            note = "Mean ± standard deviation over seeds"
        elif f"{score}_low" in rows:
            band, note = (rows[f"{score}_low"], rows[f"{score}_high"]), "With 95 % intervals"
        curves.append(series(run, colour, rows[score], *band))
    reference, known = comparison.reference, comparison.reference_scores
    if reference and reference not in comparison.featured and score != "skill" and score in known:
        curves.append(series(reference, GREY, known[score].drop(ALL)))
    y_title = comparison.formats.title(score)
    if score == "skill":
        y_title = f"Skill vs {reference} (%)" if len(str(reference)) <= 20 else y_title
    x_title = f"Lead ({unit})" if len(minutes) > 1 else "Lead"
    return Chart(curves, x_title, y_title, from_zero=score.startswith("skill"), note=note)


def _profile_charts(comparison: Comparison) -> Figures:
    charts = []
    for title, curves in comparison.profiles.items():
        hours = list(curves.index)
        series = [Series("Measured", "line", hours, curves.iloc[:, 0].to_numpy(), BLACK)]
        note = ""
        for run in curves.columns.unique(level=0)[1:]:
            own = pd.DataFrame(curves[run])
            forecast, *band = own.to_numpy().T
            series.append(Series(run, "line", hours, forecast, _colour(comparison, run), *band))
            if band:
                note = "Shaded from the {} to the {} quantile".format(
                    *quantile_levels(own.columns).values()
                )
        y_title = quantity_text(comparison.formats.unit)
        charts.append(Chart(series, "Local hour", y_title, title, from_zero=True, note=note))
    return {"profiles": charts} if charts else {}


def _condition_charts(comparison: Comparison) -> Figures:
    figures = {}
    for name, title in CONDITIONS.items():
        if name not in comparison.tables:
            continue
        # Plants of different sizes compare only as shares of their peaks.
        score = "rmse_peak" if name == "site" and comparison.formats.unit != GHI.unit else "rmse"
        factor = comparison.formats.displays[score].factor
        series = []
        for run, colour, rows in _each_run(comparison, comparison.tables[name]):
            labels = list(map(str, rows[name][:MAX_POINTS]))
            errors = factor * rows[score].to_numpy()[:MAX_POINTS]
            is_line = name in ("hour", "month") and len(labels) > 2
            series.append(Series(run, "line" if is_line else "bars", labels, errors, colour))
        y_title = comparison.formats.title(score)
        figures[f"rmse_by_{name}"] = [Chart(series, title, y_title, from_zero=True)]
    return figures


def _reliability_charts(comparison: Comparison) -> Figures:
    if "reliability" not in comparison.tables:
        return {}
    series = [Series("Perfect", "line", [0, 100], np.array([0.0, 100.0]), GREY)]
    series += [
        Series(run, "line", list(100 * rows["level"]), 100 * rows["share_below"].to_numpy(), colour)
        for run, colour, rows in _each_run(comparison, comparison.tables["reliability"])
    ]
    return {"reliability": [Chart(series, "Quantile level (%)", "Observations below it (%)")]}


def _sweep_charts(comparison: Comparison) -> Figures:
    """For each swept setting, a box plot at each lead."""
    if "sweep" not in comparison.tables:
        return {}
    settings = list(comparison.tables["sweep"].groupby("setting", sort=False))[:MAX_SETTINGS]
    return {
        "sweep_" + re.sub(r"\W+", "_", str(setting), flags=re.ASCII)[:80]: [
            _boxes(comparison, str(setting), lead, boxes.iloc[thinned(len(boxes), MAX_BOXES)])
            for lead, boxes in table.groupby("lead_minutes", sort=False)
        ]
        for setting, table in settings
    }


def _boxes(comparison: Comparison, setting: str, lead: Any, boxes: pd.DataFrame) -> Chart:
    score = comparison.formats.score
    factor = comparison.formats.displays[score].factor
    values = list(map(str, boxes["value"]))
    if (boxes["runs"] == 1).all():  # an ablation: there is nothing to put in a box
        mean, spread = (factor * boxes[name].to_numpy() for name in ("median", "median" + SPREAD))
        name = "Mean ± standard deviation over seeds" if np.isfinite(spread).any() else "Run"
        series = [Series(name, "points", values, mean, COLOURS[0], mean - spread, mean + spread)]
    else:
        best = boxes["highest" if score.startswith("skill") else "lowest"].to_numpy()
        series = [
            Series("Runs", "boxes", values, factor * boxes[list(BOX)].to_numpy(), COLOURS[0]),
            Series("Best run", "points", values, factor * best, COLOURS[1]),
        ]
    baseline = None
    if comparison.reference and score in comparison.reference_scores:
        level = factor * float(comparison.reference_scores[score][lead])
        baseline = (comparison.reference, level) if np.isfinite(level) else None
    title = "All leads" if lead == ALL else f"{lead_text(lead)} ahead"
    titles = setting.removeprefix("model."), comparison.formats.title(score), title
    return Chart(series, *titles, baseline=baseline)


def _each_run(
    comparison: Comparison, table: pd.DataFrame
) -> Iterator[tuple[str, str, pd.DataFrame]]:
    for run, rows in table.groupby("run", sort=False):
        yield str(run), _colour(comparison, str(run)), rows


def _colour(comparison: Comparison, run: str) -> str:
    return dict(zip(comparison.featured, COLOURS, strict=False)).get(run, GREY)
