"""`importance=true`: by how much a model's RMSE rises when a group of its inputs is shuffled."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from heliocast.evaluate.metrics import ALL, Scorer
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.shuffled import input_groups
from heliocast.forecast.engine import Engine

SHUFFLES = 3  # of each group, whose squared errors are pooled
DECIMALS = 9  # so that an input which the model never reads has exactly zero


def permutation_importance(
    engine: Engine, pieces: Iterable[tuple[FeatureStore, np.ndarray]], max_zenith: float
) -> pd.DataFrame:
    """The table of `importance.csv`, with the most important group first.

    Args:
        pieces: The issue times to forecast, each as a store and rows of its timeline.
        max_zenith: Intervals with a lower sun are not scored. In degrees.

    Returns:
        The columns `input`, `lead_minutes` and `rmse_increase`, which is in the forecasts' unit.
        Each input has a row for each lead, and one for `all`.
    """
    rng = np.random.default_rng(engine.seed)
    intact = Scorer()
    shuffled: dict[str, Scorer] = defaultdict(Scorer)
    for store, rows in pieces:
        intact.add(engine.forecast(store, rows, max_zenith).table)
        for name, shuffle in input_groups(store.timeline, engine.task).items():
            for _ in range(SHUFFLES):
                changed = shuffle(store.timeline, engine.task, rng)
                shuffled[name].add(engine.forecast(changed, rows, max_zenith).table)

    increases = pd.DataFrame({name: _rmse(each) - _rmse(intact) for name, each in shuffled.items()})
    increases = increases.round(DECIMALS).sort_values(ALL, axis=1, ascending=False, kind="stable")
    table = increases.reset_index().melt("lead_minutes", None, "input", "rmse_increase")
    return table[["input", "lead_minutes", "rmse_increase"]]


def _rmse(scorer: Scorer) -> pd.Series:
    """Over all sites, by lead."""
    scores = scorer.table()
    return scores[scores["site"] == ALL].set_index("lead_minutes")["rmse"]
