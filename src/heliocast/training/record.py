"""A run's folder: its status, its log and its checkpoints."""

import hashlib
import json
import logging
import platform
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from heliocast.errors import HeliocastError
from heliocast.files import write_json, write_text
from heliocast.measurements.record import Measurements
from heliocast.training.config import Job

log = logging.getLogger(__name__)

PACKAGES = ("heliocast", "torch", "lightning", "numpy", "pandas", "pvlib", "scikit-learn")


class Record:
    """The content of `run.json`, written whenever the run's status changes."""

    def __init__(self, job: Job, folder: Path) -> None:
        self.job, self.folder = job, folder
        self.content: dict[str, Any] = {
            "status": "running",
            "error": None,
            "run": job.name,
            "model": job.model,
            "seed": job.config["seed"],
            "started": pd.Timestamp.now("UTC").isoformat(timespec="seconds"),
            "settings": job.flat_settings(),
            "versions": _versions(),
            "timings": {},
        }

    def write(self, **changes: Any) -> None:
        self.content |= changes
        write_json(self.folder / "run.json", self.content)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Keep the log and the status of the block, however it ends."""
        self.write()
        config = yaml.safe_dump(self.job.config, sort_keys=False, allow_unicode=True)
        write_text(self.folder / "config.yaml", config)
        with _log_to(self.folder / "train.log"):
            try:
                with self.timing("total"):
                    yield
            except Exception as error:
                plain = isinstance(error, HeliocastError)
                cause = str(error) if plain else f"{type(error).__name__}: {error}"
                log.debug("Failed: %s", cause, exc_info=not plain)
                self.write(status="failed", error=cause)
                raise
            except BaseException:
                self.write(status="interrupted")
                raise
        self.write(status="finished")
        shutil.rmtree(self.folder / "checkpoints", ignore_errors=True)

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.content["timings"][name] = round(time.perf_counter() - start, 3)

    def checkpoints(self) -> Path:
        """The checkpoints of these very settings and data. Without any, old curves are cleared."""
        identity = json.dumps([self.job.config, self.content["data_hash"]], sort_keys=True)
        folder = self.folder / "checkpoints" / hashlib.sha256(identity.encode()).hexdigest()[:12]
        if not folder.exists():
            for events in self.folder.glob("events.out.tfevents.*"):
                events.unlink()
        return folder


def data_hash(sites: Sequence[Measurements]) -> str:
    digest = hashlib.sha256()
    for site in sites:
        digest.update(f"{site.site} {site.grid} {list(site.past)}".encode())
        for table in (site.table.select_dtypes("float"), site.past):
            digest.update(table.to_numpy(float).tobytes())
    return digest.hexdigest()[:16]


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}


@contextmanager
def _log_to(path: Path) -> Iterator[None]:
    logger = logging.getLogger("heliocast")
    handler, level = logging.FileHandler(path, encoding="utf-8"), logger.level
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.removeHandler(handler)
        handler.close()
