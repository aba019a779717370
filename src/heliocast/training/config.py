"""From Hydra's config to the plain settings of one run."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from difflib import get_close_matches
from functools import lru_cache
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from heliocast.core.errors import HeliocastError, did_you_mean
from heliocast.models.registry import import_plugin

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
# Keys that say which site is forecast. Runs that differ only in these share a name.
SITE_KEY = re.compile(r"data\.(path|sites?|latitude|longitude|altitude|(local_)?timezone)")
# Keys that say how the data are read or the work is done, which a name needs only in a sweep.
ROUTINE_KEY = re.compile(
    r"grid|figures|hydra.*|split\.test_.*|trainer\.(?!max_epochs).*"
    r"|data\.(?!step|clear_sky|past|scale).*"
)
DEEPEST_BLEND = 5


@dataclass(frozen=True)
class Job:
    """One run's settings as plain data. `name` tells it from others of the same `model`."""

    name: str
    model: str
    config: dict[str, Any]

    @property
    def source_keys(self) -> dict[str, Any]:
        """The `data.*` and `pv.*` keys, as `resolve_sources` takes them."""
        return {**self.config["data"], "pv": self.config["pv"]}

    def flat_settings(self) -> dict[str, Any]:
        """Dotted keys with primitive values."""
        return {"model": self.model, **_flatten(self.config)}


class Composer:
    """Composes jobs from overrides, leaving any Hydra of the caller's as it was."""

    def __init__(self, config_dir: Path | None = None) -> None:
        search = create_config_search_path(f"file://{CONFIG_DIR}")
        if config_dir is not None:
            if not config_dir.expanduser().is_dir():
                raise HeliocastError(
                    f"--config-dir {config_dir} is not a folder. Name the one that holds model/."
                )
            user = f"file://{config_dir.expanduser().resolve()}"
            search.prepend("user", user, SearchPathQuery(provider="schema"))
        setup_globals()
        self.loader = ConfigLoaderImpl(search)
        self._parser = OverridesParser.create(self.loader)
        # Hydra takes 50 ms to compose its groups, which the jobs of a sweep mostly share.
        self._groups = lru_cache(maxsize=64)(self._compose_groups)
        self.parse = lru_cache(maxsize=1024)(self._parse)

    def load(self, overrides: Sequence[str]) -> DictConfig:
        """The whole config, with its `hydra` node."""
        with explained():
            config = self.loader.load_configuration("config", list(overrides), RunMode.RUN)
        with open_dict(config.hydra.job):
            config.hydra.job.name = "heliocast"
        return config

    def job(self, overrides: Sequence[str], swept: Collection[str] = ()) -> Job:
        early = tuple(word for word in overrides if self.selects(self.parse(word)))
        late = [self.parse(word) for word in overrides if word not in early]
        shared, hydra = self._groups(early)
        config = deepcopy(shared)
        with explained():
            self.loader.validate_sweep_overrides_legal(late, RunMode.RUN, from_shell=True)
            self.loader._apply_overrides_to_config(late, config)
        return make_job(config, hydra, overrides, swept)

    def selects(self, override: Override) -> bool:
        """Whether it picks a file of a group or sets up Hydra, rather than changing a value."""
        group = self.loader.repository.group_exists(override.key_or_group)
        return override.is_hydra_override() or (group and not isinstance(override.value(), dict))

    def _parse(self, word: str) -> Override:
        try:
            return self._parser.parse_override(word)
        except HydraException as error:
            raise HeliocastError(
                f"{word} cannot be read: {_first_line(error)}. Write key=value, with unusual "
                "text in quotes; heliocast train --help lists the keys."
            ) from None

    def _compose_groups(self, overrides: tuple[str, ...]) -> tuple[DictConfig, DictConfig]:
        config = self.load(overrides)
        with open_dict(config):
            hydra = config.pop("hydra")
        return config, hydra


def compose_job(overrides: Sequence[str], config_dir: Path | None = None) -> Job:
    return Composer(config_dir).job(overrides)


