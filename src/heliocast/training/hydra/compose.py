"""Composing a run's config with Hydra, and explaining Hydra's errors.

`Composer` turns overrides such as `model=lstm horizon=6h` into a `Job`. It does what `hydra.main`
would, through Hydra's public API, but leaves the process alone. So it also works inside a user's
own Hydra application, and for the many jobs of a sweep.
"""

import logging
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from functools import lru_cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

import yaml
from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import (
    ConfigAttributeError,
    ConfigKeyError,
    MissingMandatoryValue,
    OmegaConfBaseException,
)

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.files import as_path
from heliocast.core.keys import GROUPS
from heliocast.training.hydra.defaults import CONFIG_DIR, TRAIN_KEYS, register_keys
from heliocast.training.hydra.job import Job, make_job, unread_keys
from heliocast.training.hydra.overrides import quoted, without_null_groups

log = logging.getLogger(__name__)

UNREADABLE = (OSError, UnicodeDecodeError)  # the errors of reading a config file

# Keys that other Hydra and Lightning projects have, and what takes their place here.
UNREAD_KEY_ADVICE = {
    "ckpt_path": "Start from a run with init_from=ITS_FOLDER, or resume it with hydra.run.dir.",
    "optimizer": "Name one as in model.optimizer._target_=torch.optim.SGD.",
    "scheduler": "Name one in model.scheduler._target_.",
    "criterion": "Name one as in model.criterion._target_=torch.nn.L1Loss.",
    "loss": "Name one as in model.criterion._target_=torch.nn.L1Loss.",
}

_hydra_lock = Lock()
_user_folder: ContextVar[Path | None] = ContextVar("user_folder", default=None)


