"""One linear layer on the lags. After ensemble deduction, this is Marikkar's MAR."""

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

LONGEST_AUTOMATIC_WINDOW = 24
WEAKEST_PARTIAL_CORRELATION = 0.05
MOST_CELLS = 50_000_000


class Linear(nn.Module):
    def __init__(self, shape: Shape, intercept: bool) -> None:
        super().__init__()
        self.layer = nn.Linear(shape.recent, shape.leads, bias=intercept)

    def forward(self, inputs: Inputs) -> Tensor:
        return self.layer(inputs.recent)[..., None]


@dataclass(kw_only=True, eq=False)
class Ar(Network):
    window: Count | Literal["auto"]
    intercept: bool
    solver: Literal["least_squares", "gradient"]

    @property
    def lags(self) -> int:
        return LONGEST_AUTOMATIC_WINDOW if self.window == "auto" else self.window

    @property
    def by_gradient(self) -> bool:
        return self.solver == "gradient"

    @property
    def levels(self) -> tuple[float, ...]:
        return ()

    def build(self, shape: Shape) -> nn.Module:
        return Linear(shape, self.intercept)

    def inputs(self, batch: Batch) -> Inputs:
        design = batch.design(int(self.state["window"]), self.day_of_year)
        nothing = torch.empty(len(batch), 0)
        return Inputs(nothing, torch.tensor(design, dtype=torch.float32), nothing)

    def fit(self, batch: Batch) -> None:
        window = automatic_window(batch) if self.window == "auto" else self.window
        width = batch[:1].design(window, self.day_of_year).shape[1]
        shape = Shape(window, 0, width, batch.leads, 0, 1)
        self.state = {"window": np.array(window), "shape": np.array(shape)}
        if len(batch) * width > MOST_CELLS and not self.by_gradient:
            raise HeliocastError(
                f"{len(batch):,} examples of {width:,} inputs are too many to solve at once. "
                "Shorten model.window, or set model.solver=gradient."
            )
        self.keep({} if self.by_gradient else self._solve(batch, window))

    def _solve(self, batch: Batch, window: int) -> dict[str, Tensor]:
        design = batch.design(window, self.day_of_year)
        if self.intercept:
            design = np.column_stack([design, np.ones(len(design))])
        weights = batch.target_mask * (batch.scale**2 if self.loss == "irradiance" else 1.0)
        rows = []
        for target, weight in zip(np.nan_to_num(batch.target).T, weights.T, strict=True):
            weighted = design.T * weight
            rows.append(np.linalg.lstsq(weighted @ design, weighted @ target, rcond=1e-10)[0])
        solution = torch.tensor(np.array(rows), dtype=torch.float32)
        if self.intercept:
            return {"layer.weight": solution[:, :-1], "layer.bias": solution[:, -1]}
        return {"layer.weight": solution}


def automatic_window(batch: Batch) -> int:
    """The lags up to the first whose partial autocorrelation is negligible."""
    view = batch.view
    values = np.where(np.isfinite(view.target), view.values, np.nan)[view.sequence]
    partial = partial_autocorrelation(values, LONGEST_AUTOMATIC_WINDOW)[1:]
    noise = 1.96 / np.sqrt(np.isfinite(values).sum())
    strong = np.abs(partial) > max(noise, WEAKEST_PARTIAL_CORRELATION)
    window = max(int(np.cumprod(strong).sum()), 1)
    log.info("The partial autocorrelation gives a window of %d.", window)
    return window
