"""Lightning without its noise: no banners, one progress bar a fit, and signals handed on.

Checkpoints that are whole or absent, and from which a fit goes on as if unbroken.
"""

import logging
import signal
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO
from torch.multiprocessing import ProcessExitedException
from tqdm import tqdm

from heliocast.core.errors import HeliocastError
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


LOGGERS = ("lightning.pytorch", "lightning.fabric")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners and tips, or a change to the caller's random state."""
    loggers = [logging.getLogger(name) for name in LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def interruptible(trainer: Trainer) -> Iterator[None]:
    """Hand on Ctrl-C and SIGTERM, which Lightning drops or turns into a plain exit."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:
        if signal.getsignal(signal.SIGINT) is not on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt from None
    except ProcessExitedException as error:
        raise HeliocastError(
            f"Training stopped: {error}. If memory ran out, lower trainer.devices. "
            "The same command and hydra.run.dir resume the run."
        ) from None
    if trainer.received_sigterm:
        raise KeyboardInterrupt


def progress_bar(label: str, total: int, unit: str, shown: bool) -> tqdm:
    seconds = 0.1 if sys.stderr.isatty() else 10
    return tqdm(desc=label, total=total, unit=unit, mininterval=seconds, disable=not shown)


class QuietWhenSpawned(Callback):
    """A spawned process starts with Lightning's noise, and unpickles this before it makes any."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _quieten, ()


def _quieten() -> Callback:
    warnings.filterwarnings("ignore", module="lightning")
    for name in LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    return Callback()


class Progress(Callback):
    def __init__(self, label: str, shown: bool) -> None:
        self.label, self.shown = label, shown

    def on_train_start(self, trainer: Trainer, learner: LightningModule) -> None:
        shown = self.shown and trainer.is_global_zero
        self.bar = progress_bar(self.label, trainer.max_epochs or 0, "epoch", shown)
        self.bar.update(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        self.bar.update()

    def teardown(self, trainer: Trainer, learner: LightningModule, stage: str) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_exception(
        self, trainer: Trainer, learner: LightningModule, error: BaseException
    ) -> None:
        self.teardown(trainer, learner, "fit")
