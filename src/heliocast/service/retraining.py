"""Which model is in use at each site, and when to try for a better one.

The `Retrainer` lives in the service. It hands each attempt to another process, which runs
candidate.py and records the outcome in the archive.
"""

import hashlib
import json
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
from typing import Any, NamedTuple

import pandas as pd
import yaml

from heliocast.core.clock import DAY, HOUR
from heliocast.core.errors import HeliocastError
from heliocast.forecast.forecaster import Forecaster
from heliocast.forecast.storage import ID_DIGITS, load_engine
from heliocast.models.registry import TORCH_MODULES, TRAINING_CLASSES
from heliocast.service.archive import Archive, Retraining
from heliocast.service.problems import Problem

log = logging.getLogger(__name__)

# The only classes that a run's saved config may name. Any other dotted path could run any code.
TRUSTED_CLASS = re.compile(
    r"lightning\.pytorch\.callbacks\.(\w+\.)?[A-Z]\w+|heliocast\.ForecastModule"
)
CONFIG = "config.yaml"
LOWEST_PRIORITY = 19
RETRY_AFTER = DAY  # the wait after an attempt that failed or was skipped
MAX_CLOCK_ERROR = HOUR  # an attempt further in the future was made while the clock was wrong
OUTCOMES = {
    "taken": "A retrained model was taken.",
    "rejected": "A retrained model was no better, so the old one stays.",
    "skipped": "Retraining was put off.",
    "failed": "Retraining failed, so the old model stays.",
    "unread": "This site was left out of the last retraining, so its old model stays.",
}


@dataclass(frozen=True)
class RetrainingOrder:
    """What the retraining process is told.

    Attributes:
        base_id: Names the model that the user chose, from which the retrained ones descend.
        run: The folder of that model's run, whose settings are used. None for `pretrained`.
        task_keys: For `pretrained`, its `horizon`, `quantiles` and `issue_at`.
        current: The sites to train on, each with the folder of its model in use. That is None
            while it is `pretrained`.
        keys: The `data.*` keys that name the sites' files.
        time: Later measurements are not read.
    """

    archive: Path
    base_id: str
    run: Path | None
    task_keys: Mapping[str, Any]
    current: Mapping[str, Path | None]
    keys: Mapping[str, Any]
    time: pd.Timestamp
    plugin: str | None = None


class ModelInUse(NamedTuple):
    forecaster: Forecaster
    folder: Path | None


