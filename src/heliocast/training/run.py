"""One run, from its settings to its folder."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from lightning.pytorch.loggers import TensorBoardLogger

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.settings import Positive, check
from heliocast.core.target import peak_of
from heliocast.data.reader import load_measurements
from heliocast.data.site_data import Measurements
from heliocast.data.sources import resolve_sources
from heliocast.evaluate.metrics import ALL
from heliocast.evaluate.split import plan_folds
from heliocast.features.task import parse_task
from heliocast.forecast.engine import Engine, Provenance
from heliocast.forecast.storage import save_engine
from heliocast.models.registry import users_code
from heliocast.training.backtest import Backtest
from heliocast.training.callbacks import quiet_lightning
from heliocast.training.hydra.job import Job
from heliocast.training.identity import identity
from heliocast.training.record import Record, locked
from heliocast.training.results import TestResults, ValidationResults
from heliocast.training.tensorboard import example_days, write_board
from heliocast.training.trainer import Trainers, torch_threads

log = logging.getLogger(__name__)

MAX_SEED = 2**32 - 1
RESULTS = ("run.json", "config.yaml", "forecasts.parquet", "metrics.csv")
TOTALS = ("totals.parquet", "totals_metrics.csv")


class RunData:
    """The sites of a run, and a hash of all that it can learn from them."""

    def __init__(self, sites: Sequence[Measurements]) -> None:
        self.sites, self.has_nwp = sites, any(site.nwp is not None for site in sites)
        digest = hashlib.sha256()
        for site in sites:
            bird = site.source.clear_sky == "bird"
            digest.update(f"{site.site} {site.grid} {list(site.past)} {bird}".encode())
            for table in (site.table, site.past, (site.finer or site).table):
                digest.update(table.select_dtypes("float").to_numpy().tobytes())
            if site.nwp is not None:
                digest.update(
                    pd.util.hash_pandas_object(site.nwp, index=False).to_numpy().tobytes()
                )
            # A site table can hold these, where no setting shows them.
            if site.source.delay or site.target.is_power:
                digest.update(f"{site.source.delay} {site.source.pv}".encode())
        self.hash = digest.hexdigest()[:16]

    @classmethod
    def load(cls, keys: Mapping[str, Any]) -> "RunData":
        return cls([load_measurements(source) for source in resolve_sources(keys)])

    def announce(self) -> None:
        for site in self.sites:
            for note in site.notes:
                log.info("%s: %s", site.site.name, note)
            for warning in site.warnings:
                log.warning("Warning, %s: %s", site.site.name, warning)


class PreparedRun:
    """A job that is ready to start: making one finds the mistakes, and writes nothing."""

    def __init__(self, job: Job, folder: Path, data: RunData) -> None:
        job = job.for_inputs(data.has_nwp)
        _check_keys(job)
        _check_pooling(data.sites)
        self.folder, self.data, self.config = folder, data, job.config
        task = parse_task(job.config, data.sites)
        folds = plan_folds(job.config["split"], data.sites, task.delay * task.step)
        self.engine = Engine(
            run=job.name,
            model=job.model,
            settings=job.config["model"],
            task=task,
            seed=job.config["seed"],
            stations=[_as_of(site, folds[0].history.end).station for site in data.sites],
        )
        self.checkpoints = folder / "checkpoints" / identity(job, data.hash)
        self.trainers = Trainers(job, folder, self.checkpoints)
        max_zenith = job.config["score"]["max_zenith"]
        self.backtest = Backtest(self.engine, data.sites, folds, self.trainers, max_zenith)
        self.record = Record(job, folder)
        self.record.content |= {
            "sites": [asdict(site) for site in self.engine.sites],
            "step": format_duration(task.step),
            "unit": data.sites[0].target.unit,
            "data_hash": data.hash,
            "threads": torch.get_num_threads(),
        }

    def execute(self) -> pd.DataFrame:
        """Train, forecast and score, and give the metrics. The caller holds the folder's lock."""
        record, folds = self.record, self.backtest.folds
        self._clear_leftovers()
        with record.running(), quiet_lightning(), torch_threads(work=0):
            self.data.announce()
            log.info(
                "Training on %s, and validating up to %s.",
                folds[0].train,
                _time(folds[0].validation.end),
            )
            if folds[0].test.start < folds[-1].test.end:
                log.info("Testing on %s.", folds[0].test._replace(end=folds[-1].test.end))
            with atomic(self.folder / "forecasts.parquet") as scratch, scratch.open("wb") as file:
                validation, test = ValidationResults(), TestResults(self.engine, file)
                with record.timing("fit_and_forecast"), closing(test):
                    self.backtest.run(validation.add, test.add)
                if not (tables := [*validation.metrics(), *test.metrics()]):
                    raise HeliocastError(
                        "No forecast is issued in this history. Give a longer one."
                    )
                metrics = pd.concat(tables, ignore_index=True)
                self._save_model(_pooled(metrics).get("validation", {}))
            with record.timing("write"):
                write_text(self.folder / "metrics.csv", csv_text(metrics))
                self._write_totals(validation, test)
                self._log_scores(metrics, test)
            provenance = self.engine.provenance
            record.content |= {
                "scores": _pooled(metrics),
                "validation_rows": validation.rows_hash(),
                "model_id": provenance.id,
                "trained_until": provenance.trained_until,
            }
        return metrics

    def _save_model(self, validation: dict[str, float | None]) -> None:
        fold = self.backtest.folds[-1]
        refitted = any(each.keys.refit for each in self.engine.method.pipelines())
        start, end = (each.isoformat() for each in (fold.history if refitted else fold.train))
        code = users_code(self.engine.settings)
        self.engine.provenance = Provenance("", start, end, validation, code)
        save_engine(self.engine, self.folder / "model")

    def _write_totals(self, validation: ValidationResults, test: TestResults) -> None:
        totals, scores = (self.folder / name for name in TOTALS)
        with atomic(totals) as scratch:
            test.totals.to_parquet(scratch, index=False)
        if tables := [*validation.totals_metrics(), *test.totals_metrics()]:
            write_text(scores, csv_text(pd.concat(tables, ignore_index=True)))
        else:
            scores.unlink(missing_ok=True)

    def _log_scores(self, metrics: pd.DataFrame, test: TestResults) -> None:
        settings = self.record.content["settings"]
        for logger in self.trainers.loggers:
            if isinstance(logger, TensorBoardLogger):
                wanted = self.config["figures"] and test.rows
                picture = example_days(test.sample, self.engine.sites[0]) if wanted else None
                write_board(Path(logger.log_dir), settings, metrics, picture)
                continue
            logger.log_hyperparams(settings)
            for split, scores in _pooled(metrics).items():
                known = {f"{split}/{key}": each for key, each in scores.items() if each is not None}
                logger.log_metrics(known, step=0)
            logger.finalize("success")

    def _clear_leftovers(self) -> None:
        """Of a killed run: its scratch files, and unless this one resumes it, its curves."""
        patterns = [*(f".{name}.*.part" for name in (*RESULTS, *TOTALS)), "model/.*.part"]
        if not self.checkpoints.exists():
            patterns.append("events.out.tfevents.*")
            self.record.drop_checkpoints()
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink()


