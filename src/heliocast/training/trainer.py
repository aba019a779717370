"""Training a run's networks with Lightning's Trainer.

The Trainer is set up from the `trainer.*` keys and the `callbacks=` and `logger=` groups.
"""

import inspect
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property
from math import ceil
from pathlib import Path
from typing import Any, TypeVar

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
from heliocast.forecast.pipeline import ModelFit
from heliocast.models.base import Model
from heliocast.models.network import Network
from heliocast.models.registry import TRAINING_CLASSES, users_class
from heliocast.training.backtest import MAIN_LABEL
from heliocast.training.callbacks import (
    AtomicCheckpointIO,
    EpochCheckpoint,
    Progress,
    QuietWhenSpawned,
    interruptible,
    is_sound_checkpoint,
    quiet_lightning,
    save_checkpoint,
)
from heliocast.training.datamodule import SolarDataModule
from heliocast.training.hydra.job import Job
from heliocast.training.lightning_module import ForecastModule
from heliocast.training.optimization import (
    check_optimization,
    epochs_of_refit,
    ignores_weight_decay,
    is_set,
)

log = logging.getLogger(__name__)

T = TypeVar("T")

DEFAULT_KEYS = {"accelerator": "cpu", "devices": 1}
# The Trainer's arguments that a run sets itself, and that are no `trainer.*` keys.
RESERVED = {"logger", "callbacks", "plugins", "enable_checkpointing", "use_distributed_sampler"}
WARM_EPOCH_SHARE = 1 / 3  # a refit that starts from the earlier weights runs this share of epochs
FIND_UNUSED = "_find_unused_parameters_true"  # a suffix of Lightning's names for DDP
TRAINING_HOOKS = ("training_step", "validation_step", "configure_optimizers")
# A run's test forecasts come from all its fits together, and not from one module.
TESTING_HOOKS = ("test_step", "on_test_start", "on_test_epoch_end", "on_test_end", "predict_step")


