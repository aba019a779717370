"""The retraining process: train a candidate, and judge it on days that neither model has seen."""

import os
import pickle
import re
import shutil
import sys
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from heliocast.core.clock import DAY, Period, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.reader import Reader
from heliocast.data.site_data import SiteData, Window
from heliocast.data.weather.runs import no_runs
from heliocast.evaluate.metrics import Scorer
from heliocast.evaluate.ranking import LOWEST
from heliocast.evaluate.split import VALIDATION_SHARE
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.engine import Engine
from heliocast.forecast.forecaster import load
from heliocast.forecast.storage import load_engine
from heliocast.service.archive import Archive, Retraining
from heliocast.service.retraining import CONFIG, RetrainingOrder, read_config
from heliocast.training.hydra.compose import compose_job
from heliocast.training.hydra.job import Job
from heliocast.training.run import run_job

MAX_TRIAL = 10 * DAY
MIN_TRIAL = DAY
FOLDER_TIME = "%Y%m%dT%H%M%SZ"
FOLDER_NAME = re.compile(r"\d{8}T\d{6}Z")


def retrain(order: RetrainingOrder) -> None:
    """Carry out the order, and record its outcome in the archive.

    That record is the one step that makes a candidate the model in use, and it comes after the
    candidate has been saved, loaded again and judged. So a kill at any moment changes nothing.
    """
    archive = Archive(order.archive)
    folder = archive.models / order.base_id / order.time.strftime(FOLDER_TIME)
    _drop_candidates(archive, order.base_id)
    try:
        try:
            retraining = _attempt(order, folder)
        except HeliocastError as error:
            retraining = Retraining(order.base_id, order.time, "failed", str(error))
        archive.record(retraining)
    finally:
        _drop_candidates(archive, order.base_id)


def _attempt(order: RetrainingOrder, folder: Path) -> Retraining:
    def outcome(word: str, message: str, *model: str) -> Retraining:
        return Retraining(order.base_id, order.time, word, message, *model)

    current = load(order.current, order.plugin).engine
    assert current
    job = _job(current, read_config(order.run, order.plugin))
    sites = _read_sites(current, order)
    ends = pd.concat([site.table["end"][site.table["observed"].notna()] for site in sites])
    # Half of what is new is there to learn from, so that the candidate has something to gain.
    length = (ends.max() - _seen_until(current, job, order)) / 2
    if not length >= MIN_TRIAL:
        return outcome("skipped", "Under two days have been measured since the model was trained.")
    trial = Period(ends.max() - min(length, MAX_TRIAL).floor("D"), ends.max())

    job.config["split"]["test_end"] = trial.start.isoformat()
    run_job(job, folder, sites)
    candidate = load_engine(folder)
    ranked_by = job.config["score"]["rank_by"]
    score = ranked_by if ranked_by in LOWEST else "rmse"  # each model has a reference of its own
    old, new = (
        trial_scores(engine, sites, trial, job.config["score"]["max_zenith"]).get(score, np.nan)
        for engine in (current, candidate)
    )
    if not np.isfinite([old, new]).all():
        return outcome("skipped", f"Nothing can be scored from {trial}.")
    message = f"The new model's {score} was {new:.4g}, and the old one's {old:.4g}, from {trial}."
    if new > old:
        return outcome("rejected", message)
    return outcome("taken", message, candidate.provenance.id, folder.name)


def trial_scores(
    engine: Engine, sites: Sequence[SiteData], period: Period, max_zenith: float
) -> pd.Series:
    """The scores of the forecasts that are issued in the period, over all sites and leads."""
    scorer, names = Scorer(), [site.name for site in engine.sites]
    for site in sites:
        runs = (no_runs() if site.nwp is None else site.nwp) if engine.task.nwp else None
        timeline = engine.timeline(replace(site, nwp=runs), period, names.index(site.site.name))
        rows = issue_rows(timeline, engine.task, engine.sites, period)
        if len(rows):
            table = engine.forecast(FeatureStore(timeline, engine.task), rows, max_zenith).table
            scorer.add(table.assign(peak=site.target.peak))  # the same peak for every model
    return scorer.table().iloc[-1]


def _read_sites(current: Engine, order: RetrainingOrder) -> list[SiteData]:
    sites = []
    for station in (each for each in current.stations if each.site.name in order.sites):
        try:
            reader = Reader.for_station(station, order.keys)
            window = Window(live=True, until=order.time)
            sites.append(reader.read(window, weather=current.task.nwp))
        except HeliocastError as error:
            raise HeliocastError(f"{station.site.name}: {error}") from None
    return sites


def _job(current: Engine, saved: Mapping[str, Any]) -> Job:
    """The run's own settings, for use with no test period. An older run lacks the newer keys."""
    config = compose_job(["model=cliper"]).config
    for key, value in saved.items():
        is_section = isinstance(value, dict) and isinstance(config.get(key), dict)
        config[key] = config[key] | value if is_section else value
    config["split"] |= {"test_start": None, "test_length": "0d", "refit_every": None}
    config |= {"model": dict(current.settings), "logger": None, "figures": False}
    return Job(current.run, current.model, config)


def _seen_until(engine: Engine, job: Job, order: RetrainingOrder) -> pd.Timestamp:
    """The end of all that the model was fitted to or validated on."""
    provenance = engine.provenance
    if not (provenance.trained_from and provenance.trained_until):  # a model of format 1
        return pd.Timestamp((order.run / CONFIG).stat().st_mtime, unit="s", tz="UTC")
    start, end = pd.Timestamp(provenance.trained_from), pd.Timestamp(provenance.trained_until)
    if any(pipeline.keys.refit for pipeline in engine.method.pipelines()):
        return end
    if length := job.config["split"]["validation_length"]:
        return end + parse_duration(length, "split.validation_length")
    return end + (end - start) * VALIDATION_SHARE / (1 - VALIDATION_SHARE) + DAY


def _drop_candidates(archive: Archive, base_id: str) -> None:
    """Those that were not taken, also of an attempt that was killed."""
    taken = {retraining.folder for retraining in archive.retrainings(base_id)}
    for folder in (archive.models / base_id).glob("*"):
        if FOLDER_NAME.fullmatch(folder.name) and folder.name not in taken:
            shutil.rmtree(folder, ignore_errors=True)


def _end_with_parent() -> None:
    """The parent holds the other end of standard input, however it ends."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    order = pickle.load(sys.stdin.buffer)  # from the service that has started this process
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        retrain(order)
    except HeliocastError as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
