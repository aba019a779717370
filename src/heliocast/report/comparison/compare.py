"""Comparing runs: everything that `heliocast report` says, before any of it is written.

`compare` finds the runs, narrows them to their common rows, ranks them, and then looks closer at
the few that the charts show. Runs are read one at a time, to keep memory flat. An *entry* is a row
of the leaderboard: the runs of one method, over its sites, test periods and seeds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import parse_clock_time, require_timezone
from heliocast.core.errors import HeliocastError
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import require_rank_score
from heliocast.report.comparison.breakdowns import Breakdowns, daily_totals, input_importance
from heliocast.report.comparison.common_rows import CommonRows, RowKeys, match
from heliocast.report.comparison.contenders import (
    Entry,
    GivenTable,
    LeftOut,
    find_contenders,
    group_seeds,
    holds_forecasts,
    listed,
)
from heliocast.report.comparison.curves import Excerpt, Profiles
from heliocast.report.comparison.forecast_files import Columns
from heliocast.report.comparison.leaderboard import (
    LeadScorer,
    Reference,
    choose_reference,
    choose_score,
    featured_runs,
    pair_tests,
    score_by_lead,
    score_entries,
    validation_choice,
    validation_scores,
)
from heliocast.report.comparison.sweep import sweep_table, swept_settings
from heliocast.report.comparison.tables import INTERVAL_COLUMNS, Formats
from heliocast.report.comparison.verdict import ranking_cautions, row_cautions, scope, verdict


@dataclass(frozen=True)
class Comparison:
    """The content of a report.

    Attributes:
        verdict: Which entry is best, and whether that is more than chance.
        scope: A sentence on the rows that were scored.
        cautions: What a reader must know to trust the verdict.
        tables: By the name of their file. Those without rows are absent.
        formats: How numbers are shown, with their unit and the score that ranks.
        featured: The names of the entries that the charts show, best first.
        reference: The name of what skill is measured against.
        reference_scores: Its scores, with the lead as the index.
        chosen_leads: The few leads, in minutes, that stand for all where space is short.
        max_lead_gap: In minutes. Leads further apart than this have a night between them.
        same_validation: Whether all entries were validated on the same rows.
        excerpt: The data of the chart of forecast against measurement.
        profiles: Whole days of forecasts that are issued once a day, by title.
    """

    verdict: str
    scope: str
    cautions: list[str]
    tables: dict[str, pd.DataFrame]
    formats: Formats
    featured: list[str]
    reference: str | None
    reference_scores: pd.DataFrame
    chosen_leads: list[int | float]
    max_lead_gap: float
    same_validation: bool
    excerpt: dict[str, Any]
    profiles: dict[str, pd.DataFrame]


def compare(
    runs: Sequence[str],
    local_timezone: str | None = None,
    *,
    rank_by: str | None = None,
    reference: str | None = None,
    given: Sequence[GivenTable] = (),
    gate: str | None = None,
    portfolio: bool = False,
) -> Comparison:
    """Score runs on the rows that they share.

    Args:
        runs: Folders, globs and files of forecast tables.
        local_timezone: For sites that no run describes. Default: UTC.
        rank_by: The score to rank by. Default: the runs' own `score.rank_by`.
        reference: A run's name, model or path. Default: the runs' `score.reference`, or CLIPER.
        given: Forecast tables in memory, to compare as well.
        gate: A local clock time. Only the last forecasts by then, for the next day, are compared.
        portfolio: Compare each run's sum over its plants, in place of the single plants.
    """
    if local_timezone:
        require_timezone(local_timezone, "data.local_timezone")
    if rank_by:
        require_rank_score(rank_by)
    gate_minutes = None if gate is None else parse_clock_time(gate, "score.gate")
    if reference and holds_forecasts(reference):
        runs = [*runs, reference]

    # Find the runs, and the rows that they all have.
    contenders, left_out = find_contenders(runs, given, portfolio)
    row_keys = RowKeys(contenders, local_timezone or "UTC", gate_minutes)
    group = match(contenders, row_keys, left_out)
    rows = CommonRows(group, row_keys)
    entries = group_seeds(group.members)
    cautions = [note for table in given for note in table.notes]
    cautions += row_cautions(group, rows)
    if gate is not None:
        cautions.append(
            f"Each interval has the last forecast that was issued by {gate} local time on the day "
            "before, and leads count from then."
        )

    # Rank them.
    score = choose_score(rank_by, entries, rows, cautions)
    baseline = choose_reference(reference, entries, group, rows, cautions)
    baseline_name = baseline.name if baseline else None
    baseline_entry = baseline.entry if baseline else None
    if baseline:
        rows.references = baseline.forecasts
    scorer = LeadScorer(rows, score)
    board, leads = score_entries(entries, scorer, baseline_entry)
    by_name = {entry.name: entry for entry in entries}
    entries = [by_name[name] for name in board["run"]]
    validation, same_validation = validation_scores(entries, score)
    board = board.join(validation, on="run")
    choice = validation_choice(board, score) if same_validation else None
    formats = Formats(rows.unit, board["rmse"], score, in_shares=rows.several_plants)
    cautions += ranking_cautions(board, choice, same_validation, formats)
    without_zone = [site for site in rows.sites if not row_keys.timezones.get(site)]
    if without_zone and not local_timezone:
        cautions.append(
            f"Days and hours at {listed(without_zone)} are in UTC. Set data.local_timezone."
        )

    # Look closer at the few that the charts show.
    wanted = []
    if choice is not None:
        wanted.append(choice["run"])
    if baseline_entry:
        wanted.append(baseline_entry.name)
    featured = featured_runs(board, wanted)
    # An entry has a nominal coverage if it has a band, which is drawn as two curves.
    bands = board.loc[board["run"].isin(featured), "nominal"].count()
    details = _Details(scorer, curves=len(featured) + 2 * bands)
    for name in featured:
        details.add(by_name[name])
    if baseline and not baseline_entry:
        details.breakdowns.add(baseline.name, {"forecast": baseline.forecasts[0]})

    chosen_leads = [rows.leads[lead] for lead in rows.chosen_leads]
    box_leads: list[int | float | str] = [ALL]
    if len(rows.leads) > 1 and not rows.once_a_day:
        box_leads = [*chosen_leads, ALL]
    tables = {
        "leaderboard": board,
        "portfolio": _portfolio_board(entries, score, gate),
        "by_lead": score_by_lead(leads, score),
        "leads": leads,
        "pairs": pair_tests(details.losses, leads, scorer, baseline_name),
        "totals": daily_totals([by_name[name] for name in featured], rows),
        **details.breakdowns.tables(),
        "intervals": board[board["quantiles"].notna()].filter(["run", *INTERVAL_COLUMNS]),
        "importance": input_importance(entries, cautions),
        "sweep": sweep_table(swept_settings(entries, baseline_entry), leads, box_leads, score),
        "left_out": pd.DataFrame(left_out, columns=list(LeftOut._fields)),
    }
    return Comparison(
        verdict=verdict(board, baseline_name, len(rows.dates), formats),
        scope=scope(rows, group, portfolio),
        cautions=cautions,
        tables={name: table for name, table in tables.items() if len(table)},
        formats=formats,
        featured=featured,
        reference=baseline_name,
        reference_scores=_reference_scores(baseline, leads, scorer),
        chosen_leads=chosen_leads,
        max_lead_gap=1.5 * rows.step_seconds / 60 if rows.once_a_day else np.inf,
        same_validation=same_validation,
        excerpt=details.excerpt.content(),
        profiles=details.profiles.panels() if details.profiles else {},
    )


def _portfolio_board(entries: Sequence[Entry], score: str, gate: str | None) -> pd.DataFrame:
    """The leaderboard of the sums over plants, for the runs that were trained with `portfolio=`."""
    runs = [run for entry in entries for run in entry.runs if not run.is_portfolio]
    folders = [str(run.path) for run in runs if "portfolio" in run.record]
    if not folders:
        return pd.DataFrame()
    try:
        return compare(folders, rank_by=score, gate=gate, portfolio=True).tables["leaderboard"]
    except HeliocastError:  # as when their groups differ; portfolio=true gives the cause
        return pd.DataFrame()


class _Details:
    """What the report holds of the charted entries alone, gathered in one more reading of each."""

    def __init__(self, scorer: LeadScorer, curves: int) -> None:
        self._scorer = scorer
        self.losses: dict[str, np.ndarray] = {}
        self.breakdowns = Breakdowns(scorer.rows)
        self.excerpt = Excerpt(scorer.rows, curves)
        self.profiles = Profiles(scorer.rows) if scorer.rows.once_a_day else None

    def add(self, entry: Entry) -> None:
        sums = self._scorer.daily_sums(self._read_each_seed(entry))
        self.losses[entry.name] = self._scorer.losses(sums)

    def _read_each_seed(self, entry: Entry) -> Iterator[Columns]:
        for seed in entry.seeds:
            forecasts = self._scorer.rows.forecasts(seed)
            self.breakdowns.add(entry.name, forecasts)
            if seed is entry.seeds[0]:  # curves are drawn from the first seed
                self.excerpt.add(entry.name, forecasts)
                if self.profiles:
                    self.profiles.add(entry.name, forecasts)
            yield forecasts


def _reference_scores(
    reference: Reference | None, leads: pd.DataFrame, scorer: LeadScorer
) -> pd.DataFrame:
    if reference is None:
        return pd.DataFrame()
    if reference.entry:
        return leads[leads["run"] == reference.name].set_index("lead_minutes")
    sums = scorer.daily_sums({"forecast": forecast} for forecast in reference.forecasts)
    return pd.DataFrame(scorer.scores(sums)).set_index("lead_minutes")
