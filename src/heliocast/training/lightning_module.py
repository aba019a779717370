"""`ForecastModule`, the LightningModule that trains any of the networks.

It brings two callbacks, for the loss curves and the best epoch. They are not hooks of the
module, so a subclass can write its own hooks without calling ours.
"""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from math import inf, isfinite
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from heliocast.core.errors import HeliocastError
from heliocast.core.files import as_path
from heliocast.forecast.engine import Forecasts
from heliocast.forecast.storage import save_engine
from heliocast.models.base import Model
from heliocast.models.network import Inputs, Network
from heliocast.training.arguments import Keys
from heliocast.training.backtest import MAIN_LABEL, IssueTimes
from heliocast.training.datamodule import Origin, SolarDataModule
from heliocast.training.examples import TensorBatch
from heliocast.training.optimization import ForecastLoss, optimizer_and_schedule
from heliocast.training.results import Results, pooled_scores
from heliocast.training.transfer import provenance_of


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
    """Trains a network with any `lightning.Trainer`, tests it, and saves it for `predict`.

    A subclass can write `training_step`, `configure_optimizers` or any other hook. With
    `module._target_`, `heliocast train` makes one for each fit of a network.

    Args:
        model: A network's name, such as `lstm`, or a subclass of `heliocast.Network`.
        data: The data, which set the sizes of the inputs and the scale of the transforms.
        settings: Keys of the model, such as `{"model.window": 16, "seed": 1}`.

    Attributes:
        model: The `Network`, whose fields are the `model.*` keys.
        network: The `nn.Module` that is trained. After a fit it has the best epoch's weights.
        loss: Called as `loss(outputs, batch)`.
    """

    def __init__(
        self,
        model: str | type[Model] | Network,
        data: SolarDataModule,
        settings: Keys | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(data, SolarDataModule):
            raise HeliocastError("A ForecastModule takes a model and then a SolarDataModule.")
        self.origin: Origin | None = None
        if not isinstance(model, Network):  # a run gives the network of one fit, prepared already
            self.origin = data.prepare_for(model, settings)
        examples = data.examples
        self.model = examples.fit.network
        self.network = deepcopy(self.model.module).train()
        self.loss = ForecastLoss(self.model, examples.fit.train.steps)
        self.curve_label = examples.fit.label
        self.has_validation = examples.validation is not None
        self.best_epoch = BestEpoch()
        self.test_results = Results("test")
        with torch.no_grad():
            self.reference_loss = {
                stage: float(self.loss(outputs, batch))
                for stage, (outputs, batch) in examples.reference_forecasts().items()
            }

    def forward(self, inputs: Inputs) -> Tensor:
        """Shape (batch, leads, 1 + quantiles), in the model's transformed units."""
        return self.network(inputs)

    def training_step(self, batch: TensorBatch, batch_idx: int = 0) -> Tensor:
        return self.loss(self(batch.inputs), batch)

    def validation_step(self, batch: TensorBatch, batch_idx: int = 0) -> Tensor:
        return self.loss(self(batch.inputs), batch)

    def predict_step(self, batch: IssueTimes, batch_idx: int = 0) -> pd.DataFrame:
        """The forecast table of some issue times of the test period."""
        return self._forecast(batch).table

    def test_step(self, batch: IssueTimes, batch_idx: int = 0) -> None:
        if batch_idx == 0:
            self.test_results = Results("test")
        self.test_results.add(self._forecast(batch))

    def on_test_epoch_end(self) -> None:
        """Log the scores over all sites and leads, such as `test/rmse` and `test/skill`."""
        for metrics in self.test_results.metrics():
            for name, value in pooled_scores(metrics)["test"].items():
                if value is not None:
                    self.log(f"test/{name}", float(value), sync_dist=True)

    def save(self, folder: str | Path) -> None:
        """Write the model as it is now, for `heliocast.load` and `heliocast predict`."""
        origin = self._origin_with_weights()
        fold = origin.fold
        origin.engine.provenance = provenance_of(origin.engine, fold.train, fold.validation.end, {})
        if self.global_rank == 0:
            save_engine(origin.engine, as_path("folder", folder))

    def _forecast(self, batch: IssueTimes) -> Forecasts:
        origin = self._origin_with_weights()
        max_zenith = origin.job.config["score"]["max_zenith"]
        return batch.forecast(origin.engine, max_zenith)

    def _origin_with_weights(self) -> Origin:
        """The origin, once its engine has been given the network's present weights."""
        if self.origin is None:
            raise HeliocastError("In a run the module only fits. The run forecasts and saves.")
        self.model.keep(self.network.state_dict())
        return self.origin

    def configure_optimizers(self) -> Any:
        parameters = list(self.parameters())
        return optimizer_and_schedule(self.model, parameters, self.trainer, self.has_validation)

    def configure_callbacks(self) -> list[Callback]:
        trainer_callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(callback, LossCurves) for callback in trainer_callbacks):
            return []  # from an earlier call of this Trainer
        return [LossCurves(), KeepBestEpoch()]

    # Extra state comes back from checkpoints and from spawned processes, as buffers would. Unlike
    # them, it is left alone by Lightning's weight averaging.

    def get_extra_state(self) -> dict[str, Any]:
        return dict(vars(self.best_epoch))

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.best_epoch = BestEpoch(**state)