class UserFolder(SearchPathPlugin):
    """Adds `--config-dir` to Hydra's search path, but only while one of our loaders is made."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if folder := _user_folder.get():
            search_path.append("user", f"file://{folder}")


class Composer:
    """Composes jobs from overrides, leaving any Hydra of the caller's as it was.

    Args:
        config_dir: A folder with the user's own config files, as `--config-dir` names it.

    Attributes:
        loader: Hydra's config loader.
        parse: Gives Hydra's reading of one override.
        options: Gives the names of a group's files, and none for a key that is no group.
    """

    def __init__(self, config_dir: str | Path | None = None) -> None:
        self.config_dir = None
        if config_dir is not None:
            self.config_dir = as_path("--config-dir", config_dir).resolve()
            if not self.config_dir.is_dir():
                raise HeliocastError(
                    f"--config-dir {config_dir} is not a folder. Name the one that holds model/."
                )
        with _hydra_lock:
            self.loader = _new_loader(self.config_dir)
        self._parser = OverridesParser.create(self.loader)
        self._warned_keys: set[str] = set()
        # Hydra takes 50 ms to compose its groups, which the jobs of a sweep mostly share.
        self._load_once = lru_cache(maxsize=64)(self.load)
        self._member = lru_cache(maxsize=None)(self._compose_member)
        self.parse = lru_cache(maxsize=1024)(self._parse)
        self.options = lru_cache(maxsize=None)(self._options)

    def load(self, overrides: Sequence[str]) -> DictConfig:
        """The whole config as Hydra composes it, with its `hydra` node."""
        words = without_null_groups(overrides)
        for word in words:
            self._require_file_name(self.parse(word))
        with explained():
            config = self.loader.load_configuration("config", words, RunMode.RUN)
        with open_dict(config.hydra.job):
            config.hydra.job.name = "heliocast"
        return config

    def hydra_node(self, overrides: Sequence[str]) -> DictConfig:
        """The `hydra` node for these overrides. It is shared, and must not be changed."""
        return self._load_once(tuple(overrides)).hydra

    def job(self, overrides: Sequence[str], swept: Collection[str] = ()) -> Job:
        """The job of these overrides. `swept` are the keys that vary in its sweep."""
        for_hydra, value_overrides = self._split(overrides)
        composed = self._load_once(for_hydra)
        config = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        OmegaConf.set_struct(config, True)
        with explained():
            for override in value_overrides:
                _set_value(config, override)
        job = self.job_of_config(config, composed.hydra, overrides, swept)
        for key in unread_keys(job, config, composed.hydra, overrides):
            self._warn_unread(key)
        return job

    def job_of_config(
        self,
        config: DictConfig,
        hydra: DictConfig,
        overrides: Sequence[str],
        swept: Collection[str],
    ) -> Job:
        """The job of a config that is composed already, as a launcher's is. See `make_job`."""
        hydra_words: Any = OmegaConf.to_container(hydra.overrides.hydra)  # ${...} stays unresolved
        search_path = tuple(filter(is_search_path, hydra_words))
        with explained():
            return make_job(config, hydra, overrides, swept, partial(self._member, search_path))

    def _compose_member(self, search_path: tuple[str, ...], name: str) -> dict[str, Any]:
        """The settings that `model=NAME` alone would give, with their interpolations unresolved."""
        models = self.options("model")
        if search_path:
            models = self.loader.get_group_options(
                "model", config_name="config", overrides=list(search_path)
            )
        if name not in models:
            raise HeliocastError(
                f"model.members names {name}, which is unknown. {did_you_mean(name, models)}"
            )
        config = self.load([*search_path, f"model={quoted(name)}", "logger=null"])
        settings: Any = OmegaConf.to_container(config.model)
        return settings

    def _split(self, overrides: Sequence[str]) -> tuple[tuple[str, ...], list[Override]]:
        """The words that Hydra must compose, and the overrides that only set a value afterwards."""
        for_hydra = tuple(word for word in overrides if self._needs_hydra(self.parse(word)))
        values = [self.parse(word) for word in overrides if word not in for_hydra]
        if any(override.is_delete() or override.package is not None for override in values):
            return tuple(overrides), []  # rare enough to be left to Hydra
        return for_hydra, values

    def _needs_hydra(self, override: Override) -> bool:
        return override.is_hydra_override() or self._chooses_file(override)

    def _chooses_file(self, override: Override) -> bool:
        """Whether it picks a file of a group, as `model=lstm` does."""
        is_group = bool(self.options(override.key_or_group))
        return is_group and not isinstance(override.value(), dict)

    def _require_file_name(self, override: Override) -> None:
        """Refuse a choice such as `model=1` or `model=[a,b]`, which Hydra would not explain."""
        if not self._chooses_file(override) or override.is_delete() or override.is_sweep_override():
            return
        group = override.key_or_group
        choice = override.value()
        if isinstance(choice, str) or (isinstance(choice, list) and group != "model"):
            return
        advice = did_you_mean(str(choice), self.options(group))
        raise HeliocastError(f"{override.input_line} names no file. {advice}")

    def _warn_unread(self, key: str) -> None:
        if key not in self._warned_keys:
            self._warned_keys.add(key)
            advice = UNREAD_KEY_ADVICE.get(key, "heliocast train --help lists the keys.")
            log.warning("Warning: %s has no effect, as nothing reads it. %s", key, advice)

    def _options(self, key: str) -> list[str]:
        try:
            return self.loader.get_group_options(key)
        except OSError:  # too long to be a folder's name
            return []

    def _parse(self, word: str) -> Override:
        try:
            return self._parser.parse_override(word)
        except HydraException as error:
            raise HeliocastError(
                f"{word} cannot be read: {_first_line(error)}. Write key=value, with unusual "
                "text in quotes; heliocast train --help lists the keys."
            ) from None


def compose_job(overrides: Sequence[str], config_dir: str | Path | None = None) -> Job:
    """One job from its overrides. For several, keep a `Composer`."""
    return Composer(config_dir).job(overrides)


def is_search_path(word: str) -> bool:
    """Whether an override tells Hydra of further folders with config files."""
    return word.lstrip("+").startswith("hydra.searchpath")


