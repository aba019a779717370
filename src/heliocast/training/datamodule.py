"""The DataModule. It hands out whole batches, with no workers."""

from typing import Any

import torch
from lightning import LightningDataModule

from heliocast.features.batch import Batch
from heliocast.features.preprocessor import Preprocessor, with_missing_runs
from heliocast.features.split import Split
from heliocast.models.network import Network
from heliocast.training.loaders import Loader, Samples, ShuffledLoader


class SolarDataModule(LightningDataModule):
    """The data of one fit: its split, its transforms and its windows.

    After `setup`, `train` and `validation` have a `Batch` for each model of the pipeline. The
    loaders serve the network that `select` has named.

    Args:
        hides_nwp: Whether to add examples without a weather forecast, for when a run is missing.
    """

    def __init__(self, preprocessor: Preprocessor, split: Split, hides_nwp: bool = False) -> None:
        super().__init__()
        self.preprocessor, self.split, self.hides_nwp = preprocessor, split, hides_nwp
        self.train: list[Batch] = []
        self.validation: list[Batch] = []

    def setup(self, stage: str) -> None:
        if self.train:  # the Trainer calls this again for each model
            return
        train, validation = self.split.train, self.split.validation
        self.preprocessor.fit(train.store.timeline)
        self.train = self.preprocessor.examples(*train)
        if self.hides_nwp:
            self.train = [with_missing_runs(batch) for batch in self.train]
        if validation:
            self.validation = self.preprocessor.examples(*validation)

    def select(self, network: Network, number: int) -> None:
        """Serve the examples of the pipeline's model of that number, as this network's tensors."""
        train = self.train[number]
        held_out = self.validation[number] if self.validation else None
        self.network, self.samples = network, Samples(network, train, train)
        self.held_out = Samples(network, held_out, train) if held_out else None

    def train_dataloader(self) -> Loader:
        assert self.trainer is not None
        size = self.network.batch_size_for(len(self.samples))
        return ShuffledLoader(self.samples, size, self.network.seed, self.trainer)

    def val_dataloader(self) -> Loader | list[Loader]:
        return Loader(self.held_out, self.held_out.at_once) if self.held_out else []

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        if device.type == "cpu":  # Lightning would walk the batch to move nothing
            return batch
        return super().transfer_batch_to_device(batch, device, index)