class NetworkTrainer:
    """Trains the networks of one run. Each fit leaves checkpoints, and resumes from them.

    Fits share nothing but the loggers, so they can be done in any order.

    Args:
        folder: The run's folder.
        checkpoints: The folder for the checkpoints of this job and no other.
        callbacks: Objects that every fit gets, beside those of the `callbacks` group.
    """

    def __init__(
        self, job: Job, folder: Path, checkpoints: Path, callbacks: Sequence[Callback] = ()
    ) -> None:
        self.folder = folder
        self.checkpoints = checkpoints
        self.callback_objects = [(each, deepcopy(each.state_dict())) for each in callbacks]
        self.module_arguments = job.section("module", folder)
        self.module_class = _module_class(self.module_arguments.pop("_target_", None))
        self.callback_entries = job.section("callbacks", folder)
        self.logger_entries = job.section("logger", folder)
        keys = job.section("trainer", folder)
        self.keys = {key: value for key, value in keys.items() if value is not None}
        self.shows_progress = bool(self.keys.pop("enable_progress_bar", True))
        self._warned_of: set[type] = set()

        # Mistakes are found now, before any work.
        known = inspect.signature(Trainer).parameters.keys() - RESERVED
        for key in self.keys.keys() - known:
            advice = did_you_mean(key, known)
            if key in job.config:
                advice = f"Choose a file of the group, as in {key}=NAME."
            raise HeliocastError(f"trainer.{key} is not a key. {advice}")
        try:
            inspect.signature(self.module_class).bind("model", "data", **self.module_arguments)
        except TypeError as error:
            raise HeliocastError(
                f"{self.module_class.__name__} cannot be built: {error}. It is given the model, "
                "the data, and each +module.KEY=VALUE."
            ) from None
        with quiet_lightning():
            self._users_callbacks(validated=True)
            if self.keys != DEFAULT_KEYS:
                self._choose_strategy()

    @cached_property
    def loggers(self) -> list[Logger]:
        """One set for the whole run, made when it starts."""
        return build_group("logger", self.logger_entries, Logger, self.folder)  # type: ignore[type-abstract]

    @property
    def is_plain(self) -> bool:
        """Whether it trains on one CPU, with no callbacks and no module of the user's."""
        has_callbacks = self.callback_entries or self.callback_objects
        on_one_cpu = DEFAULT_KEYS.items() <= self.keys.items() and "strategy" not in self.keys
        return on_one_cpu and not has_callbacks and self.module_class is ForecastModule

    def check(self, models: Sequence[Model]) -> None:
        """Refuse the training keys of the run's models, if they cannot work."""
        for model in models:
            if isinstance(model, Network):
                check_optimization(model)

    def warn_of_unused_settings(self, models: Sequence[Model]) -> None:
        """Say which keys and hooks will have no effect on the run's models."""
        networks = [model for model in models if isinstance(model, Network)]
        for network in networks:
            unused = [key for key in TRAINING_CLASSES if is_set(getattr(network, key))]
            if network.lead_weights != "sqrt":
                unused.append("lead_weights")
            if unused and not network.by_gradient:
                log.warning(
                    "Warning: model.%s has no effect, since no epoch is trained. Set "
                    "model.epochs above 0, or for a linear model model.solver=gradient.",
                    " and model.".join(unused),
                )
            elif network.by_gradient and ignores_weight_decay(network):
                log.info(
                    "model.weight_decay has no effect, since it is AdamW's. This optimiser's is "
                    "+model.optimizer.weight_decay."
                )
            if is_set(network.scheduler) and network.schedule != "one_cycle":
                log.warning("Warning: model.schedule has no effect beside model.scheduler.")
        trains = any(network.by_gradient for network in networks)
        if not trains and self.module_class is not ForecastModule:
            log.warning("Warning: module._target_ has no effect, since no network is trained.")
        if not trains and (self.callback_entries or self.callback_objects):
            log.warning("Warning: callbacks have no effect, since no network is trained.")
        for hook in TESTING_HOOKS:
            if getattr(self.module_class, hook) is not getattr(ForecastModule, hook):
                log.warning(
                    "Warning: %s.%s has no effect in a run, whose module only fits. A Trainer of "
                    "your own calls it.",
                    self.module_class.__name__,
                    hook,
                )

    def fit(self, fit: ModelFit, is_alone: bool) -> None:
        """Fit the model, and if it is a network, train it.

        Args:
            is_alone: False for one of several fits, which keeps to one thread wherever it runs.
        """
        fit.start()
        if fit.needs_descent:
            self._fit_network(fit, is_alone)

    def _fit_network(self, fit: ModelFit, is_alone: bool) -> None:
        """Train the network, and leave the weights of its best epoch in it.

        A fit with a validation period also chooses how many epochs the network's later fits run.
        """
        network = fit.network
        validated = fit.validation is not None
        epochs = self.keys.get("max_epochs", network.epochs)
        if not validated and network.refit_epochs is not None:
            epochs = network.refit_epochs
        if fit.is_refit and network.is_warm:
            epochs = ceil(epochs * WARM_EPOCH_SHARE)
        if not epochs:  # the starting weights did best on validation
            return
        self._warn_of_unused_hooks(network)

        data = SolarDataModule(fit)
        module = self.module_class(network, data, **self.module_arguments)
        finished = self.checkpoints / f"fit-{fit.label.replace(' ', '-')}.pt"
        if is_sound_checkpoint(finished):
            module.load_state_dict(torch.load(finished, map_location="cpu", weights_only=True))
        else:
            weights = sum(parameter.numel() for parameter in module.parameters())
            work = weights * network.batch_size_for(len(fit.train))
            with torch_threads(work if is_alone else 0):
                self._train(module, data, epochs, finished.with_suffix(".ckpt"))
            save_checkpoint(module.state_dict(), finished)

        best_epoch = module.best_epoch.number
        if best_epoch is None:
            raise HeliocastError(
                "Training gave no epoch with a finite loss. Lower model.learning_rate, "
                "and allow at least one epoch."
            )
        network.keep(module.network.state_dict())
        if validated:
            network.refit_epochs = min(epochs_of_refit(network, best_epoch), epochs)
            is_shown = fit.label == MAIN_LABEL and self.shows_progress
            say = log.info if is_shown else log.debug
            if best_epoch:
                message = "Epoch %d is kept, as the best on validation. New fits run %d epochs."
                say(message, best_epoch, network.refit_epochs)
            else:
                say("No epoch did better on validation than the starting weights, which are kept.")

    def _train(
        self, module: ForecastModule, data: SolarDataModule, epochs: int, checkpoint: Path
    ) -> None:
        """Run `Trainer.fit`, from the checkpoint if a stopped run has left one."""
        users_callbacks = self._users_callbacks(validated=data.examples.validation is not None)
        callbacks = [*users_callbacks, EpochCheckpoint(checkpoint)]
        if "strategy" in self.keys:  # not otherwise, since every callback slows every step
            callbacks.append(QuietWhenSpawned())
        if self.shows_progress:
            callbacks.append(Progress(module.curve_label.replace(MAIN_LABEL, "Training")))
        trainer = self._new_trainer(
            max_epochs=epochs, logger=self.loggers or False, callbacks=callbacks
        )
        resume_from = None
        if is_sound_checkpoint(checkpoint):
            log.info("Resuming from %s.", checkpoint)
            resume_from = checkpoint

        try:
            with interruptible(trainer):
                trainer.fit(module, data, ckpt_path=resume_from, weights_only=True)
        except (MisconfigurationException, RuntimeError, ValueError) as error:
            users_keys = self.keys.keys() - {*DEFAULT_KEYS, "max_epochs"}
            suspects = sorted(f"trainer.{key}" for key in users_keys)
            if users_callbacks:
                suspects.append("callbacks")
            suspects += [
                f"model.{key}" for key in TRAINING_CLASSES if is_set(getattr(module.model, key))
            ]
            if isinstance(error, HeliocastError) or not suspects:
                raise
            log.debug("The fit failed.", exc_info=True)
            raise HeliocastError(
                f"Training failed: {str(error).strip()}\n"
                f"Check {', '.join(suspects)}. train.log has more."
            ) from None
        hparams = self.folder / TensorBoardLogger.NAME_HPARAMS_FILE
        hparams.unlink(missing_ok=True)  # it is empty: config.yaml has the settings

    def _users_callbacks(self, validated: bool) -> list[Callback]:
        """The user's callbacks, reset for one fit.

        A fit that is not `validated` leaves out those that monitor the validation loss.
        """
        callbacks = build_group("callbacks", self.callback_entries, Callback, self.folder)
        for callback, first_state in self.callback_objects:
            if first_state:
                callback.load_state_dict(deepcopy(first_state))
            callbacks.append(callback)
        if validated:
            return callbacks
        return [each for each in callbacks if getattr(each, "monitor", "") != "loss/validation"]

    def _warn_of_unused_hooks(self, network: Network) -> None:
        for owner in (network, network.module):
            hooks = [hook for hook in TRAINING_HOOKS if hasattr(owner, hook)]
            if hooks and type(owner) not in self._warned_of:
                self._warned_of.add(type(owner))
                log.warning(
                    f"Warning: {type(owner).__name__} has {' and '.join(hooks)}, which has no "
                    "effect there. Move it to a subclass of heliocast.ForecastModule, and name "
                    "that in module._target_."
                )

    def _choose_strategy(self) -> None:
        """Try the user's keys, and make DDP spawn its processes.

        Spawned processes return the weights to this one, which alone writes the results.
        Lightning's other strategies would run the whole command again in each process.
        """
        check("trainer.max_epochs", self.keys.get("max_epochs", 1), Count)
        trainer = self._new_trainer(logger=False, enable_checkpointing=False)
        if trainer.num_nodes == 1 and type(trainer.strategy) is DDPStrategy:
            strategy = "ddp_spawn"
            if str(self.keys.get("strategy")).endswith(FIND_UNUSED):
                strategy += FIND_UNUSED
            self.keys["strategy"] = strategy
        elif trainer.num_nodes > 1 or not isinstance(trainer.strategy, SingleDeviceStrategy):
            raise HeliocastError(
                "A run trains on one machine, alone or with trainer.strategy=ddp. Leave out "
                "trainer.strategy and trainer.num_nodes, and set trainer.devices."
            )

    def _new_trainer(self, **arguments: Any) -> Trainer:
        """A Trainer from our defaults, then the user's keys, then these arguments."""
        defaults: dict[str, Any] = {"num_sanity_val_steps": 0, "default_root_dir": self.folder}
        has_callbacks = self.callback_entries or self.callback_objects
        if not has_callbacks and self.module_class is ForecastModule:  # nothing logs by the step
            defaults["log_every_n_steps"] = 0
        arguments |= {
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "use_distributed_sampler": False,
            # Under Slurm too, the process is one job of a sweep, and no rank of a larger one.
            "plugins": [LightningEnvironment(), AtomicCheckpointIO()],
        }
        try:
            return Trainer(**(defaults | self.keys | arguments))
        except (MisconfigurationException, ImportError, ValueError, TypeError) as error:
            raise HeliocastError(f"The trainer.* keys do not work here: {error}") from None


