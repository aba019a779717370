"""What a run adds to Lightning's Trainer.

The Trainer writes its checkpoints atomically, shows one progress bar for each fit and no banners,
and ends cleanly on Ctrl-C.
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

# The least time between checkpoints. Saving every quick epoch would take a tenth of its time.
SECONDS_APART = 2.0
TERMINAL_REFRESH_SECONDS = 0.1
LOG_FILE_REFRESH_SECONDS = 10
LIGHTNING_LOGGERS = ("lightning.pytorch", "lightning.fabric")


class EpochCheckpoint(ModelCheckpoint):
    """Keeps a recent epoch in `path`. From it, a stopped fit goes on as if it were unbroken."""

    def __init__(self, path: Path) -> None:
        super().__init__(
            path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False
        )
        self.saved_at = -inf

    def on_train_batch_end(self, *_: Any, **__: Any) -> None:
        pass  # the base class would check at every step whether to save

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        due = trainer.strategy.broadcast(monotonic() - self.saved_at >= SECONDS_APART)
        # A checkpoint does not hold the decision to stop early, so a resumed fit must meet it anew.
        if due and not trainer.should_stop:
            super().on_train_epoch_end(trainer, module)
            self.saved_at = monotonic()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        pass  # a finished fit is saved by its caller


class AtomicCheckpointIO(TorchCheckpointIO):
    """Makes Lightning write each checkpoint whole or not at all."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, path)


def save_checkpoint(content: Any, path: Path) -> None:
    with atomic(path) as scratch, scratch.open("wb") as file:
        torch.save(content, file)


def is_sound_checkpoint(path: Path) -> bool:
    """Whether the checkpoint is there and can be loaded. A damaged one is removed."""
    if not path.exists():
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is None:  # torch itself does not verify the checksums
                torch.load(path, map_location="cpu", weights_only=True)
                return True
    except Exception as error:  # damage shows as nearly any kind of error
        log.debug("%s: %r", path, error)
    log.warning("The checkpoint %s is damaged, and its work is done again.", path)
    path.unlink()
    return False


class Progress(Callback):
    """One bar for a whole fit, which counts its epochs."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.bar: tqdm | None = None

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        seconds = TERMINAL_REFRESH_SECONDS if sys.stderr.isatty() else LOG_FILE_REFRESH_SECONDS
        epochs = trainer.max_epochs
        self.bar = tqdm(desc=self.label, total=epochs, unit="epoch", mininterval=seconds)
        self.bar.update(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        if self.bar is not None:
            self.bar.update()

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        if self.bar is not None:
            self.bar.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, error: BaseException) -> None:
        self.teardown(trainer, module, "fit")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and tips in the block, and restore torch's random state after it."""
    loggers = [logging.getLogger(name) for name in LIGHTNING_LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
        try:
            _silence_lightning()
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


class QuietWhenSpawned(Callback):
    """Silences Lightning in a spawned process, which unpickles this before it prints anything."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _silent_callback, ()


def _silent_callback() -> Callback:
    _silence_lightning()
    return Callback()


def _silence_lightning() -> None:
    warnings.filterwarnings("ignore", module="lightning")
    for name in LIGHTNING_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)


@contextmanager
def interruptible(trainer: Trainer) -> Iterator[None]:
    """Raise KeyboardInterrupt for Ctrl-C and SIGTERM, which Lightning turns into a plain exit."""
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
