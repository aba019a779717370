"""Whole-process times and memory on bon, each as a ratio within this run."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
from benchmarks import common
from benchmarks.common import ONE_THREAD, ROOT, command, compile_sources, seconds, side_by_side
from benchmarks.surfrad import figure, words

import heliocast

PEAK = "import resource; print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
RELEASE = "96f5803"


def run(shared: Path) -> list[dict]:
    return [row for part in (release, busy, memory, predict) for row in part(shared)]


def release(shared: Path) -> list[dict]:
    """The default run on idle cores, against the first release, taken from the git history."""
    with TemporaryDirectory() as folder:
        command("git", "-C", ROOT, "archive", "-o", f"{folder}/old.tar", RELEASE, "src", "conf")
        command("tar", "-xf", f"{folder}/old.tar", "-C", folder)
        train, old = _train(shared, f"{folder}/run"), {"PYTHONPATH": f"{folder}/src"}
        compile_sources(ROOT / "src", f"{folder}/src")
        now, then = side_by_side(
            lambda: common.heliocast(*train), lambda: common.heliocast(*train, env=old)
        )
    return [figure(f"lstm run over release ({now:.1f} s, {then:.1f} s)", now / then, "at most 1")]


def busy(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder, _every_core_busy():
        default, alone = side_by_side(
            lambda: common.heliocast(*_train(shared, folder)),
            lambda: common.heliocast(*_train(shared, folder), env=ONE_THREAD),
            repeats=3,
        )
    return [
        figure(f"Busy cores, over one thread ({default:.1f} s)", default / alone, "at most 1.2")
    ]


def memory(shared: Path) -> list[dict]:
    """The default run, and a year of lyngby at 5 minutes with a horizon of 48 hours."""
    with TemporaryDirectory() as folder:
        default = _peak_megabytes(*_train(shared, folder))
        year = heliocast.read(sites=shared / "data/sites.csv", site="lyngby", step="5min")
        year[year["end"] <= pd.Timestamp("2017-01-01T00:00Z")].to_parquet(f"{folder}/year.parquet")
        site = [f"data.path={folder}/year.parquet", "data.latitude=55.79", "data.longitude=12.52"]
        long = _peak_megabytes("train", "model=ar", "horizon=48h", *site, f"hydra.run.dir={folder}")
    return [
        figure("lstm run, peak memory (MB)", default, "under 1000"),
        figure("ar, a year at 5 minutes, 48 h ahead (MB)", long, "under 1500"),
    ]


def predict(shared: Path) -> list[dict]:
    with TemporaryDirectory() as folder:
        common.heliocast(*_train(shared, folder))
        file = shared / "data/surfrad/bon_15min_qc.csv"
        arguments = ["predict", f"run={folder}", f"data.path={file}", f"out={folder}/f.csv"]
        imports = "import gc; gc.disable(); import torch, pvlib; gc.freeze()"
        cold, bare = side_by_side(
            lambda: common.heliocast(*arguments), lambda: command(sys.executable, "-c", imports)
        )
        forecaster = heliocast.load(folder)
    history = heliocast.read(sites=shared / "data/surfrad/sites.csv", site="bon")
    months, at = history[-60 * 96 :].copy(), "2024-12-31T17:00Z"
    seconds(lambda: forecaster.forecast(months, at=at))
    long, short = side_by_side(
        lambda: forecaster.forecast(history, at=at),
        lambda: forecaster.forecast(months, at=at),
        repeats=21,
    )
    return [
        figure(f"Cold predict over imports ({cold:.1f} s)", cold / bare, "at most 1.6"),
        figure(
            f"Forecast from two years over two months ({long * 1000:.0f} ms)", long / short, "1"
        ),
    ]


def _train(shared: Path, folder: str) -> list[str]:
    return ["train", "model=lstm", *words(shared, "bon"), f"hydra.run.dir={folder}"]


def _peak_megabytes(*arguments: str) -> float:
    whole = [sys.executable, "-m", "heliocast", *arguments]
    script = f"import subprocess as s; s.run({whole}, check=True); {PEAK}"
    return int(command(sys.executable, "-c", script).split()[-1]) / 1000


@contextmanager
def _every_core_busy() -> Iterator[None]:
    spin = [sys.executable, "-c", "while True: pass"]
    others = [subprocess.Popen(spin) for _ in range(os.cpu_count() or 1)]
    try:
        yield
    finally:
        for process in others:
            process.kill()
            process.wait()
