"""`model=ar`: autoregression, a weighted sum of the last values for each lead (Lauret et al.).

With each time of day's mean deducted first, it is `model=mar` (Marikkar et al.). It is a one-layer
network, so that either least squares or gradient descent can fit it.
"""

import logging
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from heliocast.core.correlation import partial_autocorrelation
from heliocast.core.errors import HeliocastError
from heliocast.core.settings import Count
from heliocast.features.batch import Batch
from heliocast.models.network import Inputs, Network, Shape

log = logging.getLogger(__name__)

MAX_AUTOMATIC_WINDOW = 24  # lags
MIN_PARTIAL_CORRELATION = 0.05
NORMAL_95 = 1.96  # standard deviations that hold 95 % of a normal distribution
MAX_CELLS = 50_000_000  # numbers in the table that least squares solves
RIDGE = 3.0  # the penalty with a weather forecast or neighbours; an example's mean weight is 1


class Linear(nn.Module):
    """One linear layer from `Inputs.recent` to the leads: (batch, leads, 1)."""

    def __init__(self, shape: Shape, intercept: bool) -> None:
        super().__init__()
        self.layer = nn.Linear(shape.recent, shape.leads, bias=intercept)

    def forward(self, inputs: Inputs) -> Tensor:
        return self.layer(inputs.recent)[..., None]


@dataclass(kw_only=True, eq=False)
class Ar(Network):
    """A linear regression on the last `window` values. For `auto`, see `automatic_window`."""

    window: Count | Literal["auto"] = "auto"  # type: ignore[assignment]
    context: bool = False
    intercept: bool
    solver: Literal["least_squares", "gradient"]

    shares_inputs = True

    @property
    def lags(self) -> int:
        return MAX_AUTOMATIC_WINDOW if self.window == "auto" else self.window

    @property
    def by_gradient(self) -> bool:
        return self.solver == "gradient"

    @property
    def levels(self) -> tuple[float, ...]:
        return ()

    def build(self, shape: Shape) -> nn.Module:
        return Linear(shape, self.intercept)

    def inputs(self, batch: Batch) -> Inputs:
        nothing = torch.empty(len(batch), 0)
        return Inputs(nothing, torch.tensor(self._design(batch), dtype=torch.float32), nothing)

    def feature_names(self, batch: Batch) -> dict[str, list[str]]:
        window = int(self.state["window"])
        lags = [f"target, lag {lag}" for lag in range(window, 0, -1)]
        others = [f"covariate {number}" for number in range(self.shape.recent - window)]
        return {"past": [], "recent": lags + others, "ahead": []}

    def fit(self, batch: Batch) -> None:
        window = automatic_window(batch) if self.window == "auto" else self.window
        self.state = {"window": np.array(window)}
        width = self._design(batch[:1]).shape[1]
        self.state["shape"] = np.array(
            Shape(window=window, channels=0, recent=width, leads=batch.leads, ahead=0, outputs=1)
        )
        if len(batch) * width > MAX_CELLS and not self.by_gradient:
            raise HeliocastError(
                f"{len(batch):,} examples of {width:,} inputs are too many to solve at once. "
                "Shorten model.window, or set model.solver=gradient."
            )
        self.keep({} if self.by_gradient else self._solve(batch))

    def _design(self, batch: Batch) -> np.ndarray:
        """The regression's inputs, shape (issue times, inputs)."""
        return batch.design(int(self.state["window"]), self.day_of_year, self.task.nwp)

    def _solve(self, batch: Batch) -> dict[str, Tensor]:
        """The layer's weights by weighted least squares, one lead at a time."""
        design = self._design(batch)
        if self.intercept:
            design = np.column_stack([design, np.ones(len(design))])
        # Weather forecasts and neighbours add inputs that are much alike, often to few examples.
        penalty = RIDGE if self.task.nwp or self.task.nearby_km else 0.0
        ridge = penalty * np.eye(design.shape[1])
        coefficients = []
        for lead in map(batch.lead, range(batch.leads)):
            known = lead.target_mask[:, 0]
            weight = np.ones(known.sum())
            if self.loss == "irradiance" and known.any():
                weight = lead.scale[known, 0] ** 2
                weight = weight / weight.mean()
            weighted = design[known].T * weight
            gram = weighted @ design[known] + ridge
            moments = weighted @ lead.target[known, 0]
            coefficients.append(np.linalg.lstsq(gram, moments, rcond=1e-10)[0])
        solution = torch.tensor(np.array(coefficients), dtype=torch.float32)
        if self.intercept:
            return {"layer.weight": solution[:, :-1], "layer.bias": solution[:, -1]}
        return {"layer.weight": solution}


def automatic_window(batch: Batch) -> int:
    """The number of lags before the first negligible partial autocorrelation, and at least 1."""
    view = batch.training
    values = np.where(np.isfinite(view.target), view.values, np.nan)[view.sequence]
    partial = partial_autocorrelation(values, MAX_AUTOMATIC_WINDOW)[1:]
    noise = NORMAL_95 / np.sqrt(np.isfinite(values).sum())
    strong = np.abs(partial) > max(noise, MIN_PARTIAL_CORRELATION)
    strong_from_the_first = np.logical_and.accumulate(strong)
    window = max(int(strong_from_the_first.sum()), 1)
    log.debug("The partial autocorrelation gives a window of %d.", window)
    return window
