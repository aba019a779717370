"""Lightning's Trainer, set up quietly: for gradient descent, and for evaluation."""

import inspect
import logging
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from tqdm import tqdm

from heliocast.errors import HeliocastError, did_you_mean
from heliocast.files import atomic
from heliocast.forecasting.engine import Engine
from heliocast.models.network import Network
from heliocast.series.timeline import Timeline
from heliocast.training.datamodule import Samples, Windows
from heliocast.training.modules import Evaluator, Learner
from heliocast.windows.batch import Batch

log = logging.getLogger(__name__)

OURS = {"logger", "callbacks", "plugins", "enable_checkpointing", "use_distributed_sampler"}
QUIET: dict[str, Any] = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners and tips, or a change to the caller's random state."""
    loggers = [logging.getLogger(f"lightning.{part}") for part in ("pytorch", "fabric")]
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


def progress_bar(label: str, total: int, unit: str, shown: bool) -> tqdm:
    seconds = 0.1 if sys.stderr.isatty() else 10
    return tqdm(desc=label, total=total, unit=unit, mininterval=seconds, disable=not shown)


class Progress(Callback):
    def __init__(self, label: str, shown: bool) -> None:
        self.label, self.shown = label, shown

    def setup(self, trainer: Trainer, learner: LightningModule, stage: str) -> None:
        if trainer.world_size > 1:  # a spawned process, which starts with Lightning's own noise
            warnings.filterwarnings("ignore", module="lightning")

    def on_train_start(self, trainer: Trainer, learner: LightningModule) -> None:
        shown = self.shown and trainer.is_global_zero
        self.bar = progress_bar(self.label, trainer.max_epochs or 0, "epoch", shown)
        self.bar.update(trainer.current_epoch)

    def on_train_epoch_end(self, trainer: Trainer, learner: LightningModule) -> None:
        self.bar.update()

    def teardown(self, trainer: Trainer, learner: LightningModule, stage: str) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class Trainers:
    """Runs the fits and evaluations of one run. Fits leave checkpoints, and resume from them."""

    def __init__(self, keys: Mapping[str, Any], folder: Path, checkpoints: Path) -> None:
        self.keys = {key: value for key, value in keys.items() if value is not None}
        self.shown = bool(self.keys.pop("enable_progress_bar", True))
        self.folder, self.checkpoints, self.fits = folder, checkpoints, 0
        known = inspect.signature(Trainer).parameters.keys() - OURS
        for key in self.keys.keys() - known:
            raise HeliocastError(f"trainer.{key} is not a key. {did_you_mean(key, known)}")

    def descend(
        self, network: Network, train: Batch, validation: Batch | None, tag: str, epochs: int | None
    ) -> int:
        """Fit the network, stopping early on `validation`. Gives the number of epochs kept."""
        self.fits += 1
        learner = Learner(network, train.leads, tag)
        finished = self.checkpoints / f"fit-{self.fits}.pt"
        if finished.exists():
            learner.load_state_dict(torch.load(finished, weights_only=True))
        else:
            held_out = Samples(network, validation, train) if validation else None
            data = Windows(held_out, Samples(network, train, train))
            trainer = self._trainer(tag, epochs or self.keys.get("max_epochs", network.epochs))
            last = finished.with_suffix(".ckpt")
            if last.exists():
                log.info("Resuming from %s.", last)
            trainer.fit(learner, data, ckpt_path=last if last.exists() else None, weights_only=True)
            with atomic(finished) as scratch:
                torch.save(learner.state_dict(), scratch)
        if learner.best_epoch < 0:
            raise HeliocastError(
                "Training gave no epoch with a finite loss. Lower model.learning_rate, "
                "and allow at least one epoch."
            )
        network.keep(learner.best.state_dict())
        return int(learner.best_epoch) + 1

    def evaluate(
        self, engine: Engine, timeline: Timeline, issue_rows: np.ndarray, split: str
    ) -> np.ndarray:
        """The engine's outputs, from the Trainer's validation or test loop, in one process."""
        if not len(issue_rows):
            return engine.predict(timeline, issue_rows)
        evaluator = Evaluator(engine, timeline)
        trainer = Trainer(
            accelerator="cpu",
            devices=1,
            logger=False,
            enable_checkpointing=False,
            plugins=[LightningEnvironment()],
            **QUIET,
        )
        loop = trainer.validate if split == "validation" else trainer.test
        loop(evaluator, Windows(issue_rows), verbose=False)
        return np.concatenate(evaluator.outputs)

    def _trainer(self, tag: str, epochs: int) -> Trainer:
        keys = {"num_sanity_val_steps": 0, "log_every_n_steps": 0, **self.keys, **QUIET}
        keys["max_epochs"] = epochs
        # Spawned processes return the weights to this one, which alone writes the results.
        several = keys.get("devices", 1) != 1 and keys.get("strategy", "auto") == "auto"
        if several or keys.get("strategy") == "ddp":
            keys["strategy"] = "ddp_spawn"
        checkpoint = ModelCheckpoint(
            self.checkpoints,
            f"fit-{self.fits}",
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        try:
            return Trainer(
                **keys,
                logger=TensorBoardLogger(self.folder, "", "", default_hp_metric=False),
                callbacks=[Progress(tag.replace("loss", "Training"), self.shown), checkpoint],
                plugins=[LightningEnvironment()],  # under Slurm too, a job is one of a sweep's
            )
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise HeliocastError(f"The trainer.* keys do not work here: {error}") from None
