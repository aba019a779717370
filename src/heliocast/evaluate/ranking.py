"""Ranking runs, for both a sweep and a report.

Runs that differ only in their site, test period and seed are one *entry*. This file pools an
entry's scores over its sites and periods, averages them over its seeds, and orders the entries.
"""

import csv
from collections.abc import Iterable, Mapping, Sequence
from math import nan
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.evaluate.formulas import ERROR_SUFFIXES
from heliocast.evaluate.metrics import ALL

Scores = dict[str, float]  # a row of metrics.csv: `n` and the scores, NaN where undefined

# The scores that runs can be ranked by, grouped by which value is best. Coverage and width are
# absent, since a very wide or a very narrow interval would win on one of them alone.
LOWEST = (
    *(score + suffix for score in ("rmse", "mae") for suffix in ERROR_SUFFIXES),
    *("nrmse", "mape", "lnq", "lnq_r", "pinball", "crps", "pinball_peak", "crps_peak"),
)
NEAREST_ZERO = tuple(f"mbe{suffix}" for suffix in ERROR_SUFFIXES)
HIGHEST = ("skill", "skill_nwp")
RANK_SCORES = (*LOWEST, *NEAREST_ZERO, *HIGHEST)

SPREAD = "_sd"  # the suffix of a score's standard deviation over seeds


def read_scores(folder: Path) -> dict[str, Scores]:
    """For each split in a run's `metrics.csv`, its scores over all sites and leads.

    Empty where the file cannot be read.
    """
    scores = {}
    try:
        with (folder / "metrics.csv").open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                if row["site"] == ALL and row["lead_minutes"] == ALL:
                    names = [name for name in ("n", *RANK_SCORES, "fallback") if name in row]
                    scores[row["split"]] = {name: float(row[name] or nan) for name in names}
    except (OSError, ValueError, KeyError, csv.Error):
        return {}
    return scores


def against_one_reference(runs: Sequence[Mapping[str, float]]) -> list[Scores]:
    """The scores of runs on the same rows, with every `skill` against the best of their references.

    Each run fits its own reference, and one with little training data fits a poor one, which would
    flatter its skill.
    """
    # Skill over several plants counts errors as shares of their peaks.
    name = "rmse_peak" if all(run.get("rmse_peak", nan) >= 0 for run in runs) else "rmse"
    errors = [run.get(name, nan) for run in runs]
    skills = [run.get("skill", nan) for run in runs]
    reference_errors = [
        error / (1 - skill) for error, skill in zip(errors, skills, strict=True) if skill < 1
    ]
    best = min((error for error in reference_errors if error > 0), default=None)
    if best is None:
        return [dict(run) for run in runs]
    return [{**run, "skill": 1 - error / best} for run, error in zip(runs, errors, strict=True)]


def pool_sites(sites: Sequence[Mapping[str, float]]) -> Scores:
    """The scores of several sites' rows together, from each site's own `n` and scores.

    Test periods are pooled in the same way.

    This is exact, except that `mape` and `skill_nwp` weight a site by all its scored rows, though
    they may rest on fewer. A score that a site lacks is NaN.
    """
    scored = [site for site in sites if site.get("n")]
    if not scored:
        return {"n": 0}
    if len(scored) == 1:
        return dict(scored[0])
    counts = np.array([site["n"] for site in scored])

    def by_site(score: str) -> np.ndarray:
        return np.array([site.get(score, nan) for site in scored])

    def mean(values: np.ndarray) -> float:
        return float(counts @ values / counts.sum())

    def root_mean_square(values: np.ndarray) -> np.floating:
        return np.sqrt(mean(values**2))

    # Skill and nrmse pool each plant's errors as shares of its peak, as they do in one run.
    rmse = by_site("rmse_peak")
    if not np.isfinite(rmse).all():
        rmse = by_site("rmse")

    pooled: Scores = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        for score in _all_keys(scored):
            values = by_site(score)
            if score == "n":
                pooled[score] = float(counts.sum())
            elif score.startswith("rmse"):
                pooled[score] = float(root_mean_square(values))
            elif score == "nrmse":
                mean_observed = rmse / values
                pooled[score] = float(root_mean_square(rmse) / mean(mean_observed))
            elif score in HIGHEST:
                reference_rmse = rmse / (1 - values)
                pooled[score] = float(1 - root_mean_square(rmse) / root_mean_square(reference_rmse))
            else:
                pooled[score] = mean(values)
    return pooled


def average_seeds(seeds: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Each score's mean over the seeds, and its sample standard deviation.

    A score is a number, or an array such as one value a lead. The deviation is under the score's
    name plus `SPREAD`, and is NaN for one seed.
    """
    averages: dict[str, Any] = {}
    for score in _all_keys(seeds):
        values = np.array(np.broadcast_arrays(*(seed.get(score, nan) for seed in seeds)), float)
        averages[score] = values.mean(axis=0)
        averages[score + SPREAD] = spread_over_seeds(values)
    return averages


def spread_over_seeds(values: np.ndarray) -> np.ndarray:
    """The sample standard deviation along the first axis. NaN for a single seed."""
    if len(values) == 1:
        return values[0] * nan
    return values.std(axis=0, ddof=1)


def _all_keys(mappings: Iterable[Mapping[str, Any]]) -> list[str]:
    """Every key that any of the mappings has, in order of appearance."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


def require_rank_score(score: object) -> str:
    """The value of `score.rank_by`, or an error if nothing can be ranked by it."""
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
    if score in NEAREST_ZERO:
        return abs(values)
    return values


def ranked(
    table: pd.DataFrame, score: str, column: str | None = None, last: Any = False
) -> pd.DataFrame:
    """The table's rows, best first, with a first column `rank`. The index is kept.

    Args:
        table: One row for each entry. With a column `unit`, each unit is ranked apart, from 1.
        score: One of `RANK_SCORES`, which decides the direction. Rows without it come last.
        column: The column that holds it, such as `validation_mae`. Default: `score`.
        last: A mask of the rows whose score is not comparable, which are put after the others.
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
