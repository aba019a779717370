"""Everything that a report says, computed one run at a time so that memory stays flat."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from heliocast.core.clock import require_timezone
from heliocast.evaluate.metrics import ALL
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.contenders import Contender, LeftOut, find_contenders
from heliocast.report.comparison.details import Conditions, Ramps, reliability
from heliocast.report.comparison.excerpt import Excerpt
from heliocast.report.comparison.forecast_files import Columns
from heliocast.report.comparison.formats import INTERVAL_COLUMNS
from heliocast.report.comparison.matching import Catalogue, listed, match
from heliocast.report.comparison.ranking import Judge, featured_runs, pair_tests, rank
from heliocast.report.comparison.sweep import sweep_table, swept_settings
from heliocast.report.comparison.verdict import cautions, scope, verdict


@dataclass(frozen=True)
class Comparison:
    verdict: str
    scope: str
    cautions: list[str]
    tables: dict[str, pd.DataFrame]  # only those that have rows
    featured: list[str]
    reference: str | None  # its name in the tables
    reference_rmse: dict[Any, float]  # by lead
    chosen_leads: list[int | float]
    excerpt: dict[str, Any]


def compare(runs: Sequence[str], local_timezone: str | None = None) -> Comparison:
    """Score the runs in folders, globs and forecast tables on the rows that they share.

    `local_timezone` is for sites that no run describes.
    """
    if local_timezone:
        require_timezone(local_timezone, "data.local_timezone")
    contenders, left_out = find_contenders(runs)
    catalogue = Catalogue(contenders)
    group = match(contenders, catalogue, left_out)
    rows = CommonRows(group, catalogue, local_timezone or "UTC")
    judge = Judge(rows)
    board, leads = rank(group.members, judge)
    featured = featured_runs(board)
    by_name = {member.name: member for member in group.members}
    reference, reference_rmse = None, {}
    if group.reference_from:
        reference = "CLIPER" if group.reference_from.sources[0].is_run else "the reference"
        errors = rows.scores({"forecast": rows.shared["reference"]}, rows.lead, len(rows.leads))
        reference_rmse = dict(zip(rows.lead_labels, errors["rmse"], strict=True))
    label = reference and _unused(reference, by_name)
    bands = board[board["run"].isin(featured)]["nominal"].count()
    excerpt = Excerpt(rows, len(featured) + 2 * bands)
    chosen_leads = [rows.leads[lead] for lead in rows.chosen_leads]
    swept_leads = [ALL] if rows.once_a_day or len(rows.leads) == 1 else [*chosen_leads, ALL]
    tables = {
        "leaderboard": board,
        "leads": leads,
        **_details([by_name[run] for run in featured], label, judge, excerpt),
        "intervals": board[board["quantiles"].notna()].filter(["run", *INTERVAL_COLUMNS]),
        "sweep": sweep_table(swept_settings(group.members), leads, swept_leads),
        "left_out": pd.DataFrame(left_out, columns=list(LeftOut._fields)),
    }
    notes = cautions(group, rows, board)
    unplaced = [site for site in rows.sites if not catalogue.timezones.get(site)]
    if unplaced and not local_timezone:
        notes.append(f"Days and hours at {listed(unplaced)} are in UTC. Set data.local_timezone.")
    return Comparison(
        verdict(board, reference or "", len(rows.dates)),
        scope(rows),
        notes,
        {name: table for name, table in tables.items() if len(table)},
        featured,
        label,
        reference_rmse,
        chosen_leads,
        excerpt.content(),
    )


def _details(
    featured: Sequence[Contender], reference: str | None, judge: Judge, excerpt: Excerpt
) -> dict[str, pd.DataFrame]:
    rows = judge.rows
    conditions, ramps = Conditions(rows), Ramps(rows)
    losses = {}

    def each_forecast() -> Iterator[tuple[str, Columns]]:
        for contender in featured:
            forecasts = rows.forecasts(contender)
            losses[contender.name] = rows.daily_losses(forecasts["forecast"])
            excerpt.add(contender.name, forecasts)
            yield contender.name, forecasts
        if reference:
            yield reference, {"forecast": rows.shared["reference"]}

    parts: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
    for run, forecasts in each_forecast():
        for name in conditions.groupings:
            parts[name][run] = conditions.table(name, forecasts["forecast"])
        parts["ramps"][run] = ramps.table(forecasts["forecast"])
        parts["reliability"][run] = reliability(forecasts, rows.observed)
    tables = {
        name: pd.concat(by_run, names=["run"]).reset_index("run").reset_index(drop=True)
        for name, by_run in parts.items()
    }
    return {"pairs": pair_tests(losses, judge), **tables}


def _unused(name: str, taken: dict[str, Contender]) -> str:
    return _unused(f"{name}'", taken) if name in taken else name
