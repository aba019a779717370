"""One run of `heliocast train`: from a job's settings to a folder with its model and scores."""

import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import pandas as pd
import torch
from lightning import Callback
from lightning.pytorch.loggers import TensorBoardLogger

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.workers import in_background
from heliocast.data.findings import listing
from heliocast.data.site_data import SiteData
from heliocast.features.nearby import distances
from heliocast.forecast.storage import save_engine
from heliocast.training.backtest import Backtest
from heliocast.training.callbacks import quiet_lightning
from heliocast.training.fits import Fitter
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity
from heliocast.training.plausibility import require_plausible_data, require_plausible_scores
from heliocast.training.portfolio import group_record, write_portfolio
from heliocast.training.record import Record, locked
from heliocast.training.results import Scores, TestResults, ValidationResults, pooled_scores
from heliocast.training.run_data import RunData
from heliocast.training.tensorboard import example_days, write_board
from heliocast.training.trainer import NetworkTrainer, torch_threads
from heliocast.training.transfer import is_fine_tuned, provenance_of

log = logging.getLogger(__name__)

RESULTS = ("run.json", "config.yaml", "forecasts.parquet", "metrics.csv")  # of every finished run
TOTALS = "totals.parquet"
TOTALS_METRICS = "totals_metrics.csv"
IMPORTANCE = "importance.csv"


def run_job(
    job: Job,
    folder: Path,
    sites: Sequence[SiteData] | None = None,
    callbacks: Sequence[Callback] = (),
) -> pd.DataFrame:
    """Train, forecast and score into `folder`, and give the metrics.

    Args:
        sites: Data that take the place of the files that the `data.*` keys name.
        callbacks: Objects that each fit of a network gets.
    """
    data = RunData(sites) if sites else RunData.load(job.source_keys, job.config["jobs"])
    try:
        run = PreparedRun(job, folder, data, callbacks)
    except HeliocastError:
        data.announce()  # what was found in the data may explain the error
        raise
    with locked(folder):
        return run.execute()


