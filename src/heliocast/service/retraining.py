"""Which model is in use, and when another process is to try for a better one."""

import logging
import os
import pickle
import re
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from heliocast.core.clock import DAY
from heliocast.core.errors import HeliocastError
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.storage import load_engine
from heliocast.models.registry import TORCH_MODULES, TRAINING_CLASSES
from heliocast.service.archive import Archive, Retraining

log = logging.getLogger(__name__)

# A longer name could reach any function, by way of the modules that Lightning imports.
TRUSTED_CLASS = re.compile(
    r"lightning\.pytorch\.callbacks\.(\w+\.)?[A-Z]\w+|heliocast\.ForecastModule"
)
CONFIG = "config.yaml"
LOWEST_PRIORITY = 19
RETRY_AFTER = DAY
OUTCOMES = {
    "taken": "A retrained model was taken.",
    "rejected": "A retrained model was worse, so the old one stays.",
    "skipped": "Retraining was put off.",
    "failed": "Retraining failed, so the old model stays.",
}


@dataclass(frozen=True)
class RetrainingOrder:
    """What the retraining process is told.

    Attributes:
        run: The folder of the run whose settings are used. `base_id` is its model's id.
        current: The folder of the model in use.
        keys: The `data.*` keys that name the files of `sites`.
        time: Later measurements are not read.
    """

    archive: Path
    run: Path
    base_id: str
    current: Path
    keys: Mapping[str, Any]
    sites: Sequence[str]
    time: pd.Timestamp
    plugin: str | None = None


def start_process(order: RetrainingOrder) -> subprocess.Popen:
    """At the lowest priority and on one thread, so that forecasts and replies come first."""
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "heliocast.service.candidate"],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        env={"OMP_NUM_THREADS": "1", **os.environ},
        creationflags=getattr(subprocess, "IDLE_PRIORITY_CLASS", 0),
    )
    assert process.stdin
    with suppress(OSError):  # if it has ended already, its exit code will say so
        if hasattr(os, "setpriority"):
            os.setpriority(os.PRIO_PROCESS, process.pid, LOWEST_PRIORITY)
    with suppress(OSError):
        pickle.dump(order, process.stdin)
        process.stdin.flush()
    return process


class Retrainer:
    """Keeps `forecaster` at the newest model that has been taken, and starts attempts on schedule.

    Args:
        base: The model of the folder `run`.
        launch: Starts an order, and gives its process, or None if it has carried it out itself.
    """

    def __init__(
        self,
        base: Forecaster,
        run: Path,
        archive: Archive,
        every: pd.Timedelta,
        keys: Mapping[str, Any],
        plugin: str | None = None,
        launch: Callable[[RetrainingOrder], subprocess.Popen | None] = start_process,
    ) -> None:
        self.run = run_folder(run)
        read_config(self.run, plugin)
        self.archive, self.every, self.keys, self.plugin = archive, every, keys, plugin
        self.base_id, self._launch = base.provenance.id, launch
        self.sites = base.site_names(keys) or list(base.stations)
        self.forecaster, self._folder = base, self.run
        self.process: subprocess.Popen | None = None
        self.problem: str | None = None
        self._order: RetrainingOrder | None = None
        history = archive.retrainings(self.base_id)
        self.last = history[-1] if history else None
        self._adopt(history)

    @property
    def due(self) -> pd.Timestamp | None:
        """When the next attempt starts. None means at once."""
        if self.last is None:
            until = self.forecaster.provenance.trained_until
            return pd.Timestamp(until) + self.every if until else None
        is_settled = self.last.outcome in ("taken", "rejected")
        return self.last.time + (self.every if is_settled else min(self.every, RETRY_AFTER))

    def tick(self, now: pd.Timestamp) -> None:
        """Start an attempt that is due, or take in the outcome of one that has ended."""
        if self._order is None and now >= (self.due or now):
            log.info("Retraining has started.")
            self._order = RetrainingOrder(
                archive=self.archive.path,
                run=self.run,
                base_id=self.base_id,
                current=self._folder,
                keys=self.keys,
                sites=self.sites,
                time=now.floor("s"),
                plugin=self.plugin,
            )
            self.process = self._launch(self._order)
        if self._order and (self.process is None or self.process.poll() is not None):
            self._conclude(self._order)

    def close(self) -> None:
        """End an attempt that is under way. It starts again with the service."""
        if process := self.process:
            process.kill()
            process.wait()
            with suppress(OSError):
                assert process.stdin
                process.stdin.close()
        self.process = self._order = None

    def _conclude(self, order: RetrainingOrder) -> None:
        self.close()
        cause = "Its process ended without a result; the service's log may say why."
        self.last = Retraining(self.base_id, order.time, "failed", cause)
        with suppress(HeliocastError):  # the failure is shown, even if it cannot be recorded
            history = self.archive.retrainings(self.base_id)
            if history and history[-1].time == order.time:
                self.last = history[-1]
                self._adopt(history)
            else:
                self.archive.record(self.last)
        log.info(describe(self.last))

    def _adopt(self, history: Sequence[Retraining]) -> None:
        """The newest model that was taken, is whole, and knows every site."""
        self.problem = None
        for taken in (each for each in reversed(history) if each.folder):
            if taken.model_id == self.forecaster.provenance.id:
                return
            folder = self.archive.models / self.base_id / str(taken.folder)
            try:
                engine = load_engine(folder)
                if engine.provenance.id != taken.model_id:
                    raise HeliocastError(f"The model in {folder} is not the one that was tested.")
            except HeliocastError as error:
                self.problem = f"An earlier model is in use. {error}"
                log.warning("Warning: %s", self.problem)
                continue
            if set(self.sites) <= {site.name for site in engine.sites}:
                self.forecaster, self._folder = Forecaster(engine), folder
                return


def describe(retraining: Retraining) -> str:
    return f"{OUTCOMES[retraining.outcome]} {retraining.message}"


def run_folder(path: Path) -> Path:
    """The run that `run=` names, itself or by its `model` folder."""
    path = path.absolute()
    return path.parent if path.name == "model" and (path / "model.json").is_file() else path


def read_config(run: Path, plugin: str | None) -> dict[str, Any]:
    """A run's settings. They may name no code but Lightning's, torch's and the plugin's."""
    try:
        config = dict(yaml.safe_load((run / CONFIG).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        raise HeliocastError(
            f"retrain_every needs the run's settings, and {run / CONFIG} cannot be read. "
            "Set run= to the whole folder of a run."
        ) from None
    targets = _targets([config.get("callbacks"), config.get("trainer"), config.get("module")])
    targets += [
        target
        for target in _training_targets(config.get("model"))
        if target.rpartition(".")[0] not in TORCH_MODULES
    ]
    for target in targets:
        if not TRUSTED_CLASS.fullmatch(target) and target.rpartition(".")[0] != plugin:
            raise HeliocastError(
                f"Retraining would run {target}. If you trust it, add "
                f"plugin={target.rpartition('.')[0]}."
            )
    return config


def _training_targets(model: Any) -> list[str]:
    """The criteria, optimisers and schedulers of a model, and of its members if it is a blend."""
    if not isinstance(model, dict):
        return []
    targets = _targets([model.get(key) for key in TRAINING_CLASSES])
    if isinstance(model.get("members"), list):
        targets += [each for member in model["members"] for each in _training_targets(member)]
    return targets


def _targets(node: Any) -> list[str]:
    if isinstance(node, dict):
        own = [str(node["_target_"])] if node.get("_target_") else []
        return own + _targets(list(node.values()))
    return [each for child in node for each in _targets(child)] if isinstance(node, list) else []