def _new_loader(user_folder: Path | None) -> ConfigLoader:
    """Hydra makes a loader only as it initialises its globals, so the caller's are put back."""
    register_keys()
    Plugins.instance().register(UserFolder)
    global_hydra = GlobalHydra.instance()
    callers_hydra = global_hydra.hydra
    callers_version = VersionBase.instance().getbase()
    callers_job_name = JobRuntime().get("name")
    token = _user_folder.set(user_folder)
    try:
        global_hydra.clear()
        initialize_config_dir(str(CONFIG_DIR), version_base="1.3")
        return global_hydra.config_loader()
    finally:
        _user_folder.reset(token)
        global_hydra.hydra = callers_hydra
        VersionBase.instance().version_base = callers_version
        JobRuntime().set("name", callers_job_name)


def _set_value(config: DictConfig, override: Override) -> None:
    """Apply `key=value`, `+key=value` or `++key=value`, by the rules of Hydra's grammar."""
    key = override.key_or_group
    value = override.value()
    if override.is_sweep_override():
        raise several_values(key)
    adds_single_value = override.is_add() and not isinstance(value, dict | list)
    if adds_single_value and OmegaConf.select(config, key) is not None:
        raise HeliocastError(f"{key} is a key already. Set it without the +.")
    try:
        OmegaConf.update(config, key, value, force_add=override.is_add() or override.is_force_add())
    except (ConfigAttributeError, ConfigKeyError) as error:
        missing = str(error.full_key or key)  # the first part of the key that does not exist
        section, dot, _ = missing.rpartition(".")
        parent = OmegaConf.select(config, section) if section else config
        siblings = [f"{section}{dot}{name!s}" for name in parent or ()]
        raise _unknown_key(key if key.startswith(missing) else missing, siblings) from None


@contextmanager
def explained() -> Iterator[None]:
    """Turn the errors of Hydra, OmegaConf and YAML in the block into a `HeliocastError`."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, *UNREADABLE) as error:
        raise HeliocastError(_explain(error)) from None


def _unknown_key(key: str, siblings: list[str]) -> HeliocastError:
    """The error for a key that the config lacks. `siblings` are the full keys beside it."""
    known = set(siblings)
    if not get_close_matches(key, known) and not key.startswith("model."):
        known |= {*TRAIN_KEYS, *GROUPS}
    advice = did_you_mean(key, known)
    if any(name.endswith("._target_") for name in siblings):
        advice = f"To pass a new argument to the class, write +{key}=VALUE. {advice}"
    return HeliocastError(f"{key} is not a key here. {advice}")


def several_values(key: str) -> HeliocastError:
    """The error for `key=a,b` in a command without -m."""
    takes_list = key in TRAIN_KEYS and TRAIN_KEYS[key].many
    as_list = ", or write a list as [a,b]" if takes_list else ""
    return HeliocastError(f"{key} has several values. Add -m to sweep over them{as_list}.")


def _first_line(error: BaseException) -> str:
    """The start of a library's message, to quote within a sentence."""
    return str(error).strip().partition("\n")[0].rstrip(".")


def _explain(error: Exception) -> str:
    """A message that names the cause and the fix, for an error of Hydra, OmegaConf or YAML."""
    if isinstance(error, yaml.YAMLError):
        return f"A YAML file cannot be read: {' '.join(str(error).split())}. Fix that line."
    if isinstance(error, MissingMandatoryValue):
        key = str(error.full_key)
        example = "module.Class" if key.endswith("_target_") else "VALUE"
        return f"{key} has no value. Give one, as {key}={example}."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown. {did_you_mean(name, error.options)}"
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return str(_unknown_key(match[1], []))
    if match := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '([^=]+)", str(error)):
        return str(several_values(match[1]))
    cause = f" ({_first_line(error.__cause__)})" if error.__cause__ else ""
    return (
        f"The settings cannot be read: {_first_line(error)}{cause}. "
        "Write each as key=value; heliocast train --help lists the keys."
    )
