"""The findings in words: one sentence, and what a reader must know to trust it."""

import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.evaluate.significance import FEWEST_DAYS, LEVEL
from heliocast.evaluate.summary import lead_span
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.matching import Group, listed
from heliocast.report.comparison.ranking import validation_choice

MOST_NOTES = 5


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def verdict(board: pd.DataFrame, reference: str, days: int) -> str:
    best = board.iloc[0]
    error = f"an RMSE of {best['rmse']:,.1f} W/m²"
    sentence = f"{best['run']} has {error}"
    if len(board) > 1:
        sentence = f"{best['run']} is the best of {len(board):,} runs with {error}"
    if pd.notna(best["skill"]):
        sentence += _against_reference(best, reference)
    if days < FEWEST_DAYS:
        return f"{sentence}, but a test of {counted(days, 'day')} is too short to rule out chance."
    if len(board) == 1:
        return f"{sentence}."
    rivals = board[1:][board["p_best"][1:] >= LEVEL]["run"]
    if rivals.empty:
        return f"{sentence}; it is clearly ahead of {board['run'][1]}."
    others = f" and {counted(len(rivals) - 1, 'other run')}" if len(rivals) > 1 else ""
    return f"{sentence}; its lead over {rivals.iloc[0]}{others} could be chance."


def _against_reference(best: pd.Series, reference: str) -> str:
    if abs(best["skill"]) < 0.0005:
        return f", level with {reference}"
    gap = f", {100 * abs(best['skill']):.1f} % {'better' if best['skill'] > 0 else 'worse'}"
    if pd.isna(best["p_reference"]):
        finding = ""
    elif best["p_reference_holm"] >= LEVEL:
        finding = ", which is within chance"
    elif best["skill"] > 0:
        finding = ", which is a real gain"
    else:
        finding = ", so it is not worth using"
    return f"{gap} than {reference}{finding}"


def scope(rows: CommonRows) -> str:
    leads = lead_span(rows.leads[0], rows.leads[-1])
    return (
        f"Scored on {counted(len(rows), 'common row')} at {listed(rows.sites)}: "
        f"{counted(len(rows.dates), 'day')} from {rows.dates[0]} to {rows.dates[-1]}, "
        f"step {format_duration(rows.step)}, {leads} ahead."
    )


def cautions(group: Group, rows: CommonRows, board: pd.DataFrame) -> list[str]:
    notes = group.notes[:MOST_NOTES]
    if (most := max(group.own_rows.values())) > len(rows):
        fewest = min(group.own_rows, key=group.own_rows.__getitem__)
        notes.append(
            f"The runs do not cover the same rows, so only the {len(rows):,} that all share are "
            f"scored, of up to {most:,}. {fewest} has the fewest, {group.own_rows[fewest]:,}."
        )
    sites = {site for run in group.members for source in run.sources for site in source.timezones}
    if lost := sorted(sites - {"", *rows.sites}):
        notes.append(f"Sites with no rows that all runs share are left out: {listed(lost)}.")
    if group.disagreeing:
        count = counted(group.disagreeing, "row")
        notes.append(f"The runs' observations disagree on {count}, left out for all.")
    if "screened" not in rows.shared and not rows.is_daily:
        notes.append(
            "No table has a scored or zenith column, so any night rows flatter the scores."
        )
    if group.reference_from is None:
        notes.append("No table has a reference forecast. Add a Heliocast run to see skill.")
    elif group.references_differ:
        notes.append(
            "The runs' reference forecasts differ, as their training data or clear sky do. "
            f"Skill is against the best one, that of {group.reference_from.name}."
        )
    if board["quantiles"].nunique() > 1:
        notes.append("The runs' quantile levels differ, so their interval scores do not compare.")
    if (choice := validation_choice(board)) is not None and choice["rank"] > 1:
        notes.append(
            f"Picking a winner on the test period flatters it. Validation picks {choice['run']}, "
            f"which ranks {choice['rank']} here with an RMSE of {choice['rmse']:,.1f} W/m²."
        )
    return notes
