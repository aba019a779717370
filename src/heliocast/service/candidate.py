"""The retraining process: it trains a candidate, and tries it on days that no model has seen.

The service starts this file as a program, and sends it a `RetrainingOrder` on standard input. It
is apart from retraining.py so that the service itself loads neither Lightning nor Hydra.

    |------------ the candidate learns ------------|---- trial ----|
    |---- the model in use has seen ----|                      last measurement
"""

import os
import pickle
import re
import shutil
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from math import ceil, gcd
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from filelock import FileLock

from heliocast.core.clock import DAY, MINUTE, Period, format_duration, parse_duration
from heliocast.core.errors import HeliocastError
from heliocast.data.site_data import SiteData, Window
from heliocast.data.tables.table import NoRowsError
from heliocast.data.weather.runs import no_runs
from heliocast.evaluate.metrics import ALL, Scorer
from heliocast.evaluate.ranking import LOWEST
from heliocast.evaluate.split import VALIDATION_SHARE
from heliocast.features.issue_times import issue_rows
from heliocast.features.nearby import Neighbour, with_neighbours
from heliocast.features.preprocessor import FeatureStore
from heliocast.features.task import Task
from heliocast.forecast.engine import Engine
from heliocast.forecast.forecaster import Forecaster, load
from heliocast.forecast.pretrained import read_history, shipped_engine
from heliocast.forecast.storage import load_engine
from heliocast.service.archive import Archive, Retraining
from heliocast.service.retraining import CONFIG, RetrainingOrder, read_config
from heliocast.training.hydra.compose import compose_job
from heliocast.training.hydra.job import Job
from heliocast.training.run import run_job

MAX_TRIAL = 10 * DAY
MIN_TRIAL = DAY
TRIAL_ROWS_AT_ONCE = 200_000  # the trial is forecast in pieces of this many rows, to bound memory
FOLDER_TIME = "%Y%m%dT%H%M%SZ"
FOLDER_NAME = re.compile(r"\d{8}T\d{6}Z")

# The model that is trained for a site that began with `pretrained`, and the history that it needs.
SITE_MODEL = ("model=blend", "model.members=[pretrained,gbm,mlp]", "name=site-model")
MIN_SITE_DAYS = 60
# These keep its training within a small machine, however long the service has run.
MAX_SITE_HISTORY = 731 * DAY
MAX_SITE_RUNS = 1000  # downloads of the weather forecast
MAX_SITE_EXAMPLES = 300_000  # the number of issue times, multiplied by the number of leads
NEAR_LEADS = 2 * DAY  # gains further ahead cannot make up for a loss within this time


class Verdict(NamedTuple):
    """How an attempt ended. The fields are those of `Retraining`."""

    outcome: str
    message: str
    model_id: str | None = None
    folder: str | None = None


def retrain(order: RetrainingOrder) -> None:
    """Carry out the order, and record its outcome in the archive.

    That record is the one step that makes a candidate the model in use, and it comes after the
    candidate has been saved, loaded again and judged. So a kill at any moment changes nothing.
    """
    archive = Archive(order.archive)
    folders = set(filter(None, order.current.values()))
    loaded = {folder: load(folder, order.plugin) for folder in folders}
    pretrained = Forecaster(None, order.task_keys)
    in_use = {
        name: loaded[folder] if folder else pretrained for name, folder in order.current.items()
    }
    records = []
    sites = []
    for name in in_use:
        try:
            site = _read_history(in_use[name], order, name)
            is_new = order.run is None or name not in in_use[name].stations
            too_little = _too_little_history(site) if is_new else None
        except NoRowsError:
            too_little = "Nothing has been measured yet."
        except HeliocastError as error:  # which stops no other site
            cause = str(error)
            records.append(Retraining(order.base_id, order.time, "unread", cause, sites=(name,)))
            continue
        if too_little:
            skipped = Retraining(order.base_id, order.time, "skipped", too_little, sites=(name,))
            records.append(skipped)
        else:
            sites.append(site)

    with _candidate_folder(archive, order) as folder:
        if sites:
            try:
                engines = [_engine_at(in_use[site.site.name], site) for site in sites]
                verdict = _attempt(order, sites, engines, folder)
            except HeliocastError as error:
                verdict = Verdict("failed", str(error))
            names = tuple(site.site.name for site in sites)
            records.append(Retraining(order.base_id, order.time, *verdict, sites=names))
        archive.record(*records)


