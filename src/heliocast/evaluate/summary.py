"""Scores as people read them: headings, rounding, and the tables that `train` prints."""

from collections.abc import Callable, Iterable, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.target import GHI, TARGETS, shown_unit
from heliocast.evaluate.metrics import ALL, DAY_MINUTES

MAX_LEADS_SHOWN = 12
MAX_DECIMALS = 5
NOTABLE_FALLBACK = 0.05  # from this share of fallback rows on, a note goes with the scores
MAX_PLAIN_NUMBER = 1e9  # larger ones are shown as 1.0e+09


class Display(NamedTuple):
    """How a column of numbers is shown. A `factor` of 100 turns fractions into percentages."""

    heading: str
    decimals: int = 1
    factor: int = 1

    def text(self, value: float) -> str:
        if pd.isna(value):
            return "-"
        value *= self.factor
        if abs(value) >= MAX_PLAIN_NUMBER:
            return f"{value:.1e}"
        return f"{value:z,.{self.decimals}f}"


DISPLAYS = {
    "n": Display("n", decimals=0),
    "rmse": Display("RMSE"),
    "mae": Display("MAE"),
    "mbe": Display("Bias"),
    "rmse_peak": Display("RMSE % peak", decimals=2, factor=100),
    "rmse_peak_metered": Display("All metered rows", decimals=2, factor=100),
    "mae_peak": Display("MAE % peak", decimals=2, factor=100),
    "mbe_peak": Display("Bias % peak", decimals=2, factor=100),
    "nrmse": Display("rRMSE %", factor=100),
    "mape": Display("MAPE %", factor=100),
    "lnq": Display("LNQ", decimals=3),
    "lnq_r": Display("LNQ-R", decimals=3),
    "skill": Display("Skill %", factor=100),
    "skill_nwp": Display("Skill vs NWP %", factor=100),
    "coverage": Display("Coverage %", factor=100),
    "width": Display("Width"),
    "fallback": Display("Fallback %", factor=100),
    "pinball": Display("Pinball"),
    "crps": Display("CRPS"),
    "pinball_peak": Display("Pinball % peak", decimals=2, factor=100),
    "crps_peak": Display("CRPS % peak", decimals=2, factor=100),
    "rmse_kwh_m2": Display("RMSE kWh/m²", decimals=3),
    "mae_kwh_m2": Display("MAE kWh/m²", decimals=3),
    "mbe_kwh_m2": Display("Bias kWh/m²", decimals=3),
    "rmse_kwh": Display("RMSE kWh", decimals=2),
    "mae_kwh": Display("MAE kWh", decimals=2),
    "mbe_kwh": Display("Bias kWh", decimals=2),
}
# The scores that are in the table's own unit, W/m² or kW.
IN_UNIT = ("rmse", "mae", "mbe", "width", "pinball", "crps")
# The scores that `train` prints, where a run has them.
ON_SCREEN = (
    *("n", "rmse", "mae", "mbe", "rmse_peak", "rmse_peak_metered", "nrmse", "mape", "skill"),
    *("skill_nwp", "coverage", "pinball", "rmse_kwh_m2", "mae_kwh_m2", "rmse_kwh", "mae_kwh"),
)


def lead_table(metrics: pd.DataFrame) -> str:
    """The on-screen table of `score_table`'s rows for one run and one split."""
    if not metrics["n"].sum():
        return "No daylight to score."
    note = f"Errors are in {shown_unit(_unit(metrics))}."
    if "skill_nwp" in metrics and metrics["skill_nwp"].notna().any():
        note += " NWP is the raw weather forecast."
    if metered := metered_note(metrics):
        note += f"\n{metered}"
    if fallback := fallback_note(metrics):
        note += f"\n{fallback}"
    return f"{score_lines(metrics, 'lead_minutes', 'Lead', lead_text)}\n{note}"


def importance_table(importance: pd.DataFrame, metrics: pd.DataFrame) -> str:
    """The on-screen table of a run's `importance.csv`, over all leads."""
    unit = _unit(metrics)
    display = displays(unit, metrics["rmse"])["rmse"]
    pooled = importance[importance["lead_minutes"] == ALL]
    rows = zip(pooled["input"], map(display.text, pooled["rmse_increase"]), strict=True)
    return aligned([("Shuffled input", f"Rise of the validation RMSE, {shown_unit(unit)}"), *rows])


