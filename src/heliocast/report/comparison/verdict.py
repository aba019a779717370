"""A report's findings in words: the verdict, and the cautions that a reader needs to trust it."""

import numpy as np
import pandas as pd

from heliocast.core.clock import format_duration
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.significance import LEVEL, MIN_DAYS
from heliocast.evaluate.summary import NOTABLE_FALLBACK, lead_span
from heliocast.report.comparison.common_rows import CommonRows, Group
from heliocast.report.comparison.contenders import listed
from heliocast.report.comparison.tables import Formats, has_seeds, p_text

MAX_READING_NOTES = 5
MIN_SKILL = 0.0005  # less would be shown as 0.0 %


def verdict(board: pd.DataFrame, reference: str | None, days: int, formats: Formats) -> str:
    """Say which entry is best, and how it stands against the reference and its rivals.

    It quotes the p-values that the leaderboard shows, and claims no more than they do.

    Args:
        board: The leaderboard, best first.
        reference: The name of what skill is measured against.
        days: The number of days that were scored.
    """
    best = board.iloc[0]
    score = formats.phrase(best, formats.score)
    if best["seeds"] > 1:
        score += f" over {best['seeds']} seeds"
    if len(board) == 1:
        text = f"{best['run']} has {score}"
    else:
        kind = "settings" if has_seeds(board) else "runs"
        text = f"{best['run']} is the best of {len(board):,} {kind} with {score}"

    if best["run"] == reference:
        text += ", and is itself the reference"
    elif reference and pd.notna(best["skill"]):
        text += _against_reference(best, reference, formats)
    if days < MIN_DAYS:
        text += f", but a test of {_counted(days, 'day')} is too short to rule out chance"
    else:
        text += _against_rivals(board, reference, formats)
    text += "."

    skill_nwp = best.get("skill_nwp", np.nan)
    nwp_is_the_reference = np.isclose(skill_nwp, best["skill"])
    if pd.notna(skill_nwp) and not nwp_is_the_reference:
        text += f" Its RMSE is {_gap(skill_nwp, 'the raw weather forecast')}."
    if best["fallback"] >= NOTABLE_FALLBACK:
        text += (
            f" On {100 * best['fallback']:.0f} % of the rows, a fallback forecast stood in for it."
        )
    return text


def _against_reference(best: pd.Series, reference: str, formats: Formats) -> str:
    ranked_by_rmse = formats.score == formats.shown_as("rmse")
    if ranked_by_rmse:
        text = ", "
    elif formats.in_shares:
        text = ". As a share of each plant's peak, its RMSE is "
    else:
        text = ". Its RMSE is "
    text += _gap(best["skill"], reference)
    p_value = best["p_reference_holm"]
    if pd.isna(p_value) or abs(best["skill"]) < MIN_SKILL:
        return text
    if p_value >= LEVEL:
        finding = "which is within chance"
    elif best["skill"] > 0:
        finding = "which is a real gain"
    elif ranked_by_rmse:
        finding = "so it is not worth using"
    else:
        finding = "which is a real loss"
    return f"{text}, {finding} {_quoted(p_value)}"


def _against_rivals(board: pd.DataFrame, reference: str | None, formats: Formats) -> str:
    # The verdict has already given the p-value against the reference.
    rivals = board[board["run"] != reference].dropna(subset="p_best")
    if rivals.empty:
        return ""
    start = "; "
    if formats.score != formats.shown_as("rmse"):
        start += f"by {formats.label(formats.score)}, "
    close_rivals = rivals[rivals["p_best"] >= LEVEL]
    if close_rivals.empty:
        second = rivals.iloc[0]
        return f"{start}it is clearly ahead of {second['run']} {_quoted(second['p_best'])}"
    closest = close_rivals.iloc[0]
    names = f"{closest['run']} {_quoted(closest['p_best'])}"
    if len(close_rivals) > 1:
        names += f" and {_counted(len(close_rivals) - 1, 'other run')}"
    return f"{start}its lead over {names} could be chance"


def _gap(skill: float, reference: str) -> str:
    """A skill as `12.3 % better than CLIPER`."""
    if abs(skill) < MIN_SKILL:
        return f"level with {reference}"
    direction = "better" if skill > 0 else "worse"
    return f"{100 * abs(skill):.1f} % {direction} than {reference}"


