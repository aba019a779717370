"""Composing jobs from overrides, through Hydra's public API and its search-path plugin point."""

from collections.abc import Collection, Sequence
from contextvars import ContextVar
from copy import deepcopy
from functools import lru_cache
from pathlib import Path
from threading import Lock

from hydra import initialize_config_dir
from hydra.core.config_loader import ConfigLoader
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException
from hydra.plugins.search_path_plugin import SearchPathPlugin
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import ConfigAttributeError, ConfigKeyError

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.core.files import as_path
from heliocast.training.hydra.defaults import CONFIG_DIR, register_keys
from heliocast.training.hydra.errors import explained, first_line, several_values, unknown_key
from heliocast.training.hydra.job import Job, make_job
from heliocast.training.hydra.overrides import without_null_groups

_hydra_globals = Lock()
_user_folder: ContextVar[Path | None] = ContextVar("user_folder", default=None)


class UserFolder(SearchPathPlugin):
    """Adds `--config-dir` while one of our loaders is made, and does nothing at other times."""

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        if folder := _user_folder.get():
            search_path.append("user", f"file://{folder}")


class Composer:
    """Composes jobs from overrides, leaving any Hydra of the caller's as it was."""

    def __init__(self, config_dir: str | Path | None = None) -> None:
        folder = None if config_dir is None else as_path("--config-dir", config_dir).resolve()
        if folder and not folder.is_dir():
            raise HeliocastError(
                f"--config-dir {config_dir} is not a folder. Name the one that holds model/."
            )
        with _hydra_globals:
            self.loader = _new_loader(folder)
        self._parser = OverridesParser.create(self.loader)
        # Hydra takes 50 ms to compose its groups, which the jobs of a sweep mostly share.
        self._groups = lru_cache(maxsize=64)(self._compose_groups)
        self.parse = lru_cache(maxsize=1024)(self._parse)
        self.options = lru_cache(maxsize=None)(self._options)

    def load(self, overrides: Sequence[str]) -> DictConfig:
        """The whole config, with its `hydra` node."""
        words = without_null_groups(overrides)
        for override in filter(self._selects, map(self.parse, words)):
            group, choice = override.key_or_group, override.value()
            names = str if group == "model" else str | list
            is_choice = self.options(group) and not override.is_delete()
            if is_choice and not override.is_sweep_override() and not isinstance(choice, names):
                advice = did_you_mean(str(choice), self.options(group))
                raise HeliocastError(f"{override.input_line} names no file. {advice}")
        with explained():
            config = self.loader.load_configuration("config", words, RunMode.RUN)
        with open_dict(config.hydra.job):
            config.hydra.job.name = "heliocast"
        return config

    def job(self, overrides: Sequence[str], swept: Collection[str] = ()) -> Job:
        """The job of these overrides. `swept` are the keys that vary in its sweep."""
        early = tuple(word for word in overrides if self._selects(self.parse(word)))
        late = [self.parse(word) for word in overrides if word not in early]
        if any(override.is_delete() or override.package is not None for override in late):
            early, late = tuple(overrides), []  # rare enough to be left to Hydra
        shared, hydra = self._groups(early)
        config = deepcopy(shared)
        with explained():
            for override in late:
                _set_value(config, override)
        return make_job(config, hydra, overrides, swept)

    def _selects(self, override: Override) -> bool:
        """Whether it picks a file of a group or sets up Hydra, rather than changing a value."""
        group = bool(self.options(override.key_or_group))
        return override.is_hydra_override() or (group and not isinstance(override.value(), dict))

    def _options(self, key: str) -> list[str]:
        """The files of a group, and none for any other key."""
        try:
            return self.loader.get_group_options(key)
        except OSError:  # too long to be a folder's name
            return []

    def _parse(self, word: str) -> Override:
        try:
            return self._parser.parse_override(word)
        except HydraException as error:
            raise HeliocastError(
                f"{word} cannot be read: {first_line(error)}. Write key=value, with unusual "
                "text in quotes; heliocast train --help lists the keys."
            ) from None

    def _compose_groups(self, overrides: tuple[str, ...]) -> tuple[DictConfig, DictConfig]:
        config = self.load(overrides)
        with open_dict(config):
            hydra = config.pop("hydra")
        return config, hydra


def compose_job(overrides: Sequence[str], config_dir: str | Path | None = None) -> Job:
    return Composer(config_dir).job(overrides)


def _new_loader(user_folder: Path | None) -> ConfigLoader:
    """Hydra makes a loader only as it initialises its globals, so the caller's are put back."""
    register_keys()
    Plugins.instance().register(UserFolder)
    caller, version, runtime = GlobalHydra.instance(), VersionBase.instance(), JobRuntime()
    hydra, base, name = caller.hydra, version.getbase(), runtime.get("name")
    token = _user_folder.set(user_folder)
    try:
        caller.clear()
        initialize_config_dir(str(CONFIG_DIR), version_base="1.3")
        return caller.config_loader()
    finally:
        _user_folder.reset(token)
        caller.hydra, version.version_base = hydra, base
        runtime.set("name", name)


def _set_value(config: DictConfig, override: Override) -> None:
    """Apply `key=value`, `+key=value` or `++key=value`, by the rules of Hydra's grammar."""
    key, value = override.key_or_group, override.value()
    if override.is_sweep_override():
        raise several_values(key)
    adds_single_value = override.is_add() and not isinstance(value, dict | list)
    if adds_single_value and OmegaConf.select(config, key) is not None:
        raise HeliocastError(f"{key} is a key already. Set it without the +.")
    try:
        OmegaConf.update(config, key, value, force_add=override.is_add() or override.is_force_add())
    except (ConfigAttributeError, ConfigKeyError) as error:
        wrong = str(error.full_key or key)
        section, dot, _ = wrong.rpartition(".")
        node = OmegaConf.select(config, section) if section else config
        siblings = [f"{section}{dot}{name!s}" for name in node or ()]
        raise unknown_key(key if key.startswith(wrong) else wrong, siblings) from None
