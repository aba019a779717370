"""The findings in words: a verdict, and what a reader must know to trust it."""

import numpy as np
import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.evaluate.significance import LEVEL, MIN_DAYS
from heliocast.evaluate.summary import lead_span
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.formats import Formats, has_seeds, p_text
from heliocast.report.comparison.matching import Group, listed

MAX_NOTES = 5
MIN_SKILL = 0.0005  # less would be shown as 0.0 %


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def verdict(board: pd.DataFrame, reference: str, days: int, formats: Formats) -> str:
    """It quotes the p-values that the leaderboard shows, and claims no more than they do."""
    best = board.iloc[0]
    score = formats.phrase(best, formats.score)
    score += f" over {best['seeds']} seeds" if best["seeds"] > 1 else ""
    sentence = f"{best['run']} has {score}"
    if len(board) > 1:
        kind = "settings" if has_seeds(board) else "runs"
        sentence = f"{best['run']} is the best of {len(board):,} {kind} with {score}"
    if best["run"] == reference:
        sentence += ", and is itself the reference"
    elif pd.notna(best["skill"]):
        sentence += _against_reference(best, reference, formats.score)
    if days < MIN_DAYS:
        sentence += f", but a test of {counted(days, 'day')} is too short to rule out chance"
    else:
        sentence += _against_rivals(board)
    skill = best.get("skill_nwp", np.nan)
    if pd.notna(skill) and not np.isclose(skill, best["skill"]):  # or else it is the reference
        return f"{sentence}. Its RMSE is {_gap(skill, 'the raw weather forecast')}."
    return f"{sentence}."


def scope(rows: CommonRows) -> str:
    leads = lead_span(rows.leads[0], rows.leads[-1])
    return (
        f"Scored on {counted(len(rows), 'common row')} at {listed(rows.sites)}: "
        f"{counted(len(rows.dates), 'day')} from {rows.dates[0]} to {rows.dates[-1]}, "
        f"step {format_duration(rows.step)}, {leads} ahead."
    )


def row_cautions(group: Group, rows: CommonRows) -> list[str]:
    notes = group.notes[:MAX_NOTES]
    notes += [
        f"{name} has no start column, and its rows are {format_duration(spacing)} apart. Each is "
        f"scored as the mean of its last {format_duration(rows.step)}, which is wrong if it is the "
        f"mean of all that time. In that case, train with data.step={format_duration(spacing)}."
        for name, spacing in group.spacings.items()
        if spacing > rows.step
    ]
    if (most := max(group.own_rows[each] for each in group.screened or group.own_rows)) > len(rows):
        fewest = min(group.own_rows, key=group.own_rows.__getitem__)
        notes.append(
            f"The runs do not cover the same rows, so only the {len(rows):,} that all share are "
            f"scored, of up to {most:,}. {fewest} has the fewest, {group.own_rows[fewest]:,}."
        )
    sites = {site for run in group.members for origin in run.origins for site in origin.timezones}
    if lost := sorted(sites - {"", *rows.sites}):
        notes.append(f"Sites with no rows that all runs share are left out: {listed(lost)}.")
    if group.disagreeing:
        count = counted(group.disagreeing, "row")
        notes.append(f"The runs' observations disagree on {count}, left out for all.")
    if "screened" not in rows.shared and not rows.is_daily:
        notes.append(
            "No table has a scored or zenith column, so any night rows flatter the scores."
        )
    if "nwp" in group.differing:
        notes.append("The runs' weather forecasts differ. Skill vs NWP is against the best one.")
    if len(rows.sites) > 1 and rows.peak.max() > 2 * rows.peak.min():
        notes.append(
            "The largest plants dominate errors in kW. Skill and errors in % of the peak count "
            "all plants alike; score.rank_by=rmse_peak ranks by those."
        )
    return notes


def ranking_cautions(
    board: pd.DataFrame, choice: pd.Series | None, same_validation: bool, formats: Formats
) -> list[str]:
    notes = []
    if lacking := list(board["run"][board[formats.score].isna()]):
        notes.append(f"Runs with no {formats.label(formats.score)} come last: {listed(lacking)}.")
    if board["quantiles"].nunique() > 1:
        notes.append("The runs' quantile levels differ, so their interval scores do not compare.")
    if not same_validation:
        notes.append("The runs were validated on different rows, so validation picks no winner.")
    if choice is not None and choice["rank"] > 1:
        notes.append(
            f"Picking a winner on the test period flatters it. Validation picks {choice['run']}, "
            f"which ranks {choice['rank']} here with {formats.phrase(choice, formats.score)}."
        )
    return notes


def _against_reference(best: pd.Series, reference: str, score: str) -> str:
    start = ", " if score == "rmse" else ". Its RMSE is "
    p_value = best["p_reference_holm"]
    if pd.isna(p_value) or abs(best["skill"]) < MIN_SKILL:
        finding = ""
    elif p_value >= LEVEL:
        finding = f", which is within chance {_quoted(p_value)}"
    elif best["skill"] > 0:
        finding = f", which is a real gain {_quoted(p_value)}"
    elif score == "rmse":
        finding = f", so it is not worth using {_quoted(p_value)}"
    else:
        finding = f", which is a real loss {_quoted(p_value)}"
    return start + _gap(best["skill"], reference) + finding


def _against_rivals(board: pd.DataFrame) -> str:
    tested = board.dropna(subset="p_best")
    if tested.empty:
        return ""
    rivals = tested[tested["p_best"] >= LEVEL]
    first = (tested if rivals.empty else rivals).iloc[0]
    if rivals.empty:
        return f"; it is clearly ahead of {first['run']} {_quoted(first['p_best'])}"
    others = f" and {counted(len(rivals) - 1, 'other run')}" if len(rivals) > 1 else ""
    return f"; its lead over {first['run']} {_quoted(first['p_best'])}{others} could be chance"


def _gap(skill: float, reference: str) -> str:
    if abs(skill) < MIN_SKILL:
        return f"level with {reference}"
    return f"{100 * abs(skill):.1f} % {'better' if skill > 0 else 'worse'} than {reference}"


def _quoted(p_value: float) -> str:
    text = p_text(p_value)
    return f"(p < {text[1:]})" if text.startswith("<") else f"(p = {text})"
