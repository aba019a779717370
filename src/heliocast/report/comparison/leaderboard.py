"""The report's leaderboard: each entry's scores by lead, with intervals and tests of chance.

An *entry* is one method, with one or more seeds. `choose_score` and `choose_reference` settle what
the entries are ranked by and measured against. `score_entries` then scores and ranks them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.quantiles import quantile_levels
from heliocast.evaluate.formulas import LOSS_TERMS, ratio
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import (
    NEAREST_ZERO,
    RANK_SCORES,
    SPREAD,
    Scores,
    against_one_reference,
    as_loss,
    average_seeds,
    pool_sites,
    ranked,
    spread_over_seeds,
)
from heliocast.evaluate.significance import LEVEL, MIN_DAYS, DayBootstrap, compare_seeds, holm
from heliocast.report.comparison.common_rows import CommonRows, Group, scores_with_skill
from heliocast.report.comparison.contenders import Entry, entries_named, listed, one_line
from heliocast.report.comparison.forecast_files import Columns

DEFAULT_SCORE = "rmse"
CLIPER = "CLIPER"
MAX_FEATURED = 8  # entries in the charts
# The columns that set an entry against the reference.
REFERENCE_TESTS = ("skill_low", "skill_high", "dm_reference", "p_reference", "p_reference_holm")

# An entry's sums of each of `row_terms`, of shape (seeds, days, leads + 1).
DailySums = dict[str, np.ndarray]


class Reference(NamedTuple):
    """What skill is measured against.

    Attributes:
        forecasts: Its forecast of the common rows, once for each seed.
        entry: Its row of the leaderboard, or None if it is a column of the forecast tables.
    """

    name: str
    forecasts: list[np.ndarray]
    entry: Entry | None = None


def choose_score(
    requested: str | None, entries: Sequence[Entry], rows: CommonRows, notes: list[str]
) -> str:
    """The score to rank by: the one `requested`, or else the runs' own. It may add to `notes`."""
    if requested:
        return requested
    scores = [score for score in _runs_values(entries, "score.rank_by") if score in RANK_SCORES]
    score = scores[0] if len(scores) == 1 else DEFAULT_SCORE
    if len(scores) > 1:
        notes.append(
            f"The runs rank by different scores ({listed(scores)}), so this report ranks by "
            f"{DEFAULT_SCORE}. Choose one with score.rank_by."
        )
    if rows.several_plants and f"{score}_peak" in RANK_SCORES:
        notes.append(
            "Errors are shares of each plant's peak, so that all plants count alike. To rank in "
            f"kW, where the largest dominates, give the report score.rank_by={score}."
        )
        return f"{score}_peak"
    return score


def choose_reference(
    requested: str | None,
    entries: Sequence[Entry],
    group: Group,
    rows: CommonRows,
    notes: list[str],
) -> Reference | None:
    """The reference: the one `requested`, the runs' own, or else the tables' column `reference`.

    None if there is none of these. It may add to `notes`.
    """
    wanted = requested
    if not requested:
        own = _runs_values(entries, "score.reference")
        if len(own) == 1:
            wanted = own[0]
        elif own:
            notes.append(f"The runs name different references ({listed(own)}). Set reference=.")

    if wanted:
        if reference := _named_reference(wanted, entries, rows, notes):
            return reference
        names_the_column = wanted.upper() == CLIPER and group.reference_from is not None
        if requested and not names_the_column:
            raise HeliocastError(
                f"reference={requested} is none of the compared runs. Give a run's name, its model "
                f"or its folder. {did_you_mean(requested, [entry.name for entry in entries])}"
            )
        if not names_the_column:
            notes.append(f"The runs' own reference, {wanted}, is not among them. Add it to runs=.")

    if group.reference_from is None:
        notes.append("No table has a reference forecast. Set reference=, or add a Heliocast run.")
        return None
    if "reference" in group.differing:
        notes.append(
            "The runs' reference forecasts differ, as their training data or clear sky do. "
            f"Skill is against the best one, that of {group.reference_from.name}."
        )
    # A run of the reference's own model is the reference, and not a rival to it.
    for entry in entries:
        if all(seed.name in group.like_reference for seed in entry.seeds):
            twin = _as_reference(entry, rows)
            column = rows.shared["reference"]
            if all(group.is_same_forecast(forecast, column) for forecast in twin.forecasts):
                return twin
    name = CLIPER if group.reference_from.runs[0].has_folder else "the reference"
    return Reference(_unused_name(name, entries), [rows.shared["reference"]])


def _runs_values(entries: Sequence[Entry], key: str) -> list[str]:
    """The different values that the runs were given for a key such as `score.rank_by`."""
    values = [run.record.get("settings", {}).get(key) for entry in entries for run in entry.runs]
    return list(dict.fromkeys(one_line(value) for value in values if value is not None))


