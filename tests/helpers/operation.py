"""Plants, files and a clock for running the service in tests and benchmarks."""

import pandas as pd
from synthetic import site_keys, weather

from heliocast.forecast.forecaster import Forecaster, load
from heliocast.service.archive import Archive
from heliocast.service.candidate import retrain
from heliocast.service.retraining import Retrainer
from heliocast.service.schedule import Service

QUIET = {"figures": False, "logger": None}
KW_PER_W_M2 = 0.005


def meter(start, days, step="1h", seed=0):
    """Columns `time` (the interval's end, UTC) and `power`, of a flat plant of 5 kW in Munich."""
    sky = weather(start=start, days=days, step=step, seed=seed)
    return pd.DataFrame({"time": sky["time"], "power": (sky["ghi"] * KW_PER_W_M2).round(4)})


def write_sites(folder, names, start, days, step="1h", **columns):
    """A meter's file for each name, and their site table, whose path is returned."""
    rows = []
    for seed, name in enumerate(names):
        meter(start, days, step, seed).to_csv(folder / f"meter{seed}.csv", index=False)
        keys = {"path": f"meter{seed}.csv", "power": "power", "unit": "kW", "label": "end"}
        rows.append({"name": name, **keys, **site_keys(), **columns})
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    return folder / "sites.csv"


class Dial:
    """A clock that stands where it is set."""

    def __init__(self, time):
        self.time = pd.Timestamp(time, tz="UTC")

    def __call__(self):
        return self.time


def start_service(run, keys, archive, clock, retrain_every=None, launch=retrain):
    """As `heliocast serve` builds it. By default a retraining runs in this process.

    `run` is a run's folder, or the task keys of `pretrained` as a dict.
    """
    archive, retrainer = Archive(archive, create=True), None
    forecaster, run = (Forecaster(None, run), None) if isinstance(run, dict) else (load(run), run)
    if retrain_every:
        every = pd.Timedelta(retrain_every)
        retrainer = Retrainer(forecaster, run, archive, every, keys, launch=launch)
    return Service(forecaster, keys, archive, clock, retrainer=retrainer)


def problems(service, name):
    """The sentence of each of the site's problems, by its kind."""
    return {problem.kind: str(problem) for problem in service.status(name).problems}
