"""A run on more cores, on a Dask cluster, and with more farms."""

import sys
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory

import joblib
import pandas as pd
from benchmarks import taiwan
from benchmarks.common import EVERY_CORE, ONE_THREAD, ROOT, command, compile_sources, training_cost
from benchmarks.dayahead import TEST, TOMORROW
from benchmarks.peer import FLEET_TEST_START, fleet_words
from benchmarks.surfrad import backtest, figure, slashed

COPIES = 10


def run(shared: Path) -> list[dict]:
    return [row for part in (cores, dask, farms, cap) for row in part(shared)]


def cores(shared: Path) -> list[dict]:
    """`model=best` a day ahead, by default and with `jobs=1`. The cores must be idle."""
    keys = TEST | TOMORROW | {"model": "best", "data.sites": shared / "data/hres/sites.csv"}
    words = [f"{key}={value}" for key, value in keys.items()]
    compile_sources(ROOT / "src")
    with TemporaryDirectory() as folder:
        alone = training_cost(*words, "jobs=1", f"hydra.run.dir={folder}/one", env=EVERY_CORE)
        together = training_cost(*words, f"hydra.run.dir={folder}/all", env=EVERY_CORE)
        one, many = (pd.read_parquet(f"{folder}/{n}/forecasts.parquet") for n in ("one", "all"))
    times = f"{together.seconds:.0f} s against {alone.seconds:.0f} s"
    return [
        figure(f"Time over jobs=1 ({times})", together.seconds / alone.seconds, "at most 0.62"),
        figure("The forecasts are the same", one.equals(many), "True"),
    ]


def dask(shared: Path) -> list[dict]:
    """Two stations' preparation and a blend's fits on two local Dask workers."""
    if not find_spec("distributed"):
        command(sys.executable, "-m", "pip", "install", "--quiet", "distributed")
    from distributed import Client, get_task_stream

    settings = {"model.members": ["lstm", "mlp"], "quantiles": [0.1, 0.9], "model.weights": None}
    settings |= {"split.train_length": "60d", "split.test_length": "30d"}
    keys = {"sites": shared / "data/surfrad/sites.csv", "site": ["bon", "dra"]}
    alone = backtest("blend", settings | {"jobs": 1}, **keys)
    cluster = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
    with cluster, joblib.parallel_config(backend="dask"), get_task_stream() as stream:
        on_cluster = backtest("blend", settings | {"jobs": 2}, **keys)
    return [
        figure("Tasks that Dask ran", len(stream.data), "2 reads, 2 timelines and 8 fits"),
        figure("Workers that ran them", len({task["worker"] for task in stream.data}), "2"),
        figure("The forecasts are those of jobs=1", alone.equals(on_cluster), "True"),
    ]


def farms(shared: Path) -> list[dict]:
    """Taiwan's farms, and ten copies of each, with `jobs=1`."""
    original = shared / "data/taiwan/sites.csv"
    sites = pd.read_csv(original)
    sites["path"] = [original.parent / path for path in sites["path"]]
    copied = pd.concat(sites.assign(name=sites["name"] + f"-{n}") for n in range(COPIES))
    compile_sources(ROOT / "src")
    with TemporaryDirectory() as folder:
        copied.to_csv(f"{folder}/sites.csv", index=False)
        few, many = (
            training_cost(*fleet_words(table), "jobs=1", f"hydra.run.dir={folder}", env=ONE_THREAD)
            for table in (original, Path(folder, "sites.csv"))
        )
    times = f"{many.seconds:.0f} s against {few.seconds:.0f} s"
    return [
        figure(f"{len(sites)} farms, peak memory in GB", few.gigabytes, "under 1.5"),
        figure(f"{len(copied)} farms, peak memory in GB", many.gigabytes, "under 6"),
        figure(f"Their time over the few's ({times})", many.seconds / few.seconds, "at most 10"),
    ]


def cap(shared: Path) -> list[dict]:
    """What `model.max_examples` costs in accuracy, on the 12 weeks before Taiwan's test period."""
    sites = shared / "data/taiwan/sites.csv"
    before_test = {
        "horizon": "3h",
        "split.test_start": "2025-08-01",
        "split.test_end": FLEET_TEST_START,
    }
    rows = []
    for name, changes in (("With the cap", {}), ("Without", {"model.max_examples": None})):
        table = backtest("lstm", before_test | changes, sites=sites)
        rows.append(figure(f"{name}: RMSE", slashed(taiwan.score(shared, table), 2)))
    return rows
