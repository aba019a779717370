"""Scoring forecasts of daily energy, as in a run's `totals_metrics.csv`, and printing them."""

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.core.target import GHI, TARGETS, shown_unit
from heliocast.evaluate.metrics import ALL, score_table
from heliocast.evaluate.summary import score_lines

SCORES = ("rmse", "mae", "mbe", "nrmse", "pinball", "coverage", "width")
UNDER_WAY = "under_way"  # the `days_ahead` of today's totals that were issued after it began


def score_totals(totals: pd.DataFrame) -> pd.DataFrame:
    """A row of scores per run, model, site and day ahead, with pooled rows under `all`.

    Args:
        totals: The rows of `totals.parquet`. `days_ahead` is 0 for the day of the issue time and
            1 for the next. Days with no `observed` total are not scored. `whole` says whether all
            of the day lay within the horizon, which is false for today once it has begun. Where
            both kinds occur, totals that are not whole are left out of `all`. If today has both
            kinds, they are scored as `under_way`.

    Returns:
        Errors in the row's `unit`, kWh or kWh/m². `nrmse` and `coverage` are fractions. Over
        several plants, `nrmse` takes each error as a share of that plant's mean total.
    """
    missing = [name for name in ("forecast", "observed", "days_ahead") if name not in totals]
    if missing:
        raise HeliocastError(f"A table of daily totals needs the columns {', '.join(missing)}.")
    whole = totals["whole"].fillna(True).astype(bool) if "whole" in totals else None
    if whole is None or whole.all() or not whole.any():
        return _scores(totals)
    whole_days = _scores(totals[whole])
    begun = _scores(totals[~whole])
    begun = begun[begun["days_ahead"] != ALL]
    if (whole_days["days_ahead"] == 0).any():
        begun = begun.assign(days_ahead=begun["days_ahead"].replace({0: UNDER_WAY}))
    return pd.concat([whole_days, begun], ignore_index=True)


def _scores(totals: pd.DataFrame) -> pd.DataFrame:
    energy_units = {unit: target.energy_unit for unit, target in TARGETS.items()}

    # The totals are scored as a forecast table, in which the day ahead stands for the lead.
    columns = ["run", "model", "site", "forecast", "observed", *quantile_levels(totals)]
    # Without the copy, pandas warns that a frame with a hundred quantile columns is fragmented.
    table = totals.filter(columns).copy()
    table["lead_minutes"] = totals["days_ahead"]
    if "unit" in totals:
        rate_units = {energy: rate for rate, energy in energy_units.items()}
        table["unit"] = totals["unit"].astype(str).replace(rate_units)
    plants = table.get("site", np.zeros(len(table)))
    table["peak"] = table["observed"].groupby(plants, observed=True).transform("mean")

    scores = score_table(table).rename(columns={"lead_minutes": "days_ahead"})
    kept = ["run", "model", "site", "days_ahead", "n", *SCORES]
    return scores.filter(kept).assign(unit=scores["unit"].map(energy_units))


def totals_table(metrics: pd.DataFrame) -> str:
    """The on-screen table of `score_totals`'s rows for one run, or "" if no day was scored."""
    if metrics.empty or not metrics["n"].sum():
        return ""
    is_later = ~metrics["days_ahead"].astype(str).isin(["0", UNDER_WAY])
    today_first = metrics.iloc[np.argsort(is_later.to_numpy(), kind="stable")]
    lines = score_lines(today_first, "days_ahead", "Daily total", day_text)
    unit = metrics["unit"].iloc[0] if "unit" in metrics else GHI.energy_unit
    return f"{lines}\nErrors are in {shown_unit(unit)} a day."


def day_text(days_ahead: object) -> str:
    """A day ahead as `today`, `tomorrow`, `in 2 days` or `all`."""
    names = {ALL: ALL, "0": "today", UNDER_WAY: "today, under way", "1": "tomorrow"}
    return names.get(str(days_ahead), f"in {days_ahead} days")