class LossCurves(Callback):
    """Logs each epoch's mean loss, as a share of the reference's (CLIPER's) on the same examples.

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
        if label != MAIN_LABEL:
            module.log(f"{MAIN_LABEL}/{stage}", loss, logger=False, sync_dist=True)
        module.log(f"{label}/{stage}", loss, prog_bar=True, sync_dist=True)
        if module.loggers and module.trainer.state.fn == "fit":
            module.log("step", module.current_epoch + 1.0)  # the curves' x-axis counts epochs
            if has_reference and stage == "validation":
                module.log(f"{label}/reference", 1.0)


class KeepBestEpoch(Callback):
    """Stops after `model.patience` epochs without a better validation loss, and keeps the best.

    Without a validation period, or with `model.patience=null`, it keeps the last finite epoch.
    Training can spoil weights that were learned before, so those are a candidate too.
    """

    def __init__(self) -> None:
        self.judges_start = False  # whether the starting weights are a candidate
        self.validated_weights: dict[str, Tensor] = {}

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        if stage != "fit":
            return
        self.judges_start = module.model.has_weights or module.best_epoch.number is not None
        if self.judges_start:
            # Lightning's sanity check validates before training. Make it take all the batches.
            trainer.num_sanity_val_steps = inf
        module.best_epoch = BestEpoch()  # a checkpoint is loaded after this

    def on_train_epoch_start(self, trainer: Trainer, module: Any) -> None:
        # Seeded by the epoch, so that a resumed fit finds the same best one as an unbroken fit.
        entropy = [module.model.seed, trainer.current_epoch, trainer.global_rank]
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        # Weight averaging swaps its weights in for just as long as they are validated.
        self.validated_weights = deepcopy(module.network.state_dict())

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.state.fn != "fit" or not module.model.patience:
            return
        epoch = trainer.current_epoch + 1
        if trainer.sanity_checking:
            if not self.judges_start or module.best_epoch.number is not None:
                return
            epoch = trainer.current_epoch
        loss = float(trainer.callback_metrics.get(f"{MAIN_LABEL}/validation", inf))
        if loss < module.best_epoch.loss:
            module.best_epoch = BestEpoch(epoch, loss, self.validated_weights)

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        epoch = trainer.current_epoch + 1
        train_loss = float(trainer.callback_metrics.get(f"{MAIN_LABEL}/train", 0))
        if module.best_epoch.loss == inf and isfinite(train_loss):
            module.best_epoch = BestEpoch(epoch, inf, deepcopy(module.network.state_dict()))
        elif epoch - (module.best_epoch.number or 0) >= (module.model.patience or 1):
            trainer.should_stop = True

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        best = module.best_epoch
        # If the last epoch is kept, nothing is loaded, which would undo any weight averaging.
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
