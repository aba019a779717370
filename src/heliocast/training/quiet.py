"""Lightning without its noise: no banners, one progress bar a fit, and signals handed on."""

import logging
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch.multiprocessing import ProcessExitedException
from tqdm import tqdm

from heliocast.core.errors import HeliocastError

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
