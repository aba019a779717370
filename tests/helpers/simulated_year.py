"""The service through 2023 on an injected clock, with a dead sensor and missing weather runs."""

import gc
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from operation import QUIET, Dial, start_service
from synthetic import site_keys, weather
from weather_runs import forecast_runs

import heliocast
from heliocast.core.clock import Period
from heliocast.data.reader import Reader
from heliocast.features.issue_times import issue_rows
from heliocast.features.preprocessor import FeatureStore
from heliocast.forecast.storage import load_engine
from heliocast.service.candidate import retrain
from heliocast.service.scoring import live_tables

STEP = pd.Timedelta("6h")
MONTH = pd.Timedelta("30D")
FIRST_DAY, DAYS = "2022-10-01", 460
# Each reaches into a clock change: 26 March and 29 October.
DEAD_SENSOR = ("2023-03-20", "2023-03-26")
NO_RUNS = ("2023-10-24", "2023-10-29")
COMPARED = ["n", "rmse", "mae", "skill", "skill_nwp", "pinball"]


@dataclass
class Outcome:
    """`gaps` has each model's greatest difference between archived and backtest scores.

    `memory` has a reading for each 30 days.
    """

    expected: pd.DatetimeIndex
    issued: pd.DatetimeIndex
    warnings: set
    retrainings: list
    gaps: dict = field(default_factory=dict)
    memory: list = field(default_factory=list)


def prepare(folder):
    """The files of the whole period, and a run that has learned up to 2023 and is tested on it."""
    sky = weather(start=FIRST_DAY, days=DAYS)
    sky.loc[sky["time"].between(*DEAD_SENSOR), "ghi"] = 0.0
    sky.to_csv(folder / "site.csv", index=False)
    runs = forecast_runs(start=FIRST_DAY, days=DAYS, every="24h", hours=48)
    runs[~runs["issue_time"].between(*NO_RUNS)].to_parquet(folder / "runs.parquet")
    keys = {"path": str(folder / "site.csv"), "nwp": str(folder / "runs.parquet")}
    settings = {"horizon": "1d", "quantiles": [0.1, 0.9], "split.test_start": "2023-01-01"}
    # Runs arrive as a step ends. One that came within a step would serve live but no backtest.
    read = {"step": "6h", "label": "end", "nwp_delay": "5h", "nwp_label": "end", **site_keys()}
    heliocast.train(model="ar", settings=settings | QUIET, folder=folder / "run", **keys, **read)
    return keys


def simulate(folder, spans, launch=retrain, memory=lambda: 0):
    """Tick twice in every step of the spans, which are pairs of UTC times."""
    keys, clock = prepare(folder), Dial(spans[0][0])
    service = start_service(folder / "run", keys, folder / "live.db", clock, MONTH, launch)
    steps = [pd.date_range(*span, freq=STEP, tz="UTC", inclusive="left") for span in spans]
    expected, kinds, readings = steps[0].append(steps[1:]), set(), []
    for number, edge in enumerate(expected):
        for delay in (STEP / 4, STEP / 2):
            clock.time = edge + delay
            service.tick()
            if process := service.retrainer.process:
                process.wait()
        state = service.states["site"]
        assert service.staleness(state) is None, state.error
        kinds |= {warning.kind for warning in state.forecast.warnings}
        if (number + 1) % (MONTH // STEP) == 0:
            gc.collect()
            readings.append(memory())
    retrainings = service.archive.retrainings(service.retrainer.base_id)
    with service.archive._connection() as db:
        seconds = [each for (each,) in db.execute("SELECT issue_time FROM forecasts ORDER BY id")]
    issued = pd.to_datetime(seconds, unit="s", utc=True)
    gaps = _gaps(folder, service, keys, retrainings, spans)
    return Outcome(expected, issued, kinds, retrainings, gaps, readings)


def _gaps(folder, service, keys, retrainings, spans):
    """The first model against its run's own test forecasts, and the others against a backtest."""
    live = live_tables(service.archive, keys)[0].table
    tested = pd.read_parquet(folder / "run/forecasts.parquet")
    models = service.archive.models / service.retrainer.base_id
    folders = {each.model_id: models / each.folder for each in retrainings if each.folder}
    site = Reader(service.sources["site"]).read()
    gaps = {}
    for start, end in spans:
        within = live[live["issue_time"].between(start, end, inclusive="left")]
        for model_id, rows in within.groupby("model_id", observed=True):
            first, last = rows["issue_time"].agg(["min", "max"])
            table = (
                _backtest(folders[model_id], site, first, last) if model_id in folders else tested
            )
            backtest = heliocast.score(table[table["issue_time"].between(first, last)]).iloc[-1]
            ours, theirs = (
                each[COMPARED].to_numpy(float)
                for each in (heliocast.score(rows).iloc[-1], backtest)
            )
            assert (np.isnan(ours) == np.isnan(theirs)).all() and ours[0] > 0
            gap = np.nanmax(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1))
            gaps[model_id] = max(gaps.get(model_id, 0), gap)
    return gaps


def _backtest(folder, site, first, last):
    """All issue times at once, from the whole file, as a run forecasts its test period."""
    engine, period = load_engine(folder), Period(first, last + pd.Timedelta("2D"))
    timeline = engine.timeline(site, period, 0)
    rows = issue_rows(timeline, engine.task, engine.sites, period)
    return engine.forecast(FeatureStore(timeline, engine.task), rows).table
