"""Scores as people read them: headings, units, percentages and short tables."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.evaluate.metrics import ALL, DAY_MINUTES

MOST_LEADS = 12


class Display(NamedTuple):
    heading: str
    decimals: int = 1
    factor: int = 1

    def text(self, value: float) -> str:
        if pd.isna(value):
            return "-"
        value *= self.factor
        return f"{value:z,.{self.decimals}f}" if abs(value) < 1e9 else f"{value:.1e}"


DISPLAYS = {
    "n": Display("n", 0),
    "rmse": Display("RMSE"),
    "mae": Display("MAE"),
    "mbe": Display("Bias"),
    "nrmse": Display("rRMSE %", factor=100),
    "mape": Display("MAPE %", factor=100),
    "skill": Display("Skill %", factor=100),
    "coverage": Display("Coverage %", factor=100),
    "pinball": Display("Pinball"),
    "rmse_kwh_m2": Display("RMSE kWh/m²", 3),
    "mae_kwh_m2": Display("MAE kWh/m²", 3),
}


def lead_text(minutes: Any) -> str:
    """A lead as `15 min`, `1 h`, `1 h 30 min` or `2 d`."""
    if isinstance(minutes, str) and minutes == ALL:
        return ALL
    minutes = float(minutes)
    if minutes and minutes % DAY_MINUTES == 0:
        return f"{minutes / DAY_MINUTES:g} d"
    if minutes < 60:
        return f"{minutes:g} min"
    hours, rest = divmod(minutes, 60)
    return f"{hours:g} h" + (f" {rest:g} min" if rest else "")


def lead_span(shortest: float, longest: float) -> str:
    return " to ".join(dict.fromkeys([lead_text(shortest), lead_text(longest)]))


def thinned(count: int, most: int) -> list[int]:
    """At most `most` of `count` positions: the first, the last and an even stride between."""
    if count <= most:
        return list(range(count))
    stride = -(-count // (most - 1))
    return sorted({0, *range(stride - 1, count, stride), count - 1})


def aligned(rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """Rows of cells as lines, with the first columns flush left and the rest flush right."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if place < text_columns else cell.rjust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def lead_table(metrics: pd.DataFrame) -> str:
    """The on-screen table of `score_table`'s rows for one run and one split."""
    all_sites = (metrics["site"] == ALL).to_numpy()
    all_leads = (metrics["lead_minutes"].astype(str) == ALL).to_numpy()
    if not metrics["n"].sum():
        return "No daylight to score."
    leads = np.flatnonzero(all_sites & ~all_leads & (metrics["n"] > 0).to_numpy())
    shown = [*leads[thinned(len(leads), MOST_LEADS)], *np.flatnonzero(all_sites & all_leads)]
    labels = [lead_text(lead) for lead in metrics["lead_minutes"].iloc[shown]]
    if len(sites := np.flatnonzero(~all_sites & all_leads)) > 1:
        shown += list(sites)
        labels += [f"all at {site}" for site in metrics["site"].iloc[sites]]
    names = [name for name in DISPLAYS if name in metrics and metrics[name].notna().any()]
    cells = [map(DISPLAYS[name].text, metrics[name].iloc[shown]) for name in names]
    headings = ["Lead", *(DISPLAYS[name].heading for name in names)]
    return aligned([headings, *zip(labels, *cells, strict=True)]) + "\nErrors are in W/m²."
