"""The numbers of a sweep's box plots: how the score spreads at each value of a swept setting."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.core.keys import INCIDENTAL_KEY
from heliocast.evaluate.ranking import SPREAD
from heliocast.report.comparison.contenders import Entry, one_line

WHISKER_REACH = 1.5  # a whisker reaches at most this many interquartile ranges, after Tukey
BOX = ("low_whisker", "lower_quartile", "median", "upper_quartile", "high_whisker")
COLUMNS = ["setting", "value", "lead_minutes", "runs", "lowest", *BOX, "highest", "median_sd"]


def swept_settings(entries: Sequence[Entry], reference: Entry | None) -> pd.DataFrame:
    """A row for each entry of the leaderboard, and a column for each setting that differs.

    A model's own keys count only where they differ between entries of that model: two models'
    defaults are no sweep. A reference that is its model's only entry is left out, since it is
    drawn as a line across the boxes.
    """
    entries = [entry for entry in entries if entry.runs[0].has_folder]
    if reference and [entry.model for entry in entries].count(reference.model) == 1:
        entries = [entry for entry in entries if entry is not reference]
    names = [entry.name for entry in entries]
    settings = pd.DataFrame([_settings_with_nulls(entry) for entry in entries], index=names)
    settings = settings.drop(columns=["name", "seed", "model.kind"], errors="ignore")
    settings["model"] = [entry.model for entry in entries]
    if settings["model"].is_unique:  # one entry a model: the leaderboard says it all
        return settings[[]]
    for key in settings.columns:
        if key.startswith("model."):
            varies_within_model = settings.groupby("model")[key].transform("nunique") > 1
            settings[key] = settings[key].where(varies_within_model)
    return settings.loc[:, settings.nunique() > 1]


def _settings_with_nulls(entry: Entry) -> dict[str, str]:
    """An entry's settings, and `null` for those that it leaves unset: that too can be swept."""

    def is_unset(key: str) -> bool:
        return all(run.record.get("settings", {}).get(key) is None for run in entry.runs)

    keys = [key for key in entry.runs[0].record.get("settings", {}) if is_unset(key)]
    nulls = {one_line(key): "null" for key in keys if not INCIDENTAL_KEY.fullmatch(key)}
    return nulls | entry.settings


def sweep_table(
    settings: pd.DataFrame, leads: pd.DataFrame, shown_leads: Sequence, score: str
) -> pd.DataFrame:
    """A row for each setting, value and shown lead, with the box of those entries' `score`.

    A box of one entry has that entry's standard deviation over its seeds as `median_sd`.

    Args:
        settings: What `swept_settings` gives.
        leads: The scores, with a row for each entry and lead.
    """
    by_lead = {lead: leads[leads["lead_minutes"] == lead].set_index("run") for lead in shown_leads}
    boxes = []
    for key in settings.columns:
        runs_with_value = settings.groupby(key).groups
        for value in sorted(map(str, runs_with_value), key=_natural_order):
            for lead, scores in by_lead.items():
                runs = scores.loc[runs_with_value[value]].dropna(subset=score)
                if runs.empty:
                    continue
                spread = runs[score + SPREAD].iloc[0] if len(runs) == 1 else np.nan
                boxes.append((key, value, lead, len(runs), *_box(runs[score].to_numpy()), spread))
    return pd.DataFrame(boxes, columns=COLUMNS)


def _box(scores: np.ndarray) -> tuple[float, ...]:
    """The lowest score, the five numbers of `BOX`, and the highest score."""
    lower, median, upper = np.quantile(scores, [0.25, 0.5, 0.75])
    reach = WHISKER_REACH * (upper - lower)
    low_whisker = scores[scores >= lower - reach].min(initial=lower)
    high_whisker = scores[scores <= upper + reach].max(initial=upper)
    return scores.min(), low_whisker, lower, median, upper, high_whisker, scores.max()


def _natural_order(value: str) -> tuple[str, float, str]:
    """A key that sorts 2 before 10, 7d before 14d, and words after numbers."""
    if found := re.fullmatch(r"(?P<number>-?\d+\.?\d*(?:e-?\d+)?)(?P<unit>[a-z]*)", value):
        return found["unit"], float(found["number"]), ""
    return "~", 0, value  # ~ sorts after every letter
