"""Scores by site and lead. Each is a function of sums over rows, so pooling adds sums."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels

ALL = "all"
MAPE_FLOOR = 20.0  # W/m²
LOG_FLOOR = 1.0  # W/m²
DAY_MINUTES = 1440
CLOCK_CHANGE_MINUTES = 60
DEFAULT_NAMES = {"run": "forecast", "site": "site"}


def score_table(forecasts: pd.DataFrame) -> pd.DataFrame:
    """A row of scores per run, model, site and lead, with pooled rows under `all`.

    Only `forecast`, `observed` and a lead (`lead_minutes`, or `issue_time` and `end`) are needed.
    Errors are in W/m²; `nrmse`, `mape`, `skill` and `coverage` are fractions.
    """
    for name in ("forecast", "observed"):
        if name not in forecasts:
            raise HeliocastError(f"The forecast table has no column {name}. Add it.")
    run_codes, runs = _codes(forecasts, "run", DEFAULT_NAMES["run"])
    model_codes, models = _codes(forecasts, "model", "")
    pairs = run_codes * len(models) + model_codes
    tables = []
    for pair in pd.unique(pairs) if len(runs) * len(models) > 1 else [0]:
        rows = forecasts if len(runs) * len(models) == 1 else forecasts[pairs == pair]
        run, model = runs[pair // len(models)], models[pair % len(models)]
        tables.append(pd.DataFrame({"run": run, "model": model or run, **_score_run(rows)}))
    return pd.concat(tables, ignore_index=True)


def scored_rows(forecasts: pd.DataFrame) -> np.ndarray:
    """Which rows count: those marked `scored` that have a forecast and an observation."""
    rows = np.isfinite(numbers(forecasts, "forecast")) & np.isfinite(numbers(forecasts, "observed"))
    if "scored" in forecasts:
        rows &= forecasts["scored"].to_numpy(dtype=bool, na_value=False)
    return rows


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    return table[name].to_numpy(dtype=float, na_value=np.nan)


def daily_hours(forecasts: pd.DataFrame) -> np.ndarray | None:
    """The length of each interval in hours, if all of them are local days."""
    if forecasts.empty or not {"start", "end"} <= set(forecasts):
        return None
    shortest = (DAY_MINUTES - CLOCK_CHANGE_MINUTES) / 60
    if _minutes(forecasts.iloc[:1], "start")[0] / 60 < shortest:
        return None
    hours = _minutes(forecasts, "start") / 60
    return hours if hours.min() >= shortest else None


def nominal_leads(forecasts: pd.DataFrame) -> np.ndarray:
    """Leads in minutes. For local days, a lead across a clock change is still whole days."""
    if "lead_minutes" in forecasts:
        leads = numbers(forecasts, "lead_minutes")
    elif {"issue_time", "end"} <= set(forecasts):
        leads = _minutes(forecasts, "issue_time")
    else:
        raise HeliocastError("The forecast table needs lead_minutes, or issue_time and end.")
    if not np.isfinite(leads).all():
        raise HeliocastError("Some forecasts have no lead. Fill lead_minutes or drop those rows.")
    if daily_hours(forecasts) is None:
        return leads
    days = np.round(leads / DAY_MINUTES) * DAY_MINUTES
    return np.where(np.abs(leads - days) <= CLOCK_CHANGE_MINUTES, days, leads)


def pinball_loss(quantile: np.ndarray, observed: np.ndarray, level: float) -> np.ndarray:
    shortfall = observed - quantile
    return np.maximum(level * shortfall, (level - 1) * shortfall)


def row_terms(
    columns: Mapping[str, np.ndarray], hours: np.ndarray | None
) -> Iterator[tuple[str, np.ndarray]]:
    """What each scored row adds to each sum, one array at a time to spare memory."""
    forecast, observed = columns["forecast"], columns["observed"]
    error = forecast - observed
    yield "error", error
    yield "absolute", np.abs(error)
    yield "squared", error**2
    yield "observed", observed
    yield "bright", observed > MAPE_FLOOR
    yield "relative", np.abs(error) / np.maximum(observed, MAPE_FLOOR) * (observed > MAPE_FLOOR)
    log_ratio = np.log(np.maximum(forecast, LOG_FLOOR) / np.maximum(observed, LOG_FLOOR))
    yield "log_squared", log_ratio**2
    yield "log_absolute", np.abs(log_ratio)
    if "reference" in columns:
        yield "reference_squared", (columns["reference"] - observed) ** 2
    levels = {
        name: level
        for name, level in quantile_levels(columns).items()
        if not np.isnan(columns[name]).all() or not len(observed)
    }
    if levels:
        losses = (pinball_loss(columns[name], observed, level) for name, level in levels.items())
        yield "pinball", sum(losses, np.zeros(len(observed))) / len(levels)
    if len(levels) > 1:
        low, high = columns[next(iter(levels))], columns[next(reversed(levels))]
        yield (
            "covered",
            np.where(np.isnan(high - low), np.nan, (low <= observed) & (observed <= high)),
        )
        yield "width", high - low
    if hours is not None:
        energy = error * hours / 1000
        yield "energy", energy
        yield "energy_absolute", np.abs(energy)
        yield "energy_squared", energy**2


def scores_from_sums(sums: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The scores of groups of rows, from their counts `n` and their sums of `row_terms`."""
    mean = {name: ratio(total, sums["n"]) for name, total in sums.items()}
    rmse = np.sqrt(mean["squared"])
    scores = {
        "n": sums["n"].astype(int),
        "rmse": rmse,
        "mae": mean["absolute"],
        "mbe": mean["error"],
        "nrmse": ratio(rmse, mean["observed"]),
        "mape": ratio(sums["relative"], sums["bright"]),
        "skill": 1 - ratio(rmse, np.sqrt(mean.get("reference_squared", np.nan))),
        "lnq": mean["log_squared"],
        "lnq_r": mean["log_absolute"],
    }
    if "pinball" in mean:
        scores |= {"pinball": mean["pinball"], "crps": 2 * mean["pinball"]}
    if "covered" in mean:
        scores |= {"coverage": mean["covered"], "width": mean["width"]}
    if "energy" in mean:
        scores |= {
            "rmse_kwh_m2": np.sqrt(mean["energy_squared"]),
            "mae_kwh_m2": mean["energy_absolute"],
            "mbe_kwh_m2": mean["energy"],
        }
    return scores


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, and NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def plain_lead(minutes: float) -> int | float:
    return int(minutes) if minutes == int(minutes) else float(minutes)


