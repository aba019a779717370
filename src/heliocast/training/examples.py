"""A network's examples as tensors, and the loaders that hand them out.

Loaders give whole batches and have no workers: loading one example at a time would cost more than
these small networks do.
"""

from collections.abc import Iterator
from functools import cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
import torch
from lightning import Trainer
from torch import Tensor

from heliocast.features.batch import Batch, make_batch
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.pipeline import ModelFit, Pipeline, checked_predict
from heliocast.models.network import Inputs, Network

MAX_EXAMPLES_AT_ONCE = 4096
CELLS_AT_ONCE = 1_000_000  # numbers in the inputs that are gathered in one call
CELLS_KEPT = 40_000_000  # up to this, inputs are gathered once, and not again in every epoch
VALIDATED_SHARE = 0.25  # validation takes up to this share of model.max_examples, to rank epochs


class TensorBatch(NamedTuple):
    """What `training_step` and `validation_step` are given.

    Attributes:
        inputs: What the network is called with.
        target: What it should give, in its transformed units: (batch, leads).
        scale: The factor from those units to the units of the loss: (batch, leads). It is zero
            where there is no target.
        offset: `offset + scale * target` is the measurement in the units of the loss.
    """

    inputs: Inputs
    target: Tensor
    scale: Tensor
    offset: Tensor


