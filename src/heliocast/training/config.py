"""From Hydra's config to the plain settings of one run."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.utils import create_config_search_path
from hydra.core.utils import setup_globals
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from heliocast.errors import HeliocastError, did_you_mean
from heliocast.models.registry import import_plugin

_PACKAGE = Path(__file__).resolve().parents[1]
CONFIG_DIR = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"
# Keys that say where the data are or how the work is done, which no run's name needs.
UNNAMED = re.compile(
    r"model|resume|figures|hydra.*|split\.test_.*|trainer\.(?!max_epochs).*"
    r"|data\.(?!step|clear_sky|past|scale).*"
)
DEEPEST_BLEND = 5


@dataclass(frozen=True)
class Job:
    """One run's settings as plain data. `name` tells it from others of the same `model`."""

    name: str
    model: str
    config: dict[str, Any]

    def flat_settings(self) -> dict[str, Any]:
        """Dotted keys with primitive values."""
        return {"model": self.model, **_flatten(self.config)}


def make_job(config: DictConfig, hydra: DictConfig) -> Job:
    """`hydra` is the `hydra` node of the composed config."""
    folders = [
        Path(source.path) for source in hydra.runtime.config_sources if source.schema == "file"
    ]
    try:
        plain: Any = OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException as error:
        raise HeliocastError(f"A setting cannot be resolved: {_first_line(error)}") from None
    plain["model"] = _complete_model(plain["model"], folders)
    model = str(hydra.runtime.choices.model).rpartition("/")[2]
    named = [
        f"{key.removeprefix('model.')}={value}".replace("'", "")
        for key, _, value in (word.lstrip("+").partition("=") for word in hydra.overrides.task)
        if not UNNAMED.fullmatch(key)
    ]
    return Job(" ".join([model, *named]), model, plain)


def compose_job(overrides: Sequence[str], config_dir: Path | None = None) -> Job:
    """The job that these overrides describe, leaving any Hydra of the caller's as it was."""
    search = create_config_search_path(f"file://{CONFIG_DIR}")
    if config_dir is not None:
        search.append("user", f"file://{config_dir.expanduser().resolve()}")
    setup_globals()
    try:
        config = ConfigLoaderImpl(search).load_configuration("config", list(overrides), RunMode.RUN)
    except (HydraException, OmegaConfBaseException) as error:
        raise explain(error) from None
    with open_dict(config):
        hydra = config.pop("hydra")
    return make_job(config, hydra)


def explain(error: Exception) -> HeliocastError:
    """One of Hydra's errors, as the cause and the mend."""
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        return HeliocastError(f"{group}={name} is unknown. {did_you_mean(name, error.options)}")
    if match := re.match(r"Could not override '([^']+)'", str(error)):
        key = match[1]
        return HeliocastError(f"{key} is not a key here. {_nearest_key(key, error.__cause__)}")
    if match := re.search(r"Ambiguous value for argument '(.+)'", str(error)):
        return HeliocastError(f"{match[1]} has several values. Add -m to sweep over them.")
    return HeliocastError(
        f"The settings cannot be read: {_first_line(error)}. "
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
        import_plugin(target.rpartition(".")[0], [each for each in folders if each != CONFIG_DIR])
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


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")