def _attempt(
    order: RetrainingOrder, sites: Sequence[SiteData], in_use: Sequence[Engine], folder: Path
) -> Verdict:
    """Train a candidate into `folder`, and compare it with each site's model in use.

    The models in use differ where a site was left out of an earlier retraining.
    """
    if order.run:
        job = _job_of_run(in_use[0], read_config(order.run, order.plugin))
    else:
        job = _job_of_site(order, sites[0], in_use[0].task)
    trial = _trial_period(order, job, sites, in_use)
    if trial is None:
        return Verdict("skipped", "Under two days have been measured since the model was trained.")

    job.config["split"] |= {
        "test_start": None,
        "test_end": trial.start.isoformat(),
        "test_length": "0d",
        "test_sites": None,
        "refit_every": None,
    }
    job.config.update(logger=None, figures=False, importance=False)
    job.config["trainer"]["enable_progress_bar"] = False  # it would end up in the service's log
    run_job(job, folder, sites)
    candidate = load_engine(folder)

    ranked_by = job.config["score"]["rank_by"]
    # Only errors are compared. Skills would not be, since each model has a reference of its own.
    score = ranked_by if ranked_by in LOWEST else "rmse"
    max_zenith = job.config["score"]["max_zenith"]
    old_scores = trial_scores(in_use, sites, trial, max_zenith)
    new_scores = trial_scores([candidate] * len(sites), sites, trial, max_zenith)
    old = old_scores.iloc[-1].get(score, np.nan)
    new = new_scores.iloc[-1].get(score, np.nan)
    if not np.isfinite([old, new]).all():
        return Verdict("skipped", f"Nothing can be scored from {trial}.")
    message = f"The new model's {score} was {new:.4g}, and the old one's {old:.4g}, from {trial}."
    if new > old:
        return Verdict("rejected", message)
    if order.run is None and _near_error(new_scores) >= _near_error(old_scores):
        return Verdict("rejected", f"{message} It was no better for the first two days ahead.")
    return Verdict("taken", message, candidate.provenance.id, folder.name)


def trial_scores(
    engines: Sequence[Engine], sites: Sequence[SiteData], period: Period, max_zenith: float
) -> pd.DataFrame:
    """The score table of the forecasts issued in the period. Its last row pools all the others.

    Args:
        engines: The model of each site.
    """
    scorer = Scorer()
    neighbours = {engine: _as_neighbours(engine, sites, period) for engine in set(engines)}
    for in_use, site in zip(engines, sites, strict=True):
        engine = in_use.serving(site.station)
        own = _as_neighbour(engine, site, period)
        [timeline] = with_neighbours([own], neighbours[in_use], engine.task)
        store = FeatureStore(timeline, engine.task)
        rows = issue_rows(timeline, engine.task, engine.sites, period)
        at_once = TRIAL_ROWS_AT_ONCE // engine.task.leads
        for first in range(0, len(rows), at_once):
            table = engine.forecast(store, rows[first : first + at_once], max_zenith).table
            scorer.add(table.assign(peak=site.target.peak))  # the same peak for every model
    return scorer.table()


def _as_neighbours(engine: Engine, sites: Sequence[SiteData], period: Period) -> list[Neighbour]:
    """Those of the sites that the model takes as inputs of the others' forecasts."""
    known = {site.name for site in engine.sites} if engine.task.nearby_km else set()
    return [_as_neighbour(engine, site, period) for site in sites if site.site.name in known]


def _as_neighbour(engine: Engine, site: SiteData, period: Period) -> Neighbour:
    runs = None
    if engine.task.nwp:
        runs = no_runs() if site.nwp is None else site.nwp
    number = [each.name for each in engine.sites].index(site.site.name)
    timeline = engine.timeline(replace(site, nwp=runs), period, number)
    return Neighbour(engine.sites[number], timeline, site.delay)


def _near_error(scores: pd.DataFrame) -> float:
    """The sum of the squared errors within `NEAR_LEADS`, from a score table."""
    leads = pd.to_numeric(scores["lead_minutes"], errors="coerce")
    near = scores[(scores["site"] == ALL) & (leads <= NEAR_LEADS / MINUTE)]
    return float((near["n"] * near["rmse"] ** 2).sum())


def _read_history(model: Forecaster, order: RetrainingOrder, name: str) -> SiteData:
    """A site's measurements and weather forecasts, read as its model reads them."""
    reader = model.reader({**order.keys, "site": name})
    window = Window(live=True, until=order.time)
    if order.run is None:
        window = replace(window, keep=MAX_SITE_HISTORY, max_runs=MAX_SITE_RUNS)
    if model.engine:
        return reader.read(window, weather=model.engine.task.nwp)
    if not reader.has_measurements:
        raise NoRowsError
    return read_history(reader, window)


def _engine_at(model: Forecaster, site: SiteData) -> Engine:
    """A trained model's engine, or the one that `pretrained` sets up for this site."""
    return model.engine or shipped_engine(site, model.task_keys_for(site.nwp is not None))


