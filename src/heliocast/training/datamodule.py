"""`SolarDataModule`, the LightningDataModule that serves a network's examples."""

from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor

from heliocast.forecast.pipeline import NetworkFit
from heliocast.training.examples import Examples, TensorBatch, TrainLoader, ValidationLoader


class SolarDataModule(LightningDataModule):
    """The examples of one fit of a network."""

    def __init__(self, data: NetworkFit) -> None:
        super().__init__()
        self._serve(data)

    def _serve(self, fit: NetworkFit) -> None:
        self.fit = fit
        self.train_examples = Examples(fit.network, fit.train, fit.train)
        self.validation_examples = None
        if fit.validation:
            self.validation_examples = Examples(fit.network, fit.validation, fit.train)

    def reference_forecasts(self) -> dict[str, tuple[Tensor, TensorBatch]]:
        """CLIPER's outputs and their targets, for `train` and for `validation`."""
        split = self.fit.split
        reference = self.fit.reference
        if reference is None:
            return {}
        forecasts = {"train": self.train_examples.forecast_by(reference, split.train.store)}
        if self.validation_examples and split.validation:
            store = split.validation.store
            forecasts["validation"] = self.validation_examples.forecast_by(reference, store)
        return forecasts

    def train_dataloader(self) -> TrainLoader:
        return TrainLoader(self.train_examples, self.trainer)

    def val_dataloader(self) -> ValidationLoader | list[ValidationLoader]:
        if self.validation_examples is None:
            return []
        return ValidationLoader(self.validation_examples)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if device.type == "cpu":  # Lightning would walk the batch to move nothing
            return batch
        return super().transfer_batch_to_device(batch, device, index)
