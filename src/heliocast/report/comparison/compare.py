"""Everything that a report says, computed one run at a time so that memory stays flat."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import require_timezone
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.ranking import require_rank_score
from heliocast.report.comparison.choices import Reference, choose_reference, choose_score
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import (
    GivenTable,
    LeftOut,
    find_contenders,
    holds_forecasts,
)
from heliocast.report.comparison.details import Conditions, Ramps, reliability
from heliocast.report.comparison.energy import daily_totals
from heliocast.report.comparison.entries import Entry, group_seeds
from heliocast.report.comparison.excerpt import Excerpt
from heliocast.report.comparison.forecast_files import Columns
from heliocast.report.comparison.formats import INTERVAL_COLUMNS, Formats
from heliocast.report.comparison.leaderboard import (
    Judge,
    featured_runs,
    pair_tests,
    run_by_lead,
    score_entries,
    validation_choice,
    validation_scores,
)
from heliocast.report.comparison.matching import Catalogue, listed, match
from heliocast.report.comparison.profiles import Profiles
from heliocast.report.comparison.sweep import sweep_table, swept_settings
from heliocast.report.comparison.verdict import ranking_cautions, row_cautions, scope, verdict


@dataclass(frozen=True)
class Comparison:
    verdict: str
    scope: str
    cautions: list[str]
    tables: dict[str, pd.DataFrame]  # only those that have rows
    formats: Formats  # with the unit, and the score that ranks
    featured: list[str]
    reference: str | None  # its name in the tables
    reference_scores: pd.DataFrame  # by lead
    chosen_leads: list[int | float]
    max_lead_gap: float  # in minutes: leads further apart have a night between them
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
) -> Comparison:
    """Score runs on the rows that they share.

    Args:
        runs: Folders, globs and files of forecast tables.
        local_timezone: For sites that no run describes. Default: UTC.
        rank_by: The score to rank by. Default: the runs' own `score.rank_by`.
        reference: A run's name, model or path. Default: the runs' `score.reference`, or CLIPER.
        given: Forecast tables in memory, to compare as well.
    """
    if local_timezone:
        require_timezone(local_timezone, "data.local_timezone")
    if rank_by:
        require_rank_score(rank_by)
    extra = [reference] if reference and holds_forecasts(reference) else []
    contenders, left_out = find_contenders([*runs, *extra], given)
    catalogue = Catalogue(contenders)
    group = match(contenders, catalogue, left_out)
    rows = CommonRows(group, catalogue, local_timezone or "UTC")
    entries = {entry.name: entry for entry in group_seeds(group.members)}
    notes = [*(note for table in given for note in table.notes), *row_cautions(group, rows)]
    score = choose_score(rank_by, [*entries.values()], notes)
    baseline = choose_reference(reference, [*entries.values()], group, rows, notes)
    rows.references = baseline.forecasts if baseline else []
    judge = Judge(rows, score)
    board, leads = score_entries([*entries.values()], judge, baseline.entry if baseline else None)
    in_order = [entries[run] for run in board["run"]]
    validation, same_validation = validation_scores(in_order, score)
    board = board.join(validation, on="run")
    choice = validation_choice(board, score) if same_validation else None
    formats = Formats(rows.unit, board["rmse"], score)
    notes += ranking_cautions(board, choice, same_validation, formats)
    unplaced = [site for site in rows.sites if not catalogue.timezones.get(site)]
    if unplaced and not local_timezone:
        notes.append(f"Days and hours at {listed(unplaced)} are in UTC. Set data.local_timezone.")

    wanted = [] if choice is None else [choice["run"]]
    featured = featured_runs(
        board, [*wanted, baseline.name] if baseline and baseline.entry else wanted
    )
    details = _Details(
        judge, len(featured) + 2 * board[board["run"].isin(featured)]["nominal"].count()
    )
    for run in featured:
        details.add_entry(entries[run])
    if baseline and not baseline.entry:
        details.add_reference(baseline)
    chosen_leads = [rows.leads[lead] for lead in rows.chosen_leads]
    settings = swept_settings(in_order, baseline.entry if baseline else None)
    swept_leads = [ALL] if rows.once_a_day or len(rows.leads) == 1 else [*chosen_leads, ALL]
    tables = {
        "leaderboard": board,
        "by_lead": run_by_lead(leads, score),
        "leads": leads,
        "pairs": pair_tests(details.losses, leads, judge),
        "totals": daily_totals([entries[run] for run in featured], rows),
        **details.tables(),
        "intervals": board[board["quantiles"].notna()].filter(["run", *INTERVAL_COLUMNS]),
        "sweep": sweep_table(settings, leads, swept_leads, score),
        "left_out": pd.DataFrame(left_out, columns=list(LeftOut._fields)),
    }
    return Comparison(
        verdict=verdict(board, baseline.name if baseline else "", len(rows.dates), formats),
        scope=scope(rows),
        cautions=notes,
        tables={name: table for name, table in tables.items() if len(table)},
        formats=formats,
        featured=featured,
        reference=baseline.name if baseline else None,
        reference_scores=_reference_scores(baseline, leads, judge),
        chosen_leads=chosen_leads,
        max_lead_gap=1.5 * rows.step_seconds / 60 if rows.once_a_day else np.inf,
        same_validation=same_validation,
        excerpt=details.excerpt.content(),
        profiles=details.profiles.panels() if details.profiles else {},
    )


class _Details:
    """What the report holds of the charted runs alone. Its tables are means over seeds."""

    def __init__(self, judge: Judge, curves: int) -> None:
        self._judge, self._rows = judge, judge.rows
        self._conditions, self._ramps = Conditions(judge.rows), Ramps(judge.rows)
        self._parts: dict[str, dict[str, list[pd.DataFrame]]] = defaultdict(
            lambda: defaultdict(list)
        )
        self.losses: dict[str, np.ndarray] = {}
        self.excerpt = Excerpt(judge.rows, curves)
        self.profiles = Profiles(judge.rows) if judge.rows.once_a_day else None

    def add_entry(self, entry: Entry) -> None:
        self.losses[entry.name] = self._judge.losses(self._judge.sums(self._each_seed(entry)))

    def add_reference(self, reference: Reference) -> None:
        self._add(reference.name, {"forecast": reference.forecasts[0]})

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            name: pd.concat({run: _mean(seeds) for run, seeds in by_run.items()}, names=["run"])
            .reset_index("run")
            .reset_index(drop=True)
            for name, by_run in self._parts.items()
        }

    def _each_seed(self, entry: Entry) -> Iterator[Columns]:
        for seed in entry.seeds:
            forecasts = self._rows.forecasts(seed)
            if seed is entry.seeds[0]:
                self.excerpt.add(entry.name, forecasts)
                if self.profiles:
                    self.profiles.add(entry.name, forecasts)
            self._add(entry.name, forecasts)
            yield forecasts

    def _add(self, run: str, forecasts: Columns) -> None:
        for name in self._conditions.groupings:
            self._parts[name][run].append(self._conditions.table(name, forecasts["forecast"]))
        self._parts["ramps"][run].append(self._ramps.table(forecasts["forecast"]))
        self._parts["reliability"][run].append(reliability(forecasts, self._rows.observed))


def _mean(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The first of like tables, with the mean of all in the columns where they differ."""
    first, *others = tables
    differing = [
        name
        for name in first.select_dtypes("number")
        if not all(first[name].equals(other[name]) for other in others)
    ]
    means = pd.concat([first, *others])[differing].groupby(level=0).mean()
    return first.assign(**{str(name): values for name, values in means.items()})


def _reference_scores(
    reference: Reference | None, leads: pd.DataFrame, judge: Judge
) -> pd.DataFrame:
    if reference is None:
        return pd.DataFrame()
    if reference.entry:
        return leads[leads["run"] == reference.name].set_index("lead_minutes")
    sums = judge.sums({"forecast": forecast} for forecast in reference.forecasts)
    return pd.DataFrame(judge.scores(sums)).set_index("lead_minutes")