def _too_little_history(site: SiteData) -> str | None:
    """Why a site that began with `pretrained`, or is new to a run, cannot be learned yet."""
    ends = site.table.loc[site.table["observed"] > 0, "end"]
    needs = "measurements"
    if site.nwp is not None:
        ends = ends[ends.isin(site.nwp["end"])]
        needs = "measurements and weather forecasts"
    days = ends.dt.floor("D").nunique()
    if days >= MIN_SITE_DAYS:
        return None
    return f"A model for this site needs {MIN_SITE_DAYS} days with {needs}, and has {days}."


def _job_of_site(order: RetrainingOrder, site: SiteData, task: Task) -> Job:
    """The job that trains a site's own model, for the task that `pretrained` was given."""
    job = compose_job(SITE_MODEL)
    job.config.update(Forecaster(None, order.task_keys).task_keys_for(site.nwp is not None))
    first = site.table["end"].iloc[0]
    if site.nwp is not None:  # a meter's history may begin years before the weather forecasts
        first = max(first, site.nwp["end"].min())
    days = (site.table["end"].iloc[-1] - first - MAX_TRIAL).days
    job.config["split"]["train_length"] = f"{days}d"
    if task.issue_at is None:
        steps_per_day = task.steps_in(DAY)
        stride = ceil(days * steps_per_day * task.leads / MAX_SITE_EXAMPLES)
        while gcd(stride, steps_per_day) > 1:  # so that it learns from every time of day
            stride += 1
        job.config["split"]["learn_every"] = format_duration(stride * task.step)
    return job


def _job_of_run(current: Engine, saved: Mapping[str, Any]) -> Job:
    """The job of a run's saved settings. An older run lacks the newer keys, so these are added."""
    config = compose_job(["model=cliper"]).config
    for key, value in saved.items():
        is_section = isinstance(value, dict) and isinstance(config.get(key), dict)
        config[key] = config[key] | value if is_section else value
    config["model"] = dict(current.settings)
    return Job(current.run, current.model, config)


def _trial_period(
    order: RetrainingOrder, job: Job, sites: Sequence[SiteData], in_use: Sequence[Engine]
) -> Period | None:
    """The last measured days, which no model in use has seen. None if too few are new."""
    end = pd.concat([site.table["end"][site.table["observed"].notna()] for site in sites]).max()
    length = MAX_TRIAL
    for engine in in_use:
        if seen_until := _seen_until(engine, job, order.run):
            # The candidate learns from the other half, so that it has something to gain.
            length = min(length, (end - seen_until) / 2)
    if pd.isna(end) or length < MIN_TRIAL:
        return None
    return Period(end - length.floor("D"), end)


def _seen_until(engine: Engine, job: Job, run: Path | None) -> pd.Timestamp | None:
    """The end of all that the model was fitted to or validated on. None for `pretrained`."""
    provenance = engine.provenance
    if not (provenance.trained_from and provenance.trained_until):
        # A model saved in format 1 records no dates, but saw nothing later than its config file.
        return pd.Timestamp((run / CONFIG).stat().st_mtime, unit="s", tz="UTC") if run else None
    start = pd.Timestamp(provenance.trained_from)
    end = pd.Timestamp(provenance.trained_until)
    if any(pipeline.keys.refit for pipeline in engine.method.pipelines()):
        return end
    if length := job.config["split"]["validation_length"]:
        return end + parse_duration(length, "split.validation_length")
    # The default validation period follows the training period. A day covers its cut at midnight.
    return end + (end - start) * VALIDATION_SHARE / (1 - VALIDATION_SHARE) + DAY


@contextmanager
def _candidate_folder(archive: Archive, order: RetrainingOrder) -> Iterator[Path]:
    """A new folder's path. Afterwards, it is deleted unless its model has been taken.

    Services that share an archive and a base model take turns, so none deletes another's candidate.
    """
    archive.models.mkdir(parents=True, exist_ok=True)
    parent = archive.models / order.base_id
    with FileLock(archive.models / f"{order.base_id}.lock"):
        _drop_candidates(archive, order.base_id)
        time = order.time
        while (parent / time.strftime(FOLDER_TIME)).exists():
            time += pd.Timedelta(seconds=1)
        try:
            yield parent / time.strftime(FOLDER_TIME)
        finally:
            _drop_candidates(archive, order.base_id)


def _drop_candidates(archive: Archive, base_id: str) -> None:
    """Delete the folders of candidates that never came into use, also after a killed attempt."""
    taken = {retraining.folder for retraining in archive.retrainings(base_id)}
    for folder in (archive.models / base_id).glob("*"):
        if FOLDER_NAME.fullmatch(folder.name) and folder.name not in taken:
            shutil.rmtree(folder, ignore_errors=True)


def _end_with_parent() -> None:
    """Exit once standard input closes, which it does however the service ends."""
    while os.read(sys.stdin.fileno(), 1):
        pass
    os._exit(1)


def main() -> None:
    order = pickle.load(sys.stdin.buffer)  # from the service that has started this process
    threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        retrain(order)
    except (HeliocastError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
