"""Lightning's Trainer, set up quietly: for gradient descent, and for evaluation."""

import inspect
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.multiprocessing import ProcessExitedException
from tqdm import tqdm

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.settings import Count, check
from heliocast.features.batch import Batch
from heliocast.features.timeline import Timeline
from heliocast.forecast.engine import Engine
from heliocast.models.network import Network
from heliocast.training.checkpoints import AtomicIO, EpochCheckpoint, save, usable
from heliocast.training.datamodule import Samples, Windows
from heliocast.training.modules import Evaluator, Learner

log = logging.getLogger(__name__)

OURS = {"logger", "callbacks", "plugins", "enable_checkpointing", "use_distributed_sampler"}
LOGGERS = ("lightning.pytorch", "lightning.fabric")
FIND_UNUSED = "_find_unused_parameters_true"
PLAIN = {"accelerator": "cpu", "devices": 1}
# A cycle that ended at its best epoch would spend its last ones at too low a learning rate.
ANNEALING_EPOCHS = 3
QUIET: dict[str, Any] = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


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


class Trainers:
    """Runs the fits and evaluations of one run. Fits leave checkpoints, and resume from them."""

    def __init__(self, keys: Mapping[str, Any], folder: Path, checkpoints: Path) -> None:
        self.keys = {key: value for key, value in keys.items() if value is not None}
        self.shown = bool(self.keys.pop("enable_progress_bar", True))
        self.folder, self.checkpoints, self.fits = folder, checkpoints, 0
        known = inspect.signature(Trainer).parameters.keys() - OURS
        for key in self.keys.keys() - known:
            raise HeliocastError(f"trainer.{key} is not a key. {did_you_mean(key, known)}")
        if self.keys != PLAIN:
            with quiet_lightning():
                self._settle_strategy()

    def descend(
        self, network: Network, train: Batch, validation: Batch | None, tag: str, epochs: int | None
    ) -> int:
        """Fit the network, stopping early on `validation`. Gives the epochs for a refit."""
        self.fits += 1
        epochs = epochs or self.keys.get("max_epochs", network.epochs)
        learner = Learner(network, train.leads, tag)
        finished = self.checkpoints / f"fit-{self.fits}.pt"
        if usable(finished):
            learner.load_state_dict(torch.load(finished, map_location="cpu", weights_only=True))
        else:
            held_out = Samples(network, validation, train) if validation else None
            data = Windows(held_out, Samples(network, train, train))
            last = finished.with_suffix(".ckpt")
            trainer = self._trainer(
                max_epochs=epochs,
                logger=TensorBoardLogger(self.folder, "", "", default_hp_metric=False),
                callbacks=[
                    Progress(tag.replace("loss", "Training"), self.shown),
                    EpochCheckpoint(last),
                    QuietWhenSpawned(),
                ],
            )
            if resumed := usable(last):
                log.info("Resuming from %s.", last)
            with interruptible(trainer):
                trainer.fit(learner, data, ckpt_path=last if resumed else None, weights_only=True)
            save(learner.state_dict(), finished)
            (self.folder / TensorBoardLogger.NAME_HPARAMS_FILE).unlink(missing_ok=True)  # empty
        if learner.best_epoch < 0:
            raise HeliocastError(
                "Training gave no epoch with a finite loss. Lower model.learning_rate, "
                "and allow at least one epoch."
            )
        network.keep(learner.best.state_dict())
        annealing = ANNEALING_EPOCHS if network.schedule == "one_cycle" else 0
        return min(int(learner.best_epoch) + 1 + annealing, epochs)

    def evaluate(
        self, engine: Engine, timeline: Timeline, issue_rows: np.ndarray, split: str
    ) -> np.ndarray:
        """The engine's outputs, from the Trainer's validation or test loop, in one process."""
        if not len(issue_rows):
            return engine.predict(timeline, issue_rows)
        evaluator, trainer = Evaluator(engine, timeline), self._evaluating
        loop = trainer.validate if split == "validation" else trainer.test
        with interruptible(trainer):
            loop(evaluator, Windows(issue_rows), verbose=False)
        return np.concatenate(evaluator.outputs)

    @cached_property
    def _evaluating(self) -> Trainer:
        keys: dict[str, Any] = PLAIN | QUIET
        plugins: list[Any] = [LightningEnvironment()]
        return Trainer(**keys, logger=False, enable_checkpointing=False, plugins=plugins)

    def _settle_strategy(self) -> None:
        """Try the user's keys before any work, and make DDP spawn its processes.

        Those return the weights to this one, which alone writes the results. Lightning's other
        strategies would run the whole command again in each process.
        """
        check("trainer.max_epochs", self.keys.get("max_epochs", 1), Count)
        trainer = self._trainer(logger=False, enable_checkpointing=False)
        if trainer.num_nodes == 1 and type(trainer.strategy) is DDPStrategy:
            unused = str(self.keys.get("strategy")).endswith(FIND_UNUSED)
            self.keys["strategy"] = "ddp_spawn" + FIND_UNUSED * unused
        elif trainer.num_nodes > 1 or not isinstance(trainer.strategy, SingleDeviceStrategy):
            raise HeliocastError(
                "A run trains on one machine, alone or with trainer.strategy=ddp. Leave out "
                "trainer.strategy and trainer.num_nodes, and set trainer.devices."
            )

    def _trainer(self, **ours: Any) -> Trainer:
        keys = {"num_sanity_val_steps": 0, "log_every_n_steps": 0, **self.keys, **QUIET, **ours}
        try:
            # Under Slurm too, the process is one job of a sweep, and no rank of a larger one.
            return Trainer(**keys, plugins=[LightningEnvironment(), AtomicIO()])
        except (MisconfigurationException, ImportError, ValueError, TypeError) as error:
            raise HeliocastError(f"The trainer.* keys do not work here: {error}") from None