def _quoted(p_value: float) -> str:
    text = p_text(p_value)
    if text.startswith("<"):
        return f"(p < {text[1:]})"
    return f"(p = {text})"


def _counted(count: int, noun: str) -> str:
    plural = "" if count == 1 else "s"
    return f"{count:,} {noun}{plural}"


def scope(rows: CommonRows, group: Group, portfolio: bool) -> str:
    """A sentence that says which sites, days and leads were scored."""
    leads = lead_span(rows.leads[0], rows.leads[-1])
    days = _counted(len(rows.dates), "day")
    periods = min(member.period_count for member in group.members)
    if periods > 1:
        days += f" in {periods:,} test periods"
    place = f"at {listed(rows.sites)}"
    if rows.sites == [ALL]:
        place = "of the total of all plants"
    elif portfolio:
        place = f"of the total of {listed(rows.sites)}"
    return (
        f"Scored on {_counted(len(rows), 'common row')} {place}: "
        f"{days} from {rows.dates[0]} to {rows.dates[-1]}, "
        f"step {format_duration(rows.step)}, {leads} ahead."
    )


def row_cautions(group: Group, rows: CommonRows) -> list[str]:
    """Sentences on what was assumed or dropped in finding the common rows."""
    cautions = group.notes[:MAX_READING_NOTES]
    for name, spacing in group.spacings.items():
        if spacing > rows.step:
            apart = format_duration(spacing)
            cautions.append(
                f"{name} has no start column, and its rows are {apart} apart. Each is scored as "
                f"the mean of its last {format_duration(rows.step)}, which is wrong if it is the "
                f"mean of all that time. In that case, train with data.step={apart}."
            )

    # A table that still holds its nights has more rows than it could be scored on.
    counts = group.row_counts
    most_rows = max(counts[name] for name in group.screened or counts)
    if most_rows > len(rows):
        fewest = min(counts, key=lambda name: counts[name])
        cautions.append(
            f"The runs do not cover the same rows, so only the {len(rows):,} that all share are "
            f"scored, of up to {most_rows:,}. {fewest} has the fewest, {counts[fewest]:,}."
        )
    all_sites = {site for member in group.members for run in member.runs for site in run.sites}
    lost_sites = sorted(all_sites - {"", *rows.sites})
    if lost_sites:
        cautions.append(
            f"Sites with no rows that all runs share are left out: {listed(lost_sites)}."
        )
    if group.disagreeing:
        count = _counted(group.disagreeing, "row")
        cautions.append(f"The runs' observations disagree on {count}, left out for all.")
    if "screened" not in rows.shared and not rows.is_daily:
        cautions.append(
            "No table has a scored or zenith column, so any night rows flatter the scores."
        )
    if "nwp" in group.differing:
        cautions.append("The runs' weather forecasts differ. Skill vs NWP is against the best one.")
    return cautions


def ranking_cautions(
    board: pd.DataFrame, choice: pd.Series | None, same_validation: bool, formats: Formats
) -> list[str]:
    """Sentences on how far the ranking holds. `choice` is the row that validation picks."""
    cautions = []
    score = formats.score
    without_score = list(board["run"][board[score].isna()])
    if without_score:
        cautions.append(f"Runs with no {formats.label(score)} come last: {listed(without_score)}.")
    others = board.iloc[1:]  # the verdict speaks of the best
    others = others[others["fallback"] >= NOTABLE_FALLBACK]
    if len(others):
        shares = [
            f"{run} ({100 * share:.0f} %)" for run, share in others[["run", "fallback"]].to_numpy()
        ]
        cautions.append(f"A fallback forecast stood in on a share of the rows of {listed(shares)}.")
    if board["quantiles"].nunique() > 1:
        cautions.append(
            "The runs' quantile levels differ, so their interval scores do not compare."
        )
    if not same_validation:
        cautions.append("The runs were validated on different rows, so validation picks no winner.")
    if choice is not None and choice["rank"] > 1:
        cautions.append(
            f"Picking a winner on the test period flatters it. Validation picks {choice['run']}, "
            f"which ranks {choice['rank']} here with {formats.phrase(choice, score)}."
        )
    return cautions
