"""Does a run's independent fits: a blend's members, the calibration's halves, and the leads.

They run in this process or in workers, by the key `jobs`. A worker sends back its model and curves.
"""

import logging
from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import torch
from lightning.pytorch.loggers.logger import DummyLogger
from tqdm import tqdm

from heliocast.core.workers import Workers
from heliocast.forecast.pipeline import ModelFit
from heliocast.models.base import Model
from heliocast.models.registry import LIBRARIES, target_modules
from heliocast.training.callbacks import quiet_lightning
from heliocast.training.hydra.job import Job
from heliocast.training.trainer import NetworkTrainer

log = logging.getLogger(__name__)

START_SECONDS = 6.0  # a worker takes about this long to import torch and Lightning
STEP_SECONDS = 2e-3  # what Lightning and the optimiser need for a step
FORECAST_SECONDS = 1e-6  # what a small network needs to learn from one example and lead

CurvePoint = tuple[dict[str, float], int | None]  # losses by name, and their epoch


class Fitted(NamedTuple):
    """What a worker sends back."""

    model: Model
    curves: list[CurvePoint]


class Fitter:
    """Does the fits of one run.

    Attributes:
        can_share: False if the fits must stay in this process. The user's own classes may keep
            state here that no worker sees, and a GPU or DDP has its own way of sharing.
    """

    def __init__(self, job: Job, trainer: NetworkTrainer) -> None:
        self.trainer = trainer
        self.jobs = job.config["jobs"]
        modules = target_modules(job.config["model"])
        has_users_classes = any(name.partition(".")[0] not in LIBRARIES for name in modules)
        self.can_share = trainer.is_plain and not has_users_classes
        self.workers = Workers(self.jobs if self.can_share else 1, START_SECONDS, __name__)

    def warn_if_jobs_is_unused(self) -> None:
        if not self.can_share and self.jobs not in (None, 1):
            log.warning(
                "Warning: the fits run one at a time despite jobs, as they always do with "
                "callbacks, classes of your own, a GPU or DDP."
            )

    def run(self, fits: Sequence[ModelFit]) -> None:
        """Do the fits, and leave the result in each one's model."""
        # A model that does not learn has next to nothing to fit, and may be large to send.
        shared = [fit for fit in fits if fit.model.learns or fit.needs_descent]
        for fit in fits:
            if fit not in shared:
                fit.start()

        is_alone = len(shared) == 1
        here = [partial(self.trainer.fit, fit, is_alone) for fit in shared]
        threads = torch.get_num_threads()
        elsewhere = [partial(_fit_in_worker, self._sent_trainer(), fit, threads) for fit in shared]
        seconds = sum(map(self._least_seconds, shared)) / max(len(shared), 1)
        bar = None
        for number, fitted in enumerate(self.workers.run(here, elsewhere, seconds)):
            if fitted is None:
                continue
            self._take(shared[number], fitted)
            if bar is None:
                is_hidden = not self.trainer.shows_progress
                bar = tqdm(
                    desc="Training", total=len(shared) - number, unit="fit", disable=is_hidden
                )
            bar.update()
        if bar is not None:
            bar.close()

    def _least_seconds(self, fit: ModelFit) -> float:
        """A low guess at the time that a fit will take."""
        if not fit.needs_descent:
            return 0.0
        network = fit.network
        examples = network.epoch_size(len(fit.train))
        steps = examples / network.batch_size_for(examples)
        epoch_seconds = steps * STEP_SECONDS + examples * fit.train.leads * FORECAST_SECONDS
        return self.trainer.keys.get("max_epochs", network.epochs) * epoch_seconds

    def _sent_trainer(self) -> NetworkTrainer:
        """The trainer without its loggers and progress bars, which belong to this process."""
        trainer = copy(self.trainer)
        trainer.loggers = []
        trainer.shows_progress = False
        return trainer

    def _take(self, fit: ModelFit, fitted: Fitted) -> None:
        """Copy a worker's fitted model into this process's, and hand its curves to the loggers."""
        vars(fit.model).update(vars(fitted.model))
        for logger in self.trainer.loggers:
            for losses, step in fitted.curves:
                logger.log_metrics(losses, step)
            logger.save()


class CurveRecorder(DummyLogger):
    """Keeps what a fit logs."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: list[CurvePoint] = []

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.curves.append((dict(metrics), step))


def _fit_in_worker(trainer: NetworkTrainer, fit: ModelFit, threads: int) -> Fitted:
    """Do one fit, on as many threads as the run's own process would."""
    recorder = CurveRecorder()
    trainer.loggers = [recorder]
    torch.set_num_threads(threads)
    with quiet_lightning():
        trainer.fit(fit, is_alone=False)
    return Fitted(fit.model, recorder.curves)
