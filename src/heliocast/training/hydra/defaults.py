"""The default settings: the declared keys, and the YAML files that ship with Heliocast."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from heliocast.core.errors import HeliocastError
from heliocast.core.keys import GROUPS, RUN_KEYS, SPLIT_KEYS, TASK_KEYS
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel has the YAML files inside the package, and a checkout has them beside `src`.
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
TRAIN_KEYS = DATA_KEYS | PV_KEYS | TASK_KEYS | SPLIT_KEYS | RUN_KEYS


def register_keys() -> None:
    """Give Hydra the declared keys, under the name that `config.yaml` lists in its defaults."""
    node: dict[str, Any] = {}
    for name, key in TRAIN_KEYS.items():
        section, _, leaf = name.rpartition(".")
        parent = node.setdefault(section, {}) if section else node
        parent[leaf] = key.default
    ConfigStore.instance().store("heliocast_keys", node, provider="heliocast")


def options(group: str) -> list[str]:
    """The names of the files that ship in a config group."""
    return sorted(path.stem for path in (CONFIG_DIR / group).glob("*.yaml"))


def read_yaml(path: Path) -> dict[str, Any]:
    """A config file as it is written, with its interpolations unresolved."""
    content: Any = OmegaConf.to_container(OmegaConf.load(path))
    if not isinstance(content, dict):
        raise HeliocastError(f"{path} holds a list. Write its settings as key: value.")
    return content


@cache
def _main_config() -> Mapping[str, Any]:
    return read_yaml(CONFIG_DIR / "config.yaml")


def root_keys() -> set[str]:
    """The keys and sections that Heliocast reads at the top level of a config."""
    declared = {name.partition(".")[0] for name in TRAIN_KEYS}
    return {*declared, *GROUPS, *_main_config()}


def shared_defaults() -> Mapping[str, Any]:
    """The keys that every model has, with their defaults."""
    return _main_config()["model"]


@cache
def model_defaults(kind: str) -> Mapping[str, Any]:
    """All the keys of one of our models; of any other, only the shared ones."""
    if kind not in options("model"):
        return shared_defaults()
    return {**shared_defaults(), **read_yaml(CONFIG_DIR / f"model/{kind}.yaml")}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """A nested config as dotted keys with primitive values. A list becomes text, as `[a,b]`."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            flat[f"{prefix}{key}"] = f"[{','.join(map(_item_text, value))}]"
        else:
            flat[f"{prefix}{key}"] = value
    return flat


def _item_text(item: Any) -> str:
    """A list's item as text. A blend's member is shown by its kind alone."""
    if isinstance(item, dict):
        return str(item.get("kind", item))
    return str(item)
