"""The spread of the error over the runs that share each value of a swept setting."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.evaluate.ranking import SPREAD
from heliocast.report.comparison.entries import Entry

WHISKER = 1.5
BOX = ("low_whisker", "lower_quartile", "median", "upper_quartile", "high_whisker")
COLUMNS = ["setting", "value", "lead_minutes", "runs", "lowest", *BOX, "highest", "median_sd"]


def swept_settings(entries: Sequence[Entry], reference: Entry | None) -> pd.DataFrame:
    """A row a run, and a column for each setting that differs between runs.

    A model's own keys count only where they differ between runs of that model: two models'
    defaults are no sweep. A reference that is its model's only run is the line across the boxes,
    and in none of them.
    """
    runs = [entry for entry in entries if entry.origins[0].is_run]
    if reference and sum(run.model == reference.model for run in runs) == 1:
        runs = [run for run in runs if run is not reference]
    settings = pd.DataFrame([run.settings for run in runs], index=[run.name for run in runs])
    settings = settings.drop(columns=["name", "seed", "model.kind"], errors="ignore")
    settings["model"] = [run.model for run in runs]
    for key in settings.columns:
        if key.startswith("model."):
            varies = settings.groupby("model")[key].transform("nunique") > 1
            settings[key] = settings[key].where(varies)
    if settings["model"].is_unique:  # one run a model: the leaderboard says it all
        return settings[[]]
    return settings.loc[:, settings.nunique() > 1]


def sweep_table(
    settings: pd.DataFrame, leads: pd.DataFrame, shown: Sequence, score: str
) -> pd.DataFrame:
    """Tukey's box of the runs' `score`, for each setting, value and lead in `shown`.

    A box of one run has that run's spread over its seeds as `median_sd`.
    """
    by_lead = {lead: leads[leads["lead_minutes"] == lead].set_index("run") for lead in shown}
    boxes = []
    for key in settings.columns:
        runs = settings.groupby(key).groups
        for value in sorted(map(str, runs), key=_numbers_first):
            for lead in shown:
                scores = by_lead[lead][score].loc[runs[value]].dropna()
                if len(scores):
                    spread = by_lead[lead][score + SPREAD][scores.index[0]]
                    box = *_box(scores.to_numpy()), spread if len(scores) == 1 else np.nan
                    boxes.append((key, value, lead, len(scores), *box))
    return pd.DataFrame(boxes, columns=COLUMNS)


def _box(errors: np.ndarray) -> tuple[float, ...]:
    lower, median, upper = np.quantile(errors, [0.25, 0.5, 0.75])
    reach = WHISKER * (upper - lower)
    low = errors[errors >= lower - reach].min(initial=lower)
    high = errors[errors <= upper + reach].max(initial=upper)
    return errors.min(), low, lower, median, upper, high, errors.max()


def _numbers_first(value: str) -> tuple[str, float, str]:
    """Sorts 2 before 10, and 7d before 14d."""
    if number := re.fullmatch(r"(-?\d+\.?\d*(?:e-?\d+)?)([a-z]*)", value):
        return number[2], float(number[1]), ""
    return "~", 0, value