def _score_run(forecasts: pd.DataFrame) -> dict[str, np.ndarray]:
    site_codes, sites = _codes(forecasts, "site", DEFAULT_NAMES["site"])
    if ALL in sites:
        raise HeliocastError(
            f"A site cannot be named {ALL}: that names the pooled rows. Rename it."
        )
    lead_codes, leads = pd.factorize(nominal_leads(forecasts), sort=True)
    rows = np.flatnonzero(scored_rows(forecasts))
    cells = (site_codes * len(leads) + lead_codes)[rows]

    def totals(weights: np.ndarray | None) -> np.ndarray:
        grid = np.zeros((len(sites) + 1, len(leads) + 1))
        shape = len(sites), len(leads)
        grid[:-1, :-1] = np.bincount(cells, weights, shape[0] * shape[1]).reshape(shape)
        grid[-1] = grid.sum(axis=0)
        grid[:, -1] = grid.sum(axis=1)
        return grid.ravel()

    names = ["forecast", "observed", "reference", *quantile_levels(forecasts)]
    columns = {name: numbers(forecasts, name)[rows] for name in names if name in forecasts}
    hours = daily_hours(forecasts)
    terms = row_terms(columns, None if hours is None else hours[rows])
    sums = {"n": totals(None)} | {name: totals(term) for name, term in terms}
    lead_labels = np.array([*map(plain_lead, leads), ALL], dtype=object)
    return {
        "site": np.repeat([*sites, ALL], len(lead_labels)),
        "lead_minutes": np.tile(lead_labels, len(sites) + 1),
        **scores_from_sums(sums),
    }


def _codes(table: pd.DataFrame, name: str, default: str) -> tuple[np.ndarray, list[str]]:
    """A text column as codes and the names that they stand for, in order of appearance."""
    if name not in table or table.empty:
        return np.zeros(len(table), dtype=np.intp), [default]
    codes, names = pd.factorize(table[name], use_na_sentinel=False)
    return codes, [default if pd.isna(name) else str(name) for name in names]


def _minutes(table: pd.DataFrame, since: str) -> np.ndarray:
    """Minutes from the column `since` to the interval's end."""
    end, begin = (table[name] for name in ("end", since))
    if end.dtype.kind != "M" or begin.dtype.kind != "M":
        end, begin = (pd.to_datetime(times, utc=True, format="ISO8601") for times in (end, begin))
    return pd.TimedeltaIndex(end - begin).to_numpy() / np.timedelta64(1, "m")
