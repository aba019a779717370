"""`model=blend`: the weighted mean of several models' forecasts, and of their quantiles."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri

from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Positive, check
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.split import Split
from heliocast.features.task import Task
from heliocast.forecast.pipeline import Method, ModelFit, Pipeline

SEED_STRIDE = 100  # so that the members of runs with neighbouring seeds share no seed
MIN_LEVELS_FOR_SHAPE = 9  # fewer quantiles cannot show where a distribution is dense


class Blend:
    """A `Method` that fits each of `model.members`, and averages them with `model.weights`."""

    def __init__(self, settings: Mapping[str, Any], task: Task, seed: int) -> None:
        self.task = task
        members = settings["members"]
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

    def fits(self, split: Split, label: str) -> list[ModelFit]:
        return [
            fit
            for number, member in enumerate(self.members, start=1)
            for fit in member.fits(split, f"{label} member {number}")
        ]

    def predict(self, store: FeatureStore, issue_rows: np.ndarray) -> np.ndarray:
        """The mean of the members that answer, and the mean spread of those with quantiles.

        Returns:
            Shape (issue times, leads, 1 + quantiles), per mille of the peak.
        """
        outputs = np.array([member.predict(store, issue_rows) for member in self.members])
        forecasts = outputs[..., :1]
        spreads = outputs - forecasts
        has_quantiles = (spreads != 0).any(axis=-1, keepdims=True)
        weights = self.weights[:, None, None, None] * np.isfinite(forecasts)
        spread_weights = weights * has_quantiles
        mean = _weighted_mean(forecasts, weights)
        spread = np.nan_to_num(_weighted_mean(spreads, spread_weights))
        if self.task.nwp and len(self.task.quantiles) >= MIN_LEVELS_FOR_SHAPE:
            # Members without quantiles shift the mean. That should move the quantiles least where
            # they lie close together, as the upper ones do near the clear-sky value.
            shift = np.nan_to_num(mean - _weighted_mean(forecasts, spread_weights))
            spread[..., 1:] += shift * (_relative_spacing(spread[..., 1:], self.task.quantiles) - 1)
        return mean + spread


def build_method(settings: Mapping[str, Any], task: Task, seed: int) -> Method:
    """The unfitted method that the `model.*` keys describe: a blend, or one model's pipeline."""
    if settings.get("kind") == "blend":
        return Blend(settings, task, seed)
    return Pipeline(settings, task, seed)


def _relative_spacing(quantiles: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
    """How far apart the quantiles lie around each level: 1 throughout for a normal distribution."""
    normal = ndtri(levels)
    ordered = np.sort(quantiles, axis=-1)
    positions = np.arange(len(levels))
    half_width = max(len(levels) // 10, 1)
    below = (positions - half_width).clip(0)
    above = (positions + half_width).clip(max=len(levels) - 1)
    spacing = (ordered[..., above] - ordered[..., below]) / (normal[above] - normal[below]) + 1e-9
    return spacing / spacing.mean(axis=-1, keepdims=True)


def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean over the members, which are the first axis. NaN where none has any weight."""
    total = weights.sum(axis=0)
    return np.nansum(values * weights, axis=0) / np.where(total > 0, total, np.nan)