def _named_reference(
    text: str, entries: Sequence[Entry], rows: CommonRows, notes: list[str]
) -> Reference | None:
    """The best of the entries that `text` names or, for `nwp`, the raw weather forecast."""

    def squared_error(reference: Reference) -> float:
        return float(np.mean(((np.array(reference.forecasts) - rows.observed) / rows.peak) ** 2))

    named = entries_named(text, entries)
    if named:
        best = min((_as_reference(entry, rows) for entry in named), key=squared_error)
        if len(named) > 1:
            notes.append(
                f"{len(named):,} runs match {text}. The reference is the best, {best.name}."
            )
        return best
    if text == "nwp" and "nwp" in rows.shared:
        if np.isnan(rows.shared["nwp"]).any():
            raise HeliocastError(
                "The weather forecast is missing on some rows, so it cannot be the reference. "
                "Add a run of model=nwp to runs=, or read the column skill_nwp."
            )
        return Reference(_unused_name("NWP", entries), [rows.shared["nwp"]])
    return None


def _as_reference(entry: Entry, rows: CommonRows) -> Reference:
    return Reference(entry.name, [rows.forecasts(seed)["forecast"] for seed in entry.seeds], entry)


def _unused_name(name: str, entries: Sequence[Entry]) -> str:
    while any(entry.name == name for entry in entries):
        name += "'"
    return name


class LeadScorer:
    """Scores and tests forecasts of the common rows, at each lead and then for all leads.

    Every entry sees the same resampled days, so their intervals are paired.

    Args:
        rows: With their `references` set.
        score: The score that ranks, by whose loss entries are tested against each other.
    """

    def __init__(self, rows: CommonRows, score: str) -> None:
        self.rows = rows
        self.score = score
        # Whether the test between entries is by the same loss as the test against the reference.
        same_loss = ["squared_share", "squared_peak"]
        if not rows.several_plants:
            same_loss.append("squared")
        self.ranks_like_skill = LOSS_TERMS[score] in same_loss
        self._bootstrap = DayBootstrap(len(rows.dates))
        counts = rows.add_up_by_day(None)
        self._has_rows = counts > 0
        self._reference_losses = rows.reference_sums(rows.add_up_by_day)
        self._root_counts = self._resampled_roots(counts[None])
        self._root_reference = self._resampled_roots(self._reference_losses)

    def daily_sums(self, seeds: Iterable[Columns]) -> DailySums:
        """Reduce each seed's forecasts to the sums that the other methods take."""
        by_seed = [self.rows.sums(forecasts, self.rows.add_up_by_day) for forecasts in seeds]
        names = [name for name in by_seed[0] if all(name in sums for sums in by_seed)]
        return {name: np.array([sums[name] for sums in by_seed]) for name in names}

    def scores(self, sums: DailySums) -> Columns:
        """Each score's mean over the seeds, and then their standard deviations."""
        totals = {name: daily.sum(axis=1) for name, daily in sums.items()}
        by_seed = scores_with_skill(totals, self._reference_losses.sum(axis=1))
        counts = by_seed.pop("n")
        fallback = by_seed.pop("fallback", np.full(counts.shape, np.nan))
        return {
            "lead_minutes": np.array(self.rows.lead_labels, dtype=object),
            "n": counts[0],
            **{name: values.mean(axis=0) for name, values in by_seed.items()},
            **{name + SPREAD: spread_over_seeds(values) for name, values in by_seed.items()},
            "fallback": fallback.mean(axis=0),
        }

    def intervals_and_tests(self, sums: DailySums) -> Columns:
        """The 95 % intervals of RMSE and skill, and the test of that skill.

        `p_reference_holm` is still to be adjusted for the number of entries.
        """
        has_enough_days = self._has_rows.sum(axis=0) >= MIN_DAYS
        losses = sums["squared_share"]
        resampled = {
            "rmse": ratio(self._resampled_roots(sums["squared"]), self._root_counts),
            "skill": 1 - ratio(self._resampled_roots(losses), self._root_reference),
        }
        if self.rows.several_plants:
            resampled["rmse_peak"] = ratio(self._resampled_roots(losses), self._root_counts)
        columns = {}
        for name, values in resampled.items():
            low, high = np.where(has_enough_days, self._bootstrap.interval(values), np.nan)
            columns[f"{name}_low"] = low
            columns[f"{name}_high"] = high

        leads = range(len(self.rows.lead_labels))
        tests = [self.test(losses, self._reference_losses, lead) for lead in leads]
        statistics, p_values = np.transpose(tests)
        # Where the skill's interval includes zero, the p-value is raised to at least `LEVEL`.
        interval_holds_zero = (columns["skill_low"] <= 0) & (columns["skill_high"] >= 0)
        p_of_interval = np.maximum(self._bootstrap.p_value(resampled["skill"]), LEVEL)
        cautious = np.where(interval_holds_zero, np.maximum(p_values, p_of_interval), p_values)
        columns["dm_reference"] = statistics
        columns["p_reference"] = p_values
        columns["p_reference_holm"] = cautious
        return columns

    def losses(self, sums: DailySums) -> np.ndarray:
        """The daily losses behind the score that ranks. NaN for an entry without that score."""
        term = LOSS_TERMS[self.score]
        if term not in sums:
            return np.full(sums["n"].shape, np.nan)
        if self.score in NEAREST_ZERO:  # a bias counts by its size
            return sums[term] * np.sign(sums[term].sum(axis=(0, 1)))
        return sums[term]

    def test(self, losses: np.ndarray, others: np.ndarray, lead: int) -> tuple[float, float]:
        """The Diebold-Mariano statistic and p-value at one position of `rows.lead_labels`."""
        days = self._has_rows[:, lead]
        return compare_seeds(losses[:, days, lead], others[:, days, lead])

    def _resampled_roots(self, daily: np.ndarray) -> np.ndarray:
        """For each resample and lead, the root of the total, averaged over seeds."""
        return np.mean([np.sqrt(self._bootstrap.totals(seed)) for seed in daily], axis=0)


