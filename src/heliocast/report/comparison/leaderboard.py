"""Every entry's scores by lead, with intervals and tests, and the leaderboard."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError
from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.formulas import LOSS_TERMS, ratio
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import NEAREST_ZERO, RANK_SCORES, SPREAD, as_loss, ranked
from heliocast.evaluate.significance import LEVEL, MIN_DAYS, DayBootstrap, compare_seeds, holm
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.entries import Entry
from heliocast.report.comparison.forecast_files import Columns

MAX_FEATURED = 8
Sums = dict[str, np.ndarray]  # of `row_terms`, each of shape (seeds, days, leads + 1)


class Judge:
    """Scores forecasts by lead. All see the same resampled days, so their intervals are paired."""

    def __init__(self, rows: CommonRows, score: str) -> None:
        self.rows, self.score = rows, score
        self._bootstrap = DayBootstrap(len(rows.dates))
        counts = rows.daily_totals(None)
        self._active = counts > 0
        self._root_counts = self._resampled_roots(counts[None])
        self._reference = rows.reference_sums(rows.daily_totals)
        self._root_reference = self._resampled_roots(self._reference)

    def sums(self, seeds: Iterable[Columns]) -> Sums:
        by_seed = [self.rows.sums(forecasts, self.rows.daily_totals) for forecasts in seeds]
        names = [name for name in by_seed[0] if all(name in sums for sums in by_seed)]
        return {name: np.array([sums[name] for sums in by_seed]) for name in names}

    def scores(self, sums: Sums) -> Columns:
        """By lead and for all leads: each score's mean over the seeds, and then their spreads."""
        totals = {name: daily.sum(axis=1) for name, daily in sums.items()}
        by_seed = self.rows.scores_of(totals, self._reference.sum(axis=1))
        counts = by_seed.pop("n")
        means = {name: values.mean(axis=0) for name, values in by_seed.items()}
        spreads = {
            name + SPREAD: values.std(axis=0, ddof=1) if len(counts) > 1 else values[0] * np.nan
            for name, values in by_seed.items()
        }
        leads = np.array(self.rows.lead_labels, dtype=object)
        return {"lead_minutes": leads, "n": counts[0], **means, **spreads}

    def against_reference(self, sums: Sums) -> Columns:
        """The intervals of RMSE and skill, and the test of that skill, by lead."""
        enough = self._active.sum(axis=0) >= MIN_DAYS
        rmse = ratio(self._resampled_roots(sums["squared"]), self._root_counts)
        skill = 1 - ratio(self._resampled_roots(sums["squared_share"]), self._root_reference)
        found = {}
        for name, values in {"rmse": rmse, "skill": skill}.items():
            bounds = np.where(enough, self._bootstrap.interval(values), np.nan)
            found[f"{name}_low"], found[f"{name}_high"] = bounds
        tests = [
            self.test(sums["squared_share"], self._reference, lead) for lead in range(len(enough))
        ]
        found["dm_reference"], found["p_reference"] = np.transpose(tests)
        # A gain that the resampled days put in doubt is in doubt, whatever the test says.
        in_doubt = (found["skill_low"] <= 0) & (found["skill_high"] >= 0)
        floor = np.where(in_doubt, np.maximum(self._bootstrap.p_value(skill), LEVEL), 0)
        return found | {"p_reference_holm": np.maximum(found["p_reference"], floor)}

    def losses(self, sums: Sums) -> np.ndarray:
        """The daily losses behind the ranking's score. NaN for a run without that score."""
        losses = sums.get(LOSS_TERMS[self.score], sums["n"] * np.nan)
        if self.score in NEAREST_ZERO:
            return losses * np.sign(losses.sum(axis=(0, 1)))
        return losses

    def test(self, losses: np.ndarray, others: np.ndarray, lead: int) -> tuple[float, float]:
        days = self._active[:, lead]
        return compare_seeds(losses[:, days, lead], others[:, days, lead])

    def _resampled_roots(self, daily: np.ndarray) -> np.ndarray:
        """For each resample and lead, the root of the total, averaged over seeds."""
        return np.mean([np.sqrt(self._bootstrap.totals(seed)) for seed in daily], axis=0)