class Examples:
    """The issue times of a `Batch`, as the tensors that a network learns from.

    Args:
        batch: The examples.
        train: The training examples. They set the unit of the loss, for validation too.
    """

    def __init__(self, network: Network, batch: Batch, train: Batch) -> None:
        self.network = network
        self.batch = batch
        cells_each = sum(tensor.numel() for tensor in network.inputs(train[:1]))
        self.at_once = int(np.clip(CELLS_AT_ONCE // cells_each, 1, MAX_EXAMPLES_AT_ONCE))
        self.fits_in_memory = cells_each * len(batch) <= CELLS_KEPT
        some = train[:: ceil(len(train) / MAX_EXAMPLES_AT_ONCE)]
        self.loss_unit = float(np.sqrt(np.mean(some.scale[some.target_mask] ** 2)))

    def __len__(self) -> int:
        return len(self.batch)

    def batches(self, chosen: list[np.ndarray]) -> Iterator[TensorBatch]:
        """A batch for each array of examples' numbers. They are gathered in one go."""
        numbers = np.concatenate(chosen)
        if self.fits_in_memory:
            rows = torch.from_numpy(numbers)
            tensors = [tensor.index_select(0, rows) for tensor in self._all_tensors]
        else:
            tensors = self._gather(self.batch[numbers])
        sizes = [len(each) for each in chosen]
        parts = [tensor.split(sizes) for tensor in tensors]
        for *inputs, target, scale, offset in zip(*parts, strict=True):
            yield TensorBatch(Inputs(*inputs), target, scale, offset)

    def forecast_by(self, reference: Pipeline, store: FeatureStore) -> tuple[Tensor, TensorBatch]:
        """What a reference gives for these examples, so that its loss can be measured.

        Examples for which it has no answer are left out, and of very many a sample is taken.

        Returns:
            Outputs like the network's, and a batch with their targets and no inputs. The quantiles
            are the reference's forecast plus those quantiles of its errors.
        """
        levels = self.network.levels
        most = CELLS_AT_ONCE // (self.batch.leads * (1 + len(levels))) + 1
        batch = _at_most(most, self.batch)

        view = reference.preprocessor.view(store)
        reference_batch = make_batch(view, batch.last_rows, batch.steps)
        del store.views[reference.preprocessor]  # so that its arrays are freed before training
        predicted = checked_predict(reference.models[0], reference_batch)
        forecast = batch.transform(reference_batch.untransform(predicted)[..., 0])
        answered = np.isfinite(forecast) & (reference_batch.future_rows == batch.future_rows)
        kept = (answered | ~batch.target_mask).all(axis=1)

        outputs = np.zeros((len(batch), batch.leads, 1 + len(levels)), dtype=np.float32)
        outputs += np.nan_to_num(forecast)[..., None]
        if levels:
            errors = batch.target - forecast
            counted = answered & batch.target_mask & ~batch.timeline.dark[batch.future_rows]
            for lead in np.flatnonzero(counted.any(axis=0)):
                outputs[:, lead, 1:] += np.quantile(errors[counted[:, lead], lead], levels)
        no_inputs = Inputs(*torch.empty(3, 0))
        targets = [tensor[kept] for tensor in self._targets(batch)]
        return torch.from_numpy(outputs[kept]), TensorBatch(no_inputs, *targets)

    @cached_property
    def _all_tensors(self) -> list[Tensor]:
        starts = range(0, len(self.batch), self.at_once)
        parts = [self._gather(self.batch[first : first + self.at_once]) for first in starts]
        return [torch.cat(pieces) for pieces in zip(*parts, strict=True)]

    def _gather(self, batch: Batch) -> list[Tensor]:
        return [*self.network.inputs(batch), *self._targets(batch)]

    def _targets(self, batch: Batch) -> list[Tensor]:
        """The `target`, `scale` and `offset` of a `TensorBatch`."""
        known = batch.target_mask
        scale = np.ones(known.shape)
        offset = np.zeros(known.shape)
        if self.network.loss == "irradiance":
            scale = batch.scale / self.loss_unit
            offset = batch.untransform(offset[..., None])[..., 0] / self.loss_unit
        arrays = [np.where(known, array, 0) for array in (batch.target, scale, offset)]
        return [torch.from_numpy(array.astype(np.float32)) for array in arrays]


class FitExamples:
    """The `train` and `validation` examples of one fit. A refit has no `validation`."""

    def __init__(self, fit: ModelFit) -> None:
        self.fit = fit
        self.train = Examples(fit.network, fit.train, fit.train)
        self.validation = None
        if fit.validation:
            batch = fit.validation
            if most := fit.network.max_examples:
                batch = _at_most(ceil(VALIDATED_SHARE * most), batch)
            self.validation = Examples(fit.network, batch, fit.train)

    def feature_names(self) -> dict[str, list[str]]:
        """For each of the network's inputs, the names along its last axis."""
        network = self.fit.network
        example = self.fit.train[:1]
        names = network.feature_names(example)
        for group, tensor in network.inputs(example)._asdict().items():
            width = tensor.shape[-1]
            if len(names[group]) != width:  # a subclass has inputs of its own, without names
                names[group] = [f"{group} {number}" for number in range(width)]
        return names

    def reference_forecasts(self) -> dict[str, tuple[Tensor, TensorBatch]]:
        """The reference's outputs and their targets, for `train` and for `validation`."""
        stores = self.fit.stores
        reference = self.fit.reference
        if reference is None:
            return {}
        forecasts = {"train": self.train.forecast_by(reference, stores["train"])}
        if self.validation:
            forecasts["validation"] = self.validation.forecast_by(reference, stores["validation"])
        return forecasts


class ValidationLoader:
    """All the examples in order, in large batches. Every process gets them all."""

    def __init__(self, examples: Examples) -> None:
        self.examples = examples

    def __len__(self) -> int:
        return ceil(len(self.examples) / self.examples.at_once)

    def __iter__(self) -> Iterator[TensorBatch]:
        for numbers in np.array_split(np.arange(len(self.examples)), len(self)):
            yield from self.examples.batches([numbers])


class TrainLoader:
    """The examples in a seeded order for each epoch. Every process takes its own equal share.

    An epoch ends after `model.max_examples`, so each sees another part of a long history.

    Args:
        trainer: It tells the epoch and the process. Without one, each pass is the next epoch.
    """

    def __init__(self, examples: Examples, trainer: Trainer | None) -> None:
        self.examples = examples
        self.trainer = trainer
        self.batch_size = examples.network.batch_size_for(len(examples))
        self.rank = 0
        self.processes = 1
        if trainer:
            self.rank = trainer.global_rank
            self.processes = trainer.world_size
        self.share = examples.network.epoch_size(len(examples)) // self.processes
        self.passes = 0

    def __len__(self) -> int:
        return ceil(self.share / self.batch_size)

    def __iter__(self) -> Iterator[TensorBatch]:
        epoch = self.trainer.current_epoch if self.trainer else self.passes
        self.passes += 1
        random = np.random.default_rng([self.examples.network.seed, epoch])
        order = random.permutation(len(self.examples))
        own_share = order[self.rank :: self.processes][: self.share]
        batches = np.array_split(own_share, len(self))
        # Gathering costs mostly by the call, so several batches are gathered in one.
        several = max(self.examples.at_once // self.batch_size, 1)
        for first in range(0, len(batches), several):
            yield from self.examples.batches(batches[first : first + several])


def _at_most(count: int, batch: Batch) -> Batch:
    """The batch, or a fixed random choice of `count` of its examples."""
    if len(batch) <= count:
        return batch
    return batch[np.sort(np.random.default_rng(0).choice(len(batch), count, replace=False))]
