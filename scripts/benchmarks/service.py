"""A cycle over 100 sites, and 50 clients that poll a real server through a retraining."""

import http.client
import logging
import random
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from urllib.parse import urlsplit

import pandas as pd
from benchmarks import common
from benchmarks.common import ROOT, median_seconds, seconds
from benchmarks.surfrad import figure

import heliocast
from heliocast.forecast.storage import load_engine
from heliocast.service.archive import Archive

sys.path.append(str(ROOT / "tests/helpers"))  # for its synthetic plants

SITES, KINDS, CLIENTS = 100, 3, 50
STEP, DAY = pd.Timedelta("15min"), pd.Timedelta("1D")
QUIET_SECONDS = 10
MAX_RETRAINING_SECONDS = 600
ROUTES = [
    "/",
    "/health",
    "/api/sites",
    *(f"/api/sites/plant0/{rest}" for rest in ("forecast", "forecast?format=evcc", "scores")),
]


def write_fleet(folder: Path, count: int, end: pd.Timestamp) -> None:
    """`year.csv` names a year of each plant's meter, and `recent.csv` its last days.

    Each plant has a file and coordinates of its own, so that nothing is worked out once for all.
    """
    from operation import meter
    from synthetic import site_keys

    for seed in range(KINDS):
        rows = meter(f"{end - 365 * DAY:%Y-%m-%d}", 366, "15min", seed).query("time <= @end")
        rows.to_csv(folder / f"year{seed}.csv", index=False)
        rows.tail(14 * 96).to_csv(folder / f"recent{seed}.csv", index=False)
    for name in ("year", "recent"):
        table = pd.DataFrame({"name": [f"plant{number}" for number in range(count)], **site_keys()})
        table["latitude"] += table.index / 1000
        table["path"] = [f"{name}{number}.csv" for number in range(count)]
        table.assign(power="power", unit="kW", label="end").to_csv(
            folder / f"{name}.csv", index=False
        )
        for number in range(KINDS, count):
            shutil.copy(folder / f"{name}{number % KINDS}.csv", folder / f"{name}{number}.csv")


def train(folder: Path, table: str, settings: dict) -> Path:
    quiet = {"figures": False, "logger": None, "trainer.enable_progress_bar": False}
    settings = {"split.test_length": "0d", **quiet, **settings}
    return heliocast.train(sites=folder / table, settings=settings, folder=folder / "run").folder


def cycle(folder: Path, sites: int = SITES) -> list[dict]:
    """With the default LSTM. How long it was trained for does not bear on the time."""
    from operation import Dial, start_service

    clock = Dial("2024-06-21 10:00")
    write_fleet(folder, sites, clock.time + 2 * STEP)
    run, table = train(folder, "recent.csv", {"model.epochs": 1}), folder / "year.csv"
    predict = ["predict", f"run={run}", f"data.sites={table}", "data.site=plant0"]
    cold = median_seconds(lambda: common.heliocast(*predict), repeats=3)
    service = start_service(run, {"sites": table}, folder / "cycle.db", clock)
    start = time.process_time()
    whole = seconds(service.tick)
    cpu = time.process_time() - start
    assert len(service.archive.sites()) == sites
    times = f"{whole:.1f} s, of which {cpu:.1f} s CPU, against {cold:.1f} s"
    return [
        figure(f"Cycle of {sites} sites over a cold predict ({times})", whole / cold, "at most 10")
    ]


def poll(address: str, is_over: Callable[[], bool], seed: int) -> list[float | None]:
    """One client's latencies, about two a second. None is a failed request."""
    chance, latencies = random.Random(seed), []
    connection = http.client.HTTPConnection(urlsplit(address).netloc, timeout=30)
    while not is_over():
        time.sleep(chance.uniform(0, 1))
        start = time.perf_counter()
        try:
            connection.request("GET", chance.choice(ROUTES))
            reply = connection.getresponse()
            is_good = bool(reply.read()) and reply.status == 200
        except (OSError, http.client.HTTPException):
            connection.close()
            is_good = False
        latencies.append(time.perf_counter() - start if is_good else None)
    connection.close()
    return latencies


def under_load(words: list[str], wait: Callable[[], object]) -> list[float | None]:
    """The latencies of all clients, from the server's start until `wait` returns."""
    command, over = [sys.executable, "-m", "heliocast", "serve", "port=0", *words], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = server.stdout.readline().split()[-1]
            with ThreadPoolExecutor(CLIENTS) as pool:
                clients = [pool.submit(poll, address, over.__len__, n) for n in range(CLIENTS)]
                try:
                    wait()
                finally:
                    over.append(True)
        finally:
            server.terminate()
    return [latency for client in clients for latency in client.result()]


def load(folder: Path, settings: dict | None = None) -> list[dict]:
    """Three plants, whose model is 40 days old, so that its retraining on a year starts at once."""
    now = pd.Timestamp.now("UTC").floor(STEP)
    write_fleet(folder, KINDS, now + 2 * STEP)
    old = {"split.test_end": f"{now - 40 * DAY:%Y-%m-%d}"}
    run = train(folder, "year.csv", old | (settings or {}))
    words = [f"run={run}", f"data.sites={folder / 'year.csv'}"]
    archive, base_id = Archive(folder / "busy.db", create=True), load_engine(run).provenance.id

    def until_retrained() -> None:
        deadline = time.monotonic() + MAX_RETRAINING_SECONDS
        while not archive.retrainings(base_id) and time.monotonic() < deadline:
            time.sleep(0.5)
        time.sleep(2)  # in which the server takes the outcome in

    quiet = under_load(
        [*words, f"archive={folder / 'quiet.db'}"], lambda: time.sleep(QUIET_SECONDS)
    )
    busy = under_load([*words, f"archive={archive.path}", "retrain_every=30d"], until_retrained)
    (retraining,) = archive.retrainings(base_id)
    assert retraining.outcome in ("taken", "rejected"), retraining.message
    without, during = (1000 * median(filter(None, each)) for each in (quiet, busy))
    times = f"{during:.1f} against {without:.1f} ms"
    return [
        figure(f"Failed requests of {len(quiet + busy):,}", (quiet + busy).count(None), "0"),
        figure(f"Median latency, retraining over not ({times})", during / without, "at most 3"),
    ]


def run(shared: Path) -> list[dict]:
    logging.disable(logging.WARNING)
    try:
        with TemporaryDirectory() as first, TemporaryDirectory() as second:
            return [*cycle(Path(first)), *load(Path(second))]
    finally:
        logging.disable(logging.NOTSET)