def score_entries(
    entries: Sequence[Entry], scorer: LeadScorer, reference: Entry | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Score and rank the entries.

    Returns:
        The leaderboard, with a row for each entry, best first. And a table in the same order with
        a row for each entry and lead.
    """
    tables = []
    facts = {}
    pooled_losses = {}
    for entry in entries:
        sums, facts[entry.name] = _read_entry(entry, scorer)
        scores = scorer.scores(sums) | scorer.intervals_and_tests(sums)
        table = pd.DataFrame({"run": entry.name, **scores, "seeds": len(entry.seeds)})
        if entry is reference:  # it is not tested against itself
            table[list(REFERENCE_TESTS)] = np.nan
            table["skill"] = 0.0
        tables.append(table)
        pooled_losses[entry.name] = scorer.losses(sums)[..., -1].copy()  # over all leads
    leads = _allow_for_many_entries(pd.concat(tables, ignore_index=True))

    board = leads[leads["lead_minutes"] == ALL].drop(columns="lead_minutes")
    board = board.join(pd.DataFrame.from_dict(facts, orient="index"), on="run")
    board.insert(1, "model", board.pop("model"))
    board.insert(board.shape[1] - 2, "fallback", board.pop("fallback"))  # just before the path
    _require_score(board, scorer.score)
    board = ranked(board.sort_values("run"), scorer.score).reset_index(drop=True)
    best, *others = (pooled_losses[run] for run in board["run"])
    board["p_best"] = [np.nan, *(compare_seeds(losses, best)[1] for losses in others)]
    if reference and scorer.ranks_like_skill:
        # A pair with the reference has been tested already, and keeps that one p-value.
        if board["run"][0] == reference.name:
            board["p_best"] = board["p_reference_holm"]
        else:
            board.loc[board["run"] == reference.name, "p_best"] = board["p_reference_holm"][0]

    ranks = leads["run"].map(board.set_index("run")["rank"])
    leads = leads.iloc[np.argsort(ranks, kind="stable")].reset_index(drop=True)
    unit = scorer.rows.unit
    return _seed_columns_last(board.assign(unit=unit)), _seed_columns_last(leads.assign(unit=unit))


def _read_entry(entry: Entry, scorer: LeadScorer) -> tuple[DailySums, dict[str, object]]:
    """An entry's daily sums, and the leaderboard's columns about it that are not scores."""
    levels: dict[str, float] = {}

    def each_seed() -> Iterable[Columns]:  # one at a time, to spare memory
        for seed in entry.seeds:
            forecasts = scorer.rows.forecasts(seed)
            levels.update(quantile_levels(forecasts))
            yield forecasts

    sums = scorer.daily_sums(each_seed())
    return sums, {
        "model": entry.model,
        "nominal": np.ptp(list(levels.values())) if len(levels) > 1 else np.nan,
        "quantiles": " ".join(levels) or None,
        "path": entry.path,
    }


def _allow_for_many_entries(leads: pd.DataFrame) -> pd.DataFrame:
    """Apply Holm's adjustment at each lead. Widen an insignificant skill's interval to zero."""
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


def _seed_columns_last(table: pd.DataFrame) -> pd.DataFrame:
    spreads = [name for name in table.columns if name.endswith(SPREAD)]
    others = [name for name in table.columns if name not in ("seeds", *spreads)]
    return table[[*others, "seeds", *spreads]]


def validation_scores(entries: Sequence[Entry], score: str) -> tuple[pd.DataFrame, bool]:
    """The scores that the runs themselves recorded on their validation periods.

    Returns:
        A row for each entry, with its validation RMSE and `score`, pooled over sites and averaged
        over seeds. And whether all entries were validated on the same rows.
    """
    runs = [run for entry in entries for run in entry.runs]
    on_same_rows: dict[tuple, dict[Path, Scores]] = defaultdict(dict)
    for run in runs:
        recorded = run.validation_scores()
        if recorded.get("n"):
            rows = (str(run.record.get("validation_rows")), recorded["n"], run.sites)
            on_same_rows[rows][run.path] = recorded
    scores_of_run: dict[Path, Scores] = {}
    rows_of_run = {}
    for rows, by_path in on_same_rows.items():
        scores_of_run.update(zip(by_path, against_one_reference([*by_path.values()]), strict=True))
        rows_of_run.update(dict.fromkeys(by_path, rows))

    scores = {}
    row_sets = set()
    for entry in entries:
        if all(run.path in scores_of_run for run in entry.runs):
            by_seed = [[scores_of_run[run.path] for run in seed.runs] for seed in entry.seeds]
            scores[entry.name] = average_seeds([pool_sites(parts) for parts in by_seed])
            row_sets.add(frozenset(rows_of_run[run.path] for run in entry.seeds[0].runs))

    table = pd.DataFrame(index=[entry.name for entry in entries])
    for name in ("rmse", score):
        table[f"validation_{name}"] = [scores.get(run, {}).get(name, np.nan) for run in table.index]
    return table, len(row_sets) <= 1


def validation_choice(board: pd.DataFrame, score: str) -> pd.Series | None:
    """The leaderboard's row that validation would have picked, if there were several to pick."""
    scores = board[f"validation_{score}"]
    if scores.count() < 2:
        return None
    return board.loc[as_loss(score, scores).idxmin()]


def featured_runs(board: pd.DataFrame, wanted: Sequence[str]) -> list[str]:
    """The few entries that the charts show, in the leaderboard's order."""
    leaders = board["run"][:2]
    best_with_quantiles = board["run"][board["quantiles"].notna()][:1]
    best_of_each_model = board.drop_duplicates("model")["run"]
    by_priority = [*leaders, *wanted, *best_with_quantiles, *best_of_each_model, *board["run"]]
    chosen = list(dict.fromkeys(by_priority))[:MAX_FEATURED]
    return [run for run in board["run"] if run in chosen]


def pair_tests(
    losses: Mapping[str, np.ndarray], leads: pd.DataFrame, scorer: LeadScorer, reference: str | None
) -> pd.DataFrame:
    """Test each pair of entries by the score that ranks, over all leads and then at each one.

    Args:
        losses: `LeadScorer.losses` of each entry to test, by name.
        leads: The table by entry and lead that `score_entries` gives.
        reference: Its name. A pair with it keeps the p-value that `leads` has for the same test.
    """
    labels = scorer.rows.lead_labels
    names = list(dict.fromkeys(["rmse", scorer.score]))
    scores = {run: leads.loc[leads["run"] == run, names].to_numpy() for run in losses}
    p_reference = {
        run: leads.loc[leads["run"] == run, "p_reference_holm"].to_numpy() for run in losses
    }
    pooled = labels.index(ALL)
    table = []
    for lead in (pooled, *range(pooled)):
        for run, other in combinations(losses, 2):
            differences = scores[run][lead] - scores[other][lead]
            statistic, p_value = scorer.test(losses[run], losses[other], lead)
            if scorer.ranks_like_skill and reference in (run, other):
                p_value = p_reference[other if run == reference else run][lead]
            table.append((run, other, labels[lead], *differences, statistic, p_value))
    headings = [f"{name}_difference" for name in names]
    return pd.DataFrame(table, columns=["run", "against", "lead_minutes", *headings, "dm", "p"])


def score_by_lead(leads: pd.DataFrame, score: str) -> pd.DataFrame:
    """A row for each entry, and a column of `score` for each lead, named by its minutes."""
    runs = leads.drop_duplicates("run")[["run", "seeds"]].reset_index(drop=True)
    labels = leads["lead_minutes"].unique()
    parts = [runs.assign(score=score)]
    for suffix in ("", SPREAD):
        values = leads[score + suffix].to_numpy().reshape(len(runs), len(labels))
        parts.append(pd.DataFrame(values, columns=[f"{label}{suffix}" for label in labels]))
    return pd.concat(parts, axis="columns")
