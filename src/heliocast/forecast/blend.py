"""A weighted mean of methods."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, check
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.forecast.pipeline import Fitter, Method, Pipeline

SEED_STRIDE = 100  # so that the members of runs with neighbouring seeds share none
MIN_LEVELS_TO_TILT = 9


class Blend:
    def __init__(self, settings: Mapping[str, Any], task: Task, seed: int) -> None:
        self.task, members = task, settings["members"]
        check("model.weights", settings.get("weights"), list[Positive] | None)
        self.weights = np.array(settings.get("weights") or [1] * len(members), dtype=float)
        if not members or len(self.weights) != len(members):
            raise HeliocastError(
                f"The blend has {len(members)} members and {len(self.weights)} weights. Give "
                "model.members=[lstm,gbm], and model.weights one number for each, or null."
            )
        self.members = [
            build_method(member, task, seed * SEED_STRIDE + number)
            for number, member in enumerate(members)
        ]

    def pipelines(self) -> Iterator[Pipeline]:
        for member in self.members:
            yield from member.pipelines()

    def fit(self, split: Split, fitter: Fitter) -> None:
        for number, member in enumerate(self.members, start=1):
            member.fit(split, fitter.labelled(f"member {number}"))

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        """The mean of the members that answer, and the mean spread of those with quantiles."""
        outputs = np.array([member.predict(store, issue_rows) for member in self.members])
        forecasts, spreads = outputs[..., :1], outputs - outputs[..., :1]
        weights = self.weights[:, None, None, None] * np.isfinite(forecasts)
        spread_weights = weights * (spreads != 0).any(axis=-1, keepdims=True)
        mean, spread = _mean(forecasts, weights), np.nan_to_num(_mean(spreads, spread_weights))
        if self.task.nwp and len(self.task.quantiles) >= MIN_LEVELS_TO_TILT:
            # The other members move the mean. That should move a quantile least where they crowd,
            # as the upper ones do at the clear sky.
            pull = np.nan_to_num(mean - _mean(forecasts, spread_weights))
            spread[..., 1:] += pull * (_local_scale(spread[..., 1:], self.task.quantiles) - 1)
        return mean + spread


def build_method(settings: Mapping[str, Any], task: Task, seed: int) -> Method:
    kind = Blend if settings.get("kind") == "blend" else Pipeline
    return kind(settings, task, seed)


def _local_scale(quantiles: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """How far apart the quantiles lie around each level: 1 throughout for a normal distribution."""
    normal, ordered = ndtri(levels), np.sort(quantiles, axis=-1)
    places, reach = np.arange(len(levels)), max(len(levels) // 10, 1)
    below, above = (places - reach).clip(0), (places + reach).clip(max=len(levels) - 1)
    scale = (ordered[..., above] - ordered[..., below]) / (normal[above] - normal[below]) + 1e-9
    return scale / scale.mean(axis=-1, keepdims=True)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    total = weights.sum(axis=0)
    return np.nansum(values * weights, axis=0) / np.where(total > 0, total, np.nan)
