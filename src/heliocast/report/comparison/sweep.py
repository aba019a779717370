"""The spread of the error over the runs that share each value of a swept setting."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from heliocast.report.comparison.contenders import Contender

WHISKER = 1.5
COLUMNS = [
    *("setting", "value", "lead_minutes", "runs"),
    *(
        "lowest",
        "low_whisker",
        "lower_quartile",
        "median",
        "upper_quartile",
        "high_whisker",
        "highest",
    ),
]


def swept_settings(contenders: Sequence[Contender]) -> pd.DataFrame:
    """A row a run, and a column for each setting that differs between runs.

    A model's own keys count only where they differ between runs of that model: two models'
    defaults are no sweep.
    """
    runs = [contender for contender in contenders if contender.settings]
    settings = pd.DataFrame([run.settings for run in runs], index=[run.name for run in runs])
    settings["model"] = [run.model for run in runs]
    for key in settings.columns:
        if key.startswith("model."):
            varies = settings.groupby("model")[key].transform("nunique") > 1
            settings[key] = settings[key].where(varies)
    if settings["model"].is_unique:  # one run a model: the leaderboard says it all
        return settings[[]]
    return settings.loc[:, settings.nunique() > 1]


def sweep_table(settings: pd.DataFrame, leads: pd.DataFrame, shown: Sequence) -> pd.DataFrame:
    """Tukey's box of the runs' RMSE, for each setting, value and lead in `shown`."""
    rmse = {lead: leads[leads["lead_minutes"] == lead].set_index("run")["rmse"] for lead in shown}
    boxes = []
    for key in settings.columns:
        runs = settings.groupby(key).groups
        for value in sorted(map(str, runs), key=_numbers_first):
            for lead in shown:
                errors = rmse[lead].loc[runs[value]].to_numpy()
                boxes.append((key, value, lead, len(errors), *_box(errors)))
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
