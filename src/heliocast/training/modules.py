"""The Lightning modules: one that teaches any network, and one that evaluates any model."""

from copy import deepcopy
from math import inf

import numpy as np
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim import lr_scheduler

from heliocast.features.timeline import Timeline
from heliocast.forecast.engine import Engine
from heliocast.models.network import Network
from heliocast.training.datamodule import Sample

PINBALL_WEIGHT = 8.0


class Learner(LightningModule):
    """Owns the loss, the optimiser, early stopping and the loss curves.

    The best weights and the curves are part of its state, so that they come back from a
    checkpoint and from spawned processes alike.
    """

    levels: Tensor
    lead_weights: Tensor
    best_loss: Tensor
    best_epoch: Tensor

    def __init__(self, network: Network, leads: int, tag: str) -> None:
        super().__init__()
        self.settings, self.tag = network, tag
        self.network = deepcopy(network.module).train()
        self.best = deepcopy(self.network).requires_grad_(False)
        # Near leads have smaller errors, which would otherwise count for little.
        weights = torch.arange(1.0, leads + 1) ** -0.5
        self.register_buffer("lead_weights", weights / weights.mean())
        self.register_buffer("levels", torch.tensor(network.levels))
        self.register_buffer("best_loss", torch.tensor(inf))
        self.register_buffer("best_epoch", torch.tensor(-1))
        self.sums: dict[str, list[tuple[Tensor, int]]] = {"train": [], "validation": []}
        self.losses: dict[str, float] = {}

    def loss(self, sample: Sample, stage: str) -> Tensor:
        errors = (sample.target[..., None] - self.network(sample.inputs)) * sample.scale[..., None]
        each = errors[..., 0].square()
        if len(self.levels):
            below = errors[..., 1:]
            each = each + PINBALL_WEIGHT * (below * (self.levels - (below < 0).float())).mean(2)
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

    def on_train_epoch_end(self) -> None:
        self.losses = {stage: _mean(sums) for stage, sums in self.sums.items() if sums}
        self.sums = {stage: [] for stage in self.sums}
        if self.logger:
            curves = {f"{self.tag}/{stage}": loss for stage, loss in self.losses.items()}
            self.logger.log_metrics(curves, step=self.current_epoch + 1)
        patience = self.settings.patience
        loss = self.losses.get("validation", inf) if patience else inf
        unjudged = self.best_loss == inf and np.isfinite(self.losses["train"])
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
            weight_decay=settings.weight_decay,
            fused=True,
        )
        if settings.schedule == "constant":
            return optimizer
        if settings.schedule == "step":
            drop = lr_scheduler.StepLR(optimizer, settings.drop_period, settings.drop_factor)
            return [optimizer], [drop]
        steps = max(int(self.trainer.estimated_stepping_batches), 10)
        cycle = lr_scheduler.OneCycleLR(optimizer, settings.learning_rate, steps, pct_start=0.25)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}


class Evaluator(LightningModule):
    """Takes any fitted engine through the validation, test and predict loops."""

    def __init__(self, engine: Engine, timeline: Timeline) -> None:
        super().__init__()
        self.engine, self.timeline = engine, timeline
        self.outputs: list[np.ndarray] = []

    def predict_step(self, issue_rows: np.ndarray) -> np.ndarray:
        return self.engine.predict(self.timeline, issue_rows)

    def validation_step(self, issue_rows: np.ndarray) -> None:
        self.outputs.append(self.predict_step(issue_rows))

    test_step = validation_step


def _mean(sums: list[tuple[Tensor, int]]) -> float:
    return float(np.average([float(loss) for loss, _ in sums], weights=[n for _, n in sums]))
