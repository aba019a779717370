"""Scores of daily energy totals, by site and by day ahead."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, TARGETS, shown_unit
from heliocast.evaluate.metrics import ALL, score_table
from heliocast.evaluate.summary import score_lines

KEYS = ("run", "model", "site", "days_ahead")
SCORES = ("n", "rmse", "mae", "mbe", "nrmse", "pinball", "coverage", "width")
ENERGY_UNITS = {unit: target.energy_unit for unit, target in TARGETS.items()}


def score_totals(totals: pd.DataFrame) -> pd.DataFrame:
    """A row of scores per run, model, site and day ahead, with pooled rows under `all`.

    Args:
        totals: The rows of `totals.parquet`. `days_ahead` is 0 for the day of the issue time and
            1 for the next. Days with no `observed` total are not scored.

    Returns:
        Errors in the row's `unit`, kWh or kWh/m². `nrmse` and `coverage` are fractions. Over
        several plants, `nrmse` takes each error as a share of that plant's mean total.
    """
    if missing := [name for name in ("forecast", "observed", "days_ahead") if name not in totals]:
        raise HeliocastError(f"A table of daily totals needs the columns {', '.join(missing)}.")
    columns = ["run", "model", "site", "forecast", "observed", *quantile_levels(totals)]
    table = totals.filter(columns).copy()  # in one block: pandas warns of a hundred
    table["lead_minutes"] = totals["days_ahead"]
    if "unit" in totals:
        units = {energy: unit for unit, energy in ENERGY_UNITS.items()}
        table["unit"] = totals["unit"].astype(str).replace(units)
    plants = table["site"] if "site" in table else np.zeros(len(table))
    table["peak"] = table["observed"].groupby(plants, observed=True).transform("mean")
    scores = score_table(table).rename(columns={"lead_minutes": "days_ahead"})
    return scores.filter([*KEYS, *SCORES]).assign(unit=scores["unit"].map(ENERGY_UNITS))


def day_text(days_ahead: object) -> str:
    """A day ahead as `today`, `tomorrow` or `in 2 days`."""
    return {ALL: ALL, "0": "today", "1": "tomorrow"}.get(str(days_ahead), f"in {days_ahead} days")


def totals_table(metrics: pd.DataFrame) -> str:
    """The on-screen table of `score_totals`'s rows for one run, or "" if no day was scored."""
    if metrics.empty or not metrics["n"].sum():
        return ""
    unit = metrics["unit"].iloc[0] if "unit" in metrics else GHI.energy_unit
    lines = score_lines(metrics, "days_ahead", "Daily total", day_text)
    return f"{lines}\nErrors are in {shown_unit(unit)} a day."