def start_process(order: RetrainingOrder) -> subprocess.Popen:
    """Start an order at the lowest priority and on one thread, so that forecasts come first."""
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
    """Starts an attempt when one is due, and gives each site the newest model that was taken.

    A run's sites are trained together, as they were at first. With `pretrained` each site gets a
    model of its own, one site at a time.

    Args:
        base: The model that the user chose.
        run: Its run's folder, or None for `pretrained`.
        every: The time between two attempts.
        keys: The `data.*` keys that name the sites' files.
        launch: Starts an order, and gives its process, or None if it has carried it out itself.

    Attributes:
        history: Every attempt on this base model, the oldest first.
        process: That of the attempt which is under way.
    """

    def __init__(
        self,
        base: Forecaster,
        run: Path | None,
        archive: Archive,
        every: pd.Timedelta,
        keys: Mapping[str, Any],
        plugin: str | None = None,
        launch: Callable[[RetrainingOrder], subprocess.Popen | None] = start_process,
    ) -> None:
        self.run = run_folder(run) if run else None
        if self.run:
            read_config(self.run, plugin)  # fail now if the run cannot be retrained
        self.base = base
        self.base_id = base.provenance.id or _pretrained_id(base.task_keys)
        self.archive = archive
        self.every = every
        self.keys = keys
        self.plugin = plugin
        self.history = archive.retrainings(self.base_id)
        self.process: subprocess.Popen | None = None
        self._launch = launch
        self._order: RetrainingOrder | None = None
        self._in_use: dict[str, ModelInUse] = {}
        self._damage: str | None = None

    @property
    def model_ids(self) -> set[str]:
        """Those of all the models that have been taken."""
        return {attempt.model_id for attempt in self.history if attempt.model_id}

    def add_sites(self, names: Sequence[str]) -> None:
        """Look after these sites too."""
        if names:
            self._in_use = self._in_use | dict.fromkeys(names, ModelInUse(self.base, self.run))
            self._adopt_newest_models()

    def forecaster_for(self, name: str) -> Forecaster:
        return self._in_use[name].forecaster

    def last(self, name: str, now: pd.Timestamp) -> Retraining | None:
        """The last attempt at this site."""
        return self._last_at([name], now)

    def due(self, name: str, now: pd.Timestamp) -> pd.Timestamp:
        """When the site's next attempt starts. It is not after `now` while one is under way."""
        last = self._last_at(self._trained_with(name), now)
        if last is None:
            trained_until = self.base.provenance.trained_until
            return pd.Timestamp(trained_until) + self.every if trained_until else now
        if last.outcome in ("taken", "rejected"):
            return last.time + self.every
        return last.time + min(self.every, RETRY_AFTER)

    def problems(self, now: pd.Timestamp) -> list[Problem]:
        """An attempt that has failed, and a model that is damaged."""
        found = []
        for sites in self._groups():
            last = self._last_at(sites, now)
            if last and last.outcome == "failed":
                found.append(Problem("retraining", OUTCOMES["failed"], last.time, last.message))
        if self._damage:
            found.append(Problem("model", "An earlier model is in use.", now, self._damage))
        return found

    def left_out(self, name: str, now: pd.Timestamp) -> Problem | None:
        """The problem of a site whose files the last attempt could not read."""
        last = self.last(name, now)
        if last is None or last.outcome != "unread":
            return None
        return Problem("retraining", OUTCOMES["unread"], last.time, last.message)

    def tick(self, now: pd.Timestamp) -> None:
        """Start an attempt that is due, or take in the outcome of one that has ended."""
        if self._order is None:
            due = next((sites for sites in self._groups() if self.due(sites[0], now) <= now), None)
            if due is None:
                return
            log.info("Retraining has started.")
            self._order = RetrainingOrder(
                archive=self.archive.path,
                base_id=self.base_id,
                run=self.run,
                task_keys=self.base.task_keys,
                current={name: self._in_use[name].folder for name in due},
                keys=self.keys,
                time=now.floor("s"),
                plugin=self.plugin,
            )
            self.process = self._launch(self._order)
        if self.process is None or self.process.poll() is not None:
            self._conclude(self._order)

    def close(self) -> None:
        """End an attempt that is under way. It starts again with the service."""
        if self.process:
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                assert self.process.stdin
                self.process.stdin.close()
        self.process = None
        self._order = None

    def _groups(self) -> list[list[str]]:
        """The sites, in the groups that are trained together."""
        if self.run:
            return [list(self._in_use)]
        return [[name] for name in self._in_use]

    def _trained_with(self, name: str) -> list[str]:
        return list(self._in_use) if self.run else [name]

    def _last_at(self, names: Sequence[str], now: pd.Timestamp) -> Retraining | None:
        """The last attempt at any of these sites. Another service may have made others."""
        for attempt in reversed(self.history):
            if attempt.concerns(names) and attempt.time <= now + MAX_CLOCK_ERROR:
                return attempt
        return None

    def _conclude(self, order: RetrainingOrder) -> None:
        """Read the outcome that the order's process has recorded, or else record its failure."""
        self.close()
        sites = tuple(order.current)
        with suppress(HeliocastError):
            self.history = self.archive.retrainings(self.base_id)
        outcomes = [
            attempt
            for attempt in self.history
            if attempt.time == order.time and attempt.concerns(sites)
        ]
        if not outcomes:
            cause = "Its process ended without a result; the service's log may say why."
            outcomes = [Retraining(self.base_id, order.time, "failed", cause, sites=sites)]
            self.history = [*self.history, *outcomes]
            with suppress(HeliocastError):  # the failure is shown, even if it cannot be recorded
                self.archive.record(*outcomes)
        self._adopt_newest_models()
        for outcome in outcomes:
            log.info(describe(outcome))

    def _adopt_newest_models(self) -> None:
        """Give each site the newest accepted model that loads and suits its data settings."""
        in_use = dict(self._in_use)
        loaded = {model.forecaster.provenance.id: model for model in in_use.values()}
        waiting = list(in_use)
        self._damage = None
        for taken in reversed(self.history):
            if not (taken.model_id and taken.concerns(waiting)):
                continue
            try:
                model = loaded.get(taken.model_id) or self._load(taken)
            except HeliocastError as error:
                self._damage = str(error)
                log.warning("Warning: An earlier model is in use. %s", error)
                continue
            for name in [name for name in waiting if taken.concerns([name])]:
                if model is in_use[name] or self._can_serve(model.forecaster, name):
                    in_use[name] = model
                    waiting.remove(name)
        self._in_use = in_use

    def _load(self, taken: Retraining) -> ModelInUse:
        folder = self.archive.models / self.base_id / str(taken.folder)
        engine = load_engine(folder)
        if engine.provenance.id != taken.model_id:
            raise HeliocastError(f"The model in {folder} is not the one that was tested.")
        return ModelInUse(Forecaster(engine), folder)

    def _can_serve(self, forecaster: Forecaster, name: str) -> bool:
        """Whether a retrained model can forecast the site, as the site table now describes it.

        In a service that began with the shipped model, a site's place, step or weather forecast
        may have changed since the retraining. The model's reader then refuses the site.
        """
        if self.run or name not in forecaster.stations:
            return name in forecaster.stations
        try:
            reader = forecaster.reader({**self.keys, "site": name})
        except HeliocastError:
            return False
        assert forecaster.engine
        return reader.has_weather == forecaster.engine.task.nwp


def describe(retraining: Retraining) -> str:
    """An attempt's outcome, in a few sentences."""
    return f"{OUTCOMES[retraining.outcome]} {retraining.message}"


def run_folder(path: Path) -> Path:
    """The run that `run=` names, itself or by its `model` folder."""
    path = path.absolute()
    if path.name == "model" and (path / "model.json").is_file():
        return path.parent
    return path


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
    """Every `_target_` in a part of a config, however deep."""
    if isinstance(node, list):
        return [target for child in node for target in _targets(child)]
    if not isinstance(node, dict):
        return []
    own = [str(node["_target_"])] if node.get("_target_") else []
    return own + _targets(list(node.values()))


def _pretrained_id(task_keys: Mapping[str, Any]) -> str:
    """The `base_id` of `pretrained`. A site's model is for one task, so the task's keys count."""
    given = {key: value for key, value in task_keys.items() if value}
    digest = hashlib.sha256(json.dumps(given, sort_keys=True).encode()).hexdigest()
    return f"pretrained-{digest[:ID_DIGITS]}"
