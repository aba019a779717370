"""`SolarDataModule`, the LightningDataModule: a site's data, split and cut into batches."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule

from heliocast.core.errors import HeliocastError
from heliocast.evaluate.split import Fold
from heliocast.forecast.engine import Engine
from heliocast.forecast.pipeline import ModelFit
from heliocast.models.base import Model
from heliocast.training.arguments import Data, Keys, frame_and_settings, job_for, sites_in
from heliocast.training.backtest import MAIN_LABEL, Backtest, IssueTimes
from heliocast.training.examples import FitExamples, TrainLoader, ValidationLoader
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity
from heliocast.training.run_data import RunData

log = logging.getLogger(__name__)

# These say how `heliocast.train` goes about its fits, which here is up to the user's Trainer.
RUN_ONLY_KEYS = (
    "trainer",
    "callbacks",
    "logger",
    "module",
    "split.refit_every",
    "split.validation_folds",
)


@dataclass(frozen=True)
class Origin:
    """What a `ForecastModule` that is used alone was made from.

    Attributes:
        job: Its settings.
        data_identity: The `identity` of its `SolarDataModule`.
        engine: The rest of what a forecast needs: transforms, fallbacks and the reference.
        fold: The periods that it learns from and is validated on.
    """

    job: Job
    data_identity: str
    engine: Engine
    fold: Fold


class SolarDataModule(LightningDataModule):
    """Measurements and weather forecasts, split into training, validation and test periods.

    The batches follow the window and the transforms of the `ForecastModule` that is in use. Without
    one they follow the key `model` in `settings`, by default `lstm`.

    Args:
        data: A path, a frame from `read`, or any frame or series with timestamps. Default: the demo
            data, or the table `sites`.
        settings: Keys of `heliocast train`, such as `{"horizon": "3h", "quantiles": [0.1, 0.9]}`.
        config_dir: The folder with your own `model/NAME.yaml`.
        pv: `pv.*` keys without their prefix, such as `{"kwp": 10, "tilt": 30, "azimuth": 180}`.
        keys: `data.*` keys without their prefix, such as `latitude`, `timezone` and `nwp`.
    """

    def __init__(
        self,
        data: Data | ModelFit = None,
        *,
        settings: Keys | None = None,
        config_dir: str | Path | None = None,
        pv: Keys | None = None,
        **keys: Any,
    ) -> None:
        super().__init__()
        self._job: Job | None = None
        self._backtest: Backtest | None = None
        self._examples: FitExamples | None = None
        if isinstance(data, ModelFit):  # one of a run's fits, whose data are prepared already
            self._examples = FitExamples(data)
            return

        frame, self.settings = frame_and_settings(data, settings, pv, keys)
        self.config_dir = config_dir
        for key in self.settings:
            if key.lstrip("+").startswith(RUN_ONLY_KEYS):
                raise HeliocastError(
                    f"{key} is a key of heliocast.train, and has no effect on a Trainer of your "
                    "own. Leave it out."
                )
        shared = {key: value for key, value in self.settings.items() if not _is_model_key(key)}
        job = job_for(shared, config_dir)
        sites = sites_in(frame, job)
        self.run_data = (
            RunData(sites) if sites else RunData.load(job.source_keys, job.config["jobs"])
        )
        self.run_data.announce()
        self.identity = identity(job, self.run_data.hash)

    @property
    def examples(self) -> FitExamples:
        """The training and validation examples of the network that it is prepared for."""
        if self._examples is None:
            self._prepare(job_for(self.settings, self.config_dir))
        assert self._examples is not None
        return self._examples

    @property
    def feature_names(self) -> dict[str, list[str]]:
        """For `past`, `recent` and `ahead` of a batch's inputs, the names along the last axis."""
        return self.examples.feature_names()

    def prepare_for(self, model: str | type[Model], settings: Keys | None) -> Origin:
        """Prepare the examples for a new network of `model`, with further keys in `settings`."""
        for key in settings or {}:
            if not (_is_model_key(key) or key in ("seed", "name")):
                raise HeliocastError(
                    f"A ForecastModule takes model.* keys, seed and name. Give {key} to the "
                    "SolarDataModule."
                )
        job = job_for({**self.settings, **(settings or {}), "model": model}, self.config_dir)
        backtest = self._prepare(job)
        return Origin(job, self.identity, backtest.engine, backtest.folds[0])

    def _prepare(self, job: Job) -> Backtest:
        """Fit the job's transforms and references, and make the examples of its network."""
        settled = job.for_inputs(self.run_data.has_nwp)
        if settled.config["model"].get("epochs") == 0:  # here the Trainer says how many
            settled.config["model"]["epochs"] = 1
        backtest = Backtest(settled, self.run_data.sites)
        engine = backtest.engine
        models = [model for pipeline in engine.method.pipelines() for model in pipeline.models]
        if len(models) > 1 or not models[0].by_gradient:
            raise HeliocastError(
                f"A ForecastModule trains one network by gradient descent, such as lstm, and "
                f"{job.name} is not that. Train it with heliocast.train."
            )
        split = backtest.validated_split(backtest.folds[0])
        fits = [fit for each in engine.pipelines() for fit in each.fits(split, MAIN_LABEL)]
        for fit in fits:
            fit.start()
        fits = [fit for fit in fits if fit.needs_descent]
        if not fits:
            raise HeliocastError("There is too little daylight to learn from. Give a longer file.")
        self._job = job
        self._backtest = backtest
        self._examples = FitExamples(replace(fits[0], reference=engine.reference))
        return backtest

    def setup(self, stage: str | None = None) -> None:
        """Prepare for the Trainer's module, since several modules can share this data module."""
        module = self.trainer.lightning_module if self.trainer else None
        origin = getattr(module, "origin", None)
        if isinstance(origin, Origin):
            if origin.data_identity != self.identity:
                raise HeliocastError(
                    "This ForecastModule was made for other data or settings. Give the Trainer "
                    "the SolarDataModule that it was made with."
                )
            if origin.job != self._job:
                self._prepare(origin.job)

    def train_dataloader(self) -> TrainLoader:
        return TrainLoader(self.examples.train, self.trainer)

    def val_dataloader(self) -> ValidationLoader | list[ValidationLoader]:
        if self.examples.validation is None:
            return []
        return ValidationLoader(self.examples.validation)

    def test_dataloader(self) -> "IssueLoader":
        """The issue times of the test period, in pieces."""
        backtest = self._backtest or self._prepare(job_for(self.settings, self.config_dir))
        if not backtest.has_test_period:
            raise HeliocastError("There is no test period. Set split.test_length above 0d.")
        return IssueLoader(list(backtest.pieces(backtest.test_times(backtest.test_period))))

    def predict_dataloader(self) -> "IssueLoader":
        return self.test_dataloader()

    def transfer_batch_to_device(self, batch: Any, device: torch.device, index: int) -> Any:
        # Lightning would walk the batch to move nothing.
        if device.type == "cpu" or isinstance(batch, IssueTimes):
            return batch
        return super().transfer_batch_to_device(batch, device, index)


class IssueLoader:
    """Hands out pieces of issue times. Lightning would take a plain list for several loaders."""

    def __init__(self, pieces: list[IssueTimes]) -> None:
        self.pieces = pieces

    def __len__(self) -> int:
        return len(self.pieces)

    def __iter__(self) -> Iterator[IssueTimes]:
        return iter(self.pieces)


def _is_model_key(key: str) -> bool:
    return key.lstrip("+").partition(".")[0] == "model"
