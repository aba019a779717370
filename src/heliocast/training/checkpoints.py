"""Checkpoints that are whole or absent, and from which a fit goes on as if unbroken."""

import logging
import zipfile
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from heliocast.core.files import atomic

log = logging.getLogger(__name__)

SECONDS_APART = 2.0  # quick epochs would spend a tenth of their time on being saved


class EpochCheckpoint(ModelCheckpoint):
    def __init__(self, path: Path) -> None:
        super().__init__(
            path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )
        self.saved_at = -inf

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        pass  # it would look for a reason to save at every step

    def on_train_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        due = trainer.strategy.broadcast(monotonic() - self.saved_at >= SECONDS_APART)
        # A checkpoint does not hold the decision to stop early, so a resumed fit must meet it anew.
        if due and not trainer.should_stop:
            super().on_train_epoch_end(trainer, learner)
            self.saved_at = monotonic()

    def on_train_end(self, trainer: Trainer, learner: LightningModule) -> None:
        pass


class AtomicIO(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save(checkpoint, path)


def save(content: Any, path: Path) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(content, file)


def usable(path: Path) -> bool:
    """Whether the checkpoint is there and sound. A damaged one is removed."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:  # torch itself does not check the sums
                torch.load(path, map_location="cpu", weights_only=True)
                return True
    except Exception as error:  # damage shows as nearly any kind of error
        log.debug("%s: %r", path, error)
    log.warning("The checkpoint %s is damaged, and its work is done again.", path)
    path.unlink()
    return False
