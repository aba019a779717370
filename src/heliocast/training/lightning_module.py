"""The Lightning modules: one that trains any network, and one that evaluates any model."""

from collections.abc import Callable
from copy import deepcopy
from math import inf

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim import lr_scheduler

from heliocast.models.network import Inputs, Network
from heliocast.training.datamodule import Sample

# The weight of the mean pinball loss beside the squared error. Whoever asks for many quantiles
# wants the distribution more than its mean.
PINBALL_WEIGHT = 8.0
PINBALL_WEIGHT_PER_LEVEL = 2.0


class Learner(LightningModule):
    """Owns the loss, the optimiser, early stopping and the loss curves.

    Callbacks can monitor `loss/train` and `loss/validation`. Loggers get them under `tag`, so that
    each fit of a run has curves of its own. The best weights are part of the module's state, so
    that they come back from a checkpoint and from spawned processes alike.

    Args:
        steps: For each lead, how many intervals it lies after the last measurement.
    """

    levels: Tensor
    lead_weights: Tensor
    best_loss: Tensor
    best_epoch: Tensor

    def __init__(self, network: Network, steps: np.ndarray, tag: str) -> None:
        super().__init__()
        self.settings, self.tag = network, tag
        self.network = deepcopy(network.module).train()
        self.best = deepcopy(self.network).requires_grad_(False)
        # Near leads have smaller errors, which would otherwise count for little.
        weights = torch.tensor(steps).float() ** -0.5
        self.register_buffer("lead_weights", weights / weights.mean())
        self.register_buffer("levels", torch.tensor(network.levels))
        self.register_buffer("best_loss", torch.tensor(inf))
        self.register_buffer("best_epoch", torch.tensor(-1))
        self.sums: dict[str, list[tuple[Tensor, int]]] = {"train": [], "validation": []}
        self.validation_loss = inf

    def forward(self, inputs: Inputs) -> Tensor:
        """Shape (batch, leads, 1 + quantiles), in the model's transformed units."""
        return self.network(inputs)

    def loss(self, sample: Sample, stage: str) -> Tensor:
        """Squared error for the forecast, and the pinball loss for its quantiles."""
        errors = (sample.target[..., None] - self(sample.inputs)) * sample.scale[..., None]
        each = errors[..., 0].square()
        if len(self.levels):
            below = errors[..., 1:]
            weight = max(PINBALL_WEIGHT, PINBALL_WEIGHT_PER_LEVEL * len(self.levels))
            each = each + weight * (below * (self.levels - (below < 0).float())).mean(2)
        loss = (each * self.lead_weights).mean()
        self.sums[stage].append((loss.detach(), len(each)))
        return loss

    def training_step(self, sample: Sample) -> Tensor:
        return self.loss(sample, "train")

    def validation_step(self, sample: Sample) -> None:
        self.loss(sample, "validation")

    def on_train_epoch_start(self) -> None:
        # Seeded by the epoch, so that a resumed run drops out what an unbroken one would.
        entropy = [self.settings.seed, self.current_epoch, self.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))
        self.validation_loss = inf

    def on_validation_epoch_end(self) -> None:
        self.validation_loss = self._log_epoch("validation")

    def on_train_epoch_end(self) -> None:
        patience = self.settings.patience
        loss = self.validation_loss if patience else inf
        unjudged = np.isfinite(self._log_epoch("train")) and self.best_loss == inf
        if loss < self.best_loss or unjudged:
            self.best.load_state_dict(self.network.state_dict())
            self.best_loss.fill_(loss)
            self.best_epoch.fill_(self.current_epoch)
        elif self.current_epoch - self.best_epoch >= (patience or 1):
            self.trainer.should_stop = True

    def configure_optimizers(self) -> OptimizerLRScheduler:
        settings = self.settings
        optimizer = torch.optim.AdamW(
            self.network.parameters(),
            settings.learning_rate,
            weight_decay=settings.weight_decay * settings.decay_factor,
            fused=not self.trainer.gradient_clip_val,  # it refuses to clip under mixed precision
        )
        if settings.schedule == "constant":
            return optimizer
        if settings.schedule == "step":
            drop = lr_scheduler.StepLR(optimizer, settings.drop_period, settings.drop_factor)
            return [optimizer], [drop]
        steps = max(int(self.trainer.estimated_stepping_batches), 10)
        cycle = lr_scheduler.OneCycleLR(optimizer, settings.learning_rate, steps, pct_start=0.25)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def _log_epoch(self, stage: str) -> float:
        """Once an epoch: for networks this small, logging each step would outlast the step."""
        sums, self.sums[stage] = self.sums[stage], []
        loss = float(np.average([float(each) for each, _ in sums], weights=[n for _, n in sums]))
        if self.tag != "loss":
            self.log(f"loss/{stage}", loss, logger=False, sync_dist=True)
        if self.loggers or self.tag == "loss":
            self.log(f"{self.tag}/{stage}", loss, logger=bool(self.loggers), sync_dist=True)
            self.log("step", self.current_epoch + 1.0, logger=bool(self.loggers))
        return loss


class Evaluator(LightningModule):
    """Takes any fitted model through the validation and test loops, some issue times a step."""

    def __init__(self, forecast: Callable[[np.ndarray], None]) -> None:
        super().__init__()
        self.forecast = forecast

    def forward(self, issue_rows: np.ndarray) -> None:
        self.forecast(issue_rows)

    def validation_step(self, issue_rows: np.ndarray) -> None:
        self(issue_rows)

    test_step = validation_step
