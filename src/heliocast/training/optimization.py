"""What a network is trained with: its loss, its optimiser and its learning-rate schedule."""

import numpy as np
import torch
from lightning import Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim import lr_scheduler

from heliocast.models.network import Network
from heliocast.training.examples import TensorBatch

# The weight of the mean pinball loss beside the forecast's loss. It grows with the number of
# quantiles: whoever asks for many wants the distribution more than its mean.
MIN_PINBALL_WEIGHT = 8.0
PINBALL_WEIGHT_PER_LEVEL = 2.0
MIN_CYCLE_STEPS = 10
WARM_UP_SHARE = 0.25  # of the steps of the one-cycle schedule


class ForecastLoss(nn.Module):
    """The squared error of the forecast plus the pinball loss of its quantiles.

    Args:
        steps: For each lead, how many intervals it lies after the last measurement.
    """

    levels: Tensor
    lead_weights: Tensor

    def __init__(self, network: Network, steps: np.ndarray) -> None:
        super().__init__()
        # Near leads have smaller errors, which would otherwise count for little.
        weights = torch.tensor(steps).float() ** -0.5
        self.register_buffer("lead_weights", weights / weights.mean(), persistent=False)
        self.register_buffer("levels", torch.tensor(network.levels), persistent=False)
        levels = len(network.levels)
        self.pinball_weight = max(MIN_PINBALL_WEIGHT, PINBALL_WEIGHT_PER_LEVEL * levels)

    def forward(self, outputs: Tensor, batch: TensorBatch) -> Tensor:
        """The mean loss of `outputs`, which have the shape (batch, leads, 1 + quantiles)."""
        errors = (batch.target[..., None] - outputs) * batch.scale[..., None]
        losses = errors[..., 0].square()
        if len(self.levels):
            quantile_errors = errors[..., 1:]
            pinball = quantile_errors * (self.levels - (quantile_errors < 0).float())
            losses = losses + self.pinball_weight * pinball.mean(dim=2)
        return (losses * self.lead_weights).mean()


def optimizer_and_schedule(
    network: Network, parameters: list[nn.Parameter], trainer: Trainer
) -> OptimizerLRScheduler:
    """AdamW and the schedule that the network's keys ask for."""
    optimizer = torch.optim.AdamW(
        parameters,
        network.learning_rate,
        weight_decay=network.weight_decay * network.decay_factor,
        fused=not trainer.gradient_clip_val,  # fused, it refuses to clip under mixed precision
    )
    if network.schedule == "constant":
        return optimizer
    if network.schedule == "step":
        drop = lr_scheduler.StepLR(optimizer, network.drop_period, network.drop_factor)
        return [optimizer], [drop]
    steps = max(int(trainer.estimated_stepping_batches), MIN_CYCLE_STEPS)
    cycle = lr_scheduler.OneCycleLR(
        optimizer, network.learning_rate, steps, pct_start=WARM_UP_SHARE
    )
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}