class PreparedRun:
    """A job that is ready to start. The constructor checks its settings, and writes nothing."""

    def __init__(
        self, job: Job, folder: Path, data: RunData, callbacks: Sequence[Callback] = ()
    ) -> None:
        self.job = job.for_inputs(data.has_nwp)
        self.folder = folder
        self.data = data
        self.backtest = Backtest(self.job, data.sites)
        require_plausible_data(data.sites)
        self.engine = self.backtest.engine
        self.checkpoints = folder / "checkpoints" / identity(self.job, data.hash)
        self.trainer = NetworkTrainer(self.job, folder, self.checkpoints, callbacks)
        self.fitter = Fitter(self.job, self.trainer)
        self.models = [pipeline.models[0] for pipeline in self.engine.method.pipelines()]
        self.trainer.check(self.models)
        self.record = Record(self.job, folder)
        self.record.content |= {
            "sites": [asdict(site) for site in self.backtest.test_sites],
            **group_record(self.engine, self.backtest.test_sites),
            "step": format_duration(self.engine.task.step),
            "unit": data.sites[0].target.unit,
            "data_hash": data.hash,
            "threads": torch.get_num_threads(),
        }

    def execute(self) -> pd.DataFrame:
        """Train, forecast and score, and give the metrics. The caller holds the folder's lock."""
        self._clear_leftovers()
        with self.record.running(), quiet_lightning(), torch_threads(work=0):
            self.data.announce()
            self._announce_periods()
            self.trainer.warn_of_unused_settings(self.models)
            self.fitter.warn_if_jobs_is_unused()

            # An earlier run's forecasts are replaced only once the new model has been saved.
            with atomic(self.folder / "forecasts.parquet") as scratch, scratch.open("wb") as file:
                validation = ValidationResults()
                test = TestResults(self.engine.task, self.backtest.test_sites[0], file)
                with (
                    self.record.timing("fit_and_forecast"),
                    closing(test),
                    in_background(test.add, self.job.config["jobs"]) as add_to_test,
                ):
                    self.backtest.run(self.fitter.run, validation.add, add_to_test)
                metrics = _join_metrics(validation, test)
                if not self.backtest.scores_flagged:  # a plant that is down can give any error
                    require_plausible_scores(metrics, self.data.sites)
                scores = pooled_scores(metrics)
                self._save_model(scores.get("validation", {}))

            with self.record.timing("write"):
                write_text(self.folder / "metrics.csv", csv_text(metrics))
                self._write_totals(validation, test)
                self._write_importance()
                write_portfolio(self.folder, self.backtest.portfolio)
                self._log_scores(metrics, test)
            self.record.content |= {
                "scores": scores,
                "validation_rows": validation.rows_hash(),
                "model_id": self.engine.provenance.id,
                "trained_until": self.engine.provenance.trained_until,
            }
        return metrics

    def _clear_leftovers(self) -> None:
        """Remove a killed run's scratch files, and its curves unless this run resumes it."""
        patterns = [f".{name}.*.part" for name in (*RESULTS, TOTALS, TOTALS_METRICS, IMPORTANCE)]
        patterns.append("model/.*.part")
        if not self.checkpoints.exists():
            patterns.append("events.out.tfevents.*")
            self.record.drop_checkpoints()
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink()

    def _announce_periods(self) -> None:
        fold = self.backtest.folds[0]
        validated_until = f"{fold.validation.end:%Y-%m-%d %H:%M} UTC"
        start = self.job.config.get("init_from")
        if start and not is_fine_tuned(self.engine):
            log.info("Backtesting the model in %s as it is, as no epoch is trained.", start)
        else:
            verb = f"Fine-tuning the model in {start}" if start else "Training"
            log.info("%s on %s, and validating up to %s.", verb, fold.train, validated_until)
        if self.backtest.has_test_period:
            log.info("Testing on %s.", self.backtest.test_period)
        if late_plants := self.backtest.late_plants:
            log.warning(
                "Warning: too new to learn from: %s. Each is forecast as the nearest plant would "
                "be, and joins the tested total after its first week.",
                listing(site.name for site in late_plants),
            )
        if held_out := self.backtest.held_out:
            log.info(
                "The test sites are held out: %s. The nearest is %.0f km from a learned one.",
                listing(site.name for site in held_out),
                min(distances(site, self.engine.sites).min() for site in held_out),
            )

    def _save_model(self, validation_scores: Scores) -> None:
        fold = self.backtest.folds[-1]
        refitted = any(pipeline.keys.refit for pipeline in self.engine.method.pipelines())
        learned_from = fold.history if refitted else fold.train
        self.engine.provenance = provenance_of(
            self.engine, learned_from, fold.validation.end, validation_scores
        )
        save_engine(self.engine, self.folder / "model")

    def _write_totals(self, validation: ValidationResults, test: TestResults) -> None:
        with atomic(self.folder / TOTALS) as scratch:
            test.totals.to_parquet(scratch, index=False)
        if tables := [*validation.totals_metrics(), *test.totals_metrics()]:
            write_text(self.folder / TOTALS_METRICS, csv_text(pd.concat(tables, ignore_index=True)))
        else:
            (self.folder / TOTALS_METRICS).unlink(missing_ok=True)

    def _write_importance(self) -> None:
        if self.backtest.importance is None:
            (self.folder / IMPORTANCE).unlink(missing_ok=True)
        else:
            write_text(self.folder / IMPORTANCE, csv_text(self.backtest.importance))

    def _log_scores(self, metrics: pd.DataFrame, test: TestResults) -> None:
        """Give each logger the settings and the pooled scores. TensorBoard gets more."""
        settings = self.record.content["settings"]
        for logger in self.trainer.loggers:
            if isinstance(logger, TensorBoardLogger):
                picture = None
                if self.job.config["figures"] and test.rows:
                    picture = example_days(test.sample, test.pictured)
                write_board(Path(logger.log_dir), settings, metrics, picture)
                continue
            logger.log_hyperparams(settings)
            for split, scores in pooled_scores(metrics).items():
                known = {name: value for name, value in scores.items() if value is not None}
                logger.log_metrics({f"{split}/{name}": known[name] for name in known}, step=0)
            logger.finalize("success")


def _join_metrics(validation: ValidationResults, test: TestResults) -> pd.DataFrame:
    tables = [*validation.metrics(), *test.metrics()]
    if not tables:
        raise HeliocastError("No forecast is issued in this history. Give a longer one.")
    return pd.concat(tables, ignore_index=True)
