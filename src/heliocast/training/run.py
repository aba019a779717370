"""One run, from its settings to its folder."""

import hashlib
import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from heliocast.core.clock import format_duration
from heliocast.core.errors import HeliocastError
from heliocast.core.files import atomic, csv_text, write_text
from heliocast.core.settings import Positive, check
from heliocast.data.load import load_measurements
from heliocast.data.measurements import Measurements
from heliocast.data.reading.sources import resolve_sources
from heliocast.evaluate.metrics import ALL, score_table, scored_rows
from heliocast.evaluate.split import plan_folds
from heliocast.features.task import parse_task
from heliocast.forecast.engine import Engine
from heliocast.forecast.storage import save_engine
from heliocast.training.backtest import Backtest
from heliocast.training.board import example_days, write_board
from heliocast.training.config import Job
from heliocast.training.record import Record, identity, locked
from heliocast.training.trainers import Trainers, quiet_lightning

log = logging.getLogger(__name__)

LARGEST_SEED = 2**32 - 1
RESULTS = ("run.json", "config.yaml", "forecasts.parquet", "metrics.csv")


class Data:
    """The sites of a run, and a hash of all that it can learn from them."""

    def __init__(self, sites: Sequence[Measurements]) -> None:
        self.sites = sites
        digest = hashlib.sha256()
        for site in sites:
            bird = site.source.clear_sky == "bird"
            digest.update(f"{site.site} {site.grid} {list(site.past)} {bird}".encode())
            for table in (site.table, site.past, (site.finer or site).table):
                digest.update(table.select_dtypes("float").to_numpy().tobytes())
        self.hash = digest.hexdigest()[:16]

    @classmethod
    def load(cls, keys: Mapping[str, Any]) -> "Data":
        return cls([load_measurements(source) for source in resolve_sources(keys)])

    def announce(self) -> None:
        for site in self.sites:
            for note in site.notes:
                log.info("%s: %s", site.site.name, note)
            for warning in site.warnings:
                log.warning("Warning, %s: %s", site.site.name, warning)


class Run:
    """A job that is ready to start: making one finds the mistakes, and writes nothing."""

    def __init__(self, job: Job, folder: Path, data: Data) -> None:
        _check_keys(job)
        self.folder, self.data, self.config = folder, data, job.config
        self.engine = _engine(job, data.sites)
        folds = plan_folds(job.config["split"], data.sites)
        self.checkpoints = folder / "checkpoints" / identity(job, data.hash)
        trainers = Trainers(job.config["trainer"], folder, self.checkpoints)
        max_zenith = job.config["score"]["max_zenith"]
        self.backtest = Backtest(self.engine, data.sites, folds, trainers, max_zenith)
        self.record = Record(job, folder)
        self.record.content |= {
            "sites": [asdict(site) for site in self.engine.sites],
            "step": format_duration(self.engine.task.step),
            "data_hash": data.hash,
            "threads": torch.get_num_threads(),
        }

    def execute(self) -> pd.DataFrame:
        """Train, forecast and score, and give the metrics. The caller holds the folder's lock."""
        record, folds = self.record, self.backtest.folds
        self._clear_leftovers()
        with record.running(), quiet_lightning():
            self.data.announce()
            log.info("Training on %s, and validating up to the test period.", folds[0].train)
            log.info("Testing on %s.", folds[0].test._replace(end=folds[-1].test.end))
            with record.timing("fit_and_forecast"):
                validation, test = self.backtest.run()
            with record.timing("write"):
                metrics = _score(validation=validation, test=test)
                _write(self.folder, self.engine, test, metrics)
                site = self.engine.sites[0]
                picture = example_days(test, site) if self.config["figures"] else None
                write_board(self.folder, record.content["settings"], metrics, picture)
            record.content |= {"scores": _pooled(metrics), "validation_rows": _rows(validation)}
        return metrics

    def _clear_leftovers(self) -> None:
        """Of a killed run: its scratch files, and unless this one resumes it, its curves."""
        patterns = [*(f".{name}.*.part" for name in RESULTS), "model/.*.part"]
        if not self.checkpoints.exists():
            patterns.append("events.out.tfevents.*")
            self.record.drop_checkpoints()
        for pattern in patterns:
            for path in self.folder.glob(pattern):
                path.unlink()


def run_job(job: Job, folder: Path, sites: Sequence[Measurements] | None = None) -> pd.DataFrame:
    """Train, forecast and score into `folder`, and give the metrics.

    `sites` stands in for the files that the `data.*` keys name.
    """
    data = Data(sites) if sites else Data.load(job.source_keys)
    try:
        run = Run(job, folder, data)
    except HeliocastError:
        data.announce()  # what was found in the data may explain the error
        raise
    with locked(folder):
        return run.execute()


def _check_keys(job: Job) -> None:
    check("seed", job.config["seed"], int)
    check("figures", job.config["figures"], bool)
    check("score.max_zenith", job.config["score"]["max_zenith"], Positive)
    if job.config["seed"] > LARGEST_SEED:
        raise HeliocastError(f"That seed is too large. Give one from 0 to {LARGEST_SEED}.")


def _engine(job: Job, sites: Sequence[Measurements]) -> Engine:
    if len({site.step for site in sites}) > 1:
        steps = ", ".join(f"{site.site.name} {format_duration(site.step)}" for site in sites)
        raise HeliocastError(
            f"Pooled sites need one step, and these differ: {steps}. "
            "Set data.step, or choose sites with data.site."
        )
    if any(site.site.name == ALL for site in sites):
        raise HeliocastError(
            f"The name {ALL} is kept for pooled scores. Set another: data.site=NAME."
        )
    return Engine(
        run=job.name,
        model=job.model,
        settings=job.config["model"],
        task=parse_task(job.config, sites[0].step),
        seed=job.config["seed"],
        stations=[site.station for site in sites],
    )


def _score(**tables: pd.DataFrame) -> pd.DataFrame:
    scores = [
        score_table(table).assign(split=split) for split, table in tables.items() if len(table)
    ]
    metrics = pd.concat(scores, ignore_index=True)
    metrics.insert(2, "split", metrics.pop("split"))
    return metrics


def _pooled(metrics: pd.DataFrame) -> dict[str, dict[str, float | None]]:
    """For each split, the scores over all sites and leads by which a sweep is ranked."""
    rows = metrics[(metrics["site"] == ALL) & (metrics["lead_minutes"] == ALL)]
    return {
        row["split"]: {
            key: None if pd.isna(row[key]) else row[key] for key in ("n", "rmse", "skill")
        }
        for row in rows.to_dict("records")
    }


def _rows(table: pd.DataFrame) -> str:
    """A hash of the scored rows, which two runs must share for their errors to compare."""
    scored, digest = scored_rows(table), hashlib.sha256()
    for name, kind in {"issue_time": "M8[us]", "end": "M8[us]", "observed": "f4"}.items():
        digest.update(np.asarray(table[name], dtype=kind)[scored].tobytes())
    return digest.hexdigest()[:12]


def _write(folder: Path, engine: Engine, forecasts: pd.DataFrame, metrics: pd.DataFrame) -> None:
    save_engine(engine, folder / "model")
    with atomic(folder / "forecasts.parquet") as scratch:
        forecasts.to_parquet(scratch, index=False)
    write_text(folder / "metrics.csv", csv_text(metrics))
