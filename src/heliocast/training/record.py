"""A run's folder: its status, its log and its checkpoints."""

import hashlib
import json
import logging
import platform
import re
import shutil
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from filelock import FileLock, Timeout

from heliocast.core.errors import HeliocastError
from heliocast.core.files import write_json, write_text
from heliocast.training.config import Job

log = logging.getLogger(__name__)

PACKAGES = ("heliocast", "torch", "lightning", "numpy", "pandas", "pvlib", "scikit-learn")
IDENTITY_DIGITS = 12
# Keys that cannot change a result. The data count by their content, wherever they lie.
INCIDENTAL = {"figures", "trainer.enable_progress_bar", "data.path", "data.sites", "data.site"}
LATER_KEY = re.compile(r"pv\.|data\.(power|counter|where|delay|nwp)")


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
                unforeseen = not isinstance(error, HeliocastError)
                log.debug("Failed: %s", cause_of(error), exc_info=unforeseen)
                self.write(status="failed", error=cause_of(error))
                raise
            except BaseException:
                self.write(status="interrupted")
                raise
        self.write(status="finished")
        self.drop_checkpoints()

    def drop_checkpoints(self) -> None:
        """Ours alone: the folder may be one in which the user keeps other things."""
        for folder in self.folder.glob(f"checkpoints/{'[0-9a-f]' * IDENTITY_DIGITS}"):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            (self.folder / "checkpoints").rmdir()

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.content["timings"][name] = round(time.perf_counter() - start, 3)


def cause_of(error: BaseException) -> str:
    return str(error) if isinstance(error, HeliocastError) else f"{type(error).__name__}: {error}"


def read_record(folder: Path) -> dict[str, Any]:
    """The content of `run.json`; empty where there is none to be read."""
    try:
        content = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


def identity(job: Job, data: object) -> str:
    """The same for runs of the same settings, data and user's code, and for no others."""
    settings = {
        key: value
        for key, value in job.flat_settings().items()
        if key not in INCIDENTAL
        and not key.startswith("logger.")
        and not (value is None and LATER_KEY.match(key))
    }
    model = job.config["model"]
    content = json.dumps([settings, model, list(_users_code(model)), data], sort_keys=True)
    return hashlib.sha256(content.encode()).hexdigest()[:IDENTITY_DIGITS]


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer. A killed sweep's workers may still be at work when it starts again."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except Timeout:
        log.warning("Waiting for another process, which is writing to %s.", folder)
        lock.acquire()
    except OSError as error:
        raise HeliocastError(
            f"Cannot write to {folder}: {error.strerror or error}. "
            "Choose another place with hydra.run.dir or hydra.sweep.dir."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _users_code(model: Mapping[str, Any]) -> Iterator[str]:
    module = sys.modules.get(str(model.get("_target_")).rpartition(".")[0])
    if (source := Path(getattr(module, "__file__", None) or "")).is_file():
        yield hashlib.sha256(source.read_bytes()).hexdigest()
    for member in model["members"] if model.get("kind") == "blend" else ():
        yield from _users_code(member)


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}


class _Onward(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        logging.root.handle(record)


@contextmanager
def _log_to(path: Path) -> Iterator[None]:
    """Everything goes to the file, and the caller's handlers get just what they got before."""
    logger = logging.getLogger("heliocast")
    handler, level = logging.FileHandler(path, encoding="utf-8"), logger.level
    onward, propagate = _Onward(logger.getEffectiveLevel()), logger.propagate
    if propagate and (logging.root.handlers or not logger.handlers):
        logger.addHandler(onward)
    logger.propagate = False
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.propagate = propagate
        logger.removeHandler(onward)
        logger.removeHandler(handler)
        handler.close()
