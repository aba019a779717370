"""Scores as people read them: headings, units, percentages and short tables."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.target import GHI, TARGETS, shown_unit
from heliocast.evaluate.metrics import ALL, DAY_MINUTES

MAX_LEADS = 12
MAX_DECIMALS = 5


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
    "rmse_peak": Display("RMSE % peak", 2, 100),
    "mae_peak": Display("MAE % peak", 2, 100),
    "mbe_peak": Display("Bias % peak", 2, 100),
    "nrmse": Display("rRMSE %", factor=100),
    "mape": Display("MAPE %", factor=100),
    "lnq": Display("LNQ", 3),
    "lnq_r": Display("LNQ-R", 3),
    "skill": Display("Skill %", factor=100),
    "skill_nwp": Display("Skill vs NWP %", factor=100),
    "coverage": Display("Coverage %", factor=100),
    "width": Display("Width"),
    "pinball": Display("Pinball"),
    "crps": Display("CRPS"),
    "pinball_peak": Display("Pinball % peak", 2, 100),
    "crps_peak": Display("CRPS % peak", 2, 100),
    "rmse_kwh_m2": Display("RMSE kWh/m²", 3),
    "mae_kwh_m2": Display("MAE kWh/m²", 3),
    "mbe_kwh_m2": Display("Bias kWh/m²", 3),
    "rmse_kwh": Display("RMSE kWh", 2),
    "mae_kwh": Display("MAE kWh", 2),
    "mbe_kwh": Display("Bias kWh", 2),
}
IN_UNIT = ("rmse", "mae", "mbe", "width", "pinball", "crps")  # in the table's own unit
ON_SCREEN = (
    *("n", "rmse", "mae", "mbe", "rmse_peak", "nrmse", "mape", "skill", "skill_nwp"),
    *("coverage", "pinball", "rmse_kwh_m2", "mae_kwh_m2", "rmse_kwh", "mae_kwh"),
)


def error_decimals(unit: str, errors: Iterable[float]) -> int:
    """One decimal for W/m². Plants come in all sizes: three digits of the smallest error."""
    sizes = [error for error in errors if 0 < error < np.inf]
    if unit == GHI.unit or not sizes:
        return 1
    return int(np.clip(2 - np.floor(np.log10(min(sizes))), 1, MAX_DECIMALS))


def displays(unit: str, errors: Iterable[float]) -> dict[str, Display]:
    """`DISPLAYS` with enough decimals for `errors`, such as a table's RMSEs, in `unit`."""
    decimals = error_decimals(unit, errors)
    return DISPLAYS | {name: DISPLAYS[name]._replace(decimals=decimals) for name in IN_UNIT}


def quantity_text(unit: str) -> str:
    """What a table in `unit` holds, for an axis: `GHI (W/m²)` or `Power (kW)`."""
    label = TARGETS[unit].label
    return f"{label[0].upper()}{label[1:]} ({shown_unit(unit)})"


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


def thinned(count: int, limit: int) -> list[int]:
    """At most `limit` of `count` positions: the first, the last and an even stride between."""
    if count <= limit:
        return list(range(count))
    stride = -(-count // (limit - 1))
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
    if not metrics["n"].sum():
        return "No daylight to score."
    note = f"Errors are in {shown_unit(_unit(metrics))}."
    if "skill_nwp" in metrics and metrics["skill_nwp"].notna().any():
        note += " NWP is the raw weather forecast."
    return f"{score_lines(metrics, 'lead_minutes', 'Lead', lead_text)}\n{note}"


def score_lines(metrics: pd.DataFrame, by: str, heading: str, label: Callable[[Any], str]) -> str:
    """A line for some values of the column `by`, one for all, and one for each of several sites."""
    all_sites = (metrics["site"] == ALL).to_numpy()
    all_leads = (metrics[by].astype(str) == ALL).to_numpy()
    leads = np.flatnonzero(all_sites & ~all_leads & (metrics["n"] > 0).to_numpy())
    shown = [*leads[thinned(len(leads), MAX_LEADS)], *np.flatnonzero(all_sites & all_leads)]
    labels = [label(lead) for lead in metrics[by].iloc[shown]]
    if len(sites := np.flatnonzero(~all_sites & all_leads)) > 1:
        shown += list(sites)
        labels += [f"all at {site}" for site in metrics["site"].iloc[sites]]
    formats = displays(_unit(metrics), metrics["rmse"].iloc[shown])
    names = [name for name in ON_SCREEN if name in metrics and metrics[name].notna().any()]
    cells = [map(formats[name].text, metrics[name].iloc[shown]) for name in names]
    headings = [heading, *(formats[name].heading for name in names)]
    return aligned([headings, *zip(labels, *cells, strict=True)])


def _unit(metrics: pd.DataFrame) -> str:
    return str(metrics["unit"].iloc[0]) if "unit" in metrics else GHI.unit
