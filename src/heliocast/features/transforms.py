"""Invertible transforms of the target, fitted on training data alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.features.timeline import Timeline

MIN_EXTRATERRESTRIAL = 20.0  # W/m², the sun about 1° up
MAX_TRANSMISSIVITY = 1.2

State = dict[str, Any]  # arrays and text, by name
Affine = tuple[np.ndarray | float, np.ndarray | float]


class Transform:
    """`(values - offset) / scale`, with both known in advance for every row."""

    def __init__(self) -> None:
        self.state: State = {}

    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        """Learn from training values, which are NaN where there are none."""

    def affine(self, timeline: Timeline) -> Affine:
        raise NotImplementedError

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        offset, scale = self.affine(timeline)
        return (values - offset) / scale


class Standardise(Transform):
    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        known = values[np.isfinite(values)]
        mean, spread = (known.mean(), known.std()) if len(known) else (0.0, 0.0)
        self.state = {"mean": np.array(mean), "spread": np.array(spread if spread > 1e-6 else 1.0)}

    def affine(self, timeline: Timeline) -> Affine:
        return self.state["mean"], self.state["spread"]


class EnsembleDeduction(Transform):
    """Deducts the training mean of each time of day."""

    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        known = np.isfinite(values)
        slots, count = self._slots(timeline)[known], -(-DAY // timeline.step)
        sums = np.bincount(slots, values[known], count)
        self.state = {"means": sums / np.bincount(slots, minlength=count).clip(1)}

    def affine(self, timeline: Timeline) -> Affine:
        return self.state["means"][self._slots(timeline)], 1.0

    @staticmethod
    def _slots(timeline: Timeline) -> np.ndarray:
        return (timeline.solar_time // (timeline.step / MINUTE)).astype(int)


class ClearSkyIndex(Transform):
    def affine(self, timeline: Timeline) -> Affine:
        return 0.0, timeline.clear_sky

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        return timeline.index_of(values)


class Transmissivity(Transform):
    def affine(self, timeline: Timeline) -> Affine:
        return 0.0, np.maximum(timeline.extraterrestrial, MIN_EXTRATERRESTRIAL)

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        return super().forward(values, timeline).clip(0, MAX_TRANSMISSIVITY)


RATIOS = {"clear_sky_index": ClearSkyIndex, "transmissivity": Transmissivity}
TRANSFORMS = {**RATIOS, "standardise": Standardise, "ensemble": EnsembleDeduction}
DIFFERENCE = "difference"


class Chain:
    """Transforms in order. A closing `difference` needs lags, so the windows apply it."""

    def __init__(self, names: Sequence[str]) -> None:
        for name in names:
            require_choice("model.transforms", name, [*TRANSFORMS, DIFFERENCE])
        if DIFFERENCE in names[:-1] or set(RATIOS) & set(names[1:]):
            raise HeliocastError(
                f"model.transforms=[{','.join(names)}] is out of order. A ratio "
                f"({' or '.join(RATIOS)}) can only come first, and {DIFFERENCE} only last."
            )
        self.differenced = DIFFERENCE in names
        self.steps = [TRANSFORMS[name]() for name in names if name != DIFFERENCE]

    def fit(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in self.steps:
            step.fit(values, timeline)
            values = step.forward(values, timeline)
        return values

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        for step in self.steps:
            values = step.forward(values, timeline)
        return values

    def affine(self, timeline: Timeline) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of the chain: the target is `offset + scale * value`."""
        offset, scale = np.zeros(len(timeline)), np.ones(len(timeline))
        for step in self.steps:
            step_offset, step_scale = step.affine(timeline)
            offset, scale = offset + scale * step_offset, scale * step_scale
        return offset, scale
