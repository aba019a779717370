"""The transforms of `model.transforms`, such as the clear-sky index and standardising.

A model learns and forecasts the transformed target. Each transform is fitted on training data
alone, and is undone by an offset and a scale that are known in advance.
"""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np

from heliocast.core.clock import DAY, MINUTE
from heliocast.core.errors import HeliocastError, require_choice
from heliocast.features.timeline import Timeline

MIN_EXTRATERRESTRIAL = 20.0  # W/m², the sun about 1° up
MAX_TRANSMISSIVITY = 1.2
MIN_SPREAD = 1e-6  # a series with a smaller standard deviation is constant

State = dict[str, Any]  # arrays and text, by name
Affine = tuple[np.ndarray | float, np.ndarray | float]


class Transform:
    """`(values - offset) / scale`, with both known in advance for every row."""

    def __init__(self) -> None:
        self.state: State = {}

    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        """Learn from training values, which are NaN where there are none."""

    def affine(self, timeline: Timeline) -> Affine:
        """The offset and the scale: each one number, or one for each row of the timeline."""
        raise NotImplementedError

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        """Transform `values`, which has one for each row of the timeline."""
        offset, scale = self.affine(timeline)
        return (values - offset) / scale


class Standardise(Transform):
    """Deducts the training mean, and divides by the standard deviation."""

    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        known = values[np.isfinite(values)]
        self.state = {"mean": np.array(0.0), "spread": np.array(1.0)}
        if len(known):
            self.state["mean"] = np.array(known.mean())
            if known.std() > MIN_SPREAD:
                self.state["spread"] = np.array(known.std())

    def affine(self, timeline: Timeline) -> Affine:
        return self.state["mean"], self.state["spread"]


class EnsembleDeduction(Transform):
    """Deducts the training mean of each time of day."""

    def fit(self, values: np.ndarray, timeline: Timeline) -> None:
        known = np.isfinite(values)
        slots = self._slots(timeline)[known]
        count = ceil(DAY / timeline.step)
        sums = np.bincount(slots, values[known], count)
        self.state = {"means": sums / np.bincount(slots, minlength=count).clip(1)}

    def affine(self, timeline: Timeline) -> Affine:
        return self.state["means"][self._slots(timeline)], 1.0

    @staticmethod
    def _slots(timeline: Timeline) -> np.ndarray:
        """Each row's number within its solar day."""
        return (timeline.solar_time // (timeline.step / MINUTE)).astype(int)


class ClearSkyIndex(Transform):
    """Divides by the value under a clear sky. The result is NaN where the sun is low."""

    def affine(self, timeline: Timeline) -> Affine:
        return 0.0, timeline.clear_sky

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        return timeline.index_of(values)


class Transmissivity(Transform):
    """Divides by the irradiance at the top of the atmosphere. Also called the clearness index."""

    def affine(self, timeline: Timeline) -> Affine:
        return 0.0, np.maximum(timeline.extraterrestrial, MIN_EXTRATERRESTRIAL)

    def forward(self, values: np.ndarray, timeline: Timeline) -> np.ndarray:
        return super().forward(values, timeline).clip(0, MAX_TRANSMISSIVITY)


RATIOS = {"clear_sky_index": ClearSkyIndex, "transmissivity": Transmissivity}
TRANSFORMS = {**RATIOS, "standardise": Standardise, "ensemble": EnsembleDeduction}
DIFFERENCE = "difference"


class Chain:
    """Transforms applied one after another. A final `difference` is applied by the `View`."""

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
        """Fit each transform on what the one before it gives, and return the last result."""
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
        offset = np.zeros(len(timeline))
        scale = np.ones(len(timeline))
        for step in self.steps:
            step_offset, step_scale = step.affine(timeline)
            offset = offset + scale * step_offset
            scale = scale * step_scale
        return offset, scale
