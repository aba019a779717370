"""The one ranking, of sweeps and of reports: pool the sites, average the seeds, and order."""

import csv
from collections.abc import Mapping, Sequence
from math import nan, sqrt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.evaluate.metrics import ALL

Scores = dict[str, float]  # a row of metrics.csv: `n` and the scores, NaN where undefined

SUFFIXES = ("", "_kwh_m2", "_kwh", "_peak")
LOWEST = (
    *(score + suffix for score in ("rmse", "mae") for suffix in SUFFIXES),
    *("nrmse", "mape", "lnq", "lnq_r", "pinball", "crps", "pinball_peak", "crps_peak"),
)
NEAREST_ZERO = tuple(f"mbe{suffix}" for suffix in SUFFIXES)
HIGHEST = ("skill", "skill_nwp")
# Coverage and width are absent: either one alone can be made as good as one likes.
RANK_SCORES = (*LOWEST, *NEAREST_ZERO, *HIGHEST)
SPREAD = "_sd"  # the suffix of a score's standard deviation over seeds


def require_rank_score(score: object) -> str:
    """The value of `score.rank_by`, checked."""
    if score not in RANK_SCORES:
        raise HeliocastError(
            f"score.rank_by={score} is not a score to rank by. "
            + did_you_mean(str(score), RANK_SCORES)
        )
    return str(score)


def as_loss(score: str, values: Any) -> Any:
    """A score's values (a number, an array or a series), turned so that lower is better."""
    if score in HIGHEST:
        return -values
    return abs(values) if score in NEAREST_ZERO else values


def read_scores(folder: Path) -> dict[str, Scores]:
    """For each split in a run's `metrics.csv`, its scores over all sites and leads.

    Empty where the file cannot be read.
    """
    try:
        with (folder / "metrics.csv").open(encoding="utf-8", newline="") as file:
            return {
                row["split"]: {
                    key: float(row[key] or nan) for key in ("n", *RANK_SCORES) if key in row
                }
                for row in csv.DictReader(file)
                if row["site"] == row["lead_minutes"] == ALL
            }
    except (OSError, ValueError, KeyError, csv.Error):
        return {}


def pool_sites(sites: Sequence[Mapping[str, float]]) -> Scores:
    """The scores of several sites' rows together, from each site's own `n` and scores.

    This is exact, except that `mape` and `skill_nwp` weight a site by all its scored rows, though
    they may rest on fewer. A score that a site lacks is NaN.
    """
    scored = [site for site in sites if site.get("n")]
    if len(scored) <= 1:
        return dict(scored[0]) if scored else {"n": 0}
    counts = np.array([site["n"] for site in scored])

    def column(score: str) -> np.ndarray:
        return np.array([site.get(score, nan) for site in scored])

    def mean(values: np.ndarray) -> float:
        return float(counts @ values / counts.sum())

    pooled: Scores = {"n": float(counts.sum())}
    # Ratios pool each plant's errors as shares of its peak, as they do in one run.
    rmse = column("rmse_peak" if np.isfinite(column("rmse_peak")).all() else "rmse")
    pooled_rmse = np.sqrt(mean(rmse**2))
    with np.errstate(divide="ignore", invalid="ignore"):
        for score in {key: None for site in scored for key in site if key != "n"}:
            values = column(score)
            if score.startswith("rmse"):
                pooled[score] = sqrt(mean(values**2))
            elif score == "nrmse":  # rmse / nrmse is a site's mean observation
                pooled[score] = float(pooled_rmse / mean(rmse / values))
            elif score in HIGHEST:  # rmse / (1 - skill) is the RMSE of a site's reference
                pooled[score] = float(1 - pooled_rmse / sqrt(mean((rmse / (1 - values)) ** 2)))
            else:
                pooled[score] = mean(values)
    return pooled


def average_seeds(seeds: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Each score's mean over the seeds, and its sample standard deviation.

    A score is a number, or an array such as one value a lead. The deviation is under the score's
    name plus `SPREAD`, and is NaN for one seed.
    """
    entry: dict[str, Any] = {}
    for score in {key: None for seed in seeds for key in seed}:
        values = np.array(np.broadcast_arrays(*(seed.get(score, nan) for seed in seeds)), float)
        mean = entry[score] = values.mean(axis=0)
        entry[score + SPREAD] = values.std(axis=0, ddof=1) if len(seeds) > 1 else mean * nan
    return entry


def ranked(
    table: pd.DataFrame, score: str, column: str | None = None, last: Any = False
) -> pd.DataFrame:
    """The table's rows, best first, with a first column `rank`. The index is kept.

    Args:
        table: A row an entry. With a column `unit`, each unit is ranked apart, from 1.
        score: One of `RANK_SCORES`, which decides the direction. Rows without it come last.
        column: The column that holds it, such as `validation_mae`. Default: `score`.
        last: True for the rows whose score does not compare, to put them after the others.
    """
    order = pd.DataFrame(index=table.index).assign(
        unit=table.get("unit", ""),
        last=last,
        loss=as_loss(score, table[column or score].astype(float)),
    )
    order = order.sort_values(["unit", "last", "loss"], kind="stable")
    result = table.loc[order.index]
    result.insert(0, "rank", order.groupby("unit").cumcount() + 1)
    return result
