"""The default settings: the declared keys, and the YAML files that ship with Heliocast."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from heliocast.core.errors import HeliocastError
from heliocast.core.keys import RUN_KEYS, SPLIT_KEYS, TASK_KEYS
from heliocast.core.plant import PV_KEYS
from heliocast.core.source import DATA_KEYS

_PACKAGE = Path(__file__).resolve().parents[2]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
TRAIN_KEYS = DATA_KEYS | PV_KEYS | TASK_KEYS | SPLIT_KEYS | RUN_KEYS


def register_keys() -> None:
    """Give Hydra the declared keys, under the name that `config.yaml` lists in its defaults."""
    node: dict[str, Any] = {}
    for name, key in TRAIN_KEYS.items():
        section, _, leaf = name.rpartition(".")
        (node.setdefault(section, {}) if section else node)[leaf] = key.default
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
def shared_defaults() -> Mapping[str, Any]:
    """The keys that every model has."""
    return read_yaml(CONFIG_DIR / "config.yaml")["model"]


@cache
def model_defaults(kind: str) -> Mapping[str, Any]:
    """All the keys of one of our models; of any other, only the shared ones."""
    own = read_yaml(CONFIG_DIR / f"model/{kind}.yaml") if kind in options("model") else {}
    return {**shared_defaults(), **own}


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys with primitive values. A list becomes text, and a member in it its kind."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list):
            items = (item.get("kind", item) if isinstance(item, dict) else item for item in value)
            flat[f"{prefix}{key}"] = f"[{','.join(map(str, items))}]"
        else:
            flat[f"{prefix}{key}"] = value
    return flat