def make_job(
    config: DictConfig, hydra: DictConfig, overrides: Sequence[str], swept: Collection[str]
) -> Job:
    """`hydra` is the `hydra` node of the composed config, and `swept` the keys that vary."""
    folders = [
        Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"
    ]
    with explained():
        plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        for key in ("data", "split", "score", "model", "trainer"):
            if not isinstance(plain.get(key), dict):
                raise HeliocastError(f"{key} is a group of keys. Set one as {key}.KEY=VALUE.")
        plain["model"] = _complete_model(plain["model"], folders)
    model = str(hydra.runtime.choices.model).rpartition("/")[2]
    named = [
        f"{key.removeprefix('model.')}={value}"
        for key, value in map(key_and_value, overrides)
        if key != "model"
        and not SITE_KEY.fullmatch(key)
        and (key in swept or not ROUTINE_KEY.fullmatch(key))
    ]
    return Job(" ".join([model, *named]), model, plain)


def key_and_value(override: str) -> tuple[str, str]:
    """Without Hydra's prefixes and quotes."""
    key, _, value = override.lstrip("+").partition("=")
    return key, value.replace("'", "")


@contextmanager
def explained() -> Iterator[None]:
    """Turn Hydra's errors into the cause and the mend."""
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise HeliocastError(_explain(error)) from None


def _explain(error: Exception) -> str:
    if isinstance(error, yaml.YAMLError):
        return f"A YAML file cannot be read: {' '.join(str(error).split())}. Mend that line."
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        return f"{group}={name} is unknown. {did_you_mean(name, error.options)}"
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        return f"{match[1]} is not a key here. {_nearest_key(match[1], error.__cause__)}"
    if match := re.match(r"(?:Ambiguous value for argument|Sweep parameters) '(.+)'", str(error)):
        return f"{match[1]} has several values. Add -m to sweep over them."
    cause = f" ({_first_line(error.__cause__)})" if error.__cause__ else ""
    return (
        f"The settings cannot be read: {_first_line(error)}{cause}. "
        "Write each as key=value; heliocast train --help lists the keys."
    )


def _nearest_key(key: str, cause: BaseException | None) -> str:
    node = getattr(cause, "parent_node", None)
    known = [f"{node._get_full_key(name)}" for name in node] if node is not None else []
    if not get_close_matches(key, known) and not key.startswith("model."):
        known += [*_flatten(_load(CONFIG_DIR / "config.yaml")), "experiment"]
    return did_you_mean(key, {each for each in known if not each.startswith(("hydra", "defaults"))})


def _complete_model(model: dict[str, Any], folders: list[Path], depth: int = 0) -> dict[str, Any]:
    """With a user's class imported, and a blend's members given all their settings."""
    if target := model.get("_target_"):
        module = str(target).rpartition(".")[0]
        if not module:
            raise HeliocastError(f"_target_: {target} names no module. Write it as module.Class.")
        import_plugin(module, [each for each in folders if each != CONFIG_DIR])
    if model.get("kind") != "blend":
        return model
    if not isinstance(model["members"], list) or depth > DEEPEST_BLEND:
        raise HeliocastError("model.members takes a list of other models, such as [lstm,gbm].")
    members = [_member(member, folders, depth) for member in model["members"]]
    return {"kind": "blend", "members": members, "weights": model.get("weights")}


def _member(member: Any, folders: list[Path], depth: int) -> dict[str, Any]:
    """A name, or a mapping of `model` and the settings to change."""
    changes = dict(member) if isinstance(member, dict) else {"model": member}
    name = str(changes.pop("model", None))
    files = {path.stem: path for folder in folders[::-1] for path in folder.glob("model/*.yaml")}
    if name not in files:
        raise HeliocastError(
            f"model.members names {name}, which is unknown. {did_you_mean(name, files)}"
        )
    defaults = _load(CONFIG_DIR / "config.yaml")["model"]
    merged = OmegaConf.create({"model": defaults | _load(files[name]) | changes})
    plain: Any = OmegaConf.to_container(merged.model, resolve=True)
    return _complete_model(plain, folders, depth + 1)


def _load(path: Path) -> dict[str, Any]:
    content: Any = OmegaConf.to_container(OmegaConf.load(path))
    return content


def _flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= _flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = _as_text(value) if isinstance(value, list) else value
    return flat


def _as_text(items: list[Any]) -> str:
    names = (item.get("kind", item) if isinstance(item, dict) else item for item in items)
    return f"[{','.join(map(str, names))}]"


def _first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