def run_job(job: Job, folder: Path, sites: Sequence[Measurements] | None = None) -> pd.DataFrame:
    """Train, forecast and score into `folder`, and give the metrics.

    `sites` takes the place of the files that the `data.*` keys name.
    """
    data = RunData(sites) if sites else RunData.load(job.source_keys)
    try:
        run = PreparedRun(job, folder, data)
    except HeliocastError:
        data.announce()  # what was found in the data may explain the error
        raise
    with locked(folder):
        return run.execute()


def _check_keys(job: Job) -> None:
    check("seed", job.config["seed"], int)
    check("figures", job.config["figures"], bool)
    check("score.max_zenith", job.config["score"]["max_zenith"], Positive)
    if job.config["seed"] > MAX_SEED:
        raise HeliocastError(f"That seed is too large. Give one from 0 to {MAX_SEED}.")


def _check_pooling(sites: Sequence[Measurements]) -> None:
    if len({site.step for site in sites}) > 1:
        steps = ", ".join(f"{site.site.name} {format_duration(site.step)}" for site in sites)
        raise HeliocastError(
            f"Pooled sites need one step, and these differ: {steps}. "
            "Set data.step, or choose sites with data.site."
        )
    if len({site.target.name for site in sites}) > 1:
        targets = ", ".join(f"{site.site.name} {site.target.label}" for site in sites)
        raise HeliocastError(
            f"One model forecasts GHI or power, and these sites have both: {targets}. "
            "Choose sites with data.site."
        )
    if any(site.site.name == ALL for site in sites):
        raise HeliocastError(
            f"The name {ALL} is kept for pooled scores. Set another: data.site=NAME."
        )


def _as_of(site: Measurements, end: pd.Timestamp) -> Measurements:
    """With a plant's peak taken from what was measured by then."""
    if not site.target.is_power:
        return site
    peak = peak_of(site.table.loc[site.table["end"] <= end, "value"].to_numpy())
    return replace(site, target=replace(site.target, peak=peak))


def _pooled(metrics: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """For each split, the scores over all sites and leads."""
    rows = metrics[(metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)].set_index("split")
    return {
        str(split): {str(key): None if pd.isna(each) else each for key, each in scores.items()}
        for split, scores in rows.select_dtypes("number").to_dict("index").items()
    }


def _time(instant: pd.Timestamp) -> str:
    return f"{instant:%Y-%m-%d %H:%M} UTC"