def _module_class(target: str | None) -> type[ForecastModule]:
    if target is None or target == "heliocast.ForecastModule":
        return ForecastModule
    return users_class(str(target), ForecastModule, "heliocast.ForecastModule")


def build_group(group: str, entries: Mapping[str, Any], base: type[T], folder: Path) -> list[T]:
    """An object for each entry of the `callbacks` or `logger` group, by Hydra's `instantiate`.

    One that takes a `save_dir`, and is given none, gets the run's folder.
    """
    if "_target_" in entries:  # a file with one entry may leave out its name
        entries = {group: entries}
    objects = []
    for name, entry in entries.items():
        if entry is None:
            continue
        if not isinstance(entry, Mapping) or "_target_" not in entry:
            raise HeliocastError(f"{group}.{name} has no _target_. Name its class there.")
        arguments = dict(entry)
        try:
            if "save_dir" in inspect.signature(get_object(entry["_target_"])).parameters:
                arguments.setdefault("save_dir", str(folder))
            built = instantiate(arguments, _convert_="all")
        except (InstantiationException, ImportError, TypeError, ValueError) as error:
            cause = " ".join(str(error.__cause__ or error).split())
            raise HeliocastError(f"{group}.{name} cannot be built: {cause}") from None
        if not isinstance(built, base):
            raise HeliocastError(
                f"{entry['_target_']} is not a Lightning {base.__name__}. Check {group}.{name}."
            )
        objects.append(built)
    return objects


@contextmanager
def torch_threads(work: float) -> Iterator[None]:
    """Use as many threads as suit `work` multiplications a step, unless the user has chosen."""
    before = torch.get_num_threads()
    torch.set_num_threads(threads_for(work) or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)
