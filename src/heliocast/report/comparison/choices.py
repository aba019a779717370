"""The score to rank by and the reference: as typed, or else as the runs themselves were set."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.evaluate.ranking import RANK_SCORES, require_rank_score
from heliocast.report.comparison.common_rows import CommonRows
from heliocast.report.comparison.entries import Entry, named_entries, own_choices
from heliocast.report.comparison.matching import Group, listed

DEFAULT_SCORE = "rmse"
CLIPER = "CLIPER"


class Reference(NamedTuple):
    """What skill is measured against. `entry` is None for a column of the forecast tables."""

    name: str
    forecasts: list[np.ndarray]  # one for each seed
    entry: Entry | None = None


def choose_score(typed: str | None, entries: Sequence[Entry], notes: list[str]) -> str:
    if typed:
        return require_rank_score(typed)
    own = [score for score in own_choices(entries, "score.rank_by") if score in RANK_SCORES]
    if len(own) > 1:
        notes.append(
            f"The runs rank by different scores ({listed(own)}), so this report ranks by "
            f"{DEFAULT_SCORE}. Choose one with score.rank_by."
        )
    return own[0] if len(own) == 1 else DEFAULT_SCORE


def choose_reference(
    typed: str | None, entries: Sequence[Entry], group: Group, rows: CommonRows, notes: list[str]
) -> Reference | None:
    """None where no table has a reference forecast and none was named."""
    own = own_choices(entries, "score.reference")
    wanted = typed or (own[0] if len(own) == 1 else None)
    if wanted and (reference := _named_reference(wanted, entries, rows, notes)):
        return reference
    if wanted and not (wanted.upper() == CLIPER and group.reference_from):
        if typed:
            raise HeliocastError(
                f"reference={typed} is none of the compared runs. Give a run's name, its model or "
                f"its folder. {did_you_mean(typed, [entry.name for entry in entries])}"
            )
        notes.append(f"The runs' own reference, {wanted}, is not among them. Add it to runs=.")
    elif len(own) > 1 and not typed:
        notes.append(f"The runs name different references ({listed(own)}). Set reference=.")
    if group.reference_from is None:
        notes.append("No table has a reference forecast. Set reference=, or add a Heliocast run.")
        return None
    if "reference" in group.differing:
        notes.append(
            "The runs' reference forecasts differ, as their training data or clear sky do. "
            f"Skill is against the best one, that of {group.reference_from.name}."
        )
    name = CLIPER if group.reference_from.origins[0].is_run else "the reference"
    return Reference(_unused(name, entries), [rows.shared["reference"]])


def _named_reference(
    text: str, entries: Sequence[Entry], rows: CommonRows, notes: list[str]
) -> Reference | None:
    def squared_error(reference: Reference) -> float:
        return float(np.mean(((np.array(reference.forecasts) - rows.observed) / rows.peak) ** 2))

    if found := named_entries(entries, text):
        references = (
            Reference(entry.name, [rows.forecasts(seed)["forecast"] for seed in entry.seeds], entry)
            for entry in found
        )
        best = min(references, key=squared_error)
        if len(found) > 1:
            notes.append(
                f"{len(found):,} runs match {text}. The reference is the best, {best.name}."
            )
        return best
    if text == "nwp" and "nwp" in rows.shared:
        if np.isnan(rows.shared["nwp"]).any():
            raise HeliocastError(
                "The weather forecast is missing on some rows, so it cannot be the reference. "
                "Add a run of model=nwp to runs=, or read the column skill_nwp."
            )
        return Reference(_unused("NWP", entries), [rows.shared["nwp"]])
    return None


def _unused(name: str, entries: Sequence[Entry]) -> str:
    return _unused(f"{name}'", entries) if any(entry.name == name for entry in entries) else name
