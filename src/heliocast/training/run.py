"""One run, from its settings to its folder."""

import logging
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from heliocast.clock import format_duration
from heliocast.errors import HeliocastError
from heliocast.files import atomic, csv_text, write_text
from heliocast.forecasting.engine import Engine
from heliocast.forecasting.storage import save_engine
from heliocast.measurements.load import load_measurements
from heliocast.measurements.record import Measurements
from heliocast.reading.sources import resolve_sources
from heliocast.scores.metrics import score_table
from heliocast.series.task import parse_task
from heliocast.settings import Positive, check
from heliocast.training.backtest import Backtest
from heliocast.training.board import example_days, write_board
from heliocast.training.config import Job
from heliocast.training.record import Record, data_hash
from heliocast.training.split import plan_folds
from heliocast.training.trainers import Trainers, quiet_lightning

log = logging.getLogger(__name__)

LARGEST_SEED = 2**32 - 1


def run_job(job: Job, folder: Path, sites: Sequence[Measurements] | None = None) -> pd.DataFrame:
    """Train, forecast and score into `folder`, and give the metrics.

    `sites` stands in for the files that the `data.*` keys name.
    """
    record, config = Record(job, folder), job.config
    with record.running(), quiet_lightning():
        _check_keys(job)
        with record.timing("load"):
            sites = sites or [load_measurements(each) for each in resolve_sources(config["data"])]
        engine = _engine(job, sites)
        folds = plan_folds(config["split"], sites)
        record.write(
            sites=[asdict(site) for site in engine.sites],
            step=format_duration(engine.task.step),
            data_hash=data_hash(sites),
        )
        trainers = Trainers(config["trainer"], folder, record.checkpoints())
        backtest = Backtest(engine, sites, folds, trainers, config["score"]["max_zenith"])
        log.info("Training on %s, and validating up to the test period.", folds[0].train)
        log.info("Testing on %s.", folds[0].test._replace(end=folds[-1].test.end))
        with record.timing("fit_and_forecast"):
            validation, test = backtest.run()
        with record.timing("write"):
            metrics = _score(validation=validation, test=test)
            _write(folder, engine, test, metrics)
            picture = example_days(test, engine.sites[0]) if config["figures"] else None
            write_board(folder, record.content["settings"], metrics, picture)
    return metrics


def _check_keys(job: Job) -> None:
    check("seed", job.config["seed"], int)
    check("figures", job.config["figures"], bool)
    check("score.max_zenith", job.config["score"]["max_zenith"], Positive)
    if job.config["seed"] > LARGEST_SEED:
        raise HeliocastError(f"That seed is too large. Give one from 0 to {LARGEST_SEED}.")


def _engine(job: Job, sites: Sequence[Measurements]) -> Engine:
    for site in sites:
        for note in site.notes:
            log.info("%s: %s", site.site.name, note)
        for warning in site.warnings:
            log.warning("Warning, %s: %s", site.site.name, warning)
    if len({site.step for site in sites}) > 1:
        steps = ", ".join(f"{site.site.name} {format_duration(site.step)}" for site in sites)
        raise HeliocastError(
            f"Pooled sites need one step, and these differ: {steps}. "
            "Set data.step, or choose sites with data.site."
        )
    return Engine(
        run=job.name,
        model=job.model,
        settings=job.config["model"],
        task=parse_task(job.config, sites[0].step),
        seed=job.config["seed"],
        sites=[site.site for site in sites],
        sources=[site.source for site in sites],
    )


def _score(**tables: pd.DataFrame) -> pd.DataFrame:
    scores = [
        score_table(table).assign(split=split) for split, table in tables.items() if len(table)
    ]
    metrics = pd.concat(scores, ignore_index=True)
    metrics.insert(2, "split", metrics.pop("split"))
    return metrics


def _write(folder: Path, engine: Engine, forecasts: pd.DataFrame, metrics: pd.DataFrame) -> None:
    save_engine(engine, folder / "model")
    with atomic(folder / "forecasts.parquet") as scratch:
        forecasts.to_parquet(scratch, index=False)
    write_text(folder / "metrics.csv", csv_text(metrics))
