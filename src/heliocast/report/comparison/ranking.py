"""Every contender's scores by lead, with intervals and tests, and the leaderboard."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.formulas import ratio
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.significance import FEWEST_DAYS, DayBootstrap, diebold_mariano, holm
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import Contender
from heliocast.report.comparison.forecast_files import Columns

MOST_FEATURED = 8


class Judge:
    """Scores forecasts by lead. All see the same resampled days, so their intervals are paired."""

    def __init__(self, rows: CommonRows) -> None:
        self.rows = rows
        self._bootstrap = DayBootstrap(len(rows.dates))
        counts = rows.daily_totals(None)
        self._active = counts > 0
        self._resampled_counts = self._bootstrap.totals(counts)
        reference = rows.shared.get("reference", np.full(len(rows), np.nan))
        self._reference = rows.daily_losses(reference)
        self._resampled_reference = self._bootstrap.totals(self._reference)

    def by_lead(self, forecasts: Columns, losses: np.ndarray) -> Columns:
        scores = self.rows.scores(forecasts, self.rows.lead, len(self.rows.leads))
        resampled = self._bootstrap.totals(losses)
        enough = self._active.sum(axis=0) >= FEWEST_DAYS
        for name, values in (
            ("rmse", np.sqrt(ratio(resampled, self._resampled_counts))),
            ("skill", 1 - np.sqrt(ratio(resampled, self._resampled_reference))),
        ):
            bounds = np.where(enough, self._bootstrap.interval(values), np.nan)
            scores[f"{name}_low"], scores[f"{name}_high"] = bounds
        tests = [self.test(losses, self._reference, lead) for lead in range(len(enough))]
        scores["dm_reference"], scores["p_reference"] = np.transpose(tests)
        return {"lead_minutes": np.array(self.rows.lead_labels, dtype=object), **scores}

    def test(self, losses: np.ndarray, others: np.ndarray, lead: int) -> tuple[float, float]:
        days = self._active[:, lead]
        return diebold_mariano(losses[days, lead], others[days, lead])


def rank(contenders: Sequence[Contender], judge: Judge) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The leaderboard, lowest RMSE first, and the scores by lead in that order."""
    by_lead, entries, pooled_losses = [], [], []
    for contender in contenders:
        forecasts = judge.rows.forecasts(contender)
        losses = judge.rows.daily_losses(forecasts["forecast"])
        scores = judge.by_lead(forecasts, losses)
        levels = quantile_levels(forecasts)
        by_lead.append(pd.DataFrame({"run": contender.name, **scores}))
        pooled_losses.append(losses[:, -1].copy())
        entries.append(
            {
                "run": contender.name,
                "model": contender.model,
                **{name: values[-1] for name, values in scores.items() if name != "lead_minutes"},
                "nominal": np.ptp(list(levels.values())) if len(levels) > 1 else np.nan,
                "quantiles": " ".join(levels) or None,
                "fallback": forecasts["fallback"].mean() if "fallback" in forecasts else np.nan,
                "validation_rmse": contender.validation_rmse(),
                "path": contender.path,
            }
        )
    board = pd.DataFrame(entries).sort_values(["rmse", "run"])
    best, *others = (pooled_losses[place] for place in board.index)
    board["p_best"] = [np.nan, *(diebold_mariano(losses, best)[1] for losses in others)]
    board["p_reference_holm"] = holm(board["p_reference"].to_numpy())
    board.insert(0, "rank", range(1, len(board) + 1))
    leads = pd.concat([by_lead[place] for place in board.index], ignore_index=True)
    return board.reset_index(drop=True), leads


def validation_choice(board: pd.DataFrame) -> pd.Series | None:
    """The leaderboard's row that the validation scores would have picked from several."""
    if board["validation_rmse"].count() < 2:
        return None
    return board.iloc[int(np.nanargmin(board["validation_rmse"]))]


def featured_runs(board: pd.DataFrame) -> list[str]:
    """The few runs that the charts show, in the leaderboard's order."""
    choice = validation_choice(board)
    by_priority = [
        *board["run"][:2],
        *([] if choice is None else [choice["run"]]),
        *board["run"][board["quantiles"].notna()][:1],
        *board.drop_duplicates("model")["run"],
        *board["run"],
    ]
    chosen = list(dict.fromkeys(by_priority))[:MOST_FEATURED]
    return [run for run in board["run"] if run in chosen]


def pair_tests(losses: Mapping[str, np.ndarray], judge: Judge) -> pd.DataFrame:
    """Each pair of runs, over all leads and at each one."""
    labels = judge.rows.lead_labels
    counts = judge.rows.daily_totals(None).sum(axis=0)
    rmse = {run: np.sqrt(daily.sum(axis=0) / counts) for run, daily in losses.items()}
    return pd.DataFrame(
        [
            (
                run,
                other,
                labels[lead],
                rmse[run][lead] - rmse[other][lead],
                *judge.test(losses[run], losses[other], lead),
            )
            for lead in (labels.index(ALL), *range(len(labels) - 1))
            for run, other in combinations(losses, 2)
        ],
        columns=["run", "against", "lead_minutes", "rmse_difference", "dm", "p"],
    )
