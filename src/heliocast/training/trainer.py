"""Lightning's Trainer, set up for gradient descent and for evaluation.

The `callbacks=` and `logger=` groups, built by Hydra's `instantiate`.
"""

import inspect
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from hydra.errors import InstantiationException
from hydra.utils import get_object, instantiate
from lightning import Callback, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.loggers import Logger, TensorBoardLogger
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.settings import Count, check
from heliocast.core.threads import threads_for
from heliocast.features.preprocessor import Preprocessor
from heliocast.features.split import Split
from heliocast.forecast.pipeline import Examples
from heliocast.models.base import Model
from heliocast.models.network import Network
from heliocast.training.callbacks import (
    AtomicIO,
    EpochCheckpoint,
    Progress,
    QuietWhenSpawned,
    interruptible,
    quiet_lightning,
    save,
    usable,
)
from heliocast.training.datamodule import Loader, SolarDataModule
from heliocast.training.hydra.job import Job
from heliocast.training.lightning_module import Evaluator, Learner

T = TypeVar("T")


def build_group(group: str, entries: Mapping[str, Any], base: type[T], folder: Path) -> list[T]:
    """An object for each entry. One that takes a `save_dir` and has none gets the run's folder."""
    # A file with one entry may leave out its name.
    named = {group: entries} if "_target_" in entries else entries
    built = []
    for name, entry in named.items():
        if entry is None:
            continue
        if not isinstance(entry, Mapping) or "_target_" not in entry:
            raise HeliocastError(f"{group}.{name} has no _target_. Name its class there.")
        try:
            takes = inspect.signature(get_object(entry["_target_"])).parameters
            defaults = {"save_dir": str(folder)} if "save_dir" in takes else {}
            built.append(instantiate(defaults | dict(entry), _convert_="all"))
        except (InstantiationException, ImportError, TypeError, ValueError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise HeliocastError(f"{group}.{name} cannot be built: {cause}") from None
        if not isinstance(built[-1], base):
            raise HeliocastError(
                f"{entry['_target_']} is not a Lightning {base.__name__}. Check {group}.{name}."
            )
    return built


log = logging.getLogger(__name__)

OURS = {"logger", "callbacks", "plugins", "enable_checkpointing", "use_distributed_sampler"}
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
def torch_threads(work: float) -> Iterator[None]:
    """As many threads as suit so many multiplications a step, unless the user has chosen."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads_for(work) or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Trainers:
    """Runs the fits and evaluations of one run. Fits leave checkpoints, and resume from them."""

    def __init__(self, job: Job, folder: Path, checkpoints: Path) -> None:
        keys = job.section("trainer", folder)
        self.keys = {key: value for key, value in keys.items() if value is not None}
        self.shown = bool(self.keys.pop("enable_progress_bar", True))
        self.folder, self.checkpoints, self.fits = folder, checkpoints, 0
        self.callback_entries = job.section("callbacks", folder)
        self.logger_entries = job.section("logger", folder)
        known = inspect.signature(Trainer).parameters.keys() - OURS
        for key in self.keys.keys() - known:
            advice = f"Choose a file of the group, as in {key}=NAME." if key in job.config else ""
            raise HeliocastError(
                f"trainer.{key} is not a key. {advice or did_you_mean(key, known)}"
            )
        with quiet_lightning():
            self._callbacks(validated=True)  # to find mistakes before any work
            if self.keys != PLAIN:
                self._settle_strategy()

    @cached_property
    def loggers(self) -> list[Logger]:
        """One set for the whole run, made when it starts."""
        return build_group("logger", self.logger_entries, Logger, self.folder)  # type: ignore[type-abstract]

    def descend(self, network: Network, data: SolarDataModule, number: int, tag: str) -> None:
        """Fit the network. A validation period chooses its best epoch, and those of later fits."""
        self.fits += 1
        choosing = data.split.validation_period is not None
        limit = self.keys.get("max_epochs", network.epochs)
        epochs = limit if choosing else network.refit_epochs or limit
        learner = Learner(network, data.train[number].steps, tag)
        finished = self.checkpoints / f"fit-{self.fits}.pt"
        if usable(finished):
            learner.load_state_dict(torch.load(finished, map_location="cpu", weights_only=True))
        else:
            data.select(network, number)
            self._fit(learner, data, epochs, finished.with_suffix(".ckpt"))
            save(learner.state_dict(), finished)
        if learner.best_epoch < 0:
            raise HeliocastError(
                "Training gave no epoch with a finite loss. Lower model.learning_rate, "
                "and allow at least one epoch."
            )
        network.keep(learner.best.state_dict())
        if choosing:
            annealing = ANNEALING_EPOCHS if network.schedule == "one_cycle" else 0
            network.refit_epochs = min(int(learner.best_epoch) + 1 + annealing, epochs)
            log.log(
                logging.INFO if tag == "loss" and self.shown else logging.DEBUG,
                "Epoch %d is kept, and later fits run %d.",
                int(learner.best_epoch) + 1,
                network.refit_epochs,
            )

    def evaluate(
        self, forecast: Callable[[np.ndarray], None], issue_rows: np.ndarray, size: int, split: str
    ) -> None:
        """Hand the issue rows to `forecast`, `size` at a time, in the validation or test loop."""
        if not len(issue_rows):
            return forecast(issue_rows)
        trainer = self._evaluating
        loop = trainer.validate if split == "validation" else trainer.test
        with interruptible(trainer):
            loop(Evaluator(forecast), Loader(issue_rows, size), verbose=False)
        return None

    def _fit(self, learner: Learner, data: SolarDataModule, epochs: int, last: Path) -> None:
        users = self._callbacks(validated=data.held_out is not None)
        label = learner.tag.replace("loss", "Training")
        trainer = self._trainer(
            max_epochs=epochs,
            logger=self.loggers or False,
            callbacks=[
                *users,
                Progress(label, self.shown),
                EpochCheckpoint(last),
                QuietWhenSpawned(),
            ],
        )
        if resumed := usable(last):
            log.info("Resuming from %s.", last)
        weights = sum(each.numel() for each in learner.network.parameters())
        work = weights * data.network.batch_size_for(len(data.samples))
        try:
            with torch_threads(work), interruptible(trainer):
                trainer.fit(learner, data, ckpt_path=last if resumed else None, weights_only=True)
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            typed = [f"trainer.{key}" for key in self.keys.keys() - {*PLAIN, "max_epochs"}]
            if isinstance(error, HeliocastError) or not (typed or users):
                raise
            log.debug("The fit failed.", exc_info=True)
            suspects = ", ".join([*sorted(typed), *(["callbacks"] if users else [])])
            raise HeliocastError(
                f"Training failed: {str(error).strip()}\nCheck {suspects}. train.log has more."
            ) from None
        hparams = self.folder / TensorBoardLogger.NAME_HPARAMS_FILE
        hparams.unlink(missing_ok=True)  # empty: config.yaml has the settings

    def _callbacks(self, validated: bool) -> list[Callback]:
        """New ones for each fit. A refit has no validation loss for them to monitor."""
        callbacks = build_group("callbacks", self.callback_entries, Callback, self.folder)
        if validated:
            return callbacks
        return [each for each in callbacks if getattr(each, "monitor", "") != "loss/validation"]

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
        # Our own modules log once an epoch, but a user's callback may log by the step.
        every: dict[str, Any] = {} if self.callback_entries else {"log_every_n_steps": 0}
        keys: dict[str, Any] = {"num_sanity_val_steps": 0, "default_root_dir": self.folder, **every}
        keys |= self.keys | QUIET | ours
        try:
            # Under Slurm too, the process is one job of a sweep, and no rank of a larger one.
            return Trainer(**keys, plugins=[LightningEnvironment(), AtomicIO()])
        except (MisconfigurationException, ImportError, ValueError, TypeError) as error:
            raise HeliocastError(f"The trainer.* keys do not work here: {error}") from None


@dataclass(frozen=True)
class LightningFitter:
    """The `Fitter` of a run. `tag` names the loss curves."""

    trainers: Trainers
    tag: str = "loss"

    def set_up(self, preprocessor: Preprocessor, split: Split, hides_nwp: bool) -> Examples:
        data = SolarDataModule(preprocessor, split, hides_nwp)
        data.setup("fit")
        return data

    def descend(self, model: Model, data: Examples, number: int) -> None:
        assert isinstance(model, Network) and isinstance(data, SolarDataModule)
        self.trainers.descend(model, data, number, self.tag)

    def labelled(self, label: str) -> "LightningFitter":
        return replace(self, tag=f"{self.tag} {label}")