def metered_note(metrics: pd.DataFrame) -> str:
    """A sentence on a plant's RMSE with its outages included, or "" if there is no such score."""
    if "n_metered" not in metrics or not metrics["n_metered"].any():
        return ""
    pooled = metrics[(metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)]
    left_out = int((pooled["n_metered"] - pooled["n"]).max())
    note = '"All metered rows" is the RMSE in % of the peak with outages and changes included'
    if left_out <= 0:
        return f"{note}. No row is left out for them."
    return f"{note}: {left_out:,} more rows. score.flagged=true counts them in every score."


def fallback_note(metrics: pd.DataFrame) -> str:
    """A sentence on the share of fallback rows in one run and split, or "" if they are few."""
    if "fallback" not in metrics:
        return ""
    pooled = metrics[(metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)]
    share = pooled["fallback"].max()
    if not share >= NOTABLE_FALLBACK:
        return ""
    return (
        f"On {100 * share:.0f} % of the scored rows the model lacked an input or had no answer, "
        "so these scores are partly those of its fallback."
    )


def score_lines(
    metrics: pd.DataFrame, lead_column: str, heading: str, label_of: Callable[[Any], str]
) -> str:
    """A line for each of some leads, one for all leads, and one for each of several sites."""
    pools_sites = metrics["site"] == ALL
    pools_leads = metrics[lead_column].astype(str) == ALL
    leads = metrics[pools_sites & ~pools_leads & (metrics["n"] > 0)]
    shown = pd.concat(
        [leads.iloc[thinned(len(leads), MAX_LEADS_SHOWN)], metrics[pools_sites & pools_leads]]
    )
    labels = [label_of(lead) for lead in shown[lead_column]]
    sites = metrics[~pools_sites & pools_leads]
    if len(sites) > 1:
        shown = pd.concat([shown, sites])
        labels += [f"all at {site}" for site in sites["site"]]

    formats = displays(_unit(metrics), shown["rmse"])
    scores = [name for name in ON_SCREEN if name in metrics and metrics[name].notna().any()]
    headings = [heading, *(formats[name].heading for name in scores)]
    columns = [map(formats[name].text, shown[name]) for name in scores]
    return aligned([headings, *zip(labels, *columns, strict=True)])


def _unit(metrics: pd.DataFrame) -> str:
    return str(metrics["unit"].iloc[0]) if "unit" in metrics else GHI.unit


def displays(unit: str, errors: Iterable[float]) -> dict[str, Display]:
    """`DISPLAYS` with enough decimals for `errors`, such as a table's RMSEs, in `unit`."""
    decimals = error_decimals(unit, errors)
    return DISPLAYS | {name: DISPLAYS[name]._replace(decimals=decimals) for name in IN_UNIT}


def error_decimals(unit: str, errors: Iterable[float]) -> int:
    """The decimals to show: one for W/m², and else enough for three digits of the least error."""
    sizes = [error for error in errors if 0 < error < np.inf]
    if unit == GHI.unit or not sizes:
        return 1
    magnitude = np.floor(np.log10(min(sizes)))
    return int(np.clip(2 - magnitude, 1, MAX_DECIMALS))


def quantity_text(unit: str) -> str:
    """What a table in `unit` holds, for an axis: `GHI (W/m²)` or `Power (kW)`."""
    label = TARGETS[unit].label
    return f"{label[0].upper()}{label[1:]} ({shown_unit(unit)})"


def lead_text(minutes: Any) -> str:
    """A lead as `15 min`, `1 h`, `1 h 30 min`, `2 d` or `all`."""
    if isinstance(minutes, str) and minutes == ALL:
        return ALL
    minutes = float(minutes)
    if minutes and minutes % DAY_MINUTES == 0:
        return f"{minutes / DAY_MINUTES:g} d"
    if minutes < 60:
        return f"{minutes:g} min"
    hours, rest = divmod(minutes, 60)
    if rest:
        return f"{hours:g} h {rest:g} min"
    return f"{hours:g} h"


def lead_span(shortest: float, longest: float) -> str:
    """Leads in minutes as `15 min to 3 h`, or as `1 d` where there is only one."""
    if lead_text(shortest) == lead_text(longest):
        return lead_text(shortest)
    return f"{lead_text(shortest)} to {lead_text(longest)}"


def thinned(count: int, limit: int) -> list[int]:
    """At most `limit` of `count` positions: the first, the last and an even stride between."""
    if count <= limit:
        return list(range(count))
    stride = ceil(count / (limit - 1))
    return sorted({0, *range(stride - 1, count, stride), count - 1})


def aligned(rows: Iterable[Sequence[str]], text_columns: int = 1) -> str:
    """Rows of cells as lines, with the first `text_columns` flush left and the rest flush right."""
    rows = list(rows)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)