def score_entries(
    entries: Sequence[Entry], judge: Judge, reference: Entry | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The leaderboard, best first, and the scores by lead in that order."""
    by_lead, facts, pooled_losses = {}, {}, {}
    for entry in entries:
        sums, facts[entry.name] = _read(entry, judge)
        scores = judge.scores(sums) | judge.against_reference(sums)
        if entry is reference:  # it is not tested against itself
            for name in (
                "skill_low",
                "skill_high",
                "dm_reference",
                "p_reference",
                "p_reference_holm",
            ):
                scores[name] = scores[name] * np.nan
            scores["skill"] = np.zeros(len(scores["n"]))
        by_lead[entry.name] = pd.DataFrame({"run": entry.name, **scores, "seeds": len(entry.seeds)})
        pooled_losses[entry.name] = judge.losses(sums)[..., -1].copy()
    leads = _allow_for_many_runs(pd.concat(by_lead.values(), ignore_index=True))
    board = leads[leads["lead_minutes"] == ALL].drop(columns="lead_minutes")
    board = board.join(pd.DataFrame.from_dict(facts, orient="index"), on="run")
    board.insert(1, "model", board.pop("model"))
    _require_score(board, judge.score)
    board = ranked(board.sort_values("run"), judge.score).reset_index(drop=True)
    best, *others = (pooled_losses[run] for run in board["run"])
    board["p_best"] = [np.nan, *(compare_seeds(losses, best)[1] for losses in others)]
    places = leads["run"].map(board.set_index("run")["rank"])
    leads = leads.iloc[np.argsort(places, kind="stable")].reset_index(drop=True)
    board, leads = (_seeds_last(table.assign(unit=judge.rows.unit)) for table in (board, leads))
    return board, leads


def validation_scores(entries: Sequence[Entry], score: str) -> tuple[pd.DataFrame, bool]:
    """Each entry's validation RMSE and `score`, and whether all are from the same rows."""
    found = {entry.name: entry.validation() for entry in entries}
    table = pd.DataFrame(
        {
            f"validation_{name}": {run: each.get(name, np.nan) for run, (each, _) in found.items()}
            for name in ("rmse", score)
        }
    )
    return table, len({rows for _, rows in found.values() if rows}) <= 1


def validation_choice(board: pd.DataFrame, score: str) -> pd.Series | None:
    """The leaderboard's row that the validation scores would have picked from several."""
    scores = board[f"validation_{score}"]
    return board.loc[as_loss(score, scores).idxmin()] if scores.count() > 1 else None


def featured_runs(board: pd.DataFrame, wanted: Sequence[str]) -> list[str]:
    """The few runs that the charts show, in the leaderboard's order."""
    by_priority = [
        *board["run"][:2],
        *wanted,
        *board["run"][board["quantiles"].notna()][:1],
        *board.drop_duplicates("model")["run"],
        *board["run"],
    ]
    chosen = list(dict.fromkeys(by_priority))[:MAX_FEATURED]
    return [run for run in board["run"] if run in chosen]


def pair_tests(losses: Mapping[str, np.ndarray], leads: pd.DataFrame, judge: Judge) -> pd.DataFrame:
    """Each pair of runs, over all leads and at each one, by the ranking's score."""
    labels = judge.rows.lead_labels
    names = list(dict.fromkeys(["rmse", judge.score]))
    scores = {run: leads.loc[leads["run"] == run, names].to_numpy() for run in losses}
    return pd.DataFrame(
        [
            (
                run,
                other,
                labels[lead],
                *(scores[run][lead] - scores[other][lead]),
                *judge.test(losses[run], losses[other], lead),
            )
            for lead in (labels.index(ALL), *range(len(labels) - 1))
            for run, other in combinations(losses, 2)
        ],
        columns=["run", "against", "lead_minutes", *(f"{n}_difference" for n in names), "dm", "p"],
    )


def run_by_lead(leads: pd.DataFrame, score: str) -> pd.DataFrame:
    """A row a run, and a column of `score` for each lead, named by its minutes."""
    runs = leads.drop_duplicates("run")[["run", "seeds"]].reset_index(drop=True)
    labels = leads["lead_minutes"].unique()
    parts = [
        pd.DataFrame(
            leads[score + end].to_numpy().reshape(len(runs), len(labels)),
            columns=[f"{label}{end}" for label in labels],
        )
        for end in ("", SPREAD)
    ]
    return pd.concat([runs.assign(score=score), *parts], axis="columns")


def _read(entry: Entry, judge: Judge) -> tuple[Sums, dict[str, object]]:
    """An entry's daily sums, and what the leaderboard says of it besides scores."""
    levels: dict[str, float] = {}
    fallbacks = []

    def load() -> Iterable[Columns]:
        for seed in entry.seeds:
            forecasts = judge.rows.forecasts(seed)
            levels.update(quantile_levels(forecasts))
            fallbacks.append(np.mean(forecasts.get("fallback", np.nan)))
            yield forecasts

    return judge.sums(load()), {
        "model": entry.model,
        "nominal": np.ptp(list(levels.values())) if len(levels) > 1 else np.nan,
        "quantiles": " ".join(levels) or None,
        "fallback": np.mean(fallbacks),
        "path": entry.path,
    }


def _allow_for_many_runs(leads: pd.DataFrame) -> pd.DataFrame:
    """Adjust each lead's tests for the number of runs, and let no interval claim more than they."""
    by_lead = leads.groupby("lead_minutes", sort=False)["p_reference_holm"]
    adjusted = by_lead.transform(lambda p_values: holm(p_values.to_numpy()))
    in_doubt = adjusted >= LEVEL
    return leads.assign(
        p_reference_holm=adjusted,
        skill_low=leads["skill_low"].mask(in_doubt & (leads["skill_low"] > 0), 0),
        skill_high=leads["skill_high"].mask(in_doubt & (leads["skill_high"] < 0), 0),
    )


def _require_score(board: pd.DataFrame, score: str) -> None:
    known = [name for name in RANK_SCORES if name in board and board[name].notna().any()]
    if score not in known:
        raise HeliocastError(
            f"These runs have no {score} to rank by. Set score.rank_by to one of "
            f"{', '.join(known)}."
        )


def _seeds_last(table: pd.DataFrame) -> pd.DataFrame:
    return table[sorted(table.columns, key=lambda name: (name.endswith(SPREAD), name == "seeds"))]
