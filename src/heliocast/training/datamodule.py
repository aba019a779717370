"""The DataModule. It hands out whole batches, with no workers.

Batches as tensors. Loading one example at a time would cost more than these networks do.
"""

from collections.abc import Iterator
from functools import cached_property
from math import ceil
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor

from heliocast.features.batch import Batch
from heliocast.features.preprocessor import Preprocessor, with_missing_runs
from heliocast.features.split import Split
from heliocast.models.network import Inputs, Network

EVALUATION_BATCH = 4096
CELLS_AT_ONCE = 1_000_000
CELLS_KEPT = 40_000_000  # up to this, windows are gathered once, and not again in every epoch


class Indexable(Protocol):
    def __len__(self) -> int: ...

    def __getitem__(self, chosen: np.ndarray, /) -> Any: ...


class Sample(NamedTuple):
    inputs: Inputs
    target: Tensor
    scale: Tensor  # of each error; zero where there is no target

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return *self.inputs, self.target, self.scale

    def take(self, chosen: np.ndarray) -> "Sample":
        rows = torch.from_numpy(chosen)
        inputs = Inputs(*(tensor.index_select(0, rows) for tensor in self.inputs))
        return Sample(inputs, self.target.index_select(0, rows), self.scale.index_select(0, rows))

    def split(self, sizes: list[int]) -> Iterator["Sample"]:
        parts = (tensor.split(sizes) for tensor in self.tensors)
        for *inputs, target, scale in zip(*parts, strict=True):
            yield Sample(Inputs(*inputs), target, scale)


class Samples:
    """A batch's issue times as the tensors that a network learns from."""

    def __init__(self, network: Network, batch: Batch, training: Batch) -> None:
        self.network, self.batch = network, batch
        # The unit of the loss comes from the training data, so that the two curves compare.
        some = training[:: ceil(len(training) / EVALUATION_BATCH)]
        cells = sum(tensor.numel() for tensor in network.inputs(training[:1]))
        self.at_once = int(np.clip(CELLS_AT_ONCE // cells, 1, EVALUATION_BATCH))
        self.small = cells * len(batch) <= CELLS_KEPT
        self.unit = float(np.sqrt(np.mean(some.scale[some.target_mask] ** 2)))

    def __len__(self) -> int:
        return len(self.batch)

    def __getitem__(self, chosen: np.ndarray) -> Sample:
        return self._whole.take(chosen) if self.small else self._gather(self.batch[chosen])

    @cached_property
    def _whole(self) -> Sample:
        starts = range(0, len(self.batch), self.at_once)
        parts = [self._gather(self.batch[first : first + self.at_once]).tensors for first in starts]
        *inputs, target, scale = map(torch.cat, zip(*parts, strict=True))
        return Sample(Inputs(*inputs), target, scale)

    def _gather(self, batch: Batch) -> Sample:
        scale = batch.scale / self.unit if self.network.loss == "irradiance" else 1.0
        known = batch.target_mask
        tensors = np.array([np.where(known, batch.target, 0), known * scale], dtype=np.float32)
        return Sample(self.network.inputs(batch), *torch.from_numpy(tensors))


class Loader:
    def __init__(self, items: Indexable, batch_size: int) -> None:
        self.items, self.batch_size = items, batch_size

    def __len__(self) -> int:
        return ceil(len(self.items) / self.batch_size)

    def order(self) -> np.ndarray:
        return np.arange(len(self.items))

    def __iter__(self) -> Iterator[Any]:
        for chosen in np.array_split(self.order(), len(self)):
            yield self.items[chosen]


class ShuffledLoader(Loader):
    """A seeded order for each epoch, of which every process takes its own equal share."""

    items: Samples

    def __init__(self, items: Samples, batch_size: int, seed: int, trainer: Trainer) -> None:
        super().__init__(items, batch_size)
        self.seed, self.trainer = seed, trainer
        self.share = len(items) // trainer.world_size

    def __len__(self) -> int:
        return ceil(self.share / self.batch_size)

    def order(self) -> np.ndarray:
        trainer = self.trainer
        everything = np.random.default_rng([self.seed, trainer.current_epoch]).permutation(
            len(self.items)
        )
        return everything[trainer.global_rank :: trainer.world_size][: self.share]

    def __iter__(self) -> Iterator[Sample]:
        # Gathering costs mostly by the call, so several batches are gathered in one.
        batches = np.array_split(self.order(), len(self))
        several = max(self.items.at_once // self.batch_size, 1)
        for first in range(0, len(batches), several):
            group = batches[first : first + several]
            yield from self.items[np.concatenate(group)].split([len(each) for each in group])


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
