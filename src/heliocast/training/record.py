"""The bookkeeping of a run's folder: `run.json`, `config.yaml`, `train.log` and the lock."""

import json
import logging
import platform
import shutil
import sys
import time
from collections.abc import Iterator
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
from heliocast.training.hydra.job import Job
from heliocast.training.identity import IDENTITY_DIGITS, identity

log = logging.getLogger(__name__)

PACKAGES = ("heliocast", "torch", "lightning", "numpy", "pandas", "pvlib", "scikit-learn")


class Record:
    """The content of `run.json`, written whenever the run's status changes."""

    def __init__(self, job: Job, folder: Path) -> None:
        self.job = job
        self.folder = folder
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
        """Write `run.json`, with these entries changed."""
        self.content |= changes
        write_json(self.folder / "run.json", self.content)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Log the block to `train.log`, and record whether it finished, failed or was stopped."""
        self.write(identity=identity(self.job, self.content.get("data_hash")))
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
        """Remove the checkpoints for resuming. Those of a user's own callback stay."""
        for folder in self.folder.glob(f"checkpoints/{'[0-9a-f]' * IDENTITY_DIGITS}"):
            shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            (self.folder / "checkpoints").rmdir()

    @contextmanager
    def timing(self, name: str) -> Iterator[None]:
        """Record the seconds that the block takes."""
        start = time.perf_counter()
        yield
        self.content["timings"][name] = round(time.perf_counter() - start, 3)


def cause_of(error: BaseException) -> str:
    """The error's message, after its type if it is not one that we foresaw."""
    if isinstance(error, HeliocastError):
        return str(error)
    return f"{type(error).__name__}: {error}"


def read_record(folder: Path) -> dict[str, Any]:
    """The content of `run.json`; empty where there is none to be read."""
    try:
        content = json.loads((folder / "run.json").read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder, and wait until no other process writes to it.

    A killed sweep's workers may still be at work when the sweep is started again.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock")
        lock.acquire(blocking=False)
    except Timeout:
        log.warning("Waiting for another process, which is writing to %s.", folder)
        lock.acquire()
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        yield
    finally:
        lock.release()


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in PACKAGES}}


def _unwritable(path: Path, error: OSError) -> HeliocastError:
    return HeliocastError(
        f"Cannot write to {path}: {error.strerror or error}. "
        "Choose another place with hydra.run.dir or hydra.sweep.dir."
    )


class _LogFile(logging.FileHandler):
    """Stops the run when the disk is full, where `logging` would print tracebacks and go on."""

    def __init__(self, path: Path) -> None:
        try:
            super().__init__(path, encoding="utf-8", errors="backslashreplace")
        except OSError as error:
            raise _unwritable(path, error) from None

    def handleError(self, record: logging.LogRecord) -> None:
        error = sys.exception()
        if isinstance(error, OSError):
            self.setLevel(logging.CRITICAL + 1)  # the failure itself cannot be logged
            raise _unwritable(Path(self.baseFilename), error) from None
        super().handleError(record)

    def close(self) -> None:
        with suppress(OSError):  # from flushing the line that has failed already
            super().close()


class _ToRootLogger(logging.Handler):
    """Hands on the records at or above its level, as propagation would hand on all."""

    def emit(self, record: logging.LogRecord) -> None:
        logging.root.handle(record)


@contextmanager
def _log_to(path: Path) -> Iterator[None]:
    """Write the whole log to the file. The caller's handlers get what they got before."""
    logger = logging.getLogger("heliocast")
    level = logger.level
    propagate = logger.propagate
    to_file = _LogFile(path)
    to_root = _ToRootLogger(logger.getEffectiveLevel())
    if propagate and (logging.root.handlers or not logger.handlers):
        logger.addHandler(to_root)
    logger.propagate = False
    to_file.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logger.addHandler(to_file)
    logger.setLevel(logging.DEBUG)
    try:
        yield
    finally:
        logger.setLevel(level)
        logger.propagate = propagate
        logger.removeHandler(to_root)
        logger.removeHandler(to_file)
        to_file.close()
