"""`ForecastModule`, the LightningModule that trains any of the networks.

It brings two callbacks, for the loss curves and for the best epoch. They are no hooks of the
module, so a subclass can write its own hooks without calling ours.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from heliocast.models.network import Inputs, Network
from heliocast.training.backtest import MAIN_LABEL
from heliocast.training.datamodule import SolarDataModule
from heliocast.training.examples import TensorBatch
from heliocast.training.optimization import ForecastLoss, optimizer_and_schedule


@dataclass
class BestEpoch:
    """The epoch whose weights a fit will keep.

    Attributes:
        number: It counts from 1, and 0 is the start. None until an epoch has a finite loss.
        loss: Its validation loss, or infinity where the last epoch is kept without one.
    """

    number: int | None = None
    loss: float = inf
    weights: dict[str, Tensor] = field(default_factory=dict, repr=False)


class ForecastModule(LightningModule):
    """Trains a network.

    Attributes:
        model: The `Network`, whose fields are the `model.*` keys.
        network: The `nn.Module` that is trained. After a fit it has the best epoch's weights.
        loss: Called as `loss(outputs, batch)`.
    """

    def __init__(self, model: Network, data: SolarDataModule) -> None:
        super().__init__()
        self.model = model
        self.network = deepcopy(model.module).train()
        self.loss = ForecastLoss(model, data.fit.train.steps)
        self.curve_label = data.fit.label
        self.best_epoch = BestEpoch()
        with torch.no_grad():
            self.reference_loss = {
                stage: float(self.loss(outputs, batch))
                for stage, (outputs, batch) in data.reference_forecasts().items()
            }

    def forward(self, inputs: Inputs) -> Tensor:
        """Shape (batch, leads, 1 + quantiles), in the model's transformed units."""
        return self.network(inputs)

    def training_step(self, batch: TensorBatch, batch_idx: int = 0) -> Tensor:
        return self.loss(self(batch.inputs), batch)

    def validation_step(self, batch: TensorBatch, batch_idx: int = 0) -> Tensor:
        return self.loss(self(batch.inputs), batch)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return optimizer_and_schedule(self.model, list(self.parameters()), self.trainer)

    def configure_callbacks(self) -> list[Callback]:
        trainer_callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(callback, LossCurves) for callback in trainer_callbacks):
            return []  # from an earlier call of this Trainer
        return [SeedEachEpoch(), LossCurves(), KeepBestEpoch()]

    # Extra state comes back from checkpoints and from spawned processes, as buffers would. Unlike
    # them, it is left alone by Lightning's weight averaging.

    def get_extra_state(self) -> dict[str, Any]:
        return dict(vars(self.best_epoch))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.best_epoch = BestEpoch(**state)


class SeedEachEpoch(Callback):
    """So that a resumed fit drops out the same units as an unbroken one."""

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        entropy = [module.model.seed, trainer.current_epoch, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


class LossCurves(Callback):
    """Logs the mean loss of each epoch, as a share of CLIPER's loss on the same examples.

    The training and validation periods have different weather, so their plain losses would not
    compare. Callbacks can monitor `loss/train` and `loss/validation`. Loggers get the same values
    under the fit's label. Nothing is logged by the step, which would take longer than the step.
    """

    def __init__(self) -> None:
        self.losses: list[Tensor] = []
        self.sizes: list[int] = []
        self.validation_losses: list[Tensor] = []
        self.validation_sizes: list[int] = []

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.losses.clear()
        self.sizes.clear()

    def on_train_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: TensorBatch, batch_idx: int
    ) -> None:
        if (loss := _loss_in(outputs)) is not None:
            self.losses.append(loss)
            self.sizes.append(len(batch.target))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.losses:
            # Lightning has divided each step's loss by the number of batches that it accumulates.
            loss = _mean(self.losses, self.sizes) * trainer.accumulate_grad_batches
            self._log(module, "train", loss)

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.validation_losses.clear()
        self.validation_sizes.clear()

    def on_validation_batch_end(  # type: ignore[override]
        self, trainer: Trainer, module: Any, outputs: Any, batch: TensorBatch, batch_idx: int
    ) -> None:
        if (loss := _loss_in(outputs)) is not None:
            self.validation_losses.append(loss)
            self.validation_sizes.append(len(batch.target))

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        if self.validation_losses:
            self._log(module, "validation", _mean(self.validation_losses, self.validation_sizes))

    def _log(self, module: ForecastModule, stage: str, loss: float) -> None:
        reference_loss = module.reference_loss.get(stage, 0.0)
        has_reference = reference_loss > 0
        if has_reference:
            loss /= reference_loss
        label = module.curve_label
        has_logger = bool(module.loggers)
        if label != MAIN_LABEL:
            module.log(f"{MAIN_LABEL}/{stage}", loss, logger=False, sync_dist=True)
        module.log(f"{label}/{stage}", loss, logger=has_logger, sync_dist=True)
        if has_logger and module.trainer.state.fn == "fit":
            module.log("step", module.current_epoch + 1.0)  # the curves' x-axis counts epochs
            if has_reference and stage == "validation":
                module.log(f"{label}/reference", 1.0)


class KeepBestEpoch(Callback):
    """Stops after `model.patience` epochs without a better validation loss, and keeps the best.

    Without a validation period, or with `model.patience=null`, it keeps the last finite epoch.
    """

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage == "fit":
            module.best_epoch = BestEpoch()  # a checkpoint is loaded after this

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        # Weight averaging swaps its weights in for just as long as they are validated.
        self.validated_weights = deepcopy(module.network.state_dict())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking or not module.model.patience:
            return
        loss = float(trainer.callback_metrics.get(f"{MAIN_LABEL}/validation", inf))
        if loss < module.best_epoch.loss:
            module.best_epoch = BestEpoch(trainer.current_epoch + 1, loss, self.validated_weights)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        epoch = trainer.current_epoch + 1
        train_loss = float(trainer.callback_metrics.get(f"{MAIN_LABEL}/train", 0))
        if module.best_epoch.loss == inf and isfinite(train_loss):
            module.best_epoch = BestEpoch(epoch, inf, deepcopy(module.network.state_dict()))
        elif epoch - (module.best_epoch.number or 0) >= (module.model.patience or 1):
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        best = module.best_epoch
        # The last epoch's weights are in place, or else their average is, which is to stay.
        keeps_last = best.loss == inf and best.number == trainer.current_epoch
        if best.weights and not keeps_last:
            module.network.load_state_dict(best.weights)


def _loss_in(outputs: Any) -> Tensor | None:
    """A step returns its loss, a dict that holds it, or nothing."""
    if isinstance(outputs, Mapping):
        return outputs.get("loss")
    return outputs


def _mean(losses: list[Tensor], sizes: list[int]) -> float:
    return float(np.average([float(loss) for loss in losses], weights=sizes))
